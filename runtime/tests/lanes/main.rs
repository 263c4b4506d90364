//! Thread-locals under migration, with the system's allocator. CI also runs these under fat LTO,
//! and once without the swap of the thread pointer, where the first must fail.

mod thread_locals;
