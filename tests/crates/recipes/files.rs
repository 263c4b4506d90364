//! Files, in `blocking`.

use gopark::blocking;
use std::io::{self, Read, Write};
use std::{fs::File, path::Path};

fn send_file(path: &Path, mut to: impl Write) -> io::Result<()> {
    let mut file = blocking(|| File::open(path))?;
    let mut chunk = vec![0; 64 * 1024];
    loop {
        match blocking(|| file.read(&mut chunk))? {
            0 => return Ok(()),
            count => to.write_all(&chunk[..count])?,
        }
    }
}

#[test]
fn a_file_reaches_a_socket() {
    let path = std::env::temp_dir().join(format!("gopark-test-{}-file", std::process::id()));
    let content = crate::pattern(3_000_001);
    gopark_testing::on_procs(1, || {
        blocking(|| std::fs::write(&path, &content)).unwrap();
        let (near, mut far) = crate::tcp_pair();
        let mut received = Vec::new();
        gopark::scope(|s| {
            s.spawn(|| send_file(&path, near).unwrap());
            far.read_to_end(&mut received).unwrap();
        });
        std::fs::remove_file(&path).unwrap();
        assert!(received == content);
        assert_eq!(send_file(&path, io::sink()).unwrap_err().kind(), io::ErrorKind::NotFound);
    });
}
