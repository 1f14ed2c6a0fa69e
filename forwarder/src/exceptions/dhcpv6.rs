//! DHCPv6 (RFC 8415) with nothing to remember: the port says which address its guest has.

use std::net::{IpAddr, Ipv6Addr};

use dhcproto::Encodable;
use dhcproto::v6::{
    CLIENT_PORT, DhcpOption, DhcpOptions, IAAddr, IANA, Message, MessageType, OptionCode,
    SERVER_PORT, Status, StatusCode,
};

use super::reply::{Content, Received, Reply, link_local_gateway};
use super::{Guest, LEASE_SECONDS};

/// A DUID made of an Ethernet address.
const DUID_LL: [u8; 4] = [0, 3, 0, 1];
/// The identifier and two timers that stand before the options of an IA_NA.
const ASSOCIATION_LEN: usize = 12;

/// The values of the options with `code`. Requests are read by hand, because a guest chooses
/// these bytes and the crate's decoder trusts the lengths inside options.
fn values(mut options: &[u8], code: OptionCode) -> impl Iterator<Item = &[u8]> {
    let all = std::iter::from_fn(move || {
        let (&[a, b, c, d], rest) = options.split_first_chunk()?;
        let (value, later) = rest.split_at_checked(u16::from_be_bytes([c, d]).into())?;
        options = later;
        Some((u16::from_be_bytes([a, b]), value))
    });
    all.filter(move |(found, _)| *found == u16::from(code)).map(|(_, value)| value)
}

/// The addresses that the client says it holds.
fn addresses(association: &[u8]) -> impl Iterator<Item = Ipv6Addr> {
    let options =
        values(association.get(ASSOCIATION_LEN..).unwrap_or_default(), OptionCode::IAAddr);
    options.filter_map(|value| value.first_chunk::<16>().copied()).map(Ipv6Addr::from).take(8)
}

fn status(status: Status) -> DhcpOption {
    DhcpOption::StatusCode(StatusCode { status, msg: String::new() })
}

/// Gives `address`, and ends the life of any other that the client holds.
fn lease(requested: &[u8], address: Ipv6Addr) -> DhcpOption {
    let mut opts = DhcpOptions::new();
    let others = addresses(requested).filter(|held| *held != address).map(|held| (held, 0));
    for (addr, life) in others.chain([(address, LEASE_SECONDS)]) {
        opts.insert(DhcpOption::IAAddr(IAAddr {
            addr,
            preferred_life: life,
            valid_life: life,
            opts: DhcpOptions::new(),
        }));
    }
    let id = requested.first_chunk().copied().map_or(0, u32::from_be_bytes);
    DhcpOption::IANA(IANA { id, t1: LEASE_SECONDS / 2, t2: LEASE_SECONDS / 5 * 4, opts })
}

pub fn answer(packet: &Received<'_>, guest: &Guest) -> Option<Reply> {
    use MessageType::{
        Advertise, Confirm, Decline, InformationRequest, Rebind, Release, Renew, Request, Solicit,
    };
    let (IpAddr::V6(address), _) = guest.lease(true)? else { return None };
    let (&[kind, transaction @ ..], request) = packet.udp_payload().split_first_chunk::<4>()?;
    let (kind, option) = (MessageType::from(kind), |code| values(request, code).next());
    let server = [&DUID_LL[..], &guest.gateway_mac.bytes()].concat();
    if option(OptionCode::ServerId).is_some_and(|id| *id != server) {
        return None;
    }
    let association = option(OptionCode::IANA);
    let rapid = kind == Solicit && option(OptionCode::RapidCommit).is_some();

    let mut options = vec![DhcpOption::ServerId(server)];
    options.extend(option(OptionCode::ClientId).map(|id| DhcpOption::ClientId(id.to_vec())));
    options.extend(rapid.then_some(DhcpOption::RapidCommit));
    options.extend(
        Some(guest.dns6()).filter(|servers| !servers.is_empty()).map(DhcpOption::DomainNameServers),
    );
    match kind {
        Solicit | Request | Renew | Rebind => {
            options.push(
                association
                    .map_or(status(Status::NoAddrsAvail), |requested| lease(requested, address)),
            );
            // The highest preference lets the client stop waiting for other servers.
            options.extend((kind == Solicit).then_some(DhcpOption::Preference(255)));
        }
        Confirm if addresses(association?).any(|held| held != address) => {
            options.push(status(Status::NotOnLink))
        }
        Confirm | Release | Decline => options.push(status(Status::Success)),
        InformationRequest => {}
        _ => return None,
    }

    let kind = if kind == Solicit && !rapid { Advertise } else { MessageType::Reply };
    let mut reply = Message::new_with_id(kind, transaction);
    options.into_iter().for_each(|option| reply.opts_mut().insert(option));
    let ports = Content::Udp { from: SERVER_PORT, to: CLIENT_PORT };
    Some(Reply::new(link_local_gateway(), packet.source, ports, reply.to_vec().ok()?))
}
