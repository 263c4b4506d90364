//! How a select may be written.

use gopark::chan::*;
use gopark::select;
use std::cell::RefCell;

#[test]
fn bodies_may_break_continue_return_and_try() {
    fn sum(rx: &Receiver<&str>) -> Result<u32, std::num::ParseIntError> {
        let mut sum = 0;
        loop {
            select! {
                recv(rx) -> word => match word.unwrap() {
                    "skip" => continue,
                    "quit" => return Ok(0),
                    number => sum += number.parse::<u32>()?,
                },
                default => break,
            }
        }
        Ok(sum)
    }
    let run = |words: &[&'static str]| {
        let (tx, rx) = unbounded();
        words.iter().for_each(|word| tx.send(*word).unwrap());
        sum(&rx).ok()
    };
    assert_eq!(
        [run(&["1", "skip", "2"]), run(&["1", "quit"]), run(&["x"])],
        [Some(3), Some(0), None]
    );
}

#[test]
fn operands_are_evaluated_once_from_top_to_bottom() {
    let (tx, rx) = bounded(0);
    let log = RefCell::new(String::new());
    let note = |letter| log.borrow_mut().push(letter);
    select! {
        send({ note('a'); &tx }, note('b')) -> _ => note('!'),
        recv({ note('c'); &rx }) -> _ => note('!'),
        send({ note('d'); &tx }, note('e')) -> _ => note('!'),
        default({ note('f'); crate::BRIEFLY }) => note('g'),
    }
    assert_eq!(*log.borrow(), "abcdefg");
}

#[test]
fn borrows_and_temporaries_have_ended_when_a_body_runs() {
    let (tx, mut rx) = bounded::<u8>(0);
    let cell = RefCell::new(tx);
    rx.close();
    select! {
        recv(rx) -> _ => rx = never(),
        recv(never::<u8>()) -> _ => unreachable!(),
    }
    select! {
        recv(rx) -> _ => unreachable!(),
        send(cell.borrow(), 1) -> _ => assert!(cell.try_borrow_mut().is_ok()),
    }
}

#[test]
fn a_value_is_coerced_to_the_type_of_the_channel() {
    let (tx, rx) = bounded::<Box<dyn Fn() -> u8>>(1);
    select! { send(tx, Box::new(|| 7)) -> sent => sent.unwrap() }
    assert_eq!(rx.recv().unwrap()(), 7);
}

#[test]
fn the_names_inside_the_macro_do_not_hide_the_callers() {
    let (result, rx) = bounded(1);
    select! {
        send(result, 1) -> _ => assert_eq!(result.len(), 1),
        recv(rx) -> _ => unreachable!(),
    }
}

#[test]
fn a_select_may_have_120_arms() {
    macro_rules! select_among {
        ($channels:ident: $($n:literal)*) => { select! { $(recv($channels[$n].1) -> _ => $n,)* } };
    }
    let channels: Vec<_> = (0..120).map(|_| bounded(0)).collect();
    let select = || {
        select_among!(channels:
            0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19
            20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39
            40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59
            60 61 62 63 64 65 66 67 68 69 70 71 72 73 74 75 76 77 78 79
            80 81 82 83 84 85 86 87 88 89 90 91 92 93 94 95 96 97 98 99
            100 101 102 103 104 105 106 107 108 109 110 111 112 113 114 115 116 117 118 119
        )
    };
    gopark_testing::on_procs(2, || {
        gopark::scope(|scope| {
            scope.spawn(|| channels.iter().for_each(|(tx, _)| tx.send(()).unwrap()));
            (0..120).for_each(|n| assert_eq!(select(), n));
        });
    });
}
