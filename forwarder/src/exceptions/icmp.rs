//! ICMP errors (RFC 1812, section 4.3; RFC 4443), and the gateway's answer to ping.

use forwarder_ebpf::meta::fragment::LATER;
use forwarder_ebpf::pipeline::routable;
use forwarder_ebpf::verdict::Reason;
use forwarder_ebpf::wire::{icmpv6, protocol};

use super::reply::{Content, Received, Reply, link_local_gateway, own_address};
use crate::state::model::Vrf;

/// What fits in 576 and in 1280 bytes behind the IP and ICMP headers.
const QUOTE_LEN: [usize; 2] = [576 - 20 - 8, 1280 - 40 - 8];

pub fn error(packet: &Received<'_>, reason: Reason, vrf: &Vrf) -> Option<Reply> {
    let (meta, ipv6) = (packet.meta, packet.source.is_ipv6());
    let about_an_error = match meta.ip.protocol {
        protocol::ICMP => !matches!(meta.control, 0 | 8 | 13..=18),
        protocol::ICMPV6 => !matches!(meta.control, 128 | 129),
        _ => false,
    };
    // Every fragment that is too big must say so, or the sender would never learn.
    let later_fragment = meta.ip.fragment == LATER && !(ipv6 && reason == Reason::TooBig);
    let unicast = routable(meta.ip.source, ipv6) && routable(meta.ip.destination, ipv6);
    if (about_an_error && meta.ip.fragment != LATER) || later_fragment || !unicast {
        return None;
    }

    let ((kind, code), rest) = match (reason, ipv6) {
        (Reason::TtlExpired, false) => ((11, 0), 0),
        (Reason::TtlExpired, true) => ((3, 0), 0),
        (Reason::NoRoute, false) => ((3, 0), 0),
        (Reason::NoRoute, true) => ((1, 0), 0),
        (Reason::TooBig, false) => ((3, 4), meta.mtu.min(0xffff)),
        (Reason::TooBig, true) => ((2, 0), meta.mtu),
        (Reason::GatewayUnanswered, false) if meta.ip.protocol == protocol::UDP => ((3, 3), 0),
        (Reason::GatewayUnanswered, true) if meta.ip.protocol == protocol::UDP => ((1, 4), 0),
        _ => return None,
    };
    let source = match own_address(vrf, packet.source) {
        _ if reason == Reason::GatewayUnanswered => packet.destination,
        Some(address) => address,
        None if meta.tunnelled == 0 => link_local_gateway(),
        // A link-local address would not get back through the tunnel.
        None => packet.destination,
    };
    let quote = packet.ip().iter().take(QUOTE_LEN[usize::from(ipv6)]).copied().collect();
    Some(Reply::new(
        source,
        packet.source,
        Content::Icmp { kind, code, rest: u32::to_be_bytes(rest) },
        quote,
    ))
}

pub fn echo_reply(packet: &Received<'_>) -> Option<Reply> {
    let (&[request, 0, _, _, a, b, c, d], data) = packet.transport().split_first_chunk()? else {
        return None;
    };
    let kind = match (packet.meta.ip.protocol, packet.source.is_ipv6(), request) {
        (protocol::ICMP, false, 8) => 0,
        (protocol::ICMPV6, true, icmpv6::ECHO_REQUEST) => icmpv6::ECHO_REQUEST + 1,
        _ => return None,
    };
    Some(Reply::new(
        packet.destination,
        packet.source,
        Content::Icmp { kind, code: 0, rest: [a, b, c, d] },
        data.to_vec(),
    ))
}
