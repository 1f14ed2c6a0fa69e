//! `vpe lab`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use super::table::say;
use crate::lab::{INTERRUPTED, Lab, summary};
use crate::xsk::Engine;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build the network and leave it running. Run it again to apply an edited file
    Up {
        /// The intent file
        file: PathBuf,
        /// Where the hosts forward: xdp or af-xdp
        #[arg(long, default_value = "xdp")]
        engine: Engine,
    },
    /// Remove the network
    Down {
        /// The intent file
        file: PathBuf,
    },
    /// Run a command in a host, guest or service instance. On a host, `vpe` talks to its agent
    Exec {
        /// The intent file
        file: PathBuf,
        /// A host, guest or service instance
        machine: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Build the network, check every allowed and forbidden pair with real traffic, and remove it
    Run {
        /// The intent file
        file: PathBuf,
        /// Where the hosts forward: xdp or af-xdp
        #[arg(long, default_value = "xdp")]
        engine: Engine,
        /// Also print a host's routes and counters, and a tunnel packet
        #[arg(long)]
        show: bool,
        /// Then change to this intent file under live traffic, and check again
        #[arg(long, value_name = "FILE")]
        then: Option<PathBuf>,
    },
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Up { file, engine } => {
            Ok(say!("{} is up: {}", file.display(), summary(&Lab::of(&file)?.up(&file, engine)?))?)
        }
        Command::Down { file } => Lab::of(&file)?.down(),
        Command::Exec { file, machine, command } => Lab::of(&file)?.exec(&machine, &command),
        Command::Run { file, engine, show, then } => {
            Lab::of(&file)?.run(&file, engine, then.as_deref(), show)
        }
    }
}

pub async fn lab(command: Command) -> Result<()> {
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut signals = signal(kind)?;
        tokio::spawn(async move {
            signals.recv().await;
            INTERRUPTED.store(true, Ordering::Relaxed);
        });
    }
    tokio::task::spawn_blocking(|| execute(command)).await?
}
