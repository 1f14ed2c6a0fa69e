//! From the routes of BGP-LS to the slices that each VRF keeps to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Forwarding, Pe};
use crate::bgp::wire::Nlri;
use crate::slices::assembly::Assembly;
use crate::slices::graph::Graph;
use crate::slices::{Membership, Slicing};
use crate::state::derived::Derived;
use crate::state::store::{Change, Source};
use crate::state::types::Name;
use crate::state::vpn::RouteTarget;

#[derive(Default)]
pub struct Slices {
    pub assembly: Assembly,
    graph: Arc<Graph>,
    graph_changed: bool,
    filters_changed: bool,
    /// Why the tables are behind.
    pub refusal: Option<String>,
}

impl Slices {
    pub fn note(&mut self, nlri: &Nlri) {
        if let Nlri::LinkState(entry) = nlri {
            *if entry.rd.is_some() { &mut self.filters_changed } else { &mut self.graph_changed } =
                true;
        }
    }

    pub fn mark(&mut self) {
        self.filters_changed = true;
    }
}

impl Pe {
    /// The VRFs that import any of a filter's targets.
    pub fn filter_importers(&self, targets: &BTreeSet<RouteTarget>) -> BTreeSet<&Name> {
        targets.iter().flat_map(|target| self.roles.importers_of(*target)).collect()
    }

    pub(super) fn update_slices(&mut self, forwarding: &mut impl Forwarding) {
        let Some(settings) = forwarding
            .router()
            .site()
            .bgp
            .clone()
            .filter(|_| self.slices.graph_changed || self.slices.filters_changed)
        else {
            return;
        };
        if std::mem::take(&mut self.slices.filters_changed) {
            self.slices.assembly.update(&self.speaker.rib, settings.filter_attribute, |target| {
                !self.roles.importers_of(target).is_empty()
            });
        }
        let all =
            self.roles.tables.values().map(|role| (role.name.clone(), Membership::of(&role.vpn)));
        let mut vrfs: BTreeMap<Name, Membership> = all.collect();
        for filter in self.slices.assembly.in_use.values() {
            for vrf in self.filter_importers(&filter.targets) {
                vrfs.entry(vrf.clone())
                    .and_modify(|membership| membership.filters.push(filter.key));
            }
        }
        vrfs.retain(|_, membership| membership.is_needed());
        // A host on no slice has no use for the underlay.
        if !vrfs.is_empty() && std::mem::take(&mut self.slices.graph_changed) {
            self.slices.graph = Arc::new(Graph::of(&self.speaker.rib));
        }
        let (graph, filters) =
            (Arc::clone(&self.slices.graph), self.slices.assembly.in_use.values());
        let slicing = (!vrfs.is_empty()).then(|| {
            Arc::new(Slicing::new(
                graph,
                self.speaker.identity.address,
                settings.segment_encap,
                filters,
                vrfs,
            ))
        });
        let old = Arc::clone(&forwarding.router().part(Source::Bgp).derived);
        let mut install = |slicing| {
            if slicing == old.slicing {
                return Ok(());
            }
            let derived = Derived { slicing, ..Derived::clone(&old) };
            forwarding.install(&[Change::Derived(Arc::new(derived))])
        };
        self.slices.refusal = install(slicing.clone()).err().map(|fault| fault.to_string());
        if let Some(wanted) = slicing.filter(|_| self.slices.refusal.is_some()) {
            // The refusal is already reported, and all of it is tried again.
            let _ = install(Some(Arc::new(Slicing::with_strictness_of(
                old.slicing.as_deref(),
                &wanted,
            ))));
        }
        // Slices change nothing that the roles were made from.
        self.roles.site = Arc::clone(forwarding.router().site());
    }
}
