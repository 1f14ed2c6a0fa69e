//! `vpe lab`: an intent file as network namespaces on one machine.
//!
//! A switch joins the hosts. Each host runs a real agent, and a real controller drives them.
//! Nothing is created in the caller's network namespace.

mod checks;
mod machines;
mod probes;
mod processes;
mod ready;
mod scale;
mod show;
mod slices;
mod speakers;
mod underlay;

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, umount2};
use tokio::runtime::Handle;

use self::machines::{SWITCH, ip};
use crate::cli::table::say;
use crate::intent::Intent;
use crate::loader::folders::{create_private, is_bpf_file_system, mount_bpf_file_system};
use crate::plan;
use crate::state::fault::unknown;
use crate::state::file::{File, read_bytes};
use crate::state::types::stable_hash;
use crate::xsk::Engine;

const ROOT: &str = "/run/vpe-lab";
const NAMESPACES: &str = "/run/netns";
const PATIENCE: Duration = Duration::from_secs(60);

/// Small tables, so that a laptop can hold many hosts.
const HOST_FILE: &str = "capacity = { vrfs = 256, ports = 256, routes = 16384, flows = 32768, tunnels = 1024, rules = 2048 }\n";

/// Set by Ctrl-C. Every wait looks at it, so that the lab is taken down promptly.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn carry_on() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub struct Lab {
    /// Follows from the file's path, so that each file has its own lab.
    name: String,
    folder: PathBuf,
    runtime: Handle,
}

fn name_of(file: &Path) -> Result<String> {
    let path = file.canonicalize().or_else(|_| std::path::absolute(file))?;
    Ok(format!("vpe{:06x}", stable_hash(path.as_os_str().as_bytes()) >> 40))
}

/// Where the hosts' folders are, if the file's lab is up.
pub fn socket_dir(file: &Path) -> Option<PathBuf> {
    Some(Path::new(ROOT).join(name_of(file).ok()?).join("hosts")).filter(|folder| folder.exists())
}

impl Lab {
    pub fn of(file: &Path) -> Result<Self> {
        ensure!(nix::unistd::geteuid().is_root(), "a lab needs root; run it with sudo");
        let name = name_of(file)?;
        Ok(Self { folder: Path::new(ROOT).join(&name), name, runtime: Handle::current() })
    }

    fn namespace(&self, machine: &str) -> String {
        format!("{}-{machine}", self.name)
    }

    /// The machines that exist.
    fn machines(&self) -> Vec<String> {
        let names =
            fs::read_dir(NAMESPACES).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names
            .filter_map(|name| Some(name.to_str()?.strip_prefix(&self.namespace(""))?.to_owned()))
            .collect()
    }

    fn state_dir(&self, host: &str) -> PathBuf {
        self.folder.join("hosts").join(host)
    }

    /// A command in a machine. On a host, `vpe` finds that host's agent.
    fn command(&self, machine: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = machines::tool("ip");
        command.args(["netns", "exec", &self.namespace(machine)]).arg(program);
        command
            .env("VPE_STATE_DIR", self.state_dir(machine))
            .env("VPE_PIN_DIR", self.folder.join("bpf").join(machine));
        command
    }

    pub fn exec(&self, machine: &str, words: &[OsString]) -> Result<()> {
        let machines = self.machines();
        ensure!(!machines.is_empty(), "the lab is not up; run `vpe lab up` with this file");
        ensure!(
            machines.iter().any(|known| known == machine),
            unknown("machine", machine, machines.iter().map(String::as_str))
        );
        let program =
            if words[0] == "vpe" { std::env::current_exe()?.into() } else { words[0].clone() };
        Err(self.command(machine, program).args(&words[1..]).exec()).context("cannot run `ip`")
    }

    /// Brings the lab up, or brings a lab that is up into line with the file. A lab that fails to
    /// come up for the first time is removed.
    pub fn up(&self, file: &Path, engine: Engine) -> Result<Intent> {
        let text = read_bytes(file)?;
        let (intent, _) = plan::proven(&File::new(&file.display().to_string(), text.clone())?)?;
        let fresh = !self.folder.exists();
        self.build(&intent, &text, engine).map(|()| intent).inspect_err(|_| {
            if fresh && let Err(error) = self.down() {
                tracing::warn!("cannot clean up: {error:#}");
            }
        })
    }

    fn build(&self, intent: &Intent, text: &[u8], engine: Engine) -> Result<()> {
        let pins = self.folder.join("bpf");
        create_private(&pins)?;
        if !is_bpf_file_system(&pins) {
            mount_bpf_file_system(&pins)?;
        }
        let wanted = machines::create(self, intent)?;
        let (vpe, host_file, copy) =
            (std::env::current_exe()?, self.folder.join("host.toml"), self.folder.join("intent"));
        fs::write(&host_file, HOST_FILE)?;
        speakers::start_reflectors(self, intent)?;
        for host in &intent.hosts {
            let mut agent = self.command(&host.name, &vpe);
            processes::start(
                self,
                &host.name,
                agent.args(["run", "--engine", engine.word(), "--config"]).arg(&host_file),
            )?;
        }
        // The controller follows a copy, which changes only once the new machines exist.
        fs::write(copy.with_extension("new"), text)
            .and_then(|()| fs::rename(copy.with_extension("new"), &copy))?;
        let mut controller = self.command(SWITCH, &vpe);
        processes::start(
            self,
            SWITCH,
            controller
                .arg("controller")
                .arg(&copy)
                .arg("--socket-dir")
                .arg(self.folder.join("hosts")),
        )?;
        speakers::start_instances(self, intent)?;
        self.await_forwarding(intent)?;

        for machine in self.machines().into_iter().filter(|machine| !wanted.contains(machine)) {
            self.remove(&machine)?;
        }
        Ok(())
    }

    fn await_forwarding(&self, intent: &Intent) -> Result<()> {
        let (direct, deadline) = (plan::compile(intent, &|_, _| true), Instant::now() + PATIENCE);
        let signalled = plan::signal(intent, direct.clone())?;
        loop {
            carry_on()?;
            intent
                .hosts
                .iter()
                .map(|host| host.name.to_string())
                .chain([SWITCH.into()])
                .chain(speakers::reflectors(intent).map(|(machine, _)| machine))
                .try_for_each(|machine| processes::expect_running(self, &machine))?;
            match self.runtime.block_on(ready::check(self, intent, &direct, &signalled)) {
                Err(_) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                result => {
                    return result.with_context(|| {
                        format!(
                            "the lab did not come up; the controller said:\n{}",
                            processes::last_words(self, SWITCH)
                        )
                    });
                }
            }
        }
    }

    fn socket(&self, host: &str) -> PathBuf {
        self.state_dir(host).join("api.sock")
    }

    fn remove(&self, machine: &str) -> Result<()> {
        processes::stop(self, machine);
        processes::stop(self, &underlay::igp_process(machine));
        ip(None, &format!("netns delete {}", self.namespace(machine)))?;
        for folder in [self.folder.join("bpf").join(machine), self.state_dir(machine)] {
            let _ = fs::remove_dir_all(folder);
        }
        Ok(())
    }

    pub fn down(&self) -> Result<()> {
        processes::stop(self, SWITCH);
        let removed: Vec<Result<()>> =
            self.machines().iter().map(|machine| self.remove(machine)).collect();
        if self.folder.exists() {
            let _ = umount2(&self.folder.join("bpf"), MntFlags::MNT_DETACH);
            fs::remove_dir_all(&self.folder)
                .with_context(|| format!("cannot remove {}", self.folder.display()))?;
        }
        // It stays while other labs are up.
        let _ = fs::remove_dir(ROOT);
        removed.into_iter().collect()
    }

    /// Up, check, down. With `then`, changes to that file under traffic, and checks again.
    pub fn run(&self, file: &Path, engine: Engine, then: Option<&Path>, show: bool) -> Result<()> {
        ensure!(!self.folder.exists(), "this file's lab is up; `vpe lab down` takes it down");
        let intent = self.up(file, engine)?;
        let exercise = || {
            say!("{} is up: {}", file.display(), summary(&intent))?;
            checks::run(self, &intent)?;
            slices::run(self, &intent)?;
            if show {
                show::tables_and_packet(self, &intent)?;
            }
            then.map_or(Ok(()), |next| {
                let next = scale::change_under_traffic(self, &intent, next, engine)?;
                checks::run(self, &next).and_then(|()| slices::run(self, &next))
            })
        };
        let result = exercise();
        self.down().and(result)
    }
}

pub fn summary(intent: &Intent) -> String {
    use crate::cli::table::plural;
    let instances = intent.services.iter().map(|service| service.instances.len()).sum();
    let counts = [
        (intent.hosts.iter().filter(|host| !host.router).count(), "host"),
        (intent.hosts.iter().filter(|host| host.router).count(), "router"),
        (intent.links.len(), "link"),
        (intent.zones.len(), "zone"),
        (intent.guests.iter().filter(|guest| guest.external.is_none()).count(), "guest"),
        (intent.chains.len(), "chain"),
        (instances, "service instance"),
        (intent.slices.len(), "slice"),
        (speakers::reflectors(intent).count(), "route reflector"),
    ];
    counts
        .into_iter()
        .filter(|(count, _)| *count != 0)
        .map(|(count, noun)| plural(count, noun))
        .collect::<Vec<_>>()
        .join(", ")
}
