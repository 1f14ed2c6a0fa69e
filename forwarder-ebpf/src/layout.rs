//! The entries of the shared tables. All-zero is the empty entry of each.
//!
//! MAC addresses are numbers in the low 48 bits of a word.

use crate::hash::Flow;
use crate::wire::{self, Address};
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

/// A bit for each rule of a classifier.
#[repr(C, align(64))]
pub struct RuleSet(pub [U64; RULE_WORDS]);

/// The numbers that a filter looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FilterField {
    Protocol,
    SourcePort,
    DestinationPort,
    IcmpType,
    IcmpCode,
    TcpFlags,
    Length,
    Dscp,
    Fragment,
    FlowLabel,
}

impl FilterField {
    pub const ALL: [Self; 10] = [
        Self::Protocol,
        Self::SourcePort,
        Self::DestinationPort,
        Self::IcmpType,
        Self::IcmpCode,
        Self::TcpFlags,
        Self::Length,
        Self::Dscp,
        Self::Fragment,
        Self::FlowLabel,
    ];
    /// The value of a field that the packet does not have; above any real one.
    pub const ABSENT: u32 = (1 << 24) - 1;
    pub const KEY_BITS: u32 = 28;

    #[inline(always)]
    pub const fn key(self, value: u32) -> u32 {
        (self as u32) << 24 | value
    }
}

/// The bits of [`FilterField::Fragment`], as in RFC 8955.
pub mod fragment_bit {
    pub const DONT: u32 = 1;
    pub const LATER: u32 = 2;
    pub const FIRST: u32 = 4;
    pub const LAST: u32 = 8;
}

/// What a filter's rule does: `policer:24 | DSCP + 1:8 | target:32`.
#[derive(Clone, Copy)]
pub struct FilterVerdict(pub u64);

impl FilterVerdict {
    pub fn new(target: Target, mark: Option<u8>, policer: u32) -> Self {
        Self(
            u64::from(policer) << 40
                | mark.map_or(0, |dscp| u64::from(dscp) + 1) << 32
                | u64::from(target.0),
        )
    }

    #[inline(always)]
    pub fn target(self) -> Target {
        Target(self.0 as u32)
    }

    #[inline(always)]
    pub fn mark(self) -> Option<u8> {
        ((self.0 >> 32) as u8).checked_sub(1)
    }

    /// Its place among the actions, or zero.
    #[inline(always)]
    pub fn policer(self) -> u32 {
        (self.0 >> 40) as u32
    }
}

/// A rate limit: the nanoseconds that a byte or packet costs, with 16 fraction bits. The next
/// word is the time at which the debt will be paid off.
#[derive(Clone, Copy)]
pub struct Policer(pub u64);

impl Policer {
    /// The debt that a rule may run up, in nanoseconds.
    pub const BURST: u64 = 100_000_000;
    const PER_PACKET: u64 = 1 << 63;

    pub fn new(rate: u64, per_packet: bool) -> Self {
        Self(((1_000_000_000 << 16) / rate.max(1)) | if per_packet { Self::PER_PACKET } else { 0 })
    }

    #[inline(always)]
    pub fn cost(self, bytes: u32) -> u64 {
        let units = if self.0 & Self::PER_PACKET != 0 { 1 } else { bytes };
        (self.0 & !Self::PER_PACKET).wrapping_mul(units.into()) >> 16
    }
}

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
}

/// Members are sorted by priority, then seed, and never change once published.
#[repr(C)]
pub struct Member {
    pub seed: U64,
    pub target: U32,
    /// Zero drains: the member keeps its flows and gets no new ones.
    pub weight: U32,
    /// A hash of what the next hop is, which unlike its index is never reused.
    pub fingerprint: U32,
    /// A member stands by while one with a lower number can take the flow.
    pub priority: U32,
    /// A bit for each DSCP that it refuses.
    pub refused_dscp: U64,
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
    /// `encap << 24 | label`, or the VNI in place of the label.
    pub label: U32,
    /// The inner destination MAC under VXLAN; zero for the gateway's.
    pub mac: U64,
    /// The head of its lanes, plus one, if it has any. A head is a word of the steering table:
    /// `first class << 32 | classes`.
    pub steering: U32,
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

#[repr(C, align(64))]
pub struct SliceCounters {
    pub packets: U64,
    pub bytes: U64,
    pub fallen_back: U64,
    pub dropped: U64,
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

/// One word for each flow entry of a bucket: `deadline << 32 | fingerprint`, or zero when free.
#[repr(C, align(64))]
pub struct FlowTags(pub [U64; FLOW_WAYS]);

/// A flow in one VRF, as the five words that the tables compare.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct FlowKey(pub [u64; 5]);

impl FlowKey {
    #[inline(always)]
    pub fn new(vrf: u32, flow: &Flow) -> Self {
        let rest = u64::from(vrf) << 41
            | u64::from(flow.ipv6) << 40
            | u64::from(flow.protocol) << 32
            | u64::from(flow.source_port) << 16
            | u64::from(flow.destination_port);
        Self([flow.source[0], flow.source[1], flow.destination[0], flow.destination[1], rest])
    }

    #[inline(always)]
    pub fn vrf(&self) -> u32 {
        (self.0[4] >> 41) as u32
    }

    pub fn flow(&self) -> Flow {
        let [a, b, c, d, rest] = self.0;
        Flow {
            source: [a, b],
            destination: [c, d],
            source_port: (rest >> 16) as u16,
            destination_port: rest as u16,
            protocol: (rest >> 32) as u8,
            ipv6: (rest >> 40) as u8 & 1,
        }
    }
}

/// Which member a flow is pinned to.
///
/// The entry only points into the route's current group; the next hop always comes from the
/// group. A stale or torn entry therefore cannot send a packet where its route does not lead.
#[repr(C, align(64))]
pub struct FlowEntry {
    pub key: [U64; 5],
    pub seed: U64,
    pub fingerprint: U32,
    /// Where the member was last found in its group.
    pub position: U32,
    pub state: U32,
}

impl FlowEntry {
    /// Made for the replies to a flow that arrived.
    pub const REVERSE: u32 = 1;
    pub const FIN_SENT: u32 = 1 << 1;
    pub const FIN_RECEIVED: u32 = 1 << 2;
    pub const CLOSED: u32 = Self::FIN_SENT | Self::FIN_RECEIVED;

    #[inline(always)]
    pub fn key(&self) -> FlowKey {
        let [a, b, c, d, e] = &self.key;
        FlowKey([a.get(), b.get(), c.get(), d.get(), e.get()])
    }

    #[inline(always)]
    pub fn vrf(&self) -> u32 {
        FlowKey([0, 0, 0, 0, self.key[4].get()]).vrf()
    }
}

/// What the first fragment of a datagram told us.
#[repr(C)]
pub struct FragmentEntry {
    /// `deadline << 32 | fingerprint`.
    pub tag: U64,
    /// `protocol << 32 | source port << 16 | destination port`.
    pub ports: U64,
}

#[repr(C, align(64))]
pub struct FragmentBucket(pub [FragmentEntry; 4]);

/// Counters have a lane for each CPU and each worker, so that counting takes no lock.
#[repr(C)]
pub struct PortCounters {
    pub rx_packets: U64,
    pub rx_bytes: U64,
    pub tx_packets: U64,
    pub tx_bytes: U64,
}

#[repr(C, align(64))]
pub struct Counters {
    pub drops: [U64; 64],
    pub events: [U64; 16],
}
