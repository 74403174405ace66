//! Embeds the console if `make console` has built it. Nothing here needs Node.

use std::path::Path;

const BUNDLE: &str = "../console/dist";

fn main() {
    println!("cargo::rustc-check-cfg=cfg(console_bundle)");
    let bundle = Path::new(BUNDLE);
    // Cargo takes a missing path as changed, on every build. So the folder is in git, though empty.
    println!("cargo::rerun-if-changed={}", if bundle.is_dir() { BUNDLE } else { "build.rs" });
    if ["console.js", "console.css"].iter().all(|file| bundle.join(file).is_file()) {
        println!("cargo::rustc-cfg=console_bundle");
    }
}
