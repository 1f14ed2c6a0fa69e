//! The flow hash and the weighted rendezvous choice.
//!
//! Hosts on different releases must agree on all of this, so the values are fixed for good by
//! the golden vectors in `forwarder`. Integers only: every CPU gives the same result.

use crate::wire::Address;

/// Which parts of a packet the hash reads. The bits are those of the Load Balance community.
pub mod field {
    pub const SOURCE: u8 = 0x80;
    pub const DESTINATION: u8 = 0x40;
    pub const PROTOCOL: u8 = 0x20;
    pub const SOURCE_PORT: u8 = 0x10;
    pub const DESTINATION_PORT: u8 = 0x08;
    pub const ALL: u8 = SOURCE | DESTINATION | PROTOCOL | SOURCE_PORT | DESTINATION_PORT;
}

/// 2^64 divided by the golden ratio.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// A bijection in which every input bit reaches every output bit (Stafford's variant 13).
#[inline(always)]
pub const fn mix(x: u64) -> u64 {
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Flow {
    pub source: Address,
    pub destination: Address,
    pub source_port: u16,
    pub destination_port: u16,
    pub protocol: u8,
    pub ipv6: u8,
}

impl Flow {
    #[inline(always)]
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_port: self.destination_port,
            destination_port: self.source_port,
            ..*self
        }
    }

    /// Symmetric, because the two ends are hashed alike and then added.
    #[inline(always)]
    pub fn hash(&self, fields: u8) -> u64 {
        let has = |field: u8| fields & field != 0;
        let source = endpoint(
            if has(field::SOURCE) { self.source } else { [0; 2] },
            if has(field::SOURCE_PORT) { self.source_port } else { 0 },
        );
        let destination = endpoint(
            if has(field::DESTINATION) { self.destination } else { [0; 2] },
            if has(field::DESTINATION_PORT) { self.destination_port } else { 0 },
        );
        let protocol = if has(field::PROTOCOL) { self.protocol } else { 0 };
        source.wrapping_add(destination).wrapping_add(u64::from(protocol).wrapping_mul(SPREAD))
    }
}

#[inline(always)]
fn endpoint([high, low]: Address, port: u16) -> u64 {
    // mix(0) is 0, so IPv4 may skip it.
    let low = if low == 0 { 0 } else { mix(low) };
    mix((high ^ low).wrapping_add(u64::from(port).wrapping_mul(SPREAD)))
}

/// What a member with this identity mixes into each flow's hash.
pub const fn seed(identity: u64, salt: u32) -> u64 {
    mix(mix(identity.wrapping_add(SPREAD)) ^ (salt as u64).wrapping_mul(SPREAD))
}

/// A member's bid for a flow: exponentially distributed, so that the lowest `cost / weight` falls
/// to each member in exact proportion to its weight.
#[inline(always)]
pub fn cost(flow_hash: u64, seed: u64) -> u32 {
    let uniform = mix(flow_hash ^ seed);
    let [start, rise] = CURVE.get((uniform >> 56) as usize).copied().unwrap_or_default();
    start.wrapping_add(((u64::from(rise) * ((uniform >> 32) & 0xff_ffff)) >> 24) as u32)
}

/// Whether `cost / weight` is below `best_cost / best_weight`.
#[inline(always)]
pub fn outbids(cost: u32, weight: u32, best_cost: u32, best_weight: u32) -> bool {
    u64::from(cost) * u64::from(best_weight) < u64::from(best_cost) * u64::from(weight)
}

/// -log2(1 - x) in 256 straight pieces, as start and rise, with 28 fraction bits.
static CURVE: [[u32; 2]; 256] = curve();

#[expect(clippy::indexing_slicing, reason = "evaluated by the compiler")]
const fn curve() -> [[u32; 2]; 256] {
    let mut pieces = [[0; 2]; 256];
    let mut i = 0;
    while i < 256 {
        let start = (8 << 28) - log2(256 - i as u64);
        // The last piece has no end; a rise of 2 / ln 2 gives it the right mean.
        let rise = if i == 255 { 774_541_002 } else { (8 << 28) - log2(255 - i as u64) - start };
        pieces[i] = [start, rise];
        i += 1;
    }
    pieces
}

/// With 28 fraction bits, found one at a time by squaring.
const fn log2(n: u64) -> u32 {
    let mut result = n.ilog2();
    let mut mantissa = (n as u128) << (62 - result);
    let mut bit = 0;
    while bit < 28 {
        mantissa = (mantissa * mantissa) >> 62;
        let carry = (mantissa >> 63) as u32;
        mantissa >>= carry;
        result = (result << 1) | carry;
        bit += 1;
    }
    result
}
