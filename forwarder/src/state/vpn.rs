//! Route distinguishers and route targets (RFC 4364, sections 4.2 and 4.3.1).

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

const VALUE: u64 = (1 << 48) - 1;

/// The type and the six bytes that both are made of.
fn parse(text: &str, what: &str) -> Result<(u64, u64), String> {
    let parts = || {
        let (administrator, number) = text.split_once(':')?;
        let (administrator, number) = (administrator.trim(), number.trim());
        let short = || number.parse::<u16>().ok().map(u64::from);
        if let Ok(address) = administrator.parse::<Ipv4Addr>() {
            Some((1, u64::from(address.to_bits()) << 16 | short()?))
        } else if let Ok(asn) = administrator.parse::<u16>() {
            Some((0, u64::from(asn) << 32 | u64::from(number.parse::<u32>().ok()?)))
        } else {
            let asn: u32 = administrator.trim_end_matches(['L', 'l']).parse().ok()?;
            Some((2, u64::from(asn) << 16 | short()?))
        }
    };
    parts().ok_or_else(|| {
        format!(
            "{text:?} is not a {what} like 65000:1 or 192.0.2.1:1; \
             after an address or a 4-byte AS number, the number is at most 65535"
        )
    })
}

fn write(f: &mut fmt::Formatter<'_>, kind: u64, value: u64) -> fmt::Result {
    let (wide, short) = ((value >> 16) as u32, value as u16);
    match kind {
        0 => write!(f, "{}:{}", value >> 32, value as u32),
        1 => write!(f, "{}:{short}", Ipv4Addr::from_bits(wide)),
        // The mark tells it from the 2-byte form of the same numbers.
        2 => write!(f, "{wide}{}:{short}", if wide <= 0xffff { "L" } else { "" }),
        _ => write!(f, "type-{kind}:{value:012x}"),
    }
}

/// As on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rd(pub u64);

impl Rd {
    pub fn of_router(id: Ipv4Addr, number: u16) -> Self {
        Self(1 << 48 | u64::from(id.to_bits()) << 16 | u64::from(number))
    }
}

impl FromStr for Rd {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse(text, "route distinguisher").map(|(kind, value)| Self(kind << 48 | value))
    }
}

impl fmt::Display for Rd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write(f, self.0 >> 48, self.0 & VALUE)
    }
}

/// As its extended community.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteTarget(u64);

impl RouteTarget {
    const SUB_TYPE: u64 = 2;

    /// `kind` is the type of an extended community: 0, 1 or 2.
    pub fn new(kind: u8, value: u64) -> Self {
        Self(u64::from(kind) << 56 | Self::SUB_TYPE << 48 | value & VALUE)
    }

    pub fn of_as(asn: u16, number: u32) -> Self {
        Self::new(0, u64::from(asn) << 32 | u64::from(number))
    }

    pub fn community(self) -> u64 {
        self.0
    }
}

impl FromStr for RouteTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse(text, "route target").map(|(kind, value)| Self::new(kind as u8, value))
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write(f, self.0 >> 56, self.0 & VALUE)
    }
}
