//! Holds the routes that a host has learnt over BGP to those of the direct tables.

use std::collections::BTreeSet;

use super::Plan;
use crate::intent::Intent;
use crate::state::model::{Hop, Paths, Remote};
use crate::state::store::Part;
use crate::state::types::{Destination, Prefix};

/// All that decides where a flow goes, apart from the salt.
type Behaviour = (bool, BTreeSet<(Hop, u32, usize, Option<u32>)>);

/// Priorities count only by their order, and nothing counts for a lone member that is not sticky.
fn behaviour(paths: &Paths) -> Behaviour {
    let priorities: BTreeSet<u32> =
        paths.via.iter().filter(|via| via.weight != 0).map(|via| via.priority).collect();
    let members = paths.via.iter().map(|via| {
        let rank = priorities.range(..via.priority).count() * usize::from(via.weight != 0);
        let hop = if let Hop::Remote(remote) = &via.hop {
            Hop::Remote(Remote::new(remote.address, remote.header))
        } else {
            via.hop.clone()
        };
        (hop, via.weight, rank, via.order.filter(|_| paths.sticky))
    });
    (paths.sticky, members.collect())
}

impl Plan {
    /// One address of everything that packets in a table may be going to.
    fn samples(&self, intent: &Intent, host: usize, table: usize) -> Vec<Destination> {
        let course = self.courses.iter().find(|course| course.tables().any(|own| own == table));
        let (guests, services) = match course.map(|course| &intent.chains[course.lane.chain]) {
            Some(chain) => (
                chain.ends.iter().flat_map(|end| intent.end_guests(end)).collect(),
                &chain.through[..],
            ),
            None => (
                intent.zones.get(table).map_or(Vec::new(), |zone| zone.guests.iter().collect()),
                &[][..],
            ),
        };
        let guests = guests.into_iter().map(|guest| &intent.guests[*guest]);
        if self.tables[table].vrf.bridged {
            return guests
                .filter_map(|guest| guest.mac)
                .map(Destination::Mac)
                .chain(course.is_none().then_some(Destination::Flood))
                .collect();
        }
        // Nothing leads a reply into a NAT on a host that lacks its pool.
        let own = self.tables[table].entrance.map(|(_, service, _)| service);
        let instances = services.iter().flat_map(|service| {
            intent.services[*service]
                .instances
                .iter()
                .filter(move |instance| own != Some(*service) || instance.host == host)
        });
        // The pool of an instance that is down is dropped, by some methods sooner than by others.
        let dead = |pool: &Prefix| {
            let mut routes =
                self.courses.iter().flat_map(|course| &course.steps).filter_map(|step| {
                    self.tables[step.previous].routes.get(&Destination::Ip(*pool))
                });
            routes.any(|route| route.members.is_empty())
        };
        let pools = instances.flat_map(|instance| instance.pool.clone()).filter(|pool| !dead(pool));
        let last = |prefix: Prefix| Destination::Ip(prefix.broadcast().into());
        guests.flat_map(|guest| guest.prefixes()).chain(pools).map(last).collect()
    }

    /// The first way in which `learnt` forwards otherwise than `direct`, the host's state in this
    /// plan. Salts are compared only if `salted`.
    pub fn difference(
        &self,
        intent: &Intent,
        host: usize,
        direct: &Part,
        learnt: &Part,
        salted: bool,
    ) -> Option<String> {
        let tables =
            self.tables.iter().enumerate().filter(|(_, table)| table.hosts.contains(&host));
        let mut samples = tables.flat_map(|(index, table)| {
            self.samples(intent, host, index)
                .into_iter()
                .map(move |sample| (&table.vrf.name, sample))
        });
        samples.find_map(|(vrf, sample)| {
            let covers = |port: &&std::sync::Arc<crate::state::model::Port>| match sample {
                Destination::Ip(sample) => {
                    port.addresses.iter().any(|prefix| prefix.contains(&*sample))
                }
                _ => port.mac.map(Destination::Mac) == Some(sample),
            };
            if direct.ports.values().filter(|port| port.vrf == *vrf).any(|port| covers(&port)) {
                return None;
            }
            let [mut wanted, found] = [direct, learnt].map(|part| {
                sample
                    .with_wider()
                    .find_map(|wider| part.route(vrf, wider))
                    .filter(|paths| !paths.via.is_empty())
                    .map(|paths| Paths::clone(paths))
            });
            // A host floods to its own ports without being told.
            wanted.iter_mut().for_each(|paths| {
                paths
                    .via
                    .retain(|via| sample != Destination::Flood || matches!(via.hop, Hop::Remote(_)))
            });
            let wanted = wanted.filter(|paths| !paths.via.is_empty())?;
            let same = found.as_ref().is_some_and(|found| {
                behaviour(found) == behaviour(&wanted) && (!salted || found.salt == wanted.salt)
            });
            (!same).then(|| {
                format!(
                    "in VRF {:?}, {sample} should lead to {:?}, and leads to {:?}",
                    &**vrf,
                    wanted.via,
                    found.map(|found| found.via)
                )
            })
        })
    }
}
