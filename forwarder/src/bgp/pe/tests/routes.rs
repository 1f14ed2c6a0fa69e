//! One PE, and what its peers tell it.

use proptest::prelude::*;

use super::*;
use crate::bgp::wire::community::Community::{self, Bandwidth, Encapsulation, SortOrder};
use crate::bgp::wire::tests::mutants;
use crate::bgp::wire::{Attributes, Codec, Message, Segment};
use crate::testing::bgp::{
    announcement, attribute, attributes, target, update, usual_update, vpn, withdrawal,
};
use crate::testing::seeded;

const HEAD: &str = "
capacity = { vrfs = 16, ports = 16, routes = 64, flows = 64 }
host = { address = '192.0.2.1', address6 = '2001:db8::1', fabric = ['eth0'] }
";
const RED: &str = "
[[port]]
name = 'tap0'
vrf = 'red'
addresses = ['10.0.1.2']
[[vrf]]
name = 'red'
gateways = ['10.0.1.1/24']
import = ['65000:1']
export = ['65000:1']
";
const P: &str = "10.0.2.0/24";

/// `more` goes on from the keys of VRF red.
fn text(more: &str) -> String {
    format!("{HEAD}{RED}{more}{BGP}")
}

/// Of 192.0.2.`n`, under RD 65000:`n` and label 100 + `n`, over UDP.
fn route(
    prefix: &str,
    n: u32,
    communities: &[Community],
    edit: impl FnOnce(&mut Attributes),
) -> Vec<u8> {
    let mut attributes = attributes(
        &format!("192.0.2.{n}"),
        &[&[target("65000:1"), Encapsulation(13)], communities].concat(),
    );
    edit(&mut attributes);
    announcement(vpn(prefix, &format!("65000:{n}")), 100 + n, &attributes)
}

fn plain(prefix: &str, n: u32, communities: &[Community]) -> Vec<u8> {
    route(prefix, n, communities, |_| {})
}

#[test]
fn the_encapsulation_community_chooses_the_tunnel() {
    let mut host = Host::new(&text(""));
    let mut tunnel = |kinds: &[u16]| {
        let communities: Vec<_> =
            kinds.iter().map(|kind| Encapsulation(*kind)).chain([target("65000:1")]).collect();
        host.feed(
            254,
            &announcement(vpn(P, "65000:2"), 200, &attributes("192.0.2.2", &communities)),
        );
        (host.route("red", P), host.reasons().remove(0))
    };
    for (kinds, encap) in
        [(&[13][..], "udp"), (&[2], "gre"), (&[11], "gre"), (&[], "gre"), (&[2, 13, 19], "udp")]
    {
        assert_eq!(tunnel(kinds).0, format!("192.0.2.2 mpls-{encap} 200"));
    }
    assert_eq!(tunnel(&[19]), ("none".into(), "tunnel type 19 is not supported".into()));
    tunnel(&[]);
    host.apply(&(text("") + "default_encap = 'mpls-udp'")).unwrap();
    assert_eq!(host.route("red", P), "192.0.2.2 mpls-udp 200");
}

#[test]
fn a_withdrawal_works_whatever_its_label_field() {
    let mut host = Host::new(&text(""));
    for field in ["800000", "000000", "000661", "fffff1"] {
        host.feed(254, &plain(P, 2, &[]));
        assert_eq!(host.route("red", P), "192.0.2.2 mpls-udp 102");
        host.feed(
            254,
            &update(&[attribute(0x80, 15, &format!("0001 80 70 {field} 0000fde800000002 0a0002"))]),
        );
        assert_eq!(host.route("red", P), "none", "{field}");
    }
}

#[test]
fn every_length_of_next_hop_installs() {
    let (rd, global, local) = (
        "0000000000000000",
        "20010db8000000000000000000000002",
        "fe800000000000000000000000000002",
    );
    let [v4, v6] = [
        ("0001", "70 000641 0000fde800000002 0a0002", P),
        ("0002", "98 000641 0000fde800000002 fd00000200000000", "fd00:2::/64"),
    ];
    let cases = [
        (v4, format!("0c {rd} c0000202"), "192.0.2.2"),
        (v4, format!("18 {rd} {global}"), "2001:db8::2"),
        (v6, format!("18 {rd} {global}"), "2001:db8::2"),
        (v6, format!("30 {rd} {global} {rd} {local}"), "2001:db8::2"),
        (v6, format!("18 {rd} 00000000000000000000ffffc0000202"), "192.0.2.2"),
    ];
    for ((afi, nlri, prefix), next_hop, remote) in cases {
        let mut host = Host::new(&text(""));
        host.feed(
            254,
            &usual_update(&[attribute(0x80, 14, &format!("{afi} 80 {next_hop} 00 {nlri}"))]),
        );
        assert_eq!(host.route("red", prefix), format!("{remote} mpls-gre 100"));
    }
}

#[test]
fn an_evpn_field_is_a_vni_under_vxlan_and_a_label_under_mpls() {
    let mut host = Host::new(&text("[[vrf]]\nname = 'lan'\nlayer = 2\nimport = ['65000:1']"));
    for (field, encapsulation, wanted) in
        [("aa42eb", "0008", "vxlan 11158251"), ("000641", "000d", "mpls-udp 100")]
    {
        let station = format!(
            "02 25 0000fde800000002 00000000000000000000 00000000 30 020000000002 20 0a000202 {field}"
        );
        let prefix = format!(
            "05 22 0000fde800000002 00000000000000000000 00000000 18 0a000300 00000000 {field}"
        );
        host.feed(254, &usual_update(&[
            attribute(0xc0, 16, &format!("0002fde800000001 030c00000000{encapsulation}")),
            attribute(0xc0, 22, &format!("00 06 {field} c0000202")),
            attribute(0x80, 14, &format!("0019 46 04 c0000202 00 {station} {prefix} 03 11 0000fde800000002 00000000 20 c0000202")),
        ]));
        for (vrf, destination) in
            [("lan", "02:00:00:00:00:02"), ("lan", "flood"), ("red", "10.0.3.0/24")]
        {
            assert_eq!(host.route(vrf, destination), format!("192.0.2.2 {wanted}"));
        }
        assert_eq!(
            [
                host.route("lan", "10.0.2.2"),
                host.route("red", "10.0.2.2"),
                host.route("lan", "10.0.3.0/24")
            ],
            ["mac 02:00:00:00:00:02", "none", "none"]
        );
    }
}

#[test]
fn link_bandwidth_gives_weights_and_listing_order_changes_nothing() {
    let weighted = |n, gigabits: f32| {
        plain(P, n, &[Bandwidth { asn: 65000, bytes_per_second: gigabits * 1.25e8 }, SortOrder(n)])
    };
    let [mut host, mut other] = [(); 2].map(|()| Host::new(&text("")));
    host.feed(254, &[weighted(2, 100.0), weighted(3, 400.0)].concat());
    other.feed(253, &[weighted(3, 400.0), weighted(2, 100.0)].concat());
    assert_eq!(
        host.route("red", P),
        "192.0.2.2 mpls-udp 102 order 2 weight 100000, 192.0.2.3 mpls-udp 103 order 3 weight 400000"
    );
    assert_eq!(host.paths("red", P), other.paths("red", P));

    let weights = |host: &Host| {
        host.paths("red", P).unwrap().via.iter().map(|via| via.weight).collect::<Vec<_>>()
    };
    host.feed(254, &[weighted(2, 1e-6), weighted(3, 1e-5)].concat());
    assert_eq!(weights(&host), [1000, 10_000]);
    host.feed(254, &[plain(P, 4, &[]), weighted(5, 0.0)].concat());
    assert_eq!(weights(&host), [1, 1, 1, 0]);
}

#[test]
fn equal_paths_share_and_worse_ones_stand_by() {
    let mut host = Host::new(&text(""));
    let from = |asn| vec![Segment { kind: Segment::SEQUENCE, numbers: vec![asn] }];
    host.feed(
        254,
        &[
            plain(P, 2, &[]),
            plain(P, 3, &[]),
            route(P, 4, &[], |attributes| attributes.as_path = from(65002)),
            route(P, 5, &[], |attributes| {
                (attributes.as_path, attributes.med) = (from(65003), Some(9))
            }),
            route(P, 6, &[], |attributes| {
                (attributes.as_path, attributes.med) = (from(65002), Some(1))
            }),
            route(P, 7, &[], |attributes| attributes.local_pref = Some(50)),
            route(P, 8, &[], |attributes| attributes.as_path = from(65000)),
        ]
        .concat(),
    );
    // The second reflector's copy, with an old label, is the same path.
    host.feed(
        253,
        &announcement(
            vpn(P, "65000:3"),
            99,
            &Attributes { origin: 2, ..attributes("192.0.2.3", &[target("65000:1")]) },
        ),
    );
    let priorities: Vec<u32> =
        host.paths("red", P).unwrap().via.iter().map(|via| via.priority).collect();
    assert_eq!(priorities, [0, 0, 1, 1, 2, 3]);
    let reasons = host.reasons();
    for wanted in [
        "active: 192.0.2.3 mpls-udp 103",
        "standby: 192.0.2.7 mpls-udp 107 priority 3",
        "another path with the same RD is better",
        "its AS path has this AS in it",
    ] {
        assert!(reasons.iter().any(|reason| reason == wanted), "{reasons:?}");
    }
}

#[test]
fn load_balance_settings_choose_the_hash_and_prefer_this_host() {
    let local = "[[vrf]]\nname = 'here'\nexport = ['65000:1']\n[[port]]\nname = 'tap1'\nvrf = 'here'\naddresses = ['10.0.2.0/24']";
    let mut host = Host::new(&text(local));
    host.feed(254, &plain(P, 2, &[]));
    assert_eq!(host.route("red", P), "192.0.2.2 mpls-udp 102, vrf here");
    host.feed(254, &plain(P, 2, &[Community::LoadBalance { fields: 0x80, source_bias: true }]));
    assert_eq!(
        (host.route("red", P), host.paths("red", P).unwrap().hash),
        ("192.0.2.2 mpls-udp 102 priority 1, vrf here".into(), 0x80)
    );
}

#[test]
fn a_prefix_stays_while_any_rd_has_it_with_an_imported_target() {
    let mut host = Host::new(&text(""));
    host.feed(254, &[plain(P, 2, &[]), plain(P, 3, &[]), withdrawal(vpn(P, "65000:2"))].concat());
    assert_eq!(host.route("red", P), "192.0.2.3 mpls-udp 103");
    host.feed(
        254,
        &route(P, 3, &[], |attributes| attributes.extended[0] = target("65000:2").encode()),
    );
    assert_eq!(
        (host.route("red", P), host.reasons()),
        ("none".into(), vec!["no VRF imports any of its targets".into()])
    );
    host.apply(&text("").replace("import = ['65000:1']", "import = ['65000:2']")).unwrap();
    assert_eq!(host.route("red", P), "192.0.2.3 mpls-udp 103");
}

#[test]
fn the_files_route_wins_unless_it_floats_and_learnt_routes_never_block_a_change() {
    let own = |keys: &str| {
        text(&format!(
            "[[route]]\nvrf = 'red'\nprefix = '{P}'\nvia = [{{ port = 'tap0', priority = 5 }}]\n{keys}"
        ))
    };
    let mut host = Host::new(&own(""));
    host.feed(254, &[plain(P, 2, &[]), plain("10.0.3.0/24", 2, &[])].concat());
    assert_eq!(
        (host.route("red", P), &*host.reasons()[0]),
        ("port tap0 priority 5".into(), "the file has a route for the prefix")
    );
    host.apply(&own("floating = true")).unwrap();
    assert_eq!(host.route("red", P), "192.0.2.2 mpls-udp 102, port tap0 priority 5");

    host.apply(&text("").replace("red", "blue")).unwrap();
    assert_eq!([host.route("red", P), host.route("blue", P)], ["none", "192.0.2.2 mpls-udp 102"]);
    host.apply(&format!("{HEAD}[[vrf]]\nname = 'blue'{BGP}")).unwrap();
    assert_eq!((host.dataplane.router.route_count(), host.advertised().len()), (0, 0));
}

#[test]
fn addresses_and_local_routes_are_advertised_while_their_ports_are_up() {
    let service = "[[port]]\nname = 'fw1'\nvrf = 'red'\n[[port]]\nname = 'fw2'\nvrf = 'red'\n[[port]]\nname = 'spare'\nvrf = 'red'\n\
                   [[route]]\nvrf = 'red'\nprefix = '10.9.0.0/16'\nvia = [{ port = 'fw1' }, { port = 'fw2', weight = 2 }, { port = 'spare', priority = 1 }]\n\
                   [[route]]\nvrf = 'red'\nprefix = '10.8.0.0/16'\nvia = [{ remote = '192.0.2.9', label = 99 }]";
    let mut host = Host::new(&text(service));
    let mut offers = |down: &[&str]| {
        host.set_down(down);
        let offer = |(nlri, path): (&Nlri, &rib::Path)| {
            let weight = path.attributes.extended().find_map(|community| {
                if let Bandwidth { bytes_per_second, .. } = community {
                    Some(bytes_per_second / 125_000.0)
                } else {
                    None
                }
            });
            format!("{nlri} {weight:?} {}", path.attributes.local_pref.unwrap())
        };
        host.advertised().into_iter().map(offer).collect::<Vec<_>>()
    };
    assert_eq!(offers(&[]), ["10.0.1.2/32 None 100", "10.9.0.0/16 Some(3.0) 100"]);
    assert_eq!(offers(&["tap0", "fw1"]), ["10.9.0.0/16 Some(2.0) 100"]);
    assert_eq!(offers(&["tap0", "fw1", "fw2"]), ["10.9.0.0/16 Some(1.0) 99"]);
    assert_eq!(offers(&["tap0", "fw1", "fw2", "spare"]), [""; 0]);
}

#[test]
fn an_allocated_label_is_kept_and_cannot_be_given_to_another_vrf() {
    let mut host = Host::new(&text(""));
    let label = host.dataplane.router.site().vrfs["red"].label.unwrap().get();
    let taken = text(&format!("[[vrf]]\nname = 'blue'\nlabel = {label}"));
    assert_eq!(
        host.apply(&taken).unwrap_err().to_string(),
        "VRF \"blue\": label: BGP has allocated it to VRF \"red\"; choose another"
    );

    // Started with that file, red gets another label, and keeps it when the first is free again.
    let (first, mut second) = (Host::new(&taken), Host::new(&taken));
    let moved = first.dataplane.router.site().vrfs["red"].label;
    second.dataplane = Dataplane::offline(&file(&text(""))).unwrap();
    second.pe = Pe::new(
        first.pe.speaker.identity,
        serde_json::from_value(serde_json::to_value(&first.pe.numbers).unwrap()).unwrap(),
        Instant::now(),
    );
    second.set_down(&[]);
    assert!(
        moved.unwrap().get() != label && second.dataplane.router.site().vrfs["red"].label == moved
    );
}

#[test]
fn routes_beyond_the_capacity_are_reported_and_installed_once_there_is_room() {
    let (mut host, prefix) = (Host::new(&text("")), |n: u32| format!("10.1.{n}.0/24"));
    host.feed(254, &(0..100).flat_map(|n| plain(&prefix(n), 2, &[])).collect::<Vec<u8>>());
    assert_eq!(host.dataplane.router.route_count(), 64);
    assert!(
        host.pe
            .problem()
            .unwrap()
            .starts_with("36 routes from BGP are not installed: [capacity]: routes: is 64")
    );
    host.pe.tick(Instant::now());
    host.feed(
        254,
        &(0..40).flat_map(|n| withdrawal(vpn(&prefix(n), "65000:2"))).collect::<Vec<u8>>(),
    );
    assert_eq!((host.dataplane.router.route_count(), host.pe.problem()), (60, None));
}

#[test]
fn a_steered_prefix_is_dropped_until_its_service_node_resolves() {
    let policy = "policy = [{ name = 'web', topology = '65000:900', nodes = ['10.255.0.1', '10.255.0.2'] }]\n\
                  [[vrf]]\nname = 'last'\npolicy = [{ name = 'web', topology = '65000:900', nodes = ['10.255.0.1', '10.255.0.2'], after = '10.255.0.2' }]";
    let mut host = Host::new(&text(policy));
    // Neither a default route, a better direct path nor a tagged node address leads round the service.
    host.feed(
        254,
        &[
            plain("0.0.0.0/0", 9, &[]),
            plain(P, 2, &[target("65000:900")]),
            route(P, 3, &[], |attributes| attributes.local_pref = Some(200)),
            plain("10.255.0.1/32", 2, &[target("65000:900")]),
        ]
        .concat(),
    );
    assert_eq!([host.route("red", P), host.route("last", P)], ["", "192.0.2.2 mpls-udp 102"]);
    assert!(
        host.reasons()
            .contains(&"discards, because the service node 10.255.0.1 has no route".into())
    );
    host.feed(254, &plain("10.255.0.1/32", 5, &[]));
    assert_eq!(host.route("red", P), "192.0.2.5 mpls-udp 105");
    assert_eq!(host.advertised().len(), 1, "a modified route is not advertised again");
    host.feed(254, &withdrawal(vpn("10.255.0.1/32", "65000:5")));
    assert_eq!(host.route("red", P), "");
}

#[test]
fn rt_record_stops_two_gateways_from_handing_a_route_back_and_forth() {
    let gateway = |n: u8, import: &str, export: &str| {
        Host::new(&format!(
            "capacity = {{ routes = 64, flows = 64 }}\nhost = {{ address = '192.0.2.{n}' }}\n\
             vrf = [{{ name = 'gate', reoriginate = [{{ import = '{import}', export = '{export}' }}] }}]\n\
             bgp = {{ asn = 65000, neighbor = [{{ address = '192.0.2.{}', asn = 65000 }}, {{ address = '192.0.2.254', asn = 65000 }}] }}",
            3 - n
        ))
    };
    let mut hosts = [gateway(1, "65000:1", "65000:2"), gateway(2, "65000:2", "65000:1")];
    hosts[0].feed(254, &plain(P, 9, &[]));
    converge(&mut hosts);
    let communities: Vec<_> = hosts[0].advertised()[0].1.attributes.extended().collect();
    assert_eq!(
        communities,
        [target("65000:2"), Community::Record("65000:1".parse().unwrap()), Encapsulation(13)]
    );
    assert!(
        hosts[1].advertised().is_empty()
            && hosts[1].reasons()[0]
                .ends_with("not re-originated: it has had the target 65000:1 before")
    );
    hosts[0].feed(254, &withdrawal(vpn(P, "65000:9")));
    converge(&mut hosts);
    assert_eq!(hosts.map(|host| host.route("gate", P)), ["none", "none"]);
}

#[test]
fn one_vrf_on_both_sides_of_a_service_advertises_the_label_of_its_port() {
    let combined = "reoriginate = [{ import = '65000:1', export = '65000:2', node = '10.0.1.2' }]";
    let mut host = Host::new(&text(combined).replace("export = ['65000:1']", ""));
    host.feed(254, &plain(P, 2, &[]));
    let label = host.dataplane.router.site().ports["tap0"].label.unwrap().get();
    assert_eq!(
        host.advertised().iter().map(|(_, path)| path.labels).collect::<Vec<_>>(),
        [crate::bgp::wire::Labels::mpls(label)]
    );
    host.set_down(&["tap0"]);
    assert!(host.advertised().is_empty());
}

#[test]
fn a_mac_that_moves_here_outranks_its_old_place() {
    let lan = |n: u8, port: bool| {
        let port = if port {
            "port = [{ name = 'tap0', vrf = 'lan', mac = '02:00:00:00:00:0a', addresses = ['10.0.1.2'] }]"
        } else {
            ""
        };
        let others: Vec<String> = (1..=3)
            .filter(|other| *other != n)
            .map(|other| format!("{{ address = '192.0.2.{other}', asn = 65000 }}"))
            .collect();
        format!(
            "capacity = {{ routes = 64, flows = 64 }}\nhost = {{ address = '192.0.2.{n}' }}\n{port}\nbgp = {{ asn = 65000, neighbor = [{}] }}\n\
             vrf = [{{ name = 'lan', layer = 2, vni = {n}, encap = 'vxlan', import = ['65000:1'], export = ['65000:1'] }}]",
            others.join(", ")
        )
    };
    let mut hosts = [lan(1, true), lan(2, false), lan(3, false)].map(|text| Host::new(&text));
    converge(&mut hosts);
    hosts[1].apply(&lan(2, true)).unwrap();
    converge(&mut hosts);
    assert_eq!(
        hosts[2].route("lan", "02:00:00:00:00:0a"),
        "192.0.2.2 vxlan 2, 192.0.2.1 vxlan 1 priority 1"
    );
    assert_eq!(hosts[2].route("lan", "flood"), "192.0.2.1 vxlan 1, 192.0.2.2 vxlan 2");

    let (memory, mut restarted) = (hosts[1].pe.speaker.remember(), Host::new(&lan(2, false)));
    restarted.pe.speaker.recall(&memory, Instant::now());
    restarted.apply(&lan(2, true)).unwrap();
    assert!(restarted.advertised() == hosts[1].advertised());
}

#[test]
fn mutated_updates_leave_a_state_that_is_valid_and_can_be_explained() {
    let host = std::cell::RefCell::new(Host::new(
        &text("flowspec = true\n[[vrf]]\nname = 'lan'\nlayer = 2\nimport = ['65000:1']")
            .replace("65001 }", "65001, trust_flowspec = true }"),
    ));
    let outcome = proptest::test_runner::TestRunner::new(seeded(4000)).run(&mutants(), |bytes| {
        let Ok(Message::Update(update)) = Codec::default().decode(&bytes) else { return Ok(()) };
        let mut host = host.borrow_mut();
        host.feed(252, &bytes);
        prop_assert_eq!(host.pe.problem(), None);
        prop_assert!(host.reasons().iter().all(|reason| !reason.is_empty()));
        let routes = update.announced.into_iter().flat_map(|(_, routes)| routes);
        host.feed(252, &routes.flat_map(|route| withdrawal(route.nlri)).collect::<Vec<u8>>());
        let learnt = host.dataplane.router.part(Source::Bgp);
        prop_assert!(learnt.routes.is_empty() && learnt.derived.filters.is_empty());
        host.dataplane.writer.seal();
        host.dataplane.writer.reclaim();
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_renamed_vrf_keeps_advertising_under_its_rd() {
    let mut host = Host::new(&text("rd = '65000:7'"));
    host.apply(&text("rd = '65000:7'").replace("red", "blue")).unwrap();
    assert_eq!(
        host.advertised().iter().map(|(nlri, _)| *nlri).collect::<Vec<_>>(),
        [&vpn("10.0.1.2/32", "65000:7")]
    );
}

#[test]
fn a_table_that_bgp_has_filled_still_takes_the_operators_routes_and_forwards_nowhere_wrong() {
    let small = |more: &str| text(more).replace("routes = 64", "routes = 4, tunnels = 2");
    let mut host = Host::new(&small(""));
    host.feed(
        254,
        &[
            plain(P, 2, &[]),
            plain("10.0.3.0/24", 2, &[]),
            plain("10.0.4.0/24", 3, &[]),
            plain("10.0.5.0/24", 3, &[]),
        ]
        .concat(),
    );
    host.apply(&small("[[route]]\nvrf = 'red'\nprefix = '10.9.0.0/16'\nvia = []")).unwrap();
    // The prefix moves to a third host, for which there is no tunnel.
    host.feed(254, &[withdrawal(vpn(P, "65000:2")), plain(P, 4, &[])].concat());
    assert_eq!((host.route("red", P), host.pe.problem().is_some()), (String::new(), true));
}

#[test]
fn under_one_rd_another_next_hop_stands_by() {
    let mut host = Host::new(&text(""));
    host.feed(253, &plain(P, 2, &[]));
    host.feed(
        254,
        &route(P, 2, &[Community::Mobility(9)], |attributes| {
            attributes.next_hop = Some([192, 0, 2, 3].into())
        }),
    );
    assert_eq!(host.route("red", P), "192.0.2.2 mpls-udp 102, 192.0.2.3 mpls-udp 102 priority 1");
}

#[test]
fn a_route_that_the_vrfs_own_displaces_is_not_said_to_be_re_originated() {
    let mut host = Host::new(&text("reoriginate = [{ import = '65000:1', export = '65000:2' }]"));
    host.feed(254, &plain("10.0.1.2/32", 9, &[]));
    assert!(
        host.reasons()[0].contains("not re-originated: the VRF has another route"),
        "{:?}",
        host.reasons()
    );
}
