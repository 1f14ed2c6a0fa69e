//! Packets for tests, built with etherparse so that they owe nothing to the pipeline.

use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6FlowLabel, Ipv6Header, PacketBuilder, PacketBuilderStep,
};

use crate::state::types::Mac;

pub const GATEWAY: u64 = 0x0276_7065_0001;

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

/// The addresses, ports and IP header fields of a packet.
#[derive(Clone, Copy)]
pub struct Ip {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ttl: u8,
    pub tos: u8,
    pub id: u16,
    pub dont_fragment: bool,
    pub flow_label: u32,
}

/// Each end is an address, with or without a port.
pub fn ip(from: &str, to: &str) -> Ip {
    let end =
        |text: &str, port| text.parse().unwrap_or_else(|_| SocketAddr::new(address(text), port));
    Ip {
        from: end(from, 4000),
        to: end(to, 443),
        ttl: 64,
        tos: 0,
        id: 0,
        dont_fragment: true,
        flow_label: 0,
    }
}

impl Ip {
    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    pub fn tos(self, tos: u8) -> Self {
        Self { tos, ..self }
    }

    pub fn port(mut self, source: u16) -> Self {
        self.from.set_port(source);
        self
    }

    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }

    fn builder(self) -> PacketBuilderStep<IpHeaders> {
        PacketBuilder::ip(match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = Ipv4Header {
                    dscp: (self.tos >> 2).try_into().unwrap(),
                    ecn: (self.tos & 3).try_into().unwrap(),
                    identification: self.id,
                    dont_fragment: self.dont_fragment,
                    ..Ipv4Header::new(0, self.ttl, IpNumber::UDP, from.octets(), to.octets())
                        .unwrap()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    traffic_class: self.tos,
                    flow_label: Ipv6FlowLabel::try_new(self.flow_label).unwrap(),
                    hop_limit: self.ttl,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("the ends are of two families"),
        })
    }

    pub fn carrying(self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.builder().write(&mut packet, IpNumber(protocol), payload).unwrap();
        packet
    }

    pub fn udp(self, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        self.builder().udp(self.from.port(), self.to.port()).write(&mut packet, payload).unwrap();
        packet
    }

    pub fn udp_without_checksum(self, payload: &[u8]) -> Vec<u8> {
        let header =
            [self.from.port(), self.to.port(), payload.len() as u16 + 8, 0].map(u16::to_be_bytes);
        self.carrying(17, &[header.as_flattened(), payload].concat())
    }

    /// A datagram that makes an IP packet of `len` bytes.
    pub fn sized(self, len: usize) -> Vec<u8> {
        self.udp(&(0..len - self.udp(&[]).len()).map(|n| n as u8).collect::<Vec<_>>())
    }

    pub fn tcp(self, flags: u8, options: &[u8]) -> Vec<u8> {
        let mut header = etherparse::TcpHeader::new(self.from.port(), self.to.port(), 1, 1000);
        (header.fin, header.syn, header.rst, header.ack) =
            (flags & 1 != 0, flags & 2 != 0, flags & 4 != 0, flags & 16 != 0);
        header.set_options_raw(options).unwrap();
        let mut packet = Vec::new();
        self.builder().tcp_header(header).write(&mut packet, &[]).unwrap();
        packet
    }

    pub fn icmp(self, kind: u8, code: u8, rest: u32, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        if self.from.is_ipv6() {
            self.builder()
                .icmpv6_raw(kind, code, rest.to_be_bytes())
                .write(&mut packet, payload)
                .unwrap();
        } else {
            self.builder()
                .icmpv4_raw(kind, code, rest.to_be_bytes())
                .write(&mut packet, payload)
                .unwrap();
        }
        packet
    }

    /// The piece of `datagram`, a transport header and its payload, at `offset`.
    pub fn fragment(self, datagram: &[u8], offset: usize, len: usize) -> Vec<u8> {
        let (piece, more) =
            (&datagram[offset..datagram.len().min(offset + len)], offset + len < datagram.len());
        if self.from.is_ipv6() {
            let header =
                [0x1100, offset as u16 | u16::from(more), 0, self.id].map(u16::to_be_bytes);
            return self.carrying(44, &[header.as_flattened(), piece].concat());
        }
        let mut packet = self.carrying(17, piece);
        packet[6..8]
            .copy_from_slice(&((offset as u16 / 8) | (u16::from(more) << 13)).to_be_bytes());
        with_header_checksum(packet)
    }
}

/// Recomputes the checksum of an IPv4 header that a test has edited.
pub fn with_header_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    packet[10..12].fill(0);
    let sum = checksum(&packet[..usize::from(packet[0] & 15) * 4]);
    packet[10..12].copy_from_slice(&sum);
    packet
}

pub fn with_ipv4_options(mut packet: Vec<u8>, options: &[u8]) -> Vec<u8> {
    packet.splice(20..20, options.iter().copied());
    packet[0] += options.len() as u8 / 4;
    let len = packet.len() as u16;
    packet[2..4].copy_from_slice(&len.to_be_bytes());
    with_header_checksum(packet)
}

/// Inserts an eight-byte extension header of padding.
pub fn with_extension(mut packet: Vec<u8>, kind: u8) -> Vec<u8> {
    let next = std::mem::replace(&mut packet[6], kind);
    packet.splice(40..40, [next, 0, 1, 4, 0, 0, 0, 0]);
    let len = packet.len() as u16 - 40;
    packet[4..6].copy_from_slice(&len.to_be_bytes());
    packet
}

pub fn mac(number: u64) -> [u8; 6] {
    number.to_be_bytes()[2..].try_into().unwrap()
}

/// The MAC that an imagined interface has.
pub fn interface_mac(name: &str) -> u64 {
    Mac::derived(crate::state::types::stable_hash(name.as_bytes())).number()
}

pub fn frame(to: u64, from: u64, kind: u16, payload: &[u8]) -> Vec<u8> {
    [&mac(to)[..], &mac(from), &kind.to_be_bytes(), payload].concat()
}

pub fn ethernet(to: u64, from: u64, packet: &[u8]) -> Vec<u8> {
    frame(to, from, if packet[0] >> 4 == 6 { 0x86dd } else { 0x0800 }, packet)
}

pub fn tagged(frame: &[u8], vlan: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// `packet` under a stack of labels that have its TTL and precedence.
pub fn mpls(labels: &[u32], packet: &[u8]) -> Vec<u8> {
    let (ttl, class) = if packet[0] >> 4 == 6 {
        (packet[7], packet[0] >> 1 & 7)
    } else {
        (packet[8], packet[1] >> 5)
    };
    let entry = |(position, label): (usize, &u32)| {
        (label << 12
            | u32::from(class) << 9
            | u32::from(position + 1 == labels.len()) << 8
            | u32::from(ttl))
        .to_be_bytes()
    };
    labels.iter().enumerate().flat_map(entry).chain(packet.iter().copied()).collect()
}

/// A GRE header with the optional fields that `flags` asks for.
pub fn gre(flags: u16, payload: &[u8]) -> Vec<u8> {
    let fields = [(0x8000, [0; 4]), (0x2000, [1, 2, 3, 4]), (0x1000, [0, 0, 0, 9])];
    let fields: Vec<u8> = fields
        .into_iter()
        .filter(|(flag, _)| flags & flag != 0)
        .flat_map(|(_, bytes)| bytes)
        .collect();
    let mut packet = [&flags.to_be_bytes()[..], &[0x88, 0x47], &fields, payload].concat();
    if flags & 0x8000 != 0 {
        let sum = checksum(&packet);
        packet[4..6].copy_from_slice(&sum);
    }
    packet
}

pub fn vxlan(vni: u32, frame: &[u8]) -> Vec<u8> {
    [&[8, 0, 0, 0], &(vni << 8).to_be_bytes(), frame].concat()
}

pub fn arp(operation: u8, sender: (u64, &str), target: (u64, &str)) -> Vec<u8> {
    let end = |(number, text): (u64, &str)| {
        [&mac(number)[..], &text.parse::<std::net::Ipv4Addr>().unwrap().octets()].concat()
    };
    [vec![0, 1, 8, 0, 6, 4, 0, operation], end(sender), end(target)].concat()
}
