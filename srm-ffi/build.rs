//! Gives the shared library its soname.

use std::path::PathBuf;

const SONAME: &str = "libvsrm.so.0";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() != Ok("linux") {
        return;
    }
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,{SONAME}");

    // A program that is linked against the build folder looks for that name there. `install` does not need it.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").unwrap_or_default());
    #[cfg(unix)]
    if let Some(profile) = out.ancestors().nth(3) {
        let _ = std::os::unix::fs::symlink("libvsrm.so", profile.join(SONAME));
    }
}
