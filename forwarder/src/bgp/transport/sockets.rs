//! TCP sockets, with the signatures of RFC 2385.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::state::bgp::Neighbor;

const CONNECT: Duration = Duration::from_secs(5);
/// DSCP class selector 6, for network control.
const NETWORK_CONTROL: u32 = 0xc0;

/// The kernel's `tcp_md5sig`.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags: u8,
    prefix_len: u8,
    key_len: u16,
    ifindex: i32,
    key: [u8; 80],
}

fn sign(socket: &Socket, peer: IpAddr, password: &str) -> io::Result<()> {
    let address = SockAddr::from(SocketAddr::new(peer, 0)).as_storage();
    let mut signature = Signature {
        address,
        flags: 0,
        prefix_len: 0,
        key_len: password.len() as u16,
        ifindex: 0,
        key: [0; 80],
    };
    signature.key.iter_mut().zip(password.bytes()).for_each(|(to, from)| *to = from);
    // SAFETY: the pointer and length describe `signature`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_MD5SIG,
            (&raw const signature).cast(),
            size_of_val(&signature) as u32,
        )
    };
    Errno::result(result)
        .map(drop)
        .map_err(|errno| io::Error::other(format!("the kernel refuses TCP-MD5: {errno}")))
}

fn open(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::STREAM.nonblocking(), None)?;
    if domain == Domain::IPV6 {
        socket.set_tclass_v6(NETWORK_CONTROL)?;
    }
    socket.set_tos_v4(NETWORK_CONTROL).map(|()| socket)
}

/// On every address, in both families if the host has IPv6.
pub fn listen(port: u16, passwords: &[(IpAddr, String)]) -> io::Result<TcpListener> {
    let (socket, any): (_, IpAddr) = match open(Domain::IPV6) {
        Ok(socket) => socket.set_only_v6(false).map(|()| (socket, Ipv6Addr::UNSPECIFIED.into()))?,
        Err(_) => (open(Domain::IPV4)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    for (peer, password) in passwords {
        match (peer, any) {
            (IpAddr::V4(peer), IpAddr::V6(_)) => {
                sign(&socket, peer.to_ipv6_mapped().into(), password)?
            }
            (IpAddr::V6(_), IpAddr::V4(_)) => {}
            _ => sign(&socket, *peer, password)?,
        }
    }
    socket.set_reuse_address(true)?;
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

pub async fn connect(neighbor: &Neighbor) -> io::Result<TcpStream> {
    let address = SocketAddr::new(neighbor.address, neighbor.port);
    let socket = open(Domain::for_address(address))?;
    socket.set_tcp_nodelay(true)?;
    if let Some(password) = &neighbor.password {
        sign(&socket, neighbor.address, password)?;
    }
    if let Some(own) = neighbor.local_address {
        socket.bind(&SocketAddr::new(own, 0).into())?;
    }
    let connecting = TcpSocket::from_std_stream(socket.into()).connect(address);
    // A segment with the wrong signature, or with none, is dropped without a word.
    let silence = || {
        io::Error::other("no answer; is it reachable, and is the password the same on both sides?")
    };
    tokio::time::timeout(CONNECT, connecting).await.map_err(|_| silence())?
}
