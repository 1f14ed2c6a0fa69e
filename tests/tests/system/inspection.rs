//! `vpe explain`, `vpe trace`, mirrors, `vpe top` and the metrics.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::Value;
use vpe_tests::traffic::{Stream, connect, datagrams, pings, tcp, udp_socket};
use vpe_tests::{Agent, Bed, Engine, Host, Lab, Process, Wire, on_both_engines, vpe};

use crate::{UDP, count_sound, tshark};

on_both_engines!(
    a_trace_shows_each_packet_once_as_it_came_and_as_it_left,
    a_mirror_gets_finished_frames_both_ways
);

#[track_caller]
fn has_in_order(text: &str, parts: &[&str]) {
    let found = parts
        .iter()
        .try_fold(text, |rest, part| rest.split_once(part).map(|(_, rest)| rest).ok_or(part));
    assert!(found.is_ok(), "{:?} is missing from:\n{text}", found.unwrap_err());
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn explain_tells_each_decision_and_changes_nothing() {
    let bed = Bed::new(Engine::Xdp);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    let members = "label = 100 }, { remote = '192.0.2.2', label = 100, encap = 'mpls-gre' }, { remote = '203.0.113.9', label = 100 }";
    let rules = "rule = [{ protocol = 'tcp', destination_ports = [23], action = 'drop' }, { protocol = 'tcp', action = 'pass' }]\ngateways";
    one.apply(
        &one.paired(UDP, "")
            .replace("via =", "sticky = true\nvia =")
            .replace("label = 100 }", members)
            .replace("gateways", rules),
    );
    let connection = connect(&a, &b, b.addresses[0]);
    let explain = |line: &str| one.vpe(&words(&format!("explain {line}")));
    let look = || (one.show("flows").len(), one.count("denied"), one.count("no-route"));
    let before = look();

    let new = [
        "in     tap0, of VRF red: tcp 10.0.1.2:4000 > 10.0.2.2:443",
        "rule 2 of VRF red passes it",
        "10.0.2.0/24 in VRF red, from the host file, leads to sticky group",
        "is new, and would get an entry",
        "wins among 2 on the hash of src-ip",
        "203.0.113.9 mpls-udp 100 is down",
        "out    eth0: ",
        "192.0.2.1",
        "mpls 100 | tcp 10.0.1.2:4000 > 10.0.2.2:443 syn ttl 63",
    ];
    (0..2).for_each(|_| has_in_order(&explain("--from tap0 tcp 10.0.1.2:4000 10.0.2.2:443"), &new));
    let (from, to) = (connection[0].local_addr().unwrap(), connection[0].peer_addr().unwrap());
    let flow =
        one.show("flows").into_iter().find(|flow| flow["source_port"] == from.port()).unwrap();
    let member = format!(
        "192.0.2.2 {} 100, as the flow's entry says",
        flow["via"]["encap"].as_str().unwrap()
    );
    let cases = [
        (format!("--from tap0 tcp {from} {to}"), vec!["it has an entry", &member]),
        (
            "--from tap0 tcp 10.0.1.2:4000 10.0.2.2:23".into(),
            vec!["rule 1 of VRF red drops it", "drop   denied"],
        ),
        ("--from tap0 udp 10.0.1.9:1 10.0.2.2:2".into(), vec!["drop   forged-source"]),
        (
            "--from tap0 icmp fd00:1::2 fd00:7::7".into(),
            vec!["VRF red has none for fd00:7::7", "drop   no-route"],
        ),
        ("--from tap0 --size 1500 udp 10.0.1.2:1 10.0.2.2:2".into(), vec!["drop   too-big"]),
        (
            "--from eth0 --remote 192.0.2.2 --label 100 udp 10.0.2.2:1 10.0.1.2:2".into(),
            vec![
                "leads into VRF red",
                "from a port's addresses",
                "its replies would get an entry",
                "out    tap0",
            ],
        ),
        (
            "--from eth0 --remote 192.0.2.2 --label 777 udp 10.0.2.2:1 10.0.1.2:2 --json".into(),
            vec!["\"drop_reason\": \"unknown-label\""],
        ),
    ];
    cases.iter().for_each(|(line, parts)| has_in_order(&explain(line), parts));
    assert_eq!(look(), before);
    assert!(
        one.refusal(&words("explain --from tpa0 icmp 10.0.1.2 10.0.2.2"))
            .contains("did you mean \"tap0\"?")
    );
}

#[test]
fn explain_follows_a_flow_through_a_chain_and_back_by_the_same_instances() {
    for example in ["scale-out", "nat", "l2-chain"] {
        let lab = Lab::new(Engine::Xdp, "");
        lab.up(&Lab::example(example));
        let intent: Value = toml::from_str(&Lab::example(example)).unwrap();
        let guest = |end: &str| {
            intent["guest"]
                .as_array()
                .unwrap()
                .iter()
                .find(|guest| guest["zone"] == intent["chain"][0][end])
                .unwrap()
        };
        let [[from, source], [to, destination]] = ["from", "to"].map(|end| {
            [&guest(end)["name"], &guest(end)["addresses"][0]].map(|text| text.as_str().unwrap())
        });
        let explain = |port: u16, flags: &str| {
            let line = format!(
                "explain --from {from} tcp {source}:{port} {destination}:443 {flags}--intent"
            );
            let output = Command::new(vpe()).args(words(&line)).arg(lab.file()).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap()
        };
        has_in_order(
            &explain(4000, ""),
            &[
                "host host",
                "instance ",
                "reply at instance ",
                &format!("It reaches {to}, and the reply reaches {from}."),
            ],
        );
        let mut used = std::collections::BTreeSet::new();
        for port in 4000..4024 {
            let journey: Value = serde_json::from_str(&explain(port, "--json ")).unwrap();
            let hops =
                journey["hops"].as_array().unwrap().iter().filter(|hop| hop["kind"] == "instance");
            let names: Vec<String> = hops.map(|hop| hop["name"].to_string()).collect();
            assert!(
                names.iter().eq(names.iter().rev()) && journey["reply_delivered_to"] == from,
                "{journey:#}"
            );
            used.extend(names);
        }
        assert!(used.len() >= if example == "l2-chain" { 1 } else { 3 }, "{example}: {used:?}");
    }
}

/// What `vpe trace` prints of `traffic`.
fn traced(agent: &Agent, flags: &str, traffic: impl FnOnce()) -> String {
    let mut trace = Process::spawn(
        agent
            .command(&words(&format!("trace {flags}")))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped()),
    );
    let mut remarks = BufReader::new(trace.0.stderr.take().unwrap()).lines();
    assert!(remarks.next().unwrap().unwrap().contains("tracing"));
    traffic();
    std::thread::sleep(std::time::Duration::from_millis(700));
    assert!(trace.stop(Signal::SIGINT).success());
    std::io::read_to_string(trace.0.stdout.take().unwrap()).unwrap()
}

fn a_trace_shows_each_packet_once_as_it_came_and_as_it_left(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    assert!(pings(&a, b.addresses[0]));
    let sockets = [udp_socket(&a, 7001), udp_socket(&b, 7002)];
    let traffic = || {
        sockets[0].send_to(b"there", (b.addresses[0], 7002)).unwrap();
        assert_eq!(datagrams(&sockets[1]).len(), 1);
        sockets[1].send_to(b"and back", (a.addresses[0], 7001)).unwrap();
        sockets[0].send_to(b"lost", "10.7.7.7:7003").unwrap();
    };
    let text = traced(&one, "--vrf red --address 10.0.2.0/24", traffic);
    let (there, back) = ("udp 10.0.1.2:7001 > 10.0.2.2:7002", "udp 10.0.2.2:7002 > 10.0.1.2:7001");
    let lines = [
        &*format!("tap0 in  {there} ttl 64; 47 bytes; VRF red, on to eth0"),
        "eth0 out udp 192.0.2.1:",
        &format!("mpls 100 | {there} ttl 63"),
        "eth0 in ",
        &format!("tap0 out {back} ttl 62"),
    ];
    has_in_order(&text, &lines);
    assert_eq!(text.lines().count(), 4, "{text}");
    let drops: Value =
        serde_json::from_str(&traced(&one, "--port tap0 --reason no-route --json", traffic))
            .unwrap();
    assert!(
        drops["drop_reason"] == "no-route"
            && drops["frame"].as_str().unwrap().ends_with("6c6f7374"),
        "{drops}"
    );
    assert_eq!(traced(&one, "--port eth0 --drops", traffic), "");

    traced(&one, "--address 10.0.0.0/8 --write all.pcapng", traffic);
    let fields = tshark(
        &one.path("all.pcapng"),
        &words(
            "-Tfields -eframe.interface_name -eframe.packet_flags_direction -empls.label -eframe.comment -eframe.time_epoch",
        ),
    );
    has_in_order(&fields, &["tap0\t0x00000001\t\tVRF red, on to eth0", "eth0\t0x00000002\t100\t"]);
    let time: f64 = fields.split_whitespace().last().unwrap().parse().unwrap();
    assert!(
        fields.contains("dropped: no-route")
            && (std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - time).abs() < 120.0,
        "{fields}"
    );
    assert!(one.refusal(&words("trace --reason no-rout")).contains("did you mean \"no-route\"?"));
}

fn a_mirror_gets_finished_frames_both_ways(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    let (analyser, collector) = (one.guest("tap1", 9, 2), bed.host(3).namespace);
    collector.sh("ip link add vxlan0 up type vxlan id 77 dstport 4789");
    for (mirror, namespace, interface) in [
        ("port = 'tap1'", &*analyser, "eth0"),
        ("remote = '192.0.2.3', vni = 77", &collector, "vxlan0"),
    ] {
        one.apply(
            &[
                one.paired(UDP, &format!("mirror = {{ {mirror} }}")),
                Host::vrf("watch", 900, 9),
                Host::port("tap1", "watch", 9, 2),
            ]
            .concat(),
        );
        collector.sh("ping -c1 192.0.2.1");
        let wires = [Wire::open(namespace, interface), bed.wire(1)];
        tcp(&a, &b, 30_000);
        let [copies, originals] = wires.map(|wire| wire.frames());
        for (direction, tunnel) in [
            ("ip.src == 10.0.1.2", "ip.dst == 192.0.2.2"),
            ("ipv6.src == fd00:2::2", "ip.src == 192.0.2.2"),
        ] {
            let originals: Vec<_> = originals
                .iter()
                .filter(|frame| frame[29] != 3 && frame[33] != 3)
                .cloned()
                .collect();
            let sent = count_sound(&originals, &format!("tcp.len > 0 && {direction} && {tunnel}"));
            assert!(
                sent > 20 && count_sound(&copies, &format!("tcp.len > 0 && {direction}")) == sent,
                "{mirror}: {direction}"
            );
        }
    }
}

#[test]
fn top_shows_rates_by_port_vrf_member_and_reason() {
    let bed = Bed::new(Engine::Xdp);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    one.apply(&one.paired(UDP, "").replace(
        "label = 100 }",
        "label = 100 }, { remote = '192.0.2.2', label = 999, priority = 1 }",
    ));
    let streams =
        [Stream::start(&a, &b, b.addresses[0]), Stream::start(&a, &b, [10, 7, 7, 7].into())];
    let reading: Value = serde_json::from_str(&one.vpe(&words("top --count 1 --json"))).unwrap();
    let text = one.vpe(&words("top --count 1 --interval 0.2"));
    let _ = streams.map(Stream::finish);
    let rate = |table: &str, name: &str, column: &str| {
        reading[table]
            .as_array()
            .unwrap()
            .iter()
            .find(|row| row["name"].as_str().unwrap().contains(name))
            .unwrap()[column]
            .as_f64()
            .unwrap()
    };
    let (sent, dropped) =
        (rate("members", "mpls-udp 100", "tx_packets"), rate("drops", "no-route", "rx_packets"));
    assert!(
        (20.0..1100.0).contains(&sent)
            && dropped > 20.0
            && rate("members", "999", "tx_packets") == 0.0,
        "{reading}"
    );
    assert!(
        rate("vrfs", "red", "rx_packets") == rate("ports", "tap0", "rx_packets")
            && rate("ports", "eth0", "tx_bits") > 8.0 * 40.0 * sent,
        "{reading}"
    );
    has_in_order(
        &text,
        &["PORT", "tap0", "VRF", "red", "MEMBER", "192.0.2.2 mpls-udp 100", "DROP", "no-route"],
    );
}

#[test]
fn metrics_are_off_by_default_and_pass_promtool_whatever_the_names() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    assert_eq!(one.namespace.sh("ss -Htln"), "");
    let bgp = "[bgp]\nasn = 65000\nneighbor = [{ address = '192.0.2.2', asn = 65000 }]";
    one.apply(&(one.paired(UDP, "").replace("'red'", r#"'r"} 1 \n#{é'"#) + bgp));
    one.agent().stop(Signal::SIGTERM);
    std::fs::remove_dir_all(one.path("bpf/vpe")).unwrap();
    one.agent().run(&words("--metrics 127.0.0.1:9642 --log-format json"));
    assert!(pings(&a, b.addresses[0]) && !pings(&a, "10.7.7.7"));
    let get = |path: &str| {
        let (mut stream, mut text) = (
            one.namespace.enter(|| std::net::TcpStream::connect("127.0.0.1:9642")).unwrap(),
            String::new(),
        );
        write!(stream, "GET {path} HTTP/1.1\r\nHost: vpe\r\n\r\n")
            .and_then(|()| stream.read_to_string(&mut text))
            .unwrap();
        text
    };
    let response = get("/metrics");
    has_in_order(
        &response,
        &[
            "200 OK",
            "vpe_forwarding 1",
            "vpe_drops_total{reason=\"no-route\"} 1",
            r#"vpe_port_up{port="tap0",vrf="r\"} 1 \\n#{é"} 1"#,
            "vpe_bgp_peer_up{peer=\"192.0.2.2\"} 0",
        ],
    );
    std::fs::write(one.path("metrics"), response.split_once("\r\n\r\n").unwrap().1).unwrap();
    one.namespace.sh(&format!("promtool check metrics < {}", one.path("metrics").display()));
    assert!(get("/").contains("404"));
    assert!(
        one.log()
            .lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .any(|line| line["message"] == "port" && line["name"] == "tap0")
    );
}
