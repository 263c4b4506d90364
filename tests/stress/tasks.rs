//! Spawning, joining, panics and local storage.

use crate::rng::Rng;
use crate::round::{Round, Token, panic_on_purpose};
use gopark::sync::WaitGroup;
use gopark::{block_on, blocking, scope, spawn, task_local, timer};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// Scopes within scopes, whose tasks write to their parents' stacks.
pub fn tree(round: &Arc<Round>, rng: &mut Rng) {
    fn leaves(round: &Arc<Round>, rng: &mut Rng, depth: u32) -> usize {
        let _held = round.token();
        rng.dally();
        if depth == 0 {
            return 1;
        }
        let mut counts = [0; 3];
        scope(|s| {
            let children = counts.each_mut().map(|count| {
                let mut rng = rng.fork();
                s.spawn(move || *count = leaves(round, &mut rng, depth - 1))
            });
            // Left to the scope, a child that was shut down would be reported as a real panic.
            for result in children.map(|child| child.join()) {
                round.expect(result);
            }
        });
        counts.iter().sum()
    }
    let depth = rng.between(1, 5) as u32;
    assert_eq!(leaves(round, rng, depth), 3_usize.pow(depth));
}

/// Parks when it is dropped, which may be during a panic or a shutdown.
struct SlowToDrop(Duration, #[expect(dead_code, reason = "it is there to be dropped")] Token);

impl Drop for SlowToDrop {
    fn drop(&mut self) {
        timer::sleep(self.0);
    }
}

/// A panic reaches its own task's `join` and no other, and a wait group counts that task too.
pub fn panics(round: &Arc<Round>, rng: &mut Rng) {
    let (group, started) = (WaitGroup::new(), Arc::new(AtomicUsize::new(0)));
    let count = rng.between(1, 60);
    let start = |_| {
        let (round, started, mut rng) = (Arc::clone(round), Arc::clone(&started), rng.fork());
        let panics = rng.one_in(2);
        let task = group.spawn(move || {
            started.fetch_add(1, SeqCst);
            let slow = rng.one_in(2).then(|| SlowToDrop(rng.moment(), round.token()));
            let token = round.token();
            rng.dally();
            match (panics, rng.one_in(3)) {
                (true, true) => blocking(|| panic_on_purpose()),
                (true, false) => panic_on_purpose(),
                (false, _) => {}
            }
            // Shutdown may unwind this drop, and Rust leaks a result that is already being returned.
            drop(slow);
            token
        });
        (panics, task)
    };
    let tasks: Vec<_> = (0..count).map(start).collect();
    if rng.one_in(2) {
        while !group.wait_timeout(rng.moment()) {}
    } else {
        group.wait();
    }
    round.leave_if_cut();
    assert_eq!(started.load(SeqCst), count);
    for (panics, task) in tasks {
        let result = match rng.below(3) {
            0 => continue,
            1 => block_on(task.into_future()),
            _ => task.join(),
        };
        round.leave_if_cut();
        assert_eq!(result.map(Token::arrive).is_err(), panics);
    }
}

/// Wherever a task resumes, it finds its task-locals, and the thread-locals that it started with.
pub fn locals(round: &Arc<Round>, rng: &mut Rng) {
    thread_local!(static SHARED: Rc<Cell<usize>> = Rc::default());
    task_local!(static OWN: RefCell<Option<Token>> = RefCell::new(None));

    /// Not inlined, so that the thread-local's address is looked up afresh.
    #[inline(never)]
    fn shared() -> Rc<Cell<usize>> {
        SHARED.with(Rc::clone)
    }

    let count = rng.between(1, 100);
    let start = |_| {
        let (token, mut rng) = (round.token(), rng.fork());
        spawn(move || {
            let (id, first) = (token.id, shared());
            assert!(OWN.with(|own| own.replace(Some(token))).is_none());
            for _ in 0..20 {
                let before = first.replace(first.get() + 1);
                rng.dally();
                assert!(Rc::ptr_eq(&first, &shared()) && first.get() > before);
                assert_eq!(OWN.with(|own| own.borrow().as_ref().map(|token| token.id)), Some(id));
            }
        })
    };
    for task in (0..count).map(start).collect::<Vec<_>>() {
        round.expect(task.join());
    }
}
