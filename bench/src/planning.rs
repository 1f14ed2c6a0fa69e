//! How long `vpe plan` takes to read, compile and prove a large intent.

use std::fmt::Write;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::report::Report;

const HOSTS: u32 = 1000;
const CHAINS: u32 = 500;
const ROUNDS: usize = 5;

/// Each chain joins two zones of its own through two services of three instances. The guests are
/// dealt out evenly over zones, and scattered over hosts.
fn intent(guests: u32) -> Result<String> {
    let (mut text, host) = (String::new(), |n: u32| n.wrapping_mul(0x9e37_79b1) / 7 % HOSTS);
    let subnet = |zone: u32| format!("10.{}.{}", zone / 256, zone % 256);
    for n in 0..HOSTS {
        writeln!(text, "[[host]]\nname = 'h{n}'\naddress = '198.18.{}.{}'", n / 250, 1 + n % 250)?;
    }
    for zone in 0..2 * CHAINS {
        writeln!(text, "[[zone]]\nname = 'z{zone}'\nsubnets = ['{}.0/24']", subnet(zone))?;
    }
    for n in 0..guests {
        let (zone, number) = (n % (2 * CHAINS), 2 + n / (2 * CHAINS));
        writeln!(
            text,
            "[[guest]]\nname = 'g{n}'\nzone = 'z{zone}'\nhost = 'h{}'\naddresses = ['{}.{number}']",
            host(n),
            subnet(zone)
        )?;
    }
    for service in 0..2 * CHAINS {
        let instance = |n: u32| format!("{{ name = 'i{n}', host = 'h{}' }}", host(n + 77));
        writeln!(
            text,
            "[[service]]\nname = 's{service}'\ninstance = [{}]",
            [0, 1, 2].map(|n| instance(3 * service + n)).join(", ")
        )?;
    }
    for (chain, a, b) in (0..CHAINS).map(|n| (n, 2 * n, 2 * n + 1)) {
        writeln!(
            text,
            "[[chain]]\nname = 'c{chain}'\nfrom = 'z{a}'\nto = 'z{b}'\nthrough = ['s{a}', 's{b}']"
        )?;
    }
    Ok(text)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (folder, sizes) = (tempfile::tempdir()?, [1_000, 10_000, 100_000]);
    let path = |guests: u32| folder.path().join(format!("{guests}.toml"));
    let mut seconds = sizes.map(|_| Vec::new());
    for guests in sizes {
        std::fs::write(path(guests), intent(guests)?)?;
    }
    for (guests, size) in (0..ROUNDS).flat_map(|_| sizes.into_iter().zip(0..)) {
        let start = Instant::now();
        let status = Command::new(vpe_tests::vpe())
            .arg("plan")
            .arg(path(guests))
            .stdout(Stdio::null())
            .status()?;
        ensure!(status.success(), "vpe plan failed");
        seconds[size].push(start.elapsed().as_secs_f64());
    }
    let case = format!("vpe plan, {HOSTS} hosts and {CHAINS} chains");
    sizes.iter().zip(&seconds).for_each(|(guests, seconds)| {
        report.add(&case, &format!("{guests} guests"), "s", seconds, None)
    });
    report.ratio(&case, "100000 / 10000 guests", &seconds[2], &seconds[1], None);
    Ok(())
}
