//! Paths that labels spell out: transit entries, and the lanes of a next hop.

use std::net::IpAddr;

use forwarder_ebpf::layout::MAX_LANES;

use super::fault::{AtKey, Problem};
use super::model::Framing;
use super::parse::{at_most, each, host_address, optional};
use super::render::text;
use super::types::Label;
use crate::proto;
use crate::slices::assembly::FilterKey;

/// One way to go: a first router, and labels for those after it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lane {
    pub destination: IpAddr,
    /// The packet must leave by the link that has this address at its far end.
    pub neighbour: Option<IpAddr>,
    pub framing: Framing,
    /// Outermost first. In transit, one to swap for, or none to pop.
    pub labels: Vec<u32>,
    /// The filter that counts its packets.
    pub filter: Option<FilterKey>,
}

/// The lanes that packets with some DSCPs share.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    pub dscp: u64,
    pub lanes: Vec<Lane>,
    /// With no lane up, it drops instead of using the ordinary tunnel.
    pub strict: bool,
    /// The filter that counts such packets.
    pub filter: Option<FilterKey>,
}

impl Class {
    /// For every packet, and with no other way.
    pub fn only(lanes: Vec<Lane>) -> Self {
        Self { dscp: u64::MAX, lanes, strict: true, filter: None }
    }
}

pub fn labelled_framing(text: &Option<String>, key: &'static str) -> Result<Framing, Problem> {
    match optional(text, key)?.unwrap_or(Framing::MplsUdp) {
        Framing::Vxlan => {
            Err(Problem::new(key, "is mpls-udp, mpls-gre or mpls; VXLAN carries no labels"))
        }
        framing => Ok(framing),
    }
}

fn next(raw: &proto::TransitNext) -> Result<Lane, Problem> {
    let lane = Lane {
        destination: host_address(&raw.remote).at("remote")?,
        neighbour: raw.neighbour.as_deref().map(host_address).transpose().at("neighbour")?,
        framing: labelled_framing(&raw.encap, "encap")?,
        labels: raw
            .swap
            .map(Label::new)
            .transpose()
            .at("swap")?
            .map(Label::get)
            .into_iter()
            .collect(),
        filter: None,
    };
    Ok(lane)
}

/// A label with no lanes is this host's own, and is popped.
pub fn parse_transit(raw: &proto::Transit) -> Result<(Label, Vec<Lane>), Problem> {
    at_most(&raw.next, MAX_LANES as usize, "next")?;
    Ok((Label::new(raw.label).at("label")?, each(&raw.next, "next", next)?))
}

pub fn render_transit((label, lanes): (&Label, &Vec<Lane>)) -> proto::Transit {
    let next = |lane: &Lane| proto::TransitNext {
        remote: lane.destination.to_string(),
        swap: lane.labels.first().copied(),
        encap: Some(lane.framing.to_string()),
        neighbour: text(lane.neighbour),
    };
    proto::Transit { label: label.get(), next: lanes.iter().map(next).collect() }
}
