//! TCP for the sessions, on a thread of its own, so that no long update delays a keepalive.

mod connection;
mod port;
mod sockets;
mod supervisor;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ahash::AHashMap;
use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use super::speaker::{Command, ConnectionId, News, PeerName};
use super::wire::{Open, Restart};
use crate::state::bgp::{Bgp, Families, Family, Neighbor};
use crate::state::types::Name;

/// Reads that may wait for the speaker, after which TCP holds the peers back.
const BACKLOG: usize = 4;
const LISTEN_RETRY: Duration = Duration::from_secs(1);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Sends an IP packet out of a port.
pub type PortSender = Arc<dyn Fn(&Name, Vec<u8>) + Send + Sync>;

/// All that a session depends on. A change to it restarts the session.
#[derive(Clone, PartialEq)]
struct Terms {
    open: Open,
    peer_asn: u32,
    /// `None` for a peer behind a port.
    neighbor: Option<Neighbor>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Config {
    /// Zero does not listen.
    port: u16,
    peers: BTreeMap<PeerName, Terms>,
}

impl Config {
    /// `ports` has the AS number of each peer behind a port.
    pub fn new(bgp: &Bgp, id: Ipv4Addr, ports: impl Iterator<Item = (Name, u32)>) -> Self {
        let terms = |families: Families, peer_asn, neighbor| {
            let restart = Restart { seconds: bgp.restart_time, families, ..Restart::default() };
            let open = Open {
                families,
                four_byte_as: true,
                refresh: true,
                restart: Some(restart).filter(|restart| restart.seconds != 0),
                extended_next_hop: families.and([Family::Vpnv4].into_iter().collect()),
                receives_paths: families.and([Family::Vpnv4, Family::Vpnv6].into_iter().collect()),
                ..Open::bare(bgp.asn, bgp.hold_time, id)
            };
            Terms { open, peer_asn, neighbor }
        };
        let neighbors = bgp.neighbors.iter().map(|neighbor| {
            // The speaker applies these two without a new session.
            let essential = Neighbor { max_prefixes: 0, trust_flowspec: false, ..neighbor.clone() };
            (
                PeerName::Address(neighbor.address),
                terms(neighbor.families, neighbor.asn, Some(essential)),
            )
        });
        let plain = [Family::Ipv4, Family::Ipv6].into_iter().collect();
        let ports = ports.map(|(name, asn)| (PeerName::Port(name), terms(plain, asn, None)));
        Self {
            port: if bgp.neighbors.is_empty() { 0 } else { bgp.port },
            peers: neighbors.chain(ports).collect(),
        }
    }
}

/// What the tasks share with the handle.
struct Shared {
    news: mpsc::Sender<News>,
    connections: Mutex<AHashMap<ConnectionId, mpsc::UnboundedSender<Command>>>,
    /// Where the TCP segments from each port go.
    ports: Mutex<AHashMap<Name, mpsc::Sender<Vec<u8>>>>,
    port_sender: PortSender,
    listen_error: Mutex<Option<String>>,
    /// We began with the forwarding state of an earlier process.
    warm: bool,
    restarting: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Clone)]
pub struct Transport {
    shared: Arc<Shared>,
    config: watch::Sender<Config>,
}

impl Transport {
    /// `warm` says that forwarding has gone on since an earlier process stopped.
    pub fn start(warm: bool, port_sender: PortSender) -> Result<(Self, mpsc::Receiver<News>)> {
        let ((news, heard), (config, configs)) =
            (mpsc::channel(BACKLOG), watch::channel(Config::default()));
        let (connections, ports, listen_error) = Default::default();
        let shared = Arc::new(Shared {
            news,
            connections,
            ports,
            port_sender,
            listen_error,
            warm,
            restarting: warm.into(),
        });
        let (runtime, own) = (
            tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            Arc::clone(&shared),
        );
        std::thread::Builder::new()
            .name("vpe-bgp-tcp".into())
            .spawn(move || runtime.block_on(run(own, configs)))
            .context("cannot start the BGP thread")?;
        Ok((Self { shared, config }, heard))
    }

    pub fn configure(&self, config: Config) {
        self.config.send_if_modified(|old| std::mem::replace(old, config) != *old);
    }

    pub fn finish_restart(&self) {
        self.shared.restarting.store(false, Ordering::Relaxed);
    }

    pub fn obey(&self, commands: Vec<(ConnectionId, Command)>) {
        let connections = lock(&self.shared.connections);
        for (id, command) in commands {
            // The speaker will hear of a connection that has just ended.
            let _ = connections.get(&id).map(|connection| connection.send(command));
        }
    }

    pub fn has_connections(&self) -> bool {
        !lock(&self.shared.connections).is_empty()
    }

    /// Takes a TCP segment for the gateway's BGP port. TCP repeats what does not fit.
    pub fn receive_from_port(&self, port: &Name, packet: &[u8]) {
        let _ = lock(&self.shared.ports).get(port).map(|segments| segments.try_send(packet.into()));
    }

    pub fn listen_error(&self) -> Option<String> {
        lock(&self.shared.listen_error).clone()
    }
}

/// Keeps a supervisor for each peer, and hands it the connections that come in.
async fn run(shared: Arc<Shared>, mut configs: watch::Receiver<Config>) {
    let mut supervisors = BTreeMap::<PeerName, (Terms, mpsc::Sender<Box<dyn Stream>>)>::new();
    let (mut listener, mut listening) = (None::<TcpListener>, None);
    loop {
        let config = configs.borrow_and_update().clone();
        // A supervisor whose sender is dropped ends its session.
        supervisors.retain(|name, (terms, _)| config.peers.get(name) == Some(terms));
        for (name, terms) in &config.peers {
            supervisors.entry(name.clone()).or_insert_with(|| {
                let (incoming, accepted) = mpsc::channel(4);
                if let PeerName::Port(port) = name {
                    tokio::spawn(port::serve(
                        Arc::clone(&shared),
                        port.clone(),
                        incoming.downgrade(),
                    ));
                }
                tokio::spawn(supervisor::supervise(
                    Arc::clone(&shared),
                    name.clone(),
                    terms.clone(),
                    accepted,
                ));
                (terms.clone(), incoming)
            });
        }
        lock(&shared.ports)
            .retain(|port, _| config.peers.contains_key(&PeerName::Port(port.clone())));

        let keyed = config.peers.values().filter_map(|terms| terms.neighbor.as_ref());
        let wanted = (
            config.port,
            keyed
                .filter_map(|neighbor| Some((neighbor.address, neighbor.password.clone()?)))
                .collect::<Vec<_>>(),
        );
        if listening.as_ref() != Some(&wanted) {
            drop(listener.take());
            let opened =
                (config.port != 0).then(|| sockets::listen(wanted.0, &wanted.1)).transpose();
            *lock(&shared.listen_error) = opened
                .as_ref()
                .err()
                .map(|error| format!("BGP cannot listen on port {}: {error}", config.port));
            listening = opened.is_ok().then_some(wanted);
            listener = opened.unwrap_or_default();
        }
        loop {
            let accept = async {
                match &listener {
                    Some(listener) => listener.accept().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                changed = configs.changed() => if changed.is_ok() { break } else { return },
                () = tokio::time::sleep(LISTEN_RETRY), if listening.is_none() => break,
                accepted = accept => match accepted {
                    // Anyone else's connection is closed unread.
                    Ok((stream, from)) => if let Some((_, incoming)) = supervisors.get(&PeerName::Address(from.ip().to_canonical())) {
                        let _ = stream.set_nodelay(true);
                        let _ = incoming.try_send(Box::new(stream));
                    },
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                },
            }
        }
    }
}
