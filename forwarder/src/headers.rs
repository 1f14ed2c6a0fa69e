//! A frame's headers in words.

use std::net::{IpAddr, SocketAddr};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use forwarder_ebpf::wire::{ether, protocol};

use crate::state::rule::protocol_name;

const MPLS_UDP: [u16; 2] = [6635, 51234];
const VXLAN: u16 = 4789;
/// A guest chooses how deep its own tunnels go.
const MAX_LAYERS: usize = 12;

#[derive(Default)]
pub struct Headers {
    /// Outermost first.
    layers: Vec<String>,
    /// The source and the destination in each IP header.
    pub addresses: Vec<[IpAddr; 2]>,
}

impl std::fmt::Display for Headers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.layers.join(" | "))
    }
}

impl Headers {
    pub fn of(frame: &[u8]) -> Self {
        let mut headers = Self::default();
        if headers.ethernet(frame).is_none() {
            headers.layers.push("...".into());
        }
        headers
    }

    fn push(&mut self, layer: String) -> Option<()> {
        self.layers.push(layer);
        (self.layers.len() < MAX_LAYERS).then_some(())
    }

    fn ethernet(&mut self, frame: &[u8]) -> Option<()> {
        let (mut kind, mut rest) = frame.get(12..)?.split_first_chunk()?;
        if u16::from_be_bytes(*kind) == ether::VLAN {
            self.push(format!("vlan {}", u16::from_be_bytes(*rest.first_chunk()?) & 0xfff))?;
            (kind, rest) = rest.get(2..)?.split_first_chunk()?;
        }
        match u16::from_be_bytes(*kind) {
            ether::IPV4 | ether::IPV6 => self.ip(rest),
            ether::MPLS => self.labels(rest),
            ether::ARP => {
                let address = |at: usize| Some(IpAddr::from(*rest.get(at..)?.first_chunk::<4>()?));
                self.push(if *rest.get(7)? == 1 {
                    format!("arp {} asks for {}", address(14)?, address(24)?)
                } else {
                    format!("arp {} answers {}", address(14)?, address(24)?)
                })
            }
            other => self.push(format!("ethertype {other:#06x}")),
        }
    }

    fn labels(&mut self, bytes: &[u8]) -> Option<()> {
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
        let depth = 1 + words.clone().take(16).position(|word| word & 0x100 != 0)?;
        self.push(format!(
            "mpls {}",
            words.take(depth).map(|word| (word >> 12).to_string()).collect::<Vec<_>>().join(",")
        ))?;
        let rest = &bytes[4 * depth..];
        // Nothing says what lies under a label, but only an IP header has its own length.
        let is_ip = LaxSlicedPacket::from_ip(rest)
            .is_ok_and(|packet| packet.ip_payload().is_some_and(|payload| !payload.incomplete));
        if is_ip { self.ip(rest) } else { self.ethernet(rest) }
    }

    fn ip(&mut self, bytes: &[u8]) -> Option<()> {
        let packet = LaxSlicedPacket::from_ip(bytes).ok()?;
        let (ends, ttl, dscp): ([IpAddr; 2], _, _) = match packet.net.as_ref()? {
            LaxNetSlice::Ipv4(ip) => (
                [ip.header().source_addr().into(), ip.header().destination_addr().into()],
                ip.header().ttl(),
                ip.header().dcp().value(),
            ),
            LaxNetSlice::Ipv6(ip) => (
                [ip.header().source_addr().into(), ip.header().destination_addr().into()],
                ip.header().hop_limit(),
                ip.header().traffic_class() >> 2,
            ),
            _ => return None,
        };
        self.addresses.push(ends);
        let payload = packet.ip_payload()?;
        let (ports, detail) = match &packet.transport {
            Some(TransportSlice::Udp(udp)) => {
                (Some([udp.source_port(), udp.destination_port()]), String::new())
            }
            Some(TransportSlice::Tcp(tcp)) => {
                let flags = [
                    (tcp.syn(), " syn"),
                    (tcp.fin(), " fin"),
                    (tcp.rst(), " rst"),
                    (tcp.ack(), " ack"),
                ];
                (
                    Some([tcp.source_port(), tcp.destination_port()]),
                    flags.iter().filter(|(set, _)| *set).map(|(_, word)| *word).collect(),
                )
            }
            Some(TransportSlice::Icmpv4(icmp)) => {
                (None, format!(" type {} code {}", icmp.type_u8(), icmp.code_u8()))
            }
            Some(TransportSlice::Icmpv6(icmp)) => {
                (None, format!(" type {} code {}", icmp.type_u8(), icmp.code_u8()))
            }
            _ => (None, if payload.fragmented { " fragment".into() } else { String::new() }),
        };
        let [from, to] = [0, 1].map(|end| {
            ports.map_or(ends[end].to_string(), |ports| {
                SocketAddr::new(ends[end], ports[end]).to_string()
            })
        });
        let dscp = if dscp == 0 { String::new() } else { format!(" dscp {dscp}") };
        self.push(format!(
            "{} {from} > {to}{detail} ttl {ttl}{dscp}",
            protocol_name(payload.ip_number.0)
        ))?;
        match (&packet.transport, payload.payload) {
            (Some(TransportSlice::Udp(udp)), _) if MPLS_UDP.contains(&udp.destination_port()) => {
                self.labels(udp.payload())
            }
            (Some(TransportSlice::Udp(udp)), _) if udp.destination_port() == VXLAN => {
                let (header, rest) = udp.payload().split_first_chunk()?;
                self.push(format!("vxlan {}", u64::from_be_bytes(*header) >> 8 & 0xff_ffff))?;
                self.ethernet(rest)
            }
            (_, [flags, _, 0x88, 0x47, rest @ ..]) if payload.ip_number.0 == protocol::GRE => {
                self.labels(rest.get(4 * (flags & 0xb0).count_ones() as usize..)?)
            }
            _ => Some(()),
        }
    }
}

/// How JSON shows a frame.
pub fn hex<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}
