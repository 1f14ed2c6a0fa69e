//! Flowspec filters (RFC 8955) on the packets that enter a VRF from its ports.
//!
//! Like the classifier, it intersects the sets of rules that each field satisfies.

use super::{Context, entry};
use crate::layout::{FilterField, FilterVerdict, Policer, RULE_WORDS, Target, Vrf, fragment_bit};
use crate::meta::{Meta, fragment};
use crate::packet::Packet;
use crate::tables::{NOTHING, Stage, Tables};
use crate::trie::root::{self, Field};
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{Address, protocol};
use crate::word::merge_paths;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Returns where the lookups start, unless the VRF's own rules say otherwise.
    #[inline(always)]
    pub(super) fn filter(&mut self) -> Step<Target> {
        P::expect_common(false)?;
        self.meta.marked_tos = self.meta.ip.tos;
        let word = entry(self.tables.vrf(self.meta.vrf))?.filter.get();
        let Some(filter) = (word & !Vrf::JUDGES_SEGMENTS).checked_sub(1) else {
            return Ok(self.meta.entry);
        };
        if word & Vrf::JUDGES_SEGMENTS != 0 && self.packet.segment_size() != 0 {
            return Err(Verdict::DEFER);
        }
        self.read_header_fields()?;
        merge_paths(self.meta);
        let target = Target(entry(Stage::Filter.call(self.tables, self.meta, filter))?);
        match target {
            Target::NONE => Ok(self.meta.entry),
            Target::DISCARD => Err(Reason::Filtered.into()),
            Target::PRESENT => Err(Reason::RateLimited.into()),
            _ => Ok(target),
        }
    }

    /// Notes the fields that no other stage needs.
    #[inline(always)]
    fn read_header_fields(&mut self) -> Step {
        let ip = &self.meta.ip;
        self.meta.ip_head = self.packet.header::<8>(ip.start)?.get64::<0>();
        let readable = ip.fragment != fragment::LATER && ip.payload + 4 <= ip.end;
        let transport = if readable { self.packet.window::<4>(ip.payload) } else { None };
        self.meta.transport_head = transport.map_or(u64::MAX, |header| header.get32::<0>().into());
        Ok(())
    }
}

/// A field of the packet itself, even if it is an error that travels with another flow.
#[inline(always)]
fn value(meta: &Meta, field: FilterField) -> u32 {
    let (ip, head) = (&meta.ip, meta.transport_head as u32);
    let given = |applies: bool, value: u32| {
        if applies && meta.transport_head != u64::MAX { value } else { FilterField::ABSENT }
    };
    let ports = matches!(ip.protocol, protocol::TCP | protocol::UDP);
    let icmp = ip.protocol == if ip.is_ipv6() { protocol::ICMPV6 } else { protocol::ICMP };
    match field {
        FilterField::Protocol => ip.protocol.into(),
        FilterField::SourcePort => given(ports, head >> 16),
        FilterField::DestinationPort => given(ports, head & 0xffff),
        FilterField::IcmpType => given(icmp, head >> 24),
        FilterField::IcmpCode => given(icmp, head >> 16 & 0xff),
        FilterField::TcpFlags => given(ip.protocol == protocol::TCP, meta.control.into()),
        FilterField::Length => ip.size(),
        FilterField::Dscp => u32::from(ip.tos >> 2),
        FilterField::FlowLabel => (meta.ip_head >> 32) as u32 & 0xf_ffff,
        FilterField::Fragment => {
            let may_not = !ip.is_ipv6() && meta.ip_head & 0x4000 != 0;
            let position = match ip.fragment {
                fragment::WHOLE => 0,
                fragment::FIRST => fragment_bit::FIRST,
                _ if ip.more_fragments != 0 => fragment_bit::LATER,
                _ => fragment_bit::LATER | fragment_bit::LAST,
            };
            position | if may_not { fragment_bit::DONT } else { 0 }
        }
    }
}

#[inline(always)]
fn narrow(tables: &impl Tables, meta: &mut Meta, trie: u32, key: Address) -> Option<()> {
    let set = tables.rule_set(tables.longest_match(trie, key).index())?;
    for (matching, bits) in meta.matching.iter_mut().zip(&set.0) {
        *matching &= bits.get();
    }
    merge_paths(meta);
    Some(())
}

/// Applies the first rule that matches, and returns its target: `NONE` to go on as usual, and
/// `PRESENT` for a packet beyond its rate.
#[inline(always)]
pub fn judge(tables: &impl Tables, meta: &mut Meta, filter: u32) -> Option<u32> {
    (meta.matching, meta.cursor) = ([u64::MAX; RULE_WORDS], NOTHING);
    let (source, destination) = if meta.ip.is_ipv6() {
        (Field::Source6, Field::Destination6)
    } else {
        (Field::Source4, Field::Destination4)
    };
    narrow(tables, meta, root::rules(filter, source), meta.ip.source)?;
    narrow(tables, meta, root::rules(filter, destination), meta.ip.destination)?;
    for field in FilterField::ALL {
        let key = u64::from(field.key(value(meta, field))) << (64 - FilterField::KEY_BITS);
        narrow(tables, meta, root::rules(filter, Field::Service), [key, 0])?;
    }
    let Some((word, bits)) = meta.matching.iter().enumerate().find(|(_, bits)| **bits != 0) else {
        return Some(0);
    };
    // BPF has no instruction for the trailing zeros.
    meta.cursor = word as u32 * 64 + (bits.wrapping_sub(1) & !bits).count_ones();
    merge_paths(meta);
    let first = tables.action(filter)?.get() as u32;
    let verdict = FilterVerdict(tables.action(first.wrapping_add(meta.cursor))?.get());
    if verdict.policer() != 0 {
        if tables.action(verdict.policer() + 1)?.get() > tables.now().wrapping_add(Policer::BURST) {
            return Some(Target::PRESENT.0);
        }
        meta.policer = verdict.policer();
        meta.events |= Meta::POLICED;
    }
    if let Some(dscp) = verdict.mark() {
        meta.marked_tos = dscp << 2 | meta.ip.tos & 3;
    }
    Some(verdict.target().0)
}

/// Charges a packet that has left. Charging sooner would count twice what a hook hands on.
#[inline(always)]
pub fn charge(tables: &impl Tables, meta: &Meta) -> Option<()> {
    let cost = Policer(tables.action(meta.policer)?.get()).cost(meta.ip.size());
    let (paid_off, now) = (tables.action(meta.policer.wrapping_add(1))?, tables.now());
    let seen = paid_off.get();
    if seen >= now || !paid_off.replace(seen, now.wrapping_add(cost)) {
        paid_off.add_shared(cost as i64);
    }
    Some(())
}
