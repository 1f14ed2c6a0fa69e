//! Real packets between two guests.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use forwarder_ebpf::wire::protocol;
use socket2::{Domain, Socket, Type};

use super::machines::machine_of;
use super::{Lab, carry_on};
use crate::intent::Guest;
use crate::state::rule::Sample;

/// For what must arrive, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(10);

/// One guest's attempt to reach another.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub from: &'a Guest,
    pub to: &'a Guest,
    /// A source port of 0 stands for any.
    pub sample: Sample,
}

impl Probe<'_> {
    pub fn is_tcp(&self) -> bool {
        self.sample.protocol == protocol::TCP
    }

    fn target(&self) -> SocketAddr {
        SocketAddr::new(self.sample.destination, self.sample.destination_port)
    }

    fn socket(&self, lab: &Lab, guest: &Guest, address: IpAddr, port: u16) -> Result<Socket> {
        let address = SocketAddr::new(address, port);
        let kind = if self.is_tcp() { Type::STREAM } else { Type::DGRAM };
        let socket = lab.inside(machine_of(guest), || {
            Ok(Socket::new(Domain::for_address(address), kind, None)?)
        })?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        let tos = u32::from(self.sample.dscp) << 2;
        if address.is_ipv6() { socket.set_tclass_v6(tos) } else { socket.set_tos_v4(tos) }?;
        socket
            .bind(&address.into())
            .with_context(|| format!("cannot bind {address} in {}", guest.name))?;
        Ok(socket)
    }

    fn client(&self, lab: &Lab) -> Result<Socket> {
        self.socket(lab, self.from, self.sample.source, self.sample.source_port)
    }

    pub fn server(&self, lab: &Lab) -> Result<Server> {
        // Replies carry no DSCP, so only a flow entry can take them back through a chain chosen by it.
        let plain = Self { sample: Sample { dscp: 0, ..self.sample }, ..*self };
        let any = if self.sample.destination.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            std::net::Ipv4Addr::UNSPECIFIED.into()
        };
        let socket = plain.socket(lab, self.to, any, self.sample.destination_port)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(if self.is_tcp() {
            socket.listen(128).map(|()| Server::Tcp(socket.into()))?
        } else {
            Server::Udp(socket.into())
        })
    }

    /// Both ends of a new connection.
    pub fn connect(&self, lab: &Lab, listener: &TcpListener) -> Result<[TcpStream; 2]> {
        let client = self.client(lab)?;
        client.connect_timeout(&self.target().into(), PATIENCE).context("cannot connect")?;
        let ends =
            [TcpStream::from(client), listener.accept().context("another guest answered")?.0];
        for end in &ends {
            end.set_nodelay(true)
                .and_then(|()| end.set_read_timeout(Some(PATIENCE)))
                .and_then(|()| end.set_write_timeout(Some(PATIENCE)))?;
        }
        Ok(ends)
    }

    /// Opens `flows` flows that must work, in both directions if `answered`.
    pub fn expect_success(&self, lab: &Lab, flows: usize, answered: bool) -> Result<()> {
        let server = self.server(lab)?;
        for flow in 0..if self.sample.source_port == 0 { flows } else { 1 } {
            carry_on()?;
            match &server {
                // The first moves enough to need segmentation offload and the path MTU.
                Server::Tcp(listener) => close(exchange(
                    self.connect(lab, listener)?,
                    if flow == 0 { 200_000 } else { 100 },
                )?)?,
                Server::Udp(server) => {
                    let client = UdpSocket::from(self.client(lab)?);
                    client
                        .set_read_timeout(Some(PATIENCE))
                        .and_then(|()| client.send_to(self.from.name.as_bytes(), self.target()))?;
                    let mut buffer = [0; 64];
                    let (len, source) =
                        server.recv_from(&mut buffer).context("the datagram did not arrive")?;
                    ensure!(
                        buffer[..len] == *self.from.name.as_bytes(),
                        "another guest's datagram arrived"
                    );
                    if answered {
                        server
                            .send_to(b"answer", source)
                            .and_then(|_| client.recv(&mut buffer))
                            .context("the answer did not arrive")?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Sends one datagram of `len` bytes on each of `flows` flows, and waits for each.
    pub fn send_one_way(&self, lab: &Lab, flows: usize, len: usize) -> Result<()> {
        let Server::Udp(server) = self.server(lab)? else {
            anyhow::bail!("only a datagram goes one way")
        };
        (0..flows).try_for_each(|_| {
            carry_on()?;
            self.client(lab)?.send_to(&vec![0; len], &self.target().into())?;
            server.recv(&mut [0; 64]).map(drop).context("a datagram did not arrive")
        })
    }

    /// Sends what must not arrive. The result has yet to be looked at.
    pub fn attempt(&self, lab: &Lab) -> Result<Attempt> {
        let (server, client) = (self.server(lab)?, self.client(lab)?);
        client.set_nonblocking(true)?;
        // Having no route is one way for it not to arrive.
        let _ = if self.is_tcp() {
            client.connect(&self.target().into())
        } else {
            client.send_to(self.from.name.as_bytes(), &self.target().into()).map(drop)
        };
        Ok(Attempt { server, _client: client, sent: Instant::now() })
    }
}

pub enum Server {
    Tcp(TcpListener),
    Udp(UdpSocket),
}

pub struct Attempt {
    server: Server,
    _client: Socket,
    sent: Instant,
}

impl Attempt {
    pub fn arrived(self) -> Result<bool> {
        std::thread::sleep(Duration::from_millis(300).saturating_sub(self.sent.elapsed()));
        Ok(match self.server {
            Server::Tcp(listener) => {
                listener.set_nonblocking(true).map(|()| listener.accept().is_ok())?
            }
            Server::Udp(socket) => {
                socket.set_nonblocking(true).map(|()| socket.recv(&mut [0; 64]).is_ok())?
            }
        })
    }
}

/// Sends `len` bytes each way, and checks them.
pub fn exchange(ends: [TcpStream; 2], len: usize) -> Result<[TcpStream; 2]> {
    let sent: Vec<u8> = (0..len).map(|n| (n % 251) as u8).collect();
    for (mut from, mut to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
        let mut received = vec![0; len];
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&sent));
            to.read_exact(&mut received).context("the connection stalled")
        })?;
        ensure!(received == sent, "the bytes changed on the way");
    }
    Ok(ends)
}

/// With a reset, so that no late packet of it is counted towards the next probe's services.
pub fn close([client, mut server]: [TcpStream; 2]) -> Result<()> {
    socket2::SockRef::from(&client).set_linger(Some(Duration::ZERO))?;
    drop(client);
    let _ = server.read(&mut [0]);
    Ok(())
}
