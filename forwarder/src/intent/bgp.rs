//! The intent's `[bgp]`, and the domains outside it.

use std::net::IpAddr;

use super::parse::refuse;
use super::{Host, Intent, schema};
use crate::proto;
use crate::state::bgp::{Bgp, Family};
use crate::state::fault::{AtKey, Problem};
use crate::state::model::Framing;
use crate::state::parse::{host_address, list, number};
use crate::state::segments::labelled_framing;
use crate::state::types::{Prefix, keywords, stable_hash};
use crate::state::vpn::RouteTarget;

/// Each host has a session with each other.
const MAX_MESH: usize = 64;

keywords!(
    /// How the hosts learn the routes that lead to each other.
    Signalling {
        Direct = "direct",
        Sequential = "sequential",
        ModifiedRoute = "modified-route",
        Reoriginate = "reoriginate",
    }
);

pub struct Peering {
    /// What the hosts' speakers have in common.
    common: proto::Bgp,
    password: Option<String>,
    pub reflectors: Vec<IpAddr>,
    pub segment_encap: Framing,
    /// The hosts get their filters from the controller itself, since few reflectors pass them on.
    direct_filters: bool,
    /// The AS number in the route targets that the plan makes.
    target_asn: u16,
    /// Sets its targets apart from those of another intent with the same names.
    site: String,
    /// The controller's own address and speaker.
    pub controller: Option<(IpAddr, Bgp)>,
}

/// A guest that stands for another domain's VPN: section 5 of draft-ietf-bess-service-chaining-05.
pub struct External {
    pub import: Vec<RouteTarget>,
    pub export: Vec<RouteTarget>,
    /// Without a limit, it could fill its host and so hold up every roll-out.
    pub max_prefixes: usize,
}

impl Peering {
    pub(super) fn parse(
        raw: &schema::Bgp,
        signalling: Signalling,
        hosts: &[Host],
        sliced: bool,
    ) -> Result<Self, Problem> {
        let target_asn = number(raw.target_asn, "target_asn", 1..=0xffff)?.unwrap_or(raw.asn);
        let mut peering = Self {
            common: proto::Bgp {
                asn: raw.asn,
                hold_time: raw.hold_time,
                restart_time: raw.restart_time,
                segment_encap: raw.segment_encap.clone(),
                filter_attribute: raw.filter_attribute,
                ..Default::default()
            },
            password: raw.password.clone(),
            reflectors: list(&raw.reflectors, "reflectors", host_address)?,
            target_asn: target_asn as u16,
            site: raw.site.as_ref().map_or(String::new(), |site| format!("{}@", site.trim())),
            controller: None,
            segment_encap: labelled_framing(&raw.segment_encap, "segment_encap")?,
            direct_filters: sliced && (!raw.reflect_slices || raw.reflectors.is_empty()),
        };
        let controller =
            raw.controller.as_deref().map(host_address).transpose().at("controller")?;
        for (key, address) in peering
            .reflectors
            .iter()
            .map(|address| ("reflectors", *address))
            .chain(controller.map(|address| ("controller", address)))
        {
            if hosts.iter().any(|host| host.settings.address.is_ipv6() != address.is_ipv6()) {
                return refuse(
                    key,
                    format!("{address} is not in the family of the hosts' addresses"),
                );
            } else if key == "reflectors"
                && hosts.iter().any(|host| host.settings.address == address)
            {
                return refuse(key, format!("{address} is a host, and a host is no reflector"));
            }
        }
        let hosts_speak = signalling != Signalling::Direct;
        if hosts_speak && target_asn > 0xffff {
            return refuse(
                "",
                "needs a `target_asn`, because route targets have room for only a 2-byte AS number",
            );
        } else if hosts_speak
            && peering.reflectors.is_empty()
            && hosts.iter().filter(|host| !host.router).count() > MAX_MESH
        {
            return refuse("", format!("needs `reflectors` for more than {MAX_MESH} hosts"));
        }
        if let Some(address) = controller {
            let mut own = peering.speaker(address, peering.reflectors.iter().copied());
            let pes = hosts.iter().filter(|host| !host.router).map(|host| host.settings.address);
            own.neighbor.extend(peering.filter_sessions(address, pes));
            // Another domain neither learns our underlay nor tells us of it, unless the file says so.
            let foreign = Family::ALL.iter().filter(|family| {
                !matches!(
                    family,
                    Family::LinkState | Family::LinkStateVpn | Family::Ipv4 | Family::Ipv6
                )
            });
            let guarded = |neighbor: &proto::Neighbor| match neighbor.families.is_empty()
                && neighbor.asn != raw.asn
            {
                true => proto::Neighbor {
                    families: foreign.clone().map(ToString::to_string).collect(),
                    ..neighbor.clone()
                },
                false => neighbor.clone(),
            };
            own.neighbor.splice(..0, raw.neighbor.iter().map(guarded));
            (own.port, own.router_id) = (raw.port, raw.router_id.clone().or(own.router_id));
            if hosts.iter().any(|host| hosts_speak && host.settings.address == address) {
                return refuse(
                    "controller",
                    "is also a host's; give the controller an address of its own",
                );
            }
            peering.controller = Some((address, Bgp::parse(&own)?));
        } else if !raw.neighbor.is_empty() || raw.router_id.is_some() || raw.port.is_some() {
            return refuse(
                "",
                "`neighbor`, `router_id` and `port` are the controller's, and need its address in `controller`",
            );
        }
        hosts.first().map_or(Ok(()), |host| Bgp::parse(&peering.of_host(host, hosts)).map(drop))?;
        Ok(peering)
    }

    fn speaker(&self, address: IpAddr, peers: impl Iterator<Item = IpAddr>) -> proto::Bgp {
        let neighbor = |peer: IpAddr| proto::Neighbor {
            address: peer.to_string(),
            asn: self.common.asn,
            local_address: Some(address.to_string()),
            password: self.password.clone(),
            ..Default::default()
        };
        // Any 32 bits will do (RFC 6286), but some peers insist on a unicast address.
        let derived = || {
            std::net::Ipv4Addr::from_bits(
                10 << 24 | (stable_hash(address.to_string().as_bytes()) >> 40) as u32,
            )
        };
        proto::Bgp {
            router_id: address.is_ipv6().then(|| derived().to_string()),
            neighbor: peers.map(neighbor).collect(),
            ..self.common.clone()
        }
    }

    fn filter_sessions(
        &self,
        address: IpAddr,
        peers: impl Iterator<Item = IpAddr>,
    ) -> Vec<proto::Neighbor> {
        let families = [Family::RtConstraint, Family::LinkState, Family::LinkStateVpn]
            .map(|family| family.to_string());
        let all = self.speaker(address, peers.filter(|_| self.direct_filters)).neighbor.into_iter();
        all.map(|neighbor| proto::Neighbor { families: families.to_vec(), ..neighbor }).collect()
    }

    /// With no reflector, the hosts peer with each other.
    pub fn of_host(&self, host: &Host, hosts: &[Host]) -> proto::Bgp {
        let own = host.settings.address;
        let others = hosts.iter().filter(|other| !other.router).map(|other| other.settings.address);
        let mut speaker = self.speaker(
            own,
            self.reflectors
                .iter()
                .copied()
                .chain(others.filter(|other| *other != own && self.reflectors.is_empty())),
        );
        speaker
            .neighbor
            .extend(self.filter_sessions(own, self.controller.iter().map(|(address, _)| *address)));
        speaker
    }

    /// Depends on nothing but the name, so that no edit renumbers another.
    pub fn target(&self, name: &str) -> RouteTarget {
        RouteTarget::of_as(
            self.target_asn,
            (stable_hash(format!("{}{name}", self.site).as_bytes()) >> 32) as u32,
        )
    }

    pub fn asn(&self) -> u32 {
        self.common.asn
    }

    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }
}

impl Intent {
    /// Whether the hosts have sessions, and not only the controller.
    pub fn hosts_speak_bgp(&self) -> bool {
        self.signalling != Signalling::Direct
    }

    /// What a zone's own table leads to without any rule, apart from one of its guests.
    pub fn reachable_from(&self, guest: usize) -> Vec<Prefix> {
        let zone = self.guests[guest].zone;
        let others = self.zones[zone]
            .guests
            .iter()
            .filter(|other| **other != guest)
            .flat_map(|other| &self.guests[*other].routes);
        let lanes = self.lanes(zone).into_iter().filter(|(_, role)| *role == super::Role::Default);
        self.zones[zone]
            .subnets
            .iter()
            .chain(others)
            .copied()
            .chain(lanes.flat_map(|(lane, _)| self.lane_prefixes(lane)))
            .collect()
    }
}
