//! The underlay, as BGP-LS describes it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::IpAddr;

use ahash::AHashMap;

use crate::bgp::rib::Rib;
use crate::bgp::wire::Nlri;
use crate::bgp::wire::link_state::{Entry, LinkFacts, LinkId, NodeFacts, NodeId};

pub struct Node {
    pub id: NodeId,
    pub facts: NodeFacts,
    /// The index of its node SID.
    pub sid: Option<u32>,
    /// The edges that leave it.
    pub edges: Vec<usize>,
}

/// One direction of a link that is up, which both of its ends have reported.
pub struct Edge {
    pub id: LinkId,
    pub facts: LinkFacts,
    pub from: usize,
    pub to: usize,
    pub reverse: usize,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    by_id: AHashMap<NodeId, usize>,
    by_address: AHashMap<IpAddr, usize>,
}

/// The shortest paths from one node.
pub struct Tree {
    /// By node: the last edges of all its shortest paths.
    pub arrivals: Vec<Vec<usize>>,
    /// The nodes that were reached, nearest first.
    pub order: Vec<usize>,
}

/// Either says nothing, or both say the same.
fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
    a.zip(b).is_none_or(|(a, b)| a == b)
}

fn same_link(a: &LinkId, b: &LinkId) -> bool {
    // An end that has not learnt the other's identifier gives zero.
    let numbers = a.numbers.zip(b.numbers).is_none_or(|(a, b)| {
        (a.0 == b.0 || a.0.min(b.0) == 0) && (a.1 == b.1 || a.1.min(b.1) == 0)
    });
    agree(a.interface, b.interface) && agree(a.neighbour, b.neighbour) && numbers
}

impl Edge {
    /// Never zero, so that no shortest path has a loop.
    pub fn metric(&self) -> u64 {
        self.facts.metric.unwrap_or(1).max(1).into()
    }
}

impl Graph {
    /// Of the routes of SAFI 71.
    pub fn of(rib: &Rib) -> Self {
        let mut last = None;
        let distinct =
            rib.link_states(false).filter(|(key, _)| last.replace(&key.nlri) != Some(&key.nlri));
        Self::new(distinct.filter_map(|(key, path)| {
            if let Nlri::LinkState(nlri) = &key.nlri {
                Entry::decode(nlri, &path.attributes)
            } else {
                None
            }
        }))
    }

    pub fn new(entries: impl Iterator<Item = Entry>) -> Self {
        let (mut graph, mut halves, mut prefixes) = (Self::default(), Vec::new(), Vec::new());
        for entry in entries {
            match entry {
                Entry::Node(id, facts) => {
                    let index = graph.add(id);
                    graph
                        .by_address
                        .extend(facts.addresses.iter().map(|address| (*address, index)));
                    graph.nodes[index].facts = facts;
                }
                Entry::Link(id, facts) => halves.push(Edge {
                    from: graph.add(id.from),
                    to: graph.add(id.to),
                    id,
                    facts,
                    reverse: 0,
                }),
                Entry::Prefix(id, prefix, sid) => {
                    prefixes.extend(prefix.host().map(|address| (graph.add(id), address, sid)))
                }
            }
        }
        graph.add_prefixes(prefixes);
        halves.sort_unstable_by_key(|edge| {
            (edge.from.min(edge.to), edge.from.max(edge.to), edge.from, edge.id)
        });
        halves.dedup_by_key(|edge| edge.id);
        for parallel in halves.chunk_by(|a, b| {
            (a.from.min(a.to), a.from.max(a.to)) == (b.from.min(b.to), b.from.max(b.to))
        }) {
            let (outwards, back) =
                parallel.split_at(parallel.partition_point(|edge| edge.from < edge.to));
            let mut back: Vec<&Edge> = back.iter().take(64).collect();
            for edge in outwards {
                let numbers = edge.id.numbers.map(|(local, remote)| (remote, local));
                let mirror = LinkId {
                    interface: edge.id.neighbour,
                    neighbour: edge.id.interface,
                    numbers,
                    ..edge.id
                };
                let Some(other) = back
                    .iter()
                    .position(|other| same_link(&other.id, &mirror))
                    .map(|at| back.remove(at))
                else {
                    continue;
                };
                let first = graph.edges.len();
                for (half, own, reverse) in [(edge, first, first + 1), (other, first + 1, first)] {
                    graph.nodes[half.from].edges.push(own);
                    graph.edges.push(Edge { reverse, ..*half });
                }
            }
        }
        graph
    }

    /// A host route names a node only if no other has it: the rest are anycast, or leaked.
    fn add_prefixes(&mut self, mut prefixes: Vec<(usize, IpAddr, Option<u32>)>) {
        prefixes.sort_unstable_by_key(|(node, address, sid)| (*address, *node, sid.is_none()));
        prefixes.dedup_by_key(|(node, address, _)| (*node, *address));
        for run in prefixes.chunk_by(|a, b| a.1 == b.1) {
            if let [(node, address, sid)] = *run
                && *self.by_address.entry(address).or_insert(node) == node
            {
                let node = &mut self.nodes[node];
                node.sid = node.sid.or(sid);
                node.facts
                    .addresses
                    .extend((!node.facts.addresses.contains(&address)).then_some(address));
            }
        }
    }

    fn add(&mut self, id: NodeId) -> usize {
        *self.by_id.entry(id).or_insert_with(|| {
            self.nodes.push(Node { id, facts: NodeFacts::default(), sid: None, edges: Vec::new() });
            self.nodes.len() - 1
        })
    }

    pub fn at(&self, address: IpAddr) -> Option<usize> {
        self.by_address.get(&address).copied()
    }

    pub fn name(&self, node: usize) -> String {
        self.nodes[node].facts.name.clone().unwrap_or_else(|| self.nodes[node].id.to_string())
    }

    /// The edges that a filter's link stands for: all the parallel ones, unless it says which.
    pub fn edges_of<'a>(&'a self, link: &'a LinkId) -> impl Iterator<Item = usize> {
        let leaving = self
            .by_id
            .get(&link.from)
            .into_iter()
            .flat_map(|node| &self.nodes[*node].edges)
            .copied();
        leaving.filter(|edge| {
            self.edges[*edge].id.to == link.to && same_link(&self.edges[*edge].id, link)
        })
    }

    /// The label by which `at` forwards along the shortest paths to `node`.
    pub fn node_label(&self, at: usize, node: usize) -> Option<u32> {
        let labels = self.nodes[at].facts.labels.iter().cloned().flatten();
        labels.into_iter().nth(self.nodes[node].sid? as usize).filter(|label| *label >= 16)
    }

    /// Dijkstra's algorithm over the edges that are `allowed`, keeping every equal path.
    pub fn shortest(
        &self,
        root: usize,
        allowed: impl Fn(usize) -> bool,
        cost: impl Fn(&Edge) -> u64,
    ) -> Tree {
        let mut tree = Tree { arrivals: vec![Vec::new(); self.nodes.len()], order: Vec::new() };
        let (mut distances, mut queue) =
            (vec![u64::MAX; self.nodes.len()], BinaryHeap::from([Reverse((0, root))]));
        distances[root] = 0;
        while let Some(Reverse((distance, node))) = queue.pop() {
            if distance > distances[node] {
                continue;
            }
            tree.order.push(node);
            let transit = node == root || !self.nodes[node].facts.overloaded;
            for index in
                self.nodes[node].edges.iter().copied().filter(|edge| transit && allowed(*edge))
            {
                let (to, through) = (self.edges[index].to, distance + cost(&self.edges[index]));
                if through < distances[to] {
                    distances[to] = through;
                    tree.arrivals[to].clear();
                    queue.push(Reverse((through, to)));
                }
                if through == distances[to] {
                    tree.arrivals[to].push(index);
                }
            }
        }
        tree
    }
}
