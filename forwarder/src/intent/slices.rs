//! The intent's slices: whose packets keep to which links.

use std::collections::BTreeSet;

use super::parse::{name, refuse};
use super::{Bandwidth, Intent, schema};
use crate::bgp::wire::filter::Topology;
use crate::state::fault::{AtKey, Problem, unknown};
use crate::state::parse::{at_most, dscp_bits, list, optional};
use crate::state::types::Name;

pub enum Resources {
    /// Each is two or more nodes in a row.
    Links(Vec<Vec<Name>>),
    Demand(Bandwidth),
}

pub struct Slice {
    pub name: Name,
    pub zones: Vec<usize>,
    pub chains: Vec<usize>,
    pub topology: Topology,
    /// The PEs that it joins. The root comes first, if it has one.
    pub hosts: Vec<usize>,
    pub dscp: Option<u64>,
    pub colors: Option<Vec<u32>>,
    pub strict: bool,
    pub resources: Resources,
}

impl Slice {
    /// The hosts that may send over it.
    pub fn senders(&self) -> &[usize] {
        if self.topology.is_rooted() { &self.hosts[..1] } else { &self.hosts }
    }

    /// The hosts that it must connect, the sender first.
    pub fn pairs(&self) -> impl Iterator<Item = [usize; 2]> {
        self.senders()
            .iter()
            .enumerate()
            .flat_map(|(place, from)| self.hosts[place + 1..].iter().map(|to| [*from, *to]))
    }

    pub(super) fn parse(raw: &schema::Slice, intent: &Intent) -> Result<Self, Problem> {
        if !intent.hosts_speak_bgp()
            || intent.bgp.as_ref().is_none_or(|bgp| bgp.controller.is_none())
        {
            return refuse(
                "",
                "needs a `signalling` other than \"direct\", and the address of the `controller` in [bgp]",
            );
        }
        let vpn = |text: &str| {
            let (zone, chain) = (
                intent.zones.iter().position(|zone| *zone.name == *text.trim()),
                intent.chains.iter().position(|chain| *chain.name == *text.trim()),
            );
            let known = intent
                .zones
                .iter()
                .map(|zone| &*zone.name)
                .chain(intent.chains.iter().map(|chain| &*chain.name));
            zone.or(chain)
                .map(|_| (zone, chain))
                .ok_or_else(|| unknown("zone or chain", text, known))
        };
        let vpns = list(&raw.vpns, "vpns", vpn)?;
        let (zones, chains): (Vec<usize>, Vec<usize>) = (
            vpns.iter().filter_map(|vpn| vpn.0).collect(),
            vpns.iter().filter_map(|vpn| vpn.1).collect(),
        );
        let encaps = zones
            .iter()
            .map(|zone| intent.zones[*zone].encap)
            .chain(chains.iter().map(|chain| intent.chains[*chain].encap));
        if vpns.is_empty()
            || encaps.into_iter().any(|encap| encap == crate::state::model::Encap::Vxlan)
        {
            return refuse(
                "vpns",
                "names at least one zone or chain, and none that uses VXLAN, which has no place for segments",
            );
        }
        let ends = chains.iter().flat_map(|chain| intent.chains[*chain].ends).map(|end| end.zone);
        let guests = zones
            .iter()
            .copied()
            .chain(ends)
            .flat_map(|zone| &intent.zones[zone].guests)
            .map(|guest| intent.guests[*guest].host);
        let services = chains.iter().flat_map(|chain| intent.chains[*chain].services());
        let members: BTreeSet<usize> = guests
            .chain(
                services
                    .flat_map(|service| &intent.services[service].instances)
                    .map(|instance| instance.host),
            )
            .collect();
        let member = |text: &str| {
            let found =
                members.iter().copied().find(|host| *intent.hosts[*host].name == *text.trim());
            found.ok_or_else(|| {
                unknown(
                    "host with these VPNs,",
                    text,
                    members.iter().map(|host| &*intent.hosts[*host].name),
                )
            })
        };
        let mut hosts = if raw.hosts.is_empty() {
            members.iter().copied().collect()
        } else {
            list(&raw.hosts, "hosts", member)?
        };
        let (topology, root) = (
            optional(&raw.topology, "topology")?.unwrap_or(Topology::Multipoint),
            raw.root.as_deref().map(member).transpose().at("root")?,
        );
        let mut seen = BTreeSet::new();
        hosts.splice(..0, root);
        hosts.retain(|host| seen.insert(*host));
        if topology.is_rooted() != root.is_some() {
            return refuse(
                "root",
                "goes with the topologies \"p2mp\" and \"p2p-one-way\", and with no other",
            );
        } else if hosts.len() != 2 && matches!(topology, Topology::OneWay | Topology::PointToPoint)
        {
            return refuse(
                "hosts",
                format!("a point-to-point slice joins two hosts, and this has {}", hosts.len()),
            );
        }
        at_most(&raw.colors, 64, "colors")?;
        Ok(Self {
            name: name(&raw.name).at("name")?,
            zones,
            chains,
            topology,
            hosts,
            dscp: Some(dscp_bits(&raw.dscp)?).filter(|bits| *bits != 0),
            colors: Some(raw.colors.clone()).filter(|colors| !colors.is_empty()),
            strict: raw.strict,
            resources: resources(raw)?,
        })
    }
}

fn resources(raw: &schema::Slice) -> Result<Resources, Problem> {
    match (optional(&raw.bandwidth, "bandwidth")?, &raw.links[..]) {
        (Some(demand), []) => Ok(Resources::Demand(demand)),
        (None, walks @ [_, ..]) if walks.iter().all(|walk| walk.len() >= 2) => {
            Ok(Resources::Links(
                walks
                    .iter()
                    .map(|walk| list(walk, "links", str::parse))
                    .collect::<Result<_, _>>()?,
            ))
        }
        _ => refuse("", "has either a `bandwidth`, or `links` that each list two or more nodes"),
    }
}
