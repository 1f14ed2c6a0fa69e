//! Originates the slices' filters, and the underlay if the intent describes it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use crate::bgp::speaker::Speaker;
use crate::bgp::wire::filter::FilterAttribute;
use crate::bgp::wire::link_state::{Entry, LinkFacts};
use crate::bgp::wire::{Attributes, Labels, LinkState, Nlri};
use crate::intent::{Intent, Link, Slice};
use crate::plan::slice_identity;
use crate::slices::graph::Graph;
use crate::slices::placement::{self, Placed};
use crate::state::types::Name;
use crate::state::vpn::Rd;

/// What a fragment's links may take of an UPDATE. The rest is for its attributes at their
/// largest, and for what reflectors add.
const FRAGMENT_BYTES: usize = 3300;

/// A filter before it has a version: its attribute, and its links by fragment.
#[derive(PartialEq)]
struct Content {
    attribute: FilterAttribute,
    fragments: Vec<Vec<LinkState>>,
}

#[derive(Default)]
pub struct Publisher {
    filters: BTreeMap<Name, (u32, Content)>,
    /// What was last logged of each slice.
    remarks: BTreeMap<Name, Vec<String>>,
    advertised: BTreeSet<Nlri>,
}

fn content(
    intent: &Intent,
    slice: &Slice,
    graph: &Graph,
    placed: &Placed,
    rd: Rd,
    id: u32,
) -> Content {
    let mut links: Vec<LinkState> = placed
        .edges
        .iter()
        .map(|edge| Entry::Link(graph.edges[*edge].id, LinkFacts::default()).encode(Some(rd)).0)
        .collect();
    links.sort_unstable();
    let (mut fragments, mut room) = (Vec::<Vec<LinkState>>::new(), 0_usize);
    for link in links {
        let len = 12 + link.body.len();
        if room < len {
            fragments.push(Vec::new());
            room = FRAGMENT_BYTES;
        }
        room -= len;
        fragments.last_mut().into_iter().for_each(|fragment| fragment.push(link.clone()));
    }
    let root = slice
        .hosts
        .first()
        .filter(|_| slice.topology.is_rooted())
        .and_then(|host| graph.at(intent.hosts[*host].settings.address));
    let attribute = FilterAttribute {
        topology: Some(slice.topology),
        id,
        version: 0,
        fragments: fragments.len() as u32,
        fragment: 0,
        dscp: slice.dscp,
        colors: slice.colors.clone(),
        root: root.map(|root| graph.nodes[root].id),
    };
    Content { attribute, fragments }
}

impl Publisher {
    /// Advertises what has changed. `up` tells of the intent's own links.
    pub fn publish(&mut self, speaker: &mut Speaker, intent: &Intent, up: impl Fn(&Link) -> bool) {
        let (address, mut routes) = (Some(speaker.identity.address), BTreeMap::new());
        for (nlri, attributes) in intent.link_state(up).iter().map(|entry| entry.encode(None)) {
            routes.insert(
                Nlri::LinkState(Arc::new(nlri)),
                Attributes { next_hop: address, ..attributes },
            );
        }
        // A link of the intent's that fails stays in its slices, whose PEs go round it.
        let graph = if intent.links.is_empty() {
            Graph::of(&speaker.rib)
        } else {
            Graph::new(intent.link_state(|_| true).into_iter())
        };
        let mut old = std::mem::take(&mut self.filters);
        for (slice, placed) in intent.slices.iter().zip(placement::place(intent, &graph)) {
            let Some((target, id)) = slice_identity(intent, slice) else { continue };
            let rd = Rd(target.community() & ((1 << 48) - 1));
            self.remark(
                &slice.name,
                placed.as_ref().map_or_else(
                    |cause| vec![format!("it cannot be placed: {cause}")],
                    |placed| placed.notes.clone(),
                ),
            );
            let (version, filter) = match (
                old.remove(&slice.name),
                placed.map(|placed| content(intent, slice, &graph, &placed, rd, id)),
            ) {
                (Some((version, before)), Ok(now)) if before != now => (next_version(version), now),
                // What no longer fits keeps the links that it had.
                (Some(before), _) => before,
                (None, Ok(now)) => (next_version(0), now),
                (None, Err(_)) => continue,
            };
            for (links, fragment) in filter.fragments.iter().zip(1..) {
                let attribute = FilterAttribute { version, fragment, ..filter.attribute.clone() }
                    .encode(speaker.filter_attribute);
                let attributes = Attributes {
                    next_hop: address,
                    extended: vec![target.community()],
                    others: vec![attribute],
                    ..Attributes::default()
                };
                routes.extend(
                    links
                        .iter()
                        .map(|link| (Nlri::LinkState(Arc::new(link.clone())), attributes.clone())),
                );
            }
            self.filters.insert(slice.name.clone(), (version, filter));
        }
        self.remarks.retain(|name, _| intent.slices.iter().any(|slice| slice.name == *name));
        let before = std::mem::replace(&mut self.advertised, routes.keys().cloned().collect());
        before
            .into_iter()
            .filter(|nlri| !routes.contains_key(nlri))
            .for_each(|nlri| speaker.originate(nlri, None));
        routes.into_iter().for_each(|(nlri, attributes)| {
            speaker.originate(nlri, Some((attributes, Labels::NONE)))
        });
    }

    fn remark(&mut self, slice: &Name, remarks: Vec<String>) {
        let old = self.remarks.insert(slice.clone(), remarks.clone()).unwrap_or_default();
        remarks
            .iter()
            .filter(|remark| !old.contains(remark))
            .for_each(|remark| tracing::warn!(%slice, "{remark}"));
    }
}

/// The clock keeps it rising across a restart, since the controller stores nothing.
fn next_version(last: u32) -> u32 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs() as u32)
        .max(last.wrapping_add(1))
}
