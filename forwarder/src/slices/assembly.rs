//! Puts filters together from their fragments: section 4 of draft-drake-bess-enhanced-vpn-04.
//!
//! The RIB holds the fragments. A new version overwrites the old one's routes there as it
//! arrives, so the version in use is kept here until the new one is whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::bgp::rib::Rib;
use crate::bgp::wire::filter::{FilterAttribute, Topology};
use crate::bgp::wire::link_state::{Entry, LinkId, NodeId};
use crate::bgp::wire::{Attributes, Nlri};
use crate::state::vpn::{Rd, RouteTarget};

pub const MAX_FRAGMENTS: u32 = 4096;
pub const MAX_FILTERS: usize = 1024;
const MAX_COLORS: usize = 4096;
/// Of all the filters in use together.
const MAX_LINKS: usize = 500_000;

/// The RD and the ID.
pub type FilterKey = (Rd, u32);

#[derive(Debug, PartialEq)]
pub struct Filter {
    pub key: FilterKey,
    pub version: u32,
    pub topology: Topology,
    pub root: Option<NodeId>,
    pub dscp: Option<u64>,
    pub colors: Option<BTreeSet<u32>>,
    /// Those that every fragment has.
    pub targets: BTreeSet<RouteTarget>,
    pub links: Vec<LinkId>,
}

/// The newest version of a filter, while it cannot be used.
#[derive(Debug, PartialEq)]
pub struct Pending {
    pub version: u32,
    pub received: usize,
    pub fragments: u32,
    /// Why it never will be.
    pub fault: Option<&'static str>,
    pub targets: BTreeSet<RouteTarget>,
}

#[derive(Default)]
pub struct Assembly {
    pub in_use: BTreeMap<FilterKey, Arc<Filter>>,
    pub pending: BTreeMap<FilterKey, Pending>,
}

/// What the RIB has of one version.
struct Version {
    head: FilterAttribute,
    consistent: bool,
    colors: Option<BTreeSet<u32>>,
    fragments: BTreeSet<u32>,
    targets: BTreeSet<RouteTarget>,
    links: Vec<LinkId>,
}

impl Version {
    fn add_fragment(&mut self, fragment: &FilterAttribute, attributes: &Attributes) {
        let head = &mut self.head;
        self.consistent &= (head.topology, head.fragments)
            == (fragment.topology, fragment.fragments)
            && head.root.zip(fragment.root).is_none_or(|(a, b)| a == b);
        head.root = head.root.and(fragment.root);
        head.dscp = head.dscp.into_iter().chain(fragment.dscp).reduce(|a, b| a | b);
        if let Some(colors) = &fragment.colors {
            let all = self.colors.get_or_insert_default();
            if all.len() <= MAX_COLORS {
                all.extend(colors);
            }
        }
        self.fragments.insert(fragment.fragment);
        self.targets.retain(|target| attributes.targets().any(|own| own == *target));
    }

    fn fault(&self) -> Option<&'static str> {
        match self.head.topology {
            _ if !self.consistent => {
                Some("its fragments disagree on the topology, the root or their number")
            }
            _ if self.head.fragments > MAX_FRAGMENTS => Some("it has more than 4096 fragments"),
            _ if self.colors.as_ref().is_some_and(|colors| colors.len() > MAX_COLORS) => {
                Some("it has more than 4096 colors")
            }
            None => Some("its topology is unknown"),
            Some(topology) if topology.is_rooted() && self.head.root.is_none() => {
                Some("it is one-way, and has no root")
            }
            Some(_) => None,
        }
    }

    fn is_whole(&self) -> bool {
        self.fault().is_none() && self.fragments.len() == self.head.fragments as usize
    }

    fn filter(&self, key: FilterKey) -> Option<Filter> {
        let FilterAttribute { version, root, dscp, .. } = self.head;
        let mut links = self.links.clone();
        links.dedup();
        Some(Filter {
            key,
            version,
            topology: self.head.topology?,
            root,
            dscp,
            colors: self.colors.clone(),
            targets: self.targets.clone(),
            links,
        })
    }
}

fn versions(
    rib: &Rib,
    code: u8,
    wanted: impl Fn(RouteTarget) -> bool,
) -> BTreeMap<FilterKey, BTreeMap<u32, Version>> {
    let (mut all, mut fragments) =
        (BTreeMap::<FilterKey, BTreeMap<u32, Version>>::new(), ahash::AHashMap::new());
    for (key, path) in rib.link_states(true) {
        let (Nlri::LinkState(nlri), Some(rd)) = (&key.nlri, key.nlri.rd()) else { continue };
        let mut is_new = false;
        let fragment = fragments.entry((Arc::as_ptr(&path.attributes), rd)).or_insert_with(|| {
            is_new = true;
            let fragment = FilterAttribute::decode(&path.attributes, code).ok().flatten();
            fragment.filter(|fragment| {
                (1..=fragment.fragments).contains(&fragment.fragment)
                    && path.attributes.targets().any(&wanted)
            })
        });
        let Some(fragment) = fragment else { continue };
        let version =
            all.entry((rd, fragment.id)).or_default().entry(fragment.version).or_insert_with(
                || Version {
                    head: fragment.clone(),
                    consistent: true,
                    colors: None,
                    fragments: BTreeSet::new(),
                    targets: path.attributes.targets().collect(),
                    links: Vec::new(),
                },
            );
        if is_new {
            version.add_fragment(fragment, &path.attributes);
        }
        if let Some(Entry::Link(id, _)) = Entry::decode(nlri, &Attributes::default()) {
            version.links.push(id);
        }
    }
    all
}

impl Assembly {
    /// Follows the RIB. `wanted` says which targets some VRF imports.
    pub fn update(&mut self, rib: &Rib, code: u8, wanted: impl Fn(RouteTarget) -> bool) {
        let mut old = std::mem::take(&mut self.in_use);
        self.pending.clear();
        // What is in use must not lose its room to what is new.
        let (known, new): (Vec<_>, Vec<_>) =
            versions(rib, code, wanted).into_iter().partition(|(key, _)| old.contains_key(key));
        let size =
            |filter: &Option<Arc<Filter>>| filter.as_ref().map_or(0, |filter| filter.links.len());
        let mut links: usize = known.iter().map(|(key, _)| old[key].links.len()).sum();
        for (key, versions) in known.into_iter().chain(new) {
            let (Some((&newest, last)), current) = (versions.last_key_value(), old.remove(&key))
            else {
                continue;
            };
            links -= size(&current);
            let whole = versions.values().rfind(|version| version.is_whole());
            let fresh = match (&current, whole) {
                (Some(current), Some(whole))
                    if whole.head.version > current.version || newest < current.version =>
                {
                    Some(whole)
                }
                (None, whole) => whole,
                // Links that are withdrawn leave it, unless a newer version is taking them over. A
                // fragment that has gone may be the first sign of one.
                (Some(current), _) => {
                    Some(last).filter(|last| newest == current.version && last.is_whole())
                }
            };
            let fresh = fresh.and_then(|version| version.filter(key)).map(Arc::new);
            let fits = |filter: &Arc<Filter>| {
                self.in_use.len() < MAX_FILTERS && links + filter.links.len() <= MAX_LINKS
            };
            let too_large = fresh.as_ref().is_some_and(|filter| !fits(filter));
            let chosen = fresh.filter(fits).or(current);
            if chosen.as_ref().is_none_or(|filter| filter.version != newest) {
                let fault = last.fault().or(too_large
                    .then_some("this host holds 1024 filters, and 500,000 links in all of them"));
                self.pending.insert(
                    key,
                    Pending {
                        version: newest,
                        received: last.fragments.len(),
                        fragments: last.head.fragments,
                        fault,
                        targets: last.targets.clone(),
                    },
                );
            }
            links += size(&chosen);
            self.in_use.extend(chosen.map(|filter| (key, filter)));
        }
    }
}
