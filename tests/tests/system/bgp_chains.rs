//! Chains that BGP signals: from intent files, from host files alone, and across domains.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;
use vpe_tests::traffic::{connect, exchange, pings, tcp};
use vpe_tests::{Bed, Engine, Host, Lab, Namespace, Reflector, Speaker, eventually};

use crate::controller::{CAPACITY, controller};

fn signalled(method: &str, example: &str) -> String {
    format!("signalling = '{method}'\nbgp = {{ asn = 65000 }}\n{}", Lab::example(example))
}

/// The example passes, and then an instance is added under traffic and another fails.
fn example(name: &str, engine: Engine) {
    let whole = Lab::example(name);
    let lab = Lab::new(engine, &whole);
    let said = lab.vpe("run", &[]);
    assert!(
        said.contains("2 route reflectors") && said.contains("ok  allowed through chain web-to-db"),
        "{said}"
    );

    let next = lab.file().with_file_name("next.toml");
    fs::write(&next, &whole).unwrap();
    fs::write(lab.file(), whole.replace("  { name = \"fw3\", host = \"host3\" },\n", "")).unwrap();
    assert!(lab.vpe("run", &["--then", next.to_str().unwrap()]).contains("fw3"));
}

#[test]
fn the_sequential_example_runs_and_scales_out() {
    example("sequential", Engine::Xdp);
}

#[test]
fn the_modified_route_example_runs_and_scales_out() {
    example("modified-route", Engine::AfXdp);
}

#[test]
fn the_reoriginate_example_runs_and_scales_out() {
    example("reoriginate", Engine::Xdp);
}

#[test]
fn a_layer_2_chain_and_a_classifier_run_over_a_full_mesh() {
    for (method, example) in [("sequential", "l2-chain"), ("modified-route", "classifier")] {
        assert!(
            Lab::new(Engine::Xdp, &signalled(method, example))
                .vpe("run", &[])
                .contains("ok  allowed through chain")
        );
    }
}

#[test]
fn a_nat_instance_announces_its_pool_from_its_port_and_nothing_else() {
    let intent =
        signalled("reoriginate", "nat").replace("kind = \"nat\"", "kind = 'nat'\nasn = 65100");
    let lab = Lab::new(Engine::Xdp, &intent);
    lab.up(&intent);
    let [pc, server, nat] = ["pc1", "server", "nat1"].map(|name| lab.machine(name));
    (0..12).for_each(|_| exchange(&connect(&pc, &server, [10, 0, 2, 2].into()), 1000));

    let leads = |prefix: &str| {
        let routes = lab.show("host3", "routes");
        routes.iter().any(|route| {
            route["vrf"] == "outbound/firewall/left-out"
                && route["prefix"] == prefix
                && route["via"][0]["remote"] == "192.0.2.1"
        })
    };
    nat.sh("gobgp global rib add 203.0.113.10/31; gobgp global rib add 203.0.113.12/30; gobgp global rib del 203.0.113.8/30");
    eventually("the hosts follow the new pool", || {
        leads("203.0.113.10/31") && !leads("203.0.113.8/30")
    });
    assert!(
        !leads("203.0.113.12/30")
            && lab
                .vpe("exec", &["host1", "vpe", "show", "bgp"])
                .contains("it is outside the port's `accept`")
    );
}

/// A router behind the ports `fw-l` and `fw-r` that counts what it forwards.
fn firewall(host: &Host) -> Namespace {
    let instance = Namespace::new();
    instance.sh("sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv4.conf.default.rp_filter=0 net.ipv4.conf.all.rp_filter=0");
    for (port, side, other, n) in [("fw-l", "left", "right", 1), ("fw-r", "right", "left", 2)] {
        host.namespace.connect(port, &instance, side);
        instance.sh(&format!(
            "ip address add 169.254.{n}.2/30 dev {side}; ip route add default via 169.254.{n}.1 table {n}; ip route add default via fe80::1 dev {side} table {n}
             ip rule add iif {other} lookup {n}; ip -6 rule add iif {other} lookup {n}"
        ));
    }
    instance.sh(
        "nft 'table inet t { counter seen {}; chain f { type filter hook forward priority 0; meta l4proto != tcp accept; \
         ct state established accept; tcp flags syn / syn,ack counter name seen accept; drop; }; }'",
    );
    instance
}

fn connections(firewall: &Namespace) -> u64 {
    let listing: serde_json::Value =
        serde_json::from_str(&firewall.sh("nft --json list counters")).unwrap();
    listing["nftables"][1]["counter"]["packets"].as_u64().unwrap()
}

fn by_hand(method: &str) {
    let bed = Bed::new(Engine::Xdp);
    let clients = &["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
    let _reflector = Speaker::frr_reflector(
        &bed.host(254).namespace,
        Reflector { asn: 65000, number: 254, clients, password: None },
    );
    let mut hosts = [1, 2, 3, 4].map(|number| bed.host(number));
    let [web, db] = [0, 1].map(|index| hosts[index].guest("tap0", index as u8 + 1, 2));
    let firewalls = [&hosts[2], &hosts[3]].map(firewall);
    for (host, name) in hosts.iter_mut().zip(["web", "db", "firewall", "firewall"]) {
        let text = Lab::example(&format!("hosts/{method}/{name}"))
            .replace("192.0.2.3", &format!("192.0.2.{}", host.number));
        host.start(&format!("{CAPACITY}\n{text}"));
    }
    let members = |count: usize| {
        [(&hosts[0], "web", 2), (&hosts[1], "db", 1)].iter().all(|(host, vrf, far)| {
            let prefixes = [
                [format!("10.0.{far}.0/24"), format!("10.0.{far}.2/32")],
                [format!("fd00:{far}::/64"), format!("fd00:{far}::2/128")],
            ];
            prefixes.iter().all(|family| {
                family.iter().map(|prefix| host.next_hops(vrf, prefix).len()).sum::<usize>()
                    == count
            })
        })
    };
    eventually("both firewalls are in the chain", || members(2));
    for host in &hosts[2..] {
        eventually("the firewalls' hosts know the guests", || {
            ["right-out", "left-out"].iter().all(|vrf| {
                host.show("routes")
                    .iter()
                    .filter(|route| route["vrf"] == *vrf && route["origin"] == "bgp")
                    .count()
                    == 2
            })
        });
    }
    // A firewall that sees only one direction of a connection drops it.
    (0..15).for_each(|_| tcp(&web, &db, 10_000));
    let seen = firewalls.each_ref().map(connections);
    assert!(seen[0] + seen[1] == 30 && !seen.contains(&0), "{seen:?}");

    firewalls[0].sh("sysctl -qw net.ipv4.ip_forward=0");
    eventually("the firewall that fails its check is withdrawn", || members(1));
    (0..5).for_each(|_| tcp(&web, &db, 10_000));
    firewalls[1].sh("ip link set left down");
    eventually("no firewall is left", || members(0));
    assert!(
        db.addresses.iter().all(|address| !pings(&web, address)),
        "a packet went round the chain"
    );
}

#[test]
fn flowspec_steers_chosen_flows_through_a_firewall_whose_host_may_restart() {
    let bed = Bed::new(Engine::Xdp);
    let (reflector, clients) = (bed.host(254).namespace, &["192.0.2.1", "192.0.2.2", "192.0.2.3"]);
    let gobgp = Speaker::gobgp_reflector(
        &reflector,
        Reflector { asn: 65000, number: 254, clients, password: None },
    );
    let mut hosts = [1, 2, 3].map(|number| bed.host(number));
    let [web, db] = [0, 1].map(|index| hosts[index].guest("tap0", index as u8 + 1, 2));
    let instance = firewall(&hosts[2]);
    for (host, name) in hosts.iter_mut().zip(["web", "db", "firewall"]) {
        let mut text = Lab::example(&format!("hosts/modified-route/{name}"));
        if name != "firewall" {
            // The zones meet directly, and their policies are for the rules' targets alone.
            text = text
                .replace("\"65000:800\"", "'65000:800', '65000:1', '65000:2'")
                .replace("topology = \"65000:9", "topology = \"65000:19");
            text = text.replace("[\"65000:1\", '", "['").replace("[\"65000:2\", '", "['");
        }
        host.start(&format!("{CAPACITY}\n{text}"));
    }
    for rule in [
        "destination-port ==7000 then accept rt 65000:1901",
        "source-port ==7000 then accept rt 65000:1902",
    ] {
        reflector
            .sh(&format!("gobgp global rib add -a ipv4-l3vpn-flowspec rd 65000:9 match {rule}"));
    }
    eventually("the rules lead to the firewall, which knows the guests", || {
        hosts[..2].iter().all(|host| host.vpe(&["show", "bgp"]).contains("redirects to 192.0.2.3"))
            && [("left-out", "10.0.1.2/32"), ("right-out", "10.0.2.2/32")]
                .iter()
                .all(|(vrf, guest)| !hosts[2].next_hops(vrf, guest).is_empty())
    });
    let [steered, _direct] = [7000, 7001].map(|port| {
        let listener = db.enter(|| TcpListener::bind((db.addresses[0], port))).unwrap();
        let client = web
            .enter(|| {
                TcpStream::connect_timeout(&(db.addresses[0], port).into(), Duration::from_secs(10))
            })
            .unwrap();
        let ends = [client, listener.accept().unwrap().0];
        exchange(&ends, 100_000);
        assert_eq!(connections(&instance), 1, "{port}");
        ends
    });

    // The old programs keep the answers to its checks from an agent that is learning its routes.
    gobgp.process.signal(Signal::SIGSTOP);
    hosts[2].agent().stop(Signal::SIGKILL);
    let resume = || {
        std::thread::sleep(Duration::from_secs(3));
        gobgp.process.signal(Signal::SIGCONT);
    };
    std::thread::scope(|scope| {
        scope.spawn(resume);
        hosts[2].agent().run(&[]);
    });
    eventually("the check passes", || hosts[2].row("ports", "fw-l")["state"] == "up");
    assert!(!hosts[2].log().contains("state=\"failed\""), "{}", hosts[2].log());
    exchange(&steered, 100_000);
}

#[test]
fn host_files_alone_make_sequential_vpns() {
    by_hand("sequential");
}

#[test]
fn host_files_alone_modify_routes() {
    by_hand("modified-route");
}

#[test]
fn host_files_alone_reoriginate_a_topology_route() {
    by_hand("reoriginate");
}

/// A site of one host, `n`, with a firewall between two zones. Its controller is 192.0.2.1`n`0.
fn site(host: &Host, bgp: &str, zones: &str) -> String {
    format!(
        "bgp = {{ {bgp}, controller = '192.0.2.1{0}0' }}\nhost = [{{ name = 'border', address = '192.0.2.{0}', api = '{1}' }}]\n\
         service = [{{ name = 'firewall', instance = [{{ name = 'fw', host = 'border' }}] }}]\n\
         chain = [{{ name = 'across', from = 'near', to = 'far', through = ['firewall'] }}]\n{zones}",
        host.number,
        host.path("state/api.sock").display()
    )
}

fn external(zone: &str, prefix: &str, target: &str) -> String {
    format!(
        "[[external]]\nname = '{zone}-vpn'\nzone = '{zone}'\nhost = 'border'\nprefixes = ['{prefix}']\nimport = ['{target}']\nexport = ['{target}']\n"
    )
}

#[test]
fn two_other_domains_meet_only_through_the_chain() {
    let bed = Bed::new(Engine::Xdp);
    let [(one, a), (two, b)] = [1, 2].map(|number| {
        let mut pe = bed.host(number);
        let guest = pe.guest("tap0", number, 2);
        let vrf = format!("import = ['65001:{number}']\nexport = ['65001:{number}']\n");
        let bgp = format!(
            "[bgp]\nasn = 6500{number}\nneighbor = [{{ address = '192.0.2.130', asn = 65000 }}]"
        );
        pe.start(
            &[
                pe.head(""),
                Host::vrf("vpn", 100, number),
                vrf,
                Host::port("tap0", "vpn", number, 2),
                bgp,
            ]
            .concat(),
        );
        (pe, guest)
    });
    let (mut border, machine) = (bed.host(3), bed.host(130).namespace);
    let instance = firewall(&border);
    border.start(CAPACITY);
    let zones = format!(
        "zone = [{{ name = 'near' }}, {{ name = 'far' }}]\n{}{}",
        external("near", "10.0.1.0/24", "65001:1"),
        external("far", "10.0.0.0/8", "65001:2")
    );
    let intent = border.path("intent.toml");
    fs::write(&intent, site(&border, "asn = 65000, neighbor = [{ address = '192.0.2.1', asn = 65001 }, { address = '192.0.2.2', asn = 65002 }]", &zones)).unwrap();
    let mut first = controller(&machine, &intent);
    eventually("the chain joins the VPNs", || pings(&a, b.addresses[0]));
    exchange(&connect(&a, &b, b.addresses[0]), 100_000);
    assert_eq!(connections(&instance), 1);
    let shown = one.bgp();
    let route = shown["routes"]
        .as_array()
        .unwrap()
        .iter()
        .find(|route| route["prefix"] == "10.0.2.2/32")
        .unwrap();
    assert_eq!(
        (&route["next_hop"], &route["targets"]),
        (&"192.0.2.3".into(), &serde_json::json!(["65001:1"]))
    );

    let stream = vpe_tests::traffic::Stream::start(&a, &b, b.addresses[0]);
    let sessions = |pe: &Host| pe.peer("192.0.2.130")["established_count"].as_u64();
    let before = [&one, &two].map(|pe| (pe, sessions(pe)));
    first.stop(Signal::SIGKILL);
    let _second = controller(&machine, &intent);
    eventually("the new controller has told both", || {
        before.iter().all(|(pe, count)| {
            sessions(pe) > *count && pe.peer("192.0.2.130")["awaited"] == serde_json::json!([])
        })
    });
    assert_eq!(stream.finish(), 0);

    b.sh("ip link set eth0 down");
    eventually("the withdrawal crosses too", || one.next_hops("vpn", "10.0.2.2/32").is_empty());

    assert_eq!(two.next_hops("vpn", "10.0.1.2/32").len(), 1);
    let inner = format!(
        "host = [{{ name = 'inner', address = '192.0.2.1', api = '{}' }}, ",
        border.path("absent.sock").display()
    );
    fs::write(&intent, fs::read_to_string(&intent).unwrap().replace("host = [", &inner)).unwrap();
    eventually("another domain cannot name a host of ours as its next hop", || {
        two.next_hops("vpn", "10.0.1.2/32").is_empty()
    });
}

#[test]
fn two_controllers_federate_and_traffic_crosses_both_their_chains() {
    let bed = Bed::new(Engine::Xdp);
    let [(_one, a, first, _), (_two, b, second, _)] = &[1, 2].map(|n| {
        let (mut host, other) = (bed.host(n), 3 - n);
        let (guest, instance) = (host.guest("tap0", n, 2), firewall(&host));
        host.start(CAPACITY);
        // The first site's chain leads out to the second site, whose chain leads in to its guest.
        let [own, theirs] = if n == 1 { ["near", "far"] } else { ["far", "near"] };
        let zones = format!(
            "zone = [{{ name = '{own}', subnets = ['10.0.{n}.0/24', 'fd00:{n}::/64'] }}, {{ name = '{theirs}' }}]\n\
             guest = [{{ name = 'guest', zone = '{own}', host = 'border', port = 'tap0', addresses = ['10.0.{n}.2', 'fd00:{n}::2'] }}]\n{}",
            external(theirs, "0.0.0.0/0', '::/0", "64999:1")
        );
        let bgp = format!("asn = 6500{n}, neighbor = [{{ address = '192.0.2.1{other}0', asn = 6500{other} }}]");
        fs::write(host.path("intent.toml"), site(&host, &bgp, &zones)).unwrap();
        let process = controller(&bed.host(100 + 10 * n).namespace, &host.path("intent.toml"));
        (host, guest, instance, process)
    });
    b.addresses.iter().for_each(|address| eventually("the sites are joined", || pings(a, address)));
    tcp(a, b, 100_000);
    assert_eq!([first, second].map(connections), [2, 2]);
}
