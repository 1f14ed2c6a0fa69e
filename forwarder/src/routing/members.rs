//! The identity of each member of a group. With the flow hash, this fixes every ECMP choice, so
//! it must give the same values in every release.

use forwarder_ebpf::hash::{self, mix};

use crate::state::model::{Header, Hop, Paths, Via};
use crate::state::types::{stable_hash, to_words};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    pub via: Via,
    pub seed: u64,
    /// Tells next hops apart, on this host and across restarts.
    pub fingerprint: u32,
}

impl Member {
    /// Within a priority, the members that are kept for some DSCPs go before the others.
    pub fn rank(&self) -> u32 {
        2 * self.via.priority + u32::from(self.via.dscp == 0)
    }
}

fn place(hop: &Hop) -> u64 {
    let (kind, hash) = match hop {
        Hop::Remote(remote) => {
            let [high, low] = to_words(remote.address);
            (1 + u64::from(remote.address.is_ipv6()), mix(high ^ mix(low)))
        }
        Hop::Port(name) => (3, stable_hash(name.as_bytes())),
        Hop::Vrf(name) => (4, stable_hash(name.as_bytes())),
        Hop::Station(mac) => (5, mac.number()),
    };
    // The top bit keeps these apart from orders.
    mix(hash.wrapping_add(kind)) | 1 << 63
}

/// The identity of a member without `order`. It depends on no other member, or adding one could
/// move flows between those that stay.
fn whole(hop: &Hop) -> u64 {
    let Hop::Remote(remote) = hop else { return place(hop) };
    let header = match remote.header {
        Header::MplsUdp(label) => u64::from(label.get()),
        Header::MplsGre(label) => 1 << 24 | u64::from(label.get()),
        Header::Mpls(label) => 3 << 24 | u64::from(label.get()),
        Header::Vxlan(vni, mac) => {
            (2 << 24 | u64::from(vni.get())) ^ mix(mac.map_or(0, |mac| mac.number()))
        }
    };
    let header =
        remote.segments.iter().fold(header, |hash, label| mix(hash ^ u64::from(label.get()) << 32));
    mix(place(hop) ^ header) | 1 << 63
}

/// The members in the order in which the datapath reads them, whatever order they were listed in.
pub fn members(paths: &Paths, host_salt: u32) -> Vec<Member> {
    let member = |via: &Via| {
        let identity = via.order.map_or_else(|| whole(&via.hop), u64::from);
        let seed = hash::seed(identity, paths.salt.unwrap_or(host_salt));
        Member { via: via.clone(), seed, fingerprint: whole(&via.hop) as u32 }
    };
    let mut members: Vec<Member> = paths.via.iter().map(member).collect();
    members.sort_unstable_by_key(|member| (member.rank(), member.seed));
    members
}
