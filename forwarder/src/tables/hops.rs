//! Groups, remote next hops and tunnels, each written once however many routes use it.

use std::net::IpAddr;
use std::sync::Arc;

use forwarder_ebpf::layout::{self, MAX_MEMBERS, Target, encap};

use super::heap::{Block, Heap};
use super::memory::Memory;
use super::pool::Pool;
use crate::routing::{Member, members};
use crate::state::fault::Fault;
use crate::state::model::{Header, Hop, Paths};
use crate::state::types::{Name, to_words};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Group {
    pub sticky: bool,
    pub hash: u8,
    pub members: Vec<Member>,
}

pub struct Hops {
    memory: Arc<Memory>,
    pub vrfs: Pool<Name>,
    /// Ports and fabric interfaces.
    pub ports: Pool<Name>,
    pub groups: Pool<Arc<Group>>,
    pub tunnels: Pool<IpAddr>,
    remotes: Pool<Hop>,
    members: Heap,
    /// Whether a tunnel was added or removed since this was last cleared.
    pub tunnels_changed: bool,
}

fn too_many(what: &str) -> Fault {
    Fault::full("routes", format_args!("leaves no room for more {what}"))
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

    /// The caller gives the target back with [`Self::release`].
    pub fn acquire(&mut self, paths: &Paths, host_salt: u32) -> Result<Target, Fault> {
        match &paths.via[..] {
            [] => Ok(Target::DISCARD),
            [only]
                if matches!(only.hop, Hop::Station(_)) || (!paths.sticky && only.weight != 0) =>
            {
                self.acquire_hop(&only.hop)
            }
            _ => {
                let mut members = members(paths, host_salt);
                members.truncate(MAX_MEMBERS as usize);
                self.acquire_group(&Arc::new(Group {
                    sticky: paths.sticky,
                    hash: paths.hash,
                    members,
                }))
            }
        }
    }

    fn acquire_hop(&mut self, hop: &Hop) -> Result<Target, Fault> {
        if matches!(hop, Hop::Port(_) | Hop::Vrf(_)) {
            return Ok(self.local(hop));
        }
        let (index, first) = self.remotes.acquire(hop).ok_or_else(|| too_many("next hops"))?;
        if let Hop::Station(mac) = hop {
            self.memory.remote[index].mac.set(mac.number());
            return Ok(Target::new(Target::STATION, index));
        }
        if let (Hop::Remote(remote), true) = (hop, first) {
            let tunnel = self
                .acquire_tunnel(remote.address)
                .inspect_err(|_| _ = self.remotes.release(index))?;
            let (encapsulation, number, mac) = match remote.header {
                Header::MplsUdp(label) => (encap::MPLS_UDP, label.get(), None),
                Header::MplsGre(label) => (encap::MPLS_GRE, label.get(), None),
                Header::Vxlan(vni, mac) => (encap::VXLAN, vni.get(), mac),
            };
            let entry = &self.memory.remote[index];
            entry.tunnel.set(tunnel);
            entry.label.set(encapsulation << 24 | number);
            entry.mac.set(mac.map_or(0, |mac| mac.number()));
        }
        Ok(Target::new(Target::REMOTE, index))
    }

    fn acquire_tunnel(&mut self, address: IpAddr) -> Result<u32, Fault> {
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
                .write_members(&group.members)
                .inspect_err(|_| drop(self.groups.release(index)))?;
            let entry = &self.memory.group[index];
            entry.first.set(block.start);
            entry.count.set(block.len as u16);
            entry
                .options
                .set(u16::from(group.hash) | if group.sticky { layout::Group::STICKY } else { 0 });
        }
        Ok(Target::new(Target::GROUP, index))
    }

    fn write_members(&mut self, members: &[Member]) -> Result<Block, Fault> {
        let block =
            self.members.allocate(members.len() as u32).ok_or_else(|| too_many("group members"))?;
        for (member, written) in members.iter().zip(0..) {
            let target = self
                .acquire_hop(&member.via.hop)
                .inspect_err(|_| self.release_members(block, written))?;
            let entry = &self.memory.member[block.start + written];
            entry.seed.set(member.seed);
            entry.target.set(target.0);
            entry.weight.set(member.via.weight);
            entry.fingerprint.set(member.fingerprint);
            entry.priority.set(member.via.priority);
        }
        Ok(block)
    }

    fn release_members(&mut self, block: Block, written: u32) {
        for index in block.start..block.start + written {
            self.release(Target(self.memory.member[index].target.get()));
        }
        self.members.retire(block);
    }

    pub fn release(&mut self, target: Target) {
        let index = target.index();
        if target.kind() == Target::STATION {
            self.remotes.release(index);
        } else if target.kind() == Target::REMOTE && self.remotes.release(index).is_some() {
            self.tunnels_changed |=
                self.tunnels.release(self.memory.remote[index].tunnel.get()).is_some();
        } else if target.kind() == Target::GROUP && self.groups.release(index).is_some() {
            let entry = &self.memory.group[index];
            let block = Block { start: entry.first.get(), len: entry.count.get().into() };
            self.release_members(block, block.len);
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
        shared | self.vrfs.seal() | self.ports.seal()
    }

    /// Returns the VRF indexes that became free.
    pub fn reclaim(&mut self) -> Vec<u32> {
        self.groups.reclaim();
        self.remotes.reclaim();
        self.tunnels.reclaim();
        self.members.reclaim();
        for port in self.ports.reclaim() {
            super::counters::clear_port(&self.memory, port);
        }
        self.vrfs.reclaim()
    }
}
