//! The commands that act on a running agent.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::progress::Progress;
use super::table::{plural, print_json, say};
use crate::api::client::{apply_request, connect, refusal};
use crate::loader::folders::Folders;
use crate::{loader, proto};

/// The first status that is forwarding, or else the last within `wait`.
pub async fn await_forwarding(socket: &Path, wait: Duration) -> Result<proto::Status> {
    let deadline = Instant::now() + wait;
    loop {
        let ask = async {
            Ok(connect(socket)
                .await?
                .get_status(proto::GetStatusRequest {})
                .await
                .map_err(refusal)?
                .into_inner())
        };
        let status: Result<proto::Status> = ask.await;
        if status.as_ref().is_ok_and(|status| status.forwarding) || Instant::now() >= deadline {
            return status;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn status(folders: &Folders, wait: u32, json: bool) -> Result<ExitCode> {
    let status = await_forwarding(&folders.socket(), Duration::from_secs(wait.into())).await?;
    let describe = || {
        let counts = [
            (status.vrfs, "VRF"),
            (status.ports, "port"),
            (status.routes, "route"),
            (status.flows, "flow"),
        ];
        say!(
            "{} on the {} engine: {}; generation {}",
            if status.forwarding { "forwarding" } else { "not forwarding" },
            status.engine,
            counts.map(|(count, noun)| plural(count, noun)).join(", "),
            status.generation,
        )?;
        status.problems.iter().try_for_each(|problem| say!("problem: {problem}"))?;
        status.notes.iter().try_for_each(|note| say!("note: {note}"))
    };
    super::table::verdict(status.forwarding, if json { print_json(&status) } else { describe() })
}

pub async fn apply(folders: &Folders, path: &Path) -> Result<()> {
    let request = apply_request(path)?;
    let progress = Progress::start(format!("applying {}", path.display()));
    let response = connect(&folders.socket()).await?.apply_file(request).await.map_err(refusal)?;
    drop(progress);
    Ok(say!("applied; generation {}", response.get_ref().generation)?)
}

pub async fn release(folders: &Folders, interface: String) -> Result<()> {
    connect(&folders.socket())
        .await?
        .release(proto::ReleaseRequest { interface })
        .await
        .map_err(refusal)?;
    Ok(())
}

pub async fn unload(folders: &Folders) -> Result<()> {
    let Ok(mut agent) = connect(&folders.socket()).await else {
        let _lock = folders.lock()?;
        return loader::unload(folders);
    };
    agent.unload(proto::UnloadRequest {}).await.map_err(refusal)?;
    drop(agent);
    // The next command may be `vpe run`, which needs the folders.
    let deadline = Instant::now() + Duration::from_secs(5);
    while folders.lock().is_err() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
