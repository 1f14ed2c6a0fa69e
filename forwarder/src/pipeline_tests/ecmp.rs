//! The choice of member.

use std::collections::BTreeMap;

use forwarder_ebpf::hash::{self, Flow, field, mix};
use proptest::prelude::*;

use super::*;
use crate::state::types::to_words;
use crate::testing::packets::{Ip, address};
use crate::testing::seeded;

/// Flows as alike as real ones: few hosts, and consecutive ports.
fn flow(n: u32) -> Ip {
    ip(&format!("10.0.1.{}", 2 + n % 7), &format!("10.0.2.{}", 2 + n / 7 % 5))
        .port(32768 + (n / 35) as u16)
}

fn choices(host: &Host, flows: u32) -> Vec<String> {
    (0..flows).map(|n| host.next_hop("tap0", &from_guest(&flow(n).udp(&[])))).collect()
}

fn choices_of(keys: &str, flows: u32) -> Vec<String> {
    choices(&Host::new(&with_routes(keys)), flows)
}

fn shares<T: Ord>(choices: impl IntoIterator<Item = T>) -> BTreeMap<T, f64> {
    let mut counts = BTreeMap::new();
    choices.into_iter().for_each(|choice| *counts.entry(choice).or_insert(0.0) += 1.0);
    let total: f64 = counts.values().sum();
    counts.into_iter().map(|(choice, count)| (choice, count / total)).collect()
}

/// Hosts on different releases must agree. If this fails, the code is wrong, not the values.
#[test]
fn the_hash_keeps_its_golden_values() {
    let flow = |source, destination| Flow {
        source: to_words(address(source)),
        destination: to_words(address(destination)),
        source_port: 4000,
        destination_port: 443,
        protocol: 6,
        ipv6: 0,
    };
    let (four, six) = (flow("10.0.1.2", "10.0.2.2"), flow("fd00:1::2", "fd00:2::2"));
    let curve = (0..100_000).fold(0, |digest, n| mix(digest ^ u64::from(hash::cost(n, 0))));
    let values = [
        four.hash(field::ALL),
        six.hash(field::ALL),
        four.hash(field::SOURCE),
        hash::seed(1, 0),
        hash::seed(1, 7),
        curve,
    ];
    assert_eq!(
        values.map(|value| format!("{value:016x}")).join(" "),
        "e8e753a3091eef1e 047aedd5edf64872 c508fe1c2e2f6bb7 dce423fc82c0d5b8 1af3206cfa9069c9 ee945edfcc5e7ecc"
    );

    let last_digits = |keys: &str| -> String {
        choices_of(keys, 48).iter().filter_map(|hop| hop.chars().last()).collect()
    };
    assert_eq!(
        last_digits(&members([(2, 1), (3, 2), (4, 3)])),
        "342243334444322232444242342224244332244424344432"
    );
    let unordered = "salt = 9\nvia = [{ remote = '192.0.2.2', label = 21 }, { remote = '192.0.2.2', label = 22 }, \
                     { remote = '192.0.2.3', label = 23 }, { port = 'tap0' }]";
    assert_eq!(last_digits(unordered), "121032021133123233321102223332313202102002101330");
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn up_to_eight_members_each_get_their_share_within_five_percent(
        weights in prop::collection::btree_map(2..250u32, 1..=5u32, 2..=8),
    ) {
        let total: u32 = weights.values().sum();
        let shares = shares(choices_of(&members(weights.clone()), 200_000));
        for (n, weight) in weights {
            let ratio = shares[&hop(n)] / (f64::from(weight) / f64::from(total));
            prop_assert!((0.95..=1.05).contains(&ratio), "member {n} got {ratio} of its share");
        }
    }

    #[test]
    fn no_flow_moves_between_members_that_stay(
        before in prop::collection::btree_map(2..14u32, 1..=3u32, 2..=10),
        after in prop::collection::btree_map(2..14u32, 1..=3u32, 2..=10),
    ) {
        let stays = |hop_name: &String| before.iter().any(|(n, weight)| hop(*n) == *hop_name && after.get(n) == Some(weight));
        let (old, new) = (choices_of(&members(before.clone()), 3000), choices_of(&members(after.clone()), 3000));
        prop_assert!(old.iter().zip(&new).all(|(old, new)| old == new || !(stays(old) && stays(new))));
    }

    #[test]
    fn a_reply_hashes_like_its_request_under_mirrored_fields(words in any::<[u64; 4]>(), ports in any::<[u16; 2]>()) {
        use field::{DESTINATION, DESTINATION_PORT, SOURCE, SOURCE_PORT};
        let [a, b, c, d] = words;
        let flow = Flow { source: [a, b], destination: [c, d], source_port: ports[0], destination_port: ports[1], protocol: 6, ipv6: 1 };
        for fields in (0..32).map(|bits| bits << 3) {
            let mirrored = (fields & (SOURCE | SOURCE_PORT)) >> 1 | (fields & (DESTINATION | DESTINATION_PORT)) << 1 | fields & field::PROTOCOL;
            prop_assert_eq!(flow.hash(fields), flow.reversed().hash(mirrored));
        }
    }
}

#[test]
fn listing_order_and_labels_do_not_change_the_choice() {
    let listed = choices_of(&members([(2, 1), (3, 1), (4, 2)]), 2000);
    assert_eq!(listed, choices_of(&members([(4, 2), (2, 1), (3, 1)]), 2000));

    let hosts = |keys: &str| -> Vec<String> {
        choices_of(keys, 2000).iter().map(|hop| hop[..9].to_owned()).collect()
    };
    let ordered = members([(2, 1), (3, 1)]);
    assert_eq!(hosts(&ordered), hosts(&ordered.replace("label = 102", "label = 999")));
}

#[test]
fn a_second_label_on_a_remote_moves_no_flow_between_the_others() {
    let staying = "{ remote = '192.0.2.2', label = 200 }, { remote = '192.0.2.3', label = 300 }";
    let before = choices_of(&format!("via = [{staying}]"), 3000);
    let after =
        choices_of(&format!("via = [{staying}, {{ remote = '192.0.2.2', label = 150 }}]"), 3000);
    assert!(before.iter().zip(&after).all(|(old, new)| old == new || new == "192.0.2.2/150"));
    assert_eq!(shares(after).len(), 3);
}

#[test]
fn a_remote_that_is_not_resolved_yet_gets_no_flows() {
    let host = Host::new(&with_routes(&members([(2, 1), (3, 1)])));
    host.dataplane.writer.set_adjacency(address("192.0.2.3"), &Default::default());
    assert!(choices(&host, 200).iter().all(|choice| *choice == hop(2)));
}

#[test]
fn weights_of_one_and_ten_give_nine_and_ninety_one_percent() {
    assert!(
        (shares(choices_of(&members([(2, 1), (3, 10)]), 50_000))[&hop(2)] - 1.0 / 11.0).abs()
            < 0.004
    );
    // Link bandwidths of 100G and 400G, in Mb/s.
    assert!(
        (shares(choices_of(&members([(2, 100_000), (3, 400_000)]), 50_000))[&hop(2)] - 0.2).abs()
            < 0.006
    );
}

#[test]
fn two_stages_do_not_polarise() {
    let unordered = |a, b| {
        format!(
            "via = [{{ remote = '192.0.2.{a}', label = 20 }}, {{ remote = '192.0.2.{b}', label = 20 }}]"
        )
    };
    let same_orders = members([(2, 1), (3, 1)]);
    let stages = [
        (unordered(2, 3), unordered(4, 5)),
        (same_orders.clone(), members([(4, 1), (5, 1)])),
        (same_orders.clone(), format!("salt = 1\n{same_orders}")),
    ];
    for (first, second) in stages {
        let paths = shares(choices_of(&first, 10_000).into_iter().zip(choices_of(&second, 10_000)));
        assert!(
            paths.len() == 4 && paths.values().all(|share| (share - 0.25).abs() < 0.03),
            "{paths:?}"
        );
    }
}

#[test]
fn the_outer_source_port_holds_for_a_flow_and_is_independent_of_the_member() {
    let host = Host::new(&with_routes(&members([(2, 1), (3, 1)])));
    let send = |n, payload: &[u8]| match host.run("tap0", &from_guest(&flow(n).udp(payload))) {
        Outcome::Sent(_, frame) => (remote_of(&frame), u16::from_be_bytes([frame[34], frame[35]])),
        other => panic!("{other:?}"),
    };
    let sent: Vec<_> = (0..10_000).map(|n| send(n, b"first")).collect();
    assert!(
        (0..10_000).zip(&sent).all(|(n, first)| send(n, b"another") == *first && first.1 >= 49152)
    );
    assert!(shares(sent.iter().map(|(_, port)| port)).len() > 7000);
    assert!(
        shares(sent.iter().map(|(hop, port)| (hop, port & 1)))
            .values()
            .all(|share| (share - 0.25).abs() < 0.03)
    );
}

#[test]
fn only_the_selected_fields_count() {
    let chosen =
        choices_of(&format!("hash = ['src-ip']\n{}", members((2..30).map(|n| (n, 1)))), 700);
    assert!(chosen.iter().zip(&chosen[7..]).all(|(earlier, same_source)| earlier == same_source));
    assert!(shares(chosen).len() > 1);
}

#[test]
fn a_port_that_goes_down_leaves_its_group_and_a_standby_takes_over() {
    let ports = "[[port]]\nname = 'a'\nvrf = 'red'\n[[port]]\nname = 'b'\nvrf = 'red'\n";
    let via = "via = [{ port = 'a' }, { port = 'b' }, { remote = '192.0.2.2', label = 102, priority = 1 }]";
    let mut host = Host::new(&(with_routes(via) + ports));
    assert_eq!(shares(choices(&host, 200)).keys().collect::<Vec<_>>(), ["a", "b"]);
    host.relink("a", |link| link.up = false);
    assert!(choices(&host, 200).iter().all(|choice| choice == "b"));
    host.relink("b", |link| link.up = false);
    assert!(choices(&host, 200).iter().all(|choice| *choice == hop(2)));
    host.dataplane.memory().tunnel[0].dead.set(1);
    assert!(choices(&host, 200).iter().all(|choice| choice == "no-live-member"));
}

#[test]
fn an_icmp_error_from_a_third_address_follows_the_flow_that_it_quotes() {
    let host = Host::new(&with_routes(&members((2..10).map(|n| (n, 1)))));
    for (flow, router, kind) in [
        (ip("10.0.1.2", "10.0.2.2"), "10.7.7.7", 3),
        (ip("fd00:1::2", "fd00:2::2"), "fd00:7::7", 2),
    ] {
        for flow in (0..100).map(|port| flow.port(port)) {
            let error = ip(router, &flow.to.ip().to_string()).icmp(
                kind,
                4,
                1400,
                &flow.reversed().sized(200)[..60],
            );
            assert_eq!(
                host.next_hop("tap0", &from_guest(&error)),
                host.next_hop("tap0", &from_guest(&flow.udp(&[])))
            );
        }
    }
}
