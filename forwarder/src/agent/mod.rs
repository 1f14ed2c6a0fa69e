//! The agent: keeps the tables and attachments in step with the state and the kernel.

mod bgp;
mod maintenance;
mod meters;
mod metrics;
mod ports;
mod report;
pub mod run;
mod slices;
mod start;
pub mod store;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::broadcast;

use self::ports::PortState;
use self::store::{Record, Store};
use crate::dataplane::Dataplane;
use crate::exceptions::Directory;
use crate::exceptions::thread::Inbox;
use crate::health::bfd::Bfd;
use crate::health::{Findings, Health};
use crate::kernel::interfaces::Interfaces;
use crate::kernel::netlink::{Changed, Netlink};
use crate::kernel::underlay::{Reach, Tunnel, Underlay};
use crate::kernel::xdp_features::XdpFeatures;
use crate::loader;
use crate::loader::folders::Folders;
use crate::loader::hooks::Hooks;
use crate::loader::loop_pair::LoopPair;
use crate::loader::programs::Programs;
use crate::proto::{self, event::Event};
use crate::state::fault::Fault;
use crate::state::journal::Unsynced;
use crate::state::site::Site;
use crate::state::store::{Change, Source, differences};
use crate::state::types::Name;
use crate::tables;
use crate::tables::inherit::Inheritance;
use crate::tap::Taps;
use crate::xsk::Workers;

/// How long an update waits for new neighbours, so that its first packets are not lost.
const RESOLVE_WAIT: Duration = Duration::from_millis(250);

const LARGE_UPDATE: usize = 1000;

pub struct Agent {
    pub dataplane: Dataplane,
    pub generation: u64,
    pub events: broadcast::Sender<proto::Event>,
    pub folders: Folders,
    pub taps: Arc<Taps>,
    store: Store,
    /// The last agent's tables, while they forward and their flows are not ours.
    outgoing: Option<Inheritance>,
    /// As saved. A port among them stays out until its check has a result.
    failures: start::Failures,
    meters: meters::Meters,
    /// An update has freed memory since it was last given back to the system.
    untrimmed: bool,
    programs: Programs,
    hooks: Hooks,
    loop_pair: LoopPair,
    workers: Workers,
    inbox: Inbox,
    netlink: Netlink,
    xdp_features: Option<XdpFeatures>,
    interfaces: Interfaces,
    underlay: Underlay,
    directory: Directory,
    health: Health,
    findings: Findings,
    bgp: bgp::Bgp,
    bfd: Option<Bfd>,
    bfd_error: Option<String>,
    ports: BTreeMap<Name, PortState>,
    tunnels: BTreeMap<IpAddr, Tunnel>,
    /// Nothing may attach or start again.
    stopping: bool,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Agent>>);

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, Agent> {
        self.0.lock().unwrap_or_else(|_| {
            // The tables go on forwarding, and the next agent rebuilds them.
            tracing::error!("the agent failed halfway through a change");
            std::process::exit(1)
        })
    }
}

impl Agent {
    /// Saves and applies all the changes or none, and returns the new generation.
    pub fn update(
        &mut self,
        changes: &[Change],
        record: Record<'_>,
    ) -> Result<(u64, Unsynced), Fault> {
        if self.stopping {
            return Err(Fault::exhausted(
                crate::state::fault::Subject::table("request"),
                "comes too late; the agent is stopping".into(),
            ));
        }
        let source = record.source();
        if changes.is_empty() {
            // The file may be the one that the agent started with, which is not saved.
            return Ok((
                self.generation,
                if source == Source::File { self.store.save(record)? } else { Unsynced::Nothing },
            ));
        }
        let unsynced = self.change_tables(source, changes, |store| store.save(record))?;
        self.sync_bgp();
        // The old tables know nothing of the change, so they cannot go on forwarding.
        self.finish_relearning();
        self.generation += 1;
        self.announce(Event::Generation(self.generation));
        Ok((self.generation, unsynced))
    }

    /// What BGP changes is neither saved nor part of a generation, so it comes straight here.
    fn change_tables<T>(
        &mut self,
        source: Source,
        changes: &[Change],
        save: impl FnOnce(&mut Store) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let old_site = Arc::clone(self.dataplane.router.site());
        self.untrimmed |= changes.len() >= LARGE_UPDATE;
        let (prepared, saved) =
            self.dataplane.prepare(source, changes, || save(&mut self.store))?;
        self.bgp.note_touched(&prepared.touched);
        let underlay =
            |site: &Site| (site.fabric().to_vec(), site.endpoint(false), site.endpoint(true));
        let host_changed = underlay(&old_site) != underlay(self.dataplane.router.site());
        if self.dataplane.writer.take_tunnels_changed() && !host_changed {
            self.await_tunnels();
        }
        self.dataplane.writer.commit(prepared);

        if !Arc::ptr_eq(&old_site, self.dataplane.router.site()) {
            self.follow(Changed { links: true, routes: host_changed, neighbours: true });
        }
        if self.dataplane.writer.take_tunnels_changed() || host_changed {
            self.await_tunnels();
        }
        Ok(saved)
    }

    /// Reads again what has changed in the kernel.
    fn follow(&mut self, changed: Changed) {
        if changed.links {
            match Interfaces::read(&self.netlink) {
                Ok(interfaces) => self.interfaces = interfaces,
                Err(error) => tracing::warn!(%error, "cannot list the interfaces"),
            }
            self.sync_ports();
        }
        if changed.routes {
            self.underlay.forget_routes();
        }
        if changed.routes || changed.neighbours {
            self.sync_tunnels();
        }
    }

    fn sync_tunnels(&mut self) {
        let Dataplane { router, writer } = &self.dataplane;
        let mut tunnels = match self.underlay.resolve(
            &self.netlink,
            &self.interfaces,
            router.site(),
            writer.tunnels(),
        ) {
            Ok(tunnels) => tunnels,
            Err(error) => return tracing::warn!(%error, "cannot read the neighbours"),
        };
        for (remote, tunnel) in &mut tunnels {
            if self.findings.dead.contains(remote) {
                tunnel.reach = Reach::BfdDown;
            }
            writer.set_adjacency(*remote, &tunnel.adjacency(*remote));
        }
        for (remote, tunnel) in differences(&self.tunnels, &tunnels) {
            let reach = tunnel.map(|tunnel| tunnel.reach);
            if reach != self.tunnels.get(remote).map(|old| old.reach) {
                let state = reach.map_or("removed", Reach::word);
                tracing::info!(%remote, state, "tunnel");
                self.announce(Event::Tunnel(proto::StateChange {
                    name: remote.to_string(),
                    state: state.into(),
                }));
            }
        }
        self.tunnels = tunnels;
        self.sync_bfd();
    }

    fn sync_bfd(&mut self) {
        let wanted =
            self.dataplane.router.site().host.as_ref().filter(|host| host.bfd && !self.stopping);
        if self.bfd.as_ref().map(|bfd| &bfd.host) != wanted {
            // The old sockets must close first.
            self.bfd = None;
            let started =
                wanted.map(|host| Bfd::start(host, &self.health, &self.findings.dead)).transpose();
            self.bfd_error = started.as_ref().err().map(|error| format!("no BFD: {error:#}"));
            self.bfd = started.unwrap_or_default();
        }
        if let Some(bfd) = &self.bfd {
            bfd.watch(self.tunnels.keys().copied().collect());
        }
    }

    /// Tells BFD peers that the silence to come is no failure.
    fn stop(&mut self) {
        self.stopping = true;
        self.bfd = None;
        self.taps.prune(true);
    }

    /// Gives the tunnels that are new a moment to resolve.
    fn await_tunnels(&mut self) {
        let (deadline, known) =
            (Instant::now() + RESOLVE_WAIT, self.tunnels.keys().copied().collect::<Vec<_>>());
        loop {
            self.sync_tunnels();
            let mut new =
                self.tunnels.iter().filter(|(remote, _)| known.binary_search(remote).is_err());
            if new.all(|(_, tunnel)| tunnel.reach != Reach::Resolving) || Instant::now() >= deadline
            {
                return;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn announce(&self, event: Event) {
        // It is no error that nobody is watching.
        let _ = self.events.send(proto::Event { event: Some(event) });
    }

    pub fn unload(&mut self) -> Result<()> {
        // No goodbye to BFD peers: this host stops forwarding, and they should fail over.
        self.stopping = true;
        std::mem::forget(self.bfd.take());
        self.bgp.shut_down();
        self.await_bgp_farewells();
        loader::unload(&self.folders)
    }

    pub fn explain(&self, probes: &[proto::Probe]) -> Result<proto::Explanation> {
        anyhow::ensure!(
            !self.bgp.is_relearning(),
            "the last agent's tables are still forwarding; try again when `vpe status` succeeds"
        );
        let peers = |vrf: &Name, destination| {
            let keys = self.bgp.pe()?.speaker.rib.to(destination).map(|(key, _)| key.clone());
            let used = keys
                .filter_map(|key| self.bgp_route((key, Some(vrf.clone()))))
                .filter(|route| route.outcomes.iter().any(|outcome| outcome.imported));
            let peers: std::collections::BTreeSet<String> = used.map(|route| route.peer).collect();
            (!peers.is_empty()).then(|| format!(" ({})", Vec::from_iter(peers).join(", ")))
        };
        crate::explain::explain(&self.dataplane, probes, &peers)
    }

    fn flow_count(&self, vrf: Option<u32>) -> u64 {
        tables::flows::count(self.dataplane.memory(), vrf)
    }
}
