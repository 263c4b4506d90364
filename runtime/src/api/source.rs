//! Which runtime polls a new descriptor.

use super::runtime::try_current;
use crate::poll::registry::Registry;
use std::io;
use std::sync::Arc;

/// Lends the registry of the caller's runtime, or of the default one.
pub fn with_registry<R>(f: impl FnOnce(&Arc<Registry>) -> R) -> io::Result<R> {
    let runtime = try_current().map_err(|cause| {
        io::Error::new(cause.kind(), format!("no runtime can poll the descriptor: {cause}"))
    })?;
    let registry = &runtime.poller.sources;
    registry.runtime.get_or_init(|| Arc::downgrade(&runtime.to_arc()));
    Ok(f(registry))
}
