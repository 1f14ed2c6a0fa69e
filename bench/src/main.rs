//! The speed of the shipped binary, beside its limit and its peers, in one run.

mod contenders;
mod control;
mod feed;
mod frames;
mod guests;
mod ovs;
mod pktgen;
mod planning;
mod rates;
mod report;
mod rig;
mod slicing;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use self::report::Report;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    Encap,
    Decap,
    Ecmp,
    Million,
    NewFlows,
    Cores,
    Pipeline,
    Tcp,
    Api,
    Slices,
    /// A million routes from BGP, into vpe alone
    Feed,
    /// The same beside FRR and GoBGP; not run unless it is named
    Bgp,
    /// Not run unless it is named
    Planning,
    /// The scripts in bench/pktgen, under QEMU; not run unless it is named
    Pktgen,
}

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Arguments {
    /// Which cases to run
    cases: Vec<Case>,
    /// How many times each contender for a packet rate runs, in turn with the others
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=99))]
    rounds: u32,
    /// The length of one such run
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(100..=60_000))]
    milliseconds: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// The folder for results.json and chart.svg; by default bench, in the target folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run the case `planning`
    #[arg(long, hide = true)]
    planning: bool,
}

fn main() -> Result<()> {
    let Arguments { mut cases, rounds, milliseconds, json, out, planning } = Arguments::parse();
    cases.extend(planning.then_some(Case::Planning));
    if cases.is_empty() {
        cases.extend(Case::value_variants().iter().take_while(|case| **case != Case::Bgp));
    }
    let (mut report, race) =
        (Report::new(!json), rates::Race { rounds, length: Duration::from_millis(milliseconds) });
    for case in cases {
        match case {
            Case::Encap => race.encap(&mut report),
            Case::Decap => race.decap(&mut report),
            Case::Ecmp => race.ecmp(&mut report),
            Case::Million => race.million(&mut report),
            Case::NewFlows => race.new_flows(&mut report),
            Case::Cores => race.cores(&mut report),
            Case::Pipeline => race.pipeline(&mut report),
            Case::Tcp => guests::run(&mut report),
            Case::Api => control::run(&mut report),
            Case::Slices => slicing::run(&mut report),
            Case::Feed | Case::Bgp => feed::run(&mut report, case == Case::Bgp),
            Case::Planning => planning::run(&mut report),
            Case::Pktgen => pktgen::run(&mut report),
        }?;
    }
    let folder = out
        .or_else(|| Some(vpe_tests::vpe().parent()?.with_file_name("bench")))
        .context("there is no target folder")?;
    report.finish(&folder)
}
