//! Real traffic between namespaces.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};

use crate::{Guest, Namespace};

pub const PATIENCE: Duration = Duration::from_secs(20);

/// Bytes in which any misplaced run shows.
pub fn pattern(len: usize) -> Vec<u8> {
    (0u32..).flat_map(|n| n.wrapping_mul(0x9e37_79b1).to_be_bytes()).take(len).collect()
}

/// A connection, as its client and its server.
pub fn connect(from: &Namespace, to: &Namespace, address: IpAddr) -> [TcpStream; 2] {
    let listener = to.enter(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, 0))).unwrap();
    let target = SocketAddr::new(address, listener.local_addr().unwrap().port());
    let client = from.enter(|| TcpStream::connect_timeout(&target, PATIENCE));
    let ends = [
        client.unwrap_or_else(|error| panic!("cannot connect to {target}: {error}")),
        listener.accept().unwrap().0,
    ];
    for end in &ends {
        end.set_read_timeout(Some(PATIENCE))
            .and_then(|()| end.set_write_timeout(Some(PATIENCE)))
            .unwrap();
    }
    ends
}

/// Sends `len` bytes each way, and checks them.
pub fn exchange([client, server]: &[TcpStream; 2], len: usize) {
    let sent = pattern(len);
    for (mut from, mut to) in [(client, server), (server, client)] {
        let mut received = vec![0; len];
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&sent).unwrap());
            to.read_exact(&mut received).expect("the stream stalled");
        });
        assert!(received == sent, "the bytes changed on the way");
    }
}

/// TCP both ways, over IPv4 and IPv6.
pub fn tcp(from: &Namespace, to: &Guest, len: usize) {
    for address in to.addresses {
        exchange(&connect(from, to, address), len);
    }
}

pub fn udp_socket(namespace: &Namespace, port: u16) -> UdpSocket {
    let socket = namespace.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, port))).unwrap();
    setsockopt(&socket, RcvBufForce, &(32 << 20)).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    socket
}

/// The datagrams so far, with their source ports, until none has come for a moment.
pub fn datagrams(socket: &UdpSocket) -> Vec<(u16, Vec<u8>)> {
    let mut buffer = vec![0; 1 << 16];
    std::iter::from_fn(|| {
        socket.recv_from(&mut buffer).ok().map(|(len, from)| (from.port(), buffer[..len].to_vec()))
    })
    .collect()
}

/// Whether one ping is answered within a second.
pub fn pings(from: &Namespace, arguments: impl std::fmt::Display) -> bool {
    from.try_sh(&format!("ping -n -c1 -W1 {arguments}")).status.success()
}

/// A datagram every millisecond, for at most a minute.
pub struct Stream {
    stop: Arc<AtomicBool>,
    sender: JoinHandle<usize>,
    receiver: UdpSocket,
}

impl Stream {
    pub fn start(from: &Namespace, to: &Namespace, address: IpAddr) -> Self {
        Self::marked(from, to, address, 0)
    }

    /// Over IPv4, with this DSCP.
    pub fn marked(from: &Namespace, to: &Namespace, address: IpAddr, dscp: u32) -> Self {
        let (socket, receiver, stop) =
            (udp_socket(from, 0), udp_socket(to, 0), Arc::new(AtomicBool::new(false)));
        socket2::SockRef::from(&socket).set_tos_v4(dscp << 2).unwrap();
        let (target, stopped) =
            (SocketAddr::new(address, receiver.local_addr().unwrap().port()), Arc::clone(&stop));
        let sender = std::thread::spawn(move || {
            let (mut sent, deadline) = (0, Instant::now() + Duration::from_secs(60));
            while !stopped.load(Ordering::Relaxed) && Instant::now() < deadline {
                socket.send_to(b"tick", target).unwrap();
                sent += 1;
                std::thread::sleep(Duration::from_millis(1));
            }
            sent
        });
        Self { stop, sender, receiver }
    }

    /// How many were lost.
    pub fn finish(self) -> usize {
        std::thread::sleep(Duration::from_millis(100));
        self.stop.store(true, Ordering::Relaxed);
        let sent = self.sender.join().unwrap();
        assert!(sent > 10, "the stream hardly ran");
        sent - datagrams(&self.receiver).len()
    }
}
