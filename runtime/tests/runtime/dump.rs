//! Dumps.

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
