//! Network slices (draft-drake-bess-enhanced-vpn-04): which links a VRF's packets may take to
//! each PE. None of this does I/O.

pub mod assembly;
pub mod graph;
mod paths;
pub mod placement;
#[cfg(test)]
pub mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

use ahash::AHashMap;

use self::assembly::{Filter, FilterKey};
use self::graph::Graph;
pub use self::paths::Path;
use self::paths::Paths;
use crate::bgp::wire::filter::Topology;
use crate::state::model::Framing;
use crate::state::segments::{Class, Lane};
use crate::state::signalling::Vpn;
use crate::state::types::Name;

/// The colors of a peer's routes could otherwise ask for every combination of filters.
const CACHED_UNIONS: usize = 256;

/// What one VRF has imported.
#[derive(Clone, Debug, PartialEq)]
pub struct Membership {
    /// What has no path on its slice is dropped.
    pub strict: bool,
    /// So is what has these DSCPs or colors and no path on a slice, even if no filter applies.
    pub strict_dscp: u64,
    pub strict_colors: Vec<u32>,
    pub filters: Vec<FilterKey>,
}

impl Membership {
    /// With no filters yet.
    pub fn of(vpn: &Vpn) -> Self {
        Self {
            strict: vpn.strict_slice,
            strict_dscp: vpn.strict_dscp,
            strict_colors: vpn.strict_colors.clone(),
            filters: Vec::new(),
        }
    }

    /// Whether it makes a difference to any packet.
    pub fn is_needed(&self) -> bool {
        self.strict
            || self.strict_dscp != 0
            || !self.strict_colors.is_empty()
            || !self.filters.is_empty()
    }

    /// The DSCPs that must not take the ordinary underlay, if filters apply to `sliced`.
    pub fn confined(&self, colors: &[u32], sliced: u64) -> u64 {
        let all = self.strict && self.filters.is_empty()
            || self.strict_colors.iter().any(|color| colors.contains(color));
        if all { u64::MAX } else { self.strict_dscp | if self.strict { sliced } else { 0 } }
    }
}

/// A filter, and the edges of the underlay that it allows now, in order.
struct Bound {
    filter: Arc<Filter>,
    edges: Vec<usize>,
}

/// The underlay and the filters at one moment. Paths are computed when they are first asked for.
pub struct Slicing {
    pub graph: Arc<Graph>,
    address: IpAddr,
    framing: Framing,
    filters: BTreeMap<FilterKey, Bound>,
    pub vrfs: BTreeMap<Name, Membership>,
    cache: Mutex<AHashMap<Vec<FilterKey>, Arc<Paths>>>,
}

/// How packets with some DSCPs get to one PE.
pub struct Routed {
    pub dscp: u64,
    /// The filters that apply to them.
    pub filters: Vec<FilterKey>,
    /// Each with the filter that counts its packets. None falls back, or drops.
    pub paths: Vec<(FilterKey, Path)>,
}

impl PartialEq for Slicing {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.graph, &other.graph)
            && (self.address, self.framing, &self.vrfs)
                == (other.address, other.framing, &other.vrfs)
            && self
                .filters
                .values()
                .map(|bound| &bound.filter)
                .eq(other.filters.values().map(|bound| &bound.filter))
    }
}

impl std::fmt::Debug for Slicing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.vrfs.fmt(f)
    }
}

impl Filter {
    /// The DSCPs that it applies to, on a route with these colors: sections 4.1.2 and 4.1.3.
    fn applies(&self, colors: &[u32]) -> u64 {
        match (self.dscp, &self.colors) {
            (None, None) => u64::MAX,
            (_, Some(own)) if colors.iter().any(|color| own.contains(color)) => u64::MAX,
            (dscp, _) => dscp.unwrap_or(0),
        }
    }
}

impl Slicing {
    /// `address` is this host's.
    pub fn new<'a>(
        graph: Arc<Graph>,
        address: IpAddr,
        framing: Framing,
        filters: impl Iterator<Item = &'a Arc<Filter>>,
        vrfs: BTreeMap<Name, Membership>,
    ) -> Self {
        let bind = |filter: &Arc<Filter>| {
            let mut edges: Vec<usize> =
                filter.links.iter().flat_map(|link| graph.edges_of(link)).collect();
            if !filter.topology.is_rooted() {
                edges.extend(
                    edges.iter().map(|edge| graph.edges[*edge].reverse).collect::<Vec<_>>(),
                );
            }
            edges.sort_unstable();
            edges.dedup();
            (filter.key, Bound { filter: Arc::clone(filter), edges })
        };
        let filters = filters.map(bind).collect();
        Self { graph, address, framing, filters, vrfs, cache: Mutex::default() }
    }

    /// Takes only the strictness from `wanted`, which needs no room for new paths.
    pub fn with_strictness_of(current: Option<&Self>, wanted: &Self) -> Self {
        let kept = |(name, membership): (&Name, &Membership)| {
            let old = current.and_then(|current| current.vrfs.get(name));
            let filters = old.map(|old| old.filters.clone()).unwrap_or_default();
            (name.clone(), Membership { filters, ..membership.clone() })
        };
        let mut vrfs: BTreeMap<Name, Membership> = wanted.vrfs.iter().map(kept).collect();
        vrfs.retain(|_, membership| membership.is_needed());
        let filters = current.iter().flat_map(|current| current.filters.values());
        Self::new(
            Arc::clone(&current.unwrap_or(wanted).graph),
            wanted.address,
            wanted.framing,
            filters.map(|bound| &bound.filter),
            vrfs,
        )
    }

    pub fn filters(&self) -> impl Iterator<Item = FilterKey> {
        self.filters.keys().copied()
    }

    /// How many of a filter's links are up, each direction counted.
    pub fn links_up(&self, key: FilterKey) -> usize {
        self.filters.get(&key).map_or(0, |bound| bound.edges.len())
    }

    /// A one-way filter is only for its root. A host that is missing from the underlay may be that
    /// root, and must not lose the filter's strictness.
    pub fn may_use(&self, filter: &Filter) -> bool {
        let own = self.graph.at(self.address).map(|node| self.graph.nodes[node].id);
        filter.root.zip(own).is_none_or(|(root, own)| {
            own.router == root.router && root.asn.is_none_or(|asn| own.asn == Some(asn))
        })
    }

    fn paths(&self, keys: &[FilterKey], remote: IpAddr) -> Vec<(FilterKey, Path)> {
        let (Some(own), Some(node), Some(first)) =
            (self.graph.at(self.address), self.graph.at(remote), keys.first())
        else {
            return Vec::new();
        };
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if cache.len() >= CACHED_UNIONS && !cache.contains_key(keys) {
            cache.clear();
        }
        let union = || {
            Arc::new(Paths::new(
                &self.graph,
                own,
                keys.iter().flat_map(|key| &self.filters[key].edges).copied(),
            ))
        };
        let paths = Arc::clone(cache.entry(keys.into()).or_insert_with(union));
        let share = |key: &FilterKey, path: &Path| {
            path.edges
                .iter()
                .filter(|edge| self.filters[key].edges.binary_search(edge).is_ok())
                .count()
        };
        let owner = |path: &Path| {
            keys.iter().min_by_key(|key| std::cmp::Reverse(share(key, path))).unwrap_or(first)
        };
        paths
            .to(&self.graph, node)
            .into_iter()
            .filter(|path| self.lane(path, *first, remote).is_some())
            .map(|path| (*owner(&path), path))
            .collect()
    }

    /// For each set of DSCPs that the same filters apply to. The other DSCPs are on no slice.
    pub fn route(&self, vrf: &Name, colors: &[u32], remote: IpAddr) -> Vec<Routed> {
        let imported = self
            .vrfs
            .get(vrf)
            .into_iter()
            .flat_map(|membership| &membership.filters)
            .map(|key| &self.filters[key].filter);
        let mut classes = vec![(u64::MAX, Vec::new())];
        for filter in imported.filter(|filter| self.may_use(filter)) {
            let applies = filter.applies(colors);
            let split = |(dscp, keys): (u64, Vec<FilterKey>)| {
                [(dscp & applies, [&keys[..], &[filter.key]].concat()), (dscp & !applies, keys)]
            };
            classes = classes.into_iter().flat_map(split).filter(|(dscp, _)| *dscp != 0).collect();
        }
        let routed = |(dscp, filters): (u64, Vec<FilterKey>)| {
            // Section 4: filters for particular PEs go before those for all.
            let particular: Vec<FilterKey> = filters
                .iter()
                .copied()
                .filter(|key| self.filters[key].filter.topology != Topology::Multipoint)
                .collect();
            let paths = Some(self.paths(&particular, remote)).filter(|paths| !paths.is_empty());
            Routed { dscp, paths: paths.unwrap_or_else(|| self.paths(&filters, remote)), filters }
        };
        classes.into_iter().filter(|(_, filters)| !filters.is_empty()).map(routed).collect()
    }

    /// `None` if the first router has no address that this host can reach.
    fn lane(&self, path: &Path, filter: FilterKey, remote: IpAddr) -> Option<Lane> {
        let (edge, reachable) = (&self.graph.edges[path.edges[0]], |address: &IpAddr| {
            address.is_ipv6() == self.address.is_ipv6()
        });
        let (router, link) = (
            self.graph.nodes[edge.to].facts.addresses.iter().copied().find(reachable),
            edge.id.neighbour.filter(reachable),
        );
        // A PE takes tunnels only at its own address.
        let router = if path.edges.len() == 1 { Some(remote) } else { router };
        let (destination, neighbour) = (router.or(link)?, link.or(router));
        Some(Lane {
            destination,
            neighbour,
            framing: self.framing,
            labels: path.labels.clone(),
            filter: Some(filter),
        })
    }

    /// [`Self::route`], as the tables hold it. Without `labelled`, the tunnel can take no segments.
    pub fn classes(
        &self,
        vrf: &Name,
        colors: &[u32],
        remote: IpAddr,
        labelled: bool,
    ) -> Vec<Class> {
        let Some(membership) = self.vrfs.get(vrf) else { return Vec::new() };
        let routed = self.route(vrf, colors, remote);
        let sliced = routed.iter().fold(0, |bits, routed| bits | routed.dscp);
        let confined = membership.confined(colors, sliced);
        let mut classes =
            vec![Class { dscp: confined & !sliced, lanes: Vec::new(), strict: true, filter: None }];
        for Routed { dscp, filters, paths } in routed {
            let lanes: Vec<Lane> = paths
                .iter()
                .filter(|_| labelled)
                .filter_map(|(filter, path)| self.lane(path, *filter, remote))
                .collect();
            let class = |dscp, strict| Class {
                dscp,
                lanes: lanes.clone(),
                strict,
                filter: filters.first().copied(),
            };
            classes.extend([class(dscp & confined, true), class(dscp & !confined, false)]);
        }
        classes.retain(|class| class.dscp != 0);
        classes
    }
}
