//! Values that are valid by construction.

use std::borrow::Borrow;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{Deref, RangeInclusive};
use std::str::FromStr;
use std::sync::Arc;

use forwarder_ebpf::hash::mix;
use forwarder_ebpf::wire::{Address, MAC_MULTICAST};
use ipnet::IpNet;

/// The name of a VRF, port or anything else that users name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Name {
    const MAX_LEN: usize = 128;

    /// For a name that we compose from valid ones.
    pub fn made(text: &str) -> Self {
        Self(text.into())
    }

    /// The same on every host and in every release.
    pub fn stable_hash(&self) -> u64 {
        stable_hash(self.0.as_bytes())
    }
}

/// Never zero, which marks an empty table entry.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(bytes.len() as u64, |hash, byte| mix(hash ^ u64::from(*byte) << 8)) | 1
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.is_empty() {
            Err("a name cannot be empty".into())
        } else if text.len() > Self::MAX_LEN {
            Err(format!("a name has at most {} bytes, and this has {}", Self::MAX_LEN, text.len()))
        } else if text.contains(char::is_control) {
            Err(format!("the name {text:?} has a control character"))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A name that the kernel allows an interface to have.
pub fn interface_name(text: &str) -> Result<Name, String> {
    let name: Name = text.parse()?;
    let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace();
    if name.len() > 15 || name.contains(forbidden) || matches!(&*name, "." | "..") {
        return Err(format!(
            "{text:?} is no interface name: at most 15 bytes, without '/', ':' or spaces"
        ));
    }
    Ok(name)
}

/// A unicast MAC address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac([u8; 6]);

impl Mac {
    /// VRRP's address for virtual router 1 would clash with real ones; this is locally administered.
    pub const DEFAULT_GATEWAY: Self = Self::of(0x0276_7065_0001);

    const fn of(number: u64) -> Self {
        let [_, _, bytes @ ..] = number.to_be_bytes();
        Self(bytes)
    }

    pub fn new(number: u64) -> Option<Self> {
        (number != 0 && number >> 48 == 0 && number & MAC_MULTICAST == 0)
            .then_some(Self::of(number))
    }

    /// A locally administered address that depends only on `hash`.
    pub fn derived(hash: u64) -> Self {
        Self::of(0x06 << 40 | hash >> 24)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::new(Self(bytes.try_into().ok()?).number())
    }

    pub fn number(self) -> u64 {
        self.0.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub fn bytes(self) -> [u8; 6] {
        self.0
    }
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let byte = |part: &str| {
            let hex = part.len() == 2 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| hex)
        };
        match text.trim().split([':', '-']).map(byte).collect::<Option<Vec<u8>>>() {
            Some(bytes) if bytes.len() == 6 => Self::from_bytes(&bytes)
                .ok_or_else(|| format!("{text:?} is not a unicast MAC address")),
            _ => Err(format!("{text:?} is not a MAC address like 02:00:00:00:00:0a")),
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.bytes();
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

pub fn in_range(value: u32, range: RangeInclusive<u32>) -> Result<u32, String> {
    if range.contains(&value) {
        Ok(value)
    } else {
        Err(format!("{value} is outside {} to {}", range.start(), range.end()))
    }
}

macro_rules! bounded {
    ($(#[$doc:meta])* $name:ident, $range:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(u32);

        impl $name {
            pub fn new(value: u32) -> Result<Self, String> {
                in_range(value, $range).map(Self)
            }

            pub fn get(self) -> u32 {
                self.0
            }
        }
    };
}

bounded!(
    /// An MPLS label. RFC 3032 reserves those below 16.
    Label,
    16..=0xf_ffff
);
bounded!(
    /// A VXLAN network identifier.
    Vni,
    0..=0xff_ffff
);

pub fn ip_address(text: &str) -> Result<IpAddr, String> {
    text.trim().parse().map_err(|_| format!("{text:?} is not an IP address"))
}

/// An address that a host or guest can have.
pub fn unicast(address: IpAddr) -> Result<IpAddr, String> {
    let address = address.to_canonical();
    if forwarder_ebpf::pipeline::routable(to_words(address), address.is_ipv6()) {
        Ok(address)
    } else {
        Err(format!("{address} is not a routable unicast address"))
    }
}

/// An address with a prefix length; a bare address has the full length.
pub fn ip_network(text: &str) -> Result<IpNet, String> {
    let wrong = || format!("{text:?} is not a prefix like 10.0.2.0/24 or fd00:2::/64");
    let Some((address, len)) = text.split_once('/') else {
        return ip_address(text).map(IpNet::from).map_err(|_| wrong());
    };
    let (address, len) = (ip_address(address).ok(), len.trim().parse().ok());
    address.zip(len).and_then(|(address, len)| IpNet::new(address, len).ok()).ok_or_else(wrong)
}

/// A network with no host bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(IpNet);

impl Prefix {
    pub fn containing(network: IpNet) -> Self {
        Self(network.trunc())
    }

    pub fn is_ipv6(self) -> bool {
        self.0.addr().is_ipv6()
    }

    /// The address, if the prefix holds only one.
    pub fn host(self) -> Option<IpAddr> {
        (self.0.prefix_len() == self.0.max_prefix_len()).then(|| self.0.addr())
    }
}

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

impl Deref for Prefix {
    type Target = IpNet;

    fn deref(&self) -> &IpNet {
        &self.0
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = ip_network(text)?;
        if network == network.trunc() {
            Ok(Self(network))
        } else {
            Err(format!(
                "{network} has host bits; did you mean {} or {}?",
                network.trunc(),
                network.addr()
            ))
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a route is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    Ip(Prefix),
    /// The default route of a layer-2 VRF.
    AnyMac,
    Mac(Mac),
    /// The hosts that get a copy of a layer-2 VRF's broadcasts.
    Flood,
}

impl Destination {
    pub fn prefix(self) -> Option<Prefix> {
        if let Self::Ip(prefix) = self { Some(prefix) } else { None }
    }

    /// It, and then each wider destination that holds it.
    pub fn with_wider(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |last| match last {
            Self::Ip(prefix) => prefix.supernet().map(|wider| Self::Ip(Prefix(wider))),
            Self::Mac(_) => Some(Self::AnyMac),
            Self::AnyMac | Self::Flood => None,
        })
    }
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            word if word.eq_ignore_ascii_case("any-mac") => Ok(Self::AnyMac),
            word if word.eq_ignore_ascii_case("flood") => Ok(Self::Flood),
            _ => text
                .parse()
                .map(Self::Ip)
                .or_else(|error| text.parse().map(Self::Mac).map_err(|_| error)),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(prefix) => prefix.fmt(f),
            Self::AnyMac => f.write_str("any-mac"),
            Self::Mac(mac) => mac.fmt(f),
            Self::Flood => f.write_str("flood"),
        }
    }
}

/// An address as the tables hold it.
pub fn to_words(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(address) => [u64::from(address.to_bits()) << 32, 0],
        IpAddr::V6(address) => [(address.to_bits() >> 64) as u64, address.to_bits() as u64],
    }
}

pub fn from_words([high, low]: Address, ipv6: bool) -> IpAddr {
    if ipv6 {
        Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into()
    } else {
        Ipv4Addr::from_bits((high >> 32) as u32).into()
    }
}

/// An enum whose variants users write as words, in any case.
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name { $($(#[$meta])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|variant| variant.word().eq_ignore_ascii_case(text.trim()));
                found.copied().ok_or_else(|| format!("{text:?} is not one of {}", [$($word),*].join(", ")))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.word())
            }
        }
    };
}
pub(crate) use keywords;
