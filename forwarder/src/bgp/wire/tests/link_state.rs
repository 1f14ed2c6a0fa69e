//! Other implementations' BGP-LS, as the graph of the underlay reads it.

use super::captures::exabgp_cases;
use super::decode;
use crate::bgp::wire::link_state::Entry;
use crate::bgp::wire::{Attributes, Nlri};
use crate::slices::graph::Graph;
use crate::testing::bgp::captures;

/// Each value is also in the JSON beside the message.
#[test]
fn every_captured_route_of_bgp_ls_loads() {
    let Some(folder) = captures() else { return };
    let expected = [
        (1, "10.10.10.10 to 10.2.2.2: None None None"),
        (2, "10.1.1.1 to 0a0104010a010102: Some(1) None None"),
        (3, "10.1.1.1 to 0a0104010a010102: Some(1) None None"),
        (5, "000100000001 to 000100000002: Some(10) Some(299792) Some(125000000.0)"),
        (6, "Some(10) None Some(1250000000.0)"),
        (
            7,
            "192168251231: Some(\"HL5MMT1-107-IXR-R6\") [192.168.175.49, 192.168.175.51, 192.168.251.231]",
        ),
        (8, "010135000041: 10.134.2.88/30 None"),
        (10, "Some(1000) None Some(125000000.0)"),
    ];
    for (number, text) in expected {
        let update =
            decode(&exabgp_cases(&folder.join(format!("exabgp/bgp-ls-{number}.txt")))[0].0);
        let (nlri, attributes) = match update.announced.first() {
            Some((attributes, routes)) => (&routes[0].nlri, attributes),
            None => (&update.withdrawn[0].nlri, &Attributes::default()),
        };
        let Nlri::LinkState(nlri) = nlri else { panic!("{nlri:?}") };
        let entry = Entry::decode(nlri, attributes).unwrap();
        let found = match &entry {
            Entry::Node(id, facts) => format!("{id}: {:?} {:?}", facts.name, facts.addresses),
            Entry::Link(id, facts) => format!(
                "{} to {}: {:?} {:?} {:?}",
                id.from, id.to, facts.metric, facts.label, facts.bytes_per_second
            ),
            Entry::Prefix(id, prefix, sid) => format!("{id}: {prefix} {sid:?}"),
        };
        assert!(found.ends_with(text), "{number}: {found}");
        // No link is up on the word of one end alone.
        assert!(Graph::new([entry].into_iter()).edges.is_empty());
    }
}
