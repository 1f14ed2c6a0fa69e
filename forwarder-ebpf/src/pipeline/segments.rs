//! Label stacks: pushing segments above a VPN label (RFC 8663), and switching as a transit router.

use super::{Context, entry};
use crate::hash::mix;
use crate::layout::{Class, Lane, MAX_CLASSES, MAX_LANES, MAX_SEGMENTS, Target, encap};
use crate::meta::Meta;
use crate::packet::{NewTunnel, Packet};
use crate::tables::{Stage, Tables};
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{
    BOTTOM_OF_STACK, ETHERNET_LEN, GRE_LEN, IPV4_LEN, IPV6_LEN, LABEL_LEN, MAC_MASK, UDP_LEN,
    ether, protocol,
};
use crate::word::merge_paths;

/// In place of a lane: no class has the packet's DSCP, or its class falls back.
const ORDINARY: u32 = u32::MAX - 1;

#[inline(always)]
fn is_usable(tables: &impl Tables, index: u32) -> Option<bool> {
    let lane = tables.lane(index)?;
    let tunnel = tables.tunnel(lane.tunnel.get())?;
    let detour = lane.flags.get() & Lane::ADJACENT != 0 && tunnel.on_link.get() == 0;
    Some(tunnel.dead.get() == 0 && tunnel.path_count.get() != 0 && !detour)
}

/// The lane for a packet whose next hop has the steering `head`. `None` drops.
#[inline(always)]
pub fn steer(tables: &impl Tables, meta: &mut Meta, head: u32) -> Option<u32> {
    let word = tables.steering(head)?.get();
    (meta.first_member, meta.members) = ((word >> 32) as u32, word as u32);
    for position in 0..MAX_CLASSES {
        if position >= meta.members {
            break;
        }
        let index = meta.first_member.wrapping_add(position);
        if tables.class(index)?.dscp.get() >> (meta.ip.tos >> 2) & 1 != 0 {
            return Stage::PickLane.call(tables, meta, index);
        }
        merge_paths(meta);
    }
    Some(ORDINARY)
}

/// The lane that the flow hashes to, or the next one whose first link is up.
#[inline(always)]
pub fn pick_lane(tables: &impl Tables, meta: &mut Meta, class: u32) -> Option<u32> {
    let class = tables.class(class)?;
    (meta.first_member, meta.members) = (class.first.get(), class.count.get().into());
    // Each router on the way must split the same flows differently.
    let bits = mix(meta.hash
        ^ tables.config_at(0)?.address4.get()[0]
        ^ tables.config_at(0)?.address6.get()[1])
        >> 32;
    meta.cursor = ((bits * u64::from(meta.members)) >> 32) as u32;
    for step in 0..MAX_LANES {
        if step >= meta.members {
            break;
        }
        let index = meta.first_member.wrapping_add(meta.cursor);
        if is_usable(tables, index)? {
            meta.slice = tables.lane(index)?.counters.get();
            meta.events |= Meta::SLICED;
            return Some(index);
        }
        meta.cursor = if meta.cursor.wrapping_add(1) < meta.members { meta.cursor + 1 } else { 0 };
        merge_paths(meta);
    }
    meta.slice = class.counters.get();
    meta.events |= Meta::SLICED | Meta::OFF_SLICE;
    (class.flags.get() & Class::STRICT == 0).then_some(ORDINARY)
}

/// Counts a packet for its slice, if it has one.
#[inline(always)]
pub fn count(tables: &impl Tables, meta: &Meta, verdict: Verdict) -> Option<()> {
    let counters = tables.slice_counters(meta.slice.checked_sub(1)?)?;
    match (meta.events & Meta::OFF_SLICE != 0, verdict == Verdict::SEND) {
        (false, true) => {
            counters.packets.add_shared(1);
            counters.bytes.add_shared(meta.ip.size().into());
        }
        (true, true) => counters.fallen_back.add_shared(1),
        (true, false) => counters.dropped.add_shared(1),
        (false, false) => {}
    }
    Some(())
}

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Starts a packet whose top label, `word`, is another router's business. What follows that
    /// label is its payload.
    #[inline(always)]
    pub(super) fn enter_transit(&mut self, word: u32, target: Target) -> Step {
        let (outer, ip) = (&self.meta.outer, &mut self.meta.ip);
        (ip.payload, ip.end, ip.protocol) = (ip.start, outer.end, 0);
        // A bare stack has only the three bits of its traffic class.
        ip.tos = if outer.protocol == 0 { (word >> 4) as u8 & 0xe0 } else { outer.tos };
        (self.meta.entry, self.meta.label, self.meta.bridged) = (target, word, 0);
        if word & 0xff <= 1 {
            return Err(Reason::TtlExpired.into());
        }
        let entropy = if outer.protocol == protocol::UDP {
            self.packet.header::<2>(outer.payload)?.get16::<0>().into()
        } else {
            self.payload_entropy()
        };
        self.meta.hash = mix(entropy) | 1 << 40;
        Ok(())
    }

    /// The addresses and ports below the stack, if that looks like IP.
    #[inline(always)]
    fn payload_entropy(&mut self) -> u64 {
        self.meta.cursor = self.meta.ip.start.wrapping_sub(LABEL_LEN);
        for _ in 0..=MAX_SEGMENTS {
            merge_paths(self.meta);
            match self.packet.window::<4>(self.meta.cursor) {
                Some(label) if label.get32::<0>() & BOTTOM_OF_STACK == 0 => {
                    self.meta.cursor += LABEL_LEN
                }
                _ => break,
            }
        }
        merge_paths(self.meta);
        let at = self.meta.cursor.wrapping_add(LABEL_LEN);
        let has_ports = |protocol| protocol == protocol::TCP || protocol == protocol::UDP;
        match self.packet.window::<24>(at) {
            Some(header) if header.get8::<0>() == 0x45 => {
                let whole = header.get16::<6>() & 0x3fff == 0 && has_ports(header.get8::<9>());
                mix(header.get64::<12>()) ^ if whole { header.get32::<20>().into() } else { 0 }
            }
            Some(header) if header.get8::<0>() >> 4 == 6 => {
                self.packet.window::<44>(at).map_or(0, |header| {
                    let ports =
                        if has_ports(header.get8::<6>()) { header.get32::<40>().into() } else { 0 };
                    mix(mix(header.get64::<16>()) ^ header.get64::<32>()) ^ ports
                })
            }
            _ => 0,
        }
    }

    #[inline(always)]
    pub(super) fn in_transit(&self) -> bool {
        !P::COMMON && self.meta.entry.kind() == Target::TRANSIT
    }

    /// Sends the packet down a lane, unless it is for the ordinary tunnel. A routed packet has
    /// its VPN label in `meta.label`.
    #[inline(always)]
    pub(super) fn try_lanes(&mut self, head: u32) -> Step {
        self.meta.flow_hash();
        let lost = if self.in_transit() { Reason::NoUnderlayPath } else { Reason::NoSegmentPath };
        let index = Stage::Steer.call(self.tables, self.meta, head).ok_or(lost)?;
        if index == ORDINARY {
            return Ok(());
        }
        self.meta.lane = index;
        self.settle_stack()?;
        merge_paths(self.meta);
        self.send_down_lane()?;
        Err(Verdict::SEND)
    }

    /// Sets `meta.label` to the lowest entry to write, and `meta.pushed` to how many go above it.
    #[inline(always)]
    fn settle_stack(&mut self) -> Step {
        let (lane, top) = (entry(self.tables.lane(self.meta.lane))?, self.meta.label);
        let depth = u32::from(lane.depth.get());
        if !self.in_transit() {
            let ttl = self.meta.ip.ttl.wrapping_sub((!self.bridged()).into());
            // The stack's TTL must last for the transit routers, which the guest does not see.
            let ttl = if depth == 0 { ttl } else { u8::MAX };
            (self.meta.label, self.meta.pushed) = (
                top << 12
                    | u32::from(self.meta.ip.tos >> 5) << 9
                    | BOTTOM_OF_STACK
                    | u32::from(ttl),
                depth,
            );
            return Ok(());
        }
        self.meta.pushed = 0;
        let kept = if depth != 0 {
            lane.labels[0].get() << 12 | top & 0xf00
        } else if top & BOTTOM_OF_STACK != 0 || self.meta.ip.size() < LABEL_LEN {
            return Err(Reason::BadLabelStack.into());
        } else {
            // The next label comes to the top, and takes over the TTL.
            self.meta.ip.start += LABEL_LEN;
            self.packet.header::<4>(self.meta.ip.start.wrapping_sub(LABEL_LEN))?.get32::<0>()
                & !0xff
        };
        self.meta.label = kept | ((top & 0xff) - 1);
        Ok(())
    }

    #[inline(always)]
    fn send_down_lane(&mut self) -> Step {
        let lane = entry(self.tables.lane(self.meta.lane))?;
        let tunnel = entry(self.tables.tunnel(lane.tunnel.get()))?;
        let bridged = if self.bridged() { encap::BRIDGED } else { 0 };
        let kind = NewTunnel {
            encapsulation: u32::from(lane.encapsulation.get())
                | bridged
                | self.meta.pushed << encap::PUSHED_SHIFT,
            ipv6: lane.flags.get() & Lane::IPV6 != 0,
        };
        let bare = kind.encapsulation & encap::BARE != 0;
        let path = self.make_room(tunnel, kind)?;
        let fabric = entry(self.tables.port(self.meta.out_port))?;
        let ether_type = if bare {
            ether::MPLS
        } else if kind.ipv6 {
            ether::IPV6
        } else {
            ether::IPV4
        };
        self.packet.write_ethernet(0, path & MAC_MASK, fabric.own_mac.get(), ether_type)?;
        if !self.in_transit() {
            self.update_inner()?;
            self.clamp_mss(self.meta.mtu);
        }
        if self.bridged() {
            self.write_inner_ethernet(self.meta.ip.start.wrapping_sub(ETHERNET_LEN), 0, 0)?;
        }
        merge_paths(self.meta);

        self.meta.cursor = ETHERNET_LEN;
        if !bare {
            if kind.ipv6 {
                self.write_ipv6(&lane.destination, kind.encapsulation)
            } else {
                self.write_ipv4(&lane.destination, kind.encapsulation)
            }?;
            let at = ETHERNET_LEN + if kind.ipv6 { IPV6_LEN } else { IPV4_LEN };
            if kind.encapsulation & encap::MPLS_GRE != 0 {
                self.packet.header::<4>(at)?.set32::<0>(ether::MPLS.into());
                self.meta.cursor = at + GRE_LEN;
            } else {
                self.write_udp(&self.packet.header::<8>(at)?, self.config.udp_ports[0].get(), at);
                self.meta.cursor = at + UDP_LEN;
            }
        }
        for (label, position) in lane.labels.iter().zip(0..) {
            merge_paths(self.meta);
            if position >= self.meta.pushed {
                break;
            }
            self.packet
                .header::<4>(self.meta.cursor)?
                .set32::<0>(label.get() << 12 | self.meta.label & 0xeff);
            self.meta.cursor += LABEL_LEN;
        }
        merge_paths(self.meta);
        self.packet.header::<4>(self.meta.cursor)?.set32::<0>(self.meta.label);
        if self.wants_udp_checksum(kind) {
            self.write_udp_checksum(&lane.destination)
        } else {
            Ok(())
        }
    }
}
