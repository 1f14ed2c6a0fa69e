//! `vpe lab`, and through its checks every kind of chain with real services.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;
use vpe_tests::{Engine, Lab, Namespace, Process, eventually, on_both_engines};

on_both_engines!(
    two_zones,
    chain_scaled_out_under_traffic,
    transparent,
    nat,
    classifier,
    layer_two_chain
);

/// Runs a lab, which must pass and report each of `lines`.
#[track_caller]
fn passes(engine: Engine, intent: &str, arguments: &[&str], lines: &[&str]) {
    let output = Lab::new(engine, intent).vpe("run", arguments);
    assert!(lines.iter().all(|line| output.contains(line)), "{output}");
}

fn two_zones(engine: Engine) {
    let lines = [
        "within zones: 4 pairs",
        "forbidden, and nothing arrived: 8 pairs",
        "xdp-native",
        "MPLS      label",
        "\"red1\"",
    ];
    passes(engine, &Lab::example("two-zones"), &["--show"], &lines);
}

fn chain_scaled_out_under_traffic(engine: Engine) {
    let next = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/scale-out.toml");
    passes(
        engine,
        &Lab::example("chain"),
        &["--then", next],
        &["no connection broke", "fw1       host2  100%", ", fw3 "],
    );
}

fn transparent(engine: Engine) {
    passes(
        engine,
        &Lab::example("transparent"),
        &[],
        &["counted by tap1", ", tap2 ", "opened backwards"],
    );
}

fn nat(engine: Engine) {
    passes(engine, &Lab::example("nat"), &[], &["counted by nat1", ", nat3 ", ", fw2 "]);
}

fn classifier(engine: Engine) {
    passes(
        engine,
        &Lab::example("classifier"),
        &[],
        &[
            "chain web: 2 pairs",
            "chain voice: 2 pairs",
            "chain rest: 2",
            "chain locked-down: 1 pair",
        ],
    );
}

fn layer_two_chain(engine: Engine) {
    passes(
        engine,
        &Lab::example("l2-chain"),
        &[],
        &["chain office-to-plant: 4 pairs; packets counted by bridge1"],
    );
}

#[test]
fn figure_8_passes_with_every_variant_of_routes_and_over_ipv6() {
    let far = "[[guest]]\nname = 'db2'\nzone = 'db'\nhost = 'host1'\naddresses = ['10.0.2.3', 'fd00:2::3']\n";
    for keys in [
        "",
        "routes = 'default'",
        "routes = 'large-prefix'\nlarge_prefixes = ['10.0.0.0/23', 'fd00::/31']\nencap = 'vxlan'",
    ] {
        let intent = format!("{}{keys}\n{far}", Lab::example("scale-out"));
        let intent =
            if keys.is_empty() { intent.replace("192.0.2.", "2001:db8::") } else { intent };
        passes(Engine::Xdp, &intent, &[], &["chain web-to-db: 4 pairs"]);
    }
}

#[test]
fn a_layer_two_chain_passes_over_vxlan_with_default_routes() {
    let intent = Lab::example("l2-chain").replace("encap = \"mpls-udp\"", "routes = \"default\"");
    passes(Engine::Xdp, &intent, &[], &["chain office-to-plant: 4 pairs"]);
}

#[test]
fn a_chain_may_be_one_way_or_have_other_services_on_the_way_back() {
    let chain = Lab::example("chain");
    passes(
        Engine::Xdp,
        &format!("{chain}one_way = true"),
        &[],
        &["chain web-to-db: 2 pairs", "forbidden, and nothing arrived: 2 pairs"],
    );
    let stateless = chain
        .replace("name = \"inspector\"", "name = \"inspector\"\nstateful = false")
        .replace(", \"inspector\"]", "]");
    passes(
        Engine::Xdp,
        &format!("{stateless}back = ['inspector', 'firewall']"),
        &[],
        &["counted by fw1", ", ids1 "],
    );
}

#[test]
fn tenants_with_the_same_addresses_each_have_their_own_chain() {
    let chain = Lab::example("chain");
    let mut twin =
        chain[chain.find("[[zone]]").unwrap()..].replace("subnets", "tenant = \"second\"\nsubnets");
    for name in ["web", "db", "firewall", "inspector", "fw", "ids"] {
        twin = twin.replace(&format!("\"{name}"), &format!("\"x{name}"));
    }
    passes(
        Engine::Xdp,
        &(chain + &twin),
        &[],
        &[
            "chain web-to-db: 2 pairs",
            "chain xweb-to-db: 2 pairs",
            "forbidden, and nothing arrived",
        ],
    );
}

/// The machines and files of labs whose names start like `namespace`.
fn remains(namespace: &str) -> Vec<String> {
    let (lab, _) = namespace.split_once('-').unwrap();
    let names = ["/run/netns", "/run/vpe-lab"]
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(folder).into_iter().flatten().flatten());
    let mounts = std::fs::read_to_string("/proc/mounts").unwrap();
    let all = names
        .map(|entry| entry.path().display().to_string())
        .chain(mounts.lines().map(str::to_owned));
    all.filter(|name| name.contains(lab)).collect()
}

#[test]
fn a_lab_has_small_tables_and_changes_nothing_where_it_is_started() {
    let (outside, lab) = (Namespace::new(), Lab::new(Engine::Xdp, &Lab::example("two-zones")));
    let look = || {
        outside.sh("ip -d address; ip route show table all; nft list ruleset; cat /proc/sys/net/ipv4/ip_forward")
    };
    let (before, command) = (look(), |verb| {
        format!("{} lab {verb} {}", vpe_tests::vpe().display(), lab.file().display())
    });
    outside.sh(&command("up"));
    assert_eq!(look(), before);
    let status: serde_json::Value =
        serde_json::from_str(&lab.vpe("exec", &["host1", "vpe", "status", "--json"])).unwrap();
    assert!((1..30_000_000).contains(&status["table_bytes"].as_u64().unwrap()), "{status}");

    let name = lab.vpe("exec", &["host1", "ip", "netns", "identify"]);
    let agent = outside.sh(&format!("ip netns pids {name}"));
    outside.sh(&command("down"));
    assert_eq!(remains(&name), [""; 0]);
    assert!(
        !std::fs::read_to_string(format!("/proc/{}/stat", agent.trim()))
            .is_ok_and(|stat| !stat.contains(") Z"))
    );
}

#[test]
fn ctrl_c_takes_a_lab_down_while_it_comes_up_or_is_checked() {
    for while_checked in [false, true] {
        let lab = Lab::new(Engine::Xdp, &Lab::example("scale-out"));
        let mut run =
            Process::spawn(lab.command("run", &[]).stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut lines = BufReader::new(run.0.stdout.take().unwrap()).lines();
        let mut name = String::new();
        eventually("a host exists", || {
            name = String::from_utf8(
                lab.command("exec", &["host1", "ip", "netns", "identify"]).output().unwrap().stdout,
            )
            .unwrap();
            name.contains("host1")
        });
        if while_checked {
            assert!(lines.next().unwrap().unwrap().contains("is up"));
        }
        assert_eq!(run.stop(Signal::SIGINT).code(), Some(1));
        assert_eq!(remains(&name), [""; 0]);
    }
}

#[test]
fn a_lab_that_does_not_do_what_its_intent_says_fails() {
    // No instance can take a flow whose source is the instance's own link.
    let intent = Lab::example("chain").replace("10.0.1.", "169.254.1.");
    let output = Lab::new(Engine::Xdp, &intent).command("run", &[]).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(1)
            && errors.contains("traffic through chain web-to-db failed: TCP from web1 to db1"),
        "{errors}"
    );
}
