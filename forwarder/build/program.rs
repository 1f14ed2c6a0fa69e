//! Builds a package's BPF program from a build script.

use std::error::Error;
use std::fs;
use std::path::Path;

use crate::toolchain;

/// Leaves the binary `name` of the package in `folder` as `OUT_DIR/name`.
pub fn build(package: &str, folder: &str, name: &str, out: &Path) -> Result<(), Box<dyn Error>> {
    for input in [folder, "../Cargo.toml", "../Cargo.lock"] {
        println!("cargo::rerun-if-changed={input}");
    }
    let compiler = toolchain::Compiler::find()?;
    toolchain::find_linker()?;

    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. All profiles share one build of the program.
    let target_dir = out.ancestors().nth(4).unwrap_or(out).join("ebpf");
    if !compiler.cargo("build", package, Path::new(".."), &target_dir).status()?.success() {
        return Err(format!("{} could not build the BPF program", compiler.rustc.display()).into());
    }
    fs::copy(target_dir.join(toolchain::TARGET).join("bpf").join(name), out.join(name))?;
    Ok(())
}
