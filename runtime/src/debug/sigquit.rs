//! A dump on SIGQUIT. The handler only sets a flag, and a thread of its own does the rest.

use super::dump::Dump;
use crate::sched::registry;
use crate::sys::{process, signal};
use crate::util::thread_parker::ThreadParker;
use crate::util::threads;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// That of a plain thread, since std needs much of it to look up the names in a backtrace.
const STACK_SIZE: usize = 2 << 20;

static PARKER: ThreadParker = ThreadParker::new();
static ASKED: AtomicBool = AtomicBool::new(false);

pub(crate) fn install() -> io::Result<()> {
    static INSTALLED: AtomicBool = AtomicBool::new(false);
    if !INSTALLED.swap(true, SeqCst) {
        let thread = threads::start("gopark-sigquit", STACK_SIZE, None, serve);
        thread.inspect_err(|_| INSTALLED.store(false, SeqCst))?;
        signal::on_quit(|| {
            ASKED.store(true, SeqCst);
            PARKER.unpark();
        })?;
    }
    Ok(())
}

fn serve() {
    loop {
        PARKER.park(None);
        if ASKED.swap(false, SeqCst) {
            let mut runtimes = registry::all();
            runtimes.retain(|runtime| runtime.config.dump_on_sigquit);
            process::report(format_args!("SIGQUIT: {}", Dump::for_report(&runtimes)));
        }
    }
}
