//! Frames from a guest or service: decide whether they may be routed.

use super::route::routable;
use super::{Context, Link, conclusion};
use crate::layout::{Config, Port, Target};
use crate::meta::fragment;
use crate::packet::Packet;
use crate::tables::Tables;
use crate::trie::root;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{LINK_LOCAL_GATEWAY, MAC_MULTICAST, ether, icmpv6, protocol, same};

const DHCPV4_SERVER: u16 = 67;
const DHCPV6_SERVER: u16 = 547;

impl<T: Tables, P: Packet> Context<'_, T, P> {
    #[inline(always)]
    pub(super) fn admit_from_guest(&mut self, link: Link<'_>) -> Step {
        let port = link.port;
        if !port.has(Port::UP) {
            return Err(Reason::PortDown.into());
        }
        self.finish_for_mirror(port)?;
        if self.packet.offer_to_worker(self.config, port) {
            return Err(Verdict::WORKER);
        }
        let kind = if port.has(Port::BRIDGED) { Target::BRIDGE } else { Target::VRF };
        self.enter(Target::new(kind, port.vrf.get() & Target::MAX_INDEX))?;
        self.meta.classifier = port.classifier.get();
        if self.bridged() {
            return self.admit_bridged(link);
        }
        match link.kind {
            ether::IPV4 | ether::IPV6 => {}
            ether::ARP => return Err(conclusion(self.answer_arp(link))),
            _ => return Err(Reason::NotIp.into()),
        }
        self.parse_inner(link.payload, self.meta.in_len, link.kind == ether::IPV6)?;

        let ip = &self.meta.ip;
        let discovery = ip.is_ipv6()
            && ip.protocol == protocol::ICMPV6
            && matches!(self.meta.control, icmpv6::ROUTER_SOLICITATION..=icmpv6::REDIRECT);
        if discovery {
            return Err(conclusion(self.answer_discovery(port)));
        }
        if !routable(ip.destination, ip.is_ipv6()) || !routable(ip.source, ip.is_ipv6()) {
            return Err(self.link_local_service());
        }

        let destination = self.packet.header::<8>(0)?.get64::<0>() >> 16;
        if destination != self.config.gateway_mac.get()
            && destination != port.own_mac.get()
            && !port.has(Port::TRANSPARENT)
            && !self.config.has(Config::ANY_MAC)
        {
            return Err(Reason::WrongMac.into());
        }
        let sources = root::sources(self.meta.in_port, ip.is_ipv6());
        let usual = !ip.is_ipv6() && (ip.source[0] >> 32) as u32 == port.address4.get();
        if port.has(Port::CHECK_SOURCE)
            && !usual
            && self.tables.longest_match(sources, ip.source) == Target::NONE
        {
            return Err(Reason::ForgedSource.into());
        }
        self.learn_mac(port)
    }

    /// What a guest may ask for before it has a routable address.
    #[inline(always)]
    fn link_local_service(&self) -> Verdict {
        let ip = &self.meta.ip;
        let server = if ip.is_ipv6() { DHCPV6_SERVER } else { DHCPV4_SERVER };
        let dhcp = ip.protocol == protocol::UDP && self.meta.flow.destination_port == server;
        let gateway = ip.is_ipv6() && same(ip.destination, LINK_LOCAL_GATEWAY);
        if (dhcp || gateway) && ip.fragment == fragment::WHOLE {
            Verdict::exception(Reason::GatewayUnanswered)
        } else {
            Reason::NotRoutable.into()
        }
    }

    #[inline(always)]
    pub(super) fn learn_mac(&self, port: &Port) -> Step {
        if port.has(Port::LEARN_MAC) {
            let mac = self.packet.header::<12>(0)?.mac_ending::<4>();
            if mac != port.peer_mac.get() && mac != 0 && mac & MAC_MULTICAST == 0 {
                port.peer_mac.set(mac);
            }
        }
        Ok(())
    }
}
