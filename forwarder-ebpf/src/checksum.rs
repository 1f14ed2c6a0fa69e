//! The Internet checksum (RFC 1071), over numbers in network order.

use crate::wire::Address;

/// Folds a sum of 16- or 32-bit words to 16 bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Adding a number to its own rotation leaves the end-around sum in the upper half.
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

#[inline(always)]
pub fn finish(sum: u64) -> u16 {
    !fold(sum)
}

#[inline(always)]
pub fn halves(value: u64) -> u64 {
    (value >> 32) + (value & 0xffff_ffff)
}

#[inline(always)]
pub fn address(address: Address) -> u64 {
    halves(address[0]) + halves(address[1])
}

/// The sum of the TCP, UDP or ICMPv6 pseudo-header, for either family.
#[inline(always)]
pub fn pseudo_header(source: Address, destination: Address, protocol: u8, len: u32) -> u64 {
    address(source) + address(destination) + u64::from(protocol) + u64::from(len)
}

/// The checksum after a field changed from `old` to `new` (RFC 1624, equation 3).
#[inline(always)]
pub fn update(checksum: u16, old: u16, new: u16) -> u16 {
    finish(u64::from(!checksum) + u64::from(!old) + u64::from(new))
}
