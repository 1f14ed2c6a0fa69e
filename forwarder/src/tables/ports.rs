//! The entries of ports and fabric interfaces: what the state says, and what the kernel says.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Range;

use anyhow::{Result, anyhow};
use forwarder_ebpf::layout::{self, InterfaceBucket, MAX_PATHS};

use super::memory::Memory;
use super::writer::Writer;
use crate::state::model::PortKind;
use crate::state::types::{Mac, Name, to_words};

/// The interface behind a port.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub ifindex: u32,
    pub vlan: u16,
    pub mtu: u32,
    pub mac: Mac,
    pub up: bool,
    /// Our XDP program is attached.
    pub xdp: bool,
    pub generic: bool,
    /// It takes frames straight from XDP.
    pub direct: bool,
    /// The places of its AF_XDP sockets in the socket map.
    pub sockets: Range<u32>,
}

/// The way to a remote host.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Adjacency {
    /// The fabric interface and neighbour of each path.
    pub paths: Vec<(Name, Mac)>,
    pub mtu: u32,
    pub dead: bool,
    /// No router stands between.
    pub on_link: bool,
}

fn bucket<'a>(memory: &'a Memory, link: &Link) -> &'a InterfaceBucket {
    &memory.interface_bucket[InterfaceBucket::index(link.ifindex, link.vlan)]
}

fn word(link: &Link, index: u32) -> u64 {
    InterfaceBucket::key(link.ifindex, link.vlan) << 16 | u64::from(index)
}

impl Writer {
    pub fn port_index(&self, name: &Name) -> Option<u32> {
        self.hops.ports.index_of(name)
    }

    pub fn port_name(&self, index: u32) -> Option<&Name> {
        self.hops.ports.key(index)
    }

    pub fn failed(&self) -> impl Iterator<Item = &Name> {
        self.failed.iter()
    }

    pub fn link(&self, name: &Name) -> Option<&Link> {
        self.links.get(name)
    }

    /// Binds a port or fabric interface to a link, or to none.
    pub fn set_link(&mut self, name: &Name, link: Option<Link>) -> Result<()> {
        let Some(index) = self.port_index(name) else { return Ok(()) };
        let old = self.links.get(name);
        if old == link.as_ref() {
            return Ok(());
        }
        let moved = old.map(|old| word(old, index)) != link.as_ref().map(|new| word(new, index));
        if moved {
            self.unbind(name, index);
        }
        let Some(link) = link else { return Ok(()) };
        self.links.insert(name.clone(), link.clone());
        self.write_port(name);
        if moved {
            let Some(free) = bucket(&self.memory, &link).0.iter().find(|slot| slot.get() == 0)
            else {
                self.unbind(name, index);
                return Err(anyhow!(
                    "the interface table has no room for index {}; create it again",
                    link.ifindex
                ));
            };
            free.set(word(&link, index));
        }
        Ok(())
    }

    pub(super) fn unbind(&mut self, name: &Name, index: u32) {
        if let Some(link) = self.links.remove(name) {
            let slots = &bucket(&self.memory, &link).0;
            slots
                .iter()
                .filter(|slot| slot.get() == word(&link, index))
                .for_each(|slot| slot.set(0));
            // The next interface may have another guest behind it.
            self.memory.port[index].peer_mac.set(0);
        }
        self.close_port(index);
    }

    pub(super) fn close_port(&self, index: u32) {
        let flags = &self.memory.port[index].flags;
        flags.set(flags.get() & !layout::Port::UP);
    }

    pub(super) fn write_port(&self, name: &Name) {
        use layout::Port as Entry;
        let (Some(index), Some(host)) = (self.port_index(name), &self.site.host) else { return };
        let (entry, link) = (&self.memory.port[index], self.links.get(name));
        entry.name.set(name.stable_hash());
        let mut flags = 0;
        if let Some(link) = link {
            entry.ifindex.set(link.ifindex);
            entry.vlan.set(link.vlan);
            entry.mtu.set(link.mtu);
            entry.own_mac.set(link.mac.number());
            entry.first_socket.set(link.sockets.start);
            entry.sockets.set(link.sockets.len() as u32);
            let set = [
                (link.up, Entry::UP),
                (link.xdp, Entry::XDP),
                (link.generic, Entry::GENERIC),
                (link.direct, Entry::DIRECT),
            ];
            flags = set.iter().filter(|(on, _)| *on).map(|(_, flag)| flag).sum();
        }

        let Some(port) = self.site.ports.get(name) else {
            entry.sender_mac.set(entry.own_mac.get());
            entry.flags.set(flags | Entry::FABRIC);
            return;
        };
        entry.vrf.set(self.hops.vrfs.index_of(&port.vrf).unwrap_or_default());
        let address4 =
            port.addresses.iter().filter_map(|prefix| prefix.host()).find(IpAddr::is_ipv4);
        entry.address4.set(address4.map_or(0, |address| (to_words(address)[0] >> 32) as u32));
        let (kind, sender, peer) = match port.kind {
            PortKind::Guest => (Entry::CHECK_SOURCE, host.gateway_mac, port.mac),
            PortKind::Service => (0, host.gateway_mac, port.mac),
            // A bridge must see each of its sides behind an address of its own (section 2.9). It
            // never sees the gateway's as a source, so it floods frames for it to the far side.
            PortKind::Transparent => (
                Entry::TRANSPARENT,
                Mac::derived(name.stable_hash()),
                port.mac.or(Some(host.gateway_mac)),
            ),
        };
        let bridged = self.site.vrfs[&port.vrf].bridged;
        // A bridged port only needs some MAC to be known; its frames keep their own.
        let peer = peer.or(bridged.then_some(host.gateway_mac));
        flags |= if bridged { Entry::BRIDGED } else { 0 }
            | if port.mirror.is_some() { Entry::MIRRORED } else { 0 }
            | if self.failed.contains(name) { Entry::FAILED } else { 0 };
        let classifier = self.programs.classifiers.get(&port.vrf).map_or(0, |index| index + 1);
        let filtered = self.programs.filters.contains_key(&port.vrf);
        entry.classifier.set(classifier | if filtered { Entry::FILTERED } else { 0 });
        entry.sender_mac.set(sender.number());
        entry.flags.set(flags | kind | if peer.is_none() { Entry::LEARN_MAC } else { 0 });
        if let Some(peer) = peer {
            entry.peer_mac.set(peer.number());
        }
    }

    /// Takes these ports out of their groups, and puts the others back.
    pub fn set_failed(&mut self, failed: BTreeSet<Name>) {
        let old = std::mem::replace(&mut self.failed, failed);
        old.symmetric_difference(&self.failed).for_each(|name| self.write_port(name));
    }

    pub fn tunnels(&self) -> impl Iterator<Item = IpAddr> {
        self.hops.tunnels.iter().map(|(_, address, _)| *address)
    }

    /// Whether the set of tunnels changed since the last call.
    pub fn take_tunnels_changed(&mut self) -> bool {
        std::mem::take(&mut self.hops.tunnels_changed)
    }

    pub fn set_adjacency(&self, remote: IpAddr, adjacency: &Adjacency) {
        let Some(index) = self.hops.tunnels.index_of(&remote) else { return };
        let entry = &self.memory.tunnel[index];
        let path = |(fabric, mac): &(Name, Mac)| {
            Some(u64::from(self.port_index(fabric)?) << 48 | mac.number())
        };
        let paths: Vec<u64> = adjacency.paths.iter().filter_map(path).take(MAX_PATHS).collect();
        // Packets may still go by the old count, so every slot gets a good path first.
        for (slot, path) in entry.paths.iter().zip(paths.iter().cycle()) {
            slot.set(*path);
        }
        if !paths.is_empty() {
            entry.mtu.set(adjacency.mtu.min(0xffff) as u16);
        }
        entry.on_link.set(adjacency.on_link.into());
        entry.path_count.set(paths.len() as u16);
        entry.dead.set(adjacency.dead.into());
    }
}
