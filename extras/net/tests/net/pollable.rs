//! Descriptors other than our sockets.

#![allow(unsafe_code)]

use crate::*;
use gopark::net::Pollable;
use gopark::scope;
use gopark_testing::{
    everywhere, falls_back_to, on_each_runtime, on_procs, passes_isolated, until, until_parked,
};
use std::fs::File;
use std::io::ErrorKind::*;
use std::io::{PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::process::{Command, Stdio};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

fn pipe() -> (Pollable<PipeReader>, Pollable<PipeWriter>) {
    let (reader, writer) = io::pipe().unwrap();
    (Pollable::new(reader).unwrap(), Pollable::new(writer).unwrap())
}

#[test]
fn a_child_process_is_fed_and_read_through_its_pipes() {
    let sent = noise(500_000);
    everywhere(|| {
        let mut cat =
            Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut input = Pollable::new(cat.stdin.take().unwrap()).unwrap();
        let mut output = Pollable::new(cat.stdout.take().unwrap()).unwrap();
        let (sent, mut received) = (&sent, Vec::new());
        scope(|s| {
            s.spawn(move || input.write_all(sent).unwrap());
            output.read_to_end(&mut received).unwrap();
        });
        assert!(received == *sent);
        assert!(cat.wait().unwrap().success());
    });
}

#[test]
fn closing_one_end_of_a_pipe_wakes_both() {
    on_each_runtime(|| {
        let (reader, writer) = pipe();
        scope(|s| {
            s.spawn(|| assert_eq!((&reader).read(&mut [0]).unwrap(), 0));
            until_parked(1);
            writer.close().unwrap();
        });
        let (reader, writer) = pipe();
        scope(|s| {
            s.spawn(|| fails(flood(&writer), BrokenPipe));
            until_parked(1);
            reader.close().unwrap();
        });
        fails((&reader).read(&mut [0]), NotConnected);
    });
}

#[test]
fn deadlines_and_timeouts_apply() {
    everywhere(|| {
        let (reader, writer) = pipe();
        reader.set_read_deadline(Some(Instant::now() + MOMENT)).unwrap();
        fails(reader.read_with(|mut pipe| pipe.read(&mut [0])), TimedOut);
        writer.set_write_timeout(Some(MOMENT)).unwrap();
        fails(flood(&writer), TimedOut);
        fails(writer.write_with(|mut pipe| pipe.write(&[0])), TimedOut);
    });
}

#[test]
fn cancel_wakes_a_reader_and_leaves_a_borrowed_descriptor_open() {
    on_each_runtime(|| {
        let (reader, writer) = io::pipe().unwrap();
        let borrowed = Pollable::new(&reader).unwrap();
        scope(|s| {
            s.spawn(|| fails(borrowed.read_with(|&(mut pipe)| pipe.read(&mut [0])), NotConnected));
            until_parked(1);
            borrowed.cancel();
        });
        carries(writer, Pollable::new(borrowed.into_inner()).unwrap());
    });
}

#[test]
fn a_second_registration_is_refused_and_spares_the_first() {
    on_each_runtime(|| {
        let (reader, writer) = pipe();
        fails(Pollable::new(reader.get_ref()), AlreadyExists);
        scope(|s| {
            s.spawn(|| (&reader).read_exact(&mut [0]).unwrap());
            until_parked(1);
            (&writer).write_all(b"x").unwrap();
        });
        carries(writer, Pollable::new(reader.into_inner()).unwrap());
    });
}

#[test]
fn close_waits_for_a_call_in_flight() {
    on_procs(2, || {
        let (reader, mut writer) = pipe();
        let (entered, released) = (AtomicBool::new(false), AtomicBool::new(false));
        writer.write_all(b"x").unwrap();
        scope(|s| {
            s.spawn(|| {
                let slow = |mut pipe: &PipeReader| {
                    entered.store(true, SeqCst);
                    until(|| released.load(SeqCst));
                    pipe.read(&mut [0])
                };
                assert_eq!(reader.read_with(slow).unwrap(), 1);
            });
            until(|| entered.load(SeqCst));
            for _ in 0..2 {
                s.spawn(|| {
                    reader.close().unwrap();
                    assert!(released.load(SeqCst));
                });
            }
            until_parked(2);
            released.store(true, SeqCst);
        });
    });
}

#[test]
fn a_call_that_panicked_does_not_hold_up_close() {
    everywhere(|| {
        let (reader, _writer) = pipe();
        let read = || reader.read_with::<()>(|_| std::panic::resume_unwind(Box::new(())));
        assert!(scope(|s| s.spawn(read).join()).is_err());
        reader.close().unwrap();
    });
}

#[test]
fn a_regular_file_is_refused_with_advice() {
    let file = File::open(std::env::current_exe().unwrap()).unwrap();
    let error = Pollable::new(file).unwrap_err();
    assert_eq!(error.kind(), Unsupported);
    assert!(error.to_string().contains("gopark::blocking"));
}

#[test]
fn the_terminal_of_standard_input_is_refused_and_stays_blocking() {
    passes_isolated(&[], || {
        let (mut master, mut terminal) = (0, 0);
        let (no_name, no_mode, no_size) = (ptr::null_mut(), ptr::null_mut(), ptr::null_mut());
        // SAFETY: the call writes two integers.
        if unsafe { libc::openpty(&mut master, &mut terminal, no_name, no_mode, no_size) } != 0 {
            return skip("there are no pseudo-terminals");
        }
        // SAFETY: nothing else in this process uses standard input, or owns `master`.
        let master = unsafe {
            assert_eq!(libc::dup2(terminal, 0), 0);
            File::from_raw_fd(master)
        };
        let copy = io::stdin().as_fd().try_clone_to_owned().unwrap();
        for error in [Pollable::new(io::stdin()).unwrap_err(), Pollable::new(copy).unwrap_err()] {
            assert!(error.kind() == Unsupported && error.to_string().contains("/dev/tty"));
        }
        assert!(!socket2::SockRef::from(&io::stdin()).nonblocking().unwrap());

        // Another terminal, such as this one's other side, can be polled.
        Pollable::new(master).unwrap().write_all(b"typed\n").unwrap();
    });
}

#[test]
fn where_the_poller_takes_any_file_its_type_decides() {
    // Of the regular files, epoll takes those that can tell when they are ready, as this one can.
    let Ok(file) = File::open("/proc/self/mounts") else { return skip("there is no /proc") };
    match Pollable::new(file) {
        Ok(_) => assert!(!falls_back_to("posix")),
        Err(error) => assert!(falls_back_to("posix") && error.kind() == Unsupported, "{error}"),
    }
    fails(Pollable::new(File::open("/").unwrap()), Unsupported);
}

fn is_blocking(fd: impl AsFd) -> bool {
    !socket2::SockRef::from(&fd).nonblocking().unwrap()
}

/// Makes standard input a new pipe. Gives another copy of it, as the shell has, and the writing end.
fn pipe_to_standard_input() -> (PipeReader, PipeWriter) {
    let (reader, writer) = io::pipe().unwrap();
    // SAFETY: nothing else in this process uses standard input.
    assert_eq!(unsafe { libc::dup2(reader.as_raw_fd(), 0) }, 0);
    (reader, writer)
}

#[test]
fn standard_input_has_its_old_mode_again_once_no_pollable_uses_it() {
    passes_isolated(&[], || {
        let (shells, _writer) = pipe_to_standard_input();
        let first = Pollable::new(io::stdin()).unwrap();
        let second = Pollable::new(shells.try_clone().unwrap()).unwrap();
        drop(first);
        assert!(!is_blocking(&shells));
        drop(second);
        assert!(is_blocking(&shells));

        assert!(is_blocking(Pollable::new(io::stdin()).unwrap().into_inner()));
        let closed = Pollable::new(shells.try_clone().unwrap()).unwrap();
        closed.close().unwrap();
        assert!(is_blocking(&shells));
        let open = Pollable::new(io::stdin()).unwrap();
        drop(closed);
        assert!(!is_blocking(&shells));
        drop(open);

        socket2::SockRef::from(&shells).set_nonblocking(true).unwrap();
        drop(Pollable::new(io::stdin()).unwrap());
        assert!(!is_blocking(&shells), "it was not blocking before");
    });
}

#[test]
fn standard_input_has_its_old_mode_again_when_the_process_exits() {
    static SHELLS: std::sync::OnceLock<PipeReader> = std::sync::OnceLock::new();
    extern "C" fn look() {
        eprintln!("blocking at the end: {}", is_blocking(SHELLS.get().unwrap()));
    }
    let finished = passes_isolated(&[], || {
        SHELLS.set(pipe_to_standard_input().0).unwrap();
        // SAFETY: the handler has the right type. It runs after those that are registered later.
        assert_eq!(unsafe { libc::atexit(look) }, 0);
        std::mem::forget(Pollable::new(io::stdin()).unwrap());
    });
    assert!(finished.stderr.contains("blocking at the end: true"), "{}", finished.stderr);
}
