//! Loads an HTTP server on loopback with `wrk`.

use std::process::Command;

use crate::child::Child;
use crate::machine;
use crate::memory_cap::MemoryCap;
use crate::sample::{Failure, Sample};
use crate::workloads::Size;

/// Gives requests per second, and the server's CPU time per request.
pub fn measure(mut server: Child, size: Size, cap: MemoryCap) -> Result<Sample, Failure> {
    let address = server.line_after("listening on http://")?;
    let mut command = Command::new("wrk");
    command.args(["--threads", "1", "--connections", &size.tasks.to_string()]);
    command.args(["--duration", &size.repeats.to_string(), &format!("http://{address}/")]);
    let mut wrk = Child::spawn(command, cap)?;

    let (mut requests, mut rate) = (None, None);
    while rate.is_none() {
        let line = wrk.line_after("")?;
        if line.starts_with("Socket errors") || line.starts_with("Non-2xx") {
            return Err(Failure::new("wrong result", line));
        } else if let Some((count, _)) = line.split_once(" requests in ") {
            requests = count.parse::<f64>().ok().filter(|&count| count > 0.0);
        } else if let Some(number) = line.strip_prefix("Requests/sec:") {
            rate = number.trim().parse::<f64>().ok();
        }
    }
    match (requests, rate, machine::cpu_time_of(server.id())) {
        (Some(requests), Some(rate), Some(cpu)) => Ok(Sample {
            figure: rate,
            wall_ns: 1e9 / rate,
            cpu_ns: cpu.as_nanos() as f64 / requests,
            peak_bytes: 0.0,
        }),
        _ => Err(Failure::new("failed", "the server answered no request")),
    }
}
