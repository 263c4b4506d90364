//! The runtime behind gopark.
