//! The checks of what concerns BGP, and what BGP adds to the site.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Site, describe};
use crate::state::derived::{Derived, FilterRule};
use crate::state::fault::{Fault, Problem, Subject};
use crate::state::model::{Hop, Paths, Port, Vrf};
use crate::state::types::Name;

impl Site {
    pub(super) fn check_bgp(&self) -> Result<(), Fault> {
        if let Some(bgp) = &self.bgp {
            let refuse = |key, cause| Err(Subject::table("bgp").fault(key, cause));
            let Some(host) = &self.host else {
                return refuse("", "needs a [host] with an `address`");
            };
            if bgp.id(host.address).is_none() {
                return refuse("", "needs a `router_id`, because the host has no IPv4 address");
            }
        }
        let mut owners = BTreeMap::new();
        for vrf in self.vrfs.values().filter(|vrf| vrf.vpn.is_used()) {
            let about = |problem: Problem| problem.about(Subject::named("vrf", &vrf.name));
            if let Some((rd, other)) =
                vrf.vpn.rd.and_then(|rd| Some((rd, owners.insert(rd, &vrf.name)?)))
            {
                return Err(about(Problem::new(
                    "rd",
                    format!("{rd} also belongs to VRF {:?}", &**other),
                )));
            }
            self.check_vpn(vrf).map_err(about)?;
        }
        for port in self.ports.values() {
            self.check_port_peer(port)
                .map_err(|problem| problem.about(Subject::named("port", &port.name)))?;
        }
        Ok(())
    }

    fn check_vpn(&self, vrf: &Vrf) -> Result<(), Problem> {
        if self.bgp.is_none() {
            return Err(Problem::new(
                "",
                "has keys for BGP, such as `rd`, `import` or `export`, and there is no [bgp]",
            ));
        }
        for (item, entry) in vrf.vpn.reoriginations.iter().enumerate() {
            let checked = match &entry.ingress {
                Some(name) if *name == vrf.name => {
                    Err(Problem::new("ingress", "is this VRF; leave it out"))
                }
                Some(name) => self.find_peer_vrf(vrf, name, "ingress"),
                None => Ok(()),
            };
            checked.map_err(|problem| problem.inside("reoriginate", item))?;
        }
        Ok(())
    }

    fn check_port_peer(&self, port: &Port) -> Result<(), Problem> {
        let (Some(peer), own) = (&port.bgp, &self.vrfs[&port.vrf]) else { return Ok(()) };
        if self.bgp.is_none() {
            Err(Problem::new("bgp", "needs a [bgp] with this host's AS number"))
        } else if own.gateways.is_empty() {
            Err(Problem::new("bgp", format!("VRF {:?} has no gateway to peer with", &*own.name)))
        } else {
            self.find_peer_vrf(own, peer.vrf.as_ref().unwrap_or(&port.vrf), "bgp")
        }
    }

    /// BGP catches up only after a change, so what it has derived may be out of date.
    pub(super) fn add_derived(&mut self, derived: &Derived) -> Result<(), Fault> {
        let labels = derived.labels.iter().map(|(hop, label)| (hop, Some(*label), None));
        for (hop, label, vni) in
            labels.chain(derived.vnis.iter().map(|(hop, vni)| (hop, None, Some(*vni))))
        {
            let (own_label, own_vni) = match hop {
                Hop::Vrf(name) if let Some(vrf) = self.vrfs.get_mut(name) => {
                    let vrf = Arc::make_mut(vrf);
                    (&mut vrf.label, &mut vrf.vni)
                }
                Hop::Port(name) if let Some(port) = self.ports.get_mut(name) => {
                    let port = Arc::make_mut(port);
                    (&mut port.label, &mut port.vni)
                }
                _ => continue,
            };
            let (label, vni) =
                (label.filter(|_| own_label.is_none()), vni.filter(|_| own_vni.is_none()));
            (*own_label, *own_vni) = (own_label.or(label), own_vni.or(vni));
            // Other hosts are sending with it, so it cannot simply change hands.
            let rival = label.and_then(|label| self.labels.insert(label, hop.clone()));
            let subject = match rival.or_else(|| self.vnis.insert(vni?, hop.clone())) {
                Some(Hop::Vrf(name)) => Subject::named("vrf", &name),
                Some(Hop::Port(name)) => Subject::named("port", &name),
                _ => continue,
            };
            let key = if label.is_some() { "label" } else { "vni" };
            return Err(subject
                .fault(key, format!("BGP has allocated it to {}; choose another", describe(hop))));
        }
        self.slicing = self.slicing.take().or(derived.slicing.clone());
        for (name, rules) in &derived.filters {
            let rules = self.sound_rules(name, rules);
            self.filters.extend(rules.map(|rules| (name.clone(), rules)));
        }
        Ok(())
    }

    /// A redirection whose goal has gone discards.
    fn sound_rules(&self, name: &Name, rules: &[FilterRule]) -> Option<Vec<FilterRule>> {
        let vrf = self.vrfs.get(name).filter(|vrf| !vrf.bridged)?;
        let mut rules = rules.to_vec();
        for paths in rules.iter_mut().filter_map(|rule| rule.paths.as_mut()) {
            if paths.via.iter().any(|via| self.check_hop(vrf, &via.hop).is_err()) {
                *paths = Arc::new(Paths::over(Vec::new()));
            }
        }
        Some(rules)
    }
}
