//! What the benchmark and its kernel programs share.

#![no_std]

/// The reflector sends this many different frames in turn.
pub const TEMPLATES: u32 = 1024;

/// The first bytes of a frame.
pub type Template = [u64; 16];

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
}
