//! The deadlock report. It needs the main thread, so this test has no harness: it runs itself once
//! for each case.

#![allow(unsafe_code)]

use gopark::signal::{self, Signal};
use gopark::sync::{Mutex, WaitGroup};
use gopark::{Runtime, blocking, chan, context::Context, net, run, spawn, task, timer};
use gopark_testing::{emulated, finish, skip};
use std::io::Read;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

/// Long enough for several looks.
const WHILE: Duration = Duration::from_millis(900);
const CASE: &str = "GOPARK_TEST_CASE";

fn hang() {
    let _ = chan::never::<()>().recv();
}

/// Waits for `later` to call its argument.
fn wait_for(later: fn(Box<dyn FnOnce() + Send>)) {
    let gate = WaitGroup::new();
    gate.add(1);
    let theirs = gate.clone();
    later(Box::new(move || theirs.done()));
    run(|| gate.wait());
}

/// Has the kernel end a process that would else hang.
fn exit_soon() {
    extern "C" fn exit(_: libc::c_int) {
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(0) }
    }
    // SAFETY: the handler has the right type.
    unsafe {
        libc::signal(libc::SIGALRM, exit as extern "C" fn(_) as usize);
        libc::alarm(1);
    }
}

/// A name; the text that the report must hold, or `None` if there must be none; and the program.
type Case = (&'static str, Option<&'static str>, fn());

const CASES: &[Case] = &[
    ("the_main_thread_alone_is_reported", Some("the main thread"), hang),
    ("a_task_that_locks_twice_is_reported", Some("\"greedy\"\n  parked on mutex"), || {
        static MUTEX: Mutex<()> = Mutex::new(());
        let twice = || drop((MUTEX.lock(), MUTEX.lock()));
        let _ = task::Builder::new().name("greedy").spawn(twice).unwrap().join();
    }),
    ("blocked_threads_and_two_runtimes_are_reported", Some("2 live tasks"), || {
        thread::spawn(hang);
        spawn(hang);
        Runtime::new().unwrap().run(hang);
    }),
    ("it_is_reported_once_the_last_hope_is_gone", Some("1 live task"), || {
        thread::spawn(|| thread::sleep(WHILE / 4));
        run(|| (timer::sleep(WHILE / 4), hang()));
    }),
    ("the_exit_destroys_no_thread_local_of_the_main_thread", Some("the main thread"), || {
        struct Aborts;
        impl Drop for Aborts {
            fn drop(&mut self) {
                std::process::abort();
            }
        }
        thread_local!(static LENT: Aborts = const { Aborts });
        LENT.with(|_| run(hang));
    }),
    ("a_deadlock_while_main_is_exiting_ends_the_process", Some("the main thread"), || {
        struct Stuck;
        impl Drop for Stuck {
            fn drop(&mut self) {
                hang();
            }
        }
        thread_local!(static STUCK: Stuck = const { Stuck });
        STUCK.with(|_| ());
    }),
    ("the_destructor_of_an_idle_lane_may_still_send", None, || {
        thread_local!(static KEPT: std::cell::Cell<Option<chan::Sender<()>>> = const { std::cell::Cell::new(None) });
        let (tx, rx) = chan::bounded(0);
        run(|| KEPT.set(Some(tx)));
        rx.recv().unwrap_err();
    }),
    (
        "the_holder_of_the_main_threads_lock_is_named",
        Some("held by task 1, which took it at"),
        || {
            static MUTEX: Mutex<()> = Mutex::new(());
            run(|| std::mem::forget(MUTEX.lock()));
            drop(MUTEX.lock());
        },
    ),
    ("a_foreign_thread_may_still_send", None, || {
        wait_for(|done| drop(thread::spawn(|| (thread::sleep(WHILE), done()))));
    }),
    ("a_thread_in_a_timed_wait_may_still_send", None, || {
        wait_for(|done| drop(thread::spawn(|| (timer::sleep(WHILE), done()))));
    }),
    ("a_signal_may_still_come", None, || {
        exit_soon();
        let _ = signal::notify(&[Signal::User1]).unwrap().recv();
    }),
    ("a_signal_may_still_end_a_child_of_a_dropped_context", None, || {
        exit_soon();
        let (parent, _) = signal::context(&Context::background(), &[Signal::User1]).unwrap();
        let (child, _) = parent.with_cancel();
        drop(parent);
        let _ = child.done().recv();
    }),
    ("it_is_reported_once_the_listeners_for_signals_have_gone", Some("the main thread"), || {
        drop(signal::notify(&[Signal::User1]).unwrap());
        let (context, _stop) = signal::context(&Context::background(), &[Signal::User2]).unwrap();
        let done = context.done().clone();
        drop((context, done));
        run(hang);
    }),
    ("a_timer_is_pending", None, || wait_for(|done| drop(timer::after_func(WHILE, done)))),
    ("a_deadline_is_pending", None, || {
        _ = Context::background().with_timeout(WHILE).0.done().recv()
    }),
    ("a_blocking_call_is_pending", None, || run(|| blocking(|| thread::sleep(WHILE)))),
    ("a_task_blocks_its_thread", None, || run(|| thread::sleep(WHILE))),
    ("a_pipe_is_pending", None, || {
        let mut child = Command::new("sleep").arg("0.9").stdout(Stdio::piped()).spawn().unwrap();
        let mut pipe = net::Pollable::new(child.stdout.take().unwrap()).unwrap();
        assert_eq!(run(|| pipe.read(&mut [0])).unwrap(), 0);
        child.wait().unwrap();
    }),
    ("the_builder_switches_it_off", None, || {
        exit_soon();
        Runtime::builder().deadlock_report(false).build().unwrap().run(hang);
    }),
    ("the_variable_switches_it_off", None, || {
        // SAFETY: there is no other thread yet.
        unsafe { env::set_var("GOPARK_DEADLOCK", "0") };
        exit_soon();
        run(hang);
    }),
];

fn check(name: &str, report: Option<&str>) {
    if cfg!(target_env = "musl") && name.contains("while_main_is_exiting") {
        return skip("on musl, exit runs no destructors of thread-locals");
    }
    let finished = finish(Command::new(env::current_exe().unwrap()).env(CASE, name));
    let status = Some(if report.is_some() { 2 } else { 0 });
    let expected =
        finished.status.code() == status && finished.stderr.contains(report.unwrap_or(""));
    assert!(expected, "{name}: {finished:#?}");
    println!("test {name} ... ok");
}

fn main() {
    if let Ok(name) = env::var(CASE) {
        return CASES.iter().find(|case| case.0 == name).unwrap().2();
    }
    if env::args().any(|argument| argument == "--list") {
        return;
    }
    if emulated() || cfg!(target_os = "freebsd") {
        return skip("the threads of the process cannot be counted here");
    }
    let filter =
        env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    thread::scope(|s| {
        for &(name, report, _) in CASES.iter().filter(|case| case.0.contains(&filter)) {
            s.spawn(move || check(name, report));
        }
    });
}
