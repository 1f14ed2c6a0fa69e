//! Binding ports and fabric interfaces to the interfaces that exist now.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use super::Agent;
use crate::exceptions::Directory;
use crate::kernel::interfaces::Interface;
use crate::loader::hooks::Role;
use crate::proto::{self, event::Event};
use crate::state::model::Mode;
use crate::state::store::differences;
use crate::state::types::Name;
use crate::tables::ports::Link;

#[derive(Clone, Debug, PartialEq)]
pub enum PortState {
    Up,
    /// Up, and its health check has no result yet.
    Checking,
    Failed,
    Down,
    Missing,
    Error(String),
}

/// A port's interface, or why it has none.
type Outcome = Result<(Interface, Role), PortState>;

impl PortState {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Checking => "checking",
            Self::Failed => "failed",
            Self::Down => "down",
            Self::Missing => "missing",
            Self::Error(_) => "error",
        }
    }
}

/// A port's link, and the interface that gets the programs.
struct Binding {
    link: Link,
    hooked: Interface,
    role: Role,
}

impl Agent {
    fn binding(&self, name: &Name) -> Result<Binding, PortState> {
        let port = self.dataplane.router.site().ports.get(name);
        let interface = self
            .interfaces
            .named(port.map_or(name, |port| &port.interface))
            .ok_or(PortState::Missing)?;
        let mac = interface
            .mac
            .ok_or_else(|| PortState::Error("it is not an Ethernet interface".into()))?;
        let (role, (index, vlan)) = match port {
            // Native XDP runs on the device below a VLAN device.
            None => (Role::Fabric, interface.vlan.unwrap_or((interface.index, 0))),
            Some(port) if port.mode == Mode::Xdp => (Role::XdpPort, (interface.index, 0)),
            Some(port) => (Role::Port, (interface.index, port.vlan.unwrap_or(0))),
        };
        if [self.loop_pair.near.index, self.loop_pair.far.index].contains(&index) {
            return Err(PortState::Error("it is the agent's own loop".into()));
        }
        let hooked = self.interfaces.get(index).ok_or(PortState::Missing)?.clone();
        let generic = self.hooks.get(index).is_some_and(|record| record.generic.is_some());
        let transmits = || {
            self.xdp_features.as_ref().map_or(!hooked.veth, |features| features.can_transmit(index))
        };
        let link = Link {
            ifindex: index,
            vlan,
            mtu: interface.mtu,
            mac,
            up: interface.up,
            xdp: role.has_xdp(),
            generic,
            direct: role.has_xdp() && !generic && transmits(),
            sockets: self
                .workers
                .served(index)
                .map_or(0..0, |served| served.first..served.first + served.queues),
        };
        Ok(Binding { link, hooked, role })
    }

    /// Writes every port's link into the tables.
    pub(super) fn bind_links(&mut self) -> Vec<(Name, Outcome)> {
        let site = std::sync::Arc::clone(self.dataplane.router.site());
        let (mut bound, mut fabric) = (Vec::new(), Vec::new());
        for name in site.fabric().iter().chain(site.ports.keys()) {
            let binding = self.binding(name).and_then(|binding| {
                if binding.role == Role::Fabric {
                    fabric.push(binding.hooked.index);
                } else if fabric.contains(&binding.hooked.index) {
                    return Err(PortState::Error("its interface carries the fabric".into()));
                }
                Ok(binding)
            });
            let written = self
                .dataplane
                .writer
                .set_link(name, binding.as_ref().ok().map(|binding| binding.link.clone()));
            let written = written.map_err(|error| PortState::Error(error.to_string()));
            bound.push((
                name.clone(),
                written.and(binding).map(|binding| (binding.hooked, binding.role)),
            ));
        }
        bound
    }

    fn hook(&mut self, interface: &Interface, role: Role) -> Result<()> {
        // The last agent's programs have the routes that these still lack.
        if self.bgp.is_relearning() && self.hooks.get(interface.index).is_some() {
            return Ok(());
        }
        self.hooks.attach(&mut self.programs, &self.netlink, interface, role)?;
        if matches!(role, Role::Fabric | Role::XdpPort)
            && let Err(error) = self.workers.serve(interface, role)
        {
            tracing::warn!(interface = interface.name, %error, "no AF_XDP socket; forwarding in the kernel");
        }
        Ok(())
    }

    pub(super) fn sync_ports(&mut self) {
        if self.stopping {
            return;
        }
        self.taps.follow(&self.dataplane);
        let bound = self.bind_links();
        for (end, role) in [
            (self.loop_pair.near.clone(), Role::LoopNear),
            (self.loop_pair.far.clone(), Role::LoopFar),
        ] {
            if let Err(error) = self.hook(&end, role) {
                tracing::error!(interface = end.name, "cannot attach to the loop: {error:#}");
            }
        }
        let (mut states, mut roles) = (BTreeMap::new(), BTreeMap::new());
        for (name, binding) in bound {
            let state = binding.and_then(|(interface, role)| {
                roles.insert(interface.index, role);
                self.hook(&interface, role)
                    .map_err(|error| PortState::Error(format!("{error:#}")))?;
                let up = self.dataplane.writer.link(&name).is_some_and(|link| link.up);
                Ok(if up { PortState::Up } else { PortState::Down })
            });
            states.insert(name, state.unwrap_or_else(|state| state));
        }
        self.workers.retain(|index| roles.get(&index).is_some_and(|role| role.has_xdp()));
        for index in self.hooks.indexes().into_iter().filter(|index| !roles.contains_key(index)) {
            if let Err(error) = self.retire(index) {
                tracing::warn!(index, "cannot retire an interface: {error:#}");
            }
        }
        // Attaching has settled which links take frames from XDP, and which have sockets.
        self.bind_links();

        self.apply_checks(&mut states);
        for (name, state) in differences(&self.ports, &states) {
            let word = state.map_or("removed", PortState::word);
            match state {
                Some(PortState::Error(error)) => {
                    tracing::error!(port = &**name, error, "cannot attach")
                }
                _ => tracing::info!(name = &**name, state = word, "port"),
            }
            self.announce(Event::Port(proto::StateChange {
                name: name.to_string(),
                state: word.into(),
            }));
        }
        self.ports = states;
        let mut directory = Directory::new(&self.dataplane);
        if self.bgp.is_relearning() {
            // The last agent's programs would not bring us the answers.
            directory.remove_checks();
        }
        if directory != self.directory {
            self.inbox.set_directory(directory.clone());
            self.directory = directory;
        }
    }

    /// A check speaks for its own port and for those in its `with`.
    fn apply_checks(&mut self, states: &mut BTreeMap<Name, PortState>) {
        let mut failed = BTreeSet::new();
        for port in self.dataplane.router.site().ports.values() {
            let Some(check) = &port.check else { continue };
            let verdict = match (&states[&port.name], self.findings.ports.get(&port.name)) {
                (PortState::Up, Some(true)) => continue,
                (PortState::Up, None) if !self.failures.ports.contains(&*port.name) => {
                    PortState::Checking
                }
                _ => PortState::Failed,
            };
            for name in check.with.iter().chain([&port.name]) {
                failed.extend((verdict == PortState::Failed).then(|| name.clone()));
                states.entry(name.clone()).and_modify(|state| {
                    if *state == PortState::Up {
                        *state = verdict.clone();
                    }
                });
            }
        }
        self.dataplane.writer.set_failed(failed);
    }

    /// An interface that has stopped being a port keeps the program, which now drops everything:
    /// its guest may still be there, and would otherwise reach the host's stack.
    fn retire(&mut self, index: u32) -> Result<()> {
        match (self.hooks.get(index).map(|record| record.role), self.interfaces.get(index)) {
            (Some(Role::LoopNear | Role::LoopFar), Some(_)) => Ok(()),
            (Some(Role::Port | Role::XdpPort), Some(interface)) => {
                self.hooks.attach(&mut self.programs, &self.netlink, interface, Role::Port)
            }
            (_, interface) => self.hooks.release(&self.netlink, index, interface),
        }
    }

    pub(super) fn retired(&self) -> Vec<&Interface> {
        let links = self.ports.keys().filter_map(|name| self.dataplane.writer.link(name));
        let used: ahash::AHashSet<u32> = links.map(|link| link.ifindex).collect();
        let was_port =
            |index: &u32| self.hooks.get(*index).is_some_and(|record| record.role == Role::Port);
        let indexes = self
            .hooks
            .indexes()
            .into_iter()
            .filter(|index| was_port(index) && !used.contains(index));
        indexes.filter_map(|index| self.interfaces.get(index)).collect()
    }

    pub fn release(&mut self, name: &str) -> Result<()> {
        let Some(interface) =
            self.retired().into_iter().find(|interface| interface.name == name).cloned()
        else {
            bail!("{name:?} is not a retired port; `vpe show ports` lists those");
        };
        self.hooks.release(&self.netlink, interface.index, Some(&interface))
    }
}
