//! Checks that take more than one entry of the intent, but no compiled table.

use ahash::{AHashMap, AHashSet};
use forwarder_ebpf::layout::{MAX_MEMBERS, MAX_RULES};

use super::parse::refuse;
use super::{Chain, Choice, End, Failure, Guest, Intent, Lane, Routes, ServiceKind};
use crate::state::fault::{AtKey, Problem};
use crate::state::types::Name;

impl Intent {
    pub(super) fn check_zone(&self, zone: usize) -> Result<(), Problem> {
        for (item, (rule, choice)) in self.zones[zone].rules.iter().enumerate() {
            let Choice::Chain(chain) = *choice else { continue };
            let problem = if self.chains[chain].ends[0] != (End { zone, guest: None }) {
                Problem::new("chain", "must be a chain from this zone")
            } else if self.steered(Lane { chain, side: 0 }, &rule.destination).is_empty() {
                Problem::new("destination", "has no address that the chain leads to")
            } else {
                continue;
            };
            return Err(problem.inside("rule", item));
        }
        let hosts = self.zones[zone].guests.iter().map(|guest| self.guests[*guest].host);
        if self.zones[zone].bridged && hosts.collect::<AHashSet<_>>().len() > MAX_MEMBERS as usize {
            return refuse("layer", format!("a layer-2 zone spans at most {MAX_MEMBERS} hosts"));
        }
        let selections = self.selections(zone).len();
        if selections != 0
            && self.zones[zone].guests.iter().any(|guest| self.guests[*guest].external.is_some())
        {
            return refuse(
                "",
                "has an [[external]], whose packets come by tunnel and meet no classifier; it can have neither rules nor chains for single guests",
            );
        }
        if selections > MAX_RULES {
            return refuse(
                "rule",
                format!("a zone has at most {MAX_RULES} rules and chains for single guests"),
            );
        }
        Ok(())
    }

    /// A guest's packets are known by their source, so no other guest's may look like them.
    fn check_guest_end(&self, end: End) -> Result<(), String> {
        let Some(index) = end.guest else { return Ok(()) };
        let (name, own) = (&*self.guests[index].name, self.guests[index].prefixes());
        let others = self.zones[end.zone].guests.iter().filter(|other| **other != index);
        let covered = |other: &&Guest| {
            other.prefixes().iter().any(|other| own.iter().any(|own| own.contains(&**other)))
        };
        match others.map(|other| &self.guests[*other]).find(covered) {
            Some(other) => Err(format!(
                "the routes of {name:?} cover {:?}; give it a zone of its own",
                &*other.name
            )),
            None if own.is_empty() => Err(format!("{name:?} has no address")),
            None => Ok(()),
        }
    }

    /// Whether a NAT comes before the service in one direction, but not after it in the other.
    fn straddles_nat(&self, chain: &Chain, service: usize) -> bool {
        let Some(back) = &chain.back else { return false };
        let precedes = |list: &[usize], nat| {
            list.iter().take_while(|other| **other != service).any(|other| *other == nat)
        };
        let mut nats = chain
            .through
            .iter()
            .filter(|nat| **nat != service && self.services[**nat].kind == ServiceKind::Nat);
        nats.any(|nat| precedes(&chain.through, *nat) == precedes(back, *nat))
    }

    /// `attachments` has the chain that uses each VLAN of each service.
    pub(super) fn check_chain(
        &self,
        chain: &Chain,
        attachments: &mut AHashMap<(usize, Option<u16>), Name>,
    ) -> Result<(), Problem> {
        let [from, to] = chain.ends.map(|end| &self.zones[end.zone]);
        if from.name == to.name {
            return refuse("to", "is in the zone that the chain starts from");
        } else if from.tenant != to.tenant {
            return refuse(
                "to",
                format!("belongs to tenant {:?}, and `from` to {:?}", &*to.tenant, &*from.tenant),
            );
        } else if from.bridged != to.bridged {
            return refuse("to", "is of another layer than `from`");
        } else if from.bridged && (!chain.default || chain.routes == Routes::LargePrefix) {
            return refuse("", "a layer-2 chain joins whole zones, and has no large prefixes");
        } else if chain.large_prefixes.is_empty() == (chain.routes == Routes::LargePrefix) {
            return refuse("routes", "\"large-prefix\" and `large_prefixes` go together");
        }
        self.check_guest_end(chain.ends[0]).at("from")?;
        self.check_guest_end(chain.ends[1]).at("to")?;
        let rival = |other: &&Chain| {
            other.ends == chain.ends
                && (other.default && chain.default
                    || chain.ends.iter().any(|end| end.guest.is_some()))
        };
        if let Some(other) = from.chains.iter().map(|other| &self.chains[*other]).find(rival) {
            return refuse(
                "",
                format!(
                    "chain {:?} has the same ends, and no rule chooses between them",
                    &*other.name
                ),
            );
        }

        for (key, list) in [("through", Some(&chain.through)), ("back", chain.back.as_ref())] {
            let list = list.map_or(&[][..], Vec::as_slice);
            if (1..list.len()).any(|position| list[..position].contains(&list[position])) {
                return refuse(key, "names a service twice");
            }
            // Each bypass is one more VRF for a packet to cross on one host.
            if list
                .iter()
                .filter(|service| self.services[**service].on_failure == Failure::Bypass)
                .count()
                > 4
            {
                return refuse(key, "at most 4 services of a chain may be bypassed");
            }
        }
        for index in chain.services() {
            let service = &self.services[index];
            let about =
                |cause: String| refuse("through", format!("service {:?} {cause}", &*service.name));
            let both_ways = chain.through.contains(&index)
                && chain.back.as_ref().is_none_or(|back| back.contains(&index));
            // One-way chains each choose their own instance, and replies would follow the other.
            let opposed = |other: &&Chain| {
                service.stateful
                    && (chain.back.is_none() || other.back.is_none())
                    && [other.ends[1].zone, other.ends[0].zone] == chain.ends.map(|end| end.zone)
                    && other.through.contains(&index)
            };
            if from.bridged && service.kind != ServiceKind::Transparent {
                return about("must be transparent to serve layer-2 zones".into());
            } else if !both_ways && (service.stateful || service.kind == ServiceKind::Nat) {
                return about("is stateful, so both directions must cross it".into());
            } else if service.stateful && self.straddles_nat(chain, index) {
                return about("is stateful, so it must stay on one side of each NAT".into());
            } else if let Some(other) =
                from.chains.iter().map(|other| &self.chains[*other]).find(opposed)
            {
                return about(format!(
                    "is stateful, and chain {:?} crosses it the other way; make them one two-way chain",
                    &*other.name
                ));
            } else if let Some(other) =
                attachments.insert((index, service.vlan(&chain.name)), chain.name.clone())
            {
                return about(format!(
                    "also serves chain {:?}; give each chain its own entry in the service's `vlans`",
                    &*other
                ));
            }
        }
        Ok(())
    }
}
