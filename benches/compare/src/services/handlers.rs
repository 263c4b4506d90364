//! Services whose tasks meet at locks and channels. A sleep stands for each call to another machine.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gopark::context::{Context, Error};
use gopark::sync::{Mutex, OnceLock, RwLock, Semaphore, WaitGroup};
use gopark::{chan, select, spawn, timer};

use crate::patterns::on_tasks;
use crate::work::item;
use crate::workloads::{Size, TOTAL};

/// How long another machine takes to answer.
const LATENCY: Duration = Duration::from_millis(1);
/// The most fetches of `crawl`, and requests of `alloc`, that are under way at once.
const IN_FLIGHT: usize = 512;

struct Crawler {
    pages: u64,
    seen: Mutex<HashSet<u64>>,
    fetches: Semaphore,
    group: WaitGroup,
}

/// Visits each of `tasks` times `repeats` pages once, with a task for each link that is new.
pub fn crawl(Size { tasks, repeats }: Size) -> u64 {
    let pages = tasks * repeats;
    let fetches = Semaphore::new(IN_FLIGHT);
    let group = WaitGroup::new();
    let crawler = Arc::new(Crawler { pages, seen: Mutex::default(), fetches, group });
    follow(&crawler, 0);
    crawler.group.wait();
    TOTAL.take()
}

fn follow(crawler: &Arc<Crawler>, page: u64) {
    const LINKS: u64 = 8;
    if !crawler.seen.lock().insert(page) {
        return;
    }
    let shared = Arc::clone(crawler);
    crawler.group.spawn(move || {
        let permit = shared.fetches.acquire();
        timer::sleep(LATENCY);
        drop(permit);
        TOTAL.add(1);
        for link in 1..=LINKS {
            follow(&shared, (page * LINKS + link) % shared.pages);
        }
    });
}

/// `tasks` clients read a sharded cache `repeats` times each. A miss is loaded once, while others who
/// want the same key wait.
pub fn cache(Size { tasks, repeats }: Size) -> u64 {
    const SHARDS: usize = 16;
    const KEYS: u64 = 4_096;
    type Shard = RwLock<HashMap<u64, Arc<OnceLock<u64>>>>;
    let shards: [Shard; SHARDS] = Default::default();
    let loads = AtomicUsize::new(0);
    let get = |key: u64| {
        let shard = &shards[key as usize % SHARDS];
        if let Some(&value) = shard.read().get(&key).and_then(|entry| entry.get()) {
            return value;
        }
        let entry = Arc::clone(shard.write().entry(key).or_default());
        *entry.get_or_init(|| {
            loads.fetch_add(1, Ordering::Relaxed);
            timer::sleep(LATENCY);
            item(key)
        })
    };
    on_tasks(tasks, |client| {
        let mut right = 0;
        for request in 0..repeats {
            let key = (item(client * repeats + request) >> 32) % KEYS;
            right += u64::from(get(key) == item(key));
        }
        TOTAL.add(right);
    });
    let entries: usize = shards.iter().map(|shard| shard.read().len()).sum();
    assert_eq!(loads.into_inner(), entries, "each key is loaded once");
    TOTAL.take()
}

/// The backends that a request of `fan_out` asks. The first of them never answers in time.
const BACKENDS: u64 = 8;

/// `tasks` clients make `repeats` requests each. Most need all answers but one, and cancel the last
/// call. One in a hundred needs them all, and so meets its deadline.
pub fn fan_out(Size { tasks, repeats }: Size) -> u64 {
    let (server, _stop) = Context::background().with_cancel();
    on_tasks(tasks, |client| {
        for request in client..client + repeats {
            let needed = if request.is_multiple_of(100) { BACKENDS } else { BACKENDS - 1 };
            TOTAL.add(u64::from(ask_backends(&server, needed)));
        }
    });
    TOTAL.take()
}

/// Whether the request ended rightly: with the answers of the quick backends, or at its deadline.
fn ask_backends(server: &Context, needed: u64) -> bool {
    let (context, cancel) = server.with_timeout(20 * LATENCY);
    let _cancel_on_return = cancel.drop_guard();
    let (tx, answers) = chan::bounded(BACKENDS as usize);
    for backend in 0..BACKENDS {
        let (context, tx) = (context.clone(), tx.clone());
        let latency = if backend == 0 { Duration::from_secs(3600) } else { LATENCY };
        spawn(move || {
            select! {
                // The send fails if the request has given up meanwhile.
                recv(timer::after(latency)) -> _ => _ = tx.send(backend),
                recv(context.done()) -> _ => {}
            }
        });
    }
    let mut sum = 0;
    for _ in 0..needed {
        select! {
            recv(answers) -> answer => sum += answer.unwrap(),
            recv(context.done()) -> _ => return context.err() == Some(Error::DeadlineExceeded),
        }
    }
    sum == (1..BACKENDS).sum()
}

/// A task for each of `tasks` times `repeats` requests builds a map of strings, holds it across a
/// call, and renders it. Another task takes the page, and frees it.
pub fn alloc(Size { tasks, repeats }: Size) -> u64 {
    const FIELDS: u64 = 32;
    // A name and a value have ten digits each, and a sign after them.
    const TEN_DIGITS: u64 = 1_000_000_000;
    const PAGE_LEN: usize = FIELDS as usize * 22;
    let (tx, pages) = chan::bounded::<String>(IN_FLIGHT);
    let writer = spawn(move || pages.iter().filter(|page| page.len() == PAGE_LEN).count());
    let slots = Arc::new(Semaphore::new(IN_FLIGHT));
    for request in 0..tasks * repeats {
        let (slot, tx) = (slots.acquire_owned(), tx.clone());
        spawn(move || {
            let mut fields = HashMap::new();
            for field in TEN_DIGITS..TEN_DIGITS + FIELDS {
                fields.insert(field.to_string(), (field + request % TEN_DIGITS).to_string());
            }
            timer::sleep(LATENCY);
            let mut page = String::new();
            for (name, value) in &fields {
                page.extend([name, "=", value, "\n"]);
            }
            tx.send(page).unwrap();
            drop(slot);
        });
    }
    drop(tx);
    writer.join().unwrap() as u64
}
