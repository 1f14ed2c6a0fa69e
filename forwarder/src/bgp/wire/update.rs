//! The UPDATE message, with the error handling of RFC 7606.

use std::net::IpAddr;

use super::attributes::{
    self, AS_PATH, LONG, MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, ORIGIN, TRANSITIVE,
};
use super::reader::address_bytes;
use super::{
    Attributes, Codec, HEADER_LEN, Labels, MAX_LEN, Nlri, Notification, Reader, Route, family_bytes,
};
use crate::state::bgp::Family;

/// The two length fields of the message, and the longest header of an attribute.
const OVERHEAD: usize = HEADER_LEN + 4 + 4;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Update {
    pub withdrawn: Vec<Route>,
    /// Two entries if the message has both plain IPv4 and multiprotocol routes.
    pub announced: Vec<(Attributes, Vec<Route>)>,
    pub end_of_rib: Option<Family>,
    /// Why its announcements are among `withdrawn`.
    pub fault: Option<String>,
}

fn routes(
    codec: &Codec,
    family: Family,
    bytes: Reader<'_>,
    withdrawal: bool,
) -> Option<Vec<Route>> {
    let routes = bytes
        .all(|bytes| Route::decode(bytes, family, codec.add_path.contains(family), withdrawal))?;
    Some(routes.into_iter().flatten().collect())
}

/// A second, link-local address is of no use to a tunnel.
fn next_hop(family: Family, mut field: Reader<'_>) -> Option<Option<IpAddr>> {
    let (rd, len) = match field.0.len() {
        len @ (4 | 16 | 32) if !matches!(family, Family::Vpnv4 | Family::Vpnv6) => (0, len.min(16)),
        12 => (8, 4),
        24 | 48 => (8, 16),
        _ if family.is_flowspec() => return Some(None),
        _ => return None,
    };
    field.take(rd)?;
    Some(Some(field.address(len)?.to_canonical()))
}

/// Families that we do not know have no routes.
fn reach(codec: &Codec, mut value: Reader<'_>) -> Option<(Option<IpAddr>, Vec<Route>)> {
    let Some(family) = Family::from_numbers(value.u16()?, value.u8()?) else {
        return Some((None, Vec::new()));
    };
    let (next_hop, _reserved) = (next_hop(family, value.counted(1)?)?, value.u8()?);
    Some((next_hop, routes(codec, family, value, false)?))
}

impl Update {
    pub(super) fn decode(codec: &Codec, body: &[u8]) -> Result<Self, Notification> {
        let mut plain = Reader(body);
        let (withdrawn, mut list) =
            plain.counted(2).zip(plain.counted(2)).ok_or(Notification::MALFORMED_ATTRIBUTES)?;
        let bare = withdrawn.is_empty() && plain.is_empty();
        let mut update = Self {
            withdrawn: routes(codec, Family::Ipv4, withdrawn, true)
                .ok_or(Notification::BAD_NETWORK)?,
            end_of_rib: (bare && list.is_empty()).then_some(Family::Ipv4),
            ..Self::default()
        };
        let plain = routes(codec, Family::Ipv4, plain, false).ok_or(Notification::BAD_NETWORK)?;

        let (mut attributes, mut seen, mut reached) = (Attributes::default(), Vec::new(), None);
        while let Some(flags) = list.u8() {
            let Some((code, mut value)) =
                list.u8().zip(list.counted(if flags & LONG == 0 { 1 } else { 2 }))
            else {
                // Routes may hide in the rest, unless we have found them (section 5.2).
                if reached.is_none() && plain.is_empty() {
                    return Err(Notification::MALFORMED_ATTRIBUTES);
                }
                update.fault.get_or_insert("an attribute runs past the end of the list".into());
                break;
            };
            let repeated = seen.iter().any(|(earlier, _)| *earlier == code);
            seen.extend((!repeated).then_some((code, value)));
            let outcome = match code {
                MP_REACH | MP_UNREACH if repeated => {
                    return Err(Notification::MALFORMED_ATTRIBUTES);
                }
                _ if repeated => continue,
                // It belongs to the plain routes alone (RFC 4760, section 3).
                NEXT_HOP if plain.is_empty() => continue,
                MP_REACH => {
                    reached = Some(reach(codec, value).ok_or(Notification::BAD_MULTIPROTOCOL)?);
                    if flags & (OPTIONAL | TRANSITIVE) == OPTIONAL {
                        Ok(())
                    } else {
                        Err("MP_REACH_NLRI has the wrong flags".into())
                    }
                }
                MP_UNREACH => {
                    let (afi, safi) =
                        value.u16().zip(value.u8()).ok_or(Notification::BAD_MULTIPROTOCOL)?;
                    let Some(family) = Family::from_numbers(afi, safi) else { continue };
                    update.end_of_rib =
                        (bare && value.is_empty() && list.is_empty() && seen.len() == 1)
                            .then_some(family);
                    update.withdrawn.extend(
                        routes(codec, family, value, true)
                            .ok_or(Notification::BAD_MULTIPROTOCOL)?,
                    );
                    Ok(())
                }
                _ => attributes.read(codec, flags, code, value),
            };
            update.fault = update.fault.or(outcome.err());
        }

        let (next_hop, reached) = reached.unwrap_or_default();
        let needed = [(ORIGIN, "ORIGIN"), (AS_PATH, "AS_PATH"), (NEXT_HOP, "NEXT_HOP")];
        let needed = &needed[..if !plain.is_empty() {
            3
        } else if !reached.is_empty() {
            2
        } else {
            0
        }];
        let missing = needed.iter().find(|(code, _)| seen.iter().all(|(found, _)| found != code));
        update.fault = update.fault.or(missing.map(|(_, name)| format!("{name} is missing")));
        if update.fault.is_some() {
            update.withdrawn.extend(plain.into_iter().chain(reached));
            return Ok(update);
        }
        if !codec.four_byte_as {
            seen.into_iter().for_each(|(code, value)| attributes.widen_path(code, value));
        }
        if !plain.is_empty() {
            update.announced.push((attributes.clone(), plain));
        }
        if !reached.is_empty() {
            update.announced.push((Attributes { next_hop, ..attributes }, reached));
        }
        Ok(update)
    }

    /// Appends as few messages as hold the routes, which are of one family. Returns those that
    /// fit in no message beside their attributes.
    pub fn announce<'a>(
        codec: &Codec,
        attributes: &Attributes,
        routes: &'a [(Nlri, Labels)],
        out: &mut Vec<u8>,
    ) -> Vec<&'a Nlri> {
        let Some(family) = routes.first().map(|(nlri, _)| nlri.family()) else { return Vec::new() };
        let address = match attributes.next_hop {
            Some(IpAddr::V4(address)) if family.is_ipv6() => {
                address.to_ipv6_mapped().octets().into()
            }
            address => address.map(address_bytes).unwrap_or_default(),
        };
        let rd = if matches!(family, Family::Vpnv4 | Family::Vpnv6) { &[0; 8][..] } else { &[] };
        let head =
            [&family_bytes(family), &[(rd.len() + address.len()) as u8][..], rd, &address, &[0]]
                .concat();
        pack(
            MP_REACH,
            &head,
            &attributes.encode(codec),
            routes.iter().map(|(nlri, labels)| (nlri, *labels)),
            out,
        )
    }

    pub fn withdraw(family: Family, routes: &[Nlri], out: &mut Vec<u8>) {
        pack(
            MP_UNREACH,
            &family_bytes(family),
            &[],
            routes.iter().map(|nlri| (nlri, Labels::NONE)),
            out,
        );
    }

    pub fn end_of_rib(family: Family, out: &mut Vec<u8>) {
        match family {
            Family::Ipv4 => out.extend(super::frame(super::UPDATE, &[0; 4])),
            _ => message(MP_UNREACH, &family_bytes(family), &[], out),
        }
    }
}

/// The routes come first, where a receiver finds them whatever is wrong with the rest.
fn message(code: u8, routes: &[u8], others: &[u8], out: &mut Vec<u8>) {
    let mut list = Vec::new();
    attributes::write(&mut list, OPTIONAL, code, routes);
    list.extend(others);
    out.extend(super::frame(
        super::UPDATE,
        &[&[0, 0], &(list.len() as u16).to_be_bytes(), &list[..]].concat(),
    ));
}

fn pack<'a>(
    code: u8,
    head: &[u8],
    others: &[u8],
    routes: impl Iterator<Item = (&'a Nlri, Labels)>,
    out: &mut Vec<u8>,
) -> Vec<&'a Nlri> {
    let fits = |len: usize| OVERHEAD + others.len() + len <= MAX_LEN;
    let (mut value, mut route, mut too_long) = (head.to_vec(), Vec::new(), Vec::new());
    for (nlri, labels) in routes {
        route.clear();
        nlri.encode(labels, &mut route);
        if !fits(head.len() + route.len()) {
            too_long.push(nlri);
            continue;
        }
        if !fits(value.len() + route.len()) {
            message(code, &value, others, out);
            value.truncate(head.len());
        }
        value.extend(&route);
    }
    if value.len() > head.len() {
        message(code, &value, others, out);
    }
    too_long
}
