//! The peers, what they have sent, and graceful restart (RFC 4724).

mod advertise;
mod report;
mod restart;
#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use self::advertise::Outbox;
pub use self::advertise::USUAL_PREFERENCE;
pub use self::restart::{Memory, Moves};
use super::rib::{Key, LOCAL, Path, PeerId, Rib};
use super::session::{Agreement, Ending, Event};
use super::wire::filter::FilterAttribute;
use super::wire::{Nlri, Notification, Update};
use crate::state::bgp::{Families, Family, Neighbor};
use crate::state::types::Name;

/// How long stale routes wait for End-of-RIB once their peer is back.
const STALE_TIME: Duration = Duration::from_secs(360);
/// A peer that promises no End-of-RIB is taken to have finished after this much silence.
const QUIET: Duration = Duration::from_secs(3);
/// What one peer can make us hold for BGP-LS, whose routes may be as large as a message.
const MAX_LINK_STATE_BYTES: usize = 128 << 20;
const LOG_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum PeerName {
    Address(IpAddr),
    Port(Name),
}

impl fmt::Display for PeerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Port(name) => write!(f, "port {name}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Identity {
    pub asn: u32,
    pub id: Ipv4Addr,
    pub address: IpAddr,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub asn: u32,
    pub passive: bool,
    pub max_prefixes: u32,
    pub trust_flowspec: bool,
}

impl From<&Neighbor> for Settings {
    fn from(&Neighbor { asn, passive, max_prefixes, trust_flowspec, .. }: &Neighbor) -> Self {
        Self { asn, passive, max_prefixes, trust_flowspec }
    }
}

/// Never used twice.
pub type ConnectionId = u64;

/// What has happened on one connection.
#[derive(Debug)]
pub struct News {
    pub peer: PeerName,
    pub connection: ConnectionId,
    pub events: Vec<Event>,
}

#[derive(Debug, PartialEq)]
pub enum Command {
    Send(Vec<u8>),
    Close(Notification),
}

struct Live {
    connection: ConnectionId,
    agreement: Agreement,
    /// The families whose End-of-RIB has not come.
    awaited: Families,
    last_update: Instant,
    outbox: Outbox,
}

pub struct Peer {
    pub name: PeerName,
    pub settings: Settings,
    /// Its router ID in the last session.
    pub id: Option<Ipv4Addr>,
    live: Option<Live>,
    since: Instant,
    stale_until: Option<Instant>,
    received: u64,
    link_state_bytes: usize,
    established_count: u64,
    malformed: u64,
    last_error: Option<String>,
    logged: Option<Instant>,
    /// It had a session when the last process stopped.
    expected: bool,
}

pub struct Speaker {
    pub identity: Identity,
    pub rib: Rib,
    /// While it is set, no peer is told that our routes are complete.
    pub holding_end_of_rib: bool,
    /// The type code of the BGP-LS Filter attribute.
    pub filter_attribute: u8,
    /// The last process's MAC mobility numbers, while its routes are learnt again.
    pub recalled_moves: Moves,
    peers: BTreeMap<PeerId, Peer>,
    /// What we originate.
    own: BTreeSet<Nlri>,
    started: Instant,
    commands: Vec<(ConnectionId, Command)>,
}

/// About the memory that a route of BGP-LS takes. Others are small, and have the prefix limit.
fn link_state_bytes(nlri: &Nlri, path: Option<&Path>) -> usize {
    let (Nlri::LinkState(entry), Some(Path { attributes, .. })) = (nlri, path) else { return 0 };
    let lists = size_of_val(&*attributes.extended)
        + size_of_val(&*attributes.extended_ipv6)
        + size_of_val(&*attributes.communities)
        + size_of_val(&*attributes.tunnels)
        + attributes
            .as_path
            .iter()
            .map(|segment| 64 + size_of_val(&*segment.numbers))
            .sum::<usize>();
    256 + entry.body.len()
        + lists
        + attributes.others.iter().map(|(.., value)| 32 + value.len()).sum::<usize>()
}

impl Peer {
    fn has_finished(&self, now: Instant) -> bool {
        self.live.as_ref().is_some_and(|live| {
            live.awaited.is_empty()
                || live.agreement.restart.is_none() && now >= live.last_update + QUIET
        })
    }

    pub fn is_established(&self) -> bool {
        self.live.is_some()
    }

    /// Judges each of its routes.
    fn revise(&mut self, id: PeerId, rib: &mut Rib, judge: impl Fn(Family, &Path) -> Option<Path>) {
        // A port's routes are found without a look at the million others.
        if self.received != 0 {
            self.received = rib.revise(id, matches!(self.name, PeerName::Port(_)), judge);
            let own = rib
                .link_states(false)
                .chain(rib.link_states(true))
                .filter(|(key, _)| key.peer == id);
            self.link_state_bytes =
                own.map(|(key, path)| link_state_bytes(&key.nlri, Some(path))).sum();
        }
    }

    fn note_error(&mut self, error: String, now: Instant) {
        if self.last_error.as_ref() != Some(&error)
            && self.logged.is_none_or(|last| now >= last + LOG_INTERVAL)
        {
            self.logged = Some(now);
            tracing::warn!(peer = %self.name, error, "BGP");
        }
        self.last_error = Some(error);
    }
}

impl Speaker {
    pub fn new(identity: Identity, now: Instant) -> Self {
        let (rib, peers, own, commands) = Default::default();
        Self {
            identity,
            rib,
            holding_end_of_rib: false,
            filter_attribute: 255,
            recalled_moves: Moves::default(),
            peers,
            own,
            started: now,
            commands,
        }
    }

    pub fn peer(&self, id: PeerId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// The routes of a peer that is no longer wanted go at once.
    pub fn configure(&mut self, mut wanted: BTreeMap<PeerName, Settings>, now: Instant) {
        self.peers.retain(|id, peer| {
            let kept = wanted.remove(&peer.name).map(|settings| peer.settings = settings).is_some();
            if !kept {
                peer.revise(*id, &mut self.rib, |_, _| None);
            }
            kept
        });
        let free: Vec<PeerId> =
            (0..LOCAL).filter(|id| !self.peers.contains_key(id)).take(wanted.len()).collect();
        for (id, (name, settings)) in free.into_iter().zip(wanted) {
            let peer = Peer {
                name,
                settings,
                id: None,
                live: None,
                since: now,
                stale_until: None,
                received: 0,
                link_state_bytes: 0,
                established_count: 0,
                malformed: 0,
                last_error: None,
                logged: None,
                expected: false,
            };
            self.peers.insert(id, peer);
        }
    }

    pub fn hear(&mut self, News { peer, connection, events }: News, now: Instant) {
        let Some(id) = self.peers.iter().find(|(_, known)| known.name == peer).map(|(id, _)| *id)
        else {
            return;
        };
        for event in events {
            let Some(peer) = self.peers.get_mut(&id) else { return };
            let idle = peer.live.is_none();
            match (event, peer.live.as_mut().filter(|live| live.connection == connection)) {
                (Event::Up(agreement), _) => self.come_up(id, connection, agreement, now),
                (Event::Update(update), Some(_)) => self.take_update(id, *update, now),
                (Event::Refresh(family), Some(live)) => live.outbox.refresh(family),
                (Event::Down(ending), Some(_)) => self.go_down(id, ending, now),
                (Event::Down(ending), None) if idle => peer.note_error(ending.to_string(), now),
                _ => {}
            }
        }
    }

    fn come_up(
        &mut self,
        id: PeerId,
        connection: ConnectionId,
        agreement: Agreement,
        now: Instant,
    ) {
        self.go_down(id, Ending::Lost("the peer connected again".into()), now);
        let Some(peer) = self.peers.get_mut(&id) else { return };
        tracing::info!(peer = %peer.name, "BGP session established");
        if peer.stale_until.is_some() {
            // It may be we who have restarted, and it has not stopped forwarding.
            let behind_port = matches!(peer.name, PeerName::Port(_));
            let kept = agreement
                .restart
                .map(|restart| restart.forwarding.and(agreement.families))
                .unwrap_or_default();
            peer.revise(id, &mut self.rib, |family, path| {
                (behind_port || kept.contains(family)).then(|| path.clone())
            });
            peer.stale_until = Some(now + STALE_TIME).filter(|_| peer.received != 0);
        }
        let mut outbox = Outbox::new(agreement.families);
        // A peer that restarts may be slow to say again which targets it wants.
        self.rib.memberships(id).for_each(|membership| outbox.set_wanted(membership, true));
        peer.live = Some(Live {
            connection,
            agreement,
            awaited: agreement.families,
            last_update: now,
            outbox,
        });
        (peer.id, peer.since) = (Some(agreement.id), now);
        peer.established_count += 1;
    }

    fn go_down(&mut self, id: PeerId, ending: Ending, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let Some(live) = peer.live.take() else { return };
        // Only a connection that ends without a notification means a restart.
        let restart = live
            .agreement
            .restart
            .filter(|_| matches!(ending, Ending::Lost(_)))
            .unwrap_or_default();
        peer.revise(id, &mut self.rib, |family, path| {
            (restart.families.contains(family) && !path.stale)
                .then(|| Path { stale: true, ..path.clone() })
        });
        peer.stale_until =
            Some(now + Duration::from_secs(restart.seconds.into())).filter(|_| peer.received != 0);
        (peer.since, peer.last_error) = (now, None);
        peer.note_error(ending.to_string(), now);
    }

    fn take_update(&mut self, id: PeerId, mut update: Update, now: Instant) {
        // Section 4.2 of draft-drake-bess-enhanced-vpn-04.
        for (attributes, routes) in update
            .announced
            .iter_mut()
            .filter(|(_, routes)| routes[0].nlri.family() == Family::LinkStateVpn)
        {
            if let Err(fault) = FilterAttribute::decode(attributes, self.filter_attribute) {
                update.fault = Some(fault.into());
                update.withdrawn.append(routes);
            }
        }
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if let Some(fault) = update.fault {
            peer.malformed += 1;
            peer.note_error(format!("an UPDATE was treated as a withdrawal: {fault}"), now);
        }
        let Some(live) = &mut peer.live else { return };
        let connection = live.connection;
        live.last_update = now;
        let mut lists = vec![(None, update.withdrawn)];
        for (attributes, routes) in update.announced {
            // A reflector may send our own routes back (RFC 4456, section 8).
            let foreign = attributes.originator != Some(self.identity.id);
            lists.push((foreign.then(|| self.rib.share(attributes)), routes));
        }
        for (attributes, routes) in lists {
            for route in routes
                .into_iter()
                .filter(|route| live.agreement.families.contains(route.nlri.family()))
            {
                if let Nlri::Membership(membership) = route.nlri {
                    live.outbox.set_wanted(membership, attributes.is_some());
                }
                let path = attributes.clone().map(|attributes| Path {
                    attributes,
                    labels: route.labels,
                    stale: false,
                });
                peer.received += u64::from(path.is_some());
                let key = Key { nlri: route.nlri, peer: id, path_id: route.path_id };
                peer.link_state_bytes += link_state_bytes(&key.nlri, path.as_ref());
                let old = self.rib.set(&key, path);
                peer.received -= u64::from(old.is_some());
                peer.link_state_bytes -= link_state_bytes(&key.nlri, old.as_ref());
            }
        }
        if let Some(ended) = update.end_of_rib.filter(|family| live.awaited.contains(*family)) {
            live.awaited.remove(ended);
            let complete = live.awaited.is_empty();
            if peer.stale_until.is_some() {
                peer.revise(id, &mut self.rib, |family, path| {
                    (family != ended || !path.stale).then(|| path.clone())
                });
                peer.stale_until.take_if(|_| complete);
                if ended == Family::RtConstraint
                    && let Some(live) = &mut peer.live
                {
                    live.outbox.want_only(self.rib.memberships(id));
                }
            }
        }
        if peer.received > peer.settings.max_prefixes.into()
            || peer.link_state_bytes > MAX_LINK_STATE_BYTES
        {
            self.commands.push((connection, Command::Close(Notification::TOO_MANY_PREFIXES)));
            self.go_down(id, Ending::Sent(Notification::TOO_MANY_PREFIXES), now);
        }
    }

    /// Call it about once a second.
    pub fn tick(&mut self, now: Instant) {
        for (id, peer) in &mut self.peers {
            let finished = peer.has_finished(now);
            if peer.stale_until.take_if(|until| finished || now >= *until).is_some() {
                peer.revise(*id, &mut self.rib, |_, path| (!path.stale).then(|| path.clone()));
            }
        }
        self.rib.collect_garbage();
    }

    /// Tells every peer that we no longer forward.
    pub fn shut_down(&mut self) -> Vec<(ConnectionId, Command)> {
        let live = self.peers.values_mut().filter_map(|peer| peer.live.take());
        live.map(|live| (live.connection, Command::Close(Notification::SHUTDOWN))).collect()
    }
}
