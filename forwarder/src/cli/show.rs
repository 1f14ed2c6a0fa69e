//! `vpe show`.

use anyhow::{Result, ensure};
use serde::Serialize;
use tokio_stream::StreamExt;
use tonic::{Response, Status, Streaming};

use super::table::{or_dash, print_json, print_table, say};
use crate::api::client::{connect, connect_routing, refusal};
use crate::loader::folders::Folders;
use crate::proto;
use crate::state::render::describe;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Table {
    /// Fabric interfaces and ports, with their hooks and counters
    Ports,
    /// Each VRF with its numbers of ports, routes and flows
    Vrfs,
    /// The route in use for each prefix, and who gave it
    Routes,
    /// Where each label and VNI leads
    Labels,
    /// The members of routes that have several or are sticky
    Groups,
    /// The underlay's paths to each remote host
    Tunnels,
    /// The member that each flow is pinned to
    Flows,
    /// Dropped packets by reason, and other counters
    Drops,
    /// The BGP peers, and why each of their routes was or was not imported
    Bgp,
    /// The BGP-LS filters that VRFs import, with their paths and counters
    Slices,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Which table
    table: Table,
    /// Only what belongs to this VRF
    #[arg(long)]
    vrf: Option<String>,
    /// With `bgp`: the peers, without their routes
    #[arg(long, conflicts_with = "vrf")]
    peers: bool,
    /// Print JSON for programs
    #[arg(long)]
    json: bool,
}

async fn print<T: Serialize, const N: usize>(
    answer: Result<Response<Streaming<T>>, Status>,
    json: bool,
    heading: [&str; N],
    row: impl Fn(T) -> [String; N],
) -> Result<()> {
    let items: Vec<T> =
        answer.map_err(refusal)?.into_inner().collect::<Result<_, _>>().await.map_err(refusal)?;
    Ok(if json { print_json(&items) } else { print_table(heading, items.into_iter().map(row)) }?)
}

fn lines<T>(items: &[T], line: impl Fn(&T) -> String) -> String {
    items.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn port_row(port: proto::PortStatus) -> [String; 9] {
    let hook = or_dash(port.hook)
        + &port.af_xdp.map(|mode| format!(" + af-xdp {mode}")).unwrap_or_default();
    let (rx, tx) = (port.rx_packets.to_string(), port.tx_packets.to_string());
    [
        port.name,
        port.kind,
        or_dash(port.vrf),
        port.state,
        hook,
        or_dash(port.mac),
        rx,
        tx,
        port.detail.unwrap_or_default(),
    ]
}

fn vrf_row(vrf: proto::VrfStatus) -> [String; 7] {
    let (gateways, flows) = (vrf.gateways.join(" "), format!("{}/{}", vrf.flows, vrf.max_flows));
    [
        vrf.name,
        or_dash(vrf.label),
        or_dash(vrf.vni),
        vrf.ports.to_string(),
        vrf.routes.to_string(),
        flows,
        gateways,
    ]
}

fn route_row(route: proto::RouteStatus) -> [String; 4] {
    let via = match (&route.via[..], &*route.origin) {
        ([], "gateway") => "this host".into(),
        ([], _) => "discard".into(),
        (via, _) => lines(via, describe),
    };
    [route.vrf, route.prefix, route.origin + if route.sticky { ", sticky" } else { "" }, via]
}

fn group_row(group: proto::GroupStatus) -> [String; 5] {
    let member = |member: &proto::MemberStatus| {
        or_dash(member.via.as_ref().map(describe)) + if member.up { "" } else { " (down)" }
    };
    let sticky = if group.sticky { "yes" } else { "no" };
    [
        group.id.to_string(),
        group.routes.to_string(),
        sticky.into(),
        group.hash.join(","),
        lines(&group.members, member),
    ]
}

fn tunnel_row(tunnel: proto::TunnelStatus) -> [String; 4] {
    let path = |path: &proto::TunnelPath| {
        format!("{} {} {}", path.interface, path.neighbour, or_dash(path.mac.as_ref()))
    };
    [
        tunnel.remote,
        tunnel.state + if tunnel.bfd { ", bfd" } else { "" },
        tunnel.mtu.to_string(),
        lines(&tunnel.paths, path),
    ]
}

fn flow_row(flow: proto::FlowStatus) -> [String; 7] {
    let end = |address: &str, port| {
        if address.contains(':') {
            format!("[{address}]:{port}")
        } else {
            format!("{address}:{port}")
        }
    };
    let (source, destination) =
        (end(&flow.source, flow.source_port), end(&flow.destination, flow.destination_port));
    let state = flow.state + if flow.reverse { ", reverse" } else { "" };
    [
        flow.vrf,
        flow.protocol,
        source,
        destination,
        state,
        format!("{}s", flow.expires_in_seconds),
        or_dash(flow.via.as_ref().map(describe)),
    ]
}

fn print_counters(counters: proto::Counters) -> Result<()> {
    let rows = |counters: Vec<proto::Counter>| -> Vec<[String; 3]> {
        let counted = counters.into_iter().filter(|counter| counter.packets != 0);
        counted
            .map(|counter| [counter.name, counter.packets.to_string(), counter.description])
            .collect()
    };
    let (drops, events) = (rows(counters.drops), rows(counters.events));
    if drops.is_empty() {
        say!("No packet was dropped.")
    } else {
        print_table(["DROP", "PACKETS", "MEANING"], drops)
    }?;
    if !events.is_empty() {
        say!()?;
        print_table(["EVENT", "PACKETS", "MEANING"], events)?;
    }
    Ok(())
}

pub async fn show(
    folders: &Folders,
    Arguments { table, vrf, peers, json }: Arguments,
) -> Result<()> {
    ensure!(!peers || matches!(table, Table::Bgp), "--peers goes only with `bgp`");
    let mut agent = connect(&folders.socket()).await?;
    let request = proto::ListRequest { vrf };
    match table {
        Table::Ports => {
            let heading = ["NAME", "KIND", "VRF", "STATE", "HOOK", "MAC", "RX", "TX", ""];
            print(agent.list_ports(request).await, json, heading, port_row).await
        }
        Table::Vrfs => {
            let heading = ["NAME", "LABEL", "VNI", "PORTS", "ROUTES", "FLOWS", "GATEWAYS"];
            print(agent.list_vrfs(request).await, json, heading, vrf_row).await
        }
        Table::Routes => {
            print(
                agent.list_routes(request).await,
                json,
                ["VRF", "PREFIX", "ORIGIN", "VIA"],
                route_row,
            )
            .await
        }
        Table::Labels => {
            let row = |label: proto::LabelStatus| {
                [or_dash(label.label), or_dash(label.vni), label.vrf, or_dash(label.port)]
            };
            print(agent.list_labels(request).await, json, ["LABEL", "VNI", "VRF", "PORT"], row)
                .await
        }
        Table::Groups => {
            print(
                agent.list_groups(request).await,
                json,
                ["ID", "ROUTES", "STICKY", "HASH", "MEMBERS"],
                group_row,
            )
            .await
        }
        Table::Tunnels => {
            print(
                agent.list_tunnels(request).await,
                json,
                ["REMOTE", "STATE", "MTU", "PATHS"],
                tunnel_row,
            )
            .await
        }
        Table::Flows => {
            let heading = ["VRF", "PROTOCOL", "SOURCE", "DESTINATION", "STATE", "EXPIRES", "VIA"];
            print(agent.list_flows(request).await, json, heading, flow_row).await
        }
        Table::Bgp => {
            super::show_bgp::show(
                connect_routing(&folders.socket()).await?,
                (!peers).then_some(request),
                json,
            )
            .await
        }
        Table::Slices => {
            let answer = connect_routing(&folders.socket()).await?.list_slices(request).await;
            print(answer, json, super::show_slices::HEADING, super::show_slices::row).await
        }
        Table::Drops => {
            ensure!(request.vrf.is_none(), "drops are counted for the whole host, not by VRF");
            let counters = agent
                .get_counters(proto::GetCountersRequest {})
                .await
                .map_err(refusal)?
                .into_inner();
            if json { Ok(print_json(&counters)?) } else { print_counters(counters) }
        }
    }
}
