//! Child processes.

#![allow(unsafe_code)]

use crate::aborts::cut_short;
use crate::rng::Rng;
use crate::round::Round;
use gopark::process;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

/// A child echoes every byte, and is gone once its task is, however that ends.
pub fn echo(round: &Arc<Round>, rng: &mut Rng) {
    let actors = rng.between(1, 2);
    let parents = round.start(rng, actors, |round, rng| {
        let ids = Mutex::new(Vec::new());
        let talk = |rng: &mut Rng| {
            let mut cat = Command::new("cat");
            let mut child =
                round.expect(process::spawn(cat.stdin(Stdio::piped()).stdout(Stdio::piped())));
            ids.lock().unwrap().push(child.id());
            let (message, mut echoed) = (rng.next().to_le_bytes(), [0; 8]);
            round.expect(child.stdin.as_mut().unwrap().write_all(&message));
            round.expect(child.stdout.as_mut().unwrap().read_exact(&mut echoed));
            assert_eq!(echoed, message);
            if rng.one_in(2) {
                assert!(round.expect(child.wait()).success());
            }
        };
        cut_short(round, rng, talk);
        talk(rng);
        round.leave_if_cut();
        for id in ids.into_inner().unwrap() {
            // SAFETY: zeroes are a valid `siginfo_t`, which the kernel fills. Nothing is reaped.
            let found = unsafe {
                let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
                libc::waitid(libc::P_PID, id as libc::id_t, &mut std::mem::zeroed(), flags)
            };
            let error = io::Error::last_os_error().raw_os_error();
            assert_eq!((found, error), (-1, Some(libc::ECHILD)), "child {id} is left");
        }
    });
    parents.join();
}
