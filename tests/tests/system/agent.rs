//! The agent's life, and its commands.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use nix::sys::signal::Signal;
use vpe_tests::traffic::{Stream, connect, exchange, pings, tcp};
use vpe_tests::{Agent, Bed, Engine, Host, eventually, on_both_engines};

use crate::{UDP, UDP6};

on_both_engines!(
    forwarding_outlives_the_agent_and_a_restart_keeps_flows,
    a_bad_file_is_refused_with_its_line_and_changes_nothing,
    unload_leaves_the_host_as_it_was_found,
    an_idle_agent_does_not_spin,
    flows_leave_the_table_when_they_close_or_idle,
);

fn sticky(host: &Host, via: &str) -> String {
    host.paired(via, "").replace("via =", "sticky = true\nvia =")
}

fn forwarding_outlives_the_agent_and_a_restart_keeps_flows(engine: Engine) {
    let bed = Bed::new(engine);
    let [(mut one, a), (_two, b)] = bed.pair(UDP6);
    one.apply(&sticky(&one, UDP6));
    let connection = connect(&a, &b, b.addresses[0]);
    let port = u64::from(connection[0].local_addr().unwrap().port());
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        assert_eq!(one.agent().stop(signal).success(), signal == Signal::SIGTERM);
        assert!(one.refusal(&["status"]).contains("cannot reach the agent"));
        a.sh("ip neighbour flush all");
        tcp(&a, &b, 500_000);

        let stream = Stream::start(&a, &b, b.addresses[0]);
        one.agent().run(&[]);
        assert_eq!(stream.finish(), 0);
        assert!(one.show("flows").iter().any(|flow| flow["source_port"] == port));
    }
    exchange(&connection, 100_000);
}

fn a_bad_file_is_refused_with_its_line_and_changes_nothing(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    let before = (one.vpe(&["status"]), one.show("routes"));
    let good = one.paired(UDP, "");
    let files = [
        (
            good.replace("prefix = 'fd00", "sticy = true\nprefix = 'fd00"),
            "bad.toml:18: unknown key \"sticy\"; did you mean \"sticky\"?",
        ),
        (
            good.replace("label = 100 }", "label = 999 }") + "[[port]]\nname = 'tap1'\nvrf = 'rde'",
            "bad.toml:27: port \"tap1\": vrf: there is no VRF \"rde\"",
        ),
        (good.replace("flows = 16384", "flows = 99"), "[capacity] differs"),
        ("\n".into(), "bad.toml is empty"),
    ];
    for (text, message) in files {
        fs::write(one.path("bad.toml"), text).unwrap();
        let refusal = one.refusal(&["apply", "bad.toml"]);
        assert!(refusal.contains(message), "{refusal}");
    }
    assert!(one.refusal(&["run"]).contains("another agent is using"));
    assert_eq!((one.vpe(&["status"]), one.show("routes")), before);
    assert!(pings(&a, b.addresses[0]));
}

fn unload_leaves_the_host_as_it_was_found(engine: Engine) {
    for stopped in [false, true] {
        let bed = Bed::new(engine);
        let mut host = bed.host(1);
        let guest = host.guest("tap0", 1, 2);
        let namespace = host.namespace.clone();
        let look = || {
            let script = "ip -o link | cut -d' ' -f2-5; ip link | grep -c xdp || true; tc qdisc; ethtool -k eth0; ethtool -k tap0
                          grep . /proc/sys/net/ipv6/conf/*/disable_ipv6";
            namespace.sh(script)
        };
        let before = look();
        host.start(&host.paired(UDP, "mode = 'xdp'"));
        host.apply(&host.paired(UDP, "mode = 'xdp'"));
        vpe_tests::Controller::new(&host)
            .replace(forwarder::proto::State {
                route: vec![vpe_tests::route("red", "10.9.0.0/16", 100)],
                ..Default::default()
            })
            .unwrap();
        assert_ne!(look(), before);
        assert_eq!(
            fs::metadata(host.path("state/api.sock")).unwrap().permissions().mode() & 0o777,
            0o600
        );
        if stopped {
            host.agent().stop(Signal::SIGKILL);
        }
        host.vpe(&["unload"]);
        assert_eq!(look(), before);
        assert!(!host.path("bpf/vpe").exists() && !host.path("state").exists());
        namespace.sh("ip address add 10.0.1.77/24 dev tap0");
        eventually("no program stands between guest and host", || pings(&guest, "10.0.1.77"));
    }
}

fn an_idle_agent_does_not_spin(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    tcp(&a, &b, 100_000);
    let ticks = || -> u64 {
        let stat =
            fs::read_to_string(format!("/proc/{}/stat", one.process.as_ref().unwrap().0.id()))
                .unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
    };
    let before = ticks();
    std::thread::sleep(Duration::from_secs(2));
    assert!(
        ticks() - before < 20,
        "a thread that spins takes up to 200 ticks, and this took {}",
        ticks() - before
    );
}

fn flows_leave_the_table_when_they_close_or_idle(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    one.apply(
        &sticky(&one, UDP).replace("fabric =", "flow_idle = 3\nflow_tcp_closed = 1\nfabric ="),
    );
    let open = connect(&a, &b, b.addresses[0]);
    assert!(pings(&a, b.addresses[1]));
    assert!(one.vpe(&["show", "flows"]).contains("icmpv6"));
    tcp(&a, &b, 1000);
    eventually("only the open connection is left", || one.row("vrfs", "red")["flows"] == 1);
    assert_eq!(one.show("flows")[0]["source_port"], open[0].local_addr().unwrap().port());
}

#[test]
fn debug_logs_each_packets_verdict_from_the_kernel() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    assert!(pings(&a, b.addresses[0]) && !one.log().contains("sent to port"));
    one.agent().stop(Signal::SIGTERM);
    one.agent().run(&["--debug"]);
    assert!(pings(&a, b.addresses[0]));
    eventually("the verdict is logged", || one.log().contains("sent to port"));
}

#[test]
fn pins_of_an_unknown_layout_are_refused_and_keep_forwarding() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    one.agent().stop(Signal::SIGTERM);
    fs::create_dir(one.path("bpf/vpe/tables-v999")).unwrap();
    assert!(
        one.refusal(&["run", "--config", "host.toml"])
            .contains("a layout that this vpe does not know")
    );
    tcp(&a, &b, 1000);
}

#[test]
fn a_pin_folder_off_a_bpf_file_system_names_the_remedy() {
    let agent = Agent::new(&vpe_tests::Namespace::new(), Engine::Xdp, "");
    assert!(agent.refusal(&["run", "--pin-dir", "pins"]).contains("mount -t bpf bpf"));
}

#[test]
fn every_table_prints_for_people() {
    let bed = Bed::new(Engine::Xdp);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    one.apply(&sticky(&one, UDP));
    assert!(pings(&a, b.addresses[0]) && !pings(&a, "10.7.7.7"));
    let expected = [
        ("ports", "tap0 guest red up tc"),
        ("vrfs", "red 100 100 1 6 1/8192 10.0.1.1/24 fd00:1::1/64"),
        ("routes", "red 10.0.2.0/24 file, sticky 192.0.2.2 mpls-udp 100"),
        ("labels", "100 - red -"),
        ("groups", "2 yes src-ip,dst-ip,protocol,src-port,dst-port 192.0.2.2 mpls-udp 100"),
        ("tunnels", "192.0.2.2 up 1500 eth0 192.0.2.2"),
        ("flows", "red icmp 10.0.1.2:"),
        ("drops", "no-route 1 The VRF has no route"),
    ];
    for (table, row) in expected {
        let text = one.vpe(&["show", table]).split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(text.contains(row), "{text}");
    }
    assert!(one.refusal(&["show", "routes", "--vrf", "rde"]).contains("did you mean \"red\"?"));
}
