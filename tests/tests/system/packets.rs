//! The packets that are not the easy case.

use std::collections::BTreeMap;
use std::time::Duration;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, PacketBuilder};
use nix::sys::socket::setsockopt;
use vpe_tests::traffic::{datagrams, pattern, pings, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Host, Namespace, Wire, eventually, on_both_engines};

use crate::{GRE, UDP, UDP6, VXLAN, count_sound};

on_both_engines!(
    too_big_gives_the_guest_the_exact_mtu,
    tcp_finds_the_mtu_without_clamping,
    a_packet_without_df_is_fragmented,
    jumbo_frames_work_whether_set_before_or_after_attaching,
    traceroute_shows_each_host_and_the_gateway_answers_ping,
    fragments_and_errors_reach_the_member_of_their_flow,
    every_queue_of_a_device_reaches_user_space,
    one_guests_flood_of_exceptions_starves_no_other,
    vlans_on_one_interface_are_ports_in_separate_vrfs,
);

const GATEWAY_MAC: [u8; 6] = [2, 0x76, 0x70, 0x65, 0, 1];

fn from_guest(packet: &[u8]) -> Vec<u8> {
    [&GATEWAY_MAC[..], &[2, 0, 0, 0, 0, 9, 8, 0], packet].concat()
}

fn udp(from: [u8; 4], to: [u8; 4], ttl: u8, port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4(from, to, ttl).udp(port, 7000).write(&mut packet, payload).unwrap();
    packet
}

fn too_big_gives_the_guest_the_exact_mtu(engine: Engine) {
    for (via, mtu) in [(UDP, 1468), (GRE, 1472), (UDP6, 1448), (VXLAN, 1450)] {
        let bed = Bed::new(engine);
        let [(_one, a), (_two, b)] = bed.pair(via);
        for (address, headers) in b.addresses.into_iter().zip([28, 48]) {
            assert!(pings(&a, format_args!("-Mdo -s{} {address}", mtu - headers)), "{via}");
            assert!(!pings(&a, format_args!("-Mdo -s{} {address}", mtu - headers + 1)));
            assert!(
                a.sh(&format!("ip route get {address}")).contains(&format!("mtu {mtu}")),
                "{via}"
            );
        }
    }
}

fn tcp_finds_the_mtu_without_clamping(engine: Engine) {
    let bed = Bed::new(engine);
    let pair = bed.pair(UDP);
    pair.iter().for_each(|(host, _)| {
        host.apply(&host.paired(UDP, "").replace("fabric =", "clamp_mss = false\nfabric ="))
    });
    let [(one, a), (_, b)] = &pair;
    tcp(a, b, 1_000_000);
    assert!(one.count("too-big") > 0);
}

fn a_packet_without_df_is_fragmented(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, _b)] = bed.pair(UDP);
    let wire = bed.wire(1);
    assert!(pings(&a, "-Mdont -s1472 10.0.2.2") && pings(&a, "-Mdont -s4000 10.0.2.2"));
    assert!(count_sound(&wire.frames(), "mpls && ip.flags.mf == 1") >= 6);
    assert_eq!(one.count("too-big"), 0);
}

fn jumbo_frames_work_whether_set_before_or_after_attaching(engine: Engine) {
    let bed = Bed::new(engine);
    let mut pair = [1, 2].map(|number| {
        let host = bed.host(number);
        let guest = host.guest("tap0", number, 2);
        (host, guest)
    });
    for (host, guest) in &mut pair {
        let (namespace, n) = (host.namespace.clone(), host.number);
        let enlarge = || {
            bed.switch.sh(&format!("ip link set h{n} mtu 9000"));
            namespace.sh("ip link set eth0 mtu 9000; ip link set tap0 mtu 9000");
            guest.sh("ip link set eth0 mtu 9000");
        };
        if n == 1 {
            enlarge();
        }
        host.start(&host.paired(UDP, ""));
        enlarge();
    }
    let [(one, a), (two, b)] = &pair;
    for (via, remote) in [(UDP, "192.0.2.1"), (UDP6, "2001:db8::1")] {
        [one, two].iter().for_each(|host| host.apply(&host.paired(via, "")));
        eventually("the agent knows the MTU", || two.row("tunnels", remote)["mtu"] == 9000);
        for address in ["10.0.2.2", "fd00:2::2", "10.0.1.1"] {
            assert!(pings(a, format_args!("-Mdo -s8000 {address}")), "{via} to {address}");
        }
        tcp(a, b, 2_000_000);
    }
    assert!(pings(a, "-Mdont -s8972 10.0.2.2"));
    assert!(
        !pings(a, "-Mdo -s8972 10.0.2.2") && a.sh("ip route get 10.0.2.2").contains("mtu 8948")
    );
}

fn traceroute_shows_each_host_and_the_gateway_answers_ping(engine: Engine) {
    let bed = Bed::new(engine);
    let [(_one, a), (_two, _b)] = bed.pair(UDP);
    let (guest, fabric) = (Wire::open(&a, "eth0"), bed.wire(1));
    let trace = |to: &str| -> Vec<String> {
        let output = a.sh(&format!("traceroute -n -q1 -N1 -w5 -m5 {to}"));
        let hop = |line: &str| {
            line.split_whitespace()
                .skip(1)
                .filter(|word| word.parse::<f64>().is_err() && *word != "ms")
                .collect()
        };
        output.lines().skip(1).map(hop).collect()
    };
    assert_eq!(trace("10.0.2.2"), ["10.0.1.1", "10.0.2.1", "10.0.2.2"]);
    assert_eq!(trace("fd00:2::2"), ["fd00:1::1", "fd00:2::1", "fd00:2::2"]);
    assert_eq!(trace("10.0.2.9"), ["10.0.1.1", "10.0.2.1!N"]);
    assert_eq!(trace("fd00:7::7"), ["fd00:1::1!N"]);
    assert_eq!(trace("10.0.1.1"), ["10.0.1.1"]);
    for gateway in ["10.0.1.1", "fd00:1::1", "fe80::1%eth0", "10.0.2.1"] {
        assert!(pings(&a, gateway), "{gateway}");
    }
    // The guest's own frames still have their checksums to come.
    let ours: Vec<_> = guest
        .frames()
        .into_iter()
        .filter(|frame| frame[6..12] == GATEWAY_MAC)
        .chain(fabric.frames())
        .collect();
    assert!(count_sound(&ours, "icmp || icmpv6 || arp") > 12);
}

fn fragments_and_errors_reach_the_member_of_their_flow(engine: Engine) {
    let bed = Bed::new(engine);
    let mut host = bed.host(1);
    let (client, router) = (host.guest("tap0", 1, 2), host.guest("tap1", 1, 3));
    let servers = ["a", "b", "c"].map(|name| host.guest(name, 2, 2));
    let ports = ["a", "b", "c"]
        .map(|name| format!("[[port]]\nname = '{name}'\nvrf = 'red'\nkind = 'service'\n"));
    let routes = Host::routes("red", 2, "via = [{ port = 'a' }, { port = 'b' }, { port = 'c' }]");
    host.start(
        &[
            host.head(""),
            Host::vrf("red", 100, 1),
            Host::port("tap0", "red", 1, 2),
            Host::port("tap1", "red", 1, 3),
            ports.concat(),
            routes,
        ]
        .concat(),
    );

    // Linux gives up on a datagram when many other fragments come between its own.
    servers
        .iter()
        .for_each(|server| drop(server.sh("echo 0 > /proc/sys/net/ipv4/ipfrag_max_dist")));
    let sockets = servers.each_ref().map(|server| udp_socket(server, 7000));
    let members = |len: usize| -> BTreeMap<u16, usize> {
        let received = sockets.iter().enumerate().flat_map(|(member, socket)| {
            datagrams(socket).into_iter().map(move |datagram| (datagram, member))
        });
        received
            .filter(|((_, payload), _)| *payload == pattern(len))
            .map(|((port, _), member)| (port, member))
            .collect()
    };
    let (wire, flows) = (Wire::sender(&client, "eth0"), 7100..7200);
    let datagram = |port, len| udp([10, 0, 1, 2], [10, 0, 2, 2], 64, port, &pattern(len));
    flows.clone().for_each(|port| wire.send(&from_guest(&datagram(port, 10))));
    let whole = members(10);
    assert!(
        whole.len() == 100 && (0..3).all(|member| whole.values().any(|chosen| *chosen == member))
    );

    for offset in [2960, 1480, 0] {
        for port in flows.clone() {
            let datagram = datagram(port, 4000);
            let piece = datagram[20 + offset..].chunks(1480).next().unwrap();
            let mut header = Ipv4Header::new(
                piece.len() as u16,
                64,
                IpNumber::UDP,
                [10, 0, 1, 2],
                [10, 0, 2, 2],
            )
            .unwrap();
            (header.identification, header.dont_fragment, header.more_fragments) =
                (port, false, offset != 2960);
            header.fragment_offset = IpFragOffset::try_new(offset as u16 / 8).unwrap();
            header.header_checksum = header.calc_header_checksum();
            wire.send(&from_guest(&[&header.to_bytes(), piece].concat()));
        }
    }
    assert_eq!(members(4000), whole);

    let (wire, taps) = (
        Wire::sender(&router, "eth0"),
        servers.each_ref().map(|server| Wire::open(server, "eth0")),
    );
    for port in flows {
        let (mut reply, mut error) = (Vec::new(), Vec::new());
        PacketBuilder::ipv4([10, 0, 2, 2], [10, 0, 1, 2], 64)
            .udp(7000, port)
            .write(&mut reply, &[])
            .unwrap();
        PacketBuilder::ipv4([10, 0, 1, 3], [10, 0, 2, 2], 64)
            .icmpv4_raw(3, 4, [0, 0, 5, 0])
            .write(&mut error, &reply)
            .unwrap();
        wire.send(&from_guest(&error));
    }
    let errors = taps
        .iter()
        .enumerate()
        .flat_map(|(member, tap)| tap.frames().into_iter().map(move |frame| (frame, member)));
    let errors = errors.filter(|(frame, _)| frame.len() == 70 && frame[23] == 1);
    assert_eq!(
        errors
            .map(|(frame, member)| (u16::from_be_bytes([frame[64], frame[65]]), member))
            .collect::<BTreeMap<_, _>>(),
        whole
    );
}

/// Sends `flows` probes that expire at the first hop, and returns how many errors come back.
fn expiring_probes(guest: &Namespace, flows: u16, ttl: i32) -> usize {
    let wire = Wire::open(guest, "eth0");
    for port in 0..flows {
        let socket = udp_socket(guest, 7100 + port);
        setsockopt(&socket, nix::sys::socket::sockopt::Ipv4Ttl, &ttl).unwrap();
        socket.send_to(b"probe", ("10.0.2.2", 7000)).unwrap();
    }
    wire.frames()
        .iter()
        .filter(|frame| frame[12..14] == [8, 0] && frame[23] == 1 && frame[34] == 11)
        .count()
}

fn every_queue_of_a_device_reaches_user_space(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, _replaced), (two, _b)] = bed.pair(UDP);
    let guest = Namespace::new();
    let four = "numrxqueues 4 numtxqueues 4";
    one.namespace.sh(&format!(
        "ip link del tap0; ip link add tap0 up {four} type veth peer name eth0 {four} netns {}",
        guest.path()
    ));
    guest.sh("ip link set eth0 up; ethtool -K eth0 tx off");
    let guest = vpe_tests::Guest::configure(guest, 1, 2);
    one.apply(&one.paired(UDP, "mode = 'xdp'"));
    assert!(pings(&guest, "10.0.2.2"));

    assert_eq!((expiring_probes(&guest, 256, 1), expiring_probes(&guest, 256, 2)), (256, 256));
    assert_eq!((one.count("ttl-expired"), two.count("ttl-expired")), (256, 256));
    let statistics = one.namespace.sh("ethtool -S tap0");
    assert_eq!(
        statistics
            .lines()
            .filter(|line| line.contains("xdp_packets") && !line.ends_with(" 0"))
            .count(),
        4,
        "{statistics}"
    );
}

fn one_guests_flood_of_exceptions_starves_no_other(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, flooder), _other] = bed.pair(UDP);
    let victim = one.guest("tap1", 1, 3);
    one.apply(
        &(one.paired(UDP, "").replace("fabric =", "exception_rate = 1000\nfabric =")
            + &Host::port("tap1", "red", 1, 3)),
    );
    let resident = || -> u64 {
        let statm = std::fs::read_to_string(format!(
            "/proc/{}/statm",
            one.process.as_ref().unwrap().0.id()
        ))
        .unwrap();
        statm.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * 4096
    };
    let (before, wire) = (resident(), Wire::sender(&flooder, "eth0"));
    let expiring = from_guest(&udp([10, 0, 1, 2], [10, 0, 2, 2], 1, 7100, &[0; 1000]));
    let pinged = std::thread::scope(|scope| {
        let pinger = scope.spawn(|| victim.sh("ping -nq -c50 -i0.02 -W5 10.0.1.1"));
        // Forty times the limit, at a pace that leaves a small machine room to answer the victim.
        for _ in (0..2000).take_while(|_| !pinger.is_finished()) {
            (0..50).for_each(|_| wire.send(&expiring));
            std::thread::sleep(Duration::from_millis(1));
        }
        pinger.join().unwrap()
    });
    assert!(pinged.contains(" 50 received"), "{pinged}");
    assert!(one.count("exception-limited") > 2 * one.count("exception"));
    assert!(resident().saturating_sub(before) < 12 << 20);
}

fn vlans_on_one_interface_are_ports_in_separate_vrfs(engine: Engine) {
    let bed = Bed::new(engine);
    let mut host = bed.host(1);
    let (trunk, red, blue) = (Namespace::new(), host.guest("tap0", 1, 2), host.guest("tap1", 1, 2));
    host.namespace.connect("trunk", &trunk, "eth0");
    let tenant = |vrf: &str, label, tap, vlan| {
        let tagged = Host::port(vrf, vrf, 1, 3)
            + &format!("interface = 'trunk'\nvlan = {vlan}\nmac = '02:00:00:00:00:09'\n");
        [Host::vrf(vrf, label, 1), Host::port(tap, vrf, 1, 2), tagged].concat()
    };
    host.start(
        &[host.head(""), tenant("red", 100, "tap0", 10), tenant("blue", 200, "tap1", 20)].concat(),
    );
    // The kernel takes a tag off before a packet socket sees it; going out, the tag stays.
    host.namespace.sh("ethtool -K trunk txvlan off");
    let (wire, outgoing) = (Wire::sender(&trunk, "eth0"), Wire::open(&host.namespace, "trunk"));
    let sockets = [&red, &blue].map(|guest| udp_socket(guest, 7000));

    for vlan in [10u8, 20, 30] {
        for ttl in [64, 1] {
            let frame = from_guest(&udp([10, 0, 1, 3], [10, 0, 1, 2], ttl, 7100, &[vlan]));
            wire.send(&[&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat());
        }
    }
    for (socket, vlan) in sockets.iter().zip([10, 20]) {
        assert_eq!(datagrams(socket), [(7100, vec![vlan])]);
        socket.send_to(&[vlan], ("10.0.1.3", 7100)).unwrap();
    }
    // Each tenant's reply and each Time Exceeded ends in the VLAN's number, and is tagged with it.
    let ours = outgoing.frames().into_iter().filter(|frame| {
        frame[6..14] == [&GATEWAY_MAC[..], &[0x81, 0]].concat() && frame[16..18] == [8, 0]
    });
    let mut tags: Vec<(u8, u8)> = ours.map(|frame| (frame[15], *frame.last().unwrap())).collect();
    tags.sort_unstable();
    assert_eq!(tags, [(10, 10), (10, 10), (20, 20), (20, 20)]);
}
