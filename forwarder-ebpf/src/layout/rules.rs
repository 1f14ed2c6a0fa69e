//! The entries of classifiers and flowspec filters.

use super::{RULE_WORDS, Target};
use crate::word::U64;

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
