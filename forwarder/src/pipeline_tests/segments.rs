//! Label stacks, transit labels and slices, on XDP, tc and the host alike.

use std::collections::BTreeSet;

use super::differential::Builds;
use super::*;
use crate::bgp::pe::tests::{BGP, feed, started};
use crate::bgp::wire::community::Community;
use crate::bgp::wire::filter::FilterAttribute;
use crate::slices::tests::{DIAMOND, cut, filter, fragment, underlay};
use crate::testing::bgp::{announcement, attributes, target, vpn};
use crate::testing::packets::{frame, gre};

const SMALL: &str = "capacity = { vrfs = 8, ports = 8, routes = 64, flows = 64, tunnels = 64 }\n";

fn sent(outcome: Outcome) -> Vec<u8> {
    let Outcome::Sent(_, frame) = outcome else { panic!("the frame was {outcome:?}") };
    frame
}

/// The labels at `at` with the TTL of the first, and what follows them.
fn stack(frame: &[u8], at: usize) -> (Vec<u32>, u8, &[u8]) {
    let words = frame[at..].as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
    let depth = 1 + words.clone().position(|word| word & 0x100 != 0).unwrap();
    (words.take(depth).map(|word| word >> 12).collect(), frame[at + 3], &frame[at + 4 * depth..])
}

#[test]
fn a_next_hop_pushes_up_to_eight_segments_and_has_the_mtu_that_is_left() {
    let cases = [
        ("192.0.2.2", "mpls-udp", 42),
        ("192.0.2.2", "mpls-gre", 38),
        ("192.0.2.2", "mpls", 14),
        ("2001:db8::2", "mpls-udp", 62),
        ("2001:db8::2", "mpls-gre", 58),
    ];
    let file = |via: &str| {
        format!("{SMALL}{}", with_routes(&format!("via = [{{ label = 200, {via} }}]")))
            .replace("fabric =", "address6 = '2001:db8::1'\nfabric =")
    };
    let mut builds = Builds::new(&file("remote = '192.0.2.2'"));
    for ((remote, encap, at), depth) in
        cases.into_iter().flat_map(|case| [0, 1, 8].map(|depth| (case, depth)))
    {
        let segments: Vec<u32> = (16_001..).take(depth).collect();
        builds.reapply(&file(&format!(
            "remote = '{remote}', encap = '{encap}', segments = {segments:?}"
        )));
        for flow in [ip("10.0.1.2", "10.0.2.2"), ip("fd00:1::2", "fd00:2::2")] {
            let mtu = 1514 - at - 4 * (depth + 1);
            let frame = sent(builds.agreed("tap0", &from_guest(&flow.sized(mtu)), encap));
            let ttl = if depth == 0 { 63 } else { 255 };
            assert_eq!(
                stack(&frame, at),
                ([&segments[..], &[200]].concat(), ttl, &flow.ttl(63).sized(mtu)[..])
            );
            assert_eq!(
                builds.agreed("tap0", &from_guest(&flow.sized(mtu + 1)), encap),
                Outcome::Dropped(Reason::TooBig)
            );
        }
    }
}

#[test]
fn a_packets_dscp_chooses_among_a_routes_paths() {
    for sticky in [false, true] {
        let via = "via = [{ remote = '192.0.2.2', label = 200 }, { remote = '192.0.2.3', label = 300, dscp = [10, 46] }]";
        let mut builds =
            Builds::new(&format!("{SMALL}{}", with_routes(&format!("sticky = {sticky}\n{via}"))));
        let hop = |builds: &mut Builds, dscp: u8| {
            remote_of(&sent(builds.agreed(
                "tap0",
                &from_guest(&ip("10.0.1.2", "10.0.2.2").port(dscp.into()).tos(dscp << 2).udp(&[])),
                "",
            )))
        };
        assert_eq!(
            (0..64).filter(|dscp| hop(&mut builds, *dscp) == "192.0.2.3/300").collect::<Vec<_>>(),
            [10, 46]
        );
    }
}

#[test]
fn a_transit_router_swaps_and_pops_between_every_framing() {
    let transit = "transit = [{ label = 500, next = [{ remote = '192.0.2.3', swap = 501 }] }, { label = 600, next = [{ remote = '192.0.2.3', encap = 'mpls-gre' }] },
                              { label = 700, next = [{ remote = '192.0.2.3', encap = 'mpls' }] }, { label = 800 }]\n";
    let mut builds = Builds::new(&format!(
        "{SMALL}{transit}{}",
        BASE.replace("fabric =", "mpls = true\nfabric =")
    ));
    let flow = ip("10.0.2.2", "10.0.1.2");
    let packet = flow.udp(b"in transit");
    type Framing = fn(&[u8]) -> Vec<u8>;
    let framings: [Framing; 3] = [
        |stack| from_fabric(&ip("192.0.2.2", "192.0.2.1:6635").udp_without_checksum(stack)),
        |stack| from_fabric(&ip("192.0.2.2", "192.0.2.1").carrying(47, &gre(0, stack))),
        |stack| frame(interface_mac("eth0"), NEIGHBOUR, 0x8847, stack),
    ];
    for framing in framings {
        let mut run = |labels: &[u32], packet: &[u8]| {
            builds.agreed("eth0", &framing(&mpls(labels, packet)), "transit")
        };
        let onwards: [(&[u32], usize, &[u32]); 5] = [
            (&[500, 77, 88], 42, &[501, 77, 88]),
            (&[500], 42, &[501]),
            (&[600, 77, 88], 38, &[77, 88]),
            (&[700, 88], 14, &[88]),
            (&[800, 700, 88], 14, &[88]),
        ];
        for (labels, at, left) in onwards {
            assert_eq!(
                stack(&sent(run(labels, &packet)), at),
                (left.to_vec(), 63, &packet[..]),
                "{labels:?}"
            );
        }
        assert_eq!(sent(run(&[800, 100], &packet))[14..], flow.ttl(63).udp(b"in transit"));
        assert_eq!(run(&[600], &packet), Outcome::Dropped(Reason::BadLabelStack));
        assert_eq!(
            run(&[500, 88], &flow.ttl(1).udp(b"expired on the way")),
            Outcome::Dropped(Reason::TtlExpired)
        );
    }
}

#[test]
fn bare_mpls_is_the_hosts_unless_it_is_switched_on() {
    let bare = frame(
        interface_mac("eth0"),
        NEIGHBOUR,
        0x8847,
        &mpls(&[100], &ip("10.0.2.2", "10.0.1.2").sized(60)),
    );
    assert_eq!(
        Builds::new(&format!("{SMALL}{BASE}")).agreed("eth0", &bare, ""),
        Outcome::Host(bare)
    );
}

#[test]
fn a_slice_spreads_flows_over_its_paths_then_falls_back_or_drops() {
    for keys in ["strict_dscp = [12]", "strict_slice = true", "strict_dscp = [10]"] {
        let strict = !keys.contains("12");
        let mut builds = Builds::new(&format!(
            "{SMALL}{}{BGP}",
            BASE.replace("label = 100", &format!("import = ['65000:1', '65000:9']\n{keys}"))
        ));
        let mut pes: Vec<_> = builds.hosts().map(|host| started(&mut host.dataplane)).collect();
        let mut stacks = |message: &[u8], dscp: u8| {
            for (host, pe) in builds.hosts().zip(&mut pes) {
                feed(pe, &mut host.dataplane, 254, message);
                host.reimagine_tunnels();
            }
            let one = |port| match builds.agreed(
                "tap0",
                &from_guest(&ip("10.0.1.2", "10.0.2.2").port(port).tos(dscp << 2).udp(&[])),
                "",
            ) {
                Outcome::Sent(_, frame) => format!("{} {:?}", frame[33], stack(&frame, 42).0),
                other => format!("{other:?}"),
            };
            (0..32).map(one).collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>()
        };
        let route = announcement(
            vpn("10.0.2.0/24", "65000:1"),
            200,
            &attributes("192.0.2.9", &[target("65000:1"), Community::Encapsulation(13)]),
        );
        let off_slice = [if strict { "Dropped(NoSegmentPath)" } else { "9 [200]" }];
        assert_eq!(stacks(&[route, underlay(DIAMOND)].concat(), 10), off_slice);
        assert_eq!(
            stacks(
                &fragment(&FilterAttribute { dscp: Some(1 << 10), ..filter(1) }, "1-2-9 1-3-9"),
                10
            ),
            ["2 [2009, 200]", "3 [3009, 200]"]
        );
        assert_eq!(stacks(&[], 11), ["9 [200]"]);
        assert_eq!(stacks(&[], 12), [if strict { "9 [200]" } else { "Dropped(NoSegmentPath)" }]);
        assert_eq!(stacks(&cut(2, 9), 10), ["3 [3009, 200]"]);
        assert_eq!(stacks(&cut(3, 9), 10), off_slice);
        for host in builds.hosts() {
            let counters =
                host.dataplane.writer.slice_counters((crate::state::vpn::Rd(1), 1)).unwrap();
            let counted =
                [&counters.packets, &counters.bytes, &counters.fallen_back, &counters.dropped]
                    .map(|counter| counter.get());
            assert_eq!(
                counted,
                [64, 64 * 28, if strict { 0 } else { 32 }, if strict { 32 } else { 0 }]
            );
        }
    }
}
