//! `cargo xtask package`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Needs};
use crate::shell::{output, run, target_dir, workspace};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// From the workspace, to the package. A folder stands for the files in it.
const FILES: &[(&str, &str)] = &[
    ("xtask/debian/vpe.service", "lib/systemd/system/vpe.service"),
    ("xtask/debian/default", "etc/default/vpe"),
    ("xtask/debian/host.toml", "etc/vpe/host.toml"),
    ("xtask/debian/copyright", "usr/share/doc/vpe/copyright"),
    ("README.md", "usr/share/doc/vpe/README.md"),
    ("LICENSE-MIT", "usr/share/doc/vpe/LICENSE-MIT"),
    ("docs", "usr/share/doc/vpe/docs"),
    ("examples", "usr/share/doc/vpe/examples"),
    ("forwarder/schema", "usr/share/vpe/schema"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/vpe"),
    ("zsh", "usr/share/zsh/vendor-completions/_vpe"),
    ("fish", "usr/share/fish/vendor_completions.d/vpe.fish"),
];

fn put(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, content)
        .and_then(|()| fs::set_permissions(path, fs::Permissions::from_mode(mode)))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn copy(from: &Path, to: &Path, mode: u32) -> Result<()> {
    if from.is_dir() {
        return fs::read_dir(from)?.try_for_each(|entry| {
            entry
                .map_err(Into::into)
                .and_then(|entry| copy(&entry.path(), &to.join(entry.file_name()), mode))
        });
    }
    put(to, fs::read(from).with_context(|| format!("cannot read {}", from.display()))?, mode)
}

fn printed(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

pub fn build() -> Result<()> {
    setup::ensure(Needs::Package)?;
    let (built, folder) = (crate::release_binary()?, target_dir().join("debian"));
    let (root, source) = (folder.join("root"), workspace());
    let _ = fs::remove_dir_all(&root);
    let (vpe, pages) = (root.join("usr/bin/vpe"), root.join("usr/share/man/man1"));
    copy(&built, &vpe, 0o755)?;
    run(Command::new("strip").arg(&vpe))?;
    FILES.iter().try_for_each(|(from, to)| copy(&source.join(from), &root.join(to), 0o644))?;
    for (shell, path) in COMPLETIONS {
        put(&root.join(path), printed(Command::new(&vpe).args(["completions", shell]))?, 0o644)?;
    }
    run(Command::new(&vpe).args(["man", "--into"]).arg(&pages))?;
    run(Command::new("gzip").arg("-9nr").arg(&pages))?;

    // dpkg-shlibdeps wants to be in a source package.
    put(&folder.join("debian/control"), "", 0o644)?;
    let libraries =
        printed(Command::new("dpkg-shlibdeps").arg("-O").arg(&vpe).current_dir(&folder))?;
    fs::remove_dir_all(folder.join("debian"))?;
    let architecture = output("dpkg", &["--print-architecture"]).context("cannot run dpkg")?;
    let control = fs::read_to_string(source.join("xtask/debian/control"))?
        .replace("${shlibs:Depends}", libraries.trim().trim_start_matches("shlibs:Depends="));
    put(
        &root.join("DEBIAN/control"),
        format!("Version: {VERSION}\nArchitecture: {architecture}\n{control}"),
        0o644,
    )?;
    let settings =
        FILES.iter().filter(|(_, to)| to.starts_with("etc/")).map(|(_, to)| format!("/{to}\n"));
    put(&root.join("DEBIAN/conffiles"), settings.collect::<String>(), 0o644)?;
    for script in ["postinst", "prerm", "postrm"] {
        copy(&source.join("xtask/debian").join(script), &root.join("DEBIAN").join(script), 0o755)?;
    }
    run(Command::new("chmod").args(["-R", "u+rwX,go=rX"]).arg(&root))?;
    // It may come to hold BGP passwords.
    fs::set_permissions(root.join("etc/vpe/host.toml"), fs::Permissions::from_mode(0o600))?;
    run(Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .arg(&root)
        .arg(folder.join(format!("vpe_{VERSION}_{architecture}.deb"))))?;
    Ok(fs::remove_dir_all(root)?)
}
