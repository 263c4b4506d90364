//! Signals. Each test has a process of its own.

#![allow(unsafe_code)]

use gopark::chan::TryRecvError;
use gopark::context::{Context, Error};
use gopark::signal::{self, Signal};
use gopark::{Runtime, sim};
use gopark_testing::{emulated, isolated, passes_isolated, until};
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Returns once the handlers have run.
fn raise(signal: Signal) {
    // SAFETY: the call takes no pointers. A task's lane is not the thread that runs it.
    assert_eq!(gopark::blocking(|| unsafe { libc::raise(signal.as_raw()) }), 0);
}

#[test]
fn every_listener_gets_each_of_its_signals_in_order() {
    passes_isolated(&[], || {
        let both = signal::notify(&[Signal::User1, Signal::Hangup]).unwrap();
        let one = gopark::run(|| signal::notify(&[Signal::User1])).unwrap();
        let sent = [Signal::User1, Signal::Hangup].repeat(500);
        sent.iter().copied().for_each(raise);
        assert_eq!(both.iter().take(1000).collect::<Vec<_>>(), sent);
        assert_eq!(one.iter().take(500).collect::<Vec<_>>(), [Signal::User1; 500]);
        assert!(both.is_empty() && one.is_empty());
    });
}

#[test]
fn a_signal_that_nobody_listens_for_any_more_is_ignored_and_not_kept() {
    passes_isolated(&[], || {
        drop(signal::notify(&[Signal::Terminate]).unwrap());
        raise(Signal::Terminate);
        let later = signal::notify(&[Signal::Terminate, Signal::User2]).unwrap();
        raise(Signal::User2);
        assert_eq!(later.recv(), Ok(Signal::User2));
    });
}

#[test]
fn a_context_ends_with_its_signal_its_parent_or_its_cancel() {
    passes_isolated(&[], || {
        let (parent, cancel_parent) = Context::background().with_cancel();
        let listen = |signal| signal::context(&parent, &[signal]).unwrap();
        let [(first, _), (second, stop), (third, _)] =
            [Signal::Interrupt, Signal::Hangup, Signal::Hangup].map(listen);
        raise(Signal::Interrupt);
        first.done().recv().unwrap_err();
        assert_eq!(first.cause().unwrap().to_string(), "received SIGINT");
        assert_eq!((parent.err(), second.err()), (None, None));
        stop.cancel();
        assert_eq!((second.err(), third.err()), (Some(Error::Canceled), None));
        cancel_parent.cancel();
        assert_eq!(third.err(), Some(Error::Canceled));
    });
}

#[test]
fn it_lives_beside_other_handlers_and_the_dump() {
    static OTHER: AtomicUsize = AtomicUsize::new(0);
    passes_isolated(&[], || {
        // SAFETY: the handler touches only an atomic.
        unsafe { signal_hook_registry::register(libc::SIGQUIT, || _ = OTHER.fetch_add(1, SeqCst)) }
            .unwrap();
        let quits = signal::notify(&[Signal::Quit]).unwrap();
        let _dumps = Runtime::builder().dump_on_sigquit(true).build().unwrap();
        let (mut reader, writer) = std::io::pipe().unwrap();
        // SAFETY: the call takes no pointers. Standard error goes to the pipe, so that we can wait.
        unsafe { libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&writer), 2) };
        raise(Signal::Quit);
        assert_eq!((quits.recv(), OTHER.load(SeqCst)), (Ok(Signal::Quit), 1));
        let mut text = [0; 15];
        std::io::Read::read_exact(&mut reader, &mut text).unwrap();
        assert_eq!(&text, b"gopark: SIGQUIT");
    });
}

#[test]
fn it_starts_no_thread_and_outlives_its_runtime() {
    passes_isolated(&[], || {
        let threads = || std::fs::read_dir("/proc/self/task").map_or(0, Iterator::count);
        let counts = !emulated() && !gopark_testing::lanes_have_threads();
        for _ in 0..2 {
            let (before, runtime) = (threads(), gopark_testing::runtime(1));
            let signals = runtime.run(|| signal::notify(&[Signal::User1])).unwrap();
            raise(Signal::User1);
            assert_eq!(signals.recv(), Ok(Signal::User1));
            drop((signals, runtime));
            until(|| !counts || threads() == before);
        }
        let signals = gopark_testing::runtime(1).run(|| signal::notify(&[Signal::User1])).unwrap();
        raise(Signal::User1);
        assert_eq!(signals.recv(), Ok(Signal::User1));
    });
}

#[test]
fn the_signals_of_a_forked_child_stay_its_own() {
    passes_isolated(&[], || {
        let signals = signal::notify(&[Signal::User1, Signal::User2]).unwrap();
        // SAFETY: the child makes only system calls.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                libc::_exit(libc::kill(libc::getpid(), libc::SIGUSR1));
            }
            assert_eq!(libc::waitpid(child, &mut 0, 0), child);
        }
        raise(Signal::User2);
        assert_eq!(signals.recv(), Ok(Signal::User2));
    });
}

#[test]
fn no_signals_and_a_simulation_are_errors() {
    assert_eq!(signal::notify(&[]).unwrap_err().kind(), ErrorKind::InvalidInput);
    let error = sim::run(0, || signal::notify(&[Signal::User1]).unwrap_err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_eq!(signal::reset(&[]).unwrap_err().kind(), ErrorKind::InvalidInput);
    let error = sim::run(0, || signal::reset(&[Signal::User1]).unwrap_err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
}

#[test]
fn after_a_reset_the_signal_ends_the_process() {
    let finished = isolated(&[], || {
        for _ in 0..2 {
            let signals = signal::notify(&[Signal::Terminate]).unwrap();
            raise(Signal::Terminate);
            signal::reset(&[Signal::Terminate]).unwrap();
            signal::reset(&[Signal::Terminate]).unwrap();
            assert_eq!(signals.iter().collect::<Vec<_>>(), [Signal::Terminate]);
        }
        println!("survived so far");
        raise(Signal::Terminate);
    });
    assert!(finished.stdout.contains("survived so far"), "{finished:#?}");
    assert_eq!(finished.status.signal(), Some(libc::SIGTERM), "{finished:#?}");
}

#[test]
fn a_reset_takes_only_its_signals_from_the_listeners() {
    passes_isolated(&[], || {
        let old = signal::notify(&[Signal::User1, Signal::User2]).unwrap();
        let (context, _stop) = signal::context(&Context::background(), &[Signal::User1]).unwrap();
        signal::reset(&[Signal::User1]).unwrap();
        let new = signal::notify(&[Signal::User1]).unwrap();
        raise(Signal::User1);
        raise(Signal::User2);
        assert_eq!((new.recv(), old.recv()), (Ok(Signal::User1), Ok(Signal::User2)));
        assert_eq!((old.try_recv(), context.err()), (Err(TryRecvError::Empty), None));
    });
}

#[test]
fn a_reset_loses_no_handler_of_another_crate() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    passes_isolated(&[], || {
        let all = [Signal::Hangup, Signal::Child, Signal::Pipe, Signal::User1];
        for signal in all {
            let count = || _ = CALLS.fetch_add(1, SeqCst);
            // SAFETY: the handler touches only an atomic.
            unsafe { signal_hook_registry::register(signal.as_raw(), count) }.unwrap();
        }
        // The last never has a listener here.
        drop(signal::notify(&all[..3]).unwrap());
        signal::reset(&all).unwrap();
        let _anew = signal::notify(&[Signal::Hangup]).unwrap();
        all.into_iter().for_each(raise);
        assert_eq!(CALLS.load(SeqCst), all.len());
    });
}

#[test]
fn a_dropped_context_is_freed_but_what_depends_on_it_still_ends() {
    passes_isolated(&[], || {
        let listen = |parent: &Context| signal::context(parent, &[Signal::User1]).unwrap().0;
        let (parent, _) = Context::background().with_timeout(std::time::Duration::from_secs(3600));
        drop(listen(&parent));
        drop(parent);
        assert_eq!(gopark::stats().timers, 0, "the context keeps its parent's timer");

        let root = Context::background();
        let (done, (child, _)) = (listen(&root).done().clone(), listen(&root).with_cancel());
        let (tx, called) = gopark::chan::bounded(1);
        listen(&root).after_func(move || tx.send(()).unwrap());
        drop(listen(&root));
        raise(Signal::User1);
        assert!(done.recv().is_err() && child.done().recv().is_err() && called.recv().is_ok());
    });
}
