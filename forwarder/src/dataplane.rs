//! The state and its tables, changed together or not at all.

use std::sync::Arc;

use anyhow::Result;
use forwarder_ebpf::layout::Config;

use crate::routing::Router;
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::model::Capacity;
use crate::state::store::{Change, Part, Source};
use crate::state::types::{Destination, Mac, Name};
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
        let loaded = Router::load(part, Part::default(), &capacity)
            .and_then(|(router, touched)| dataplane.load(router, &touched));
        loaded.map_err(|fault| file.locate(&fault))?;
        Ok(dataplane)
    }

    pub fn memory(&self) -> &Arc<Memory> {
        self.writer.memory()
    }

    /// Writes the first state, as [`Router::load`] gives it.
    pub fn load(&mut self, router: Router, touched: &[(Name, Destination)]) -> Result<(), Fault> {
        let prepared = self.writer.prepare(&router, touched)?;
        self.writer.commit(prepared);
        self.router = router;
        Ok(())
    }

    /// Changes the state, if it is valid, fits, and `confirm` then succeeds. Packets see nothing
    /// of it until the writer commits the result.
    pub fn prepare<T>(
        &mut self,
        source: Source,
        changes: &[Change],
        confirm: impl FnOnce() -> Result<T, Fault>,
    ) -> Result<(Prepared, T), Fault> {
        let update = self.router.update(source, changes, self.writer.capacity())?;
        let fault = match self
            .writer
            .prepare(&self.router, &update.touched)
            .map(|prepared| (prepared, confirm()))
        {
            Ok((mut prepared, Ok(confirmed))) => {
                prepared.touched = update.touched;
                return Ok((prepared, confirmed));
            }
            Ok((prepared, Err(fault))) => {
                self.writer.abandon(prepared);
                fault
            }
            Err(fault) => fault,
        };
        self.router.revert(update);
        Err(fault)
    }

    #[cfg(test)]
    pub fn replace(&mut self, source: Source, part: &Part) -> Result<(), Fault> {
        let (prepared, ()) =
            self.prepare(source, &self.router.part(source).changes_to(part), || Ok(()))?;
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
        self.writer.memory().set_flag(Config::ANY_MAC, true);
        Ok(interfaces)
    }

    /// The MAC of every imagined neighbour.
    pub const IMAGINED_MAC: u64 = 0x0200_0000_0000;
}
