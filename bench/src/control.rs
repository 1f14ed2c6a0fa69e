//! The agent under a million routes: loading them, changing one, repairing all, and its memory.

use std::io::Write;
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use forwarder::proto::{self, change::Change};
use prost::Message;
use vpe_tests::traffic::udp_socket;
use vpe_tests::{Agent, Bed, Controller, Engine, Host, Process};

use crate::feed::{megabytes, prefix};
use crate::frames::MILLION;
use crate::report::{Report, Target::AtMost, percentile};
use crate::rig::on_cpu;

/// A `ReplaceStateRequest` whose state is already encoded, so that the client's work is not timed.
#[derive(Message)]
struct Replacement {
    #[prost(bytes = "vec", tag = "1")]
    state: Vec<u8>,
}

/// Each member is the last byte of a remote, and a label. The later ones stand by.
pub fn route(number: u32, sticky: bool, members: &[(u8, u32)]) -> proto::Route {
    let via = |((remote, label), priority): (&(u8, u32), u32)| proto::Via {
        remote: Some(format!("192.0.2.{remote}")),
        label: Some(*label),
        priority: (priority != 0).then_some(priority),
        ..Default::default()
    };
    let (address, len) = prefix(number);
    proto::Route {
        vrf: "red".into(),
        prefix: format!("{address}/{len}"),
        sticky: sticky.then_some(true),
        via: members.iter().zip(0..).map(via).collect(),
        ..Default::default()
    }
}

/// Seconds until the routes are forwarding and saved.
pub fn load(agent: &Agent, count: u32, route: impl Fn(u32) -> proto::Route) -> Result<f64> {
    let state = (0..count)
        .flat_map(|number| {
            proto::State { route: vec![route(number)], ..Default::default() }.encode_to_vec()
        })
        .collect();
    let Controller { runtime, channel } = Controller::new(agent);
    let (mut client, start) = (tonic::client::Grpc::new(channel), Instant::now());
    let _: tonic::Response<proto::UpdateResponse> = runtime.block_on(async {
        client.ready().await?;
        let path = "/vpe.v1.Forwarder/ReplaceState".try_into()?;
        anyhow::Ok(
            client
                .unary(
                    tonic::Request::new(Replacement { state }),
                    path,
                    tonic_prost::ProstCodec::default(),
                )
                .await?,
        )
    })?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(agent.status()["routes"] == count, "the routes are not all there");
    Ok(seconds)
}

/// MB of the agent and all of its tables: now, and at the agent's peak.
pub fn memory(agent: &Agent) -> Result<[f64; 2]> {
    let pid = agent.process.as_ref().context("there is no agent")?.0.id();
    let now = agent.megabytes()
        + agent.status()["table_bytes"].as_f64().context("there is no status")? / 1e6;
    Ok([now, now + megabytes(pid, "VmHWM")? - megabytes(pid, "VmRSS")?])
}

/// A host with the default capacities and no routes, its guest, and two remote hosts' sockets.
struct Network {
    host: Host,
    sender: UdpSocket,
    remotes: [UdpSocket; 2],
    _keep: (Bed, vpe_tests::Guest, [Host; 2]),
}

impl Network {
    fn new() -> Result<Self> {
        let bed = Bed::new(Engine::Xdp);
        let (mut host, others) = (bed.host(1), [2, 3].map(|number| bed.host(number)));
        let guest = host.guest("tap0", 1, 2);
        host.start(
            &[
                "host = { address = '192.0.2.1', fabric = ['eth0'] }\n".into(),
                Host::vrf("red", 100, 1),
                Host::port("tap0", "red", 1, 2),
            ]
            .concat(),
        );
        let remotes = others.each_ref().map(|other| udp_socket(&other.namespace, 6635));
        remotes.iter().try_for_each(|remote| remote.set_nonblocking(true))?;
        Ok(Self { sender: udp_socket(&guest, 0), host, remotes, _keep: (bed, guest, others) })
    }

    /// Milliseconds from the start of `change` until a packet for route `number` reaches a remote
    /// under `label`, and until `change` returns. The probes have a CPU of their own.
    fn time(
        &self,
        number: u32,
        (remote, label): (usize, u32),
        change: impl FnOnce() -> Result<()> + Send,
    ) -> Result<[f64; 2]> {
        let probe = || {
            let (start, mut datagram) = (Instant::now(), [0; 64]);
            while self.remotes.iter().any(|remote| remote.recv(&mut datagram).is_ok()) {}
            loop {
                ensure!(
                    start.elapsed() < Duration::from_secs(10),
                    "the change did not reach the packets"
                );
                self.sender.send_to(b"probe", (prefix(number).0, 9))?;
                while self.remotes[remote].recv(&mut datagram).is_ok() {
                    if u32::from_be_bytes([0, datagram[0], datagram[1], datagram[2]]) >> 4 == label
                    {
                        return Ok(Instant::now());
                    }
                }
                let _ = self.remotes[1 - remote].recv(&mut datagram);
                // Spinning would take one of two cores from the agent and its client.
                std::thread::sleep(Duration::from_micros(20));
            }
        };
        std::thread::scope(|scope| {
            let probing = scope.spawn(|| on_cpu(0, probe));
            std::thread::sleep(Duration::from_millis(1));
            let start = Instant::now();
            let returned = change().map(|()| start.elapsed())?;
            let seen = probing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok([seen - start, returned].map(|time| time.as_secs_f64() * 1e3))
        })
    }

    fn change_one_route(&self, report: &mut Report) -> Result<()> {
        let (controller, mut times) = (Controller::new(&self.host), [Vec::new(), Vec::new()]);
        let mut empty = Vec::new();
        let mut generation =
            self.host.status()["generation"].as_u64().context("there is no status")?;
        for turn in 0..2000 {
            let (number, label) = (turn * 499, 5000 + turn);
            let change = Change::PutRoute(route(number, false, &[(2, label), (3, label)]));
            let measured = self.time(number, (0, label), || {
                Ok(controller.apply(generation, [change]).map(|next| generation = next)?)
            })?;
            times.iter_mut().zip(measured).for_each(|(times, time)| times.push(time));
            std::thread::sleep(Duration::from_millis(1));
            let start = Instant::now();
            controller.apply(generation, [])?;
            empty.push(start.elapsed().as_secs_f64() * 1e3);
        }
        let case = "One route changed among 1M";
        report.add(case, "until it forwards, median", "ms", &[percentile(&times[0], 0.5)], None);
        report.add(
            case,
            "until it forwards, 99th percentile",
            "ms",
            &[percentile(&times[0], 0.99)],
            Some(AtMost(1.0)),
        );
        report.add(
            case,
            "until it is on the disk, 99th percentile",
            "ms",
            &[percentile(&times[1], 0.99)],
            None,
        );
        report.add(
            case,
            "an empty request, 99th percentile",
            "ms",
            &[percentile(&empty, 0.99)],
            None,
        );
        Ok(())
    }

    /// The failure is the loss of the underlay's route, so the time starts before its detection.
    fn fail_next_hop(&self, report: &mut Report) -> Result<()> {
        let mut ip = Process::spawn(
            self.host.namespace.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()),
        );
        let (mut commands, mut times) = (ip.0.stdin.take().context("ip has no input")?, Vec::new());
        for turn in 0..21 {
            let number = 1 + turn * 47_619;
            for (verb, remote) in [("add", 1), ("delete", 0)] {
                std::thread::sleep(Duration::from_millis(60));
                let [time, _] = self.time(number, (remote, 1000 + number % 1000), || {
                    Ok(writeln!(commands, "route {verb} unreachable 192.0.2.2")?)
                })?;
                times.extend((verb == "add").then_some(time));
            }
        }
        report.add(
            "The next hop under 1M routes fails",
            "until the standby forwards",
            "ms",
            &times,
            Some(AtMost(10.0)),
        );
        Ok(())
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    let (mut seconds, mut idle, mut last) = ([Vec::new(), Vec::new()], Vec::new(), None);
    for size in (0..6).map(|turn| turn % 2) {
        drop(last.take());
        let network = last.insert(Network::new()?);
        std::thread::sleep(Duration::from_millis(1100));
        idle.push(network.host.megabytes());
        seconds[size].push(load(&network.host, [MILLION / 10, MILLION][size], |n| {
            route(n, false, &[(2, 1000 + n % 1000), (3, 1000 + n % 1000)])
        })?);
    }
    report.add("An idle agent", "its own memory", "MB", &idle, Some(AtMost(30.0)));
    let case = "Routes loaded through the API";
    report.add(case, "100,000", "s", &seconds[0], None);
    report.add(case, "1M", "s", &seconds[1], Some(AtMost(3.0)));
    report.ratio(case, "1M / 100,000", &seconds[1], &seconds[0], Some(AtMost(12.0)));
    let network = last.context("there is no agent")?;
    std::thread::sleep(Duration::from_secs(2));
    network.change_one_route(report)?;
    network.fail_next_hop(report)
}
