//! Who listens for which signals, and the task that tells them.

use crate::Signal;
use gopark_chan::{Receiver, Sender};
use gopark_context::Cancel;
use gopark_net::layer::{Direction, Operation, Source};
use gopark_runtime::layer::{Deadline, Scheduled, forward_signal, signal_pipe};
use gopark_sync::Mutex;
use std::convert::Infallible;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::sync::OnceLock;

/// The two ends of the pipe from the handler.
static PIPE: OnceLock<(File, File)> = OnceLock::new();
static STATE: Mutex<State> =
    Mutex::new(State { has_dispatcher: false, installed: Vec::new(), listeners: Vec::new() });

struct State {
    has_dispatcher: bool,
    installed: Vec<Signal>,
    listeners: Vec<(Vec<Signal>, Target)>,
}

pub(crate) enum Target {
    Channel(Sender<Signal>),
    /// Its `done` channel. The context itself has the user's values, which must not be dropped here.
    Context(Receiver<()>, Cancel),
}

#[track_caller]
pub(crate) fn add(signals: &[Signal], target: Target) -> io::Result<()> {
    if signals.is_empty() {
        return Err(io::Error::new(ErrorKind::InvalidInput, "no signal to listen for was given"));
    }
    Source::available()?;
    let mut state = STATE.lock();
    if PIPE.get().is_none() {
        let pipe = signal_pipe(false)?;
        PIPE.get_or_init(|| pipe);
    }
    let (reader, writer) = PIPE.get().expect("it was just made");
    // What came before is not for the new listener.
    state.pass_on(reader);
    for &signal in signals {
        if !state.installed.contains(&signal) {
            forward_signal(signal.as_raw(), writer)?;
            state.installed.push(signal);
        }
    }
    let source = (!state.has_dispatcher).then(|| Source::new(reader.as_fd())).transpose()?;
    state.has_dispatcher = true;
    state.listeners.push((signals.to_vec(), target));
    // A dispatcher that is refused takes the lock as it is dropped.
    drop(state);
    if let Some(dispatcher) = source.map(|source| Dispatcher(Some(source))) {
        gopark_runtime::Builder::new().name("signals").spawn(move || dispatcher.run())?;
    }
    Ok(())
}

impl State {
    /// Empties the pipe, and forgets those who listen no more.
    fn pass_on(&mut self, mut reader: &File) {
        let mut numbers = Vec::new();
        // It ends with `WouldBlock`.
        let _ = reader.read_to_end(&mut numbers);
        for number in numbers.into_iter().map(i32::from) {
            for (signals, target) in &self.listeners {
                match (signals.iter().find(|signal| signal.as_raw() == number), target) {
                    (None, _) => {}
                    (Some(&signal), Target::Channel(sender)) => _ = sender.try_send(signal),
                    (Some(signal), Target::Context(_, cancel)) => {
                        cancel.cancel_with(format!("received {signal}"))
                    }
                }
            }
        }
        self.listeners.retain(|(_, target)| match target {
            Target::Channel(sender) => !sender.is_closed(),
            Target::Context(done, _) => !done.is_closed(),
        });
    }
}

/// The duty to read the pipe. If its runtime shuts down it moves to the default one, as listeners may
/// outlive theirs.
struct Dispatcher(Option<Source>);

impl Dispatcher {
    fn run(self) {
        static SIGNAL: Operation = Operation::new(Direction::Read, "signal");
        let (source, (reader, _)) = self.0.as_ref().zip(PIPE.get()).expect("both are made first");
        let pass_on = || -> io::Result<Infallible> {
            STATE.lock().pass_on(reader);
            Err(ErrorKind::WouldBlock.into())
        };
        let Err(cause) = source.perform(&SIGNAL, pass_on);
        std::mem::forget(self);
        panic!("signals cannot be passed on any more: {cause}");
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        let source = self.0.take();
        let heir = move || Dispatcher(source).run();
        // With nobody listening there is no need to start the default runtime. A wait for the lock
        // could itself be interrupted, and whoever holds it is about to listen.
        if let Some(mut state) = STATE.try_lock() {
            PIPE.get().inspect(|(reader, _)| state.pass_on(reader));
            if state.listeners.is_empty() {
                drop(heir);
                state.has_dispatcher = false;
                return;
            }
        }
        Scheduled::lasting(Deadline::PASSED, heir);
    }
}
