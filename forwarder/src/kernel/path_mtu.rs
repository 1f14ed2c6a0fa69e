//! Hears the underlay say that a tunnel packet was too big.
//!
//! The message goes to the host's stack like all other fabric traffic, but the stack ignores it,
//! because none of its sockets sent the packet.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use forwarder_ebpf::wire::{ether, protocol};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::state::model::Host;

/// Below these, a report is more likely forged than true.
const LOWEST_MTU: [u32; 2] = [576, 1280];

pub struct TooBig {
    pub remote: IpAddr,
    pub mtu: u32,
    source: IpAddr,
    protocol: u8,
    /// UDP's destination port, or GRE's protocol type.
    selector: u16,
}

impl TooBig {
    /// `message` starts at the ICMP header.
    fn parse(message: &[u8], ipv6: bool) -> Option<Self> {
        let (header, quoted) = message.split_first_chunk::<8>()?;
        let (mtu, source, remote, protocol, header_len): (_, IpAddr, IpAddr, _, _) =
            match (ipv6, *header) {
                (false, [3, 4, _, _, _, _, a, b]) => {
                    let ip = Ipv4HeaderSlice::from_slice(quoted).ok()?;
                    let mtu = u16::from_be_bytes([a, b]).into();
                    (
                        mtu,
                        ip.source_addr().into(),
                        ip.destination_addr().into(),
                        ip.protocol(),
                        ip.slice().len(),
                    )
                }
                (true, [2, _, _, _, a, b, c, d]) => {
                    let ip = Ipv6HeaderSlice::from_slice(quoted).ok()?;
                    let mtu = u32::from_be_bytes([a, b, c, d]);
                    (
                        mtu,
                        ip.source_addr().into(),
                        ip.destination_addr().into(),
                        ip.next_header(),
                        ip.slice().len(),
                    )
                }
                _ => return None,
            };
        let selector = u16::from_be_bytes(*quoted.get(header_len + 2..)?.first_chunk()?);
        Some(Self {
            remote,
            mtu: mtu.max(LOWEST_MTU[usize::from(ipv6)]),
            source,
            protocol: protocol.0,
            selector,
        })
    }

    pub fn quotes_tunnel_of(&self, host: &Host) -> bool {
        host.endpoint(self.source.is_ipv6()) == Some(self.source)
            && match self.protocol {
                protocol::UDP => self.selector == host.udp_port || self.selector == host.vxlan_port,
                protocol::GRE => self.selector == ether::MPLS,
                _ => false,
            }
    }
}

pub struct Listener {
    socket: Socket,
    ipv6: bool,
}

impl Listener {
    pub fn open(ipv6: bool) -> io::Result<Self> {
        let (domain, protocol) =
            if ipv6 { (Domain::IPV6, Protocol::ICMPV6) } else { (Domain::IPV4, Protocol::ICMPV4) };
        let socket = Socket::new(domain, Type::RAW, Some(protocol))?;
        socket.set_nonblocking(true)?;
        // Keeps only the wanted type and code. IPv4 sockets see the IP header, and IPv6 ones do not.
        use libc::{
            BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
        };
        let step =
            |code: u32, skip_if_false, value| SockFilter::new(code as u16, 0, skip_if_false, value);
        socket.attach_filter(&[
            step(BPF_LDX | if ipv6 { BPF_IMM } else { BPF_B | BPF_MSH }, 0, 0),
            step(BPF_LD | BPF_H | BPF_IND, 0, 0),
            step(BPF_JMP | BPF_JEQ, 1, if ipv6 { 0x0200 } else { 0x0304 }),
            step(BPF_RET, 0, 256),
            step(BPF_RET, 0, 0),
        ])?;
        Ok(Self { socket, ipv6 })
    }

    /// A bounded number of the waiting reports.
    pub fn drain(&self) -> Vec<TooBig> {
        let (mut reports, mut buffer) = (Vec::new(), [0; 256]);
        for _ in 0..256 {
            let Ok(len) = (&self.socket).read(&mut buffer) else { break };
            let start = if self.ipv6 { 0 } else { usize::from(buffer[0] & 0xf) * 4 };
            reports.extend(
                buffer.get(start..len).and_then(|message| TooBig::parse(message, self.ipv6)),
            );
        }
        reports
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
