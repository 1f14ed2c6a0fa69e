//! An underlay that the intent describes, where no IGP tells BGP-LS of it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use super::parse::refuse;
use super::{Host, Intent, schema};
use crate::bgp::wire::link_state::{Entry, LinkFacts, LinkId, NodeFacts, NodeId};
use crate::state::fault::{Problem, unknown};
use crate::state::parse::{host_address, list, number, optional};
use crate::state::segments::Lane;
use crate::state::types::{Label, Name, interface_name, stable_hash};

/// Links without addresses of their own get a /31 of 198.18.0.0/15.
const FIRST_LINK: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const LINK_PAIRS: u32 = 1 << 16;
const FIRST_LABEL: u32 = 100_000;
const LABELS: u32 = 800_000;

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bandwidth(pub u64);

const UNITS: [(&str, f64); 5] = [("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0)];

impl Bandwidth {
    /// From a float of BGP-LS, whose seventh digit is noise.
    pub fn from_bytes(rate: f32) -> Self {
        Self(format!("{:.5e}", f64::from(rate) * 8.0).parse::<f64>().map_or(0, |bits| bits as u64))
    }
}

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_lowercase();
        let bare = ["bit/s", "b/s", "bps"]
            .iter()
            .find_map(|unit| lower.strip_suffix(unit))
            .filter(|_| !text.contains('B'))
            .unwrap_or(&lower);
        let bits = UNITS.iter().find_map(|(unit, size)| {
            Some(bare.strip_suffix(&unit.to_lowercase())?.trim().parse::<f64>().ok()? * size)
        });
        bits.filter(|bits| (1.0..1e18).contains(bits))
            .map(|bits| Self(bits.round() as u64))
            .ok_or_else(|| {
                format!("{text:?} is not a rate in bits a second, like \"500M\" or \"2.5G\"")
            })
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) =
            UNITS.into_iter().find(|(_, size)| self.0 as f64 >= *size).unwrap_or(("", 1.0));
        write!(f, "{} {unit}b/s", self.0 as f64 / size)
    }
}

/// Each array has an entry for each end.
pub struct Link {
    /// Places among the hosts.
    pub ends: [usize; 2],
    pub interfaces: [Name; 2],
    pub addresses: [IpAddr; 2],
    /// The adjacency SID of an end that is a router.
    pub labels: [Option<Label>; 2],
    pub metric: u32,
    pub bandwidth: Option<Bandwidth>,
}

/// What the links so far have taken.
#[derive(Default)]
pub struct Taken {
    pairs: BTreeSet<[usize; 2]>,
    numbers: BTreeSet<(Option<usize>, u32)>,
}

impl Taken {
    /// Follows from the name, so that other links do not renumber it.
    fn number(&mut self, owner: Option<usize>, name: &str, count: u32) -> u32 {
        let first = (stable_hash(name.as_bytes()) >> 32) as u32 % count;
        (0..count)
            .map(|step| (first + step) % count)
            .find(|number| self.numbers.insert((owner, *number)))
            .unwrap_or(first)
    }
}

fn two<T>(items: Vec<T>, key: &'static str) -> Result<[T; 2], Problem> {
    items.try_into().map_err(|_| Problem::new(key, "has one entry for each of the link's two ends"))
}

impl Link {
    pub(super) fn parse(
        raw: &schema::Link,
        hosts: &[Host],
        taken: &mut Taken,
    ) -> Result<Self, Problem> {
        let find = |name: &str| {
            hosts.iter().position(|host| *host.name == *name.trim()).ok_or_else(|| {
                unknown("host or router", name, hosts.iter().map(|host| &*host.name))
            })
        };
        let ends = two(list(&raw.ends, "ends", find)?, "ends")?;
        let names = ends.map(|end| &hosts[end].name);
        if ends[0] == ends[1] || !taken.pairs.insert([ends[0].min(ends[1]), ends[0].max(ends[1])]) {
            return refuse("ends", "must be two nodes that no other link joins");
        } else if hosts[ends[0]].settings.address.is_ipv6() {
            return refuse("", "needs hosts with IPv4 addresses");
        }
        let interfaces = raw
            .interfaces
            .clone()
            .unwrap_or_else(|| vec![format!("to-{}", names[1]), format!("to-{}", names[0])]);
        let addresses = match &raw.addresses {
            Some(addresses) => two(list(addresses, "addresses", host_address)?, "addresses")?,
            None => {
                let pair = taken.number(
                    None,
                    &format!("{}/{}", names[0].min(names[1]), names[0].max(names[1])),
                    LINK_PAIRS,
                );
                [0, 1].map(|end| {
                    Ipv4Addr::from_bits(
                        FIRST_LINK.to_bits() + 2 * pair + u32::from(names[end] > names[1 - end]),
                    )
                    .into()
                })
            }
        };
        if addresses.iter().any(IpAddr::is_ipv6) || addresses[0] == addresses[1] {
            return refuse("addresses", "are two IPv4 addresses");
        }
        let label = |end: usize| {
            hosts[ends[end]].router.then(|| {
                FIRST_LABEL
                    + taken.number(
                        Some(ends[end]),
                        &format!("{}/{}", names[end], names[1 - end]),
                        LABELS,
                    )
            })
        };
        Ok(Self {
            ends,
            interfaces: two(list(&interfaces, "interfaces", interface_name)?, "interfaces")?,
            addresses,
            labels: [0, 1].map(label).map(|label| Label::new(label?).ok()),
            metric: number(raw.metric, "metric", 1..=0xffff)?.unwrap_or(10),
            bandwidth: optional(&raw.bandwidth, "bandwidth")?,
        })
    }
}

impl Intent {
    fn node_id(&self, host: usize) -> NodeId {
        let router = crate::state::types::to_words(self.hosts[host].settings.address)[0] >> 32;
        NodeId { asn: self.bgp.as_ref().map(super::Peering::asn), router: (router, 4) }
    }

    /// The underlay as BGP-LS would tell of it, with the links that are `up`.
    pub fn link_state(&self, up: impl Fn(&Link) -> bool) -> Vec<Entry> {
        let node = |(index, host): (usize, &Host)| {
            Entry::Node(
                self.node_id(index),
                NodeFacts {
                    name: Some(host.name.to_string()),
                    addresses: vec![host.settings.address],
                    ..NodeFacts::default()
                },
            )
        };
        let half = |link: &Link, end: usize| {
            let [from, to] = [end, 1 - end].map(|end| self.node_id(link.ends[end]));
            let id = LinkId {
                from,
                to,
                interface: Some(link.addresses[end]),
                neighbour: Some(link.addresses[1 - end]),
                numbers: None,
            };
            let bytes_per_second =
                link.bandwidth.map(|bandwidth| (bandwidth.0 as f64 / 8.0) as f32);
            Entry::Link(
                id,
                LinkFacts {
                    metric: Some(link.metric),
                    label: link.labels[end].map(Label::get),
                    bytes_per_second,
                },
            )
        };
        let links = self
            .links
            .iter()
            .filter(|link| up(link))
            .flat_map(|link| [half(link, 0), half(link, 1)]);
        self.hosts
            .iter()
            .enumerate()
            .filter(|_| !self.links.is_empty())
            .map(node)
            .chain(links)
            .collect()
    }

    /// What a router does with each of its adjacency SIDs.
    pub fn transits(&self, host: usize) -> BTreeMap<Label, Vec<Lane>> {
        let entry = |link: &Link| {
            let end = link.ends.iter().position(|end| *end == host)?;
            let (destination, framing) =
                (self.hosts[link.ends[1 - end]].settings.address, self.bgp.as_ref()?.segment_encap);
            Some((
                link.labels[end]?,
                vec![Lane {
                    destination,
                    neighbour: Some(link.addresses[1 - end]),
                    framing,
                    labels: Vec::new(),
                    filter: None,
                }],
            ))
        };
        self.links.iter().filter_map(entry).collect()
    }
}
