//! Reading the flow table, and clearing out what the datapath has not reused.

use forwarder_ebpf::layout::{FlowEntry, ticks};
use forwarder_ebpf::pipeline::flows::{TOTAL, deadline};
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::word::U64;

use super::memory::Memory;

pub const NANOSECONDS_PER_TICK: u64 = 1 << 28;

/// Entries in one VRF, or in all, including expired ones that have not been swept yet.
pub fn count(memory: &Memory, vrf: Option<u32>) -> u64 {
    (memory.flow_count[vrf.map_or(TOTAL, |vrf| vrf + 1)].get() as i64).max(0) as u64
}

fn occupied(memory: &Memory) -> impl Iterator<Item = (&U64, u64, &FlowEntry)> {
    let buckets = if count(memory, None) == 0 { &[] } else { memory.flow_tags.entries() };
    let tags = buckets.iter().flat_map(|bucket| &bucket.0);
    tags.zip(memory.flow_entry.entries())
        .map(|(tag, entry)| (tag, tag.get(), entry))
        .filter(|(_, seen, _)| *seen != 0)
}

/// Each live entry, and the ticks that it has left.
pub fn live(memory: &Memory) -> impl Iterator<Item = (&FlowEntry, u32)> {
    let now = ticks(memory.now());
    let published = occupied(memory).filter(|(_, seen, _)| seen & 1 != 0);
    published.filter_map(move |(_, seen, entry)| Some((entry, deadline(seen).checked_sub(now)?)))
}

/// Frees the expired entries, and all entries of `vrfs`.
pub fn sweep(memory: &Memory, vrfs: &[u32]) {
    let now = ticks(memory.now());
    for (tag, seen, entry) in occupied(memory) {
        if deadline(seen) < now || (!vrfs.is_empty() && vrfs.contains(&entry.vrf())) {
            let vrf = entry.vrf();
            if tag.replace(seen, 0) {
                entry.deadline.set(0);
                for counter in
                    [TOTAL, vrf + 1].into_iter().filter_map(|index| memory.flow_count(index))
                {
                    counter.add_shared(-1);
                }
            }
        }
    }
}
