//! The tables at a chain's ends and around each of its services.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{BYPASS, Compiler, member, number, plain, salted, sorted};
use crate::intent::{
    Failure, HealthCheck, Instance, Lane, Routes, SERVICE_LINKS, SIDES, ServiceKind,
};
use crate::plan::{Attachment, Course, Member, Port, Step};
use crate::state::model::{self, Check, Mode, PortKind};
use crate::state::types::{Destination, Name, Prefix};

const STANDBY: u32 = 1;
/// How many of a zone's hosts take packets from a chain that holds only default routes.
const GATEWAYS: usize = 4;

/// The tables and ports of one service in one chain.
struct Stage {
    /// For each side: the out-VRF, and each host's in-VRF.
    outs: [usize; 2],
    ins: [BTreeMap<usize, usize>; 2],
    /// The two ports of each instance that is usable.
    ports: Vec<Option<[usize; 2]>>,
    salt: u32,
}

impl Compiler<'_> {
    /// Returns the tables at its two ends.
    pub(super) fn add_chain(&mut self, index: usize) -> [usize; 2] {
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

    /// The hosts of the zone at one `end` that default routes lead to.
    fn gateways(&self, chain: usize, end: usize, table: usize) -> Vec<Member> {
        let (intent, hosts) = (self.intent, &self.plan.tables[table].hosts);
        if intent.chains[chain].routes == Routes::Aggregate {
            return Vec::new();
        }
        // A reply goes back to the host that its flow came from, which must therefore not be
        // both a gateway and the host of an instance next to this end.
        let [outwards, inwards] =
            [end, 1 - end].map(|side| intent.lane_services(Lane { chain, side }));
        let mut adjacent = Vec::new();
        for services in [outwards.to_vec(), inwards.iter().rev().copied().collect()] {
            for service in services.into_iter().map(|service| &intent.services[service]) {
                adjacent.extend(service.instances.iter().map(|instance| instance.host));
                if service.on_failure != Failure::Bypass {
                    break;
                }
            }
        }
        let fit = hosts.iter().filter(|host| hosts.len() == 1 || !adjacent.contains(host));
        let gateway = |host: &usize| Member {
            order: Some(number(&intent.hosts[*host].name)),
            ..member(Some(*host), table)
        };
        let mut gateways: Vec<Member> = fit.map(gateway).collect();
        gateways.sort_by_key(|member| member.order);
        gateways.truncate(GATEWAYS);
        gateways
    }

    fn add_lane(&mut self, lane: Lane, ends: [usize; 2], stages: &BTreeMap<usize, Stage>) {
        let (intent, side) = (self.intent, lane.side);
        let (services, exit) = (intent.lane_services(lane), ends[1 - side]);
        // A flow that came by way of one of this zone's gateways returns by it.
        let mut ways_back: Vec<Member> = self
            .gateways(lane.chain, side, ends[side])
            .into_iter()
            .map(|member| Member { weight: 0, order: None, ..member })
            .collect();
        let (mut previous, mut destinations) = (ends[side], intent.lane_destinations(lane));
        let (chain, mut steps) = (&intent.chains[lane.chain].name, Vec::new());
        for (position, index) in services.iter().enumerate() {
            let (service, stage) = (&intent.services[*index], &stages[index]);
            let inside = self.inner_destinations(lane, &services[..position]);
            let (mut hosts, mut inner) = (std::mem::take(&mut ways_back), Vec::new());
            for (host, table) in &stage.ins[side] {
                let instances = instance_members(&service.instances, stage, side, *host, *table);
                hosts.extend(host_member(
                    &instances,
                    Member {
                        order: Some(number(&intent.hosts[*host].name)),
                        ..member(Some(*host), *table)
                    },
                ));
                let route = salted(Some(stage.salt), instances);
                self.route_all(*table, &inside, &route);
                inner.push(route);
            }
            let out = stage.outs[1 - side];
            if service.on_failure == Failure::Bypass {
                hosts.push(Member { priority: BYPASS, ..member(None, out) });
                let everywhere = [previous, out]
                    .into_iter()
                    .flat_map(|table| self.plan.tables[table].hosts.clone());
                self.plan.tables[out].hosts = sorted(everywhere);
            }
            let outer = salted(Some(stage.salt), hosts);
            self.route_all(previous, &destinations, &outer);
            if side == 1 {
                self.route_pools(previous, &destinations, &service.instances, stage);
            }
            let (name, ins) = (
                format!("{chain}/{}/{}-in", service.name, SIDES[side]),
                stage.ins[side].values().copied().collect(),
            );
            steps.push(Step {
                name,
                service: *index,
                previous,
                destinations,
                outer,
                ins,
                inner,
                out,
            });
            (previous, destinations) = (out, self.inner_destinations(lane, &services[..=position]));
        }

        let gateways = if services.is_empty() {
            Vec::new()
        } else {
            self.gateways(lane.chain, 1 - side, exit)
        };
        let (hosts, salt) = (
            gateways.iter().filter_map(|member| member.host).collect(),
            Some(number(&self.plan.tables[exit].vrf.name)),
        );
        if gateways.is_empty() {
            self.route_guests(previous, intent.end_guests(&intent.far_end(lane)), exit);
        } else {
            self.route_all(previous, &destinations, &salted(salt, gateways));
            // An unused address now gets as far as the exit, and must not follow a wider route back.
            let far = &intent.zones[intent.far_end(lane).zone];
            for subnet in far.subnets.iter().filter(|_| !far.bridged) {
                self.plan.tables[exit].routes.entry(Destination::Ip(*subnet)).or_default();
            }
        }
        self.plan.courses.push(Course {
            lane,
            name: format!("{chain}/{}", ["forth", "back"][side]),
            entry: ends[side],
            steps,
            exit,
            last_destinations: destinations,
            gateways: hosts,
            gateway_salt: salt,
        });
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
