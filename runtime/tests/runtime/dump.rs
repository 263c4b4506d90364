//! Dumps.

#![allow(unsafe_code)]

use gopark::sync::{Mutex, WaitGroup};
use gopark::task::{Builder, TaskState};
use gopark::{blocking, chan, dump, spawn, timer};
use gopark_testing::{on_procs, passes_isolated, until, until_parked};
use std::time::Duration;

#[test]
fn it_gives_the_state_the_reason_and_the_users_line() {
    static HELD: Mutex<()> = Mutex::new(());
    let waits: [(&str, u32, fn()); 5] = [
        ("sleep", line!(), || timer::sleep(Duration::MAX)),
        ("mutex", line!(), || drop(HELD.lock())),
        ("channel receive", line!(), || _ = chan::never::<()>().recv()),
        ("join", line!(), || _ = spawn(|| drop(HELD.lock())).join()),
        ("future", line!(), || gopark::block_on(std::future::pending())),
    ];
    let _held = HELD.lock();
    on_procs(2, || {
        let spawned = line!() + 1;
        waits.iter().for_each(|(name, _, wait)| _ = Builder::new().name(*name).spawn(*wait));
        until_parked(waits.len() + 1);
        let dump = dump();
        for (reason, line, _) in waits {
            let task = dump.tasks().iter().find(|task| task.name() == Some(reason)).unwrap();
            let site = task.waits_at().unwrap();
            assert_eq!((task.state(), task.waits_on()), (TaskState::Parked, Some(reason)));
            assert_eq!(
                (site.file(), site.line(), task.spawned_at().line()),
                (file!(), line, spawned)
            );
        }
    });
}

#[test]
fn it_shows_running_and_blocking_tasks_and_forgets_ended_ones() {
    on_procs(1, || {
        let (tx, rx) = chan::bounded::<()>(0);
        let task = spawn(move || blocking(|| rx.recv()));
        let states = || dump().tasks().iter().map(|task| task.state()).collect::<Vec<_>>();
        until(|| states() == [TaskState::Running, TaskState::Blocking]);
        assert!(dump().to_string().contains(&format!("blocking at {}", file!())));
        drop(tx);
        task.join().unwrap().unwrap_err();
        until(|| states() == [TaskState::Running]);
    });
}

#[test]
fn like_tasks_fold_and_names_stay_text() {
    on_procs(2, || {
        let gate = WaitGroup::new();
        gate.add(1);
        for (id, gate) in std::iter::repeat_n(gate, 5000).enumerate() {
            Builder::new().name(format!("\x1b[2J\n{id}")).spawn(move || gate.wait()).unwrap();
        }
        until_parked(5000);
        let (text, whole) = (dump().to_string(), format!("{:#}", dump()));
        assert!(text.contains("5000 tasks: ") && text.contains("and 4996 more"), "{text}");
        assert!(text.lines().count() == 9 && !text.contains('\x1b'), "{text}");
        assert!(whole.contains(r#""\u{1b}[2J\n4999""#));
    });
}

#[test]
fn sigquit_prints_it_and_the_process_goes_on() {
    let finished = passes_isolated(&[("GOPARK_SIGQUIT", "1")], || {
        Builder::new().name("napper").spawn(|| timer::sleep(Duration::MAX)).unwrap();
        until_parked(1);
        let (mut reader, writer) = std::io::pipe().unwrap();
        // SAFETY: the calls take no pointers. Standard error goes to the pipe, so that we can wait.
        unsafe {
            libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&writer), 2);
            libc::raise(libc::SIGQUIT);
        }
        let mut text = [0; 4096];
        let length = std::io::Read::read(&mut reader, &mut text).unwrap();
        println!("{} {}", String::from_utf8_lossy(&text[..length]), gopark::run(|| "goes on"));
    });
    for part in ["SIGQUIT", "\"napper\"", "parked on sleep", "goes on"] {
        assert!(finished.stdout.contains(part), "{}", finished.stdout);
    }
}

#[test]
fn it_points_out_a_lock_cycle_while_other_tasks_run() {
    static LOCKS: [Mutex<()>; 3] = [const { Mutex::new(()) }; 3];
    on_procs(2, || {
        spawn(|| gopark_testing::for_ever(gopark::yield_now));
        let all_hold_one = WaitGroup::new();
        all_hold_one.add(3);
        for (first, gate) in std::iter::repeat_n(all_hold_one, 3).enumerate() {
            let lock_two = move || {
                let _first = LOCKS[first].lock();
                gate.done();
                gate.wait();
                drop(LOCKS[(first + 1) % 3].lock());
            };
            Builder::new().name(format!("locker {first}")).spawn(lock_two).unwrap();
        }
        until(|| !dump().lock_cycles().is_empty());
        // It waits for the cycle, and is no part of it.
        spawn(|| drop(LOCKS[0].lock()));
        until_parked(4);
        let dump =
            std::iter::repeat_with(dump).find(|dump| !dump.lock_cycles().is_empty()).unwrap();
        assert!(matches!(dump.lock_cycles(), [cycle] if cycle.len() == 3), "{dump}");
        let text = dump.to_string();
        assert!(text.contains(&format!("\"locker 1\" took at {}", file!())), "{text}");
    });
}

#[test]
fn a_busy_lock_is_no_cycle() {
    static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    on_procs(4, || {
        for first in [0, 1, 0, 1, 0, 1] {
            let hold = move |which: usize| drop((LOCKS[which].lock(), gopark::yield_now()));
            spawn(move || gopark_testing::for_ever(|| (hold(first), hold(1 - first)).1));
        }
        let mut waits_seen = 0;
        while waits_seen < 2000 {
            let dump = dump();
            assert!(dump.lock_cycles().is_empty(), "{dump}");
            waits_seen += dump.tasks().iter().flat_map(|task| task.lock_holders()).count();
            gopark::yield_now();
        }
    });
}

#[test]
fn it_shows_how_long_a_task_has_waited() {
    on_procs(1, || {
        let start = timer::now();
        spawn(|| timer::sleep(Duration::MAX));
        until_parked(1);
        timer::sleep(Duration::from_millis(200));
        let waited = dump().tasks().iter().find_map(|task| task.waited()).unwrap();
        let slack = Duration::from_millis(100);
        assert!((2 * slack..start.elapsed() + slack).contains(&waited), "{waited:?}");
    });
    let text = gopark::sim::run(0, || {
        (0..2).for_each(|_| {
            (spawn(|| timer::sleep(Duration::MAX)), timer::sleep(Duration::from_secs(150))).1
        });
        dump().to_string()
    });
    assert!(text.as_ref().unwrap().contains("for 2 min to 5 min"), "{text:?}");
}

#[test]
fn backtraces_tell_apart_tasks_that_wait_at_one_line() {
    #[inline(never)]
    fn wait(gate: &WaitGroup) {
        gate.wait();
    }
    #[inline(never)]
    fn by_land(gate: &WaitGroup) -> u32 {
        (wait(gate), std::hint::black_box(1)).1
    }
    #[inline(never)]
    fn by_sea(gate: &WaitGroup) -> u32 {
        (wait(gate), std::hint::black_box(2)).1
    }
    let _watchdog = gopark_testing::watchdog();
    // On the least stack, and on the lane of the task that looks.
    gopark::Runtime::builder().procs(2).lanes(1).stack_size(16 << 10).build().unwrap().run(|| {
        let gate = WaitGroup::new();
        gate.add(1);
        let go = |(number, gate): (usize, WaitGroup)| {
            spawn(move || [by_land, by_sea][number % 2](&gate))
        };
        let tasks: Vec<_> = (0..2000usize).zip(std::iter::repeat(gate.clone())).map(go).collect();
        until_parked(2000);
        let dump = gopark::dump_with_backtraces();
        let text = blocking(|| dump.to_string());
        assert_eq!(text.matches("1000 tasks: ").count(), 2, "{text}");
        assert_eq!(
            (text.matches("by_land").count(), text.matches("by_sea").count()),
            (1, 1),
            "{text}"
        );
        assert!(!text.contains("Tracer") && text.lines().count() < 60, "{text}");
        gate.done();
        assert_eq!(tasks.into_iter().map(|task| task.join().unwrap()).sum::<u32>(), 3000);
    });
}

#[test]
fn a_task_that_has_only_just_parked_has_its_backtrace() {
    // An emulator is a hundred times slower at this.
    let rounds = if gopark_testing::emulated() { 20 } else { 2000 };
    on_procs(3, || {
        let (sender, receiver) = chan::bounded(0);
        let task = Builder::new().name("parker").own_lane().spawn(|| receiver.into_iter().count());
        for _ in 0..rounds {
            // It wakes and parks again while we look.
            sender.send(()).unwrap();
            until(|| {
                let dump = gopark::dump_with_backtraces();
                let parker = dump.tasks().iter().find(|task| task.name() == Some("parker"));
                let parked = parker.filter(|task| task.state() == TaskState::Parked);
                parked.inspect(|task| assert!(task.backtrace().is_some(), "{dump}")).is_some()
            });
        }
        drop(sender);
        assert_eq!(task.unwrap().join().unwrap(), rounds);
    });
}
