//! Holds each slice's traffic to its links, by the kernel's own counters.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use forwarder_ebpf::wire::protocol::UDP;

use super::Lab;
use super::probes::Probe;
use crate::cli::table::{plural, say};
use crate::intent::{Guest, Intent, Slice};
use crate::slices::graph::Graph;
use crate::slices::placement::{self, find_node};
use crate::state::rule::Sample;

/// Enough that each of several equal paths gets some.
const FLOWS: usize = 128;
const DATAGRAM: usize = 1200;
/// More than BFD and OSPF send over a link meanwhile.
const NOISE: u64 = 4 * DATAGRAM as u64;

/// The bytes that have crossed each link, towards each of its ends.
fn counters(lab: &Lab, intent: &Intent) -> Result<Vec<[u64; 2]>> {
    let tables = intent.hosts.iter().map(|host| {
        lab.inside(&host.name, || Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))
    });
    let tables = tables.collect::<Result<Vec<_>>>()?;
    let received = |host: usize, interface: &str| {
        let line = tables[host]
            .lines()
            .find_map(|line| line.trim().strip_prefix(interface)?.strip_prefix(':'));
        line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok())
            .with_context(|| format!("{interface} has no counters"))
    };
    intent
        .links
        .iter()
        .map(|link| {
            Ok([
                received(link.ends[0], &link.interfaces[0])?,
                received(link.ends[1], &link.interfaces[1])?,
            ])
        })
        .collect()
}

/// A flow between two hosts that the slice applies to, within one of its zones.
fn probe<'a>(intent: &'a Intent, slice: &Slice, [from, to]: [usize; 2]) -> Option<Probe<'a>> {
    let on = |zone: usize, host: usize| {
        intent.zones[zone]
            .guests
            .iter()
            .map(|guest| &intent.guests[*guest])
            .filter(move |guest| guest.host == host && guest.is_plain())
    };
    let colored = |guest: &Guest| {
        guest
            .color
            .or(intent.zones[guest.zone].color)
            .zip(slice.colors.as_ref())
            .is_some_and(|(color, colors)| colors.contains(&color))
    };
    let dscp = slice.dscp.map_or(0, |bits| bits.trailing_zeros() as u8);
    slice.zones.iter().filter(|zone| intent.zones[**zone].rules.is_empty()).find_map(|zone| {
        let (from, to) = (
            on(*zone, from).next()?,
            on(*zone, to)
                .find(|guest| slice.dscp.is_some() || slice.colors.is_none() || colored(guest))?,
        );
        let (source, destination) = from.addresses.iter().find_map(|own| {
            Some((*own, *to.addresses.iter().find(|other| other.is_ipv6() == own.is_ipv6())?))
        })?;
        Some(Probe {
            from,
            to,
            sample: Sample {
                source,
                destination,
                protocol: UDP,
                source_port: 0,
                destination_port: 20_100,
                dscp,
            },
        })
    })
}

pub fn run(lab: &Lab, intent: &Intent) -> Result<()> {
    let graph = Graph::new(intent.link_state(|_| true).into_iter());
    let placed: Vec<_> = placement::place(intent, &graph)
        .into_iter()
        .map(|placed| placed.map(|placed| placed.edges).unwrap_or_default())
        .collect();
    for slice in intent.slices.iter().filter(|_| !intent.links.is_empty()) {
        let (mut pairs, mut used) = (0, BTreeSet::new());
        let directed = slice
            .pairs()
            .flat_map(|[a, b]| [Some([a, b]), (!slice.topology.is_rooted()).then_some([b, a])])
            .flatten();
        for probe in directed.filter_map(|hosts| probe(intent, slice, hosts)) {
            // A host takes the union of the slices that apply to a packet.
            let shares = |other: &Slice| {
                other.zones.contains(&probe.from.zone)
                    && other.dscp.is_none_or(|bits| {
                        bits >> probe.sample.dscp & 1 != 0 || other.colors.is_some()
                    })
            };
            let allowed = intent
                .slices
                .iter()
                .zip(&placed)
                .filter(|(other, _)| shares(other))
                .flat_map(|(_, edges)| edges);
            let allowed: BTreeSet<_> = allowed
                .map(|edge| [graph.edges[*edge].from, graph.edges[*edge].to].map(Some))
                .collect();
            let before = counters(lab, intent)?;
            probe.send_one_way(lab, FLOWS, DATAGRAM).with_context(|| {
                format!("on slice {}, from {} to {}", slice.name, probe.from.name, probe.to.name)
            })?;
            for ((link, before), after) in
                intent.links.iter().zip(before).zip(counters(lab, intent)?)
            {
                for end in (0..2).filter(|end| after[*end] - before[*end] > NOISE) {
                    let names = [1 - end, end].map(|end| &intent.hosts[link.ends[end]].name);
                    ensure!(
                        allowed.contains(&names.map(|name| find_node(intent, &graph, name))),
                        "packets from {} to {} left slice {} for the link from {} to {}",
                        probe.from.name,
                        probe.to.name,
                        slice.name,
                        names[0],
                        names[1]
                    );
                    used.insert(link.ends);
                }
            }
            pairs += 1;
        }
        ensure!(
            pairs == 0 || !used.is_empty(),
            "no link counted the packets of slice {}",
            slice.name
        );
        if pairs != 0 {
            say!(
                "ok  slice {} kept to its own links: {} over {}",
                slice.name,
                plural(pairs, "pair"),
                plural(used.len(), "link")
            )?;
        }
    }
    Ok(())
}
