//! What a route is for, in each family.

use std::fmt;
use std::sync::Arc;

use super::flowspec::Flowspec;
use super::reader::address_bytes;
use super::{Evpn, Reader};
use crate::state::bgp::Family;
use crate::state::types::Prefix;
use crate::state::vpn::{Rd, RouteTarget};

/// What RFC 8277 asks for in the label field of a withdrawal.
const WITHDRAWN: u32 = 0x80_0000;
const BOTTOM_OF_STACK: u32 = 1;

/// The route targets that a speaker wants (RFC 4684).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Membership {
    /// Of both fields together: 0, or 32 to 96.
    pub bits: u8,
    pub asn: u32,
    pub target: u64,
}

impl Membership {
    pub fn exactly(asn: u32, target: RouteTarget) -> Self {
        Self { bits: 96, asn, target: target.community() }
    }

    fn mask(bits: u8) -> u64 {
        !u64::MAX.checked_shr(bits.saturating_sub(32).into()).unwrap_or(0)
    }

    pub fn covers(&self, target: RouteTarget) -> bool {
        target.community() & Self::mask(self.bits) == self.target
    }

    fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let bits = reader.u8().filter(|bits| matches!(bits, 0 | 32..=96))?;
        let (mut bytes, len) = ([0; 12], usize::from(bits).div_ceil(8));
        bytes[..len].copy_from_slice(reader.take(len)?);
        let mut fields = Reader(&bytes);
        Some(Self { bits, asn: fields.u32()?, target: fields.u64()? & Self::mask(bits) })
    }
}

/// A node, link or prefix of BGP-LS (RFC 9552).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkState {
    pub rd: Option<Rd>,
    pub kind: u16,
    /// From the protocol identifier on.
    pub body: Vec<u8>,
}

/// The prefix comes before the RD, so that the routes for one prefix sort together.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Nlri {
    Vpn(Prefix, Rd),
    Unicast(Prefix),
    Evpn(Arc<Evpn>),
    Flowspec(Arc<Flowspec>),
    Membership(Membership),
    LinkState(Arc<LinkState>),
}

/// The 24-bit fields that hold a route's labels or VNIs. Only EVPN type 2 has a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Labels {
    fields: [[u8; 3]; 2],
    count: u8,
}

impl Labels {
    pub const NONE: Self = Self { fields: [[0; 3]; 2], count: 0 };

    pub fn new(first: u32, second: Option<u32>) -> Self {
        let fields =
            [first, second.unwrap_or(0)].map(u32::to_be_bytes).map(|[_, field @ ..]| field);
        Self { fields, count: 1 + u8::from(second.is_some()) }
    }

    pub fn mpls(label: u32) -> Self {
        Self::new(label << 4 | BOTTOM_OF_STACK, None)
    }

    pub fn field(self, index: usize) -> Option<u32> {
        let [high, middle, low] = *self.fields[..self.count.into()].get(index)?;
        Some(u32::from_be_bytes([0, high, middle, low]))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub nlri: Nlri,
    /// Zero without Add-Path.
    pub path_id: u32,
    /// None for a VPN route with a stack of several.
    pub labels: Labels,
}

fn vpn(reader: &mut Reader<'_>, ipv6: bool, withdrawal: bool) -> Option<(Nlri, Labels)> {
    let mut bits = usize::from(reader.u8()?).checked_sub(24 + 64)?;
    let mut field = reader.u24()?;
    let mut labels = Labels::new(field, None);
    // RFC 8277 has one label whatever its last bit says, but RFC 3107 allowed a stack. No RD is
    // of a type above 2, and no prefix is longer than its address.
    while !withdrawal
        && field & BOTTOM_OF_STACK == 0
        && bits >= 24
        && (reader.clone().u16()? > 2 || bits > if ipv6 { 128 } else { 32 })
    {
        (field, bits, labels) = (reader.u24()?, bits - 24, Labels::NONE);
    }
    let rd = Rd(reader.u64()?);
    Some((Nlri::Vpn(reader.prefix(bits, ipv6)?, rd), labels))
}

impl Route {
    /// The inner `None` is a kind of route that we have no use for.
    pub(super) fn decode(
        reader: &mut Reader<'_>,
        family: Family,
        add_path: bool,
        withdrawal: bool,
    ) -> Option<Option<Self>> {
        let path_id = if add_path { reader.u32()? } else { 0 };
        let (ipv6, plain) = (family.is_ipv6(), |nlri| (nlri, Labels::NONE));
        let (nlri, labels) = match family {
            Family::Vpnv4 | Family::Vpnv6 => vpn(reader, ipv6, withdrawal)?,
            Family::Ipv4 | Family::Ipv6 => {
                let bits = reader.u8()?;
                plain(Nlri::Unicast(reader.prefix(bits.into(), ipv6)?))
            }
            Family::RtConstraint => plain(Nlri::Membership(Membership::decode(reader)?)),
            Family::Evpn => match Evpn::decode(reader)? {
                Some((evpn, labels)) => (Nlri::Evpn(Arc::new(evpn)), labels),
                None => return Some(None),
            },
            Family::Flowspec4 | Family::Flowspec6 | Family::VpnFlowspec4 | Family::VpnFlowspec6 => {
                plain(Nlri::Flowspec(Arc::new(Flowspec::decode(reader, family)?)))
            }
            Family::LinkState | Family::LinkStateVpn => {
                let (kind, mut body) = (reader.u16()?, reader.counted(2)?);
                let rd = if family == Family::LinkStateVpn { Some(Rd(body.u64()?)) } else { None };
                plain(Nlri::LinkState(Arc::new(LinkState { rd, kind, body: body.0.into() })))
            }
        };
        Some(Some(Self { nlri, path_id, labels }))
    }
}

fn prefix_bytes(prefix: Prefix) -> Vec<u8> {
    address_bytes(prefix.addr())[..usize::from(prefix.prefix_len()).div_ceil(8)].into()
}

impl Nlri {
    pub fn family(&self) -> Family {
        match self {
            Self::Vpn(prefix, _) if prefix.is_ipv6() => Family::Vpnv6,
            Self::Vpn(..) => Family::Vpnv4,
            Self::Unicast(prefix) if prefix.is_ipv6() => Family::Ipv6,
            Self::Unicast(_) => Family::Ipv4,
            Self::Evpn(_) => Family::Evpn,
            Self::Flowspec(rule) => rule.family(),
            Self::Membership(_) => Family::RtConstraint,
            Self::LinkState(entry) if entry.rd.is_some() => Family::LinkStateVpn,
            Self::LinkState(_) => Family::LinkState,
        }
    }

    pub fn rd(&self) -> Option<Rd> {
        match self {
            Self::Vpn(_, rd) => Some(*rd),
            Self::Evpn(route) => Some(route.rd()),
            Self::Flowspec(rule) => rule.rd,
            Self::LinkState(entry) => entry.rd,
            Self::Unicast(_) | Self::Membership(_) => None,
        }
    }

    pub fn encode(&self, labels: Labels, out: &mut Vec<u8>) {
        match self {
            Self::Vpn(prefix, rd) => {
                out.push(24 + 64 + prefix.prefix_len());
                out.extend(&labels.field(0).unwrap_or(WITHDRAWN).to_be_bytes()[1..]);
                out.extend(rd.0.to_be_bytes());
                out.extend(prefix_bytes(*prefix));
            }
            Self::Unicast(prefix) => {
                out.push(prefix.prefix_len());
                out.extend(prefix_bytes(*prefix));
            }
            Self::Evpn(route) => route.encode(labels, out),
            Self::Flowspec(rule) => rule.encode(out),
            Self::Membership(Membership { bits, asn, target }) => {
                out.push(*bits);
                let fields = asn.to_be_bytes().into_iter().chain(target.to_be_bytes());
                out.extend(fields.take(usize::from(*bits).div_ceil(8)));
            }
            Self::LinkState(entry) => {
                let rd = entry.rd.iter().flat_map(|rd| rd.0.to_be_bytes());
                let body: Vec<u8> = rd.chain(entry.body.iter().copied()).collect();
                out.extend([entry.kind, body.len() as u16].map(u16::to_be_bytes).as_flattened());
                out.extend(body);
            }
        }
    }
}

/// Without the RD.
impl fmt::Display for Nlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vpn(prefix, _) | Self::Unicast(prefix) => prefix.fmt(f),
            Self::Evpn(route) => route.fmt(f),
            Self::Flowspec(rule) => rule.fmt(f),
            Self::Membership(Membership { bits: 0, .. }) => f.write_str("every target"),
            Self::Membership(Membership { bits, asn, target }) => {
                write!(
                    f,
                    "AS {asn} target {}/{bits}",
                    RouteTarget::new((target >> 56) as u8, *target)
                )
            }
            Self::LinkState(entry) => entry.fmt(f),
        }
    }
}

#[test]
fn a_stack_whose_second_label_looks_like_the_start_of_an_rd_is_read_as_a_stack() {
    let bytes = crate::testing::bgp::hex("88 000640 000101 0000fde800000001 0a0100");
    let expected = crate::testing::bgp::vpn("10.1.0.0/24", "65000:1");
    assert_eq!(vpn(&mut Reader(&bytes), false, false), Some((expected, Labels::NONE)));
}
