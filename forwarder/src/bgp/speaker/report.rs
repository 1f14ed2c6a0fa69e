//! The peers and their routes, as the API tells of them.

use std::time::Instant;

use super::{Peer, Speaker};
use crate::bgp::choice;
use crate::bgp::rib::{Key, Path};
use crate::proto;
use crate::state::render::text;

impl Peer {
    pub fn status(&self, now: Instant) -> proto::PeerStatus {
        let state = match (&self.live, self.stale_until) {
            (Some(_), _) => "established",
            (None, Some(_)) => "restarting",
            (None, None) if self.settings.passive => "listening",
            (None, None) => "connecting",
        };
        let live = self.live.as_ref();
        proto::PeerStatus {
            name: self.name.to_string(),
            asn: self.settings.asn,
            state: state.into(),
            seconds: now.saturating_duration_since(self.since).as_secs(),
            router_id: text(self.id),
            families: live.map(|live| live.agreement.families.words()).unwrap_or_default(),
            awaited: live
                .filter(|_| !self.has_finished(now))
                .map(|live| live.awaited.words())
                .unwrap_or_default(),
            received: self.received,
            advertised: live.map_or(0, |live| live.outbox.advertised() as u64),
            established_count: self.established_count,
            malformed_updates: self.malformed,
            last_error: self.last_error.clone(),
        }
    }
}

impl Speaker {
    /// Without its outcomes.
    pub fn describe(&self, key: &Key, path: &Path) -> proto::BgpRoute {
        let attributes = &path.attributes;
        let number = choice::number(&key.nlri, path, 0);
        proto::BgpRoute {
            family: key.nlri.family().to_string(),
            rd: text(key.nlri.rd()),
            prefix: key.nlri.to_string(),
            peer: self.peer(key.peer).map_or("local".into(), |peer| peer.name.to_string()),
            next_hop: text(attributes.next_hop),
            label: number.filter(|_| !choice::is_vxlan(attributes)),
            vni: number.filter(|_| choice::is_vxlan(attributes)),
            targets: attributes.targets().map(|target| target.to_string()).collect(),
            as_path: attributes
                .as_path
                .iter()
                .flat_map(|segment| &segment.numbers)
                .copied()
                .collect(),
            local_pref: attributes.local_pref,
            stale: path.stale,
            outcomes: Vec::new(),
        }
    }
}
