//! The steps from one state to the next. Every host finishes a step before any starts the next,
//! so no packet is sent where there is nothing yet to take it.

use std::sync::Arc;

use forwarder_ebpf::layout::MAX_MEMBERS;

use crate::state::model::{Paths, Via, Vrf};
use crate::state::site::Site;
use crate::state::store::{Change, Part};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// New VRFs and ports, so that new instances can be checked.
    Attach,
    /// Routes in the new VRFs; and new members without weight, as ways back for flows that other
    /// hosts will soon send through them.
    Prepare,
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
    if paths.sticky { Arc::new(Paths { via: via.collect(), ..**paths }) } else { Arc::clone(paths) }
}

impl Phase {
    /// The state after this step.
    pub fn apply(self, old: &Part, target: &Part) -> Part {
        if self == Self::Remove {
            return target.clone();
        }
        let mut next = old.clone();
        for change in old.changes_to(target) {
            let change = match (self, change) {
                // It would keep packets from the wider route that takes its place.
                (Self::Switch, Change::Route(vrf, prefix, None))
                    if covered(target, &vrf, prefix) =>
                {
                    Change::Route(vrf, prefix, None)
                }
                (_, change) if change.deletes() => continue,
                (Self::Attach, Change::Host(host)) => Change::Host(host),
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
                (Self::Attach, Change::Port(name, port)) if !old.ports.contains_key(&name) => {
                    Change::Port(name, port)
                }
                (Self::Prepare | Self::Switch, Change::Route(vrf, prefix, Some(new))) => {
                    let paths = match (self, old.route(&vrf, prefix)) {
                        (Self::Prepare, Some(current)) => with_ways_back(current, &new),
                        (_, Some(current)) => with_ways_back(&new, current),
                        // It could take packets from a wider route before its path is whole.
                        (Self::Prepare, None)
                            if old.routes.contains_key(&vrf) && covered(old, &vrf, prefix) =>
                        {
                            continue;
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

fn covered(part: &Part, vrf: &str, destination: crate::state::types::Destination) -> bool {
    use crate::state::types::{Destination, Prefix};
    let Some(prefix) = destination.prefix() else {
        return part.route(vrf, Destination::AnyMac).is_some();
    };
    let mut wider = std::iter::successors(prefix.supernet(), ipnet::IpNet::supernet);
    wider.any(|wider| part.route(vrf, Destination::Ip(Prefix::containing(wider))).is_some())
}

fn is_valid(part: &Part) -> bool {
    let site = Site::new(std::slice::from_ref(part));
    site.is_ok_and(|site| {
        part.routes().all(|(vrf, prefix, paths)| site.check_route(vrf, prefix, paths).is_ok())
    })
}
