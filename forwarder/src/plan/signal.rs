//! Turns the direct tables into VRFs that learn the same routes over BGP.
//!
//! What leads to another host or to the next service is taken out, and route targets bring it
//! back. What stays is local: ports, rules, and floating routes that hold a stage's salt and its
//! bypass, and that discard while BGP has nothing.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ahash::AHashMap;
use anyhow::{Result, bail};

use super::compile::number;
use super::{Course, Member, Plan, Route, Step};
use crate::intent::{Intent, Peering, Routes, ServiceKind, Signalling, Slice};
use crate::state::signalling::{Policy, PortPeer, Reorigination};
use crate::state::types::{Destination, Name, Prefix};
use crate::state::vpn::RouteTarget;

/// Service nodes and topology routes are in 169.254.128.0/18, which no instance's link uses.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 128, 0);
const ADDRESSES: u32 = 1 << 14;

struct Signaller<'a> {
    intent: &'a Intent,
    direct: &'a Plan,
    plan: Plan,
    peering: &'a Peering,
    /// What each target stands for.
    targets: BTreeMap<RouteTarget, String>,
    collision: Option<[String; 2]>,
    /// Those of the lane at hand.
    addresses: AHashMap<IpAddr, String>,
}

/// The steps `first..end` of a course, for the prefixes of one origin. NATs divide a course,
/// because what lies behind one cannot be named in front of it.
#[derive(Clone, Copy)]
struct Stretch<'a> {
    name: &'a str,
    first: usize,
    end: usize,
}

fn floating(salt: Option<u32>, members: Vec<Member>) -> Route {
    Route { salt, members, floating: true, ..Route::default() }
}

fn is_ipv6(destination: Destination) -> bool {
    destination.prefix().is_some_and(Prefix::is_ipv6)
}

/// A slice's route target, and the ID of its filter.
pub fn slice_identity(intent: &Intent, slice: &Slice) -> Option<(RouteTarget, u32)> {
    let target = intent.bgp.as_ref()?.target(&format!("{}/slice", slice.name));
    Some((target, target.community() as u32))
}

/// The plan as the hosts get it.
pub fn signal(intent: &Intent, direct: Plan) -> Result<Plan> {
    let Some(peering) = intent.bgp.as_ref().filter(|_| intent.signalling != Signalling::Direct)
    else {
        return Ok(direct);
    };
    let (targets, collision, addresses) = Default::default();
    let mut signaller = Signaller {
        intent,
        direct: &direct,
        plan: direct.clone(),
        peering,
        targets,
        collision,
        addresses,
    };
    for table in &mut signaller.plan.tables {
        table.vrf.vpn.encap = Some(table.encap);
        table.routes.retain(|_, route| {
            route
                .members
                .iter()
                .all(|member| !matches!(member.port, Some(port) if port < intent.guests.len()))
        });
    }
    (0..intent.zones.len()).for_each(|zone| signaller.add_zone(zone));
    direct.courses.iter().for_each(|course| signaller.add_course(course));
    intent.slices.iter().enumerate().for_each(|(place, slice)| signaller.add_slice(place, slice));
    if let Some([a, b]) = signaller.collision {
        bail!(
            "{a:?} and {b:?} come to the same route target; rename a zone, chain or service in one of them"
        );
    }
    Ok(signaller.plan)
}

impl Signaller<'_> {
    fn target(&mut self, name: &str) -> RouteTarget {
        let target = self.peering.target(name);
        let known = self.targets.entry(target).or_insert_with(|| name.into());
        if known != name {
            self.collision = Some([known.clone(), name.into()]);
        }
        target
    }

    fn target_of(&mut self, table: usize) -> RouteTarget {
        self.target(&self.direct.tables[table].vrf.name)
    }

    fn address(&mut self, name: &str) -> IpAddr {
        let candidate = |step: u32| {
            IpAddr::from(Ipv4Addr::from_bits(
                FIRST_ADDRESS.to_bits() + number(name).wrapping_add(step) % ADDRESSES,
            ))
        };
        let free = (0..ADDRESSES)
            .map(candidate)
            .find(|address| self.addresses.entry(*address).or_insert_with(|| name.into()) == name);
        free.unwrap_or(candidate(0))
    }

    fn import(&mut self, table: usize, target: RouteTarget) {
        let import = &mut self.plan.tables[table].vrf.vpn.import;
        import.extend((!import.contains(&target)).then_some(target));
    }

    fn put(&mut self, table: usize, destination: Destination, route: Route) {
        self.plan.tables[table].routes.insert(destination, Arc::new(route));
    }

    fn put_on(&mut self, host: usize, table: usize, destination: Destination, route: Route) {
        self.plan.tables[table].local_routes.entry(host).or_default().push((destination, route));
    }

    /// Gives the table's route to each guest, on the guest's host, the targets of its family.
    fn export_guests(&mut self, table: usize, targets: [&[RouteTarget]; 2]) {
        for (destination, route) in &self.direct.tables[table].routes {
            if let [Member { host: Some(host), port: Some(_), table: own, .. }] = route.members[..]
                && own == table
            {
                self.put_on(
                    host,
                    table,
                    *destination,
                    Route {
                        export: targets[usize::from(is_ipv6(*destination))].into(),
                        ..Route::clone(route)
                    },
                );
            }
        }
    }

    fn add_zone(&mut self, zone: usize) {
        let (target, own) = (self.target_of(zone), &self.intent.zones[zone].guests);
        self.import(zone, target);
        // A guest's port brings its own routes, but another domain has no port.
        for index in own.iter().filter(|guest| self.intent.guests[**guest].external.is_some()) {
            for destination in
                self.intent.guests[*index].routes.iter().copied().map(Destination::Ip)
            {
                let route = Route {
                    export: vec![target],
                    ..Route::clone(&self.direct.tables[zone].routes[&destination])
                };
                self.put_on(self.intent.guests[*index].host, zone, destination, route);
            }
        }
        let table = &mut self.plan.tables[zone];
        table.vrf.vpn.export.push(target);
        table.routes.remove(&Destination::Flood);
        let macs: ahash::AHashSet<_> =
            own.iter().filter_map(|guest| self.intent.guests[*guest].mac).collect();
        table.stations.retain(|(_, mac)| !macs.contains(mac));
    }

    fn add_slice(&mut self, place: usize, slice: &Slice) {
        let target = self.target(&format!("{}/slice", slice.name));
        let courses =
            self.direct.courses.iter().filter(|course| slice.chains.contains(&course.lane.chain));
        for table in courses
            .flat_map(Course::tables)
            .chain(slice.zones.iter().copied())
            .collect::<std::collections::BTreeSet<_>>()
        {
            slice.senders().iter().for_each(|host| {
                self.plan.tables[table].slices.entry(*host).or_default().push((target, place))
            });
        }
    }

    fn add_course(&mut self, course: &Course) {
        self.addresses.clear();
        let exit = self.target_of(course.exit);
        self.import(course.exit, exit);
        for destination in course.gateway_destinations() {
            self.put(course.last(), *destination, floating(course.gateway_salt, Vec::new()));
        }
        // Section 2.9: a layer-2 chain is a sequence of VPNs, since it has no addresses for nodes.
        let bridged = self.direct.tables[course.exit].vrf.bridged;
        if self.intent.signalling == Signalling::Sequential || bridged || course.steps.is_empty() {
            self.add_sequence(course, exit);
        } else {
            self.add_topologies(course, exit);
        }
    }

    /// What the step's route has beside the service's instances: its bypass, and ways back.
    fn remainder(&self, route: &Route) -> Route {
        let local = route
            .members
            .iter()
            .filter(|member| self.direct.tables[member.table].entrance.is_none());
        floating(route.salt, local.copied().collect())
    }

    /// Section 2.6.1: each step is a VPN, from the VRF before it to the service's in-VRFs.
    fn add_sequence(&mut self, course: &Course, exit: RouteTarget) {
        for step in &course.steps {
            let target = self.target(&step.name);
            self.import(step.previous, target);
            for destination in &step.destinations {
                let route = &self.direct.tables[step.previous].routes[destination];
                self.put(step.previous, *destination, self.remainder(route));
                for table in route
                    .members
                    .iter()
                    .map(|member| member.table)
                    .filter(|table| step.ins.contains(table))
                {
                    let inner = self.direct.tables[table]
                        .route_to(*destination)
                        .map(|route| Route::clone(route));
                    self.put(
                        table,
                        *destination,
                        Route { export: vec![target], ..inner.unwrap_or_default() },
                    );
                }
            }
            self.hear_pools(course, step, [vec![target], vec![target]]);
        }
        let onwards = if course.gateways.is_empty() {
            exit
        } else {
            self.target(&format!("{}/gateways", course.name))
        };
        self.import(course.last(), onwards);
        for (host, destination) in course
            .gateways
            .iter()
            .flat_map(|host| course.gateway_destinations().iter().map(|to| (*host, *to)))
        {
            self.put_on(
                host,
                course.exit,
                destination,
                Route { export: vec![onwards], ..floating(None, Vec::new()) },
            );
        }
        self.export_guests(course.exit, [&[exit]; 2]);
    }

    /// Each instance's pool, with its in-VRF and its port.
    fn pools(&self, course: &Course, step: &Step) -> Vec<(Prefix, usize, usize)> {
        let service = &self.intent.services[step.service];
        let pools = service
            .instances
            .iter()
            .flat_map(|instance| &instance.pool)
            .filter(|_| course.lane.side == 1);
        let owner = |pool: &Prefix| {
            let destination = Destination::Ip(*pool);
            let table =
                self.direct.tables[step.previous].routes.get(&destination)?.members.first()?.table;
            Some((
                *pool,
                table,
                self.direct.tables[table].routes.get(&destination)?.members.first()?.port?,
            ))
        };
        pools.filter_map(owner).collect()
    }

    /// Section 8: where the instances speak BGP, a pool is only what they may announce.
    fn hear_pools(&mut self, course: &Course, step: &Step, targets: [Vec<RouteTarget>; 2]) {
        let Some(asn) = self.intent.services[step.service].asn else { return };
        for (pool, table, port) in self.pools(course, step) {
            self.put(table, Destination::Ip(pool), floating(None, Vec::new()));
            let vrf = Some(self.direct.tables[table].vrf.name.clone());
            let peer = self.plan.ports[port].settings.bgp.get_or_insert(PortPeer {
                asn,
                accept: Vec::new(),
                vrf,
                export: Vec::new(),
                max_prefixes: 1000,
            });
            peer.accept.push(pool);
            peer.export.extend(&targets[usize::from(pool.is_ipv6())]);
            peer.export.dedup();
        }
    }

    /// The step at which prefixes of a family that lie beyond step `end` begin to be routed.
    fn first_step(&self, course: &Course, end: usize, ipv6: bool) -> usize {
        let hides = |step: &Step| {
            let service = &self.intent.services[step.service];
            service.kind == ServiceKind::Nat
                && service
                    .instances
                    .iter()
                    .flat_map(|instance| &instance.pool)
                    .any(|pool| pool.is_ipv6() == ipv6)
        };
        course.steps[..end]
            .iter()
            .rposition(hides)
            .filter(|_| course.lane.side == 1)
            .map_or(0, |nat| nat + 1)
    }

    /// Sections 2.6.2 and 2.8.1: prefixes come from where they are, and follow the nodes' routes.
    fn add_topologies(&mut self, course: &Course, exit: RouteTarget) {
        for step in &course.steps {
            let (node, target) =
                (Destination::Ip(self.address(&step.name).into()), self.target(&step.name));
            let modified = self.intent.signalling == Signalling::ModifiedRoute;
            for (table, route) in step.ins.iter().zip(&step.inner) {
                self.plan.tables[*table].routes.clear();
                self.put(
                    *table,
                    node,
                    Route {
                        export: if modified { vec![target] } else { Vec::new() },
                        ..Route::clone(route)
                    },
                );
            }
            step.destinations.iter().for_each(|destination| {
                self.put(step.previous, *destination, floating(None, Vec::new()))
            });
            if modified {
                self.import(step.previous, target);
                self.put(step.previous, node, self.remainder(&step.outer));
            }
        }
        for (end, step) in course.steps.iter().enumerate() {
            let mut targets = [Vec::new(), Vec::new()];
            for (pool, table, _) in self.pools(course, step) {
                let (first, destination) =
                    (self.first_step(course, end, pool.is_ipv6()), Destination::Ip(pool));
                let target = self.add_stretch(
                    course,
                    Stretch { name: &format!("{}/pools/{first}", step.name), first, end },
                    None,
                );
                self.put(
                    table,
                    destination,
                    Route {
                        export: vec![target],
                        ..Route::clone(&self.direct.tables[table].routes[&destination])
                    },
                );
                targets[usize::from(pool.is_ipv6())] = vec![target];
            }
            self.hear_pools(course, step, targets);
        }

        let aggregate = self.intent.chains[course.lane.chain].routes == Routes::Aggregate;
        let mut guests = [vec![exit], vec![exit]];
        for ipv6 in [false, true] {
            let (end, first) =
                (course.steps.len(), self.first_step(course, course.steps.len(), ipv6));
            let name = format!(
                "{}/topology{}",
                course.name,
                first
                    .checked_sub(1)
                    .map_or(String::new(), |nat| format!("/{}", course.steps[nat].name))
            );
            // With default routes inside, only the chain's entry has the guests' own prefixes.
            let entry = (!aggregate && first == 0).then(|| self.target(&format!("{name}/entry")));
            let target = self.add_stretch(course, Stretch { name: &name, first, end }, entry);
            guests[usize::from(ipv6)].extend(if aggregate { Some(target) } else { entry });
            for destination in course
                .last_destinations
                .iter()
                .filter(|destination| !aggregate && is_ipv6(**destination) == ipv6)
            {
                for host in self.origins(course, *destination) {
                    self.put_on(
                        host,
                        course.exit,
                        *destination,
                        Route { export: vec![target], ..floating(None, Vec::new()) },
                    );
                }
            }
        }
        if !aggregate && course.gateways.is_empty() {
            self.import(course.last(), exit);
        }
        self.export_guests(course.exit, [&guests[0], &guests[1]]);
    }

    /// The hosts that announce a default route or large prefix into a course.
    fn origins(&self, course: &Course, destination: Destination) -> Vec<usize> {
        let exit = &self.direct.tables[course.exit];
        match exit.routes.get(&destination).map(|route| &route.members[..]) {
            _ if !course.gateways.is_empty() => course.gateways.clone(),
            Some([Member { host: Some(host), port: Some(_), .. }]) => vec![*host],
            _ => exit.hosts.clone(),
        }
    }

    /// Returns its service-topology RT. Its first VRF takes prefixes with `entry` instead, if given.
    fn add_stretch(
        &mut self,
        course: &Course,
        stretch: Stretch<'_>,
        entry: Option<RouteTarget>,
    ) -> RouteTarget {
        let is_new = !self.targets.contains_key(&self.peering.target(stretch.name));
        let (topology, steps) =
            (self.target(stretch.name), &course.steps[stretch.first..stretch.end]);
        match steps {
            _ if !is_new => {}
            [] => self.import(
                course.steps.get(stretch.end).map_or(course.last(), |step| step.previous),
                topology,
            ),
            _ if self.intent.signalling == Signalling::ModifiedRoute => {
                self.add_policy(stretch.name, steps, topology, entry)
            }
            _ => self.add_reoriginations(stretch.name, steps, topology, entry),
        }
        topology
    }

    fn add_policy(
        &mut self,
        name: &str,
        steps: &[Step],
        topology: RouteTarget,
        entry: Option<RouteTarget>,
    ) {
        let nodes: Vec<IpAddr> = steps.iter().map(|step| self.address(&step.name)).collect();
        let name = Name::made(&name[..name.len().min(128)]);
        let mut add = |table: usize, topology, after| {
            self.plan.tables[table].vrf.vpn.policies.push(Policy {
                name: name.clone(),
                topology,
                nodes: nodes.clone(),
                after,
            });
        };
        add(steps[0].previous, entry.unwrap_or(topology), None);
        for (step, node) in steps.iter().zip(&nodes) {
            step.ins.iter().for_each(|table| add(*table, topology, None));
            add(step.out, topology, Some(*node));
        }
    }

    /// Section 4 of draft-rfernando-l3vpn-service-chaining-00.
    fn add_reoriginations(
        &mut self,
        name: &str,
        steps: &[Step],
        topology: RouteTarget,
        entry: Option<RouteTarget>,
    ) {
        let route = self.address(name);
        let links: Vec<RouteTarget> =
            steps.iter().map(|step| self.target(&format!("{name}/{}", step.name))).collect();
        let source = Reorigination {
            import: Some(links[0]),
            export: None,
            topology: Some((entry.unwrap_or(topology), route)),
            ingress: None,
            node: None,
        };
        self.plan.tables[steps[0].previous].vrf.vpn.reoriginations.push(source);
        for (position, step) in steps.iter().enumerate() {
            self.put(step.previous, Destination::Ip(route.into()), self.remainder(&step.outer));
            let entry = Reorigination {
                import: links.get(position + 1).copied(),
                export: Some(links[position]),
                topology: Some((topology, route)),
                ingress: Some(Name::made(&step.name)),
                node: Some(self.address(&step.name)),
            };
            self.plan.tables[step.out].vrf.vpn.reoriginations.push(entry);
        }
    }
}
