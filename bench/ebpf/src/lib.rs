//! What the benchmark and its kernel programs share.

#![no_std]

/// The reflector sends this many different frames in turn.
pub const TEMPLATES: u32 = 1024;

/// The first bytes of a frame.
pub type Template = [u64; 16];

/// Each CPU has its own.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Control {
    /// Frames that came out with the expected length, and with any other.
    pub delivered: u64,
    pub wrong: u64,
    pub in_len: u32,
    pub out_len: u32,
    /// Where the reflector sends frames. Zero ends the run.
    pub inject: u32,
    /// Where the bare redirect sends them.
    pub onwards: u32,
    /// If it is not zero, each frame goes to a random one of this many routes.
    pub scatter: u32,
    /// If it is not zero, each frame gets ports that no other has had.
    pub fresh: u32,
}

/// The address of route `number` of a million: distinct /24s, scattered over 16.0.0.0 to 47.255.255.0.
#[inline(always)]
pub const fn scattered(number: u32) -> u32 {
    (16 << 24) + ((number.wrapping_mul(0x9e37_79b1) & 0x1f_ffff) << 8)
}
