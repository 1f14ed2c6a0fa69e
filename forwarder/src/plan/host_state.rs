//! One host's share of a plan, with labels.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
use forwarder_ebpf::hash::mix;

use super::compile::number;
use super::{Attachment, Learnt, Member, Plan, Steer};
use crate::intent::Intent;
use crate::state::bgp::Bgp;
use crate::state::model::{Encap, Header, Hop, Paths, Remote, Via, Vrf};
use crate::state::rule::{Action, Rule};
use crate::state::signalling::{Reorigination, Vpn};
use crate::state::store::Part;
use crate::state::types::{Destination, Label, Name, Vni};

/// Labels below this are left to host files.
const FIRST_LABEL: u64 = 1024;
const LABELS: u64 = (1 << 20) - FIRST_LABEL;

/// Each host's tables, ports and labels.
pub struct Hosts<'a> {
    intent: &'a Intent,
    plan: &'a Plan,
    /// The label of each table, by host.
    labels: Vec<BTreeMap<usize, Label>>,
    ports: Vec<Vec<usize>>,
    vxlan: bool,
    pub learnt: Learnt,
}

/// A label follows from the VRF's name, so nothing else renumbers it. On a collision, whichever
/// VRF the host already has keeps it.
fn allocate(names: Vec<(usize, &Name)>, existing: &[&Part]) -> BTreeMap<usize, Label> {
    let vrfs = || existing.iter().flat_map(|part| part.vrfs.values());
    let held: AHashMap<&Name, Label> =
        vrfs().filter_map(|vrf| Some((&vrf.name, vrf.label?))).collect();
    let ports = existing.iter().flat_map(|part| part.ports.values()).filter_map(|port| port.label);
    let mut taken: AHashSet<Label> = held.values().copied().chain(ports).collect();
    let label = |(table, name): (usize, &Name)| {
        let candidates = std::iter::successors(Some(name.stable_hash()), |hash| Some(mix(*hash)));
        let mut candidates = candidates
            .filter_map(|hash| Label::new((FIRST_LABEL + (hash >> 1) % LABELS) as u32).ok());
        Some((
            table,
            held.get(name).copied().or_else(|| candidates.find(|label| taken.insert(*label)))?,
        ))
    };
    names.into_iter().filter_map(label).collect()
}

impl Plan {
    /// `existing` gives the parts of the state that a host is known to have.
    pub fn hosts<'a, 'b>(
        &'a self,
        intent: &'a Intent,
        existing: impl Fn(usize) -> Vec<&'b Part>,
    ) -> Hosts<'a> {
        let (mut names, mut ports) =
            (vec![Vec::new(); intent.hosts.len()], vec![Vec::new(); intent.hosts.len()]);
        for (index, table) in self.tables.iter().enumerate() {
            table.hosts.iter().for_each(|host| names[*host].push((index, &table.vrf.name)));
        }
        let real = self.ports.iter().enumerate().filter(|(_, port)| !matches!(port.attachment, Attachment::Guest(guest) if intent.guests[guest].external.is_some()));
        real.for_each(|(index, port)| ports[port.host].push(index));
        let labels = names.into_iter().enumerate().map(|(host, mut names)| {
            names.sort_unstable_by_key(|(_, name)| *name);
            allocate(names, &existing(host))
        });
        Hosts {
            intent,
            plan: self,
            labels: labels.collect(),
            ports,
            learnt: Learnt::new(),
            vxlan: self.tables.iter().any(|table| table.encap == Encap::Vxlan),
        }
    }
}

impl Hosts<'_> {
    /// How many VRFs, ports and routes a host has, without writing them out.
    pub fn size(&self, host: usize) -> [usize; 3] {
        let tables = self.labels[host].keys().map(|table| &self.plan.tables[*table]);
        [
            self.labels[host].len(),
            self.ports[host].len(),
            tables
                .map(|table| {
                    table.routes.len()
                        + table.stations.len()
                        + table.local_routes.get(&host).map_or(0, Vec::len)
                })
                .sum(),
        ]
    }

    fn via(&self, host: usize, from: usize, member: &Member) -> Option<Via> {
        let table = &self.plan.tables[member.table];
        let hop = match (member.host.filter(|other| *other != host), member.port) {
            (Some(other), _) => {
                let label = *self.labels[other].get(&member.table)?;
                let header = match table.encap {
                    Encap::MplsUdp => Header::MplsUdp(label),
                    Encap::MplsGre => Header::MplsGre(label),
                    Encap::Vxlan => Header::Vxlan(Vni::new(label.get()).ok()?, None),
                };
                Hop::Remote(Remote::new(self.intent.hosts[other].settings.address, header))
            }
            (None, _) if member.table != from => Hop::Vrf(table.vrf.name.clone()),
            (None, port) => Hop::Port(self.plan.ports[port?].settings.name.clone()),
        };
        Some(Via {
            hop,
            order: member.order,
            weight: member.weight,
            priority: member.priority,
            dscp: 0,
        })
    }

    fn vrf(&self, host: usize, index: usize, label: Label) -> Vrf {
        let table = &self.plan.tables[index];
        let action = |steer| match steer {
            Steer::Table(table) => Action::Steer(self.plan.tables[table].vrf.name.clone()),
            Steer::Pass => Action::Pass,
            Steer::Drop => Action::Drop,
        };
        // A host that has the table only to bypass a service has no instance for replies.
        let is_here = |name: &Name| {
            self.labels[host].keys().any(|table| self.plan.tables[*table].vrf.name == *name)
        };
        Vrf {
            label: Some(label),
            vni: Vni::new(label.get()).ok().filter(|_| self.vxlan),
            reply_vrf: table.reply.clone().filter(is_here),
            rules: table
                .rules
                .iter()
                .map(|(rule, steer)| Rule { matches: rule.clone(), action: action(*steer) })
                .collect(),
            vpn: self.vpn(host, table, is_here),
            ..table.vrf.clone()
        }
    }

    fn vpn(&self, host: usize, table: &super::Table, is_here: impl Fn(&Name) -> bool) -> Vpn {
        let vpn = &table.vrf.vpn;
        let mut vpn = Vpn {
            order: vpn.is_used().then(|| number(&self.intent.hosts[host].name)),
            ..vpn.clone()
        };
        for (target, slice) in table.slices.get(&host).into_iter().flatten() {
            vpn.import.push(*target);
            if let slice @ crate::intent::Slice { strict: true, .. } = &self.intent.slices[*slice] {
                vpn.strict_dscp |=
                    slice.dscp.unwrap_or(if slice.colors.is_none() { u64::MAX } else { 0 });
                vpn.strict_colors.extend(slice.colors.iter().flatten());
            }
        }
        // A host without an instance only passes on what has bypassed the service.
        let absent: Vec<_> = vpn
            .reoriginations
            .extract_if(.., |entry| entry.ingress.as_ref().is_some_and(|name| !is_here(name)))
            .collect();
        for entry in absent {
            match entry.import {
                Some(_) => vpn.reoriginations.push(Reorigination {
                    export: None,
                    ingress: None,
                    node: None,
                    ..entry
                }),
                None => vpn.import.extend(entry.topology.map(|(target, _)| target)),
            }
        }
        vpn
    }

    /// The label of each other domain's zone on its host.
    pub fn border_labels(&self) -> BTreeMap<usize, Label> {
        let externals =
            self.intent.guests.iter().enumerate().filter(|(_, guest)| guest.external.is_some());
        externals
            .filter_map(|(index, guest)| Some((index, *self.labels[guest.host].get(&guest.zone)?)))
            .collect()
    }

    fn routes(&self, host: usize, index: usize) -> BTreeMap<Destination, Arc<Paths>> {
        let (table, mut routes) =
            (&self.plan.tables[index], BTreeMap::<Destination, Arc<Paths>>::new());
        let local = table
            .local_routes
            .get(&host)
            .into_iter()
            .flatten()
            .map(|(destination, route)| (destination, route));
        let mut borders = Vec::new();
        for (destination, route) in
            table.routes.iter().map(|(destination, route)| (destination, &**route)).chain(local)
        {
            let mut via: Vec<Via> =
                route.members.iter().filter_map(|member| self.via(host, index, member)).collect();
            if let ([Member { port: Some(port), .. }], [Via { hop: Hop::Port(_), .. }]) =
                (&route.members[..], &via[..])
            {
                if self.intent.guests.get(*port).is_some_and(|guest| guest.external.is_some()) {
                    borders.extend(destination.prefix().map(|prefix| (*port, prefix)));
                    via.clear();
                } else if self.plan.ports[*port].table == index {
                    // A guest's port brings its own routes into its own VRF.
                    continue;
                }
            }
            let old = routes
                .remove(destination)
                .map_or_else(|| Paths::over(Vec::new()), Arc::unwrap_or_clone);
            let salt = old.salt.or(route.salt);
            let (floating, export) =
                (old.floating || route.floating, [&old.export[..], &route.export].concat().into());
            routes.insert(
                *destination,
                Arc::new(Paths {
                    sticky: salt.is_some(),
                    salt,
                    floating,
                    export,
                    ..Paths::over([old.via, via].concat())
                }),
            );
        }
        for (guest, border) in borders {
            let learnt =
                self.learnt.get(&guest).into_iter().flat_map(|routes| routes.range(border..));
            for (prefix, paths) in learnt.take_while(|(prefix, _)| border.contains(&***prefix)) {
                let destination = Destination::Ip(*prefix);
                let export =
                    routes.get(&destination).map(|own| own.export.clone()).unwrap_or_default();
                routes.insert(destination, Arc::new(Paths { export, ..Paths::clone(paths) }));
            }
        }
        routes.extend(
            table
                .stations
                .iter()
                .map(|(address, mac)| (*address, Arc::new(Paths::to(Hop::Station(*mac))))),
        );
        routes
    }

    pub fn state(&self, host: usize) -> Part {
        let peering = self
            .intent
            .bgp
            .as_ref()
            .filter(|_| self.intent.hosts_speak_bgp() && !self.intent.hosts[host].router);
        let mut part = Part {
            host: Some(Arc::new(self.intent.hosts[host].settings.clone())),
            bgp: peering
                .and_then(|peering| {
                    Bgp::parse(&peering.of_host(&self.intent.hosts[host], &self.intent.hosts)).ok()
                })
                .map(Arc::new),
            transits: Arc::new(self.intent.transits(host)),
            ..Part::default()
        };
        for port in self.ports[host].iter().map(|port| &self.plan.ports[*port].settings) {
            part.ports.insert(port.name.clone(), Arc::new(port.clone()));
        }
        for (&index, &label) in &self.labels[host] {
            let table = &self.plan.tables[index];
            part.vrfs.insert(table.vrf.name.clone(), Arc::new(self.vrf(host, index, label)));
            let routes = self.routes(host, index);
            if !routes.is_empty() {
                part.routes.insert(table.vrf.name.clone(), routes.into_iter().collect());
            }
        }
        part
    }
}
