//! The lanes of next hops and of transit labels.
//!
//! A next hop names a head, and a head points to a course: classes and their lanes. When the
//! underlay changes, one store moves each head to a new course, however many routes use it.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;
use forwarder_ebpf::layout::{self, encap};

use super::heap::{Block, Heap};
use super::hops::Hops;
use super::memory::Sizes;
use super::pool::Pool;
use crate::slices::Slicing;
use crate::slices::assembly::FilterKey;
use crate::state::fault::Fault;
use crate::state::model::Framing;
use crate::state::segments::{Class, Lane};
use crate::state::types::{Name, to_words};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Head {
    Fixed(Vec<Lane>),
    /// Whatever a VRF's slices say of a PE, for routes with these colors.
    Slice {
        vrf: Name,
        colors: Vec<u32>,
        remote: IpAddr,
        labelled: bool,
    },
}

/// What a course has taken.
#[derive(Default)]
struct Holdings {
    classes: Option<Block>,
    lanes: Vec<Block>,
    tunnels: Vec<u32>,
    counters: Vec<u32>,
}

pub struct Steering {
    pub heads: Pool<Head>,
    pub counters: Pool<FilterKey>,
    /// What new heads follow.
    pub slicing: Option<Arc<Slicing>>,
    /// By head.
    course_of: AHashMap<u32, u32>,
    courses: Pool<Arc<[Class]>>,
    holdings: AHashMap<u32, Holdings>,
    classes: Heap,
    lanes: Heap,
}

fn full() -> Fault {
    Fault::full("tunnels", "leaves no room for more segment paths")
}

impl Steering {
    pub fn new(sizes: &Sizes) -> Self {
        Self {
            heads: Pool::new(sizes.steering),
            counters: Pool::new(sizes.slice_counters),
            slicing: None,
            course_of: AHashMap::new(),
            courses: Pool::new(sizes.class),
            holdings: AHashMap::new(),
            classes: Heap::new(0..sizes.class),
            lanes: Heap::new(0..sizes.lane),
        }
    }

    pub fn seal(&mut self) -> bool {
        self.heads.seal()
            | self.counters.seal()
            | self.courses.seal()
            | self.classes.seal()
            | self.lanes.seal()
    }

    pub fn reclaim(&mut self) {
        self.heads.reclaim();
        self.counters.reclaim();
        self.courses.reclaim();
        self.classes.reclaim();
        self.lanes.reclaim();
    }

    fn course(&self, head: &Head) -> Arc<[Class]> {
        match head {
            Head::Fixed(lanes) => [Class::only(lanes.clone())].into(),
            Head::Slice { vrf, colors, remote, labelled } => self
                .slicing
                .iter()
                .flat_map(|slicing| slicing.classes(vrf, colors, *remote, *labelled))
                .collect(),
        }
    }
}

impl Hops {
    /// The caller gives it back with [`Self::release_head`].
    pub fn acquire_head(&mut self, head: &Head) -> Result<u32, Fault> {
        let (index, first) = self.steering.heads.acquire(head).ok_or_else(full)?;
        if first {
            let course = self
                .acquire_course(&self.steering.course(head))
                .inspect_err(|_| drop(self.steering.heads.release(index)))?;
            self.point(index, course);
        }
        Ok(index)
    }

    pub fn release_head(&mut self, index: u32) {
        if self.steering.heads.release(index).is_some()
            && let Some(course) = self.steering.course_of.remove(&index)
        {
            self.release_course(course);
        }
    }

    /// Takes the course that each head has under the present slicing. The caller passes each pair
    /// to [`Self::point`], or the course to [`Self::release_course`].
    pub fn stage_courses(&mut self, staged: &mut Vec<(u32, u32)>) -> Result<(), Fault> {
        let sliced =
            self.steering.heads.iter().filter(|(_, head, _)| matches!(head, Head::Slice { .. }));
        for (index, course) in
            sliced.map(|(index, head, _)| (index, self.steering.course(head))).collect::<Vec<_>>()
        {
            staged.push((index, self.acquire_course(&course)?));
        }
        Ok(())
    }

    pub fn point(&mut self, head: u32, course: u32) {
        let block = self.steering.holdings[&course].classes;
        self.memory.steering[head]
            .set(block.map_or(0, |block| u64::from(block.start) << 32 | u64::from(block.len)));
        if let Some(old) = self.steering.course_of.insert(head, course) {
            self.release_course(old);
        }
    }

    /// The caller gives the index back to the pool.
    pub fn acquire_counters(&mut self, filter: FilterKey) -> Result<u32, Fault> {
        let (index, first) = self.steering.counters.acquire(&filter).ok_or_else(full)?;
        let counters = &self.memory.slice_counters[index];
        [&counters.packets, &counters.bytes, &counters.fallen_back, &counters.dropped]
            .into_iter()
            .filter(|_| first)
            .for_each(|counter| counter.set(0));
        Ok(index)
    }

    fn acquire_course(&mut self, classes: &Arc<[Class]>) -> Result<u32, Fault> {
        let (index, first) = self.steering.courses.acquire(classes).ok_or_else(full)?;
        if first {
            let mut held = Holdings::default();
            let written = self.write_classes(classes, &mut held);
            self.steering.holdings.insert(index, held);
            written.inspect_err(|_| self.release_course(index))?;
        }
        Ok(index)
    }

    /// Its index plus one, or zero.
    fn hold_counters(
        &mut self,
        filter: Option<FilterKey>,
        held: &mut Holdings,
    ) -> Result<u32, Fault> {
        let index = filter.map(|filter| self.acquire_counters(filter)).transpose()?;
        held.counters.extend(index);
        Ok(index.map_or(0, |index| index + 1))
    }

    fn write_classes(&mut self, classes: &[Class], held: &mut Holdings) -> Result<(), Fault> {
        if classes.is_empty() {
            return Ok(());
        }
        let block = *held
            .classes
            .insert(self.steering.classes.allocate(classes.len() as u32).ok_or_else(full)?);
        for (class, at) in classes.iter().zip(block.start..) {
            let lanes = (!class.lanes.is_empty())
                .then(|| self.steering.lanes.allocate(class.lanes.len() as u32).ok_or_else(full))
                .transpose()?;
            held.lanes.extend(lanes);
            let (first, counters) =
                (lanes.map_or(0, |block| block.start), self.hold_counters(class.filter, held)?);
            class
                .lanes
                .iter()
                .zip(first..)
                .try_for_each(|(lane, at)| self.write_lane(lane, at, held))?;
            let entry = &self.memory.class[at];
            entry.dscp.set(class.dscp);
            entry.first.set(first);
            entry.count.set(class.lanes.len() as u16);
            entry.flags.set(if class.strict { layout::Class::STRICT } else { 0 });
            entry.counters.set(counters);
        }
        Ok(())
    }

    fn write_lane(&mut self, lane: &Lane, at: u32, held: &mut Holdings) -> Result<(), Fault> {
        let tunnel = self.acquire_tunnel(lane.neighbour.unwrap_or(lane.destination))?;
        held.tunnels.push(tunnel);
        let counters = self.hold_counters(lane.filter, held)?;
        let entry = &self.memory.lane[at];
        entry.destination.set(to_words(lane.destination));
        entry.tunnel.set(tunnel);
        entry.counters.set(counters);
        entry.encapsulation.set(match lane.framing {
            Framing::MplsGre => encap::MPLS_GRE,
            Framing::Mpls => encap::BARE,
            Framing::MplsUdp | Framing::Vxlan => encap::MPLS_UDP,
        } as u16);
        // A bare stack means something only to the next router on the wire.
        let adjacent = lane.neighbour.is_some() || lane.framing == Framing::Mpls;
        entry.flags.set(
            if adjacent { layout::Lane::ADJACENT } else { 0 }
                | if lane.destination.is_ipv6() { layout::Lane::IPV6 } else { 0 },
        );
        entry.depth.set(lane.labels.len() as u16);
        entry.labels.iter().zip(&lane.labels).for_each(|(slot, label)| slot.set(*label));
        Ok(())
    }

    pub fn release_course(&mut self, index: u32) {
        if self.steering.courses.release(index).is_some()
            && let Some(held) = self.steering.holdings.remove(&index)
        {
            held.classes.into_iter().for_each(|block| self.steering.classes.retire(block));
            held.lanes.into_iter().for_each(|block| self.steering.lanes.retire(block));
            held.counters.into_iter().for_each(|index| _ = self.steering.counters.release(index));
            held.tunnels.into_iter().for_each(|index| self.release_tunnel(index));
        }
    }
}
