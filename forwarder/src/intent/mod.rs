//! The intent: hosts, zones, guests, services and chains. `docs/intent-file.md` describes each key.
//!
//! Entries refer to each other by their place in these lists.

mod bgp;
mod chains;
mod consistency;
mod parse;
pub mod schema;
mod slices;
mod underlay;

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;

pub use self::bgp::{External, Peering, Signalling};
pub use self::chains::{Lane, Role, Selection};
pub use self::slices::{Resources, Slice};
pub use self::underlay::{Bandwidth, Link};
use crate::api::tls::Credentials;
use crate::state::model::{Encap, Host as HostSettings, Mode};
use crate::state::rule::Match;
use crate::state::types::{Mac, Name, Prefix, keywords};

pub struct Intent {
    pub tls: Option<Credentials>,
    pub signalling: Signalling,
    pub bgp: Option<Peering>,
    /// The routers follow the others.
    pub hosts: Vec<Host>,
    pub links: Vec<Link>,
    pub slices: Vec<Slice>,
    pub zones: Vec<Zone>,
    pub guests: Vec<Guest>,
    pub services: Vec<Service>,
    pub chains: Vec<Chain>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Api {
    Unix(PathBuf),
    /// `host:port`.
    Tcp(String),
}

pub struct Host {
    pub name: Name,
    pub settings: HostSettings,
    pub api: Option<Api>,
    /// It only switches labels.
    pub router: bool,
}

pub struct Zone {
    pub name: Name,
    pub tenant: Name,
    pub bridged: bool,
    pub encap: Encap,
    pub subnets: Vec<Prefix>,
    pub dns: Vec<IpAddr>,
    pub mtu: Option<u32>,
    pub color: Option<u32>,
    pub rules: Vec<(Match, Choice)>,
    pub guests: Vec<usize>,
    /// The chains that start or end here.
    pub chains: Vec<usize>,
}

impl Zone {
    /// The first address of each subnet.
    pub fn gateways(&self) -> Vec<IpNet> {
        let first = |subnet: &Prefix| {
            IpNet::new(subnet.hosts().find(|host| *host != subnet.addr())?, subnet.prefix_len())
                .ok()
        };
        self.subnets.iter().filter(|_| !self.bridged).filter_map(first).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    Chain(usize),
    Pass,
    Drop,
}

pub struct Guest {
    pub name: Name,
    pub zone: usize,
    pub host: usize,
    pub port: Name,
    pub mac: Option<Mac>,
    pub mode: Mode,
    pub color: Option<u32>,
    pub addresses: Vec<IpAddr>,
    /// Prefixes that lie behind it.
    pub routes: Vec<Prefix>,
    /// Guests with the same machine are ports of one router or classifier.
    pub machine: Option<Name>,
    /// It is another domain, which its host reaches through tunnels and not by its port.
    pub external: Option<External>,
}

impl Guest {
    /// Whether all that it sends and receives is its own.
    pub fn is_plain(&self) -> bool {
        self.machine.is_none() && self.external.is_none()
    }

    pub fn prefixes(&self) -> Vec<Prefix> {
        self.addresses
            .iter()
            .map(|address| Prefix::from(*address))
            .chain(self.routes.iter().copied())
            .collect()
    }
}

keywords!(ServiceKind {
    Routed = "routed",
    Transparent = "transparent",
    Nat = "nat",
});

keywords!(Failure {
    Drop = "drop",
    Bypass = "bypass",
});

keywords!(HealthCheck {
    Ping = "ping",
    Link = "link",
});

pub struct Service {
    pub name: Name,
    pub kind: ServiceKind,
    pub stateful: bool,
    pub on_failure: Failure,
    pub health: HealthCheck,
    /// The instances announce their pools over BGP, from this AS.
    pub asn: Option<u32>,
    /// By chain, when the instances serve several.
    pub vlans: Vec<(Name, u16)>,
    pub instances: Vec<Instance>,
}

impl Service {
    pub fn vlan(&self, chain: &Name) -> Option<u16> {
        self.vlans.iter().find(|(name, _)| name == chain).map(|(_, vlan)| *vlan)
    }
}

pub struct Instance {
    pub name: Name,
    pub host: usize,
    /// The interfaces towards a chain's `from` and its `to`.
    pub ports: [Name; 2],
    /// Zero while it drains.
    pub weight: u32,
    pub standby: bool,
    pub pool: Vec<Prefix>,
}

keywords!(
    /// What the hosts inside a chain hold: section 2.8 of draft-ietf-bess-service-chaining-05.
    Routes {
        Aggregate = "aggregate",
        Default = "default",
        LargePrefix = "large-prefix",
    }
);

/// A zone, or one guest of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct End {
    pub zone: usize,
    pub guest: Option<usize>,
}

pub struct Chain {
    pub name: Name,
    /// `from` and `to`.
    pub ends: [End; 2],
    pub through: Vec<usize>,
    /// In the order in which replies meet them. `None` for a one-way chain.
    pub back: Option<Vec<usize>>,
    /// It takes what no rule has chosen another chain for.
    pub default: bool,
    pub encap: Encap,
    pub routes: Routes,
    pub large_prefixes: Vec<Prefix>,
}

impl Chain {
    /// Each service once, whichever way it is crossed.
    pub fn services(&self) -> Vec<usize> {
        let only_back =
            self.back.iter().flatten().filter(|service| !self.through.contains(service));
        self.through.iter().chain(only_back).copied().collect()
    }
}

/// The link between a host and each side of an instance: the gateway, then the instance.
pub const SERVICE_LINKS: [[std::net::Ipv4Addr; 2]; 2] = {
    use std::net::Ipv4Addr;
    [
        [Ipv4Addr::new(169, 254, 1, 1), Ipv4Addr::new(169, 254, 1, 2)],
        [Ipv4Addr::new(169, 254, 2, 1), Ipv4Addr::new(169, 254, 2, 2)],
    ]
};
pub const SIDES: [&str; 2] = ["left", "right"];
