//! Several tasks that write to one stream.

use crate::*;
use gopark::net::{Pollable, UnixStream};
use gopark::scope;
use gopark_testing::{everywhere, on_each_runtime, runtime, until, until_parked, watchdog};
use std::io::ErrorKind::*;

/// More than a stream of [`narrow_pair`] or a pipe holds, so that each frame takes several writes.
const FRAME: usize = 96 << 10;

fn narrow_pair() -> (UnixStream, UnixStream) {
    let (a, b) = UnixStream::pair().unwrap();
    a.set_send_buffer_size(8 << 10).unwrap();
    (a, b)
}

/// Eight tasks write ten frames each, half of them with `write!`. A frame repeats one letter.
fn frames_stay_whole(to: impl Write + Copy + Send, mut from: impl Read) {
    let mut frames = [0; 8];
    scope(|s| {
        for letter in b'a'..=b'h' {
            let (mut to, half) = (to, char::from(letter).to_string().repeat(FRAME / 2));
            s.spawn(move || {
                for _ in 0..5 {
                    to.write_all(half.repeat(2).as_bytes()).unwrap();
                    write!(to, "{half}{half}").unwrap();
                }
            });
        }
        let mut frame = vec![0; FRAME];
        for _ in 0..80 {
            from.read_exact(&mut frame).unwrap();
            frames[usize::from(frame[0] - b'a')] += usize::from(frame[1..] == frame[..FRAME - 1]);
        }
    });
    assert_eq!(frames, [10; 8]);
}

#[test]
fn frames_stay_whole_over_tcp_a_unix_stream_and_a_pipe() {
    everywhere(|| {
        let (a, b) = tcp_pair();
        a.set_send_buffer_size(32 << 10).and(a.set_nodelay(true)).unwrap();
        frames_stay_whole(&a, b);
        let (a, b) = narrow_pair();
        frames_stay_whole(&a, b);
        let (reader, writer) = io::pipe().unwrap();
        frames_stay_whole(&Pollable::new(writer).unwrap(), Pollable::new(reader).unwrap());
    });
}

#[test]
fn a_single_write_does_not_cut_into_a_frame() {
    on_each_runtime(|| {
        let (a, b) = narrow_pair();
        let mut received = vec![0; FRAME + 1];
        scope(|s| {
            s.spawn(|| (&a).write_all(&vec![1; FRAME]).unwrap());
            until_parked(1);
            s.spawn(|| (&a).write(&[2]).unwrap());
            until_parked(2);
            (&b).read_exact(&mut received).unwrap();
        });
        assert_eq!(received.iter().position(|&byte| byte == 2), Some(FRAME));
    });
}

#[test]
fn the_wait_for_a_turn_obeys_timeouts_nonblocking_mode_deadlines_and_close() {
    for closes in [false, true] {
        on_each_runtime(|| {
            let ((a, _b), end) = (narrow_pair(), if closes { NotConnected } else { TimedOut });
            scope(|s| {
                s.spawn(|| fails((&a).write_all(&vec![0; FRAME]), end));
                until_parked(1);
                // An event from before the first write would have it look at the settings again.
                let_the_poller_catch_up();
                until_parked(1);
                a.set_write_timeout(Some(MOMENT)).unwrap();
                fails((&a).write(b"x"), TimedOut);
                a.set_write_timeout(None).and(a.set_nonblocking(true)).unwrap();
                fails((&a).write(b"x"), WouldBlock);
                a.set_nonblocking(false).unwrap();
                s.spawn(|| fails((&a).write(b"x"), end));
                until_parked(2);
                if closes { a.close() } else { a.set_write_deadline(past()) }.unwrap();
            });
        });
    }
}

#[test]
fn writers_that_are_unwound_pass_the_turn_on() {
    let _watchdog = watchdog();
    let (ending, lasting) = (runtime(1), runtime(1));
    let (a, b) = lasting.run(narrow_pair);
    // The first has the turn, and the second is next in line.
    for parked in [1, 2] {
        let a = a.try_clone().unwrap();
        ending.spawn(move || flood(a));
        until(|| ending.dump().parked() == parked);
    }
    let last = lasting.spawn(move || (&a).write_all(b"last").unwrap());
    until(|| lasting.dump().parked() == 1);
    drop(ending);
    assert!(io::read_to_string(b).unwrap().ends_with("\0last"));
    last.join().unwrap();
}
