//! Each fixture is a sentence, a frame, and what must become of it.

use forwarder_ebpf::hash::{Flow, field};
use forwarder_ebpf::verdict::Reason::{self, *};

use super::{GUEST, NEIGHBOUR, Outcome, from_fabric, from_guest, from_remote};
use crate::state::types::to_words;
use crate::testing::packets::*;

pub const HOST: &str = r#"
    capacity = { vrfs = 8, ports = 8, routes = 64, flows = 4096 }
    vrf = [
      { name = "red", label = 100, vni = 0xaa42eb, gateways = ["10.0.1.1/24", "fd00:1::1/64"] },
      { name = "blue", label = 110 },
      { name = "green", label = 1048575 },
      { name = "lan", label = 120, vni = 120, layer = 2 },
    ]
    port = [
      { name = "tap0", vrf = "red", mac = "02:00:00:00:00:0a", addresses = ["10.0.1.2", "fd00:1::2"], label = 101 },
      { name = "tap1", vrf = "red", mac = "02:00:00:00:00:0b", addresses = ["10.0.1.3", "fd00:1::3"] },
      { name = "tap2", vrf = "blue", mac = "02:00:00:00:00:0c", addresses = ["10.0.1.2", "10.9.0.2"] },
      { name = "left", interface = "trunk", vlan = 10, vrf = "red", kind = "service", mac = "02:00:00:00:00:0d" },
      { name = "right", interface = "trunk", vlan = 20, vrf = "blue", kind = "service", mac = "02:00:00:00:00:0e" },
      { name = "tap3", vrf = "lan", mac = "02:00:00:00:00:0a", addresses = ["10.2.0.2", "fd02::2"] },
      { name = "tap4", vrf = "lan", mac = "02:00:00:00:02:04", addresses = ["10.2.0.4"] },
    ]
    route = [
      { vrf = "red", prefix = "10.0.2.0/24", via = [{ remote = "192.0.2.2", label = 200 }] },
      { vrf = "red", prefix = "fd00:2::/64", via = [{ remote = "192.0.2.2", label = 200 }] },
      { vrf = "red", prefix = "10.0.2.128/25", via = [] },
      { vrf = "red", prefix = "10.0.3.0/24", via = [{ remote = "192.0.2.3", label = 300, encap = "mpls-gre" }] },
      { vrf = "red", prefix = "fd00:3::/64", via = [{ remote = "192.0.2.3", label = 300, encap = "mpls-gre" }] },
      { vrf = "red", prefix = "10.0.4.0/24", via = [{ remote = "2001:db8::4", label = 400 }] },
      { vrf = "red", prefix = "fd00:4::/64", via = [{ remote = "2001:db8::4", label = 400 }] },
      { vrf = "red", prefix = "10.0.5.0/24", via = [{ remote = "2001:db8::5", label = 500, encap = "mpls-gre" }] },
      { vrf = "red", prefix = "fd00:5::/64", via = [{ remote = "2001:db8::5", label = 500, encap = "mpls-gre" }] },
      { vrf = "red", prefix = "10.0.6.0/24", via = [{ remote = "192.0.2.6", vni = 0xfffffe, mac = "02:00:00:00:06:06" }] },
      { vrf = "red", prefix = "10.0.7.0/24", via = [{ port = "left" }] },
      { vrf = "red", prefix = "10.0.8.0/24", sticky = true, via = [
        { remote = "192.0.2.2", label = 801, weight = 3 }, { remote = "192.0.2.3", label = 802 }, { port = "tap1" },
      ] },
      { vrf = "red", prefix = "10.9.0.0/16", via = [{ vrf = "green" }] },
      { vrf = "lan", prefix = "02:00:00:00:02:05", via = [{ remote = "192.0.2.2", vni = 220 }] },
      { vrf = "lan", prefix = "any-mac", via = [{ remote = "192.0.2.3", label = 320 }] },
      { vrf = "lan", prefix = "flood", via = [{ remote = "192.0.2.2", vni = 220 }, { remote = "192.0.2.6", vni = 620 }] },
      { vrf = "lan", prefix = "10.2.0.5/32", via = [{ mac = "02:00:00:00:02:05" }] },
      { vrf = "green", prefix = "10.9.0.0/16", via = [{ vrf = "blue" }] },
      { vrf = "blue", prefix = "10.9.9.0/24", via = [{ vrf = "red" }] },
    ]
    [host]
    address = "192.0.2.1"
    address6 = "2001:db8::1"
    fabric = ["eth0"]
    peers = ["192.0.2.0/25", "2001:db8::/64"]
    accept_udp_ports = [51234]
"#;

pub struct Fixture {
    pub sentence: String,
    pub interface: &'static str,
    pub frame: Vec<u8>,
    pub outcome: Outcome,
}

#[derive(Default)]
struct Fixtures(Vec<Fixture>);

impl Fixtures {
    fn add(
        &mut self,
        sentence: impl Into<String>,
        interface: &'static str,
        frame: Vec<u8>,
        outcome: Outcome,
    ) {
        self.0.push(Fixture { sentence: sentence.into(), interface, frame, outcome });
    }

    fn guest(&mut self, sentence: impl Into<String>, packet: &[u8], outcome: Outcome) {
        self.add(sentence, "tap0", from_guest(packet), outcome);
    }

    fn fabric(&mut self, sentence: impl Into<String>, packet: &[u8], outcome: Outcome) {
        self.add(sentence, "eth0", from_fabric(packet), outcome);
    }

    fn to_host(&mut self, sentence: &str, frame: Vec<u8>) {
        self.add(sentence, "eth0", frame.clone(), Outcome::Host(frame));
    }
}

fn dropped(reason: Reason) -> Outcome {
    Outcome::Dropped(reason)
}

fn delivered(port: &str, packet: &[u8]) -> Outcome {
    let position =
        ["tap0", "tap1", "tap2", "left", "right"].iter().position(|name| *name == port).unwrap();
    Outcome::Sent(port.into(), ethernet(GUEST + position as u64, GATEWAY, packet))
}

fn sent(packet: &[u8]) -> Outcome {
    Outcome::Sent("eth0".into(), ethernet(NEIGHBOUR, interface_mac("eth0"), packet))
}

/// The outer header towards `remote` for a flow of `protocol`.
fn outer(remote: &str, inner: Ip, protocol: u8) -> Ip {
    let flow = Flow {
        source: to_words(inner.from.ip()),
        destination: to_words(inner.to.ip()),
        source_port: inner.from.port(),
        destination_port: inner.to.port(),
        protocol,
        ipv6: inner.from.is_ipv6().into(),
    };
    let hash = flow.hash(field::ALL);
    let header = ip(if remote.starts_with('[') { "2001:db8::1" } else { "192.0.2.1" }, remote);
    Ip {
        flow_label: (hash >> 12) as u32 & 0xf_ffff,
        ..header.port(hash as u16 | 0xc000).tos(inner.tos)
    }
}

const DATA: &[u8] = b"an odd number of bytes!";

fn encapsulation(f: &mut Fixtures) {
    for (family, from, to) in [("IPv4", "10.0.1.2", "10.0.N.2"), ("IPv6", "fd00:1::2", "fd00:N::2")]
    {
        // Expedited forwarding, ECT(1).
        let flow = |n: &str| ip(from, &to.replace('N', n)).tos(0xb9);
        let under = |label, n| mpls(&[label], &flow(n).ttl(63).udp(DATA));
        let expected = [
            (
                "UDP over IPv4",
                "2",
                outer("192.0.2.2:6635", flow("2"), 17).udp_without_checksum(&under(200, "2")),
            ),
            (
                "GRE over IPv4",
                "3",
                outer("192.0.2.3", flow("3"), 17).carrying(47, &gre(0, &under(300, "3"))),
            ),
            (
                "UDP over IPv6",
                "4",
                outer("[2001:db8::4]:6635", flow("4"), 17).udp(&under(400, "4")),
            ),
            (
                "GRE over IPv6",
                "5",
                outer("[2001:db8::5]:0", flow("5"), 17).carrying(47, &gre(0, &under(500, "5"))),
            ),
        ];
        for (tunnel, n, packet) in expected {
            f.guest(
                format!("{family} goes into {tunnel} with its DSCP and ECN"),
                &flow(n).udp(DATA),
                sent(&packet),
            );
        }
    }
    let flow = ip("10.0.1.2", "10.0.6.2");
    let inner = ethernet(0x0200_0000_0606, GATEWAY, &flow.ttl(63).udp(DATA));
    let packet = outer("192.0.2.6:4789", flow, 17).udp_without_checksum(&vxlan(0xff_fffe, &inner));
    f.guest("VXLAN carries 24 bits and the router's MAC", &flow.udp(DATA), sent(&packet));

    let flow = ip("10.0.1.2", "10.0.2.2");
    let tunnel = |flow, protocol, packet: &[u8]| {
        sent(&outer("192.0.2.2:6635", flow, protocol).udp_without_checksum(&mpls(&[200], packet)))
    };
    let padded = [flow.udp(&[]), vec![0xee; 18]].concat();
    f.guest("Ethernet padding is left behind", &padded, tunnel(flow, 17, &flow.ttl(63).udp(&[])));
    let own_mac = ethernet(interface_mac("tap0"), GUEST, &flow.udp(DATA));
    f.add(
        "a frame to the port's own MAC is routed",
        "tap0",
        own_mac,
        tunnel(flow, 17, &flow.ttl(63).udp(DATA)),
    );
    let alert = |flow: Ip| with_ipv4_options(flow.udp(DATA), &[0x94, 4, 0, 0]);
    f.guest(
        "IPv4 options stay, and the ports behind them count",
        &alert(flow),
        tunnel(flow, 17, &alert(flow.ttl(63))),
    );
    let flow6 = ip("fd00:1::2", "fd00:2::2");
    let chain = |flow: Ip| with_extension(with_extension(flow.udp(DATA), 60), 0);
    f.guest(
        "extension headers stay, and the ports behind them count",
        &chain(flow6),
        tunnel(flow6, 17, &chain(flow6.ttl(63))),
    );

    f.guest(
        "1468 bytes fit MPLS-over-UDP",
        &flow.sized(1468),
        tunnel(flow, 17, &flow.ttl(63).sized(1468)),
    );
    f.guest("1469 bytes do not", &flow.sized(1469), dropped(TooBig));
    let far = ip("10.0.1.2", "10.0.4.2");
    let packet = outer("[2001:db8::4]:6635", far, 17).udp(&mpls(&[400], &far.ttl(63).sized(1448)));
    f.guest("the outer checksum covers a full packet", &far.sized(1448), sent(&packet));

    let mss = |padding: &[u8], mss: u16| {
        [padding, &[2, 4], &mss.to_be_bytes(), &vec![1; 4 - padding.len()]].concat()
    };
    for (flow, padding, offered, left) in [
        (flow, &[][..], 1460, 1428),
        (flow, &[1], 9000, 1428),
        (flow, &[], 1200, 1200),
        (flow6, &[1, 1], 1440, 1408),
    ] {
        let expected = tunnel(flow, 6, &flow.ttl(63).tcp(2, &mss(padding, left)));
        f.guest(
            format!("an MSS of {offered} leaves as {left}"),
            &flow.tcp(2, &mss(padding, offered)),
            expected,
        );
    }
    let signed = |flow: Ip| flow.tcp(2, &[2, 4, 0x23, 0x28, 29, 4, 1, 1]);
    f.guest("an MSS under TCP-AO stays", &signed(flow), tunnel(flow, 6, &signed(flow.ttl(63))));
    let covered = |flow: Ip| {
        flow.carrying(
            51,
            &[&[6, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1], &flow.tcp(2, &mss(&[], 9000))[40..]].concat(),
        )
    };
    f.guest("and so does one under AH", &covered(flow6), tunnel(flow6, 6, &covered(flow6.ttl(63))));
    let back = flow.reversed();
    let syn_ack = from_remote("192.0.2.2", 100, &back.tcp(18, &mss(&[], 1460)));
    f.add(
        "a peer's MSS is clamped on the way in",
        "eth0",
        syn_ack,
        delivered("tap0", &back.ttl(63).tcp(18, &mss(&[], 1428))),
    );
}

fn decapsulation(f: &mut Fixtures) {
    let tunnels = [ip("192.0.2.2", "192.0.2.1:6635"), ip("2001:db8::2", "[2001:db8::1]:6635")];
    for flow in [ip("10.0.2.2", "10.0.1.2").tos(0x28), ip("fd00:2::2", "fd00:1::2").tos(0x28)] {
        for tunnel in tunnels {
            let stack = mpls(&[100], &flow.udp(DATA));
            let mut forms = vec![
                ("UDP", tunnel.udp(&stack)),
                ("UDP without a checksum", tunnel.udp_without_checksum(&stack)),
            ];
            forms.extend(
                [0, 0x8000, 0x2000, 0x1000, 0xb000]
                    .map(|flags| ("GRE", tunnel.carrying(47, &gre(flags, &stack)))),
            );
            forms.extend(
                [&[0, 100][..], &[2, 0, 100], &[100, 2]]
                    .map(|labels| ("explicit nulls", tunnel.udp(&mpls(labels, &flow.udp(DATA))))),
            );
            for (form, packet) in forms {
                let sentence = format!("{} comes out of {form} from {}", flow.from, tunnel.from);
                f.fabric(sentence, &packet, delivered("tap0", &flow.ttl(63).udp(DATA)));
            }
        }
    }

    let (flow, tunnel) = (ip("10.0.2.2", "10.0.1.2"), tunnels[0]);
    let (inner, arrived) = (flow.udp(DATA), delivered("tap0", &flow.ttl(63).udp(DATA)));
    let stack = mpls(&[100], &inner);
    f.fabric(
        "an extra UDP port is accepted",
        &ip("192.0.2.2", "192.0.2.1:51234").udp(&stack),
        arrived.clone(),
    );
    f.fabric(
        "the outer header may have options",
        &with_ipv4_options(tunnel.udp(&stack), &[1, 1, 1, 0]),
        arrived.clone(),
    );
    f.fabric(
        "or a destination options header",
        &with_extension(tunnels[1].udp(&stack), 60),
        arrived.clone(),
    );
    let vxlan_to =
        |vni| ip("192.0.2.2", "192.0.2.1:4789").udp(&vxlan(vni, &ethernet(2, 4, &inner)));
    f.fabric("a VNI selects a VRF", &vxlan_to(0xaa42eb), arrived);
    f.fabric("a label is no VNI", &vxlan_to(100), dropped(UnknownVni));
    f.fabric(
        "the label picks the tenant",
        &tunnel.udp(&mpls(&[110], &inner)),
        delivered("tap2", &flow.ttl(63).udp(DATA)),
    );
    let stranger = ip("10.0.2.2", "10.77.0.1");
    f.fabric(
        "a port's label needs no route",
        &tunnel.udp(&mpls(&[101], &stranger.udp(DATA))),
        delivered("tap0", &stranger.ttl(63).udp(DATA)),
    );
    let blue = ip("10.0.2.2", "10.9.0.2");
    f.fabric(
        "the highest label works",
        &tunnel.udp(&mpls(&[0xf_ffff], &blue.udp(DATA))),
        delivered("tap2", &blue.ttl(63).udp(DATA)),
    );
    let transit = ip("10.0.2.2", "10.0.3.2");
    let onwards = outer("192.0.2.3", transit, 17)
        .carrying(47, &gre(0, &mpls(&[300], &transit.ttl(63).udp(DATA))));
    f.fabric(
        "a packet can leave by another tunnel",
        &tunnel.udp(&mpls(&[100], &transit.udp(DATA))),
        sent(&onwards),
    );

    // RFC 6040, figure 4: a row for each inner value and a column for each outer one.
    for (inner, row) in (0..).zip([[0, 0, 0, 4], [1, 1, 1, 3], [2, 1, 2, 3], [3, 3, 3, 3]]) {
        for ((outer, result), flow) in
            (0..).zip(row).flat_map(|cell| [(cell, flow), (cell, ip("fd00:2::2", "fd00:1::2"))])
        {
            let outcome = if result == 4 {
                dropped(CongestedNotEct)
            } else {
                delivered("tap0", &flow.ttl(63).tos(0x68 | result).udp(DATA))
            };
            let packet =
                tunnel.tos(0xe0 | outer).udp(&mpls(&[100], &flow.tos(0x68 | inner).udp(DATA)));
            f.fabric(format!("ECN {inner} under {outer}"), &packet, outcome);
        }
    }

    let edit = |mut packet: Vec<u8>, at: usize, bits: u8| {
        packet[at] ^= bits;
        packet
    };
    let plain = |payload: &[u8]| tunnel.udp_without_checksum(payload);
    let refused = [
        ("an unknown label", plain(&mpls(&[999], &inner)), UnknownLabel),
        ("only an explicit null", plain(&mpls(&[0], &inner)), UnknownLabel),
        ("two labels", plain(&mpls(&[100, 110], &inner)), BadLabelStack),
        ("a stack without end", plain(&mpls(&[0, 0, 0, 0, 100], &inner)), BadLabelStack),
        ("a sender outside the list", ip("192.0.2.200", "192.0.2.1:6635").udp(&stack), UnknownPeer),
        (
            "a label damaged under a UDP checksum",
            edit(tunnel.udp(&stack), 30, 0xa0),
            BadTunnelChecksum,
        ),
        (
            "a label damaged under a GRE checksum",
            edit(tunnel.carrying(47, &gre(0x8000, &stack)), 30, 0xa0),
            BadTunnelChecksum,
        ),
        ("GRE version 1", tunnel.carrying(47, &gre(1, &stack)), BadTunnelHeader),
        ("a UDP length beyond the packet", edit(plain(&stack), 24, 1), BadTunnelHeader),
        ("a wrong outer checksum", edit(plain(&stack), 10, 1), BadIpHeader),
        ("a wrong inner checksum", plain(&edit(stack.clone(), 14, 1)), BadIpHeader),
        ("an inner packet that is cut short", plain(&stack[..stack.len() - 1]), Truncated),
        ("a label and nothing else", [plain(&stack[..4]), vec![0x45; 40]].concat(), Truncated),
        ("a payload that is not IP", plain(&edit(stack.clone(), 4, 0x40)), NotIp),
        (
            "a fragment of a tunnel packet",
            tunnel.fragment(&plain(&stack)[20..], 0, 32),
            TunnelFragment,
        ),
        (
            "inner multicast",
            plain(&mpls(&[101], &ip("10.0.2.2", "224.0.0.1").udp(DATA))),
            NotRoutable,
        ),
        (
            "an inner source of loopback",
            plain(&mpls(&[101], &ip("127.0.0.1", "10.0.1.2").udp(DATA))),
            NotRoutable,
        ),
        ("an inner TTL of 1", plain(&mpls(&[101], &flow.ttl(1).udp(DATA))), TtlExpired),
    ];
    for (what, packet, reason) in refused {
        f.fabric(format!("{what} is dropped"), &packet, dropped(reason));
    }

    f.to_host("TCP to the host goes to it", from_fabric(&tunnel.tcp(2, &[])));
    f.to_host("so does other UDP", from_fabric(&ip("192.0.2.2", "192.0.2.1:53").udp(DATA)));
    f.to_host(
        "and GRE that is not MPLS",
        from_fabric(&tunnel.carrying(47, &[&[0, 0, 8, 0], &inner[..]].concat())),
    );
    f.to_host(
        "and a tunnel to another address",
        from_fabric(&ip("192.0.2.2", "192.0.2.9:6635").udp(&stack)),
    );
    f.to_host("and a tunnel to another MAC", ethernet(2, NEIGHBOUR, &tunnel.udp(&stack)));
    f.to_host("and a tunnel on another VLAN", tagged(&from_fabric(&tunnel.udp(&stack)), 200));
    f.to_host(
        "and ARP",
        frame(u64::MAX, NEIGHBOUR, 0x806, &arp(1, (NEIGHBOUR, "192.0.2.2"), (0, "192.0.2.1"))),
    );
}

fn local(f: &mut Fixtures) {
    for flow in [ip("10.0.1.2", "10.0.1.3"), ip("fd00:1::2", "fd00:1::3")] {
        f.guest(
            "guests on one host reach each other",
            &flow.udp(DATA),
            delivered("tap1", &flow.ttl(63).udp(DATA)),
        );
        f.guest("a TTL of 1 expires", &flow.ttl(1).udp(DATA), dropped(TtlExpired));
    }
    let flow = ip("10.0.1.2", "10.9.0.2");
    f.guest(
        "three VRFs take one from the TTL",
        &flow.udp(DATA),
        delivered("tap2", &flow.ttl(63).udp(DATA)),
    );
    f.guest(
        "so a TTL of 2 gets through them",
        &flow.ttl(2).udp(DATA),
        delivered("tap2", &flow.ttl(1).udp(DATA)),
    );

    let refused = [
        ("a loop of VRFs", ip("10.0.1.2", "10.9.9.9"), VrfLoop),
        ("the longer prefix, which discards,", ip("10.0.1.2", "10.0.2.129"), Discard),
        ("the underlay", ip("10.0.1.2", "192.0.2.1:6635"), NoRoute),
        ("the gateway", ip("10.0.1.2", "10.0.1.1:22"), GatewayUnanswered),
        ("a neighbour's IPv4 address as the source", ip("10.0.1.3", "10.0.2.2"), ForgedSource),
        ("a neighbour's IPv6 address as the source", ip("fd00:1::3", "fd00:2::2"), ForgedSource),
        ("a link-local source", ip("fe80::a", "fd00:2::2"), NotRoutable),
        ("broadcast", ip("10.0.1.2", "255.255.255.255"), NotRoutable),
        ("loopback", ip("10.0.1.2", "127.0.0.1"), NotRoutable),
    ];
    for (what, flow, reason) in refused {
        f.guest(format!("{what} stops a packet"), &flow.udp(DATA), dropped(reason));
    }
    let packet = ip("10.0.1.2", "10.0.1.3").udp(DATA);
    f.add(
        "a guest cannot send a label",
        "tap0",
        frame(GATEWAY, GUEST, 0x8847, &mpls(&[110], &packet)),
        dropped(NotIp),
    );
    f.add("nor a tag", "tap0", tagged(&from_guest(&packet), 20), dropped(UnknownPort));
    f.add("nor to a strange MAC", "tap0", ethernet(2, GUEST, &packet), dropped(WrongMac));
    f.add(
        "a tenant has no routes to another's guests",
        "tap2",
        from_guest(&packet),
        dropped(NoRoute),
    );

    let flow = ip("172.16.0.1", "10.0.1.2");
    for (vlan, port) in [(10, "tap0"), (20, "tap2")] {
        f.add(
            "a VLAN picks the port",
            "trunk",
            tagged(&from_guest(&flow.udp(DATA)), vlan),
            delivered(port, &flow.ttl(63).udp(DATA)),
        );
    }
    f.add(
        "a trunk has no untagged port",
        "trunk",
        from_guest(&flow.udp(DATA)),
        dropped(UnknownPort),
    );
    let flow = ip("10.0.1.2", "10.0.7.7");
    f.guest(
        "a route leads to a VLAN port",
        &flow.udp(DATA),
        delivered("left", &flow.ttl(63).udp(DATA)),
    );
}

fn neighbours(f: &mut Fixtures) {
    let ask = |sender, target| frame(u64::MAX, GUEST, 0x806, &arp(1, (GUEST, sender), (0, target)));
    let answer = |port: &str, target| {
        Outcome::Sent(
            port.into(),
            frame(GUEST, GATEWAY, 0x806, &arp(2, (GATEWAY, target), (GUEST, "10.0.1.2"))),
        )
    };
    for target in ["10.0.1.1", "10.0.1.3", "10.0.2.9"] {
        f.add(
            format!("ARP for {target} is answered"),
            "tap0",
            ask("10.0.1.2", target),
            answer("tap0", target),
        );
    }
    f.add(
        "on a VLAN too",
        "trunk",
        tagged(&ask("10.0.1.2", "10.0.1.1"), 10),
        answer("left", "10.0.1.1"),
    );
    f.add(
        "but not for an address with no route",
        "tap0",
        ask("10.0.1.2", "10.0.1.9"),
        dropped(NeighbourUnanswered),
    );
    f.add(
        "nor for the guest's own",
        "tap0",
        ask("10.0.1.9", "10.0.1.2"),
        dropped(NeighbourUnanswered),
    );
    f.add(
        "nor when it probes for a duplicate",
        "tap0",
        ask("0.0.0.0", "10.0.1.3"),
        Outcome::Consumed,
    );

    let octets = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let solicit = |from, to, target, option: &[u8]| {
        ip(from, to).ttl(255).icmp(135, 0, 0, &[&octets(target), option].concat())
    };
    let own_mac = [&[1, 1], &mac(GUEST)[..]].concat();
    for (to, target, option) in [
        ("ff02::1:ff00:1", "fd00:1::1", &own_mac[..]),
        ("fd00:1::3", "fd00:1::3", &[]),
        ("fe80::1", "fe80::1", &own_mac),
    ] {
        let payload = [&octets(target)[..], &[2, 1], &mac(GATEWAY)].concat();
        let advertisement = ip(target, "fe80::a").ttl(255).icmp(136, 0, 0xe000_0000, &payload);
        f.guest(
            format!("a solicitation for {target} is answered"),
            &solicit("fe80::a", to, target, option),
            delivered("tap0", &advertisement),
        );
    }
    f.guest(
        "duplicate address detection is not",
        &solicit("::", "ff02::1:ff00:3", "fd00:1::3", &[]),
        Outcome::Consumed,
    );
    let rogue = ip("fd00:1::2", "fd00:1::3").ttl(255).icmp(134, 0, 0, &[0; 8]);
    f.guest("a guest's router advertisement goes nowhere", &rogue, dropped(NeighbourUnanswered));
}

fn bridging(f: &mut Fixtures) {
    const LOCAL: u64 = 0x0200_0000_0204;
    const REMOTE: u64 = 0x0200_0000_0205;
    const UNKNOWN: u64 = 0x0200_0000_0299;
    // A TTL of 1 shows that nothing is routed.
    let flow = ip("10.2.0.2", "10.2.0.5").ttl(1);
    let to = |mac| ethernet(mac, GUEST, &flow.udp(DATA));
    f.add(
        "a frame reaches a local station as it is",
        "tap3",
        to(LOCAL),
        Outcome::Sent("tap4".into(), to(LOCAL)),
    );
    let tunnel = outer("192.0.2.2:4789", flow, 17).udp_without_checksum(&vxlan(220, &to(REMOTE)));
    f.add("and a remote one in VXLAN", "tap3", to(REMOTE), sent(&tunnel));
    let labelled =
        |label: u32, frame: &[u8]| [&(label << 12 | 0x101).to_be_bytes()[..], frame].concat();
    let tunnel =
        outer("192.0.2.3:6635", flow, 17).udp_without_checksum(&labelled(320, &to(UNKNOWN)));
    f.add("the default MAC route takes the rest, here in MPLS", "tap3", to(UNKNOWN), sent(&tunnel));
    f.add("a broadcast is left to the agent", "tap3", to(u64::MAX), dropped(NotFlooded));
    f.add(
        "a station cannot forge its MAC",
        "tap3",
        ethernet(LOCAL, REMOTE, &flow.udp(DATA)),
        dropped(ForgedSource),
    );
    f.add(
        "nor its address",
        "tap3",
        ethernet(LOCAL, GUEST, &ip("10.2.0.9", "10.2.0.4").udp(DATA)),
        dropped(ForgedSource),
    );
    f.add("nor be answered by itself", "tap3", to(GUEST), dropped(WrongMac));

    let frames = [
        ethernet(GUEST, REMOTE, &flow.reversed().udp(DATA)),
        ethernet(GUEST, REMOTE, &ip("fd02::5", "fd02::2").udp(DATA)),
        frame(GUEST, REMOTE, 0x88cc, &[7; 50]),
    ];
    for inner in frames {
        let arrived = Outcome::Sent("tap3".into(), inner.clone());
        f.fabric(
            "a frame comes out of VXLAN",
            &ip("192.0.2.2", "192.0.2.1:4789").udp(&vxlan(120, &inner)),
            arrived.clone(),
        );
        f.fabric(
            "and out of MPLS",
            &ip("2001:db8::2", "2001:db8::1").carrying(47, &gre(0, &labelled(120, &inner))),
            arrived,
        );
    }
    let passing = ip("192.0.2.2", "192.0.2.1:4789").ttl(1).udp(&vxlan(120, &to(UNKNOWN)));
    f.fabric("the tunnel's TTL ends a loop between hosts", &passing, dropped(TtlExpired));

    let ask = |sender, target| frame(u64::MAX, GUEST, 0x806, &arp(1, (GUEST, sender), (0, target)));
    for (target, mac) in [("10.2.0.4", LOCAL), ("10.2.0.5", REMOTE)] {
        let answer = frame(GUEST, mac, 0x806, &arp(2, (mac, target), (GUEST, "10.2.0.2")));
        f.add(
            "ARP for a known station is answered with its MAC",
            "tap3",
            ask("10.2.0.2", target),
            Outcome::Sent("tap3".into(), answer),
        );
    }
    f.add("ARP for any other is flooded", "tap3", ask("10.2.0.2", "10.2.0.9"), dropped(NotFlooded));
    f.add(
        "ARP cannot claim another's address",
        "tap3",
        ask("10.2.0.4", "10.2.0.4"),
        dropped(ForgedSource),
    );
}

pub fn all() -> Vec<Fixture> {
    let mut fixtures = Fixtures::default();
    for part in [encapsulation, decapsulation, local, neighbours, bridging] {
        part(&mut fixtures);
    }
    fixtures.0
}
