//! tokio's counterpart of gopark's `http` example: a keep-alive server that parses by hand, with a
//! read deadline and a limit on the size of a request's head.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout_at};

const MAX_HEAD: usize = 8 * 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

const HELLO: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 6\r\n\r\nhello\n";
const NOT_FOUND: &[u8] = b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n";
const TOO_LARGE: &[u8] =
    b"HTTP/1.1 431 Request Header Fields Too Large\r\nConnection: close\r\n\r\n";

/// Serves on a free loopback port until the process ends.
pub async fn serve() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("listening on http://{}", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept().await?;
        tokio::spawn(converse(stream));
    }
}

async fn converse(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut buffer = vec![0; MAX_HEAD];
    let mut filled = 0;
    loop {
        let deadline = Instant::now() + READ_TIMEOUT;
        let head_len = loop {
            if let Some(end) = buffer[..filled].windows(4).position(|w| w == b"\r\n\r\n") {
                break end + 4;
            }
            if filled == MAX_HEAD {
                return stream.write_all(TOO_LARGE).await;
            }
            match timeout_at(deadline, stream.read(&mut buffer[filled..])).await?? {
                0 => return Ok(()),
                read => filled += read,
            }
        };
        let head = &buffer[..head_len];
        let found = head.starts_with(b"GET / ");
        stream.write_all(if found { HELLO } else { NOT_FOUND }).await?;
        let mut lines = head.split(|&byte| byte == b'\n');
        if lines.any(|line| line.eq_ignore_ascii_case(b"connection: close\r")) {
            return Ok(());
        }
        buffer.copy_within(head_len..filled, 0);
        filled -= head_len;
    }
}
