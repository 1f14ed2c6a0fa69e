//! A PE that is fed BGP-LS by hand. Node `n` is 192.0.2.`n`; this host is 1, and its peer PE 9.

mod filters;
mod paths;
mod placement;

use std::sync::Arc;

use crate::bgp::pe::Pe;
use crate::bgp::pe::tests::{BGP, feed, started};
use crate::bgp::wire::filter::{FilterAttribute, Topology};
use crate::bgp::wire::link_state::{Entry, LinkFacts, LinkId, NodeFacts, NodeId};
use crate::bgp::wire::{Attributes, Nlri};
use crate::dataplane::Dataplane;
use crate::state::file::File;
use crate::state::vpn::Rd;
use crate::testing::bgp::{announcement, attributes, target, withdrawal};

/// Three ways from 1 to 9: by 2 and by 3, and a longer one by 4 and 5.
pub const DIAMOND: &str = "1-2-9 1-3-9 1-4-5-9";

fn id(node: u32) -> NodeId {
    NodeId { asn: Some(65000), router: ((0xc000_0200 + node).into(), 4) }
}

fn link(from: u32, to: u32) -> LinkId {
    LinkId { from: id(from), to: id(to), interface: None, neighbour: None, numbers: None }
}

/// The links of walks like `1-2-9 1-3`.
fn links(walks: &str) -> Vec<(u32, u32)> {
    let walk = |walk: &str| walk.split('-').map(|node| node.parse().unwrap()).collect::<Vec<u32>>();
    walks
        .split(' ')
        .map(walk)
        .flat_map(|nodes| nodes.windows(2).map(|pair| (pair[0], pair[1])).collect::<Vec<_>>())
        .collect()
}

fn route(entry: &Entry, rd: Option<Rd>) -> (Nlri, Attributes) {
    let (nlri, facts) = entry.encode(rd);
    (
        Nlri::LinkState(Arc::new(nlri)),
        Attributes { others: facts.others, ..attributes("192.0.2.254", &[]) },
    )
}

fn told(entry: &Entry) -> Vec<u8> {
    let (nlri, attributes) = route(entry, None);
    announcement(nlri, 0, &attributes)
}

/// The adjacency SID from `a` to `b` is 1000 `a` + `b`, and the node SID of `n` is 900000 + `n`.
pub fn underlay(walks: &str) -> Vec<u8> {
    let half = |(from, to): (u32, u32)| {
        let address = std::net::IpAddr::from([192, 0, 2, from as u8]);
        let labels = std::iter::once(900_000..900_256).collect();
        [
            Entry::Node(
                id(from),
                NodeFacts {
                    name: Some(from.to_string()),
                    addresses: vec![address],
                    labels,
                    overloaded: false,
                },
            ),
            Entry::Prefix(id(from), address.into(), Some(from)),
            Entry::Link(
                link(from, to),
                LinkFacts {
                    metric: Some(10),
                    label: Some(1000 * from + to),
                    bytes_per_second: None,
                },
            ),
        ]
    };
    links(walks)
        .into_iter()
        .flat_map(|(a, b)| [(a, b), (b, a)])
        .flat_map(half)
        .flat_map(|entry| told(&entry))
        .collect()
}

/// One end of the link reports that it is down.
pub fn cut(from: u32, to: u32) -> Vec<u8> {
    withdrawal(route(&Entry::Link(link(from, to), LinkFacts::default()), None).0)
}

/// Version 1 of an MP2MP filter for all packets, in one fragment.
pub fn filter(id: u32) -> FilterAttribute {
    FilterAttribute {
        topology: Some(Topology::Multipoint),
        id,
        version: 1,
        fragments: 1,
        fragment: 1,
        dscp: None,
        colors: None,
        root: None,
    }
}

fn with_attribute(id: u32, attribute: (u8, u8, Vec<u8>), walks: &str) -> Vec<u8> {
    let attributes =
        Attributes { others: vec![attribute], ..attributes("192.0.2.254", &[target("65000:9")]) };
    let one = |(from, to)| {
        announcement(
            route(&Entry::Link(link(from, to), LinkFacts::default()), Some(Rd(id.into()))).0,
            0,
            &attributes,
        )
    };
    links(walks).into_iter().flat_map(one).collect()
}

/// Under the target 65000:9, and an RD that is the filter's ID.
pub fn fragment(filter: &FilterAttribute, walks: &str) -> Vec<u8> {
    with_attribute(filter.id, filter.encode(255), walks)
}

/// An intent with a guest of the zone `red` on each of the hosts `a` and `z`.
pub fn two_hosts(
    routers: &str,
    links: &str,
    slices: &str,
) -> Result<crate::intent::Intent, String> {
    let text = format!(
        "signalling = 'sequential'\nbgp = {{ asn = 65000, controller = '192.0.2.250' }}
         host = [{{ name = 'a', address = '192.0.2.1' }}, {{ name = 'z', address = '192.0.2.2' }}]
         router = [{routers}]\nlink = [{links}]\nzone = [{{ name = 'red', subnets = ['10.0.1.0/24'] }}]
         guest = [{{ name = 'one', zone = 'red', host = 'a', addresses = ['10.0.1.2'] }}, {{ name = 'two', zone = 'red', host = 'z', addresses = ['10.0.1.3'] }}]
         {slices}"
    );
    let proven = crate::plan::proven(&File::new("intent.toml", text.into()).unwrap());
    proven.map(|(intent, _)| intent).map_err(|error| format!("{error:#}"))
}

struct Network {
    dataplane: Dataplane,
    pe: Pe,
}

impl Network {
    fn new(walks: &str) -> Self {
        let text = format!(
            "host = {{ address = '192.0.2.1', fabric = ['eth0'] }}\nvrf = [{{ name = 'red', import = ['65000:9'] }}, {{ name = 'blue', import = ['65000:2'] }}]{BGP}"
        );
        let mut dataplane =
            Dataplane::offline(&File::new("host.toml", text.into()).unwrap()).unwrap();
        let mut network = Self { pe: started(&mut dataplane), dataplane };
        network.feed(&underlay(walks));
        network
    }

    fn feed(&mut self, bytes: &[u8]) {
        feed(&mut self.pe, &mut self.dataplane, 254, bytes);
    }

    /// The paths to node 9 as `2-9 3-9`, each with its labels; `None` if no filter applies.
    fn labelled_paths(&self, dscp: u8, colors: &[u32]) -> Option<Vec<(String, Vec<u32>)>> {
        let slicing = self.dataplane.router.site().slicing.as_ref()?;
        assert!(!slicing.vrfs.contains_key("blue"));
        let routed = slicing
            .route(&"red".parse().unwrap(), colors, [192, 0, 2, 9].into())
            .into_iter()
            .find(|routed| routed.dscp >> dscp & 1 != 0)?;
        let hops = |edges: &[usize]| {
            edges
                .iter()
                .map(|edge| slicing.graph.name(slicing.graph.edges[*edge].to))
                .collect::<Vec<_>>()
                .join("-")
        };
        let mut paths: Vec<_> =
            routed.paths.into_iter().map(|(_, path)| (hops(&path.edges), path.labels)).collect();
        paths.sort();
        Some(paths)
    }

    fn paths_for(&self, dscp: u8, colors: &[u32]) -> String {
        let words = |paths: Vec<(String, _)>| {
            paths.into_iter().map(|(hops, _)| hops).collect::<Vec<_>>().join(" ")
        };
        self.labelled_paths(dscp, colors).map_or("unsliced".into(), words)
    }

    fn paths(&self) -> String {
        self.paths_for(0, &[])
    }
}
