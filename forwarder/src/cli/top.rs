//! `vpe top`.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;
use tokio_stream::StreamExt;

use super::table::{print_table, say};
use crate::api::client::{self, Client, InspectionClient, refusal};
use crate::loader::folders::Folders;
use crate::proto;
use crate::state::render::describe;

#[derive(clap::Args)]
pub struct Arguments {
    /// Seconds between readings
    #[arg(long, short, default_value_t = 1.0, value_parser = interval)]
    interval: f64,
    /// Stop after this many
    #[arg(long, short)]
    count: Option<u64>,
    /// How many of the busiest rows each table shows
    #[arg(long, default_value_t = 10)]
    rows: usize,
    /// Only this VRF's ports and groups
    #[arg(long)]
    vrf: Option<String>,
    /// Print a line of JSON for each reading, with every row
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|seconds| (0.1..=60.0).contains(seconds))
        .ok_or("it is a number from 0.1 to 60")
}

/// Packets and bytes in, then packets and bytes out, by name.
type Counts = BTreeMap<String, [u64; 4]>;

/// Of ports, VRFs, members and drop reasons.
struct Reading(Instant, [Counts; 4]);

async fn read(
    agent: &mut Client,
    inspection: &mut InspectionClient,
    vrf: &Option<String>,
) -> Result<Reading, tonic::Status> {
    let (request, mut tables) = (proto::ListRequest { vrf: vrf.clone() }, <[Counts; 4]>::default());
    let [ports, vrfs, members, drops] = &mut tables;
    for port in
        agent.list_ports(request.clone()).await?.into_inner().collect::<Result<Vec<_>, _>>().await?
    {
        let counts = [port.rx_packets, port.rx_bytes, port.tx_packets, port.tx_bytes];
        if let Some(vrf) = port.vrf {
            vrfs.entry(vrf)
                .or_default()
                .iter_mut()
                .zip(counts)
                .for_each(|(sum, count)| *sum += count);
        }
        ports.insert(port.name, counts);
    }
    let time = Instant::now();
    for meter in
        inspection.list_meters(request).await?.into_inner().collect::<Result<Vec<_>, _>>().await?
    {
        members.insert(
            format!("{}: {}", meter.group, describe(&meter.via.unwrap_or_default())),
            [0, 0, meter.packets, meter.bytes],
        );
    }
    let counters = agent.get_counters(proto::GetCountersRequest {}).await?.into_inner();
    drops.extend(
        counters
            .drops
            .into_iter()
            .filter(|drop| drop.packets != 0)
            .map(|drop| (drop.name, [drop.packets, 0, 0, 0])),
    );
    Ok(Reading(time, tables))
}

/// For each second.
#[derive(Serialize)]
struct Rates<'a> {
    name: &'a str,
    rx_packets: f64,
    rx_bits: f64,
    tx_packets: f64,
    tx_bits: f64,
}

/// The busiest first.
fn rates<'a>(old: &Counts, new: &'a Counts, seconds: f64) -> Vec<Rates<'a>> {
    let row = |(name, counts): (&'a String, &[u64; 4])| {
        let rate = |column: usize| {
            counts[column].saturating_sub(old.get(name).map_or(0, |old| old[column])) as f64
                / seconds
        };
        Rates {
            name,
            rx_packets: rate(0),
            rx_bits: 8.0 * rate(1),
            tx_packets: rate(2),
            tx_bits: 8.0 * rate(3),
        }
    };
    let mut rows: Vec<_> = new.iter().map(row).collect();
    rows.sort_by(|a, b| (b.rx_packets + b.tx_packets).total_cmp(&(a.rx_packets + a.tx_packets)));
    rows
}

fn scaled(rate: f64) -> String {
    let unit = [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(size, _)| rate >= *size);
    unit.map_or(format!("{rate:.0}"), |(size, letter)| format!("{:.2}{letter}", rate / size))
}

fn print([ports, vrfs, members, drops]: &[Vec<Rates<'_>>; 4], rows: usize) -> std::io::Result<()> {
    for (what, table) in [("PORT", ports), ("VRF", vrfs)] {
        let row = |row: &Rates<'_>| {
            [
                row.name.into(),
                scaled(row.rx_packets),
                scaled(row.rx_bits),
                scaled(row.tx_packets),
                scaled(row.tx_bits),
            ]
        };
        print_table(
            [what, "IN PKT/S", "IN BIT/S", "OUT PKT/S", "OUT BIT/S"],
            table.iter().take(rows).map(row),
        )?;
        say!()?;
    }
    print_table(
        ["GROUP: MEMBER", "PKT/S", "BIT/S"],
        members
            .iter()
            .take(rows)
            .map(|row| [row.name.into(), scaled(row.tx_packets), scaled(row.tx_bits)]),
    )?;
    say!()?;
    print_table(
        ["DROP", "PKT/S"],
        drops.iter().take(rows).map(|row| [row.name.into(), scaled(row.rx_packets)]),
    )?;
    say!()
}

pub async fn top(
    folders: &Folders,
    Arguments { interval, count, rows, vrf, json }: Arguments,
) -> Result<()> {
    let channel = client::channel(&folders.socket()).await?;
    let (mut agent, mut inspection) =
        (client::over(channel.clone()), InspectionClient::new(channel));
    let mut old = read(&mut agent, &mut inspection, &vrf).await.map_err(refusal)?;
    for _ in 0..count.unwrap_or(u64::MAX) {
        tokio::time::sleep(Duration::from_secs_f64(interval)).await;
        let new = read(&mut agent, &mut inspection, &vrf).await.map_err(refusal)?;
        let seconds = (new.0 - old.0).as_secs_f64();
        let tables = [0, 1, 2, 3].map(|table| rates(&old.1[table], &new.1[table], seconds));
        if json {
            let [ports, vrfs, members, drops] = &tables;
            say!(
                "{}",
                serde_json::json!({ "seconds": seconds, "ports": ports, "vrfs": vrfs, "members": members, "drops": drops })
            )?;
        } else {
            if std::io::stdout().is_terminal() {
                say!("\x1b[H\x1b[2JRates over {seconds:.1} s; Ctrl-C stops it\n")?;
            }
            print(&tables, rows)?;
        }
        old = new;
    }
    Ok(())
}
