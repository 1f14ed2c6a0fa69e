//! What each peer is told. Only routes that originate here are ever sent: this is no reflector.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;

use super::{Command, ConnectionId, Identity, Live, QUIET, Speaker};
use crate::bgp::rib::{Key, Path, Rib};
use crate::bgp::wire::community::is_transitive;
use crate::bgp::wire::{Attributes, Labels, Membership, Nlri, Segment, Update};
use crate::state::bgp::{Families, Family};
use crate::state::vpn::RouteTarget;

pub const USUAL_PREFERENCE: u32 = 100;
/// Section 6 of RFC 4684.
const MEMBERSHIP_WAIT: Duration = Duration::from_secs(60);
const NO_EXPORT: u32 = 0xffff_ff01;
const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;

pub struct Outbox {
    sent: BTreeSet<Nlri>,
    pending: BTreeSet<Nlri>,
    /// Families to send whole, and whether to look for what the peer now wants or does not.
    resend: Families,
    review: bool,
    /// Those that have had no End-of-RIB.
    unfinished: Families,
    /// The targets that the peer has asked for (RFC 4684), and its wildcards.
    wanted: AHashMap<u64, BTreeSet<u32>>,
    wildcards: BTreeSet<Membership>,
}

impl Outbox {
    pub fn new(families: Families) -> Self {
        let (sent, pending, wanted, wildcards) = Default::default();
        Self {
            sent,
            pending,
            resend: families,
            review: false,
            unfinished: families,
            wanted,
            wildcards,
        }
    }

    pub fn refresh(&mut self, family: Family) {
        self.resend.insert(family);
    }

    pub fn advertised(&self) -> usize {
        self.sent.len()
    }

    pub fn set_wanted(&mut self, membership: Membership, wanted: bool) {
        fn set<T: Ord>(set: &mut BTreeSet<T>, item: T, present: bool) -> bool {
            if present { set.insert(item) } else { set.remove(&item) }
        }
        if membership.bits == 96 {
            let askers = self.wanted.entry(membership.target).or_default();
            self.review |= set(askers, membership.asn, wanted);
            if askers.is_empty() {
                self.wanted.remove(&membership.target);
            }
        } else {
            self.review |= set(&mut self.wildcards, membership, wanted);
        }
    }

    pub fn want_only(&mut self, memberships: impl Iterator<Item = Membership>) {
        (self.wanted, self.wildcards, self.review) = (AHashMap::new(), BTreeSet::new(), true);
        memberships.for_each(|membership| self.set_wanted(membership, true));
    }

    fn wants(&self, target: RouteTarget) -> bool {
        self.wanted.contains_key(&target.community())
            || self.wildcards.iter().any(|wildcard| wildcard.covers(target))
    }
}

/// The attributes as a peer gets them.
fn outbound(identity: &Identity, external: bool, attributes: &Attributes) -> Attributes {
    let mut sent = attributes.clone();
    let preference = attributes.local_pref.unwrap_or(USUAL_PREFERENCE);
    sent.local_pref = (!external).then_some(preference);
    if external {
        // Local preference stays in its AS, so a standby path says so by being longer.
        let own =
            vec![identity.asn; 1 + USUAL_PREFERENCE.saturating_sub(preference).min(8) as usize];
        sent.extended.retain(|community| is_transitive(*community));
        match sent.as_path.first_mut().filter(|first| first.kind == Segment::SEQUENCE) {
            Some(first) => drop(first.numbers.splice(..0, own)),
            None => sent.as_path.insert(0, Segment { kind: Segment::SEQUENCE, numbers: own }),
        }
    }
    sent
}

impl Live {
    fn takes(&self, nlri: &Nlri, attributes: &Attributes) -> Result<bool, &'static str> {
        let (agreement, family) = (&self.agreement, nlri.family());
        let constrained = agreement.families.contains(Family::RtConstraint) && nlri.rd().is_some();
        let confined = agreement.codec.external
            && [NO_EXPORT, NO_EXPORT_SUBCONFED]
                .iter()
                .any(|mark| attributes.communities.contains(mark));
        if !agreement.families.contains(family)
            || confined
            || constrained && !attributes.targets().any(|target| self.outbox.wants(target))
        {
            return Ok(false);
        }
        let over_ipv6 =
            family == Family::Vpnv4 && matches!(attributes.next_hop, Some(IpAddr::V6(_)));
        if over_ipv6 && !agreement.extended_next_hop.contains(family) {
            return Err("it takes no VPNv4 route with an IPv6 next hop (RFC 8950)");
        }
        Ok(true)
    }

    /// The UPDATEs that are due, and what could not be sent.
    fn updates(
        &mut self,
        identity: &Identity,
        rib: &Rib,
        own: &BTreeSet<Nlri>,
    ) -> (Vec<u8>, Option<String>) {
        let (resend, review) =
            (std::mem::take(&mut self.outbox.resend), std::mem::take(&mut self.outbox.review));
        let (mut pending, mut error) = (std::mem::take(&mut self.outbox.pending), None);
        let path = |nlri: &Nlri| rib.get(&Key::local(nlri.clone()));
        if review || !resend.is_empty() {
            let wrong = |nlri: &Nlri| {
                path(nlri).is_some_and(|path| {
                    self.takes(nlri, &path.attributes) != Ok(self.outbox.sent.contains(nlri))
                })
            };
            pending.extend(
                own.iter()
                    .filter(|nlri| resend.contains(nlri.family()) || review && wrong(nlri))
                    .cloned(),
            );
        }
        let mut withdrawn = BTreeMap::<Family, Vec<Nlri>>::new();
        let mut announced =
            BTreeMap::<(Family, *const Attributes), (&Attributes, Vec<(Nlri, Labels)>)>::new();
        for nlri in pending {
            let taken = |path: &&Path| {
                self.takes(&nlri, &path.attributes)
                    .inspect_err(|cause| error = Some((*cause).into()))
                    == Ok(true)
            };
            if let Some(path) = path(&nlri).filter(taken) {
                self.outbox.sent.insert(nlri.clone());
                let group = announced.entry((nlri.family(), Arc::as_ptr(&path.attributes)));
                group.or_insert((&path.attributes, Vec::new())).1.push((nlri, path.labels));
            } else if self.outbox.sent.remove(&nlri) {
                withdrawn.entry(nlri.family()).or_default().push(nlri);
            }
        }
        let (codec, mut bytes) = (self.agreement.codec, Vec::new());
        for (attributes, routes) in announced.values() {
            for nlri in Update::announce(
                &codec,
                &outbound(identity, codec.external, attributes),
                routes,
                &mut bytes,
            ) {
                error = Some(format!("{nlri} has too many attributes for an UPDATE"));
                self.outbox.sent.remove(nlri);
                withdrawn.entry(nlri.family()).or_default().push(nlri.clone());
            }
        }
        withdrawn.iter().for_each(|(family, routes)| Update::withdraw(*family, routes, &mut bytes));
        (bytes, error)
    }

    /// A peer that picks by route target has not had its routes until it has said which.
    fn finish(&mut self, holding: bool, now: Instant, bytes: &mut Vec<u8>) {
        let patience = if self.agreement.restart.is_some() { MEMBERSHIP_WAIT } else { QUIET };
        let choosing =
            self.awaited.contains(Family::RtConstraint) && now < self.last_update + patience;
        for family in self.outbox.unfinished.iter() {
            if family == Family::RtConstraint || !(holding || choosing) {
                Update::end_of_rib(family, bytes);
                self.outbox.unfinished.remove(family);
            }
        }
    }
}

impl Speaker {
    /// Advertises a route, or withdraws it.
    pub fn originate(&mut self, nlri: Nlri, route: Option<(Attributes, Labels)>) {
        let path = route.map(|(attributes, labels)| Path {
            attributes: self.rib.share(attributes),
            labels,
            stale: false,
        });
        let key = Key::local(nlri);
        if self.rib.set(&key, path.clone()) == path {
            return;
        }
        for live in self.peers.values_mut().filter_map(|peer| peer.live.as_mut()) {
            live.outbox.pending.insert(key.nlri.clone());
        }
        if path.is_some() {
            self.own.insert(key.nlri)
        } else {
            self.own.remove(&key.nlri)
        };
    }

    /// Asks the peers for the routes with these targets, and no others (RFC 4684).
    pub fn subscribe(&mut self, targets: impl Iterator<Item = RouteTarget>) {
        let wanted: BTreeSet<Nlri> = targets
            .map(|target| Nlri::Membership(Membership::exactly(self.identity.asn, target)))
            .collect();
        let first = Nlri::Membership(Membership { bits: 0, asn: 0, target: 0 });
        let old = self.own.range(first..).take_while(|nlri| matches!(nlri, Nlri::Membership(_)));
        for nlri in old.filter(|nlri| !wanted.contains(nlri)).cloned().collect::<Vec<_>>() {
            self.originate(nlri, None);
        }
        let attributes =
            Attributes { next_hop: Some(self.identity.address), ..Attributes::default() };
        wanted
            .into_iter()
            .for_each(|nlri| self.originate(nlri, Some((attributes.clone(), Labels::NONE))));
    }

    /// What to do on each connection now.
    pub fn commands(&mut self, now: Instant) -> Vec<(ConnectionId, Command)> {
        for peer in self.peers.values_mut() {
            let Some(live) = &mut peer.live else { continue };
            let (mut bytes, error) = live.updates(&self.identity, &self.rib, &self.own);
            live.finish(self.holding_end_of_rib, now, &mut bytes);
            self.commands
                .extend((!bytes.is_empty()).then_some((live.connection, Command::Send(bytes))));
            error.into_iter().for_each(|error| peer.note_error(error, now));
        }
        std::mem::take(&mut self.commands)
    }
}
