use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Output};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Process, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Xdp,
    AfXdp,
}

impl Engine {
    pub fn name(self) -> &'static str {
        if self == Self::Xdp { "xdp" } else { "af-xdp" }
    }
}

/// The binary under test, from the same build as this program.
pub fn vpe() -> PathBuf {
    let path = crate::profile_dir().join("vpe");
    assert!(path.exists(), "{} is not built; use `cargo xtask`", path.display());
    path
}

/// `vpe run` with folders of its own.
pub struct Agent {
    pub process: Option<Process>,
    namespace: Namespace,
    engine: Engine,
    folder: TempDir,
}

impl Agent {
    /// Sets up the folders and the host file, and starts nothing.
    pub fn new(namespace: &Namespace, engine: Engine, config: &str) -> Self {
        let agent = Self {
            process: None,
            namespace: namespace.clone(),
            engine,
            folder: TempDir::with_prefix("vpe-test-").unwrap(),
        };
        fs::create_dir(agent.path("bpf")).unwrap();
        mount(Some("bpf"), &agent.path("bpf"), Some("bpf"), MsFlags::empty(), None::<&str>)
            .unwrap();
        fs::write(agent.path("host.toml"), config).unwrap();
        agent
    }

    pub fn start(namespace: &Namespace, engine: Engine, config: &str) -> Self {
        let mut agent = Self::new(namespace, engine, config);
        agent.run(&[]);
        agent
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.command_under(&[], arguments)
    }

    /// `wrapper` is a command that runs the rest of its line.
    pub fn command_under(&self, wrapper: &[&str], arguments: &[&str]) -> Command {
        let mut command = self.namespace.command("env");
        command.args(wrapper).arg(vpe()).args(arguments).current_dir(self.folder.path());
        command.env("VPE_STATE_DIR", self.path("state")).env("VPE_PIN_DIR", self.path("bpf/vpe"));
        command
    }

    /// Starts the process, and waits until it is forwarding.
    pub fn run(&mut self, flags: &[&str]) {
        let mut run =
            self.command(&["run", "--config", "host.toml", "--engine", self.engine.name()]);
        self.run_as(run.args(flags));
    }

    /// Likewise, with any command line.
    pub fn run_as(&mut self, run: &mut Command) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut process = Process::spawn(run.stderr(log));
        eventually("the agent forwards", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the agent ended:\n{}", self.log());
            self.try_vpe(&["status"]).status.success()
        });
        self.process = Some(process);
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process.take().unwrap().stop(signal)
    }

    /// The agent's own resident memory in MB, without its mappings of the kernel's tables.
    pub fn megabytes(&self) -> f64 {
        let maps =
            fs::read_to_string(format!("/proc/{}/smaps", self.process.as_ref().unwrap().0.id()))
                .unwrap();
        let (mut table, mut kilobytes) = (false, 0.0);
        for line in maps.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["Rss:", size, _] if !table => kilobytes += size.parse::<f64>().unwrap(),
                [first, ..] if !first.ends_with(':') => table = line.ends_with("bpf-map"),
                _ => {}
            }
        }
        kilobytes * 1024.0 / 1e6
    }

    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.try_vpe(&["status", "--json"]).stdout).unwrap_or_default()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn try_vpe(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    pub fn vpe(&self, arguments: &[&str]) -> String {
        let output = self.try_vpe(arguments);
        assert!(
            output.status.success(),
            "vpe {arguments:?} failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// What a command that must fail says.
    #[track_caller]
    pub fn refusal(&self, arguments: &[&str]) -> String {
        let output = self.try_vpe(arguments);
        assert_eq!(output.status.code(), Some(1), "vpe {arguments:?} did not fail");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub fn apply(&self, config: &str) {
        fs::write(self.path("host.toml"), config).unwrap();
        self.vpe(&["apply", "host.toml"]);
    }

    pub fn show(&self, table: &str) -> Vec<Value> {
        match serde_json::from_str(&self.vpe(&["show", table, "--json"])).unwrap() {
            Value::Array(rows) => rows,
            counters => ["drops", "events"]
                .iter()
                .flat_map(|kind| counters[kind].as_array().unwrap().clone())
                .collect(),
        }
    }

    /// The row of `table` that has this name, or null.
    pub fn row(&self, table: &str, name: &str) -> Value {
        self.show(table)
            .into_iter()
            .find(|row| row["name"] == name || row["remote"] == name)
            .unwrap_or_default()
    }

    pub fn bgp(&self) -> Value {
        serde_json::from_str(&self.vpe(&["show", "bgp", "--json"])).unwrap()
    }

    pub fn peer(&self, name: &str) -> Value {
        let report: Value =
            serde_json::from_str(&self.vpe(&["show", "bgp", "--peers", "--json"])).unwrap();
        report["peers"]
            .as_array()
            .unwrap()
            .iter()
            .find(|peer| peer["name"] == name)
            .unwrap()
            .clone()
    }

    /// None if the prefix has no route, or discards.
    pub fn next_hops(&self, vrf: &str, prefix: &str) -> Vec<Value> {
        let route = self
            .show("routes")
            .into_iter()
            .find(|route| route["vrf"] == vrf && route["prefix"] == prefix);
        route.and_then(|route| route["via"].as_array().cloned()).unwrap_or_default()
    }

    /// A drop reason's or an event's counter.
    pub fn count(&self, name: &str) -> u64 {
        self.row("drops", name)["packets"].as_u64().unwrap()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for table in ["ports", "tunnels", "drops", "bgp"] {
                eprintln!("{}", String::from_utf8_lossy(&self.try_vpe(&["show", table]).stdout));
            }
            eprintln!("{}", self.log());
        }
        self.process = None;
        for folder in ["bpf", "state"] {
            let _ = umount2(&self.path(folder), MntFlags::MNT_DETACH);
        }
    }
}
