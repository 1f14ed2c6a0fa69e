//! Which route each prefix has: a pure function of the state, evaluated only where it changed.

mod members;

use std::collections::BTreeSet;
use std::sync::Arc;

use forwarder_ebpf::hash::field;

pub use self::members::{Member, members};
use crate::state::fault::Fault;
use crate::state::model::{Capacity, Hop, Paths, Via};
use crate::state::site::{Owner, Site};
use crate::state::store::{Change, Part, Source, differences};
use crate::state::types::{Destination, Name, Prefix};

/// What a prefix's packets meet.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Gateway,
    Paths(Arc<Paths>),
}

pub struct Selected {
    /// `gateway`, `port`, or a [`Source`].
    pub origin: &'static str,
    pub entry: Entry,
}

/// A valid state.
#[derive(Default)]
pub struct Router {
    parts: [Part; Source::ALL.len()],
    site: Arc<Site>,
}

/// What an update did to the state.
pub struct Update {
    /// The prefixes whose route may have changed, in order.
    pub touched: Vec<(Name, Destination)>,
    source: Source,
    undo: Vec<Change>,
    /// Brings back the routes from BGP that the update has spoilt.
    spoilt: Vec<Change>,
    old_site: Arc<Site>,
}

impl Router {
    /// A state of two parts that may be valid only together. Also returns all its prefixes.
    pub fn load(
        file: Part,
        api: Part,
        capacity: &Capacity,
    ) -> Result<(Self, Vec<(Name, Destination)>), Fault> {
        let mut router = Self { parts: [file, api, Part::default()], site: Arc::default() };
        let touched = router
            .parts
            .iter()
            .flat_map(Part::routes)
            .map(|(vrf, prefix, _)| (vrf.clone(), prefix))
            .collect();
        let mut update = Update {
            touched,
            source: Source::File,
            undo: Vec::new(),
            spoilt: Vec::new(),
            old_site: Arc::default(),
        };
        router.judge(&mut update, true, true, capacity)?;
        Ok((router, update.touched))
    }

    pub fn part(&self, source: Source) -> &Part {
        &self.parts[source as usize]
    }

    pub fn site(&self) -> &Arc<Site> {
        &self.site
    }

    pub fn route_count(&self) -> usize {
        self.parts.iter().map(Part::route_count).sum()
    }

    /// Makes all the changes, or none if the result would not be valid.
    pub fn update(
        &mut self,
        source: Source,
        changes: &[Change],
        capacity: &Capacity,
    ) -> Result<Update, Fault> {
        let part = &mut self.parts[source as usize];
        let undo = changes.iter().map(|change| part.apply(change.clone())).collect();
        let mut update = Update {
            touched: Vec::new(),
            source,
            undo,
            spoilt: Vec::new(),
            old_site: Arc::clone(&self.site),
        };
        match self.validate(&mut update, changes, capacity) {
            Ok(()) => Ok(update),
            Err(fault) => {
                self.revert(update);
                Err(fault)
            }
        }
    }

    pub fn revert(&mut self, update: Update) {
        for change in update.undo.into_iter().rev() {
            self.parts[update.source as usize].apply(change);
        }
        for change in update.spoilt.into_iter().rev() {
            self.parts[Source::Bgp as usize].apply(change);
        }
        self.site = update.old_site;
    }

    fn validate(
        &mut self,
        update: &mut Update,
        changes: &[Change],
        capacity: &Capacity,
    ) -> Result<(), Fault> {
        let mut site_changed = false;
        for (index, (change, undo)) in changes.iter().zip(&update.undo).enumerate() {
            if change.deletes() && undo.deletes() {
                let cause =
                    format!("cannot be deleted, because the {} did not define it", update.source);
                return Err(change.subject().fault("", cause).at_index(index));
            }
            match change {
                Change::Route(vrf, prefix, _) => update.touched.push((vrf.clone(), *prefix)),
                _ => site_changed = true,
            }
        }
        let grew = changes
            .iter()
            .zip(&update.undo)
            .any(|(change, undo)| undo.deletes() && !change.deletes());
        self.judge(update, site_changed, grew, capacity)
    }

    fn judge(
        &mut self,
        update: &mut Update,
        site_changed: bool,
        grew: bool,
        capacity: &Capacity,
    ) -> Result<(), Fault> {
        let old = &Arc::clone(&update.old_site);
        if site_changed {
            self.site = Arc::new(Site::new(&self.parts)?);
            update.touched.extend(
                differences(&old.addresses, &self.site.addresses).map(|(key, _)| key.clone()),
            );
        }
        // What BGP has filled must not lock the operator out; the tables have room to spare.
        let (site, from_bgp) = (&self.site, update.source == Source::Bgp);
        let learnt = self.part(Source::Bgp).route_count();
        let filters = |site: &Site| site.filters.values().map(Vec::len).sum::<usize>();
        let own_rules =
            if site_changed { site.vrfs.values().map(|vrf| vrf.rules.len()).sum() } else { 0 };
        let limits = [
            ("vrfs", site.vrfs.len(), capacity.vrfs),
            ("ports", site.ports.len(), capacity.ports),
            (
                "routes",
                self.route_count() - if from_bgp && grew { 0 } else { learnt },
                capacity.routes,
            ),
            (
                "rules",
                own_rules
                    + if from_bgp && filters(site) > filters(old) { filters(site) } else { 0 },
                capacity.rules,
            ),
        ];
        if let Some((key, count, limit)) =
            limits.into_iter().find(|(_, count, limit)| *count > *limit as usize)
        {
            return Err(Fault::full(key, format_args!("is {limit}, and the state has {count}")));
        }

        let (mut spoilt, site) = (Vec::new(), &self.site);
        // What BGP has learnt must not stand in the way of the operator's change.
        let mut check = |source: Source, vrf: &Name, prefix, paths: &Paths| match site
            .check_route(vrf, prefix, paths)
        {
            Err(_) if source == Source::Bgp => {
                spoilt.push((vrf.clone(), prefix));
                Ok(())
            }
            checked => checked,
        };
        let parts = || Source::ALL.iter().copied().zip(&self.parts);
        if site_changed && site.may_spoil_routes(old) {
            for (source, part) in parts() {
                part.routes()
                    .try_for_each(|(vrf, prefix, paths)| check(source, vrf, prefix, paths))?;
            }
        }
        if old.salt() != site.salt() {
            let all = self.parts.iter().flat_map(Part::routes);
            update.touched.extend(all.map(|(vrf, prefix, _)| (vrf.clone(), prefix)));
        }
        let sliced = [&**old, &**site]
            .into_iter()
            .filter(|_| site_changed)
            .flat_map(|site| &site.slicing)
            .flat_map(|slicing| slicing.vrfs.keys());
        for vrf in sliced.filter(|vrf| old.is_sliced(vrf) != site.is_sliced(vrf)) {
            let all = self
                .parts
                .iter()
                .filter_map(|part| part.routes.get(vrf))
                .flat_map(|routes| routes.keys());
            update.touched.extend(all.map(|prefix| (vrf.clone(), *prefix)));
        }
        for (vrf, prefix) in &update.touched {
            for (source, part) in parts() {
                part.route(vrf, *prefix)
                    .map_or(Ok(()), |paths| check(source, vrf, *prefix, paths))?;
            }
        }
        for (vrf, prefix) in spoilt {
            // Until BGP has caught up, its packets must not follow a wider route.
            let discard = Some(Arc::new(Paths::over(Vec::new())))
                .filter(|discard| self.site.check_route(&vrf, prefix, discard).is_ok());
            update.spoilt.push(self.parts[Source::Bgp as usize].apply(Change::Route(
                vrf.clone(),
                prefix,
                discard,
            )));
            update.touched.push((vrf, prefix));
        }
        update.touched.sort_unstable();
        update.touched.dedup();
        Ok(())
    }

    /// The route that the file or the API gives.
    pub fn configured(&self, vrf: &str, prefix: Destination) -> Option<(Source, &Arc<Paths>)> {
        [Source::File, Source::Api]
            .into_iter()
            .find_map(|source| Some((source, self.part(source).route(vrf, prefix)?)))
    }

    pub fn select(&self, vrf: &Name, prefix: Destination) -> Option<Selected> {
        let learnt = self.part(Source::Bgp).route(vrf, prefix);
        let given = match (self.configured(vrf, prefix), learnt) {
            (Some((_, own)), Some(learnt)) if own.floating => {
                Some((Source::Bgp, Arc::new(joined(own, learnt))))
            }
            (Some((source, own)), _) => Some((source, Arc::clone(own))),
            (None, learnt) => learnt.map(|learnt| (Source::Bgp, Arc::clone(learnt))),
        };
        let (origin, entry) = match (self.site.addresses.get(&(vrf.clone(), prefix)), given) {
            (None, None) => return None,
            (None, Some((source, paths))) => (source.word(), Entry::Paths(paths)),
            (Some(Owner::Gateway), _) => ("gateway", Entry::Gateway),
            (Some(Owner::Station(_, mac)), _) => {
                ("port", Entry::Paths(Arc::new(Paths::to(Hop::Station(*mac)))))
            }
            (Some(Owner::Port(port)), given) => (
                "port",
                Entry::Paths(Arc::new(port_first(port, given.as_ref().map(|(_, paths)| &**paths)))),
            ),
        };
        Some(Selected { origin, entry })
    }

    /// Every prefix that has a route in the VRF.
    pub fn prefixes(&self, vrf: &Name) -> BTreeSet<Destination> {
        let given = self
            .parts
            .iter()
            .filter_map(|part| part.routes.get(vrf))
            .flat_map(|routes| routes.keys());
        let lowest = Destination::Ip(Prefix::containing(ipnet::Ipv4Net::default().into()));
        let own = self
            .site
            .addresses
            .range((vrf.clone(), lowest)..)
            .take_while(|((name, _), _)| name == vrf);
        given.copied().chain(own.map(|((_, prefix), _)| *prefix)).collect()
    }
}

/// A port's own address leads to the port. A route for the same prefix stands by while the port
/// is up, and so follows a guest that has moved to another host. Flows are not pinned to it,
/// because they must come back when the guest does.
fn port_first(port: &Name, route: Option<&Paths>) -> Paths {
    let hop = Hop::Port(port.clone());
    match route {
        None => Paths::to(hop),
        Some(route) if route.via.iter().any(|via| via.hop == hop) => route.clone(),
        Some(route) => {
            let standby =
                route.via.iter().map(|via| Via { priority: via.priority + 1, ..via.clone() });
            Paths {
                sticky: false,
                ..route.with_via(std::iter::once(Via::to(hop)).chain(standby).collect())
            }
        }
    }
}

/// A floating route with BGP's next hops in it. Where both have one, BGP's counts.
fn joined(own: &Paths, learnt: &Paths) -> Paths {
    let missing = own.via.iter().filter(|own| learnt.via.iter().all(|via| via.hop != own.hop));
    Paths {
        sticky: own.sticky || learnt.sticky,
        hash: if learnt.hash == field::ALL { own.hash } else { learnt.hash },
        salt: own.salt.or(learnt.salt),
        ..own.with_via(learnt.via.iter().chain(missing).cloned().collect())
    }
}
