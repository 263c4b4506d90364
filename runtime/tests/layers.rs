//! The layers of this crate and of `gopark-lanes`, as docs/architecture.md has them. A module imports only its own layer and
//! those before it.

use std::fs;
use std::path::Path;

/// The modules of each layer of a crate, the lowest first.
type Layers = &'static [&'static [&'static str]];

const LANES: Layers = &[&["sys"], &["util"], &["settings"], &["stack"], &["lane"]];

const RUNTIME: Layers = &[
    &["config", "random"],
    // The core, whose modules need each other.
    &[
        "blocking", "hook", "points", "poll", "reclaim", "sched", "shutdown", "task", "time",
        "timers", "wait",
    ],
    &["debug"],
    &["sim"],
    &["api"],
];

/// What any layer may use: two macros, the runner of loom's models, and the probes for debugging.
const EVERYWHERE: [&str; 4] = ["const_fn", "opaque_debug", "layer::model", "debug::probes"];

fn layer_of(layers: Layers, module: &str) -> Option<usize> {
    layers.iter().position(|layer| layer.contains(&module))
}

/// The paths in `source` that reach a later layer, or go through the root's re-exports. The file is in
/// `module`, and `depth` modules below the root.
fn wrong_imports(layers: Layers, source: &str, module: &str, depth: usize) -> Vec<String> {
    let own = layer_of(layers, module).unwrap_or_else(|| panic!("{module} is in no layer"));
    // A macro's `$crate` is expanded in the user's code.
    let source = source.replace("$crate", "");
    let code =
        source.lines().filter_map(|line| line.split("//").next()).collect::<Vec<_>>().join("\n");
    // Inside a module of tests, `super` is the file itself.
    let (outside_tests, root) =
        (code.split("\nmod ").next().unwrap_or(""), "super::".repeat(depth));
    let paths = code.split("crate::").skip(1).chain(outside_tests.split(&root).skip(1));
    let is_wrong = |path: &&str| {
        let first = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or("");
        !EVERYWHERE.iter().any(|name| path.starts_with(name))
            && layer_of(layers, first).is_none_or(|layer| layer > own)
    };
    paths.filter(is_wrong).map(|path| path.lines().next().unwrap_or("").to_owned()).collect()
}

/// Gives the number of files that it has read.
fn check(layers: Layers, path: &Path, module: &str, depth: usize) -> usize {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        return entries
            .map(|entry| {
                check(layers, &entry, module, depth + usize::from(!entry.ends_with("mod.rs")))
            })
            .sum();
    }
    let source = fs::read_to_string(path).unwrap();
    assert_eq!(wrong_imports(layers, &source, module, depth), [""; 0], "in {}", path.display());
    let names_a_system = ["target_os", "target_arch", "target_env", "direct_lanes"]
        .iter()
        .any(|key| source.contains(key));
    assert!(module == "sys" || !names_a_system, "{} tells systems apart", path.display());
    1
}

/// Checks the crate whose source is in `folder`. Gives the number of its files.
fn check_crate(layers: Layers, folder: &str) -> usize {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let modules =
        entries.map(|entry| entry.unwrap().path()).filter(|path| !path.ends_with("lib.rs"));
    modules.map(|path| check(layers, &path, path.file_stem().unwrap().to_str().unwrap(), 1)).sum()
}

#[test]
fn no_import_points_the_wrong_way() {
    let files = check_crate(RUNTIME, "src");
    assert!(files > 50, "only {files} files were found");
}

#[test]
fn nor_in_the_lanes_where_only_sys_tells_systems_apart() {
    let files = check_crate(LANES, "lanes/src");
    assert!(files > 30, "only {files} files were found");
    assert_eq!(wrong_imports(LANES, "use crate::lane::Lane;", "stack", 1).len(), 1);
}

#[test]
fn one_that_does_is_found() {
    for wrong in [
        "use crate::api::spawn;",
        "use crate::{api, config};",
        "crate::spawn(f)",
        "use super::super::debug;",
    ] {
        assert_eq!(wrong_imports(RUNTIME, wrong, "sched", 2).len(), 1, "{wrong}");
    }
    assert!(
        wrong_imports(
            RUNTIME,
            "use crate::config::Config; // crate::api\nuse super::idle;",
            "sched",
            2
        )
        .is_empty()
    );
}
