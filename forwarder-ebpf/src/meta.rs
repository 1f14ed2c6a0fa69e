//! What the pipeline has learnt about one packet.
//!
//! In BPF this lives in a per-CPU map and is not cleared between packets: each stage writes a
//! field before a later one reads it. Flags are integers so that any bytes are a valid value.

use crate::hash::{Flow, field};
use crate::layout::{FlowKey, RULE_WORDS, Target};
use crate::trie::root;
use crate::verdict::Event;
use crate::wire::{Address, ether};

pub mod fragment {
    pub const WHOLE: u8 = 0;
    pub const FIRST: u8 = 1;
    pub const LATER: u8 = 2;
}

/// An IPv4 or IPv6 header with its options or extension headers.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Ip {
    pub source: Address,
    pub destination: Address,
    /// Offsets in the frame of the header, its payload and the packet's end.
    pub start: u32,
    pub payload: u32,
    pub end: u32,
    pub fragment_id: u32,
    pub ipv6: u8,
    pub protocol: u8,
    pub ttl: u8,
    pub tos: u8,
    pub fragment: u8,
    /// In a later fragment: it is not the last.
    pub more_fragments: u8,
    /// An authentication header covers the payload.
    pub authenticated: u8,
}

impl Ip {
    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.ipv6 != 0
    }

    /// The length of the whole IP packet.
    #[inline(always)]
    pub fn size(&self) -> u32 {
        self.end.wrapping_sub(self.start)
    }

    #[inline(always)]
    pub fn payload_size(&self) -> u32 {
        self.end.wrapping_sub(self.payload)
    }
}

/// The guest's own Ethernet header, in a layer-2 VRF.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Ethernet {
    pub destination: u64,
    pub source: u64,
    pub kind: u16,
}

impl Ethernet {
    #[inline(always)]
    pub fn is_ip(&self) -> bool {
        self.kind == ether::IPV4 || self.kind == ether::IPV6
    }
}

/// The best bid so far among the members of a group.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Auction {
    pub flow_hash: u64,
    pub winner: u32,
    pub cost: u32,
    pub weight: u32,
    pub rank: u32,
}

/// How well [`Meta::flow`] is known.
pub mod identity {
    pub const OWN: u8 = 0;
    /// An ICMP error, which travels with the flow that it quotes.
    pub const QUOTED: u8 = 1;
    /// A later fragment, whose first fragment has not been seen.
    pub const UNMATCHED: u8 = 2;
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Meta {
    /// The guest's packet.
    pub ip: Ip,
    pub flow: Flow,
    /// The hash of all of `flow`, or zero until it is needed.
    pub hash: u64,
    pub in_port: u32,
    pub out_port: u32,
    /// The length of the frame as it arrived, and as it leaves.
    pub in_len: u32,
    pub out_len: u32,
    /// The VRF where the packet entered this host, and the one that it has reached.
    pub in_vrf: u32,
    pub vrf: u32,
    /// Where the port or label sent the packet.
    pub entry: Target,
    /// The port, remote or transit label that it leaves by.
    pub exit: Target,
    /// The limit that a too-big packet broke.
    pub mtu: u32,
    /// A bit for each [`Event`].
    pub events: u32,
    /// That of the port, plus one, if it has one.
    pub classifier: u32,
    /// Where replies to the VRF in which the packet entered are looked up.
    pub reply_vrf: u32,
    pub tunnelled: u8,
    pub bridged: u8,
    pub identity: u8,
    /// TCP's flags, or the ICMP type.
    pub control: u8,
    /// Restricts the choice of member to those that lead back to where the packet came from.
    pub backwards: u8,
    /// If `bridged`.
    pub ethernet: Ethernet,
    /// The tunnel's header, if `tunnelled`.
    pub outer: Ip,
    /// The header that an ICMP error quotes.
    pub quoted: Ip,
    /// The flow entry being looked for, its keyed hash, and the time.
    pub key: FlowKey,
    pub key_hash: u64,
    pub now: u32,
    /// The group being searched.
    pub first_member: u32,
    pub members: u32,
    pub auction: Auction,
    /// What a loop has reached or found, kept here so that its iterations verify alike.
    pub cursor: u32,
    pub mss_option: u32,

    /// For the filter: the first 8 bytes of the IP header, the first 4 of its payload or else all
    /// ones, and the rules that still match.
    pub ip_head: u64,
    pub transport_head: u64,
    pub matching: [u64; RULE_WORDS],
    /// What the filter wants the packet to leave with.
    pub marked_tos: u8,
    /// The rate limit to charge, if `events` has [`Self::POLICED`].
    pub policer: u32,

    /// For a label stack: its lane, its lowest entry, and how many stand above that.
    pub lane: u32,
    pub label: u32,
    pub pushed: u32,
    /// The counters of its slice, plus one, if `events` has [`Self::SLICED`].
    pub slice: u32,
    /// The meters of its last four members, if `events` has [`Self::METERED`].
    pub meters: u64,
}

impl Meta {
    /// Bits of `events` that are no [`Event`]s, so that other packets pay for no further test.
    pub const POLICED: u32 = 1 << 31;
    pub const SLICED: u32 = 1 << 30;
    /// Its slice has no lane that is up.
    pub const OFF_SLICE: u32 = 1 << 29;
    /// The hook has kept a copy of the frame as it arrived.
    pub const TAPPED: u32 = 1 << 28;
    pub const METERED: u32 = 1 << 27;

    /// The trie in `vrf`, and the key in it, for the packet or for its reply.
    #[inline(always)]
    pub fn lookup(&self, vrf: u32, reply: bool) -> (u32, Address) {
        if self.bridged != 0 {
            (
                root::macs(vrf),
                [if reply { self.ethernet.source } else { self.ethernet.destination } << 16, 0],
            )
        } else {
            (
                root::routes(vrf, self.ip.is_ipv6()),
                if reply { self.ip.source } else { self.ip.destination },
            )
        }
    }

    #[inline(always)]
    pub fn flow_hash(&mut self) -> u64 {
        if self.hash == 0 {
            self.hash = self.flow.hash(field::ALL);
        }
        self.hash
    }

    #[inline(always)]
    pub fn note(&mut self, event: Event) {
        self.events |= 1 << event as u32;
    }
}
