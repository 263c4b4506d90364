//! Giving up on a slow lookup. This program has a `getaddrinfo` of its own, so no name server is asked.

// Linked statically, it would replace libc's for good.
#![cfg(all(target_os = "linux", not(target_feature = "crt-static")))]
#![allow(unsafe_code)]

use crate::*;
use gopark::context::{Context, Error};
use gopark::net::{UdpSocket, lookup_host};
use gopark::{scope, spawn};
use gopark_testing::{on_procs, passes_isolated, until, until_parked};
use libc::{addrinfo, c_char, c_int};
use std::ffi::CStr;
use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// While a test holds this for writing, names under `.slow.invalid` are not answered.
static GATE: RwLock<()> = RwLock::new(());
static SLOW_LOOKUPS: AtomicUsize = AtomicUsize::new(0);

type Resolver = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    *const addrinfo,
    *mut *mut addrinfo,
) -> c_int;

/// Answers those names with 127.0.0.1, fails the others under `.invalid`, and leaves the rest to libc.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    mut host: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: std always passes a host, as a C string.
    let name = unsafe { CStr::from_ptr(host) }.to_bytes();
    if name.ends_with(b".slow.invalid") {
        SLOW_LOOKUPS.fetch_add(1, SeqCst);
        drop(GATE.read());
        host = c"127.0.0.1".as_ptr();
    } else if name.ends_with(b".invalid") {
        return libc::EAI_NONAME;
    }
    // SAFETY: the next definition is libc's, which has this type and our caller's contract.
    unsafe {
        let next = libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Resolver>(next)(host, service, hints, found)
    }
}

#[test]
fn a_timeout_ends_every_call_that_takes_a_name() {
    passes_isolated(&[], || {
        let _stuck = GATE.write();
        let calls: [fn(); 6] = [
            || drop(TcpStream::connect("a.slow.invalid:1")),
            || drop(TcpListener::bind(("b.slow.invalid", 0))),
            || drop(UdpSocket::bind("c.slow.invalid:0".to_owned())),
            || drop(UdpSocket::bind("127.0.0.1:0").unwrap().connect("d.slow.invalid:1")),
            || drop(UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"", "e.slow.invalid:1")),
            || drop(lookup_host(("f.slow.invalid".to_owned(), 1))),
        ];
        // The runtime also shuts down while the lookups are stuck.
        on_procs(1, || {
            for (before, call) in calls.into_iter().enumerate() {
                let (ctx, cancel) = Context::background().with_cancel();
                scope(|s| {
                    s.spawn(|| assert_eq!(ctx.run(call), Err(Error::Canceled)));
                    until(|| SLOW_LOOKUPS.load(SeqCst) > before);
                    cancel.cancel();
                });
                let (ctx, _cancel) = Context::background().with_timeout(MOMENT);
                assert_eq!(ctx.run(call), Err(Error::DeadlineExceeded));
            }
            assert!(lookup_host("localhost:1").is_ok());
            assert!(lookup_host("none.invalid:1").unwrap_err().to_string().contains("lookup"));
        });
        assert_eq!(SLOW_LOOKUPS.load(SeqCst), calls.len(), "a second caller shares the lookup");
    });
}

#[test]
fn lookups_that_are_given_up_do_not_pile_up() {
    passes_isolated(&[], || {
        let stuck = GATE.write();
        let look_up = |number| spawn(move || lookup_host((format!("{number}.slow.invalid"), 7)));
        on_procs(2, || {
            for _ in 0..2 {
                let tasks = Vec::from_iter((0..200).map(look_up));
                until_parked(200);
                tasks.iter().for_each(gopark::JoinHandle::abort);
                assert!(tasks.into_iter().all(|task| task.join().is_err()));
            }
            until(|| SLOW_LOOKUPS.load(SeqCst) >= 64);
        });
        assert_eq!(SLOW_LOOKUPS.load(SeqCst), 64);
        let late = look_up(1000);
        drop(stuck);
        assert_eq!(late.join().unwrap().unwrap().next(), Some(([127, 0, 0, 1], 7).into()));
    });
}
