//! The sockets of gopark.
