//! Tries every pair of guests, and holds what happens to the intent.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use forwarder_ebpf::wire::protocol::{TCP, UDP};

use super::machines::forwarded;
use super::probes::Probe;
use super::{Lab, carry_on};
use crate::cli::table::{plural, say};
use crate::intent::{Failure, Guest, Intent, Lane, Role, Selection, ServiceKind};
use crate::state::rule::{Match, Sample};

/// Ports from here on are for probes that no rule is meant to match.
const FIRST_PORT: u16 = 20_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Expected {
    Direct,
    Through(Lane),
    /// It may enter this lane, but a service there stops it.
    Refused,
    Forbidden,
}

/// What the intent says of a flow that `probe` opens.
pub fn expected(intent: &Intent, probe: &Probe<'_>) -> Expected {
    let (zone, destination) = (probe.from.zone, probe.sample.destination);
    let reaches = |lane: &Lane| {
        let far = intent.far_end(*lane);
        far.zone == probe.to.zone
            && far.guest.is_none_or(|guest| intent.guests[guest].name == probe.to.name)
    };
    let lane = match intent
        .selections(zone)
        .into_iter()
        .find(|(rule, _)| rule.matches(&probe.sample))
        .map(|(_, selection)| selection)
    {
        Some(Selection::Drop) => return Expected::Forbidden,
        Some(Selection::Lane(lane)) => Some(lane).filter(reaches),
        _ if zone == probe.to.zone => return Expected::Direct,
        _ => intent
            .lanes(zone)
            .into_iter()
            .find(|(lane, role)| *role == Role::Default && reaches(lane))
            .map(|(lane, _)| lane),
    };
    let visible = |lane: &Lane| {
        intent.lane_prefixes(*lane).iter().any(|prefix| prefix.contains(&destination))
    };
    let Some(lane) = lane.filter(visible) else { return Expected::Forbidden };
    let stops = |service: &usize| {
        let service = &intent.services[*service];
        let idle = service.instances.iter().all(|instance| instance.weight == 0);
        // The lab's firewalls let flows open only from the left.
        if idle {
            service.on_failure == Failure::Drop
        } else {
            lane.side == 1 && service.stateful && service.kind != ServiceKind::Transparent
        }
    };
    if intent.lane_services(lane).iter().any(stops) {
        Expected::Refused
    } else {
        Expected::Through(lane)
    }
}

/// For each family that both guests have: TCP, UDP, and a flow for each rule that either can match.
pub fn probes<'a>(intent: &Intent, from: &'a Guest, to: &'a Guest) -> Vec<Probe<'a>> {
    let mut samples = Vec::new();
    for ipv6 in [false, true] {
        let address = |guest: &Guest| {
            guest.addresses.iter().copied().find(|address| address.is_ipv6() == ipv6)
        };
        // An address that the sender has itself never leaves it.
        let Some((source, destination)) =
            address(from).zip(address(to).filter(|address| !from.addresses.contains(address)))
        else {
            continue;
        };
        let sample = |rule: &Match, protocol| Sample {
            source,
            destination,
            protocol,
            source_port: rule.source_ports.first().map_or(0, |range| *range.start()),
            destination_port: rule
                .destination_ports
                .first()
                .map_or(FIRST_PORT, |range| (*range.end()).max(1)),
            dscp: rule.dscp.first().copied().unwrap_or(0),
        };
        let rules = intent.zones[from.zone]
            .rules
            .iter()
            .map(|(rule, _)| rule.clone())
            .chain([Match::default()]);
        for rule in rules {
            let matching = [TCP, UDP]
                .map(|protocol| sample(&rule, protocol))
                .into_iter()
                .filter(|sample| rule.matches(sample));
            samples.extend(matching.filter(|sample| !samples.contains(sample)).collect::<Vec<_>>());
        }
    }
    samples.into_iter().map(|sample| Probe { from, to, sample }).collect()
}

pub fn counters(lab: &Lab, intent: &Intent) -> Result<BTreeMap<(usize, usize), u64>> {
    let instances = intent.services.iter().enumerate().flat_map(|(index, service)| {
        (0..service.instances.len()).map(move |number| (index, number))
    });
    instances
        .map(|(service, number)| {
            Ok(((service, number), forwarded(lab, &intent.services[service].instances[number])?))
        })
        .collect()
}

fn describe(probe: &Probe<'_>) -> String {
    let Sample { destination, destination_port, dscp, .. } = probe.sample;
    let (protocol, dscp) = (
        if probe.is_tcp() { "TCP" } else { "UDP" },
        if dscp == 0 { String::new() } else { format!(" with DSCP {dscp}") },
    );
    format!(
        "{protocol} from {} to {} ({destination} port {destination_port}){dscp}",
        probe.from.name, probe.to.name
    )
}

/// Sends a lane's probes, and checks by the instances' own counters who carried them.
fn check_lane(
    lab: &Lab,
    intent: &Intent,
    lane: Option<Lane>,
    probes: &[Probe<'_>],
) -> Result<String> {
    let chain = lane.map(|lane| &intent.chains[lane.chain]);
    let services = chain.map(|chain| chain.services()).unwrap_or_default();
    let answered = chain.is_none_or(|chain| chain.back.is_some());
    // Enough that the lightest instance is all but sure to get one.
    let dilution = |service: &usize| {
        let weights = intent.services[*service]
            .instances
            .iter()
            .map(|instance| instance.weight)
            .filter(|weight| *weight != 0);
        weights.clone().sum::<u32>().div_ceil(weights.min().unwrap_or(1)) as usize
    };
    let probes: Vec<&Probe<'_>> =
        probes.iter().filter(|probe| answered || !probe.is_tcp()).collect();
    let wanted = services.iter().map(dilution).max().map_or(1, |dilution| 20 * dilution);
    let flows = wanted
        .min(2000)
        .div_ceil(probes.iter().filter(|probe| probe.sample.source_port == 0).count().max(1));

    let before = counters(lab, intent)?;
    probes.iter().try_for_each(|probe| {
        probe.expect_success(lab, flows, answered).with_context(|| describe(probe))
    })?;
    let mut carried = Vec::new();
    for ((index, number), packets) in counters(lab, intent)? {
        let (service, packets) = (&intent.services[index], packets - before[&(index, number)]);
        let instance = &service.instances[number];
        let has_active = service.instances.iter().any(|other| other.weight != 0 && !other.standby);
        let serves =
            services.contains(&index) && instance.weight != 0 && instance.standby != has_active;
        ensure!(
            serves || packets == 0,
            "{} forwarded {packets} packets that were not for it",
            instance.name
        );
        ensure!(!serves || packets != 0 || wanted > 2000, "{} forwarded nothing", instance.name);
        carried.extend(serves.then(|| format!("{} {packets}", instance.name)));
    }
    Ok(if carried.is_empty() {
        String::new()
    } else {
        format!("; packets counted by {}", carried.join(", "))
    })
}

fn pairs(probes: &[Probe<'_>]) -> String {
    plural(
        probes
            .iter()
            .map(|probe| (&probe.from.name, &probe.to.name))
            .collect::<BTreeSet<_>>()
            .len(),
        "pair",
    )
}

/// Tries probes together unless one could reach the listener of another, as between tenants with
/// the same addresses.
fn check_blocked(lab: &Lab, mut probes: Vec<Probe<'_>>) -> Result<()> {
    while !probes.is_empty() {
        carry_on()?;
        let mut taken = BTreeSet::new();
        let round: Vec<Probe<'_>> = probes
            .extract_if(.., |probe| {
                taken.len() < 256
                    && taken.insert((
                        probe.sample.destination,
                        probe.sample.protocol,
                        probe.sample.destination_port,
                    ))
            })
            .collect();
        let attempts = round.iter().map(|probe| probe.attempt(lab)).collect::<Result<Vec<_>>>()?;
        for (probe, attempt) in round.iter().zip(attempts) {
            ensure!(!attempt.arrived()?, "{} got through, and must not", describe(probe));
        }
    }
    Ok(())
}

pub fn run(lab: &Lab, intent: &Intent) -> Result<()> {
    // What a machine with several ports does with packets is not the intent's to say.
    let guests = || intent.guests.iter().filter(|guest| guest.is_plain());
    let all = guests().flat_map(|from| {
        guests().filter(|to| to.name != from.name).flat_map(|to| probes(intent, from, to))
    });
    let (mut allowed, mut refused, mut forbidden) =
        (BTreeMap::<_, Vec<_>>::new(), Vec::new(), Vec::new());
    for probe in all {
        match expected(intent, &probe) {
            Expected::Direct => allowed.entry(None).or_default(),
            Expected::Through(lane) => allowed.entry(Some((lane.chain, lane.side))).or_default(),
            Expected::Refused => &mut refused,
            Expected::Forbidden => &mut forbidden,
        }
        .push(probe);
    }
    for (lane, probes) in allowed {
        let lane = lane.map(|(chain, side)| Lane { chain, side });
        let way = lane.map_or("within zones".into(), |lane| {
            format!(
                "through chain {}{}",
                intent.chains[lane.chain].name,
                ["", ", opened backwards"][lane.side]
            )
        });
        let carried = check_lane(lab, intent, lane, &probes)
            .with_context(|| format!("traffic {way} failed"))?;
        say!("ok  allowed {way}: {}{carried}", pairs(&probes))?;
    }
    for (what, probes) in [("stopped by a service", refused), ("forbidden", forbidden)]
        .into_iter()
        .filter(|(_, probes)| !probes.is_empty())
    {
        let count = pairs(&probes);
        check_blocked(lab, probes)?;
        say!("ok  {what}, and nothing arrived: {count}")?;
    }
    Ok(())
}
