//! Sending a packet out of a local port.

use super::{Context, entry};
use crate::layout::Port;
use crate::packet::Packet;
use crate::tables::Tables;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::ETHERNET_LEN;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn deliver(&mut self, index: u32) -> Step {
        let port = entry(self.tables.port(index))?;
        if !port.has(Port::UP) {
            return Err(Reason::PortDown.into());
        }
        if self.bridged() && index == self.meta.in_port {
            return Err(Reason::WrongMac.into());
        }
        self.finish_for_mirror(port)?;
        self.meta.out_port = index;
        if port.peer_mac.get() == 0 {
            return Err(Verdict::exception(Reason::GuestMacUnknown));
        }
        self.check_size(port.mtu.get())?;

        self.meta.mtu = u32::MAX;
        if self.meta.tunnelled != 0 && self.is_syn() {
            // The guest's answers must fit a tunnel like the one that this came in.
            let overhead = self.meta.ip.start.wrapping_sub(self.meta.outer.start);
            self.meta.mtu =
                entry(self.tables.port(self.meta.in_port))?.mtu.get().saturating_sub(overhead);
        }
        self.meta.out_len = ETHERNET_LEN + self.meta.ip.size();

        self.reframe(self.meta.ip.start, None, self.meta.ip.is_ipv6())?;
        self.write_inner_ethernet(0, port.peer_mac.get(), port.sender_mac.get())?;
        self.update_inner()?;
        self.clamp_mss(self.meta.mtu);
        Ok(())
    }
}
