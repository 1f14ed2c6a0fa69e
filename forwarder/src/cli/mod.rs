//! The `vpe` command.

mod agent;
mod doctor;
mod explain;
mod lab;
mod logging;
mod offline;
mod plan;
mod progress;
mod reference;
mod show;
mod show_bgp;
mod show_slices;
pub mod table;
mod top;
mod trace;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::api::server::Remote;
use crate::api::tls::Credentials;
use crate::loader::folders::Folders;
use crate::xsk::Engine;

/// A virtual PE for hypervisor hosts: VRFs over MPLS-over-UDP, MPLS-over-GRE and VXLAN, in XDP
#[derive(Parser)]
#[command(
    name = "vpe",
    version,
    after_help = "Start with `vpe doctor`, or try `vpe lab run` on an example.

Exit codes: 0 for success, 1 for a failure or a refusal, 2 for wrong usage."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The form of the log on standard error
    #[arg(
        long,
        global = true,
        env = "VPE_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: logging::Format,
    #[command(flatten, next_help_heading = "Folders")]
    folders: Folders,
}

#[derive(Subcommand)]
enum Command {
    /// Run the agent. Forwarding goes on after it stops
    Run {
        /// The host file, which SIGHUP reads again. Without one, the file that was last applied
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
        /// Serve Prometheus metrics on this TCP address, at /metrics
        #[arg(long, value_name = "ADDRESS:PORT")]
        metrics: Option<SocketAddr>,
        /// Log details, and every packet's verdict. This slows forwarding
        #[arg(long)]
        debug: bool,
    },
    /// Exit with 0 if the given state is forwarding, and say why if it is not
    Status {
        /// Keep trying for this long
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        wait: u32,
        /// Print JSON for programs
        #[arg(long)]
        json: bool,
    },
    /// Validate a host file
    Check {
        /// The host file, in TOML or JSON
        file: PathBuf,
        /// Print the state with every default filled in
        #[arg(long)]
        json: bool,
    },
    /// Replace the host file's part of the running state, all or nothing
    Apply {
        /// The host file, in TOML or JSON
        file: PathBuf,
    },
    /// Detach everything, restore every setting, remove the saved state, and stop the agent
    Unload,
    /// Give the host back an interface that is no longer a port
    Release {
        /// As `vpe show ports` lists it
        interface: String,
    },
    /// Print the agent's tables and counters
    Show(show::Arguments),
    /// Say where a packet would go, and why
    Explain(explain::Arguments),
    /// Watch live packets and drops, as text or as pcapng
    Trace(trace::Arguments),
    /// Watch the rates of ports, VRFs, group members and drops
    Top(top::Arguments),
    /// Check the kernel, privileges and interfaces, and say how to mend what is wrong
    Doctor(doctor::Arguments),
    /// Run a capture through the pipeline, without root or interfaces
    Replay(offline::Replay),
    /// Compile and prove an intent file, and print its chains and what would change
    Plan(plan::Arguments),
    /// Keep the agents in step with an intent file, following its edits
    Controller {
        /// The intent file
        file: PathBuf,
        /// Reach each host at DIR/HOST/api.sock instead of at its `api`
        #[arg(long, value_name = "DIR")]
        socket_dir: Option<PathBuf>,
    },
    /// Run an intent file as network namespaces on this machine
    #[command(subcommand)]
    Lab(lab::Command),
    /// Print the JSON Schema of a kind of file
    Schema {
        /// Which kind
        file: reference::FileKind,
    },
    /// Print a shell's completion script
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man {
        /// Write a page for every command to this folder instead
        #[arg(long, value_name = "DIR")]
        into: Option<PathBuf>,
    },
}

async fn dispatch(Arguments { command, log_format, folders }: Arguments) -> Result<ExitCode> {
    logging::start(log_format, matches!(command, Command::Run { debug: true, .. }));
    match command {
        Command::Run {
            config,
            engine,
            listen,
            tls_ca,
            tls_certificate,
            tls_key,
            metrics,
            debug,
        } => {
            let credentials = tls_ca
                .zip(tls_certificate)
                .zip(tls_key)
                .map(|((ca, certificate), key)| Credentials { ca, certificate, key });
            let remote = listen
                .zip(credentials)
                .map(|(address, credentials)| Remote::listen(address, &credentials))
                .transpose()?;
            crate::agent::run::run(
                &folders,
                crate::agent::run::Options { config, engine, remote, metrics, debug },
            )
            .await?;
        }
        Command::Status { wait, json } => return agent::status(&folders, wait, json).await,
        Command::Check { file, json } => offline::check(&file, json)?,
        Command::Apply { file } => agent::apply(&folders, &file).await?,
        Command::Unload => agent::unload(&folders).await?,
        Command::Release { interface } => agent::release(&folders, interface).await?,
        Command::Show(arguments) => show::show(&folders, arguments).await?,
        Command::Explain(arguments) => explain::explain(&folders, arguments).await?,
        Command::Trace(arguments) => trace::trace(&folders, arguments).await?,
        Command::Top(arguments) => top::top(&folders, arguments).await?,
        Command::Doctor(arguments) => return doctor::doctor(&folders, arguments).await,
        Command::Schema { file } => reference::print(file.schema().as_bytes())?,
        Command::Completions { shell } => reference::completions(Arguments::command(), shell)?,
        Command::Man { into } => reference::manual(Arguments::command(), into.as_deref())?,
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
    let json_log = arguments.log_format == logging::Format::Json;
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
            .chain()
            .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
            .any(|error| error.kind() == ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        if json_log {
            tracing::error!(error = format!("{error:#}"), "stopped");
        } else {
            table::remark(&format!("{error:#}"));
        }
        ExitCode::FAILURE
    })
}

#[test]
fn every_command_and_argument_has_help() {
    fn unexplained(command: &clap::Command) -> Vec<String> {
        let own = command
            .get_arguments()
            .filter(|argument| argument.get_help().is_none())
            .map(|argument| format!("{command} {}", argument.get_id()));
        own.chain(command.get_about().is_none().then(|| command.to_string()))
            .chain(command.get_subcommands().flat_map(unexplained))
            .collect()
    }
    Arguments::command().debug_assert();
    assert_eq!(unexplained(&Arguments::command()), [""; 0]);
}
