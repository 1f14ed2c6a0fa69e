//! The entries of the flow and fragment tables.

use super::FLOW_WAYS;
use crate::hash::Flow;
use crate::word::{U32, U64};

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
    /// The deadline in its tag, or zero. It spares most packets the tags' page.
    pub deadline: U32,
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
