//! The `[bgp]` table: the speaker and its neighbours.

use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use super::fault::{AtKey, Problem};
use super::model::{Encap, Framing};
use super::parse::{at_most, list, number, optional};
use super::render::text;
use super::segments::labelled_framing;
use super::types::{in_range, ip_address, keywords};
use crate::proto;

pub const PORT: u16 = 179;
const MAX_NEIGHBORS: usize = 4096;
/// The kernel's limit for a TCP-MD5 key.
const MAX_PASSWORD: usize = 80;

keywords!(Family {
    RtConstraint = "rt-constraint",
    Vpnv4 = "vpnv4",
    Vpnv6 = "vpnv6",
    Evpn = "evpn",
    Flowspec4 = "flowspec4",
    Flowspec6 = "flowspec6",
    VpnFlowspec4 = "vpn-flowspec4",
    VpnFlowspec6 = "vpn-flowspec6",
    LinkState = "link-state",
    LinkStateVpn = "link-state-vpn",
    Ipv4 = "ipv4",
    Ipv6 = "ipv6",
});

impl Family {
    /// The AFI and the SAFI.
    pub fn numbers(self) -> (u16, u8) {
        match self {
            Self::RtConstraint => (1, 132),
            Self::Vpnv4 => (1, 128),
            Self::Vpnv6 => (2, 128),
            Self::Evpn => (25, 70),
            Self::Flowspec4 => (1, 133),
            Self::Flowspec6 => (2, 133),
            Self::VpnFlowspec4 => (1, 134),
            Self::VpnFlowspec6 => (2, 134),
            Self::LinkState => (16388, 71),
            Self::LinkStateVpn => (16388, 72),
            Self::Ipv4 => (1, 1),
            Self::Ipv6 => (2, 1),
        }
    }

    pub fn from_numbers(afi: u16, safi: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|family| family.numbers() == (afi, safi))
    }

    pub fn is_ipv6(self) -> bool {
        self.numbers().0 == 2
    }

    pub fn is_flowspec(self) -> bool {
        matches!(self.numbers().1, 133 | 134)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Families(u16);

impl Families {
    pub fn contains(self, family: Family) -> bool {
        self.0 >> family as u16 & 1 != 0
    }

    pub fn insert(&mut self, family: Family) {
        self.0 |= 1 << family as u16;
    }

    pub fn remove(&mut self, family: Family) {
        self.0 &= !(1 << family as u16);
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = Family> {
        Family::ALL.iter().copied().filter(move |family| self.contains(*family))
    }

    pub fn words(self) -> Vec<String> {
        self.iter().map(|family| family.to_string()).collect()
    }
}

impl Extend<Family> for Families {
    fn extend<I: IntoIterator<Item = Family>>(&mut self, families: I) {
        families.into_iter().for_each(|family| self.insert(family));
    }
}

impl FromIterator<Family> for Families {
    fn from_iter<I: IntoIterator<Item = Family>>(families: I) -> Self {
        let mut set = Self::default();
        set.extend(families);
        set
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bgp {
    pub asn: u32,
    pub router_id: Option<Ipv4Addr>,
    /// Zero does not listen.
    pub port: u16,
    pub hold_time: u16,
    /// Zero switches graceful restart off.
    pub restart_time: u16,
    /// For routes that name no encapsulation.
    pub default_encap: Encap,
    /// The type code of the BGP-LS Filter attribute, which IANA has never assigned.
    pub filter_attribute: u8,
    /// How a slice's packets get to the first router of their path.
    pub segment_encap: Framing,
    pub neighbors: Vec<Neighbor>,
}

#[derive(Clone, PartialEq)]
pub struct Neighbor {
    pub address: IpAddr,
    pub asn: u32,
    pub port: u16,
    pub local_address: Option<IpAddr>,
    pub passive: bool,
    pub password: Option<String>,
    pub families: Families,
    pub max_prefixes: u32,
    /// Its flowspec rules need no route to vouch for them.
    pub trust_flowspec: bool,
}

/// Without the password.
impl std::fmt::Debug for Neighbor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} in AS {}", self.address, self.asn)
    }
}

pub fn as_number(asn: u32) -> Result<u32, String> {
    match in_range(asn, 1..=u32::MAX - 1)? {
        23456 => Err("23456 is reserved to stand for 4-byte AS numbers".into()),
        asn => Ok(asn),
    }
}

/// Unlike a tunnel's end, it may be on the loopback.
fn session_address(text: &str) -> Result<IpAddr, String> {
    match ip_address(text)?.to_canonical() {
        IpAddr::V6(address) if address.is_unicast_link_local() => {
            Err(format!("{address} is link-local; use a global address"))
        }
        address if address.is_unspecified() || address.is_multicast() => {
            Err(format!("{address} is not a unicast address"))
        }
        address => Ok(address),
    }
}

impl Neighbor {
    pub fn parse(raw: &proto::Neighbor) -> Result<Self, Problem> {
        let given = list(&raw.families, "families", Family::from_str)?;
        let plain = |family: &Family| matches!(family, Family::Ipv4 | Family::Ipv6);
        if let Some(family) = given.iter().copied().find(plain) {
            return Err(Problem::new(
                "families",
                format!(
                    "{family} belongs to no VPN; it is spoken only on a port, under `port.bgp`"
                ),
            ));
        }
        let usual = Family::ALL.iter().copied().filter(|family| !plain(family));
        let neighbor = Self {
            address: session_address(&raw.address).at("address")?,
            asn: as_number(raw.asn).at("asn")?,
            port: number(raw.port, "port", 1..=0xffff)?.map_or(PORT, |port| port as u16),
            local_address: raw
                .local_address
                .as_deref()
                .map(session_address)
                .transpose()
                .at("local_address")?,
            passive: raw.passive.unwrap_or(false),
            password: raw.password.clone(),
            families: if given.is_empty() { usual.collect() } else { given.into_iter().collect() },
            max_prefixes: number(raw.max_prefixes, "max_prefixes", 1..=u32::MAX)?
                .unwrap_or(4_000_000),
            trust_flowspec: raw.trust_flowspec.unwrap_or(false),
        };
        if neighbor
            .password
            .as_ref()
            .is_some_and(|password| !(1..=MAX_PASSWORD).contains(&password.len()))
        {
            return Err(Problem::new("password", format!("has 1 to {MAX_PASSWORD} bytes")));
        }
        if neighbor.local_address.is_some_and(|own| own.is_ipv6() != neighbor.address.is_ipv6()) {
            return Err(Problem::new("local_address", "is not in the family of `address`"));
        }
        Ok(neighbor)
    }

    fn render(&self) -> proto::Neighbor {
        proto::Neighbor {
            address: self.address.to_string(),
            asn: self.asn,
            port: Some(self.port.into()),
            local_address: text(self.local_address),
            passive: Some(self.passive),
            password: self.password.clone(),
            families: self.families.words(),
            max_prefixes: Some(self.max_prefixes),
            trust_flowspec: Some(self.trust_flowspec),
        }
    }
}

impl Bgp {
    pub fn parse(raw: &proto::Bgp) -> Result<Self, Problem> {
        at_most(&raw.neighbor, MAX_NEIGHBORS, "neighbor")?;
        let router_id = |text: &str| match ip_address(text)? {
            IpAddr::V4(id) if !id.is_unspecified() => Ok(id),
            _ => Err(format!("{text:?} is not an IPv4 address other than 0.0.0.0")),
        };
        let mut bgp = Self {
            asn: as_number(raw.asn).at("asn")?,
            router_id: raw.router_id.as_deref().map(router_id).transpose().at("router_id")?,
            port: number(raw.port, "port", 0..=0xffff)?.map_or(PORT, |port| port as u16),
            hold_time: number(raw.hold_time, "hold_time", 3..=0xffff)?.unwrap_or(90) as u16,
            restart_time: number(raw.restart_time, "restart_time", 0..=4095)?.unwrap_or(120) as u16,
            default_encap: optional(&raw.default_encap, "default_encap")?.unwrap_or(Encap::MplsGre),
            filter_attribute: number(raw.filter_attribute, "filter_attribute", 41..=255)?
                .unwrap_or(255) as u8,
            segment_encap: labelled_framing(&raw.segment_encap, "segment_encap")?,
            neighbors: Vec::new(),
        };
        if bgp.default_encap == Encap::Vxlan {
            return Err(Problem::new(
                "default_encap",
                "is mpls-gre or mpls-udp; a VXLAN route says that it is one",
            ));
        }
        for (item, raw) in raw.neighbor.iter().enumerate() {
            let neighbor = Neighbor::parse(raw).and_then(|neighbor| {
                if bgp.neighbors.iter().any(|earlier| earlier.address == neighbor.address) {
                    Err(Problem::new("address", format!("{} is listed twice", neighbor.address)))
                } else if neighbor.passive && bgp.port == 0 {
                    Err(Problem::new("passive", "needs a `port` to listen on"))
                } else {
                    Ok(neighbor)
                }
            });
            bgp.neighbors.push(neighbor.map_err(|problem| problem.inside("neighbor", item))?);
        }
        Ok(bgp)
    }

    pub fn render(&self) -> proto::Bgp {
        proto::Bgp {
            asn: self.asn,
            router_id: text(self.router_id),
            port: Some(self.port.into()),
            hold_time: Some(self.hold_time.into()),
            restart_time: Some(self.restart_time.into()),
            default_encap: Some(self.default_encap.to_string()),
            filter_attribute: Some(self.filter_attribute.into()),
            segment_encap: Some(self.segment_encap.to_string()),
            neighbor: self.neighbors.iter().map(Neighbor::render).collect(),
        }
    }

    /// The given one, or else the speaker's own address if that is IPv4.
    pub fn id(&self, address: IpAddr) -> Option<Ipv4Addr> {
        self.router_id.or(if let IpAddr::V4(address) = address { Some(address) } else { None })
    }
}
