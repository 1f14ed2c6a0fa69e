//! The way to each remote host, following the kernel's routes and neighbours.
//!
//! Tunnel packets bypass the host's stack, so it has no reason of its own to resolve or refresh
//! these neighbours. The agent asks it to.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags,
    RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::interfaces::Interfaces;
use super::netlink::Netlink;
use crate::state::site::Site;
use crate::state::types::{Mac, Name, keywords};
use crate::tables::ports::Adjacency;

/// How often a neighbour must prove that it still has its MAC.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const RESOLVE_INTERVAL: Duration = Duration::from_millis(900);
/// RFC 1191, section 6.3.
const LOWERED_MTU_LIFETIME: Duration = Duration::from_secs(600);

keywords!(Reach {
    Up = "up",
    Resolving = "resolving",
    NoRoute = "no-route",
    NoAnswer = "no-answer",
    BfdDown = "bfd-down",
});

#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    pub fabric: Name,
    pub neighbour: IpAddr,
    pub mac: Option<Mac>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tunnel {
    pub reach: Reach,
    pub mtu: u32,
    pub paths: Vec<Path>,
}

impl Tunnel {
    pub fn adjacency(&self, remote: IpAddr) -> Adjacency {
        Adjacency {
            paths: self
                .paths
                .iter()
                .filter_map(|path| Some((path.fabric.clone(), path.mac?)))
                .collect(),
            mtu: self.mtu,
            on_link: self.paths.iter().all(|path| path.neighbour == remote),
            dead: matches!(self.reach, Reach::NoRoute | Reach::NoAnswer | Reach::BfdDown),
        }
    }
}

/// An interface index and an address on its link.
type Gateway = (u32, IpAddr);

#[derive(Default)]
struct Route {
    gateways: Vec<Gateway>,
    mtu: Option<u32>,
}

#[derive(Default)]
struct Neighbour {
    mac: Option<Mac>,
    failed: bool,
    /// We have asked for it afresh. A flushed entry looks like a failed one, so the old MAC
    /// stays in use until that fails too.
    resolving: bool,
    nudged: Option<Instant>,
}

#[derive(Default)]
pub struct Underlay {
    routes: AHashMap<IpAddr, Route>,
    neighbours: AHashMap<Gateway, Neighbour>,
    lowered: AHashMap<IpAddr, (u32, Instant)>,
}

impl Underlay {
    pub fn forget_routes(&mut self) {
        self.routes.clear();
    }

    /// Returns whether this changed anything.
    pub fn lower_mtu(&mut self, remote: IpAddr, mtu: u32) -> bool {
        let lower = self.routes.contains_key(&remote)
            && self.lowered.get(&remote).is_none_or(|(old, _)| mtu < *old);
        if lower {
            self.lowered.insert(remote, (mtu, Instant::now()));
        }
        lower
    }

    /// The tunnel to each of `remotes`, as far as the kernel knows it now.
    pub fn resolve(
        &mut self,
        netlink: &Netlink,
        interfaces: &Interfaces,
        site: &Site,
        remotes: impl Iterator<Item = IpAddr>,
    ) -> io::Result<BTreeMap<IpAddr, Tunnel>> {
        let usable = |name| interfaces.named(name).filter(|interface| interface.up);
        let fabric: AHashMap<u32, (&Name, u32)> = site
            .fabric()
            .iter()
            .filter_map(|name| usable(name).map(|link| (link.index, (name, link.mtu))))
            .collect();
        let mut known = std::mem::take(&mut self.routes);
        for remote in remotes {
            let route = known
                .remove(&remote)
                .unwrap_or_else(|| route(netlink, remote, site.endpoint(remote.is_ipv6())));
            self.routes.insert(remote, route);
        }
        self.lowered.retain(|_, (_, since)| since.elapsed() < LOWERED_MTU_LIFETIME);
        self.refresh_neighbours(netlink, |index| fabric.contains_key(&index))?;

        let tunnel = |remote: &IpAddr, route: &Route| {
            let mut mtu =
                route.mtu.into_iter().chain(self.lowered.get(remote).map(|(mtu, _)| *mtu)).min();
            let (mut paths, mut waiting) = (Vec::new(), false);
            for gateway in &route.gateways {
                if let Some(((name, link_mtu), neighbour)) =
                    fabric.get(&gateway.0).zip(self.neighbours.get(gateway))
                {
                    mtu = Some(mtu.unwrap_or(u32::MAX).min(*link_mtu));
                    waiting |= !neighbour.failed;
                    paths.push(Path {
                        fabric: (*name).clone(),
                        neighbour: gateway.1,
                        mac: neighbour.mac,
                    });
                }
            }
            let reach = match paths.iter().any(|path| path.mac.is_some()) {
                true => Reach::Up,
                false if paths.is_empty() => Reach::NoRoute,
                false if waiting => Reach::Resolving,
                false => Reach::NoAnswer,
            };
            Tunnel { reach, mtu: mtu.unwrap_or(0), paths }
        };
        Ok(self.routes.iter().map(|(remote, route)| (*remote, tunnel(remote, route))).collect())
    }

    fn refresh_neighbours(
        &mut self,
        netlink: &Netlink,
        is_fabric: impl Fn(u32) -> bool,
    ) -> io::Result<()> {
        let seen = if self.routes.is_empty() { AHashMap::new() } else { neighbours(netlink)? };
        let mut known = std::mem::take(&mut self.neighbours);
        for gateway in self
            .routes
            .values()
            .flat_map(|route| &route.gateways)
            .filter(|gateway| is_fabric(gateway.0))
        {
            self.neighbours.entry(*gateway).or_insert_with(|| {
                let mut neighbour = known.remove(gateway).unwrap_or_default();
                if let Some((state, flags)) =
                    neighbour.observe(seen.get(gateway).copied().unwrap_or_default())
                {
                    nudge(netlink, *gateway, state, flags);
                }
                neighbour
            });
        }
        Ok(())
    }
}

impl Neighbour {
    /// Takes in the kernel's entry, and returns what to write back to it, if anything.
    fn observe(
        &mut self,
        (state, mac): (NeighbourState, Option<Mac>),
    ) -> Option<(NeighbourState, NeighbourFlags)> {
        use NeighbourState::{
            Delay, Failed, Incomplete, Noarp, Permanent, Probe, Reachable, Stale,
        };
        let due = |interval| self.nudged.is_none_or(|nudged| nudged.elapsed() >= interval);
        let nudge = match state {
            Reachable | Stale | Delay | Probe | Permanent | Noarp => {
                (self.mac, self.failed, self.resolving) = (mac, mac.is_none(), false);
                (matches!(state, Reachable | Stale | Delay) && due(PROBE_INTERVAL))
                    .then_some((Probe, NeighbourFlags::empty()))
            }
            Incomplete => {
                self.resolving = true;
                None
            }
            _ => {
                if state == Failed && self.resolving {
                    (self.mac, self.failed) = (None, true);
                }
                let resolve = !self.resolving || due(RESOLVE_INTERVAL);
                self.resolving = true;
                resolve.then_some((NeighbourState::None, NeighbourFlags::Use))
            }
        };
        nudge.inspect(|_| self.nudged = Some(Instant::now()))
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet }
}

fn nudge(
    netlink: &Netlink,
    (index, address): Gateway,
    state: NeighbourState,
    flags: NeighbourFlags,
) {
    let mut message = NeighbourMessage::default();
    let header = &mut message.header;
    (header.family, header.ifindex, header.state, header.flags) =
        (family(address), index, state, flags);
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    // Without NLM_F_REPLACE the kernel leaves the entry's MAC and router flag as they are.
    let create = if flags.contains(NeighbourFlags::Use) { NLM_F_CREATE | NLM_F_REPLACE } else { 0 };
    if let Err(error) = netlink.ask(Message::NewNeighbour(message), create) {
        tracing::debug!(%address, %error, "cannot refresh a neighbour");
    }
}

fn neighbours(netlink: &Netlink) -> io::Result<AHashMap<Gateway, (NeighbourState, Option<Mac>)>> {
    let entry = |answer| {
        let Message::NewNeighbour(neighbour) = answer else { return None };
        let (mut address, mut mac) = (None, None);
        for attribute in neighbour.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(found)) => {
                    address = Some(found.into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(found)) => {
                    address = Some(found.into())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::from_bytes(&bytes),
                _ => {}
            }
        }
        Some(((neighbour.header.ifindex, address?), (neighbour.header.state, mac)))
    };
    Ok(netlink
        .dump(&Message::GetNeighbour(NeighbourMessage::default()))?
        .into_iter()
        .filter_map(entry)
        .collect())
}

/// The kernel's whole route to `remote`, with all its equal-cost gateways.
fn route(netlink: &Netlink, remote: IpAddr, source: Option<IpAddr>) -> Route {
    let ask = |source: Option<IpAddr>| {
        let mut message = RouteMessage::default();
        message.header.address_family = family(remote);
        message.header.flags = RouteFlags::FibMatch;
        message.attributes.push(RouteAttribute::Destination(remote.into()));
        message.attributes.extend(source.map(|source| RouteAttribute::Source(source.into())));
        netlink.ask(Message::GetRoute(message), 0).ok()?.pop()
    };
    // The source selects policy routes, but IPv4 refuses one that no interface has.
    let Some(Message::NewRoute(answer)) = ask(source).or_else(|| ask(None)) else {
        return Route::default();
    };
    let next_hop = |attributes: &[RouteAttribute]| {
        let gateway = attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(RouteAddress::Inet(to))
            | RouteAttribute::Via(RouteVia::Inet(to)) => Some((*to).into()),
            RouteAttribute::Gateway(RouteAddress::Inet6(to))
            | RouteAttribute::Via(RouteVia::Inet6(to)) => Some((*to).into()),
            _ => None,
        });
        gateway.unwrap_or(remote)
    };

    let mut route = Route::default();
    for attribute in answer.attributes.iter().filter(|_| answer.header.kind == RouteType::Unicast) {
        match attribute {
            RouteAttribute::Oif(index) => {
                route.gateways.push((*index, next_hop(&answer.attributes)))
            }
            RouteAttribute::MultiPath(hops) => {
                let alive = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                route
                    .gateways
                    .extend(alive.map(|hop| (hop.interface_index, next_hop(&hop.attributes))));
            }
            RouteAttribute::Metrics(metrics) => {
                route.mtu = metrics.iter().find_map(|metric| {
                    if let RouteMetric::Mtu(mtu) = metric { Some(*mtu) } else { None }
                });
            }
            _ => {}
        }
    }
    route.gateways.sort_unstable();
    route.gateways.dedup();
    route
}
