//! The `vpe` command.

mod agent;
mod lab;
mod offline;
mod plan;
mod show;
mod show_bgp;
mod show_slices;
pub mod table;

use std::io::{ErrorKind, IsTerminal};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::api::server::Remote;
use crate::api::tls::Credentials;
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
        /// Also serve the API on this TCP address, with mutual TLS
        #[arg(long, value_name = "ADDRESS:PORT", requires_all = ["tls_ca", "tls_certificate", "tls_key"])]
        listen: Option<SocketAddr>,
        /// The authority whose certificates may use the API over TCP (PEM)
        #[arg(long, value_name = "FILE", requires = "listen")]
        tls_ca: Option<PathBuf>,
        /// This agent's certificate (PEM)
        #[arg(long, value_name = "FILE", requires = "listen")]
        tls_certificate: Option<PathBuf>,
        /// Its private key (PEM)
        #[arg(long, value_name = "FILE", requires = "listen")]
        tls_key: Option<PathBuf>,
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
    /// Compile and prove an intent file, and print its chains and what would change
    Plan(plan::Arguments),
    /// Keep the agents in step with an intent file, following its edits
    Controller {
        file: PathBuf,
        /// Reach each host at DIR/HOST/api.sock instead of at its `api`
        #[arg(long, value_name = "DIR")]
        socket_dir: Option<PathBuf>,
    },
    /// Run an intent file as network namespaces on this machine
    #[command(subcommand)]
    Lab(lab::Command),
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
        Command::Run { config, engine, listen, tls_ca, tls_certificate, tls_key, debug } => {
            let credentials = tls_ca
                .zip(tls_certificate)
                .zip(tls_key)
                .map(|((ca, certificate), key)| Credentials { ca, certificate, key });
            let remote = listen
                .zip(credentials)
                .map(|(address, credentials)| Remote::listen(address, &credentials))
                .transpose()?;
            let file = config.as_deref().map_or_else(|| File::new("", Vec::new()), File::open)?;
            crate::agent::run::run(&folders, file, engine, remote, debug).await?;
        }
        Command::Status { wait, json } => return agent::status(&folders, wait, json).await,
        Command::Check { file, json } => offline::check(&file, json)?,
        Command::Apply { file } => agent::apply(&folders, &file).await?,
        Command::Unload => agent::unload(&folders).await?,
        Command::Release { interface } => agent::release(&folders, interface).await?,
        Command::Show(arguments) => show::show(&folders, arguments).await?,
        Command::Plan(arguments) => plan::plan(arguments).await?,
        Command::Controller { file, socket_dir } => {
            crate::controller::run(&file, socket_dir).await?
        }
        Command::Lab(command) => lab::lab(command).await?,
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
