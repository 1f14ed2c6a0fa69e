//! Changing the intent while connections are busy.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail};

use super::checks::{Expected, counters, expected, probes};
use super::probes::{Probe, Server, close, exchange};
use super::{Lab, carry_on};
use crate::cli::table::{print_table, say};
use crate::intent::Intent;
use crate::xsk::Engine;

const CONNECTIONS: usize = 150;

/// TCP between two guests, through a two-way chain if there is one.
fn busiest(intent: &Intent) -> Option<Probe<'_>> {
    let guests = || intent.guests.iter().filter(|guest| guest.is_plain());
    let all = guests().flat_map(|from| {
        guests().filter(|to| to.name != from.name).flat_map(|to| probes(intent, from, to))
    });
    let length = |probe: &Probe<'_>| match expected(intent, probe) {
        Expected::Through(lane) if intent.chains[lane.chain].back.is_some() => {
            Some(1 + intent.lane_services(lane).len())
        }
        Expected::Direct => Some(0),
        _ => None,
    };
    let candidates = all
        .filter(|probe| probe.is_tcp() && probe.sample.source_port == 0)
        .filter_map(|probe| Some((length(&probe)?, probe)));
    candidates.min_by_key(|(length, _)| std::cmp::Reverse(*length)).map(|(_, probe)| probe)
}

/// Returns the new intent.
pub fn change_under_traffic(
    lab: &Lab,
    old: &Intent,
    next: &Path,
    engine: Engine,
) -> Result<Intent> {
    let probe = busiest(old).context("no two guests can hold a connection")?;
    let Server::Tcp(listener) = probe.server(lab)? else { bail!("the probe is not TCP") };
    let open =
        || (0..CONNECTIONS).map(|_| probe.connect(lab, &listener)).collect::<Result<Vec<_>>>();
    let use_all = |connections: Vec<_>| {
        connections
            .into_iter()
            .map(|ends| carry_on().and_then(|()| exchange(ends, 1000)))
            .collect::<Result<Vec<_>>>()
    };

    say!(
        "\nChanging to {} while {CONNECTIONS} connections from {} to {} are busy",
        next.display(),
        probe.from.name,
        probe.to.name
    )?;
    let (mut early, changed) = (open()?, AtomicBool::new(false));
    let (new, early) = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            while !changed.load(Ordering::Relaxed) {
                early = use_all(early)?;
            }
            anyhow::Ok(early)
        });
        let new = lab.up(next, engine);
        changed.store(true, Ordering::Relaxed);
        (new, traffic.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let (new, early) = (new?, early.context("a connection broke during the change")?);

    let mut columns = Vec::new();
    for connections in [early, open()?] {
        let before = counters(lab, &new)?;
        let connections = use_all(connections).context("a connection broke after the change")?;
        let mut packets = counters(lab, &new)?;
        packets.iter_mut().for_each(|(instance, count)| *count -= before[instance]);
        connections.into_iter().try_for_each(close)?;
        columns.push(packets);
    }
    say!("ok  no connection broke. Each service's packets, by the counters of its instances:\n")?;
    let row = |&(index, number): &(usize, usize)| {
        let share = |column: usize| {
            let total: u64 =
                columns[column].range((index, 0)..(index + 1, 0)).map(|(_, packets)| packets).sum();
            format!("{}%", (columns[column][&(index, number)] * 100 + total / 2) / total.max(1))
        };
        let (service, instance) = (&new.services[index], &new.services[index].instances[number]);
        [
            service.name.to_string(),
            instance.name.to_string(),
            new.hosts[instance.host].name.to_string(),
            share(0),
            share(1),
        ]
    };
    print_table(
        ["SERVICE", "INSTANCE", "HOST", "OLD CONNECTIONS", "NEW CONNECTIONS"],
        columns[0].keys().map(row),
    )?;
    say!()?;
    Ok(new)
}
