//! From paths to next hops: the tunnel, the decision process, and multipath.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use forwarder_ebpf::hash::field;
use forwarder_ebpf::layout::MAX_MEMBERS;

use super::rib::{Key, Path};
use super::speaker::{Speaker, USUAL_PREFERENCE};
use super::wire::community::{Community, tunnel};
use super::wire::{Attributes, Evpn, Nlri};
use crate::state::model::{Encap, Header, Hop, Paths, Remote, Via};
use crate::state::types::{Label, Mac, Vni, unicast};
use crate::state::vpn::RouteTarget;

/// The link bandwidth that stands for a weight of 1: a megabit a second.
pub const WEIGHT_UNIT: f32 = 125_000.0;
/// Plain MPLS, which says nothing of a tunnel.
const MPLS: u16 = 10;
pub const NO_ADVERTISE: u32 = 0xffff_ff02;

/// The best of the encapsulations that a route allows. `None` if it names none.
fn encapsulation(attributes: &Attributes) -> Result<Option<Encap>, String> {
    let named = attributes.extended().filter_map(|community| {
        if let Community::Encapsulation(kind) = community { Some(kind) } else { None }
    });
    let (mut best, mut unknown) = (None::<Encap>, None);
    for kind in named.chain(attributes.tunnels.iter().copied()) {
        let encap = match kind {
            tunnel::MPLS_IN_UDP => Encap::MplsUdp,
            tunnel::GRE | tunnel::MPLS_IN_GRE => Encap::MplsGre,
            tunnel::VXLAN => Encap::Vxlan,
            MPLS => continue,
            _ => {
                unknown = Some(kind);
                continue;
            }
        };
        best = Some(best.map_or(encap, |best| best.min(encap)));
    }
    match (best, unknown) {
        (None, Some(kind)) => Err(format!("tunnel type {kind} is not supported")),
        _ => Ok(best),
    }
}

pub fn is_vxlan(attributes: &Attributes) -> bool {
    encapsulation(attributes) == Ok(Some(Encap::Vxlan))
}

fn is_multicast(nlri: &Nlri) -> bool {
    matches!(nlri, Nlri::Evpn(route) if matches!(**route, Evpn::Multicast { .. }))
}

/// The label or VNI in one of a route's fields. Only an EVPN route's VNI has all 24 bits.
pub fn number(nlri: &Nlri, path: &Path, index: usize) -> Option<u32> {
    let field =
        if is_multicast(nlri) { path.attributes.pmsi?.label } else { path.labels.field(index)? };
    Some(if matches!(nlri, Nlri::Evpn(_)) && is_vxlan(&path.attributes) {
        field
    } else {
        field >> 4
    })
}

/// The tunnel that a path leads into. `routed` is for a layer-3 VRF.
pub fn remote(nlri: &Nlri, path: &Path, routed: bool, default: Encap) -> Result<Remote, String> {
    let attributes = &path.attributes;
    let station = matches!(nlri, Nlri::Evpn(route) if matches!(**route, Evpn::Station { .. }));
    let number = number(nlri, path, usize::from(station && routed)).ok_or(match nlri {
        Nlri::Vpn(..) => "it has a stack of labels, and only one is supported",
        _ if is_multicast(nlri) => "it has no PMSI tunnel for ingress replication",
        _ if station => "it has no second label, for routing",
        _ => "it has an overlay index in place of a label",
    })?;
    let label = || Label::new(number).map_err(|_| format!("label {number} is reserved"));
    let router = attributes.extended().find_map(|community| {
        if let Community::RouterMac(mac) = community { Mac::new(mac) } else { None }
    });
    let header = match encapsulation(attributes)?.unwrap_or(default) {
        Encap::MplsUdp => Header::MplsUdp(label()?),
        Encap::MplsGre => Header::MplsGre(label()?),
        Encap::Vxlan => Header::Vxlan(Vni::new(number)?, router.filter(|_| routed)),
    };
    let address = if is_multicast(nlri) {
        attributes.pmsi.map(|pmsi| pmsi.endpoint)
    } else {
        attributes.next_hop
    };
    let address = unicast(address.ok_or("it has no next hop")?)
        .map_err(|cause| format!("its next hop {cause}"))?;
    let colors = attributes.extended().filter_map(|community| {
        if let Community::Color(color) = community { Some(color) } else { None }
    });
    Ok(Remote { colors: colors.take(64).collect(), ..Remote::new(address, header) })
}

/// A path that could be used, and where it leads.
#[derive(Clone)]
pub struct Candidate<'a, G> {
    pub key: &'a Key,
    pub path: &'a Path,
    pub goal: G,
    /// Set by [`decide`]: 0 for the best, 1 for those that stand by for them, and so on.
    pub rank: u32,
}

impl<'a, G> Candidate<'a, G> {
    pub fn new((key, path): (&'a Key, &'a Path), goal: G) -> Self {
        Self { key, path, goal, rank: 0 }
    }

    pub fn attributes(&self) -> &'a Attributes {
        &self.path.attributes
    }
}

/// The sequence number of a MAC that has moved (RFC 7432, section 15).
pub fn mobility(attributes: &Attributes) -> u32 {
    attributes
        .extended()
        .find_map(
            |community| {
                if let Community::Mobility(number) = community { Some(number) } else { None }
            },
        )
        .unwrap_or(0)
}

/// Section 9.1.2.2 of RFC 4271, with no IGP cost. Paths that differ only in the tie-breakers
/// share a rank if their RDs differ. Under one RD, another next hop stands by for the best.
pub fn decide<'a, G>(
    speaker: &Speaker,
    candidates: Vec<Candidate<'a, G>>,
) -> Vec<Candidate<'a, G>> {
    if candidates.len() < 2 {
        return candidates;
    }
    let class = |candidate: &Candidate<'a, G>| {
        let (attributes, nlri) = (candidate.attributes(), &candidate.key.nlri);
        let station = matches!(nlri, Nlri::Evpn(route) if matches!(**route, Evpn::Station { .. }));
        // What a port here announces is like a local route, and goes first.
        let place = (nlri.rd().is_some(), Reverse(if station { mobility(attributes) } else { 0 }));
        (
            place,
            Reverse(attributes.local_pref.unwrap_or(USUAL_PREFERENCE)),
            attributes.hops(),
            attributes.origin,
        )
    };
    // MEDs are compared only between paths from the same AS.
    let mut lowest = std::collections::BTreeMap::new();
    for candidate in &candidates {
        let (med, from) =
            (candidate.attributes().med.unwrap_or(0), candidate.attributes().first_as());
        lowest
            .entry((class(candidate), from))
            .and_modify(|lowest| *lowest = med.min(*lowest))
            .or_insert(med);
    }
    let order = |candidate: Candidate<'a, G>| {
        let (attributes, peer, class) =
            (candidate.attributes(), speaker.peer(candidate.key.peer), class(&candidate));
        let excess = attributes.med.unwrap_or(0) - lowest[&(class, attributes.first_as())];
        let internal = peer.is_none_or(|peer| peer.settings.asn == speaker.identity.asn);
        let id: Option<Ipv4Addr> = attributes.originator.or(peer.and_then(|peer| peer.id));
        let tie = (candidate.path.stale, id, attributes.clusters, peer.map(|peer| &peer.name));
        ((false, class, excess, internal), tie, candidate)
    };
    let mut ordered: Vec<_> = candidates.into_iter().map(order).collect();
    ordered.sort_by(|a, b| (&a.2.key.nlri, a.0, a.1).cmp(&(&b.2.key.nlri, b.0, b.1)));
    let (mut last, mut next_hops) = (None, Vec::new());
    ordered.retain_mut(|((second, ..), _, candidate)| {
        // Routes from ports have no RD to tell them apart.
        *second = last.replace(&candidate.key.nlri) == Some(&candidate.key.nlri)
            && candidate.key.nlri.rd().is_some();
        next_hops.retain(|_| *second);
        let kept = !*second
            || !candidate.path.stale && !next_hops.contains(&candidate.attributes().next_hop);
        next_hops.push(candidate.attributes().next_hop);
        kept
    });
    ordered.sort_by_key(|(merit, ..)| *merit);
    let (mut rank, mut last) = (0, ordered[0].0);
    let ranked = |(merit, _, candidate): (_, _, Candidate<'a, G>)| {
        rank += u32::from(std::mem::replace(&mut last, merit) != merit);
        Candidate { rank, ..candidate }
    };
    ordered.into_iter().map(ranked).collect()
}

fn bandwidth(attributes: &Attributes) -> Option<f32> {
    let stated = attributes.extended().filter_map(|community| match community {
        Community::Bandwidth { bytes_per_second, .. } => Some(bytes_per_second),
        _ => None,
    });
    stated.filter(|rate| rate.is_finite() && *rate >= 0.0).reduce(f32::min)
}

/// Weights follow link bandwidth only if every path has one. Zero always drains.
fn weights(paths: &[&Attributes]) -> Vec<u32> {
    let rates: Vec<Option<f32>> = paths.iter().map(|attributes| bandwidth(attributes)).collect();
    let positive = || rates.iter().flatten().copied().filter(|rate| *rate > 0.0);
    let (least, most) = (positive().fold(f32::MAX, f32::min), positive().fold(0.0, f32::max));
    let whole = positive().all(|rate| {
        rate >= WEIGHT_UNIT && (rate % WEIGHT_UNIT == 0.0 || rate >= 100.0 * WEIGHT_UNIT)
    });
    let unit =
        f64::from(if whole { WEIGHT_UNIT } else { least / 1000.0 }).max(f64::from(most) / 1e9);
    let weight = |rate: &Option<f32>| match *rate {
        Some(0.0) => 0,
        Some(rate) if !rates.contains(&None) => ((f64::from(rate) / unit).round() as u32).max(1),
        _ => 1,
    };
    rates.iter().map(weight).collect()
}

/// A route over ranked next hops.
pub fn multipath(members: &[(&Attributes, Hop, u32)], sticky: bool) -> Paths {
    let balance =
        members.iter().flat_map(|(attributes, ..)| attributes.extended()).find_map(|community| {
            match community {
                Community::LoadBalance { fields, source_bias } => Some((fields, source_bias)),
                _ => None,
            }
        });
    let (fields, source_bias) = balance.unwrap_or_default();
    let mut via: Vec<Via> = Vec::with_capacity(members.len());
    for level in members.chunk_by(|a, b| a.2 == b.2) {
        let weights =
            weights(&level.iter().map(|(attributes, ..)| *attributes).collect::<Vec<_>>());
        for ((attributes, hop, rank), weight) in level.iter().zip(weights) {
            if via.len() == MAX_MEMBERS as usize || via.iter().any(|earlier| earlier.hop == *hop) {
                continue;
            }
            let order = attributes.extended().find_map(|community| {
                if let Community::SortOrder(order) = community { Some(order) } else { None }
            });
            via.push(Via {
                hop: hop.clone(),
                // Two members with one order would make the same bids.
                order: order.filter(|_| via.iter().all(|earlier| earlier.order != order)),
                weight,
                dscp: 0,
                priority: if source_bias {
                    2 * rank + u32::from(matches!(hop, Hop::Remote(_)))
                } else {
                    *rank
                },
            });
        }
    }
    Paths { sticky, hash: if fields == 0 { field::ALL } else { fields }, ..Paths::over(via) }
}

/// The attributes of a route that is advertised again with other targets, which remember the old
/// ones: section 9.1 of draft-ietf-bess-service-chaining-05. The caller adds the tunnel.
pub fn reoriginated(source: &Attributes, targets: &[RouteTarget]) -> Result<Attributes, String> {
    if source.communities.contains(&NO_ADVERTISE) {
        return Err("it has the community NO_ADVERTISE".into());
    }
    let mut extended: Vec<u64> = targets.iter().map(|target| target.community()).collect();
    for community in source.extended() {
        match community {
            Community::Target(old) | Community::Record(old) if targets.contains(&old) => {
                return Err(format!("it has had the target {old} before"));
            }
            Community::Target(old) | Community::Record(old) => {
                extended.push(Community::Record(old).encode())
            }
            Community::Color(_) => extended.push(community.encode()),
            _ => {}
        }
    }
    extended.sort_unstable();
    extended.dedup();
    let (as_path, communities) = (source.as_path.clone(), source.communities.clone());
    Ok(Attributes {
        origin: source.origin,
        as_path,
        communities,
        extended,
        ..Attributes::default()
    })
}
