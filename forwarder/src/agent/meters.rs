//! Counters for group members. They cost each packet an atomic addition, so they run only while
//! someone keeps asking for them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use forwarder_ebpf::layout::METERS;

use super::Agent;
use crate::proto;
use crate::state::render;
use crate::tables::memory::Memory;

const LEASE: Duration = Duration::from_secs(70);

/// The meter of each member that has one, by its place in the table; and until when.
#[derive(Default)]
pub struct Meters(RefCell<(BTreeMap<u32, u16>, Option<Instant>)>);

impl Meters {
    /// Call it about once a second.
    pub fn expire(&self, memory: &Memory) {
        let (members, until) = &mut *self.0.borrow_mut();
        if until.take_if(|until| Instant::now() >= *until).is_some() {
            std::mem::take(members)
                .into_keys()
                .for_each(|member| memory.member[member].meter.set(0));
        }
    }
}

impl Agent {
    /// Starts a meter for each member that has none, while there are any left.
    pub fn meters(&self, only: Option<&str>) -> Vec<proto::Meter> {
        let (memory, (members, until)) =
            (self.dataplane.memory(), &mut *self.meters.0.borrow_mut());
        *until = Some(Instant::now() + LEASE);
        // The writer clears the meter of an entry that it gives to another member.
        members.retain(|member, meter| memory.member[*member].meter.get() == *meter);
        let taken: ahash::AHashSet<u16> = members.values().copied().collect();
        let (mut free, mut readings) =
            ((1..METERS as u16).filter(|meter| !taken.contains(meter)), Vec::new());
        for (id, _) in self.group_ids(only) {
            let all = self.dataplane.writer.group(id).into_iter().flat_map(|group| &group.members);
            for (member, index) in all.zip(memory.group[id].first.get()..) {
                let Some(meter) = members.get(&index).copied().or_else(|| free.next()) else {
                    continue;
                };
                let counters = &memory.meter[meter.into()];
                if members.insert(index, meter).is_none() {
                    counters.packets.set(0);
                    counters.bytes.set(0);
                    memory.member[index].meter.set(meter);
                }
                readings.push(proto::Meter {
                    group: id,
                    via: Some(render::via(&member.via)),
                    packets: counters.packets.get(),
                    bytes: counters.bytes.get(),
                });
            }
        }
        readings
    }
}
