//! Classifier rules.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use forwarder_ebpf::wire::protocol;

use super::fault::{AtKey, Problem};
use super::parse::{list, number, optional};
use super::render::texts;
use super::types::{Name, Prefix, in_range, keywords};
use crate::proto;

const PROTOCOLS: [(&str, u8); 6] = [
    ("tcp", protocol::TCP),
    ("udp", protocol::UDP),
    ("icmp", protocol::ICMP),
    ("icmpv6", protocol::ICMPV6),
    ("sctp", protocol::SCTP),
    ("gre", protocol::GRE),
];
pub const MAX_VALUES: usize = 256;

pub fn protocol_name(number: u8) -> String {
    PROTOCOLS
        .iter()
        .find(|(_, known)| *known == number)
        .map_or_else(|| number.to_string(), |(name, _)| (*name).into())
}

pub fn protocol_number(text: &str) -> Result<u8, String> {
    let named = PROTOCOLS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()))
        .map(|(_, number)| *number);
    let names = || PROTOCOLS.map(|(name, _)| name).join(", ");
    named
        .or(text.trim().parse().ok())
        .ok_or_else(|| format!("{text:?} is neither a number to 255 nor one of {}", names()))
}

fn port_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range =
        first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| format!("{text:?} is not a port like 443 or a range like 8000-8099"))
}

/// A packet matches if it has one of the values of every field that has any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Match {
    pub source: Vec<Prefix>,
    pub destination: Vec<Prefix>,
    pub protocol: Option<u8>,
    pub source_ports: Vec<RangeInclusive<u16>>,
    pub destination_ports: Vec<RangeInclusive<u16>>,
    pub dscp: Vec<u8>,
    pub icmp_type: Option<u8>,
}

/// What a rule looks at in a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub source_port: u16,
    /// Or the ICMP type.
    pub destination_port: u16,
    pub dscp: u8,
}

impl Match {
    pub fn parse(raw: &proto::Rule) -> Result<Self, Problem> {
        let dscp = raw.dscp.iter().map(|value| in_range(*value, 0..=63).map(|value| value as u8));
        let parsed = Self {
            source: list(&raw.source, "source", str::parse)?,
            destination: list(&raw.destination, "destination", str::parse)?,
            protocol: raw.protocol.as_deref().map(protocol_number).transpose().at("protocol")?,
            source_ports: list(&raw.source_ports, "source_ports", port_range)?,
            destination_ports: list(&raw.destination_ports, "destination_ports", port_range)?,
            dscp: dscp.collect::<Result<_, _>>().at("dscp")?,
            icmp_type: number(raw.icmp_type, "icmp_type", 0..=255)?.map(|kind| kind as u8),
        };
        let ports = parsed.source_ports.len() + parsed.destination_ports.len();
        if parsed.source.len() + parsed.destination.len().max(1) + ports > MAX_VALUES {
            return Err(Problem::new(
                "",
                format!("a rule has at most {MAX_VALUES} prefixes and port ranges"),
            ));
        }
        use protocol::{DCCP, ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};
        if ports != 0 && !matches!(parsed.protocol, Some(TCP | UDP | SCTP | DCCP | UDP_LITE)) {
            return Err(Problem::new(
                "protocol",
                "ports need a protocol that has them, such as \"tcp\"",
            ));
        }
        if parsed.icmp_type.is_some() && !matches!(parsed.protocol, Some(ICMP | ICMPV6)) {
            return Err(Problem::new("icmp_type", "needs the protocol \"icmp\" or \"icmpv6\""));
        }
        Ok(parsed)
    }

    pub fn render(&self) -> proto::Rule {
        let range = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        proto::Rule {
            source: texts(&self.source),
            destination: texts(&self.destination),
            protocol: self.protocol.map(protocol_name),
            source_ports: self.source_ports.iter().map(range).collect(),
            destination_ports: self.destination_ports.iter().map(range).collect(),
            dscp: self.dscp.iter().map(|value| (*value).into()).collect(),
            icmp_type: self.icmp_type.map(u32::from),
            ..Default::default()
        }
    }

    /// How many destinations fit beside its other values; at least one.
    pub fn room_for_destinations(&self) -> usize {
        let others = self.source.len() + self.source_ports.len() + self.destination_ports.len();
        MAX_VALUES.saturating_sub(others).max(1)
    }

    pub fn covers_destination(&self, address: IpAddr) -> bool {
        any(&self.destination, |prefix| prefix.contains(&address))
    }

    pub fn matches(&self, sample: &Sample) -> bool {
        any(&self.source, |prefix| prefix.contains(&sample.source))
            && self.covers_destination(sample.destination)
            && self.protocol.is_none_or(|protocol| protocol == sample.protocol)
            && any(&self.source_ports, |range| range.contains(&sample.source_port))
            && any(&self.destination_ports, |range| range.contains(&sample.destination_port))
            && any(&self.dscp, |dscp| *dscp == sample.dscp)
            && self.icmp_type.is_none_or(|kind| u16::from(kind) == sample.destination_port)
    }
}

fn any<T>(values: &[T], accepts: impl Fn(&T) -> bool) -> bool {
    values.is_empty() || values.iter().any(accepts)
}

keywords!(Verb {
    Pass = "pass",
    Drop = "drop",
});

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// The VRF's own routes decide.
    Pass,
    Drop,
    /// Another VRF's routes decide.
    Steer(Name),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub matches: Match,
    pub action: Action,
}

impl Rule {
    pub fn parse(raw: &proto::Rule) -> Result<Self, Problem> {
        let action = match (optional(&raw.action, "action")?, optional(&raw.vrf, "vrf")?) {
            (Some(Verb::Pass), None) => Action::Pass,
            (Some(Verb::Drop), None) => Action::Drop,
            (None, Some(vrf)) => Action::Steer(vrf),
            _ => return Err(Problem::new("", "a rule has either an `action` or a `vrf`")),
        };
        Ok(Self { matches: Match::parse(raw)?, action })
    }

    pub fn render(&self) -> proto::Rule {
        let (action, vrf) = match &self.action {
            Action::Pass => (Some(Verb::Pass.to_string()), None),
            Action::Drop => (Some(Verb::Drop.to_string()), None),
            Action::Steer(vrf) => (None, Some(vrf.to_string())),
        };
        proto::Rule { action, vrf, ..self.matches.render() }
    }
}
