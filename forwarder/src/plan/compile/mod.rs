//! Builds the tables of sections 2 and 3 of draft-ietf-bess-service-chaining-05.
//!
//! Each chain has a table at either end, on the hosts of that zone. Each side of each service has
//! an in-VRF that spreads packets over one host's instances, and an out-VRF that holds their
//! ports and leads onwards:
//!
//! ```text
//! zone ─► chain/from ─► left-in ─► instance ─► right-out ─► … ─► chain/to ─► guest
//! guest ◄─ chain/from ◄─ left-out ◄─ instance ◄─ right-in ◄─ … ◄─ chain/to ◄─ zone
//! ```
//!
//! A packet chooses a host, weighted by the sum of its instances, and then an instance there.
//! The tunnel that a flow arrives by names only a host, so only this split lets every reverse
//! flow entry point at exactly the instance that the flow came through.

mod chains;
mod zones;

use std::sync::Arc;

use super::{Member, Plan, Route, Table};
use crate::intent::Intent;
use crate::state::model::{self, Encap};
use crate::state::types::{Destination, Name, stable_hash};

pub const BYPASS: u32 = 2;

/// Whether the port of a service instance on a host can carry traffic.
pub type Usable<'a> = &'a dyn Fn(usize, &Name) -> bool;

/// Depends on nothing but the name, so that adding a member renumbers no other.
pub fn number(name: &str) -> u32 {
    (stable_hash(name.as_bytes()) >> 32) as u32
}

fn member(host: Option<usize>, table: usize) -> Member {
    Member { host, table, port: None, order: None, weight: 1, priority: 0 }
}

fn plain(members: Vec<Member>) -> Arc<Route> {
    salted(None, members)
}

fn salted(salt: Option<u32>, members: Vec<Member>) -> Arc<Route> {
    Arc::new(Route { salt, members, ..Route::default() })
}

fn sorted(hosts: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut hosts: Vec<usize> = hosts.into_iter().collect();
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

struct Compiler<'a> {
    intent: &'a Intent,
    usable: Usable<'a>,
    plan: Plan,
}

pub fn compile(intent: &Intent, usable: Usable<'_>) -> Plan {
    let mut compiler = Compiler {
        intent,
        usable,
        plan: Plan { tables: Vec::new(), ports: Vec::new(), courses: Vec::new() },
    };
    compiler.add_zones();
    let ends: Vec<[usize; 2]> =
        (0..intent.chains.len()).map(|chain| compiler.add_chain(chain)).collect();
    (0..intent.zones.len()).for_each(|zone| compiler.connect_zone(zone, &ends));
    compiler.plan
}

impl Compiler<'_> {
    fn add_table(&mut self, name: &str, bridged: bool, encap: Encap, hosts: Vec<usize>) -> usize {
        let vrf = model::Vrf { bridged, ..model::Vrf::named(Name::made(name)) };
        let (routes, local_routes, slices, stations, rules) = Default::default();
        self.plan.tables.push(Table {
            vrf,
            encap,
            hosts,
            routes,
            local_routes,
            slices,
            stations,
            rules,
            reply: None,
            entrance: None,
        });
        self.plan.tables.len() - 1
    }

    /// Gives `table` a route to each guest, by way of the table `exit` on the guest's host.
    fn route_guests(&mut self, table: usize, guests: &[usize], exit: usize) {
        let table = &mut self.plan.tables[table];
        for (index, guest) in guests.iter().map(|index| (*index, &self.intent.guests[*index])) {
            let route = plain(vec![Member { port: Some(index), ..member(Some(guest.host), exit) }]);
            let destinations = match guest.mac.filter(|_| table.vrf.bridged) {
                Some(mac) => vec![Destination::Mac(mac)],
                None => guest.prefixes().into_iter().map(Destination::Ip).collect(),
            };
            table.routes.extend(
                destinations.into_iter().map(|destination| (destination, Arc::clone(&route))),
            );
        }
    }

    fn route_all(&mut self, table: usize, destinations: &[Destination], route: &Arc<Route>) {
        self.plan.tables[table]
            .routes
            .extend(destinations.iter().map(|destination| (*destination, Arc::clone(route))));
    }
}
