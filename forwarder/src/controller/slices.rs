//! Originates the slices' filters, and the underlay if the intent describes it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use crate::bgp::speaker::Speaker;
use crate::bgp::wire::filter::FilterAttribute;
use crate::bgp::wire::link_state::{Entry, LinkFacts, LinkId};
use crate::bgp::wire::{Attributes, Labels, LinkState, Nlri};
use crate::intent::{Intent, Link, Slice};
use crate::plan::slice_identity;
use crate::slices::graph::Graph;
use crate::slices::placement;
use crate::state::types::Name;
use crate::state::vpn::Rd;

/// What a fragment's links may take of an UPDATE. The rest is for its attributes at their
/// largest, and for what reflectors add.
const FRAGMENT_BYTES: usize = 3300;

/// A filter before it has a version: its attribute, and its links by fragment.
#[derive(PartialEq)]
struct Content {
    attribute: FilterAttribute,
    links: Vec<LinkId>,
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
    mut ids: Vec<LinkId>,
    rd: Rd,
    id: u32,
) -> Content {
    ids.sort_unstable();
    let links = ids.iter().map(|id| Entry::Link(*id, LinkFacts::default()).encode(Some(rd)).0);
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
    Content { attribute, links: ids, fragments }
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
        let placements = placement::place_again(intent, &graph, |slice| {
            let links = old.get(&slice.name).into_iter().flat_map(|(_, filter)| &filter.links);
            links.flat_map(|link| graph.edges_of(link)).collect()
        });
        for (slice, placed) in intent.slices.iter().zip(placements) {
            let Some((target, id)) = slice_identity(intent, slice) else { continue };
            let rd = Rd(target.community() & ((1 << 48) - 1));
            self.remark(
                &slice.name,
                placed.as_ref().map_or_else(
                    |cause| vec![format!("it cannot be placed: {cause}")],
                    |placed| placed.notes.clone(),
                ),
            );
            let before = old.remove(&slice.name);
            let links = match (placed, &before) {
                (Ok(placed), _) => placed.edges.iter().map(|edge| graph.edges[*edge].id).collect(),
                // What no longer fits keeps the links that it had.
                (Err(_), Some((_, before))) => before.links.clone(),
                (Err(_), None) => continue,
            };
            let mut filter = content(intent, slice, &graph, links, rd, id);
            // A root may be missing from the underlay for a while.
            let last_root = before.as_ref().and_then(|(_, before)| before.attribute.root);
            filter.attribute.root =
                filter.attribute.root.or(last_root.filter(|_| slice.topology.is_rooted()));
            let version = match before {
                Some((version, before)) if before == filter => version,
                before => next_version(before.map_or(0, |(version, _)| version)),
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

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::bgp::rib::{Key, Path};
    use crate::bgp::speaker::Identity;
    use crate::slices::assembly::Assembly;
    use crate::slices::tests::two_hosts;

    /// Hosts `a` and `z`. Router `rN` joins them with the Nth rate.
    fn intent(rates: &[&str], slices: &str) -> Intent {
        let routers = (0..rates.len())
            .map(|n| format!("{{ name = 'r{n}', address = '198.18.0.{}' }},", n + 1));
        let links = rates.iter().enumerate().flat_map(|(n, rate)| {
            ["a", "z"].map(|host| format!("{{ ends = ['{host}', 'r{n}'], bandwidth = '{rate}' }},"))
        });
        two_hosts(&routers.collect::<String>(), &links.collect::<String>(), slices).unwrap()
    }

    fn speaker() -> Speaker {
        let id = [192, 0, 2, 250].into();
        Speaker::new(Identity { asn: 65000, id, address: id.into() }, Instant::now())
    }

    /// The version, links and DSCPs of each filter, as a host would put it together.
    fn assembled(speaker: &Speaker) -> Vec<(u32, usize, Option<u64>)> {
        let mut assembly = Assembly::default();
        assembly.update(&speaker.rib, 255, |_| true);
        let mut all: Vec<_> = assembly
            .in_use
            .values()
            .map(|filter| (filter.version, filter.links.len(), filter.dscp))
            .collect();
        all.sort_by_key(|(.., dscp)| *dscp);
        all
    }

    #[test]
    fn each_fragment_fits_an_update_and_only_a_change_raises_the_version() {
        let walks = |count| (0..count).map(|n| format!("['a', 'r{n}', 'z'],")).collect::<String>();
        let wide = |count| {
            intent(
                &["1G"; 40],
                &format!(
                    "slice = [{{ name = 'wide', vpns = ['red'], links = [{}] }}]",
                    walks(count)
                ),
            )
        };
        let (mut publisher, mut speaker) = (Publisher::default(), speaker());
        let mut publish = |count| {
            publisher.publish(&mut speaker, &wide(count), |_| true);
            let mut sizes = BTreeMap::new();
            for (key, path) in speaker.rib.link_states(true) {
                let bytes =
                    crate::testing::bgp::announcement(key.nlri.clone(), 0, &path.attributes).len();
                let Nlri::LinkState(link) = &key.nlri else { panic!("{key:?}") };
                *sizes.entry(&path.attributes.others).or_insert(bytes) += 12 + link.body.len();
            }
            assert!(sizes.len() > 2 && sizes.values().all(|bytes| *bytes < 4096), "{sizes:?}");
            assembled(&speaker)[0]
        };
        let [first, same, fewer] = [40, 40, 39].map(&mut publish);
        assert_eq!((first.1, same, fewer.1), (160, first, 156));
        assert!(fewer.0 > first.0);
    }

    #[test]
    fn a_slice_that_no_longer_fits_a_learnt_underlay_keeps_its_links_and_is_charged_for_them() {
        let (mut publisher, mut speaker) = (Publisher::default(), speaker());
        let mut publish = |rate: &str, slices: &str| {
            for (nlri, attributes) in
                intent(&[rate], "").link_state(|_| true).iter().map(|entry| entry.encode(None))
            {
                let key = Key { nlri: Nlri::LinkState(Arc::new(nlri)), peer: 0, path_id: 0 };
                speaker.rib.set(
                    &key,
                    Some(Path {
                        attributes: Arc::new(attributes),
                        labels: Labels::NONE,
                        stale: false,
                    }),
                );
            }
            publisher.publish(&mut speaker, &intent(&[], slices), |_| true);
            assembled(&speaker)
                .into_iter()
                .map(|(_, links, dscp)| (links, dscp.unwrap().ilog2()))
                .collect::<Vec<_>>()
        };
        let slice = |name: &str, dscp: u8, rate: &str| {
            format!(
                "[[slice]]\nname = '{name}'\nvpns = ['red']\ndscp = [{dscp}]\nbandwidth = '{rate}'\n"
            )
        };
        assert_eq!(publish("10G", &slice("gold", 1, "6G")), [(4, 1)]);
        let both = slice("gold", 2, "6G") + &slice("tin", 3, "1G");
        assert_eq!(publish("5G", &both), [(4, 2)]);
        assert_eq!(publish("7G", &both), [(4, 2), (4, 3)]);
    }
}
