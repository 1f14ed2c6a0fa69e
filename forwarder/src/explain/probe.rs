//! The packet that stands for a flow.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, bail, ensure};
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep};
use forwarder_ebpf::wire::{ether, protocol};

use crate::state::types::Label;

#[derive(Clone, Copy)]
pub struct Flow {
    pub protocol: u8,
    /// For a ping, the source's port is the identifier.
    pub ends: [SocketAddr; 2],
    pub dscp: u8,
    pub ttl: u8,
    /// Of the IP packet, if it is to be padded.
    pub size: Option<u16>,
    pub reply: bool,
}

fn ip(ends: [IpAddr; 2], ttl: u8, dscp: u8) -> Result<PacketBuilderStep<IpHeaders>> {
    Ok(PacketBuilder::ip(match ends {
        [IpAddr::V4(from), IpAddr::V4(to)] => {
            let header = Ipv4Header::new(0, ttl, IpNumber::UDP, from.octets(), to.octets())?;
            IpHeaders::Ipv4(
                Ipv4Header { dscp: dscp.try_into()?, dont_fragment: true, ..header },
                Default::default(),
            )
        }
        [IpAddr::V6(from), IpAddr::V6(to)] => {
            let header = Ipv6Header {
                traffic_class: dscp << 2,
                hop_limit: ttl,
                source: from.octets(),
                destination: to.octets(),
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => bail!("{} and {} are not of one family", ends[0], ends[1]),
    }))
}

/// An Ethernet header whose MACs are left for the agent to fill in.
fn ethernet(address: IpAddr) -> Vec<u8> {
    [&[0; 12][..], &if address.is_ipv6() { ether::IPV6 } else { ether::IPV4 }.to_be_bytes()]
        .concat()
}

impl Flow {
    pub fn answer(self) -> Self {
        Self { ends: [self.ends[1], self.ends[0]], reply: true, ..self }
    }

    pub fn frame(&self) -> Result<Vec<u8>> {
        let bare = self.with_payload(0)?;
        let (size, least) = (self.size.map_or(0, usize::from), bare.len() - 14);
        ensure!(self.size.is_none() || size >= least, "such a packet has at least {least} bytes");
        self.with_payload(size.saturating_sub(least))
    }

    fn with_payload(&self, len: usize) -> Result<Vec<u8>> {
        let ([from, to], payload) = (self.ends.map(|end| end.port()), vec![0; len]);
        let (mut frame, ip) =
            (ethernet(self.ends[0].ip()), ip(self.ends.map(|end| end.ip()), self.ttl, self.dscp)?);
        let out = &mut frame;
        match (self.protocol, self.ends[0].is_ipv6(), self.reply) {
            (protocol::TCP, _, false) => ip.tcp(from, to, 0, 1024).syn().write(out, &payload),
            (protocol::TCP, _, true) => ip.tcp(from, to, 0, 1024).syn().ack(1).write(out, &payload),
            (protocol::UDP, ..) => ip.udp(from, to).write(out, &payload),
            (protocol::ICMP, false, false) => ip.icmpv4_echo_request(from, 1).write(out, &payload),
            (protocol::ICMP, false, true) => ip.icmpv4_echo_reply(to, 1).write(out, &payload),
            (protocol::ICMP | protocol::ICMPV6, true, false) => {
                ip.icmpv6_echo_request(from, 1).write(out, &payload)
            }
            (protocol::ICMP | protocol::ICMPV6, true, true) => {
                ip.icmpv6_echo_reply(to, 1).write(out, &payload)
            }
            (other, ..) => ip.write(
                out,
                IpNumber(other),
                &[[from, to, 0, 0].map(u16::to_be_bytes).as_flattened(), &payload].concat(),
            ),
        }?;
        Ok(frame)
    }
}

/// The frame's IP packet in MPLS-over-UDP.
pub fn tunnelled(frame: &[u8], label: Label, from: IpAddr, to: SocketAddr) -> Result<Vec<u8>> {
    let (mut outer, payload) =
        (ethernet(from), [&(label.get() << 12 | 0x140).to_be_bytes(), &frame[14..]].concat());
    ip([from, to.ip()], 64, 0)?.udp(49152, to.port()).write(&mut outer, &payload)?;
    Ok(outer)
}
