//! Requests and notifications over route netlink. The kernel answers within the call, so there is
//! nothing to await.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

const HEADER_LEN: usize = 16;

/// The messages in one datagram.
fn split(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let message = bytes.get(..len).filter(|_| len >= HEADER_LEN)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

pub struct Netlink(Socket);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self(socket))
    }

    /// Sends a request, and returns its answers.
    pub fn ask(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        Ok(self.exchange(message, flags | NLM_F_ACK)?.0)
    }

    pub fn dump(&self, message: &Message) -> io::Result<Vec<Message>> {
        // A dump that overlapped a change may lack entries that were there all along.
        for _ in 0..10 {
            if let (answers, false) = self.exchange(message.clone(), NLM_F_DUMP)? {
                return Ok(answers);
            }
        }
        Err(io::Error::new(io::ErrorKind::Interrupted, "the kernel's table keeps changing"))
    }

    /// Also returns whether a change interrupted the answer.
    fn exchange(&self, message: Message, flags: u16) -> io::Result<(Vec<Message>, bool)> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut buffer = vec![0; request.buffer_len()];
        request.serialize(&mut buffer);
        self.0.send(&buffer, 0)?;

        let (mut answers, mut interrupted) = (Vec::new(), false);
        buffer.reserve(1 << 16);
        loop {
            buffer.clear();
            self.0.recv(&mut buffer, 0)?;
            for bytes in split(&buffer) {
                let answer = match NetlinkMessage::<Message>::deserialize(bytes) {
                    Ok(answer) => answer,
                    Err(error) => {
                        tracing::debug!(%error, "skipping a netlink message");
                        continue;
                    }
                };
                interrupted |= answer.header.flags & NLM_F_DUMP_INTR != 0;
                match answer.payload {
                    NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => {
                        return Ok((answers, interrupted));
                    }
                    _ => {}
                }
            }
        }
    }
}

/// What must be read again.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Changed {
    pub links: bool,
    pub routes: bool,
    pub neighbours: bool,
}

impl Changed {
    pub const ALL: Self = Self { links: true, routes: true, neighbours: true };
}

pub struct Notifications(Socket);

impl Notifications {
    pub fn subscribe() -> io::Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_NEIGH,
        };
        let Netlink(socket) = Netlink::open()?;
        let ipv4 = [RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE];
        let ipv6 = [RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE];
        for group in [RTNLGRP_LINK, RTNLGRP_NEIGH].into_iter().chain(ipv4).chain(ipv6) {
            socket.add_membership(group)?;
        }
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    pub fn drain(&self) -> Changed {
        let (mut changed, mut buffer) = (Changed::default(), Vec::with_capacity(1 << 14));
        // Bounded, so that a storm cannot keep the agent from acting on it.
        for _ in 0..4096 {
            buffer.clear();
            match self.0.recv(&mut buffer, 0) {
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // The socket overflowed, so anything may have happened.
                Err(_) => changed = Changed::ALL,
            }
            match buffer.get(4..6).map(|kind| u16::from_ne_bytes([kind[0], kind[1]])) {
                // IPv4 routes vanish with their link unannounced.
                Some(libc::RTM_NEWLINK | libc::RTM_DELLINK) => changed = Changed::ALL,
                Some(libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH) => changed.neighbours = true,
                _ => changed.routes = true,
            }
        }
        changed
    }
}

impl AsFd for Notifications {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
