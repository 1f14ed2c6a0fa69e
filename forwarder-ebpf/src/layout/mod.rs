//! The entries of the shared tables. All-zero is the empty entry of each.
//!
//! MAC addresses are numbers in the low 48 bits of a word.

mod counters;
mod flows;
mod hops;
mod rules;

pub use self::counters::*;
pub use self::flows::*;
pub use self::hops::*;
pub use self::rules::*;
use crate::wire::Address;
use crate::word::{U16, U32, U64};

/// Names the pinned form of the tables. It rises when an entry changes its size, or changes in
/// a field that the next agent adopts or reads.
pub const VERSION: u32 = 1;

pub const LABELS: u32 = 1 << 20;
pub const MAX_MEMBERS: u32 = 256;
pub const MAX_VRF_HOPS: u32 = 8;
pub const RULE_WORDS: usize = 16;
pub const MAX_RULES: usize = 64 * RULE_WORDS;
pub const MAX_PATHS: usize = 8;
pub const MAX_SEGMENTS: usize = 8;
pub const MAX_LANES: u32 = 16;
/// One for each DSCP.
pub const MAX_CLASSES: u32 = 64;
pub const MAX_TRACES: u32 = 8;
/// Meter 0 is none.
pub const METERS: u32 = 4096;
pub const FLOW_WAYS: usize = 8;
pub const INTERFACE_BUCKETS: u32 = 4096;
pub const FRAGMENT_BUCKETS: u32 = 4096;

#[repr(transparent)]
pub struct SharedAddress([U64; 2]);

impl SharedAddress {
    #[inline(always)]
    pub fn get(&self) -> Address {
        [self.0[0].get(), self.0[1].get()]
    }

    #[inline(always)]
    pub fn set(&self, address: Address) {
        self.0[0].set(address[0]);
        self.0[1].set(address[1]);
    }
}

/// Settings of the whole host.
#[repr(C)]
pub struct Config {
    pub address4: SharedAddress,
    pub address6: SharedAddress,
    pub gateway_mac: U64,
    /// MPLS-over-UDP destination ports. We send to the first and accept all.
    pub udp_ports: [U16; 4],
    pub vxlan_port: U16,
    pub flags: U16,
    /// The interface that leads into the loop.
    pub loop_ifindex: U32,
    /// Entries in the port table, and so in each lane of its counters.
    pub ports: U32,
    pub flow_buckets: U32,
    pub flow_capacity: U32,
    /// Timeouts in ticks; see [`ticks`].
    pub idle_timeout: U32,
    pub tcp_timeout: U32,
    pub closed_timeout: U32,
    /// The longest frame that an AF_XDP socket can take on this kernel.
    pub socket_frame: U32,
    /// Nanoseconds that one exception costs its port, and that a port may be in debt.
    pub exception_cost: U64,
    pub exception_burst: U64,
    /// Keys the index of the flow and fragment tables.
    pub secret: [U64; 5],
    /// The first four bytes of the source MAC that marks a hand-over from XDP to tc. It has the
    /// group bit, so no real station has it.
    pub cookie: U32,
}

impl Config {
    pub const ZERO_CHECKSUM: u16 = 1;
    pub const PEER_LIST: u16 = 1 << 1;
    pub const VXLAN: u16 = 1 << 2;
    pub const ANY_MAC: u16 = 1 << 3;
    pub const WORKERS: u16 = 1 << 4;
    pub const CLAMP_MSS: u16 = 1 << 5;
    pub const BARE_MPLS: u16 = 1 << 6;
    pub const TRACING: u16 = 1 << 7;
    pub const MIRRORING: u16 = 1 << 8;

    #[inline(always)]
    pub fn has(&self, flag: u16) -> bool {
        self.flags.get() & flag != 0
    }

    #[inline(always)]
    pub fn address(&self, ipv6: bool) -> Address {
        if ipv6 { self.address6.get() } else { [self.address4.0[0].get(), 0] }
    }
}

/// Flow time: about a quarter of a second, so that 32 bits last 36 years.
#[inline(always)]
pub const fn ticks(nanoseconds: u64) -> u32 {
    (nanoseconds >> 28) as u32
}

/// Where a route or label leads: a kind and an index in 26 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Target(pub u32);

impl Target {
    pub const MAX_INDEX: u32 = (1 << 23) - 1;

    pub const NONE: Self = Self(0);
    pub const DISCARD: Self = Self(1);
    pub const GATEWAY: Self = Self(2);
    /// The leaf of a trie that is only a set of prefixes.
    pub const PRESENT: Self = Self(3);

    pub const PORT: u32 = 1;
    pub const VRF: u32 = 2;
    pub const REMOTE: u32 = 3;
    pub const GROUP: u32 = 4;
    /// A layer-2 VRF, as a label or VNI names it.
    pub const BRIDGE: u32 = 5;
    /// The MAC that an address has in a layer-2 VRF, held in a [`Remote`].
    pub const STATION: u32 = 6;
    pub const RULES: u32 = 7;
    /// Only a label has these, which a trie has no room for: the head of its lanes, and a label
    /// of this host's own that is only popped.
    pub const TRANSIT: u32 = 8;
    pub const POP: Self = Self::new(9, 0);

    #[inline(always)]
    pub const fn new(kind: u32, index: u32) -> Self {
        Self(kind << 23 | index)
    }

    #[inline(always)]
    pub const fn kind(self) -> u32 {
        self.0 >> 23
    }

    #[inline(always)]
    pub const fn index(self) -> u32 {
        self.0 & Self::MAX_INDEX
    }
}

/// A guest's or service's attachment, or a fabric interface.
#[repr(C, align(64))]
pub struct Port {
    pub flags: U16,
    pub vlan: U16,
    pub ifindex: U32,
    pub vrf: U32,
    pub mtu: U32,
    /// The interface's own MAC.
    pub own_mac: U64,
    /// The MAC of the guest.
    pub peer_mac: U64,
    /// The source MAC of what we send.
    pub sender_mac: U64,
    /// The socket of queue 0 in the AF_XDP map, and how many queues have one.
    pub first_socket: U32,
    pub sockets: U32,
    /// A hash of the name, by which the next agent gives the port the same index.
    pub name: U64,
    /// One of the guest's IPv4 addresses, which spares most packets the trie of sources.
    pub address4: U32,
    /// The classifier of its VRF, plus one.
    pub classifier: U32,
}

impl Port {
    /// Carries traffic. Cleared while the link is down or the port changes VRF.
    pub const UP: u16 = 1;
    pub const FABRIC: u16 = 1 << 1;
    pub const CHECK_SOURCE: u16 = 1 << 2;
    pub const LEARN_MAC: u16 = 1 << 3;
    pub const TRANSPARENT: u16 = 1 << 4;
    /// Takes frames straight from XDP.
    pub const DIRECT: u16 = 1 << 5;
    /// Failed its health check: it leaves its groups, but still carries the check.
    pub const FAILED: u16 = 1 << 6;
    /// Has our XDP program in front of tc.
    pub const XDP: u16 = 1 << 7;
    /// That program runs in generic mode.
    pub const GENERIC: u16 = 1 << 8;
    /// In a layer-2 VRF.
    pub const BRIDGED: u16 = 1 << 9;
    pub const MIRRORED: u16 = 1 << 10;
    /// In `classifier`: its VRF has a filter.
    pub const FILTERED: u32 = 1 << 31;

    #[inline(always)]
    pub fn has(&self, flag: u16) -> bool {
        self.flags.get() & flag != 0
    }
}

/// Ports by interface and VLAN: `key << 16 | port`.
#[repr(C, align(64))]
pub struct InterfaceBucket(pub [U64; 8]);

impl InterfaceBucket {
    #[inline(always)]
    pub fn key(ifindex: u32, vlan: u16) -> u64 {
        u64::from(ifindex) << 12 | u64::from(vlan)
    }

    #[inline(always)]
    pub fn index(ifindex: u32, vlan: u16) -> u32 {
        ifindex.wrapping_add(u32::from(vlan) * 1237) % INTERFACE_BUCKETS
    }
}

#[repr(C)]
pub struct Vrf {
    /// Whether a reply could meet a sticky route, so that arrivals must be recorded.
    pub records_arrivals: U32,
    pub max_flows: U32,
    /// Where the replies to this VRF's packets are looked up; usually the VRF itself.
    pub reply: U32,
    /// The classifier index of its filter, plus one.
    pub filter: U32,
    /// A hash of the name, by which the next agent gives the VRF the same index.
    pub name: U64,
}

impl Vrf {
    /// In `filter`: packets must be segmented first.
    pub const JUDGES_SEGMENTS: u32 = 1 << 31;
}

/// The targets of two labels; BPF arrays have no entries smaller than 8 bytes.
#[repr(C)]
pub struct LabelPair(pub [U32; 2]);

/// Two slots of a trie; see [`crate::trie`].
#[repr(C)]
pub struct Cell(pub [U64; 2]);
