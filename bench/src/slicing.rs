//! How soon a slice's paths to 1,000 PEs over 10,000 links follow a change in the underlay.

use std::io::Write;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use vpe_tests::traffic::udp_socket;
use vpe_tests::{Bed, Engine, eventually};

use crate::feed::{session, update};
use crate::report::{Report, Target};

const PES: u32 = 1000;
const LINKS: usize = 10_000;
/// This host is node 0, and the routers follow. Only routers 1 and 2 are its neighbours.
const ROUTERS: u32 = 500;
const ROUNDS: usize = 21;

fn address(node: u32) -> Ipv4Addr {
    if node <= 2 {
        Ipv4Addr::new(192, 0, 2, 1 + node as u8)
    } else {
        Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + node)
    }
}

fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value].concat()
}

fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    tlv(u16::from_be_bytes([flags | 0x10, code]), value)
}

/// A node or a link, in the filter if it has an RD.
fn nlri(rd: &[u8], nodes: &[u32]) -> Vec<u8> {
    let descriptors = nodes
        .iter()
        .zip(256..)
        .flat_map(|(node, kind)| tlv(kind, &tlv(515, &address(*node).octets())));
    tlv(nodes.len() as u16, &[rd, &[3], &[0; 8], &descriptors.collect::<Vec<_>>()].concat())
}

fn announce(family: [u8; 3], next_hop: &[u8], nlri: &[u8], others: &[u8]) -> Vec<u8> {
    let reach =
        attribute(0x80, 14, &[&family[..], &[next_hop.len() as u8], next_hop, &[0], nlri].concat());
    let communities = [0x0002_fde8_0000_0001_u64, 0x030c_0000_0000_000d].map(u64::to_be_bytes);
    update(
        &[
            &[0x40, 1, 1, 0, 0x40, 2, 0],
            &reach[..],
            &attribute(0xc0, 16, communities.as_flattened()),
            others,
        ]
        .concat(),
    )
}

const LINK_STATE: [u8; 3] = [0x40, 4, 71];
const FILTER: [u8; 3] = [0x40, 4, 72];
const VPN: [u8; 3] = [0, 1, 128];

fn underlay(nodes: &[u32], facts: &[u8]) -> Vec<u8> {
    announce(LINK_STATE, &[192, 0, 2, 2], &nlri(&[], nodes), &attribute(0x80, 29, facts))
}

fn half_link(from: u32, to: u32, metric: u8) -> Vec<u8> {
    underlay(
        &[from, to],
        &[
            tlv(1095, &[0, 0, metric]),
            tlv(1099, &(0x60 << 48 | u64::from(1000 + to)).to_be_bytes()[1..]),
        ]
        .concat(),
    )
}

/// Each PE is on two routers, and the routers are joined at random.
fn links() -> Vec<(u32, u32)> {
    let mut links = std::collections::BTreeSet::from([(0, 1), (0, 2)]);
    links.extend(
        (1..=PES).flat_map(|pe| [pe, pe + 7].map(|router| (1 + router % ROUTERS, ROUTERS + pe))),
    );
    let mut seed = 1_u64;
    while links.len() < LINKS {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let [a, b] = [seed >> 48, seed >> 32 & 0xffff].map(|bits| 1 + bits as u32 % ROUTERS);
        links.extend((a != b).then_some((a.min(b), a.max(b))));
    }
    links.into_iter().collect()
}

/// The underlay, one filter that has all of it, and a route from each PE.
fn feed() -> Vec<u8> {
    let (links, next_hop) = (links(), [&[0; 8][..], &[192, 0, 2, 2]].concat());
    let nodes =
        (0..=ROUTERS + PES).map(|node| underlay(&[node], &tlv(1028, &address(node).octets())));
    let halves = links.iter().flat_map(|(a, b)| [half_link(*a, *b, 10), half_link(*b, *a, 10)]);
    let fragments = links.chunks(50).zip(1..).map(|(some, number)| {
        let head = [
            &[1, 0, 17, 4][..],
            [1, 1, links.len().div_ceil(50) as u32, number].map(u32::to_be_bytes).as_flattened(),
        ]
        .concat();
        announce(
            FILTER,
            &next_hop,
            &some.iter().flat_map(|(a, b)| nlri(&[0; 8], &[*a, *b])).collect::<Vec<_>>(),
            &attribute(0xc0, 255, &head),
        )
    });
    let routes = (1..=PES).map(|pe| {
        let route = [&[112, 0, 6, 0x41][..], &[0; 8], &[20], &(pe as u16).to_be_bytes()].concat();
        announce(VPN, &[&[0; 8][..], &address(ROUTERS + pe).octets()].concat(), &route, &[])
    });
    nodes.chain(halves).chain(fragments).chain(routes).flatten().collect()
}

pub fn run(report: &mut Report) -> Result<()> {
    let bed = Bed::new(Engine::Xdp);
    let (mut host, routers) = (bed.host(1), [2, 3].map(|number| bed.host(number).namespace));
    host.namespace.sh("ip route add 198.18.0.0/16 via 192.0.2.2");
    let guest = host.guest("tap0", 1, 2);
    host.start(
        "host = { address = '192.0.2.1', fabric = ['eth0'] }\nvrf = [{ name = 'red', gateways = ['10.0.1.1/24'], import = ['65000:1'] }]\n\
         port = [{ name = 'tap0', vrf = 'red', addresses = ['10.0.1.2'] }]\n\
         bgp = { asn = 65000, hold_time = 3600, neighbor = [{ address = '192.0.2.2', asn = 65000, passive = true, families = ['vpnv4', 'link-state', 'link-state-vpn'] }] }",
    );
    let mut stream = session(&routers[0], &[VPN, LINK_STATE, FILTER])?;
    stream.set_nodelay(true)?;
    stream.write_all(&feed())?;
    let reached = || {
        let slice = host.show("slices").pop().unwrap_or_default();
        let remotes = slice["paths"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|path| path["remote"].as_str());
        (slice["links_up"] == 2 * LINKS)
            .then(|| remotes.collect::<std::collections::BTreeSet<_>>().len())
    };
    eventually("every PE has a path", || reached() == Some(PES as usize));

    // Raising one first link's metric moves every path to the other. The tables change at once
    // for all PEs, after all the paths are computed.
    let (sender, tunnels) =
        (udp_socket(&guest, 0), routers.each_ref().map(|router| udp_socket(router, 6635)));
    let mut times = Vec::new();
    for round in 0..=ROUNDS {
        let (near, far, tunnel) = (1 + round as u32 % 2, 2 - round as u32 % 2, &tunnels[round % 2]);
        vpe_tests::traffic::datagrams(tunnel);
        tunnel.set_read_timeout(Some(Duration::from_micros(500)))?;
        let start = Instant::now();
        stream.write_all(&[half_link(0, near, 10), half_link(0, far, 200)].concat())?;
        while sender.send_to(b"probe", "20.3.232.1:9").is_ok()
            && tunnel.recv(&mut [0; 128]).is_err()
        {
            ensure!(start.elapsed() < Duration::from_secs(10), "the paths did not move");
        }
        times.push(start.elapsed().as_secs_f64() * 1e3);
        std::thread::sleep(Duration::from_millis(300));
    }
    reached().filter(|pes| *pes == PES as usize).context("some PE has lost its paths")?;
    report.add(
        "Paths to 1,000 PEs over 10,000 links",
        "from the UPDATE to a packet",
        "ms",
        &times[1..],
        Some(Target::AtMost(100.0)),
    );
    Ok(())
}
