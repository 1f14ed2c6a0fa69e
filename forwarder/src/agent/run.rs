//! `vpe run`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use aya_log::EbpfLogger;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use super::maintenance::Maintenance;
use super::{Agent, Shared};
use crate::api;
use crate::loader::folders::Folders;
use crate::state::file::File;
use crate::xsk::Engine;

pub struct Options {
    pub config: Option<PathBuf>,
    pub engine: Engine,
    pub remote: Option<api::server::Remote>,
    pub metrics: Option<SocketAddr>,
    pub debug: bool,
}

/// Applies the host file again. A bad one changes nothing.
fn reload(agent: Shared, path: &Path) {
    let request = api::client::apply_request(path);
    match request
        .and_then(|request| api::updates::apply_file(agent, request).map_err(api::client::refusal))
    {
        Ok(response) => tracing::info!(generation = response.generation, "reloaded"),
        Err(error) => tracing::error!(error = format!("{error:#}"), "cannot reload"),
    }
}

/// Serves until a signal or an unload. Forwarding outlives it.
pub async fn run(
    folders: &Folders,
    Options { config, engine, remote, metrics, debug }: Options,
) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        tracing::warn!(
            "not running as root; the agent needs CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK"
        );
    }
    // Each queue of each interface may have a socket.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let file = config.as_deref().map(File::open).transpose()?;
    folders.create()?;
    let _lock = folders.lock()?;
    let listener = api::server::listen(&folders.socket())?;

    let bind = |address| {
        std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address}"))
    };
    let metrics = metrics.map(bind).transpose()?;

    let maintenance = Maintenance::subscribe()?;
    let mut agent = Agent::start(folders, file, engine, debug)?;
    if debug {
        print_datapath_log(&mut agent)?;
    }
    tracing::info!(%engine, socket = %folders.socket().display(), "running");
    let agent = Shared(Arc::new(Mutex::new(agent)));
    maintenance.spawn(agent.clone())?;
    super::bgp::spawn(agent.clone())?;

    if let Some(listener) = metrics {
        listener.set_nonblocking(true)?;
        tokio::spawn(super::metrics::serve(listener.try_into()?, agent.clone()));
    }
    let reloaded = agent.clone();
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            let (agent, config) = (reloaded.clone(), config.clone());
            let _ =
                tokio::task::spawn_blocking(move || config.map(|path| reload(agent, &path))).await;
        }
    });
    // Only systemd listens.
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);

    let unloaded = Arc::new(Notify::new());
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => tracing::info!("stopping; forwarding goes on until `vpe unload`"),
            _ = interrupt.recv() => tracing::info!("stopping; forwarding goes on until `vpe unload`"),
            () = unloaded.notified() => tracing::info!("unloaded"),
        }
    };
    let served =
        api::server::serve(listener, remote, agent.clone(), Arc::clone(&unloaded), stop).await;
    let _ = std::fs::remove_file(folders.socket());
    // Lets a change that is under way finish, and keeps the next from starting.
    let mut last = agent.lock();
    last.stop();
    std::mem::forget(last);
    served
}

fn print_datapath_log(agent: &mut Agent) -> Result<()> {
    let logger =
        EbpfLogger::init(&mut agent.programs.ebpf).context("cannot read the datapath's log")?;
    // SAFETY: the logger owns its descriptor, and never replaces it.
    let mut logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) }?;
    tokio::spawn(async move {
        while let Ok(mut ready) = logger.readable_mut().await {
            ready.get_inner_mut().flush();
            ready.clear_ready();
        }
    });
    Ok(())
}
