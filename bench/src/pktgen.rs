//! Proves the scripts in `bench/pktgen`: the generator is Debian's kernel under QEMU, whose two
//! NICs lead to a real agent. The rates are those of the emulation.

use anyhow::{Context, Result, ensure};
use vpe_tests::vm::{Image, Vm};
use vpe_tests::{Agent, Engine, Namespace};

use crate::report::Report;

const SCRIPTS: [(&str, &str); 3] = [
    ("common.sh", include_str!("../pktgen/common.sh")),
    ("send.sh", include_str!("../pktgen/send.sh")),
    ("search.sh", include_str!("../pktgen/search.sh")),
];
const SETTINGS: &str = "GUEST=eth0 FABRIC=eth1 FLOWS=1000 DURATION=1 THREADS=1";
const RUNS: [(&str, &str, &str); 8] = [
    ("encap", "udp", "64"),
    ("encap", "udp", "512"),
    ("encap", "udp", "1500"),
    ("encap", "udp", "imix"),
    ("decap", "udp", "64"),
    ("decap", "udp", "1500"),
    ("decap", "udp", "imix"),
    ("decap", "gre", "64"),
];

pub fn run(report: &mut Report) -> Result<()> {
    let host = Namespace::new();
    let sends: String = RUNS
        .iter()
        .map(|(direction, tunnel, size)| {
            format!("echo RESULT $(TUNNEL={tunnel} sh /send.sh {direction} {size} 2000)\n")
        })
        .collect();
    let script = format!(
        "export {SETTINGS} IP=/usr/bin/ip; read go\n{sends}for direction in encap decap; do STEPS=4 sh /search.sh $direction 200000 64; done; echo FINISHED"
    );
    let modules =
        &["pktgen", "dummy", "mpls_router", "mpls_iptunnel", "mpls_gso", "fou", "ipip", "ip_gre"];
    let mut vm = Vm::boot(
        &host,
        &["guest", "fabric"],
        &Image { modules, programs: &["ip"], files: &SCRIPTS, script: &script },
    );
    let file = host
        .sh(&format!("GUEST=guest FABRIC=fabric {}/pktgen/device.sh", env!("CARGO_MANIFEST_DIR")));
    let agent = Agent::start(&host, Engine::Xdp, &file);
    vm.say("go");
    let console = vm.expect("FINISHED");

    let case = "pktgen under QEMU: emulated, and no measure of vpe";
    let numbers = |line: &str| {
        line.split_whitespace().filter_map(|word| word.parse().ok()).collect::<Vec<f64>>()
    };
    let results: Vec<_> =
        console.lines().filter_map(|line| line.strip_prefix("RESULT")).map(numbers).collect();
    for (run, (direction, tunnel, size)) in RUNS.into_iter().enumerate() {
        let [sent, received, _] = results
            .get(run)
            .and_then(|numbers| <[f64; 3]>::try_from(&numbers[..]).ok())
            .with_context(|| console.clone())?;
        ensure!(
            sent == 2000.0 && received == sent,
            "{direction} {tunnel} {size}: {received} of {sent} came back\n{}",
            agent.vpe(&["show", "drops"])
        );
        report.add(
            case,
            &format!("{direction}, {tunnel}, {size}: frames delivered"),
            "",
            &[received],
            None,
        );
    }
    for direction in ["encap", "decap"] {
        let line = console
            .lines()
            .find(|line| line.starts_with(direction))
            .with_context(|| console.clone())?;
        report.add(
            case,
            &format!("{direction}, 64: highest rate without loss"),
            "kpps",
            &[numbers(line).get(1).context("no rate")? / 1e3],
            None,
        );
    }
    Ok(())
}
