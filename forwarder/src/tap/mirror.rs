//! Sends the copies of a mirrored port's frames to another port, or in VXLAN to another machine.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use ahash::AHashMap;

use crate::exceptions::thread::Injector;
use crate::state::model::Mirror;
use crate::state::site::Site;
use crate::tables::writer::Writer;

enum Sink {
    Port(u32),
    Remote(SocketAddr, u32),
}

#[derive(Default)]
pub struct Mirrors {
    /// By the index of the mirrored port.
    sinks: AHashMap<u32, Sink>,
    /// For IPv4 and for IPv6. The host's stack routes and fragments what they send.
    sockets: [Option<UdpSocket>; 2],
}

impl Mirrors {
    pub fn is_empty(&self) -> bool {
        self.sinks.is_empty()
    }

    pub fn follow(&mut self, site: &Site, writer: &Writer) {
        self.sinks.clear();
        for port in site.ports.values() {
            let sink = match (&port.mirror, &site.host) {
                (Some(Mirror::Port(name)), _) => writer.port_index(name).map(Sink::Port),
                (Some(Mirror::Remote(address, vni)), Some(host)) => {
                    self.open(address.is_ipv6());
                    Some(Sink::Remote((*address, host.vxlan_port).into(), vni.get()))
                }
                _ => None,
            };
            self.sinks.extend(writer.port_index(&port.name).zip(sink));
        }
    }

    fn open(&mut self, ipv6: bool) {
        let (place, any): (_, IpAddr) = (
            &mut self.sockets[usize::from(ipv6)],
            if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() },
        );
        if place.is_none() {
            let socket = UdpSocket::bind((any, 0))
                .and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
            *place = socket
                .inspect_err(|error| tracing::warn!(%error, "cannot open a socket for mirrors"))
                .ok();
        }
    }

    /// A copy that cannot be sent is lost, and its original is not.
    pub fn send(&self, port: u32, frame: &[u8], injector: &Injector) {
        match self.sinks.get(&port) {
            Some(Sink::Port(index)) if frame.len() >= 14 => injector.send(*index, frame),
            Some(Sink::Remote(to, vni)) => {
                let packet = [&(0x08 << 56 | u64::from(*vni) << 8).to_be_bytes(), frame].concat();
                let _ = self.sockets[usize::from(to.is_ipv6())]
                    .as_ref()
                    .map(|socket| socket.send_to(&packet, to));
            }
            _ => {}
        }
    }
}
