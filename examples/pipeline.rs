//! An endless pipeline, count -> square -> print, that a context stops.

use gopark::chan::{self, Receiver};
use gopark::context::Context;
use gopark::select;
use gopark::sync::WaitGroup;

/// Starts a task that sends `items` until they run out or `ctx` ends.
fn stage(
    name: &'static str,
    ctx: &Context,
    stages: &WaitGroup,
    items: impl Iterator<Item = u64> + Send + 'static,
) -> Receiver<u64> {
    let (ctx, (tx, rx)) = (ctx.clone(), chan::bounded(0));
    stages.spawn(move || {
        for item in items {
            select! {
                send(tx, item) -> _ => {}
                recv(ctx.done()) -> _ => break,
            }
        }
        if let Some(cause) = ctx.cause() {
            println!("{name} stopped: {cause}");
        }
    });
    rx
}

fn main() {
    let (ctx, cancel) = Context::background().with_cancel();
    let stages = WaitGroup::new();

    let numbers = stage("count", &ctx, &stages, 1..);
    let squares = stage("square", &ctx, &stages, numbers.into_iter().map(|n| n * n));
    for square in squares.iter().take(5) {
        println!("{square}");
    }

    cancel.cancel_with("five are enough");
    stages.wait();
}
