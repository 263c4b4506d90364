//! Who listens for which signals, and the task that tells them.

use crate::Signal;
use crate::handler::Handler;
use gopark_chan::Sender;
use gopark_context::{Cancel, could_be_noticed};
use gopark_net::layer::{Direction, Operation, Source};
use gopark_runtime::layer::{Deadline, Scheduled, in_simulation, signal_pipe};
use gopark_runtime::shield;
use gopark_sync::Mutex;
use std::convert::Infallible;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::sync::OnceLock;

/// The two ends of the pipe from the handler.
static PIPE: OnceLock<(File, File)> = OnceLock::new();
static STATE: Mutex<State> =
    Mutex::new(State { has_dispatcher: false, handlers: Vec::new(), listeners: Vec::new() });

struct State {
    has_dispatcher: bool,
    /// One for each signal that has ever had a listener.
    handlers: Vec<Handler>,
    listeners: Vec<(Vec<Signal>, Target)>,
}

pub(crate) enum Target {
    Channel(Sender<Signal>),
    /// This does not keep the context alive.
    Context(Cancel),
}

impl Target {
    fn listens(&self) -> bool {
        match self {
            Target::Channel(sender) => !sender.is_closed(),
            Target::Context(cancel) => could_be_noticed(cancel),
        }
    }
}

/// Lends the state. A task that was unwound halfway through would lose signals.
fn with_state<T>(f: impl FnOnce(&mut State) -> T) -> T {
    shield(|| f(&mut STATE.lock()))
}

/// Fails where signals cannot be had.
fn check_available() -> io::Result<()> {
    if in_simulation() {
        let why = "a simulation cannot use signals: they are not repeatable";
        return Err(io::Error::new(ErrorKind::Unsupported, why));
    }
    Source::available()
}

#[track_caller]
pub(crate) fn add(signals: &[Signal], target: Target) -> io::Result<()> {
    if signals.is_empty() {
        return Err(io::Error::new(ErrorKind::InvalidInput, "no signal to listen for was given"));
    }
    check_available()?;
    // A dispatcher that is refused takes the lock as it is dropped, so it starts outside.
    let Some(source) = with_state(|state| state.add(signals, target))? else { return Ok(()) };
    let dispatcher = Dispatcher(Some(source));
    if cfg!(panic = "abort") {
        // A runtime that shuts down would leak the task, and its duty with it.
        Scheduled::lasting(Deadline::PASSED, move || dispatcher.run());
    } else {
        gopark_runtime::Builder::new().name("signals").spawn(move || dispatcher.run())?;
    }
    Ok(())
}

pub(crate) fn reset(signals: &[Signal]) -> io::Result<()> {
    if signals.is_empty() {
        return Err(io::Error::new(ErrorKind::InvalidInput, "no signal to reset was given"));
    }
    check_available()?;
    with_state(|state| state.reset(signals))
}

impl State {
    /// Gives the source for a dispatcher, if the caller must start one.
    fn add(&mut self, signals: &[Signal], target: Target) -> io::Result<Option<Source>> {
        if PIPE.get().is_none() {
            let pipe = signal_pipe(false)?;
            PIPE.get_or_init(|| pipe);
        }
        let (reader, writer) = PIPE.get().expect("it was just made");
        // What came before is not for the new listener.
        self.pass_on();
        // First, so that if it fails no signal has lost its default action.
        let source = (!self.has_dispatcher).then(|| Source::new(reader.as_fd())).transpose()?;
        for &signal in signals {
            match self.handlers.iter_mut().find(|handler| handler.signal == signal) {
                Some(handler) => handler.put_back()?,
                None => self.handlers.push(Handler::install(signal, writer)?),
            }
        }
        self.has_dispatcher = true;
        self.listeners.push((signals.to_vec(), target));
        Ok(source)
    }

    fn reset(&mut self, signals: &[Signal]) -> io::Result<()> {
        for handler in self.handlers.iter_mut().filter(|it| signals.contains(&it.signal)) {
            handler.set_aside()?;
        }
        // What came before is still for the old listeners.
        self.pass_on();
        for (wanted, _) in &mut self.listeners {
            wanted.retain(|signal| !signals.contains(signal));
        }
        self.listeners.retain(|(wanted, _)| !wanted.is_empty());
        Ok(())
    }

    /// Empties the pipe, and forgets those who listen no more.
    fn pass_on(&mut self) {
        let Some(mut reader) = PIPE.get().map(|(reader, _)| reader) else { return };
        let mut numbers = Vec::new();
        // It ends with `WouldBlock`.
        let _ = reader.read_to_end(&mut numbers);
        for number in numbers.into_iter().map(i32::from) {
            for (signals, target) in &self.listeners {
                let Some(&signal) = signals.iter().find(|it| it.as_raw() == number) else {
                    continue;
                };
                match target {
                    Target::Channel(sender) => _ = sender.try_send(signal),
                    Target::Context(cancel) => cancel.cancel_with(format!("received {signal}")),
                }
            }
        }
        self.listeners.retain(|(_, target)| target.listens());
    }
}

/// For the deadlock report: whether a signal could wake anybody.
fn anybody_listens() -> bool {
    STATE.try_lock().is_none_or(|state| state.listeners.iter().any(|(_, target)| target.listens()))
}

/// The duty to read the pipe. If its runtime shuts down it moves to the default one, as listeners may
/// outlive theirs.
struct Dispatcher(Option<Source>);

impl Dispatcher {
    fn run(self) {
        static SIGNAL: Operation =
            Operation::new(Direction::Read, "signal").external_while(anybody_listens);
        let source = self.0.as_ref().expect("only its drop takes the source");
        let pass_on = || -> io::Result<Infallible> {
            with_state(State::pass_on);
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
        with_state(|state| {
            state.pass_on();
            // With nobody listening there is no need to start the default runtime.
            state.has_dispatcher = !state.listeners.is_empty();
            if state.has_dispatcher {
                Scheduled::lasting(Deadline::PASSED, move || Dispatcher(source).run());
            } else {
                drop(source);
            }
        });
    }
}
