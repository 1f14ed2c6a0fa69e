//! What the intent means for the packets of one zone. The compiler builds to it, the proof holds
//! the tables to it, and the lab's checks expect it.

use super::{Choice, End, Intent, ServiceKind};
use crate::state::rule::Match;
use crate::state::types::{Destination, Prefix};

/// One direction of a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lane {
    pub chain: usize,
    /// The end that packets start from: 0 for `from`, 1 for `to`. They enter each service by that side.
    pub side: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Takes every packet for the other end that no rule or flow entry claims.
    Default,
    /// Takes only what a rule or a flow entry sends there.
    Chosen,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Selection {
    Lane(Lane),
    Pass,
    Drop,
}

impl Intent {
    pub fn end_name(&self, end: End) -> &str {
        end.guest.map_or(&self.zones[end.zone].name, |guest| &self.guests[guest].name)
    }

    pub fn lane_services(&self, lane: Lane) -> &[usize] {
        let chain = &self.chains[lane.chain];
        if lane.side == 0 { &chain.through } else { chain.back.as_deref().unwrap_or_default() }
    }

    pub fn far_end(&self, lane: Lane) -> End {
        self.chains[lane.chain].ends[1 - lane.side]
    }

    pub fn end_guests<'a>(&'a self, end: &'a End) -> &'a [usize] {
        end.guest.as_ref().map_or(&self.zones[end.zone].guests, std::slice::from_ref)
    }

    pub fn end_prefixes(&self, end: End) -> Vec<Prefix> {
        let zone = &self.zones[end.zone];
        let behind = zone.guests.iter().flat_map(|guest| &self.guests[*guest].routes);
        end.guest.map_or_else(
            || zone.subnets.iter().chain(behind).copied().collect(),
            |guest| self.guests[guest].prefixes(),
        )
    }

    /// What `sources` have become after `services`: a NAT's pools stand for the families that it has.
    pub fn translated(&self, mut sources: Vec<Prefix>, services: &[usize]) -> Vec<Prefix> {
        for service in services
            .iter()
            .map(|service| &self.services[*service])
            .filter(|service| service.kind == ServiceKind::Nat)
        {
            let pools: Vec<Prefix> =
                service.instances.iter().flat_map(|instance| &instance.pool).copied().collect();
            sources.retain(|source| pools.iter().all(|pool| pool.is_ipv6() != source.is_ipv6()));
            sources.extend(pools);
        }
        sources
    }

    /// The far end as the near end sees it.
    pub fn lane_prefixes(&self, lane: Lane) -> Vec<Prefix> {
        let crossed = if lane.side == 0 { &[][..] } else { &self.chains[lane.chain].through };
        self.translated(self.end_prefixes(self.far_end(lane)), crossed)
    }

    pub fn lane_destinations(&self, lane: Lane) -> Vec<Destination> {
        let zone = &self.zones[self.far_end(lane).zone];
        if zone.bridged {
            zone.guests
                .iter()
                .filter_map(|guest| self.guests[*guest].mac)
                .map(Destination::Mac)
                .collect()
        } else {
            self.lane_prefixes(lane).into_iter().map(Destination::Ip).collect()
        }
    }

    /// The lanes that start in a zone.
    pub fn lanes(&self, zone: usize) -> Vec<(Lane, Role)> {
        let chains = || self.zones[zone].chains.iter().map(|index| (*index, &self.chains[*index]));
        let outwards: ahash::AHashSet<usize> = chains()
            .filter(|(_, chain)| chain.default && chain.ends[0].zone == zone)
            .map(|(_, chain)| chain.ends[1].zone)
            .collect();
        let lane = |(index, chain): (usize, &super::Chain)| {
            let side = usize::from(chain.ends[0].zone != zone);
            // Where the zone has a chain of its own the other way, this one carries only replies.
            let default = chain.default && (side == 0 || !outwards.contains(&chain.ends[0].zone));
            (side == 0 || chain.back.is_some()).then_some((
                Lane { chain: index, side },
                if default { Role::Default } else { Role::Chosen },
            ))
        };
        chains().filter_map(lane).collect()
    }

    /// The zone's classifier: first the chains for single guests, then its own rules.
    pub fn selections(&self, zone: usize) -> Vec<(Match, Selection)> {
        let guests_named = |lane: &Lane| {
            self.chains[lane.chain].ends.iter().filter(|end| end.guest.is_some()).count()
        };
        let mut lanes: Vec<Lane> = self
            .lanes(zone)
            .into_iter()
            .map(|(lane, _)| lane)
            .filter(|lane| guests_named(lane) != 0)
            .collect();
        lanes.sort_by_key(|lane| (std::cmp::Reverse(guests_named(lane)), lane.side));
        let for_guest = |lane: Lane| {
            let near = self.chains[lane.chain].ends[lane.side].guest;
            let source = near.map(|guest| self.guests[guest].prefixes()).unwrap_or_default();
            (
                Match { source, destination: self.lane_prefixes(lane), ..Match::default() },
                Selection::Lane(lane),
            )
        };
        let written = |(rule, choice): &(Match, Choice)| match *choice {
            Choice::Pass => (rule.clone(), Selection::Pass),
            Choice::Drop => (rule.clone(), Selection::Drop),
            Choice::Chain(chain) => {
                // A rule takes only what its chain can deliver, and leaves the rest to later ones.
                let lane = Lane { chain, side: 0 };
                let reachable = self.lane_prefixes(lane);
                let narrower = |a: &Prefix, b: &Prefix| {
                    if a.contains(&**b) { Some(*b) } else { b.contains(&**a).then_some(*a) }
                };
                let both = rule
                    .destination
                    .iter()
                    .flat_map(|given| reachable.iter().filter_map(move |far| narrower(given, far)));
                let both: Vec<Prefix> = both.collect();
                let destination = [both, rule.destination.clone(), reachable]
                    .into_iter()
                    .find(|list| !list.is_empty());
                (
                    Match { destination: destination.unwrap_or_default(), ..rule.clone() },
                    Selection::Lane(lane),
                )
            }
        };
        lanes.into_iter().map(for_guest).chain(self.zones[zone].rules.iter().map(written)).collect()
    }
}
