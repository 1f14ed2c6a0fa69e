//! What BGP-LS says of nodes, links and prefixes (RFC 9552), with their segments (RFC 9085).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use super::attributes::OPTIONAL;
use super::reader::address_bytes;
use super::{Attributes, LinkState, Reader};
use crate::state::types::Prefix;
use crate::state::vpn::Rd;

const ATTRIBUTE: u8 = 29;

const NODE: u16 = 1;
const LINK: u16 = 2;
const PREFIX4: u16 = 3;
const PREFIX6: u16 = 4;

mod tlv {
    pub const LOCAL_NODE: u16 = 256;
    pub const REMOTE_NODE: u16 = 257;
    pub const LINK_IDS: u16 = 258;
    pub const INTERFACE4: u16 = 259;
    pub const NEIGHBOUR4: u16 = 260;
    pub const INTERFACE6: u16 = 261;
    pub const NEIGHBOUR6: u16 = 262;
    pub const REACHABILITY: u16 = 265;
    pub const AS: u16 = 512;
    pub const IGP_ROUTER: u16 = 515;
    pub const BGP_ROUTER: u16 = 516;
    pub const NODE_FLAGS: u16 = 1024;
    pub const NAME: u16 = 1026;
    pub const ROUTER4: u16 = 1028;
    pub const ROUTER6: u16 = 1029;
    pub const SR_CAPABILITIES: u16 = 1034;
    pub const BANDWIDTH: u16 = 1089;
    pub const METRIC: u16 = 1095;
    pub const ADJACENCY_SID: u16 = 1099;
    pub const PREFIX_SID: u16 = 1158;
    pub const LABEL: u16 = 1161;
}

/// The protocol identifier of what no IGP has told.
pub const STATIC: u8 = 5;
/// Those of OSPFv2 and OSPFv3.
const OSPF: [u8; 2] = [3, 6];
const OVERLOAD: u8 = 0x80;
/// The flags of an IS-IS Adj-SID that is a local label.
const LOCAL_LABEL: u8 = 0x30;

/// A router, whichever area or level it is seen in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    pub asn: Option<u32>,
    /// The IGP's router ID, and its length in bytes.
    pub router: (u64, u8),
}

/// One direction of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub from: NodeId,
    pub to: NodeId,
    pub interface: Option<IpAddr>,
    pub neighbour: Option<IpAddr>,
    /// The local and the remote identifier of an unnumbered link.
    pub numbers: Option<(u32, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeFacts {
    pub name: Option<String>,
    pub addresses: Vec<IpAddr>,
    /// The ranges of its global block, in order.
    pub labels: Vec<Range<u32>>,
    /// It must carry no transit.
    pub overloaded: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LinkFacts {
    pub metric: Option<u32>,
    pub label: Option<u32>,
    pub bytes_per_second: Option<f32>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Node(NodeId, NodeFacts),
    Link(LinkId, LinkFacts),
    /// With the index of its SID for plain shortest paths.
    Prefix(NodeId, Prefix, Option<u32>),
}

fn tlvs(mut reader: Reader<'_>) -> impl Iterator<Item = (u16, Reader<'_>)> {
    std::iter::from_fn(move || reader.u16().zip(reader.counted(2)))
}

fn put(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend([kind, value.len() as u16].map(u16::to_be_bytes).as_flattened());
    out.extend(value);
}

fn address(mut value: Reader<'_>) -> Option<IpAddr> {
    value.address(value.0.len())
}

impl NodeId {
    /// From the sub-TLVs of a node descriptor.
    pub fn decode(descriptors: Reader<'_>) -> Option<Self> {
        let (mut asn, mut router) = (None, None);
        for (kind, mut value) in tlvs(descriptors) {
            match (kind, value.0.len()) {
                (tlv::AS, 4) => asn = value.u32(),
                (tlv::IGP_ROUTER | tlv::BGP_ROUTER, len @ 1..=8) if router.is_none() => {
                    router = Some((value.number(len)?, len as u8))
                }
                _ => {}
            }
        }
        Some(Self { asn, router: router? })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.asn.iter().for_each(|asn| put(&mut out, tlv::AS, &asn.to_be_bytes()));
        put(
            &mut out,
            tlv::IGP_ROUTER,
            &self.router.0.to_be_bytes()[8 - usize::from(self.router.1)..],
        );
        out
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.router {
            (id, 4) => Ipv4Addr::from_bits(id as u32).fmt(f),
            (id, len) => write!(f, "{id:0width$x}", width = 2 * usize::from(len)),
        }
    }
}

fn node_facts(attribute: Reader<'_>) -> NodeFacts {
    let mut facts = NodeFacts::default();
    for (kind, mut value) in tlvs(attribute) {
        match kind {
            tlv::NAME => {
                facts.name = Some(String::from_utf8_lossy(value.0).replace(char::is_control, "?"))
            }
            tlv::ROUTER4 | tlv::ROUTER6 => facts.addresses.extend(address(value)),
            tlv::NODE_FLAGS => {
                facts.overloaded = value.u8().is_some_and(|flags| flags & OVERLOAD != 0)
            }
            tlv::SR_CAPABILITIES => {
                let range = |range: &mut Reader<'_>| {
                    let (size, _, first) = (
                        range.u24()?,
                        range.u16().filter(|kind| *kind == tlv::LABEL)?,
                        range.counted(2)?.only(Reader::u24)? & 0xf_ffff,
                    );
                    Some(first..(first + size).min(1 << 20))
                };
                facts.labels = value.take(2).and_then(|_| value.all(range)).unwrap_or_default();
            }
            _ => {}
        }
    }
    facts
}

/// An Adj-SID for a set of links could take any of them, and is not used. A protected one goes
/// round a failure by any link, and is the last resort.
fn link_facts(attribute: Reader<'_>, protocol: u8) -> LinkFacts {
    let (mut facts, mut last_resort) = (LinkFacts::default(), None);
    let (protected, set) = if OSPF.contains(&protocol) { (0x80, 0x10) } else { (0x40, 0x08) };
    for (kind, mut value) in tlvs(attribute) {
        match (kind, value.0.len()) {
            // A metric of one byte is IS-IS's narrow one, of six bits.
            (tlv::METRIC, len @ 1..=3) => {
                facts.metric = value
                    .number(len)
                    .map(|metric| if len == 1 { metric as u32 & 0x3f } else { metric as u32 })
            }
            (tlv::BANDWIDTH, 4) => {
                facts.bytes_per_second =
                    value.u32().map(f32::from_bits).filter(|rate| rate.is_finite() && *rate >= 0.0)
            }
            (tlv::ADJACENCY_SID, 7) if value.0[0] & set == 0 => {
                let slot =
                    if value.0[0] & protected == 0 { &mut facts.label } else { &mut last_resort };
                *slot = slot.or(value
                    .number(7)
                    .map(|all| all as u32 & 0xf_ffff)
                    .filter(|label| *label >= 16))
            }
            _ => {}
        }
    }
    LinkFacts { label: facts.label.or(last_resort), ..facts }
}

/// Its flags, algorithm 0, two reserved bytes, and an index.
fn prefix_sid((kind, value): (u16, Reader<'_>)) -> Option<u32> {
    let (tlv::PREFIX_SID, &[_, 0, _, _, a, b, c, d]) = (kind, value.0) else { return None };
    Some(u32::from_be_bytes([a, b, c, d]))
}

impl Entry {
    /// `None` for what is malformed, or of a kind that we have no use for.
    pub fn decode(nlri: &LinkState, attributes: &Attributes) -> Option<Self> {
        let attribute = Reader(attributes.other(ATTRIBUTE).map_or(&[], |(_, value)| value));
        let descriptors = Reader(nlri.body.get(9..)?);
        let find = |wanted: u16| {
            tlvs(descriptors).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
        };
        let from = NodeId::decode(find(tlv::LOCAL_NODE)?)?;
        match nlri.kind {
            NODE => Some(Self::Node(from, node_facts(attribute))),
            LINK => {
                let end = |v4, v6| find(v4).or_else(|| find(v6)).and_then(address);
                let id = LinkId {
                    from,
                    to: NodeId::decode(find(tlv::REMOTE_NODE)?)?,
                    interface: end(tlv::INTERFACE4, tlv::INTERFACE6),
                    neighbour: end(tlv::NEIGHBOUR4, tlv::NEIGHBOUR6),
                    numbers: find(tlv::LINK_IDS).and_then(|mut value| value.u32().zip(value.u32())),
                };
                Some(Self::Link(id, link_facts(attribute, nlri.body[0])))
            }
            PREFIX4 | PREFIX6 => {
                let mut value = find(tlv::REACHABILITY)?;
                let bits = value.u8()?;
                Some(Self::Prefix(
                    from,
                    value.prefix(bits.into(), nlri.kind == PREFIX6)?,
                    tlvs(attribute).find_map(prefix_sid),
                ))
            }
            _ => None,
        }
    }

    /// The NLRI, and attributes that hold only the BGP-LS attribute.
    pub fn encode(&self, rd: Option<Rd>) -> (LinkState, Attributes) {
        let (mut body, mut facts) = ([&[STATIC][..], &[0; 8]].concat(), Vec::new());
        let (Self::Node(from, _) | Self::Link(LinkId { from, .. }, _) | Self::Prefix(from, ..)) =
            self;
        put(&mut body, tlv::LOCAL_NODE, &from.encode());
        let put_address = |out: &mut Vec<u8>, address: &IpAddr, v4, v6| {
            put(out, if address.is_ipv6() { v6 } else { v4 }, &address_bytes(*address))
        };
        let kind = match self {
            Self::Node(_, node) => {
                node.overloaded.then(|| put(&mut facts, tlv::NODE_FLAGS, &[OVERLOAD]));
                node.name.iter().for_each(|name| put(&mut facts, tlv::NAME, name.as_bytes()));
                node.addresses.iter().for_each(|address| {
                    put_address(&mut facts, address, tlv::ROUTER4, tlv::ROUTER6)
                });
                let mut ranges = vec![0, 0];
                for range in &node.labels {
                    ranges.extend(&(range.end - range.start).to_be_bytes()[1..]);
                    put(&mut ranges, tlv::LABEL, &range.start.to_be_bytes()[1..]);
                }
                (!node.labels.is_empty()).then(|| put(&mut facts, tlv::SR_CAPABILITIES, &ranges));
                NODE
            }
            Self::Link(id, link) => {
                put(&mut body, tlv::REMOTE_NODE, &id.to.encode());
                id.numbers.iter().for_each(|(local, remote)| {
                    put(
                        &mut body,
                        tlv::LINK_IDS,
                        [*local, *remote].map(u32::to_be_bytes).as_flattened(),
                    )
                });
                id.interface.iter().for_each(|address| {
                    put_address(&mut body, address, tlv::INTERFACE4, tlv::INTERFACE6)
                });
                id.neighbour.iter().for_each(|address| {
                    put_address(&mut body, address, tlv::NEIGHBOUR4, tlv::NEIGHBOUR6)
                });
                link.bytes_per_second
                    .iter()
                    .for_each(|rate| put(&mut facts, tlv::BANDWIDTH, &rate.to_be_bytes()));
                link.metric
                    .iter()
                    .for_each(|metric| put(&mut facts, tlv::METRIC, &metric.to_be_bytes()[1..]));
                link.label.iter().for_each(|label| {
                    put(
                        &mut facts,
                        tlv::ADJACENCY_SID,
                        &(u64::from(LOCAL_LABEL) << 48 | u64::from(*label)).to_be_bytes()[1..],
                    )
                });
                LINK
            }
            Self::Prefix(_, prefix, index) => {
                let bytes =
                    &address_bytes(prefix.addr())[..usize::from(prefix.prefix_len()).div_ceil(8)];
                put(&mut body, tlv::REACHABILITY, &[&[prefix.prefix_len()], bytes].concat());
                index.iter().for_each(|index| {
                    put(&mut facts, tlv::PREFIX_SID, &u64::from(*index).to_be_bytes())
                });
                if prefix.is_ipv6() { PREFIX6 } else { PREFIX4 }
            }
        };
        let others =
            (!facts.is_empty()).then_some((OPTIONAL, ATTRIBUTE, facts)).into_iter().collect();
        (LinkState { rd, kind, body }, Attributes { others, ..Attributes::default() })
    }
}

impl fmt::Display for LinkState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Entry::decode(self, &Attributes::default()) {
            Some(Entry::Node(id, _)) => write!(f, "node {id}"),
            Some(Entry::Link(id, _)) => write!(f, "link {} to {}", id.from, id.to),
            Some(Entry::Prefix(id, prefix, _)) => write!(f, "{prefix} at {id}"),
            None => write!(f, "type {}", self.kind),
        }
    }
}

#[test]
fn an_adjacency_sid_for_one_unprotected_link_is_preferred() {
    let label = |protocol, flags: &[u8]| {
        let mut attribute = Vec::new();
        for (flags, label) in flags.iter().zip(100..) {
            put(&mut attribute, tlv::ADJACENCY_SID, &[*flags, 0, 0, 0, 0, 0, label]);
        }
        link_facts(Reader(&attribute), protocol).label
    };
    assert_eq!(
        [&[0x38, 0x70, 0x30][..], &[0x38, 0x70], &[0x38]].map(|flags| label(2, flags)),
        [Some(102), Some(101), None]
    );
    assert_eq!(
        [&[0x70, 0xe0, 0x60][..], &[0x70, 0xe0], &[0x70]].map(|flags| label(3, flags)),
        [Some(102), Some(101), None]
    );
}
