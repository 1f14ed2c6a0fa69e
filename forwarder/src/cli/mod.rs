//! The `vpe` command.

mod agent;
mod offline;
mod show;
pub mod table;

use std::io::{ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::loader::folders::Folders;
use crate::state::file::File;
use crate::xsk::Engine;

/// A virtual PE for hypervisor hosts: VRFs over MPLS-over-UDP, MPLS-over-GRE and VXLAN, in XDP
#[derive(Parser)]
#[command(name = "vpe", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Folders")]
    folders: Folders,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent. Forwarding goes on after it stops
    Run {
        /// The host file. Without one, the state comes from `vpe apply` and the API
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Where packets are forwarded: xdp (in the kernel) or af-xdp (in workers)
        #[arg(long, default_value = "xdp")]
        engine: Engine,
        /// Log details, and every packet's verdict. This slows forwarding
        #[arg(long)]
        debug: bool,
    },
    /// Exit with 0 if the given state is forwarding, and say why if it is not
    Status {
        /// Keep trying for this long
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        wait: u32,
        #[arg(long)]
        json: bool,
    },
    /// Validate a host file
    Check {
        file: PathBuf,
        /// Print the state with every default filled in
        #[arg(long)]
        json: bool,
    },
    /// Replace the host file's part of the running state, all or nothing
    Apply { file: PathBuf },
    /// Detach everything, restore every setting that was changed, and stop the agent
    Unload,
    /// Give the host back an interface that is no longer a port
    Release { interface: String },
    /// Print the agent's tables and counters
    Show(show::Arguments),
    /// Run a capture through the pipeline, without root or interfaces
    Replay(offline::Replay),
}

fn start_logging(debug: bool) {
    let own = if debug { Level::DEBUG } else { Level::INFO };
    let filter = Targets::new()
        .with_default(Level::WARN)
        .with_targets([("forwarder", own), ("vpe_bpf", own)]);
    let stderr = std::io::stderr;
    let format = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_ansi(stderr().is_terminal())
        .with_writer(stderr);
    tracing_subscriber::registry().with(format.log_internal_errors(false)).with(filter).init();
}

async fn dispatch(Arguments { command, folders }: Arguments) -> Result<ExitCode> {
    start_logging(matches!(command, Command::Run { debug: true, .. }));
    match command {
        Command::Run { config, engine, debug } => {
            let file = config.as_deref().map_or_else(|| File::new("", Vec::new()), File::open)?;
            crate::agent::run::run(&folders, file, engine, debug).await?;
        }
        Command::Status { wait, json } => return agent::status(&folders, wait, json).await,
        Command::Check { file, json } => offline::check(&file, json)?,
        Command::Apply { file } => agent::apply(&folders, &file).await?,
        Command::Unload => agent::unload(&folders).await?,
        Command::Release { interface } => agent::release(&folders, interface).await?,
        Command::Show(arguments) => show::show(&folders, arguments).await?,
        Command::Replay(arguments) => offline::replay(&arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Into::into)
        .and_then(|runtime| {
            let result = runtime.block_on(dispatch(arguments));
            runtime.shutdown_background();
            result
        });
    result.unwrap_or_else(|error| {
        // Whoever closed the pipe has read all they wanted.
        if error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        eprintln!("vpe: {error:#}");
        ExitCode::FAILURE
    })
}
