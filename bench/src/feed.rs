//! How long `vpe`, GoBGP and FRR take over the same feed of VPNv4 routes.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vpe_tests::traffic::udp_socket;
use vpe_tests::{Bed, Engine, Namespace, Speaker, eventually};

use crate::report::{Report, Target};

const ROUTES: u32 = 1_000_000;
/// Each has its own RD, next hop and label.
const PES: u32 = 1000;
const ROUTES_PER_UPDATE: usize = 250;
const ROUNDS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(300);

/// Distinct /24 to /32 prefixes.
pub fn prefix(number: u32) -> (Ipv4Addr, u8) {
    (Ipv4Addr::from_bits(vpe_bench_ebpf::scattered(number)), 24 + (number % 9) as u8)
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn update(attributes: &[u8]) -> Vec<u8> {
    message(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), attributes].concat())
}

fn next_hop(pe: u32) -> [u8; 4] {
    (Ipv4Addr::new(198, 18, 0, 1).to_bits() + pe).to_be_bytes()
}

/// Route `n` is from PE `n % PES`. All have the target 65000:1, and MPLS-over-UDP.
fn feed() -> Vec<u8> {
    let others = [
        &[0x40, 1, 1, 0, 0x40, 2, 0, 0x40, 5, 4, 0, 0, 0, 100, 0xc0, 16, 16][..],
        &0x0002_fde8_0000_0001_u64.to_be_bytes(),
        &0x030c_0000_0000_000d_u64.to_be_bytes(),
    ];
    let mut bytes = Vec::new();
    for pe in 0..PES {
        for numbers in
            (pe..ROUTES).step_by(PES as usize).collect::<Vec<_>>().chunks(ROUTES_PER_UPDATE)
        {
            let mut reach = [&[0, 1, 128, 12][..], &[0; 8], &next_hop(pe), &[0]].concat();
            for (address, len) in numbers.iter().copied().map(prefix) {
                let label = ((1000 + pe) << 4 | 1).to_be_bytes();
                reach.extend(
                    [
                        &[88 + len],
                        &label[1..],
                        &[0, 1],
                        &next_hop(pe),
                        &[0, 1],
                        &address.octets()[..len.div_ceil(8).into()],
                    ]
                    .concat(),
                );
            }
            bytes.extend(update(
                &[&others.concat()[..], &[0x90, 14], &(reach.len() as u16).to_be_bytes(), &reach]
                    .concat(),
            ));
        }
    }
    [bytes, update(&[0x80, 15, 3, 0, 1, 128])].concat()
}

/// A session from 192.0.2.2 to 192.0.2.1, with a hold time that outlasts the run.
pub fn session(sender: &Namespace, families: &[[u8; 3]]) -> Result<TcpStream> {
    let capabilities = families.iter().flat_map(|[high, low, safi]| [1, 4, *high, *low, 0, *safi]);
    let capabilities: Vec<u8> = capabilities.chain([65, 4, 0, 0, 0xfd, 0xe8]).collect();
    let len = capabilities.len() as u8;
    let open =
        [&[4, 0xfd, 0xe8, 0x0e, 0x10, 192, 0, 2, 2, len + 2, 2, len][..], &capabilities].concat();
    let attempt = || -> Result<TcpStream> {
        let mut stream = sender.enter(|| TcpStream::connect("192.0.2.1:179"))?;
        stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        stream.write_all(&[message(1, &open), message(4, &[])].concat())?;
        loop {
            let mut header = [0; 19];
            stream.read_exact(&mut header)?;
            stream.read_exact(&mut vec![
                0;
                usize::from(u16::from_be_bytes([
                    header[16], header[17]
                ])) - 19
            ])?;
            ensure!(header[18] != 3, "the session was refused");
            if header[18] == 4 {
                return Ok(stream);
            }
        }
    };
    let mut stream = None;
    eventually("the session comes up", || {
        stream = attempt().ok();
        stream.is_some()
    });
    stream.context("no session")
}

/// Sends the feed, and asks `done` at every `interval`. Returns when the last question that was
/// answered with no was asked, and when the yes came.
fn race(
    mut stream: TcpStream,
    feed: &[u8],
    interval: Duration,
    mut done: impl FnMut() -> bool,
) -> Result<([f64; 2], TcpStream)> {
    let (start, mut not_yet) = (Instant::now(), Duration::ZERO);
    stream.write_all(feed)?;
    loop {
        let asked = start.elapsed();
        if done() {
            return Ok(([not_yet, start.elapsed()].map(|time| time.as_secs_f64()), stream));
        }
        ensure!(asked < PATIENCE, "the routes were not all taken in {PATIENCE:?}");
        not_yet = asked;
        std::thread::sleep(interval);
    }
}

/// A field of `/proc/PID/status`, in MB.
pub fn megabytes(pid: u32, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| {
        line.strip_prefix(field)?.trim_matches([':', ' ', '\t', 'k', 'B']).parse::<f64>().ok()
    });
    Ok(value.with_context(|| format!("no {field}"))? * 1024.0 / 1e6)
}

/// Seconds, and megabytes at the peak.
type Run = [f64; 2];

/// Its time runs until all the routes are in the tables, and its memory includes the maps.
fn vpe(feed: &[u8]) -> Result<Run> {
    let bed = Bed::new(Engine::Xdp);
    let (mut host, sender) = (bed.host(1), bed.host(2).namespace);
    host.namespace.sh("ip route add 198.18.0.0/16 via 192.0.2.2");
    let guest = host.guest("tap0", 1, 2);
    host.start(
        "host = { address = '192.0.2.1', fabric = ['eth0'] }\nbgp = { asn = 65000, hold_time = 3600, neighbor = [{ address = '192.0.2.2', asn = 65000, passive = true }] }\n\
         vrf = [{ name = 'red', gateways = ['10.0.1.1/24'], import = ['65000:1'] }]\nport = [{ name = 'tap0', vrf = 'red', addresses = ['10.0.1.2'] }]",
    );
    let status = || host.status();
    let ([_, seconds], _open) =
        race(session(&sender, &[[0, 1, 128]])?, feed, Duration::from_millis(50), || {
            let status = status();
            status["routes"] == ROUTES && status["forwarding"] == true
        })?;

    let (wire, socket) = (bed.wire(1), udp_socket(&guest, 0));
    let samples: Vec<u32> = (0..ROUTES).rev().step_by(997).collect();
    socket.send_to(b"first", (prefix(0).0, 9))?;
    wire.frames();
    samples.iter().try_for_each(|number| {
        socket.send_to(&number.to_be_bytes(), (prefix(*number).0, 9)).map(drop)
    })?;
    let right = |frame: &&Vec<u8>| {
        let number = frame.last_chunk().map_or(0, |last| u32::from_be_bytes(*last));
        frame.len() == 78
            && frame[30..34] == next_hop(number % PES)
            && frame[42..45] == ((1000 + number % PES) << 4 | 1).to_be_bytes()[1..]
    };
    let forwarded = wire.frames().iter().filter(right).count();
    ensure!(
        forwarded == samples.len(),
        "{forwarded} of {} samples went to the right PE and label",
        samples.len()
    );

    Ok([seconds, crate::control::memory(&host)?[1]])
}

/// A peer's time runs only until the last moment at which it was known to lack a route.
fn peer(feed: &[u8], frr: bool) -> Result<Run> {
    let bed = Bed::new(Engine::Xdp);
    let [own, sender] = [1, 2].map(|number| bed.host(number).namespace);
    let speaker = if frr {
        let config = "router bgp 65000\n bgp router-id 192.0.2.1\n no bgp default ipv4-unicast\n neighbor 192.0.2.2 remote-as 65000\n neighbor 192.0.2.2 passive\n\
                      neighbor 192.0.2.2 timers 1200 3600\n address-family ipv4 vpn\n  neighbor 192.0.2.2 activate\n";
        Speaker::frr(&own, config)
    } else {
        let mut neighbor = Speaker::gobgp_neighbor("192.0.2.2", 65000, &["l3vpn-ipv4-unicast"]);
        neighbor["timers"]["config"] = json!({ "hold-time": 3600, "keepalive-interval": 1200 });
        neighbor["transport"] = json!({ "config": { "passive-mode": true } });
        Speaker::gobgp(&own, 65000, 1, vec![neighbor])
    };
    let received = || {
        let (text, path) = match frr {
            true => {
                (speaker.vtysh("show bgp ipv4 vpn summary json").into(), "/peers/192.0.2.2/pfxRcd")
            }
            false => (
                own.try_sh("gobgp --json neighbor 192.0.2.2").stdout,
                "/afi_safis/0/state/received",
            ),
        };
        serde_json::from_slice::<Value>(&text)
            .is_ok_and(|answer| answer.pointer(path).is_some_and(|count| *count == ROUTES))
    };
    // GoBGP walks its table to count it, so it is asked less often.
    let ([seconds, _], _open) = race(
        session(&sender, &[[0, 1, 128]])?,
        feed,
        Duration::from_millis(if frr { 100 } else { 1000 }),
        received,
    )?;
    Ok([seconds, megabytes(speaker.process.0.id(), "VmHWM")?])
}

/// `with_peers` adds FRR and GoBGP, which take minutes.
pub fn run(report: &mut Report, with_peers: bool) -> Result<()> {
    let (feed, mut runs) = (feed(), [const { Vec::new() }; 3]);
    for _ in 0..ROUNDS {
        runs[0].push(vpe(&feed)?);
        for (runs, frr) in runs[1..].iter_mut().zip([true, false]).filter(|_| with_peers) {
            runs.push(peer(&feed, frr)?);
        }
    }
    let [seconds, megabytes] = [0, 1].map(|column| {
        runs.each_ref().map(|runs| runs.iter().map(|run| run[column]).collect::<Vec<f64>>())
    });
    let (case, names) =
        ("1M VPNv4 routes from 1,000 PEs", ["vpe, forwarding", "FRR, received", "GoBGP, received"]);
    for contender in 0..if with_peers { 3 } else { 1 } {
        report.add(case, names[contender], "s", &seconds[contender], None);
        report.add(
            case,
            names[contender],
            "MB",
            &megabytes[contender],
            (contender == 0).then_some(Target::AtMost(600.0)),
        );
    }
    if with_peers {
        let faster: Vec<f64> = seconds[1].iter().zip(&seconds[2]).map(|(a, b)| a.min(*b)).collect();
        report.ratio(
            case,
            "vpe / the faster peer",
            &seconds[0],
            &faster,
            Some(Target::AtMost(1.0)),
        );
    }
    Ok(())
}
