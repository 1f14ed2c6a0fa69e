//! The zones' own tables: their guests, their ways into chains, and their rules.

use std::collections::BTreeMap;

use super::{Compiler, member, number, plain, salted, sorted};
use crate::intent::{Lane, Role, Selection};
use crate::plan::{Attachment, Member, Port, Steer};
use crate::state::model;
use crate::state::types::{Destination, Prefix};

impl Compiler<'_> {
    /// Guest `n` has port `n`.
    pub(super) fn add_zones(&mut self) {
        let intent = self.intent;
        for (index, guest) in intent.guests.iter().enumerate() {
            let settings = model::Port {
                mac: guest.mac,
                addresses: guest.prefixes(),
                mode: guest.mode,
                color: guest.color.or(intent.zones[guest.zone].color),
                ..model::Port::named(guest.port.clone(), intent.zones[guest.zone].name.clone())
            };
            self.plan.ports.push(Port {
                host: guest.host,
                table: guest.zone,
                settings,
                attachment: Attachment::Guest(index),
            });
        }
        for (index, zone) in intent.zones.iter().enumerate() {
            let hosts = sorted(zone.guests.iter().map(|guest| intent.guests[*guest].host));
            let flood = plain(hosts.iter().map(|host| member(Some(*host), index)).collect());
            self.add_table(&zone.name, zone.bridged, zone.encap, hosts);
            self.route_guests(index, &zone.guests, index);
            let table = &mut self.plan.tables[index];
            (table.vrf.gateways, table.vrf.dns, table.vrf.mtu) =
                (zone.gateways(), zone.dns.clone(), zone.mtu);
            table.routes.extend(zone.bridged.then_some((Destination::Flood, flood)));
        }
    }

    /// Leads the zone's own table into its chains.
    pub(super) fn connect_zone(&mut self, zone: usize, ends: &[[usize; 2]]) {
        let (intent, mut lanes) = (self.intent, BTreeMap::<Destination, Vec<Member>>::new());
        let mut known = intent.zones[zone].guests.clone();
        for (lane, role) in intent.lanes(zone) {
            let order = Some(number(&intent.chains[lane.chain].name));
            let entry = Member {
                order,
                weight: (role == Role::Default).into(),
                ..member(None, ends[lane.chain][lane.side])
            };
            intent
                .lane_destinations(lane)
                .into_iter()
                .for_each(|destination| lanes.entry(destination).or_default().push(entry));
            known.extend(
                intent.zones[zone]
                    .bridged
                    .then(|| &intent.zones[intent.far_end(lane).zone].guests)
                    .into_iter()
                    .flatten(),
            );
        }
        // A chain for one guest has host routes, which must not hide the lanes to its whole zone.
        let wider: Vec<(Prefix, Vec<Member>)> = lanes
            .iter()
            .filter_map(|(destination, members)| {
                Some((
                    destination.prefix().filter(|prefix| prefix.host().is_none())?,
                    members.clone(),
                ))
            })
            .collect();
        for (destination, members) in
            lanes.iter_mut().filter(|(_, members)| members.iter().all(|member| member.weight == 0))
        {
            let covers = |prefix: &Prefix| {
                destination.prefix().is_some_and(|own| own != *prefix && prefix.contains(&*own))
            };
            let host_route = destination.prefix().is_some_and(|prefix| prefix.host().is_some());
            members.extend(
                wider
                    .iter()
                    .rfind(|(prefix, _)| host_route && covers(prefix))
                    .into_iter()
                    .flat_map(|(_, wider)| wider.clone()),
            );
        }

        let (table, selections) = (&mut self.plan.tables[zone], intent.selections(zone));
        // An unused address of the zone must not follow a wider route out of it.
        for subnet in intent.zones[zone]
            .subnets
            .iter()
            .filter(|subnet| wider.iter().any(|(prefix, _)| prefix.contains(&***subnet)))
        {
            table.routes.insert(Destination::Ip(*subnet), plain(Vec::new()));
        }
        for (destination, members) in lanes {
            // Only a sticky route records replies, which rules then leave alone.
            let choice =
                !selections.is_empty() || !matches!(members[..], [Member { weight: 1, .. }]);
            table.routes.entry(destination).or_insert_with(|| salted(choice.then_some(0), members));
        }
        let steer = |selection| match selection {
            Selection::Lane(Lane { chain, side }) => Steer::Table(ends[chain][side]),
            Selection::Pass => Steer::Pass,
            Selection::Drop => Steer::Drop,
        };
        table.rules =
            selections.into_iter().map(|(rule, selection)| (rule, steer(selection))).collect();
        for guest in
            known.into_iter().map(|guest| &intent.guests[guest]).filter(|_| table.vrf.bridged)
        {
            table.stations.extend(
                guest
                    .prefixes()
                    .into_iter()
                    .filter_map(|prefix| Some((Destination::Ip(prefix), guest.mac?))),
            );
        }
    }
}
