//! Frames in a layer-2 VRF (section 2.9 of draft-ietf-bess-service-chaining-05). They are routed
//! by their destination MAC, and keep their Ethernet header and their TTL.

use super::route::routable;
use super::{Context, Link, conclusion};
use crate::hash::Flow;
use crate::layout::{Port, Target};
use crate::meta::{Ip, identity};
use crate::packet::Packet;
use crate::tables::Tables;
use crate::trie::root;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{Address, ETHERNET_LEN, MAC_MULTICAST, ether, icmpv6, protocol};

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Reads the frame whose addresses are at `at`, and whose type stands before `payload`.
    #[inline(always)]
    pub(super) fn parse_bridged(&mut self, at: u32, payload: u32, limit: u32) -> Step {
        if payload > limit {
            return Err(Reason::Truncated.into());
        }
        let header = self.packet.header::<12>(at)?;
        let kind = self.packet.header::<2>(payload.wrapping_sub(2))?.get16::<0>();
        let frame = &mut self.meta.ethernet;
        (frame.destination, frame.source, frame.kind) =
            (header.get64::<0>() >> 16, header.mac_ending::<4>(), kind);
        if frame.source & MAC_MULTICAST != 0 {
            return Err(Reason::ForgedSource.into());
        }
        if frame.is_ip() {
            return self.parse_inner(payload, limit, kind == ether::IPV6);
        }
        // Anything else is a flow between two MACs.
        let (source, destination) = ([0, frame.source], [0, frame.destination]);
        self.meta.flow =
            Flow { source, destination, source_port: 0, destination_port: 0, protocol: 0, ipv6: 1 };
        self.meta.ip = Ip { start: payload, payload, end: limit, ttl: 255, ..Ip::default() };
        (self.meta.identity, self.meta.control) = (identity::OWN, 0);
        P::merge_paths(self.meta);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn parse_tunnelled_frame(&mut self, at: u32) -> Step {
        self.parse_bridged(at, at.wrapping_add(ETHERNET_LEN), self.meta.outer.end)
    }

    #[inline(always)]
    pub(super) fn admit_bridged(&mut self, link: Link<'_>) -> Step {
        self.parse_bridged(0, link.payload, self.meta.in_len)?;
        if link.port.has(Port::CHECK_SOURCE) {
            self.check_bridged_source(link)?;
        }
        // ARP suppression: what we cannot answer is bridged like any other frame.
        let ip = &self.meta.ip;
        let solicitation = ip.is_ipv6()
            && ip.protocol == protocol::ICMPV6
            && self.meta.control == icmpv6::NEIGHBOUR_SOLICITATION;
        let verdict = match link.kind {
            ether::ARP => conclusion(self.answer_arp(link)),
            _ if solicitation => conclusion(self.answer_discovery(link.port)),
            _ => return Ok(()),
        };
        if verdict == Verdict::CONSUMED || verdict == Reason::NeighbourUnanswered.into() {
            Ok(())
        } else {
            Err(verdict)
        }
    }

    #[inline(always)]
    fn check_bridged_source(&self, link: Link<'_>) -> Step {
        let (address, ipv6): (Address, bool) = match link.kind {
            ether::ARP => {
                ([u64::from(self.packet.header::<18>(link.payload)?.get32::<14>()) << 32, 0], false)
            }
            // A tag would hide the addresses behind it.
            ether::VLAN | ether::SERVICE_VLAN => return Err(Reason::ForgedSource.into()),
            _ => (self.meta.ip.source, self.meta.ip.is_ipv6()),
        };
        let foreign = routable(address, ipv6)
            && self.tables.longest_match(root::sources(self.meta.in_port, ipv6), address)
                == Target::NONE;
        if foreign || self.meta.ethernet.source != link.port.peer_mac.get() {
            return Err(Reason::ForgedSource.into());
        }
        Ok(())
    }

    /// Writes the header in front of the guest's packet: its own, or one between these two.
    #[inline(always)]
    pub(super) fn write_inner_ethernet(&self, at: u32, destination: u64, source: u64) -> Step {
        if self.bridged() {
            let frame = &self.meta.ethernet;
            return self.packet.write_ethernet(at, frame.destination, frame.source, frame.kind);
        }
        let kind = if self.meta.ip.is_ipv6() { ether::IPV6 } else { ether::IPV4 };
        self.packet.write_ethernet(at, destination, source, kind)
    }

    #[inline(always)]
    pub(super) fn bridged(&self) -> bool {
        !P::COMMON && self.meta.bridged != 0
    }
}
