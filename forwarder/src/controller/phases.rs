//! The steps from one state to the next. Every host finishes a step before any starts the next,
//! so no packet is sent where there is nothing yet to take it.

use std::sync::Arc;

use forwarder_ebpf::layout::MAX_MEMBERS;

use crate::state::model::{Hop, Paths, Via, Vrf};
use crate::state::site::Site;
use crate::state::store::{Change, Part};
use crate::state::types::{Destination, Name};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// New VRFs and ports, so that new instances can be checked.
    Attach,
    /// Routes in the new VRFs; and new members without weight, as ways back for flows that other
    /// hosts will soon send through them.
    Prepare,
    /// The weights of what is advertised over BGP, once every host knows it as a way back.
    Announce,
    /// The new routes and rules. Old members stay without weight, for what is still on them.
    Switch,
    /// Everything that is no longer wanted.
    Remove,
}

/// `paths`, and those members of `others` that it lacks, without weight.
fn with_ways_back(paths: &Arc<Paths>, others: &Paths) -> Arc<Paths> {
    let missing =
        others.via.iter().filter(|other| paths.via.iter().all(|via| via.hop != other.hop));
    let spare = |other: &Via| {
        let order = other.order.filter(|_| paths.via.iter().all(|via| via.order != other.order));
        Via { weight: 0, order, ..other.clone() }
    };
    let via = paths.via.iter().cloned().chain(missing.map(spare)).take(MAX_MEMBERS as usize);
    if paths.sticky { Arc::new(paths.with_via(via.collect())) } else { Arc::clone(paths) }
}

/// Whether other hosts will spread flows over it as soon as BGP tells them of it.
fn is_share(paths: &Paths) -> bool {
    paths.sticky && paths.via.iter().any(|via| matches!(via.hop, Hop::Port(_)))
}

impl Phase {
    /// The state after this step.
    pub fn apply(self, old: &Part, target: &Part) -> Part {
        if self == Self::Remove {
            return target.clone();
        }
        // A port that is yet to join its VRF, or to leave its old one, takes its routes along at once.
        let unsettled = |paths: &Paths| {
            let vrf = |part: &Part, port| part.ports.get::<Name>(port).map(|port| port.vrf.clone());
            paths.via.iter().any(|via| {
                matches!(&via.hop, Hop::Port(port) if vrf(target, port).is_some_and(|new| vrf(old, port) != Some(new)))
            })
        };
        // Nothing new may be reached from such a VRF under its old rules.
        let awaits_rules = |vrf: &Name| {
            old.vrfs
                .get(vrf)
                .zip(target.vrfs.get(vrf))
                .is_some_and(|(old, new)| old.rules != new.rules)
        };
        let (mut next, signalled) =
            (old.clone(), target.vrfs.values().any(|vrf| vrf.vpn.is_used()));
        for change in old.changes_to(target) {
            let change = match (self, change) {
                // It would keep packets from the wider route that takes its place.
                (Self::Switch, Change::Route(vrf, prefix, None))
                    if covered(target, &vrf, prefix)
                        || old.route(&vrf, prefix).is_some_and(|paths| unsettled(paths)) =>
                {
                    Change::Route(vrf, prefix, None)
                }
                (_, change) if change.deletes() => continue,
                (Self::Attach, change @ (Change::Host(_) | Change::Bgp(_))) => change,
                (Self::Announce, Change::Route(vrf, prefix, Some(new)))
                    if signalled && is_share(&new) && !unsettled(&new) =>
                {
                    let Some(current) = old.route(&vrf, prefix) else { continue };
                    Change::Route(vrf, prefix, Some(with_ways_back(&new, current)))
                }
                (Self::Attach, Change::Transits(new)) => Change::Transits(Arc::new(
                    old.transits
                        .iter()
                        .chain(&*new)
                        .map(|(label, lanes)| (*label, lanes.clone()))
                        .collect(),
                )),
                (_, Change::Transits(_)) => continue,
                (Self::Attach, Change::Vrf(name, vrf)) if !old.vrfs.contains_key(&name) => {
                    Change::Vrf(name, vrf)
                }
                (Self::Attach, Change::Vrf(name, Some(vrf))) => {
                    let vni = old.vrfs[&name].vni.or(vrf.vni);
                    Change::Vrf(
                        name.clone(),
                        Some(Arc::new(Vrf { vni, ..(*old.vrfs[&name]).clone() })),
                    )
                }
                (Self::Attach, Change::Port(name, Some(port)))
                    if !old.ports.contains_key(&name) && !awaits_rules(&port.vrf) =>
                {
                    Change::Port(name, Some(port))
                }
                (Self::Prepare | Self::Switch, Change::Route(vrf, prefix, Some(new))) => {
                    let paths = match (self, old.route(&vrf, prefix)) {
                        (Self::Prepare, _) if unsettled(&new) => continue,
                        (Self::Prepare, None) if awaits_rules(&vrf) => continue,
                        // It could take packets from a wider route before its path is whole.
                        (Self::Prepare, None) if covered(old, &vrf, prefix) => continue,
                        (Self::Switch, Some(current)) if unsettled(current) => new,
                        (Self::Prepare, Some(current)) => with_ways_back(current, &new),
                        (_, Some(current)) => with_ways_back(&new, current),
                        (Self::Prepare, None) if signalled && is_share(&new) => {
                            with_ways_back(&Arc::new(new.with_via(Vec::new())), &new)
                        }
                        (_, None) => new,
                    };
                    Change::Route(vrf, prefix, Some(paths))
                }
                (Self::Switch, change) => change,
                _ => continue,
            };
            next.apply(change);
        }
        // Where old and new cannot stand together, as when a port is renamed but keeps its
        // address, the host changes in one step, when the others switch.
        match (is_valid(&next), self) {
            (true, _) => next,
            (false, Self::Switch) => target.clone(),
            (false, _) => old.clone(),
        }
    }
}

fn covered(part: &Part, vrf: &str, destination: Destination) -> bool {
    destination.with_wider().skip(1).any(|wider| part.route(vrf, wider).is_some())
}

fn is_valid(part: &Part) -> bool {
    let site = Site::new(std::slice::from_ref(part));
    site.is_ok_and(|site| {
        part.routes().all(|(vrf, prefix, paths)| site.check_route(vrf, prefix, paths).is_ok())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::proven;
    use crate::state::file::File;

    const SITE: &str = "
        host = [{ name = 'h', address = '192.0.2.1' }]
        guest = [
            { name = 'a1', zone = 'a', host = 'h', addresses = ['10.0.1.2'] },
            { name = 'b1', zone = 'b', host = 'h', addresses = ['10.0.2.2'] },
            { name = 'b2', zone = 'b', host = 'h', addresses = ['10.0.2.3'] },
        ]
        zone = [
            { name = 'a', subnets = ['10.0.1.0/24'] },
            { name = 'b', subnets = ['10.0.2.0/24'] },
            { name = 'c', tenant = 'other', subnets = ['10.0.2.0/24'] },
        ]
        ";
    const CHAIN: &str = "chain = [{ name = 'ab', from = 'a', to = 'b', through = [] }]";

    /// The host's state after each phase.
    fn steps(old: &str, new: &str) -> [Part; 4] {
        let [mut now, target] = [old, new].map(|text| {
            let (intent, plan) = proven(&File::new("intent", text.into()).unwrap()).unwrap();
            plan.hosts(&intent, |_| Vec::new()).state(0)
        });
        [Phase::Attach, Phase::Prepare, Phase::Switch, Phase::Remove].map(|phase| {
            now = phase.apply(&now, &target);
            now.clone()
        })
    }

    #[test]
    fn a_port_that_changes_tenant_never_has_routes_from_the_other() {
        let first = format!("{SITE}{CHAIN}");
        let second = first.replace("'b2', zone = 'b'", "'b2', zone = 'c'");
        for state in [steps(&first, &second), steps(&second, &first)].iter().flatten() {
            let routed = state.route("ab/to", "10.0.2.3".parse().unwrap()).is_some();
            assert_eq!(routed, &*state.ports["b2"].vrf == "b");
        }
    }

    #[test]
    fn a_new_chain_opens_only_with_the_rules_that_came_with_it() {
        let rules = "'a', rule = [{ protocol = 'tcp', action = 'drop' }], subnets";
        for state in steps(SITE, &format!("{SITE}{CHAIN}").replace("'a', subnets", rules)) {
            let open = state.route("a", "10.0.2.0/24".parse().unwrap()).is_some();
            assert_eq!(open, !state.vrfs["a"].rules.is_empty());
        }
    }
}
