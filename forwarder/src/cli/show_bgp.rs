//! `vpe show bgp`.

use anyhow::Result;
use serde::Serialize;
use tokio_stream::StreamExt;

use super::table::{or_dash, print_json, print_table, say};
use crate::api::client::{RoutingClient, refusal};
use crate::proto;

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: proto::BgpStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    routes: Option<Vec<proto::BgpRoute>>,
}

fn peer_row(peer: proto::PeerStatus) -> [String; 8] {
    let syncing = peer.state == "established" && !peer.awaited.is_empty();
    [
        peer.name,
        peer.asn.to_string(),
        peer.state + if syncing { ", syncing" } else { "" },
        format!("{}s", peer.seconds),
        peer.received.to_string(),
        peer.advertised.to_string(),
        peer.families.chunks(4).map(|line| line.join(" ")).collect::<Vec<_>>().join("\n"),
        peer.last_error.unwrap_or_default(),
    ]
}

fn route_row(route: proto::BgpRoute) -> [String; 7] {
    let outcome = |outcome: &proto::BgpOutcome| match (&outcome.vrf, outcome.imported) {
        (Some(vrf), true) => format!("in {vrf}: {}", outcome.reason),
        (Some(vrf), false) => format!("not in {vrf}: {}", outcome.reason),
        (None, _) => outcome.reason.clone(),
    };
    let number = route
        .label
        .map(|label| format!(" label {label}"))
        .or(route.vni.map(|vni| format!(" vni {vni}")));
    [
        route.family,
        or_dash(route.rd),
        route.prefix,
        route.peer + if route.stale { ", stale" } else { "" },
        or_dash(route.next_hop) + &number.unwrap_or_default(),
        route.targets.join("\n"),
        route.outcomes.iter().map(outcome).collect::<Vec<_>>().join("\n"),
    ]
}

/// `routes` is `None` for the peers alone.
pub async fn show(
    mut agent: RoutingClient,
    routes: Option<proto::ListRequest>,
    json: bool,
) -> Result<()> {
    let status = agent.get_bgp(proto::GetBgpRequest {}).await.map_err(refusal)?.into_inner();
    let routes = match routes {
        Some(request) => {
            let stream = agent.list_bgp_routes(request).await.map_err(refusal)?.into_inner();
            Some(stream.collect::<Result<Vec<_>, _>>().await.map_err(refusal)?)
        }
        None => None,
    };
    if json {
        return Ok(print_json(&Report { status, routes })?);
    }
    let Some(asn) = status.asn else { return Ok(say!("The state has no [bgp].")?) };
    say!("AS {asn}, router ID {}\n", status.router_id())?;
    print_table(
        ["PEER", "AS", "STATE", "FOR", "IN", "OUT", "FAMILIES", "LAST ERROR"],
        status.peers.into_iter().map(peer_row),
    )?;
    // A subscription is no route to anywhere.
    let Some(routes) =
        routes.map(|routes| routes.into_iter().filter(|route| route.family != "rt-constraint"))
    else {
        return Ok(());
    };
    say!()?;
    Ok(print_table(
        ["FAMILY", "RD", "ROUTE", "FROM", "NEXT HOP", "TARGETS", "OUTCOME"],
        routes.map(route_row),
    )?)
}
