//! What the intent means for the packets of one zone. The compiler builds to it, the proof holds
//! the tables to it, and the lab's checks expect it.

use super::{Choice, End, Intent, ServiceKind};
use crate::state::rule::{MAX_VALUES, Match};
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

    /// What a rule may send into a lane: those of the `wanted` prefixes, or of all if there are
    /// none, that the lane leads to. What has a longer route to another zone is left out.
    pub fn steered(&self, lane: Lane, wanted: &[Prefix]) -> Vec<Prefix> {
        let [near, far] =
            [lane.side, 1 - lane.side].map(|side| self.chains[lane.chain].ends[side].zone);
        let others =
            self.lanes(near).into_iter().filter(|(other, _)| self.far_end(*other).zone != far);
        let mut elsewhere = self.end_prefixes(End { zone: near, guest: None });
        elsewhere.extend(others.flat_map(|(other, _)| self.lane_prefixes(other)));
        let mut reachable = Vec::new();
        for prefix in self.lane_prefixes(lane) {
            let longer =
                elsewhere.iter().filter(|other| **other != prefix && prefix.contains(&***other));
            push_without(prefix, &longer.copied().collect::<Vec<_>>(), &mut reachable);
        }
        if wanted.is_empty() {
            return reachable;
        }
        let narrower = |a: &Prefix, b: &Prefix| {
            if a.contains(&**b) { Some(*b) } else { b.contains(&**a).then_some(*a) }
        };
        wanted
            .iter()
            .flat_map(|given| reachable.iter().filter_map(move |far| narrower(given, far)))
            .collect()
    }

    /// As many rules as it takes to hold the lane's destinations.
    fn steering(&self, lane: Lane, rule: &Match) -> Vec<(Match, Selection)> {
        let mut rules = Vec::new();
        for destination in
            self.steered(lane, &rule.destination).chunks(rule.room_for_destinations())
        {
            rules.push((
                Match { destination: destination.to_vec(), ..rule.clone() },
                Selection::Lane(lane),
            ));
        }
        rules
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
        let mut rules = Vec::new();
        for lane in lanes {
            let near = self.chains[lane.chain].ends[lane.side].guest;
            let sources = near.map(|guest| self.guests[guest].prefixes());
            let parts = sources.iter().flat_map(|sources| sources.chunks(MAX_VALUES / 2));
            for source in parts.chain(near.is_none().then_some(&[][..])) {
                rules.extend(
                    self.steering(lane, &Match { source: source.to_vec(), ..Match::default() }),
                );
            }
        }
        for (rule, choice) in &self.zones[zone].rules {
            match *choice {
                Choice::Pass => rules.push((rule.clone(), Selection::Pass)),
                Choice::Drop => rules.push((rule.clone(), Selection::Drop)),
                Choice::Chain(chain) => rules.extend(self.steering(Lane { chain, side: 0 }, rule)),
            }
        }
        rules
    }
}

/// Adds prefixes that cover all of `prefix` but its `holes`.
fn push_without(prefix: Prefix, holes: &[Prefix], parts: &mut Vec<Prefix>) {
    if holes.is_empty() {
        parts.push(prefix);
    } else if !holes.contains(&prefix) {
        for half in prefix.subnets(prefix.prefix_len() + 1).into_iter().flatten() {
            let inside: Vec<Prefix> =
                holes.iter().filter(|hole| half.contains(&***hole)).copied().collect();
            push_without(Prefix::containing(half), &inside, parts);
        }
    }
}
