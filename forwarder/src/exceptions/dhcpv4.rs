//! DHCP (RFC 2131) with nothing to remember: the port says which address its guest has.

use std::net::{IpAddr, Ipv4Addr};

use dhcproto::v4::{
    CLIENT_PORT, DhcpOption, Message, MessageType, Opcode, OptionCode, SERVER_PORT,
};
use dhcproto::{Decodable, Encodable};
use ipnet::IpNet;

use super::reply::{BROADCAST, Content, Received, Reply};
use super::{Guest, LEASE_SECONDS};

/// Some clients ignore anything shorter than a BOOTP message.
const BOOTP_LEN: usize = 300;

/// The fixed fields and the magic cookie.
const HEADER_LEN: usize = 240;

/// Decodes the request with only the options that we read. The decoder trusts the lengths of
/// some others, and a guest chooses these bytes.
fn decode(bytes: &[u8]) -> Option<Message> {
    use OptionCode::{ClientIdentifier, End, Pad, RequestedIpAddress, ServerIdentifier};
    let (header, mut rest) = bytes.split_at_checked(HEADER_LEN)?;
    let mut kept = header.to_vec();
    while let [code, tail @ ..] = rest {
        let code = OptionCode::from(*code);
        let len = match code {
            End => break,
            Pad => 1,
            _ => 2 + usize::from(*tail.first()?),
        };
        let (option, later) = rest.split_at_checked(len)?;
        if matches!(
            code,
            OptionCode::MessageType | RequestedIpAddress | ServerIdentifier | ClientIdentifier
        ) {
            kept.extend(option);
        }
        rest = later;
    }
    Message::from_bytes(&kept).ok()
}

pub fn answer(packet: &Received<'_>, guest: &Guest) -> Option<Reply> {
    let (IpAddr::V4(address), IpNet::V4(gateway)) = guest.lease(false)? else { return None };
    let request = decode(packet.udp_payload())?;
    let option = |code| request.opts().get(code);
    let for_another = option(OptionCode::ServerIdentifier)
        .is_some_and(|id| *id != DhcpOption::ServerIdentifier(gateway.addr()));
    if request.opcode() != Opcode::BootRequest || request.hlen() > 16 || for_another {
        return None;
    }
    let wanted = match option(OptionCode::RequestedIpAddress) {
        Some(DhcpOption::RequestedIpAddress(wanted)) => *wanted,
        _ => request.ciaddr(),
    };
    let (kind, leased) = match request.opts().msg_type()? {
        MessageType::Discover => (MessageType::Offer, true),
        MessageType::Request if wanted == address => (MessageType::Ack, true),
        MessageType::Request => (MessageType::Nak, false),
        MessageType::Inform => (MessageType::Ack, false),
        _ => return None,
    };

    let none = Ipv4Addr::UNSPECIFIED;
    let client = if kind == MessageType::Ack { request.ciaddr() } else { none };
    let given = if leased { address } else { none };
    let mut reply =
        Message::new_with_id(request.xid(), client, given, none, none, request.chaddr());
    reply.set_opcode(Opcode::BootReply).set_flags(request.flags());
    let mut options =
        vec![DhcpOption::MessageType(kind), DhcpOption::ServerIdentifier(gateway.addr())];
    // RFC 6842.
    options.extend(option(OptionCode::ClientIdentifier).cloned());
    options.extend(leased.then_some(DhcpOption::AddressLeaseTime(LEASE_SECONDS)));
    if kind != MessageType::Nak {
        let servers = guest.dns4();
        options.extend((!servers.is_empty()).then_some(DhcpOption::DomainNameServer(servers)));
        options.push(DhcpOption::SubnetMask(gateway.netmask()));
        options.push(DhcpOption::Router(vec![gateway.addr()]));
        options.push(DhcpOption::InterfaceMtu(guest.mtu.min(0xffff) as u16));
    }
    for option in options {
        reply.opts_mut().insert(option);
    }

    let mut payload = reply.to_vec().ok()?;
    payload.resize(payload.len().max(BOOTP_LEN), 0);
    // The link holds only this guest, so a broadcast suits every client that has no address yet.
    let (to, mac) =
        if client == none { (Ipv4Addr::BROADCAST, Some(BROADCAST)) } else { (client, None) };
    let ports = Content::Udp { from: SERVER_PORT, to: CLIENT_PORT };
    Some(Reply { mac, ..Reply::new(gateway.addr().into(), to.into(), ports, payload) })
}
