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

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::{Attachment, Member, Plan, Port, Route, Steer, Table};
use crate::intent::{
    Failure, HealthCheck, Instance, Intent, Lane, Role, Routes, SERVICE_LINKS, SIDES, Selection,
    ServiceKind,
};
use crate::state::model::{self, Check, Encap, Mode, PortKind};
use crate::state::types::{Destination, Name, Prefix, stable_hash};

const STANDBY: u32 = 1;
pub const BYPASS: u32 = 2;
/// How many of a zone's hosts take packets from a chain that holds only default routes.
const GATEWAYS: usize = 4;

/// Whether the port of a service instance on a host can carry traffic.
pub type Usable<'a> = &'a dyn Fn(usize, &Name) -> bool;

/// Depends on nothing but the name, so that adding a member renumbers no other.
fn number(name: &str) -> u32 {
    (stable_hash(name.as_bytes()) >> 32) as u32
}

fn member(host: Option<usize>, table: usize) -> Member {
    Member { host, table, port: None, order: None, weight: 1, priority: 0 }
}

fn plain(members: Vec<Member>) -> Arc<Route> {
    Arc::new(Route { salt: None, members })
}

fn sorted(hosts: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut hosts: Vec<usize> = hosts.into_iter().collect();
    hosts.sort_unstable();
    hosts.dedup();
    hosts
}

/// The tables and ports of one service in one chain.
struct Stage {
    /// For each side: the out-VRF, and each host's in-VRF.
    outs: [usize; 2],
    ins: [BTreeMap<usize, usize>; 2],
    /// The two ports of each instance that is usable.
    ports: Vec<Option<[usize; 2]>>,
    salt: u32,
}

struct Compiler<'a> {
    intent: &'a Intent,
    usable: Usable<'a>,
    plan: Plan,
}

pub fn compile(intent: &Intent, usable: Usable<'_>) -> Plan {
    let mut compiler =
        Compiler { intent, usable, plan: Plan { tables: Vec::new(), ports: Vec::new() } };
    compiler.add_zones();
    let ends: Vec<[usize; 2]> =
        (0..intent.chains.len()).map(|chain| compiler.add_chain(chain)).collect();
    (0..intent.zones.len()).for_each(|zone| compiler.connect_zone(zone, &ends));
    compiler.plan
}

impl Compiler<'_> {
    fn add_table(&mut self, name: &str, bridged: bool, encap: Encap, hosts: Vec<usize>) -> usize {
        let vrf = model::Vrf { bridged, ..model::Vrf::named(Name::made(name)) };
        let (routes, stations, rules) = Default::default();
        self.plan.tables.push(Table {
            vrf,
            encap,
            hosts,
            routes,
            stations,
            rules,
            reply: None,
            entrance: None,
        });
        self.plan.tables.len() - 1
    }

    /// Guest `n` has port `n`.
    fn add_zones(&mut self) {
        let intent = self.intent;
        for (index, guest) in intent.guests.iter().enumerate() {
            let settings = model::Port {
                mac: guest.mac,
                addresses: guest.prefixes(),
                mode: guest.mode,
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

    /// Leads the zone's own table into its chains.
    fn connect_zone(&mut self, zone: usize, ends: &[[usize; 2]]) {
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

        let table = &mut self.plan.tables[zone];
        // An unused address of the zone must not follow a wider route out of it.
        for subnet in intent.zones[zone]
            .subnets
            .iter()
            .filter(|subnet| wider.iter().any(|(prefix, _)| prefix.contains(&***subnet)))
        {
            table.routes.insert(Destination::Ip(*subnet), plain(Vec::new()));
        }
        for (destination, members) in lanes {
            let choice = !matches!(members[..], [Member { weight: 1, .. }]);
            table
                .routes
                .entry(destination)
                .or_insert_with(|| Arc::new(Route { salt: choice.then_some(0), members }));
        }
        let steer = |selection| match selection {
            Selection::Lane(Lane { chain, side }) => Steer::Table(ends[chain][side]),
            Selection::Pass => Steer::Pass,
            Selection::Drop => Steer::Drop,
        };
        table.rules = intent
            .selections(zone)
            .into_iter()
            .map(|(rule, selection)| (rule, steer(selection)))
            .collect();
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

    /// Returns the tables at its two ends.
    fn add_chain(&mut self, index: usize) -> [usize; 2] {
        let (intent, chain) = (self.intent, &self.intent.chains[index]);
        let ends = [(0, "from"), (1, "to")].map(|(side, word)| {
            let zone = &self.plan.tables[chain.ends[side].zone];
            self.add_table(
                &format!("{}/{word}", chain.name),
                zone.vrf.bridged,
                chain.encap,
                zone.hosts.clone(),
            )
        });
        let stages: BTreeMap<usize, Stage> = chain
            .services()
            .into_iter()
            .map(|service| (service, self.add_stage(index, service)))
            .collect();
        for side in 0..1 + usize::from(chain.back.is_some()) {
            let lane = Lane { chain: index, side };
            self.add_lane(lane, ends, &stages);
            self.route_guests(
                ends[1 - side],
                intent.end_guests(&intent.far_end(lane)),
                ends[1 - side],
            );
        }
        ends
    }

    fn add_stage(&mut self, chain_index: usize, service_index: usize) -> Stage {
        let (chain, service) =
            (&self.intent.chains[chain_index], &self.intent.services[service_index]);
        let (bridged, prefix) = (
            self.intent.zones[chain.ends[0].zone].bridged,
            format!("{}/{}", chain.name, service.name),
        );
        let hosts = sorted(service.instances.iter().map(|instance| instance.host));
        let mut stage = Stage {
            outs: [0; 2],
            ins: Default::default(),
            ports: Vec::new(),
            salt: number(&prefix),
        };
        for (side, word) in SIDES.into_iter().enumerate() {
            for host in &hosts {
                let table = self.add_table(
                    &format!("{prefix}/{word}-in"),
                    bridged,
                    chain.encap,
                    vec![*host],
                );
                self.plan.tables[table].entrance = Some((chain_index, service_index, side));
                stage.ins[side].insert(*host, table);
            }
            stage.outs[side] = self.add_table(
                &format!("{prefix}/{word}-out"),
                bridged,
                chain.encap,
                hosts.clone(),
            );
            let out = &mut self.plan.tables[stage.outs[side]];
            out.reply = Some(Name::made(&format!("{prefix}/{word}-in")));
            out.vrf
                .gateways
                .extend(IpNet::new(SERVICE_LINKS[side][0].into(), 30).ok().filter(|_| !bridged));
        }

        let vlan = service.vlan(&chain.name);
        for (instance_index, instance) in service.instances.iter().enumerate() {
            let names = instance.ports.clone().map(|port| {
                vlan.map_or(port.clone(), |vlan| Name::made(&format!("{port}.{vlan}")))
            });
            let (transparent, first) =
                (service.kind == ServiceKind::Transparent, self.plan.ports.len());
            let [source, target] = SERVICE_LINKS.map(|[gateway, _]| gateway.into());
            let check = (service.health == HealthCheck::Ping && !bridged).then(|| Check {
                source,
                target,
                with: vec![names[1].clone()],
            });
            for side in 0..2 {
                let settings = model::Port {
                    kind: if transparent { PortKind::Transparent } else { PortKind::Service },
                    mode: Mode::Auto,
                    interface: instance.ports[side].clone(),
                    vlan,
                    autoconfigure: false,
                    neighbour: (!transparent).then_some(SERVICE_LINKS[side][1].into()),
                    check: check.clone().filter(|_| side == 0),
                    ..model::Port::named(
                        names[side].clone(),
                        self.plan.tables[stage.outs[side]].vrf.name.clone(),
                    )
                };
                let attachment = Attachment::Instance {
                    service: service_index,
                    instance: instance_index,
                    side,
                    other: first + 1 - side,
                };
                self.plan.ports.push(Port {
                    host: instance.host,
                    table: stage.outs[side],
                    settings,
                    attachment,
                });
            }
            stage.ports.push(
                names
                    .iter()
                    .all(|name| (self.usable)(instance.host, name))
                    .then_some([first, first + 1]),
            );
        }
        stage
    }

    /// What the tables inside the chain route before a packet has crossed `crossed`.
    fn inner_destinations(&self, lane: Lane, crossed: &[usize]) -> Vec<Destination> {
        let (intent, chain) = (self.intent, &self.intent.chains[lane.chain]);
        let far = intent.far_end(lane);
        let prefixes = match chain.routes {
            _ if intent.zones[far.zone].bridged => return vec![Destination::AnyMac],
            Routes::Aggregate => intent.end_prefixes(far),
            Routes::LargePrefix if lane.side == 1 => chain.large_prefixes.clone(),
            _ => [
                IpNet::new(Ipv4Addr::UNSPECIFIED.into(), 0),
                IpNet::new(Ipv6Addr::UNSPECIFIED.into(), 0),
            ]
            .into_iter()
            .flatten()
            .map(Prefix::containing)
            .collect(),
        };
        // A reply is addressed to the pools of the NATs that it has yet to cross.
        let ahead: Vec<usize> = chain
            .through
            .iter()
            .copied()
            .filter(|service| lane.side == 1 && !crossed.contains(service))
            .collect();
        intent.translated(prefixes, &ahead).into_iter().map(Destination::Ip).collect()
    }

    /// The hosts of a zone that default routes lead to.
    fn gateways(&self, lane: Lane, table: usize) -> Vec<Member> {
        let intent = self.intent;
        if intent.chains[lane.chain].routes == Routes::Aggregate {
            return Vec::new();
        }
        let gateway = |host: &usize| Member {
            order: Some(number(&intent.hosts[*host].name)),
            ..member(Some(*host), table)
        };
        let mut gateways: Vec<Member> = self.plan.tables[table].hosts.iter().map(gateway).collect();
        gateways.sort_by_key(|member| member.order);
        gateways.truncate(GATEWAYS);
        gateways
    }

    fn add_lane(&mut self, lane: Lane, ends: [usize; 2], stages: &BTreeMap<usize, Stage>) {
        let (intent, side) = (self.intent, lane.side);
        let (services, exit) = (intent.lane_services(lane), ends[1 - side]);
        // A flow that came by way of one of this zone's gateways returns by it.
        let mut ways_back: Vec<Member> = self
            .gateways(lane, ends[side])
            .into_iter()
            .map(|member| Member { weight: 0, order: None, ..member })
            .collect();
        let (mut previous, mut destinations) = (ends[side], intent.lane_destinations(lane));
        for (position, index) in services.iter().enumerate() {
            let (service, stage) = (&intent.services[*index], &stages[index]);
            let inside = self.inner_destinations(lane, &services[..position]);
            let mut hosts = std::mem::take(&mut ways_back);
            for (host, table) in &stage.ins[side] {
                let instances = instance_members(&service.instances, stage, side, *host, *table);
                hosts.extend(host_member(
                    &instances,
                    Member {
                        order: Some(number(&intent.hosts[*host].name)),
                        ..member(Some(*host), *table)
                    },
                ));
                self.route_all(
                    *table,
                    &inside,
                    &Arc::new(Route { salt: Some(stage.salt), members: instances }),
                );
            }
            let out = stage.outs[1 - side];
            if service.on_failure == Failure::Bypass {
                hosts.push(Member { priority: BYPASS, ..member(None, out) });
                let everywhere = [previous, out]
                    .into_iter()
                    .flat_map(|table| self.plan.tables[table].hosts.clone());
                self.plan.tables[out].hosts = sorted(everywhere);
            }
            self.route_all(
                previous,
                &destinations,
                &Arc::new(Route { salt: Some(stage.salt), members: hosts }),
            );
            if side == 1 {
                self.route_pools(previous, &destinations, &service.instances, stage);
            }
            (previous, destinations) = (out, self.inner_destinations(lane, &services[..=position]));
        }

        let gateways = self.gateways(lane, exit);
        if gateways.is_empty() || services.is_empty() {
            self.route_guests(previous, intent.end_guests(&intent.far_end(lane)), exit);
        } else {
            let salt = Some(number(&self.plan.tables[exit].vrf.name));
            self.route_all(previous, &destinations, &Arc::new(Route { salt, members: gateways }));
        }
    }

    /// Section 2.10: a reply to a NAT's pool goes to the one instance that has the pool.
    fn route_pools(
        &mut self,
        previous: usize,
        destinations: &[Destination],
        instances: &[Instance],
        stage: &Stage,
    ) {
        for (instance, ports) in instances.iter().zip(&stage.ports) {
            let pools = instance.pool.iter().map(|pool| Destination::Ip(*pool));
            let pools: Vec<Destination> =
                pools.filter(|pool| destinations.contains(pool)).collect();
            let table = stage.ins[1][&instance.host];
            let to_host = member(Some(instance.host), table);
            self.route_all(previous, &pools, &plain(ports.map(|_| to_host).into_iter().collect()));
            self.route_all(
                table,
                &pools,
                &plain(
                    ports
                        .map(|[_, right]| Member { port: Some(right), ..to_host })
                        .into_iter()
                        .collect(),
                ),
            );
        }
    }
}

fn instance_members(
    instances: &[Instance],
    stage: &Stage,
    side: usize,
    host: usize,
    table: usize,
) -> Vec<Member> {
    let here = instances.iter().zip(&stage.ports).filter(|(instance, _)| instance.host == host);
    let to_instance = |(instance, ports): (&Instance, &Option<[usize; 2]>)| {
        Some(Member {
            port: Some(ports.as_ref()?[side]),
            order: Some(number(&instance.name)),
            weight: instance.weight,
            priority: if instance.standby { STANDBY } else { 0 },
            ..member(Some(host), table)
        })
    };
    here.filter_map(to_instance).collect()
}

/// A host weighs as much as the instances that would take its new flows, which gives the three
/// instances of figure 8 a third each.
fn host_member(instances: &[Member], host: Member) -> Option<Member> {
    let priority =
        instances.iter().min_by_key(|member| (member.weight == 0, member.priority))?.priority;
    let weight = instances
        .iter()
        .filter(|member| member.priority == priority)
        .map(|member| member.weight)
        .sum();
    Some(Member { weight, priority, ..host })
}
