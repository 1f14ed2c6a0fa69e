//! The intent file as it is written.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::api::tls::Credentials;
use crate::state::file::ports;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Intent {
    pub encap: Option<String>,
    pub bfd: Option<bool>,
    pub tls: Option<Credentials>,
    #[serde(alias = "signaling")]
    pub signalling: Option<String>,
    pub bgp: Option<Bgp>,
    #[serde(default)]
    pub external: Vec<External>,
    #[serde(default)]
    pub host: Vec<Host>,
    #[serde(default)]
    pub router: Vec<Host>,
    #[serde(default)]
    pub link: Vec<Link>,
    #[serde(default)]
    pub slice: Vec<Slice>,
    #[serde(default)]
    pub zone: Vec<Zone>,
    #[serde(default)]
    pub guest: Vec<Guest>,
    #[serde(default)]
    pub service: Vec<Service>,
    #[serde(default)]
    pub chain: Vec<Chain>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub name: String,
    pub address: String,
    pub fabric: Option<Vec<String>>,
    pub api: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Zone {
    pub name: String,
    pub tenant: Option<String>,
    pub layer: Option<u32>,
    pub encap: Option<String>,
    #[serde(default)]
    pub subnets: Vec<String>,
    #[serde(default)]
    pub dns: Vec<String>,
    pub mtu: Option<u32>,
    pub color: Option<u32>,
    #[serde(default)]
    pub rule: Vec<Rule>,
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, default)]
pub struct Rule {
    pub source: Vec<String>,
    pub destination: Vec<String>,
    pub protocol: Option<String>,
    #[serde(deserialize_with = "ports")]
    #[cfg_attr(test, schemars(with = "Vec<crate::state::file::PortOrRange>"))]
    pub source_ports: Vec<String>,
    #[serde(deserialize_with = "ports")]
    #[cfg_attr(test, schemars(with = "Vec<crate::state::file::PortOrRange>"))]
    pub destination_ports: Vec<String>,
    pub dscp: Vec<u32>,
    pub icmp_type: Option<u32>,
    pub action: Option<String>,
    pub chain: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Guest {
    pub name: String,
    pub zone: String,
    pub host: String,
    pub addresses: Vec<String>,
    pub port: Option<String>,
    pub mac: Option<String>,
    pub mode: Option<String>,
    #[serde(default)]
    pub routes: Vec<String>,
    pub machine: Option<String>,
    pub color: Option<u32>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub name: String,
    pub kind: Option<String>,
    pub stateful: Option<bool>,
    pub on_failure: Option<String>,
    pub health: Option<String>,
    pub asn: Option<u32>,
    #[serde(default)]
    pub vlans: BTreeMap<String, u32>,
    #[serde(default)]
    pub instance: Vec<Instance>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub name: String,
    pub host: String,
    pub left: Option<String>,
    pub right: Option<String>,
    pub weight: Option<u32>,
    #[serde(default)]
    pub standby: bool,
    #[serde(default)]
    pub drain: bool,
    #[serde(default)]
    pub pool: Vec<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Chain {
    pub name: String,
    pub from: String,
    pub to: String,
    pub through: Vec<String>,
    pub back: Option<Vec<String>>,
    #[serde(default)]
    pub one_way: bool,
    pub default: Option<bool>,
    pub encap: Option<String>,
    pub routes: Option<String>,
    #[serde(default)]
    pub large_prefixes: Vec<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Bgp {
    pub asn: u32,
    pub target_asn: Option<u32>,
    pub site: Option<String>,
    #[serde(default)]
    pub reflectors: Vec<String>,
    pub password: Option<String>,
    pub hold_time: Option<u32>,
    pub restart_time: Option<u32>,
    pub segment_encap: Option<String>,
    pub filter_attribute: Option<u32>,
    #[serde(default)]
    pub reflect_slices: bool,
    pub controller: Option<String>,
    pub router_id: Option<String>,
    pub port: Option<u32>,
    #[serde(default)]
    pub neighbor: Vec<crate::proto::Neighbor>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct External {
    pub name: String,
    pub zone: String,
    pub host: String,
    pub prefixes: Vec<String>,
    pub import: Vec<String>,
    pub export: Vec<String>,
    pub max_prefixes: Option<u32>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub ends: Vec<String>,
    pub interfaces: Option<Vec<String>>,
    pub addresses: Option<Vec<String>>,
    pub metric: Option<u32>,
    pub bandwidth: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Slice {
    pub name: String,
    pub vpns: Vec<String>,
    pub topology: Option<String>,
    pub root: Option<String>,
    #[serde(default)]
    pub hosts: Vec<String>,
    #[serde(default)]
    pub dscp: Vec<u32>,
    #[serde(default, alias = "colours")]
    pub colors: Vec<u32>,
    #[serde(default)]
    pub strict: bool,
    #[serde(default)]
    pub links: Vec<Vec<String>>,
    pub bandwidth: Option<String>,
}
