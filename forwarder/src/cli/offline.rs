//! The commands that need neither an agent nor root.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::progress::Progress;
use super::table::{plural, print_json, say};
use crate::dataplane::Dataplane;
use crate::state::file::File;
use crate::state::render;
use crate::state::store::Source;

pub fn check(path: &Path, json: bool) -> Result<()> {
    let progress = Progress::start(format!("checking {}", path.display()));
    let dataplane = Dataplane::offline(&File::open(path)?)?;
    drop(progress);
    let part = dataplane.router.part(Source::File);
    if json {
        return Ok(print_json(&render::part(part, Some(*dataplane.writer.capacity())))?);
    }
    let counts =
        [(part.vrfs.len(), "VRF"), (part.ports.len(), "port"), (part.route_count(), "route")];
    Ok(say!(
        "{}: valid; {}",
        path.display(),
        counts.map(|(count, noun)| plural(count, noun)).join(", ")
    )?)
}

#[derive(clap::Args)]
pub struct Replay {
    /// The host file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
    /// The fabric interface or port that the packets arrive on
    #[arg(long, value_name = "INTERFACE")]
    from: String,
    /// The MTU of every interface
    #[arg(long, default_value_t = 1500, value_parser = clap::value_parser!(u32).range(576..=9216))]
    mtu: u32,
    /// Then run the capture this many times through the pipeline alone, and report its speed
    #[arg(long, value_name = "TIMES", value_parser = clap::value_parser!(u32).range(1..))]
    time: Option<u32>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    /// Ethernet frames, as pcap or pcapng
    #[arg(value_name = "IN.pcap")]
    input: PathBuf,
    /// Gets each packet that leaves, under its interface's name
    #[arg(value_name = "OUT.pcapng")]
    output: PathBuf,
}

pub fn replay(Replay { config, from, mtu, time, json, input, output }: &Replay) -> Result<()> {
    let summary = crate::replay::replay(&File::open(config)?, from, *mtu, *time, input, output)?;
    if *json {
        return Ok(print_json(&summary)?);
    }
    say!("{} read", plural(summary.read, "packet"))?;
    summary
        .sent
        .iter()
        .try_for_each(|(interface, packets)| say!("{packets} sent to {interface}"))?;
    summary
        .nanoseconds_per_packet
        .iter()
        .try_for_each(|time| say!("{time:.1} ns a packet in the pipeline"))?;
    if summary.to_host != 0 {
        say!("{} left to the host's stack", summary.to_host)?;
    }
    Ok(summary
        .dropped
        .iter()
        .try_for_each(|(reason, packets)| say!("{packets} dropped: {reason}"))?)
}
