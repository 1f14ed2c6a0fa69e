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

/// Leaves the label out, so that the two sides of an instance agree on it.
fn place(hop: &Hop) -> u64 {
    let (kind, hash) = match hop {
        Hop::Remote(remote) => {
            let [high, low] = to_words(remote.address);
            (1 + u64::from(remote.address.is_ipv6()), mix(high ^ mix(low)))
        }
        Hop::Port(name) => (3, stable_hash(name.as_bytes())),
        Hop::Vrf(name) => (4, stable_hash(name.as_bytes())),
    };
    // The top bit keeps these apart from orders.
    mix(hash.wrapping_add(kind)) | 1 << 63
}

fn whole(hop: &Hop) -> u64 {
    let Hop::Remote(remote) = hop else { return place(hop) };
    let header = match remote.header {
        Header::MplsUdp(label) => u64::from(label.get()),
        Header::MplsGre(label) => 1 << 24 | u64::from(label.get()),
        Header::Vxlan(vni, mac) => {
            (2 << 24 | u64::from(vni.get())) ^ mix(mac.map_or(0, |mac| mac.number()))
        }
    };
    mix(place(hop) ^ header) | 1 << 63
}

/// The members in the order in which the datapath reads them, whatever order they were listed in.
pub fn members(paths: &Paths, host_salt: u32) -> Vec<Member> {
    let mut sorted: Vec<&Via> = paths.via.iter().collect();
    sorted.sort_unstable_by_key(|via| &via.hop);
    let mut previous = None;
    let member = |via: &Via| {
        let identity = via.order.map_or_else(
            // Of several labels on one host, only the lowest goes by the address alone.
            || {
                if previous.replace(place(&via.hop)) == Some(place(&via.hop)) {
                    whole(&via.hop)
                } else {
                    place(&via.hop)
                }
            },
            u64::from,
        );
        let seed = hash::seed(identity, paths.salt.unwrap_or(host_salt));
        Member { via: via.clone(), seed, fingerprint: whole(&via.hop) as u32 }
    };
    let mut members: Vec<Member> = sorted.into_iter().map(member).collect();
    members.sort_unstable_by_key(|member| (member.via.priority, member.seed));
    members
}
