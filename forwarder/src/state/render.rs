//! From the model back to the schema, with every default spelt out.

use std::fmt::Write;

use super::bgp::Bgp;
use super::model::{Capacity, Framing, HashField, Hop, Host, Mirror, Paths, Port, Via, Vrf};
use super::rule::Rule;
use super::segments::render_transit;
use super::signalling::PortPeer;
use super::store::{Change, Part};
use super::types::{Destination, Label, Name, Prefix, Vni};
use crate::proto;

pub fn texts<T: ToString>(items: &[T]) -> Vec<String> {
    items.iter().map(T::to_string).collect()
}

pub fn text<T: ToString>(item: Option<T>) -> Option<String> {
    item.as_ref().map(T::to_string)
}

fn host(host: &Host) -> proto::Host {
    proto::Host {
        address: host.address.to_string(),
        address6: text(host.address6),
        fabric: texts(&host.fabric),
        peers: texts(&host.peers),
        gateway_mac: Some(host.gateway_mac.to_string()),
        udp_port: Some(host.udp_port.into()),
        accept_udp_ports: host.accept_udp_ports.iter().map(|port| (*port).into()).collect(),
        vxlan_port: Some(host.vxlan_port.into()),
        zero_checksum: Some(host.zero_checksum),
        clamp_mss: Some(host.clamp_mss),
        salt: Some(host.salt),
        flow_idle: Some(host.flow_idle),
        flow_tcp_idle: Some(host.flow_tcp_idle),
        flow_tcp_closed: Some(host.flow_tcp_closed),
        exception_rate: Some(host.exception_rate),
        mpls: Some(host.mpls),
        bfd: Some(host.bfd),
        bfd_interval: Some(host.bfd_interval),
        bfd_multiplier: Some(host.bfd_multiplier.into()),
    }
}

fn capacity(Capacity { vrfs, ports, routes, flows, tunnels, rules }: Capacity) -> proto::Capacity {
    proto::Capacity {
        vrfs: Some(vrfs),
        ports: Some(ports),
        routes: Some(routes),
        flows: Some(flows),
        tunnels: Some(tunnels),
        rules: Some(rules),
    }
}

fn vrf(vrf: &Vrf) -> proto::Vrf {
    proto::Vrf {
        name: vrf.name.to_string(),
        label: vrf.label.map(Label::get),
        vni: vrf.vni.map(Vni::get),
        gateways: texts(&vrf.gateways),
        dns: texts(&vrf.dns),
        mtu: vrf.mtu,
        max_flows: vrf.max_flows,
        layer: Some(if vrf.bridged { 2 } else { 3 }),
        reply_vrf: text(vrf.reply_vrf.as_ref()),
        rule: vrf.rules.iter().map(Rule::render).collect(),
        ..vrf.vpn.render()
    }
}

fn port(port: &Port) -> proto::Port {
    let address = |prefix: &Prefix| text(prefix.host()).unwrap_or_else(|| prefix.to_string());
    proto::Port {
        name: port.name.to_string(),
        vrf: port.vrf.to_string(),
        kind: Some(port.kind.to_string()),
        mac: text(port.mac),
        addresses: port.addresses.iter().map(address).collect(),
        label: port.label.map(Label::get),
        vni: port.vni.map(Vni::get),
        mode: Some(port.mode.to_string()),
        interface: Some(port.interface.to_string()),
        vlan: port.vlan.map(u32::from),
        autoconfigure: Some(port.autoconfigure),
        color: port.color,
        mirror: port.mirror.as_ref().map(|mirror| match mirror {
            Mirror::Port(name) => {
                proto::Mirror { port: Some(name.to_string()), ..Default::default() }
            }
            Mirror::Remote(address, vni) => proto::Mirror {
                port: None,
                remote: Some(address.to_string()),
                vni: Some(vni.get()),
            },
        }),
        neighbour: text(port.neighbour),
        bgp: port.bgp.as_ref().map(PortPeer::render),
        check: port.check.as_ref().map(|check| proto::Check {
            source: check.source.to_string(),
            target: check.target.to_string(),
            with: texts(&check.with),
        }),
    }
}

pub fn via(via: &Via) -> proto::Via {
    let mut raw = proto::Via {
        order: via.order,
        weight: Some(via.weight),
        priority: Some(via.priority),
        dscp: dscp_values(via.dscp),
        ..Default::default()
    };
    match &via.hop {
        Hop::Port(name) => raw.port = Some(name.to_string()),
        Hop::Vrf(name) => raw.vrf = Some(name.to_string()),
        Hop::Station(mac) => raw.mac = Some(mac.to_string()),
        Hop::Remote(remote) => {
            let (framing, number) = remote.header.framing();
            *if framing == Framing::Vxlan { &mut raw.vni } else { &mut raw.label } = Some(number);
            (raw.remote, raw.encap, raw.mac) = (
                Some(remote.address.to_string()),
                Some(framing.to_string()),
                text(remote.header.router_mac()),
            );
            (raw.segments, raw.colors) =
                (remote.segments.iter().map(|label| label.get()).collect(), remote.colors.to_vec());
        }
    }
    raw
}

pub fn dscp_values(bits: u64) -> Vec<u32> {
    (0..64).filter(|dscp| bits >> dscp & 1 != 0).collect()
}

pub fn hash_fields(bits: u8) -> Vec<String> {
    HashField::ALL
        .iter()
        .filter(|field| bits & field.bit() != 0)
        .map(HashField::to_string)
        .collect()
}

pub fn route(vrf: &Name, prefix: Destination, paths: &Paths) -> proto::Route {
    proto::Route {
        vrf: vrf.to_string(),
        prefix: prefix.to_string(),
        sticky: Some(paths.sticky),
        hash: hash_fields(paths.hash),
        salt: paths.salt,
        via: paths.via.iter().map(via).collect(),
        floating: paths.floating.then_some(true),
        export: texts(&paths.export),
    }
}

pub fn part(part: &Part, limits: Option<Capacity>) -> proto::State {
    let route = part.routes().map(|(vrf, prefix, paths)| route(vrf, prefix, paths)).collect();
    proto::State { route, ..without_routes(part, limits) }
}

pub fn without_routes(part: &Part, limits: Option<Capacity>) -> proto::State {
    proto::State {
        host: part.host.as_deref().map(host),
        transit: part.transits.iter().map(render_transit).collect(),
        capacity: limits.map(capacity),
        bgp: part.bgp.as_deref().map(Bgp::render),
        vrf: part.vrfs.values().map(|entry| vrf(entry)).collect(),
        port: part.ports.values().map(|entry| port(entry)).collect(),
        route: Vec::new(),
    }
}

/// `None` for what only a whole state can say.
pub fn change(change: &Change) -> Option<proto::Change> {
    use proto::change::Change as Raw;
    let raw = match change {
        Change::Host(entry) => Raw::PutHost(host(entry.as_ref()?)),
        Change::Bgp(_) | Change::Derived(_) | Change::Transits(_) => return None,
        Change::Vrf(_, Some(entry)) => Raw::PutVrf(vrf(entry)),
        Change::Vrf(name, None) => Raw::DeleteVrf(name.to_string()),
        Change::Port(_, Some(entry)) => Raw::PutPort(port(entry)),
        Change::Port(name, None) => Raw::DeletePort(name.to_string()),
        Change::Route(vrf, prefix, Some(paths)) => Raw::PutRoute(route(vrf, *prefix, paths)),
        Change::Route(vrf, prefix, None) => {
            Raw::DeleteRoute(proto::RouteKey { vrf: vrf.to_string(), prefix: prefix.to_string() })
        }
    };
    Some(proto::Change { change: Some(raw) })
}

/// A next hop in a few words.
pub fn describe(via: &proto::Via) -> String {
    let mut text = match (&via.remote, &via.port, &via.vrf) {
        (Some(remote), ..) if via.vni.is_some() => format!("{remote} vxlan {}", via.vni()),
        (Some(remote), ..) => format!("{remote} {} {}", via.encap(), via.label()),
        (_, Some(port), _) => format!("port {port}"),
        (.., Some(vrf)) => format!("vrf {vrf}"),
        _ => format!("mac {}", via.mac()),
    };
    for (key, values) in [("segments", &via.segments), ("dscp", &via.dscp), ("color", &via.colors)]
    {
        let _ = (!values.is_empty()).then(|| write!(text, " {key} {}", texts(values).join(",")));
    }
    let details = [
        ("order", via.order),
        ("weight", via.weight.filter(|weight| *weight != 1)),
        ("priority", via.priority.filter(|priority| *priority != 0)),
    ];
    for (key, value) in details {
        let _ = value.map(|value| write!(text, " {key} {value}"));
    }
    text
}
