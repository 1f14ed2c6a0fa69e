//! The OPEN message and its capabilities.

use std::net::Ipv4Addr;

use super::{AS_TRANS, Notification, Reader, family_bytes};
use crate::state::bgp::{Families, Family};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;
/// In place of the first parameter's type, it announces 2-byte lengths (RFC 9072).
const EXTENDED: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_BYTE_AS: u8 = 65;
const ADD_PATH: u8 = 69;

const IPV6: u16 = 2;
const RESTARTING: u16 = 0x8000;
const FORWARDING: u8 = 0x80;
const RECEIVE: u8 = 1;
const SEND: u8 = 2;

/// The Graceful Restart capability (RFC 4724).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Restart {
    pub restarting: bool,
    pub seconds: u16,
    pub families: Families,
    /// Those of `families` whose forwarding state has survived.
    pub forwarding: Families,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Open {
    pub asn: u32,
    pub hold_time: u16,
    pub id: Ipv4Addr,
    pub families: Families,
    pub four_byte_as: bool,
    pub refresh: bool,
    pub restart: Option<Restart>,
    /// The IPv4 families that may have an IPv6 next hop (RFC 8950).
    pub extended_next_hop: Families,
    pub receives_paths: Families,
    pub sends_paths: Families,
}

/// A list of families, each with one byte of flags.
fn flagged(value: Reader<'_>) -> Option<Vec<(Family, u8)>> {
    let entries =
        value.all(|entry| Some((Family::from_numbers(entry.u16()?, entry.u8()?), entry.u8()?)))?;
    Some(entries.into_iter().filter_map(|(family, flags)| Some((family?, flags))).collect())
}

fn having(entries: &[(Family, u8)], flag: u8) -> Families {
    entries.iter().filter(|(_, flags)| flags & flag == flag).map(|(family, _)| *family).collect()
}

fn capabilities(mut body: Reader<'_>) -> Result<Vec<(u8, Reader<'_>)>, Notification> {
    let width = if body.0.first() != Some(&0) && body.0.get(1) == Some(&EXTENDED) { 2 } else { 1 };
    body.take(2 * (width - 1));
    let parameters = body
        .only(|body| body.counted(width))
        .and_then(|all| all.all(|parameter| Some((parameter.u8()?, parameter.counted(width)?))));
    let mut found = Vec::new();
    for (kind, value) in parameters.ok_or(Notification::MALFORMED_OPEN)? {
        if kind != CAPABILITIES {
            return Err(Notification::BAD_PARAMETER);
        }
        found.extend(
            value
                .all(|entry| Some((entry.u8()?, entry.counted(1)?)))
                .ok_or(Notification::MALFORMED_OPEN)?,
        );
    }
    Ok(found)
}

impl Open {
    /// With no capability.
    pub fn bare(asn: u32, hold_time: u16, id: Ipv4Addr) -> Self {
        let none = Families::default();
        Self {
            asn,
            hold_time,
            id,
            families: none,
            four_byte_as: false,
            refresh: false,
            restart: None,
            extended_next_hop: none,
            receives_paths: none,
            sends_paths: none,
        }
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Notification> {
        let mut body = Reader(body);
        if body.u8() != Some(VERSION) {
            return Err(Notification::BAD_VERSION.with(&[0, VERSION]));
        }
        let mut fixed = || Some(Self::bare(body.u16()?.into(), body.u16()?, body.u32()?.into()));
        let mut open = fixed().ok_or(Notification::MALFORMED_OPEN)?;
        let capabilities = capabilities(body)?;
        if capabilities.iter().all(|(code, _)| *code != MULTIPROTOCOL) {
            open.families.insert(Family::Ipv4);
        }
        for (code, value) in capabilities {
            open.note(code, value).ok_or(Notification::MALFORMED_OPEN)?;
        }
        Ok(open)
    }

    fn note(&mut self, code: u8, mut value: Reader<'_>) -> Option<()> {
        match code {
            MULTIPROTOCOL => {
                self.families.extend(Family::from_numbers(value.u16()?, value.u16()? as u8))
            }
            ROUTE_REFRESH => self.refresh = true,
            FOUR_BYTE_AS => (self.asn, self.four_byte_as) = (value.only(Reader::u32)?, true),
            EXTENDED_NEXT_HOP => {
                let entries =
                    value.all(|entry| Some((entry.u16()?, entry.u16()?, entry.u16()?)))?;
                let over_ipv6 = entries.into_iter().filter(|(.., next_hop)| *next_hop == IPV6);
                self.extended_next_hop.extend(
                    over_ipv6.filter_map(|(afi, safi, _)| Family::from_numbers(afi, safi as u8)),
                );
            }
            GRACEFUL_RESTART => {
                let (head, entries) = (value.u16()?, flagged(value)?);
                self.restart = Some(Restart {
                    restarting: head & RESTARTING != 0,
                    seconds: head & 0xfff,
                    families: having(&entries, 0),
                    forwarding: having(&entries, FORWARDING),
                });
            }
            ADD_PATH => {
                let entries = flagged(value)?;
                self.receives_paths.extend(having(&entries, RECEIVE).iter());
                self.sends_paths.extend(having(&entries, SEND).iter());
            }
            _ => {}
        }
        Some(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut all = Vec::new();
        let mut add =
            |code: u8, value: &[u8]| all.extend([&[code, value.len() as u8], value].concat());
        let list = |families: Families, flags: &dyn Fn(Family) -> u8| -> Vec<u8> {
            families
                .iter()
                .flat_map(|family| [&family_bytes(family)[..], &[flags(family)]].concat())
                .collect()
        };
        for [high, low, safi] in self.families.iter().map(family_bytes) {
            add(MULTIPROTOCOL, &[high, low, 0, safi]);
        }
        if self.refresh {
            add(ROUTE_REFRESH, &[]);
        }
        if self.four_byte_as {
            add(FOUR_BYTE_AS, &self.asn.to_be_bytes());
        }
        if !self.extended_next_hop.is_empty() {
            let entry = |[high, low, safi]: [u8; 3]| [high, low, 0, safi, 0, IPV6 as u8];
            add(
                EXTENDED_NEXT_HOP,
                &self
                    .extended_next_hop
                    .iter()
                    .map(family_bytes)
                    .flat_map(entry)
                    .collect::<Vec<_>>(),
            );
        }
        if let Some(restart) = &self.restart {
            let head = restart.seconds | if restart.restarting { RESTARTING } else { 0 };
            let flags = |family| if restart.forwarding.contains(family) { FORWARDING } else { 0 };
            add(
                GRACEFUL_RESTART,
                &[&head.to_be_bytes()[..], &list(restart.families, &flags)].concat(),
            );
        }
        let paths: Families = self.receives_paths.iter().chain(self.sends_paths.iter()).collect();
        if !paths.is_empty() {
            let flags = |family| {
                u8::from(self.receives_paths.contains(family)) * RECEIVE
                    + u8::from(self.sends_paths.contains(family)) * SEND
            };
            add(ADD_PATH, &list(paths, &flags));
        }
        let (asn, len) = (u16::try_from(self.asn).unwrap_or(AS_TRANS), all.len() as u8);
        let body: [&[u8]; 6] = [
            &[VERSION],
            &asn.to_be_bytes(),
            &self.hold_time.to_be_bytes(),
            &self.id.octets(),
            &[len + 2, CAPABILITIES, len],
            &all,
        ];
        super::frame(super::OPEN, &body.concat())
    }
}
