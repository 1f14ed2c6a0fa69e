//! Installs what is missing, and says what.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::shell::{as_root, cargo, output, run, target_dir};
use crate::toolchain::{self, Compiler, DEBIAN_COMPILER, LINKER, LINKER_LLVM};

#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Build,
    Lint,
    Fuzz,
    Package,
    Demo,
    Bench,
    Tests,
}

/// A program, and the Debian package that has it.
const DEMO_TOOLS: &[(&str, &str)] =
    &[("ip", "iproute2"), ("ethtool", "ethtool"), ("nft", "nftables")];
const PEERS: &[(&str, &str)] = &[("/usr/lib/frr/bgpd", "frr"), ("gobgpd", "gobgpd")];
const VM_TOOLS: &[(&str, &str)] = &[
    ("qemu-system-x86_64", "qemu-system-x86"),
    ("busybox", "busybox-static"),
    ("cpio", "cpio"),
    ("depmod", "kmod"),
];
const TEST_TOOLS: &[(&str, &str)] = &[
    ("ping", "iputils-ping"),
    ("traceroute", "traceroute"),
    ("tshark", "tshark"),
    ("dhclient", "isc-dhcp-client"),
    ("openssl", "openssl"),
    ("exabgp", "exabgp"),
    ("bird", "bird2"),
    ("promtool", "prometheus"),
    ("jsonschema", "python3-jsonschema"),
];
/// libFuzzer is built from C++.
const CPP: (&str, &str) = ("c++", "g++");

/// Other users' PATH lacks the administrator's folders.
fn installed(program: &str) -> bool {
    toolchain::search_path(program).is_some()
        || ["/usr/sbin", "/sbin"].iter().any(|folder| Path::new(folder).join(program).exists())
}

fn update_package_lists() -> Result<()> {
    static UPDATED: OnceLock<()> = OnceLock::new();
    if UPDATED.set(()).is_ok() { run(as_root("apt-get").args(["update", "-qq"])) } else { Ok(()) }
}

fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    ensure!(
        installed("apt-get"),
        "this is not Debian; install your system's equivalents of: {list}"
    );
    eprintln!("xtask: installing the Debian packages {list}");
    update_package_lists()?;
    let install =
        ["apt-get", "install", "-qq", "--yes", "--no-install-recommends", "-oDpkg::Use-Pty=0"];
    run(as_root("env").arg("DEBIAN_FRONTEND=noninteractive").args(install).args(packages))
}

fn add_component(component: &str) -> Result<()> {
    eprintln!("xtask: installing the rustup component {component}");
    run(Command::new("rustup").args(["component", "add", component]))
}

fn ensure_compiler() -> Result<Compiler> {
    if let Ok(compiler) = Compiler::find() {
        return Ok(compiler);
    }
    let offered = |package: &&str| output("apt-cache", &["show", package]).is_some();
    if installed("apt-get") && update_package_lists().is_ok() && DEBIAN_COMPILER.iter().all(offered)
    {
        install(&DEBIAN_COMPILER)?;
    } else {
        add_component("rust-src")?;
    }
    Compiler::find().map_err(|error| anyhow!(error))
}

fn ensure_linker() -> Result<()> {
    if toolchain::find_linker().is_ok() {
        return Ok(());
    }
    let llvm_config = format!("llvm-config-{LINKER_LLVM}");
    install(&[&format!("llvm-{LINKER_LLVM}-dev")])?;
    let prefix =
        output(&llvm_config, &["--prefix"]).with_context(|| format!("cannot run {llvm_config}"))?;
    eprintln!("xtask: installing {LINKER} with cargo");
    let features = ["--no-default-features", &format!("--features=llvm-{LINKER_LLVM}")];
    run(cargo()
        .args(["install", LINKER, "--locked"])
        .args(features)
        .env("LLVM_PREFIX", prefix)
        .env_remove("CARGO_TARGET_DIR"))?;
    toolchain::find_linker().map(drop).map_err(|error| anyhow!(error))
}

/// Clippy must be the compiler's own.
pub fn clippy_of(compiler: &Compiler) -> PathBuf {
    compiler.rustc.with_file_name("clippy-driver")
}

fn ensure_linters(compiler: &Compiler) -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !cargo().args([subcommand, "--version"]).output()?.status.success() {
            add_component(component)?;
        }
    }
    if clippy_of(compiler).exists() { Ok(()) } else { install(&["rust-web-clippy"]) }
}

/// Unpacks Debian's kernel for the tests' virtual machines, without installing it.
fn ensure_vm_kernel() -> Result<()> {
    let (folder, staging) = (target_dir().join("vm-kernel"), target_dir().join("vm-kernel.new"));
    if folder.exists() {
        return Ok(());
    }
    update_package_lists()?;
    let depends = output("apt-cache", &["depends", "linux-image-amd64"]).unwrap_or_default();
    let Some(package) = depends.lines().find_map(|line| line.trim().strip_prefix("Depends: "))
    else {
        bail!("the tests boot Debian's linux-image-amd64, which apt does not offer here");
    };
    eprintln!("xtask: unpacking {package} into {}", folder.display());
    let _ = fs::remove_dir_all(&staging);
    fs::create_dir_all(&staging)?;
    run(Command::new("apt-get")
        .args(["download", "-qq", "-oAPT::Sandbox::User=root", package])
        .current_dir(&staging))?;
    let archive = fs::read_dir(&staging)?.next().context("apt-get downloaded nothing")??.path();
    run(Command::new("dpkg-deb").arg("--extract").args([&archive, &staging]))?;
    fs::remove_file(archive)?;
    Ok(fs::rename(staging, folder)?)
}

pub fn ensure(needs: Needs) -> Result<()> {
    let tools = match needs {
        Needs::Build => Vec::new(),
        Needs::Lint => vec![CPP, ("shellcheck", "shellcheck")],
        Needs::Fuzz => vec![CPP],
        Needs::Package => vec![("dpkg-shlibdeps", "dpkg-dev"), ("strip", "binutils")],
        Needs::Demo => DEMO_TOOLS.to_vec(),
        Needs::Bench => {
            [DEMO_TOOLS, PEERS, VM_TOOLS, &[("ovs-vswitchd", "openvswitch-switch")]].concat()
        }
        Needs::Tests => [DEMO_TOOLS, PEERS, VM_TOOLS, TEST_TOOLS].concat(),
    };
    install(
        &tools
            .iter()
            .filter(|(program, _)| !installed(program))
            .map(|(_, package)| *package)
            .collect::<Vec<_>>(),
    )?;
    let compiler = ensure_compiler()?;
    ensure_linker()?;
    match needs {
        Needs::Lint => ensure_linters(&compiler),
        Needs::Tests | Needs::Bench => ensure_vm_kernel(),
        Needs::Fuzz if !cargo().args(["fuzz", "--version"]).output()?.status.success() => {
            eprintln!("xtask: installing cargo-fuzz with cargo");
            run(cargo().args(["install", "cargo-fuzz", "--locked"]).env_remove("CARGO_TARGET_DIR"))
        }
        Needs::Build | Needs::Fuzz | Needs::Package | Needs::Demo => Ok(()),
    }
}
