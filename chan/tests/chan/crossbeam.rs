//! The same code, compiled against `crossbeam-channel` and against gopark, must pass with both.

macro_rules! suite {
    () => {
        use std::thread;
        use std::time::{Duration, Instant};

        const BRIEFLY: Duration = crate::BRIEFLY;

        #[test]
        fn sizes_and_identities() {
            let shape = |rx: &Receiver<u8>| (rx.len(), rx.capacity(), rx.is_empty(), rx.is_full());
            let (one, two, any) = (bounded(0), bounded(1), unbounded());
            two.0.send(1).unwrap();
            any.0.send(1).unwrap();
            assert_eq!(shape(&one.1), (0, Some(0), true, true));
            assert_eq!(shape(&two.1), (1, Some(1), false, true));
            assert_eq!(shape(&any.1), (1, None, false, false));
            assert_eq!(shape(&never()), (0, Some(0), true, true));
            assert!(one.0.is_full() && one.0.is_empty() && any.0.capacity().is_none());
            assert!(one.0.same_channel(&one.0.clone()) && !one.0.same_channel(&two.0));
            assert!(one.1.same_channel(&one.1.clone()) && !one.1.same_channel(&never()));
            assert!(never::<u8>().same_channel(&never()));
        }

        #[test]
        fn errors_of_an_open_channel() {
            let (tx, rx) = bounded(0);
            assert!(tx.try_send(1).unwrap_err().is_full());
            assert!(tx.send_timeout(1, BRIEFLY).unwrap_err().is_timeout());
            assert_eq!(tx.send_deadline(2, Instant::now()).unwrap_err().into_inner(), 2);
            assert!(rx.try_recv().unwrap_err().is_empty());
            assert!(rx.recv_timeout(BRIEFLY).unwrap_err().is_timeout());
            assert_eq!(rx.recv_deadline(Instant::now()), Err(RecvTimeoutError::Timeout));
        }

        #[test]
        fn errors_of_a_closed_channel() {
            let (tx, _) = bounded(1);
            assert_eq!(tx.send(1).unwrap_err().into_inner(), 1);
            assert_eq!(tx.try_send(2), Err(TrySendError::from(SendError(2))));
            assert_eq!(tx.send_timeout(3, BRIEFLY), Err(SendTimeoutError::from(SendError(3))));
            let (_, rx) = bounded::<u8>(1);
            assert_eq!(rx.try_recv(), Err(TryRecvError::from(RecvError)));
            assert!(rx.recv_timeout(BRIEFLY).unwrap_err().is_disconnected());
        }

        #[test]
        fn iterators() {
            let (tx, rx) = unbounded();
            (0..4).for_each(|n| tx.send(n).unwrap());
            drop(tx);
            let (mut a, mut b): (Iter<'_, u8>, TryIter<'_, u8>) = (rx.iter(), rx.try_iter());
            assert_eq!([a.next(), b.next(), (&rx).into_iter().next()], [0, 1, 2].map(Some));
            let rest: IntoIter<u8> = rx.into_iter();
            assert!(rest.eq([3]));
        }

        #[test]
        fn every_way_to_write_an_arm() {
            let (tx, rx) = bounded::<u8>(1);
            let (shared, absent) = (std::sync::Arc::new(rx.clone()), None::<Receiver<u8>>);
            let first = select! {
                default() => { 0 }
                recv(absent.as_ref().unwrap_or(&never()),) -> _ => { 1 },
                recv(if absent.is_none() { &rx } else { &*shared }) -> _message => { 2 }
                send(&&tx, 7,) -> sent => sent.map_or(0, |()| 3)
            };
            let second = select! {
                recv(shared) -> mut message => {
                    message = message.map(|n| n + 1);
                    message.unwrap()
                }
                default(BRIEFLY,) => 0,
            };
            let third = select!(recv(rx) -> _ => 0, default => select!(default(BRIEFLY) => 9));
            assert_eq!([first, second, third], [3, 8, 9]);
        }

        #[test]
        fn a_biased_select_prefers_a_closed_channel_that_stands_first() {
            let ((_, stop), (tx, work)) = (bounded::<()>(0), unbounded());
            tx.send(1).unwrap();
            for _ in 0..20 {
                select_biased! {
                    recv(stop) -> message => assert_eq!(message, Err(RecvError)),
                    recv(work) -> _ => panic!("the second arm won"),
                }
            }
        }

        #[test]
        fn a_generator_runs_until_it_is_told_to_stop() {
            let _watchdog = gopark_testing::watchdog();
            let ((tx, rx), (quit, stop)) = (bounded(0), bounded::<()>(0));
            let generator = thread::spawn(move || {
                let (mut a, mut b) = (0, 1);
                loop {
                    select! {
                        send(tx, a) -> _ => (a, b) = (b, a + b),
                        recv(stop) -> _ => return a,
                    }
                }
            });
            assert!(rx.iter().take(7).eq([0, 1, 1, 2, 3, 5, 8]));
            drop(quit);
            assert_eq!(generator.join().unwrap(), 13);
        }
    };
}

mod theirs {
    use crossbeam_channel::*;
    suite!();
}

mod ours {
    use gopark::chan::*;
    suite!();
}
