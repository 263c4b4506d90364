use crate::HOUR;
use gopark::context::Context;
use gopark_testing::{Drops, Tracked};

#[derive(Debug, PartialEq)]
struct User(&'static str);

#[test]
fn the_nearest_value_of_a_type_is_found_through_every_kind_of_child() {
    let outer = Context::background().with_value(User("outer")).with_value(7_u32);
    let derived = outer.with_cancel().0.with_timeout(HOUR).0.without_cancel();
    let inner = derived.with_value(User("inner"));
    assert_eq!(inner.value(), Some(&User("inner")));
    assert_eq!(derived.value(), Some(&User("outer")));
    assert_eq!(inner.value(), Some(&7_u32));
    assert_eq!(inner.value::<u64>(), None);
    assert_eq!(Context::background().value::<User>(), None);
}

#[test]
fn a_value_survives_a_cancel_and_goes_with_the_last_context_that_sees_it() {
    let drops = Drops::default();
    let (ctx, cancel) = Context::background().with_value(drops.track(3)).with_cancel();
    let child = ctx.with_value(User("child"));
    drop(ctx);
    cancel.cancel();
    assert_eq!(child.value::<Tracked>().unwrap().id, 3);
    drop(child);
    assert_eq!(drops.alive(), 0);
}
