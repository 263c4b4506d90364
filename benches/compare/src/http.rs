//! Loads an HTTP server on loopback with `wrk`.

use std::fs;
use std::process::Command;
use std::time::Duration;

use gopark_benches::child::{Child, Failure};

use crate::case::Sample;
use crate::workloads::Size;

/// Gives requests per second, and the server's CPU time per request.
pub fn measure(mut server: Child, size: Size) -> Result<Sample, Failure> {
    let address = server.line_after("listening on http://")?;
    let mut command = Command::new("wrk");
    command.args(["--threads", "1", "--connections", &size.tasks.to_string()]);
    command.args(["--duration", &size.repeats.to_string(), &format!("http://{address}/")]);
    let mut wrk = Child::spawn(command)?;

    let mut requests = 0.0;
    let rate = loop {
        let line = wrk.line_after("")?;
        if line.starts_with("Socket errors") || line.starts_with("Non-2xx") {
            return Err(Failure::Failed(line));
        } else if let Some((count, _)) = line.split_once(" requests in ") {
            requests = count.parse().unwrap_or(0.0);
        } else if let Some(rate) = line.strip_prefix("Requests/sec:") {
            break rate.trim().parse();
        }
    };
    match (rate, cpu_time_of(server.id())) {
        (Ok(figure), Some(cpu)) if requests > 0.0 => {
            Ok(Sample { figure, aside: cpu.as_nanos() as f64 / requests })
        }
        _ => Err(Failure::Failed("the server answered no request".into())),
    }
}

/// User and system time that another process has used, to the kernel's tick.
fn cpu_time_of(pid: u32) -> Option<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (_, after_name) = stat.rsplit_once(')')?;
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    let ticks: Option<u32> = user_and_system.map(|n| n.parse::<u32>().ok()).sum();
    Some(TICK * ticks?)
}
