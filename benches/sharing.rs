//! How many cache lines that another processor also writes does one operation write?
//!
//! That decides whether a runtime scales, and two cores cannot show it. So this counts. It runs itself
//! under valgrind's lackey, which prints the address of every store. Two tasks, each on a processor of
//! its own, take turns at a series of operations, while the other blocks its thread.

use gopark::context::Context;
use gopark::{Runtime, chan, scope, spawn, timer, yield_now};
use std::collections::HashSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Barrier;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

const LINE: usize = 64;
/// Enough to meet what happens only once in a batch.
const SERIES: usize = 300;
const HOUR: Duration = Duration::from_secs(3600);

/// Stores here mark the start of an operation and its end.
#[repr(align(64))]
struct Marks([AtomicU8; 2]);
static MARKS: Marks = Marks([const { AtomicU8::new(0) }; 2]);

/// Prepares one task's side, and passes on the operation.
type Operation = fn(&Context, &dyn Fn(&dyn Fn()));

const OPERATIONS: [(&str, Operation); 6] = [
    ("spawn and join", |_, series| series(&|| spawn(|| {}).join().unwrap())),
    ("spawn and join a task that pauses", |_, series| {
        series(&|| spawn(|| (spawn(|| {}), yield_now()).1).join().unwrap())
    }),
    ("hand-off over a channel", |_, series| {
        let (tx, rx) = chan::bounded(0);
        spawn(move || rx.iter().count());
        series(&|| tx.send(()).unwrap());
    }),
    ("set and stop a timer", |_, series| {
        series(&|| assert!(timer::after_func(HOUR, || {}).stop()))
    }),
    ("derive from one shared context, and cancel", |parent, series| {
        series(&|| parent.with_timeout(HOUR).1.cancel())
    }),
    ("for comparison: lock one shared mutex", |_, series| {
        static SHARED: gopark::sync::Mutex<()> = gopark::sync::Mutex::new(());
        series(&|| drop(SHARED.lock()));
    }),
];

fn perform(operation: Operation) {
    // In one write, so that no line of the trace cuts into it.
    let marks = format!("marks {:x}\n", std::ptr::from_ref(&MARKS).addr());
    eprint!("{marks}");
    let (turn, (parent, _cancel)) = (Barrier::new(2), Context::background().with_cancel());
    let side = |me: usize| {
        turn.wait();
        // The first two series only warm up.
        for series in 0..4 {
            if series % 2 == me {
                operation(&parent, &|step| {
                    step();
                    for _ in 0..SERIES {
                        MARKS.0[0].store(1, SeqCst);
                        step();
                        MARKS.0[1].store(1, SeqCst);
                    }
                });
            }
            turn.wait();
        }
    };
    let runtime = Runtime::builder().procs(2).monitor(false).build().unwrap();
    runtime.run(|| scope(|s| (s.spawn(|| side(1)), side(0)).1));
}

/// The mean over one side's operations. `None` if there is no valgrind.
fn count(index: usize) -> Option<f64> {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=lackey", "--trace-mem=yes"]).arg(std::env::current_exe().unwrap());
    let mut child =
        valgrind.env("OPERATION", index.to_string()).stderr(Stdio::piped()).spawn().ok()?;
    let (mut marks, mut open, mut operations) = (0, None, Vec::<HashSet<usize>>::new());
    for line in BufReader::new(child.stderr.take()?).lines().map_while(Result::ok) {
        let hex = |text: &str| usize::from_str_radix(text.split(',').next()?, 16).ok();
        marks = line.strip_prefix("marks ").and_then(hex).unwrap_or(marks);
        match line.strip_prefix(" S ").or(line.strip_prefix(" M ")).and_then(hex) {
            Some(address) if address == marks => open = Some(HashSet::new()),
            Some(address) if address == marks + 1 => operations.extend(open.take()),
            Some(address) => open.iter_mut().for_each(|lines| _ = lines.insert(address / LINE)),
            None => {}
        }
    }
    assert!(child.wait().unwrap().success() && operations.len() == 4 * SERIES);
    let (ours, theirs) = operations[2 * SERIES..].split_at(SERIES);
    let writers =
        |side: &[HashSet<usize>], line| side.iter().filter(|of| of.contains(line)).count();
    // A line moves between processors only as often as its rarer writer writes it. The trace also has
    // the stores of the runtime's other threads, and one of those must not count for every operation.
    let lines: HashSet<_> = ours.iter().flatten().collect();
    let moves = lines.into_iter().map(|line| writers(ours, line).min(writers(theirs, line)));
    Some(moves.sum::<usize>() as f64 / SERIES as f64)
}

fn main() {
    if let Ok(index) = std::env::var("OPERATION") {
        return perform(OPERATIONS[index.parse::<usize>().unwrap()].1);
    }
    // `cargo test --benches` runs this too, without the flag.
    if std::env::args().any(|argument| argument == "--bench") {
        for (index, (name, _)) in OPERATIONS.iter().enumerate() {
            let Some(lines) = count(index) else { return println!("skipped: this needs valgrind") };
            println!("{name}: {lines:.2} shared cache lines written");
        }
    }
}
