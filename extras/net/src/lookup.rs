//! Looking up a name, in a way that its caller can give up.
//!
//! Nothing interrupts the system's resolver. So it runs on a thread of its own, and the caller only
//! waits for the answer, which an abort ends as it ends any wait. A lookup that all have given up runs
//! on. Two things keep those from piling up: callers who ask for one name at the same time share one
//! lookup, and only so many run at once.

use gopark_runtime::blocking;
use gopark_runtime::layer::SlowLock;
use gopark_sync::{OnceLock, Semaphore};
use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};

/// Further names wait their turn. A resolver that is well serves thousands a second on so many
/// threads, and one that is stuck holds few of those that a process may have.
const MOST_AT_ONCE: usize = 64;

type Answer = OnceLock<io::Result<Vec<SocketAddr>>>;
/// A name, and the process that asks: a forked child has none of its parent's threads.
type Question = (String, u32);

static THREADS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(MOST_AT_ONCE));
static RUNNING: SlowLock<BTreeMap<Question, Arc<Answer>>> = SlowLock::new(BTreeMap::new());

/// The addresses of `host`, with port 0.
#[track_caller]
pub(crate) fn look_up(host: &str) -> io::Result<Vec<SocketAddr>> {
    // Only a task can be aborted.
    if gopark_runtime::current().is_none() {
        return ask_resolver(host);
    }
    let question = (host.to_owned(), std::process::id());
    let running = RUNNING.lock().get(&question).cloned();
    let answer = match running {
        Some(answer) => Some(answer),
        None => start(question),
    };
    let Some(answer) = answer else { return blocking(|| ask_resolver(host)) };
    match answer.wait() {
        Ok(addresses) => Ok(addresses.clone()),
        Err(error) => match error.raw_os_error() {
            Some(code) => Err(io::Error::from_raw_os_error(code)),
            None => Err(io::Error::new(error.kind(), error.to_string())),
        },
    }
}

/// Gives `None` if there is no thread to be had.
#[track_caller]
fn start(question: Question) -> Option<Arc<Answer>> {
    let permit = THREADS.acquire();
    // Held until the thread has started, so that nobody waits for one that could not.
    let mut running = RUNNING.lock();
    if let Some(answer) = running.get(&question) {
        return Some(Arc::clone(answer));
    }
    let answer = Arc::new(Answer::new());
    let (its_question, its_answer) = (question.clone(), Arc::clone(&answer));
    let body = move || {
        let addresses = ask_resolver(&its_question.0);
        RUNNING.lock().remove(&its_question);
        its_answer.get_or_init(|| addresses);
        drop(permit);
    };
    std::thread::Builder::new().name("gopark-lookup".into()).spawn(body).ok()?;
    running.insert(question, Arc::clone(&answer));
    Some(answer)
}

fn ask_resolver(host: &str) -> io::Result<Vec<SocketAddr>> {
    (host, 0).to_socket_addrs().map(Vec::from_iter)
}
