//! `vpe doctor`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::table::{print_json, print_table};
use crate::api::client::{connect, refusal};
use crate::doctor::{Finding, Level, Report};
use crate::kernel::interfaces::Interfaces;
use crate::kernel::netlink::Netlink;
use crate::loader::folders::Folders;
use crate::proto;
use crate::state::file::File;
use crate::state::model::Capacity;
use crate::state::parse;
use crate::state::site::Site;

#[derive(clap::Args)]
pub struct Arguments {
    /// The host file whose interfaces to check. Without one, those of the running agent
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON for programs
    #[arg(long)]
    json: bool,
}

/// The capacity too, unless an agent already has its tables.
async fn site(folders: &Folders, config: Option<PathBuf>) -> Result<(Arc<Site>, Option<Capacity>)> {
    if let Some(path) = config {
        let file = File::open(&path)?;
        let (capacity, part) = file.host_state()?;
        return Ok((
            Site::new(&[part]).map_err(|fault| file.locate(&fault))?.into(),
            Some(capacity),
        ));
    }
    let Ok(mut agent) = connect(&folders.socket()).await else {
        return Ok((Arc::default(), Some(Capacity::default())));
    };
    let state = agent.get_state(proto::GetStateRequest {}).await.map_err(refusal)?.into_inner();
    let parts = [
        parse::part(&state.file.unwrap_or_default())?,
        parse::part(&state.api.unwrap_or_default())?,
    ];
    Ok((Site::new(&parts)?.into(), None))
}

pub async fn doctor(folders: &Folders, Arguments { config, json }: Arguments) -> Result<ExitCode> {
    let ((site, capacity), mut report) = (site(folders, config).await?, Report::default());
    report.machine(folders, &site, capacity);
    report.interfaces(
        &site,
        &Netlink::open()
            .and_then(|netlink| Interfaces::read(&netlink))
            .context("cannot list the interfaces")?,
    );
    let row = |finding: &Finding| {
        let level = match finding.level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        [
            level.into(),
            finding.subject.clone(),
            finding.text.clone()
                + &finding
                    .remedy
                    .as_ref()
                    .map(|remedy| format!("\nto mend it, {remedy}"))
                    .unwrap_or_default(),
        ]
    };
    let printed = if json {
        print_json(&report.0)
    } else {
        print_table(["", "SUBJECT", "FINDING"], report.0.iter().map(row))
    };
    super::table::verdict(report.0.iter().all(|finding| finding.level != Level::Problem), printed)
}
