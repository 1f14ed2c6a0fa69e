//! EVPN routes of types 2 and 3 (RFC 7432) and 5 (RFC 9136).

use std::fmt;
use std::net::IpAddr;

use super::reader::address_bytes;
use super::{Labels, Reader};
use crate::state::types::Prefix;
use crate::state::vpn::Rd;

const STATION: u8 = 2;
const MULTICAST: u8 = 3;
const PREFIX: u8 = 5;
const ESI_LEN: usize = 10;

/// The fields that identify a route.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Evpn {
    /// A MAC of zero is the default route (RFC 9014, section 3.5.1).
    Station {
        rd: Rd,
        tag: u32,
        mac: u64,
        address: Option<IpAddr>,
    },
    Multicast {
        rd: Rd,
        tag: u32,
        router: IpAddr,
    },
    Prefix {
        rd: Rd,
        tag: u32,
        prefix: Prefix,
    },
}

fn station(body: &mut Reader<'_>) -> Option<(Evpn, Labels)> {
    let (rd, _, tag) = (Rd(body.u64()?), body.take(ESI_LEN)?, body.u32()?);
    let mac = body.u8().filter(|bits| *bits == 48).and_then(|_| body.number(6))?;
    let address = match body.u8()? {
        0 => None,
        bits @ (32 | 128) => Some(body.address(usize::from(bits) / 8)?),
        _ => return None,
    };
    Some((Evpn::Station { rd, tag, mac, address }, Labels::new(body.u24()?, body.u24())))
}

fn multicast(body: &mut Reader<'_>) -> Option<(Evpn, Labels)> {
    let (rd, tag, bits) = (Rd(body.u64()?), body.u32()?, body.u8()?);
    Some((Evpn::Multicast { rd, tag, router: body.address(usize::from(bits) / 8)? }, Labels::NONE))
}

fn prefix(body: &mut Reader<'_>) -> Option<(Evpn, Labels)> {
    let len = if body.0.len() == 34 { 4 } else { 16 };
    let (rd, esi, tag, bits) = (Rd(body.u64()?), body.take(ESI_LEN)?, body.u32()?, body.u8()?);
    let prefix = Reader(body.take(len)?).prefix(bits.into(), len == 16)?;
    let (gateway, label) = (body.address(len)?, body.u24()?);
    // An overlay index replaces the label with a lookup that we do not make.
    let indexed = esi.iter().any(|byte| *byte != 0) || !gateway.is_unspecified();
    Some((
        Evpn::Prefix { rd, tag, prefix },
        if indexed && label == 0 { Labels::NONE } else { Labels::new(label, None) },
    ))
}

impl Evpn {
    pub fn rd(&self) -> Rd {
        let (Self::Station { rd, .. } | Self::Multicast { rd, .. } | Self::Prefix { rd, .. }) =
            self;
        *rd
    }

    pub fn tag(&self) -> u32 {
        let (Self::Station { tag, .. } | Self::Multicast { tag, .. } | Self::Prefix { tag, .. }) =
            self;
        *tag
    }

    /// The inner `None` is another type of route.
    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Option<(Self, Labels)>> {
        let (kind, body) = (reader.u8()?, reader.counted(1)?);
        match kind {
            STATION => body.only(station).map(Some),
            MULTICAST => body.only(multicast).map(Some),
            PREFIX => body.only(prefix).map(Some),
            _ => Some(None),
        }
    }

    pub(super) fn encode(&self, labels: Labels, out: &mut Vec<u8>) {
        let sized = |address: Option<IpAddr>| {
            let bytes = address.map(address_bytes).unwrap_or_default();
            [vec![8 * bytes.len() as u8], bytes].concat()
        };
        let fields = labels.field(0).or(Some(0)).into_iter().chain(labels.field(1));
        let fields: Vec<u8> =
            fields.flat_map(|field| field.to_be_bytes().into_iter().skip(1)).collect();
        let (kind, tag, rest) = match *self {
            Self::Station { tag, mac, address, .. } => {
                (STATION, tag, [&[48], &mac.to_be_bytes()[2..], &sized(address), &fields].concat())
            }
            Self::Multicast { tag, router, .. } => (MULTICAST, tag, sized(Some(router))),
            Self::Prefix { tag, prefix, .. } => {
                let address = address_bytes(prefix.addr());
                (
                    PREFIX,
                    tag,
                    [&[prefix.prefix_len()], &address[..], &vec![0; address.len()], &fields]
                        .concat(),
                )
            }
        };
        let esi = if kind == MULTICAST { &[][..] } else { &[0; ESI_LEN] };
        let body = [&self.rd().0.to_be_bytes(), esi, &tag.to_be_bytes(), &rest].concat();
        out.extend([kind, body.len() as u8]);
        out.extend(body);
    }
}

impl fmt::Display for Evpn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Station { mac, address, .. } => {
                let [_, _, bytes @ ..] = mac.to_be_bytes();
                write!(f, "mac {}", bytes.map(|byte| format!("{byte:02x}")).join(":"))?;
                address.map_or(Ok(()), |address| write!(f, " {address}"))
            }
            Self::Multicast { router, .. } => write!(f, "flood {router}"),
            Self::Prefix { prefix, .. } => prefix.fmt(f),
        }
    }
}
