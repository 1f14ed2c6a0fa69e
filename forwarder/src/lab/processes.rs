//! The one process that a machine of the lab may have: an agent on a host, the controller on the
//! switch, or GoBGP. They outlive `vpe lab up`, so each is recorded by its id and its start time.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Lab;

fn path(lab: &Lab, machine: &str, extension: &str) -> PathBuf {
    lab.folder.join(format!("{machine}.{extension}"))
}

/// Tells the process from any later one with its id. `None` once it has ended.
fn identity(pid: &str) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    (fields[0] != "Z").then(|| format!("{pid} {}", fields.get(19).unwrap_or(&"")))
}

fn running(lab: &Lab, machine: &str) -> Option<Pid> {
    let recorded = fs::read_to_string(path(lab, machine, "pid")).ok()?;
    let pid = recorded.split(' ').next()?;
    (identity(pid)? == recorded).then_some(Pid::from_raw(pid.parse().ok()?))
}

/// Unless it is running.
pub fn start(lab: &Lab, machine: &str, command: &mut Command) -> Result<()> {
    if running(lab, machine).is_some() {
        return Ok(());
    }
    let log = fs::File::options().create(true).append(true).open(path(lab, machine, "log"))?;
    // Its own process group keeps the terminal's Ctrl-C from reaching it before we do.
    let child =
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0).spawn();
    let pid = child.context("cannot run `ip`")?.id().to_string();
    Ok(fs::write(path(lab, machine, "pid"), identity(&pid).unwrap_or_default())?)
}

/// Has it read its configuration again, if it is running.
pub fn hang_up(lab: &Lab, machine: &str) {
    let _ = running(lab, machine).map(|pid| kill(pid, Signal::SIGHUP));
}

pub fn last_words(lab: &Lab, machine: &str) -> String {
    let log = fs::read_to_string(path(lab, machine, "log")).unwrap_or_default();
    let lines: Vec<&str> = log.lines().collect();
    lines[lines.len().saturating_sub(8)..].join("\n")
}

pub fn expect_running(lab: &Lab, machine: &str) -> Result<()> {
    ensure!(
        running(lab, machine).is_some(),
        "the process on {machine} has ended:\n{}",
        last_words(lab, machine)
    );
    Ok(())
}

/// Its namespace and tables are about to go, so there is nothing for it to finish.
pub fn stop(lab: &Lab, machine: &str) {
    let deadline = Instant::now() + Duration::from_secs(10);
    while let Some(pid) = running(lab, machine).filter(|_| Instant::now() < deadline) {
        let _ = kill(pid, Signal::SIGKILL);
        std::thread::sleep(Duration::from_millis(2));
    }
}
