//! The sleeps, timers and tickers of gopark.
