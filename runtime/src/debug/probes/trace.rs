//! A trace in Chrome's JSON format, which Perfetto opens.
//!
//! Events stream to the file through one small buffer. Each write ends with the closing brackets,
//! which the next overwrites, so the file is whole whenever the process ends.

use super::runtimes;
use crate::sched::WorkerInfo;
use crate::task::coroutine::Pause;
use crate::task::record::Record;
use gopark_lanes::sys::process;
use gopark_lanes::util::clock::{self, MILLISECOND};
use gopark_lanes::util::lock::SlowLock;
use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display, Write};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Some 300 turns for each system call.
const BUFFER_SIZE: usize = 64 << 10;
/// Perfetto, in a browser, opens little more than this.
const FILE_LIMIT: u64 = 512 << 20;
/// The fields that both ends of an arrow have.
const ARROW: &str = r#""cat":"wake","name":"wake""#;
const ENDING: &str = "\n]}\n";
/// The track of a worker that has no processor is this, plus its index.
const SPARE_TRACKS: usize = 10_000;

pub(crate) struct Trace(SlowLock<Sink>);

struct Sink {
    /// `None` once the trace has ended.
    file: Option<File>,
    written: u64,
    buffer: String,
    /// The spare tracks that have a name.
    named: HashSet<usize>,
    /// By the index of a worker, the tracks on which it was seen since its last turn ended.
    stays: HashMap<usize, Vec<Stay>>,
    /// By the id of a task, the arrow that is to end at its next turn. Viewers need an id for each.
    open_arrows: HashMap<u64, u64>,
    arrows: u64,
}

/// A worker was on `track` until just before this time.
struct Stay {
    track: usize,
    until: u64,
}

/// The start of a turn.
#[derive(Clone, Copy, Default)]
pub(crate) struct Began {
    time: u64,
    /// The id of the arrow that ends here.
    arrow: Option<u64>,
}

/// Text as the inside of a JSON string.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            // Perfetto knows only these short forms, and shows the long one as it stands.
            '"' | '\\' => write!(f, "\\{c}"),
            '\n' => f.write_str("\\n"),
            '\r' => f.write_str("\\r"),
            '\t' => f.write_str("\\t"),
            '\u{8}' => f.write_str("\\b"),
            '\u{c}' => f.write_str("\\f"),
            '\0'..' ' => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })
    }
}

/// Nanoseconds, as the microseconds of the format.
struct Micros(u64);

impl Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

impl Trace {
    pub(crate) fn create(path: &Path, procs: usize) -> io::Result<Trace> {
        static AT_EXIT: std::sync::Once = std::sync::Once::new();
        AT_EXIT.call_once(|| process::at_exit(end_all));
        let create = || {
            let buffer = r#"{"traceEvents":[{"ph":"M","pid":1,"name":"process_name","args":{"name":"gopark"}}"#;
            let file = Some(File::create(path)?);
            let mut sink = Sink {
                file,
                written: 0,
                buffer: buffer.into(),
                named: HashSet::new(),
                stays: HashMap::new(),
                open_arrows: HashMap::new(),
                arrows: 0,
            };
            for processor in 0..procs {
                sink.name_track(processor, format_args!("processor {processor}"));
            }
            sink.name_track(procs, format_args!("urgent processor"));
            sink.write().map(|()| Trace(SlowLock::new(sink)))
        };
        let named = |cause: io::Error| {
            format!(
                "cannot write the trace (GOPARK_TRACE, or the builder's) to {}: {cause}",
                path.display()
            )
        };
        create().map_err(|cause| io::Error::new(cause.kind(), named(cause)))
    }

    #[cold]
    pub(crate) fn begin(&self, task: &Record) -> Began {
        Began { arrow: self.0.lock().open_arrows.remove(&task.id()), time: clock::real() }
    }

    /// `pause` is `None` if the task has ended.
    #[cold]
    pub(crate) fn end(&self, info: &WorkerInfo, task: &Record, began: Began, pause: Option<Pause>) {
        self.note_track(info);
        let (id, name, site) = (task.id(), task.name(), task.spawned_at());
        let then = match (pause, task.last_wait()) {
            (None, _) => "ended".into(),
            (Some(Pause::Park), Some((reason, site))) => {
                format!("parked on {} at {site}", reason.name)
            }
            (Some(Pause::Blocking), Some((_, site))) => format!("blocking at {site}"),
            (Some(Pause::Abandon), _) => "abandoned".into(),
            (Some(_), _) => "yielded".into(),
        };
        let title = name.map_or_else(|| format!("task {id}"), |name| name.to_string());
        let (title, then, site) = (Escaped(&title), Escaped(&then), site.to_string());
        let args = format!(r#"{{"task":{id},"spawned at":"{}","then":"{then}"}}"#, Escaped(&site));
        let mut sink = self.0.lock();
        let stays = sink.stays.remove(&info.index).unwrap_or_default();
        // A turn has one slice on each track that it was on, so that every arrow starts inside one.
        let mut since = began.time;
        let mut arrow = began.arrow;
        for Stay { track, until } in stays.into_iter().filter(|stay| stay.until > began.time) {
            let start = Micros(since);
            let length = Micros(until.saturating_sub(since));
            sink.event(
                track,
                format_args!(
                    r#""ph":"X","name":"{title}","ts":{start},"dur":{length},"args":{args}"#
                ),
            );
            if let Some(id) = arrow.take() {
                sink.event(
                    track,
                    format_args!(r#""ph":"f","bp":"e",{ARROW},"id":{id},"ts":{start}"#),
                );
            }
            since = until;
        }
    }

    /// Notes that a worker is still on its track. If it loses its processor next, the slice of its turn is
    /// cut here.
    #[cold]
    pub(crate) fn note_track(&self, info: &WorkerInfo) {
        self.0.lock().locate(info);
    }

    /// From the running task to the next turn of one that it spawns or wakes.
    #[cold]
    pub(crate) fn arrow(&self, info: &WorkerInfo, to: &Record) {
        let mut sink = self.0.lock();
        sink.arrows += 1;
        let id = sink.arrows;
        sink.open_arrows.insert(to.id(), id);
        let (track, now) = sink.locate(info);
        sink.event(track, format_args!(r#""ph":"s",{ARROW},"id":{id},"ts":{}"#, Micros(now)));
    }

    #[cold]
    pub(crate) fn steal(&self, thief: &WorkerInfo, victim: &WorkerInfo, tasks: usize) {
        let (now, from) = (Micros(clock::real()), track(victim));
        let args = format!(r#"{{"from processor":{from},"tasks":{tasks}}}"#);
        self.0.lock().event(
            track(thief),
            format_args!(r#""ph":"i","s":"t","name":"steal","ts":{now},"args":{args}"#),
        );
    }

    pub(crate) fn flush(&self) {
        self.0.lock().flush();
    }
}

fn track(info: &WorkerInfo) -> usize {
    info.processor().unwrap_or(SPARE_TRACKS + info.index)
}

impl Sink {
    /// Gives a worker's track and the time, and sees to it that a slice of its turn will cover that point.
    fn locate(&mut self, info: &WorkerInfo) -> (usize, u64) {
        // The time comes first, so that it is one at which the worker had not lost the track.
        let now = clock::real();
        let track = track(info);
        let stays = self.stays.entry(info.index).or_default();
        match stays.last_mut() {
            Some(stay) if stay.track == track => stay.until = now + 1,
            _ => stays.push(Stay { track, until: now + 1 }),
        }
        (track, now)
    }

    fn name_track(&mut self, track: usize, name: fmt::Arguments<'_>) {
        self.append(
            track,
            format_args!(r#""ph":"M","name":"thread_name","args":{{"name":"{name}"}}"#),
        );
    }

    fn append(&mut self, track: usize, fields: fmt::Arguments<'_>) {
        // Viewers take thread 0 for the kernel's idle thread.
        let _ = write!(self.buffer, ",\n{{\"pid\":1,\"tid\":{},{fields}}}", track + 1);
    }

    fn event(&mut self, track: usize, fields: fmt::Arguments<'_>) {
        if self.file.is_none() {
            return;
        }
        if track >= SPARE_TRACKS && self.named.insert(track) {
            let worker = track - SPARE_TRACKS;
            self.name_track(track, format_args!("worker {worker} without a processor"));
        }
        self.append(track, fields);
        if self.buffer.len() >= BUFFER_SIZE {
            self.flush();
        }
    }

    fn write(&mut self) -> io::Result<()> {
        let Some(file) = self.file.as_ref().filter(|_| !self.buffer.is_empty()) else {
            return Ok(());
        };
        let length = self.buffer.len() as u64;
        self.buffer += ENDING;
        let result = file.write_all_at(self.buffer.as_bytes(), self.written);
        self.buffer.clear();
        if result.is_ok() {
            self.written += length;
        } else if file.set_len(self.written).is_ok() {
            // As on a full disk, where the old ending fits as it did before.
            let _ = file.write_all_at(ENDING.as_bytes(), self.written);
        }
        result
    }

    fn flush(&mut self) {
        let cause = match self.write() {
            Err(cause) => cause.to_string(),
            Ok(()) if self.written >= FILE_LIMIT && self.file.is_some() => {
                format!("it has reached {} MiB", FILE_LIMIT >> 20)
            }
            Ok(()) => return,
        };
        self.file = None;
        process::report(format_args!("the trace ends here: {cause}"));
    }
}

/// The default runtime is never dropped, so its trace ends with the process.
extern "C" fn end_all() {
    for runtime in runtimes::all() {
        let Some(trace) = &runtime.trace else { continue };
        // The task whose result let `main` return may be just ending its turn.
        let deadline = clock::real() + 10 * MILLISECOND;
        while runtime.workers.all().any(|info| info.running.get().is_some())
            && clock::real() < deadline
        {
            std::thread::yield_now();
        }
        let mut sink = trace.0.lock();
        sink.flush();
        sink.file = None;
    }
}
