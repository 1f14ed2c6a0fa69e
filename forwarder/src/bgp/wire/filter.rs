//! The BGP-LS Filter attribute: sections 4.1 and 4.2 of draft-drake-bess-enhanced-vpn-04.

use super::attributes::{OPTIONAL, TRANSITIVE};
use super::link_state::NodeId;
use super::{Attributes, Reader};
use crate::state::types::keywords;

const FILTER: u8 = 1;
const DSCP_LIST: u8 = 2;
const COLOR_LIST: u8 = 3;
/// As in section 9.2; section 4.1.4 gives it the Color List's type.
const ROOT: u8 = 4;

keywords!(
    /// In the order of their numbers, from 1.
    Topology {
        OneWay = "p2p-one-way",
        PointToPoint = "p2p",
        PointToMultipoint = "p2mp",
        Multipoint = "mp2mp",
    }
);

impl Topology {
    /// Only its root may send over it.
    pub fn is_rooted(self) -> bool {
        matches!(self, Self::OneWay | Self::PointToMultipoint)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct FilterAttribute {
    /// `None` for a value that we do not know.
    pub topology: Option<Topology>,
    pub id: u32,
    pub version: u32,
    pub fragments: u32,
    /// From 1.
    pub fragment: u32,
    /// A bit for each value in the list, if there is a list.
    pub dscp: Option<u64>,
    pub colors: Option<Vec<u32>>,
    pub root: Option<NodeId>,
}

fn filter_tlv(value: &mut Reader<'_>) -> Option<FilterAttribute> {
    let topology = Topology::ALL.get(usize::from(value.u8()?).wrapping_sub(1)).copied();
    let (id, version, fragments, fragment) =
        (value.u32()?, value.u32()?, value.u32()?, value.u32()?);
    Some(FilterAttribute {
        topology,
        id,
        version,
        fragments,
        fragment,
        dscp: None,
        colors: None,
        root: None,
    })
}

impl FilterAttribute {
    /// `None` if there is no attribute of type `code`. An error withdraws the routes.
    pub fn decode(attributes: &Attributes, code: u8) -> Result<Option<Self>, &'static str> {
        let Some((flags, value)) = attributes.other(code) else { return Ok(None) };
        if flags & TRANSITIVE == 0 {
            return Err("the Filter attribute is not transitive");
        }
        let tlvs = Reader(value)
            .all(|tlv| tlv.u8().zip(tlv.counted(2)))
            .ok_or("a TLV runs past the end of the Filter attribute")?;
        let of = |wanted: u8| {
            tlvs.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, value)| *value)
        };
        let (Some(filter), None) = (of(FILTER).next(), of(FILTER).nth(1)) else {
            return Err("the Filter attribute needs exactly one Filter TLV");
        };
        let filter = filter.only(filter_tlv).ok_or("the Filter TLV does not have 17 bytes")?;
        let colors = of(COLOR_LIST)
            .next()
            .map(|list| list.all(Reader::u32).ok_or("the Color List is not of whole colors"))
            .transpose()?;
        Ok(Some(Self {
            dscp: of(DSCP_LIST)
                .next()
                .map(|list| list.0.iter().fold(0, |bits, octet| bits | 1 << (octet >> 2))),
            colors,
            root: of(ROOT)
                .next()
                .and_then(NodeId::decode)
                .filter(|_| filter.topology.is_some_and(Topology::is_rooted)),
            ..filter
        }))
    }

    /// As an entry of [`Attributes::others`].
    pub fn encode(&self, code: u8) -> (u8, u8, Vec<u8>) {
        let mut out = Vec::new();
        let mut put = |kind: u8, value: &[u8]| {
            out.extend([&[kind][..], &(value.len() as u16).to_be_bytes(), value].concat())
        };
        let numbers = [self.id, self.version, self.fragments, self.fragment].map(u32::to_be_bytes);
        put(
            FILTER,
            &[&[self.topology.map_or(0, |topology| topology as u8 + 1)], numbers.as_flattened()]
                .concat(),
        );
        if let Some(bits) = self.dscp {
            put(
                DSCP_LIST,
                &(0..64)
                    .filter(|dscp| bits >> dscp & 1 != 0)
                    .map(|dscp: u8| dscp << 2)
                    .collect::<Vec<_>>(),
            );
        }
        if let Some(colors) = &self.colors {
            put(
                COLOR_LIST,
                &colors.iter().flat_map(|color| color.to_be_bytes()).collect::<Vec<_>>(),
            );
        }
        self.root.iter().for_each(|root| put(ROOT, &root.encode()));
        (OPTIONAL | TRANSITIVE, code, out)
    }
}
