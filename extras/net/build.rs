//! Says whether std has pipes, which came with Rust 1.87.

use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(std_lacks_pipes)");
    let compiler = std::env::var_os("RUSTC").unwrap_or("rustc".into());
    let version = Command::new(compiler)
        .arg("--version")
        .output()
        .map(|output| output.stdout)
        .unwrap_or_default();
    if version.starts_with(b"rustc 1.85.") || version.starts_with(b"rustc 1.86.") {
        println!("cargo::rustc-cfg=std_lacks_pipes");
    }
}
