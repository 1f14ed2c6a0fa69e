//! TCP MSS clamping, so that connections fit the tunnel without path MTU discovery.

use super::Context;
use crate::layout::Config;
use crate::meta::fragment;
use crate::packet::Packet;
use crate::tables::Tables;
use crate::wire::{IPV4_LEN, IPV6_LEN, protocol, tcp};

const TCP_LEN: u32 = 20;
const CHECKSUM_OFFSET: u32 = 16;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const AUTHENTICATION_OPTION: u8 = 29;
/// Kind 2, length 4.
const MSS_OPTION: u16 = 0x0204;
const MAX_OPTIONS: u32 = 12;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn is_syn(&self) -> bool {
        self.meta.ip.protocol == protocol::TCP && self.meta.control & tcp::SYN != 0
    }

    /// Lowers the MSS that a SYN offers to what fits in `mtu`.
    #[inline(always)]
    pub(super) fn clamp_mss(&mut self, mtu: u32) {
        let ip = &self.meta.ip;
        if self.is_syn()
            && ip.fragment == fragment::WHOLE
            && ip.authenticated == 0
            && self.config.has(Config::CLAMP_MSS)
        {
            let headers = TCP_LEN + if ip.is_ipv6() { IPV6_LEN } else { IPV4_LEN };
            self.lower_mss(mtu.saturating_sub(headers).min(0xffff) as u16);
        }
        P::merge_paths(self.meta);
    }

    #[inline(always)]
    fn lower_mss(&mut self, limit: u16) -> Option<()> {
        let header = self.meta.ip.payload;
        let header_len = u32::from(self.packet.window::<13>(header)?.get8::<12>() >> 4) * 4;
        let end = (header + header_len).min(self.meta.ip.end);
        (self.meta.cursor, self.meta.mss_option) = (header + TCP_LEN, 0);
        for _ in 0..MAX_OPTIONS {
            // Even for the common packet, or the verifier would follow every mix of options.
            crate::word::merge_paths(self.meta);
            let at = self.meta.cursor;
            if at + 4 > end {
                break;
            }
            let option = self.packet.window::<2>(at)?;
            if option.get16::<0>() == MSS_OPTION {
                self.meta.mss_option = at;
            }
            self.meta.cursor = at
                + match (option.get8::<0>(), option.get8::<1>()) {
                    (NO_OPERATION, _) => 1,
                    // It signs the other options (RFC 5925).
                    (AUTHENTICATION_OPTION, _) => return None,
                    (END_OF_OPTIONS, _) | (_, 0 | 1) => break,
                    (_, len) => u32::from(len),
                };
        }
        crate::word::merge_paths(self.meta);

        let at = self.meta.mss_option;
        let option = self.packet.window::<4>(at).filter(|_| at != 0)?;
        let offered = Some(option.get16::<2>()).filter(|offered| *offered > limit)?;
        option.set16::<2>(limit);
        // At an odd offset the field straddles two words of the sum.
        let turn = 8 * ((at ^ header) & 1);
        self.packet.update_checksum(
            header + CHECKSUM_OFFSET,
            offered.rotate_left(turn),
            limit.rotate_left(turn),
        )
    }
}
