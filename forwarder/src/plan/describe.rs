//! Chains and changes in words, and as a Mermaid drawing.

use std::fmt::Write;

use crate::intent::{Failure, Instance, Intent, Resources, Service};
use crate::slices::graph::Graph;
use crate::slices::placement::{Placed, place};
use crate::state::render;
use crate::state::store::{Change, Part};

/// Each instance's share of new flows while all are healthy.
fn share(service: &Service, instance: &Instance) -> String {
    let active: u32 =
        service.instances.iter().filter(|other| !other.standby).map(|other| other.weight).sum();
    match (instance.weight, instance.standby) {
        (0, _) => "draining".into(),
        (_, true) => "standby".into(),
        (weight, false) => format!("{:.0}%", f64::from(weight) * 100.0 / f64::from(active)),
    }
}

pub fn chains(intent: &Intent) -> String {
    let mut text = String::new();
    for chain in &intent.chains {
        let [from, to] = chain.ends.map(|end| intent.end_name(end));
        let way = |from: &str, services: &[usize], to: &str| {
            let names = services.iter().map(|service| &*intent.services[*service].name);
            [from].into_iter().chain(names).chain([to]).collect::<Vec<_>>().join(" -> ")
        };
        let back = chain.back.as_ref().map_or("one way".into(), |back| way(to, back, from));
        let chosen = if chain.default || chain.ends.iter().any(|end| end.guest.is_some()) {
            ""
        } else {
            "; chosen by rules"
        };
        let _ = writeln!(
            text,
            "chain {}: {}; {back}{chosen}",
            chain.name,
            way(from, &chain.through, to)
        );
        for service in chain.services().into_iter().map(|service| &intent.services[service]) {
            let instance = |instance: &Instance| {
                format!(
                    "{} on {} {}",
                    instance.name,
                    intent.hosts[instance.host].name,
                    share(service, instance)
                )
            };
            let instances = service.instances.iter().map(instance).collect::<Vec<_>>().join(", ");
            let otherwise =
                if service.on_failure == Failure::Bypass { "bypassed" } else { "drops" };
            let _ = writeln!(
                text,
                "  {}: {instances}{}{otherwise} with no instance",
                service.name,
                if instances.is_empty() { "" } else { "; " }
            );
        }
    }
    text
}

fn underlay(intent: &Intent) -> Graph {
    Graph::new(intent.link_state(|_| true).into_iter())
}

/// None unless the intent describes its underlay.
pub fn placements(intent: &Intent) -> Vec<Result<Placed, String>> {
    if intent.links.is_empty() { Vec::new() } else { place(intent, &underlay(intent)) }
}

pub fn slices(intent: &Intent) -> String {
    let (mut text, graph, mut placements) =
        (String::new(), underlay(intent), placements(intent).into_iter());
    for slice in &intent.slices {
        let hosts: Vec<&str> = slice.hosts.iter().map(|host| &*intent.hosts[*host].name).collect();
        let demand = if let Resources::Demand(demand) = slice.resources {
            format!("; {demand}")
        } else {
            String::new()
        };
        let _ = writeln!(
            text,
            "slice {}: {} of {}{demand}",
            slice.name,
            slice.topology,
            hosts.join(", ")
        );
        let Some(Ok(placed)) = placements.next() else {
            text += "  its links are found once the controller has learnt the underlay\n";
            continue;
        };
        let edges = placed
            .edges
            .iter()
            .map(|edge| &graph.edges[*edge])
            .filter(|edge| slice.topology.is_rooted() || edge.from < edge.to);
        let links = edges.map(|edge| {
            [graph.name(edge.from), graph.name(edge.to)].join(if slice.topology.is_rooted() {
                ">"
            } else {
                "-"
            })
        });
        let _ = writeln!(text, "  links: {}", links.collect::<Vec<_>>().join(" "));
        placed.notes.iter().for_each(|note| text += &format!("  note: {note}\n"));
    }
    text
}

/// Nodes have made-up identifiers, and names stand only in quoted labels.
pub fn mermaid(intent: &Intent) -> String {
    let mut lines = vec!["flowchart LR".to_owned()];
    lines.extend(
        intent
            .zones
            .iter()
            .enumerate()
            .map(|(index, zone)| format!("  z{index}([\"{}\"])", zone.name)),
    );
    for (index, service) in intent.services.iter().enumerate() {
        lines.push(format!("  subgraph s{index}[\"{}\"]", service.name));
        for (number, instance) in service.instances.iter().enumerate() {
            let host = &intent.hosts[instance.host].name;
            lines.push(format!(
                "    s{index}i{number}[\"{} on {host}, {}\"]",
                instance.name,
                share(service, instance)
            ));
        }
        lines.push("  end".into());
    }
    for chain in &intent.chains {
        let [from, to] = chain.ends.map(|end| {
            end.guest.map_or(format!("z{}", end.zone), |guest| {
                format!("g{guest}[\"{}\"]", intent.end_name(end))
            })
        });
        let mirrored = chain.back.as_ref().is_some_and(|back| back.iter().rev().eq(&chain.through));
        let mut draw = |from: &String, services: &[usize], to: &String, arrow: &str| {
            let nodes: Vec<String> = [from.clone()]
                .into_iter()
                .chain(services.iter().map(|service| format!("s{service}")))
                .chain([to.clone()])
                .collect();
            lines.push(format!("  {}", nodes.join(&format!(" {arrow}|\"{}\"| ", chain.name))));
        };
        draw(&from, &chain.through, &to, if mirrored { "<-->" } else { "-->" });
        chain.back.iter().filter(|_| !mirrored).for_each(|back| draw(&to, back, &from, "-.->"));
    }
    lines.join("\n")
}

/// A line for each change to a host that has `old`.
pub fn changes(old: &Part, new: &Part) -> Vec<String> {
    let line = |change: &Change| {
        let existed = match change {
            Change::Host(_) => old.host.is_some(),
            Change::Bgp(_) | Change::Derived(_) => old.bgp.is_some(),
            Change::Transits(_) => !old.transits.is_empty(),
            Change::Vrf(name, _) => old.vrfs.contains_key(name),
            Change::Port(name, _) => old.ports.contains_key(name),
            Change::Route(vrf, prefix, _) => old.route(vrf, *prefix).is_some(),
        };
        let sign = if change.deletes() {
            '-'
        } else if existed {
            '~'
        } else {
            '+'
        };
        let Change::Route(_, _, Some(paths)) = change else {
            return format!("{sign} {}", change.subject());
        };
        let via: Vec<String> =
            paths.via.iter().map(|via| render::describe(&render::via(via))).collect();
        format!(
            "{sign} {}: {}",
            change.subject(),
            if via.is_empty() { "discard".into() } else { via.join(", ") }
        )
    };
    old.changes_to(new).iter().map(line).collect()
}
