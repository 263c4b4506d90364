//! Closures that outlive their abort, so that `Context::run` must insist. That takes seconds.

use crate::rng::Rng;
use crate::round::Round;
use gopark::context::Context;
use gopark::net::UnixStream;
use gopark::task::shield;
use gopark::{scope, timer};
use std::cell::Cell;
use std::io::{BufWriter, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

gopark::task_local!(static KEPT: Cell<Option<BufWriter<UnixStream>>> = Cell::new(None));

/// Each returns, and drops what it holds.
pub fn stubborn(round: &Arc<Round>, rng: &mut Rng) {
    let actors = rng.between(4, 12);
    let callers = round.start(rng, actors, |round, rng| {
        let (stream, _never_read) = round.expect(UnixStream::pair());
        let (ctx, _) = Context::background().with_timeout(rng.moment());
        let _ = ctx.run(|| match rng.below(3) {
            0 => resist(round, rng, stream),
            1 => scope(|s| drop(s.spawn(|| resist(round, rng, stream)))),
            _ => _ = Context::background().run(|| resist(round, rng, stream)),
        });
    });
    callers.join();
}

fn resist(round: &Arc<Round>, rng: &mut Rng, stream: UnixStream) {
    let _held = round.token();
    let hang = || timer::sleep(Duration::MAX);
    let mut writer = BufWriter::with_capacity(2 << 20, stream);
    writer.write_all(&vec![0; 1 << 20]).unwrap();
    rng.dally();
    match rng.below(4) {
        0 => hang(),
        1 => KEPT.set(Some(writer)),
        way => {
            drop(writer.into_parts());
            // A round that is cut must not find a task that it has to leak.
            for _ in 0..if way == 2 { 1 } else { 20 } {
                let _ = catch_unwind(AssertUnwindSafe(hang));
                shield(|| rng.dally());
            }
            hang();
        }
    }
}
