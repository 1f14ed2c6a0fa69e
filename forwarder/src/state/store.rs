//! One source's part of the state, and the changes that can be made to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::bgp::Bgp;
use super::derived::Derived;
use super::fault::{Fault, Subject};
use super::model::{Host, Paths, Port, Vrf};
use super::segments::Lane;
use super::types::{Destination, Label, Name, keywords};
use crate::packed::PackedMap;

keywords!(
    /// Who gave a part of the state. For one prefix, the earlier source's route wins.
    Source {
        File = "file",
        Api = "api",
        Bgp = "bgp",
    }
);

/// Puts an entry, or deletes it.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Host(Option<Arc<Host>>),
    Bgp(Option<Arc<Bgp>>),
    Derived(Arc<Derived>),
    Transits(Arc<Transits>),
    Vrf(Name, Option<Arc<Vrf>>),
    Port(Name, Option<Arc<Port>>),
    Route(Name, Destination, Option<Arc<Paths>>),
}

impl Change {
    pub fn deletes(&self) -> bool {
        matches!(
            self,
            Self::Host(None)
                | Self::Bgp(None)
                | Self::Vrf(_, None)
                | Self::Port(_, None)
                | Self::Route(_, _, None)
        )
    }

    pub fn subject(&self) -> Subject {
        match self {
            Self::Host(_) => Subject::table("host"),
            Self::Bgp(_) | Self::Derived(_) => Subject::table("bgp"),
            Self::Transits(_) => Subject::table("transit"),
            Self::Vrf(name, _) => Subject::named("vrf", name),
            Self::Port(name, _) => Subject::named("port", name),
            Self::Route(vrf, prefix, _) => Subject::route(vrf, prefix),
        }
    }
}

/// A label with no lanes is popped here.
pub type Transits = BTreeMap<Label, Vec<Lane>>;
pub type Routes = PackedMap<Destination, Arc<Paths>>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Part {
    pub host: Option<Arc<Host>>,
    pub bgp: Option<Arc<Bgp>>,
    /// Only in the part of [`Source::Bgp`].
    pub derived: Arc<Derived>,
    pub transits: Arc<Transits>,
    pub vrfs: BTreeMap<Name, Arc<Vrf>>,
    pub ports: BTreeMap<Name, Arc<Port>>,
    /// By VRF. None is empty.
    pub routes: BTreeMap<Name, Routes>,
}

fn put<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) -> Option<V> {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}

/// The entries that turn `old` into `new`.
pub fn differences<'a, K: Ord, V: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>)> {
    let deleted = old.keys().filter(|key| !new.contains_key(key)).map(|key| (key, None));
    let put = new.iter().filter(|(key, value)| old.get(key) != Some(value));
    deleted.chain(put.map(|(key, value)| (key, Some(value))))
}

impl Part {
    /// Returns the change that undoes this one.
    pub fn apply(&mut self, change: Change) -> Change {
        match change {
            Change::Host(host) => Change::Host(std::mem::replace(&mut self.host, host)),
            Change::Bgp(bgp) => Change::Bgp(std::mem::replace(&mut self.bgp, bgp)),
            Change::Derived(derived) => {
                Change::Derived(std::mem::replace(&mut self.derived, derived))
            }
            Change::Transits(transits) => {
                Change::Transits(std::mem::replace(&mut self.transits, transits))
            }
            Change::Vrf(name, vrf) => Change::Vrf(name.clone(), put(&mut self.vrfs, name, vrf)),
            Change::Port(name, port) => {
                Change::Port(name.clone(), put(&mut self.ports, name, port))
            }
            Change::Route(vrf, prefix, paths) => {
                let routes = self.routes.entry(vrf.clone()).or_default();
                let old = routes.put(prefix, paths);
                if routes.is_empty() {
                    self.routes.remove(&vrf);
                }
                Change::Route(vrf, prefix, old)
            }
        }
    }

    /// Adds the entry at `index` of its table, which must be new.
    pub fn define(&mut self, change: Result<Change, Fault>, index: usize) -> Result<(), Fault> {
        let undo = self.apply(change.map_err(|fault| fault.at_index(index))?);
        if undo.deletes() {
            Ok(())
        } else {
            Err(undo.subject().fault("", "is defined twice").at_index(index))
        }
    }

    pub fn changes_to(&self, new: &Self) -> Vec<Change> {
        let mut changes = Vec::new();
        if self.host != new.host {
            changes.push(Change::Host(new.host.clone()));
        }
        if self.bgp != new.bgp {
            changes.push(Change::Bgp(new.bgp.clone()));
        }
        if self.derived != new.derived {
            changes.push(Change::Derived(Arc::clone(&new.derived)));
        }
        if self.transits != new.transits {
            changes.push(Change::Transits(Arc::clone(&new.transits)));
        }
        let vrfs = differences(&self.vrfs, &new.vrfs);
        changes.extend(vrfs.map(|(name, vrf)| Change::Vrf(name.clone(), vrf.cloned())));
        let ports = differences(&self.ports, &new.ports);
        changes.extend(ports.map(|(name, port)| Change::Port(name.clone(), port.cloned())));

        let none = Routes::default();
        let added = new.routes.keys().filter(|vrf| !self.routes.contains_key(*vrf));
        for vrf in self.routes.keys().chain(added) {
            let routes = self
                .routes
                .get(vrf)
                .unwrap_or(&none)
                .differences(new.routes.get(vrf).unwrap_or(&none));
            changes.extend(
                routes.map(|(prefix, paths)| Change::Route(vrf.clone(), *prefix, paths.cloned())),
            );
        }
        changes
    }

    /// `other` without the `[host]` and `[bgp]` that this part already has.
    pub fn complement(&self, other: Self) -> Self {
        Self {
            host: other.host.filter(|_| self.host.is_none()),
            bgp: other.bgp.filter(|_| self.bgp.is_none()),
            ..other
        }
    }

    pub fn route(&self, vrf: &str, prefix: Destination) -> Option<&Arc<Paths>> {
        self.routes.get(vrf)?.get(&prefix)
    }

    pub fn routes(&self) -> impl Iterator<Item = (&Name, Destination, &Arc<Paths>)> {
        let all = self.routes.iter();
        all.flat_map(|(vrf, routes)| {
            routes.iter().map(move |(prefix, paths)| (vrf, *prefix, paths))
        })
    }

    pub fn route_count(&self) -> usize {
        self.routes.values().map(Routes::len).sum()
    }
}
