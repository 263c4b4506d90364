//! Mixes every primitive with timeouts, panics, aborts, blocking calls, child processes, plain threads and
//! shutdown.
//!
//! A round builds a runtime and runs a few scenarios on it at once. Its seed decides the runtime's
//! settings, the scenarios and all their choices; the kernel decides the interleaving. Some rounds
//! are *cut*: their runtime is dropped in mid-flight. In every round no message arrives twice, every
//! value is dropped once, and nothing hangs. In a round that is not cut, every message arrives.
//!
//! | variable | meaning |
//! |---|---|
//! | `STRESS_SECONDS` | How long to go on: 3 by default. |
//! | `STRESS_SEED` | Repeat this round for that long, in place of rounds with fresh seeds. |
//!
//! ```text
//! STRESS_SECONDS=600 cargo test --release --test stress
//! ```

mod aborts;
mod channels;
mod children;
mod grace;
mod locks;
mod rng;
mod round;
mod scheduling;
mod sockets;
mod tasks;
mod time;

use gopark::{Handle, Runtime};
use rng::Rng;
use round::Round;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{env, panic, process, thread};

type Scenario = fn(&Arc<Round>, &mut Rng);

type Scenarios = &'static [(&'static str, Scenario)];

const QUICK: Scenarios = &[
    ("aborted_messages", aborts::messages),
    ("aborted_locks", aborts::locks),
    ("shields", aborts::shields),
    ("children", children::echo),
    ("many_to_many", channels::many_to_many),
    ("selects", channels::selects),
    ("early_close", channels::early_close),
    ("mutex", locks::mutex),
    ("rwlock", locks::rwlock),
    ("cond", locks::cond),
    ("semaphore", locks::semaphore),
    ("once", locks::once),
    ("tree", tasks::tree),
    ("panics", tasks::panics),
    ("locals", tasks::locals),
    ("timers", time::timers),
    ("after_funcs", time::after_funcs),
    ("contexts", time::contexts),
    ("echo", sockets::echo),
    ("behind_a_batch", scheduling::behind_a_batch),
    ("few_threads", scheduling::few_threads),
    ("bursts", scheduling::bursts),
];

/// These wait out a grace. They have rounds of their own, so that they do not hold up the others.
const SLOW: Scenarios = &[("stubborn", grace::stubborn)];

/// A round takes seconds at most, so one that takes this long hangs.
const HANG_AFTER: Duration = Duration::from_secs(60);

/// What a failure reports: the plan of each round in progress, and its runtime.
static CURRENT: Mutex<BTreeMap<String, Handle>> = Mutex::new(BTreeMap::new());

/// All that a seed decides before its round starts.
#[derive(Debug)]
struct Plan {
    seed: u64,
    procs: usize,
    lanes: Option<usize>,
    monitor: bool,
    cut_after: Option<Duration>,
    scenarios: Vec<&'static str>,
}

impl Plan {
    fn new(seed: u64, pool: Scenarios, rng: &mut Rng) -> Plan {
        Plan {
            seed,
            procs: if rng.one_in(2) { rng.between(1, 3) } else { rng.between(1, 16) },
            lanes: *rng.pick(&[Some(1), Some(2), Some(3), None, None]),
            monitor: rng.one_in(2),
            cut_after: rng.one_in(3).then(|| Duration::from_micros(1 << rng.below(14))),
            scenarios: (0..rng.between(1, 6)).map(|_| rng.pick(pool).0).collect(),
        }
    }

    fn runtime(&self) -> Runtime {
        let builder = Runtime::builder().procs(self.procs).monitor(self.monitor);
        match self.lanes {
            Some(lanes) => builder.lanes(lanes).build().unwrap(),
            None => builder.build().unwrap(),
        }
    }
}

/// Plays one round, and returns the scenarios that ran to their last check.
fn play(seed: u64, pool: Scenarios) -> Vec<&'static str> {
    let mut rng = Rng::new(seed);
    let plan = Plan::new(seed, pool, &mut rng);
    let (runtime, round) = (plan.runtime(), Arc::new(Round::default()));
    let title = format!("STRESS_SEED={} repeats this round: {plan:?}", plan.seed);
    CURRENT.lock().unwrap().insert(title.clone(), runtime.handle());

    let start = |name: &&str| {
        let (_, scenario) = *pool.iter().find(|(known, _)| known == name).unwrap();
        let (round, mut rng) = (Arc::clone(&round), rng.fork());
        runtime.spawn(move || scenario(&round, &mut rng))
    };
    let scenarios: Vec<_> = plan.scenarios.iter().map(start).collect();
    if let Some(delay) = plan.cut_after {
        thread::sleep(delay);
        round.cut();
        drop(runtime);
        scenarios.into_iter().for_each(|scenario| drop(scenario.join()));
    } else {
        scenarios.into_iter().for_each(|scenario| scenario.join().expect("the scenario ends well"));
        drop(runtime);
    }
    // Every token and plain thread holds the round.
    let start = Instant::now();
    while Arc::strong_count(&round) > 1 {
        assert!(start.elapsed() < HANG_AFTER / 2, "values were leaked, or a plain thread hangs");
        thread::sleep(Duration::from_micros(100));
    }
    CURRENT.lock().unwrap().remove(&title);
    if plan.cut_after.is_some() { Vec::new() } else { plan.scenarios }
}

/// Writes past the test harness's capture, which would be lost with the process.
fn fail(what: &dyn std::fmt::Display) -> ! {
    let current = CURRENT.lock().unwrap().clone();
    let _ = writeln!(std::io::stderr(), "stress: {what}");
    for (title, runtime) in current {
        let _ = writeln!(std::io::stderr(), "{title}");
        let _ = writeln!(std::io::stderr(), "{}", runtime.dump());
    }
    process::abort();
}

fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

#[test]
fn every_message_arrives_once_and_every_value_is_dropped_once() {
    stress(QUICK);
}

#[test]
fn a_timeout_ends_even_stubborn_work() {
    stress(SLOW);
}

fn stress(pool: Scenarios) {
    let length = Duration::from_secs(setting("STRESS_SECONDS").unwrap_or(3));
    let replay = setting("STRESS_SEED");
    let mut seeds = Rng::new(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64);
    // Panics on purpose skip the hook, so any that reaches it is a failure.
    panic::set_hook(Box::new(|panic| fail(panic)));

    let (start, mut rounds) = (Instant::now(), 0);
    let mut unfinished = BTreeSet::from_iter(pool.iter().map(|(name, _)| *name));
    // A slow round that is cut may use up all of the time.
    let lacks_a_whole_round = |unfinished: usize| replay.is_none() && unfinished == pool.len();
    while rounds == 0 || start.elapsed() < length || lacks_a_whole_round(unfinished.len()) {
        let seed = replay.unwrap_or_else(|| seeds.next());
        let (playing, over) = mpsc::channel::<()>();
        let player = thread::spawn(move || {
            let _playing = playing;
            play(seed, pool)
        });
        if over.recv_timeout(HANG_AFTER) == Err(mpsc::RecvTimeoutError::Timeout) {
            fail(&"a round hangs");
        }
        for name in player.join().unwrap() {
            unfinished.remove(name);
        }
        rounds += 1;
    }
    let _ = writeln!(std::io::stderr(), "stress: {rounds} rounds in {:.0?}", start.elapsed());
    if replay.is_none() && !unfinished.is_empty() {
        gopark_testing::skip(&format!("no round ran these to their end: {unfinished:?}"));
    }
}
