//! The flow table: section 3.4.3 of draft-ietf-bess-service-chaining-05.
//!
//! [`pin`] is steps 1-3 and 7-9, which are the same act in the egress and the ingress VRF.
//! [`record_arrival`] is steps 5 and 6.
//!
//! A flow may lie in either of two buckets, and mostly lies at its [`home`] in the first. Its tag holds its deadline, so the datapath reuses
//! expired entries without the agent. A live entry is never evicted.

use super::ecmp::{eligible, takes_dscp};
use crate::hash::mix;
use crate::layout::{
    Config, FLOW_WAYS, FlowEntry, FlowKey, Group, MAX_MEMBERS, MAX_VRF_HOPS, Target, ticks,
};
use crate::meta::{Meta, identity};
use crate::tables::{NOTHING, Stage, Tables};
use crate::verdict::Event;
use crate::wire::{protocol, tcp};
use crate::word::{U64, merge_paths};

const WAYS: u32 = FLOW_WAYS as u32;

/// How long an entry stays reserved for a writer that died before it finished.
const CLAIM_TICKS: u32 = 8;

/// An entry may outlive its timeout by one part in this many, so that its deadline seldom moves.
const SLACK: u32 = 64;

/// The entry of the flow counts that holds their total; each VRF's follows.
pub const TOTAL: u32 = 0;

/// A universal hash (NH) under the host's secret, so that no guest can aim flows at one bucket.
#[inline(always)]
pub fn keyed_hash(config: &Config, key: &FlowKey) -> u64 {
    let term = |word: u64, secret: &U64| {
        let secret = secret.get();
        let low = (word as u32).wrapping_add(secret as u32);
        let high = ((word >> 32) as u32).wrapping_add((secret >> 32) as u32);
        u64::from(low) * u64::from(high)
    };
    let ([a, b, c, d, e], [v, w, x, y, z]) = (key.0, &config.secret);
    let sum = term(a, v).wrapping_add(term(b, w)).wrapping_add(term(c, x));
    mix(sum.wrapping_add(term(d, y)).wrapping_add(term(e, z)))
}

#[inline(always)]
fn bucket(config: &Config, key_hash: u64, choice: u32) -> u32 {
    let bits = if choice == 0 { key_hash >> 32 } else { key_hash & 0xffff_ffff };
    ((bits * u64::from(config.flow_buckets.get())) >> 32) as u32
}

/// The way that a flow takes if it is free, and where a lookup tries first.
#[inline(always)]
fn home(key_hash: u64) -> u32 {
    (key_hash >> 1) as u32 % WAYS
}

#[inline(always)]
fn holds(entry: &FlowEntry, key: &FlowKey) -> bool {
    let ([a, b, c, d, e], [v, w, x, y, z]) = (entry.key().0, key.0);
    (a ^ v) | (b ^ w) | (c ^ x) | (d ^ y) | (e ^ z) == 0
}

/// The fingerprint is odd, which tells it from an entry that is being written.
#[inline(always)]
pub fn tag(key_hash: u64, deadline: u32) -> u64 {
    u64::from(deadline) << 32 | (key_hash & 0xffff_ffff) | 1
}

#[inline(always)]
pub fn deadline(tag: u64) -> u32 {
    (tag >> 32) as u32
}

#[inline(always)]
pub fn tag_of(tables: &impl Tables, index: u32) -> Option<&U64> {
    tables.flow_tags(index / WAYS)?.0.get((index % WAYS) as usize)
}

/// The index of the live entry for `meta.key`.
#[inline(always)]
pub fn find(tables: &impl Tables, meta: &mut Meta) -> Option<u32> {
    let config = tables.config_at(0)?;
    meta.now = ticks(tables.now());
    meta.key_hash = keyed_hash(config, &meta.key);
    let fingerprint = tag(meta.key_hash, 0) as u32;
    let likeliest = bucket(config, meta.key_hash, 0) * WAYS + home(meta.key_hash);
    let entry = tables.flow_entry(likeliest)?;
    if entry.deadline.get() > meta.now && holds(entry, &meta.key) {
        return Some(likeliest);
    }
    for choice in 0..2 {
        let bucket = bucket(config, meta.key_hash, choice);
        for (way, tag) in tables.flow_tags(bucket)?.0.iter().enumerate() {
            let tag = tag.get();
            if tag as u32 == fingerprint && deadline(tag) >= meta.now {
                let index = bucket * WAYS + way as u32;
                if holds(tables.flow_entry(index)?, &meta.key) {
                    return Some(index);
                }
            }
        }
    }
    None
}

/// Reserves an entry for `meta.key`, which [`find`] has just missed.
#[inline(always)]
pub fn claim(tables: &impl Tables, meta: &mut Meta) -> Option<u32> {
    let config = tables.config_at(0)?;
    let vrf = meta.key.vrf();
    let (total, own) = (tables.flow_count(TOTAL)?, tables.flow_count(vrf + 1)?);
    let table_full = total.get() as i64 >= i64::from(config.flow_capacity.get());
    let vrf_full = own.get() as i64 >= i64::from(tables.vrf(vrf)?.max_flows.get());

    let (mut index, mut seen) = (NOTHING, 0);
    'search: for choice in 0..2 {
        let bucket = bucket(config, meta.key_hash, choice);
        let tags = tables.flow_tags(bucket)?;
        for step in 0..WAYS {
            // Or the compiler keeps every way on the stack for the second bucket.
            merge_paths(meta);
            let way = (home(meta.key_hash) + step) % WAYS;
            seen = tags.0.get(way as usize)?.get();
            let candidate = bucket * WAYS + way;
            let usable = if seen == 0 {
                !(table_full | vrf_full)
            } else {
                deadline(seen) < meta.now
                    && (!vrf_full || tables.flow_entry(candidate)?.vrf() == vrf)
            };
            if usable {
                index = candidate;
                break 'search;
            }
        }
    }
    if index == NOTHING {
        meta.note(if vrf_full && !table_full {
            Event::FlowLimitReached
        } else {
            Event::FlowTableFull
        });
        return None;
    }

    let entry = tables.flow_entry(index)?;
    // The loser of a race follows the hash this once.
    if !tag_of(tables, index)?.replace(seen, u64::from(meta.now + CLAIM_TICKS) << 32) {
        return None;
    }
    if seen == 0 {
        total.add_shared(1);
    } else {
        tables.flow_count(entry.vrf() + 1)?.add_shared(-1);
    }
    own.add_shared(1);
    entry.deadline.set(0);
    for (shared, word) in entry.key.iter().zip(meta.key.0) {
        shared.set(word);
    }
    Some(index)
}

/// Where the member that entry `index` names now stands in the group, if it is still there.
#[inline(always)]
pub fn locate(tables: &impl Tables, meta: &mut Meta, index: u32) -> Option<u32> {
    let entry = tables.flow_entry(index)?;
    let (fingerprint, seed) = (entry.fingerprint.get(), entry.seed.get());
    // The same next hop, or else the same `order` under a new label or encapsulation.
    meta.cursor = NOTHING;
    for position in 0..MAX_MEMBERS {
        if position >= meta.members {
            break;
        }
        let member = tables.member(meta.first_member.wrapping_add(position))?;
        if member.fingerprint.get() == fingerprint {
            return Some(position);
        }
        if member.seed.get() == seed {
            meta.cursor = position;
        }
        merge_paths(meta);
    }
    (meta.cursor != NOTHING).then_some(meta.cursor)
}

/// The member of entry `index`, if it is still in the group and eligible.
#[inline(always)]
fn pinned(tables: &impl Tables, meta: &mut Meta, index: u32) -> Option<u32> {
    let entry = tables.flow_entry(index)?;
    let mut position = entry.position.get();
    let mut member = tables.member(meta.first_member.wrapping_add(position));
    if position >= meta.members || member?.fingerprint.get() != entry.fingerprint.get() {
        position = Stage::Locate.call(tables, meta, index)?;
        member = tables.member(meta.first_member.wrapping_add(position));
        point(tables, meta, entry, position)?;
    }
    (takes_dscp(tables, meta, member?, position)
        && eligible(tables, meta, Target(member?.target.get()), false))
    .then_some(position)
}

#[inline(always)]
fn point(tables: &impl Tables, meta: &Meta, entry: &FlowEntry, position: u32) -> Option<()> {
    let member = tables.member(meta.first_member.wrapping_add(position))?;
    entry.seed.set(member.seed.get());
    entry.fingerprint.set(member.fingerprint.get());
    entry.position.set(position);
    Some(())
}

/// Whether the packet starts a new connection on the ports of one that has closed.
#[inline(always)]
pub fn reopens(meta: &Meta, state: u32) -> bool {
    state & FlowEntry::CLOSED == FlowEntry::CLOSED
        && meta.control & (tcp::SYN | tcp::ACK) == tcp::SYN
        && meta.identity == identity::OWN
}

/// Notes a packet of the flow, whose FIN would set `fin`, and publishes the entry.
#[inline(always)]
fn touch(tables: &impl Tables, meta: &Meta, index: u32, mut state: u32, fin: u32) -> Option<()> {
    let (config, entry) = (tables.config_at(0)?, tables.flow_entry(index)?);
    let mut timeout = &config.idle_timeout;
    if meta.flow.protocol == protocol::TCP {
        if meta.control & tcp::RST != 0 {
            state |= FlowEntry::CLOSED;
        } else if meta.control & tcp::FIN != 0 {
            state |= fin;
        }
        // Opening and half-closed connections get the ordinary timeout.
        match state & FlowEntry::CLOSED {
            FlowEntry::CLOSED => timeout = &config.closed_timeout,
            0 if meta.control & tcp::SYN == 0 => timeout = &config.tcp_timeout,
            _ => {}
        }
    }
    // Most packets change nothing, and must not take the cache lines from other CPUs.
    if entry.state.get() != state {
        entry.state.set(state);
    }
    let (earliest, slack) = (meta.now.wrapping_add(timeout.get()), timeout.get() / SLACK);
    if entry.deadline.get().wrapping_sub(earliest) <= slack {
        return Some(());
    }
    let (shared, until) = (tag_of(tables, index)?, earliest.wrapping_add(slack));
    let (old, new) = (shared.get(), tag(meta.key_hash, until));
    let ours = old as u32 == new as u32 || (old as u32 == 0 && old != 0);
    entry.deadline.set(if ours && shared.replace(old, new) { until } else { 0 });
    Some(())
}

/// The member for a flow on a sticky route: the recorded one, or else the hash's, now recorded.
#[inline(always)]
pub fn pin(tables: &impl Tables, meta: &mut Meta, options: u32) -> Option<u32> {
    meta.key = FlowKey::new(meta.vrf, &meta.flow);
    let found = Stage::FindFlow.call(tables, meta, 0);
    let own = meta.identity == identity::OWN;
    if let Some(index) = found {
        let state = tables.flow_entry(index)?.state.get();
        if !reopens(meta, state)
            && let Some(position) = pinned(tables, meta, index)
        {
            if own {
                touch(tables, meta, index, state, FlowEntry::FIN_SENT);
            }
            return Some(position);
        }
    }
    let position = Stage::Choose.call(tables, meta, options)?;
    if own {
        record(tables, meta, found, position, 0, FlowEntry::FIN_SENT);
    }
    Some(position)
}

#[inline(always)]
fn record(
    tables: &impl Tables,
    meta: &mut Meta,
    found: Option<u32>,
    position: u32,
    state: u32,
    fin: u32,
) -> Option<()> {
    let index = found.or_else(|| Stage::ClaimFlow.call(tables, meta, 0))?;
    point(tables, meta, tables.flow_entry(index)?, position)?;
    touch(tables, meta, index, state, fin)
}

/// Follows the reply to this packet from `vrf`, and pins it at each sticky route to the member
/// that the packet came from.
#[inline(always)]
pub fn record_arrival(tables: &impl Tables, meta: &mut Meta, mut vrf: u32) -> Option<u32> {
    if meta.identity != identity::OWN || meta.in_port == NOTHING {
        return None;
    }
    meta.reply_vrf = tables.vrf(meta.in_vrf)?.reply.get();
    for _ in 0..MAX_VRF_HOPS {
        let (routes, source) = meta.lookup(vrf, true);
        let mut target = tables.longest_match(routes, source);
        if target.kind() == Target::GROUP {
            meta.key = FlowKey::new(vrf, &meta.flow.reversed());
            let position = Stage::PinReply.call(tables, meta, target.index())?;
            target = Target(tables.member(meta.first_member.wrapping_add(position))?.target.get());
        }
        if target.kind() != Target::VRF {
            break;
        }
        vrf = target.index();
    }
    None
}

/// The member of `group` that the reply, `meta.key`, is pinned to.
#[inline(always)]
pub fn pin_reply(tables: &impl Tables, meta: &mut Meta, group: u32) -> Option<u32> {
    let group = tables.group(group)?;
    let options = group.options.get();
    if options & Group::STICKY == 0 {
        return None;
    }
    meta.first_member = group.first.get();
    meta.members = group.count.get().into();

    let found = Stage::FindFlow.call(tables, meta, 0);
    if let Some(index) = found {
        let state = tables.flow_entry(index)?.state.get();
        // Only the answering side follows a flow that moves. If both did, they could swap
        // members for ever.
        let answering = state & FlowEntry::REVERSE != 0;
        meta.backwards = answering.into();
        let position = pinned(tables, meta, index);
        if (position.is_some() || !answering) && !reopens(meta, state) {
            touch(tables, meta, index, state, FlowEntry::FIN_RECEIVED);
            return position;
        }
    }
    meta.backwards = 1;
    let position = Stage::Choose.call(tables, meta, options.into())?;
    record(tables, meta, found, position, FlowEntry::REVERSE, FlowEntry::FIN_RECEIVED);
    Some(position)
}
