//! Packet rates of the shipped binary, beside its limit and the kernel, in one run.

mod contenders;
mod feed;
mod frames;
mod planning;
mod rig;
mod slicing;

use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use serde_json::json;

use self::contenders::Contender;
use self::frames::{Direction, Tunnel};

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Arguments {
    /// How many times each contender runs, in turn with the others
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u32).range(1..=99))]
    rounds: u32,
    /// The length of one run
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(100..=60_000))]
    milliseconds: u64,
    /// Measure `vpe plan` instead of packet rates
    #[arg(long)]
    planning: bool,
    /// Measure how soon a million routes from BGP forward, beside GoBGP and FRR
    #[arg(long, conflicts_with = "planning")]
    bgp: bool,
    /// Measure how soon the paths of a slice follow the underlay
    #[arg(long, conflicts_with_all = ["planning", "bgp"])]
    slices: bool,
    #[arg(long)]
    json: bool,
}

/// The lowest, the median and the highest.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.planning {
        return planning::run(arguments.json);
    }
    if arguments.slices {
        return slicing::run(arguments.json);
    }
    if arguments.bgp {
        return feed::run(arguments.json);
    }
    let contenders = [
        Contender::Bare,
        Contender::Vpe(Tunnel::MplsUdp),
        Contender::Vpe(Tunnel::MplsGre),
        Contender::KernelVxlan,
    ];
    let mut rows = Vec::new();
    if !arguments.json {
        println!(
            "One core, 64-byte frames, {} routes; medians of {} rounds, with their range.\n",
            frames::ROUTES,
            arguments.rounds
        );
        println!("{:6} {:20} {:>20} {:>24}", "", "", "Mpps", "of the bare redirect");
    }
    for direction in [Direction::Encap, Direction::Decap] {
        let mut rigs = contenders
            .iter()
            .map(|contender| contender.set_up(direction))
            .collect::<Result<Vec<_>>>()?;
        let mut rates = vec![Vec::new(); rigs.len()];
        for _ in 0..arguments.rounds {
            for (rig, rates) in rigs.iter_mut().zip(&mut rates) {
                rates.push(rig.run(Duration::from_millis(arguments.milliseconds))? / 1e6);
            }
        }
        for (contender, own) in contenders.iter().zip(&rates) {
            // Each ratio is taken within one round, because the machine's speed drifts.
            let ratios =
                spread(own.iter().zip(&rates[0]).map(|(rate, bare)| rate / bare).collect());
            let ([low, mpps, high], [least, percent, most]) =
                (spread(own.clone()), ratios.map(|ratio| ratio * 100.0));
            if !arguments.json {
                let (rate, share) = (
                    format!("{mpps:.2} ({low:.2}-{high:.2})"),
                    format!("{percent:.0}% ({least:.0}-{most:.0})"),
                );
                println!("{:6} {:20} {rate:>20} {share:>24}", direction.name(), contender.name());
            }
            rows.push(json!({ "case": direction.name(), "contender": contender.name(), "mpps": mpps, "of_bare": ratios[1] }));
        }
    }
    if arguments.json {
        println!("{:#}", json!(rows));
    }
    Ok(())
}
