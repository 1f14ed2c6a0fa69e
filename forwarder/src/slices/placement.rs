//! The controller's choice of links for each slice.

use std::collections::{BTreeSet, VecDeque};

use super::graph::Graph;
use super::paths::{Paths, is_nameable};
use crate::intent::{Bandwidth, Intent, Resources, Slice};
use crate::state::types::Name;

pub struct Placed {
    /// Each in the direction of travel. A slice that is not one-way has both directions.
    pub edges: BTreeSet<usize>,
    /// Where it falls short of what was asked.
    pub notes: Vec<String>,
}

/// By host, by the name that BGP-LS gives, or by address.
pub fn find_node(intent: &Intent, graph: &Graph, name: &str) -> Option<usize> {
    let address = intent
        .hosts
        .iter()
        .find(|host| *host.name == *name)
        .map(|host| host.settings.address)
        .or(name.parse().ok());
    address.map_or_else(
        || graph.nodes.iter().position(|node| node.facts.name.as_deref() == Some(name)),
        |address| graph.at(address),
    )
}

/// The cheapest way to send one more unit, which may undo edges that are `used`.
fn augment(
    graph: &Graph,
    (from, to): (usize, usize),
    used: &mut BTreeSet<usize>,
    open: &impl Fn(usize) -> bool,
) -> bool {
    let (mut costs, mut arrivals) =
        (vec![i64::MAX; graph.nodes.len()], vec![usize::MAX; graph.nodes.len()]);
    let mut queue = VecDeque::from([from]);
    costs[from] = 0;
    while let Some(node) = queue.pop_front() {
        for index in graph.nodes[node].edges.iter().copied().filter(|edge| !used.contains(edge)) {
            let edge = &graph.edges[index];
            let cost = match used.contains(&edge.reverse) {
                true => -(graph.edges[edge.reverse].metric() as i64),
                false if open(index) => edge.metric() as i64,
                false => continue,
            };
            if costs[node] + cost < costs[edge.to] {
                (costs[edge.to], arrivals[edge.to]) = (costs[node] + cost, index);
                queue.push_back(edge.to);
            }
        }
    }
    let mut node = to;
    while node != from && costs[to] != i64::MAX {
        let edge = &graph.edges[arrivals[node]];
        if !used.remove(&edge.reverse) {
            used.insert(arrivals[node]);
        }
        node = edge.from;
    }
    costs[to] != i64::MAX
}

/// The cheapest two paths that share no link, or else one: a minimum-cost flow of two units.
/// Taking the shortest path first and then another could miss a pair that exists.
pub fn disjoint_paths(
    graph: &Graph,
    ends: (usize, usize),
    open: impl Fn(usize) -> bool,
) -> (usize, BTreeSet<usize>) {
    let usable = |index: usize| {
        let from = graph.edges[index].from;
        open(index)
            && is_nameable(graph, ends.0, index)
            && (from == ends.0 || !graph.nodes[from].facts.overloaded)
    };
    let mut used = BTreeSet::new();
    ((0..2).take_while(|_| augment(graph, ends, &mut used, &usable)).count(), used)
}

fn listed(intent: &Intent, graph: &Graph, walks: &[Vec<Name>]) -> Placed {
    let (mut edges, mut notes) = (BTreeSet::new(), Vec::new());
    for pair in walks.iter().flat_map(|walk| walk.windows(2)) {
        let [from, to] = [&pair[0], &pair[1]].map(|name| find_node(intent, graph, name));
        let found: Vec<usize> = from
            .iter()
            .flat_map(|from| &graph.nodes[*from].edges)
            .copied()
            .filter(|edge| Some(graph.edges[*edge].to) == to)
            .collect();
        notes.extend(
            found
                .is_empty()
                .then(|| format!("the underlay has no link from {} to {}", pair[0], pair[1])),
        );
        edges.extend(found);
    }
    Placed { edges, notes }
}

/// `left` has the bits a second that each edge has to spare.
fn demanded(
    intent: &Intent,
    graph: &Graph,
    slice: &Slice,
    demand: Bandwidth,
    left: &[u64],
) -> Result<Placed, String> {
    let mut placed = Placed { edges: BTreeSet::new(), notes: Vec::new() };
    let has_room = |edge: usize| {
        left[edge] >= demand.0
            && (slice.topology.is_rooted() || left[graph.edges[edge].reverse] >= demand.0)
    };
    for hosts in slice.pairs() {
        let [a, b] = hosts.map(|host| &intent.hosts[host].name);
        let node = |name: &Name| {
            find_node(intent, graph, name).ok_or_else(|| format!("{name} is not in the underlay"))
        };
        let ends = (node(a)?, node(b)?);
        let (count, edges) = disjoint_paths(graph, ends, has_room);
        let without_limit = || disjoint_paths(graph, ends, |_| true).0;
        match count {
            0 if without_limit() == 0 => return Err(format!("no path leads from {a} to {b}")),
            0 => {
                let mut levels: Vec<u64> = left.to_vec();
                levels.sort_unstable();
                levels.dedup();
                let passable = levels.partition_point(|level| {
                    disjoint_paths(graph, ends, |edge| left[edge] >= *level).0 != 0
                });
                let widest = Bandwidth(passable.checked_sub(1).map_or(0, |level| levels[level]));
                return Err(format!(
                    "no path from {a} to {b} has {demand} to spare; the widest has {widest}"
                ));
            }
            1 if without_limit() == 2 => {
                placed.notes.push(format!("only one path from {a} to {b} has {demand} to spare"))
            }
            1 => placed.notes.push(format!("every two paths from {a} to {b} share a link")),
            _ => {}
        }
        if Paths::new(graph, ends.0, edges.iter().copied()).to(graph, ends.1).is_empty() {
            return Err(format!("the cheapest paths from {a} to {b} need more than 8 segments"));
        }
        placed.edges.extend(edges);
    }
    Ok(placed)
}

/// In the file's order, each within what the earlier ones have left. A demand is reserved once on
/// each link of its slice.
pub fn place(intent: &Intent, graph: &Graph) -> Vec<Result<Placed, String>> {
    place_again(intent, graph, |_| BTreeSet::new())
}

/// A slice that cannot be placed stays on the edges that it `had`, and is charged there.
pub fn place_again(
    intent: &Intent,
    graph: &Graph,
    had: impl Fn(&Slice) -> BTreeSet<usize>,
) -> Vec<Result<Placed, String>> {
    let capacity = |edge: &super::graph::Edge| {
        edge.facts.bytes_per_second.map_or(u64::MAX, |rate| Bandwidth::from_bytes(rate).0)
    };
    let mut left: Vec<u64> = graph.edges.iter().map(capacity).collect();
    let one = |slice: &Slice| {
        let mut placed = match &slice.resources {
            Resources::Links(walks) => Ok(listed(intent, graph, walks)),
            Resources::Demand(demand) => demanded(intent, graph, slice, *demand, &left),
        };
        if let Ok(placed) = &mut placed
            && !slice.topology.is_rooted()
        {
            placed.edges.extend(
                placed.edges.iter().map(|edge| graph.edges[*edge].reverse).collect::<Vec<_>>(),
            );
        }
        if let Resources::Demand(demand) = slice.resources {
            let edges = placed.as_ref().map_or_else(|_| had(slice), |placed| placed.edges.clone());
            edges.into_iter().for_each(|edge| left[edge] = left[edge].saturating_sub(demand.0));
        }
        placed
    };
    intent.slices.iter().map(one).collect()
}
