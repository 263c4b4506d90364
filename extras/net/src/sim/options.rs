//! The options of a simulated socket. Only the sizes of the buffers have an effect.

use std::time::Duration;

/// Linux's default size of a buffer.
const BUFFER: usize = 208 * 1024;
/// The most that a recent Linux lets a program ask for.
const MOST_BUFFER: usize = 4 << 20;
/// About the least that it grants.
const LEAST_BUFFER: usize = 4096;

#[derive(Clone)]
pub(crate) struct Options {
    pub(crate) recv_buffer: usize,
    pub(crate) send_buffer: usize,
    pub(crate) ttl: u32,
    pub(crate) nodelay: bool,
    pub(crate) broadcast: bool,
    pub(crate) keepalive: bool,
    pub(crate) keepalive_time: Duration,
    pub(crate) keepalive_interval: Duration,
    pub(crate) keepalive_retries: u32,
}

impl Options {
    /// Linux's defaults.
    pub(super) const DEFAULT: Options = Options {
        recv_buffer: BUFFER,
        send_buffer: BUFFER,
        ttl: 64,
        nodelay: false,
        broadcast: false,
        keepalive: false,
        keepalive_time: Duration::from_secs(7200),
        keepalive_interval: Duration::from_secs(75),
        keepalive_retries: 9,
    };

    /// The buffer of a program that asks for `size` bytes.
    pub(crate) fn granted(size: usize) -> usize {
        LEAST_BUFFER.max(2 * size.min(MOST_BUFFER))
    }

    /// Each setting of keep-alive turns it on.
    pub(crate) fn keeping_alive(&mut self) -> &mut Options {
        self.keepalive = true;
        self
    }
}
