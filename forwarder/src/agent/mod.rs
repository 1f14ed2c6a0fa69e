//! The agent: keeps the tables and attachments in step with the state and the kernel.

mod bgp;
mod maintenance;
mod ports;
mod report;
pub mod run;
mod slices;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use tokio::sync::broadcast;

use self::ports::PortState;
use crate::dataplane::Dataplane;
use crate::exceptions::Directory;
use crate::exceptions::thread::Inbox;
use crate::health::bfd::Bfd;
use crate::health::{Findings, Health};
use crate::kernel::interfaces::Interfaces;
use crate::kernel::netlink::{Changed, Netlink};
use crate::kernel::underlay::{Reach, Tunnel, Underlay};
use crate::kernel::xdp_features::XdpFeatures;
use crate::loader::folders::Folders;
use crate::loader::hooks::{Hooks, Role};
use crate::loader::loop_pair::LoopPair;
use crate::loader::programs::{Programs, can_adopt};
use crate::loader::{self, pins};
use crate::proto::{self, event::Event};
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::site::Site;
use crate::state::store::{Change, Source, differences};
use crate::state::types::Name;
use crate::tables::memory::Sizes;
use crate::xsk::{self, Engine, Workers};
use crate::{exceptions, tables};

/// How long an update waits for new neighbours, so that its first packets are not lost.
const RESOLVE_WAIT: Duration = Duration::from_millis(250);

pub struct Agent {
    pub dataplane: Dataplane,
    pub generation: u64,
    pub events: broadcast::Sender<proto::Event>,
    folders: Folders,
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
    /// Builds new tables beside any that are forwarding, and only then swaps the programs.
    fn start(folders: &Folders, file: &File, engine: Engine, debug: bool) -> Result<Self> {
        let (capacity, part) = file.host_state()?;
        let site = Site::new(std::slice::from_ref(&part)).map_err(|fault| file.locate(&fault))?;
        let cpus = aya::util::nr_cpus()
            .map_err(|(path, error)| anyhow::anyhow!("cannot read {path}: {error}"))?
            as u32;
        let sizes = Sizes::new(&capacity, cpus + 1 + xsk::MAX_WORKERS.min(cpus));

        let (previous, saved) = (pins::open(folders)?, bgp::Saved::load(folders)?);
        let adopt = previous.is_some() && can_adopt(folders, &sizes);
        if previous.is_some() && !adopt {
            tracing::warn!(
                "the capacity or the number of CPUs has changed, so flows and counters start afresh"
            );
        }
        let mut programs =
            Programs::new(sizes, adopt.then(|| pins::folder(folders)).as_deref(), debug)?;
        let memory = Arc::clone(&programs.memory);
        let mut dataplane = Dataplane::new(Arc::clone(&memory), capacity)?;
        let warm = previous.is_some();
        if let Some(previous) = previous {
            dataplane.writer.inherit(&previous, &site);
        }
        dataplane.replace(Source::File, &part).map_err(|fault| file.locate(&fault))?;

        let mut hooks = Hooks::open(folders)?;
        pins::replace(folders, &programs.tables)?;
        let netlink = Netlink::open().context("cannot open a netlink socket")?;
        let loop_pair = LoopPair::open(&netlink, folders, xsk::cpus().len() as u32)?;
        memory.config().loop_ifindex.set(loop_pair.near.index);
        if hooks.get(loop_pair.near.index).is_none() {
            // A new loop must be quiet before it is up, and up before it gets its sockets.
            hooks.attach(&mut programs, &netlink, &loop_pair.near, Role::LoopNear)?;
            hooks.attach(&mut programs, &netlink, &loop_pair.far, Role::LoopFar)?;
        }
        loop_pair.bring_up(&netlink)?;
        let health = Health::new()?;
        let inbox = exceptions::thread::start(&memory, cpus, loop_pair.far.index, health.clone())?;
        let workers = Workers::start(
            engine,
            &memory,
            programs.take_sockets()?,
            &loop_pair.far,
            &inbox,
            cpus + 1,
        )?;

        let bgp = bgp::Bgp::start(saved, &site, warm, &inbox)?;
        let mut agent = Self {
            dataplane,
            // Starting from the clock keeps a restarted agent from repeating a generation.
            generation: SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_micros() as u64),
            events: broadcast::Sender::new(1 << 14),
            folders: folders.clone(),
            programs,
            hooks,
            loop_pair,
            workers,
            inbox,
            interfaces: Interfaces::read(&netlink).context("cannot list the interfaces")?,
            netlink,
            xdp_features: XdpFeatures::open(),
            underlay: Underlay::default(),
            directory: Directory::default(),
            health,
            findings: Findings::default(),
            bgp,
            bfd: None,
            bfd_error: None,
            ports: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            stopping: false,
        };
        agent.bind_links();
        agent.await_tunnels();
        agent.sync_ports();
        agent.sync_bgp();
        Ok(agent)
    }

    /// Applies all the changes or none, and returns the new generation.
    pub fn update(&mut self, source: Source, changes: &[Change]) -> Result<u64, Fault> {
        if changes.is_empty() {
            return Ok(self.generation);
        }
        self.change_tables(source, changes)?;
        self.sync_bgp();
        // The old tables know nothing of the change, so they cannot go on forwarding.
        self.finish_relearning();
        self.generation += 1;
        self.announce(Event::Generation(self.generation));
        Ok(self.generation)
    }

    /// What BGP changes is no part of a generation, so it comes straight here.
    fn change_tables(&mut self, source: Source, changes: &[Change]) -> Result<(), Fault> {
        let old_site = Arc::clone(self.dataplane.router.site());
        let prepared = self.dataplane.prepare(source, changes)?;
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
        Ok(())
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
            let started = wanted.map(|host| Bfd::start(host, &self.health)).transpose();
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

    fn flow_count(&self, vrf: Option<u32>) -> u64 {
        tables::flows::count(self.dataplane.memory(), vrf)
    }
}
