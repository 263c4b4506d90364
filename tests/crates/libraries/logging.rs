//! `tracing` with `tracing-subscriber`, which keeps the current spans for each thread.

use gopark::{blocking, run, scope, timer};
use gopark_testing::passes_isolated;
use std::io;
use std::sync::Mutex;
use std::time::Duration;

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tracing::instrument]
fn request(id: u64) {
    for _ in 0..3 {
        let _query = tracing::info_span!("query").entered();
        timer::sleep(Duration::from_millis(10 + id * 7919 % 20));
        tracing::info!("{id}");
        if id.is_multiple_of(100) {
            blocking(|| tracing::info!("{id}"));
        }
    }
}

fn each_event_is_in_its_own_spans(requests: u64, lanes: &str) {
    passes_isolated(&[("GOPARK_LANES", lanes)], || {
        let format = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
        format.with_writer(|| Log).init();
        run(|| scope(|s| (0..requests).for_each(|id| drop(s.spawn(move || request(id))))));
        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        assert_eq!(log.lines().count() as u64, 3 * (requests + requests / 100));
        for line in log.lines() {
            let id = line.rsplit(' ').next().unwrap();
            assert_eq!(line, format!("request{{id={id}}}:query: {id}"));
        }
    });
}

#[test]
fn a_thousand_handlers_log_in_their_own_spans() {
    each_event_is_in_its_own_spans(1000, "");
}

#[test]
fn twenty_thousand_handlers_log_in_their_own_spans() {
    each_event_is_in_its_own_spans(20_000, "");
}

#[test]
fn handlers_on_one_lane_log_in_their_own_spans() {
    each_event_is_in_its_own_spans(300, "1");
}
