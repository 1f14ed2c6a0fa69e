//! Every path that the peers have sent, and those that this speaker originates.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use ahash::AHashSet;

use super::wire::{Attributes, Evpn, Labels, LinkState, Membership, Nlri};
use crate::packed::PackedMap;
use crate::state::bgp::Family;
use crate::state::types::{Destination, Mac, Prefix};
use crate::state::vpn::Rd;

pub type PeerId = u16;
/// Stands for this speaker.
pub const LOCAL: PeerId = PeerId::MAX;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub nlri: Nlri,
    pub peer: PeerId,
    pub path_id: u32,
}

impl Key {
    pub fn local(nlri: Nlri) -> Self {
        Self { nlri, peer: LOCAL, path_id: 0 }
    }

    fn first(nlri: Nlri) -> Self {
        Self { nlri, peer: 0, path_id: 0 }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    pub attributes: Arc<Attributes>,
    pub labels: Labels,
    /// Kept from a session that has ended.
    pub stale: bool,
}

/// A path that has come or gone. One that has changed is both.
pub struct Changed {
    pub nlri: Nlri,
    pub peer: PeerId,
    pub attributes: Arc<Attributes>,
}

#[derive(Default)]
pub struct Rib {
    paths: PackedMap<Key, Path>,
    /// The EVPN routes for each destination. Other routes sort by theirs.
    evpn: BTreeMap<Destination, BTreeSet<Key>>,
    attributes: AHashSet<Arc<Attributes>>,
    changes: Vec<Changed>,
}

/// What a route can give a VRF a route to.
pub fn destinations(nlri: &Nlri) -> impl Iterator<Item = Destination> + use<> {
    let (first, address) = match nlri {
        Nlri::Vpn(prefix, _) | Nlri::Unicast(prefix) => (Some(Destination::Ip(*prefix)), None),
        Nlri::Evpn(route) => match **route {
            Evpn::Station { mac: 0, .. } => (Some(Destination::AnyMac), None),
            Evpn::Station { mac, address, .. } => (Mac::new(mac).map(Destination::Mac), address),
            Evpn::Multicast { .. } => (Some(Destination::Flood), None),
            Evpn::Prefix { prefix, .. } => (Some(Destination::Ip(prefix)), None),
        },
        _ => (None, None),
    };
    first.into_iter().chain(address.map(|address| Destination::Ip(address.into())))
}

impl Rib {
    /// Routes with the same attributes share one copy.
    pub fn share(&mut self, attributes: Attributes) -> Arc<Attributes> {
        self.attributes.get(&attributes).cloned().unwrap_or_else(|| {
            let shared = Arc::new(attributes);
            self.attributes.insert(Arc::clone(&shared));
            shared
        })
    }

    pub fn collect_garbage(&mut self) {
        self.attributes.retain(|attributes| Arc::strong_count(attributes) > 1);
    }

    /// Puts a path, or removes it. Returns the old one.
    pub fn set(&mut self, key: &Key, path: Option<Path>) -> Option<Path> {
        if matches!(key.nlri, Nlri::Evpn(_)) {
            for destination in destinations(&key.nlri) {
                let keys = self.evpn.entry(destination).or_default();
                if path.is_some() {
                    keys.insert(key.clone())
                } else {
                    keys.remove(key)
                };
                if keys.is_empty() {
                    self.evpn.remove(&destination);
                }
            }
        }
        let old = self.paths.put(key.clone(), path.clone());
        if old != path {
            let changed = |path: &Path| Changed {
                nlri: key.nlri.clone(),
                peer: key.peer,
                attributes: Arc::clone(&path.attributes),
            };
            self.changes.extend(old.iter().chain(&path).map(changed));
        }
        old
    }

    /// Replaces each of a peer's paths with what `judge` makes of it. Returns how many are left.
    pub fn revise(
        &mut self,
        peer: PeerId,
        only_unicast: bool,
        judge: impl Fn(Family, &Path) -> Option<Path>,
    ) -> u64 {
        let all: Box<dyn Iterator<Item = _>> =
            if only_unicast { Box::new(self.all_unicast()) } else { Box::new(self.paths.iter()) };
        let own = all.filter(|(key, _)| key.peer == peer);
        let verdicts: Vec<_> =
            own.map(|(key, path)| (key.clone(), judge(key.nlri.family(), path))).collect();
        let left = verdicts.iter().filter(|(_, path)| path.is_some()).count();
        verdicts.into_iter().for_each(|(key, path)| drop(self.set(&key, path)));
        left as u64
    }

    pub fn take_changes(&mut self) -> Vec<Changed> {
        std::mem::take(&mut self.changes)
    }

    pub fn get(&self, key: &Key) -> Option<&Path> {
        self.paths.get(key)
    }

    /// In order, from after `last`.
    pub fn after(&self, last: Option<&Key>) -> impl Iterator<Item = (&Key, &Path)> {
        self.paths.from(last.map_or(Bound::Unbounded, Bound::Excluded))
    }

    /// In order, from `first` on.
    pub fn from(&self, first: Nlri) -> impl Iterator<Item = (&Key, &Path)> {
        self.paths.from(Bound::Included(&Key::first(first)))
    }

    /// The VPN and EVPN paths to a destination.
    pub fn to(&self, destination: Destination) -> impl Iterator<Item = (&Key, &Path)> {
        let vpn = destination.prefix().into_iter().flat_map(|prefix| {
            self.from(Nlri::Vpn(prefix, Rd(0))).take_while(
                move |(key, _)| matches!(key.nlri, Nlri::Vpn(found, _) if found == prefix),
            )
        });
        let evpn = self.evpn.get(&destination).into_iter().flatten();
        vpn.chain(evpn.filter_map(|key| Some((key, self.paths.get(key)?))))
    }

    /// The VPN and EVPN paths to the longer prefixes inside `outer`.
    pub fn longer_than(&self, outer: Prefix) -> impl Iterator<Item = &Path> {
        let vpn = self.from(Nlri::Vpn(outer, Rd(0))).map_while(move |(key, path)| match key.nlri {
            Nlri::Vpn(prefix, _) if outer.contains(&*prefix) => Some((prefix, path)),
            _ => None,
        });
        let evpn =
            self.evpn.range(Destination::Ip(outer)..).map_while(move |(destination, keys)| {
                let prefix = destination.prefix().filter(|prefix| outer.contains(&**prefix))?;
                Some(keys.iter().filter_map(move |key| Some((prefix, self.paths.get(key)?))))
            });
        vpn.chain(evpn.flatten()).filter(move |(prefix, _)| *prefix != outer).map(|(_, path)| path)
    }

    /// The targets that a peer has asked for.
    pub fn memberships(&self, peer: PeerId) -> impl Iterator<Item = Membership> {
        let all = self.from(Nlri::Membership(Membership { bits: 0, asn: 0, target: 0 }));
        let all = all.map_while(|(key, _)| {
            if let Nlri::Membership(membership) = key.nlri {
                Some((key.peer, membership))
            } else {
                None
            }
        });
        all.filter(move |(from, _)| *from == peer).map(|(_, membership)| membership)
    }

    /// The routes of BGP-LS, or of BGP-LS-VPN.
    pub fn link_states(&self, vpn: bool) -> impl Iterator<Item = (&Key, &Path)> {
        let first = LinkState { rd: vpn.then_some(Rd(0)), kind: 0, body: Vec::new() };
        self.from(Nlri::LinkState(Arc::new(first)))
            .take_while(move |(key, _)| key.nlri.rd().is_some() == vpn)
    }

    pub fn all_unicast(&self) -> impl Iterator<Item = (&Key, &Path)> {
        let first = Nlri::Unicast(Prefix::containing(ipnet::Ipv4Net::default().into()));
        self.from(first).take_while(|(key, _)| matches!(key.nlri, Nlri::Unicast(_)))
    }

    /// The paths to a prefix that belong to no VPN.
    pub fn unicast(&self, prefix: Prefix) -> impl Iterator<Item = (&Key, &Path)> {
        self.from(Nlri::Unicast(prefix))
            .take_while(move |(key, _)| key.nlri == Nlri::Unicast(prefix))
    }
}
