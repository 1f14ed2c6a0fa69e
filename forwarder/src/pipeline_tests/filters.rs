//! Flowspec, from the UPDATE to the packet.

use forwarder_ebpf::wire::tcp::{ACK, SYN};

use super::differential::Builds;
use super::*;
use crate::bgp::pe::tests::{BGP, feed, reasons, started};
use crate::bgp::wire::community::Community::{
    self, ByteRate, Mark, PacketRate, RedirectAddress, RedirectVrf,
};
use crate::bgp::wire::flowspec::Flowspec;
use crate::bgp::wire::{Attributes, Nlri, Segment};
use crate::testing::bgp::{announcement, attributes, hex, target, vpn, withdrawal};
use crate::testing::packets::Ip;

const DISCARD: Community = ByteRate(0.0);

/// Red leads to member 2, except that 10.7.0.0/16 leads to members 3 and 4; scrub leads to 5.
fn state() -> String {
    let red = "import = ['65000:1']\nflowspec = true\npolicy = [{ name = 'web', topology = '65000:900', nodes = ['10.255.0.1'] }]\n\
               rule = [{ destination = ['10.6.0.0/16'], dscp = [0], action = 'drop' }]\n[[port]]";
    let route = |vrf: &str, prefix: &str, via: String| {
        format!("[[route]]\nvrf = '{vrf}'\nprefix = '{prefix}'\n{via}\n")
    };
    [
        "capacity = { routes = 1024, flows = 1024 }\n".into(),
        with_routes(&members([(2, 1)])).replacen("[[port]]", red, 1),
        route("red", "10.7.0.0/16", members([(3, 1), (4, 1)])),
        "[[vrf]]\nname = 'scrub'\nimport = ['65000:66']\n".into(),
        route("scrub", "0.0.0.0/0", members([(5, 1)])),
        BGP.into(),
    ]
    .concat()
}

/// Of the VPN, unless `bytes` starts with `plain`; of IPv6 if it has `v6`.
fn nlri(bytes: &str) -> Nlri {
    let (flags, bytes) = bytes.split_once('|').unwrap_or(("", bytes));
    Nlri::Flowspec(Arc::new(Flowspec {
        ipv6: flags.contains("v6"),
        rd: "65000:1".parse().ok().filter(|_| !flags.contains("plain")),
        bytes: hex(bytes),
    }))
}

fn rule(bytes: &str, actions: &[Community]) -> Vec<u8> {
    announcement(nlri(bytes), 0, &attributes("", &[&[target("65000:1")], actions].concat()))
}

fn builds(updates: &[Vec<u8>]) -> Builds {
    let mut builds = Builds::new(&state());
    for host in builds.hosts() {
        let mut pe = started(&mut host.dataplane);
        feed(&mut pe, &mut host.dataplane, 254, &updates.concat());
        let paths = vec![(Name::made("eth0"), crate::state::types::Mac::new(NEIGHBOUR).unwrap())];
        let (writer, adjacency) = (
            &host.dataplane.writer,
            crate::tables::ports::Adjacency { paths, mtu: 1500, dead: false, on_link: true },
        );
        writer.tunnels().for_each(|remote| writer.set_adjacency(remote, &adjacency));
    }
    builds
}

fn to(destination: &str) -> Ip {
    ip(if destination.contains("::") { "[fd00:1::2]:4000" } else { "10.0.1.2:4000" }, destination)
}

#[test]
fn every_component_matches_alike_on_xdp_tc_and_the_host() {
    let mut builds = builds(&[
        rule("01 18 0a0101 02 18 0a0001 03 81 11", &[DISCARD]),
        rule("01 18 0a0102 04 03 89 45 8b 91 1f90", &[DISCARD]),
        rule("01 18 0a0103 05 81 35 06 92 0400", &[DISCARD]),
        rule("01 18 0a0104 07 81 03 08 81 01", &[DISCARD]),
        rule("01 18 0a0105 09 01 02 c2 10", &[DISCARD]),
        rule("01 18 0a0106 0a 92 0100", &[DISCARD]),
        rule("plain|01 18 0a0107 0b 81 2e", &[DISCARD]),
        rule("01 18 0a0108 0c 81 08", &[DISCARD]),
        // The longer prefix comes first, and has no action.
        rule("01 18 0a0109", &[DISCARD]),
        rule("01 20 0a010909", &[]),
        rule("v6|01 20 00 fd000009 03 81 06 0d 81 00", &[DISCARD]),
    ]);
    let (datagram, quoted) = (to("10.1.8.1:9").sized(200), to("10.1.4.1:9").reversed().sized(40));
    let cases = [
        (to("10.1.1.1:9").sized(60), to("10.1.1.1:9").tcp(SYN, &[])),
        (to("10.1.2.1:138").sized(60), to("10.1.2.1:140").sized(60)),
        (to("10.1.2.1:9").port(8080).tcp(SYN, &[]), to("10.1.2.1").icmp(8, 0, 138 << 16, &[0; 8])),
        (to("10.1.3.1:53").sized(60), to("10.1.3.1:53").port(1024).sized(60)),
        (to("10.1.4.1").icmp(3, 1, 0, &quoted), to("10.1.4.1").icmp(3, 3, 0, &quoted)),
        (to("10.1.5.1:9").tcp(SYN, &[]), to("10.1.5.1:9").tcp(SYN | ACK, &[])),
        (to("10.1.6.1:9").sized(257), to("10.1.6.1:9").sized(256)),
        (to("10.1.7.1:9").tos(46 << 2).sized(60), to("10.1.7.1:9").sized(60)),
        (to("10.1.9.1:9").sized(60), to("10.1.9.9:9").sized(60)),
        (to("[fd00:9::1]:9").tcp(SYN, &[]), to("[fd00:9::1]:9").sized(80)),
    ];
    for (matching, other) in cases {
        assert_eq!(
            builds.agreed("tap0", &from_guest(&matching), "a match"),
            Outcome::Dropped(Reason::Filtered),
            "{matching:02x?}"
        );
        assert!(
            matches!(builds.agreed("tap0", &from_guest(&other), "no match"), Outcome::Sent(..)),
            "{other:02x?}"
        );
    }
    let fragments = [0, 80, 160].map(|offset| {
        builds.agreed(
            "tap0",
            &from_guest(&to("10.1.8.1:9").fragment(&datagram[20..], offset, 80.min(180 - offset))),
            "fragments",
        )
    });
    assert!(
        matches!(
            fragments,
            [Outcome::Sent(..), Outcome::Sent(..), Outcome::Dropped(Reason::Filtered)]
        ),
        "{fragments:?}"
    );
}

#[test]
fn rules_redirect_steer_and_mark_but_never_overrule_the_vrfs_own() {
    let node = announcement(
        vpn("10.255.0.1/32", "65000:9"),
        109,
        &attributes("192.0.2.9", &[target("65000:1"), Community::Encapsulation(13)]),
    );
    let mut builds = builds(&[
        rule("01 10 0a01", &[RedirectVrf("65000:66".parse().unwrap()), Mark(10)]),
        rule("01 10 0a02", &[RedirectAddress { address: Some([10, 7, 0, 1].into()), copy: false }]),
        rule("01 10 0a03", &[target("65000:900")]),
        rule("01 10 0a06", &[RedirectVrf("65000:66".parse().unwrap()), Mark(10)]),
        node,
    ]);
    let mut send = |destination: &str, port| {
        builds.agreed(
            "tap0",
            &from_guest(&to(destination).port(port).tos(1).sized(60)),
            destination,
        )
    };
    let Outcome::Sent(_, marked) = send("10.1.0.1:9", 1) else { panic!("not sent") };
    assert_eq!((remote_of(&marked), marked[15], marked[47]), (hop(5), 41, 41));
    let remote = |outcome| {
        if let Outcome::Sent(_, frame) = outcome {
            remote_of(&frame)
        } else {
            panic!("{outcome:?}")
        }
    };
    let spread: std::collections::BTreeSet<String> =
        (1..30).map(|port| remote(send("10.2.0.1:9", port))).collect();
    assert_eq!(Vec::from_iter(spread), [hop(3), hop(4)]);
    assert_eq!(
        (remote(send("10.3.0.1:9", 1)), send("10.6.0.1:9", 1)),
        (hop(9), Outcome::Dropped(Reason::Denied))
    );
}

#[test]
fn a_rate_limit_passes_its_rate_and_a_tenth_of_a_second_more() {
    let mut host = Host::new(&state());
    let mut pe = started(&mut host.dataplane);
    feed(
        &mut pe,
        &mut host.dataplane,
        254,
        &[rule("01 10 0a01", &[ByteRate(100_000.0)]), rule("01 10 0a02", &[PacketRate(200.0)])]
            .concat(),
    );
    let mut passed = [0; 2];
    for _ in 0..5000 {
        host.nanoseconds.set(host.now() + 1_000_000);
        for (count, destination) in passed.iter_mut().zip(["10.1.0.1:9", "10.2.0.1:9"]) {
            let outcome = host.next_hop("tap0", &from_guest(&to(destination).sized(1000)));
            assert!(outcome == hop(2) || outcome == "rate-limited", "{outcome}");
            *count += u32::from(outcome == hop(2));
        }
    }
    assert!(passed[0].abs_diff(510) <= 1 && passed[1].abs_diff(1020) <= 1, "{passed:?}");
}

#[test]
fn a_rule_that_cannot_be_enforced_is_reported_and_no_part_of_it_applies() {
    let cases = [
        (
            "01 08 0a",
            vec![Mark(1), Community::TrafficAction { sample: true, continues: false }],
            "sampling is not supported",
        ),
        (
            "01 08 0a",
            vec![DISCARD, Community::TrafficAction { sample: false, continues: true }],
            "only the first rule that matches can be applied",
        ),
        (
            "01 08 0a",
            vec![Mark(1), RedirectVrf("65000:5".parse().unwrap())],
            "no VRF imports 65000:5, where it redirects",
        ),
        ("01 08 0a", vec![ByteRate(1.0), PacketRate(1.0)], "it has two different rates"),
        ("01 08 0a 09 91 0102", vec![DISCARD], "only the eight usual TCP flags can be matched"),
        ("01 08 0a 0e 81 01", vec![DISCARD], "component 14 is unknown"),
        ("v6|01 20 10 0009", vec![DISCARD], "a prefix with an offset cannot be matched"),
    ];
    let mut host = Host::new(&state());
    let (mut pe, packet) =
        (started(&mut host.dataplane), from_guest(&to("10.1.0.1:9").tcp(SYN, &[])));
    let untouched = host.run("tap0", &packet);
    for (bytes, actions, cause) in cases {
        feed(&mut pe, &mut host.dataplane, 254, &rule(bytes, &actions));
        assert_eq!(
            (reasons(&pe, &host.dataplane), host.run("tap0", &packet)),
            (vec![cause.into()], untouched.clone())
        );
        assert!(
            pe.notes()
                .iter()
                .any(|note| note.starts_with("1 flowspec rules are not enforced in VRF \"red\""))
        );
        feed(&mut pe, &mut host.dataplane, 254, &withdrawal(nlri(bytes)));
    }
    for [high, low] in [[0x00, 0x0d], [0x80, 0x0b]] {
        let redirect = [&[high, low][..], &[0x20; 18]].concat();
        let attributes = Attributes {
            others: vec![(0xc0, 25, redirect)],
            ..attributes("", &[target("65000:1"), Mark(1)])
        };
        feed(&mut pe, &mut host.dataplane, 254, &announcement(nlri("01 08 0a"), 0, &attributes));
        assert!(reasons(&pe, &host.dataplane)[0].contains("the IPv6 target"));
    }
}

#[test]
fn another_as_can_filter_only_what_it_has_the_best_route_to() {
    let mut host = Host::new(&state());
    let (mut pe, packet) = (started(&mut host.dataplane), from_guest(&to("10.1.0.1:9").sized(60)));
    let from = |asn, next_hop, more: &[Community]| Attributes {
        as_path: vec![Segment { kind: Segment::SEQUENCE, numbers: vec![asn] }],
        ..attributes(next_hop, &[&[target("65000:1"), Community::Encapsulation(13)], more].concat())
    };
    let type_5 = crate::bgp::wire::Evpn::Prefix {
        rd: "65002:1".parse().unwrap(),
        tag: 0,
        prefix: "10.1.9.0/24".parse().unwrap(),
    };
    let steps = [
        (252, announcement(nlri("01 10 0a01"), 0, &from(65001, "", &[DISCARD])), hop(2)),
        (
            252,
            announcement(vpn("10.1.0.0/16", "65001:1"), 107, &from(65001, "192.0.2.7", &[])),
            "filtered".into(),
        ),
        (
            254,
            announcement(vpn("10.1.9.0/24", "65002:1"), 108, &from(65002, "192.0.2.8", &[])),
            hop(7),
        ),
        (254, withdrawal(vpn("10.1.9.0/24", "65002:1")), "filtered".into()),
        (254, announcement(Nlri::Evpn(type_5.into()), 108, &from(65002, "192.0.2.8", &[])), hop(7)),
    ];
    for (peer, update, outcome) in steps {
        feed(&mut pe, &mut host.dataplane, peer, &update);
        host.imagine_network();
        assert_eq!(host.next_hop("tap0", &packet), outcome);
    }
}

#[test]
fn a_pinned_flow_leaves_with_its_route_and_sort_order_names_the_member() {
    let mut host = Host::new(&state().replace("flowspec = true", "sticky = true"));
    let (mut pe, packet) =
        (started(&mut host.dataplane), |port| from_guest(&to("10.1.0.1:9").port(port).sized(60)));
    let route = |n: u32, label, order, own: &str| {
        let communities = [
            target(own),
            Community::Encapsulation(13),
            Community::SortOrder(order),
            Community::Bandwidth { asn: 1, bytes_per_second: [1.25e8, 1.25e9][order as usize - 1] },
        ];
        announcement(
            vpn("10.1.0.0/16", &format!("65000:{n}")),
            label,
            &attributes(&format!("192.0.2.{n}"), &communities),
        )
    };
    let mut step = |updates: &[Vec<u8>], ports: std::ops::Range<u16>| {
        feed(&mut pe, &mut host.dataplane, 254, &updates.concat());
        host.imagine_network();
        ports.map(|port| host.next_hop("tap0", &packet(port))).collect::<Vec<_>>()
    };
    let first = step(&[route(7, 107, 1, "65000:1"), route(8, 108, 2, "65000:1")], 1..5001);
    let light = first.iter().filter(|member| **member == hop(7)).count();
    assert!((400..=510).contains(&light), "weights of 1 and 10 gave the first {light} of 5000");
    // The same orders on other hosts split the flows in the same way, pinned or not.
    let gone = [7, 8].map(|n| withdrawal(vpn("10.1.0.0/16", &format!("65000:{n}"))));
    let second = step(
        &[&gone[..], &[route(10, 110, 2, "65000:1"), route(9, 109, 1, "65000:1")]].concat(),
        1..5001,
    );
    assert!(
        first.iter().zip(&second).all(|(first, second)| (*first == hop(7)) == (*second == hop(9)))
    );
    assert!(
        step(&[withdrawal(vpn("10.1.0.0/16", "65000:10"))], 1..100)
            .iter()
            .all(|member| *member == hop(9))
    );
    assert!(step(&[route(9, 109, 1, "65000:2")], 1..100).iter().all(|member| *member == hop(2)));
}

#[test]
fn another_as_cannot_filter_what_goes_to_this_hosts_own_routes() {
    let mut host = Host::new(&state());
    let mut pe = started(&mut host.dataplane);
    let path = vec![Segment { kind: Segment::SEQUENCE, numbers: vec![65001] }];
    let theirs =
        Attributes { as_path: path, ..attributes("192.0.2.7", &[target("65000:1"), DISCARD]) };
    feed(
        &mut pe,
        &mut host.dataplane,
        252,
        &[
            announcement(vpn("10.0.0.0/8", "65001:1"), 107, &theirs),
            announcement(nlri("01 18 0a0701"), 0, &theirs),
        ]
        .concat(),
    );
    assert!(reasons(&pe, &host.dataplane)[1].starts_with("this host has its own route"));
}
