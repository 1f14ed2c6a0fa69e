//! What the state says that each VRF does in BGP, arranged for lookup.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;

use super::numbers::Numbers;
use crate::bgp::speaker::{Peer, PeerName};
use crate::bgp::wire::{Attributes, Nlri};
use crate::state::signalling::{Policy, PortPeer, Vpn};
use crate::state::site::Site;
use crate::state::types::{Destination, Name};
use crate::state::vpn::{Rd, RouteTarget};

/// What becomes of the next hop of a route with some target.
#[derive(Clone, Debug, PartialEq)]
pub enum Import {
    /// Replaced by a node that follows from the VRF's place in the policy.
    Policy(Policy),
    /// Replaced by this node.
    Node(IpAddr),
    Kept,
}

#[derive(Debug, PartialEq)]
pub struct Role {
    pub name: Name,
    pub vpn: Vpn,
    pub bridged: bool,
    /// `None` if the numbers have run out.
    pub rd: Option<Rd>,
    /// With the place of each in the order of precedence.
    imports: AHashMap<RouteTarget, (usize, Import)>,
    /// The service nodes that routes here can resolve through.
    pub nodes: Vec<IpAddr>,
    /// The ports whose peers announce into it.
    pub ports: BTreeMap<Name, PortPeer>,
}

#[derive(Default)]
pub struct Roles {
    /// The site that they were made for.
    pub site: Arc<Site>,
    pub tables: BTreeMap<Name, Role>,
    importers: BTreeMap<RouteTarget, Vec<Name>>,
    /// By VRF and node: the VRFs with routes or advertisements that follow the node's route.
    watchers: AHashMap<Name, AHashMap<IpAddr, Vec<Name>>>,
}

/// The VRFs that take part in BGP: by their own keys, or because another entry names them.
pub fn participants(site: &Site) -> impl Iterator<Item = &Name> {
    let own = site.vrfs.values().filter(|vrf| vrf.vpn.is_used());
    let ingresses = own
        .clone()
        .flat_map(|vrf| &vrf.vpn.reoriginations)
        .filter_map(|entry| entry.ingress.as_ref());
    let fed = site
        .ports
        .values()
        .filter_map(|port| Some(port.bgp.as_ref()?.vrf.as_ref().unwrap_or(&port.vrf)));
    own.map(|vrf| &vrf.name).chain(ingresses).chain(fed)
}

impl Role {
    fn add_import(&mut self, target: RouteTarget, import: Import) {
        match &import {
            Import::Policy(policy) => self.nodes.extend(&policy.nodes),
            Import::Node(node) => self.nodes.push(*node),
            Import::Kept => {}
        }
        let place = self.imports.len();
        self.imports.entry(target).or_insert((place, import));
    }

    /// A route with several targets is steered if any of them says so.
    pub fn imports_of<'a>(
        &'a self,
        attributes: &Attributes,
    ) -> impl Iterator<Item = &'a (usize, Import)> {
        attributes.targets().filter_map(|target| self.imports.get(&target))
    }

    /// What it may advertise without any route for it.
    pub fn fixed_destinations(&self) -> impl Iterator<Item = Destination> {
        let topologies = self.vpn.reoriginations.iter().filter_map(|entry| entry.topology);
        topologies
            .map(|(_, route)| Destination::Ip(route.into()))
            .chain(self.bridged.then_some(Destination::Flood))
    }
}

impl Roles {
    pub fn new(site: &Arc<Site>, numbers: &Numbers) -> Self {
        let mut roles = Self { site: Arc::clone(site), ..Self::default() };
        for vrf in participants(site).map(|name| &site.vrfs[name]) {
            let own = super::identity(site).zip(numbers.distinguisher(&vrf.name));
            let rd =
                vrf.vpn.rd.or(own.map(|(identity, number)| Rd::of_router(identity.id, number)));
            let (imports, nodes, ports) = Default::default();
            roles.tables.insert(
                vrf.name.clone(),
                Role {
                    name: vrf.name.clone(),
                    vpn: vrf.vpn.clone(),
                    bridged: vrf.bridged,
                    rd,
                    imports,
                    nodes,
                    ports,
                },
            );
        }
        let (mut steered, mut kept) = (Vec::new(), Vec::new());
        for (name, vpn) in site.vrfs.iter().map(|(name, vrf)| (name, &vrf.vpn)) {
            steered.extend(
                vpn.policies
                    .iter()
                    .map(|policy| (name, policy.topology, Import::Policy(policy.clone()))),
            );
            kept.extend(vpn.import.iter().map(|target| (name, *target, Import::Kept)));
            for entry in &vpn.reoriginations {
                kept.extend(entry.import.map(|target| (name, target, Import::Kept)));
                match (entry.topology, entry.import) {
                    (Some((target, route)), Some(_)) => {
                        steered.push((name, target, Import::Node(route)))
                    }
                    // The destination keeps the next hop that came with the prefix.
                    (Some((target, _)), None) => kept.push((name, target, Import::Kept)),
                    (None, _) => {}
                }
                let Some(node) = entry.node else { continue };
                let prefixes = entry.topology.map(|(target, _)| target).or(entry.import);
                steered.extend(
                    entry
                        .ingress
                        .as_ref()
                        .zip(prefixes)
                        .map(|(ingress, target)| (ingress, target, Import::Node(node))),
                );
                roles.watch(entry.ingress.as_ref().unwrap_or(name), node, name);
            }
        }
        for (name, target, import) in steered.into_iter().chain(kept) {
            roles.tables.entry(name.clone()).and_modify(|role| role.add_import(target, import));
            let importers = roles.importers.entry(target).or_default();
            importers.extend((!importers.contains(name)).then(|| name.clone()));
        }
        let nodes = roles
            .tables
            .values()
            .flat_map(|role| role.nodes.iter().map(|node| (role.name.clone(), *node)));
        nodes
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|(name, node)| roles.watch(&name, node, &name));
        for (port, peer) in site.ports.values().filter_map(|port| Some((port, port.bgp.as_ref()?)))
        {
            let role = roles.tables.entry(peer.vrf.as_ref().unwrap_or(&port.vrf).clone());
            role.and_modify(|role| drop(role.ports.insert(port.name.clone(), peer.clone())));
        }
        roles
    }

    fn watch(&mut self, vrf: &Name, node: IpAddr, watcher: &Name) {
        self.watchers
            .entry(vrf.clone())
            .or_default()
            .entry(node)
            .or_default()
            .push(watcher.clone());
    }

    pub fn watchers(&self, vrf: &Name, destination: Destination) -> &[Name] {
        let watchers = || self.watchers.get(vrf)?.get(&destination.prefix()?.host()?);
        watchers().map_or(&[], Vec::as_slice)
    }

    /// Whether what every VRF's routes depend on is as it was.
    pub fn has_same_basis(&self, old: &Self) -> bool {
        self.site.host == old.site.host && self.site.bgp == old.site.bgp
    }

    pub fn targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.importers.keys().copied()
    }

    pub fn importers_of(&self, target: RouteTarget) -> &[Name] {
        self.importers.get(&target).map_or(&[], Vec::as_slice)
    }

    /// The first VRF, by name, with the target in its `import`.
    pub fn first_importer(&self, target: RouteTarget) -> Option<&Name> {
        let routed = |name: &&Name| self.tables.get(*name).is_some_and(|role| !role.bridged);
        self.importers.get(&target)?.iter().filter(routed).min()
    }

    /// The VRFs that a route concerns.
    pub fn importers(
        &self,
        nlri: &Nlri,
        peer: Option<&Peer>,
        attributes: &Attributes,
    ) -> Vec<Name> {
        let mut names: Vec<Name> = match (nlri, peer.map(|peer| &peer.name)) {
            (Nlri::Unicast(_), Some(PeerName::Port(port))) => self
                .tables
                .values()
                .filter(|role| role.ports.contains_key(port))
                .map(|role| role.name.clone())
                .collect(),
            (Nlri::Flowspec(rule), _) if rule.rd.is_none() => self
                .tables
                .values()
                .filter(|role| role.vpn.flowspec)
                .map(|role| role.name.clone())
                .collect(),
            (Nlri::Vpn(..) | Nlri::Evpn(_) | Nlri::Flowspec(_), _) => attributes
                .targets()
                .filter_map(|target| self.importers.get(&target))
                .flatten()
                .cloned()
                .collect(),
            _ => Vec::new(),
        };
        names.sort_unstable();
        names.dedup();
        names
    }
}
