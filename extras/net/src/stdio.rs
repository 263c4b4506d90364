//! Handing one child's pipe to another, as in a shell's pipeline.

use crate::Pollable;
use socket2::SockRef;
use std::process::{ChildStderr, ChildStdin, ChildStdout, Stdio};

macro_rules! into_stdio {
    ($($pipe:ty),*) => {$(
        /// The pipe blocks again, as the program that gets it expects. After
        /// [`into_inner`](Pollable::into_inner) that program would fail with `WouldBlock`.
        impl From<Pollable<$pipe>> for Stdio {
            fn from(pipe: Pollable<$pipe>) -> Stdio {
                let pipe = pipe.into_inner();
                // It is `fcntl`, which does not fail on an open descriptor.
                let _ = SockRef::from(&pipe).set_nonblocking(false);
                pipe.into()
            }
        }
    )*};
}

into_stdio!(ChildStdin, ChildStdout, ChildStderr);
