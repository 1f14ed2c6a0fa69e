//! Groups, remote next hops and tunnels, each written once however many routes use it.

use std::net::IpAddr;
use std::sync::Arc;

use forwarder_ebpf::layout::{self, MAX_MEMBERS, Target, encap};

use super::heap::{Block, Heap};
use super::memory::Memory;
use super::pool::Pool;
use super::steering::{Head, Steering};
use crate::routing::{Member, members};
use crate::state::fault::Fault;
use crate::state::model::{Framing, Hop, Paths, Remote};
use crate::state::segments::Lane;
use crate::state::site::Site;
use crate::state::types::{Name, to_words};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Group {
    pub sticky: bool,
    pub hash: u8,
    pub members: Vec<Member>,
    /// The VRF whose slices its next hops keep to.
    slice: Option<Name>,
}

pub struct Hops {
    pub memory: Arc<Memory>,
    pub vrfs: Pool<Name>,
    /// Ports and fabric interfaces.
    pub ports: Pool<Name>,
    pub groups: Pool<Arc<Group>>,
    pub tunnels: Pool<IpAddr>,
    pub steering: Steering,
    /// With the VRF whose slices it keeps to.
    remotes: Pool<(Hop, Option<Name>)>,
    members: Heap,
    /// Whether a tunnel was added or removed since this was last cleared.
    pub tunnels_changed: bool,
}

fn too_many(what: &str) -> Fault {
    Fault::full("routes", format_args!("leaves no room for more {what}"))
}

/// Segments that the route gives go before those of a slice.
fn head_of(remote: &Remote, slice: Option<&Name>) -> Option<Head> {
    let (framing, _) = remote.header.framing();
    if remote.segments.is_empty() && framing != Framing::Mpls {
        return Some(Head::Slice {
            vrf: slice?.clone(),
            colors: remote.colors.to_vec(),
            remote: remote.address,
            labelled: framing != Framing::Vxlan,
        });
    }
    let labels = remote.segments.iter().map(|label| label.get()).collect();
    Some(Head::Fixed(vec![Lane {
        destination: remote.address,
        neighbour: None,
        framing,
        labels,
        filter: None,
    }]))
}

impl Hops {
    pub fn new(memory: Arc<Memory>) -> Self {
        let sizes = memory.sizes;
        Self {
            memory,
            vrfs: Pool::new(sizes.vrf),
            ports: Pool::new(sizes.port),
            groups: Pool::new(sizes.group),
            tunnels: Pool::new(sizes.tunnel),
            steering: Steering::new(&sizes),
            remotes: Pool::new(sizes.remote),
            members: Heap::new(0..sizes.member),
            tunnels_changed: false,
        }
    }

    /// The target of a port or VRF. Validation has made sure that it exists.
    pub fn local(&self, hop: &Hop) -> Target {
        let target = match hop {
            Hop::Port(name) => {
                self.ports.index_of(name).map(|index| Target::new(Target::PORT, index))
            }
            Hop::Vrf(name) => self.vrfs.index_of(name).map(|index| Target::new(Target::VRF, index)),
            Hop::Remote(_) | Hop::Station(_) => None,
        };
        target.unwrap_or(Target::DISCARD)
    }

    /// The caller gives the target back with [`Self::release`]. `vrf` has the route.
    pub fn acquire(&mut self, paths: &Paths, site: &Site, vrf: &Name) -> Result<Target, Fault> {
        let slice = site.is_sliced(vrf).then_some(vrf);
        match &paths.via[..] {
            [] => Ok(Target::DISCARD),
            [only]
                if matches!(only.hop, Hop::Station(_))
                    || (!paths.sticky && only.weight != 0 && only.dscp == 0) =>
            {
                self.acquire_hop(&only.hop, slice)
            }
            _ => {
                let mut members = members(paths, site.salt());
                members.truncate(MAX_MEMBERS as usize);
                self.acquire_group(&Arc::new(Group {
                    sticky: paths.sticky,
                    hash: paths.hash,
                    members,
                    slice: slice.cloned(),
                }))
            }
        }
    }

    fn acquire_hop(&mut self, hop: &Hop, slice: Option<&Name>) -> Result<Target, Fault> {
        if matches!(hop, Hop::Port(_) | Hop::Vrf(_)) {
            return Ok(self.local(hop));
        }
        let (index, first) = self
            .remotes
            .acquire(&(hop.clone(), slice.cloned()))
            .ok_or_else(|| too_many("next hops"))?;
        if let Hop::Station(mac) = hop {
            self.memory.remote[index].set(0, 0, mac.number(), None);
            return Ok(Target::new(Target::STATION, index));
        }
        if let (Hop::Remote(remote), true) = (hop, first) {
            let tunnel = self
                .acquire_tunnel(remote.address)
                .inspect_err(|_| _ = self.remotes.release(index))?;
            let (framing, number) = remote.header.framing();
            let head = head_of(remote, slice)
                .map(|head| self.acquire_head(&head))
                .transpose()
                .inspect_err(|_| {
                    self.release_tunnel(tunnel);
                    self.remotes.release(index);
                })?;
            let encapsulation = match framing {
                Framing::MplsUdp | Framing::Mpls => encap::MPLS_UDP,
                Framing::MplsGre => encap::MPLS_GRE,
                Framing::Vxlan => encap::VXLAN,
            };
            let entry = &self.memory.remote[index];
            entry.tunnel.set(tunnel);
            entry.set(
                encapsulation,
                number,
                remote.header.router_mac().map_or(0, |mac| mac.number()),
                head,
            );
        }
        Ok(Target::new(Target::REMOTE, index))
    }

    pub fn release_tunnel(&mut self, index: u32) {
        self.tunnels_changed |= self.tunnels.release(index).is_some();
    }

    pub fn acquire_tunnel(&mut self, address: IpAddr) -> Result<u32, Fault> {
        let full =
            || Fault::full("tunnels", format_args!("leaves no room for a tunnel to {address}"));
        let (index, first) = self.tunnels.acquire(&address).ok_or_else(full)?;
        if first {
            let entry = &self.memory.tunnel[index];
            entry.remote.set(to_words(address));
            entry.ipv6.set(address.is_ipv6().into());
            entry.dead.set(0);
            entry.path_count.set(0);
            self.tunnels_changed = true;
        }
        Ok(index)
    }

    fn acquire_group(&mut self, group: &Arc<Group>) -> Result<Target, Fault> {
        let (index, first) = self.groups.acquire(group).ok_or_else(|| too_many("groups"))?;
        if first {
            let block = self
                .write_members(&group.members, group.slice.as_ref())
                .inspect_err(|_| drop(self.groups.release(index)))?;
            let entry = &self.memory.group[index];
            entry.first.set(block.start);
            entry.count.set(group.members.len() as u16);
            let by_dscp =
                if block.len as usize > group.members.len() { layout::Group::BY_DSCP } else { 0 };
            entry.options.set(
                u16::from(group.hash)
                    | by_dscp
                    | if group.sticky { layout::Group::STICKY } else { 0 },
            );
        }
        Ok(Target::new(Target::GROUP, index))
    }

    fn write_members(&mut self, members: &[Member], slice: Option<&Name>) -> Result<Block, Fault> {
        let (count, by_dscp) =
            (members.len() as u32, members.iter().any(|member| member.via.dscp != 0));
        let (mut level, mut priority) =
            (0, members.first().map_or(0, |member| member.via.priority));
        let block = self
            .members
            .allocate(count << u32::from(by_dscp))
            .ok_or_else(|| too_many("group members"))?;
        for (member, written) in members.iter().zip(0..) {
            let target = self
                .acquire_hop(&member.via.hop, slice)
                .inspect_err(|_| self.release_members(block, written))?;
            let entry = &self.memory.member[block.start + written];
            entry.seed.set(member.seed);
            entry.target.set(target.0);
            entry.weight.set(member.via.weight);
            entry.fingerprint.set(member.fingerprint);
            level += u16::from(std::mem::replace(&mut priority, member.via.priority) != priority);
            entry.rank.set(2 * level + u16::from(member.via.dscp == 0));
            entry.meter.set(0);
            if by_dscp {
                self.memory.member[block.start + count + written].seed.set(member.via.dscp);
            }
        }
        Ok(block)
    }

    fn release_members(&mut self, block: Block, written: u32) {
        for index in block.start..block.start + written {
            self.release(Target(self.memory.member[index].target.get()));
        }
        self.members.retire(block);
    }

    /// Acquires again what the caller holds.
    pub fn share(&mut self, target: Target) -> Target {
        match target.kind() {
            Target::GROUP => self.groups.share(target.index()),
            Target::REMOTE | Target::STATION => self.remotes.share(target.index()),
            _ => {}
        }
        target
    }

    pub fn release(&mut self, target: Target) {
        let index = target.index();
        if target.kind() == Target::STATION {
            self.remotes.release(index);
        } else if target.kind() == Target::REMOTE && self.remotes.release(index).is_some() {
            self.release_tunnel(self.memory.remote[index].tunnel.get());
            if self.memory.remote[index].is_steered() {
                self.release_head(self.memory.remote[index].head());
            }
        } else if target.kind() == Target::TRANSIT {
            self.release_head(index);
        } else if target.kind() == Target::GROUP && self.groups.release(index).is_some() {
            let entry = &self.memory.group[index];
            let (count, by_dscp) =
                (u32::from(entry.count.get()), entry.options.get() & layout::Group::BY_DSCP != 0);
            self.release_members(
                Block { start: entry.first.get(), len: count << u32::from(by_dscp) },
                count,
            );
        }
    }

    /// Whether a reply that meets `target` could be pinned there, or in a VRF behind it.
    pub fn may_pin(&self, target: Target) -> bool {
        match target.kind() {
            Target::GROUP => {
                self.memory.group[target.index()].options.get() & layout::Group::STICKY != 0
            }
            kind => kind == Target::VRF,
        }
    }

    pub fn seal(&mut self) -> bool {
        let shared =
            self.groups.seal() | self.remotes.seal() | self.tunnels.seal() | self.members.seal();
        shared | self.steering.seal() | self.vrfs.seal() | self.ports.seal()
    }

    /// Returns the VRF indexes that became free.
    pub fn reclaim(&mut self) -> Vec<u32> {
        self.groups.reclaim();
        self.remotes.reclaim();
        self.tunnels.reclaim();
        self.members.reclaim();
        self.steering.reclaim();
        for port in self.ports.reclaim() {
            super::counters::clear_port(&self.memory, port);
        }
        self.vrfs.reclaim()
    }
}
