//! The frames that go in, and the check of those that come out.

use anyhow::{Context, Result, ensure};
use etherparse::{IpNumber, Ipv4Header, PacketBuilder};
use vpe_bench_ebpf::TEMPLATES;

pub const ROUTES: u32 = 1000;
pub const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const LABEL: u32 = 100;
const GUEST: [u8; 4] = [10, 0, 1, 2];
/// Makes a frame of 64 bytes.
const PAYLOAD: [u8; 22] = [0; 22];

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Encap,
    Decap,
}

impl Direction {
    pub fn name(self) -> &'static str {
        if self == Self::Encap { "encap" } else { "decap" }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tunnel {
    MplsUdp,
    MplsGre,
    Vxlan,
}

/// Route `n`: a /24 scattered over 10.16.0.0/12.
pub fn subnet(n: u32) -> [u8; 4] {
    (0x0a10_0000 | (n * 1237 % 4096) << 8).to_be_bytes()
}

pub fn prefix(n: u32) -> String {
    format!("{}/24", std::net::Ipv4Addr::from(subnet(n)))
}

fn packet(n: u32) -> Vec<u8> {
    let ([a, b, c, _], mut packet) = (subnet(n % ROUTES), Vec::new());
    let builder = PacketBuilder::ipv4(GUEST, [a, b, c, 9], 64).udp(1024 + n as u16, 9);
    builder.write(&mut packet, &PAYLOAD).expect("the packet is small");
    packet
}

fn ethernet(packet: &[u8]) -> Vec<u8> {
    [&OWN_MAC[..], &PEER_MAC, &[8, 0], packet].concat()
}

impl Tunnel {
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
        self.wrap(0, &[]).len()
    }
}

/// One flow for each template, over all the routes.
pub fn templates(tunnel: Option<Tunnel>) -> Vec<Vec<u8>> {
    (0..TEMPLATES)
        .map(|n| ethernet(&tunnel.map_or(packet(n), |tunnel| tunnel.wrap(n, &packet(n)))))
        .collect()
}

/// Checks that a frame is one of our packets, routed once, and in `tunnel` if one is given.
pub fn verify(frame: &[u8], tunnel: Option<Tunnel>) -> Result<()> {
    let header = |bytes: &[u8]| -> Result<Ipv4Header> {
        let header = Ipv4Header::from_slice(bytes)?.0;
        ensure!(header.header_checksum == header.calc_header_checksum(), "a wrong checksum");
        ensure!(usize::from(header.total_len) == bytes.len(), "a wrong length");
        Ok(header)
    };
    let inner = &frame[14 + tunnel.map_or(0, Tunnel::overhead)..];
    let n = u16::from_be_bytes([inner[20], inner[21]])
        .checked_sub(1024)
        .context("a wrong port")?
        .into();
    ensure!(frame[..6] == PEER_MAC, "a wrong MAC");
    ensure!(
        header(inner)?.time_to_live == 63 && inner[12..] == packet(n)[12..],
        "a wrong inner packet"
    );
    if let Some(tunnel) = tunnel {
        ensure!(header(&frame[14..])?.destination == [192, 0, 2, 2], "a wrong remote");
        let word = |at: usize| {
            u32::from_be_bytes([frame[at], frame[at + 1], frame[at + 2], frame[at + 3]])
        };
        let right = if tunnel == Tunnel::Vxlan {
            word(46) >> 8 == LABEL
        } else {
            word(10 + tunnel.overhead()) >> 12 == 1000 + n % ROUTES
        };
        ensure!(right, "a wrong label");
    }
    Ok(())
}
