//! Which route each prefix has: a pure function of the state, evaluated only where it changed.

mod members;

use std::collections::BTreeSet;
use std::sync::Arc;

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
    old_site: Arc<Site>,
}

impl Router {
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
        let mut update =
            Update { touched: Vec::new(), source, undo, old_site: Arc::clone(&self.site) };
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

        let old = &update.old_site;
        if site_changed {
            self.site = Arc::new(Site::new(&self.parts)?);
            update.touched.extend(
                differences(&old.addresses, &self.site.addresses).map(|(key, _)| key.clone()),
            );
        }
        let limits = [
            ("vrfs", self.site.vrfs.len(), capacity.vrfs),
            ("ports", self.site.ports.len(), capacity.ports),
            ("routes", self.route_count(), capacity.routes),
            (
                "rules",
                if site_changed {
                    self.site.vrfs.values().map(|vrf| vrf.rules.len()).sum()
                } else {
                    0
                },
                capacity.rules,
            ),
        ];
        if let Some((key, count, limit)) =
            limits.into_iter().find(|(_, count, limit)| *count > *limit as usize)
        {
            return Err(Fault::full(key, format_args!("is {limit}, and the state has {count}")));
        }

        let all_routes = || self.parts.iter().flat_map(Part::routes);
        if site_changed && self.site.may_spoil_routes(old) {
            all_routes()
                .try_for_each(|(vrf, prefix, paths)| self.site.check_route(vrf, prefix, paths))?;
        }
        if old.salt() != self.site.salt() {
            update.touched.extend(all_routes().map(|(vrf, prefix, _)| (vrf.clone(), prefix)));
        }
        update.touched.sort_unstable();
        update.touched.dedup();
        for (vrf, prefix) in &update.touched {
            for paths in self.parts.iter().filter_map(|part| part.route(vrf, *prefix)) {
                self.site.check_route(vrf, *prefix, paths)?;
            }
        }
        Ok(())
    }

    pub fn select(&self, vrf: &Name, prefix: Destination) -> Option<Selected> {
        let given = Source::ALL
            .iter()
            .find_map(|source| Some((source, self.part(*source).route(vrf, prefix)?)));
        let (origin, entry) = match (self.site.addresses.get(&(vrf.clone(), prefix)), given) {
            (None, None) => return None,
            (None, Some((source, paths))) => (source.word(), Entry::Paths(Arc::clone(paths))),
            (Some(Owner::Gateway), _) => ("gateway", Entry::Gateway),
            (Some(Owner::Station(_, mac)), _) => {
                ("port", Entry::Paths(Arc::new(Paths::to(Hop::Station(*mac)))))
            }
            (Some(Owner::Port(port)), given) => {
                ("port", Entry::Paths(Arc::new(port_first(port, given.map(|(_, paths)| &**paths)))))
            }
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
                via: std::iter::once(Via::to(hop)).chain(standby).collect(),
                sticky: false,
                ..*route
            }
        }
    }
}
