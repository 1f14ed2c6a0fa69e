use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Engine, Namespace, vpe};

/// An intent file of its own, whose lab is taken down when this is dropped.
pub struct Lab {
    folder: TempDir,
    engine: Engine,
}

impl Lab {
    pub fn example(name: &str) -> String {
        std::fs::read_to_string(format!("{}/../examples/{name}.toml", env!("CARGO_MANIFEST_DIR")))
            .unwrap()
    }

    pub fn new(engine: Engine, intent: &str) -> Self {
        let lab = Self { folder: TempDir::with_prefix("vpe-lab-").unwrap(), engine };
        std::fs::write(lab.file(), intent).unwrap();
        lab
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("intent.toml")
    }

    pub fn command(&self, verb: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(vpe());
        command.args(["lab", verb]).arg(self.file()).args(arguments);
        command.args(
            matches!(verb, "up" | "run")
                .then_some(["--engine", self.engine.name()])
                .into_iter()
                .flatten(),
        );
        command
    }

    #[track_caller]
    pub fn vpe(&self, verb: &str, arguments: &[&str]) -> String {
        let output = self.command(verb, arguments).output().unwrap();
        let [out, errors] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(output.status.success(), "vpe lab {verb} {arguments:?} failed:\n{out}{errors}");
        out
    }

    /// Brings it up, or changes it, to `intent`.
    #[track_caller]
    pub fn up(&self, intent: &str) {
        std::fs::write(self.file(), intent).unwrap();
        self.vpe("up", &[]);
    }

    pub fn machine(&self, name: &str) -> Namespace {
        Namespace::named(self.vpe("exec", &[name, "ip", "netns", "identify"]).trim())
    }

    pub fn show(&self, host: &str, table: &str) -> Vec<Value> {
        serde_json::from_str(&self.vpe("exec", &[host, "vpe", "show", table, "--json"])).unwrap()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let _ = self.command("down", &[]).status();
    }
}
