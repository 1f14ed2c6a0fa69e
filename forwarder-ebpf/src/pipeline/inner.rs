//! What happens to the guest's packet whichever way it leaves.

use super::{Context, entry};
use crate::checksum;
use crate::packet::{NewTunnel, Packet};
use crate::tables::Tables;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{ETHERNET_LEN, UDP_LEN, protocol};

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Checks the packet, or each segment that it will become, against `mtu`.
    #[inline(always)]
    pub(super) fn check_size(&mut self, mtu: u32) -> Step {
        let ip = &self.meta.ip;
        let mut size = ip.size();
        let segment = self.packet.segment_size();
        if size > mtu && segment != 0 {
            let transport = match ip.protocol {
                protocol::TCP => {
                    u32::from(self.packet.header::<13>(ip.payload)?.get8::<12>() >> 4) * 4
                }
                protocol::UDP => UDP_LEN,
                _ => return Err(Verdict::DEFER),
            };
            size = ip.payload - ip.start + transport + segment;
        }
        if size > mtu {
            self.meta.mtu = mtu;
            return Err(Verdict::exception(Reason::TooBig));
        }
        P::merge_paths(self.meta);
        Ok(())
    }

    /// Makes the frame `meta.out_len` long, with the bytes at `start` after Ethernet and the new
    /// tunnel. This is the last point at which a hook can give the packet up untouched.
    #[inline(always)]
    pub(super) fn reframe(&mut self, start: u32, tunnel: Option<NewTunnel>, ipv6: bool) -> Step {
        if self.bridged() && tunnel.is_none() {
            let port = entry(self.tables.port(self.meta.out_port))?;
            if !self.packet.keeps_source_mac(port, self.meta.out_len) {
                return Err(Verdict::DEFER);
            }
        }
        let overhead =
            tunnel.map_or(0, |tunnel| crate::layout::overhead(tunnel.encapsulation, tunnel.ipv6));
        let change = (ETHERNET_LEN + overhead).wrapping_sub(start);
        // Ethernet padding is not carried along. It goes first, because tc cannot cut a tunnel
        // packet that it has made; the frame stays valid for the next hook.
        let len = self.meta.out_len.wrapping_sub(change);
        if len != self.meta.in_len {
            self.packet.resize_tail(len)?;
        }
        // Always resizing tells the verifier which bounds check holds afterwards.
        if P::COMMON || change != 0 {
            self.packet.resize_head(change as i32, tunnel, ipv6)?;
        }
        let ip = &mut self.meta.ip;
        ip.start = ip.start.wrapping_add(change);
        ip.payload = ip.payload.wrapping_add(change);
        ip.end = ip.end.wrapping_add(change);
        P::merge_paths(self.meta);
        Ok(())
    }

    /// Takes this host's one from a routed packet's TTL, and stores the ECN field.
    #[inline(always)]
    pub(super) fn update_inner(&mut self) -> Step {
        let routed = !self.bridged();
        if !routed && !self.meta.ethernet.is_ip() {
            return Ok(());
        }
        let ip = &mut self.meta.ip;
        ip.ttl = ip.ttl.wrapping_sub(routed.into());
        let header = self.packet.header::<12>(ip.start)?;
        let first = header.get16::<0>();
        if ip.is_ipv6() {
            header.set16::<0>(first & 0xf00f | u16::from(ip.tos) << 4);
            header.set8::<7>(ip.ttl);
        } else {
            let new = first & 0xff00 | u16::from(ip.tos);
            // RFC 1624, equation 3; a TTL one lower adds 0xfeff.
            let sum = u64::from(!header.get16::<10>())
                + u64::from(!first)
                + u64::from(new)
                + if routed { 0xfeff } else { 0 };
            header.set16::<0>(new);
            header.set8::<8>(ip.ttl);
            header.set16::<10>(checksum::finish(sum));
        }
        P::merge_paths(self.meta);
        Ok(())
    }
}
