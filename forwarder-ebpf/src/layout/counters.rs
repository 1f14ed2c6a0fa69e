//! What is counted, and what is traced.

use super::SharedAddress;
use crate::word::{U32, U64};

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

#[repr(C, align(64))]
pub struct SliceCounters {
    pub packets: U64,
    pub bytes: U64,
    pub fallen_back: U64,
    pub dropped: U64,
}

#[repr(C)]
pub struct Meter {
    pub packets: U64,
    pub bytes: U64,
}

/// The packets that one trace wants. Zero is any, but in `fates`.
#[repr(C)]
pub struct TraceFilter {
    /// A bit for each drop reason, and bit 0 for packets that are sent.
    pub fates: U64,
    pub address: SharedAddress,
    pub mask: SharedAddress,
    /// These are one more than an index, or than [`crate::meta::Ip::ipv6`].
    pub port: U32,
    pub vrf: U32,
    pub family: U32,
}
