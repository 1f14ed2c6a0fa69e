//! Proxy ARP and neighbour discovery, answered in place so that they outlive the agent.

use super::route::routable;
use super::{Context, Link, entry};
use crate::checksum;
use crate::layout::{Port, Target};
use crate::meta::fragment;
use crate::packet::Packet;
use crate::tables::Tables;
use crate::trie::root;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{
    Address, ETHERNET_LEN, IPV6_LEN, LINK_LOCAL_GATEWAY, MAC_MULTICAST, ether, icmpv6, protocol,
    same,
};

/// Ethernet, IPv4, and the lengths of their addresses.
const ARP_FORMAT: u64 = 0x0001_0800_0604;
const ARP_REQUEST: u64 = 1;
const ARP_REPLY: u64 = 2;
const ARP_LEN: u32 = 28;

const SOLICITATION_LEN: u32 = 24;
/// With the target link-layer address option.
const ADVERTISEMENT_LEN: u32 = 32;
const ROUTER: u32 = 0x8000_0000;
const SOLICITED_AND_OVERRIDE: u32 = 0x6000_0000;

const UNANSWERED: Verdict = Verdict::drop(Reason::NeighbourUnanswered);

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn answer_arp(&mut self, link: Link<'_>) -> Step {
        let request = self.packet.header::<28>(link.payload)?;
        let first = request.get64::<0>();
        let (asker, sender, target) =
            (request.mac_ending::<6>(), request.get32::<14>(), request.get32::<24>());
        if first >> 16 != ARP_FORMAT {
            return Err(UNANSWERED);
        }
        self.learn_mac(link.port)?;
        // Replies and announcements only teach us the MAC. A sender of zero is probing for a
        // duplicate of its own address (RFC 5227).
        if first & 0xffff != ARP_REQUEST || sender == target || sender == 0 {
            return Err(Verdict::CONSUMED);
        }
        let mac = self.check_proxied(link.port, [u64::from(target) << 32, 0], false)?;

        self.start_answer(link.payload, ARP_LEN, ether::ARP, mac)?;
        let reply = self.packet.header::<28>(ETHERNET_LEN)?;
        reply.set64::<0>(ARP_FORMAT << 16 | ARP_REPLY);
        reply.set64::<8>(mac << 16);
        reply.set32::<14>(target);
        reply.set64::<18>(asker << 16);
        reply.set32::<24>(sender);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn answer_discovery(&mut self, port: &Port) -> Step {
        let ip = &self.meta.ip;
        // RFC 4861, section 7.1.1, and RFC 6980.
        if ip.ttl != 255 || ip.fragment != fragment::WHOLE {
            return Err(UNANSWERED);
        }
        self.learn_mac(port)?;
        match self.meta.control {
            icmpv6::NEIGHBOUR_SOLICITATION => {}
            icmpv6::ROUTER_SOLICITATION => {
                return Err(Verdict::exception(Reason::GatewayUnanswered));
            }
            icmpv6::NEIGHBOUR_ADVERTISEMENT => return Err(Verdict::CONSUMED),
            _ => return Err(UNANSWERED),
        }
        // Duplicate address detection: an answer would make the guest give its address up.
        if same(ip.source, [0; 2]) {
            return Err(Verdict::CONSUMED);
        }
        if ip.payload_size() < SOLICITATION_LEN {
            return Err(Reason::Truncated.into());
        }
        let solicitation = self.packet.header::<24>(ip.payload)?;
        // Kept in the scratch memory, since the BPF stack is small.
        self.meta.ip.destination = [solicitation.get64::<8>(), solicitation.get64::<16>()];
        let mac = if !self.bridged() && same(self.meta.ip.destination, LINK_LOCAL_GATEWAY) {
            self.config.gateway_mac.get()
        } else {
            self.check_proxied(port, self.meta.ip.destination, true)?
        };

        self.start_answer(self.meta.ip.start, IPV6_LEN + ADVERTISEMENT_LEN, ether::IPV6, mac)?;
        let (asker, target) = (self.meta.ip.source, self.meta.ip.destination);
        let option = 0x0201 << 48 | mac;
        let flags = SOLICITED_AND_OVERRIDE | if self.bridged() { 0 } else { ROUTER };
        let head = u64::from(icmpv6::NEIGHBOUR_ADVERTISEMENT) << 56 | u64::from(flags);
        let sum = checksum::pseudo_header(target, asker, protocol::ICMPV6, ADVERTISEMENT_LEN)
            + checksum::halves(head)
            + checksum::address(target)
            + checksum::halves(option);
        let reply = self.packet.header::<72>(ETHERNET_LEN)?;
        reply.set32::<0>(6 << 28);
        reply.set32::<4>(ADVERTISEMENT_LEN << 16 | u32::from(protocol::ICMPV6) << 8 | 255);
        reply.set64::<8>(target[0]);
        reply.set64::<16>(target[1]);
        reply.set64::<24>(asker[0]);
        reply.set64::<32>(asker[1]);
        reply.set64::<40>(head | u64::from(checksum::finish(sum)) << 32);
        reply.set64::<48>(target[0]);
        reply.set64::<56>(target[1]);
        reply.set64::<64>(option);
        Ok(())
    }

    /// The MAC to answer with. We stand in for the gateway, for any address that is routed
    /// somewhere else, and for the stations of a layer-2 VRF.
    #[inline(always)]
    fn check_proxied(&self, port: &Port, address: Address, ipv6: bool) -> Step<u64> {
        let target = self.tables.longest_match(root::routes(self.meta.vrf, ipv6), address);
        let own = self.tables.longest_match(root::sources(self.meta.in_port, ipv6), address);
        // Any other route inside the port's own prefix is a longer one that leads away from it.
        let may_be_own = matches!(target.kind(), Target::GROUP | Target::STATION);
        let elsewhere = target != Target::NONE
            && target != Target::DISCARD
            && target != Target::new(Target::PORT, self.meta.in_port)
            && (own == Target::NONE || !may_be_own);
        if !elsewhere || !routable(address, ipv6) || port.has(Port::TRANSPARENT) {
            Err(UNANSWERED)
        } else if target.kind() == Target::STATION {
            Ok(entry(self.tables.remote(target.index()))?.mac())
        } else {
            Ok(self.config.gateway_mac.get())
        }
    }

    /// Turns the frame round, with room for `len` bytes in place of those at `start`.
    #[inline(always)]
    fn start_answer(&mut self, start: u32, len: u32, kind: u16, mac: u64) -> Step {
        let asker = self.packet.header::<12>(0)?.mac_ending::<4>();
        if asker & MAC_MULTICAST != 0 {
            return Err(UNANSWERED);
        }
        self.meta.out_port = self.meta.in_port;
        self.meta.out_len = ETHERNET_LEN + len;
        self.reframe(start, None, kind == ether::IPV6)?;
        self.packet.write_ethernet(0, asker, mac, kind)
    }
}
