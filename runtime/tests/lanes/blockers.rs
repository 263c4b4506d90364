//! Tasks that block their threads without saying so, among many others.

use crate::support::{Crowd, set_limit, spin_until};
use gopark::{blocking, run, scope, spawn, timer};
use gopark_testing::{emulated, on_procs, passes_isolated, skip, until};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, LazyLock, Mutex};
use std::thread;
use std::time::Duration;

#[test]
fn no_sleeper_stalls_with_a_task_that_reads_or_computes() {
    static STALLING: AtomicUsize = AtomicUsize::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    on_procs(2, || {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        let reads = spawn(move || (STALLING.fetch_add(1, SeqCst), reader.read(&mut [0])).1);
        // More than have a lane each.
        let sleepers = Crowd::with(1500, || {}, || timer::sleep(Duration::from_millis(1)));
        let computes = spawn(|| (STALLING.fetch_add(1, SeqCst), spin_until(|| STOP.load(SeqCst))));
        until(|| STALLING.load(SeqCst) == 2);
        sleepers.release();
        STOP.store(true, SeqCst);
        writer.write_all(b"x").unwrap();
        assert_eq!((reads.join().unwrap().unwrap(), computes.join().is_ok()), (1, true));
    });
}

#[test]
fn five_hundred_tasks_block_at_once() {
    static ALL: Barrier = Barrier::new(500);
    on_procs(2, || Crowd::with(500, || {}, || _ = ALL.wait()).release());
}

#[test]
fn five_hundred_tasks_meet_at_a_lazy_lock_whose_initialiser_waits() {
    static CONFIG: LazyLock<u32> = LazyLock::new(|| {
        timer::sleep(Duration::from_millis(20));
        blocking(|| (thread::sleep(Duration::from_millis(20)), 1).1)
    });
    on_procs(2, || Crowd::with(500, || {}, || assert_eq!(*CONFIG, 1)).release());
}

#[test]
fn five_hundred_tasks_wait_while_they_hold_a_std_mutex() {
    static COUNT: Mutex<u32> = Mutex::new(0);
    let hold = || {
        let mut count = COUNT.lock().unwrap();
        timer::sleep(Duration::from_micros(100));
        *count += 1;
    };
    on_procs(2, || Crowd::with(500, || {}, hold).release());
    assert_eq!(*COUNT.lock().unwrap(), 500);
}

#[test]
fn blocked_tasks_are_noticed_without_a_free_descriptor() {
    if emulated() {
        return skip("an emulator needs descriptors of its own");
    }
    passes_isolated(&[("GOPARK_PROCS", "1")], || {
        run(|| set_limit(libc::RLIMIT_NOFILE as _, 0));
        assert!(std::fs::File::open("/").is_err());
        // Were they taken to be computing, each further thread would take a second to come, and the
        // test would outlast its watchdog.
        let all = Barrier::new(300);
        run(|| scope(|s| (0..300).for_each(|_| drop(s.spawn(|| all.wait())))));
    });
}
