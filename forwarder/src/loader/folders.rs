//! The two folders that make one agent distinct from another.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

pub const BPF_MOUNT_POINT: &str = "/sys/fs/bpf";

#[derive(Clone, Debug, clap::Args)]
pub struct Folders {
    /// Holds the API socket, and what the agent saves
    #[arg(
        long,
        global = true,
        env = "VPE_STATE_DIR",
        default_value = "/var/lib/vpe",
        value_name = "DIR"
    )]
    pub state_dir: PathBuf,
    /// Holds the pinned tables and links; on a BPF file system
    #[arg(
        long,
        global = true,
        env = "VPE_PIN_DIR",
        default_value = "/sys/fs/bpf/vpe",
        value_name = "DIR"
    )]
    pub pin_dir: PathBuf,
}

/// Keeps other agents out of the folders until it is dropped.
pub struct Lock(#[expect(dead_code, reason = "held for their locks")] Vec<File>);

pub fn create_private(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create {}", path.display()))
}

pub fn is_bpf_file_system(path: &Path) -> bool {
    let existing = path.ancestors().find_map(|folder| statfs(folder).ok());
    existing.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

pub fn mount_bpf_file_system(path: &Path) -> Result<()> {
    mount(Some("bpf"), path, Some("bpf"), MsFlags::empty(), Some("mode=700"))
        .with_context(|| format!("cannot mount a BPF file system on {}", path.display()))
}

impl Folders {
    pub fn socket(&self) -> PathBuf {
        self.state_dir.join("api.sock")
    }

    pub fn records(&self) -> PathBuf {
        self.state_dir.join("interfaces")
    }

    /// The labels and RDs that BGP has allocated.
    pub fn numbers(&self) -> PathBuf {
        self.state_dir.join("labels.json")
    }

    /// What a graceful restart must know of the BGP peers.
    pub fn peers(&self) -> PathBuf {
        self.state_dir.join("peers.json")
    }

    pub fn failures(&self) -> PathBuf {
        self.state_dir.join("failures.json")
    }

    pub fn api_state(&self) -> PathBuf {
        self.state_dir.join("api.state")
    }

    pub fn applied_file(&self) -> PathBuf {
        self.state_dir.join("file.state")
    }

    /// Removes what an agent has saved, and the state folder if nothing else is in it.
    pub fn clear(&self) -> Result<()> {
        for path in [
            self.numbers(),
            self.peers(),
            self.failures(),
            self.api_state(),
            self.applied_file(),
            self.socket(),
        ] {
            super::pins::remove_file(&path.with_extension("new"))?;
            super::pins::remove_file(&path)?;
        }
        crate::state::journal::clear_staging(&self.state_dir);
        let _ =
            std::fs::remove_dir(self.records()).and_then(|()| std::fs::remove_dir(&self.state_dir));
        Ok(())
    }

    pub fn links(&self) -> PathBuf {
        self.pin_dir.join("links")
    }

    pub fn create(&self) -> Result<()> {
        let pins = std::path::absolute(&self.pin_dir)?;
        if !is_bpf_file_system(&pins) {
            if !pins.starts_with(BPF_MOUNT_POINT) {
                bail!(
                    "{0} is not on a BPF file system; create it and run `mount -t bpf bpf {0}`",
                    pins.display()
                );
            }
            mount_bpf_file_system(Path::new(BPF_MOUNT_POINT))?;
        }
        create_private(&self.records())?;
        create_private(&self.links())
    }

    pub fn lock(&self) -> Result<Lock> {
        let mut files = Vec::new();
        for path in [&self.state_dir, &self.pin_dir].into_iter().filter(|path| path.exists()) {
            let file =
                File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
            match file.try_lock() {
                Ok(()) => files.push(file),
                Err(TryLockError::WouldBlock) => {
                    bail!(
                        "another agent is using {}; stop it, or choose other folders",
                        path.display()
                    )
                }
                Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
            }
        }
        Ok(Lock(files))
    }
}
