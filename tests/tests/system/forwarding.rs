//! Guests talk to each other with their default offloads.

use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use vpe_tests::traffic::{datagrams, pattern, pings, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Host, eventually, on_both_engines};

use crate::{GRE, GRE6, UDP, UDP6, VXLAN, VXLAN6, count_sound};

on_both_engines!(
    every_tunnel_carries_tcp_and_udp_from_a_veth_and_a_tap_with_valid_checksums,
    ten_megabytes_and_a_segmented_write_arrive_in_frames_that_fit,
    guests_on_one_host_reach_each_other_without_the_fabric,
    a_fresh_veth_without_gro_gets_every_packet,
    ports_in_xdp_mode_carry_tcp_straight_from_xdp,
    each_host_takes_one_from_the_ttl,
    zero_checksums_over_ipv6_can_be_switched_on,
);

fn every_tunnel_carries_tcp_and_udp_from_a_veth_and_a_tap_with_valid_checksums(engine: Engine) {
    let bed = Bed::new(engine);
    let (mut one, mut two) = (bed.host(1), bed.host(2));
    let (veth, tap) = (one.guest("tap0", 1, 2), two.tap_guest("tap0", 2, 2));
    one.start(&one.paired(UDP, ""));
    two.start(&two.paired(UDP, ""));
    let tunnels = [
        (UDP, "ip", "udp:mpls"),
        (GRE, "ip", "gre:mpls"),
        (VXLAN, "ip", "udp:vxlan"),
        (UDP6, "ipv6", "udp:mpls"),
        (GRE6, "ipv6", "gre:mpls"),
        (VXLAN6, "ipv6", "udp:vxlan"),
    ];
    for (via, outer, tunnel) in tunnels {
        [&one, &two].iter().for_each(|host| host.apply(&host.paired(via, "")));
        let wire = bed.wire(1);
        tcp(&veth, &tap, 200_000);
        for (from, to) in [(&veth, &tap), (&tap, &veth)] {
            let (sender, receiver) = (udp_socket(from, 7001), udp_socket(to, 7002));
            for address in to.addresses {
                sender.send_to(b"odd", (address, 7002)).unwrap();
                assert_eq!(receiver.recv(&mut [0; 8]).unwrap(), 3, "{via}");
            }
        }
        let filter = format!(
            "frame.protocols contains \"eth:ethertype:{outer}:{tunnel}\" && tcp.checksum.status == 1"
        );
        assert!(count_sound(&wire.frames(), &filter) >= 4 * 200_000 / 1460, "{via}");
    }
    assert_eq!(one.count("worker-packet") > 1000, engine == Engine::AfXdp);
    assert_eq!(
        (&one.row("ports", "eth0")["hook"], &one.row("ports", "tap0")["hook"]),
        (&"xdp-native".into(), &"tc".into())
    );
}

fn ten_megabytes_and_a_segmented_write_arrive_in_frames_that_fit(engine: Engine) {
    for via in [UDP, GRE, UDP6] {
        let bed = Bed::new(engine);
        let [(one, a), (two, b)] = bed.pair(via);
        let wire = bed.wire(1);
        tcp(&a, &b, 10_000_000);

        let (sender, receiver, payload) =
            (udp_socket(&a, 0), udp_socket(&b, 7000), pattern(12_000));
        setsockopt(&sender, UdpGsoSegment, &1200).unwrap();
        sender.send_to(&payload, (b.addresses[0], 7000)).unwrap();
        let received: Vec<Vec<u8>> =
            datagrams(&receiver).into_iter().map(|(_, datagram)| datagram).collect();
        assert_eq!(received, payload.chunks(1200).collect::<Vec<_>>());

        assert_eq!(wire.frames().iter().map(Vec::len).max(), Some(1514));
        assert_eq!((one.count("too-big"), two.count("too-big")), (0, 0));
    }
}

fn guests_on_one_host_reach_each_other_without_the_fabric(engine: Engine) {
    let mut host = Bed::new(engine).host(1);
    let (a, b) = (host.guest("tap0", 1, 2), host.tap_guest("tap1", 1, 3));
    let head = host.head("").replace("['eth0']", "[]");
    host.start(
        &[
            head,
            Host::vrf("red", 100, 1),
            Host::port("tap0", "red", 1, 2),
            Host::port("tap1", "red", 1, 3),
        ]
        .concat(),
    );
    tcp(&a, &b, 2_000_000);
}

fn a_fresh_veth_without_gro_gets_every_packet(engine: Engine) {
    let bed = Bed::new(engine);
    let [(_one, a), (two, b)] = bed.pair(UDP);
    assert!(b.sh("ethtool -k eth0").contains("generic-receive-offload: off"));
    for mode in ["auto", "xdp"] {
        two.apply(&two.paired(UDP, &format!("mode = '{mode}'")));
        let (sender, receiver) = (udp_socket(&a, 0), udp_socket(&b, 7000));
        (0..100).for_each(|_| assert_eq!(sender.send_to(b"x", (b.addresses[0], 7000)).unwrap(), 1));
        assert_eq!(datagrams(&receiver).len(), 100, "{mode}");
    }
}

fn ports_in_xdp_mode_carry_tcp_straight_from_xdp(engine: Engine) {
    let bed = Bed::new(engine);
    let pair = bed.pair(UDP);
    for (host, guest) in &pair {
        guest.sh("ethtool -K eth0 tx off gro on");
        bed.switch.sh(&format!("ethtool -K h{} gro on", host.number));
        host.apply(&host.paired(UDP, "mode = 'xdp'"));
        assert_eq!(host.row("ports", "tap0")["hook"], "xdp-native");
    }
    let [(_, a), (_, b)] = &pair;
    tcp(a, b, 2_000_000);

    // The guest stops taking frames from XDP, and the agent must notice.
    b.sh("ethtool -K eth0 gro off");
    eventually("delivery goes by way of tc", || pings(a, b.addresses[0]));
}

fn each_host_takes_one_from_the_ttl(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, _b)] = bed.pair(UDP);
    let _c = one.guest("tap1", 3, 2);
    let leaks = Host::routes("red", 3, "via = [{ vrf = 'blue' }]")
        + &Host::routes("blue", 1, "via = [{ vrf = 'red' }]");
    one.apply(
        &[one.paired(UDP, ""), Host::vrf("blue", 200, 3), Host::port("tap1", "blue", 3, 2), leaks]
            .concat(),
    );

    assert!(a.sh("ping -nc1 -W5 10.0.2.2").contains("ttl=62"));
    assert!(a.sh("ping -nc1 -W5 10.0.3.2").contains("ttl=63"));
    assert_eq!(
        a.sh("ping -nc1 -W5 -t1 10.0.3.2 || true").matches("Time to live exceeded").count(),
        1
    );
    assert_eq!(one.count("ttl-expired"), 1);
}

fn zero_checksums_over_ipv6_can_be_switched_on(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP6);
    one.apply(&one.paired(UDP6, "").replace("fabric =", "zero_checksum = true\nfabric ="));
    let wire = bed.wire(1);
    tcp(&a, &b, 200_000);
    let tunnelled = wire
        .frames()
        .into_iter()
        .filter(|frame| frame.len() > 62 && frame[56..58] == 6635u16.to_be_bytes());
    let senders: std::collections::BTreeSet<_> =
        tunnelled.map(|frame| (frame[37], frame[60..62] == [0, 0])).collect();
    assert_eq!(Vec::from_iter(senders), [(1, true), (2, false)]);
}
