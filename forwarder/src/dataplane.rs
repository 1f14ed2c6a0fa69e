//! The state and its tables, changed together or not at all.

use std::sync::Arc;

use anyhow::Result;
use forwarder_ebpf::layout::Config;

use crate::routing::Router;
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::model::Capacity;
use crate::state::store::{Change, Part, Source};
use crate::state::types::{Mac, Name};
use crate::tables::memory::{Memory, Sizes};
use crate::tables::ports::{Adjacency, Link};
use crate::tables::writer::{Prepared, Writer};

pub struct Dataplane {
    pub router: Router,
    pub writer: Writer,
}

impl Dataplane {
    pub fn new(memory: Arc<Memory>, capacity: Capacity) -> Result<Self> {
        Ok(Self { router: Router::default(), writer: Writer::new(memory, capacity)? })
    }

    /// A host file in tables of this process alone.
    pub fn offline(file: &File) -> Result<Self> {
        let (capacity, part) = file.host_state()?;
        let mut dataplane =
            Self::new(Arc::new(Memory::private(Sizes::new(&capacity, 1))?), capacity)?;
        dataplane.replace(Source::File, &part).map_err(|fault| file.locate(&fault))?;
        Ok(dataplane)
    }

    pub fn memory(&self) -> &Arc<Memory> {
        self.writer.memory()
    }

    /// Changes the state. Packets see nothing of it until the writer commits the result.
    pub fn prepare(&mut self, source: Source, changes: &[Change]) -> Result<Prepared, Fault> {
        let update = self.router.update(source, changes, self.writer.capacity())?;
        match self.writer.prepare(&self.router, &update.touched) {
            Ok(mut prepared) => {
                prepared.touched = update.touched;
                Ok(prepared)
            }
            Err(fault) => {
                self.router.revert(update);
                Err(fault)
            }
        }
    }

    pub fn replace(&mut self, source: Source, part: &Part) -> Result<(), Fault> {
        let prepared = self.prepare(source, &self.router.part(source).changes_to(part))?;
        self.writer.commit(prepared);
        Ok(())
    }

    /// Pretends that every interface exists and every neighbour is known. Returns the
    /// interfaces; each has its position plus one as its index.
    pub fn imagine_network(&mut self, mtu: u32) -> Result<Vec<Name>> {
        let site = Arc::clone(self.router.site());
        let fabric = site.fabric().iter().map(|name| (name, name, None));
        let ports = site.ports.values().map(|port| (&port.name, &port.interface, port.vlan));
        let mut interfaces: Vec<Name> = Vec::new();
        for (name, interface, vlan) in fabric.chain(ports) {
            let position =
                interfaces.iter().position(|known| known == interface).unwrap_or_else(|| {
                    interfaces.push(interface.clone());
                    interfaces.len() - 1
                });
            let (ifindex, vlan) = (position as u32 + 1, vlan.unwrap_or(0));
            let mac = Mac::derived(interface.stable_hash());
            self.writer.set_link(
                name,
                Some(Link {
                    ifindex,
                    vlan,
                    mtu,
                    mac,
                    up: true,
                    xdp: false,
                    generic: false,
                    direct: false,
                    sockets: 0..0,
                }),
            )?;
            if let Some(port) = self.writer.port_index(name).map(|index| &self.memory().port[index])
                && port.peer_mac.get() == 0
            {
                port.peer_mac.set(Self::IMAGINED_MAC);
            }
        }
        let paths: Vec<_> =
            site.fabric().iter().cloned().zip(Mac::new(Self::IMAGINED_MAC)).collect();
        let adjacency = Adjacency { paths, mtu, dead: false, on_link: true };
        self.writer.tunnels().for_each(|remote| self.writer.set_adjacency(remote, &adjacency));
        self.writer.set_flag(Config::ANY_MAC, true);
        Ok(interfaces)
    }

    /// The MAC of every imagined neighbour.
    pub const IMAGINED_MAC: u64 = 0x0200_0000_0000;
}
