//! Turns a valid state into table entries, in two steps: [`Writer::prepare`] takes all the room
//! that the update needs without changing what packets see, and [`Writer::commit`] cannot fail.

mod commit;

use std::collections::BTreeSet;
use std::sync::Arc;

use ahash::AHashMap;
use forwarder_ebpf::layout::{SliceCounters, Target};
use forwarder_ebpf::trie::root;

use super::classifiers::{Classifiers, Program, Rules};
use super::filters::Filter;
use super::flows;
use super::forest::{Forest, Full, Key};
pub use super::hops::Group;
use super::hops::Hops;
use super::memory::Memory;
use super::ports::Link;
use super::steering::Head;
use crate::routing::{Entry, Router};
use crate::slices::assembly::FilterKey;
use crate::state::fault::Fault;
use crate::state::model::{Capacity, Hop, Paths};
use crate::state::rule::Action;
use crate::state::site::Site;
use crate::state::store::differences;
use crate::state::types::{Destination, Label, Name, Prefix};

pub struct Writer {
    pub(super) memory: Arc<Memory>,
    pub(super) hops: Hops,
    pub(super) site: Arc<Site>,
    pub(super) links: AHashMap<Name, Link>,
    /// The ports that have failed a health check.
    pub(super) failed: BTreeSet<Name>,
    pub(super) programs: Programs,
    classifiers: Classifiers,
    forest: Forest,
    capacity: Capacity,
    /// By VRF: the routes for which [`Hops::may_pin`] holds.
    pinning: AHashMap<u32, u32>,
}

/// The classifiers, filters and transit labels of one site, and what they hold.
#[derive(Default)]
pub(super) struct Programs {
    /// By VRF.
    pub classifiers: AHashMap<Name, u32>,
    /// By VRF, with whether it judges segments.
    pub filters: AHashMap<Name, (u32, bool)>,
    redirections: Vec<Target>,
    transits: Vec<(Label, Target)>,
    /// Each filter keeps its counters while no path uses it.
    counters: Vec<u32>,
}

/// An update that has its room, and must be committed or abandoned.
#[must_use]
pub struct Prepared {
    site: Arc<Site>,
    vrfs: Vec<u32>,
    ports: Vec<u32>,
    /// Those of all VRFs, if the site has changed.
    programs: Programs,
    /// The new course of each head, if the slices have changed.
    courses: Vec<(u32, u32)>,
    /// The prefixes whose route may change.
    pub touched: Vec<(Name, Destination)>,
    /// The VRF and target of each new route.
    routes: Vec<(u32, Target)>,
}

pub(super) fn port_names(site: &Site) -> BTreeSet<&Name> {
    site.ports.keys().chain(site.fabric()).collect()
}

fn root_of(vrf: u32, destination: Destination) -> u32 {
    destination.prefix().map_or(root::macs(vrf), |prefix| root::routes(vrf, prefix.is_ipv6()))
}

fn roots(vrf: u32) -> [u32; 3] {
    [root::routes(vrf, false), root::routes(vrf, true), root::macs(vrf)]
}

impl From<Full> for Fault {
    fn from(Full: Full) -> Self {
        Self::full("routes", "leaves no room in the route table")
    }
}

impl Writer {
    pub fn new(memory: Arc<Memory>, capacity: Capacity) -> anyhow::Result<Self> {
        let config = memory.config();
        config.ports.set(memory.sizes.port);
        config.flow_buckets.set(memory.sizes.flow_tags);
        config.flow_capacity.set(capacity.flows);
        let random = || {
            getrandom::u64().map_err(|error| anyhow::anyhow!("cannot get random numbers: {error}"))
        };
        for word in &config.secret {
            word.set(random()?);
        }
        config.cookie.set(random()? as u32 | 1 << 24);
        Ok(Self {
            hops: Hops::new(Arc::clone(&memory)),
            forest: Forest::new(Arc::clone(&memory)),
            classifiers: Classifiers::new(Arc::clone(&memory)),
            programs: Programs::default(),
            failed: BTreeSet::new(),
            memory,
            site: Arc::default(),
            links: AHashMap::new(),
            capacity,
            pinning: AHashMap::new(),
        })
    }

    pub fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    pub fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    pub fn vrf_index(&self, name: &Name) -> Option<u32> {
        self.hops.vrfs.index_of(name)
    }

    pub fn vrf_name(&self, index: u32) -> Option<&Name> {
        self.hops.vrfs.key(index)
    }

    pub fn route_count(&self, vrf: u32) -> usize {
        roots(vrf).into_iter().map(|root| self.forest.len(root)).sum()
    }

    pub fn targets(&self, vrf: u32) -> impl Iterator<Item = Target> {
        roots(vrf).into_iter().flat_map(|root| self.forest.targets(root))
    }

    /// Index, group and number of routes.
    pub fn groups(&self) -> impl Iterator<Item = (u32, &Arc<Group>, u32)> {
        self.hops.groups.iter()
    }

    pub fn heads(&self) -> impl Iterator<Item = &Head> {
        self.hops.steering.heads.iter().map(|(_, head, _)| head)
    }

    pub fn slice_counters(&self, filter: FilterKey) -> Option<&SliceCounters> {
        Some(&self.memory.slice_counters[self.hops.steering.counters.index_of(&filter)?])
    }

    pub fn group(&self, index: u32) -> Option<&Arc<Group>> {
        self.hops.groups.key(index)
    }

    /// `touched` is sorted, and holds every prefix whose route may differ from the tables'.
    pub fn prepare(
        &mut self,
        router: &Router,
        touched: &[(Name, Destination)],
    ) -> Result<Prepared, Fault> {
        self.try_prepare(router, touched).or_else(|_| {
            self.seal();
            self.memory.wait_for_readers();
            self.reclaim();
            self.try_prepare(router, touched)
        })
    }

    fn try_prepare(
        &mut self,
        router: &Router,
        touched: &[(Name, Destination)],
    ) -> Result<Prepared, Fault> {
        let site = Arc::clone(router.site());
        let mut prepared = Prepared {
            site,
            vrfs: Vec::new(),
            ports: Vec::new(),
            programs: Programs::default(),
            courses: Vec::new(),
            touched: Vec::new(),
            routes: Vec::new(),
        };
        let staged = self
            .stage_site(&mut prepared)
            .and_then(|()| self.stage_routes(&mut prepared, router, touched));
        if let Err(fault) = staged {
            self.abandon(prepared);
            return Err(fault);
        }
        Ok(prepared)
    }

    /// Gives back the room of an update that will not be committed.
    pub fn abandon(&mut self, prepared: Prepared) {
        self.forest.abandon();
        self.hops.steering.slicing = self.site.slicing.clone();
        prepared.courses.into_iter().for_each(|(_, course)| self.hops.release_course(course));
        self.release_programs(prepared.programs);
        prepared.routes.into_iter().for_each(|(_, target)| self.hops.release(target));
        prepared.ports.into_iter().for_each(|index| drop(self.hops.ports.release(index)));
        prepared.vrfs.into_iter().for_each(|index| drop(self.hops.vrfs.release(index)));
    }

    fn stage_site(&mut self, prepared: &mut Prepared) -> Result<(), Fault> {
        let (old, new) = (Arc::clone(&self.site), Arc::clone(&prepared.site));
        if Arc::ptr_eq(&old, &new) {
            return Ok(());
        }
        for name in new.vrfs.keys().filter(|name| !old.vrfs.contains_key(*name)) {
            prepared.vrfs.push(
                self.hops.vrfs.acquire(name).ok_or_else(|| Fault::full("vrfs", "is used up"))?.0,
            );
        }
        for name in port_names(&new).difference(&port_names(&old)) {
            prepared.ports.push(
                self.hops.ports.acquire(name).ok_or_else(|| Fault::full("ports", "is used up"))?.0,
            );
        }

        for (name, port) in differences(&old.ports, &new.ports) {
            let index = self.hops.ports.index_of(name).unwrap_or_default();
            self.stage_set(
                |ipv6| root::sources(index, ipv6),
                port.map_or(&[], |port| &port.addresses),
            )?;
        }
        self.stage_set(root::peers, new.host.as_ref().map_or(&[], |host| &host.peers))?;
        for vrf in new.vrfs.values().filter(|vrf| !vrf.rules.is_empty()) {
            let target = |action: &Action| match action {
                Action::Pass => Target::NONE,
                Action::Drop => Target::DISCARD,
                Action::Steer(vrf) => self.hops.local(&Hop::Vrf(vrf.clone())),
            };
            let rules: Rules =
                vrf.rules.iter().map(|rule| (rule.matches.clone(), target(&rule.action))).collect();
            let index = self.classifiers.acquire(&Program::Rules(rules), &mut self.forest)?;
            prepared.programs.classifiers.insert(vrf.name.clone(), index);
        }
        self.stage_segments(prepared)?;
        self.stage_filters(&new, &mut prepared.programs)?;
        let key = |vni: u32| Key { address: [u64::from(vni) << 40, 0], len: 24 };
        let vnis =
            new.vnis.iter().map(|(vni, hop)| (key(vni.get()), self.entry(&new, hop))).collect();
        Ok(self.forest.stage_all(root::VNIS, &vnis)?)
    }

    fn stage_segments(
        &mut self,
        Prepared { site, programs, courses, .. }: &mut Prepared,
    ) -> Result<(), Fault> {
        for filter in site.slicing.iter().flat_map(|slicing| slicing.filters()) {
            programs.counters.push(self.hops.acquire_counters(filter)?);
        }
        if self.hops.steering.slicing.as_ref().map(Arc::as_ptr)
            != site.slicing.as_ref().map(Arc::as_ptr)
        {
            self.hops.steering.slicing = site.slicing.clone();
            self.hops.stage_courses(courses)?;
        }
        for (label, lanes) in &site.transits {
            let target = if lanes.is_empty() {
                Target::POP
            } else {
                Target::new(Target::TRANSIT, self.hops.acquire_head(&Head::Fixed(lanes.clone()))?)
            };
            programs.transits.push((*label, target));
        }
        Ok(())
    }

    fn stage_filters(&mut self, site: &Site, programs: &mut Programs) -> Result<(), Fault> {
        for (name, rules) in site.filters.iter().filter(|(_, rules)| !rules.is_empty()) {
            let first = programs.redirections.len();
            for rule in rules {
                let target = rule.paths.as_ref().map(|paths| self.hops.acquire(paths, site, name));
                programs.redirections.push(target.transpose()?.unwrap_or(Target::NONE));
            }
            let filter = Filter::new(
                self.vrf_index(name).unwrap_or_default(),
                rules,
                &programs.redirections[first..],
            );
            let segments = filter.judges_segments();
            let index = self.classifiers.acquire(&Program::Filter(filter), &mut self.forest)?;
            programs.filters.insert(name.clone(), (index, segments));
        }
        Ok(())
    }

    fn release_programs(&mut self, programs: Programs) {
        let filters = programs.filters.values().map(|(index, _)| index);
        programs
            .classifiers
            .values()
            .chain(filters)
            .for_each(|index| self.classifiers.release(*index));
        let transits = programs.transits.into_iter().map(|(_, target)| target);
        programs
            .redirections
            .into_iter()
            .chain(transits)
            .for_each(|target| self.hops.release(target));
        programs
            .counters
            .into_iter()
            .for_each(|index| _ = self.hops.steering.counters.release(index));
    }

    /// Where a label or VNI leads.
    fn entry(&self, site: &Site, hop: &Hop) -> Target {
        match hop {
            Hop::Vrf(name) if site.vrfs[name].bridged => {
                Target::new(Target::BRIDGE, self.hops.local(hop).index())
            }
            _ => self.hops.local(hop),
        }
    }

    fn stage_set(&mut self, root: impl Fn(bool) -> u32, prefixes: &[Prefix]) -> Result<(), Full> {
        [false, true].into_iter().try_for_each(|ipv6| {
            let family = prefixes.iter().filter(|prefix| prefix.is_ipv6() == ipv6);
            self.forest.stage_all(
                root(ipv6),
                &family.map(|prefix| ((*prefix).into(), Target::PRESENT)).collect(),
            )
        })
    }

    fn stage_routes(
        &mut self,
        prepared: &mut Prepared,
        router: &Router,
        touched: &[(Name, Destination)],
    ) -> Result<(), Fault> {
        for run in touched.chunk_by(|a, b| a.0 == b.0 && root_of(0, a.1) == root_of(0, b.1)) {
            let Some(vrf) = self.hops.vrfs.index_of(&run[0].0) else { continue };
            let mut changes = Vec::with_capacity(run.len());
            // Each holds its paths, so that no other can come to have their address.
            let mut known: AHashMap<*const Paths, (Arc<Paths>, Target)> = AHashMap::new();
            for (name, prefix) in run {
                let target = match router.select(name, *prefix).map(|selected| selected.entry) {
                    None => Target::NONE,
                    Some(Entry::Gateway) => Target::GATEWAY,
                    Some(Entry::Paths(paths)) => match known.get(&Arc::as_ptr(&paths)) {
                        Some((_, target)) => self.hops.share(*target),
                        None => {
                            let target = self.hops.acquire(&paths, &prepared.site, name)?;
                            known.insert(Arc::as_ptr(&paths), (paths, target));
                            target
                        }
                    },
                };
                prepared.routes.push((vrf, target));
                changes.push(((*prefix).into(), target));
            }
            self.forest.stage(root_of(vrf, run[0].1), &changes)?;
        }
        Ok(())
    }

    /// Starts a grace period for all that updates have freed. Returns whether there is any.
    pub fn seal(&mut self) -> bool {
        self.hops.seal() | self.classifiers.seal() | self.forest.heap().seal()
    }

    /// Call it after [`Self::seal`] and then [`Memory::wait_for_readers`].
    pub fn reclaim(&mut self) {
        self.forest.heap().reclaim();
        self.classifiers.reclaim();
        let vrfs = self.hops.reclaim();
        if !vrfs.is_empty() {
            flows::sweep(&self.memory, &vrfs);
        }
    }
}
