//! Thread-locals under migration, with an allocator that has caches in them.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[path = "lanes/thread_locals.rs"]
mod thread_locals;
