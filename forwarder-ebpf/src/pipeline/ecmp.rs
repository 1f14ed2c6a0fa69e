//! Weighted rendezvous hashing over the members of a group (section 3.4.2 of
//! draft-ietf-bess-service-chaining-05).
//!
//! Each member bids for the flow and the lowest bid wins. A bid depends on nothing but the flow
//! and that member, so no flow moves between members that stay, and a dead member needs no new
//! table: it is passed over.

use crate::hash::{self, field};
use crate::layout::{MAX_MEMBERS, Member, Port, Target};
use crate::meta::{Auction, Meta};
use crate::tables::{NOTHING, Stage, Tables};
use crate::wire::same;

/// The position of the winner among `meta.members`. The low byte of `options` has the fields.
#[inline(always)]
pub fn choose(tables: &impl Tables, meta: &mut Meta, options: u32) -> Option<u32> {
    let fields = options as u8;
    meta.auction.flow_hash = match (fields, meta.backwards) {
        (field::ALL, _) => meta.flow_hash(),
        (_, 0) => meta.flow.hash(fields),
        _ => meta.flow.reversed().hash(fields),
    };
    meta.auction.winner = NOTHING;
    meta.auction.weight = 0;
    for position in 0..MAX_MEMBERS {
        if position >= meta.members || Stage::Bid.call(tables, meta, position).is_none() {
            break;
        }
    }
    (meta.auction.winner != NOTHING).then_some(meta.auction.winner)
}

/// Lets one member bid. `None` when no later member can win.
#[inline(always)]
pub fn bid(tables: &impl Tables, meta: &mut Meta, position: u32) -> Option<u32> {
    let member = tables.member(meta.first_member.wrapping_add(position))?;
    let (best, rank, weight) = (&meta.auction, u32::from(member.rank.get()), member.weight.get());
    let cost = hash::cost(best.flow_hash, member.seed.get());
    let leads = if best.weight == 0 {
        // A draining member gets no new flow, but may still be the way back for one.
        weight != 0 || meta.backwards != 0
    } else if rank > best.rank {
        return None;
    } else {
        hash::outbids(cost, weight, best.cost, best.weight)
    };
    if leads
        && takes_dscp(tables, meta, member, position)
        && eligible(tables, meta, Target(member.target.get()), true)
    {
        meta.auction = Auction { winner: position, cost, weight, rank, ..meta.auction };
    }
    Some(0)
}

/// A reply is pinned to where its flow came from, whatever its DSCP will be.
#[inline(always)]
pub fn takes_dscp(tables: &impl Tables, meta: &Meta, member: &Member, position: u32) -> bool {
    let own = || tables.member(meta.first_member.wrapping_add(meta.members).wrapping_add(position));
    member.rank.get() & 1 != 0
        || meta.backwards != 0
        || own().is_some_and(|own| own.seed.get() >> (meta.ip.tos >> 2) & 1 != 0)
}

/// Whether `target` is alive and, when `meta.backwards`, is where the packet came from.
/// A remote that is still being resolved keeps its flows, and gets no new one.
#[inline(always)]
pub fn eligible(tables: &impl Tables, meta: &Meta, target: Target, new_flow: bool) -> bool {
    let (forwards, tunnelled) = (meta.backwards == 0, meta.tunnelled != 0);
    match target.kind() {
        Target::REMOTE => {
            let Some(remote) = tables.remote(target.index()) else { return false };
            let Some(tunnel) = tables.tunnel(remote.tunnel.get()) else { return false };
            tunnel.dead.get() == 0
                && !(new_flow && forwards && tunnel.path_count.get() == 0)
                && (forwards
                    || tunnelled
                        && tunnel.ipv6.get() == u16::from(meta.outer.ipv6)
                        && same(tunnel.remote.get(), meta.outer.source))
        }
        Target::PORT => {
            let Some(port) = tables.port(target.index()) else { return false };
            port.flags.get() & (Port::UP | Port::FAILED) == Port::UP
                && (forwards || target.index() == meta.in_port)
        }
        _ => forwards || target.index() == meta.reply_vrf || target.index() == meta.vrf,
    }
}
