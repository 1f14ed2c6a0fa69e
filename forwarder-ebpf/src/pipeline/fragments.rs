//! Lends the ports of a datagram's first fragment to its others, so that all follow their flow.

use super::flows::{deadline, keyed_hash, tag};
use crate::layout::{FRAGMENT_BUCKETS, FlowKey, ticks};
use crate::meta::{Meta, fragment, identity};
use crate::tables::Tables;

/// How long the fragments of one datagram may be apart.
pub const LIFETIME_NANOSECONDS: u64 = 2_000_000_000;

/// Records a first fragment, or completes `meta.flow` for a later one. `None` if unmatched.
#[inline(always)]
pub fn match_up(tables: &impl Tables, meta: &mut Meta) -> Option<u32> {
    let mut datagram = meta.flow;
    datagram.source_port = (meta.ip.fragment_id >> 16) as u16;
    datagram.destination_port = meta.ip.fragment_id as u16;
    if meta.ip.is_ipv6() {
        // Only the first fragment shows what follows the extension headers.
        datagram.protocol = 0;
    }
    let hash = keyed_hash(tables.config_at(0)?, &FlowKey::new(meta.in_vrf, &datagram));
    let bucket = tables.fragment_bucket((hash >> 32) as u32 % FRAGMENT_BUCKETS)?;
    let now = ticks(tables.now());
    let fresh = tag(hash, now + ticks(LIFETIME_NANOSECONDS));
    let flow = &mut meta.flow;

    if meta.ip.fragment == fragment::FIRST {
        let mut oldest = &bucket.0[0];
        for entry in &bucket.0 {
            if entry.tag.get() as u32 == fresh as u32 {
                oldest = entry;
                break;
            }
            if entry.tag.get() < oldest.tag.get() {
                oldest = entry;
            }
        }
        let ports = u64::from(flow.source_port) << 16 | u64::from(flow.destination_port);
        oldest.ports.set(u64::from(flow.protocol) << 32 | ports);
        oldest.tag.set(fresh);
        return Some(0);
    }

    for entry in &bucket.0 {
        let tag = entry.tag.get();
        if tag as u32 == fresh as u32 && deadline(tag) >= now {
            let ports = entry.ports.get();
            flow.protocol = (ports >> 32) as u8;
            flow.source_port = (ports >> 16) as u16;
            flow.destination_port = ports as u16;
            return Some(0);
        }
    }
    meta.identity = identity::UNMATCHED;
    None
}
