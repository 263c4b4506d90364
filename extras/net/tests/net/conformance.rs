//! What every stream must do: the behaviours that Go's `nettest.TestConn` asks for, and a few more.
//! Real and simulated streams pass the same tests.

macro_rules! suite {
    ($name:ident, $pair:expr, $runners:ident) => {
        mod $name {
            use crate::*;
            use gopark::{scope, timer::now};
            use gopark_testing::{Outcomes, skip, until, until_parked};
            use std::io::ErrorKind::*;
            use std::net::Shutdown;
            use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
            use $runners::{everywhere, on_each_runtime};

            #[test]
            fn a_megabyte_arrives_intact_in_odd_chunks() {
                let sent = noise(1 << 20);
                everywhere(|| {
                    let (mut a, mut b) = $pair;
                    let mut received = Vec::<u8>::new();
                    scope(|s| {
                        s.spawn(|| {
                            sent.chunks(1021).for_each(|chunk| a.write_all(chunk).unwrap());
                            a.close().unwrap();
                        });
                        let mut buf = [0; 1499];
                        while let count @ 1.. = b.read(&mut buf).unwrap() {
                            received.extend(&buf[..count]);
                        }
                    });
                    assert!(received == sent);
                });
            }

            #[test]
            fn reads_and_writes_that_race_deadlines_succeed_or_time_out() {
                let timed_out = Outcomes::of("a call timed out");
                everywhere(|| {
                    let (a, b) = $pair;
                    scope(|s| {
                        s.spawn(|| fails(flood(&b), NotConnected));
                        s.spawn(|| fails(io::copy(&mut &b, &mut io::sink()), NotConnected));
                        let racer = || {
                            let mut buf = [0; 1024];
                            for _ in 0..100 {
                                let soon = now() + Duration::from_micros(50);
                                a.set_deadline(Some(soon)).unwrap();
                                for result in [(&a).read(&mut buf), (&a).write(&buf)] {
                                    let result = result.map_err(|error| error.kind());
                                    assert!(matches!(result, Ok(1..) | Err(TimedOut)));
                                    timed_out.note(result.is_err());
                                }
                            }
                        };
                        let racers = [(); 10].map(|()| s.spawn(racer));
                        racers.into_iter().for_each(|racer| racer.join().unwrap());
                        b.close().unwrap();
                    });
                });
                timed_out.skip_unless_both();
            }

            #[test]
            fn each_direction_has_its_own_deadline() {
                everywhere(|| {
                    let (a, b) = $pair;
                    a.set_read_deadline(past()).unwrap();
                    b.set_write_deadline(past()).unwrap();
                    fails((&a).read(&mut [0]), TimedOut);
                    fails((&b).write(&[0]), TimedOut);
                    carries(&a, &b);
                });
            }

            #[test]
            fn a_past_deadline_fails_even_a_read_that_need_not_wait() {
                everywhere(|| {
                    let (a, b) = $pair;
                    (&b).write_all(b"x").unwrap();
                    a.set_deadline(past()).unwrap();
                    fails((&a).read(&mut [0]), TimedOut);
                    a.set_deadline(None).unwrap();
                    assert_eq!((&a).read(&mut [0]).unwrap(), 1);
                });
            }

            #[test]
            fn a_deadline_set_cleared_and_set_in_the_past_wakes_blocked_calls() {
                on_each_runtime(|| {
                    let (a, b) = $pair;
                    scope(|s| {
                        let reader = s.spawn(|| (&a).read(&mut [0]));
                        let writer = s.spawn(|| flood(&a));
                        for deadline in [Some(now() + Duration::from_secs(3600)), None] {
                            until_parked(2);
                            a.set_deadline(deadline).unwrap();
                        }
                        until_parked(2);
                        a.set_deadline(past()).unwrap();
                        fails(reader.join().unwrap(), TimedOut);
                        fails(writer.join().unwrap(), TimedOut);
                    });
                    a.set_deadline(None).unwrap();
                    carries(&b, &a);
                });
            }

            #[test]
            fn a_future_deadline_is_never_early_and_leaves_the_stream_usable() {
                everywhere(|| {
                    let (a, b) = $pair;
                    let deadline = now() + MOMENT;
                    a.set_deadline(Some(deadline)).unwrap();
                    scope(|s| {
                        s.spawn(|| {
                            fails(flood(&a), TimedOut);
                            assert!(now() >= deadline);
                        });
                        fails((&a).read(&mut [0]), TimedOut);
                        assert!(now() >= deadline);
                    });
                    a.set_deadline(None).unwrap();
                    carries(&b, &a);
                    scope(|s| {
                        s.spawn(|| io::copy(&mut &b, &mut io::sink()).unwrap());
                        (&a).write_all(b"more").unwrap();
                        a.shutdown(Shutdown::Write).unwrap();
                    });
                });
            }

            #[test]
            fn a_blocked_read_outlives_a_deadline_that_was_moved_later() {
                let reached = AtomicBool::new(false);
                on_each_runtime(|| {
                    let (a, _b) = $pair;
                    let first = now() + 10 * MOMENT;
                    let second = first + MOMENT;
                    a.set_read_deadline(Some(first)).unwrap();
                    scope(|s| {
                        let mover = s.spawn(|| {
                            until(|| gopark::dump().parked() == 1 || now() >= first);
                            a.set_read_deadline(Some(second)).unwrap();
                            now() < first
                        });
                        fails((&a).read(&mut [0]), TimedOut);
                        let ended = now();
                        let moved_in_time = mover.join().unwrap();
                        assert!(ended >= if moved_in_time { second } else { first });
                        reached.fetch_or(moved_in_time, SeqCst);
                    });
                });
                if !reached.into_inner() {
                    skip("each deadline passed before it could be moved");
                }
            }

            #[test]
            fn a_timeout_starts_anew_with_each_call() {
                everywhere(|| {
                    let (a, b) = $pair;
                    a.set_read_timeout(Some(MOMENT)).unwrap();
                    assert_eq!(a.read_timeout().unwrap(), Some(MOMENT));
                    assert_eq!(a.write_timeout().unwrap(), None);
                    for _ in 0..2 {
                        let start = now();
                        fails((&a).read(&mut [0]), TimedOut);
                        assert!(now() - start >= MOMENT);
                    }
                    a.set_write_timeout(Some(Duration::ZERO)).unwrap();
                    fails(flood(&a), TimedOut);
                    a.set_read_timeout(Some(Duration::MAX)).unwrap();
                    scope(|s| {
                        s.spawn(|| (&b).write_all(b"x").unwrap());
                        assert_eq!((&a).read(&mut [0]).unwrap(), 1);
                    });
                });
            }

            #[test]
            fn close_wakes_every_blocked_call_and_fails_later_ones() {
                on_each_runtime(|| {
                    let (a, _b) = $pair;
                    scope(|s| {
                        for _ in 0..3 {
                            s.spawn(|| fails((&a).read(&mut [0]), NotConnected));
                            s.spawn(|| fails(flood(&a), NotConnected));
                        }
                        until_parked(6);
                        a.try_clone().unwrap().close().unwrap();
                    });
                    fails((&a).read(&mut [0]), NotConnected);
                    fails(a.local_addr(), NotConnected);
                    fails(a.set_deadline(None), NotConnected);
                    fails(a.try_clone(), NotConnected);
                    a.close().unwrap();
                });
            }

            #[test]
            fn all_methods_may_be_called_at_once() {
                everywhere(|| {
                    let (a, b) = $pair;
                    scope(|s| {
                        s.spawn(|| io::copy(&mut &b, &mut &b));
                        scope(|s| {
                            for _ in 0..50 {
                                let soon = || Some(now() + MOMENT);
                                s.spawn(|| drop((&a).read(&mut [0; 64])));
                                s.spawn(|| drop((&a).write(&[0; 64])));
                                s.spawn(|| a.local_addr().and(a.peer_addr()).unwrap());
                                let a = &a;
                                s.spawn(move || a.set_deadline(soon()).unwrap());
                            }
                        });
                        a.set_deadline(None).unwrap();
                        (&a).write_all(b"!").unwrap();
                        assert!(
                            io::BufRead::skip_until(&mut io::BufReader::new(&a), b'!').unwrap() > 0
                        );
                        a.close().unwrap();
                    });
                });
            }

            #[test]
            fn several_readers_and_writers_move_each_byte_once() {
                everywhere(|| {
                    let (a, b) = $pair;
                    let mut counts = [0; 4];
                    scope(|s| {
                        let read = || {
                            let (mut buf, mut bytes) = ([0; 700], Vec::<u8>::new());
                            while let count @ 1.. = (&b).read(&mut buf).unwrap() {
                                bytes.extend(&buf[..count]);
                            }
                            bytes
                        };
                        let readers = [(); 4].map(|()| s.spawn(read));
                        scope(|s| {
                            for byte in 0..4 {
                                let mut a = &a;
                                s.spawn(move || {
                                    (0..200).for_each(|_| a.write_all(&[byte; 500]).unwrap())
                                });
                            }
                        });
                        a.shutdown(Shutdown::Write).unwrap();
                        let bytes = readers.into_iter().flat_map(|reader| reader.join().unwrap());
                        bytes.for_each(|byte| counts[byte as usize] += 1);
                    });
                    assert_eq!(counts, [100_000; 4]);
                });
            }

            #[test]
            fn a_write_beyond_the_buffers_is_partial_and_the_rest_follows() {
                let sent = noise(1 << 20);
                everywhere(|| {
                    let (a, b) = $pair;
                    a.set_send_buffer_size(1 << 16).unwrap();
                    let count = (&a).write(&sent).unwrap();
                    assert!(0 < count && count < sent.len());
                    let mut received = vec![0; sent.len()];
                    scope(|s| {
                        s.spawn(|| (&a).write_all(&sent[count..]).unwrap());
                        (&b).read_exact(&mut received).unwrap();
                    });
                    assert!(received == sent);
                });
            }

            #[test]
            fn a_half_close_ends_one_direction_only() {
                on_each_runtime(|| {
                    let (a, b) = $pair;
                    scope(|s| {
                        s.spawn(|| fails((&b).read_exact(&mut [0]), UnexpectedEof));
                        until_parked(1);
                        a.shutdown(Shutdown::Write).unwrap();
                    });
                    carries(&b, &a);
                });
            }

            #[test]
            fn shutdown_wakes_the_calls_that_are_blocked_on_that_end() {
                on_each_runtime(|| {
                    let (a, _b) = $pair;
                    scope(|s| {
                        s.spawn(|| assert_eq!((&a).read(&mut [0]).unwrap(), 0));
                        s.spawn(|| fails(flood(&a), BrokenPipe));
                        until_parked(2);
                        a.shutdown(Shutdown::Both).unwrap();
                    });
                });
            }

            #[test]
            fn empty_buffers_and_nonblocking_mode_never_wait() {
                everywhere(|| {
                    let (mut a, _b) = $pair;
                    assert_eq!(a.read(&mut []).unwrap(), 0);
                    assert_eq!(a.read_vectored(&mut []).unwrap(), 0);
                    assert_eq!(a.write(&[]).unwrap(), 0);
                    a.set_nonblocking(true).unwrap();
                    fails(a.read(&mut [0]), WouldBlock);
                    fails(flood(&a), WouldBlock);
                    a.set_nonblocking(false).unwrap();
                    a.set_read_timeout(Some(Duration::ZERO)).unwrap();
                    fails(a.read(&mut [0]), TimedOut);
                });
            }
        }
    };
}

/// What holds only for real streams, since a simulation splits even a small write.
macro_rules! whole_writes {
    ($name:ident, $pair:expr) => {
        mod $name {
            use crate::*;
            use gopark::scope;
            use gopark_testing::everywhere;
            use std::io::{IoSlice, IoSliceMut};

            #[test]
            fn two_ends_count_by_turns() {
                fn play(mut end: impl Read + Write, mut expected: u32) {
                    let mut buf = [0; 64];
                    while expected < 1000 {
                        assert_eq!(end.read(&mut buf).unwrap(), 4);
                        assert_eq!(buf[..4], expected.to_le_bytes());
                        end.write_all(&(expected + 1).to_le_bytes()).unwrap();
                        expected += 2;
                    }
                }
                everywhere(|| {
                    let (a, b) = $pair;
                    (&a).write_all(&[0; 4]).unwrap();
                    scope(|s| {
                        s.spawn(|| play(&b, 0));
                        play(&a, 1);
                    });
                });
            }

            #[test]
            fn vectored_calls_span_buffers_however_many() {
                everywhere(|| {
                    let (mut a, mut b) = $pair;
                    assert_eq!(a.write_vectored(&vec![IoSlice::new(b"ab"); 2000]).unwrap(), 2048);
                    let (mut x, mut y) = ([0; 1], [0; 2]);
                    let bufs = &mut [IoSliceMut::new(&mut x), IoSliceMut::new(&mut y)];
                    assert_eq!(b.read_vectored(bufs).unwrap(), 3);
                    assert_eq!((&x, &y), (b"a", b"ba"));
                });
            }
        }
    };
}

suite!(tcp, tcp_pair(), gopark_testing);
suite!(unix, unix_pair(), gopark_testing);
suite!(simulated_tcp, tcp_pair(), in_simulations);
suite!(simulated_unix, unix_pair(), in_simulations);
whole_writes!(whole_tcp, tcp_pair());
whole_writes!(whole_unix, unix_pair());
