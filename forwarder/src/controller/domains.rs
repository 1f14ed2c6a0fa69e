//! The controller's own BGP speaker, which joins the chains to other domains and to other
//! controllers: sections 5 and 7 of draft-ietf-bess-service-chaining-05.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use tokio::sync::mpsc::Receiver;

use super::slices::Publisher;
use crate::bgp::choice::{self, Candidate};
use crate::bgp::rib::{self, Key, LOCAL, Path};
use crate::bgp::speaker::{Identity, News, PeerName, Speaker};
use crate::bgp::transport::{Config, Transport};
use crate::bgp::wire::community::Community;
use crate::bgp::wire::{Attributes, Evpn, Labels, Nlri};
use crate::intent::{External, Intent, Link};
use crate::plan::Learnt;
use crate::state::bgp::{Bgp, Family};
use crate::state::model::{Encap, Hop};
use crate::state::types::{Label, Prefix};
use crate::state::vpn::Rd;

pub struct Domains {
    speaker: Speaker,
    settings: Bgp,
    transport: Transport,
    news: Receiver<News>,
    pub learnt: Learnt,
    /// The attributes of the best path behind each of those routes.
    sources: BTreeMap<(usize, Prefix), Arc<Attributes>>,
    advertised: BTreeSet<Nlri>,
    publisher: Publisher,
    /// The underlay has changed since the slices were published.
    pub slices_stale: bool,
    /// The hosts are in step, and other domains have been told.
    told: bool,
    started: Instant,
}

fn externals(intent: &Intent) -> impl Iterator<Item = (usize, &External)> {
    intent
        .guests
        .iter()
        .enumerate()
        .filter_map(|(index, guest)| Some((index, guest.external.as_ref()?)))
}

fn speaker_of(intent: &Intent) -> Option<(Identity, &Bgp)> {
    let (address, bgp) = intent.bgp.as_ref()?.controller.as_ref()?;
    Some((Identity { asn: bgp.asn, id: bgp.id(*address)?, address: *address }, bgp))
}

impl Domains {
    /// Starts, changes or stops the speaker.
    pub fn follow(domains: &mut Option<Self>, intent: &Intent) -> Result<()> {
        let (Some((identity, settings)), now) = (speaker_of(intent), Instant::now()) else {
            domains
                .take()
                .into_iter()
                .for_each(|domains| domains.transport.configure(Config::default()));
            return Ok(());
        };
        let domains = match domains {
            Some(domains) => domains,
            None => {
                // The hosts forward whether or not a controller runs, so every start is a restart.
                let (transport, news) = Transport::start(true, Arc::new(|_, _| {}))?;
                let (mut speaker, (learnt, sources, advertised, publisher)) =
                    (Speaker::new(identity, now), Default::default());
                speaker.holding_end_of_rib = true;
                domains.insert(Self {
                    speaker,
                    settings: settings.clone(),
                    transport,
                    news,
                    learnt,
                    sources,
                    advertised,
                    publisher,
                    slices_stale: true,
                    told: false,
                    started: now,
                })
            }
        };
        (domains.speaker.identity, domains.settings) = (identity, settings.clone());
        domains.speaker.configure(
            settings
                .neighbors
                .iter()
                .map(|peer| (PeerName::Address(peer.address), peer.into()))
                .collect(),
            now,
        );
        domains.speaker.expect_everyone();
        domains
            .speaker
            .subscribe(externals(intent).flat_map(|(_, external)| external.import.iter().copied()));
        domains.transport.configure(Config::new(settings, identity.id, std::iter::empty()));
        domains.speaker.filter_attribute = settings.filter_attribute;
        domains.import(intent);
        Ok(())
    }

    /// Waits for what the peers send, and takes in all that has come.
    pub async fn listen(&mut self) {
        let mut batch = Vec::new();
        self.news.recv_many(&mut batch, 256).await;
        batch.into_iter().for_each(|news| self.speaker.hear(news, Instant::now()));
    }

    /// Returns whether the hosts need other routes.
    pub fn update(&mut self, intent: &Intent) -> bool {
        let now = Instant::now();
        self.speaker.tick(now);
        self.transport.obey(self.speaker.commands(now));
        let mut changes = self.speaker.rib.take_changes();
        changes.retain(|changed| changed.peer != LOCAL);
        self.slices_stale |=
            changes.iter().any(|changed| changed.nlri.family() == Family::LinkState);
        !changes.is_empty() && self.import(intent)
    }

    /// Publishes the slices if they are due. `up` tells of the intent's own links.
    pub fn publish(&mut self, intent: &Intent, up: impl Fn(&Link) -> bool) {
        // Half an underlay would replace good filters with poor ones.
        let learning = intent.links.is_empty()
            && !intent.slices.is_empty()
            && self.speaker.holding_end_of_rib
            && !self.has_converged();
        if self.told && self.slices_stale && !(learning && self.started.elapsed() < super::RELEARN)
        {
            self.publisher.publish(&mut self.speaker, intent, up);
            (self.slices_stale, self.speaker.holding_end_of_rib) = (false, false);
            self.transport.finish_restart();
            self.transport.obey(self.speaker.commands(Instant::now()));
        }
    }

    pub fn has_converged(&self) -> bool {
        self.speaker.has_converged(Instant::now(), false)
    }

    /// Returns whether anything has changed.
    fn import(&mut self, intent: &Intent) -> bool {
        let (mut learnt, mut sources) = (Learnt::new(), BTreeMap::new());
        let endpoints = intent
            .hosts
            .iter()
            .flat_map(|host| [false, true].map(|ipv6| host.settings.endpoint(ipv6)));
        let ours: BTreeSet<_> = endpoints.flatten().collect();
        for (index, external) in externals(intent) {
            let (guest, elsewhere) = (&intent.guests[index], intent.reachable_from(index));
            let own = intent.hosts[guest.host].settings.address;
            let mut candidates = BTreeMap::<Prefix, Vec<Candidate<'_, Hop>>>::new();
            let usable = |(key, path): (&Key, &Path)| {
                let attributes = &path.attributes;
                let returned = attributes.extended().any(|community| matches!(community, Community::Record(target) if external.export.contains(&target)));
                let wanted = key.peer != LOCAL
                    && !returned
                    && attributes.targets().any(|target| external.import.contains(&target));
                let prefix = rib::destinations(&key.nlri)
                    .find_map(|destination| destination.prefix())
                    .filter(|_| wanted)?;
                // Another domain cannot draw to itself what the intent puts somewhere else.
                let longest = |prefixes: &[Prefix]| {
                    prefixes
                        .iter()
                        .filter(|known| known.contains(&*prefix))
                        .map(|known| known.prefix_len())
                        .max()
                };
                let remote =
                    choice::remote(&key.nlri, path, true, self.settings.default_encap).ok()?;
                // A next hop among our own hosts would let it choose any tenant's label.
                let reachable =
                    !ours.contains(&remote.address) && remote.address.is_ipv6() == own.is_ipv6();
                (reachable
                    && longest(&guest.routes) > longest(&elsewhere)
                    && !attributes.has_crossed(self.settings.asn))
                .then_some((prefix, Hop::Remote(remote)))
            };
            for entry in self.speaker.rib.after(None) {
                if let Some((prefix, hop)) = usable(entry) {
                    candidates.entry(prefix).or_default().push(Candidate::new(entry, hop));
                }
            }
            if candidates.len() > external.max_prefixes {
                tracing::warn!(external = %guest.name, "it announces {} prefixes, and only `max_prefixes` of them are used", candidates.len());
            }
            for (prefix, candidates) in candidates.into_iter().take(external.max_prefixes) {
                let chosen = choice::decide(&self.speaker, candidates);
                let members: Vec<_> = chosen
                    .iter()
                    .map(|candidate| {
                        (candidate.attributes(), candidate.goal.clone(), candidate.rank)
                    })
                    .collect();
                learnt
                    .entry(index)
                    .or_default()
                    .insert(prefix, Arc::new(choice::multipath(&members, false)));
                sources.insert((index, prefix), Arc::clone(&chosen[0].path.attributes));
            }
        }
        let changed = (&learnt, &sources) != (&self.learnt, &self.sources);
        (self.learnt, self.sources) = (learnt, sources);
        changed
    }

    /// What one domain is told that it can reach. A third domain's routes are re-originated.
    fn offers(
        &self,
        intent: &Intent,
        index: usize,
        external: &External,
    ) -> Vec<(Prefix, Attributes)> {
        let own = Attributes {
            extended: external.export.iter().map(|target| target.community()).collect(),
            ..Attributes::default()
        };
        let zone = intent.guests[index].zone;
        let zones: Vec<usize> = intent
            .lanes(zone)
            .into_iter()
            .map(|(lane, _)| intent.far_end(lane).zone)
            .chain([zone])
            .collect();
        let mut offers = Vec::new();
        for prefix in intent.reachable_from(index) {
            let has_it = |other: &usize| {
                *other != index
                    && zones.contains(&intent.guests[*other].zone)
                    && intent.guests[*other].routes.contains(&prefix)
            };
            let Some(other) = externals(intent).map(|(other, _)| other).find(has_it) else {
                offers.push((prefix, own.clone()));
                continue;
            };
            let routes = self
                .sources
                .range((other, prefix)..)
                .take_while(|((from, learnt), _)| *from == other && prefix.contains(&**learnt));
            offers.extend(routes.filter_map(|((_, learnt), source)| {
                Some((*learnt, choice::reoriginated(source, &external.export).ok()?))
            }));
        }
        offers
    }

    /// Call it once the hosts are in step. `labels` has that of each domain's zone on its host.
    pub fn advertise(&mut self, intent: &Intent, labels: &BTreeMap<usize, Label>) {
        let (mut routes, mut numbers) = (BTreeMap::new(), BTreeSet::new());
        for (index, external) in externals(intent) {
            let (guest, Some(label)) = (&intent.guests[index], labels.get(&index)) else {
                continue;
            };
            let (host, encap) =
                (&intent.hosts[guest.host].settings, intent.zones[guest.zone].encap);
            let first = (guest.name.stable_hash() >> 48) as u16;
            let number = (0..=u16::MAX)
                .map(|step| first.wrapping_add(step))
                .find(|number| numbers.insert(*number));
            let rd = Rd::of_router(self.speaker.identity.id, number.unwrap_or(first));
            for (prefix, mut attributes) in self.offers(intent, index, external) {
                attributes.next_hop = Some(host.address);
                attributes.extended.push(Community::encapsulation(encap).encode());
                if encap == Encap::Vxlan {
                    attributes
                        .extended
                        .push(Community::RouterMac(host.gateway_mac.number()).encode());
                    routes.insert(
                        Nlri::Evpn(Arc::new(Evpn::Prefix { rd, tag: 0, prefix })),
                        (attributes, Labels::new(label.get(), None)),
                    );
                } else {
                    routes.insert(Nlri::Vpn(prefix, rd), (attributes, Labels::mpls(label.get())));
                }
            }
        }
        let old = std::mem::replace(&mut self.advertised, routes.keys().cloned().collect());
        old.into_iter()
            .filter(|nlri| !routes.contains_key(nlri))
            .for_each(|nlri| self.speaker.originate(nlri, None));
        routes.into_iter().for_each(|(nlri, route)| self.speaker.originate(nlri, Some(route)));
        (self.told, self.slices_stale) = (true, true);
    }
}
