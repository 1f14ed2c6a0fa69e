//! Sending a packet to another host: MPLS-over-UDP (RFC 7510), MPLS-over-GRE (RFC 4023) or VXLAN
//! (RFC 7348).

use super::{Context, entry};
use crate::checksum;
use crate::layout::{Config, MAX_PATHS, Remote, SharedAddress, Tunnel, encap, overhead};
use crate::packet::{NewTunnel, Packet, Window};
use crate::tables::Tables;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{BOTTOM_OF_STACK, ETHERNET_LEN, IPV4_LEN, IPV6_LEN, MAC_MASK, ether, protocol};

const OUTER_TTL: u32 = 64;
const DONT_FRAGMENT: u32 = 0x4000;
const VXLAN_HAS_VNI: u32 = 0x0800_0000;
/// The source port keeps to the dynamic range, which leaves it 14 bits of the hash.
const DYNAMIC_PORTS: u16 = 0xc000;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn encapsulate(&mut self, index: u32) -> Step {
        if !P::COMMON {
            let mut head = Some(index);
            if !self.in_transit() {
                let remote = entry(self.tables.remote(index))?;
                (head, self.meta.label) =
                    (remote.is_steered().then(|| remote.head()), remote.label() & 0xf_ffff);
            }
            if let Some(head) = head {
                self.try_lanes(head)?;
            }
            if self.in_transit() {
                return Err(Reason::NoUnderlayPath.into());
            }
            P::merge_paths(self.meta);
        }
        let remote = entry(self.tables.remote(index))?;
        P::expect_common(!remote.is_steered())?;
        let tunnel = entry(self.tables.tunnel(remote.tunnel.get()))?;
        let bridged = if self.bridged() { encap::BRIDGED } else { 0 };
        let kind = NewTunnel {
            encapsulation: remote.encapsulation() | bridged,
            ipv6: tunnel.ipv6.get() != 0,
        };
        let path = self.make_room(tunnel, kind)?;
        let fabric = entry(self.tables.port(self.meta.out_port))?;
        let ether_type = if kind.ipv6 { ether::IPV6 } else { ether::IPV4 };
        self.packet.write_ethernet(0, path & MAC_MASK, fabric.own_mac.get(), ether_type)?;
        self.update_inner()?;
        self.clamp_mss(self.meta.mtu);
        if kind.ipv6 {
            self.write_ipv6(&tunnel.remote, kind.encapsulation)?;
            self.write_tunnel(remote, kind.encapsulation, ETHERNET_LEN + IPV6_LEN)?;
        } else {
            self.write_ipv4(&tunnel.remote, kind.encapsulation)?;
            self.write_tunnel(remote, kind.encapsulation, ETHERNET_LEN + IPV4_LEN)?;
        }
        P::merge_paths(self.meta);
        if self.wants_udp_checksum(kind) { self.write_udp_checksum(&tunnel.remote) } else { Ok(()) }
    }

    /// Chooses the adjacency, checks the size, and makes room for the headers. Returns the path.
    #[inline(always)]
    pub(super) fn make_room(&mut self, tunnel: &Tunnel, kind: NewTunnel) -> Step<u64> {
        let overhead = overhead(kind.encapsulation, kind.ipv6);
        let paths = u64::from(tunnel.path_count.get());
        if paths == 0 {
            return Err(Reason::NoUnderlayPath.into());
        }
        let choice = ((self.meta.flow_hash() >> 32) * paths) >> 32;
        let path = entry(tunnel.paths.get(choice as usize % MAX_PATHS))?.get();
        self.meta.out_port = (path >> 48) as u32;

        self.meta.mtu = u32::from(tunnel.mtu.get()).saturating_sub(overhead);
        // A transit router has no VRF to send an error in.
        if self.in_transit() && self.meta.ip.size() > self.meta.mtu {
            return Err(Reason::TooBig.into());
        }
        self.check_size(self.meta.mtu)?;
        self.meta.out_len = ETHERNET_LEN + overhead + self.meta.ip.size();
        // The outer checksum covers the inner one, which must be final first.
        if (self.wants_udp_checksum(kind) && self.packet.may_be_unfinished())
            || self.meta.out_len > ETHERNET_LEN + 0xffff
        {
            return Err(Verdict::DEFER);
        }
        self.reframe(self.meta.ip.start, Some(kind), kind.ipv6)?;
        Ok(path)
    }

    #[inline(always)]
    pub(super) fn write_udp<const N: usize>(&self, header: &Window<'_, N>, port: u16, at: u32) {
        header.set32::<0>(u32::from(self.meta.hash as u16 | DYNAMIC_PORTS) << 16 | u32::from(port));
        header.set32::<4>((self.meta.out_len - at) << 16);
    }

    #[inline(always)]
    pub(super) fn wants_udp_checksum(&self, kind: NewTunnel) -> bool {
        kind.ipv6
            && kind.encapsulation & (encap::MPLS_GRE | encap::BARE) == 0
            && !self.config.has(Config::ZERO_CHECKSUM)
    }

    /// DSCP and ECN are copied outwards: the normal mode of RFC 6040.
    #[inline(always)]
    pub(super) fn write_ipv4(&self, remote: &SharedAddress, encapsulation: u32) -> Step {
        let first =
            0x45 << 24 | u32::from(self.meta.ip.tos) << 16 | (self.meta.out_len - ETHERNET_LEN);
        let third = self.outer_ttl() << 24 | transport(encapsulation) << 16;
        let addresses = self.config.address(false)[0] | remote.get()[0] >> 32;
        let sum = u64::from(first) + u64::from(DONT_FRAGMENT + third) + checksum::halves(addresses);
        let header = self.packet.header::<20>(ETHERNET_LEN)?;
        header.set64::<0>(u64::from(first) << 32 | u64::from(DONT_FRAGMENT));
        header.set32::<8>(third | u32::from(checksum::finish(sum)));
        header.set64::<12>(addresses);
        Ok(())
    }

    /// The flow label gives GRE the entropy that UDP has in its source port (RFC 6438).
    #[inline(always)]
    pub(super) fn write_ipv6(&self, remote: &SharedAddress, encapsulation: u32) -> Step {
        let flow_label = (self.meta.hash >> 12) as u32 & 0xf_ffff;
        let len = self.meta.out_len - ETHERNET_LEN - IPV6_LEN;
        let header = self.packet.header::<40>(ETHERNET_LEN)?;
        header.set32::<0>(6 << 28 | u32::from(self.meta.ip.tos) << 20 | flow_label);
        header.set32::<4>(len << 16 | transport(encapsulation) << 8 | self.outer_ttl());
        let source = self.config.address(true);
        header.set64::<8>(source[0]);
        header.set64::<16>(source[1]);
        let destination = remote.get();
        header.set64::<24>(destination[0]);
        header.set64::<32>(destination[1]);
        Ok(())
    }

    /// Everything between the outer and the inner IP header.
    #[inline(always)]
    fn write_tunnel(&self, remote: &Remote, encapsulation: u32, at: u32) -> Step {
        let (ip, label) = (&self.meta.ip, remote.label());
        // The label carries the packet's own TTL, which suits peers that copy it back inwards.
        let stack_entry =
            label << 12 | u32::from(ip.tos >> 5) << 9 | BOTTOM_OF_STACK | u32::from(ip.ttl);
        if self.bridged() || encapsulation & encap::VXLAN != 0 {
            let (gateway, router) = (self.config.gateway_mac.get(), remote.mac());
            self.write_inner_ethernet(
                ip.start.wrapping_sub(ETHERNET_LEN),
                if router == 0 { gateway } else { router },
                gateway,
            )?;
        }
        if encapsulation & encap::MPLS_GRE != 0 {
            self.packet
                .header::<8>(at)?
                .set64::<0>(u64::from(ether::MPLS) << 32 | u64::from(stack_entry));
            return Ok(());
        }

        let vxlan = encapsulation & encap::VXLAN != 0;
        let port = if vxlan { &self.config.vxlan_port } else { &self.config.udp_ports[0] };
        let header = self.packet.header::<16>(at)?;
        self.write_udp(&header, port.get(), at);
        if !vxlan {
            header.set32::<8>(stack_entry);
            return Ok(());
        }
        header.set32::<8>(VXLAN_HAS_VNI);
        header.set32::<12>(label << 8);
        Ok(())
    }

    #[inline(always)]
    fn outer_ttl(&self) -> u32 {
        if self.bridged() && self.meta.tunnelled != 0 {
            u32::from(self.meta.outer.ttl).wrapping_sub(1)
        } else {
            OUTER_TTL
        }
    }

    #[inline(always)]
    pub(super) fn write_udp_checksum(&self, remote: &SharedAddress) -> Step {
        let at = ETHERNET_LEN + IPV6_LEN;
        let len = self.meta.out_len - at;
        let payload = self.packet.sum(at, len).ok_or(Reason::NoRoom)?;
        let pseudo =
            checksum::pseudo_header(self.config.address(true), remote.get(), protocol::UDP, len);
        let sum = checksum::finish(pseudo + u64::from(payload));
        // Zero would mean that there is no checksum.
        self.packet.header::<8>(at)?.set16::<6>(if sum == 0 { 0xffff } else { sum });
        Ok(())
    }
}

#[inline(always)]
fn transport(encapsulation: u32) -> u32 {
    u32::from(if encapsulation & encap::MPLS_GRE != 0 { protocol::GRE } else { protocol::UDP })
}
