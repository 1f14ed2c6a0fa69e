//! Tenants stay apart, and away from the host.

use etherparse::PacketBuilder;
use vpe_tests::traffic::{datagrams, pings, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Host, Wire, eventually, on_both_engines};

use crate::UDP;

on_both_engines!(
    tenants_with_the_same_addresses_never_see_each_other,
    a_guest_cannot_forge_a_source_inject_a_label_or_reach_the_host,
    only_listed_peers_may_send_tunnels,
    a_removed_port_stays_cut_off_until_it_is_released,
);

fn tenants_with_the_same_addresses_never_see_each_other(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, red_a), (two, red_b)] = bed.pair(UDP);
    let [blue_a, blue_b] = [&one, &two].map(|host| {
        let (own, other) = (host.number, 3 - host.number);
        let guest = host.guest("tap1", own, 2);
        let routes = Host::routes(
            "blue",
            other,
            &format!("via = [{{ remote = '192.0.2.{other}', label = 200 }}]"),
        );
        host.apply(
            &[
                host.paired(UDP, ""),
                Host::vrf("blue", 200, own),
                Host::port("tap1", "blue", own, 2),
                routes,
            ]
            .concat(),
        );
        guest
    });
    for (from, to, bystanders) in
        [(&red_a, &red_b, [&blue_a, &blue_b]), (&blue_a, &blue_b, [&red_a, &red_b])]
    {
        let wires = bystanders.map(|guest| Wire::open(guest, "eth0"));
        tcp(from, to, 100_000);
        // A bystander's own ARP and neighbour discovery are small.
        assert!(wires.iter().flat_map(Wire::frames).all(|frame| frame.len() < 200));
    }
}

fn a_guest_cannot_forge_a_source_inject_a_label_or_reach_the_host(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    one.namespace
        .sh("ip link set tap0 address 02:00:00:00:01:01; ip address add 10.9.9.9/24 dev tap0");
    let (host_socket, victim, wire) =
        (udp_socket(&one.namespace, 7000), udp_socket(&b, 7000), Wire::sender(&a, "eth0"));
    let packet = |from, to, port, payload: &[u8]| {
        let mut packet = Vec::new();
        PacketBuilder::ipv4(from, to, 64).udp(7000, port).write(&mut packet, payload).unwrap();
        packet
    };
    let send = |kind: u16, payload: &[u8]| {
        wire.send(
            &[&[2, 0, 0, 0, 1, 1, 2, 0, 0, 0, 0, 9], &kind.to_be_bytes()[..], payload].concat(),
        )
    };
    let (own, forged) = ([10, 0, 1, 2], packet([10, 0, 1, 99], [10, 0, 2, 2], 7000, b"forged"));
    let labelled = [&(100u32 << 12 | 0x140).to_be_bytes()[..], &forged].concat();
    eventually("the agent knows the port's new MAC", || {
        send(0x800, &packet(own, [10, 0, 2, 2], 7000, b"honest"));
        !datagrams(&victim).is_empty()
    });

    send(0x800, &forged);
    send(0x8847, &labelled);
    for host in [[192, 0, 2, 1], [192, 0, 2, 2]] {
        send(0x800, &packet(own, host, 6635, &labelled));
    }
    for host in [[192, 0, 2, 1], [10, 9, 9, 9], [255; 4]] {
        send(0x800, &packet(own, host, 7000, b"host"));
    }
    assert_eq!((datagrams(&victim), datagrams(&host_socket)), (vec![], vec![]));
    assert_eq!(["forged-source", "not-ip", "no-route"].map(|reason| one.count(reason)), [1, 1, 4]);
}

fn only_listed_peers_may_send_tunnels(engine: Engine) {
    let bed = Bed::new(engine);
    let [(_one, a), (two, b)] = bed.pair(UDP);
    let with_peers = |peers: &str| {
        two.apply(
            &two.paired(UDP, "").replace("fabric =", &format!("peers = ['{peers}']\nfabric =")),
        )
    };
    with_peers("192.0.2.128/25");
    assert!(!pings(&a, b.addresses[0]));
    assert_eq!(two.count("unknown-peer"), 1);
    with_peers("192.0.2.1");
    assert!(pings(&a, b.addresses[0]));
}

fn a_removed_port_stays_cut_off_until_it_is_released(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), _other] = bed.pair(UDP);
    one.namespace.sh("ip address add 10.0.1.77/24 dev tap0");
    assert!(one.refusal(&["release", "tap0"]).contains("not a retired port"));
    one.apply(&one.head(""));
    assert!(!pings(&a, "10.0.1.77"));
    assert_eq!(one.row("ports", "tap0")["state"], "blocked");
    one.vpe(&["release", "tap0"]);
    eventually("the host has its interface back", || pings(&a, "10.0.1.77"));
}
