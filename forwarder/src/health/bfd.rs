//! Multihop BFD (RFC 5883) between the tunnel addresses of hosts: the sockets and the thread.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use forwarder_ebpf::pipeline::echo;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use super::Health;
use super::session::{Control, Session, State, Timers};
use crate::state::model::Host;

const PORT: u16 = 4784;
/// Sessions for hosts that have a tunnel to us while we have none to them.
const MAX_UNSOLICITED: usize = 4096;
/// Class selector 6, for network control.
const TOS: u32 = 0xc0;
/// How soon the thread sees a change to its remotes.
const PATIENCE: Duration = Duration::from_millis(50);

/// Tells the peers that we are stopping on purpose when it is dropped.
pub struct Bfd {
    pub host: Arc<Host>,
    remotes: Option<Sender<Vec<IpAddr>>>,
    thread: Option<JoinHandle<()>>,
}

struct Endpoint {
    listener: UdpSocket,
    sender: UdpSocket,
    ipv6: bool,
}

fn bind(address: IpAddr, port: u16) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address((address, port).into()), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // The address may come later than the agent.
    if address.is_ipv6() {
        socket
            .set_freebind_v6(true)
            .and_then(|()| socket.set_unicast_hops_v6(255))
            .and_then(|()| socket.set_tclass_v6(TOS))?;
    } else {
        socket
            .set_freebind_v4(true)
            .and_then(|()| socket.set_ttl_v4(255))
            .and_then(|()| socket.set_tos_v4(TOS))?;
    }
    socket.bind(&SocketAddr::new(address, port).into())?;
    Ok(socket.into())
}

impl Endpoint {
    fn open(address: IpAddr) -> Result<Self> {
        let listener = bind(address, PORT)
            .with_context(|| format!("cannot listen on UDP port {PORT} of {address}"))?;
        // RFC 5881, section 4, fixes the range of the source port.
        let sender = (49152..=u16::MAX)
            .find_map(|port| bind(address, port).ok())
            .context("no source port is free")?;
        Ok(Self { listener, sender, ipv6: address.is_ipv6() })
    }
}

impl Bfd {
    /// The hosts that are `dead` stay so until they answer.
    pub fn start(host: &Arc<Host>, health: &Health, dead: &BTreeSet<IpAddr>) -> Result<Self> {
        let endpoints =
            [false, true].into_iter().filter_map(|ipv6| host.endpoint(ipv6)).map(Endpoint::open);
        let (remotes, updates) = channel::unbounded();
        let speaker = Speaker {
            endpoints: endpoints.collect::<Result<_>>()?,
            host: Arc::clone(host),
            wanted: Vec::new(),
            presumed_dead: dead.clone(),
            sessions: BTreeMap::new(),
        };
        let health = health.clone();
        let thread = std::thread::Builder::new()
            .name("vpe-bfd".into())
            .spawn(move || speaker.run(&updates, &health))?;
        Ok(Self { host: Arc::clone(host), remotes: Some(remotes), thread: Some(thread) })
    }

    /// `remotes` are sorted.
    pub fn watch(&self, remotes: Vec<IpAddr>) {
        let _ = self.remotes.as_ref().map(|sender| sender.send(remotes));
    }
}

impl Drop for Bfd {
    fn drop(&mut self) {
        self.remotes = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Speaker {
    endpoints: Vec<Endpoint>,
    host: Arc<Host>,
    wanted: Vec<IpAddr>,
    presumed_dead: BTreeSet<IpAddr>,
    sessions: BTreeMap<IpAddr, Session>,
}

impl Speaker {
    fn session(&mut self, remote: IpAddr) -> &mut Session {
        let timers = Timers {
            interval: Duration::from_millis(self.host.bfd_interval.into()),
            multiplier: self.host.bfd_multiplier,
        };
        self.sessions.entry(remote).or_insert_with(|| {
            let mut session = Session::new(timers, getrandom::u64().unwrap_or(1), Instant::now());
            if self.presumed_dead.remove(&remote) {
                session.presume_failed(Instant::now());
            }
            session
        })
    }

    fn run(mut self, updates: &Receiver<Vec<IpAddr>>, health: &Health) {
        let mut reported = Vec::new();
        loop {
            match updates.try_recv() {
                Ok(remotes) => {
                    remotes.iter().for_each(|remote| _ = self.session(*remote));
                    self.wanted = remotes;
                }
                Err(TryRecvError::Empty) => self.wait(),
                Err(TryRecvError::Disconnected) => break,
            }
            // Reading first keeps a late wake-up of our own from looking like the peer's silence.
            self.receive();
            self.send();
            self.sessions.retain(|remote, session| {
                session.hears_peer() || self.wanted.binary_search(remote).is_ok()
            });

            let states = self
                .sessions
                .iter()
                .map(|(remote, session)| (*remote, session.state == State::Up, session.is_dead()));
            if !states.clone().eq(reported.iter().copied()) {
                reported = states.collect();
                health.report(|findings| {
                    findings.alive = reported
                        .iter()
                        .filter(|(_, up, _)| *up)
                        .map(|(remote, ..)| *remote)
                        .collect();
                    findings.dead = reported
                        .iter()
                        .filter(|(.., failed)| *failed)
                        .map(|(remote, ..)| *remote)
                        .collect();
                });
            }
        }
        // Twice, since nothing will repeat it.
        for _ in 0..2 {
            self.sessions.values_mut().for_each(|session| session.shut_down(Instant::now()));
            self.send();
        }
        health.report(|findings| (findings.alive, findings.dead) = Default::default());
    }

    fn wait(&self) {
        let due = self
            .sessions
            .values()
            .map(|session| session.deadline().saturating_duration_since(Instant::now()))
            .min();
        let wait = due.unwrap_or(PATIENCE).min(PATIENCE) + Duration::from_millis(1);
        let mut fds: Vec<_> = self
            .endpoints
            .iter()
            .flat_map(|endpoint| [&endpoint.listener, &endpoint.sender])
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        let _ = poll(&mut fds, PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX));
    }

    fn receive(&mut self) {
        let mut buffer = [0; 256];
        for index in 0..self.endpoints.len() {
            for _ in 0..4096 {
                let Ok((len, from)) = self.endpoints[index].sender.recv_from(&mut buffer) else {
                    break;
                };
                if let Some(session) = self
                    .sessions
                    .get_mut(&from.ip())
                    .filter(|session| session.echo() == buffer[..len])
                {
                    session.receive_echo(Instant::now());
                }
            }
            for _ in 0..4096 {
                let Ok((len, from)) = self.endpoints[index].listener.recv_from(&mut buffer) else {
                    break;
                };
                let allowed = self.host.peers.is_empty()
                    || self.host.peers.iter().any(|peers| peers.contains(&from.ip()));
                let room = self.sessions.len() < self.wanted.len() + MAX_UNSOLICITED;
                if let Some(packet) = Control::parse(&buffer[..len])
                    && (self.sessions.contains_key(&from.ip()) || (allowed && room))
                {
                    self.session(from.ip()).receive(packet, Instant::now());
                }
            }
        }
    }

    fn send(&mut self) {
        let now = Instant::now();
        for (remote, session) in &mut self.sessions {
            let endpoint = self.endpoints.iter().find(|endpoint| endpoint.ipv6 == remote.is_ipv6());
            // A packet that cannot be sent is a packet lost, which is what BFD is for.
            let send = |packet: &[u8], port| {
                _ = endpoint.map(|endpoint| endpoint.sender.send_to(packet, (*remote, port)))
            };
            while let Some(packet) = session.poll(now) {
                send(&packet, PORT);
            }
            if session.poll_echo(now) {
                send(&session.echo(), echo::PORT);
            }
        }
    }
}
