//! The agent's BGP speaker, against GoBGP, FRR, ExaBGP and itself.

use std::time::Duration;

use nix::sys::signal::Signal;
use vpe_tests::traffic::{Stream, datagrams, pings, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Guest, Host, Namespace, Reflector, Speaker, eventually, within};

const CLIENTS: Reflector<'_> =
    Reflector { asn: 65000, number: 254, clients: &["192.0.2.1", "192.0.2.2"], password: None };
const TARGETS: &str = "import = ['65000:1']\nexport = ['65000:1']";

/// Host `n` has guest 10.0.`n`.2 in VRF red, which has no label of its own.
fn file(host: &Host, vrf_keys: &str, bgp: &str) -> String {
    let n = host.number;
    let vrf = format!(
        "[[vrf]]\nname = 'red'\ngateways = ['10.0.{n}.1/24', 'fd00:{n}::1/64']\n{TARGETS}\n{vrf_keys}\n"
    );
    [host.head(""), vrf, Host::port("tap0", "red", n, 2), format!("[bgp]\n{bgp}\n")].concat()
}

fn pair(bed: &Bed, file: impl Fn(&Host) -> String) -> [(Host, Guest); 2] {
    [1, 2].map(|number| bed.host(number)).map(|mut host| {
        let guest = host.guest("tap0", host.number, 2);
        host.start(&file(&host));
        (host, guest)
    })
}

fn await_each_other([(one, _), (two, _)]: &[(Host, Guest); 2]) {
    for (host, other) in [(one, 2), (two, 1)] {
        for prefix in [format!("10.0.{other}.2/32"), format!("fd00:{other}::2/128")] {
            eventually("the other guest's route comes", || {
                !host.next_hops("red", &prefix).is_empty()
            });
        }
    }
}

/// Routes, EVPN, withdrawal and a graceful restart, by way of whatever reflects.
fn reflected(engine: Engine, reflect: fn(&Namespace, Reflector<'_>) -> Speaker, ipv6: bool) {
    let (bed, asn) = (Bed::new(engine), 4_200_000_000);
    let (clients, address) = if ipv6 {
        (&["2001:db8::1", "2001:db8::2"][..], "2001:db8::254")
    } else {
        (CLIENTS.clients, "192.0.2.254")
    };
    let _reflector = reflect(
        &bed.host(254).namespace,
        Reflector { asn, clients, password: Some("s3cret"), ..CLIENTS },
    );
    let evpn = |n: u8| {
        format!(
            "[[vrf]]\nname = 'lan'\nlayer = 2\nencap = 'vxlan'\nimport = ['65000:2']\nexport = ['65000:2']\n\
             [[port]]\nname = 'tap1'\nvrf = 'lan'\nmac = '02:00:00:00:00:0{n}'\naddresses = ['10.0.7.{0}', 'fd00:7::{0}']\n\
             [[vrf]]\nname = 'blue'\nencap = 'vxlan'\ngateways = ['10.0.{1}.1/24', 'fd00:{1}::1/64']\nimport = ['65000:3']\nexport = ['65000:3']\n{2}",
            n + 1,
            n + 4,
            Host::port("tap2", "blue", n + 4, 2)
        )
    };
    let mut hosts = pair(&bed, |host| {
        let bgp = format!(
            "asn = {asn}\nrouter_id = '192.0.2.{}'\nneighbor = [{{ address = '{address}', asn = {asn}, password = 's3cret' }}]",
            host.number
        );
        let text = file(host, if host.number == 1 { "encap = 'mpls-gre'" } else { "" }, &bgp)
            + &evpn(host.number);
        // With only an IPv6 address, VPNv4 routes need RFC 8950.
        if ipv6 {
            text.replace(&format!("address = '192.0.2.{}'\naddress6", host.number), "address")
        } else {
            text
        }
    });
    await_each_other(&hosts);
    let [(one, a), (two, b)] = &mut hosts;
    tcp(a, b, 1 << 20);
    assert_eq!(
        [
            &one.next_hops("red", "10.0.2.2/32")[0]["encap"],
            &two.next_hops("red", "10.0.1.2/32")[0]["encap"]
        ],
        ["mpls-udp", "mpls-gre"]
    );

    let [[bridged_a, routed_a], [bridged_b, routed_b]] = [&*one, &*two].map(|host| {
        let bridged = host.guest("tap1", 7, host.number + 1);
        bridged.sh(&format!("ip link set eth0 address 02:00:00:00:00:0{}", host.number));
        [bridged, host.guest("tap2", host.number + 4, 2)]
    });
    for (from, to) in [(&bridged_a, &bridged_b), (&routed_a, &routed_b)] {
        to.addresses
            .iter()
            .for_each(|address| eventually("EVPN carries a ping", || pings(from, address)));
        tcp(from, to, 100_000);
    }
    let listener = udp_socket(&bridged_b, 7000);
    let sender = udp_socket(&bridged_a, 0);
    sender.set_broadcast(true).and_then(|()| sender.send_to(b"all", "10.0.7.255:7000")).unwrap();
    assert_eq!(datagrams(&listener).len(), 1, "the broadcast follows the type-3 route");

    let (labels, streams) = (
        one.show("labels"),
        [Stream::start(a, b, b.addresses[0]), Stream::start(b, a, a.addresses[1])],
    );
    one.agent().stop(Signal::SIGKILL);
    std::thread::sleep(Duration::from_millis(500));
    one.agent().run(&[]);
    std::thread::sleep(Duration::from_secs(1));
    // What is in a worker's rings dies with it.
    let (lost, most) = (streams.map(Stream::finish), if engine == Engine::Xdp { 0 } else { 100 });
    assert!(lost.iter().all(|lost| *lost <= most), "{lost:?} were lost");
    assert_eq!(one.show("labels"), labels);

    b.sh("ip link set eth0 down");
    eventually("the route is withdrawn with its port", || {
        one.next_hops("red", "10.0.2.2/32").is_empty()
    });
    one.vpe(&["unload"]);
    eventually("an unloaded host's routes go at once", || {
        two.next_hops("red", "10.0.1.2/32").is_empty()
    });
}

#[test]
fn traffic_follows_routes_that_gobgp_reflects() {
    reflected(Engine::Xdp, Speaker::gobgp_reflector, false);
}

#[test]
fn traffic_follows_routes_that_gobgp_reflects_over_ipv6() {
    reflected(Engine::AfXdp, Speaker::gobgp_reflector, true);
}

#[test]
fn traffic_follows_routes_that_frr_reflects() {
    reflected(Engine::Xdp, Speaker::frr_reflector, false);
}

#[test]
fn losing_either_of_two_reflectors_loses_no_packet() {
    let bed = Bed::new(Engine::Xdp);
    let [first, second] = [254, 253].map(|number| bed.host(number).namespace);
    let mut gobgp = Speaker::gobgp_reflector(&first, CLIENTS);
    let frr = Speaker::frr_reflector(&second, Reflector { number: 253, ..CLIENTS });
    let bgp = "asn = 65000\nhold_time = 3\nneighbor = [{ address = '192.0.2.254', asn = 65000 }, { address = '192.0.2.253', asn = 65000 }]";
    let hosts = pair(&bed, |host| file(host, "", bgp));
    let [(one, a), (two, b)] = &hosts;
    let has = |peer: &str, state: &str, routes: bool| {
        [one, two].iter().all(|host| {
            let report = host.bgp();
            let from_peer =
                |route: &&serde_json::Value| route["peer"] == peer && route["rd"].is_string();
            host.peer(peer)["state"] == state
                && (report["routes"].as_array().unwrap().iter().filter(from_peer).count() == 2)
                    == routes
        })
    };
    eventually("both reflect", || {
        has("192.0.2.254", "established", true) && has("192.0.2.253", "established", true)
    });
    await_each_other(&hosts);
    let streams = [Stream::start(a, b, b.addresses[0]), Stream::start(b, a, a.addresses[1])];

    gobgp.process.stop(Signal::SIGTERM);
    eventually("GoBGP's routes are gone", || has("192.0.2.254", "connecting", false));
    let _gobgp = Speaker::gobgp_reflector(&first, CLIENTS);
    eventually("GoBGP is back", || has("192.0.2.254", "established", true));
    // A reflector that hangs is noticed by the hold timer.
    frr.process.signal(Signal::SIGSTOP);
    eventually("FRR's routes are gone", || has("192.0.2.253", "connecting", false));
    assert_eq!(streams.map(Stream::finish), [0, 0]);
}

/// ExaBGP at 192.0.2.254, which tells host 1 of host 2's guest. Host 2 has a fixed route back.
struct Injector {
    hosts: [(Host, Guest); 2],
    namespace: Namespace,
    _bed: Bed,
}

impl Injector {
    fn new(neighbor_keys: &str) -> Self {
        let bed = Bed::new(Engine::Xdp);
        let hosts = pair(&bed, |host| match host.number {
            1 => file(
                host,
                "label = 100",
                &format!(
                    "asn = 65000\nneighbor = [{{ address = '192.0.2.254', asn = 65001, passive = true{neighbor_keys} }}]"
                ),
            ),
            _ => host.paired(crate::UDP, ""),
        });
        Self { hosts, namespace: bed.host(254).namespace, _bed: bed }
    }

    fn exabgp(&self, more: &str) -> Speaker {
        let body = format!(
            "router-id 192.0.2.254;\nlocal-address 192.0.2.254;\nlocal-as 65001;\npeer-as 65000;\n\
             family {{\nipv4 mpls-vpn;\nipv6 mpls-vpn;\nipv4 flow-vpn;\n}}\n{more}"
        );
        Speaker::exabgp(&self.namespace, "192.0.2.1", &body)
    }

    #[track_caller]
    fn await_encap(&self, prefix: &str, encap: Option<&str>) {
        eventually(&format!("{prefix} has {encap:?}"), || {
            self.hosts[0]
                .0
                .next_hops("red", prefix)
                .first()
                .map(|via| via["encap"].as_str().unwrap())
                == encap
        });
    }
}

fn route(prefix: &str, communities: &str) -> String {
    format!(
        "route {prefix} rd 65001:1 label 100 next-hop 192.0.2.2 extended-community [ target:65000:1 {communities} ]"
    )
}

#[test]
fn exabgps_unusual_updates_install_and_its_malformed_ones_only_withdraw() {
    let rig = Injector::new(", max_prefixes = 3");
    // As an old speaker, with 2-byte AS numbers.
    let (exabgp, [(host, a), (_, b)]) = (rig.exabgp("capability {\nasn4 disable;\n}"), &rig.hosts);
    for (community, encap) in [
        ("0x030c00000000000d", "mpls-udp"),
        ("0x030c000000000002", "mpls-gre"),
        ("0x030c00000000000d", "mpls-udp"),
        ("", "mpls-gre"),
    ] {
        exabgp.say(&format!(
            "announce {} as-path [ 65001 4200000000 ] attribute [ 0xc8 0xc0 0x0102 ]",
            route("10.0.2.0/24", community)
        ));
        rig.await_encap("10.0.2.0/24", Some(encap));
        eventually("traffic follows", || pings(a, b.addresses[0]));
    }
    let shown = host.vpe(&["show", "bgp"]);
    assert!(
        shown.contains("established") && shown.contains("in red: active: 192.0.2.2 mpls-gre 100"),
        "{shown}"
    );
    assert_eq!(
        host.bgp()["routes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|route| route["prefix"] == "10.0.2.0/24")
            .unwrap()["as_path"],
        serde_json::json!([65001, 4_200_000_000u32])
    );

    for (count, attribute) in (1..).zip(["0x08 0xc0 0x010203", "0x04 0x80 0x01", "0x19 0xc0 0x00"])
    {
        exabgp.say(&format!("announce {} attribute [ {attribute} ]", route("10.0.2.0/24", "")));
        rig.await_encap("10.0.2.0/24", None);
        assert_eq!(
            [
                &host.peer("192.0.2.254")["malformed_updates"],
                &host.peer("192.0.2.254")["established_count"]
            ],
            [count, 1]
        );
        exabgp.say(&format!("announce {}", route("10.0.2.0/24", "")));
        rig.await_encap("10.0.2.0/24", Some("mpls-gre"));
    }

    (3..6).for_each(|n| exabgp.say(&format!("announce {}", route(&format!("10.0.{n}.0/24"), ""))));
    rig.await_encap("10.0.2.0/24", None);
    assert_eq!(host.peer("192.0.2.254")["last_error"], "we ended it: prefix limit reached (6/1)");
}

#[test]
fn a_peer_that_restarts_gracefully_is_forwarded_to_until_end_of_rib_or_its_timer() {
    let rig = Injector::new("");
    let start = |seconds: u32, prefixes: &[&str]| {
        let routes: String = prefixes.iter().map(|prefix| route(prefix, "") + ";\n").collect();
        rig.exabgp(&format!(
            "capability {{\ngraceful-restart {seconds};\n}}\nstatic {{\n{routes}}}"
        ))
    };
    let ([(host, a), (_, b)], p, q) = (&rig.hosts, "10.0.2.0/24", "10.0.3.0/24");
    let mut exabgp = start(60, &[p, q]);
    rig.await_encap(q, Some("mpls-gre"));
    eventually("traffic follows", || pings(a, b.addresses[0]));
    let stream = Stream::start(a, b, b.addresses[0]);
    exabgp.process.stop(Signal::SIGKILL);
    eventually("the peer counts as restarting", || {
        host.peer("192.0.2.254")["state"] == "restarting"
    });
    assert!(!host.next_hops("red", q).is_empty());

    let mut exabgp = start(3, &[p]);
    rig.await_encap(q, None);
    assert_eq!(stream.finish(), 0);
    exabgp.process.stop(Signal::SIGKILL);
    assert!(pings(a, b.addresses[0]));
    rig.await_encap(p, None);
}

#[test]
fn gobgps_flowspec_discards_limits_marks_and_redirects_real_traffic() {
    let bed = Bed::new(Engine::Xdp);
    let reflector = bed.host(254).namespace;
    let _gobgp = Speaker::gobgp_reflector(&reflector, CLIENTS);
    let hosts = pair(&bed, |host| {
        let scrubber = format!(
            "[[vrf]]\nname = 'scrub'\nimport = ['65000:66']\n{}",
            Host::port("tap1", "scrub", 2, 2)
        );
        // Under the route-target constraint, GoBGP withholds the rules that have no target.
        let families = "families = ['vpnv4', 'vpnv6', 'flowspec4', 'flowspec6', 'vpn-flowspec4', 'vpn-flowspec6']";
        let bgp = format!(
            "asn = 65000\nneighbor = [{{ address = '192.0.2.254', asn = 65000, {families} }}]"
        );
        file(host, "flowspec = true", &bgp) + &scrubber
    });
    await_each_other(&hosts);
    let [(one, a), (_, b)] = &hosts;
    let scrubber = one.guest("tap1", 2, 2);
    let rules = [
        "ipv4-flowspec match destination 10.0.2.2/32 destination-port ==7001 then discard",
        "ipv6-flowspec match destination fd00:2::2/128 destination-port ==7001 then discard",
        "ipv4-l3vpn-flowspec rd 65000:9 match destination-port ==7002 then rate-limit 100000 rt 65000:1",
        "ipv6-l3vpn-flowspec rd 65000:9 match destination-port ==7003 then mark 46 rt 65000:1",
        "ipv4-l3vpn-flowspec rd 65000:9 match destination-port ==7004 then redirect 65000:66 rt 65000:1",
        "ipv4-l3vpn-flowspec rd 65000:9 match destination-port ==7005 then discard action sample rt 65000:1",
    ];
    rules.iter().for_each(|rule| drop(reflector.sh(&format!("gobgp global rib add -a {rule}"))));
    let outcomes = [
        "discards",
        "limits to 100000 bytes",
        "marks DSCP 46",
        "redirects to vrf scrub",
        "not in red: sampling is not supported",
    ];
    eventually("the rules are in place", || {
        let shown = one.vpe(&["show", "bgp"]);
        outcomes.iter().all(|outcome| shown.contains(outcome))
            && shown.matches("discards").count() == 2
    });
    let send = |to: &Guest, family: usize, port: u16, count| {
        let (listener, sender) = (udp_socket(to, port), udp_socket(a, 0));
        (0..count).for_each(|_| {
            assert_eq!(sender.send_to(&[0; 972], (b.addresses[family], port)).unwrap(), 972)
        });
        datagrams(&listener).len()
    };
    assert_eq!(
        [
            send(b, 0, 7000, 5),
            send(b, 1, 7000, 5),
            send(b, 0, 7001, 5),
            send(b, 1, 7001, 5),
            send(b, 0, 7005, 5)
        ],
        [5, 5, 0, 0, 5]
    );
    let passed = send(b, 0, 7002, 200);
    assert!(
        (10..100).contains(&passed) && one.count("rate-limited") == 200 - passed as u64,
        "{passed} passed"
    );
    assert_eq!(
        [send(b, 0, 7004, 5), send(&scrubber, 0, 7004, 5), one.count("filtered") as usize],
        [0, 5, 10]
    );
    let wire = bed.wire(1);
    assert_eq!(send(b, 1, 7003, 5), 5);
    assert_eq!(
        crate::count_sound(
            &wire.frames().into_iter().filter(|frame| frame.len() > 1000).collect::<Vec<_>>(),
            "ipv6.tclass.dscp == 46"
        ),
        5
    );
    // A filter with a rate limit sees segments, and large writes must still get through.
    tcp(a, b, 1 << 20);

    reflector.sh("gobgp global rib del -a ipv4-flowspec all");
    eventually("the withdrawn rule is gone", || send(b, 0, 7001, 1) == 1);
}

#[test]
fn two_agents_peer_across_as_borders_once_their_passwords_agree() {
    let bed = Bed::new(Engine::Xdp);
    let config = |host: &Host, password: &str| {
        let (own, other) = (host.number, 3 - host.number);
        file(
            host,
            "",
            &format!(
                "asn = 6500{own}\nneighbor = [{{ address = '2001:db8::{other}', asn = 6500{other}, password = '{password}' }}]"
            ),
        )
    };
    let hosts = pair(&bed, |host| config(host, &format!("secret{}", host.number)));
    let [(one, a), (two, b)] = &hosts;
    eventually("the password is suspected", || {
        one.peer("2001:db8::2")["last_error"]
            .as_str()
            .is_some_and(|error| error.contains("password"))
    });
    assert!(one.vpe(&["status"]).contains("the BGP session with 2001:db8::2 is down"));
    // Both connect at once, and one connection must win.
    std::thread::scope(|scope| {
        [one, two]
            .map(|host| scope.spawn(|| host.apply(&config(host, "agreed"))))
            .map(|applying| applying.join().unwrap())
    });
    await_each_other(&hosts);
    tcp(a, b, 100_000);
    within(Duration::from_secs(10), "one connection is left", || {
        one.namespace.sh("ss -Htn state established").lines().count() == 1
    });

    one.apply(&one.paired(crate::UDP, ""));
    eventually("without [bgp], the routes go", || two.next_hops("red", "10.0.1.2/32").is_empty());
    assert_eq!(
        (one.vpe(&["show", "bgp"]).trim(), one.next_hops("red", "10.0.2.2/32").len()),
        ("The state has no [bgp].", 0)
    );
}
