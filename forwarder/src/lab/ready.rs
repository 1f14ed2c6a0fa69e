//! Whether a lab has come up.

use anyhow::{Result, anyhow, bail, ensure};
use tokio_stream::StreamExt;

use super::Lab;
use crate::api::client;
use crate::controller::link::{Address, Connection};
use crate::intent::Intent;
use crate::plan::{self, Plan};
use crate::proto::{self, change::Change};
use crate::state::parse::Parser;
use crate::state::store::Part;

/// The routes that a host is using, wherever they came from.
async fn routes_in_use(agent: &mut client::Client) -> Result<Part> {
    let (mut part, mut parser) = (Part::default(), Parser::default());
    let mut routes = agent.list_routes(proto::ListRequest::default()).await?.into_inner();
    while let Some(proto::RouteStatus { vrf, prefix, sticky, via, .. }) = routes.try_next().await? {
        let route = proto::Route { vrf, prefix, sticky: Some(sticky), via, ..Default::default() };
        part.apply(parser.change(&proto::Change { change: Some(Change::PutRoute(route)) })?);
    }
    Ok(part)
}

/// Every agent has the whole plan, with every instance in it, and forwards. Where BGP brings the
/// routes of `signalled`, they lead where those of `direct` would.
pub async fn check(lab: &Lab, intent: &Intent, direct: &Plan, signalled: &Plan) -> Result<()> {
    let mut connections = Vec::new();
    for host in &intent.hosts {
        connections
            .push(Connection::open(Address::Unix(lab.socket(&host.name)).connect().await?).await?);
    }
    let [hosts, direct_hosts] =
        [signalled, direct].map(|plan| plan.hosts(intent, |host| vec![&connections[host].api]));
    for (index, (host, connection)) in intent.hosts.iter().zip(&connections).enumerate() {
        if let Some((port, state)) =
            connection.ports.iter().find(|(_, state)| !matches!(&***state, "up" | "blocked"))
        {
            bail!("port {port} on {} is {state}", host.name);
        }
        // What other domains announce is the controller's to know.
        let borders =
            intent.guests.iter().any(|guest| guest.host == index && guest.external.is_some());
        let wanted = hosts.state(index);
        ensure!(
            connection.api == wanted || borders && connection.api.vrfs == wanted.vrfs,
            "the controller has not brought {} into step",
            host.name
        );
        let mut agent = client::connect(&lab.socket(&host.name)).await?;
        let status = agent.get_status(proto::GetStatusRequest {}).await?.into_inner();
        let remarks = [status.problems, status.notes].concat();
        ensure!(remarks.is_empty(), "on {}, {}", host.name, remarks.join("; "));
        if intent.signalling != crate::intent::Signalling::Direct {
            let difference = direct.difference(
                intent,
                index,
                &direct_hosts.state(index),
                &routes_in_use(&mut agent).await?,
                false,
            );
            difference
                .map_or(Ok(()), |difference| Err(anyhow!("on {}, {difference}", host.name)))?;
        }
    }
    check_slices(lab, intent).await
}

/// Each host that sends over a slice has all of its links.
async fn check_slices(lab: &Lab, intent: &Intent) -> Result<()> {
    for (slice, placed) in intent.slices.iter().zip(plan::describe::placements(intent)) {
        let (id, links) = (
            plan::slice_identity(intent, slice).map(|(_, id)| id),
            placed.map_or(0, |placed| placed.edges.len() as u64),
        );
        for host in slice.senders().iter().map(|host| &intent.hosts[*host].name) {
            let all = client::connect_routing(&lab.socket(host))
                .await?
                .list_slices(proto::ListRequest::default())
                .await?;
            let all: Vec<proto::SliceStatus> = all.into_inner().collect::<Result<_, _>>().await?;
            let whole = all
                .iter()
                .any(|status| Some(status.id) == id && status.complete && status.links_up == links);
            ensure!(whole, "{host} does not have all of slice {}", slice.name);
        }
    }
    Ok(())
}
