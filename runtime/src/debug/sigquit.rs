//! A dump on SIGQUIT. The handler only writes to a pipe, and a thread of its own does the rest, so it
//! works however stuck the workers are.

use super::dump::Dump;
use crate::debug::probes::runtimes;
use gopark_lanes::sys::{process, signal};
use gopark_lanes::util::lock::SlowLock;
use gopark_lanes::util::threads;
use std::io::{self, Read};

/// That of a plain thread, since std needs much of it to look up the names in a backtrace.
const STACK_SIZE: usize = 2 << 20;

pub(crate) fn install() -> io::Result<()> {
    static INSTALLED: SlowLock<bool> = SlowLock::new(false);
    let mut installed = INSTALLED.lock();
    if !*installed {
        let (mut reader, writer) = signal::signal_pipe(true)?;
        threads::start("gopark-sigquit", STACK_SIZE, None, move || {
            while reader.read_exact(&mut [0]).is_ok() {
                let mut runtimes = runtimes::all();
                runtimes.retain(|runtime| runtime.config.dump_on_sigquit);
                process::report(format_args!("SIGQUIT: {}", Dump::for_report(&runtimes)));
            }
        })?;
        signal::forward_signal(libc::SIGQUIT, Box::leak(Box::new(writer)))?;
        *installed = true;
    }
    Ok(())
}
