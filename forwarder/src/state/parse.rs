//! From the schema to the model: every check that needs only one entry.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use ahash::AHashSet;
use forwarder_ebpf::hash::field;
use forwarder_ebpf::layout::{MAX_MEMBERS, MAX_RULES, MAX_SEGMENTS};
use ipnet::IpNet;

use super::bgp::Bgp;
use super::fault::{AtKey, Fault, Problem, Subject};
use super::model::{
    Capacity, Check, Framing, HashField, Header, Hop, Host, Mirror, Mode, Paths, Port, PortKind,
    Remote, Via, Vrf,
};
use super::rule::Rule;
use super::segments::parse_transit;
use super::signalling::{PortPeer, Vpn, exports};
use super::store::{Change, Part};
use super::types::{
    Destination, Label, Mac, Name, Prefix, Vni, in_range, interface_name, ip_address, ip_network,
    unicast,
};
use crate::proto;

pub const MAX_PORT_ADDRESSES: usize = 1024;
/// As many as fit in one DHCP option or router advertisement with room to spare.
pub const MAX_DNS_SERVERS: usize = 16;
const A_WEEK: u32 = 7 * 24 * 3600;

pub fn optional<T: FromStr<Err = String>>(
    text: &Option<String>,
    key: &'static str,
) -> Result<Option<T>, Problem> {
    text.as_deref().map(str::parse).transpose().at(key)
}

pub fn list<T>(
    texts: &[String],
    key: &'static str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, Problem> {
    each(texts, key, |text| parse(text).at(""))
}

/// Parses a list of tables.
pub fn each<R, T>(
    entries: &[R],
    key: &'static str,
    parse: impl Fn(&R) -> Result<T, Problem>,
) -> Result<Vec<T>, Problem> {
    let parse = |(item, raw)| parse(raw).map_err(|problem| problem.inside(key, item));
    entries.iter().enumerate().map(parse).collect()
}

/// Parses a table that may be absent.
fn table<R, T>(
    raw: &Option<R>,
    key: &'static str,
    parse: impl Fn(&R) -> Result<T, Problem>,
) -> Result<Option<T>, Problem> {
    raw.as_ref()
        .map(parse)
        .transpose()
        .map_err(|problem| Problem { item: None, ..problem.inside(key, 0) })
}

pub fn number(
    value: Option<u32>,
    key: &'static str,
    range: RangeInclusive<u32>,
) -> Result<Option<u32>, Problem> {
    value.map(|value| in_range(value, range)).transpose().at(key)
}

pub fn at_most<T>(items: &[T], limit: usize, key: &'static str) -> Result<(), Problem> {
    if items.len() > limit {
        return Err(Problem::new(
            key,
            format!("has {} entries, and the most is {limit}", items.len()),
        ));
    }
    Ok(())
}

fn udp_port(value: u32, key: &'static str) -> Result<u16, Problem> {
    Ok(in_range(value, 1..=0xffff).at(key)? as u16)
}

pub fn host_address(text: &str) -> Result<IpAddr, String> {
    unicast(ip_address(text)?)
}

pub fn host(raw: &proto::Host) -> Result<Host, Problem> {
    let host = Host {
        address: host_address(&raw.address).at("address")?,
        address6: raw.address6.as_deref().map(host_address).transpose().at("address6")?,
        fabric: list(&raw.fabric, "fabric", interface_name)?,
        peers: list(&raw.peers, "peers", str::parse)?,
        gateway_mac: optional(&raw.gateway_mac, "gateway_mac")?.unwrap_or(Mac::DEFAULT_GATEWAY),
        udp_port: udp_port(raw.udp_port.unwrap_or(6635), "udp_port")?,
        accept_udp_ports: (raw.accept_udp_ports.iter())
            .map(|port| udp_port(*port, "accept_udp_ports"))
            .collect::<Result<_, _>>()?,
        vxlan_port: udp_port(raw.vxlan_port.unwrap_or(4789), "vxlan_port")?,
        zero_checksum: raw.zero_checksum.unwrap_or(false),
        clamp_mss: raw.clamp_mss.unwrap_or(true),
        salt: raw.salt.unwrap_or(0),
        flow_idle: number(raw.flow_idle, "flow_idle", 1..=A_WEEK)?.unwrap_or(180),
        flow_tcp_idle: number(raw.flow_tcp_idle, "flow_tcp_idle", 1..=A_WEEK)?.unwrap_or(7440),
        flow_tcp_closed: number(raw.flow_tcp_closed, "flow_tcp_closed", 1..=A_WEEK)?.unwrap_or(10),
        exception_rate: number(raw.exception_rate, "exception_rate", 1..=10_000_000)?
            .unwrap_or(10_000),
        mpls: raw.mpls.unwrap_or(false),
        bfd: raw.bfd.unwrap_or(false),
        bfd_interval: number(raw.bfd_interval, "bfd_interval", 10..=60_000)?.unwrap_or(150),
        bfd_multiplier: number(raw.bfd_multiplier, "bfd_multiplier", 2..=255)?.unwrap_or(4) as u8,
    };
    at_most(&host.fabric, Host::MAX_FABRIC as usize, "fabric")?;
    at_most(&host.accept_udp_ports, 3, "accept_udp_ports")?;
    if host.address6.is_some_and(|address| address.is_ipv4() || host.address.is_ipv6()) {
        return Err(Problem::new("address6", "must be an IPv6 address beside an IPv4 `address`"));
    }
    if host.udp_port == host.vxlan_port || host.accept_udp_ports.contains(&host.vxlan_port) {
        return Err(Problem::new(
            "vxlan_port",
            format!("{} is also a port for MPLS", host.vxlan_port),
        ));
    }
    Ok(host)
}

pub fn capacity(raw: Option<&proto::Capacity>) -> Result<Capacity, Fault> {
    let (raw, default) = (raw.copied().unwrap_or_default(), Capacity::default());
    let parse = || {
        Ok(Capacity {
            vrfs: number(raw.vrfs, "vrfs", 1..=1 << 20)?.unwrap_or(default.vrfs),
            ports: number(raw.ports, "ports", 1..=32_000)?.unwrap_or(default.ports),
            routes: number(raw.routes, "routes", 1..=4_000_000)?.unwrap_or(default.routes),
            flows: number(raw.flows, "flows", 16..=1 << 24)?.unwrap_or(default.flows),
            tunnels: number(raw.tunnels, "tunnels", 1..=1 << 20)?.unwrap_or(default.tunnels),
            rules: number(raw.rules, "rules", 1..=1 << 20)?.unwrap_or(default.rules),
        })
    };
    parse().map_err(|problem: Problem| problem.about(Subject::table("capacity")))
}

pub fn gateway(text: &str) -> Result<IpNet, String> {
    let network = ip_network(text)?;
    unicast(network.addr()).map(|_| network)
}

pub fn vrf(raw: &proto::Vrf) -> Result<Vrf, Problem> {
    at_most(&raw.dns, MAX_DNS_SERVERS, "dns")?;
    at_most(&raw.rule, MAX_RULES, "rule")?;
    let vpn = Vpn::parse(raw)?;
    let bridged = number(raw.layer, "layer", 2..=3)? == Some(2);
    if bridged && !(raw.gateways.is_empty() && raw.rule.is_empty()) {
        return Err(Problem::new("layer", "a layer-2 VRF has neither gateways nor rules"));
    }
    if bridged && vpn.is_routed() {
        return Err(Problem::new(
            "layer",
            "a layer-2 VRF has no `policy`, `reoriginate` or `flowspec`",
        ));
    }
    Ok(Vrf {
        name: raw.name.parse().at("name")?,
        label: raw.label.map(Label::new).transpose().at("label")?,
        vni: raw.vni.map(Vni::new).transpose().at("vni")?,
        gateways: list(&raw.gateways, "gateways", gateway)?,
        dns: list(&raw.dns, "dns", host_address)?,
        mtu: number(raw.mtu, "mtu", 576..=9216)?,
        max_flows: raw.max_flows,
        bridged,
        reply_vrf: optional(&raw.reply_vrf, "reply_vrf")?,
        rules: each(&raw.rule, "rule", Rule::parse)?,
        vpn,
    })
}

fn port_address(text: &str) -> Result<Prefix, String> {
    let prefix: Prefix = text.parse()?;
    prefix.host().map_or(Ok(prefix), |address| unicast(address).map(Prefix::from))
}

fn mirror(raw: &proto::Mirror) -> Result<Mirror, Problem> {
    match (&raw.port, &raw.remote, raw.vni) {
        (Some(port), None, None) => Ok(Mirror::Port(port.parse().at("port")?)),
        (None, Some(remote), Some(vni)) => {
            Ok(Mirror::Remote(host_address(remote).at("remote")?, Vni::new(vni).at("vni")?))
        }
        _ => Err(Problem::new("", "has either a `port`, or a `remote` and a `vni`")),
    }
}

fn check(raw: &proto::Check) -> Result<Check, Problem> {
    let (source, target) =
        (host_address(&raw.source).at("source")?, host_address(&raw.target).at("target")?);
    if source.is_ipv6() != target.is_ipv6() {
        return Err(Problem::new("target", "is not in the family of `source`"));
    }
    Ok(Check { source, target, with: list(&raw.with, "with", str::parse)? })
}

pub fn port(raw: &proto::Port) -> Result<Port, Problem> {
    at_most(&raw.addresses, MAX_PORT_ADDRESSES, "addresses")?;
    let kind = optional(&raw.kind, "kind")?.unwrap_or(PortKind::Guest);
    let port = Port {
        name: raw.name.parse().at("name")?,
        vrf: raw.vrf.parse().at("vrf")?,
        kind,
        mac: optional(&raw.mac, "mac")?,
        addresses: list(&raw.addresses, "addresses", port_address)?,
        label: raw.label.map(Label::new).transpose().at("label")?,
        vni: raw.vni.map(Vni::new).transpose().at("vni")?,
        mode: optional(&raw.mode, "mode")?.unwrap_or(Mode::Auto),
        interface: match &raw.interface {
            Some(interface) => interface_name(interface).at("interface")?,
            None => interface_name(&raw.name).at("name")?,
        },
        vlan: number(raw.vlan, "vlan", 1..=4094)?.map(|vlan| vlan as u16),
        autoconfigure: raw.autoconfigure.unwrap_or(kind == PortKind::Guest),
        neighbour: raw.neighbour.as_deref().map(host_address).transpose().at("neighbour")?,
        check: table(&raw.check, "check", check)?,
        color: raw.color,
        mirror: table(&raw.mirror, "mirror", mirror)?,
        bgp: table(&raw.bgp, "bgp", PortPeer::parse)?,
    };
    if port.vlan.is_some() && port.mode == Mode::Xdp {
        return Err(Problem::new(
            "mode",
            "a VLAN port needs \"auto\", because a driver may hide the tag from XDP",
        ));
    }
    Ok(port)
}

fn header(raw: &proto::Via) -> Result<Header, Problem> {
    let default = if raw.vni.is_some() { Framing::Vxlan } else { Framing::MplsUdp };
    let encap = optional(&raw.encap, "encap")?.unwrap_or(default);
    if encap == Framing::Vxlan {
        let (Some(vni), None) = (raw.vni.or(raw.label), raw.vni.and(raw.label)) else {
            return Err(Problem::new("", "VXLAN needs one `vni`"));
        };
        return Ok(Header::Vxlan(Vni::new(vni).at("vni")?, optional(&raw.mac, "mac")?));
    }
    if raw.vni.is_some() || raw.mac.is_some() {
        return Err(Problem::new("", "`vni` and `mac` are only for VXLAN"));
    }
    let label =
        Label::new(raw.label.ok_or(Problem::new("", "a remote needs a `label`"))?).at("label")?;
    Ok(match encap {
        Framing::MplsGre => Header::MplsGre(label),
        Framing::Mpls => Header::Mpls(label),
        _ => Header::MplsUdp(label),
    })
}

fn remote(address: &str, raw: &proto::Via) -> Result<Remote, Problem> {
    at_most(&raw.segments, MAX_SEGMENTS, "segments")?;
    at_most(&raw.colors, 64, "colors")?;
    let remote = Remote {
        segments: each(&raw.segments, "segments", |label| Label::new(*label).at(""))?.into(),
        colors: raw.colors.clone().into(),
        ..Remote::new(host_address(address).at("remote")?, header(raw)?)
    };
    if matches!(remote.header, Header::Vxlan(..)) && !remote.segments.is_empty() {
        return Err(Problem::new("segments", "VXLAN carries no labels"));
    }
    Ok(remote)
}

pub fn dscp_bits(values: &[u32]) -> Result<u64, Problem> {
    values.iter().try_fold(0, |bits, value| Ok(bits | 1 << in_range(*value, 0..=63).at("dscp")?))
}

fn via(raw: &proto::Via) -> Result<Via, Problem> {
    let tunnel_keys =
        raw.label.is_some() || raw.vni.is_some() || raw.encap.is_some() || raw.mac.is_some();
    let hop = match (&raw.remote, &raw.port, &raw.vrf) {
        (Some(address), None, None) => Hop::Remote(remote(address, raw)?),
        (None, ..) if !raw.segments.is_empty() || !raw.colors.is_empty() => {
            return Err(Problem::new("", "`segments` and `colors` go only with `remote`"));
        }
        (None, Some(_), None) | (None, None, Some(_)) if tunnel_keys => {
            return Err(Problem::new(
                "",
                "`label`, `vni`, `encap` and `mac` go only with `remote`",
            ));
        }
        (None, None, None) if raw.mac.is_some() => Hop::Station(raw.mac().parse().at("mac")?),
        (None, Some(port), None) => Hop::Port(port.parse().at("port")?),
        (None, None, Some(vrf)) => Hop::Vrf(vrf.parse().at("vrf")?),
        _ => {
            return Err(Problem::new(
                "",
                "a next hop has exactly one of `remote`, `port` and `vrf`",
            ));
        }
    };
    let priority = number(raw.priority, "priority", 0..=0xffff)?.unwrap_or(0);
    Ok(Via {
        hop,
        order: raw.order,
        weight: raw.weight.unwrap_or(1),
        priority,
        dscp: dscp_bits(&raw.dscp)?,
    })
}

fn paths(raw: &proto::Route) -> Result<Paths, Problem> {
    at_most(&raw.via, MAX_MEMBERS as usize, "via")?;
    let mut members: Vec<Via> = Vec::with_capacity(raw.via.len());
    for (item, raw) in raw.via.iter().enumerate() {
        let member = via(raw).map_err(|problem| problem.inside("via", item))?;
        let twice = |what: String| {
            Err(Problem::new("", format!("{what} is listed twice")).inside("via", item))
        };
        if members.iter().any(|earlier| earlier.hop == member.hop) {
            return twice("this next hop".into());
        }
        if let Some(order) =
            member.order.filter(|_| members.iter().any(|earlier| earlier.order == member.order))
        {
            return twice(format!("order {order}"));
        }
        members.push(member);
    }
    let fields = list(&raw.hash, "hash", HashField::from_str)?;
    let hash = fields.into_iter().map(HashField::bit).reduce(|a, b| a | b).unwrap_or(field::ALL);
    Ok(Paths {
        sticky: raw.sticky.unwrap_or(false),
        hash,
        salt: raw.salt,
        via: members,
        floating: raw.floating.unwrap_or(false),
        export: exports(&raw.export)?.into(),
    })
}

/// Parses entries into changes, sharing the [`Paths`] of routes that do the same.
#[derive(Default)]
pub struct Parser {
    paths: AHashSet<Arc<Paths>>,
    last_vrf: Option<Name>,
}

impl Parser {
    pub fn route_key(&mut self, vrf: &str, prefix: &str) -> Result<(Name, Destination), Problem> {
        let name = match self.last_vrf.take() {
            Some(name) if *name == *vrf => name,
            _ => vrf.parse().at("vrf")?,
        };
        Ok((self.last_vrf.insert(name).clone(), prefix.parse().at("prefix")?))
    }

    pub fn route(&mut self, raw: &proto::Route) -> Result<Change, Fault> {
        let about = |problem: Problem| problem.about(Subject::route(&raw.vrf, &raw.prefix));
        let (vrf, prefix) = self.route_key(&raw.vrf, &raw.prefix).map_err(about)?;
        let paths = paths(raw).map_err(about)?;
        let shared = self.paths.get(&paths).cloned().unwrap_or_else(|| {
            let shared = Arc::new(paths);
            self.paths.insert(Arc::clone(&shared));
            shared
        });
        Ok(Change::Route(vrf, prefix, Some(shared)))
    }

    pub fn change(&mut self, raw: &proto::Change) -> Result<Change, Fault> {
        use proto::change::Change as Raw;
        let name = |table, text: &str| {
            text.parse().map_err(|cause| Subject::named(table, text).fault("", cause))
        };
        match raw.change.as_ref().ok_or_else(|| Subject::table("change").fault("", "is empty"))? {
            Raw::PutHost(raw) => put_host(raw),
            Raw::PutVrf(raw) => put_vrf(raw),
            Raw::PutPort(raw) => put_port(raw),
            Raw::PutRoute(raw) => self.route(raw),
            Raw::DeleteVrf(text) => Ok(Change::Vrf(name("vrf", text)?, None)),
            Raw::DeletePort(text) => Ok(Change::Port(name("port", text)?, None)),
            Raw::DeleteRoute(raw) => match self.route_key(&raw.vrf, &raw.prefix) {
                Ok((vrf, prefix)) => Ok(Change::Route(vrf, prefix, None)),
                Err(problem) => Err(problem.about(Subject::route(&raw.vrf, &raw.prefix))),
            },
        }
    }
}

fn put_host(raw: &proto::Host) -> Result<Change, Fault> {
    let host = host(raw).map_err(|problem| problem.about(Subject::table("host")))?;
    Ok(Change::Host(Some(Arc::new(host))))
}

fn put_bgp(raw: &proto::Bgp) -> Result<Change, Fault> {
    let bgp = Bgp::parse(raw).map_err(|problem| problem.about(Subject::table("bgp")))?;
    Ok(Change::Bgp(Some(Arc::new(bgp))))
}

fn put_vrf(raw: &proto::Vrf) -> Result<Change, Fault> {
    let vrf = vrf(raw).map_err(|problem| problem.about(Subject::named("vrf", &raw.name)))?;
    Ok(Change::Vrf(vrf.name.clone(), Some(Arc::new(vrf))))
}

fn put_port(raw: &proto::Port) -> Result<Change, Fault> {
    let port = port(raw).map_err(|problem| problem.about(Subject::named("port", &raw.name)))?;
    Ok(Change::Port(port.name.clone(), Some(Arc::new(port))))
}

/// Everything but the capacity.
pub fn part(raw: &proto::State) -> Result<Part, Fault> {
    let (mut part, mut parser) = (Part::default(), Parser::default());
    let changes = (raw.host.iter().map(put_host).enumerate())
        .chain(raw.bgp.iter().map(put_bgp).enumerate())
        .chain(raw.vrf.iter().map(put_vrf).enumerate())
        .chain(raw.port.iter().map(put_port).enumerate())
        .chain(raw.route.iter().map(|route| parser.route(route)).enumerate());
    for (index, change) in changes {
        part.define(change, index)?;
    }
    let transits = Arc::make_mut(&mut part.transits);
    for (index, raw) in raw.transit.iter().enumerate() {
        let added = parse_transit(raw).and_then(|(label, lanes)| {
            transits.insert(label, lanes).map_or(Ok(()), |_| {
                Err(Problem::new("label", format!("{} is listed twice", raw.label)))
            })
        });
        added.map_err(|problem| problem.about(Subject::table("transit")).at_index(index))?;
    }
    Ok(part)
}
