//! The extended communities that mean something to us.

use std::net::{IpAddr, Ipv4Addr};

use forwarder_ebpf::hash::field;

use crate::state::model::Encap;
use crate::state::vpn::RouteTarget;

const VALUE: u64 = (1 << 48) - 1;
const RT_RECORD: u64 = 0x13;
/// Section 9.3 of draft-ietf-bess-service-chaining-05 has it in byte 5, and OpenSDN in byte 4.
const SOURCE_BIAS: u64 = 0x8080_0000;

/// The tunnel types of RFC 9012.
pub mod tunnel {
    pub const GRE: u16 = 2;
    pub const VXLAN: u16 = 8;
    pub const MPLS_IN_GRE: u16 = 11;
    pub const MPLS_IN_UDP: u16 = 13;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Community {
    Target(RouteTarget),
    /// A target that the route had before it was re-originated: section 9.1 of the same draft.
    Record(RouteTarget),
    Encapsulation(u16),
    Color(u32),
    /// Section 9.2.
    SortOrder(u32),
    /// Section 9.3.
    LoadBalance {
        fields: u8,
        source_bias: bool,
    },
    Bandwidth {
        asn: u16,
        bytes_per_second: f32,
    },
    RouterMac(u64),
    Mobility(u32),
    ByteRate(f32),
    PacketRate(f32),
    TrafficAction {
        sample: bool,
        continues: bool,
    },
    RedirectVrf(RouteTarget),
    /// draft-ietf-idr-flowspec-redirect-ip. No address stands for the route's next hop, as in
    /// its first version.
    RedirectAddress {
        address: Option<IpAddr>,
        copy: bool,
    },
    Mark(u8),
    Other(u64),
}

impl Community {
    pub fn encapsulation(encap: Encap) -> Self {
        Self::Encapsulation(match encap {
            Encap::MplsUdp => tunnel::MPLS_IN_UDP,
            Encap::MplsGre => tunnel::GRE,
            Encap::Vxlan => tunnel::VXLAN,
        })
    }

    pub fn decode(raw: u64) -> Self {
        let (low, kind) = (raw as u32, (raw >> 56) as u8);
        match raw >> 48 {
            0x0002 | 0x0102 | 0x0202 => Self::Target(RouteTarget::new(kind, raw)),
            0x0013 | 0x0113 | 0x0213 => Self::Record(RouteTarget::new(kind, raw)),
            0x030c => Self::Encapsulation(raw as u16),
            0x030b => Self::Color(low),
            0x0314 => Self::SortOrder((raw >> 16) as u32),
            0x03aa => Self::LoadBalance {
                fields: (raw >> 40) as u8 & field::ALL,
                source_bias: raw & SOURCE_BIAS != 0,
            },
            0x0004 | 0x4004 => {
                Self::Bandwidth { asn: (raw >> 32) as u16, bytes_per_second: f32::from_bits(low) }
            }
            0x0603 => Self::RouterMac(raw & VALUE),
            0x0600 => Self::Mobility(low),
            0x8006 => Self::ByteRate(f32::from_bits(low)),
            0x800c => Self::PacketRate(f32::from_bits(low)),
            0x8007 => Self::TrafficAction { sample: raw & 2 != 0, continues: raw & 1 != 0 },
            0x8008 | 0x8108 | 0x8208 => Self::RedirectVrf(RouteTarget::new(kind & 3, raw)),
            0x010c => Self::RedirectAddress {
                address: Some(Ipv4Addr::from_bits((raw >> 16) as u32).into()),
                copy: raw & 1 != 0,
            },
            0x0800 => Self::RedirectAddress { address: None, copy: raw & 1 != 0 },
            0x8009 => Self::Mark(raw as u8 & 0x3f),
            _ => Self::Other(raw),
        }
    }

    /// One of RFC 5701's 20-byte communities.
    pub fn decode_ipv6(raw: &[u8; 20]) -> Option<Self> {
        let [0x00, 0x0c, address @ .., _, flags] = *raw else { return None };
        Some(Self::RedirectAddress { address: Some(address.into()), copy: flags & 1 != 0 })
    }

    pub fn encode(self) -> u64 {
        let like = |target: RouteTarget, head: u64| target.community() & !(0xff << 48) | head << 48;
        let (head, value): (u64, u64) = match self {
            Self::Target(target) => return target.community(),
            Self::Record(target) => return like(target, RT_RECORD),
            Self::RedirectVrf(target) => return like(target, 0x8008),
            Self::Other(raw) => return raw,
            Self::Encapsulation(kind) => (0x030c, kind.into()),
            Self::Color(color) => (0x030b, color.into()),
            Self::SortOrder(order) => (0x0314, u64::from(order) << 16),
            Self::LoadBalance { fields, source_bias } => {
                (0x03aa, u64::from(fields) << 40 | if source_bias { SOURCE_BIAS } else { 0 })
            }
            Self::Bandwidth { asn, bytes_per_second } => {
                (0x0004, u64::from(asn) << 32 | u64::from(bytes_per_second.to_bits()))
            }
            Self::RouterMac(mac) => (0x0603, mac),
            Self::Mobility(sequence) => (0x0600, sequence.into()),
            Self::ByteRate(rate) => (0x8006, rate.to_bits().into()),
            Self::PacketRate(rate) => (0x800c, rate.to_bits().into()),
            Self::TrafficAction { sample, continues } => {
                (0x8007, u64::from(sample) << 1 | u64::from(continues))
            }
            Self::RedirectAddress { address: Some(IpAddr::V4(address)), copy } => {
                (0x010c, u64::from(address.to_bits()) << 16 | u64::from(copy))
            }
            Self::RedirectAddress { copy, .. } => (0x0800, copy.into()),
            Self::Mark(dscp) => (0x8009, dscp.into()),
        };
        head << 48 | value
    }
}

/// Whether a community may leave its AS (RFC 4360, section 2).
pub fn is_transitive(raw: u64) -> bool {
    raw >> 56 & 0x40 == 0
}
