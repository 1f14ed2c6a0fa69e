//! Starting an agent, perhaps over the tables of an earlier one that are still forwarding.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::store::Store;
use super::{Agent, bgp};
use crate::dataplane::Dataplane;
use crate::exceptions::{self, Directory};
use crate::health::{Findings, Health};
use crate::kernel::interfaces::Interfaces;
use crate::kernel::netlink::Netlink;
use crate::kernel::underlay::Underlay;
use crate::kernel::xdp_features::XdpFeatures;
use crate::loader::folders::Folders;
use crate::loader::hooks::{Hooks, Role};
use crate::loader::loop_pair::LoopPair;
use crate::loader::pins;
use crate::loader::programs::{Programs, can_adopt};
use crate::routing::Router;
use crate::state::file::File;
use crate::state::saved;
use crate::state::store::Part;
use crate::state::types::Name;
use crate::tables::memory::Sizes;
use crate::tap::Taps;
use crate::xsk::{self, Engine, Workers};

const FAILURES_FORMAT: u32 = 1;

/// What the health checks had found. Without it, a restart would send flows to the dead.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Failures {
    pub ports: BTreeSet<String>,
    hosts: BTreeSet<IpAddr>,
}

impl Agent {
    /// Builds new tables beside any that are forwarding, and only then swaps the programs.
    pub(super) fn start(
        folders: &Folders,
        config: Option<File>,
        engine: Engine,
        debug: bool,
    ) -> Result<Self> {
        let (store, api, applied) = Store::open(folders)?;
        let configured = config.is_some();
        if let Some((config, applied)) = config
            .as_ref()
            .zip(applied.as_ref())
            .filter(|(config, applied)| !config.has_text_of(applied))
        {
            tracing::warn!(
                config = config.name(),
                applied = applied.name(),
                "the given file replaces the one that was last applied"
            );
        }
        let file = config.or(applied).map_or_else(|| File::new("", Vec::new()), Ok)?;
        let ((capacity, part), restored) = (file.host_state()?, api != Part::default());
        let locate = |fault| match file.locate(&fault) {
            error if restored => anyhow!(
                "{error} (with the state from the API in {}; remove that file to start without it)",
                folders.api_state().display()
            ),
            error => error,
        };
        let (router, touched) = Router::load(part, api, &capacity).map_err(locate)?;
        let site = Arc::clone(router.site());
        tracing::info!(
            vrfs = site.vrfs.len(),
            ports = site.ports.len(),
            routes = router.route_count(),
            restored,
            "building the tables"
        );

        let cpus = aya::util::nr_cpus()
            .map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))?
            as u32;
        let sizes = Sizes::new(&capacity, cpus + 1 + xsk::MAX_WORKERS.min(cpus));
        let (previous, bgp_saved) = (pins::open(folders)?, bgp::Saved::load(folders)?);
        let (warm, adopt) = (previous.is_some(), previous.is_some() && can_adopt(folders, &sizes));
        if !warm {
            pins::remove_file(&folders.failures())?;
        }
        let failures: Failures =
            saved::load(&folders.failures(), FAILURES_FORMAT)?.unwrap_or_default();
        let mut hooks = Hooks::open(folders)?;

        let mut programs =
            Programs::new(sizes, adopt.then(|| pins::folder(folders)).as_deref(), debug)?;
        let memory = Arc::clone(&programs.memory);
        let mut dataplane = Dataplane::new(Arc::clone(&memory), capacity)?;
        previous.iter().for_each(|previous| dataplane.writer.inherit(previous, &site));
        dataplane.load(router, &touched).map_err(locate)?;
        drop(touched);
        previous.iter().for_each(|previous| dataplane.writer.inherit_macs(previous));
        dataplane.writer.set_failed(failures.ports.iter().map(|name| Name::made(name)).collect());
        let outgoing = previous.filter(|_| !adopt);
        if let Some(old) = &outgoing {
            tracing::info!("the tables have another size; copying their flows and counters");
            dataplane.writer.copy_counters(old);
            dataplane.writer.copy_flows(old);
        }

        // The pins stay with the flows, until the old programs stop recording them.
        if outgoing.is_none() || bgp::relearning_time(&site, warm).is_none() {
            pins::replace(folders, &programs.tables)?;
        }
        let netlink = Netlink::open().context("cannot open a netlink socket")?;
        let loop_pair = LoopPair::open(&netlink, folders, xsk::cpus().len() as u32)?;
        memory.config().loop_ifindex.set(loop_pair.near.index);
        if hooks.get(loop_pair.near.index).is_none() {
            // A new loop must be quiet before it is up, and up before it gets its sockets.
            hooks.attach(&mut programs, &netlink, &loop_pair.near, Role::LoopNear)?;
            hooks.attach(&mut programs, &netlink, &loop_pair.far, Role::LoopFar)?;
        }
        loop_pair.bring_up(&netlink)?;
        let bfd = site.host.as_ref().is_some_and(|host| host.bfd);
        let findings = Findings {
            dead: failures.hosts.iter().copied().filter(|_| bfd).collect(),
            ..Findings::default()
        };
        let health = Health::new(findings.clone())?;
        let injector = exceptions::thread::Injector::open(loop_pair.far.index)?;
        let taps = Taps::start(&memory, programs.take_copies()?, injector.clone())?;
        let inbox = exceptions::thread::start(&taps, cpus, injector, health.clone())?;
        let workers = Workers::start(
            engine,
            &taps,
            programs.take_sockets()?,
            &loop_pair.far,
            &inbox,
            cpus + 1,
        )?;

        let mut agent = Self {
            dataplane,
            // Starting from the clock keeps a restarted agent from repeating a generation.
            generation: SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_micros() as u64),
            events: broadcast::Sender::new(1 << 14),
            folders: folders.clone(),
            taps,
            store,
            outgoing,
            failures,
            meters: Default::default(),
            programs,
            hooks,
            loop_pair,
            workers,
            bgp: bgp::Bgp::start(bgp_saved, &site, warm, &inbox)?,
            inbox,
            interfaces: Interfaces::read(&netlink).context("cannot list the interfaces")?,
            netlink,
            xdp_features: XdpFeatures::open(),
            underlay: Underlay::default(),
            directory: Directory::default(),
            health,
            findings,
            bfd: None,
            bfd_error: None,
            ports: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            untrimmed: true,
            stopping: false,
        };
        if configured {
            agent.store.forget_file()?;
        }
        agent.bind_links();
        agent.await_tunnels();
        agent.sync_ports();
        agent.sync_bgp();
        agent.finish_takeover();
        Ok(agent)
    }

    /// Once our programs forward, fetches the flows that the old ones began meanwhile.
    pub(super) fn finish_takeover(&mut self) {
        if let Some(old) = self.outgoing.take_if(|_| !self.bgp.is_relearning()) {
            let lost = self.dataplane.writer.copy_flows(&old);
            if lost != 0 {
                tracing::warn!(
                    flows = lost,
                    "the new flow table is too small; these flows follow the hash"
                );
            }
        }
    }

    pub(super) fn save_failures(&mut self) {
        let ports = self.dataplane.writer.failed().map(|name| name.to_string()).collect();
        let failures = Failures { ports, hosts: self.findings.dead.clone() };
        if failures != self.failures && !self.stopping {
            if let Err(error) = saved::save(&self.folders.failures(), FAILURES_FORMAT, &failures) {
                tracing::warn!("a restart would forget what has failed: {error:#}");
            }
            self.failures = failures;
        }
    }
}
