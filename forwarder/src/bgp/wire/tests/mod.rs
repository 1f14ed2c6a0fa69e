mod captures;
mod link_state;

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::Index;

use super::community::Community;
use super::flowspec::{Flowspec, precedence};
use super::*;
use crate::testing::bgp::{
    announcement, attribute, attributes, hex, message, target, update, usual_update, vpn,
};
use crate::testing::seeded;

/// 10.0.2.0/24 under RD 65000:1 and label 100, from 192.0.2.2.
const REACH: &str = "0001 80 0c 0000000000000000 c0000202 00  70 000641 0000fde800000001 0a0002";

fn decoded(codec: &Codec, bytes: &[u8]) -> Result<Update, Notification> {
    match codec.decode(bytes)? {
        Message::Update(update) => Ok(*update),
        other => panic!("{other:?} is no UPDATE"),
    }
}

fn decode(bytes: &[u8]) -> Update {
    decoded(&Codec::default(), bytes).unwrap()
}

fn flow(bytes: &str) -> Flowspec {
    Flowspec { ipv6: false, rd: None, bytes: hex(bytes) }
}

#[test]
fn a_malformed_attribute_withdraws_the_routes_and_leaves_the_session() {
    let faults = [
        (attribute(0x40, 1, "03"), "ORIGIN is malformed"),
        (attribute(0x40, 1, "0000"), "ORIGIN is malformed"),
        (attribute(0xc0, 1, "00"), "ORIGIN has the wrong flags"),
        (attribute(0x40, 2, "02 02 0000fde8"), "AS_PATH is malformed"),
        (attribute(0x40, 2, "02 00"), "AS_PATH is malformed"),
        (attribute(0x40, 2, "02 01 00000000"), "AS_PATH is malformed"),
        (attribute(0x80, 4, "0001"), "MULTI_EXIT_DISC is malformed"),
        (attribute(0x40, 5, "01"), "LOCAL_PREF is malformed"),
        (attribute(0xc0, 8, ""), "COMMUNITIES is malformed"),
        (attribute(0x80, 9, "010203"), "ORIGINATOR_ID is malformed"),
        (attribute(0x80, 10, "0102030405"), "CLUSTER_LIST is malformed"),
        (attribute(0xc0, 16, "00020001000000"), "EXTENDED_COMMUNITIES is malformed"),
        (attribute(0xc0, 25, "00"), "EXTENDED_COMMUNITIES is malformed"),
        (attribute(0x40, 99, "00"), "attribute 99 is unknown, and not optional"),
    ];
    let reach = attribute(0x80, 14, REACH);
    let messages =
        faults.into_iter().map(|(bad, cause)| (usual_update(&[bad, reach.clone()]), cause));
    let structural = [
        (update(&[reach.clone(), attribute(0x40, 1, "00")]), "AS_PATH is missing"),
        (
            update(&[reach.clone(), hex("40 01 09 00")]),
            "an attribute runs past the end of the list",
        ),
    ];
    for (bytes, cause) in messages.chain(structural) {
        let update = decode(&bytes);
        assert_eq!((update.fault.as_deref(), update.announced.len()), (Some(cause), 0));
        assert_eq!(update.withdrawn[0].nlri, vpn("10.0.2.0/24", "65000:1"));
    }
}

#[test]
fn harmless_faults_are_passed_over() {
    let external = Codec { external: true, ..Codec::default() };
    let harmless = [
        attribute(0x40, 5, "01"),
        attribute(0x40, 6, "00"),
        attribute(0xc0, 7, "00"),
        attribute(0xc0, 200, "ff"),
        attribute(0x40, 1, "02"),
    ];
    for first in harmless {
        let repeated_origin = first[1] == 1;
        let update =
            decoded(&external, &usual_update(&[first, attribute(0x80, 14, REACH)])).unwrap();
        assert_eq!(
            (update.fault, update.announced[0].0.origin),
            (None, if repeated_origin { 2 } else { 0 })
        );
    }
}

#[test]
fn routes_that_cannot_be_found_end_the_session() {
    let reach = |value: &str| attribute(0x80, 14, value);
    let cases = [
        (usual_update(&[reach(REACH), reach(REACH)]), (3, 1)),
        (update(&[hex("40 01 ff 00"), reach(REACH)]), (3, 1)),
        (message(2, &hex("0009 0000")), (3, 1)),
        (usual_update(&[reach(&REACH.replace("0c 0000000000000000", "05 00"))]), (3, 9)),
        (usual_update(&[reach(&REACH.replace("70 ", "79 "))]), (3, 9)),
        (message(2, &hex("0000 0000 21 0a000000 00")), (3, 10)),
        (message(9, &[]), (1, 3)),
        (message(4, &[0]), (1, 2)),
    ];
    for (bytes, wanted) in cases {
        assert_eq!(
            Codec::default().decode(&bytes).map_err(|error| (error.code, error.subcode)),
            Err(wanted),
            "{bytes:02x?}"
        );
    }
}

#[test]
fn flowspec_rules_of_239_240_and_241_bytes_decode_and_encode_identically() {
    for (len, head) in [(239, "ef"), (240, "f0f0"), (241, "f0f1")] {
        // A destination, and then ports of one byte each.
        let prefix = if len % 2 == 0 { "01 18 0a0002" } else { "01 20 0a000202" };
        let ports = (len - hex(prefix).len() - 1) / 2;
        let nlri = hex(&format!("{head} {prefix} 05 {} 81ff", "0150".repeat(ports - 1)));
        let value = format!(
            "0001 85 00 00 {}",
            nlri.iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        );
        let route =
            decode(&usual_update(&[attribute(0x80, 14, &value)])).announced.remove(0).1.remove(0);
        let Nlri::Flowspec(rule) = &route.nlri else { panic!("{route:?}") };
        assert_eq!(
            (rule.bytes.len(), rule.components().unwrap()[1].ranges(0xffff)),
            (len, vec![80..=80, 255..=255])
        );
        let mut again = Vec::new();
        route.nlri.encode(Labels::NONE, &mut again);
        assert_eq!(again, nlri);
    }
}

#[test]
fn flowspec_operators_combine_and_rules_sort_as_rfc_8955_says() {
    // Example 2 of section 4.3: ports 137 to 139, or 8080.
    let rule = flow("01 18 c00002 02 18 cb0071 04 03 89 45 8b 91 1f90");
    assert_eq!(
        rule.to_string(),
        "destination 192.0.2.0/24 source 203.0.113.0/24 port >=137&<=139|=8080"
    );
    assert_eq!(rule.components().unwrap()[2].ranges(0xffff), [137..=139, 8080..=8080]);
    assert_eq!(flow("0b 86 0a").components().unwrap()[0].ranges(63), [0..=9, 11..=63]);
    // SYN without ACK.
    let flags = flow("09 01 02 c2 10");
    assert_eq!(
        [0x02, 0x12, 0x42, 0].map(|value| flags.components().unwrap()[0].accepts(value)),
        [true, false, true, false]
    );

    let ordered = [
        "01 20 0a000201",
        "01 18 0a0002 03 81 06",
        "01 18 0a0002 03 81 11",
        "01 18 0a0002",
        "01 18 0a0003",
        "02 08 0a",
        "03 81 06",
    ]
    .map(flow);
    for pair in ordered.windows(2) {
        assert!(
            precedence(&pair[0].components().unwrap(), &pair[1].components().unwrap()).is_lt(),
            "{} and {}",
            pair[0],
            pair[1]
        );
    }
    assert_eq!(
        flow("03 81 06 01 08 0a").components().unwrap_err(),
        "its components are out of order"
    );
}

#[test]
fn communities_have_the_bytes_that_the_drafts_give() {
    let cases = [
        (Community::Record("65000:1".parse().unwrap()), 0x0013_fde8_0000_0001),
        (Community::Record("192.0.2.1:7".parse().unwrap()), 0x0113_c000_0201_0007),
        (Community::Record("4200000000:7".parse().unwrap()), 0x0213_fa56_ea00_0007),
        (Community::SortOrder(0x0102_0304), 0x0314_0102_0304_0000),
        (Community::LoadBalance { fields: 0xc0, source_bias: true }, 0x03aa_c000_8080_0000),
        (Community::RedirectVrf("65000:1".parse().unwrap()), 0x8008_fde8_0000_0001),
        (Community::Bandwidth { asn: 65000, bytes_per_second: 125_000.0 }, 0x0004_fde8_47f4_2400),
    ];
    for (community, raw) in cases {
        assert_eq!((community.encode(), Community::decode(raw)), (raw, community));
    }
    for one_byte_only in [0x03aa_f800_8000_0000, 0x03aa_f800_0080_0000] {
        assert_eq!(
            Community::decode(one_byte_only),
            Community::LoadBalance { fields: 0xf8, source_bias: true }
        );
    }
}

#[test]
fn four_byte_as_numbers_survive_an_old_speaker() {
    let (old, route) = (
        Codec { four_byte_as: false, ..Codec::default() },
        [(vpn("10.0.2.0/24", "65000:1"), Labels::mpls(100))],
    );
    let path = vec![Segment { kind: Segment::SEQUENCE, numbers: vec![65001, 4_200_000_000] }];
    let (sent, mut bytes) =
        (Attributes { as_path: path, ..attributes("192.0.2.2", &[]) }, Vec::new());
    Update::announce(&old, &sent, &route, &mut bytes);
    assert!(bytes.windows(6).any(|window| window == hex("02 02 fde9 5ba0")));
    assert_eq!(decoded(&old, &bytes).unwrap().announced[0].0, sent);

    // The old speaker has put its own number in front of the short path alone.
    let paths = [
        attribute(0x40, 2, "02 02 fdea 5ba0"),
        attribute(0xc0, 17, "02 01 fa56ea00"),
        attribute(0x80, 14, REACH),
    ];
    let merged = decoded(&old, &usual_update(&paths)).unwrap().announced.remove(0).0.as_path;
    assert_eq!(
        merged.into_iter().flat_map(|segment| segment.numbers).collect::<Vec<_>>(),
        [65002, 4_200_000_000]
    );
}

#[test]
fn many_routes_fill_as_few_messages_as_hold_them() {
    let routes: Vec<_> = (0..1000)
        .map(|n| (vpn(&format!("fd00:{n:x}::/64"), "192.0.2.2:1"), Labels::mpls(16 + n)))
        .collect();
    let mut bytes = Vec::new();
    Update::announce(
        &Codec::default(),
        &attributes("192.0.2.2", &[target("65000:1")]),
        &routes,
        &mut bytes,
    );
    let (mut rest, mut updates) = (&bytes[..], Vec::new());
    while let Some(len) = whole_message(rest).unwrap() {
        updates.push(decode(rest.split_off(..len).unwrap()).announced.remove(0));
    }
    assert_eq!(updates.len(), 5);
    assert_eq!(
        updates
            .into_iter()
            .flat_map(|(_, routes)| routes)
            .map(|route| (route.nlri, route.labels))
            .collect::<Vec<_>>(),
        routes
    );
}

fn open() -> Open {
    let families = Family::ALL[..8].iter().copied().collect();
    let restart = Some(Restart { restarting: true, seconds: 120, families, forwarding: families });
    let bare = Open::bare(4_200_000_000, 90, [192, 0, 2, 1].into());
    Open {
        families,
        four_byte_as: true,
        refresh: true,
        restart,
        extended_next_hop: families,
        receives_paths: families,
        ..bare
    }
}

/// A message of each kind, and a route of each family.
pub fn samples() -> Vec<Vec<u8>> {
    let rd = "65000:1".parse().unwrap();
    let evpn = [
        Evpn::Station { rd, tag: 0, mac: 0x0200_0000_0001, address: Some([10, 0, 2, 2].into()) },
        Evpn::Multicast { rd, tag: 0, router: [192, 0, 2, 2].into() },
        Evpn::Prefix { rd, tag: 0, prefix: "fd00:2::/64".parse().unwrap() },
    ];
    let rules = [
        Flowspec {
            rd: Some(rd),
            ..flow("01 18 0a0002 03 81 06 04 03 89 c5 8b 09 01 02 c2 10 0a 92 0400 0c 81 02")
        },
        Flowspec { ipv6: true, ..flow("01 40 00 fd00000200000000 07 81 80 0d a1 00000001") },
    ];
    let others = [
        vpn("10.0.2.0/24", "65000:1"),
        vpn("fd00:2::/64", "65000:1"),
        Nlri::Membership(Membership { bits: 48, asn: 1, target: 2 << 48 }),
    ];
    let all = evpn
        .map(|route| Nlri::Evpn(Arc::new(route)))
        .into_iter()
        .chain(rules.map(|rule| Nlri::Flowspec(Arc::new(rule))))
        .chain(others);
    let communities = [
        target("65000:1"),
        Community::Encapsulation(13),
        Community::SortOrder(1),
        Community::Bandwidth { asn: 1, bytes_per_second: 1e9 },
        Community::LoadBalance { fields: 0xc0, source_bias: true },
        Community::ByteRate(1e6),
        Community::Mark(10),
    ];
    let rich = Attributes {
        as_path: vec![Segment { kind: Segment::SEQUENCE, numbers: vec![65001] }],
        med: Some(1),
        communities: vec![1],
        pmsi: Some(Pmsi { label: 0x641, endpoint: [192, 0, 2, 2].into() }),
        ..attributes("192.0.2.2", &communities)
    };
    let updates = all.map(|nlri| announcement(nlri, 100, &rich));
    updates
        .chain([
            open().encode(),
            Notification::SHUTDOWN.with(b"\x02hi").encode(),
            message(5, &[0, 1, 0, 128]),
        ])
        .collect()
}

#[test]
fn what_we_encode_decodes_to_itself() {
    assert_eq!(Codec::default().decode(&open().encode()), Ok(Message::Open(open())));
    for bytes in samples().into_iter().filter(|bytes| bytes[18] == 2) {
        let (attributes, routes) = decode(&bytes).announced.remove(0);
        assert_eq!(
            announcement(routes[0].nlri.clone(), 100, &attributes),
            bytes,
            "{}",
            routes[0].nlri
        );
    }
}

/// A sample with some bytes changed and its end cut off, under a header that still fits it.
pub fn mutants() -> impl Strategy<Value = Vec<u8>> {
    let samples = samples();
    (any::<Index>(), prop::collection::vec(any::<(Index, u8)>(), 1..5), any::<Option<Index>>())
        .prop_map(move |(sample, edits, cut)| {
            let sample = sample.get(&samples);
            let mut body = sample[HEADER_LEN..].to_vec();
            edits.iter().for_each(|(at, byte)| *at.get_mut(&mut body) = *byte);
            body.truncate(
                cut.filter(|_| edits.len() == 1).map_or(usize::MAX, |cut| cut.index(body.len())),
            );
            message(sample[18], &body)
        })
}

proptest! {
    #![proptest_config(seeded(50_000))]

    #[test]
    fn a_mutated_message_is_refused_with_a_reason_or_can_be_shown_and_sent_again(bytes in mutants(), old in any::<bool>()) {
        let codec = Codec { four_byte_as: !old, external: old, ..Codec::default() };
        match codec.decode(&bytes) {
            Err(notification) => prop_assert!((1..=3).contains(&notification.code)),
            Ok(Message::Update(update)) => {
                for route in update.announced.iter().flat_map(|(_, routes)| routes).chain(&update.withdrawn) {
                    let (mut encoded, _) = (Vec::new(), route.nlri.to_string());
                    route.nlri.encode(route.labels, &mut encoded);
                    let again = Route::decode(&mut Reader(&encoded), route.nlri.family(), false, true);
                    prop_assert_eq!(again.flatten().map(|again| again.nlri), Some(route.nlri.clone()));
                }
            }
            Ok(Message::Notification(notification)) => prop_assert!(!notification.to_string().contains('\n')),
            Ok(_) => {}
        }
    }
}
