//! `select!` and `select_biased!`.
//!
//! They work in stages. `@parse` takes one arm at a time, and gives it a variable for its value,
//! which hygiene keeps apart from the others. `@emit` then writes:
//!
//! ```text
//! let mut first = Place::new();
//! let mut second = Place::new();
//! select(&mut [RecvArm::new(&rx, &mut first).case(), SendArm::new(&tx, 1, &mut second).case()], ..);
//! if first.won() { let result = first.received(); .. } else if second.won() { .. } else { default }
//! ```
//!
//! `@arm` and `@timeout` check the arguments of one arm each.

/// Waits for the first of several channel operations that can proceed, and does exactly that one.
///
/// It is Go's `select`, in the syntax of `crossbeam-channel`.
///
/// | arm | is ready when | result |
/// |---|---|---|
/// | `recv(rx) -> result => body` | a value is there, or the channel is closed | `Result<T, RecvError>` |
/// | `send(tx, value) -> result => body` | there is room or a receiver, or the channel is closed | `Result<(), SendError<T>>` |
/// | `send_from(tx, &mut option) -> result => body` | as `send`; never if `option` is `None` | as `send` |
/// | `default => body` | no other arm is | |
/// | `default(timeout) => body` | no other arm has been for that long | |
///
/// Of several arms that are ready, each has the same chance. The others receive and send nothing.
/// One channel may stand in several arms, but a select never sends to itself.
///
/// ```
/// use gopark::{chan, select, spawn};
/// use std::time::Duration;
///
/// let (numbers, input) = chan::bounded(0);
/// let (_quit, stop) = chan::bounded::<()>(0);
/// spawn(move || (1..=4).try_for_each(|n| numbers.send(n)));
///
/// let mut sum = 0;
/// loop {
///     select! {
///         recv(input) -> n => match n {
///             Ok(n) => sum += n,
///             Err(_closed) => break,
///         },
///         recv(stop) -> _ => break,
///         default(Duration::from_secs(60)) => panic!("too slow"),
///     }
/// }
/// assert_eq!(sum, 10);
/// ```
///
/// The chosen body is the value of the select. It runs after the arms' borrows have ended, and may
/// use `break`, `continue`, `return` and `?`. The macro allocates nothing.
///
/// # Sending
///
/// As in Go, and unlike in `crossbeam-channel`, every channel and every value is evaluated once, on
/// entry, from top to bottom; a timeout comes last. So a `send` that loses drops its value.
/// `send_from` leaves it in the option. If it wins the option is `None`, and the value has been sent
/// or is in the error.
///
/// ```
/// use gopark::{chan, select};
///
/// let (tx, _rx) = chan::bounded(0);
/// let mut parcel = Some(String::from("fragile"));
/// select! {
///     send_from(tx, &mut parcel) -> _ => unreachable!("nobody receives"),
///     default => assert_eq!(parcel.unwrap(), "fragile"),
/// }
/// ```
///
/// For the same reason one value cannot be moved into two arms:
///
/// ```compile_fail,E0382
/// # let (tx, _rx) = gopark::chan::unbounded();
/// let parcel = String::new();
/// gopark::select! {
///     send(tx, parcel) -> _ => {}
///     send(tx, parcel) -> _ => {}
/// }
/// ```
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends the wait. If an arm has won already, its body
/// runs and the abort takes effect at the next wait.
///
/// # Limits
///
/// Each arm takes one level of macro recursion. The compiler's default limit allows 120 arms, less
/// what the macros around the select and in its bodies take; `#![recursion_limit]` raises it. For arms
/// that are known only at run time there is [`Select`](crate::Select).
#[macro_export]
macro_rules! select {
    ($($arms:tt)*) => {
        $crate::__select!(@parse Random [] [] $($arms)* ,)
    };
}

/// As [`select!`], but of several arms that are ready the first one wins.
///
/// ```
/// use gopark::{chan, select_biased};
///
/// let (urgent_tx, urgent) = chan::unbounded();
/// let (routine_tx, routine) = chan::unbounded();
/// routine_tx.send("sweep").unwrap();
/// urgent_tx.send("fire").unwrap();
/// let job = select_biased! {
///     recv(urgent) -> job => job,
///     recv(routine) -> job => job,
/// };
/// assert_eq!(job, Ok("fire"));
/// ```
#[macro_export]
macro_rules! select_biased {
    ($($arms:tt)*) => {
        $crate::__select!(@parse Biased [] [] $($arms)* ,)
    };
}

/// The stages of the two macros. Each of these mistakes is refused with a message of its own.
///
/// ```compile_fail
/// gopark::select! {}
/// ```
/// ```compile_fail
/// gopark::select! { default => {} default => {} }
/// ```
/// ```compile_fail
/// gopark::select! { default -> _ => {} }
/// ```
/// ```compile_fail
/// gopark::select! { default(std::time::Duration::ZERO, 1) => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { recv(rx) => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { receive(rx) -> _ => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { recv(rx, 1) -> _ => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { send(tx) -> _ => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { send_from(tx) -> _ => {} }
/// ```
/// ```compile_fail
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { recv(rx) -> _ => (); default => () }
/// ```
///
/// These are left to the type checker.
///
/// ```compile_fail,E0308
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { recv(tx) -> _ => {} }
/// ```
/// ```compile_fail,E0005
/// # let (tx, rx) = gopark::chan::unbounded::<u8>();
/// gopark::select! { recv(rx) -> Ok(_) => {} }
/// ```
#[doc(hidden)]
#[macro_export]
macro_rules! __select {
    // The input ends with a comma of ours, perhaps after one of the user's.
    (@parse $order:ident $arms:tt $defaults:tt $(,)*) => {
        $crate::__select!(@emit $order $arms $defaults)
    };
    (@parse $order:ident $arms:tt [$($defaults:tt)*]
        default $(($($timeout:tt)*))? => $body:expr, $($rest:tt)*
    ) => {
        $crate::__select!(@parse $order $arms [$($defaults)* (($($($timeout)*)?) $body)] $($rest)*)
    };
    (@parse $order:ident $arms:tt [$($defaults:tt)*]
        default $(($($timeout:tt)*))? => $body:block $($rest:tt)*
    ) => {
        $crate::__select!(@parse $order $arms [$($defaults)* (($($($timeout)*)?) $body)] $($rest)*)
    };
    (@parse $order:ident $arms:tt $defaults:tt default $(($($timeout:tt)*))? -> $($rest:tt)*) => {
        ::core::compile_error!("`default` has no result: write `default => body`")
    };
    (@parse $order:ident [$($arms:tt)*] $defaults:tt
        $kind:ident $arguments:tt -> $pattern:pat => $body:expr, $($rest:tt)*
    ) => {
        $crate::__select!(
            @parse $order [$($arms)* (result $kind $arguments ($pattern) $body)] $defaults $($rest)*
        )
    };
    (@parse $order:ident [$($arms:tt)*] $defaults:tt
        $kind:ident $arguments:tt -> $pattern:pat => $body:block $($rest:tt)*
    ) => {
        $crate::__select!(
            @parse $order [$($arms)* (result $kind $arguments ($pattern) $body)] $defaults $($rest)*
        )
    };
    (@parse $order:ident $arms:tt $defaults:tt default $(($($timeout:tt)*))? => $($rest:tt)*) => {
        ::core::compile_error!("expected a comma after the body of `default`")
    };
    (@parse $order:ident $arms:tt $defaults:tt
        $kind:ident $arguments:tt -> $pattern:pat => $($rest:tt)*
    ) => {
        ::core::compile_error!(::core::concat!(
            "expected a comma after the body of `", ::core::stringify!($kind $arguments), "`"
        ))
    };
    (@parse $order:ident $arms:tt $defaults:tt $kind:ident ($($arguments:tt)*) $($rest:tt)*) => {
        ::core::compile_error!(::core::concat!(
            "expected `-> result => body` after `", ::core::stringify!($kind($($arguments)*)),
            "`; write `-> _` to ignore the result"
        ))
    };
    (@parse $order:ident $arms:tt $defaults:tt $found:tt $($rest:tt)*) => {
        ::core::compile_error!(::core::concat!(
            "expected `recv(..)`, `send(..)`, `send_from(..)` or `default =>`, found `",
            ::core::stringify!($found), "`"
        ))
    };

    (@emit $order:ident [] []) => {
        ::core::compile_error!("a select needs at least one arm")
    };
    (@emit $order:ident
        [$(($result:ident $kind:ident $arguments:tt ($pattern:pat) $body:expr))*]
        [$(($timeout:tt $default:expr))?]
    ) => {{
        $(let mut $result = $crate::internal::Place::new();)*
        $crate::internal::select(
            &mut [$($crate::__select!(@arm $result $kind $arguments).case()),*],
            $crate::internal::Order::$order,
            $crate::__select!(@timeout $($timeout)?),
        );
        $(if $result.won() {
            let $pattern = $crate::__select!(@result $result $kind);
            $body
        } else)* {
            $crate::__select!(@otherwise $($default)?)
        }
    }};
    (@emit $($more_than_one_default:tt)*) => {
        ::core::compile_error!("a select can have only one `default`")
    };

    // The tuple keeps the expected type from reaching into an `if` or a block, which may then give a
    // channel or a reference to one.
    (@arm $result:ident recv ($receiver:expr $(,)?)) => {
        $crate::internal::RecvArm::new((&$receiver,).0, &mut $result)
    };
    (@arm $result:ident send ($sender:expr, $value:expr $(,)?)) => {
        $crate::internal::SendArm::new((&$sender,).0, $value, &mut $result)
    };
    (@arm $result:ident send_from ($sender:expr, $option:expr $(,)?)) => {
        $crate::internal::SendArm::from_option((&$sender,).0, $option, &mut $result)
    };
    (@arm $result:ident $kind:ident $arguments:tt) => {
        ::core::compile_error!(::core::concat!(
            "expected `recv(receiver)`, `send(sender, value)` or `send_from(sender, &mut option)`, ",
            "found `", ::core::stringify!($kind $arguments), "`"
        ))
    };

    (@result $result:ident recv) => { $result.received() };
    (@result $result:ident $send:ident) => { $result.sent() };

    (@timeout) => { $crate::internal::Timeout::Forever };
    (@timeout ()) => { $crate::internal::Timeout::NONE };
    (@timeout ($timeout:expr $(,)?)) => { $crate::internal::Timeout::For($timeout) };
    (@timeout $arguments:tt) => {
        ::core::compile_error!("`default` takes one `Duration`, or nothing")
    };

    (@otherwise) => { $crate::internal::no_arm_won() };
    (@otherwise $default:expr) => { $default };
}
