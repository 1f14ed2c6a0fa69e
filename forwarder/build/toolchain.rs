//! Finds a compiler for the BPF target. Shared by the build scripts and `cargo xtask`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub const TARGET: &str = "bpfel-unknown-none";
pub const DEBIAN_COMPILER: [&str; 2] = ["rustc-web", "libstd-rust-web-dev-bpf"];
pub const LINKER: &str = "bpf-linker@0.13.0";
pub const LINKER_LLVM: &str = "22";

const FLAGS: [&str; 3] = ["-Ctarget-cpu=v3", "-Cdebuginfo=2", "-Clink-arg=--btf"];

pub struct Compiler {
    pub rustc: PathBuf,
    /// It has the source of `core`, but no ready build of it for BPF.
    builds_core: bool,
}

/// `None` also for a compiler that is too old for this workspace.
fn sysroot(rustc: &Path) -> Option<PathBuf> {
    let minor = |version: &str| version.split('.').nth(1)?.parse::<u32>().ok();
    let version = Command::new(rustc).arg("--version").output().ok()?.stdout;
    if minor(&String::from_utf8_lossy(&version))? < minor(env!("CARGO_PKG_RUST_VERSION"))? {
        return None;
    }
    let output = Command::new(rustc).args(["--print", "sysroot"]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

impl Compiler {
    /// The compiler in use if it can build for BPF, or else Debian's.
    pub fn find() -> Result<Self, String> {
        let current = env::var_os("RUSTC").unwrap_or_else(|| "rustc".into());
        for root in [PathBuf::from(current), "/usr/bin/rustc".into()]
            .iter()
            .filter_map(|rustc| sysroot(rustc))
        {
            let (rustc, libraries) = (root.join("bin/rustc"), root.join("lib/rustlib"));
            if libraries.join(TARGET).exists() {
                return Ok(Self { rustc, builds_core: false });
            }
            if libraries.join("src/rust/library/core").exists() {
                return Ok(Self { rustc, builds_core: true });
            }
        }
        Err(format!(
            "no Rust compiler here can build for BPF. Run `cargo xtask setup`, or install one with \
             `rustup component add rust-src` or `apt-get install {}`",
            DEBIAN_COMPILER.join(" ")
        ))
    }

    /// `cargo VERB` for the kernel program of `package`, free of the settings of any build that we are in.
    pub fn cargo(&self, verb: &str, package: &str, workspace: &Path, target_dir: &Path) -> Command {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
        cargo
            .current_dir(workspace)
            .args([verb, "--package", package, "--bins", "--features=program"])
            .args(["--locked", "--profile=bpf", "--target", TARGET, "--target-dir"])
            .arg(target_dir)
            .args(self.builds_core.then_some("-Zbuild-std=core"))
            .env("RUSTC", &self.rustc)
            // BPF is a tier 3 target, and its atomics and assembly are unstable.
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", FLAGS.join("\x1f"));
        // cargo installs the linker in a folder that need not be on PATH.
        if let Ok(linker) = find_linker() {
            cargo.env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER", linker);
        }
        for inherited in ["RUSTC_WRAPPER", "RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS", "CLIPPY_ARGS"] {
            cargo.env_remove(inherited);
        }
        cargo
    }
}

pub fn search_path(program: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?)
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

pub fn find_linker() -> Result<PathBuf, String> {
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")));
    let installed =
        cargo_home.map(|home| home.join("bin/bpf-linker")).filter(|path| path.is_file());
    if let Some(linker) = search_path("bpf-linker").or(installed) {
        return Ok(linker);
    }
    Err(format!(
        "bpf-linker is missing. Run `cargo xtask setup`, or `apt-get install llvm-{LINKER_LLVM}-dev` and \
         `LLVM_PREFIX=$(llvm-config-{LINKER_LLVM} --prefix) cargo install {LINKER} --locked \
         --no-default-features --features llvm-{LINKER_LLVM}`"
    ))
}
