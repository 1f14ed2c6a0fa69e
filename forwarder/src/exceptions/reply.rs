//! The packet that raised an exception, and the one that answers it.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::{ArpPacket, PacketBuilder};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::wire::{LINK_LOCAL_GATEWAY, UDP_LEN};

use crate::state::model::Vrf;
use crate::state::types::{Mac, from_words};

/// The address of a router that has none of its own (RFC 7600).
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
pub const BROADCAST: [u8; 6] = [0xff; 6];

pub struct Received<'a> {
    frame: &'a [u8],
    pub meta: &'a Meta,
    pub source: IpAddr,
    pub destination: IpAddr,
}

impl<'a> Received<'a> {
    pub fn new(frame: &'a [u8], meta: &'a Meta) -> Self {
        let address = |words| from_words(words, meta.ip.is_ipv6());
        Self {
            frame,
            meta,
            source: address(meta.ip.source),
            destination: address(meta.ip.destination),
        }
    }

    fn from(&self, start: u32) -> &'a [u8] {
        self.frame.get(start as usize..self.meta.ip.end as usize).unwrap_or_default()
    }

    pub fn ip(&self) -> &'a [u8] {
        self.from(self.meta.ip.start)
    }

    pub fn transport(&self) -> &'a [u8] {
        self.from(self.meta.ip.payload)
    }

    pub fn udp_payload(&self) -> &'a [u8] {
        self.from(self.meta.ip.payload + UDP_LEN)
    }

    /// The guest's frame in a layer-2 VRF, without tunnel or tag.
    pub fn bridged_frame(&self) -> Vec<u8> {
        let header = &self.meta.ethernet;
        [
            &header.destination.to_be_bytes()[2..],
            &header.source.to_be_bytes()[2..],
            &header.kind.to_be_bytes(),
            self.ip(),
        ]
        .concat()
    }

    pub fn source_mac(&self) -> [u8; 6] {
        self.frame.get(6..).and_then(<[u8]>::first_chunk).copied().unwrap_or(BROADCAST)
    }
}

pub fn link_local_gateway() -> IpAddr {
    from_words(LINK_LOCAL_GATEWAY, true)
}

/// The address that the VRF speaks to `peer` from: its gateway, or else any of the family.
pub fn own_address(vrf: &Vrf, peer: IpAddr) -> Option<IpAddr> {
    let same_family =
        || vrf.gateways.iter().copied().find(|gateway| gateway.addr().is_ipv6() == peer.is_ipv6());
    let gateway = vrf.gateway_of(peer).or_else(same_family).map(|gateway| gateway.addr());
    gateway.or(peer.is_ipv4().then_some(DUMMY_ADDRESS.into()))
}

pub enum Content {
    Icmp { kind: u8, code: u8, rest: [u8; 4] },
    Udp { from: u16, to: u16 },
    Arp(Box<ArpPacket>),
}

pub struct Reply {
    /// `None` for the sender of the packet that is answered.
    pub mac: Option<[u8; 6]>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub content: Content,
    pub payload: Vec<u8>,
}

impl Reply {
    pub fn new(source: IpAddr, destination: IpAddr, content: Content, payload: Vec<u8>) -> Self {
        Self { mac: None, source, destination, ttl: 64, content, payload }
    }

    pub fn or_to(self, mac: [u8; 6]) -> Self {
        Self { mac: self.mac.or(Some(mac)), ..self }
    }

    pub fn frame(self, sender: Mac) -> Option<Vec<u8>> {
        let mut frame = Vec::new();
        let ethernet = || PacketBuilder::ethernet2(sender.bytes(), self.mac.unwrap_or(BROADCAST));
        let ip = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                ethernet().ipv4(from.octets(), to.octets(), self.ttl)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                ethernet().ipv6(from.octets(), to.octets(), self.ttl)
            }
            _ => return None,
        };
        let written = match self.content {
            Content::Arp(arp) => ethernet().arp(*arp).write(&mut frame),
            Content::Udp { from, to } => ip.udp(from, to).write(&mut frame, &self.payload),
            Content::Icmp { kind, code, rest } if self.source.is_ipv6() => {
                ip.icmpv6_raw(kind, code, rest).write(&mut frame, &self.payload)
            }
            Content::Icmp { kind, code, rest } => {
                ip.icmpv4_raw(kind, code, rest).write(&mut frame, &self.payload)
            }
        };
        written.ok().map(|()| frame)
    }
}
