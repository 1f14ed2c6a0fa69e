//! What the gateway says unasked: router advertisements (RFC 4861), and requests for a guest's MAC.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{ArpEthIpv4Packet, ArpOperation};
use forwarder_ebpf::wire::icmpv6;

use super::Guest;
use super::reply::{BROADCAST, Content, Reply, link_local_gateway, own_address};

const ROUTER_ADVERTISEMENT: u8 = 134;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const SOLICITED_NODE: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
/// The longest allowed, so that guests keep their router while the agent is away.
const ROUTER_LIFETIME: u16 = 9000;
/// The address and everything else come from DHCPv6.
const MANAGED_AND_OTHER: u8 = 0xc0;
const ON_LINK: u8 = 0x80;
const FOR_EVER: [u8; 4] = [0xff; 4];

const SOURCE_MAC: u8 = 1;
const PREFIX: u8 = 3;
const MTU: u8 = 5;
const DNS_SERVERS: u8 = 25;

fn option(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[kind, ((body.len() + 2) / 8) as u8], &body[..]].concat()
}

fn multicast(destination: Ipv6Addr, kind: u8, rest: [u8; 4], payload: Vec<u8>) -> Reply {
    let [.., a, b, c, d] = destination.octets();
    let reply = Reply::new(
        link_local_gateway(),
        destination.into(),
        Content::Icmp { kind, code: 0, rest },
        payload,
    );
    Reply { mac: Some([0x33, 0x33, a, b, c, d]), ttl: 255, ..reply }
}

/// `None` unless the guest has an IPv6 address to be given.
pub fn advertisement(guest: &Guest) -> Option<Reply> {
    let (_, gateway) = guest.lease(true).filter(|_| guest.port.autoconfigure)?;
    let IpAddr::V6(prefix) = gateway.network() else { return None };
    let mut payload = [
        vec![0; 8],
        option(SOURCE_MAC, &[&guest.gateway_mac.bytes()]),
        option(MTU, &[&[0; 2], &guest.mtu.max(1280).to_be_bytes()]),
        option(
            PREFIX,
            &[&[gateway.prefix_len(), ON_LINK], &FOR_EVER, &FOR_EVER, &[0; 4], &prefix.octets()],
        ),
    ]
    .concat();
    let servers: Vec<u8> = guest.dns6().iter().flat_map(Ipv6Addr::octets).collect();
    if !servers.is_empty() {
        payload.extend(option(
            DNS_SERVERS,
            &[&[0; 2], &u32::from(ROUTER_LIFETIME).to_be_bytes(), &servers],
        ));
    }
    let [high, low] = ROUTER_LIFETIME.to_be_bytes();
    Some(multicast(ALL_NODES, ROUTER_ADVERTISEMENT, [64, MANAGED_AND_OTHER, high, low], payload))
}

pub fn solicitation(guest: &Guest, address: IpAddr) -> Option<Reply> {
    let mac = guest.gateway_mac.bytes();
    match (address, own_address(&guest.vrf, address)) {
        (IpAddr::V4(target), Some(IpAddr::V4(own))) => {
            let arp = ArpEthIpv4Packet {
                operation: ArpOperation::REQUEST,
                sender_mac: mac,
                sender_ipv4: own.octets(),
                target_mac: [0; 6],
                target_ipv4: target.octets(),
            };
            Some(
                Reply::new(own.into(), address, Content::Arp(Box::new(arp.into())), Vec::new())
                    .or_to(BROADCAST),
            )
        }
        (IpAddr::V6(target), _) => {
            let group =
                Ipv6Addr::from_bits(SOLICITED_NODE.to_bits() | target.to_bits() & 0xff_ffff);
            let payload = [target.octets().to_vec(), option(SOURCE_MAC, &[&mac])].concat();
            Some(multicast(group, icmpv6::NEIGHBOUR_SOLICITATION, [0; 4], payload))
        }
        _ => None,
    }
}
