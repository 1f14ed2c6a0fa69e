//! The frames that go in, and the check of those that come out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, ensure};
use etherparse::{IpNumber, Ipv4Header, PacketBuilder};
use vpe_bench_ebpf::{TEMPLATES, scattered};

pub const ROUTES: u32 = 1000;
pub const MILLION: u32 = 1_000_000;
pub const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const LABEL: u32 = 100;
/// The last bytes of the members' addresses.
pub const MEMBERS: std::ops::Range<u8> = 2..6;

#[derive(Clone, Copy, PartialEq)]
pub enum Tunnel {
    MplsUdp,
    MplsGre,
    Vxlan,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Flows {
    /// One for each template, over all of [`ROUTES`].
    #[default]
    Few,
    /// One to each of a million routes, in random order.
    Million,
    /// A new one for every packet.
    Fresh,
}

#[derive(Clone, Copy, Default)]
pub struct Workload {
    pub decap: bool,
    pub ipv6: bool,
    /// Each route has all of [`MEMBERS`], and is sticky.
    pub ecmp: bool,
    pub rules: bool,
    pub flows: Flows,
    /// Each interface has two queues, and this many cores forward.
    pub cores: Option<usize>,
}

fn ethernet(packet: &[u8]) -> Vec<u8> {
    [&OWN_MAC[..], &PEER_MAC, &if packet[0] >> 4 == 6 { [0x86, 0xdd] } else { [8, 0] }, packet]
        .concat()
}

impl Tunnel {
    pub fn word(self) -> &'static str {
        match self {
            Self::MplsUdp => "mpls-udp",
            Self::MplsGre => "mpls-gre",
            Self::Vxlan => "vxlan",
        }
    }

    fn wrap(self, n: u32, packet: &[u8]) -> Vec<u8> {
        let label = (LABEL << 12 | 0x140).to_be_bytes();
        let udp = |port: u16, payload: Vec<u8>| {
            let header =
                [49152 + n as u16, port, payload.len() as u16 + 8, 0].map(u16::to_be_bytes);
            (IpNumber::UDP, [header.as_flattened(), &payload].concat())
        };
        let (protocol, payload) = match self {
            Self::MplsUdp => udp(6635, [&label, packet].concat()),
            Self::MplsGre => (IpNumber::GRE, [&[0, 0, 0x88, 0x47], &label, packet].concat()),
            Self::Vxlan => udp(
                4789,
                [&[8, 0, 0, 0], &(LABEL << 8).to_be_bytes(), &ethernet(packet)[..]].concat(),
            ),
        };
        let mut outer = Vec::new();
        PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 1], 64)
            .write(&mut outer, protocol, &payload)
            .expect("the packet is small");
        outer
    }

    pub fn overhead(self) -> usize {
        self.wrap(0, &[0]).len() - 1
    }
}

fn sound(bytes: &[u8]) -> Result<Ipv4Header> {
    let header = Ipv4Header::from_slice(bytes)?.0;
    ensure!(header.header_checksum == header.calc_header_checksum(), "a wrong checksum");
    ensure!(usize::from(header.total_len) == bytes.len(), "a wrong length");
    Ok(header)
}

impl Workload {
    /// Route `n` is a /24 scattered over 10.16.0.0/12, or a /64 scattered over fd00:1000::/20.
    fn destination(&self, n: u32) -> IpAddr {
        let place = n * 1237 % 4096;
        if self.ipv6 {
            Ipv6Addr::new(0xfd00, 0x1000 + place as u16, 0, 0, 0, 0, 0, 0).into()
        } else {
            Ipv4Addr::from_bits(0x0a10_0000 | place << 8).into()
        }
    }

    pub fn prefix(&self, n: u32) -> String {
        format!("{}/{}", self.destination(n), if self.ipv6 { 64 } else { 24 })
    }

    /// It makes a frame of 64 bytes.
    fn packet(&self, n: u32) -> Vec<u8> {
        let (million, mut packet) = (self.flows == Flows::Million, Vec::new());
        let builder = match self.destination(n % ROUTES) {
            _ if million => PacketBuilder::ipv4([10, 0, 1, 2], scattered(n).to_be_bytes(), 64),
            IpAddr::V4(subnet) => {
                PacketBuilder::ipv4([10, 0, 1, 2], (subnet.to_bits() + 9).to_be_bytes(), 64)
            }
            IpAddr::V6(subnet) => PacketBuilder::ipv6(
                Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 2).octets(),
                (subnet.to_bits() + 9).to_be_bytes(),
                64,
            ),
        };
        let port = if million { 1024 } else { 1024 + n as u16 };
        builder
            .udp(port, 9)
            .write(&mut packet, &[0; 22][..if self.ipv6 { 2 } else { 22 }])
            .expect("the packet is small");
        if self.flows != Flows::Few {
            packet[26..28].fill(0);
        }
        packet
    }

    pub fn templates(&self, tunnel: Option<Tunnel>) -> Vec<Vec<u8>> {
        (0..TEMPLATES)
            .map(|n| {
                ethernet(&tunnel.map_or(self.packet(n), |tunnel| tunnel.wrap(n, &self.packet(n))))
            })
            .collect()
    }

    /// Checks that a frame is one of ours, routed once, and in `tunnel` if one is given. Returns
    /// the last byte of its remote.
    pub fn verify(&self, frame: &[u8], tunnel: Option<Tunnel>) -> Result<u8> {
        let inner = &frame[14 + tunnel.map_or(0, Tunnel::overhead)..];
        let (ttl, addresses, ports) =
            if self.ipv6 { (inner[7], 8, 40) } else { (sound(inner)?.time_to_live, 12, 20) };
        ensure!(frame[..6] == PEER_MAC && ttl == 63, "a wrong MAC or TTL");
        let mut route = 0;
        if self.flows == Flows::Few {
            let n = u16::from_be_bytes([inner[ports], inner[ports + 1]])
                .checked_sub(1024)
                .context("a wrong port")?
                .into();
            ensure!(inner[addresses..] == self.packet(n)[addresses..], "a wrong inner packet");
            route = n % ROUTES;
        } else if self.flows == Flows::Million {
            // The inverse of the multiplier in `scattered`.
            route = (((u32::from_be_bytes(sound(inner)?.destination) >> 8) - (16 << 16))
                .wrapping_mul(0x0e8b_2f51)
                & 0x1f_ffff)
                % ROUTES;
        }
        let Some(tunnel) = tunnel else { return Ok(0) };
        let [.., remote] = sound(&frame[14..])?.destination;
        let word = |at: usize| {
            u32::from_be_bytes([frame[at], frame[at + 1], frame[at + 2], frame[at + 3]])
        };
        let right = match (tunnel, word(10 + tunnel.overhead()) >> 12) {
            (Tunnel::Vxlan, _) => word(46) >> 8 == LABEL,
            (_, label) if self.ecmp => {
                MEMBERS.contains(&remote) && label == 1000 + u32::from(remote)
            }
            (_, label) => remote == 2 && label == 1000 + route,
        };
        ensure!(right, "a wrong remote or label");
        Ok(remote)
    }
}
