//! Child processes. `GOPARK_FALLBACKS=posix` runs them all on the handler for `SIGCHLD`.

#![allow(unsafe_code)]

use gopark::context::{Context, Error};
use gopark::net::Pollable;
use gopark::signal::{self, Signal};
use gopark::task::Aborted;
use gopark::{Runtime, blocking, chan, process, scope, sim};
use gopark_testing::{everywhere, has_proc, on_procs, passes_isolated, until, watchdog};
use std::io::{ErrorKind, Read, Write, read_to_string};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

fn sh(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

fn stdio(stream: UnixStream) -> Stdio {
    std::os::fd::OwnedFd::from(stream).into()
}

/// Whether the process runs, or is a zombie.
fn exists(id: u32) -> bool {
    // SAFETY: the call takes no pointers, and signal 0 is not sent.
    unsafe { libc::kill(id as i32, 0) == 0 }
}

fn waiting_for_children() -> usize {
    gopark::dump().tasks().iter().filter(|task| task.waits_on() == Some("child process")).count()
}

/// Runs `test` in a process of its own, with a pidfd and without.
fn both_ways(test: fn()) {
    passes_isolated(&[], test);
    passes_isolated(&[("GOPARK_FALLBACKS", "posix")], test);
}

#[test]
fn results_are_those_of_std() {
    everywhere(|| {
        let script = "echo out; echo err >&2; exit 3";
        assert_eq!(process::output(&mut sh(script)).unwrap(), sh(script).output().unwrap());
        assert_eq!(process::status(&mut sh("kill -9 $$")).unwrap().signal(), Some(9));
    });
}

#[test]
fn a_missing_program_is_not_found() {
    if gopark_testing::emulated() {
        return gopark_testing::skip("in an emulator, std too learns of it only as status 127");
    }
    everywhere(|| {
        let missing = process::status(&mut Command::new("/no/such/program"));
        assert_eq!(missing.unwrap_err().kind(), ErrorKind::NotFound);
    });
}

#[test]
fn a_child_can_be_talked_to_waited_for_and_killed() {
    everywhere(|| {
        let cat = || process::spawn(sh("exec cat").stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut child = cat().unwrap();
        child.stdin.as_mut().unwrap().write_all(b"ping").unwrap();
        assert_eq!(child.try_wait().unwrap(), None);
        let status = child.wait().unwrap();
        assert!(status.success());
        assert_eq!((child.wait().unwrap(), child.try_wait().unwrap()), (status, Some(status)));
        child.kill().unwrap();
        assert_eq!(read_to_string(child.stdout.unwrap()).unwrap(), "ping");

        let mut child = cat().unwrap();
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGKILL));
    });
}

#[test]
fn a_pipe_that_is_handed_to_another_child_blocks_again() {
    everywhere(|| {
        // So much that each `cat` finds its pipe full or empty, and would fail if that did not block.
        let cat = || sh("exec cat");
        let mut middle =
            process::spawn(cat().stdin(Stdio::piped()).stdout(Stdio::piped())).unwrap();
        let (input, output) = (middle.stdin.take().unwrap(), middle.stdout.take().unwrap());
        let mut first = process::spawn(sh("head -c 2000000 /dev/zero").stdout(input)).unwrap();
        let last = process::output(cat().stdin(output)).unwrap();
        assert_eq!(last.stdout.len(), 2_000_000);
        assert!(first.wait().unwrap().success() && last.status.success());
    });
}

#[test]
fn output_reads_megabytes_from_both_streams_in_any_order() {
    everywhere(|| {
        let script = "f() { head -c 2000000 /dev/zero; }; f >&2; f; f & f >&2; wait";
        let output = process::output(&mut sh(script)).unwrap();
        assert_eq!((output.stdout.len(), output.stderr.len()), (4_000_000, 4_000_000));
    });
}

#[test]
fn output_gives_an_empty_input_unless_the_command_sets_one() {
    passes_isolated(&[], || {
        let input = || {
            let (mut ours, theirs) = UnixStream::pair().unwrap();
            ours.write_all(b"typed").unwrap();
            theirs
        };
        // SAFETY: the call takes no pointers, and nothing here uses standard input.
        unsafe { libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&input()), 0) };
        let read = |command: &mut Command| process::output(command).unwrap().stdout;
        assert_eq!(read(sh("cat").arg("\n    stdin: ")), b"");
        assert_eq!(read(sh("cat").stdin(Stdio::piped())), b"");
        assert_eq!(read(sh("cat").stdin(stdio(input()))), b"typed");
        assert_eq!(read(sh("cat").stdin(Stdio::inherit())), b"typed");
    });
}

#[test]
fn a_dropped_child_is_gone_at_once() {
    both_ways(|| {
        everywhere(|| {
            let id = process::spawn(&mut sh("exec sleep 3600")).unwrap().id();
            assert!(!exists(id));
        });
    });
}

#[test]
fn a_cancel_kills_the_child_although_a_grandchild_keeps_the_pipes() {
    both_ways(|| {
        everywhere(|| {
            let (ctx, cancel) = Context::background().with_cancel();
            let (ours, theirs) = UnixStream::pair().unwrap();
            let mut ours = Pollable::new(ours).unwrap();
            // The grandchild tells the child's id, and echoes one line.
            let mut command =
                sh("exec 3<&0; (printf %10d $$; read line; echo $line) <&3 4>&1 >&3 & wait");
            command.stdin(stdio(theirs));
            let mut id = [0; 10];
            scope(|s| {
                s.spawn(|| {
                    ours.read_exact(&mut id).unwrap();
                    cancel.cancel();
                });
                assert_eq!(ctx.run(|| process::output(&mut command)).err(), Some(Error::Canceled));
            });
            assert!(!exists(String::from_utf8_lossy(&id).trim().parse().unwrap()));
            drop(command);
            ours.write_all(b"alive\n").unwrap();
            assert_eq!(read_to_string(ours).unwrap(), "alive\n");
        });
    });
}

#[test]
fn an_abort_or_a_shutdown_of_a_wait_leaves_no_child() {
    both_ways(|| {
        let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(2));
        let wait = || runtime.spawn(|| process::status(&mut sh("exec sleep 3600")));
        let (aborted, shut_down) = (wait(), wait());
        runtime.run(|| until(|| waiting_for_children() == 2));
        aborted.abort();
        assert!(aborted.join().unwrap_err().is::<Aborted>());
        drop(runtime);
        assert!(shut_down.join().is_err());
        // SAFETY: the kernel writes one integer.
        assert_eq!(unsafe { libc::waitpid(-1, &mut 0, libc::WNOHANG) }, -1, "a child is left");
    });
}

#[test]
fn many_children_at_once_take_no_thread_each() {
    const CHILDREN: usize = 150;
    both_ways(|| {
        on_procs(2, || {
            let (open, gate) = UnixStream::pair().unwrap();
            let wait = || process::status(sh("exec cat").stdin(stdio(gate.try_clone().unwrap())));
            scope(|s| {
                let tasks: Vec<_> = (0..CHILDREN).map(|_| s.spawn(wait)).collect();
                until(|| waiting_for_children() == CHILDREN);
                if has_proc() && !gopark_testing::lanes_have_threads() {
                    // The spare workers that started them retire.
                    until(|| std::fs::read_dir("/proc/self/task").unwrap().count() < 10);
                }
                drop(open);
                assert!(tasks.into_iter().all(|task| task.join().unwrap().unwrap().success()));
            });
        });
    });
}

#[test]
fn it_leaves_the_children_and_the_listeners_of_others_alone() {
    both_ways(|| {
        let _watchdog = watchdog();
        let signals = signal::notify(&[Signal::Child]).unwrap();
        let mut foreign = sh("exit 7").spawn().unwrap();
        assert_eq!(signals.recv(), Ok(Signal::Child));
        let mut ours = process::spawn(sh("exec cat").stdin(Stdio::piped())).unwrap();
        let input = ours.stdin.take();
        let waiter = gopark::spawn(move || ours.wait());
        until(|| waiting_for_children() == 1);
        signal::reset(&[Signal::Child]).unwrap();
        drop(input);
        assert!(waiter.join().unwrap().unwrap().success());
        assert_eq!(foreign.wait().unwrap().code(), Some(7));
    });
}

#[test]
fn a_simulation_refuses_it() {
    let error = sim::run(0, || process::status(&mut sh("true")).unwrap_err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("child processes"), "{error}");
}

#[test]
fn a_shutdown_lets_output_finish_in_blocking() {
    let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(2));
    let (mut open, gate) = UnixStream::pair().unwrap();
    let mut command = sh("echo started >&0; cat; echo done >&2");
    command.stdin(stdio(gate));
    let task = runtime.spawn(move || blocking(|| process::output(&mut command)));
    open.read_exact(&mut [0; 8]).unwrap();
    // The shutdown closes the child's input.
    runtime.spawn(move || (open, chan::never::<()>().recv()));
    drop(runtime);
    assert_eq!(task.join().unwrap().unwrap().stderr, b"done\n");
}

#[test]
fn a_start_that_waits_for_a_thread_holds_up_neither_a_cancel_nor_that_thread() {
    const TURNS: usize = 4;
    passes_isolated(&[], || {
        let runtime = Runtime::builder().procs(2).max_threads(1).build().unwrap();
        let waiting_for_threads = || {
            let dump = runtime.dump();
            let reasons = dump.tasks().iter().map(|task| task.waits_on());
            reasons.filter(|&reason| reason == Some("a thread for blocking")).count()
        };
        let (go, told) = chan::bounded(0);
        let holder = runtime.spawn(move || {
            blocking(|| {
                told.iter().for_each(|()| assert!(process::status(&mut sh("true")).is_ok()));
            })
        });
        go.send(()).unwrap();
        let (ctx, cancel) = Context::background().with_cancel();
        let start =
            |ctx: Context| runtime.spawn(move || ctx.run(|| process::status(&mut sh("true"))));
        let starters: Vec<_> = (0..TURNS).map(|_| start(ctx.clone())).collect();
        until(|| waiting_for_threads() == TURNS);
        // The second is taken only once the first child has run.
        go.send(()).and(go.send(())).unwrap();
        cancel.cancel();
        for starter in starters {
            assert_eq!(starter.join().unwrap().unwrap_err(), Error::Canceled);
        }
        drop(go);
        holder.join().unwrap();
    });
}

#[test]
fn a_child_is_waited_for_although_no_descriptor_is_free() {
    both_ways(|| {
        on_procs(2, || {
            let mut child = process::spawn(sh("exec cat").stdin(Stdio::piped())).unwrap();
            let input = child.stdin.take();
            let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
            // SAFETY: the kernel reads the limit.
            assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &none) }, 0);
            let waiter = gopark::spawn(move || child.wait());
            until(|| waiter.is_finished() || gopark::dump().parked() == 1);
            drop(input);
            assert!(waiter.join().unwrap().unwrap().success());
        });
    });
}

#[test]
fn the_grace_ends_a_destructors_child_on_a_plain_thread_too() {
    struct CleansUp;
    impl Drop for CleansUp {
        fn drop(&mut self) {
            let output = process::output(&mut sh("exec sleep 3600"));
            assert_eq!(output.unwrap_err().kind(), ErrorKind::TimedOut);
        }
    }
    let (_watchdog, (ctx, cancel)) = (watchdog(), Context::background().with_cancel());
    cancel.cancel();
    let cleans_up = CleansUp;
    assert_eq!(ctx.run(|| drop(cleans_up)), Err(Error::Canceled));
}
