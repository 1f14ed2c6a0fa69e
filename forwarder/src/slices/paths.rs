//! The paths from this host over some of the underlay's links, and their label stacks.

use std::sync::{Mutex, OnceLock, PoisonError};

use ahash::AHashMap;
use forwarder_ebpf::layout::{MAX_LANES, MAX_SEGMENTS};

use super::graph::{Edge, Graph, Tree};

/// Longer paths could not be told in a stack anyway.
const MAX_HOPS: usize = 255;

#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    pub edges: Vec<usize>,
    /// Outermost first. The first link needs none.
    pub labels: Vec<u32>,
}

pub struct Paths {
    root: usize,
    /// By edge.
    allowed: Vec<bool>,
    by_metric: Tree,
    by_hops: OnceLock<Tree>,
    /// By node, and then by node: whether every shortest path of the whole underlay keeps to
    /// the allowed links.
    confined: Mutex<AHashMap<usize, Vec<bool>>>,
}

/// Whether a stack from `root` can ask for the edge.
pub fn is_nameable(graph: &Graph, root: usize, index: usize) -> bool {
    let edge = &graph.edges[index];
    edge.from == root
        || edge.facts.label.is_some()
        || graph.node_label(edge.from, edge.to).is_some()
}

impl Paths {
    pub fn new(graph: &Graph, root: usize, edges: impl Iterator<Item = usize>) -> Self {
        let mut allowed = vec![false; graph.edges.len()];
        edges.for_each(|edge| allowed[edge] = true);
        let by_metric = graph.shortest(
            root,
            |edge| allowed[edge] && is_nameable(graph, root, edge),
            Edge::metric,
        );
        Self { root, allowed, by_metric, by_hops: OnceLock::new(), confined: Mutex::default() }
    }

    /// Its equal shortest paths, or those of the fewest links if no stack can tell any of them.
    pub fn to(&self, graph: &Graph, node: usize) -> Vec<Path> {
        let shortest = self.along(&self.by_metric, graph, node);
        if !shortest.is_empty() || self.by_metric.arrivals[node].is_empty() {
            return shortest;
        }
        let usable = |edge: usize| self.allowed[edge] && is_nameable(graph, self.root, edge);
        self.along(
            self.by_hops.get_or_init(|| graph.shortest(self.root, usable, |_| 1)),
            graph,
            node,
        )
    }

    fn along(&self, tree: &Tree, graph: &Graph, node: usize) -> Vec<Path> {
        let mut found: Vec<Path> = Vec::new();
        // Backwards from the node. Tails take turns in branching, so that a limit keeps them varied.
        let mut partial: Vec<Vec<usize>> =
            tree.arrivals[node].iter().map(|edge| vec![*edge]).collect();
        while !partial.is_empty() && partial[0].len() <= MAX_HOPS {
            let mut longer = Vec::new();
            for (rank, tail) in partial.into_iter().enumerate() {
                let start = graph.edges[tail[tail.len() - 1]].from;
                if start != self.root {
                    let extend = |(turn, edge): (usize, &usize)| {
                        ((turn, rank), [&tail[..], &[*edge]].concat())
                    };
                    longer.extend(
                        tree.arrivals[start]
                            .iter()
                            .cycle()
                            .skip(rank)
                            .take(tree.arrivals[start].len())
                            .enumerate()
                            .map(extend),
                    );
                    continue;
                }
                let edges: Vec<usize> = tail.into_iter().rev().collect();
                let path = self.labels(graph, &edges).map(|labels| Path { edges, labels });
                found.extend(path.filter(|path| {
                    found.iter().all(|other| {
                        (other.edges[0], &other.labels) != (path.edges[0], &path.labels)
                    })
                }));
            }
            longer.sort_by_key(|(order, _)| *order);
            partial = longer.into_iter().map(|(_, tail)| tail).take(MAX_LANES as usize).collect();
        }
        found.sort_by(|a, b| a.edges.cmp(&b.edges));
        found.truncate(MAX_LANES as usize);
        found
    }

    /// Adjacency SIDs, wherever they are enough: a node SID follows the IGP, which goes round a
    /// failure by any link that it likes.
    fn labels(&self, graph: &Graph, edges: &[usize]) -> Option<Vec<u32>> {
        let (mut labels, mut rest) = (Vec::new(), &edges[1..]);
        while let Some(first) = rest.first().map(|edge| &graph.edges[*edge]) {
            let exact = labels.len() + rest.len() <= MAX_SEGMENTS && first.facts.label.is_some();
            let leap = if exact { None } else { self.leap(graph, rest) };
            let (len, label) = leap
                .filter(|(len, _)| *len > 1)
                .or(first.facts.label.map(|label| (1, label)))
                .or(leap)?;
            labels.push(label);
            rest = &rest[len..];
            if labels.len() > MAX_SEGMENTS {
                return None;
            }
        }
        Some(labels)
    }

    /// How many of `edges` one node SID can stand for without leaving the allowed links.
    fn leap(&self, graph: &Graph, edges: &[usize]) -> Option<(usize, u32)> {
        let from = graph.edges[edges[0]].from;
        graph.nodes[from].facts.labels.first()?;
        let mut cache = self.confined.lock().unwrap_or_else(PoisonError::into_inner);
        let confined = cache.entry(from).or_insert_with(|| {
            let (tree, mut confined) =
                (graph.shortest(from, |_| true, Edge::metric), vec![false; graph.nodes.len()]);
            for node in tree.order {
                let keeps = |edge: &usize| {
                    self.allowed[*edge]
                        && confined[graph.edges[*edge].from]
                        && !graph.nodes[graph.edges[*edge].from].facts.labels.is_empty()
                };
                confined[node] = tree.arrivals[node].iter().all(keeps);
            }
            confined
        });
        let reach = |len: usize| {
            Some(graph.edges[edges[len - 1]].to)
                .filter(|node| confined[*node])
                .and_then(|node| graph.node_label(from, node))
        };
        (1..=edges.len()).rev().find_map(|len| Some((len, reach(len)?)))
    }
}
