//! Lanes. `.ci/run` also runs these under fat LTO, with each fallback, and without the swap of the
//! thread pointer, where the test of an `Rc` must fail. .ci/glibc runs them on other versions of glibc.

mod blockers;
#[cfg(target_os = "linux")]
mod libc_threads;
mod rule;
mod sharing;
#[path = "../support/mod.rs"]
mod support;
mod thread_locals;
