//! From flowspec routes to each VRF's filter. A rule is enforced whole, or not at all.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use forwarder_ebpf::layout::{FilterField, MAX_RULES, fragment_bit};
use ipnet::IpNet;

use super::roles::Role;
use super::{Forwarding, Pe, View};
use crate::bgp::choice::{self, Candidate};
use crate::bgp::rib::{Key, Path};
use crate::bgp::wire::community::Community;
use crate::bgp::wire::flowspec::{self, Component, Flowspec, Test, kind};
use crate::bgp::wire::{Attributes, Nlri};
use crate::routing::Entry;
use crate::state::derived::{Derived, FilterRule, Pattern, Rate};
use crate::state::model::{Hop, Paths};
use crate::state::store::{Change, Source};
use crate::state::types::{Destination, Name, Prefix};

/// These two bound the work that a peer can cause.
const MAX_TERMS: usize = 256;
const MAX_ROUTES: usize = 4 * MAX_RULES;

/// What has become of a VRF's flowspec routes.
#[derive(Default)]
pub struct Compiled {
    /// In the order in which they are tried.
    rules: Vec<(Key, FilterRule)>,
    /// Why the others are not enforced.
    refused: BTreeMap<Key, String>,
    /// A change of the VRF's routes could change it.
    pub follows_routes: bool,
    short_of_room: bool,
}

impl Compiled {
    pub fn refused(&self) -> usize {
        self.refused.len()
    }

    pub fn is_short_of_room(&self) -> bool {
        self.short_of_room
    }

    pub fn outcome(&self, key: &Key) -> Result<&FilterRule, &str> {
        let rule = self.rules.iter().find(|(known, _)| known == key).map(|(_, rule)| rule);
        rule.ok_or_else(|| {
            self.refused.get(key).map_or("another path for the same rule is better", String::as_str)
        })
    }
}

/// `port` is a choice between two fields, and so takes a second pattern.
fn patterns(components: &[Component<'_>], ipv6: bool) -> Result<Vec<Pattern>, String> {
    let any: IpAddr =
        if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let any = Prefix::containing(IpNet::new_assert(any, 0));
    let (mut pattern, mut either) =
        (Pattern { source: any, destination: any, fields: BTreeMap::new() }, None);
    for component in components {
        let (field, max) = match (component.kind, &component.test) {
            (_, Test::Prefix { offset: 1.., .. }) => {
                return Err("a prefix with an offset cannot be matched".into());
            }
            (kind, Test::Prefix { prefix, .. }) => {
                *if kind == kind::SOURCE {
                    &mut pattern.source
                } else {
                    &mut pattern.destination
                } = *prefix;
                continue;
            }
            (_, Test::Terms(terms)) if terms.len() > MAX_TERMS => {
                return Err(format!("a component has more than {MAX_TERMS} terms"));
            }
            (kind::PORT, _) => {
                either = Some(component.ranges(0xffff));
                continue;
            }
            (kind::TCP_FLAGS, Test::Terms(terms)) if terms.iter().any(|term| term.value > 0xff) => {
                return Err("only the eight usual TCP flags can be matched".into());
            }
            (kind::PROTOCOL, _) => (FilterField::Protocol, 0xff),
            (kind::DESTINATION_PORT, _) => (FilterField::DestinationPort, 0xffff),
            (kind::SOURCE_PORT, _) => (FilterField::SourcePort, 0xffff),
            (kind::ICMP_TYPE, _) => (FilterField::IcmpType, 0xff),
            (kind::ICMP_CODE, _) => (FilterField::IcmpCode, 0xff),
            (kind::TCP_FLAGS, _) => (FilterField::TcpFlags, 0xff),
            (kind::LENGTH, _) => (FilterField::Length, 0x1_ffff),
            (kind::DSCP, _) => (FilterField::Dscp, 63),
            (kind::FRAGMENT, _) => (FilterField::Fragment, 2 * fragment_bit::LAST - 1),
            _ => (FilterField::FlowLabel, 0xf_ffff),
        };
        pattern.fields.insert(field, component.ranges(max));
    }
    let Some(either) = either else { return Ok(vec![pattern]) };
    let narrowed = |field| {
        let (mut pattern, all) = (pattern.clone(), vec![0..=0xffff]);
        let ranges = pattern.fields.entry(field).or_insert(all);
        let common = ranges
            .iter()
            .flat_map(|a| either.iter().map(|b| *a.start().max(b.start())..=*a.end().min(b.end())));
        *ranges = common.filter(|range| !range.is_empty()).collect();
        pattern
    };
    Ok([FilterField::SourcePort, FilterField::DestinationPort].map(narrowed).into())
}

fn set_once<T: PartialEq>(slot: &mut Option<T>, value: T, what: &str) -> Result<(), String> {
    if slot.as_ref().is_some_and(|old| *old != value) {
        return Err(format!("it has two different {what}"));
    }
    *slot = Some(value);
    Ok(())
}

impl View<'_> {
    /// Section 6 of RFC 8955, as RFC 9117 revises it.
    fn validate(
        &self,
        role: &Role,
        key: &Key,
        attributes: &Attributes,
        first: &Component<'_>,
    ) -> Result<(), String> {
        let Some(peer) = self.speaker.peer(key.peer) else { return Ok(()) };
        let refuse = |cause: &str| Err(format!("{cause}, and its peer has no `trust_flowspec`"));
        let (kind::DESTINATION, &Test::Prefix { prefix: destination, offset: 0 }) =
            (first.kind, &first.test)
        else {
            return refuse("it comes from another AS without a destination");
        };
        let originator = |key: &Key, attributes: &Attributes| {
            attributes.originator.or(self.speaker.peer(key.peer)?.id)
        };
        let best = Destination::Ip(destination)
            .with_wider()
            .find_map(|wider| self.choose(role, wider).into_iter().next());
        let Some(best) = best
            .filter(|best| originator(best.key, best.attributes()) == originator(key, attributes))
        else {
            return refuse("the best route to its destination is not from its originator");
        };
        let inside =
            self.site.addresses.range((role.name.clone(), Destination::Ip(destination))..).next();
        let inside = inside.is_some_and(|((vrf, own), _)| {
            *vrf == role.name && own.prefix().is_some_and(|own| destination.contains(&*own))
        });
        let used = Destination::Ip(destination)
            .with_wider()
            .find_map(|wider| self.router.select(&role.name, wider));
        if inside || used.is_some_and(|route| route.origin != Source::Bgp.word()) {
            return refuse("this host has its own route to its destination");
        }
        let first_as = best.attributes().first_as();
        if peer.settings.asn != self.speaker.identity.asn && first_as != attributes.first_as() {
            return refuse("the best route to its destination is from another AS");
        }
        let foreign = |path: &Path| {
            path.attributes.first_as() != first_as
                && self.steering(role, &path.attributes).is_some()
        };
        if self.speaker.rib.longer_than(destination).any(foreign) {
            return refuse("another AS has a longer route inside its destination");
        }
        Ok(())
    }

    fn route_to(&self, role: &Role, address: IpAddr) -> Result<Paths, String> {
        match Destination::Ip(address.into())
            .with_wider()
            .find_map(|wider| self.router.select(&role.name, wider))
            .map(|route| route.entry)
        {
            Some(Entry::Paths(paths)) => {
                Ok(Paths { floating: false, export: Box::default(), ..(*paths).clone() })
            }
            _ => Err(format!("the VRF has no route to {address}, where it redirects")),
        }
    }

    fn actions(
        &self,
        role: &Role,
        attributes: &Attributes,
        patterns: Vec<Pattern>,
        follows_routes: &mut bool,
    ) -> Result<FilterRule, String> {
        let (mut paths, mut mark, mut limit, mut discards) = (None, None, None, false);
        let mut redirect = |to: Paths| set_once(&mut paths, to, "redirections");
        if let Some(node) = self.steering(role, attributes).flatten() {
            *follows_routes = true;
            redirect(self.steered(role, node))?;
        }
        for community in attributes.extended() {
            match community {
                Community::ByteRate(rate) | Community::PacketRate(rate) if rate.is_nan() => {
                    return Err("its rate is not a number".into());
                }
                Community::ByteRate(rate) | Community::PacketRate(rate) if rate <= 0.0 => {
                    discards = true
                }
                Community::ByteRate(rate) => {
                    set_once(&mut limit, Rate::Bytes(rate.ceil() as u64), "rates")?
                }
                Community::PacketRate(rate) => {
                    set_once(&mut limit, Rate::Packets(rate.ceil() as u64), "rates")?
                }
                Community::Mark(dscp) => set_once(&mut mark, dscp, "marks")?,
                Community::TrafficAction { sample: true, .. } => {
                    return Err("sampling is not supported".into());
                }
                Community::TrafficAction { continues: true, .. } => {
                    return Err("only the first rule that matches can be applied".into());
                }
                Community::RedirectAddress { copy: true, .. } => {
                    return Err("copying is not supported".into());
                }
                Community::RedirectAddress { address, .. } => {
                    *follows_routes = true;
                    redirect(self.route_to(
                        role,
                        address.or(attributes.next_hop).ok_or("it redirects to no address")?,
                    )?)?;
                }
                Community::RedirectVrf(target) => match self.roles.first_importer(target) {
                    None => return Err(format!("no VRF imports {target}, where it redirects")),
                    Some(vrf) if *vrf == role.name => {}
                    Some(vrf) => redirect(Paths::to(Hop::Vrf(vrf.clone())))?,
                },
                // The other actions of RFC 8955's experimental range.
                Community::Other(raw)
                    if matches!(raw >> 56, 0x80..=0x82)
                        && (0x0b..=0x0f).contains(&(raw >> 48 & 0xff)) =>
                {
                    return Err(format!("its action {:#06x} is not supported", raw >> 48));
                }
                _ => {}
            }
        }
        // GoBGP has the type from before RFC 8956.
        if attributes
            .extended_ipv6
            .iter()
            .any(|raw| matches!(raw, [0x00, 0x0d, ..] | [0x80, 0x0b, ..]))
        {
            return Err("no VRF imports the IPv6 target that it redirects to".into());
        }
        Ok(match discards {
            true => FilterRule {
                patterns,
                paths: Some(Arc::new(Paths::over(Vec::new()))),
                mark: None,
                limit: None,
            },
            false => FilterRule { patterns, paths: paths.map(Arc::new), mark, limit },
        })
    }

    fn rule(
        &self,
        role: &Role,
        (key, path): (&Key, &Path),
        components: &[Component<'_>],
        follows_routes: &mut bool,
    ) -> Result<FilterRule, String> {
        let (attributes, identity) = (&path.attributes, &self.speaker.identity);
        if role.bridged {
            return Err("a layer-2 VRF has no filter".into());
        } else if attributes.has_crossed(identity.asn) {
            return Err("its AS path has this AS in it".into());
        }
        let trusted = |peer: &crate::bgp::speaker::Peer| {
            peer.settings.trust_flowspec
                || peer.settings.asn == identity.asn && attributes.hops() == 0
        };
        if !self.speaker.peer(key.peer).is_none_or(trusted) {
            *follows_routes = true;
            self.validate(role, key, attributes, &components[0])?;
        }
        self.actions(
            role,
            attributes,
            patterns(components, key.nlri.family().is_ipv6())?,
            follows_routes,
        )
    }

    fn compile(&self, role: &Role, routes: &[(&Key, &Path)]) -> Compiled {
        let (mut compiled, mut candidates) = (Compiled::default(), Vec::new());
        let (routes, excess) = routes.split_at(routes.len().min(MAX_ROUTES));
        compiled.refused.extend(excess.iter().map(|(key, _)| {
            ((*key).clone(), format!("the VRF has more than {MAX_ROUTES} flowspec routes"))
        }));
        for &(key, path) in routes {
            let Nlri::Flowspec(spec) = &key.nlri else { continue };
            let rule = |components: Vec<_>| {
                Ok((
                    self.rule(role, (key, path), &components, &mut compiled.follows_routes)?,
                    components,
                ))
            };
            match spec.components().and_then(rule) {
                Ok(goal) => candidates.push(Candidate::new((key, path), goal)),
                Err(cause) => drop(compiled.refused.insert(key.clone(), cause)),
            }
        }
        let mut chosen = choice::decide(self.speaker, candidates);
        let mut seen = std::collections::BTreeSet::new();
        chosen.retain(|candidate| seen.insert(&candidate.key.nlri));
        chosen.sort_by(|a, b| flowspec::precedence(&a.goal.1, &b.goal.1));
        let mut room = MAX_RULES;
        for Candidate { key, goal: (rule, _), .. } in chosen {
            if let Some(left) = room.checked_sub(rule.patterns.len()) {
                room = left;
                compiled.rules.push((key.clone(), rule));
            } else {
                compiled.refused.insert(
                    key.clone(),
                    format!("a VRF holds {MAX_RULES} rules, and those before it fill it"),
                );
            }
        }
        compiled
    }
}

impl Pe {
    pub(super) fn update_filters(&mut self, forwarding: &mut impl Forwarding) {
        let marked = std::mem::take(&mut self.marked_filters);
        if marked.is_empty() {
            return;
        }
        let first = Nlri::Flowspec(Arc::new(Flowspec { ipv6: false, rd: None, bytes: Vec::new() }));
        let mut routes = BTreeMap::<Name, Vec<(&Key, &Path)>>::new();
        for (key, path) in
            self.speaker.rib.from(first).take_while(|(key, _)| key.nlri.family().is_flowspec())
        {
            for vrf in
                self.roles.importers(&key.nlri, self.speaker.peer(key.peer), &path.attributes)
            {
                routes.entry(vrf).or_default().push((key, path));
            }
        }
        for vrf in marked {
            let view = self.view(forwarding.router());
            let mut compiled = self
                .roles
                .tables
                .get(&vrf)
                .zip(routes.get(&vrf))
                .map(|(role, routes)| view.compile(role, routes))
                .unwrap_or_default();
            let old = Arc::clone(&forwarding.router().part(Source::Bgp).derived);
            let installed = old.filters.get(&vrf).map_or(&[][..], Vec::as_slice);
            let mut install = |compiled: &Compiled| {
                let rules: Vec<FilterRule> =
                    compiled.rules.iter().map(|(_, rule)| rule.clone()).collect();
                if rules == installed {
                    return Ok(());
                }
                let mut derived = Derived::clone(&old);
                derived.filters.insert(vrf.clone(), rules);
                derived.filters.retain(|_, rules| !rules.is_empty());
                forwarding.install(&[Change::Derived(Arc::new(derived))])
            };
            if let Err(fault) = install(&compiled) {
                // What has been withdrawn must still go.
                let new = compiled.rules.extract_if(.., |(_, rule)| !installed.contains(rule));
                compiled.refused.extend(new.map(|(key, _)| (key, fault.to_string())));
                compiled.short_of_room = true;
                let _ = install(&compiled).inspect_err(
                    |fault| tracing::error!(%vrf, "cannot remove flowspec rules: {fault}"),
                );
            }
            let results = self.results.entry(vrf.clone()).or_default();
            for (key, cause) in
                compiled.refused.iter().filter(|(key, _)| !results.filter.refused.contains_key(key))
            {
                tracing::warn!(%vrf, rule = %key.nlri, cause, "a flowspec rule is not enforced");
            }
            results.filter = compiled;
        }
        // Filters change nothing that the roles were made from.
        self.roles.site = Arc::clone(forwarding.router().site());
    }
}
