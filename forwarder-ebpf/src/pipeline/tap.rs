//! Which packets are copied for a trace or a mirror. Only the hook that finishes a packet asks.

use super::Context;
use crate::layout::{Config, MAX_TRACES, Port, TraceFilter};
use crate::meta::{Ip, Meta};
use crate::packet::Packet;
use crate::tables::{NOTHING, Tables};
use crate::verdict::{Step, Verdict};
use crate::word::merge_paths;

/// The fates of a packet that are no drop reason.
pub const SENT: u32 = 0;
const CONSUMED: u32 = 63;

/// Among the bits of the traces that want a packet: so does the mirror of the port that it came
/// by, or that it leaves by. A header has only the first, for either.
pub const MIRROR: u32 = 1 << MAX_TRACES;
const MIRROR_OUT: u32 = MIRROR << 1;

#[inline(always)]
pub fn fate(verdict: Verdict) -> u32 {
    match verdict.reason_number() {
        0 if verdict != Verdict::SEND => CONSUMED,
        number => number,
    }
}

/// What goes in front of a frame's copy.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct CopyHeader {
    /// On the monotonic clock.
    pub time: u64,
    pub wanted: u32,
    pub fate: u32,
    pub in_port: u32,
    pub out_port: u32,
    pub vrf: u32,
    /// Of the whole frame.
    pub len: u32,
    /// It is the frame as it left, not as it arrived.
    pub left: u64,
}

impl CopyHeader {
    /// `None` if nobody wants this copy. `selected` is the result of [`select`].
    #[inline(always)]
    pub fn new(meta: &Meta, verdict: Verdict, selected: u32, left: bool, len: u32) -> Option<Self> {
        let wanted = if left {
            selected & (MIRROR - 1) | (selected & MIRROR_OUT) >> 1
        } else {
            selected & !MIRROR_OUT
        };
        (wanted != 0 && (!left || verdict == Verdict::SEND)).then_some(Self {
            time: 0,
            wanted,
            fate: fate(verdict),
            in_port: meta.in_port,
            out_port: meta.out_port,
            vrf: if left { meta.vrf } else { meta.in_vrf },
            len,
            left: left.into(),
        })
    }
}

#[inline(always)]
fn has_address(filter: &TraceFilter, ip: &Ip) -> bool {
    let ([high, low], [mask_high, mask_low]) = (filter.address.get(), filter.mask.get());
    let inside =
        |address: [u64; 2]| (address[0] & mask_high ^ high) | (address[1] & mask_low ^ low) == 0;
    filter.family.get() == 1 + u32::from(ip.ipv6) && (inside(ip.source) || inside(ip.destination))
}

/// Each test is decided before the next starts. The verifier follows every combination of
/// results that are kept for later.
#[inline(always)]
fn wants(filter: &TraceFilter, meta: &mut Meta, fate: u32) -> bool {
    let is = |wanted: u32, index: u32| wanted == index.wrapping_add(1);
    if filter.fates.get() >> (fate & 63) & 1 == 0 {
        return false;
    }
    let port = filter.port.get();
    if !(port == 0 || is(port, meta.in_port) || fate == SENT && is(port, meta.out_port)) {
        return false;
    }
    merge_paths(meta);
    let vrf = filter.vrf.get();
    if !(vrf == 0 || is(vrf, meta.in_vrf) || is(vrf, meta.vrf)) {
        return false;
    }
    merge_paths(meta);
    filter.family.get() == 0 || has_address(filter, &meta.ip) || has_address(filter, &meta.outer)
}

/// A bit for each trace and mirror that wants a packet whose end was `fate`.
#[inline(always)]
pub fn select(tables: &impl Tables, meta: &mut Meta, fate: u32) -> Option<u32> {
    let mirrored = |port: u32| tables.port(port).is_some_and(|port| port.has(Port::MIRRORED));
    meta.cursor = if mirrored(meta.in_port) { MIRROR } else { 0 }
        | if fate == SENT && mirrored(meta.out_port) { MIRROR_OUT } else { 0 };
    for index in 0..MAX_TRACES {
        merge_paths(meta);
        if wants(tables.trace_filter(index)?, meta, fate) {
            meta.cursor |= 1 << index;
        }
    }
    Some(meta.cursor)
}

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Keeps the frame as it arrived, if anyone may want it.
    #[inline(always)]
    pub(super) fn tap(&mut self) -> Step {
        if P::COMMON {
            return P::expect_common(!self.config.has(Config::TRACING));
        }
        if self.config.has(Config::TRACING | Config::MIRRORING) {
            // An early drop must not be matched by what the packet before it left here.
            (self.meta.in_vrf, self.meta.vrf, self.meta.ip.ipv6, self.meta.outer.ipv6) =
                (NOTHING, NOTHING, u8::MAX, u8::MAX);
            self.meta.events |= Meta::TAPPED;
            self.packet.keep_copy();
        }
        P::merge_paths(self.meta);
        Ok(())
    }

    /// A mirror gets frames as they are on a wire: in segments, and with their checksums.
    #[inline(always)]
    pub(super) fn finish_for_mirror(&self, port: &Port) -> Step {
        let mirrored = port.has(Port::MIRRORED);
        P::expect_common(!mirrored)?;
        if mirrored && self.packet.may_be_unfinished() { Err(Verdict::DEFER) } else { Ok(()) }
    }
}
