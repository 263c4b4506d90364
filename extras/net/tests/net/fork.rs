//! What a forked child does with the sockets that it inherits.

#![allow(unsafe_code)]

use crate::*;
use gopark_testing::{passes_isolated, runtime, until, watchdog};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `child` in a forked child, with its copy of `value`, and gives the parent's back.
fn in_a_child<T>(value: T, child: impl FnOnce(T)) -> T {
    // SAFETY: glibc's allocator survives a fork, and gopark's locks are what is being tested.
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        let failed = catch_unwind(AssertUnwindSafe(|| child(value))).is_err();
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(failed.into()) };
    }
    let mut status = -1;
    // SAFETY: the kernel writes one integer.
    assert_eq!(unsafe { libc::waitpid(pid, &mut status, 0) }, pid);
    assert_eq!(status, 0, "the child failed");
    value
}

#[test]
fn a_child_that_drops_or_closes_a_listener_leaves_the_parent_accepting() {
    passes_isolated(&[], || {
        let (_watchdog, runtime) = (watchdog(), runtime(1));
        let endings: [fn(TcpListener); 2] = [drop, |listener| listener.close().unwrap()];
        for ending in endings {
            let listener = in_a_child(runtime.run(listener), ending);
            let address = listener.local_addr().unwrap();
            let server = runtime.spawn(move || listener.accept().unwrap().0);
            until(|| runtime.dump().parked() == 1);
            carries(std::net::TcpStream::connect(address).unwrap(), server.join().unwrap());
        }
    });
}

#[test]
fn in_a_child_what_would_wait_fails_at_once_and_names_fork() {
    fn names_fork<T: Debug>(result: io::Result<T>) {
        let error = result.unwrap_err();
        assert!(error.kind() == ErrorKind::Unsupported && error.to_string().contains("`fork`"));
    }
    passes_isolated(&[], || {
        let _watchdog = watchdog();
        let (_, (a, b)) = in_a_child((listener(), tcp_pair()), |(listener, (mut a, _))| {
            names_fork(listener.accept());
            names_fork(TcpListener::bind("127.0.0.1:0"));
            names_fork(a.read(&mut [0]));
            a.write_all(b"ping").unwrap();
            names_fork(a.into_std());
        });
        carries(io::sink(), &b);
        assert!(socket2::SockRef::from(&a).nonblocking().unwrap());
        carries(b, a);
    });
}
