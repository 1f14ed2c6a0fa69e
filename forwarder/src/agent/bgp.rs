//! The agent's side of BGP: feeds the PE, and carries out what it decides.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::mpsc::Receiver;

use super::ports::PortState;
use super::{Agent, Shared};
use crate::bgp::pe::numbers::Numbers;
use crate::bgp::pe::{self, Forwarding, Pe};
use crate::bgp::rib::Key;
use crate::bgp::speaker::{Memory, News};
use crate::bgp::transport::{Config, Transport};
use crate::exceptions::thread::Inbox;
use crate::loader::folders::Folders;
use crate::loader::pins;
use crate::proto;
use crate::routing::Router;
use crate::state::fault::Fault;
use crate::state::saved;
use crate::state::site::Site;
use crate::state::store::{Change, Part, Source};
use crate::state::types::{Destination, Name};

const NUMBERS_FORMAT: u32 = 1;
const PEERS_FORMAT: u32 = 1;
/// How many reads are taken in before the tables are brought up to date.
const BATCH: usize = 3;

/// What is in the state folder.
pub struct Saved {
    numbers: Numbers,
    peers: Memory,
}

impl Saved {
    pub fn load(folders: &Folders) -> Result<Self> {
        Ok(Self {
            numbers: saved::load(&folders.numbers(), NUMBERS_FORMAT)?.unwrap_or_default(),
            peers: saved::load(&folders.peers(), PEERS_FORMAT)?.unwrap_or_default(),
        })
    }

    /// Labels change seldom, and are saved before they are advertised.
    fn save_numbers(&mut self, folders: &Folders, numbers: &Numbers) -> Result<()> {
        if *numbers != self.numbers {
            saved::save(&folders.numbers(), NUMBERS_FORMAT, numbers)?;
            self.numbers = numbers.clone();
        }
        Ok(())
    }

    fn save_peers(&mut self, folders: &Folders, peers: Memory) -> Result<()> {
        if peers != self.peers {
            saved::save(&folders.peers(), PEERS_FORMAT, &peers)?;
            self.peers = peers;
        }
        Ok(())
    }
}

pub struct Bgp {
    /// `None` without a `[bgp]`, and while it is at work.
    pe: Option<Pe>,
    transport: Transport,
    /// Until the thread that hears it has started.
    news: Option<Receiver<News>>,
    configured: Arc<Site>,
    saved: Saved,
    save_error: Option<String>,
    /// The last agent's tables forward until we have relearnt its routes, or until this time.
    relearning: Option<Instant>,
    /// A port whose check has no result yet was passing before the restart.
    warm_until: Instant,
}

/// How long the last agent's tables may forward while the routes are learnt again.
pub fn relearning_time(site: &Site, warm: bool) -> Option<Duration> {
    let bgp = site
        .bgp
        .as_ref()
        .filter(|bgp| warm && bgp.restart_time != 0 && !bgp.neighbors.is_empty())?;
    Some(Duration::from_secs(bgp.restart_time.into()))
}

impl Bgp {
    /// `warm` says that an earlier agent's tables are still forwarding.
    pub fn start(saved: Saved, site: &Site, warm: bool, inbox: &Inbox) -> Result<Self> {
        let relearning = relearning_time(site, warm).map(|time| Instant::now() + time);
        let sender = inbox.clone();
        let (transport, news) = Transport::start(
            relearning.is_some(),
            Arc::new(move |port, packet| sender.send_from_gateway(port, packet)),
        )?;
        let receiver = transport.clone();
        inbox.set_bgp_receiver(Box::new(move |port, packet| {
            receiver.receive_from_port(port, packet)
        }));
        let (news, configured, warm_until) = (Some(news), Arc::default(), Instant::now());
        Ok(Self {
            pe: None,
            transport,
            news,
            configured,
            saved,
            save_error: None,
            relearning,
            warm_until,
        })
    }

    pub fn pe(&self) -> Option<&Pe> {
        self.pe.as_ref()
    }

    pub fn is_relearning(&self) -> bool {
        self.relearning.is_some()
    }

    pub fn note_touched(&mut self, touched: &[(Name, Destination)]) {
        self.pe.iter_mut().for_each(|pe| pe.note_touched(touched));
    }

    pub fn report(&self, problems: &mut Vec<String>, notes: &mut Vec<String>) {
        problems.extend(self.relearning.map(|_| {
            "relearning routes from BGP; the last agent's tables forward meanwhile".into()
        }));
        problems.extend(self.pe.as_ref().and_then(Pe::problem));
        notes.extend(
            self.pe
                .iter()
                .flat_map(Pe::notes)
                .chain(self.transport.listen_error())
                .chain(self.save_error.clone()),
        );
    }

    /// Withdraws everything, so that no peer goes on sending here.
    pub fn shut_down(&mut self) {
        self.pe.take().into_iter().for_each(|mut pe| self.transport.obey(pe.speaker.shut_down()));
        self.transport.configure(Config::default());
    }
}

impl Forwarding for Agent {
    fn router(&self) -> &Router {
        &self.dataplane.router
    }

    fn install(&mut self, changes: &[Change]) -> Result<(), Fault> {
        self.change_tables(Source::Bgp, changes, |_| Ok(()))
    }
}

impl Agent {
    /// Brings BGP up to date with whatever has happened.
    pub(super) fn sync_bgp(&mut self) {
        if self.stopping {
            return;
        }
        let (site, now) = (Arc::clone(self.dataplane.router.site()), Instant::now());
        let Some((identity, settings)) = pe::identity(&site).zip(site.bgp.as_ref()) else {
            return self.stop_bgp();
        };
        let mut pe = self.bgp.pe.take().unwrap_or_else(|| {
            let mut pe = Pe::new(identity, self.bgp.saved.numbers.clone(), now);
            pe.speaker.configure(pe::peers(&site), now);
            self.bgp
                .relearning
                .into_iter()
                .for_each(|deadline| pe.speaker.recall(&self.bgp.saved.peers, deadline));
            pe
        });
        let presumed = self.bgp.is_relearning() || now < self.bgp.warm_until;
        let live = self.ports.iter().filter(|(_, state)| {
            **state == PortState::Up || presumed && **state == PortState::Checking
        });
        pe.set_live_ports(&self.dataplane.router, live.map(|(name, _)| name.clone()).collect());
        pe.settle(self, now);

        if let Err(error) = self.bgp.saved.save_numbers(&self.folders, &pe.numbers) {
            self.bgp.save_error = Some(format!("labels may change at the next restart: {error:#}"));
        }
        if !Arc::ptr_eq(&self.bgp.configured, &site) {
            let ports = site
                .ports
                .values()
                .filter_map(|port| Some((port.name.clone(), port.bgp.as_ref()?.asn)));
            self.bgp.transport.configure(Config::new(settings, identity.id, ports));
            self.bgp.configured = Arc::clone(&site);
        }
        let relearnt = self
            .bgp
            .relearning
            .is_some_and(|deadline| now >= deadline || pe.speaker.has_converged(now, true));
        pe.speaker.holding_end_of_rib =
            self.bgp.is_relearning() && !relearnt && !pe.speaker.has_converged(now, false);
        self.bgp.transport.obey(pe.speaker.commands(now));
        self.bgp.pe = Some(pe);
        if relearnt {
            self.finish_relearning();
        }
    }

    pub(super) fn finish_relearning(&mut self) {
        if self.bgp.relearning.take().is_some() {
            tracing::info!("switching to the new tables");
            self.bgp.transport.finish_restart();
            self.bgp.pe.iter_mut().for_each(|pe| pe.speaker.recalled_moves = Default::default());
            self.await_tunnels();
            if self.outgoing.is_some()
                && let Err(error) = pins::replace(&self.folders, &self.programs.tables)
            {
                tracing::error!("the next restart will lose flows: {error:#}");
            }
            self.sync_ports();
            self.finish_takeover();
            self.bgp.warm_until = Instant::now() + Duration::from_secs(5);
        }
    }

    fn stop_bgp(&mut self) {
        if self.bgp.pe.is_some() {
            self.bgp.shut_down();
            let changes = self.dataplane.router.part(Source::Bgp).changes_to(&Part::default());
            let _ = self
                .install(&changes)
                .inspect_err(|fault| tracing::error!("cannot remove the routes from BGP: {fault}"));
        }
        self.finish_relearning();
    }

    /// Call it about once a second.
    pub(super) fn tick_bgp(&mut self) {
        let Some(pe) = &mut self.bgp.pe else { return };
        pe.tick(Instant::now());
        let saved = if self.bgp.relearning.is_some() {
            Ok(())
        } else {
            self.bgp.saved.save_peers(&self.folders, pe.speaker.remember())
        };
        self.bgp.save_error =
            saved.err().map(|error| format!("the next restart may lose packets: {error:#}"));
    }

    /// Lets the farewells leave before the process does.
    pub(super) fn await_bgp_farewells(&self) {
        let deadline = Instant::now() + Duration::from_millis(500);
        while self.bgp.transport.has_connections() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn bgp_status(&self) -> proto::BgpStatus {
        let Some(Pe { speaker, .. }) = &self.bgp.pe else { return proto::BgpStatus::default() };
        let mut peers: Vec<_> = speaker.peers().collect();
        peers.sort_by_key(|peer| &peer.name);
        proto::BgpStatus {
            asn: Some(speaker.identity.asn),
            router_id: Some(speaker.identity.id.to_string()),
            peers: peers.into_iter().map(|peer| peer.status(Instant::now())).collect(),
        }
    }

    pub fn bgp_route_keys(&self, only: Option<&str>) -> Vec<(Key, Option<Name>)> {
        let (only, paths) =
            (only.map(Name::made), self.bgp.pe.iter().flat_map(|pe| pe.speaker.rib.after(None)));
        paths.map(|(key, _)| (key.clone(), only.clone())).collect()
    }

    pub fn bgp_route(&self, (key, only): (Key, Option<Name>)) -> Option<proto::BgpRoute> {
        self.bgp.pe.as_ref()?.explain(&self.dataplane.router, &key, only.as_deref())
    }
}

/// Starts the thread that takes in what the peers send.
pub fn spawn(shared: Shared) -> Result<()> {
    let Some(mut news) = shared.lock().bgp.news.take() else { return Ok(()) };
    let hear = move || {
        let mut batch = Vec::new();
        while news.blocking_recv_many(&mut batch, BATCH) != 0 {
            let (mut agent, now) = (shared.lock(), Instant::now());
            if let Some(pe) = &mut agent.bgp.pe {
                batch.drain(..).for_each(|news| pe.speaker.hear(news, now));
            }
            batch.clear();
            agent.sync_bgp();
            drop(agent);
            // The lock is not fair, and the API and the health checks need their turn.
            std::thread::sleep(now.elapsed().min(Duration::from_millis(10)) / 10);
        }
    };
    std::thread::Builder::new().name("vpe-bgp".into()).spawn(hear)?;
    Ok(())
}
