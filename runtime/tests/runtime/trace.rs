//! Traces.

use crate::support::spin_until;
use gopark::task::Builder;
use gopark::{Runtime, chan, run, scope, spawn};
use gopark_testing::{passes_isolated, watchdog};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}.json", std::process::id()))
}

fn take_events(path: &Path) -> Vec<Value> {
    let mut trace: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    std::fs::remove_file(path).unwrap();
    serde_json::from_value(trace["traceEvents"].take()).unwrap()
}

#[test]
fn it_has_tracks_slices_steals_reasons_and_arrows() {
    const NAME: &str = "\"},{\\ \n\0 </script> \u{1f980}";
    let (_watchdog, path) = (watchdog(), path("whole"));
    Runtime::builder().procs(2).monitor(false).trace(&path).build().unwrap().run(|| {
        let (tx, rx) = chan::bounded(0);
        Builder::new().name(NAME).spawn(move || rx.iter().count()).unwrap();
        (0..2000).for_each(|n| tx.send(n).unwrap());
        let stolen = AtomicBool::new(false);
        scope(|s| (s.spawn(|| stolen.store(true, SeqCst)), spin_until(|| stolen.load(SeqCst))).1);
    });
    let events = take_events(&path);
    let of = |phase: &'static str| events.iter().filter(move |event| event["ph"] == phase);
    assert!(of("M").any(|track| track["args"]["name"] == "processor 1"));
    assert!(of("X").any(|slice| slice["name"] == NAME));
    let parked = format!("parked on channel send at {}", file!());
    assert!(of("X").any(|slice| slice["args"]["then"].as_str().unwrap().starts_with(&parked)));
    assert!(of("i").any(|instant| instant["name"] == "steal"));
    assert!(of("s").count() > 1000 && of("f").count() > 1000);

    for phase in ["s", "f"] {
        let ids: std::collections::HashSet<_> = of(phase).map(|end| end["id"].as_u64()).collect();
        assert_eq!(ids.len(), of(phase).count(), "each arrow has an id of its own");
    }

    let span = |slice: &Value| ["ts", "dur"].map(|field| slice[field].as_f64().unwrap());
    for track in [1, 2] {
        let slices: Vec<_> = of("X").filter(|slice| slice["tid"] == track).map(span).collect();
        assert!(slices.windows(2).all(|pair| pair[0][0] + pair[0][1] <= pair[1][0] + 0.001));
    }
}

#[test]
fn the_variable_traces_the_default_runtime_until_exit_and_a_second_beside_it() {
    let path = path("variable");
    passes_isolated(&[("GOPARK_TRACE", path.to_str().unwrap())], || {
        run(|| (0..100).for_each(|_| spawn(|| {}).join().unwrap()));
        Runtime::new().unwrap().run(|| {});
    });
    let slices = |path: &Path| take_events(path).iter().filter(|event| event["ph"] == "X").count();
    assert!(slices(&path) > 100);
    assert_eq!(slices(&path.with_extension("2.json")), 1);
}

#[test]
fn an_unwritable_path_is_an_error_that_names_it() {
    for path in ["/no/such/folder/trace.json", "/dev/full"] {
        let error = Runtime::builder().trace(path).build().unwrap_err();
        assert!(error.to_string().contains(path), "{error}");
    }
}

#[test]
fn names_have_the_short_escapes_that_perfetto_knows() {
    let (_watchdog, path) = (watchdog(), path("escapes"));
    let named =
        || Builder::new().name("a\"\\\n\r\t\u{8}\u{c}z").spawn(|| {}).unwrap().join().unwrap();
    Runtime::builder().trace(&path).build().unwrap().run(named);
    assert!(std::fs::read_to_string(&path).unwrap().contains(r#""a\"\\\n\r\t\b\fz""#));
    assert!(take_events(&path).iter().any(|track| track["args"]["name"] == "urgent processor"));
}

#[test]
fn a_turn_that_loses_its_processor_is_split_so_that_its_arrows_start_inside_it() {
    let (_watchdog, path) = (watchdog(), path("split"));
    let lose_processor = || {
        // The second task runs only once this one, which keeps its thread, has lost the processor.
        let (tx, rx) = std::sync::mpsc::channel();
        spawn(move || tx.send(()).unwrap());
        rx.recv().unwrap();
        spawn(|| {});
    };
    let runtime = Runtime::builder().procs(1).trace(&path).build().unwrap();
    runtime.run(|| Builder::new().name("loser").spawn(lose_processor).unwrap().join().unwrap());
    drop(runtime);
    let events = take_events(&path);
    let of = |phase: &'static str| events.iter().filter(move |event| event["ph"] == phase);
    let nanos = |micros: &Value| (micros.as_f64().unwrap() * 1000.0).round() as u64;
    let tracks: Vec<_> =
        of("X").filter(|slice| slice["name"] == "loser").map(|slice| &slice["tid"]).collect();
    assert!(tracks.windows(2).any(|pair| pair[0] != pair[1]), "{tracks:?}");
    assert!(of("s").count() >= 3);
    for arrow in of("s").chain(of("f")) {
        let covers = |slice: &Value| {
            let start = nanos(&slice["ts"]);
            slice["tid"] == arrow["tid"]
                && (start..start + nanos(&slice["dur"])).contains(&nanos(&arrow["ts"]))
        };
        assert!(of("X").any(covers), "{arrow}");
    }
}
