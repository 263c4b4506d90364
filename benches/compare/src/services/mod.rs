//! Programs in the shapes of real services, on gopark. `go/services.go` has the same in Go.
//!
//! Each returns a checksum, which counts the requests that were served rightly.

pub mod bursts;
pub mod handlers;
pub mod sockets;
