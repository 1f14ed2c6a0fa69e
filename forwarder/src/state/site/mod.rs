//! The host, VRFs and ports of all sources together: every check that needs several entries.

mod bgp;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::slices::Slicing;
use crate::state::bgp::Bgp;
use crate::state::derived::FilterRule;
use crate::state::fault::{Fault, Problem, Subject, unknown};
use crate::state::model::{Hop, Host, Mirror, Mode, Paths, Port, PortKind, Vrf};
use crate::state::rule::Action;
use crate::state::store::{Part, Transits};
use crate::state::types::{Destination, Label, Mac, Name, Vni};

/// Whose address a prefix is.
#[derive(Clone, Debug, PartialEq)]
pub enum Owner {
    Gateway,
    Port(Name),
    /// An address of a port in a layer-2 VRF.
    Station(Name, Mac),
}

#[derive(Debug, Default)]
pub struct Site {
    pub host: Option<Arc<Host>>,
    pub bgp: Option<Arc<Bgp>>,
    pub vrfs: BTreeMap<Name, Arc<Vrf>>,
    pub ports: BTreeMap<Name, Arc<Port>>,
    /// These lead to a VRF or a port.
    pub labels: BTreeMap<Label, Hop>,
    pub vnis: BTreeMap<Vni, Hop>,
    /// By VRF and prefix.
    pub addresses: BTreeMap<(Name, Destination), Owner>,
    /// By VRF.
    pub filters: BTreeMap<Name, Vec<FilterRule>>,
    pub transits: Transits,
    pub slicing: Option<Arc<Slicing>>,
}

const SHARED: &str = "is defined both in the host file and over the API";

fn merge<T>(
    merged: &mut BTreeMap<Name, Arc<T>>,
    part: &BTreeMap<Name, Arc<T>>,
    table: &'static str,
) -> Result<(), Fault> {
    for (name, entry) in part {
        if merged.insert(name.clone(), Arc::clone(entry)).is_some() {
            return Err(Subject::named(table, name).fault("", SHARED));
        }
    }
    Ok(())
}

fn describe(hop: &Hop) -> String {
    match hop {
        Hop::Port(name) => Subject::named("port", name).to_string(),
        Hop::Vrf(name) => Subject::named("vrf", name).to_string(),
        Hop::Remote(remote) => remote.address.to_string(),
        Hop::Station(mac) => mac.to_string(),
    }
}

impl Site {
    pub fn new(parts: &[Part]) -> Result<Self, Fault> {
        let mut site = Self::default();
        for part in parts {
            if let Some(host) = &part.host
                && site.host.replace(Arc::clone(host)).is_some()
            {
                return Err(Subject::table("host").fault("", SHARED));
            }
            if let Some(bgp) = &part.bgp
                && site.bgp.replace(Arc::clone(bgp)).is_some()
            {
                return Err(Subject::table("bgp").fault("", SHARED));
            }
            merge(&mut site.vrfs, &part.vrfs, "vrf")?;
            merge(&mut site.ports, &part.ports, "port")?;
        }
        for (item, name) in site.fabric().iter().enumerate() {
            if site.fabric()[..item].contains(name) {
                return Err(Subject::table("host")
                    .fault("fabric", format!("{:?} is listed twice", &**name)));
            }
        }
        for vrf in site.vrfs.clone().values() {
            site.add_vrf(vrf).map_err(|problem| problem.about(Subject::named("vrf", &vrf.name)))?;
        }
        let mut attachments = BTreeMap::new();
        let ports = site.ports.clone();
        for port in ports.values() {
            let added = site.add_port(port).and_then(|()| attach(&mut attachments, port));
            added.map_err(|problem| problem.about(Subject::named("port", &port.name)))?;
        }
        site.check_bgp()?;
        parts.iter().try_for_each(|part| site.add_derived(&part.derived))?;
        parts.iter().try_for_each(|part| site.add_transits(&part.transits))?;
        Ok(site)
    }

    fn add_transits(&mut self, transits: &Transits) -> Result<(), Fault> {
        for (label, lanes) in transits {
            let mut addresses =
                lanes.iter().flat_map(|lane| lane.neighbour.into_iter().chain([lane.destination]));
            let cause = if let Some(other) = self.labels.get(label) {
                format!("also belongs to {}", describe(other))
            } else if self.host.is_none() {
                "needs a [host] with an `address`".into()
            } else if let Some(address) = addresses
                .find(|address| self.endpoint(address.is_ipv6()).is_none_or(|own| own == *address))
            {
                format!(
                    "leads to {address}, which is this host or in a family that it has no address in"
                )
            } else if self.transits.insert(*label, lanes.clone()).is_some() {
                SHARED.into()
            } else {
                continue;
            };
            return Err(
                Subject::table("transit").fault("", format!("label {} {cause}", label.get()))
            );
        }
        Ok(())
    }

    /// Whether the VRF's next hops keep to a slice.
    pub fn is_sliced(&self, vrf: &str) -> bool {
        self.slicing.as_ref().is_some_and(|slicing| slicing.vrfs.contains_key(vrf))
    }

    pub fn fabric(&self) -> &[Name] {
        self.host.as_ref().map_or(&[], |host| &host.fabric)
    }

    pub fn salt(&self) -> u32 {
        self.host.as_ref().map_or(0, |host| host.salt)
    }

    pub fn endpoint(&self, ipv6: bool) -> Option<IpAddr> {
        self.host.as_ref()?.endpoint(ipv6)
    }

    fn add_vrf(&mut self, vrf: &Vrf) -> Result<(), Problem> {
        if self.host.is_none() {
            return Err(Problem::new("", "needs a [host] with an `address`"));
        }
        self.claim_numbers(vrf.label, vrf.vni, &Hop::Vrf(vrf.name.clone()))?;
        let addresses = vrf.gateways.iter().map(|gateway| Destination::Ip(gateway.addr().into()));
        if let Some(reply) = &vrf.reply_vrf {
            self.find_peer_vrf(vrf, reply, "reply_vrf")?;
        }
        for (item, rule) in vrf.rules.iter().enumerate() {
            if let Action::Steer(name) = &rule.action {
                self.find_peer_vrf(vrf, name, "vrf")
                    .map_err(|problem| problem.inside("rule", item))?;
            }
        }
        self.claim_addresses(&vrf.name, addresses, &Owner::Gateway, "gateways")
    }

    fn add_port(&mut self, port: &Port) -> Result<(), Problem> {
        let bridged = self.find_vrf(&port.vrf, "vrf")?.bridged;
        if let Some(missing) = port
            .check
            .iter()
            .flat_map(|check| &check.with)
            .find(|name| !self.ports.contains_key(*name))
        {
            return Err(Problem::new(
                "check",
                unknown("port", missing, self.ports.keys().map(|name| &**name)),
            ));
        }
        match &port.mirror {
            Some(Mirror::Port(name)) if *name == port.name => {
                return Err(Problem::new("mirror", "leads to its own port"));
            }
            Some(Mirror::Port(name)) if !self.ports.contains_key(name) => {
                return Err(Problem::new(
                    "mirror",
                    unknown("port", name, self.ports.keys().map(|name| &**name)),
                ));
            }
            _ => {}
        }
        for (name, key) in [(&port.name, "name"), (&port.interface, "interface")] {
            if self.fabric().contains(name) {
                return Err(Problem::new(key, format!("{:?} is in host.fabric", &**name)));
            }
        }
        self.claim_numbers(port.label, port.vni, &Hop::Port(port.name.clone()))?;
        let mut owner = Owner::Port(port.name.clone());
        match (bridged, port.mac) {
            (true, _) if port.check.is_some() => {
                return Err(Problem::new("check", "needs a layer-3 VRF"));
            }
            (true, Some(mac)) => {
                self.claim_addresses(
                    &port.vrf,
                    [Destination::Mac(mac)].into_iter(),
                    &owner,
                    "mac",
                )?;
                owner = Owner::Station(port.name.clone(), mac);
            }
            (true, None) if port.kind == PortKind::Guest || !port.addresses.is_empty() => {
                return Err(Problem::new("", "a guest in a layer-2 VRF needs a `mac`"));
            }
            _ => {}
        }
        self.claim_addresses(
            &port.vrf,
            port.addresses.iter().copied().map(Destination::Ip),
            &owner,
            "addresses",
        )
    }

    fn claim_numbers(
        &mut self,
        label: Option<Label>,
        vni: Option<Vni>,
        hop: &Hop,
    ) -> Result<(), Problem> {
        let taken = |key, number, other| {
            Problem::new(key, format!("{number} also belongs to {}", describe(&other)))
        };
        if let Some(label) = label
            && let Some(other) = self.labels.insert(label, hop.clone())
        {
            return Err(taken("label", label.get(), other));
        }
        if let Some(vni) = vni
            && let Some(other) = self.vnis.insert(vni, hop.clone())
        {
            return Err(taken("vni", vni.get(), other));
        }
        Ok(())
    }

    fn claim_addresses(
        &mut self,
        vrf: &Name,
        prefixes: impl Iterator<Item = Destination>,
        owner: &Owner,
        key: &'static str,
    ) -> Result<(), Problem> {
        for (item, prefix) in prefixes.enumerate() {
            let other = match self.addresses.insert((vrf.clone(), prefix), owner.clone()) {
                None => continue,
                Some(Owner::Gateway) => "the gateway".into(),
                Some(Owner::Port(name) | Owner::Station(name, _)) => describe(&Hop::Port(name)),
            };
            return Err(
                Problem::new("", format!("{prefix} also belongs to {other}")).inside(key, item)
            );
        }
        Ok(())
    }

    fn find_vrf(&self, name: &str, key: &'static str) -> Result<&Arc<Vrf>, Problem> {
        self.vrfs.get(name).ok_or_else(|| {
            Problem::new(key, unknown("VRF", name, self.vrfs.keys().map(|name| &**name)))
        })
    }

    /// Packets cannot pass between the layers.
    fn find_peer_vrf(&self, from: &Vrf, name: &str, key: &'static str) -> Result<(), Problem> {
        if self.find_vrf(name, key)?.bridged == from.bridged {
            return Ok(());
        }
        Err(Problem::new(key, format!("VRF {name:?} is of another layer")))
    }

    pub fn check_route(
        &self,
        name: &Name,
        prefix: Destination,
        paths: &Paths,
    ) -> Result<(), Fault> {
        let check = || {
            let vrf = self.find_vrf(name, "vrf")?;
            if self.addresses.get(&(name.clone(), prefix)) == Some(&Owner::Gateway) {
                return Err(Problem::new("prefix", "is the gateway's address"));
            }
            if !paths.export.is_empty() && !vrf.vpn.is_used() {
                return Err(Problem::new(
                    "export",
                    "needs a VRF that takes part in BGP; give it an `rd` or an `encap`",
                ));
            }
            let all = |wanted: fn(&Hop) -> bool| paths.via.iter().all(|via| wanted(&via.hop));
            let wrong = match (vrf.bridged, prefix) {
                (true, Destination::Ip(_))
                    if paths.via.len() == 1 && all(|hop| matches!(hop, Hop::Station(_))) =>
                {
                    None
                }
                (true, Destination::Ip(_)) => {
                    Some("an address in a layer-2 VRF has one next hop with only a `mac`")
                }
                (false, Destination::AnyMac | Destination::Mac(_) | Destination::Flood) => {
                    Some("needs a VRF with `layer = 2`")
                }
                (_, Destination::Flood) if !all(|hop| matches!(hop, Hop::Remote(_))) => {
                    Some("a flood list holds only remotes")
                }
                _ if !all(|hop| !matches!(hop, Hop::Station(_))) => {
                    Some("a next hop has one of `remote`, `port` and `vrf`")
                }
                _ => None,
            };
            wrong.map_or(Ok(()), |cause| Err(Problem::new("", cause)))?;
            for (item, via) in paths.via.iter().enumerate() {
                self.check_hop(vrf, &via.hop).map_err(|problem| problem.inside("via", item))?;
            }
            Ok(())
        };
        check().map_err(|problem| problem.about(Subject::route(name, prefix)))
    }

    pub fn check_hop(&self, vrf: &Vrf, hop: &Hop) -> Result<(), Problem> {
        let cause = match hop {
            Hop::Vrf(name) if *name == vrf.name => "leads back into its own VRF".into(),
            Hop::Vrf(name) => return self.find_peer_vrf(vrf, name, ""),
            Hop::Port(name) => match self.ports.get(name) {
                Some(port) => return self.find_peer_vrf(vrf, &port.vrf, ""),
                None => unknown("port", name, self.ports.keys().map(|name| &**name)),
            },
            Hop::Remote(remote) => match self.endpoint(remote.address.is_ipv6()) {
                None => format!("this host has no address in the family of {}", remote.address),
                Some(own) if own == remote.address => {
                    format!("{own} is this host; use `port` or `vrf`")
                }
                Some(_) => return Ok(()),
            },
            Hop::Station(_) => return Ok(()),
        };
        Err(Problem::new("", cause))
    }

    /// Whether a route that was valid under `old` may not be now.
    pub fn may_spoil_routes(&self, old: &Self) -> bool {
        let layer = |site: &Self, vrf: &Name| site.vrfs.get(vrf).map(|vrf| vrf.bridged);
        let port_layer = |site: &Self, port: &Name| layer(site, &site.ports.get(port)?.vrf);
        let signals =
            |site: &Self, vrf: &Name| site.vrfs.get(vrf).is_some_and(|vrf| vrf.vpn.is_used());
        self.host != old.host
            || old.vrfs.keys().any(|vrf| signals(old, vrf) && !signals(self, vrf))
            || old.vrfs.keys().any(|vrf| layer(self, vrf) != layer(old, vrf))
            || old.ports.keys().any(|port| port_layer(self, port) != port_layer(old, port))
    }
}

/// Checks that the port can share its interface with those seen so far.
fn attach<'a>(
    taken: &mut BTreeMap<(&'a str, u16), &'a Port>,
    port: &'a Port,
) -> Result<(), Problem> {
    let (interface, vlan) = (&*port.interface, port.vlan.unwrap_or(0));
    for (&(_, other_vlan), other) in taken.range((interface, 0)..=(interface, u16::MAX)) {
        let other_name = &*other.name;
        if other_vlan == vlan {
            return Err(Problem::new(
                "interface",
                format!("port {other_name:?} has the same interface and VLAN"),
            ));
        }
        if port.mode == Mode::Xdp || other.mode == Mode::Xdp {
            return Err(Problem::new(
                "mode",
                format!("shares {interface} with port {other_name:?}, so both need \"auto\""),
            ));
        }
    }
    taken.insert((interface, vlan), port);
    Ok(())
}
