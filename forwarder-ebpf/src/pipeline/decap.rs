//! Packets from the fabric: recognise a tunnel, check it, and read its label.

use super::{Context, Link, echo, entry, parse, routable};
use crate::checksum;
use crate::layout::{Config, Target, encap};
use crate::meta::{Ip, fragment};
use crate::packet::Packet;
use crate::tables::Tables;
use crate::trie::root;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{
    BOTTOM_OF_STACK, ETHERNET_LEN, GRE_LEN, LABEL_LEN, UDP_LEN, VXLAN_LEN, ether, protocol, same,
};

/// In place of an encapsulation.
const ECHO: u32 = 0x80;
const MAX_LABELS: u32 = 4;
const IPV4_EXPLICIT_NULL: u32 = 0;
const IPV6_EXPLICIT_NULL: u32 = 2;

const GRE_CHECKSUM: u16 = 0x8000;
const GRE_KEY: u16 = 0x2000;
const GRE_SEQUENCE: u16 = 0x1000;
/// Routing, strict source route, recursion and version: RFC 2784, section 2.3, says to discard.
const GRE_REFUSED: u16 = 0x4c07;

const VXLAN_HAS_VNI: u8 = 0x08;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn decapsulate(&mut self, link: Link<'_>) -> Step {
        let encapsulation = self.recognise(link).ok_or(if P::COMMON {
            Verdict::UNCOMMON
        } else {
            Verdict::HOST
        })?;
        P::expect_common(encapsulation != encap::VXLAN)?;
        if !P::COMMON && encapsulation == ECHO {
            return self.reflect(link.port.own_mac.get());
        }
        if self.packet.offer_to_worker(self.config, link.port) {
            return Err(Verdict::WORKER);
        }
        self.meta.tunnelled = 1;
        if P::COMMON || encapsulation != encap::BARE {
            self.check_outer()?;
        }
        // From here `meta.ip.start` is the cursor.
        if P::COMMON && encapsulation == encap::MPLS_GRE {
            // A copy of what follows for each header length keeps the offsets constant.
            self.open_gre()?;
            return self.unwrap(encapsulation);
        }
        match encapsulation {
            encap::BARE if !P::COMMON => self.meta.ip.start = link.payload,
            encap::MPLS_GRE => self.open_gre()?,
            _ => self.open_udp()?,
        }
        self.unwrap(encapsulation)
    }

    #[inline(always)]
    pub(super) fn check_outer(&self) -> Step {
        let outer = &self.meta.outer;
        parse::verify(self.packet, outer, self.meta.in_len)?;
        if outer.fragment != fragment::WHOLE {
            return Err(Reason::TunnelFragment.into());
        }
        if self.config.has(Config::PEER_LIST)
            && self.tables.longest_match(root::peers(outer.is_ipv6()), outer.source) == Target::NONE
        {
            return Err(Reason::UnknownPeer.into());
        }
        Ok(())
    }

    #[inline(always)]
    fn unwrap(&mut self, encapsulation: u32) -> Step {
        P::merge_paths(self.meta);
        if encapsulation == encap::VXLAN { self.read_vni() } else { self.read_labels() }?;
        P::merge_paths(self.meta);

        if self.in_transit() {
            return Ok(());
        }
        let (start, limit) = (self.meta.ip.start, self.meta.outer.end);
        if self.bridged() {
            self.parse_tunnelled_frame(if encapsulation == encap::VXLAN {
                start.wrapping_sub(ETHERNET_LEN)
            } else {
                start
            })?;
            return self.merge_ecn();
        }
        if start >= limit {
            return Err(Reason::Truncated.into());
        }
        let version = self.packet.header::<1>(start)?.get8::<0>() >> 4;
        if version != 4 && version != 6 {
            return Err(Reason::NotIp.into());
        }
        self.parse_inner(start, limit, version == 6)?;
        let ip = &self.meta.ip;
        // Other implementations do send packets from the unspecified address.
        let from_anywhere = routable(ip.source, ip.is_ipv6()) || same(ip.source, [0; 2]);
        if !from_anywhere || !routable(ip.destination, ip.is_ipv6()) {
            return Err(Reason::NotRoutable.into());
        }
        self.merge_ecn()
    }

    /// The encapsulation, if this is a tunnel to us.
    #[inline(always)]
    fn recognise(&mut self, link: Link<'_>) -> Option<u32> {
        let ipv6 = link.kind == ether::IPV6;
        let mac = self.packet.window::<8>(0)?.get64::<0>() >> 16;
        let bare = !P::COMMON && link.kind == ether::MPLS && self.config.has(Config::BARE_MPLS);
        if !(ipv6 || link.kind == ether::IPV4 || bare)
            || (mac != link.port.own_mac.get() && !self.config.has(Config::ANY_MAC))
        {
            return None;
        }
        let outer = &mut self.meta.outer;
        if bare {
            *outer = Ip {
                start: link.payload,
                payload: link.payload,
                end: self.meta.in_len,
                ttl: u8::MAX,
                ..Ip::default()
            };
            return Some(encap::BARE);
        }
        parse::ip(self.packet, link.payload, ipv6, outer).ok()?;
        let address = self.config.address(outer.is_ipv6());
        if !same(outer.destination, address)
            || same(address, [0; 2])
            || outer.fragment == fragment::LATER
            || outer.payload + 4 > outer.end
        {
            return None;
        }
        // UDP's destination port and GRE's protocol type are in the same place.
        let selector = self.packet.window::<4>(outer.payload)?.get16::<2>();
        match outer.protocol {
            protocol::GRE if selector == ether::MPLS => Some(encap::MPLS_GRE),
            protocol::UDP if self.config.udp_ports.iter().any(|port| port.get() == selector) => {
                Some(encap::MPLS_UDP)
            }
            protocol::UDP if !P::COMMON && selector == echo::PORT => Some(ECHO),
            protocol::UDP if self.config.has(Config::VXLAN) => {
                (selector == self.config.vxlan_port.get()).then_some(encap::VXLAN)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn open_udp(&mut self) -> Step {
        let outer = &mut self.meta.outer;
        let header = self.packet.header::<8>(outer.payload)?;
        let (len, stated) = (u32::from(header.get16::<4>()), header.get16::<6>());
        if len < UDP_LEN || len > outer.payload_size() {
            return Err(Reason::BadTunnelHeader.into());
        }
        outer.end = outer.payload + len;
        self.meta.ip.start = outer.payload + UDP_LEN;
        if stated == 0 {
            return Ok(());
        }
        P::expect_common(false)?;
        let pseudo = checksum::pseudo_header(outer.source, outer.destination, protocol::UDP, len);
        // A sender on this machine leaves the pseudo-header's sum for a device that never comes.
        if stated == checksum::fold(pseudo) {
            return Ok(());
        }
        self.verify_tunnel_checksum(pseudo)
    }

    #[inline(always)]
    fn open_gre(&mut self) -> Step {
        let payload = self.meta.outer.payload;
        let flags = self.packet.header::<2>(payload)?.get16::<0>();
        P::expect_common(flags == 0)?;
        if flags & GRE_REFUSED != 0 {
            return Err(Reason::BadTunnelHeader.into());
        }
        let fields = (flags & (GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE)).count_ones();
        self.meta.ip.start = payload + GRE_LEN + 4 * fields;
        if flags & GRE_CHECKSUM == 0 { Ok(()) } else { self.verify_tunnel_checksum(0) }
    }

    /// A damaged label would hand the packet to another tenant.
    #[inline(always)]
    fn verify_tunnel_checksum(&self, pseudo_header: u64) -> Step {
        let outer = &self.meta.outer;
        match self.packet.sum(outer.payload, outer.payload_size()) {
            Some(sum) if checksum::fold(pseudo_header + u64::from(sum)) == 0xffff => Ok(()),
            _ => Err(Reason::BadTunnelChecksum.into()),
        }
    }

    /// Explicit nulls may stand anywhere in the stack (RFC 4182).
    #[inline(always)]
    fn read_labels(&mut self) -> Step {
        let mut label = IPV4_EXPLICIT_NULL;
        for _ in 0..MAX_LABELS {
            let at = self.meta.ip.start;
            if at + LABEL_LEN > self.meta.outer.end {
                return Err(Reason::Truncated.into());
            }
            let word = self.packet.header::<4>(at)?.get32::<0>();
            P::expect_common(word & BOTTOM_OF_STACK != 0)?;
            self.meta.ip.start = at + LABEL_LEN;
            if !matches!(word >> 12, IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL) {
                if label != IPV4_EXPLICIT_NULL {
                    break;
                }
                let target = if P::COMMON { Target::NONE } else { self.label_target(word >> 12)? };
                if target.kind() == Target::TRANSIT {
                    return self.enter_transit(word, target);
                } else if target != Target::POP {
                    label = word >> 12;
                }
            }
            if word & BOTTOM_OF_STACK != 0 {
                let target = self.label_target(label)?;
                P::expect_common(target.kind() < Target::TRANSIT)?;
                if target == Target::NONE {
                    return Err(Reason::UnknownLabel.into());
                }
                return self.enter(target);
            }
            P::merge_paths(self.meta);
        }
        Err(Reason::BadLabelStack.into())
    }

    #[inline(always)]
    fn label_target(&self, label: u32) -> Step<Target> {
        let pair = entry(self.tables.label_pair(label / 2))?;
        Ok(Target(entry(pair.0.get(label as usize & 1))?.get()))
    }

    #[inline(always)]
    fn read_vni(&mut self) -> Step {
        let at = self.meta.ip.start;
        self.meta.ip.start = at + VXLAN_LEN + ETHERNET_LEN;
        if self.meta.ip.start > self.meta.outer.end {
            return Err(Reason::Truncated.into());
        }
        let header = self.packet.header::<22>(at)?;
        if header.get8::<0>() & VXLAN_HAS_VNI == 0 {
            return Err(Reason::BadTunnelHeader.into());
        }
        let (vni, kind) = (header.get32::<4>() >> 8, header.get16::<20>());
        let target = self.tables.longest_match(root::VNIS, [u64::from(vni) << 40, 0]);
        if target == Target::NONE {
            return Err(Reason::UnknownVni.into());
        }
        self.enter(target)?;
        if self.bridged() || kind == ether::IPV4 || kind == ether::IPV6 {
            Ok(())
        } else {
            Err(Reason::NotIp.into())
        }
    }

    /// RFC 6040, figure 4. The inner DSCP stays as the guest sent it.
    #[inline(always)]
    fn merge_ecn(&mut self) -> Step {
        const NOT_ECT: u8 = 0;
        const ECT_1: u8 = 1;
        const ECT_0: u8 = 2;
        const CE: u8 = 3;
        let tos = self.meta.ip.tos;
        self.meta.ip.tos = match (tos & 3, self.meta.outer.tos & 3) {
            (NOT_ECT, CE) => return Err(Reason::CongestedNotEct.into()),
            (_, CE) => tos | CE,
            (ECT_0, ECT_1) => tos & !3 | ECT_1,
            _ => tos,
        };
        Ok(())
    }
}
