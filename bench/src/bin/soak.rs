//! Route churn, port churn and agent kills under traffic.
//!
//! Two tenants have the same addresses on two hosts. Every datagram carries its tenant's name.
//! Host 1's agent is killed again and again; host 2's lives throughout, so that a leak would show.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use forwarder::proto::{self, change::Change};
use nix::sys::signal::Signal;
use vpe_tests::traffic::{datagrams, pings, udp_socket};
use vpe_tests::{Bed, Controller, Engine, Guest, Host, eventually};

const TENANTS: [&str; 2] = ["red", "blue"];
const PORT: u16 = 7000;
/// The guest that comes and goes, in either tenant, has this number in its host's subnet.
const VISITOR: u8 = 9;

#[derive(Parser)]
#[command(bin_name = "cargo xtask soak")]
struct Arguments {
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(30..=86_400))]
    seconds: u64,
}

#[derive(Default)]
struct Tally {
    /// Of the untouched flows.
    sent: AtomicU64,
    received: AtomicU64,
    to_visitors: AtomicU64,
    strays: AtomicU64,
}

fn host_file(host: &Host) -> String {
    let (own, other) = (host.number, 3 - host.number);
    let tenant = |(name, label): (&str, u32)| {
        let member =
            |encap| format!("{{ remote = '192.0.2.{other}', label = {label}, encap = '{encap}' }}");
        let routes = Host::routes(
            name,
            other,
            &format!("sticky = true\nvia = [{}, {}]", member("mpls-udp"), member("mpls-gre")),
        );
        Host::vrf(name, label, own) + &routes + &Host::port(name, name, own, 2)
    };
    host.head("bfd = true") + &TENANTS.into_iter().zip([100, 200]).map(tenant).collect::<String>()
}

/// To the tenant's other guest on 16 flows, and to whichever visitor is on that guest's host.
fn send(
    guest: &Guest,
    tenant: &str,
    subnet: u8,
    tally: &Tally,
    running: &AtomicBool,
) -> Result<()> {
    let sockets: Vec<UdpSocket> = (0..16).map(|_| udp_socket(guest, 0)).collect();
    for (socket, turn) in sockets.iter().cycle().zip(0_u64..).take_while(|_| running.load(Relaxed))
    {
        socket.send_to(tenant.as_bytes(), (IpAddr::from([10, 0, subnet, 2]), PORT))?;
        tally.sent.fetch_add(1, Relaxed);
        if turn % 5 == 0 {
            socket.send_to(tenant.as_bytes(), (IpAddr::from([10, 0, subnet, VISITOR]), PORT))?;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn sort(datagram: &[u8], tenant: &str, own: &AtomicU64, tally: &Tally) {
    if datagram == tenant.as_bytes() { own } else { &tally.strays }.fetch_add(1, Relaxed);
}

/// Replaces 2,000 routes of one tenant, some of them just beside the untouched flows' addresses,
/// and has a visitor join that tenant on a new interface and leave again.
fn churn(host: &Host, turn: u32, tally: &Tally) -> Result<()> {
    let (tenant, other, controller) =
        (TENANTS[turn as usize % 2], 3 - host.number, Controller::new(host));
    let route = |n: u32| {
        let prefix = if n < 100 {
            format!("10.0.{other}.{}/32", 10 + (n + turn) % 200)
        } else {
            format!("20.{}.{}.0/24", (n + turn * 7) % 64, n / 64 + turn % 32)
        };
        let via = proto::Via {
            remote: Some(format!("192.0.2.{other}")),
            label: Some(1000 + (n + turn) % 5000),
            ..Default::default()
        };
        proto::Route {
            vrf: tenant.into(),
            prefix,
            sticky: Some(n.is_multiple_of(3)),
            via: vec![via],
            ..Default::default()
        }
    };
    let generation = controller
        .replace(proto::State { route: (0..2000).map(route).collect(), ..Default::default() })?;

    let visitor = host.guest("visitor", host.number, VISITOR);
    let socket = udp_socket(&visitor, PORT);
    let port = proto::Port {
        name: "visitor".into(),
        vrf: tenant.into(),
        addresses: vec![visitor.addresses[0].to_string()],
        ..Default::default()
    };
    let generation = controller.apply(
        generation,
        (1000..1200).map(|n| Change::PutRoute(route(n + 5000))).chain([Change::PutPort(port)]),
    )?;
    std::thread::sleep(Duration::from_millis(200));
    controller.apply(generation, [Change::DeletePort("visitor".into())])?;
    socket.set_read_timeout(Some(Duration::from_millis(20)))?;
    datagrams(&socket)
        .iter()
        .for_each(|(_, datagram)| sort(datagram, tenant, &tally.to_visitors, tally));
    host.namespace.sh("ip link delete visitor");
    Ok(())
}

/// Returns the number of turns and of kills, and the surviving agent's MB at each turn.
fn disturb(hosts: &mut [Host; 2], seconds: u64, tally: &Tally) -> Result<(u32, u32, Vec<f64>)> {
    let (start, mut turns, mut kills, mut memory) = (Instant::now(), 0, 0, Vec::new());
    while start.elapsed().as_secs() < seconds {
        hosts.iter().try_for_each(|host| churn(host, turns, tally))?;
        memory.push(hosts[1].megabytes());
        turns += 1;
        if turns % 7 == 0 {
            hosts[0].agent().stop(if kills % 4 == 3 { Signal::SIGTERM } else { Signal::SIGKILL });
            std::thread::sleep(Duration::from_millis(u64::from(kills % 5) * 400));
            hosts[0].agent().run(&[]);
            kills += 1;
            println!(
                "{:4} s: {turns} turns, {kills} kills, {:.1} MB",
                start.elapsed().as_secs(),
                hosts[1].megabytes()
            );
        }
    }
    Ok((turns, kills, memory))
}

fn main() -> Result<()> {
    let (Arguments { seconds }, bed) = (Arguments::parse(), Bed::new(Engine::Xdp));
    let mut hosts = [1, 2].map(|number| bed.host(number));
    let guests = hosts.each_ref().map(|host| {
        TENANTS.map(|tenant| (host.guest(tenant, host.number, 2), tenant, 3 - host.number))
    });
    hosts.iter_mut().for_each(|host| host.start(&host_file(host)));
    guests.as_flattened().iter().for_each(|(guest, _, other)| {
        eventually("the tenants meet", || pings(guest, format_args!("10.0.{other}.2")))
    });

    let (tally, running) = (&Tally::default(), &AtomicBool::new(true));
    let receivers: Vec<_> = guests
        .as_flattened()
        .iter()
        .map(|(guest, tenant, _)| (udp_socket(guest, PORT), *tenant))
        .collect();
    let (turns, kills, memory) = std::thread::scope(|scope| {
        for (socket, tenant) in &receivers {
            scope.spawn(move || {
                let mut datagram = [0; 16];
                while socket
                    .recv(&mut datagram)
                    .map(|len| sort(&datagram[..len], tenant, &tally.received, tally))
                    .is_ok()
                    || running.load(Relaxed)
                {}
            });
        }
        let senders: Vec<_> = guests
            .as_flattened()
            .iter()
            .map(|(guest, tenant, other)| {
                scope.spawn(|| send(guest, tenant, *other, tally, running))
            })
            .collect();
        // A panic must end the threads too.
        let disturbed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            disturb(&mut hosts, seconds, tally)
        }));
        running.store(false, Relaxed);
        senders.into_iter().try_for_each(|sender| {
            sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        disturbed.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;

    let [sent, received, to_visitors, strays] =
        [&tally.sent, &tally.received, &tally.to_visitors, &tally.strays]
            .map(|count| count.load(Relaxed));
    let quarter = |number: usize| {
        memory
            .chunks(memory.len().div_ceil(4))
            .nth(number)
            .map_or(f64::NAN, |part| part.iter().sum::<f64>() / part.len() as f64)
    };
    println!("{turns} turns of churn on each host, and {kills} kills, in {seconds} s");
    println!(
        "untouched flows: {received} of {sent} arrived; visitors got {to_visitors}; in a wrong VRF: {strays}"
    );
    println!(
        "the surviving agent: {:.1} MB in the second quarter, {:.1} MB in the last",
        quarter(1),
        quarter(3)
    );
    ensure!(strays == 0, "packets reached the wrong VRF");
    ensure!(received == sent, "untouched flows lost packets");
    ensure!(kills != 0 && to_visitors != 0, "the run disturbed too little to show anything");
    ensure!(quarter(3) <= 1.05 * quarter(1), "memory has grown");
    Ok(())
}
