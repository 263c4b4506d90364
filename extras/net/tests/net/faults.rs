//! Signals, resets and exhausted limits.

#![allow(unsafe_code)]

use crate::*;
use gopark::net::UnixStream;
use gopark::scope;
use gopark_testing::{on_each_runtime, on_procs, passes_isolated, until, until_parked};
use socket2::SockRef;
use std::io::ErrorKind::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn a_reset_wakes_a_blocked_reader_and_a_blocked_writer() {
    on_each_runtime(|| {
        let read = |mut stream: &TcpStream| stream.read(&mut [0]).map(drop);
        for call in [read, |stream: &TcpStream| flood(stream)] {
            let (a, b) = tcp_pair();
            scope(|s| {
                s.spawn(|| fails(call(&a), ConnectionReset));
                until_parked(1);
                SockRef::from(&b).set_linger(Some(Duration::ZERO)).unwrap();
                drop(b);
            });
        }
    });
}

#[test]
fn writing_to_a_broken_stream_raises_no_sigpipe() {
    fn check(mut stream: impl Write) {
        fails(stream.write(b"x"), BrokenPipe);
        fails(stream.write_vectored(&[io::IoSlice::new(b"x")]), BrokenPipe);
    }
    passes_isolated(&[], || {
        // SAFETY: the default action, which kills the process, runs no code of ours.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let (tcp, _peer) = tcp_pair();
        tcp.shutdown(std::net::Shutdown::Write).unwrap();
        check(tcp);
        let (unix, peer) = UnixStream::pair().unwrap();
        drop(peer);
        check(unix);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn signals_interrupt_the_poller_and_a_waiting_thread_harmlessly() {
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: libc::c_int) {
        HANDLED.fetch_add(1, SeqCst);
    }
    fn signal_every_thread() {
        for thread in std::fs::read_dir("/proc/self/task").unwrap() {
            let id: i32 = thread.unwrap().file_name().to_str().unwrap().parse().unwrap();
            // SAFETY: the call takes no pointers, and the signal has a handler.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, libc::SIGUSR1) };
        }
    }
    passes_isolated(&[], || {
        // SAFETY: all zeroes is an action without `SA_RESTART`, and its handler only counts.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = count as extern "C" fn(_) as usize;
            assert_eq!(libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut()), 0);
        }
        let runtime = gopark_testing::runtime(2);
        let (a, b) = runtime.run(tcp_pair);
        let read = |mut stream: TcpStream| move || stream.read_exact(&mut [0; 20]).unwrap();
        let task = runtime.spawn(read(a.try_clone().unwrap()));
        let thread = std::thread::spawn(read(b.try_clone().unwrap()));
        for _ in 0..20 {
            until(|| runtime.dump().parked() == 1);
            signal_every_thread();
            (&a).write_all(b"x").unwrap();
            (&b).write_all(b"x").unwrap();
        }
        task.join().unwrap();
        thread.join().unwrap();
        assert!(HANDLED.load(SeqCst) > 20);
    });
}

#[test]
fn when_descriptors_run_out_calls_fail_and_closing_and_recovery_work() {
    passes_isolated(&[], || {
        on_procs(2, || {
            let listener = listener();
            let address = listener.local_addr().unwrap();
            let waiting = TcpStream::connect(address).unwrap();
            let (a, b) = tcp_pair();
            let hoard = hoard_descriptors();

            assert_eq!(listener.accept().unwrap_err().raw_os_error(), Some(libc::EMFILE));
            assert_eq!(TcpStream::connect(address).unwrap_err().raw_os_error(), Some(libc::EMFILE));
            a.close().unwrap();
            assert_eq!((&b).read(&mut [0]).unwrap(), 0);

            drop(hoard);
            carries(&waiting, listener.accept().unwrap().0);
        });
    });
}

#[test]
fn a_bind_fails_while_the_default_runtime_cannot_get_its_descriptors() {
    passes_isolated(&[], || {
        let mut hoard = hoard_descriptors();
        // Enough for the socket, but not for a poller.
        hoard.pop();
        let error = TcpListener::bind("127.0.0.1:0").unwrap_err();
        let cause = std::io::Error::from_raw_os_error(libc::EMFILE).to_string();
        assert!(error.to_string().contains(&cause), "{error}");
        assert!(gopark::net::UdpSocket::bind("127.0.0.1:0").is_err());
        drop(hoard);
        let (a, b) = tcp_pair();
        carries(a, b);
    });
}

/// Lowers the limit on descriptors, and takes all that are left.
fn hoard_descriptors() -> Vec<std::fs::File> {
    let limit = libc::rlimit { rlim_cur: 64, rlim_max: 64 };
    // SAFETY: the kernel reads one `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
    Vec::from_iter(std::iter::from_fn(|| std::fs::File::open("/").ok()))
}
