//! What a host is told to do. `docs/host-file.md` describes each field.

use std::net::IpAddr;

use forwarder_ebpf::hash::field;
use ipnet::IpNet;

use super::rule::Rule;
use super::signalling::{PortPeer, Vpn};
use super::types::{Label, Mac, Name, Prefix, Vni, keywords};
use super::vpn::RouteTarget;

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub address: IpAddr,
    pub address6: Option<IpAddr>,
    pub fabric: Vec<Name>,
    /// Empty allows all.
    pub peers: Vec<Prefix>,
    pub gateway_mac: Mac,
    pub udp_port: u16,
    pub accept_udp_ports: Vec<u16>,
    pub vxlan_port: u16,
    pub zero_checksum: bool,
    pub clamp_mss: bool,
    pub salt: u32,
    pub flow_idle: u32,
    pub flow_tcp_idle: u32,
    pub flow_tcp_closed: u32,
    pub exception_rate: u32,
    pub bfd: bool,
    pub bfd_interval: u32,
    pub bfd_multiplier: u8,
    /// It takes bare MPLS from the fabric.
    pub mpls: bool,
}

impl Host {
    pub const MAX_FABRIC: u32 = 64;

    /// Our end of a tunnel in one family.
    pub fn endpoint(&self, ipv6: bool) -> Option<IpAddr> {
        [Some(self.address), self.address6]
            .into_iter()
            .flatten()
            .find(|address| address.is_ipv6() == ipv6)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Capacity {
    pub vrfs: u32,
    pub ports: u32,
    pub routes: u32,
    pub flows: u32,
    pub tunnels: u32,
    pub rules: u32,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            vrfs: 4096,
            ports: 4096,
            routes: 1 << 20,
            flows: 1 << 20,
            tunnels: 1 << 14,
            rules: 1 << 14,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vrf {
    pub name: Name,
    pub label: Option<Label>,
    pub vni: Option<Vni>,
    pub gateways: Vec<IpNet>,
    pub dns: Vec<IpAddr>,
    pub mtu: Option<u32>,
    pub max_flows: Option<u32>,
    /// Layer 2.
    pub bridged: bool,
    pub reply_vrf: Option<Name>,
    pub rules: Vec<Rule>,
    pub vpn: Vpn,
}

impl Vrf {
    /// With every default.
    pub fn named(name: Name) -> Self {
        let (gateways, dns, rules, vpn) = Default::default();
        Self {
            name,
            label: None,
            vni: None,
            gateways,
            dns,
            mtu: None,
            max_flows: None,
            bridged: false,
            reply_vrf: None,
            rules,
            vpn,
        }
    }

    /// The gateway whose subnet holds `address`.
    pub fn gateway_of(&self, address: IpAddr) -> Option<IpNet> {
        self.gateways.iter().copied().find(|gateway| gateway.contains(&address))
    }

    pub fn flow_limit(&self, capacity: &Capacity) -> u32 {
        self.max_flows.unwrap_or(capacity.flows / 2)
    }
}

keywords!(PortKind {
    Guest = "guest",
    Service = "service",
    Transparent = "transparent",
});

keywords!(Mode {
    Auto = "auto",
    Xdp = "xdp",
});

#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub name: Name,
    pub vrf: Name,
    pub kind: PortKind,
    pub mac: Option<Mac>,
    pub addresses: Vec<Prefix>,
    pub label: Option<Label>,
    pub vni: Option<Vni>,
    pub mode: Mode,
    pub interface: Name,
    pub vlan: Option<u16>,
    pub autoconfigure: bool,
    pub neighbour: Option<IpAddr>,
    pub check: Option<Check>,
    pub bgp: Option<PortPeer>,
    pub color: Option<u32>,
    pub mirror: Option<Mirror>,
}

/// Where copies of a port's frames go.
#[derive(Clone, Debug, PartialEq)]
pub enum Mirror {
    Port(Name),
    Remote(IpAddr, Vni),
}

impl Port {
    /// With every default.
    pub fn named(name: Name, vrf: Name) -> Self {
        Self {
            interface: name.clone(),
            name,
            vrf,
            kind: PortKind::Guest,
            mac: None,
            addresses: Vec::new(),
            label: None,
            vni: None,
            mode: Mode::Auto,
            vlan: None,
            autoconfigure: true,
            neighbour: None,
            check: None,
            bgp: None,
            color: None,
            mirror: None,
        }
    }
}

/// A ping that leaves by a port, and must be answered there.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub source: IpAddr,
    pub target: IpAddr,
    /// Other ports that fail with this one.
    pub with: Vec<Name>,
}

keywords!(HashField {
    Source = "src-ip",
    Destination = "dst-ip",
    Protocol = "protocol",
    SourcePort = "src-port",
    DestinationPort = "dst-port",
});

impl HashField {
    pub fn bit(self) -> u8 {
        match self {
            Self::Source => field::SOURCE,
            Self::Destination => field::DESTINATION,
            Self::Protocol => field::PROTOCOL,
            Self::SourcePort => field::SOURCE_PORT,
            Self::DestinationPort => field::DESTINATION_PORT,
        }
    }
}

/// What a route does with its packets. Routes that do the same share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Paths {
    pub sticky: bool,
    /// The bits of [`HashField`]s.
    pub hash: u8,
    pub salt: Option<u32>,
    /// None discards.
    pub via: Vec<Via>,
    /// BGP's next hops for the prefix join these, instead of yielding to them.
    pub floating: bool,
    /// Advertised with these targets, beside any of its VRF.
    pub export: Box<[RouteTarget]>,
}

impl Paths {
    pub fn to(hop: Hop) -> Self {
        Self::over(vec![Via::to(hop)])
    }

    /// With every default.
    pub fn over(via: Vec<Via>) -> Self {
        Self {
            sticky: false,
            hash: field::ALL,
            salt: None,
            via,
            floating: false,
            export: Box::default(),
        }
    }

    pub fn with_via(&self, via: Vec<Via>) -> Self {
        Self { via, export: self.export.clone(), ..*self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Via {
    pub hop: Hop,
    pub order: Option<u32>,
    pub weight: u32,
    pub priority: u32,
    /// A bit for each DSCP that it is kept for. Zero takes what no other member is kept for.
    pub dscp: u64,
}

impl Via {
    pub fn to(hop: Hop) -> Self {
        Self { hop, order: None, weight: 1, priority: 0, dscp: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hop {
    Remote(Remote),
    Port(Name),
    Vrf(Name),
    /// The MAC that answers for an address in a layer-2 VRF.
    Station(Mac),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Remote {
    /// With segments, that of the first router.
    pub address: IpAddr,
    pub header: Header,
    /// Outermost first.
    pub segments: Box<[Label]>,
    /// What a slice can choose it by.
    pub colors: Box<[u32]>,
}

impl Remote {
    pub fn new(address: IpAddr, header: Header) -> Self {
        Self { address, header, segments: Box::default(), colors: Box::default() }
    }
}

/// What tells the remote host where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Header {
    MplsUdp(Label),
    MplsGre(Label),
    /// With no IP around it.
    Mpls(Label),
    /// With the MAC of the remote router, if it is not the gateway's.
    Vxlan(Vni, Option<Mac>),
}

keywords!(Encap {
    MplsUdp = "mpls-udp",
    MplsGre = "mpls-gre",
    Vxlan = "vxlan",
});

keywords!(
    /// An [`Encap`], or bare MPLS, which only a neighbour on the link can take.
    Framing {
        MplsUdp = "mpls-udp",
        MplsGre = "mpls-gre",
        Mpls = "mpls",
        Vxlan = "vxlan",
    }
);

impl Header {
    /// With its label or VNI.
    pub fn framing(self) -> (Framing, u32) {
        match self {
            Self::MplsUdp(label) => (Framing::MplsUdp, label.get()),
            Self::MplsGre(label) => (Framing::MplsGre, label.get()),
            Self::Mpls(label) => (Framing::Mpls, label.get()),
            Self::Vxlan(vni, _) => (Framing::Vxlan, vni.get()),
        }
    }

    pub fn router_mac(self) -> Option<Mac> {
        if let Self::Vxlan(_, mac) = self { mac } else { None }
    }
}
