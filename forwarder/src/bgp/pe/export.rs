//! What BGP is told about one prefix of one VRF.

use std::sync::Arc;

use forwarder_ebpf::hash::{field, mix};

use super::View;
use super::import::{Chosen, Goal};
use super::roles::Role;
use crate::bgp::choice::{self, Candidate, WEIGHT_UNIT};
use crate::bgp::rib::LOCAL;
use crate::bgp::speaker::USUAL_PREFERENCE;
use crate::bgp::wire::community::Community;
use crate::bgp::wire::{Attributes, Evpn, Labels, Nlri, Pmsi};
use crate::state::model::{Encap, Hop, Paths, Via};
use crate::state::signalling::Reorigination;
use crate::state::site::Owner;
use crate::state::types::{Destination, Label, Mac, Name, Vni, to_words};
use crate::state::vpn::RouteTarget;

pub struct Advert {
    pub nlri: Nlri,
    pub attributes: Attributes,
    pub labels: Labels,
}

/// What this host offers for a prefix.
struct Offer<'a> {
    /// The VRF that takes the packets, and the port if there is just one.
    role: &'a Role,
    port: Option<Name>,
    /// `None` for an address of a guest, which is in one place.
    share: Option<Share>,
}

#[derive(Clone, Copy)]
struct Share {
    weight: u32,
    priority: u32,
    sticky: bool,
    hash: u8,
}

fn port_of(via: &Via) -> Option<&Name> {
    if let Hop::Port(port) = &via.hop { Some(port) } else { None }
}

fn with_targets(targets: impl Iterator<Item = RouteTarget>) -> Option<Attributes> {
    let extended: Vec<u64> = targets.map(RouteTarget::community).collect();
    (!extended.is_empty()).then(|| Attributes { extended, ..Attributes::default() })
}

/// The best path that came with the entry's `import`.
pub fn source<'c, 'a>(
    entry: &Reorigination,
    chosen: &'c Chosen<'a>,
) -> Option<&'c Candidate<'a, Goal>> {
    let came_with = |candidate: &&Candidate<'a, Goal>| {
        candidate.attributes().targets().any(|target| Some(target) == entry.import)
    };
    // A route whose next hop was replaced is not advertised again.
    chosen.iter().filter(|candidate| matches!(candidate.goal, Goal::Hop(_))).find(came_with)
}

impl<'a> View<'a> {
    /// The host weighs as much as the ports that would take new flows. `None` if all are down.
    fn offer(&self, role: &'a Role, paths: &Paths) -> Option<Offer<'a>> {
        let live = || {
            paths.via.iter().filter(|via| port_of(via).is_some_and(|port| self.live.contains(port)))
        };
        let (weight, priority) = match live().min_by_key(|via| (via.weight == 0, via.priority)) {
            Some(best) => {
                let equals = live().filter(|via| via.priority == best.priority);
                (equals.fold(0, |sum: u32, via| sum.saturating_add(via.weight)), best.priority)
            }
            None if paths.via.iter().any(|via| port_of(via).is_some()) => return None,
            None => (1, 0),
        };
        let port = if let [only] = &paths.via[..] { port_of(only).cloned() } else { None };
        Some(Offer {
            role,
            port,
            share: Some(Share { weight, priority, sticky: paths.sticky, hash: paths.hash }),
        })
    }

    /// A guest's address, a local route, or what a peer behind a port has announced.
    fn own_route(
        &self,
        role: &'a Role,
        destination: Destination,
        chosen: &Chosen<'_>,
    ) -> Option<(Offer<'a>, Attributes)> {
        let (usual, given) = (
            role.vpn.export.iter().copied(),
            self.router.configured(&role.name, destination).map(|(_, paths)| paths),
        );
        let named = given.into_iter().flat_map(|paths| &paths.export).copied();
        let local = |paths: &&Arc<Paths>| {
            !paths.export.is_empty() || paths.via.iter().any(|via| port_of(via).is_some())
        };
        let owner = self.site.addresses.get(&(role.name.clone(), destination));
        if let Some(Owner::Port(port) | Owner::Station(port, _)) = owner
            && given.is_none_or(|paths| paths.via.iter().all(|via| port_of(via) != Some(port)))
        {
            let offer = self.live.contains(port).then(|| Offer {
                role,
                port: Some(port.clone()),
                share: None,
            })?;
            return Some((offer, with_targets(usual.chain(named))?));
        }
        let announcers = chosen.iter().filter(|candidate| {
            candidate.rank == 0 && matches!(candidate.key.nlri, Nlri::Unicast(_))
        });
        let via: Vec<Via> = announcers
            .filter_map(|candidate| {
                if let Goal::Hop(hop) = &candidate.goal { Some(Via::to(hop.clone())) } else { None }
            })
            .collect();
        if !via.is_empty() && given.is_none_or(|paths| paths.floating) {
            let theirs = via
                .iter()
                .filter_map(|via| role.ports.get(port_of(via)?))
                .flat_map(|peer| &peer.export)
                .copied();
            let communities = Some(chosen[0].attributes().communities.clone())
                .filter(|communities| !communities.contains(&choice::NO_ADVERTISE))?;
            let attributes =
                Attributes { communities, ..with_targets(usual.chain(named).chain(theirs))? };
            return Some((self.offer(role, &Paths::over(via))?, attributes));
        }
        if destination == Destination::Flood {
            return Some((
                Offer { role, port: None, share: None },
                with_targets(usual.filter(|_| role.bridged))?,
            ));
        }
        Some((self.offer(role, given.filter(local)?)?, with_targets(usual.chain(named))?))
    }

    /// Why an entry does not advertise the prefix, if it has a reason to.
    pub fn reoriginate(
        &self,
        role: &'a Role,
        entry: &Reorigination,
        destination: Destination,
        chosen: &Chosen<'_>,
    ) -> Option<Result<Advert, String>> {
        let export = entry.export?;
        let route = entry
            .topology
            .map(|(_, route)| route)
            .filter(|route| destination == Destination::Ip((*route).into()));
        let attributes = match source(entry, chosen) {
            Some(source) => choice::reoriginated(source.attributes(), &[export]),
            // A floating route can stand in for the service that follows.
            None if entry.import.is_none() && route.is_some()
                || self.node_route(&role.name, route?).is_some() =>
            {
                Ok(with_targets([export].into_iter())?)
            }
            None => return None,
        };
        let advert = |attributes| {
            let Some(node) = entry.node else {
                return self.advert(
                    role,
                    destination,
                    Offer { role, port: None, share: None },
                    attributes,
                );
            };
            let ingress =
                entry.ingress.as_ref().and_then(|name| self.roles.tables.get(name)).unwrap_or(role);
            let paths = self
                .node_route(&ingress.name, node)
                .filter(|paths| paths.via.iter().any(|via| port_of(via).is_some()));
            let paths = paths.ok_or_else(|| {
                format!("VRF {:?} has no route to {node} by way of a port", &*ingress.name)
            })?;
            let offer = self.offer(ingress, &paths).ok_or("the service's ports are down")?;
            if entry.ingress.is_none() && offer.port.is_none() {
                return Err(format!("several ports lead to {node}, which needs an `ingress` VRF"));
            }
            self.advert(role, destination, offer, attributes)
        };
        Some(attributes.and_then(advert))
    }

    /// A MAC that is new here outranks its routes from elsewhere (RFC 7432, section 15).
    fn sequence_number(&self, role: &Role, mac: Mac) -> u32 {
        let destination = Destination::Mac(mac);
        let own = self
            .speaker
            .rib
            .to(destination)
            .find(|(key, _)| key.peer == LOCAL && key.nlri.rd() == role.rd);
        let next = || {
            self.choose(role, destination)
                .first()
                .map_or(0, |best| choice::mobility(best.attributes()).saturating_add(1))
        };
        let recalled = || self.speaker.recalled_moves.of(role.rd?, mac);
        own.map(|(_, path)| choice::mobility(&path.attributes))
            .or_else(recalled)
            .unwrap_or_else(next)
    }

    fn communities(&self, offer: &Offer<'_>) -> Vec<Community> {
        let (vpn, identity) = (&offer.role.vpn, &self.speaker.identity);
        let mut communities = vec![Community::encapsulation(vpn.encap())];
        let gateway =
            self.site.host.as_ref().filter(|_| vpn.encap() == Encap::Vxlan && !offer.role.bridged);
        communities.extend(gateway.map(|host| Community::RouterMac(host.gateway_mac.number())));
        let port = offer.port.as_ref().and_then(|port| self.site.ports.get(port));
        communities.extend(port.and_then(|port| port.color).or(vpn.color).map(Community::Color));
        let Some(share) = offer.share else { return communities };
        // Every host must know this one by the same number, on both sides of a service.
        let [high, low] = to_words(identity.address);
        communities.extend(
            vpn.order
                .or(share.sticky.then(|| mix(high ^ mix(low)) as u32))
                .map(Community::SortOrder),
        );
        let asn = u16::try_from(identity.asn).unwrap_or(23456);
        communities.push(Community::Bandwidth {
            asn,
            bytes_per_second: share.weight as f32 * WEIGHT_UNIT,
        });
        let special = share.hash != field::ALL || vpn.source_bias;
        communities.extend(special.then_some(Community::LoadBalance {
            fields: share.hash,
            source_bias: vpn.source_bias,
        }));
        communities
    }

    fn advert(
        &self,
        role: &Role,
        destination: Destination,
        offer: Offer<'_>,
        mut attributes: Attributes,
    ) -> Result<Advert, String> {
        let (vrf, port) = (
            &self.site.vrfs[&offer.role.name],
            offer.port.as_ref().and_then(|port| self.site.ports.get(port)),
        );
        // A port's own label would deliver in the port's VRF, and replies are pinned in this one.
        let port = port.filter(|port| port.vrf == vrf.name);
        let vxlan = offer.role.vpn.encap() == Encap::Vxlan;
        let labels = if vxlan {
            port.and_then(|port| port.vni)
                .or(vrf.vni)
                .map(Vni::get)
                .map(|vni| Labels::new(vni, None))
        } else {
            port.and_then(|port| port.label).or(vrf.label).map(Label::get).map(Labels::mpls)
        };
        let (rd, labels) = role.rd.zip(labels).ok_or("the VRF has no label or RD")?;
        let (address, mut communities) = (self.speaker.identity.address, self.communities(&offer));
        let station = |mac: u64, address| Evpn::Station { rd, tag: 0, mac, address };
        let route = match destination {
            Destination::Ip(prefix) if !role.bridged => {
                vxlan.then_some(Evpn::Prefix { rd, tag: 0, prefix })
            }
            Destination::Ip(prefix) => {
                match (self.site.addresses.get(&(role.name.clone(), destination)), prefix.host()) {
                    (Some(Owner::Station(_, mac)), Some(host)) => {
                        Some(station(mac.number(), Some(host)))
                    }
                    _ => return Err("EVPN has no route for it".into()),
                }
            }
            Destination::Mac(mac) => Some(station(mac.number(), None)),
            Destination::AnyMac => Some(station(0, None)),
            Destination::Flood => {
                attributes.pmsi = labels.field(0).map(|label| Pmsi { label, endpoint: address });
                Some(Evpn::Multicast { rd, tag: 0, router: address })
            }
        };
        if let (Some(Evpn::Station { mac, .. }), None) = (&route, offer.share) {
            let number = Mac::new(*mac).map_or(0, |mac| self.sequence_number(role, mac));
            communities.extend((number != 0).then_some(Community::Mobility(number)));
        }
        let nlri = route
            .map(|route| Nlri::Evpn(Arc::new(route)))
            .or(destination.prefix().map(|prefix| Nlri::Vpn(prefix, rd)));
        attributes.extended.extend(communities.into_iter().map(Community::encode));
        attributes.extended.sort_unstable();
        attributes.extended.dedup();
        attributes.next_hop = Some(address);
        attributes.local_pref =
            Some(USUAL_PREFERENCE.saturating_sub(offer.share.map_or(0, |share| share.priority)));
        Ok(Advert { nlri: nlri.ok_or("it has no family")?, attributes, labels })
    }

    /// Also returns whether they follow a service node's route.
    pub fn export(
        &self,
        role: &'a Role,
        destination: Destination,
        chosen: &Chosen<'_>,
    ) -> (Vec<Advert>, bool) {
        let own = self.own_route(role, destination, chosen);
        let mut adverts: Vec<Advert> = own
            .and_then(|(offer, attributes)| self.advert(role, destination, offer, attributes).ok())
            .into_iter()
            .collect();
        let (is_own, mut follows_node) = (!adverts.is_empty(), false);
        for entry in role.vpn.reoriginations.iter().filter(|_| !is_own) {
            let Some(outcome) = self.reoriginate(role, entry, destination, chosen) else {
                continue;
            };
            follows_node |= entry.node.is_some();
            let Ok(advert) = outcome else { continue };
            // One RD has one route for a prefix, so entries that agree on the label share it.
            match adverts.iter_mut().find(|earlier| earlier.nlri == advert.nlri) {
                Some(earlier) if earlier.labels == advert.labels => {
                    let shared = |raw: &u64| {
                        matches!(
                            Community::decode(*raw),
                            Community::Target(_) | Community::Record(_)
                        )
                    };
                    earlier
                        .attributes
                        .extended
                        .extend(advert.attributes.extended.into_iter().filter(shared));
                }
                Some(_) => {}
                None => adverts.push(advert),
            }
        }
        (adverts, follows_node)
    }
}
