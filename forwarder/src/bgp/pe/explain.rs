//! Why a route was or was not imported.

use super::import::Goal;
use super::roles::Role;
use super::{Pe, View, export};
use crate::bgp::rib::{self, Key, LOCAL, Path};
use crate::bgp::wire::Nlri;
use crate::proto;
use crate::routing::Router;
use crate::state::bgp::Family;
use crate::state::derived::{FilterRule, Rate};
use crate::state::model::Via;
use crate::state::render;
use crate::state::site::Owner;
use crate::state::types::{Destination, Name};

fn describe(via: &Via) -> String {
    render::describe(&render::via(via))
}

fn actions(rule: &FilterRule) -> String {
    let redirection = rule.paths.as_ref().map(|paths| match &paths.via[..] {
        [] => "discards".into(),
        via => format!("redirects to {}", via.iter().map(describe).collect::<Vec<_>>().join(", ")),
    });
    let limit = rule.limit.map(|limit| match limit {
        Rate::Bytes(rate) => format!("limits to {rate} bytes a second"),
        Rate::Packets(rate) => format!("limits to {rate} packets a second"),
    });
    let all: Vec<String> = [limit, rule.mark.map(|dscp| format!("marks DSCP {dscp}")), redirection]
        .into_iter()
        .flatten()
        .collect();
    if all.is_empty() { "accepts".into() } else { all.join("; ") }
}

impl View<'_> {
    /// How a path is used, or why it is not.
    fn fate(
        &self,
        role: &Role,
        destination: Destination,
        key: &Key,
        path: &Path,
    ) -> Option<Result<String, String>> {
        let goal = match self.admit(role, destination, key, path)? {
            Ok(goal) => goal,
            Err(cause) => return Some(Err(cause)),
        };
        let imported = self.import(role, destination);
        let Some(own) = imported.chosen.iter().find(|candidate| candidate.key == key) else {
            let steered = imported.node.is_some() && matches!(goal, Goal::Hop(_));
            return Some(Err(if steered {
                "the prefix is steered into a chain"
            } else {
                "another path with the same RD is better"
            }
            .into()));
        };
        if let Some((source, _)) =
            self.router.configured(&role.name, destination).filter(|(_, paths)| !paths.floating)
        {
            return Some(Err(format!("the {source} has a route for the prefix")));
        }
        let at_port = matches!(
            self.site.addresses.get(&(role.name.clone(), destination)),
            Some(Owner::Port(_) | Owner::Station(..))
        );
        let mut words = match (goal, imported.node) {
            (Goal::Node(node), Some(used)) if node != used => {
                return Some(Err("a better path steers the prefix elsewhere".into()));
            }
            (Goal::Node(node), _) if self.node_route(&role.name, node).is_none() => {
                format!("discards, because the service node {node} has no route")
            }
            (Goal::Node(node), _) => format!("steered to the service node {node}"),
            (Goal::Hop(hop), _) => {
                let Some(via) =
                    imported.paths.iter().flat_map(|paths| &paths.via).find(|via| via.hop == hop)
                else {
                    return Some(Err("the prefix has no room for another next hop".into()));
                };
                format!(
                    "{}: {}",
                    if own.rank == 0 && !at_port { "active" } else { "standby" },
                    describe(via)
                )
            }
        };
        let fed = |entry: &&_| {
            export::source(entry, &imported.chosen).is_some_and(|source| source.key == key)
        };
        let is_sent = |target| {
            let (adverts, _) = self.export(role, destination, &imported.chosen);
            adverts.iter().any(|advert| advert.attributes.targets().any(|own| own == target))
        };
        for entry in role.vpn.reoriginations.iter().filter(fed) {
            words += &match self
                .reoriginate(role, entry, destination, &imported.chosen)
                .zip(entry.export)
            {
                Some((Ok(_), target)) if is_sent(target) => {
                    format!("; re-originated with {target}")
                }
                Some((Ok(_), _)) => {
                    "; not re-originated: the VRF has another route to advertise for the prefix"
                        .into()
                }
                Some((Err(cause), _)) => format!("; not re-originated: {cause}"),
                None => String::new(),
            };
        }
        Some(Ok(words))
    }
}

impl Pe {
    /// `None` if the route has gone, or does not concern `only`.
    pub fn explain(
        &self,
        router: &Router,
        key: &Key,
        only: Option<&str>,
    ) -> Option<proto::BgpRoute> {
        let (view, path) = (self.view(router), self.speaker.rib.get(key)?);
        let mut outcomes = Vec::new();
        for vrf in self.roles.importers(&key.nlri, self.speaker.peer(key.peer), &path.attributes) {
            let role = self.roles.tables.get(&vrf)?;
            // A station has its MAC in a layer-2 VRF, and its address in a layer-3 one.
            let destination = rib::destinations(&key.nlri)
                .reduce(|mac, address| if role.bridged { mac } else { address });
            let fate = match (&key.nlri, destination) {
                (Nlri::Flowspec(_), _) => Some(
                    self.results.get(&vrf)?.filter.outcome(key).map(actions).map_err(str::to_owned),
                ),
                (_, Some(destination)) if self.unplaced.contains(&(vrf.clone(), destination)) => {
                    self.refusal.clone().map(Err)
                }
                (_, Some(destination)) => view.fate(role, destination, key, path),
                (_, None) => Some(Err("its MAC is not unicast".into())),
            };
            let outcome = |fate: Result<String, String>| proto::BgpOutcome {
                vrf: Some(vrf.to_string()),
                imported: fate.is_ok(),
                reason: fate.unwrap_or_else(|cause| cause),
            };
            outcomes.extend(fate.map(outcome));
        }
        if let Some(only) = only {
            outcomes.retain(|outcome| outcome.vrf() == only);
            let own = key.peer == LOCAL
                && key.nlri.rd().is_some_and(|rd| {
                    self.roles.tables.get(only).is_some_and(|role| role.rd == Some(rd))
                });
            (own || !outcomes.is_empty()).then_some(())?;
        }
        if key.nlri.family() == Family::LinkStateVpn && key.peer != LOCAL {
            let outcome = |vrf: &Name| proto::BgpOutcome {
                vrf: Some(vrf.to_string()),
                imported: true,
                reason: "part of a filter; see `vpe show slices`".into(),
            };
            outcomes.extend(
                self.filter_importers(&path.attributes.targets().collect())
                    .into_iter()
                    .map(outcome),
            );
        }
        let unwanted = match &key.nlri {
            _ if key.peer == LOCAL || !outcomes.is_empty() => None,
            Nlri::Flowspec(rule) if rule.rd.is_none() => Some("no VRF has `flowspec = true`"),
            Nlri::Vpn(..) | Nlri::Evpn(_) | Nlri::Flowspec(_) => {
                Some("no VRF imports any of its targets")
            }
            Nlri::LinkState(entry) if entry.rd.is_some() => {
                Some("no VRF imports any of its targets")
            }
            _ => None,
        };
        outcomes.extend(unwanted.map(|reason| proto::BgpOutcome {
            vrf: None,
            imported: false,
            reason: reason.into(),
        }));
        Some(proto::BgpRoute { outcomes, ..self.speaker.describe(key, path) })
    }
}
