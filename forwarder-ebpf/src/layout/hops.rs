//! Where a route leads: groups, remote next hops, lanes and tunnels.

use super::{MAX_PATHS, MAX_SEGMENTS, SharedAddress};
use crate::wire;
use crate::word::{U16, U32, U64};

/// The members of a route that has several, or that is sticky.
#[repr(C)]
pub struct Group {
    pub first: U32,
    pub count: U16,
    /// The hash fields in the low byte, and flags.
    pub options: U16,
}

impl Group {
    pub const STICKY: u16 = 1 << 8;
    /// As many entries again follow the members, and each has its member's DSCPs as its seed.
    pub const BY_DSCP: u16 = 1 << 9;
}

/// Members are sorted by rank, then seed. Only their meters change once they are published.
#[repr(C)]
pub struct Member {
    pub seed: U64,
    pub target: U32,
    /// Zero drains: the member keeps its flows and gets no new ones.
    pub weight: U32,
    /// A hash of what the next hop is, which unlike its index is never reused.
    pub fingerprint: U32,
    /// A member stands by while one with a lower number can take the flow. An even number is
    /// that of a member which is kept for some DSCPs.
    pub rank: U16,
    pub meter: U16,
}

pub mod encap {
    pub const MPLS_UDP: u32 = 0;
    pub const MPLS_GRE: u32 = 1;
    pub const VXLAN: u32 = 2;
    /// Added to one of the above when the guest's Ethernet header goes along.
    pub const BRIDGED: u32 = 4;
    /// MPLS with no IP around it.
    pub const BARE: u32 = 8;
    /// The bits from here on count the labels above the lowest.
    pub const PUSHED_SHIFT: u32 = 8;
    pub const KIND: u32 = MPLS_GRE | VXLAN | BARE;
}

/// A next hop on another host.
#[repr(C)]
pub struct Remote {
    pub tunnel: U32,
    /// `head:4 | steered:1 | encap:3 | label:24`, or the VNI in place of the label.
    label: U32,
    /// `head:16 | MAC:48`.
    mac: U64,
}

impl Remote {
    const STEERED: u32 = 1 << 27;
    pub const MAX_HEADS: u32 = 1 << 20;

    /// `head` is that of its lanes, if it has any: a word of the steering table, which holds
    /// `first class << 32 | classes`.
    pub fn set(&self, encapsulation: u32, label: u32, mac: u64, head: Option<u32>) {
        self.label.set(
            head.map_or(0, |head| head >> 16 << 28 | Self::STEERED) | encapsulation << 24 | label,
        );
        self.mac.set(u64::from(head.unwrap_or(0)) << 48 | mac);
    }

    #[inline(always)]
    pub fn label(&self) -> u32 {
        self.label.get() & 0xff_ffff
    }

    #[inline(always)]
    pub fn encapsulation(&self) -> u32 {
        self.label.get() >> 24 & 3
    }

    /// The inner destination under VXLAN; zero for the gateway's.
    #[inline(always)]
    pub fn mac(&self) -> u64 {
        self.mac.get() & wire::MAC_MASK
    }

    #[inline(always)]
    pub fn is_steered(&self) -> bool {
        self.label.get() & Self::STEERED != 0
    }

    /// If it is steered.
    #[inline(always)]
    pub fn head(&self) -> u32 {
        self.label.get() >> 28 << 16 | (self.mac.get() >> 48) as u32
    }
}

/// The lanes for some DSCPs.
#[repr(C)]
pub struct Class {
    pub dscp: U64,
    pub first: U32,
    pub count: U16,
    pub flags: U16,
    /// Of its slice, plus one, for the packets that find no lane.
    pub counters: U32,
}

impl Class {
    /// With no lane up, it drops instead of using the ordinary tunnel.
    pub const STRICT: u16 = 1;
}

/// A first router, and the labels for those after it.
#[repr(C, align(64))]
pub struct Lane {
    pub destination: SharedAddress,
    /// Has the adjacency, and may be to another address of that router.
    pub tunnel: U32,
    /// Of its slice, plus one.
    pub counters: U32,
    pub encapsulation: U16,
    pub flags: U16,
    pub depth: U16,
    /// Outermost first.
    pub labels: [U32; MAX_SEGMENTS],
}

impl Lane {
    pub const IPV6: u16 = 1;
    /// It is up only while its tunnel's far end is on the link.
    pub const ADJACENT: u16 = 1 << 1;
}

/// The way to one remote host, shared by all of its next hops.
#[repr(C)]
pub struct Tunnel {
    pub remote: SharedAddress,
    pub mtu: U16,
    pub ipv6: U16,
    /// Known to be unreachable, as opposed to not resolved yet: it leaves its groups.
    pub dead: U16,
    pub path_count: U16,
    /// No router stands between.
    pub on_link: U16,
    /// `fabric port << 48 | neighbour's MAC`, so that one store changes an adjacency.
    pub paths: [U64; MAX_PATHS],
}

/// Bytes that a tunnel adds in front of the inner IP packet.
#[inline(always)]
pub const fn overhead(encapsulation: u32, ipv6: bool) -> u32 {
    let ip = if ipv6 { wire::IPV6_LEN } else { wire::IPV4_LEN };
    let ethernet =
        if encapsulation & (encap::VXLAN | encap::BRIDGED) != 0 { wire::ETHERNET_LEN } else { 0 };
    let pushed = wire::LABEL_LEN * (encapsulation >> encap::PUSHED_SHIFT);
    ethernet
        + pushed
        + match encapsulation & encap::KIND {
            encap::MPLS_UDP => ip + wire::UDP_LEN + wire::LABEL_LEN,
            encap::MPLS_GRE => ip + wire::GRE_LEN + wire::LABEL_LEN,
            encap::BARE => wire::LABEL_LEN,
            _ => ip + wire::UDP_LEN + wire::VXLAN_LEN,
        }
}
