//! What VRFs and ports tell BGP, and take from it.

use std::net::IpAddr;
use std::str::FromStr;

use super::bgp::as_number;
use super::fault::{AtKey, Problem};
use super::model::Encap;
use super::parse::{at_most, each, host_address, list, number, optional};
use super::render::{text, texts};
use super::types::{Name, Prefix};
use super::vpn::{Rd, RouteTarget};
use crate::proto;

/// Few enough that a route's targets always fit in one message.
pub const MAX_EXPORTS: usize = 128;

/// A VRF's part in BGP. The default is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Vpn {
    pub rd: Option<Rd>,
    pub import: Vec<RouteTarget>,
    pub export: Vec<RouteTarget>,
    pub encap: Option<Encap>,
    pub sticky: bool,
    pub order: Option<u32>,
    pub source_bias: bool,
    /// It takes the flowspec rules that belong to no VPN.
    pub flowspec: bool,
    /// The Color community of its routes.
    pub color: Option<u32>,
    /// What its slices have no path for is dropped.
    pub strict_slice: bool,
    /// Packets with these DSCPs, or on routes with these colors, keep to a slice or are dropped.
    pub strict_dscp: u64,
    pub strict_colors: Vec<u32>,
    pub policies: Vec<Policy>,
    pub reoriginations: Vec<Reorigination>,
}

/// Section 2.6.2 of draft-ietf-bess-service-chaining-05.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: Name,
    pub topology: RouteTarget,
    pub nodes: Vec<IpAddr>,
    /// The node that packets in this VRF have just come out of.
    pub after: Option<IpAddr>,
}

/// Sections 2.8.5 and 2.8.6 of that draft or, with a `topology`, section 4 of
/// draft-rfernando-l3vpn-service-chaining-00.
#[derive(Clone, Debug, PartialEq)]
pub struct Reorigination {
    pub import: Option<RouteTarget>,
    pub export: Option<RouteTarget>,
    /// The service-topology RT, and the address of the service topology route.
    pub topology: Option<(RouteTarget, IpAddr)>,
    /// The VRF that the new routes lead to, if it is another.
    pub ingress: Option<Name>,
    /// An address whose route there leads to the service.
    pub node: Option<IpAddr>,
}

/// A BGP speaker behind a port: section 8 of draft-ietf-bess-service-chaining-05.
#[derive(Clone, Debug, PartialEq)]
pub struct PortPeer {
    pub asn: u32,
    /// It may announce these, and anything inside them.
    pub accept: Vec<Prefix>,
    /// The VRF that gets its routes, if that is not the port's.
    pub vrf: Option<Name>,
    /// Beside those of the VRF.
    pub export: Vec<RouteTarget>,
    pub max_prefixes: u32,
}

pub fn exports(texts: &[String]) -> Result<Vec<RouteTarget>, Problem> {
    at_most(texts, MAX_EXPORTS, "export")?;
    list(texts, "export", RouteTarget::from_str)
}

fn address(text: &Option<String>, key: &'static str) -> Result<Option<IpAddr>, Problem> {
    text.as_deref().map(host_address).transpose().at(key)
}

impl Policy {
    fn parse(raw: &proto::Policy) -> Result<Self, Problem> {
        let policy = Self {
            name: raw.name.parse().at("name")?,
            topology: raw.topology.parse().at("topology")?,
            nodes: list(&raw.nodes, "nodes", host_address)?,
            after: address(&raw.after, "after")?,
        };
        at_most(&policy.nodes, 64, "nodes")?;
        if policy.nodes.is_empty() {
            Err(Problem::new("nodes", "needs the address of at least one service node"))
        } else if (1..policy.nodes.len()).any(|at| policy.nodes[..at].contains(&policy.nodes[at])) {
            Err(Problem::new("nodes", "has a node twice"))
        } else if policy.after.is_some_and(|after| !policy.nodes.contains(&after)) {
            Err(Problem::new("after", "is not one of `nodes`"))
        } else {
            Ok(policy)
        }
    }

    fn render(&self) -> proto::Policy {
        proto::Policy {
            name: self.name.to_string(),
            topology: self.topology.to_string(),
            nodes: texts(&self.nodes),
            after: text(self.after),
        }
    }
}

impl Reorigination {
    fn parse(raw: &proto::Reoriginate) -> Result<Self, Problem> {
        let (topology, route) =
            (optional(&raw.topology, "topology")?, address(&raw.route, "route")?);
        let (ingress, export) =
            (optional(&raw.ingress, "ingress")?, optional(&raw.export, "export")?);
        let entry = Self {
            import: optional(&raw.import, "import")?,
            export,
            topology: topology.zip(route),
            node: address(&raw.node, "node")?.or(route.filter(|_| ingress.is_some())),
            ingress,
        };
        let (key, cause) = match &entry {
            _ if topology.is_some() != route.is_some() => {
                ("", "`topology` and `route` go together")
            }
            Self { topology: None, import: None, .. } => {
                ("", "needs an `import`, or a `topology` to originate")
            }
            Self { export: None, topology: None, .. } | Self { export: None, import: None, .. } => {
                ("", "needs an `export`")
            }
            Self { export: None, .. } if entry.ingress.is_some() || entry.node.is_some() => {
                ("", "`ingress` and `node` need an `export`")
            }
            Self { export: Some(_), topology: Some(_), node: None, .. } => {
                ("", "a service needs an `ingress` VRF or a `node`")
            }
            Self { ingress: Some(_), node: None, .. } => {
                ("ingress", "needs a `node`, whose route there leads to the service")
            }
            Self { ingress: None, node: Some(_), .. } if entry.node == route => {
                ("node", "must differ from `route` within one VRF")
            }
            _ if entry.import == export
                || topology.is_some() && [entry.import, export].contains(&topology) =>
            {
                ("", "`import`, `export` and `topology` must differ")
            }
            _ => return Ok(entry),
        };
        Err(Problem::new(key, cause))
    }

    fn render(&self) -> proto::Reoriginate {
        proto::Reoriginate {
            import: text(self.import),
            export: text(self.export),
            topology: text(self.topology.map(|(target, _)| target)),
            route: text(self.topology.map(|(_, route)| route)),
            ingress: text(self.ingress.as_ref()),
            node: text(self.node),
        }
    }
}

impl Vpn {
    pub fn parse(raw: &proto::Vrf) -> Result<Self, Problem> {
        Ok(Self {
            rd: optional(&raw.rd, "rd")?,
            import: list(&raw.import, "import", RouteTarget::from_str)?,
            export: exports(&raw.export)?,
            encap: optional(&raw.encap, "encap")?,
            sticky: raw.sticky.unwrap_or(false),
            order: raw.order,
            source_bias: raw.source_bias.unwrap_or(false),
            flowspec: raw.flowspec.unwrap_or(false),
            color: raw.color,
            strict_slice: raw.strict_slice.unwrap_or(false),
            strict_dscp: super::parse::dscp_bits(&raw.strict_dscp)
                .map_err(|problem| Problem::new("strict_dscp", problem.cause))?,
            strict_colors: raw.strict_colors.clone(),
            policies: each(&raw.policy, "policy", Policy::parse)?,
            reoriginations: each(&raw.reoriginate, "reoriginate", Reorigination::parse)?,
        })
    }

    /// Only what is set, since most of these keys are refused without `[bgp]`.
    pub fn render(&self) -> proto::Vrf {
        proto::Vrf {
            rd: text(self.rd),
            import: texts(&self.import),
            export: texts(&self.export),
            encap: text(self.encap),
            sticky: self.sticky.then_some(true),
            order: self.order,
            source_bias: self.source_bias.then_some(true),
            flowspec: self.flowspec.then_some(true),
            color: self.color,
            strict_slice: self.strict_slice.then_some(true),
            strict_dscp: super::render::dscp_values(self.strict_dscp),
            strict_colors: self.strict_colors.clone(),
            policy: self.policies.iter().map(Policy::render).collect(),
            reoriginate: self.reoriginations.iter().map(Reorigination::render).collect(),
            ..Default::default()
        }
    }

    pub fn is_used(&self) -> bool {
        *self != Self::default()
    }

    /// Whether it needs routes to addresses, which a layer-2 VRF does not have.
    pub fn is_routed(&self) -> bool {
        self.flowspec || !self.policies.is_empty() || !self.reoriginations.is_empty()
    }

    pub fn encap(&self) -> Encap {
        self.encap.unwrap_or(Encap::MplsUdp)
    }
}

impl PortPeer {
    pub fn parse(raw: &proto::PortPeer) -> Result<Self, Problem> {
        if raw.accept.is_empty() {
            return Err(Problem::new("accept", "needs the prefixes that the port may announce"));
        }
        Ok(Self {
            asn: as_number(raw.asn).at("asn")?,
            accept: list(&raw.accept, "accept", str::parse)?,
            vrf: optional(&raw.vrf, "vrf")?,
            export: exports(&raw.export)?,
            max_prefixes: number(raw.max_prefixes, "max_prefixes", 1..=u32::MAX)?.unwrap_or(1000),
        })
    }

    pub fn render(&self) -> proto::PortPeer {
        proto::PortPeer {
            asn: self.asn,
            accept: texts(&self.accept),
            vrf: text(self.vrf.as_ref()),
            export: texts(&self.export),
            max_prefixes: Some(self.max_prefixes),
        }
    }
}
