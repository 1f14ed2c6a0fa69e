//! `vpe plan`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use serde::Serialize;
use tokio::task::JoinSet;

use super::progress::Progress;
use super::table::{plural, print_json, say};
use crate::controller::link::{Address, Connection};
use crate::intent::Intent;
use crate::plan::{self, describe};
use crate::state::fault::unknown;
use crate::state::file::File;
use crate::state::render;
use crate::state::store::Part;

#[derive(clap::Args)]
pub struct Arguments {
    /// The intent file
    file: PathBuf,
    /// Compare with this earlier intent file instead of with the running agents
    #[arg(long, value_name = "FILE")]
    against: Option<PathBuf>,
    /// Print this host's state, as JSON that `vpe run --config` takes
    #[arg(long, value_name = "NAME", conflicts_with_all = ["mermaid", "json"])]
    host: Option<String>,
    /// Draw the chains as a Mermaid flowchart
    #[arg(long, conflicts_with = "json")]
    mermaid: bool,
    /// Print JSON for programs
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct HostReport<'a> {
    name: &'a str,
    vrfs: usize,
    ports: usize,
    routes: usize,
    /// Absent when there is nothing to compare with.
    changes: Option<Vec<String>>,
    unreachable: Option<String>,
}

/// What a host has now: over the API, and from its own file. `Err(None)` if there is nobody to ask.
type Current = Result<[Part; 2], Option<String>>;

async fn ask_agents(intent: &Intent, file: &std::path::Path) -> Result<Vec<Current>> {
    let (mut current, mut asking) = (vec![Err(None); intent.hosts.len()], JoinSet::new());
    for (index, host) in intent.hosts.iter().enumerate() {
        if let Some(address) = Address::of(intent, host, file, None)? {
            asking.spawn(async move {
                (
                    index,
                    async { anyhow::Ok(Connection::open(address.connect().await?).await?) }.await,
                )
            });
        }
    }
    for (index, answer) in asking.join_all().await {
        current[index] = answer
            .map(|connection| [connection.api, connection.file])
            .map_err(|error| Some(format!("{error:#}")));
    }
    Ok(current)
}

pub async fn plan(arguments: Arguments) -> Result<()> {
    let progress = Progress::start(format!("planning {}", arguments.file.display()));
    let (intent, plan) = plan::proven(&File::open(&arguments.file)?)?;
    drop(progress);
    if arguments.mermaid {
        return Ok(say!("{}", describe::mermaid(&intent))?);
    }
    let position =
        |intent: &Intent, name: &str| intent.hosts.iter().position(|host| *host.name == *name);
    let mut departed = Vec::new();
    let current = match &arguments.against {
        None => ask_agents(&intent, &arguments.file).await?,
        Some(path) => {
            let (old_intent, old_plan) = plan::proven(&File::open(path)?)?;
            let old = old_plan.hosts(&old_intent, |_| Vec::new());
            departed.extend(
                old_intent
                    .hosts
                    .iter()
                    .map(|host| host.name.clone())
                    .filter(|name| position(&intent, name).is_none()),
            );
            let state = |name: &str| {
                position(&old_intent, name).map(|host| old.state(host)).unwrap_or_default()
            };
            intent.hosts.iter().map(|host| Ok([state(&host.name), Part::default()])).collect()
        }
    };
    let hosts = plan.hosts(&intent, |host| current[host].iter().flatten().collect());
    if let Some(name) = &arguments.host {
        let host = position(&intent, name).ok_or_else(|| {
            anyhow!(unknown("host", name, intent.hosts.iter().map(|host| &*host.name)))
        })?;
        return Ok(print_json(&render::part(&hosts.state(host), None))?);
    }

    let report = |index: usize| {
        let [vrfs, ports, routes] = hosts.size(index);
        let changes = current[index]
            .as_ref()
            .ok()
            .map(|[api, file]| describe::changes(api, &file.complement(hosts.state(index))));
        let unreachable = current[index].as_ref().err().cloned().flatten();
        HostReport { name: &intent.hosts[index].name, vrfs, ports, routes, changes, unreachable }
    };
    let reports: Vec<HostReport<'_>> = (0..intent.hosts.len()).map(report).collect();
    let departed: Vec<&str> = departed.iter().map(|name| &**name).collect();
    if arguments.json {
        return Ok(print_json(
            &serde_json::json!({ "proven": true, "hosts": reports, "removed_hosts": departed }),
        )?);
    }
    say!("{}{}", describe::chains(&intent), describe::slices(&intent))?;
    for host in reports {
        let size = [(host.vrfs, "VRF"), (host.ports, "port"), (host.routes, "route")]
            .map(|(count, noun)| plural(count, noun));
        let changes =
            host.changes.as_ref().map(|changes| format!("; {}", plural(changes.len(), "change")));
        say!(
            "host {}: {}{}",
            host.name,
            size.join(", "),
            changes.or(host.unreachable.map(|error| format!("; {error}"))).unwrap_or_default()
        )?;
        host.changes.iter().flatten().try_for_each(|change| say!("  {change}"))?;
    }
    departed.iter().try_for_each(|name| say!("host {name}: removed"))?;
    Ok(say!(
        "\nProven: no loop, no black hole, no way round a chain or between tenants, and the same stateful instances both ways."
    )?)
}
