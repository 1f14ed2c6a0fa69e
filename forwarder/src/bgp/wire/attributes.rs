//! Path attributes, and what RFC 7606 does about each one that is malformed.

use std::net::{IpAddr, Ipv4Addr};

use super::community::Community;
use super::reader::address_bytes;
use super::{AS_TRANS, Codec, Reader};
use crate::state::vpn::RouteTarget;

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
pub const LONG: u8 = 0x10;

pub const ORIGIN: u8 = 1;
pub const AS_PATH: u8 = 2;
pub const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const COMMUNITIES: u8 = 8;
const ORIGINATOR: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
const EXTENDED: u8 = 16;
const AS4_PATH: u8 = 17;
const PMSI: u8 = 22;
const TUNNELS: u8 = 23;
const EXTENDED_IPV6: u8 = 25;

const INGRESS_REPLICATION: u8 = 6;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Segment {
    pub kind: u8,
    pub numbers: Vec<u32>,
}

impl Segment {
    pub const SET: u8 = 1;
    pub const SEQUENCE: u8 = 2;

    /// Those of a confederation do not count.
    fn hops(&self) -> usize {
        match self.kind {
            Self::SET => 1,
            Self::SEQUENCE => self.numbers.len(),
            _ => 0,
        }
    }
}

/// Where to send copies of broadcasts: a PMSI tunnel for ingress replication (RFC 6514).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pmsi {
    /// 24 bits, like a route's.
    pub label: u32,
    pub endpoint: IpAddr,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes {
    pub origin: u8,
    pub as_path: Vec<Segment>,
    pub next_hop: Option<IpAddr>,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
    pub originator: Option<Ipv4Addr>,
    pub clusters: u16,
    pub communities: Vec<u32>,
    pub extended: Vec<u64>,
    pub extended_ipv6: Vec<[u8; 20]>,
    pub pmsi: Option<Pmsi>,
    /// The types in the Tunnel Encapsulation attribute (RFC 9012).
    pub tunnels: Vec<u16>,
    /// The flags, code and value of each other optional attribute.
    pub others: Vec<(u8, u8, Vec<u8>)>,
}

fn as_path(value: Reader<'_>, width: usize) -> Option<Vec<Segment>> {
    value.all(|segment| {
        let (kind, count) = (segment.u8().filter(|kind| (1..=4).contains(kind))?, segment.u8()?);
        let numbers = Reader(segment.take(width * usize::from(count))?)
            .all(|all| all.number(width).map(|asn| asn as u32))?;
        // AS 0 is not allowed (RFC 7607).
        (count != 0 && !numbers.contains(&0)).then_some(Segment { kind, numbers })
    })
}

fn some<'a, T>(
    value: Reader<'a>,
    item: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    value.all(item).filter(|items| !items.is_empty())
}

fn pmsi(mut value: Reader<'_>) -> Option<Option<Pmsi>> {
    let (_, kind, label) = (value.u8()?, value.u8()?, value.u24()?);
    if kind != INGRESS_REPLICATION {
        return Some(None);
    }
    Some(Some(Pmsi { label, endpoint: value.address(value.0.len())?.to_canonical() }))
}

pub fn write(out: &mut Vec<u8>, flags: u8, code: u8, value: &[u8]) {
    match u8::try_from(value.len()) {
        Ok(len) => out.extend([flags & !LONG, code, len]),
        Err(_) => out.extend([flags | LONG, code, (value.len() >> 8) as u8, value.len() as u8]),
    }
    out.extend(value);
}

impl Attributes {
    pub fn extended(&self) -> impl Iterator<Item = Community> {
        let short = self.extended.iter().copied().map(Community::decode);
        short.chain(self.extended_ipv6.iter().filter_map(Community::decode_ipv6))
    }

    pub fn targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended().filter_map(|community| {
            if let Community::Target(target) = community { Some(target) } else { None }
        })
    }

    /// The flags and value of an attribute that only its user understands.
    pub fn other(&self, code: u8) -> Option<(u8, &[u8])> {
        self.others
            .iter()
            .find(|(_, found, _)| *found == code)
            .map(|(flags, _, value)| (*flags, &value[..]))
    }

    pub fn hops(&self) -> usize {
        self.as_path.iter().map(Segment::hops).sum()
    }

    /// The AS that the route last left.
    pub fn first_as(&self) -> Option<u32> {
        let first = self.as_path.iter().find(|segment| segment.hops() != 0)?;
        first.numbers.first().copied().filter(|_| first.kind == Segment::SEQUENCE)
    }

    pub fn has_crossed(&self, asn: u32) -> bool {
        self.as_path.iter().any(|segment| segment.numbers.contains(&asn))
    }

    /// Takes in one attribute. An error withdraws the routes.
    pub(super) fn read(
        &mut self,
        codec: &Codec,
        flags: u8,
        code: u8,
        value: Reader<'_>,
    ) -> Result<(), String> {
        let (name, expected) = match code {
            // A neighbour in another AS has no say in these.
            LOCAL_PREF | ORIGINATOR | CLUSTER_LIST if codec.external => return Ok(()),
            ATOMIC_AGGREGATE | AS4_PATH => return Ok(()),
            ORIGIN => ("ORIGIN", TRANSITIVE),
            AS_PATH => ("AS_PATH", TRANSITIVE),
            NEXT_HOP => ("NEXT_HOP", TRANSITIVE),
            LOCAL_PREF => ("LOCAL_PREF", TRANSITIVE),
            MED => ("MULTI_EXIT_DISC", OPTIONAL),
            ORIGINATOR => ("ORIGINATOR_ID", OPTIONAL),
            CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL),
            COMMUNITIES => ("COMMUNITIES", OPTIONAL | TRANSITIVE),
            EXTENDED | EXTENDED_IPV6 => ("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
            PMSI => ("PMSI_TUNNEL", OPTIONAL | TRANSITIVE),
            TUNNELS => ("TUNNEL_ENCAPSULATION", OPTIONAL | TRANSITIVE),
            _ if flags & OPTIONAL == 0 => {
                return Err(format!("attribute {code} is unknown, and not optional"));
            }
            _ => {
                self.others.push((flags & (OPTIONAL | TRANSITIVE), code, value.0.into()));
                return Ok(());
            }
        };
        if flags & (OPTIONAL | TRANSITIVE) != expected {
            return Err(format!("{name} has the wrong flags"));
        }
        self.set(codec, code, value).ok_or_else(|| format!("{name} is malformed"))
    }

    fn set(&mut self, codec: &Codec, code: u8, value: Reader<'_>) -> Option<()> {
        match code {
            ORIGIN => self.origin = value.only(Reader::u8).filter(|origin| *origin <= 2)?,
            AS_PATH => self.as_path = as_path(value, if codec.four_byte_as { 4 } else { 2 })?,
            NEXT_HOP => self.next_hop = Some(value.only(|value| value.address(4))?),
            MED => self.med = Some(value.only(Reader::u32)?),
            LOCAL_PREF => self.local_pref = Some(value.only(Reader::u32)?),
            ORIGINATOR => self.originator = Some(value.only(Reader::u32)?.into()),
            CLUSTER_LIST => self.clusters = some(value, Reader::u32)?.len() as u16,
            COMMUNITIES => self.communities = some(value, Reader::u32)?,
            EXTENDED => self.extended = some(value, Reader::u64)?,
            EXTENDED_IPV6 => {
                self.extended_ipv6 = some(value, |value| value.take(20)?.try_into().ok())?
            }
            PMSI => self.pmsi = pmsi(value)?,
            _ => {
                self.tunnels =
                    value.all(|value| value.u16().filter(|_| value.counted(2).is_some()))?
            }
        }
        Some(())
    }

    /// Restores the 4-byte numbers that an old speaker passed along (RFC 6793, section 4.2.3).
    pub(super) fn widen_path(&mut self, code: u8, value: Reader<'_>) {
        let Some(mut wide) = (code == AS4_PATH).then(|| as_path(value, 4)).flatten() else {
            return;
        };
        wide.retain(|segment| segment.hops() != 0);
        let Some(mut leading) = self.hops().checked_sub(wide.iter().map(Segment::hops).sum())
        else {
            return;
        };
        self.as_path.retain_mut(|segment| {
            let kept = leading != 0 || segment.hops() == 0;
            if segment.kind == Segment::SEQUENCE {
                segment.numbers.truncate(leading);
            }
            leading = leading.saturating_sub(segment.hops());
            kept
        });
        self.as_path.extend(wide);
    }

    /// Those that we originate. The next hop goes with the routes.
    pub(super) fn encode(&self, codec: &Codec) -> Vec<u8> {
        let path = |wide: bool| {
            let mut bytes = Vec::new();
            for segment in &self.as_path {
                for numbers in segment.numbers.chunks(255) {
                    bytes.extend([segment.kind, numbers.len() as u8]);
                    for asn in numbers {
                        let short = u16::try_from(*asn).unwrap_or(AS_TRANS).to_be_bytes();
                        bytes.extend_from_slice(&if wide {
                            asn.to_be_bytes().to_vec()
                        } else {
                            short.to_vec()
                        });
                    }
                }
            }
            bytes
        };
        let truncated = !codec.four_byte_as
            && self.as_path.iter().flat_map(|segment| &segment.numbers).any(|asn| *asn > 0xffff);
        let number =
            |value: Option<u32>| value.iter().flat_map(|value| value.to_be_bytes()).collect();
        let pmsi = |pmsi: Pmsi| {
            [
                &[0, INGRESS_REPLICATION],
                &pmsi.label.to_be_bytes()[1..],
                &address_bytes(pmsi.endpoint),
            ]
            .concat()
        };
        let optional = [
            (OPTIONAL, MED, number(self.med)),
            (TRANSITIVE, LOCAL_PREF, number(self.local_pref)),
            (
                OPTIONAL | TRANSITIVE,
                COMMUNITIES,
                self.communities.iter().flat_map(|value| value.to_be_bytes()).collect(),
            ),
            (
                OPTIONAL | TRANSITIVE,
                EXTENDED,
                self.extended.iter().flat_map(|value| value.to_be_bytes()).collect(),
            ),
            (OPTIONAL | TRANSITIVE, AS4_PATH, if truncated { path(true) } else { Vec::new() }),
            (OPTIONAL | TRANSITIVE, PMSI, self.pmsi.map(pmsi).unwrap_or_default()),
        ];
        let mut out = Vec::new();
        write(&mut out, TRANSITIVE, ORIGIN, &[self.origin]);
        write(&mut out, TRANSITIVE, AS_PATH, &path(codec.four_byte_as));
        for (flags, code, value) in
            optional.iter().filter(|(.., value)| !value.is_empty()).chain(&self.others)
        {
            write(&mut out, *flags, *code, value);
        }
        out
    }
}
