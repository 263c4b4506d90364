//! A listener's connections, as an iterator.

use crate::{TcpListener, TcpStream, UnixListener, UnixStream};
use std::io;

/// Accepts connections for ever. It never gives `None`: once the listener is closed, every item is
/// an error.
///
/// ```
/// use gopark::net::{TcpListener, TcpStream};
///
/// let listener = TcpListener::bind("127.0.0.1:0")?;
/// let client = TcpStream::connect(listener.local_addr()?)?;
/// for stream in listener.incoming().take(1) {
///     assert_eq!(stream?.peer_addr()?, client.local_addr()?);
/// }
/// # std::io::Result::Ok(())
/// ```
#[derive(Debug)]
#[must_use = "iterators are lazy"]
pub struct Incoming<'a, L = TcpListener>(pub(crate) &'a L);

impl Iterator for Incoming<'_, TcpListener> {
    type Item = io::Result<TcpStream>;

    #[track_caller]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.accept().map(|(stream, _)| stream))
    }
}

impl Iterator for Incoming<'_, UnixListener> {
    type Item = io::Result<UnixStream>;

    #[track_caller]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.accept().map(|(stream, _)| stream))
    }
}
