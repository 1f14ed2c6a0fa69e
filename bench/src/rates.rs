//! The cases that measure packets a second.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use vpe_tests::{Engine, eventually};

use crate::contenders::Contender::{self, Bare, KernelVxlan, OpenVswitch, Vpe};
use crate::contenders::host_file;
use crate::frames::{Flows, MILLION, Tunnel, Workload};
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Report, percentile};
use crate::rig::{Rig, cpus};

const UDP: Contender = Vpe(Tunnel::MplsUdp, Engine::Xdp);
const GRE: Contender = Vpe(Tunnel::MplsGre, Engine::Xdp);
const BARE: &str = "bare XDP redirect";

pub struct Race {
    pub rounds: u32,
    pub length: Duration,
}

type Entry<'a> = (&'a str, Contender, Workload);

fn set_up(entries: &[Entry<'_>]) -> Result<Vec<Rig>> {
    entries
        .iter()
        .map(|(name, contender, workload)| contender.set_up(*workload).context(name.to_string()))
        .collect()
}

impl Race {
    /// Reports each entry's Mpps, and each ratio of two of them with its target. `before` readies a rig.
    fn alternate(
        &self,
        report: &mut Report,
        case: &str,
        entries: &[Entry<'_>],
        rigs: &mut [Rig],
        ratios: &[(usize, usize, Option<f64>)],
        before: impl Fn(&Rig),
    ) -> Result<Vec<Vec<f64>>> {
        let mut rates = vec![Vec::new(); rigs.len()];
        // The first round warms the caches, and does not count.
        for round in 0..=self.rounds {
            for ((rig, rates), (name, ..)) in rigs.iter_mut().zip(&mut rates).zip(entries) {
                before(rig);
                let rate = rig.run(self.length).context(name.to_string())? / 1e6;
                rates.extend((round != 0).then_some(rate));
            }
        }
        entries
            .iter()
            .zip(&rates)
            .for_each(|((name, ..), rates)| report.add(case, name, "Mpps", rates, None));
        for &(own, other, target) in ratios {
            report.ratio(
                case,
                &format!("{} / {}", entries[own].0, entries[other].0),
                &rates[own],
                &rates[other],
                target.map(AtLeast),
            );
        }
        Ok(rates)
    }

    fn simply(
        &self,
        report: &mut Report,
        case: &str,
        entries: &[Entry<'_>],
        ratios: &[(usize, usize, Option<f64>)],
    ) -> Result<()> {
        self.alternate(report, case, entries, &mut set_up(entries)?, ratios, |_| {}).map(drop)
    }

    fn plain(&self, report: &mut Report, case: &str, plain: Workload) -> Result<()> {
        let mut entries = vec![
            (BARE, Bare, plain),
            ("vpe, UDP", UDP, plain),
            ("vpe, GRE", GRE, plain),
            ("kernel VXLAN", KernelVxlan, plain),
            ("vpe, IPv6 inside", UDP, Workload { ipv6: true, ..plain }),
        ];
        let mut ratios =
            vec![(1, 0, Some(0.8)), (2, 0, Some(0.8)), (1, 3, None), (4, 1, Some(0.8))];
        if !plain.decap {
            entries.push(("vpe, 1,000 rules", UDP, Workload { rules: true, ..plain }));
            ratios.push((5, 1, Some(0.8)));
        }
        self.simply(report, case, &entries, &ratios)
    }

    pub fn encap(&self, report: &mut Report) -> Result<()> {
        self.plain(report, "Encap, 1,000 routes", Workload::default())
    }

    pub fn decap(&self, report: &mut Report) -> Result<()> {
        self.plain(report, "Decap, 1,000 routes", Workload { decap: true, ..Workload::default() })
    }

    pub fn ecmp(&self, report: &mut Report) -> Result<()> {
        let ecmp = Workload { ecmp: true, ..Workload::default() };
        let workers = Vpe(Tunnel::MplsGre, Engine::AfXdp);
        let entries = [
            (BARE, Bare, ecmp),
            ("vpe", UDP, ecmp),
            ("kernel VXLAN", KernelVxlan, ecmp),
            ("Open vSwitch", OpenVswitch, ecmp),
            ("vpe, AF_XDP engine", workers, ecmp),
        ];
        self.simply(
            report,
            "Sticky ECMP over 4 members, 1,024 flows",
            &entries,
            &[(1, 0, Some(0.7)), (1, 2, Some(4.0)), (1, 3, Some(5.0)), (4, 3, Some(1.2))],
        )
    }

    pub fn million(&self, report: &mut Report) -> Result<()> {
        let (case, million) = (
            "1M routes and 1M flows, uniformly random",
            Workload { flows: Flows::Million, ..Workload::default() },
        );
        let entries = [(BARE, Bare, million), ("vpe", UDP, million)];
        let mut rigs = set_up(&entries)?;
        let flows = |rig: &Rig| {
            rig.agent.as_ref().and_then(|agent| agent.status()["flows"].as_u64()).unwrap_or(0)
        };
        for _ in 0..30 {
            if flows(&rigs[1]) < u64::from(MILLION) * 999 / 1000 {
                rigs[1].run(Duration::from_secs(1))?;
            }
        }
        ensure!(
            flows(&rigs[1]) >= u64::from(MILLION) * 999 / 1000,
            "only {} flows are recorded",
            flows(&rigs[1])
        );
        self.alternate(report, case, &entries, &mut rigs, &[(1, 0, Some(0.35))], |_| {})?;
        let [now, peak] =
            crate::control::memory(rigs[1].agent.as_ref().context("there is no agent")?)?;
        report.add(case, "agent and maps", "MB", &[now], Some(AtMost(700.0)));
        report.add(case, "agent and maps, at their peak while loading", "MB", &[peak], None);
        Ok(())
    }

    pub fn new_flows(&self, report: &mut Report) -> Result<()> {
        let (case, fresh) = (
            "Every packet a new flow, over 4 members",
            Workload { flows: Flows::Fresh, ecmp: true, ..Workload::default() },
        );
        let entries = [(BARE, Bare, fresh), ("vpe", UDP, fresh)];
        let mut rigs = set_up(&entries)?;
        let emptied = |rig: &Rig| {
            rig.agent.iter().for_each(|agent| {
                eventually("the last run's flows expire", || agent.status()["flows"] == 0)
            })
        };
        let short = Self {
            rounds: self.rounds.min(7),
            length: self.length.min(Duration::from_millis(200)),
        };
        let rates = short.alternate(report, case, &entries, &mut rigs, &[(1, 0, None)], emptied)?;
        let agent = rigs[1].agent.as_ref().context("there is no agent")?;
        let (unrecorded, sent) = (
            agent.count("flow-table-full") + agent.count("flow-limit-reached"),
            agent.row("ports", "fabric")["tx_packets"].as_f64().context("no counter")?,
        );
        let recorded: Vec<f64> =
            rates[1].iter().map(|rate| rate * (1.0 - unrecorded as f64 / sent)).collect();
        report.add(
            case,
            "flows recorded",
            "M/s",
            &recorded,
            Some(AtLeast((0.3 * percentile(&rates[0], 0.5)).min(1.0))),
        );
        Ok(())
    }

    pub fn cores(&self, report: &mut Report) -> Result<()> {
        ensure!(cpus().len() >= 2, "this case needs two CPUs");
        let [one, two] =
            [1, 2].map(|cores| Workload { cores: Some(cores), ecmp: true, ..Workload::default() });
        let entries = [
            ("bare, one core", Bare, one),
            ("bare, two cores", Bare, two),
            ("vpe, one core", UDP, one),
            ("vpe, two cores", UDP, two),
        ];
        self.simply(
            report,
            "Sticky ECMP on separate queues",
            &entries,
            &[(1, 0, None), (3, 2, Some(1.8))],
        )
    }

    pub fn pipeline(&self, report: &mut Report) -> Result<()> {
        let (folder, plain) = (tempfile::tempdir()?, Workload::default());
        for (name, workload) in [
            ("encap", plain),
            ("decap", Workload { decap: true, ..plain }),
            ("sticky ECMP", Workload { ecmp: true, ..plain }),
        ] {
            std::fs::write(folder.path().join("host.toml"), host_file(workload, Tunnel::MplsUdp))?;
            vpe_tests::write_pcap(
                &folder.path().join("in.pcap"),
                &workload.templates(workload.decap.then_some(Tunnel::MplsUdp)),
            );
            let [from, to] = if workload.decap { ["fabric", "guest"] } else { ["guest", "fabric"] };
            let run = |_| {
                let arguments = [
                    "replay",
                    "--config=host.toml",
                    "--from",
                    from,
                    "--time=2000",
                    "--json",
                    "in.pcap",
                    "out.pcapng",
                ];
                let summary: serde_json::Value = serde_json::from_slice(
                    &Command::new(vpe_tests::vpe())
                        .args(arguments)
                        .current_dir(folder.path())
                        .output()?
                        .stdout,
                )?;
                ensure!(
                    summary["sent"][to] == summary["read"],
                    "not every frame was forwarded: {summary}"
                );
                summary["nanoseconds_per_packet"].as_f64().context("it was not timed")
            };
            report.add(
                "The pipeline alone in user space, in batches",
                name,
                "ns",
                &(0..self.rounds).map(run).collect::<Result<Vec<_>>>()?,
                Some(AtMost(55.0)),
            );
        }
        Ok(())
    }
}
