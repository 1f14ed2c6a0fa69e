//! The PE: keeps the VRFs in step with BGP, and BGP with the VRFs.
//!
//! One prefix of one VRF is the unit of work. Whatever could change it marks it, and
//! [`Pe::settle`] evaluates what is marked. This host's own advertisements are in the RIB like
//! any others, so its VRFs import from each other by the same rules.

mod explain;
mod export;
mod filters;
mod import;
mod install;
pub mod numbers;
mod roles;
mod slices;
#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use ahash::{AHashMap, AHashSet};

use self::filters::Compiled;
use self::numbers::Numbers;
use self::roles::Roles;
use super::rib::{self, Changed};
use super::speaker::{Identity, PeerName, Settings, Speaker};
use super::wire::Nlri;
use crate::routing::Router;
use crate::state::derived::Derived;
use crate::state::fault::Fault;
use crate::state::model::{Hop, Paths};
use crate::state::site::Site;
use crate::state::store::{Change, Source};
use crate::state::types::{Destination, Name};

/// Each step of a chain on one host takes two.
const MAX_ROUNDS: usize = 256;
/// How many routes that did not fit are tried again at first. It doubles while they do fit.
const RETRIED: usize = 8;

/// Where the routes go.
pub trait Forwarding {
    fn router(&self) -> &Router;

    /// Changes the part of [`Source::Bgp`], all or nothing.
    fn install(&mut self, changes: &[Change]) -> Result<(), Fault>;
}

/// What has come of one VRF so far.
#[derive(Default)]
struct Results {
    advertised: BTreeMap<Destination, Vec<Nlri>>,
    /// The prefixes whose route or advertisement follows a service node's route.
    dependents: AHashSet<Destination>,
    filter: Compiled,
}

pub struct Pe {
    pub speaker: Speaker,
    pub numbers: Numbers,
    pub slices: slices::Slices,
    roles: Roles,
    /// The ports that carry traffic.
    live: BTreeSet<Name>,
    results: BTreeMap<Name, Results>,
    marked: BTreeMap<Name, Vec<Destination>>,
    marked_filters: BTreeSet<Name>,
    /// Routes that did not fit, and why.
    unplaced: BTreeSet<(Name, Destination)>,
    refusal: Option<String>,
    /// How many of those to try next, and the last that was tried.
    retrying: usize,
    retried: Option<(Name, Destination)>,
    paths: AHashSet<Arc<Paths>>,
}

/// Everything that an evaluation reads.
#[derive(Clone, Copy)]
struct View<'a> {
    router: &'a Router,
    site: &'a Site,
    speaker: &'a Speaker,
    roles: &'a Roles,
    live: &'a BTreeSet<Name>,
}

/// `None` without a `[bgp]`.
pub fn identity(site: &Site) -> Option<Identity> {
    let (bgp, address) = (site.bgp.as_ref()?, site.host.as_ref()?.address);
    Some(Identity { asn: bgp.asn, id: bgp.id(address)?, address })
}

pub fn peers(site: &Site) -> BTreeMap<PeerName, Settings> {
    let neighbors = site
        .bgp
        .iter()
        .flat_map(|bgp| &bgp.neighbors)
        .map(|neighbor| (PeerName::Address(neighbor.address), neighbor.into()));
    let ports = site.ports.values().filter_map(|port| {
        let peer = port.bgp.as_ref()?;
        let settings = Settings {
            asn: peer.asn,
            passive: true,
            max_prefixes: peer.max_prefixes,
            trust_flowspec: false,
        };
        Some((PeerName::Port(port.name.clone()), settings))
    });
    neighbors.chain(ports).collect()
}

impl Pe {
    pub fn new(identity: Identity, numbers: Numbers, now: Instant) -> Self {
        let (slices, roles, live, results, marked, marked_filters, unplaced, paths) =
            Default::default();
        let speaker = Speaker::new(identity, now);
        Self {
            speaker,
            numbers,
            slices,
            roles,
            live,
            results,
            marked,
            marked_filters,
            unplaced,
            refusal: None,
            retrying: 0,
            retried: None,
            paths,
        }
    }

    fn view<'a>(&'a self, router: &'a Router) -> View<'a> {
        View {
            router,
            site: router.site(),
            speaker: &self.speaker,
            roles: &self.roles,
            live: &self.live,
        }
    }

    pub fn set_live_ports(&mut self, router: &Router, live: BTreeSet<Name>) {
        if live != self.live {
            self.live = live;
            self.mark_exports(router);
        }
    }

    /// Takes the prefixes that the file or the API has changed.
    pub fn note_touched(&mut self, touched: &[(Name, Destination)]) {
        for (vrf, destination) in touched {
            if self.results.contains_key(vrf) {
                self.mark(vrf, [*destination]);
                self.mark_dependents(vrf, *destination);
            }
        }
    }

    /// Call it about once a second.
    pub fn tick(&mut self, now: Instant) {
        self.speaker.tick(now);
        self.paths.retain(|paths| Arc::strong_count(paths) > 1);
        self.retrying = RETRIED;
        if self.slices.refusal.is_some() {
            self.slices.mark();
        }
        let waiting = self.results.iter().filter(|(_, results)| results.filter.is_short_of_room());
        self.marked_filters.extend(waiting.map(|(name, _)| name.clone()));
    }

    fn mark(&mut self, vrf: &Name, destinations: impl IntoIterator<Item = Destination>) {
        match self.marked.get_mut(vrf) {
            Some(marked) => marked.extend(destinations),
            None => drop(self.marked.insert(vrf.clone(), destinations.into_iter().collect())),
        }
    }

    /// Marks what follows a route that has changed.
    fn mark_dependents(&mut self, vrf: &Name, destination: Destination) {
        for watcher in self.roles.watchers(vrf, destination) {
            let dependents =
                self.results.get(watcher).into_iter().flat_map(|results| &results.dependents);
            self.marked.entry(watcher.clone()).or_default().extend(dependents);
        }
        if self.results.get(vrf).is_some_and(|results| results.filter.follows_routes)
            && !self.marked_filters.contains(vrf)
        {
            self.marked_filters.insert(vrf.clone());
        }
    }

    /// Marks all that is advertised, or could be.
    fn mark_exports(&mut self, router: &Router) {
        for (name, role) in &self.roles.tables {
            let marked = self.marked.entry(name.clone()).or_default();
            let given = [Source::File, Source::Api]
                .into_iter()
                .filter_map(|source| router.part(source).routes.get(name))
                .flat_map(|routes| routes.iter());
            let local = |paths: &Paths| {
                !paths.export.is_empty()
                    || paths.via.iter().any(|via| matches!(via.hop, Hop::Port(_)))
            };
            marked.extend(
                given.filter(|(_, paths)| local(paths)).map(|(destination, _)| *destination),
            );
            marked.extend(role.fixed_destinations());
            if let Some(results) = self.results.get(name) {
                marked.extend(results.advertised.keys());
                marked.extend(
                    results.dependents.iter().filter(|_| !role.vpn.reoriginations.is_empty()),
                );
            }
        }
        for (vrf, destination) in
            router.site().addresses.keys().filter(|(vrf, _)| self.roles.tables.contains_key(vrf))
        {
            self.marked.entry(vrf.clone()).or_default().push(*destination);
        }
        let from_ports = self.speaker.rib.all_unicast().map(|(key, path)| Changed {
            nlri: key.nlri.clone(),
            peer: key.peer,
            attributes: Arc::clone(&path.attributes),
        });
        self.mark_importers(from_ports.collect());
    }

    fn mark_importers(&mut self, changes: Vec<Changed>) {
        // Routes come in runs that share their attributes.
        let alike = |a: &Changed, b: &Changed| {
            Arc::ptr_eq(&a.attributes, &b.attributes)
                && a.peer == b.peer
                && a.nlri.family() == b.nlri.family()
        };
        for run in changes.chunk_by(alike) {
            let Changed { nlri, peer, attributes } = &run[0];
            self.slices.note(nlri);
            for vrf in self.roles.importers(nlri, self.speaker.peer(*peer), attributes) {
                if nlri.family().is_flowspec() {
                    self.marked_filters.insert(vrf);
                    continue;
                }
                self.mark(&vrf, run.iter().flat_map(|changed| rib::destinations(&changed.nlri)));
                if self.results.get(&vrf).is_some_and(|results| results.filter.follows_routes) {
                    self.marked_filters.insert(vrf);
                }
            }
        }
    }

    /// Follows a change of the host, its VRFs or its ports.
    fn reconfigure(&mut self, forwarding: &mut impl Forwarding, now: Instant) {
        let router = forwarding.router();
        let old = Arc::clone(&router.part(Source::Bgp).derived);
        let derived = Derived {
            filters: old.filters.clone(),
            slicing: old.slicing.clone(),
            ..self.numbers.allocate(router)
        };
        if derived != *old
            && let Err(fault) = forwarding.install(&[Change::Derived(Arc::new(derived))])
        {
            tracing::error!("cannot allocate labels: {fault}");
        }
        let (router, site) = (forwarding.router(), forwarding.router().site());
        let Some(identity) = identity(site) else { return };
        let old = std::mem::replace(&mut self.roles, Roles::new(site, &self.numbers));
        let everything = !self.roles.has_same_basis(&old) || self.speaker.identity != identity;
        self.speaker.identity = identity;
        self.speaker.filter_attribute = site.bgp.as_ref().map_or(0, |bgp| bgp.filter_attribute);
        self.slices.mark();
        self.speaker.configure(peers(site), now);
        self.speaker.subscribe(self.roles.targets());

        let names: BTreeSet<&Name> = old.tables.keys().chain(self.roles.tables.keys()).collect();
        let changed: AHashSet<Name> = names
            .into_iter()
            .filter(|name| everything || old.tables.get(*name) != self.roles.tables.get(*name))
            .cloned()
            .collect();
        for name in &changed {
            let results = self.results.entry(name.clone()).or_default();
            let learnt = router
                .part(Source::Bgp)
                .routes
                .get(name)
                .into_iter()
                .flat_map(|routes| routes.keys());
            self.marked
                .entry(name.clone())
                .or_default()
                .extend(learnt.chain(results.advertised.keys()));
            // Another VRF may take the RD over, and must not have its routes withdrawn with these.
            if old.tables.get(name).map(|role| role.rd)
                != self.roles.tables.get(name).map(|role| role.rd)
            {
                std::mem::take(&mut results.advertised)
                    .into_values()
                    .flatten()
                    .for_each(|nlri| self.speaker.originate(nlri, None));
            }
        }
        if !changed.is_empty() {
            let mut importers = AHashMap::new();
            for (key, path) in self.speaker.rib.after(None) {
                let vrfs = importers
                    .entry((Arc::as_ptr(&path.attributes), key.peer, key.nlri.family()))
                    .or_insert_with(|| {
                        let mut vrfs = self.roles.importers(
                            &key.nlri,
                            self.speaker.peer(key.peer),
                            &path.attributes,
                        );
                        vrfs.retain(|vrf| changed.contains(vrf));
                        vrfs
                    });
                for vrf in vrfs {
                    self.marked
                        .entry(vrf.clone())
                        .or_default()
                        .extend(rib::destinations(&key.nlri));
                }
            }
        }
        self.marked_filters.extend(self.results.keys().cloned());
        self.mark_exports(router);
    }

    /// Evaluates one VRF's marked prefixes, advertises, and adds what is to be installed.
    fn evaluate(
        &mut self,
        router: &Router,
        vrf: &Name,
        mut marked: Vec<Destination>,
        changes: &mut Vec<Change>,
    ) {
        marked.sort_unstable();
        marked.dedup();
        let Self { speaker, roles, live, paths: shared, unplaced, .. } = self;
        let (role, installed) = (roles.tables.get(vrf), router.part(Source::Bgp).routes.get(vrf));
        let results = self.results.entry(vrf.clone()).or_default();
        for destination in marked {
            let view = View { router, site: router.site(), speaker, roles, live };
            let (paths, adverts, depends) = role.map_or((None, Vec::new(), false), |role| {
                let imported = view.import(role, destination);
                let (adverts, follows_node) = view.export(role, destination, &imported.chosen);
                (imported.paths, adverts, imported.node.is_some() || follows_node)
            });
            if depends {
                results.dependents.insert(destination)
            } else {
                results.dependents.remove(&destination)
            };
            let routes: Vec<Nlri> = adverts.iter().map(|advert| advert.nlri.clone()).collect();
            for old in results
                .advertised
                .remove(&destination)
                .into_iter()
                .flatten()
                .filter(|old| !routes.contains(old))
            {
                speaker.originate(old, None);
            }
            results.advertised.extend((!routes.is_empty()).then_some((destination, routes)));
            adverts.into_iter().for_each(|advert| {
                speaker.originate(advert.nlri, Some((advert.attributes, advert.labels)))
            });

            if !unplaced.is_empty() {
                unplaced.remove(&(vrf.clone(), destination));
            }
            if paths.as_ref()
                != installed.and_then(|routes| routes.get(&destination)).map(|paths| &**paths)
            {
                let share = |paths: Paths| {
                    shared.get(&paths).cloned().unwrap_or_else(|| {
                        let paths = Arc::new(paths);
                        shared.insert(Arc::clone(&paths));
                        paths
                    })
                };
                changes.push(Change::Route(vrf.clone(), destination, paths.map(share)));
            }
        }
    }

    /// Brings routes, advertisements and filters up to date.
    pub fn settle(&mut self, forwarding: &mut impl Forwarding, now: Instant) {
        if !Arc::ptr_eq(&self.roles.site, forwarding.router().site()) {
            self.reconfigure(forwarding, now);
        }
        for _ in 0..MAX_ROUNDS {
            let changed = self.speaker.rib.take_changes();
            self.mark_importers(changed);
            // Before the routes, so that none is ever outside its slice.
            self.update_slices(forwarding);
            if self.marked.is_empty() {
                self.mark_unplaced();
            }
            if self.marked.is_empty() {
                break;
            }
            let mut changes = Vec::new();
            for (vrf, marked) in std::mem::take(&mut self.marked) {
                self.evaluate(forwarding.router(), &vrf, marked, &mut changes);
            }
            self.install(forwarding, changes);
        }
        self.retrying = 0;
        self.update_filters(forwarding);
        self.results.retain(|name, _| self.roles.tables.contains_key(name));
    }

    /// What keeps the state from forwarding as BGP says.
    pub fn problem(&self) -> Option<String> {
        let routes = self.refusal.as_ref().filter(|_| !self.unplaced.is_empty()).map(|cause| {
            format!("{} routes from BGP are not installed: {cause}", self.unplaced.len())
        });
        routes.or(self
            .slices
            .refusal
            .as_ref()
            .map(|cause| format!("the paths of the slices are out of date: {cause}")))
    }

    pub fn notes(&self) -> Vec<String> {
        let down = self.speaker.peers().filter(|peer| !peer.is_established());
        let filters = self.results.iter().filter(|(_, results)| results.filter.refused() != 0).map(
            |(name, results)| {
                format!(
                    "{} flowspec rules are not enforced in VRF {:?}; `vpe show bgp` says why",
                    results.filter.refused(),
                    &**name
                )
            },
        );
        down.map(|peer| format!("the BGP session with {} is down", peer.name))
            .chain(filters)
            .collect()
    }
}
