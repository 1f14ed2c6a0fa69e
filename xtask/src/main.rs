//! `cargo xtask`: everything that a developer or a new user runs, set-up included.

mod fuzz;
mod package;
mod setup;
mod shell;
#[path = "../../forwarder/build/toolchain.rs"]
mod toolchain;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Result, anyhow};
use clap::Parser;

use self::setup::Needs;
use self::shell::{as_root, cargo, is_root, run, target_dir, workspace};
use self::toolchain::Compiler;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the build needs
    Setup,
    /// Build, then run an example as network namespaces with real traffic
    Demo,
    /// Run every test. Arguments go to the test binaries, as a filter for instance
    Test {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Check formatting, run clippy on the host and BPF code, and ShellCheck on the scripts
    Lint,
    /// Build the Debian package, under target/debian
    Package,
    /// Churn routes and ports and kill agents under traffic, and check that nothing strays
    Soak {
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
    /// Run the fuzz targets, one after the other
    Fuzz {
        /// For each
        #[arg(long, default_value_t = 600)]
        seconds: u32,
        #[arg(default_values = ["packet", "bgp", "file"])]
        targets: Vec<String>,
    },
    /// Measure speed beside a bare XDP redirect, kernel VXLAN and Open vSwitch
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn release_binary() -> Result<PathBuf> {
    run(cargo().args(["build", "--release", "--locked"]))?;
    Ok(target_dir().join("release/vpe"))
}

fn demo() -> Result<()> {
    setup::ensure(Needs::Demo)?;
    let vpe = release_binary()?;
    println!("\n== Two zones on two hosts ==\n");
    run(as_root(&vpe).args(["lab", "run", "--show", "examples/two-zones.toml"]))?;
    println!("\n== A service chain, scaled out under live traffic ==\n");
    run(as_root(&vpe).args([
        "lab",
        "run",
        "examples/chain.toml",
        "--then",
        "examples/scale-out.toml",
    ]))
}

fn test(arguments: &[String]) -> Result<()> {
    setup::ensure(Needs::Tests)?;
    run(cargo().args(["build", "--workspace", "--exclude=vpe-fuzz", "--all-targets", "--locked"]))?;
    let mut tests = cargo();
    if !is_root() {
        // Only the test binaries run as root, not the build.
        let runner = r#"["sudo", "--preserve-env=VPE_CAPTURES,RUST_BACKTRACE"]"#;
        tests.args(["--config", &format!("target.'cfg(all())'.runner = {runner}")]);
    }
    run(tests
        .args(["test", "--workspace", "--exclude=vpe-fuzz", "--locked", "--no-fail-fast", "--"])
        .args(arguments))
}

fn lint() -> Result<()> {
    setup::ensure(Needs::Lint)?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--locked",
        "--",
        "--deny=warnings",
    ]))?;
    run(Command::new("sh").current_dir(workspace()).args(["-c", "shellcheck --external-sources .ci/run bench/pktgen/*.sh xtask/debian/post* xtask/debian/pre*"]))?;
    let compiler = Compiler::find().map_err(|error| anyhow!(error))?;
    for package in ["forwarder-ebpf", "vpe-bench-ebpf"] {
        let mut check: Command =
            compiler.cargo("check", package, &workspace(), &target_dir().join("ebpf"));
        run(check
            .env("RUSTC_WORKSPACE_WRAPPER", setup::clippy_of(&compiler))
            .env("CLIPPY_ARGS", "--deny=warnings"))?;
    }
    Ok(())
}

/// Runs a program of `bench/` against the release build.
fn measure(program: &str, needs: Needs, arguments: &[String]) -> Result<()> {
    setup::ensure(needs)?;
    run(cargo().args([
        "build",
        "--release",
        "--locked",
        "--package=forwarder",
        "--package=vpe-bench",
    ]))?;
    run(as_root(target_dir().join("release").join(program)).args(arguments))
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Setup => setup::ensure(Needs::Build),
        Task::Demo => demo(),
        Task::Test { arguments } => test(&arguments),
        Task::Lint => lint(),
        Task::Package => package::build(),
        Task::Soak { seconds } => {
            measure("vpe-soak", Needs::Demo, &[format!("--seconds={seconds}")])
        }
        Task::Fuzz { seconds, targets } => fuzz::run_all(seconds, &targets),
        Task::Bench { arguments } => measure("vpe-bench", Needs::Bench, &arguments),
    };
    result.map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
