//! One TCP stream between guests with their default offloads, over a fabric that carries only
//! frames of its MTU.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vpe_tests::traffic::connect;
use vpe_tests::{Agent, Engine, Guest, Host, Namespace, Wire};

use crate::report::{Report, Target, percentile};
use crate::rig::on_cpu;

const ROUNDS: usize = 9;

struct Pair {
    ends: [TcpStream; 2],
    _keep: ([Namespace; 2], [Guest; 2], Vec<Agent>),
}

/// The kernel keeps checksum offload and GRO on the fabric, and its UDP checksums, which GRO needs.
fn pair(vpe: bool) -> Result<Pair> {
    let (hosts, mut agents) = ([Namespace::new(), Namespace::new()], Vec::new());
    hosts[0].connect("eth0", &hosts[1], "eth0");
    let guests = [1, 2].map(|own: u8| {
        let (host, guest, other) = (&hosts[usize::from(own) - 1], Namespace::new(), 3 - own);
        host.connect("tap0", &guest, "eth0");
        host.sh(&format!("ip address add 192.0.2.{own}/24 dev eth0; ethtool -K eth0 tso off tx-udp_tnl-segmentation off tx-udp_tnl-csum-segmentation off tx-gre-segmentation off gro on"));
        guest.sh("ip link set eth0 mtu 1450");
        if vpe {
            let route = Host::routes("red", other, &format!("via = [{{ remote = '192.0.2.{other}', label = 100 }}]"));
            let file = [format!("host = {{ address = '192.0.2.{own}', fabric = ['eth0'] }}\n"), Host::vrf("red", 100, own), route, Host::port("tap0", "red", own, 2)];
            agents.push(Agent::start(host, Engine::Xdp, &file.concat()));
        } else {
            host.sh(&format!(
                "echo 1 > /proc/sys/net/ipv4/ip_forward; ip address add 10.0.{own}.1/24 dev tap0
                 ip link add vxlan0 up type vxlan id 100 remote 192.0.2.{other} local 192.0.2.{own} dstport 4789 nolearning udpcsum dev eth0
                 ip address add 172.16.0.{own}/24 dev vxlan0; ip route add 10.0.{other}.0/24 via 172.16.0.{other}"
            ));
        }
        Guest::configure(guest, own, 2)
    });
    let (ends, wire) =
        (connect(&guests[0], &guests[1], guests[1].addresses[0]), Wire::open(&hosts[0], "eth0"));
    // What the sender's side of the fabric sees going out is what a NIC would get.
    (&ends[0]).write_all(&[0; 60_000]).and_then(|()| (&ends[1]).read_exact(&mut [0; 60_000]))?;
    ensure!(
        wire.frames().iter().map(Vec::len).max().is_some_and(|len| (1400..=1514).contains(&len)),
        "the fabric does not carry frames of its MTU"
    );
    ends.iter().try_for_each(|end| end.set_nodelay(true))?;
    Ok(Pair { ends, _keep: (hosts, guests, agents) })
}

impl Pair {
    /// Runs the two ends on two CPUs.
    fn both<T: Send>(
        &self,
        client: impl FnOnce(&TcpStream) -> Result<T> + Send,
        server: impl FnOnce(&TcpStream) -> Result<()> + Send,
    ) -> Result<T> {
        std::thread::scope(|scope| {
            let serving = scope.spawn(|| on_cpu(1, || server(&self.ends[1])));
            let result = on_cpu(0, || client(&self.ends[0]));
            serving.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(result)
        })
    }

    /// The last byte is a one, and is answered.
    fn gigabits(&self) -> Result<f64> {
        let client = |mut stream: &TcpStream| {
            let (start, block, mut bytes) = (Instant::now(), vec![0; 1 << 17], 0);
            while start.elapsed() < Duration::from_millis(600) {
                bytes += stream.write(&block)?;
            }
            stream.write_all(&[1]).and_then(|()| stream.read_exact(&mut [0]))?;
            Ok(bytes as f64 * 8e-9 / start.elapsed().as_secs_f64())
        };
        self.both(client, |mut stream| {
            let mut block = vec![0; 1 << 17];
            while stream.read(&mut block)?.checked_sub(1).is_some_and(|last| block[last] == 0) {}
            Ok(stream.write_all(&[1])?)
        })
    }

    fn round_trip(&self) -> Result<f64> {
        const TRIPS: usize = 2000;
        let client = |mut stream: &TcpStream| {
            let mut trip = |_| {
                let start = Instant::now();
                stream
                    .write_all(&[0])
                    .and_then(|()| stream.read_exact(&mut [0]))
                    .map(|()| start.elapsed().as_secs_f64() * 1e6)
            };
            Ok(percentile(&(0..TRIPS).map(&mut trip).collect::<Result<Vec<_>, _>>()?, 0.5))
        };
        self.both(client, |mut stream| {
            Ok((0..TRIPS).try_for_each(|_| {
                stream.read_exact(&mut [0]).and_then(|()| stream.write_all(&[0]))
            })?)
        })
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    let (pairs, case) = ([pair(true)?, pair(false)?], "One TCP stream between guests");
    type Measure = fn(&Pair) -> Result<f64>;
    for (unit, measure, what, target) in [
        ("Gb/s", Pair::gigabits as Measure, "rate", Target::AtLeast(1.1)),
        ("us", Pair::round_trip, "round trip", Target::AtMost(1.0)),
    ] {
        let mut values = [Vec::new(), Vec::new()];
        for contender in (0..2 * ROUNDS).map(|turn| turn % 2) {
            values[contender].push(measure(&pairs[contender])?);
        }
        ["vpe", "kernel VXLAN"].iter().zip(&values).for_each(|(name, values)| {
            report.add(case, &format!("{name}, {what}"), unit, values, None)
        });
        report.ratio(
            case,
            &format!("vpe / kernel VXLAN, {what}"),
            &values[0],
            &values[1],
            Some(target),
        );
    }
    Ok(())
}
