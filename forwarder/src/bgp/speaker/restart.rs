//! Our own restart: what to remember for it, and when it is over (RFC 4724, section 4.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Peer, PeerName, Speaker};
use crate::bgp::rib::{Key, Path};
use crate::bgp::wire::{Attributes, Labels, Nlri};
use crate::bgp::{choice, wire::Evpn};
use crate::state::types::{Mac, Prefix};
use crate::state::vpn::Rd;

/// How long from our start a neighbour that had no session before gets to make one.
const STRAGGLERS: Duration = Duration::from_secs(3);

/// What the next process must know.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    established: BTreeSet<IpAddr>,
    /// By port, each with its communities. Its peer learns of a restart only from a keepalive, and
    /// cannot connect again while the old tables forward.
    announced: BTreeMap<String, Vec<(IpNet, Vec<u32>)>>,
    #[serde(default)]
    moves: Moves,
}

/// The mobility numbers of this host's MACs, where they are not zero, by RD and MAC.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Moves(BTreeMap<String, u32>);

impl Moves {
    pub fn of(&self, rd: Rd, mac: Mac) -> Option<u32> {
        self.0.get(&format!("{rd} {mac}")).copied()
    }
}

impl Speaker {
    pub fn remember(&self) -> Memory {
        let established = self.peers().filter(|peer| peer.is_established());
        let established = established.filter_map(|peer| {
            if let PeerName::Address(address) = peer.name { Some(address) } else { None }
        });
        let mut memory = Memory { established: established.collect(), ..Memory::default() };
        for (key, path) in self.rib.all_unicast() {
            if let (Nlri::Unicast(prefix), Some(PeerName::Port(port))) =
                (&key.nlri, self.peer(key.peer).map(|peer| &peer.name))
            {
                memory
                    .announced
                    .entry(port.to_string())
                    .or_default()
                    .push((**prefix, path.attributes.communities.clone()));
            }
        }
        let first =
            Nlri::Evpn(Arc::new(Evpn::Station { rd: Rd(0), tag: 0, mac: 0, address: None }));
        let stations = self.own.range(first..).map_while(|nlri| match nlri {
            Nlri::Evpn(route) if let Evpn::Station { rd, mac, .. } = **route => {
                Some((nlri, rd, mac))
            }
            _ => None,
        });
        memory.moves.0.extend(stations.filter_map(|(nlri, rd, mac)| {
            let number = choice::mobility(&self.rib.get(&Key::local(nlri.clone()))?.attributes);
            Mac::new(mac).filter(|_| number != 0).map(|mac| (format!("{rd} {mac}"), number))
        }));
        memory
    }

    /// The ports' routes are stale, and go at `deadline` unless they are announced again.
    pub fn recall(&mut self, memory: &Memory, deadline: Instant) {
        self.recalled_moves = memory.moves.clone();
        for (id, peer) in &mut self.peers {
            let prefixes = match &peer.name {
                PeerName::Address(address) => {
                    peer.expected = memory.established.contains(address);
                    continue;
                }
                PeerName::Port(port) => memory.announced.get(&**port).into_iter().flatten(),
            };
            for (prefix, communities) in prefixes {
                let attributes = self.rib.share(Attributes {
                    communities: communities.clone(),
                    ..Attributes::default()
                });
                let path = Path { attributes, labels: Labels::NONE, stale: true };
                let key =
                    Key { nlri: Nlri::Unicast(Prefix::containing(*prefix)), peer: *id, path_id: 0 };
                peer.received += u64::from(self.rib.set(&key, Some(path)).is_none());
                peer.stale_until = Some(deadline);
            }
        }
    }

    /// For a speaker that remembers nothing.
    pub fn expect_everyone(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.expected = true);
    }

    /// Whether the neighbours have told us all that they know. A neighbour that is restarting too
    /// may be waiting for us, so it counts only if `patient`.
    pub fn has_converged(&self, now: Instant, patient: bool) -> bool {
        let neighbours = || self.peers().filter(|peer| matches!(peer.name, PeerName::Address(_)));
        let finished = |peer: &Peer| {
            let restart = peer.live.as_ref().and_then(|live| live.agreement.restart);
            peer.has_finished(now) || restart.is_some_and(|restart| restart.restarting) && !patient
        };
        let absent =
            |peer: &Peer| peer.live.is_none() && !peer.expected && now >= self.started + STRAGGLERS;
        neighbours().all(finished)
            || neighbours().any(finished) && neighbours().all(|peer| finished(peer) || absent(peer))
    }
}
