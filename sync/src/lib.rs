//! The locks, condition variable, wait group and semaphore of gopark.
