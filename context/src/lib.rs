//! The cancellation trees of gopark.
