//! Settings and environment variables.

use gopark::{Runtime, stats};
use gopark_testing::{isolated, passes_isolated};

#[test]
fn a_bad_setting_is_an_error_that_names_it() {
    let builder = Runtime::builder;
    for (name, builder) in [
        ("procs", builder().procs(0)),
        ("procs", builder().procs(usize::MAX)),
        ("lanes", builder().lanes(0)),
        ("max_threads", builder().max_threads(0)),
        ("stack_size", builder().stack_size(100)),
        ("stack_size", builder().stack_size(usize::MAX)),
    ] {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
        assert!(error.to_string().starts_with(name), "{error}");
    }
}

#[test]
fn a_bad_variable_stops_the_default_runtime_with_its_name() {
    for variable in [
        ("GOPARK_PROCS", "0"),
        ("GOPARK_PROCS", "many"),
        ("GOPARK_STACK_SIZE", "99999999999G"),
        ("GOPARK_LANES", "-1"),
        ("GOPARK_MAX_THREADS", "1.5"),
        ("GOPARK_MONITOR", "perhaps"),
        ("GOPARK_FALLBACKS", "rope"),
    ] {
        let finished = isolated(&[variable], || gopark::scope(|s| drop(s.spawn(|| {}))));
        assert!(!finished.status.success());
        let expected = format!("{} is \"{}", variable.0, variable.1);
        assert!(finished.stderr.contains(&expected), "{}", finished.stderr);
    }
}

#[test]
fn variables_set_the_defaults_and_the_builder_beats_them() {
    passes_isolated(&[("GOPARK_PROCS", "5"), ("GOPARK_STACK_SIZE", "8M")], || {
        assert_eq!(stats().procs, 5);
        gopark::run(|| _ = std::hint::black_box(&mut [0u8; 1 << 20]));
        assert_eq!(Runtime::builder().procs(3).build().unwrap().stats().procs, 3);
    });
}
