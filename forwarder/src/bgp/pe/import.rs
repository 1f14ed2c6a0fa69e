//! The route that BGP gives one prefix of one VRF.

use std::net::IpAddr;
use std::sync::Arc;

use super::View;
use super::roles::{Import, Role};
use crate::bgp::choice::{self, Candidate};
use crate::bgp::rib::{Key, LOCAL, Path};
use crate::bgp::speaker::PeerName;
use crate::bgp::wire::{Attributes, Evpn, Nlri};
use crate::routing::Entry;
use crate::state::model::{Encap, Header, Hop, Paths};
use crate::state::signalling::Policy;
use crate::state::site::Owner;
use crate::state::types::{Destination, Mac, Name, Prefix};

#[derive(Clone, Debug, PartialEq)]
pub enum Goal {
    Hop(Hop),
    /// Wherever the VRF's route to this service node leads.
    Node(IpAddr),
}

pub type Chosen<'a> = Vec<Candidate<'a, Goal>>;

pub struct Imported<'a> {
    pub paths: Option<Paths>,
    /// The best first.
    pub chosen: Chosen<'a>,
    /// The service node that the prefix is steered to.
    pub node: Option<IpAddr>,
}

impl<'a> View<'a> {
    /// The VRF's route to exactly this address. A wider route could lead round the service.
    pub fn node_route(&self, vrf: &Name, node: IpAddr) -> Option<Arc<Paths>> {
        match self.router.select(vrf, Destination::Ip(node.into()))?.entry {
            Entry::Paths(paths) => Some(paths).filter(|paths| !paths.via.is_empty()),
            Entry::Gateway => None,
        }
    }

    /// Steps 2 to 5 of section 2.6.2 of draft-ietf-bess-service-chaining-05. `None` after the
    /// last node.
    fn next_node(&self, vrf: &Name, policy: &Policy) -> Option<IpAddr> {
        if let Some(after) = policy.after {
            return policy.nodes.iter().skip_while(|node| **node != after).nth(1).copied();
        }
        let attached = |node: &&IpAddr| {
            let destination = Destination::Ip((**node).into());
            let own = self.router.configured(vrf, destination).is_some_and(|(_, paths)| {
                paths.via.iter().any(|via| matches!(via.hop, Hop::Port(_)))
            });
            own || matches!(
                self.site.addresses.get(&(vrf.clone(), destination)),
                Some(Owner::Port(_))
            )
        };
        policy.nodes.iter().find(attached).or(policy.nodes.first()).copied()
    }

    /// `None` if the VRF imports none of the targets; then the node that it steers them to.
    pub fn steering(&self, role: &Role, attributes: &Attributes) -> Option<Option<IpAddr>> {
        let node = |(place, import): &(usize, Import)| {
            let node = match import {
                Import::Policy(policy) => self.next_node(&role.name, policy),
                Import::Node(node) => Some(*node),
                Import::Kept => None,
            };
            (node.is_none(), *place, node)
        };
        role.imports_of(attributes).map(node).min().map(|(.., node)| node)
    }

    /// Where a path would lead, or why it cannot be used. `None` if it is not for this VRF.
    pub fn admit(
        &self,
        role: &Role,
        destination: Destination,
        key: &Key,
        path: &Path,
    ) -> Option<Result<Goal, String>> {
        if let Nlri::Unicast(prefix) = key.nlri {
            return self.admit_from_port(role, prefix, key);
        }
        let node = self
            .steering(role, &path.attributes)
            .filter(|_| key.peer != LOCAL || key.nlri.rd() != role.rd)?;
        let bridges =
            matches!(&key.nlri, Nlri::Evpn(route) if !matches!(**route, Evpn::Prefix { .. }));
        let fits = if role.bridged { bridges } else { destination.prefix().is_some() };
        let own_address = destination.prefix().is_some()
            && self.site.addresses.get(&(role.name.clone(), destination)) == Some(&Owner::Gateway);
        Some(match (node, &key.nlri) {
            _ if !fits => {
                Err(format!("it is not for a layer-{} VRF", if role.bridged { 2 } else { 3 }))
            }
            (_, Nlri::Evpn(route)) if role.bridged && route.tag() != 0 => {
                Err("it has an Ethernet tag, and a VRF is one broadcast domain".into())
            }
            _ if own_address => Err("it is the gateway's address".into()),
            _ if key.peer != LOCAL && path.attributes.has_crossed(self.speaker.identity.asn) => {
                Err("its AS path has this AS in it".into())
            }
            (Some(_), _)
                if role.nodes.iter().any(|node| Destination::Ip((*node).into()) == destination) =>
            {
                Err("it is the address of a service node, which cannot lie behind the chain".into())
            }
            (Some(node), _) => Ok(Goal::Node(node)),
            (None, Nlri::Evpn(route))
                if let (Evpn::Station { mac, .. }, true, Some(_)) =
                    (&**route, role.bridged, destination.prefix()) =>
            {
                Mac::new(*mac)
                    .map(|mac| Goal::Hop(Hop::Station(mac)))
                    .ok_or_else(|| "its MAC is not unicast".into())
            }
            (None, _) => self.hop(role, destination, key, path).map(Goal::Hop),
        })
    }

    fn admit_from_port(
        &self,
        role: &Role,
        prefix: Prefix,
        key: &Key,
    ) -> Option<Result<Goal, String>> {
        let PeerName::Port(port) = &self.speaker.peer(key.peer)?.name else { return None };
        Some(if !role.ports.get(port)?.accept.iter().any(|allowed| allowed.contains(&*prefix)) {
            Err("it is outside the port's `accept`".into())
        } else if self.site.addresses.contains_key(&(role.name.clone(), Destination::Ip(prefix))) {
            Err("it is the address of a gateway or port".into())
        } else if !self.live.contains(port) {
            Err("its port is down, or has failed its check".into())
        } else {
            Ok(Goal::Hop(Hop::Port(port.clone())))
        })
    }

    fn hop(
        &self,
        role: &Role,
        destination: Destination,
        key: &Key,
        path: &Path,
    ) -> Result<Hop, String> {
        let default = self.site.bgp.as_ref().map_or(Encap::MplsGre, |bgp| bgp.default_encap);
        let mut remote = choice::remote(&key.nlri, path, !role.bridged, default)?;
        // The same next hop must have one name, whether a file or BGP gives it.
        if let Header::Vxlan(_, router) = &mut remote.header {
            router.take_if(|mac| {
                self.site.host.as_ref().is_some_and(|host| host.gateway_mac == *mac)
            });
        }
        let hop = match remote.header {
            _ if self.site.endpoint(remote.address.is_ipv6()) != Some(remote.address) => {
                Some(&Hop::Remote(remote))
            }
            _ if destination == Destination::Flood => {
                return Err("this host floods to its own ports".into());
            }
            Header::MplsUdp(label) | Header::MplsGre(label) | Header::Mpls(label) => {
                self.site.labels.get(&label)
            }
            Header::Vxlan(vni, _) => self.site.vnis.get(&vni),
        };
        let hop = hop.ok_or("its next hop is this host, which does not have its label")?;
        self.site.check_hop(&self.site.vrfs[&role.name], hop).map_err(|problem| problem.cause)?;
        Ok(hop.clone())
    }

    /// The usable paths, in their order.
    pub fn choose(&self, role: &Role, destination: Destination) -> Chosen<'a> {
        let rib = &self.speaker.rib;
        let from_ports = destination
            .prefix()
            .filter(|_| !role.ports.is_empty())
            .into_iter()
            .flat_map(|prefix| rib.unicast(prefix));
        let usable = |entry: (&'a Key, &'a Path)| {
            Some(Candidate::new(entry, self.admit(role, destination, entry.0, entry.1)?.ok()?))
        };
        let mut candidates: Chosen<'a> =
            rib.to(destination).chain(from_ports).filter_map(usable).collect();
        // However good a direct path is, it must not take the prefix round the chain.
        if candidates.iter().any(|candidate| matches!(candidate.goal, Goal::Node(_))) {
            candidates.retain(|candidate| matches!(candidate.goal, Goal::Node(_)));
        }
        choice::decide(self.speaker, candidates)
    }

    pub fn import(&self, role: &Role, destination: Destination) -> Imported<'a> {
        let chosen = self.choose(role, destination);
        let (paths, node) = match chosen.first().map(|best| &best.goal) {
            None => (None, None),
            Some(Goal::Node(node)) => (Some(self.steered(role, *node)), Some(*node)),
            Some(Goal::Hop(station @ Hop::Station(_))) => (Some(Paths::to(station.clone())), None),
            Some(Goal::Hop(_)) => {
                let flood = destination == Destination::Flood;
                let member = |candidate: &Candidate<'a, Goal>| match &candidate.goal {
                    Goal::Hop(hop) => Some((
                        candidate.attributes(),
                        hop.clone(),
                        if flood { 0 } else { candidate.rank },
                    )),
                    Goal::Node(_) => None,
                };
                let members: Vec<_> = chosen.iter().filter_map(member).collect();
                (Some(choice::multipath(&members, role.vpn.sticky && !flood)), None)
            }
        };
        Imported { paths, chosen, node }
    }

    /// A copy of the node's route. Without one, it discards.
    pub fn steered(&self, role: &Role, node: IpAddr) -> Paths {
        match self.node_route(&role.name, node) {
            Some(route) => Paths {
                sticky: route.sticky || role.vpn.sticky,
                hash: route.hash,
                salt: route.salt,
                ..Paths::over(route.via.clone())
            },
            None => Paths::over(Vec::new()),
        }
    }
}
