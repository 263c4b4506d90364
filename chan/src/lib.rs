//! The channels and select of gopark.
