//! Walks the compiled tables and holds them to the intent.
//!
//! From each zone, every address that any table within reach tells apart is followed along every
//! member of every route, and through every instance.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use ahash::AHashSet;
use ipnet::IpNet;

use super::{Attachment, Member, Plan, Route, Steer, Table};
use crate::intent::{Failure, Intent, Lane, Role, Selection, ServiceKind};
use crate::state::types::{Destination, Prefix, keywords};

keywords!(Broken {
    Loop = "a loop",
    BlackHole = "a black hole",
    Skip = "a way between zones that skips their chain",
    Tenants = "a way between tenants",
    Asymmetry = "different stateful instances each way",
});

#[derive(Debug)]
pub struct Violation {
    pub broken: Broken,
    pub detail: String,
    pub path: Vec<String>,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}\n  {}", self.broken, self.detail, self.path.join(" -> "))
    }
}

/// A table's routes, and the prefix lengths that occur among them, longest first.
struct Lookup<'a> {
    table: &'a Table,
    lengths: Vec<u8>,
}

impl<'a> Lookup<'a> {
    fn new(table: &'a Table) -> Self {
        let lengths: BTreeSet<u8> = table
            .routes
            .keys()
            .filter_map(|key| key.prefix())
            .map(|prefix| prefix.prefix_len())
            .collect();
        Self { table, lengths: lengths.into_iter().rev().collect() }
    }

    fn route(&self, to: Destination) -> Option<&'a Route> {
        let get = |key| self.table.routes.get(&key).map(|route| &**route);
        match to.prefix() {
            Some(host) => self.lengths.iter().find_map(|len| {
                get(Destination::Ip(Prefix::containing(IpNet::new(host.addr(), *len).ok()?)))
            }),
            None => get(to).or_else(|| get(Destination::AnyMac)),
        }
    }
}

fn address(address: IpAddr) -> Destination {
    Destination::Ip(address.into())
}

/// One packet's possible journeys.
struct Walk<'a> {
    intent: &'a Intent,
    plan: &'a Plan,
    lookups: &'a [Lookup<'a>],
    zone: usize,
    /// The lanes that the intent lets the packet take.
    lanes: &'a [Lane],
    /// The guest that it must reach, if it must.
    goal: Option<usize>,
    /// The tables so far, with the address as each saw it, and the port that each was left by.
    path: Vec<(usize, Destination, Option<usize>)>,
    services: Vec<usize>,
    /// The packet has come by a member that takes no new flow, such as a host that is draining.
    without_weight: bool,
    done: AHashSet<(usize, Destination, Vec<usize>)>,
}

impl Walk<'_> {
    fn violation(&self, broken: Broken, detail: String) -> Violation {
        let mut path = Vec::new();
        for (table, _, port) in &self.path {
            path.push(self.plan.tables[*table].vrf.name.to_string());
            path.extend(port.map(|port| &self.plan.ports[port]).map(|port| {
                format!("{} on {}", port.settings.name, self.intent.hosts[port.host].name)
            }));
        }
        let to = self.path[0].1;
        let to = to.prefix().map_or(to.to_string(), |host| host.addr().to_string());
        Violation {
            broken,
            detail: format!(
                "from zone {:?} to {to}, {detail}",
                &*self.intent.zones[self.zone].name
            ),
            path,
        }
    }

    fn lost(&self, why: &str) -> Result<(), Violation> {
        self.goal.map_or(Ok(()), |_| Err(self.violation(Broken::BlackHole, why.into())))
    }

    fn enter(&mut self, table: usize, to: Destination) -> Result<(), Violation> {
        let looped =
            self.path.iter().any(|(earlier, address, _)| *earlier == table && *address == to);
        self.path.push((table, to, None));
        if looped {
            return Err(self.violation(Broken::Loop, "the packet comes round again".into()));
        }
        if self.done.insert((table, to, self.services.clone())) {
            match self.lookups[table].route(to) {
                Some(route) => self.follow(route, |member| {
                    member.weight != 0 || member.table != table || member.port.is_some()
                })?,
                None => self.lost("there is no route")?,
            }
        }
        self.path.pop();
        Ok(())
    }

    fn follow(&mut self, route: &Route, taken: impl Fn(&Member) -> bool) -> Result<(), Violation> {
        // A service with nothing to take new flows is meant to drop them.
        let idle = |service: &usize| {
            self.intent.services[*service].instances.iter().all(|instance| instance.weight == 0)
        };
        let draining =
            self.without_weight && route.members.iter().any(|member| member.port.is_some());
        if !draining
            && !route.members.iter().any(|member| taken(member) && member.weight != 0)
            && !self.lanes.iter().flat_map(|lane| self.intent.lane_services(*lane)).any(idle)
        {
            self.lost("the route has no member")?;
        }
        route.members.iter().filter(|member| taken(member)).try_for_each(|member| self.take(member))
    }

    fn take(&mut self, member: &Member) -> Result<(), Violation> {
        let (here, to, _) = self.path[self.path.len() - 1];
        let has = |host: &usize| self.plan.tables[member.table].hosts.binary_search(host).is_ok();
        // Checking every host of a zone for every guest would be quadratic; `check_hosts` does that once.
        if member.host.is_some_and(|host| !has(&host)) {
            return Err(self.violation(
                Broken::BlackHole,
                format!("the next host lacks {}", self.plan.tables[member.table].vrf.name),
            ));
        }
        match member.port.filter(|_| member.table == here) {
            None => {
                self.without_weight = member.weight == 0;
                self.enter(member.table, to)
            }
            Some(port) => {
                self.without_weight = false;
                let last = self.path.len() - 1;
                self.path[last].2 = Some(port);
                self.leave(port, to)?;
                self.path[last].2 = None;
                Ok(())
            }
        }
    }

    fn leave(&mut self, port: usize, to: Destination) -> Result<(), Violation> {
        let (service, instance, side, other) = match self.plan.ports[port].attachment {
            Attachment::Guest(guest) => return self.arrive(guest),
            Attachment::Instance { service, instance, side, other } => {
                (service, instance, side, other)
            }
        };
        let instances = &self.intent.services[service].instances;
        let owner = instances.iter().position(|instance| {
            instance.pool.iter().any(|pool| to.prefix().is_some_and(|host| pool.contains(&*host)))
        });
        self.services.push(service);
        match owner.filter(|_| side == 1) {
            None => self.enter(self.plan.ports[other].table, to)?,
            Some(owner) if owner == instance => {
                self.untranslate(self.plan.ports[other].table, to)?
            }
            Some(owner) => {
                return Err(self.violation(
                    Broken::Asymmetry,
                    format!("the pool is {}'s", instances[owner].name),
                ));
            }
        }
        self.services.pop();
        Ok(())
    }

    /// Behind a NAT a reply may be for any guest at the far end, or for the pool of an earlier NAT.
    fn untranslate(&mut self, table: usize, pool: Destination) -> Result<(), Violation> {
        let (intent, goal) = (self.intent, self.goal);
        let same_family =
            |prefix: &Prefix| pool.prefix().is_some_and(|pool| pool.is_ipv6() == prefix.is_ipv6());
        for lane in self
            .lanes
            .iter()
            .filter(|lane| {
                lane.side == 1
                    && intent
                        .lane_services(**lane)
                        .contains(&self.services[self.services.len() - 1])
            })
            .copied()
            .collect::<Vec<_>>()
        {
            let ahead: Vec<usize> = intent.chains[lane.chain]
                .through
                .iter()
                .copied()
                .filter(|service| !self.services.contains(service))
                .collect();
            let pools: Vec<Prefix> =
                intent.translated(Vec::new(), &ahead).into_iter().filter(same_family).collect();
            pools.iter().try_for_each(|pool| self.enter(table, address(pool.addr())))?;
            for guest in
                intent.end_guests(&intent.far_end(lane)).iter().filter(|_| pools.is_empty())
            {
                self.goal = Some(*guest);
                let addresses = intent.guests[*guest]
                    .addresses
                    .iter()
                    .filter(|own| same_family(&Prefix::from(**own)));
                addresses.into_iter().try_for_each(|own| self.enter(table, address(*own)))?;
            }
        }
        self.goal = goal;
        Ok(())
    }

    fn arrive(&self, index: usize) -> Result<(), Violation> {
        let (intent, guest) = (self.intent, &self.intent.guests[index]);
        let reached = format!("the packet reaches guest {:?}", &*guest.name);
        let serves = |lane: &Lane| {
            let optional = |service: &&usize| {
                intent.services[**service].on_failure == Failure::Bypass
                    && !self.services.contains(service)
            };
            let far = intent.far_end(*lane);
            far.zone == guest.zone
                && far.guest.is_none_or(|only| only == index)
                && intent
                    .lane_services(*lane)
                    .iter()
                    .filter(|service| !optional(service))
                    .eq(&self.services)
        };
        if intent.zones[guest.zone].tenant != intent.zones[self.zone].tenant {
            Err(self.violation(Broken::Tenants, reached))
        } else if !(self.lanes.iter().any(serves)
            || guest.zone == self.zone && self.services.is_empty())
        {
            Err(self.violation(Broken::Skip, reached))
        } else if self.goal.is_some_and(|goal| goal != index) {
            self.lost(&format!(
                "{reached} instead of {:?}",
                self.goal.map_or("", |goal| &intent.guests[goal].name)
            ))
        } else {
            Ok(())
        }
    }
}

/// An address for each route of each table that the zone's packets can get to.
fn probes(plan: &Plan, zone: usize) -> BTreeSet<Destination> {
    let (mut seen, mut waiting, mut probes) = (AHashSet::from([zone]), vec![zone], BTreeSet::new());
    while let Some(table) = waiting.pop().map(|table| &plan.tables[table]) {
        let steered = table.rules.iter().filter_map(|(_, steer)| {
            if let Steer::Table(table) = steer { Some(*table) } else { None }
        });
        let onwards = table.routes.values().flat_map(|route| &route.members).map(|member| {
            match member.port.map(|port| plan.ports[port].attachment) {
                Some(Attachment::Instance { other, .. }) => plan.ports[other].table,
                _ => member.table,
            }
        });
        waiting.extend(steered.chain(onwards).filter(|table| seen.insert(*table)));
        for key in table.routes.keys() {
            match key {
                Destination::Ip(prefix) => {
                    probes.extend([prefix.network(), prefix.broadcast()].map(address))
                }
                Destination::Mac(_) => _ = probes.insert(*key),
                Destination::AnyMac | Destination::Flood => {}
            }
        }
    }
    probes
}

fn addresses_of(intent: &Intent, guest: usize) -> Vec<Destination> {
    let guest = &intent.guests[guest];
    let mac = guest.mac.filter(|_| intent.zones[guest.zone].bridged);
    mac.map_or_else(
        || guest.addresses.iter().copied().map(address).collect(),
        |mac| vec![Destination::Mac(mac)],
    )
}

fn prove_zone(
    intent: &Intent,
    plan: &Plan,
    lookups: &[Lookup<'_>],
    zone: usize,
) -> Result<(), Violation> {
    let lanes = intent.lanes(zone);
    let with_role = |wanted: fn(&(Lane, Role)) -> bool| -> Vec<Lane> {
        lanes.iter().filter(|lane| wanted(lane)).map(|(lane, _)| *lane).collect()
    };
    let (defaults, all) = (with_role(|(_, role)| *role == Role::Default), with_role(|_| true));
    let walk =
        |lanes: &[Lane], to, goal, start: &dyn Fn(&mut Walk<'_>) -> Result<(), Violation>| {
            start(&mut Walk {
                intent,
                plan,
                lookups,
                zone,
                lanes,
                goal,
                path: vec![(zone, to, None)],
                services: Vec::new(),
                without_weight: false,
                done: AHashSet::new(),
            })
        };
    // The guests that a lane must reach by their own addresses; a NAT hides the others.
    let goals = |lane: &Lane| -> Vec<(Destination, usize)> {
        let (far, visible) = (intent.far_end(*lane), intent.lane_prefixes(*lane));
        let shown = |to: &Destination| {
            to.prefix().is_none_or(|host| visible.iter().any(|prefix| prefix.contains(&*host)))
        };
        intent
            .end_guests(&far)
            .iter()
            .flat_map(|guest| {
                addresses_of(intent, *guest).into_iter().filter(shown).map(|to| (to, *guest))
            })
            .collect()
    };
    let probes = probes(plan, zone);

    let own = intent.zones[zone]
        .guests
        .iter()
        .flat_map(|guest| addresses_of(intent, *guest).into_iter().map(|to| (to, *guest)));
    let mut journeys: Vec<(Destination, Option<usize>)> =
        own.chain(defaults.iter().flat_map(goals)).map(|(to, guest)| (to, Some(guest))).collect();
    let required: AHashSet<Destination> = journeys.iter().map(|(to, _)| *to).collect();
    journeys.extend(probes.iter().filter(|to| !required.contains(to)).map(|to| (*to, None)));
    for (to, goal) in journeys {
        let route = lookups[zone].route(to);
        walk(&defaults, to, goal, &|walk| {
            route.map_or(walk.lost("there is no route"), |route| {
                walk.follow(route, |member| member.weight != 0)
            })
        })?;
        // Only replies take the other members.
        walk(&all, to, None, &|walk| {
            route.map_or(Ok(()), |route| walk.follow(route, |member| member.weight == 0))
        })?;
    }

    let (intended, compiled) = (intent.selections(zone), &plan.tables[zone].rules);
    let alike = |((rule, selection), (other, steer)): (&(_, Selection), &(_, Steer))| {
        rule == other
            && matches!(
                (selection, steer),
                (Selection::Lane(_), Steer::Table(_))
                    | (Selection::Pass, Steer::Pass)
                    | (Selection::Drop, Steer::Drop)
            )
    };
    if intended.len() != compiled.len() || !intended.iter().zip(compiled).all(alike) {
        let name = intent.zones[zone].name.to_string();
        return Err(Violation {
            broken: Broken::Skip,
            detail: format!("the classifier of zone {name:?} is not the intended one"),
            path: vec![name],
        });
    }
    let mut walked = AHashSet::new();
    for ((rule, selection), (_, steer)) in intended.iter().zip(compiled) {
        if let (Selection::Lane(lane), Steer::Table(table)) = (selection, steer)
            && walked.insert((*lane, *table, &rule.destination))
        {
            let goals: BTreeMap<Destination, usize> = goals(lane).into_iter().collect();
            for to in probes
                .iter()
                .chain(goals.keys())
                .filter(|to| to.prefix().is_some_and(|host| rule.covers_destination(host.addr())))
            {
                walk(&[*lane], *to, goals.get(to).copied(), &|walk| walk.enter(*table, *to))?;
            }
        }
    }
    Ok(())
}

/// A table that another leads to on the same host must be on all of that one's hosts.
fn check_hosts(intent: &Intent, plan: &Plan) -> Result<(), Violation> {
    for table in &plan.tables {
        let members = table.routes.values().flat_map(|route| &route.members);
        let local: BTreeSet<usize> =
            members.filter(|member| member.host.is_none()).map(|member| member.table).collect();
        for next in local.into_iter().map(|next| &plan.tables[next]) {
            if let Some(host) =
                table.hosts.iter().find(|host| next.hosts.binary_search(host).is_err())
            {
                let path = vec![table.vrf.name.to_string(), next.vrf.name.to_string()];
                return Err(Violation {
                    broken: Broken::BlackHole,
                    detail: format!("host {} lacks the next VRF", intent.hosts[*host].name),
                    path,
                });
            }
        }
    }
    Ok(())
}

/// The hash is symmetric, so both directions meet the same instance if the two sides of a service
/// offer the same choices under the same salt.
fn check_symmetry(intent: &Intent, plan: &Plan) -> Result<(), Violation> {
    type Choice = (Option<u32>, Vec<(Option<usize>, Option<usize>, Option<u32>, u32, u32)>);
    let mut offered: BTreeMap<(usize, usize), [BTreeMap<Choice, &Table>; 2]> = BTreeMap::new();
    for (table, route) in
        plan.tables.iter().flat_map(|table| table.routes.values().map(move |route| (table, route)))
    {
        let entering = || {
            route
                .members
                .iter()
                .filter_map(|member| Some((plan.tables[member.table].entrance?, member)))
        };
        let Some(((chain, service, side), _)) = entering().next() else { continue };
        let instance = |port: usize| {
            if let Attachment::Instance { instance, .. } = plan.ports[port].attachment {
                Some(instance)
            } else {
                None
            }
        };
        let mut members: Vec<_> = entering()
            .map(|(_, member)| {
                (
                    member.host,
                    member.port.and_then(instance),
                    member.order,
                    member.weight,
                    member.priority,
                )
            })
            .collect();
        members.sort_unstable();
        offered.entry((chain, service)).or_default()[side].insert((route.salt, members), table);
    }
    for ((chain, service), sides) in offered {
        let (chain, service) = (&intent.chains[chain], &intent.services[service]);
        // A NAT's replies go by its pools, which the walk has checked.
        if !service.stateful || service.kind == ServiceKind::Nat || chain.back.is_none() {
            continue;
        }
        for side in 0..2 {
            if let Some((_, table)) = sides[side]
                .iter()
                .find(|(choice, _)| choice.0.is_none() || !sides[1 - side].contains_key(*choice))
            {
                let detail = format!(
                    "in chain {:?}, the other side of the service chooses otherwise",
                    &*chain.name
                );
                return Err(Violation {
                    broken: Broken::Asymmetry,
                    detail,
                    path: vec![table.vrf.name.to_string(), service.name.to_string()],
                });
            }
        }
    }
    Ok(())
}

pub fn prove(intent: &Intent, plan: &Plan) -> Result<(), Violation> {
    let lookups: Vec<Lookup<'_>> = plan.tables.iter().map(Lookup::new).collect();
    (0..intent.zones.len()).try_for_each(|zone| prove_zone(intent, plan, &lookups, zone))?;
    check_hosts(intent, plan)?;
    check_symmetry(intent, plan)
}
