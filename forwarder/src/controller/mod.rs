//! `vpe controller`: keeps agents in step with an intent file.
//!
//! It stores nothing. What each host has, which labels are in use and which instances are alive
//! all come from the agents, so a controller can be restarted or replaced at any time.

mod domains;
pub mod link;
mod phases;
mod slices;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, interval, sleep, timeout_at};

use self::domains::Domains;
use self::link::{Address, Connection, News};
use self::phases::Phase;
use crate::intent::{Intent, Link, Signalling};
use crate::plan::{self, Attachment};
use crate::state::file::{File, read_bytes};
use crate::state::model::Hop;
use crate::state::store::Part;
use crate::state::types::{Label, Name};

const FILE_POLL: Duration = Duration::from_millis(100);
/// For packets that are on the old path when the last host switches.
const IN_FLIGHT: Duration = Duration::from_millis(200);
/// How long new instances get to pass their first health check before traffic is switched.
const FIRST_CHECK: Duration = Duration::from_secs(2);
/// For a change to reach the other hosts by way of the reflectors.
const PROPAGATION: Duration = Duration::from_millis(500);
/// How long the routes from other domains stay on the hosts while a new controller relearns them.
const RELEARN: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);

struct Peer {
    address: Address,
    task: JoinHandle<()>,
    /// `None` while the host is away.
    connection: Option<Connection>,
    /// Whether each port could carry traffic when we last heard.
    usable: BTreeMap<Name, bool>,
    /// What it had when we last heard, which holds its labels.
    last_state: Vec<Part>,
}

impl Peer {
    fn port_is_up(&self, name: Name) -> Option<bool> {
        let state = self.connection.as_ref().and_then(|connection| connection.ports.get(&name));
        state.map(|state| state == "up").or(self.usable.get(&name).copied())
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Controller {
    path: PathBuf,
    socket_dir: Option<PathBuf>,
    intent: Intent,
    peers: BTreeMap<Name, Peer>,
    domains: Option<Domains>,
    sender: mpsc::UnboundedSender<(Name, News)>,
    news: mpsc::UnboundedReceiver<(Name, News)>,
    /// Something has happened since the last roll-out began.
    stale: bool,
}

/// `socket_dir` has a folder for each host, with its agent's socket, in place of the file's `api`.
pub async fn run(path: &Path, socket_dir: Option<PathBuf>) -> Result<()> {
    let mut text = read_bytes(path)?;
    let (intent, _) = plan::proven(&File::new(&path.display().to_string(), text.clone())?)?;
    let (sender, news) = mpsc::unbounded_channel();
    let mut controller = Controller {
        path: path.into(),
        socket_dir,
        intent,
        peers: BTreeMap::new(),
        domains: None,
        sender,
        news,
        stale: true,
    };
    Domains::follow(&mut controller.domains, &controller.intent)?;
    controller.connect(controller.addresses(&controller.intent)?).await;
    controller.relearn().await;

    let (mut poll, mut seen, mut retry) = (interval(FILE_POLL), text.clone(), None);
    let mut edited = true;
    loop {
        while controller.stale {
            retry = (!controller.roll_out(std::mem::take(&mut edited)).await?)
                .then(|| Instant::now() + RETRY);
        }
        controller.publish_slices();
        tokio::select! {
            Some((host, news)) = controller.news.recv() => controller.hear(&host, news),
            () = listen(&mut controller.domains) => controller.update_domains(),
            _ = poll.tick() => {
                controller.update_domains();
                controller.stale |= retry.take_if(|retry| Instant::now() >= *retry).is_some();
                // An editor may be halfway through writing, so the file must read the same twice.
                let Ok(now) = read_bytes(path) else { continue };
                if std::mem::replace(&mut seen, now) == seen && seen != text && !seen.is_empty() {
                    text.clone_from(&seen);
                    match controller.adopt(text.clone()).await {
                        Ok(()) => (controller.stale, edited) = (true, true),
                        Err(error) => tracing::error!("keeping the last good intent: {error:#}"),
                    }
                }
            }
        }
    }
}

async fn listen(domains: &mut Option<Domains>) {
    match domains {
        Some(domains) => domains.listen().await,
        None => std::future::pending().await,
    }
}

impl Controller {
    fn update_domains(&mut self) {
        self.stale |= self.domains.as_mut().is_some_and(|domains| domains.update(&self.intent));
    }

    fn publish_slices(&mut self) {
        // What a host last said of a link stands while it is away.
        let usable = |host: usize, interface| {
            self.peers
                .get(&self.intent.hosts[host].name)
                .and_then(|peer| peer.port_is_up(interface))
        };
        let up = |link: &Link| {
            (0..2).all(|end| usable(link.ends[end], link.interfaces[end].clone()) != Some(false))
        };
        self.domains.iter_mut().for_each(|domains| domains.publish(&self.intent, up));
    }

    /// Acting before BGP has converged would take other domains' routes from the hosts.
    async fn relearn(&mut self) {
        let own: BTreeSet<IpAddr> =
            self.intent.hosts.iter().map(|host| host.settings.address).collect();
        let connections = self.peers.values().flat_map(|peer| &peer.connection);
        let mut members = connections
            .flat_map(|connection| connection.api.routes())
            .flat_map(|(_, _, paths)| &paths.via);
        let needed = members
            .any(|via| matches!(&via.hop, Hop::Remote(remote) if !own.contains(&remote.address)));
        drop(members);
        let deadline = Instant::now() + RELEARN;
        while needed
            && Instant::now() < deadline
            && self.domains.as_ref().is_some_and(|domains| !domains.has_converged())
        {
            let _ = timeout_at(Instant::now() + FILE_POLL, listen(&mut self.domains)).await;
            self.update_domains();
        }
    }

    fn addresses(&self, intent: &Intent) -> Result<BTreeMap<Name, Address>> {
        let address = |host: &crate::intent::Host| {
            let address = Address::of(intent, host, &self.path, self.socket_dir.as_deref())?;
            Ok((
                host.name.clone(),
                address.ok_or_else(|| {
                    anyhow!("{}: host {:?} has no `api`", self.path.display(), &*host.name)
                })?,
            ))
        };
        intent.hosts.iter().map(address).collect()
    }

    async fn adopt(&mut self, text: Vec<u8>) -> Result<()> {
        let (intent, _) = plan::proven(&File::new(&self.path.display().to_string(), text)?)?;
        let addresses = self.addresses(&intent)?;
        tracing::info!("the intent has changed");
        Domains::follow(&mut self.domains, &intent)?;
        self.intent = intent;
        self.connect(addresses).await;
        Ok(())
    }

    /// Starts to watch the hosts that are new, and waits for each to answer or fail once: acting
    /// on only some of them could renumber labels or bring back dead instances.
    async fn connect(&mut self, addresses: BTreeMap<Name, Address>) {
        self.peers.retain(|name, peer| {
            addresses.get(name).is_none_or(|address| *address == peer.address)
        });
        let mut silent = Vec::new();
        for (name, address) in addresses {
            self.peers.entry(name.clone()).or_insert_with(|| {
                silent.push(name.clone());
                let task = tokio::spawn(link::watch(name, address.clone(), self.sender.clone()));
                Peer {
                    address,
                    task,
                    connection: None,
                    usable: BTreeMap::new(),
                    last_state: Vec::new(),
                }
            });
        }
        while !silent.is_empty()
            && let Some((host, news)) = self.news.recv().await
        {
            silent.retain(|name| *name != host);
            self.hear(&host, news);
        }
    }

    fn hear(&mut self, host: &Name, news: News) {
        let Some(peer) = self.peers.get_mut(host) else { return };
        match (news, &mut peer.connection) {
            (News::Connected(connection), _) => {
                tracing::info!(%host, "connected");
                peer.connection = Some(*connection);
                self.stale = true;
            }
            (News::Away(error), _) => {
                tracing::warn!(%host, error, "away; it keeps what it has, and is caught up when it is back");
                if let Some(connection) = peer.connection.take() {
                    peer.last_state = vec![connection.api, connection.file];
                }
            }
            (News::Port(name, state), Some(connection)) => {
                // Only an instance's ports matter, and those have no guest's addresses.
                self.stale |=
                    connection.api.ports.get(&name).is_some_and(|port| !port.autoconfigure);
                if self.intent.links.iter().any(|link| link.interfaces.contains(&name)) {
                    peer.usable.insert(name.clone(), state == "up");
                    self.domains.iter_mut().for_each(|domains| domains.slices_stale = true);
                }
                connection.ports.insert(name, state);
            }
            (News::Generation(generation), Some(connection)) => {
                self.stale |= connection.note_generation(generation)
            }
            (News::Port(..) | News::Generation(_), None) => {}
        }
    }

    /// Each host's state, with the instances that are usable now, and the labels by which other
    /// domains enter.
    fn targets(&mut self) -> Result<(BTreeMap<Name, Part>, BTreeMap<usize, Label>)> {
        for peer in self.peers.values_mut() {
            for (name, state) in peer.connection.iter().flat_map(|connection| &connection.ports) {
                // An agent that has just restarted is checking instances that never stopped.
                if state != "checking" {
                    peer.usable.insert(name.clone(), state == "up");
                }
            }
        }
        let peer = |host: usize| &self.peers[&self.intent.hosts[host].name];
        // A host that we have never heard from keeps its share only if the others already give it one.
        let in_use: BTreeSet<IpAddr> = self
            .peers
            .values()
            .flat_map(|peer| &peer.connection)
            .flat_map(Connection::chosen_hosts)
            .collect();
        let usable = |host: usize, port: &Name| {
            let unheard = peer(host).connection.is_none() && peer(host).last_state.is_empty();
            let presumed = unheard && in_use.contains(&self.intent.hosts[host].settings.address);
            // Under BGP, a host withdraws its own dead instances.
            self.intent.signalling != Signalling::Direct
                || peer(host).usable.get(port).copied().unwrap_or(presumed)
        };
        let plan = plan::signal(&self.intent, plan::compile(&self.intent, &usable))?;
        let mut hosts = plan.hosts(&self.intent, |host| match &peer(host).connection {
            Some(connection) => [&connection.api, &connection.file]
                .into_iter()
                .chain(&peer(host).last_state)
                .collect(),
            None => peer(host).last_state.iter().collect(),
        });
        hosts.learnt =
            self.domains.as_ref().map(|domains| domains.learnt.clone()).unwrap_or_default();
        // A host that has left the file is emptied.
        let mut targets: BTreeMap<Name, Part> =
            self.peers.keys().map(|name| (name.clone(), Part::default())).collect();
        for (index, host) in self
            .intent
            .hosts
            .iter()
            .enumerate()
            .filter(|(index, _)| peer(*index).connection.is_some())
        {
            targets.insert(host.name.clone(), hosts.state(index));
        }
        Ok((targets, hosts.border_labels()))
    }

    /// Takes every host that is there one step towards its target. Returns whether any changed,
    /// or `None` if one refused.
    async fn push(&mut self, targets: &BTreeMap<Name, Part>, phase: Phase) -> Option<bool> {
        let mut pushes = JoinSet::new();
        for (name, peer) in &mut self.peers {
            if let Some(mut connection) = peer.connection.take() {
                let (name, target) = (name.clone(), connection.fit(&targets[name]));
                pushes.spawn(async move {
                    (connection.advance(|old| phase.apply(old, &target)).await, name, connection)
                });
            }
        }
        let (mut changed, mut refused) = (false, false);
        for (result, host, connection) in pushes.join_all().await {
            match result {
                Ok(count) if count != 0 => {
                    tracing::info!(%host, ?phase, changes = count, "applied");
                    changed = true;
                }
                Ok(_) => {}
                Err(error) if link::is_refusal(&error) => {
                    tracing::error!(%host, ?phase, "refused: {}", error.message());
                    refused = true;
                }
                // It must not hold up the others again, so it is away until it answers afresh.
                Err(error) => {
                    tracing::warn!(%host, ?phase, "no answer: {}", error.message());
                    if let Some(peer) = self.peers.get_mut(&host) {
                        let watch = link::watch(host, peer.address.clone(), self.sender.clone());
                        std::mem::replace(&mut peer.task, tokio::spawn(watch)).abort();
                        peer.last_state = vec![connection.api, connection.file];
                    }
                    continue;
                }
            }
            self.peers.entry(host).and_modify(|peer| peer.connection = Some(connection));
        }
        (!refused).then_some(changed)
    }

    async fn await_first_checks(&mut self) {
        let (plan, deadline) =
            (plan::compile(&self.intent, &|_, _| true), Instant::now() + FIRST_CHECK);
        let instances: Vec<_> = plan
            .ports
            .iter()
            .filter(|port| matches!(port.attachment, Attachment::Instance { .. }))
            .collect();
        loop {
            let undecided = |port: &&plan::Port| {
                let (peer, name) =
                    (&self.peers[&self.intent.hosts[port.host].name], &port.settings.name);
                let state = peer.connection.as_ref().map(|connection| connection.ports.get(name));
                state.is_some_and(|state| {
                    state.is_none_or(|state| state == "checking" || state == "removed")
                })
            };
            if !instances.iter().any(undecided) {
                return;
            }
            let Ok(Some((host, news))) = timeout_at(deadline, self.news.recv()).await else {
                return;
            };
            self.hear(&host, news);
        }
    }

    /// Make before break. Returns false if it must be tried again. A refusal stops it before any
    /// host is switched to a path that another lacks.
    async fn roll_out(&mut self, planned: bool) -> Result<bool> {
        let mut complete = true;
        self.stale = false;
        let (mut targets, mut labels) = self.targets()?;
        match self.push(&targets, Phase::Attach).await {
            Some(true) => self.await_first_checks().await,
            Some(false) => {}
            None => complete = false,
        }
        while let Ok((host, news)) = self.news.try_recv() {
            self.hear(&host, news);
        }
        if std::mem::take(&mut self.stale) {
            (targets, labels) = self.targets()?;
        }
        let signalled = self.intent.signalling != Signalling::Direct;
        for phase in [Phase::Attach, Phase::Prepare, Phase::Announce, Phase::Switch, Phase::Remove]
        {
            match (self.push(&targets, phase).await, phase) {
                (Some(true), Phase::Prepare | Phase::Announce | Phase::Switch)
                    if planned && signalled =>
                {
                    sleep(PROPAGATION).await
                }
                (Some(true), Phase::Switch) if planned => sleep(IN_FLIGHT).await,
                (Some(_), _) => {}
                (None, _) => return Ok(false),
            }
        }
        if let Some(domains) = &mut self.domains {
            domains.advertise(&self.intent, &labels);
        }
        let in_file = |name: &Name| self.intent.hosts.iter().any(|host| host.name == *name);
        self.peers.retain(|name, peer| in_file(name) || peer.connection.is_none());
        let behind = |(name, peer): (&Name, &Peer)| {
            peer.connection
                .as_ref()
                .is_some_and(|connection| connection.api != connection.fit(&targets[name]))
        };
        complete &= !self.peers.iter().any(behind);
        if complete {
            tracing::info!(
                away = self.peers.values().filter(|peer| peer.connection.is_none()).count(),
                "in step"
            );
        }
        Ok(complete)
    }
}
