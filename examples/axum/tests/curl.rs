//! The service as a process, with curl as its client.

use gopark_testing::{finish, skip, until, watchdog};
use std::io::{BufRead, BufReader, Write, read_to_string};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

/// Kills the server if the test fails.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// It ignores the user's settings and proxies.
fn curl() -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*"]);
    curl
}

#[test]
fn it_serves_curl_and_finishes_an_upload_after_sigterm() {
    if curl().arg("--version").output().is_err() {
        assert!(std::env::var_os("GOPARK_TEST_SERVERS").is_none(), "curl is missing");
        return skip("curl is not installed");
    }
    let _watchdog = watchdog();
    let mut command = Command::new(env!("CARGO_BIN_EXE_gopark-axum-example"));
    let mut server = Server(command.arg("127.0.0.1:0").stdout(Stdio::piped()).spawn().unwrap());
    let mut output = BufReader::new(server.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let greeting = output.next().unwrap();
    let address = greeting.strip_prefix("listening on http://").unwrap();
    let url = |path| format!("http://{address}/{path}");

    // Three requests on one connection.
    let urls = ["prices/tea", "prices/caviar", "missing"].map(url);
    let answers = finish(curl().args(["--write-out", "%{http_code} %{num_connects}\n"]).args(urls));
    let late = gopark::context::Error::DeadlineExceeded;
    let expected = format!("corner: 18\nmarket: 18\nharbour: 21\n200 1\n{late}\n504 0\n404 0\n");
    assert_eq!(answers.stdout, expected, "{}", answers.stderr);

    let mut upload = curl();
    upload.args(["--request", "POST", "--upload-file", "-", "--verbose", &url("echo")]);
    upload.args(["--header", "Expect: 100-continue", "--expect100-timeout", "200"]);
    upload.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut upload = upload.spawn().unwrap();
    let mut log = BufReader::new(upload.stderr.take().unwrap()).lines().map(Result::unwrap);
    // The server says that once its handler waits for the body.
    assert!(log.any(|line| line.contains("100 Continue")));

    let kill = format!("kill -TERM {}", server.0.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    until(|| TcpStream::connect(address).is_err());
    upload.stdin.take().unwrap().write_all(b"still here").unwrap();
    assert_eq!(read_to_string(upload.stdout.take().unwrap()).unwrap(), "still here");
    assert!(upload.wait().unwrap().success());
    assert_eq!(output.next().unwrap(), "all connections are closed");
    assert!(server.0.wait().unwrap().success());
}
