//! The labels, VNIs and route distinguishers that the state leaves to us.
//!
//! Each follows from its owner's name, and is kept once given: after a restart, other hosts are
//! still sending with it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use forwarder_ebpf::hash::mix;
use serde::{Deserialize, Serialize};

use super::roles::participants;
use crate::routing::Router;
use crate::state::derived::Derived;
use crate::state::model::{Encap, Hop};
use crate::state::store::Source;
use crate::state::types::{Label, Name, Vni, stable_hash};
use crate::state::vpn::Rd;

/// Lower labels are left to host files.
const LABELS: RangeInclusive<u32> = 1024..=0xf_ffff;
const DISTINGUISHERS: RangeInclusive<u32> = 1024..=0xffff;
/// How many numbers of each kind are remembered for owners that have gone.
const REMEMBERED: usize = 8192;

/// By owner: `vrf NAME` or `port NAME`.
type Held = BTreeMap<String, u32>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Numbers {
    labels: Held,
    vnis: Held,
    distinguishers: Held,
}

fn owner(hop: &Hop) -> String {
    match hop {
        Hop::Port(name) => format!("port {name}"),
        Hop::Vrf(name) => format!("vrf {name}"),
        Hop::Remote(_) | Hop::Station(_) => String::new(),
    }
}

/// Gives each of `owners` a number in `range` that is not `reserved`.
fn assign(
    held: &mut Held,
    owners: BTreeSet<Hop>,
    range: RangeInclusive<u32>,
    mut reserved: BTreeSet<u32>,
) -> Vec<(Hop, u32)> {
    if held.len() > owners.len() + REMEMBERED {
        let present: BTreeSet<String> = owners.iter().map(owner).collect();
        held.retain(|name, _| present.contains(name));
    }
    held.retain(|_, number| range.contains(number) && reserved.insert(*number));
    let size = u64::from(range.end() - range.start()) + 1;
    let number = |hop: Hop| {
        let name = owner(&hop);
        let first = mix(stable_hash(name.as_bytes())) % size;
        let mut candidates = (0..size).map(|step| range.start() + ((first + step) % size) as u32);
        let number = held
            .get(&name)
            .copied()
            .or_else(|| candidates.find(|number| reserved.insert(*number)))?;
        held.insert(name, number);
        Some((hop, number))
    };
    owners.into_iter().filter_map(number).collect()
}

impl Numbers {
    pub fn distinguisher(&self, vrf: &Name) -> Option<u16> {
        self.distinguishers.get(&owner(&Hop::Vrf(vrf.clone()))).map(|number| *number as u16)
    }

    /// Returns the labels and VNIs that are in use now.
    pub fn allocate(&mut self, router: &Router) -> Derived {
        let (site, parts) =
            (router.site(), [Source::File, Source::Api].map(|source| router.part(source)));
        let vrfs = parts
            .iter()
            .flat_map(|part| part.vrfs.values())
            .map(|vrf| (Hop::Vrf(vrf.name.clone()), (vrf.label, vrf.vni)));
        let ports = parts
            .iter()
            .flat_map(|part| part.ports.values())
            .map(|port| (Hop::Port(port.name.clone()), (port.label, port.vni)));
        let given: BTreeMap<Hop, (Option<Label>, Option<Vni>)> = vrfs.chain(ports).collect();

        let (mut labelled, mut numbered, mut distinguished) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for vrf in participants(site).map(|name| &site.vrfs[name]) {
            let mut goals = vec![Hop::Vrf(vrf.name.clone())];
            // Where one VRF serves both sides of a service, its label cannot lead into the service.
            if vrf
                .vpn
                .reoriginations
                .iter()
                .any(|entry| entry.node.is_some() && entry.ingress.is_none())
            {
                goals.extend(
                    site.ports
                        .values()
                        .filter(|port| port.vrf == vrf.name)
                        .map(|port| Hop::Port(port.name.clone())),
                );
            }
            match vrf.vpn.encap() {
                Encap::Vxlan => {
                    numbered.extend(goals.into_iter().filter(|goal| given[goal].1.is_none()))
                }
                _ => labelled.extend(goals.into_iter().filter(|goal| given[goal].0.is_none())),
            }
            distinguished.extend(vrf.vpn.rd.is_none().then(|| Hop::Vrf(vrf.name.clone())));
        }
        let id = super::identity(site).map(|identity| identity.id);
        let ours = |rd: &Rd| id.is_some_and(|id| *rd == Rd::of_router(id, rd.0 as u16));
        let taken = site
            .vrfs
            .values()
            .filter_map(|vrf| vrf.vpn.rd)
            .filter(ours)
            .map(|rd| rd.0 as u32 & 0xffff);
        assign(&mut self.distinguishers, distinguished, DISTINGUISHERS, taken.collect());
        let labels = assign(
            &mut self.labels,
            labelled,
            LABELS,
            given
                .values()
                .filter_map(|(label, _)| *label)
                .chain(site.transits.keys().copied())
                .map(Label::get)
                .collect(),
        );
        let vnis = assign(
            &mut self.vnis,
            numbered,
            LABELS,
            given.values().filter_map(|(_, vni)| vni.map(Vni::get)).collect(),
        );
        Derived {
            labels: labels
                .into_iter()
                .filter_map(|(hop, number)| Some((hop, Label::new(number).ok()?)))
                .collect(),
            vnis: vnis
                .into_iter()
                .filter_map(|(hop, number)| Some((hop, Vni::new(number).ok()?)))
                .collect(),
            ..Derived::default()
        }
    }
}
