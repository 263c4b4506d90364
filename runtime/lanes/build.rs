//! Stops the build on a system that gopark cannot run on, and says which lanes this one gets.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let [os, arch, width] = ["OS", "ARCH", "POINTER_WIDTH"]
        .map(|key| var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default());
    if os == "windows" {
        println!("cargo::error=gopark does not run on Windows itself: build and run it in WSL");
    } else if !["linux", "macos", "freebsd"].contains(&&*os) || width != "64" {
        println!(
            "cargo::error=gopark runs on 64-bit Linux, macOS and FreeBSD, not on {os} for {arch}"
        );
    }
    println!("cargo::rustc-check-cfg=cfg(direct_lanes)");
    if os == "linux" && ["x86_64", "aarch64"].contains(&&*arch) {
        println!("cargo::rustc-cfg=direct_lanes");
    }
}
