//! The Filter attribute, and the assembly of fragments.

use proptest::prelude::*;

use super::*;
use crate::slices::assembly::{MAX_FILTERS, MAX_FRAGMENTS};
use crate::testing::bgp::hex;
use crate::testing::seeded;

/// A Filter TLV for fragment 1 of 1, version 1, of filter 7.
fn filter_tlv(topology: u8) -> String {
    format!("01 0011 {topology:02x} 00000007 00000001 00000001 00000001")
}

const ROOT_1: &str = "04 0008 0203 0004 c0000201";

fn decoded(flags: u8, value: &str) -> Result<FilterAttribute, &'static str> {
    FilterAttribute::decode(
        &Attributes { others: vec![(flags, 255, hex(value))], ..Attributes::default() },
        255,
    )
    .map(Option::unwrap)
}

#[test]
fn the_four_tlvs_have_the_drafts_layout() {
    let value = format!("{} 02 0002 28b8 03 0008 00000005 00000006 {ROOT_1}", filter_tlv(3));
    let root = Some(NodeId { asn: None, ..id(1) });
    let expected = FilterAttribute {
        topology: Some(Topology::PointToMultipoint),
        dscp: Some(1 << 10 | 1 << 46),
        colors: Some(vec![5, 6]),
        root,
        ..filter(7)
    };
    assert_eq!(decoded(0xc0, &value), Ok(expected.clone()));
    assert_eq!(expected.encode(255), (0xc0, 255, hex(&value)));
}

#[test]
fn repeated_misplaced_and_unknown_tlvs_are_ignored() {
    let twice = decoded(
        0xc0,
        &format!(
            "02 0001 28 09 0001 ff {} 02 0001 b8 03 0004 00000005 03 0004 00000006 {ROOT_1}",
            filter_tlv(4)
        ),
    );
    assert_eq!(
        twice,
        Ok(FilterAttribute { dscp: Some(1 << 10), colors: Some(vec![5]), ..filter(7) })
    );
    let roots = decoded(0xc0, &format!("{} {ROOT_1} 04 0008 0203 0004 c0000202", filter_tlv(1)));
    assert_eq!(roots.unwrap().root.unwrap().router, id(1).router);
}

#[test]
fn each_error_of_section_4_2_withdraws_the_routes_and_keeps_the_session() {
    let good = filter_tlv(4);
    let errors = [
        (0x40, good.clone()),
        (0x80, good.clone()),
        (0xc0, format!("{good} 02 0005 28")),
        (0xc0, format!("{good} 02")),
        (0xc0, "02 0001 28".into()),
        (0xc0, format!("{good} {good}")),
        (0xc0, "01 0002 0400".into()),
        (0xc0, format!("{good} 03 0003 000005")),
    ];
    let mut network = Network::new(DIAMOND);
    for (flags, value) in errors {
        network.feed(&with_attribute(7, (0xc0, 255, hex(&good)), "1-2-9"));
        assert_eq!(network.paths(), "2-9");
        network.feed(&with_attribute(7, (flags, 255, hex(&value)), "1-2-9"));
        assert_eq!(network.paths(), "unsliced", "{flags:02x} {value}");
    }
}

#[test]
fn a_filter_that_cannot_be_used_says_why() {
    let cases = [
        (vec![FilterAttribute { topology: None, ..filter(1) }], "topology is unknown"),
        (vec![FilterAttribute { topology: Some(Topology::OneWay), ..filter(1) }], "has no root"),
        (vec![FilterAttribute { fragments: MAX_FRAGMENTS + 1, ..filter(1) }], "more than 4096"),
        (
            vec![
                FilterAttribute { fragments: 2, ..filter(1) },
                FilterAttribute { fragments: 3, fragment: 2, ..filter(1) },
            ],
            "disagree",
        ),
    ];
    for (fragments, cause) in cases {
        let mut network = Network::new(DIAMOND);
        fragments
            .iter()
            .zip(["1-2-9", "1-3-9"])
            .for_each(|(attribute, walks)| network.feed(&fragment(attribute, walks)));
        assert_eq!(network.paths(), "unsliced");
        let fault = network.pe.slices.assembly.pending[&(Rd(1), 1)].fault.unwrap();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn a_fragment_number_out_of_range_completes_nothing() {
    let mut network = Network::new(DIAMOND);
    for (number, walks) in [(1, "1-2-9"), (0, "1-3"), (3, "3-9")] {
        network.feed(&fragment(
            &FilterAttribute { fragments: 2, fragment: number, ..filter(1) },
            walks,
        ));
    }
    assert_eq!(
        (network.paths(), network.pe.slices.assembly.pending[&(Rd(1), 1)].received),
        ("unsliced".into(), 1)
    );
}

proptest! {
    #![proptest_config(seeded(24))]

    /// Filter 1 is for DSCP 1, and filter 2 for DSCP 2. Each new version keeps a link of the old.
    #[test]
    fn the_old_version_serves_until_the_new_is_whole_in_any_order(order in Just((0..6).collect::<Vec<u32>>()).prop_shuffle()) {
        let mut network = Network::new(DIAMOND);
        let first = |id: u32| FilterAttribute { dscp: Some(1 << id), ..filter(id) };
        for id in [1, 2] {
            network.feed(&fragment(&first(id), "1-2-9"));
        }
        let mut missing = [0, 3, 3];
        for step in order {
            let (id, number) = (1 + step / 3, step % 3);
            network.feed(&fragment(&FilterAttribute { version: 2, fragments: 3, fragment: 1 + number, ..first(id) }, ["1-4", "4-5-9", "1-2"][number as usize]));
            missing[id as usize] -= 1;
            for id in [1, 2] {
                prop_assert_eq!(network.paths_for(id, &[]), if missing[usize::from(id)] == 0 { "4-5-9" } else { "2-9" });
            }
        }
    }
}

#[test]
fn a_host_holds_no_more_than_its_limit_of_filters_and_keeps_those_in_use() {
    let mut network = Network::new(DIAMOND);
    network.feed(&fragment(&filter(5000), "1-2-9"));
    network.feed(
        &(1..=MAX_FILTERS as u32 + 10)
            .flat_map(|id| fragment(&filter(id), "4-5"))
            .collect::<Vec<_>>(),
    );
    let assembly = &network.pe.slices.assembly;
    assert_eq!(
        (assembly.in_use.len(), assembly.pending.len(), network.paths()),
        (MAX_FILTERS, 11, "2-9".into())
    );
}

#[test]
fn a_peer_that_sends_too_many_bytes_of_link_state_loses_its_session() {
    let mut network = Network::new(DIAMOND);
    let established =
        |network: &Network| network.pe.speaker.peers().filter(|peer| peer.is_established()).count();
    let (before, bulky) = (
        established(&network),
        Attributes { others: vec![(0xc0, 200, vec![0; 3800])], ..attributes("192.0.2.254", &[]) },
    );
    let routes = (0..40_000).map(|node| {
        announcement(route(&Entry::Node(id(node), NodeFacts::default()), Some(Rd(1))).0, 0, &bulky)
    });
    network.feed(&routes.collect::<Vec<_>>().concat());
    assert_eq!(
        (established(&network), network.pe.speaker.rib.link_states(true).count()),
        (before - 1, 0)
    );
}

#[test]
fn a_fragment_that_is_withdrawn_before_the_next_version_comes_stays_in_use() {
    let mut network = Network::new(DIAMOND);
    for (number, walks) in [(1, "1-2"), (2, "2-9")] {
        network.feed(&fragment(
            &FilterAttribute { fragments: 2, fragment: number, ..filter(1) },
            walks,
        ));
    }
    network.feed(&withdrawal(route(&Entry::Link(link(2, 9), LinkFacts::default()), Some(Rd(1))).0));
    assert_eq!(network.paths(), "2-9");
    network.feed(&fragment(&FilterAttribute { version: 2, ..filter(1) }, "1-3-9"));
    assert_eq!(network.paths(), "3-9");
}

#[test]
fn the_colors_of_all_fragments_count_up_to_a_limit() {
    for (fragments, paths) in [(8, "2-9"), (9, "unsliced")] {
        let mut network = Network::new(DIAMOND);
        for number in 1..=fragments {
            let colors = Some((512 * number..512 * (number + 1)).collect());
            let walk = if number == 1 { "1-2-9".into() } else { format!("4-{}", 20 + number) };
            network.feed(&fragment(
                &FilterAttribute { fragments, fragment: number, colors, ..filter(1) },
                &walk,
            ));
        }
        assert_eq!(network.paths_for(0, &[4096]), paths);
    }
}
