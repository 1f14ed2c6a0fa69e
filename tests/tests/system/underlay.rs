//! The agent follows the kernel's routes and neighbours.

use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{AddressFamily, NetlinkAddr, SockFlag, SockType, bind, socket};
use vpe_tests::traffic::{Stream, datagrams, pings, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Namespace, Wire, eventually, on_both_engines, within};

use crate::{GRE, UDP, UDP6};

on_both_engines!(
    flushing_the_neighbours_loses_nothing,
    a_silent_change_of_mac_and_a_bounced_link_heal_with_no_other_traffic,
    flows_spread_over_several_fabric_interfaces_and_follow_their_routes,
    an_underlay_too_big_lowers_the_tunnels_mtu,
    generic_xdp_is_a_reported_fallback,
);

fn flushing_the_neighbours_loses_nothing(engine: Engine) {
    for via in [UDP, UDP6] {
        let bed = Bed::new(engine);
        let [(one, a), (_two, b)] = bed.pair(via);
        tcp(&a, &b, 1);
        let stream = Stream::start(&a, &b, b.addresses[0]);
        for _ in 0..3 {
            one.namespace.sh("ip neighbour flush all");
            eventually("the agent resolves again", || {
                one.namespace.sh("ip neighbour").contains("REACHABLE")
            });
        }
        assert_eq!(stream.finish(), 0);
    }
}

fn a_silent_change_of_mac_and_a_bounced_link_heal_with_no_other_traffic(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (mut two, b)] = bed.pair(UDP);
    // With no route back, the second host has no reason to send anything.
    two.apply(&two.paired(UDP, "").replace("{ remote = '192.0.2.1', label = 100 }", ""));
    two.namespace.sh("ip link set eth0 address 02:00:00:00:02:02");
    let path = || one.row("tunnels", "192.0.2.2")["paths"][0].clone();
    // The documented ten seconds, and as much again for a busy machine.
    within(Duration::from_secs(20), "the new MAC is found", || {
        path()["mac"] == "02:00:00:00:02:02"
    });
    let config = two.paired(UDP, "");
    two.agent().apply(&config);
    tcp(&a, &b, 1000);

    one.namespace.sh("ip link set eth0 down");
    eventually("the tunnel is down", || one.row("tunnels", "192.0.2.2")["state"] == "no-route");
    assert!(!one.try_vpe(&["status"]).status.success());
    one.namespace.sh("ip link set eth0 up");
    eventually("the tunnel is up", || one.row("tunnels", "192.0.2.2")["state"] == "up");
    tcp(&a, &b, 1000);
}

fn flows_spread_over_several_fabric_interfaces_and_follow_their_routes(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (two, b)] = bed.pair(UDP);
    one.namespace.connect("eth1", &bed.switch, "second");
    bed.switch.sh("ip link set second master br0");
    bed.await_port("second");
    two.namespace.sh("ip address add 198.51.100.2/24 dev eth0");
    one.namespace.sh(
        "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore; ip address add 198.51.100.1/24 dev eth1",
    );
    one.apply(&one.paired(UDP, "").replace("['eth0']", "['eth0', 'eth1']"));

    let receiver = udp_socket(&b, 7000);
    let spread = |paths: usize| {
        eventually("the paths are known", || {
            let known = one.row("tunnels", "192.0.2.2")["paths"].as_array().unwrap().clone();
            known.len() == paths && known.iter().all(|path| path["mac"].is_string())
        });
        let wires = [bed.wire(1), Wire::open(&bed.switch, "second")];
        (0..200).for_each(|_| {
            assert_eq!(udp_socket(&a, 0).send_to(&[0; 500], (b.addresses[0], 7000)).unwrap(), 500)
        });
        assert_eq!(datagrams(&receiver).len(), 200);
        wires.map(|wire| wire.frames().iter().filter(|frame| frame.len() > 500).count())
    };
    one.namespace.sh(
        "ip route add 192.0.2.2 nexthop via 192.0.2.2 dev eth0 nexthop via 198.51.100.2 dev eth1",
    );
    assert!(spread(2).iter().all(|count| *count > 50));
    one.namespace.sh("ip route replace 192.0.2.2 via 198.51.100.2");
    assert_eq!(spread(1), [0, 200]);
}

fn an_underlay_too_big_lowers_the_tunnels_mtu(engine: Engine) {
    for (via, remote, mtu) in
        [(UDP, "192.0.2.2", 1368), (GRE, "192.0.2.2", 1372), (UDP6, "2001:db8::2", 1348)]
    {
        let bed = Bed::new(engine);
        let [(one, a), (_two, b)] = bed.pair(via);
        let router = Namespace::new();
        router.connect("eth0", &bed.switch, "router");
        bed.switch.sh("ip link set router master br0");
        bed.await_port("router");
        router.sh("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
                   for scope in all eth0; do echo 0 > /proc/sys/net/ipv4/conf/$scope/send_redirects; done
                   ip address add 192.0.2.9/24 dev eth0; ip route add 192.0.2.2 dev eth0 mtu lock 1400
                   ip address add 2001:db8::9/64 dev eth0; ip route add 2001:db8::2 dev eth0 mtu lock 1400");
        one.namespace
            .sh("ip route add 192.0.2.2 via 192.0.2.9; ip route add 2001:db8::2 via 2001:db8::9");
        eventually("the tunnel goes by the router", || {
            one.row("tunnels", remote)["paths"][0]["neighbour"] != remote
        });

        tcp(&a, &b, 200_000);
        assert_eq!(one.row("tunnels", remote)["mtu"], 1400);
        assert!(a.sh("ip route get 10.0.2.2").contains(&format!("mtu {mtu}")));
    }
}

fn generic_xdp_is_a_reported_fallback(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    one.apply(&one.head("").replace("['eth0']", "[]"));
    // A bridge has no native XDP.
    one.namespace.sh(
        "ip address flush dev eth0; ip link add br1 up type bridge; ip link set eth0 master br1
                      ethtool -K br1 tx off; ip address add 192.0.2.1/24 dev br1",
    );
    one.apply(&one.paired(UDP, "").replace("['eth0']", "['br1']"));
    eventually("guests talk", || pings(&a, b.addresses[0]));
    tcp(&a, &b, 200_000);
    assert_eq!(one.row("ports", "br1")["hook"], "xdp-generic");
    assert!(one.vpe(&["show", "ports"]).contains("no native XDP"));
}

#[test]
fn a_route_is_followed_even_if_it_is_deleted_long_after_the_kernel_has_said_so() {
    let (files, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, files.max(4096), most).unwrap();
    let bed = Bed::new(Engine::Xdp);
    let (mut one, _two) = (bed.host(1), bed.host(2));
    // The kernel tells the newest listener first, and deletes when it has told them all.
    let listen = |_| {
        let listener =
            socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).unwrap();
        bind(listener.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_IPV4_ROUTE as u32)).unwrap();
        listener
    };
    let _listeners: Vec<_> = one.namespace.enter(|| (0..3000).map(listen).collect());
    one.start(&one.paired(UDP, ""));
    for (verb, state) in [("add", "no-route"), ("delete", "up")].repeat(8) {
        one.namespace.sh(&format!("ip route {verb} unreachable 192.0.2.2"));
        eventually(state, || one.row("tunnels", "192.0.2.2")["state"] == state);
    }
}
