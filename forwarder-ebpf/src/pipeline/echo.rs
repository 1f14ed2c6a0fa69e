//! Sends other hosts' echoes back, which shows them that this host forwards while its agent, and
//! with it BFD, is away.

use super::Context;
use crate::packet::Packet;
use crate::tables::Tables;
use crate::verdict::{Step, Verdict};
use crate::wire::{ETHERNET_LEN, ether};

/// BFD's port for echoes, whose contents RFC 5881 leaves to the sender.
pub const PORT: u16 = 3785;
/// An echo is these 8 bytes, and 4 of the sender's choice.
pub const MAGIC: u64 = u64::from_be_bytes(*b"vpe-echo");
const DATAGRAM_LEN: u32 = 20;
/// An answer comes from [`PORT`], and so is never answered.
const FIRST_SOURCE_PORT: u16 = 49152;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// For a UDP packet to [`PORT`] of this host. Swapping fields leaves the checksums right.
    #[inline(always)]
    pub(super) fn reflect(&mut self, own_mac: u64) -> Step {
        let outer = &self.meta.outer;
        let udp = self.packet.window::<16>(outer.payload).ok_or(Verdict::HOST)?;
        let ports = udp.get32::<0>();
        if outer.payload_size() != DATAGRAM_LEN
            || udp.get64::<8>() != MAGIC
            || ((ports >> 16) as u16) < FIRST_SOURCE_PORT
        {
            return Err(Verdict::HOST);
        }
        self.check_outer()?;
        let (sender, ipv6) = (self.packet.header::<12>(0)?.mac_ending::<4>(), outer.is_ipv6());
        (self.meta.ip, self.meta.bridged, self.meta.out_port) =
            (self.meta.outer, 0, self.meta.in_port);
        self.meta.out_len = ETHERNET_LEN + self.meta.ip.size();
        self.reframe(self.meta.ip.start, None, ipv6)?;
        self.packet.write_ethernet(
            0,
            sender,
            own_mac,
            if ipv6 { ether::IPV6 } else { ether::IPV4 },
        )?;
        let (source, destination) = (self.meta.ip.source, self.meta.ip.destination);
        let header = self.packet.header::<40>(ETHERNET_LEN)?;
        if ipv6 {
            header.set64::<8>(destination[0]);
            header.set64::<16>(destination[1]);
            header.set64::<24>(source[0]);
            header.set64::<32>(source[1]);
        } else {
            header.set64::<12>(destination[0] | source[0] >> 32);
        }
        self.packet.header::<4>(self.meta.ip.payload)?.set32::<0>(ports.rotate_left(16));
        Err(Verdict::SEND)
    }
}
