//! A lane's thread has ended in the kernel and lives on in glibc. Nothing else in libc may notice.

#![allow(unsafe_code)]

use crate::support::{Crowd, become_a_user_of_our_own, set_limit, status};
use gopark::{Runtime, blocking, run, spawn, stats};
use gopark_testing::{emulated, finish, lanes_have_threads, passes_isolated, skip, until};
use std::ffi::{CString, c_int, c_void};
use std::net::ToSocketAddrs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, OnceLock};
use std::time::Duration;
use std::{mem, ptr, thread};

/// Runs `test` in a process of its own, with lanes of both sorts.
fn with_both_sorts(test: impl Fn()) {
    for fallback in ["", "lane_threads"] {
        passes_isolated(&[("GOPARK_FALLBACKS", fallback), ("GOPARK_PROCS", "2")], &test);
    }
}

#[test]
fn a_thousand_parked_tasks_take_a_handful_of_threads() {
    if lanes_have_threads() || emulated() {
        return skip("lanes have sleeping threads here, or the emulator's are counted");
    }
    passes_isolated(&[("GOPARK_PROCS", "2")], || {
        let crowd = Crowd::gather(1000);
        until(|| status("/proc/self", "Threads") <= 8);
        assert_eq!(crowd.release().len(), 1000);
    });
}

#[test]
fn a_library_that_is_loaded_later_has_thread_locals_in_every_lane() {
    const SOURCE: &str = r#"
        static __thread int fixed __attribute__((tls_model("initial-exec"))) = 7;
        static __thread int dynamic = 70;
        int bump(void) { return ++fixed + ++dynamic; }"#;
    static BUMP: OnceLock<extern "C" fn() -> c_int> = OnceLock::new();
    if emulated() || cfg!(any(target_feature = "crt-static", target_env = "musl")) {
        return skip("this build cannot load such a library");
    }
    with_both_sorts(|| {
        let base = format!("{}/bump-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        let (source, library) = (format!("{base}.c"), format!("{base}.so"));
        std::fs::write(&source, SOURCE).unwrap();
        let built = finish(Command::new("cc").args(["-shared", "-fPIC", "-o", &library, &source]));
        assert!(built.status.success(), "{built:?}");

        let bump = || assert_eq!([(); 2].map(|()| BUMP.get().unwrap()()), [79, 81]);
        let crowd = Crowd::with(200, || {}, bump);
        let path = CString::new(&*library).unwrap();
        // SAFETY: the library runs no code as it loads, and the function has this type.
        run(|| unsafe {
            let function =
                libc::dlsym(libc::dlopen(path.as_ptr(), libc::RTLD_NOW), c"bump".as_ptr());
            assert!(!function.is_null());
            BUMP.get_or_init(|| mem::transmute::<*mut c_void, extern "C" fn() -> c_int>(function));
        });
        crowd.release();
        [source, library].into_iter().for_each(|path| std::fs::remove_file(path).unwrap());
    });
}

#[test]
fn setgid_returns_while_lanes_start_and_end() {
    if cfg!(target_env = "musl") {
        return skip("musl allows it only before a runtime starts");
    }
    with_both_sorts(|| {
        let (stop, calls) = (AtomicBool::new(false), AtomicUsize::new(0));
        // SAFETY: the calls take no pointers, and change nothing.
        let set_gid = || assert_eq!(unsafe { libc::setgid(libc::getgid()) }, 0);
        thread::scope(|s| {
            s.spawn(|| {
                while !stop.load(SeqCst) {
                    set_gid();
                    calls.fetch_add(1, SeqCst);
                }
            });
            for _ in (0..).take_while(|&round| round < 10 || calls.load(SeqCst) < 100) {
                Runtime::new().unwrap().run(|| Crowd::with(30, || {}, || {}).release());
            }
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn a_task_forks_starts_programs_looks_up_names_and_takes_backtraces() {
    fn fork_and_exit() {
        // SAFETY: the child only allocates, which glibc allows after a fork, and exits.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                libc::_exit(std::hint::black_box(vec![7u8; 4096])[0].into());
            }
            let mut status = 0;
            assert_eq!(libc::waitpid(child, &mut status, 0), child);
            assert_eq!((libc::WIFEXITED(status), libc::WEXITSTATUS(status)), (true, 7));
        }
    }
    #[inline(never)]
    fn use_libc() {
        fork_and_exit();
        assert_eq!(Command::new("echo").arg("hello").output().unwrap().stdout, b"hello\n");
        assert!("localhost:80".to_socket_addrs().unwrap().count() > 0);
        let backtrace = std::backtrace::Backtrace::force_capture().to_string();
        assert!(backtrace.contains("use_libc"), "{backtrace}");
    }
    with_both_sorts(|| {
        let idle = Crowd::gather(200);
        Crowd::with(4, use_libc, use_libc).release();
        idle.release();
    });
}

#[test]
fn a_recursive_mutex_knows_its_owner_on_every_worker() {
    struct Recursive(std::cell::UnsafeCell<libc::pthread_mutex_t>);
    // SAFETY: it is a mutex.
    unsafe impl Sync for Recursive {}
    static MUTEX: Recursive =
        Recursive(std::cell::UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
    // SAFETY: the mutex is initialised first, and unlocked only by its owner.
    with_both_sorts(|| unsafe {
        let mut attributes = mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_settype(&mut attributes, libc::PTHREAD_MUTEX_RECURSIVE);
        libc::pthread_mutex_init(MUTEX.0.get(), &attributes);
        let try_lock = || libc::pthread_mutex_trylock(MUTEX.0.get());
        let is_refused = move || assert_eq!(try_lock(), libc::EBUSY);
        // Without the monitor each blocking call hands the processor to another thread.
        Runtime::builder().monitor(false).build().unwrap().run(|| {
            for _ in 0..20 {
                assert_eq!(try_lock(), 0);
                blocking(is_refused);
            }
            Crowd::with(200, is_refused, is_refused).release();
            (0..20).for_each(|_| assert_eq!(libc::pthread_mutex_unlock(MUTEX.0.get()), 0));
            assert_eq!(spawn(try_lock).join().unwrap(), 0);
        });
    });
}

#[test]
fn the_destructor_of_a_pthread_key_runs_once_for_each_lane() {
    static KEY: OnceLock<libc::pthread_key_t> = OnceLock::new();
    static DESTROYED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn destroy(_: *mut c_void) {
        DESTROYED.fetch_add(1, SeqCst);
    }
    with_both_sorts(|| {
        let mut key = 0;
        // SAFETY: `key` is a place for the result, and the destructor ignores its value.
        assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(destroy)) }, 0);
        KEY.get_or_init(|| key);
        // SAFETY: the key exists.
        let set = || _ = unsafe { libc::pthread_setspecific(*KEY.get().unwrap(), ptr::dangling()) };
        for round in 1..=3 {
            let runtime = Runtime::new().unwrap();
            runtime.run(|| Crowd::with(100, set, || {}).release());
            assert!(runtime.shutdown_timeout(Duration::MAX));
            assert_eq!(DESTROYED.load(SeqCst), 100 * round);
        }
    });
}

#[test]
fn under_a_limit_of_50_threads_a_burst_leaves_enough_for_programs_and_spare_workers() {
    if emulated() {
        return skip("an emulator needs threads of its own");
    }
    with_both_sorts(|| {
        if !become_a_user_of_our_own() {
            return skip("only root can count its threads apart from the user's others");
        }
        set_limit(libc::RLIMIT_NPROC as _, 50);
        let crowd = Crowd::gather(1000);
        assert_eq!(stats().sharing > 0, lanes_have_threads());
        assert!(run(|| Command::new("/bin/true").status()).unwrap().success());
        static ALL: Barrier = Barrier::new(20);
        Crowd::with(20, || {}, || _ = blocking(|| ALL.wait())).release();
        crowd.release();
    });
}

#[test]
fn a_task_that_may_not_share_and_gets_no_lane_fails_with_the_cause() {
    if emulated() {
        return skip("an emulator needs threads of its own");
    }
    passes_isolated(&[("GOPARK_SHARE_LANES", "0")], || {
        become_a_user_of_our_own();
        run(|| {
            set_limit(libc::RLIMIT_NPROC as _, 1);
            let failure = spawn(|| {}).join().unwrap_err();
            let cause = gopark_testing::panic_text(&*failure);
            assert!(cause.contains("no lane") && cause.contains("ulimit -u"), "{cause}");
        });
    });
}

/// A mutex in memory that forked children share. `configure` sets its further attributes.
fn shared_mutex(configure: impl FnOnce(*mut libc::pthread_mutexattr_t)) -> usize {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANON);
    // SAFETY: the mapping is new and large enough, and the attributes are initialised first.
    unsafe {
        let mutex =
            libc::mmap(ptr::null_mut(), size_of::<libc::pthread_mutex_t>(), access, flags, -1, 0);
        let mut attributes = mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
        configure(&mut attributes);
        assert_eq!(libc::pthread_mutex_init(mutex.cast(), &attributes), 0);
        mutex as usize
    }
}

/// Calls `child`, which ends by `_exit`, in a forked process. Gives its exit status.
fn status_of_child(child: impl FnOnce()) -> c_int {
    let mut status = 0;
    // SAFETY: the test's other threads are idle, and the kernel only writes `status`.
    unsafe {
        let process = libc::fork();
        if process == 0 {
            child();
            libc::abort();
        }
        assert_eq!(libc::waitpid(process, &mut status, 0), process);
    }
    assert!(libc::WIFEXITED(status), "{status}");
    libc::WEXITSTATUS(status)
}

#[test]
fn tasks_in_forked_processes_are_different_owners_to_a_shared_mutex() {
    // SAFETY: the attributes and the mutex are initialised.
    passes_isolated(&[("GOPARK_PROCS", "1")], || unsafe {
        let mutex = shared_mutex(|to| {
            _ = libc::pthread_mutexattr_settype(to, libc::PTHREAD_MUTEX_RECURSIVE)
        });
        // The first child never unlocks it.
        let try_lock = || libc::_exit(run(|| libc::pthread_mutex_trylock(mutex as _)));
        let results = [(); 4].map(|()| status_of_child(try_lock));
        assert_eq!(results, [0, libc::EBUSY, libc::EBUSY, libc::EBUSY]);
    });
}

#[test]
fn a_robust_mutex_that_is_locked_in_a_blocking_call_tells_of_its_owners_death() {
    if emulated() {
        return skip("an emulator has no robust mutexes");
    }
    // SAFETY: the attributes and the mutex are initialised.
    passes_isolated(&[], || unsafe {
        for protocol in [libc::PTHREAD_PRIO_NONE, libc::PTHREAD_PRIO_INHERIT] {
            let mutex = shared_mutex(|to| {
                libc::pthread_mutexattr_setrobust(to, libc::PTHREAD_MUTEX_ROBUST);
                libc::pthread_mutexattr_setprotocol(to, protocol);
            });
            let die_holding =
                || run(|| blocking(|| libc::_exit(libc::pthread_mutex_lock(mutex as _))));
            assert_eq!(status_of_child(die_holding), 0);
            assert_eq!(status_of_child(die_holding), libc::EOWNERDEAD);
        }
    });
}
