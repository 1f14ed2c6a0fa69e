//! Chains that change, and fail, under traffic.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use vpe_tests::traffic::{Stream, connect, datagrams, exchange, pings, udp_socket};
use vpe_tests::{Engine, Lab, Namespace, eventually, on_both_engines};

on_both_engines!(
    a_thousand_connections_outlive_added_drained_and_killed_instances,
    inserting_a_service_and_an_instance_loses_no_packet,
);

const DB: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 2, 2));

/// The firewall that each connection is pinned to, from the hosts' flow tables.
fn firewalls(lab: &Lab) -> BTreeMap<[u64; 2], String> {
    let flows = ["host2", "host3"].into_iter().flat_map(|host| lab.show(host, "flows"));
    let pinned = |flow: serde_json::Value| {
        let instance = flow["via"]["port"]
            .as_str()?
            .strip_suffix("-l")
            .filter(|name| name.starts_with("fw"))?;
        Some((
            [flow["source_port"].as_u64()?, flow["destination_port"].as_u64()?],
            instance.to_owned(),
        ))
    };
    flows.filter_map(pinned).collect()
}

fn ports(connection: &[TcpStream; 2]) -> [u64; 2] {
    connection.each_ref().map(|end| end.local_addr().unwrap().port().into())
}

/// Sends a byte each way on every connection at once, and counts those that carry it.
fn working(connections: &[[TcpStream; 2]], patience: Duration) -> usize {
    let mut alive: Vec<&[TcpStream; 2]> = connections.iter().collect();
    for (from, to) in [(0, 1), (1, 0)] {
        alive.retain(|ends| (&ends[from]).write_all(b"x").is_ok());
        let deadline = Instant::now() + patience;
        alive.retain(|ends| {
            let left =
                deadline.saturating_duration_since(Instant::now()).max(Duration::from_micros(1));
            ends[to]
                .set_read_timeout(Some(left))
                .and_then(|()| (&ends[to]).read_exact(&mut [0]))
                .is_ok()
        });
    }
    alive.len()
}

/// The instances that host 2 spreads new flows over.
fn has_member(lab: &Lab, name: &str) -> bool {
    lab.show("host2", "routes").iter().any(|route| route["via"].to_string().contains(name))
}

fn a_thousand_connections_outlive_added_drained_and_killed_instances(engine: Engine) {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let (lab, scaled) = (Lab::new(engine, ""), Lab::example("scale-out"));
    lab.up(&Lab::example("chain"));
    let (web, db) = (lab.machine("web1"), lab.machine("db1"));
    let open = |count| (0..count).map(|_| connect(&web, &db, DB)).collect::<Vec<_>>();
    let all_work = |connections: &[[TcpStream; 2]]| {
        assert_eq!(working(connections, Duration::from_secs(20)), connections.len())
    };
    let mut connections = open(200);

    // Connections are opened and used all through the change.
    std::thread::scope(|scope| {
        let change = scope.spawn(|| lab.up(&scaled));
        while !change.is_finished() {
            connections.extend(open(usize::from(connections.len() < 300)));
            all_work(&connections);
        }
    });
    connections.extend(open(300 - connections.len()));
    let later = open(600);
    let pinned = firewalls(&lab);
    for name in ["fw1", "fw2", "fw3"] {
        let count = later.iter().filter(|connection| pinned[&ports(connection)] == name).count();
        assert!(
            (150..=250).contains(&count),
            "figure 8 gives thirds, and {name} has {count} of 600"
        );
    }
    connections.extend(later);
    all_work(&connections);

    lab.up(&scaled.replace("name = \"fw1\",", "name = \"fw1\", drain = true,"));
    connections.extend(open(100));
    all_work(&connections);
    let pinned = firewalls(&lab);
    assert!(connections[900..].iter().all(|connection| pinned[&ports(connection)] != "fw1"));
    for instance in ["fw1", "fw2", "fw3", "ids1", "ids2"] {
        assert!(
            lab.machine(instance).sh("nft list counter inet lab refused").contains("packets 0 "),
            "{instance} saw half a flow"
        );
    }

    // It hangs with its links up, so only the ping can tell.
    lab.machine("fw2").sh("echo 0 > /proc/sys/net/ipv4/ip_forward");
    eventually("the instance is out", || !has_member(&lab, "fw2-l"));
    let (doomed, spared): (Vec<_>, Vec<_>) =
        connections.into_iter().partition(|connection| pinned[&ports(connection)] == "fw2");
    all_work(&spared);
    assert!(doomed.len() > 200);
    assert_eq!(working(&doomed, Duration::from_secs(1)), 0);
    all_work(&open(50));
}

/// Streams that each hash to their own members.
fn streams(from: &Namespace, to: &Namespace) -> Vec<Stream> {
    (0..4).map(|_| Stream::start(from, to, DB)).collect()
}

fn inserting_a_service_and_an_instance_loses_no_packet(engine: Engine) {
    let (lab, chain) = (Lab::new(engine, ""), Lab::example("chain"));
    let with = |services: &str, intent: &str| {
        intent
            .replace("through = [\"firewall\", \"inspector\"]", &format!("through = [{services}]"))
    };
    lab.up(&with("'firewall'", &chain));
    let (web, db) = (lab.machine("web1"), lab.machine("db1"));
    let steps = [
        chain.clone(),
        Lab::example("scale-out"),
        with("'inspector', 'firewall'", &chain),
        with("", &chain),
        chain.clone(),
    ];
    for (number, intent) in steps.iter().enumerate() {
        // Swapping two services has no order that keeps every packet, so that step is not measured.
        let running = if number == 2 { Vec::new() } else { streams(&web, &db) };
        lab.up(intent);
        assert_eq!(running.into_iter().map(Stream::finish).sum::<usize>(), 0, "step {number}");
    }
    exchange(&connect(&web, &db, DB), 1000);
}

/// How many of 100 new flows reach the far guest.
fn arriving(web: &Namespace, db: &Namespace) -> usize {
    let receiver = udp_socket(db, 7000);
    (0..100).for_each(|_| drop(udp_socket(web, 0).send_to(b"x", (DB, 7000))));
    datagrams(&receiver).len()
}

#[test]
fn a_service_with_no_live_instance_drops_unless_it_may_be_bypassed() {
    let lab = Lab::new(Engine::Xdp, "");
    let standby = Lab::example("chain").replace(
        "host = \"host3\" }]",
        "host = \"host3\" }, { name = \"ids2\", host = \"host1\", standby = true }]",
    );
    lab.up(&standby);
    let (web, db) = (lab.machine("web1"), lab.machine("db1"));
    let carried =
        |name| !lab.machine(name).sh("nft list counter inet lab forwarded").contains("packets 0 ");
    assert!(arriving(&web, &db) == 100 && !carried("ids2"));

    lab.machine("ids1").sh("ip link set right down");
    eventually("the standby takes over", || arriving(&web, &db) == 100 && carried("ids2"));
    lab.machine("ids2").sh("echo 0 > /proc/sys/net/ipv4/ip_forward");
    eventually("the route discards", || {
        lab.show("host2", "routes")
            .iter()
            .any(|route| route["prefix"] == "10.0.2.0/24" && route["via"] == serde_json::json!([]))
    });
    assert_eq!(arriving(&web, &db), 0);

    lab.machine("ids1").sh("ip link set right up");
    lab.up(
        &standby.replace("name = \"inspector\"", "name = \"inspector\"\non_failure = \"bypass\"")
    );
    for instance in ["ids1", "ids2"] {
        lab.machine(instance).sh("ip link set left down");
    }
    eventually("traffic goes round the service", || arriving(&web, &db) == 100);
    exchange(&connect(&web, &db, DB), 100_000);
}

#[test]
fn bfd_takes_a_dead_host_out_without_the_controller() {
    let lab = Lab::new(Engine::Xdp, "");
    lab.up(&Lab::example("scale-out"));
    let (web, db, switch) = (lab.machine("web1"), lab.machine("db1"), lab.machine("lab.switch"));
    let tunnel = |host| {
        lab.show(host, "tunnels")
            .into_iter()
            .find(|tunnel| tunnel["remote"] == "192.0.2.3")
            .unwrap()
    };
    eventually("the sessions are up", || {
        ["host1", "host2", "host4"].into_iter().all(|host| tunnel(host)["bfd"] == true)
    });
    // The lab's controller is the one process in the switch.
    switch.sh("kill -KILL $(cat /run/vpe-lab/$(ip netns identify | cut -d- -f1)/lab.switch.pid | cut -d' ' -f1)");

    lab.machine("host3").sh("ip link set eth0 down");
    eventually("the host is out", || {
        ["host1", "host2", "host4"].into_iter().all(|host| tunnel(host)["state"] == "bfd-down")
    });
    assert_eq!(arriving(&web, &db), 100);
    (0..20).for_each(|_| exchange(&connect(&web, &db, DB), 1000));
}

#[test]
fn a_zone_that_may_open_nothing_still_answers() {
    let lab = Lab::new(Engine::Xdp, "");
    lab.up(&Lab::example("chain")
        .replace("name = \"db\"", "name = 'db'\nrule = [{ action = 'drop' }]")
        .replace("\"firewall\", \"inspector\"", ""));
    let (web, db) = (lab.machine("web1"), lab.machine("db1"));
    exchange(&connect(&web, &db, DB), 100_000);
    assert!(!pings(&db, "10.0.1.2"));
}

/// Figure 9: the classifier is a router that sends port 7001 out of one port and the rest out of
/// another. Each port is a zone with a chain of its own, and both have the subscribers behind them.
#[test]
fn a_classifier_guest_with_several_ports_gets_each_reply_on_the_port_that_it_chose() {
    let lane = |name: &str, n: u8| {
        format!(
            "[[zone]]\nname = '{name}'\nsubnets = ['10.0.{n}.0/24']\n\
             [[guest]]\nname = 'dpi-{name}'\nmachine = 'dpi'\nzone = '{name}'\nhost = 'host1'\naddresses = ['10.0.{n}.2']\nroutes = ['10.0.1.0/24']\n\
             [[service]]\nname = '{name}-firewall'\ninstance = [{{ name = '{name}1', host = 'host2' }}]\n\
             [[chain]]\nname = '{name}-out'\nfrom = '{name}'\nto = 'outside'\nthrough = ['{name}-firewall']\n"
        )
    };
    let rest = "[[host]]\nname = 'host1'\naddress = '192.0.2.1'\n[[host]]\nname = 'host2'\naddress = '192.0.2.2'\n\
                [[zone]]\nname = 'subscribers'\nsubnets = ['10.0.1.0/24']\n[[zone]]\nname = 'outside'\nsubnets = ['10.0.2.0/24']\n\
                [[guest]]\nname = 'phone'\nzone = 'subscribers'\nhost = 'host2'\naddresses = ['10.0.1.2']\n\
                [[guest]]\nname = 'dpi-in'\nmachine = 'dpi'\nzone = 'subscribers'\nhost = 'host1'\naddresses = ['10.0.1.9']\nroutes = ['0.0.0.0/0']\n\
                [[guest]]\nname = 'server'\nzone = 'outside'\nhost = 'host2'\naddresses = ['10.0.2.2']\n";
    let lab = Lab::new(Engine::Xdp, "");
    lab.up(&[rest, &lane("gold", 11), &lane("silver", 12)].concat());
    lab.machine("dpi").sh("ip route add 10.0.2.0/24 via 10.0.12.1; ip route add 10.0.2.0/24 via 10.0.11.1 table 11; ip rule add ipproto udp dport 7001 lookup 11");
    let (phone, server) = (lab.machine("phone"), lab.machine("server"));
    assert!(pings(&phone, DB));

    for (port, packets) in [(7001, [40, 0]), (7002, [40, 40])] {
        let server = udp_socket(&server, port);
        for client in (0..20).map(|_| udp_socket(&phone, 0)) {
            client.send_to(b"request", (DB, port)).unwrap();
            server.send_to(b"reply", server.recv_from(&mut [0; 8]).unwrap().1).unwrap();
            assert_eq!(client.recv(&mut [0; 8]).unwrap(), 5);
        }
        for (instance, packets) in ["gold1", "silver1"].into_iter().zip(packets) {
            assert!(
                lab.machine(instance)
                    .sh("nft list counter inet lab forwarded")
                    .contains(&format!("packets {packets} ")),
                "{instance}"
            );
        }
    }
}
