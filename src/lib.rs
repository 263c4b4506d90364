//! A miniature Go-style M:N runtime.
