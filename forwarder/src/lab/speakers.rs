//! The BGP speakers of a lab that are not ours: GoBGP as each route reflector, and in each
//! service instance that announces its pool.

use std::fs;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::machines::{feed, tool};
use super::{Lab, processes};
use crate::intent::{Instance, Intent, Peering, SERVICE_LINKS};

const FAMILIES: [&str; 8] = [
    "rtc",
    "l3vpn-ipv4-unicast",
    "l3vpn-ipv6-unicast",
    "l2vpn-evpn",
    "ipv4-flowspec",
    "ipv6-flowspec",
    "l3vpn-ipv4-flowspec",
    "l3vpn-ipv6-flowspec",
];

/// The machine and address of each reflector.
pub fn reflectors(intent: &Intent) -> impl Iterator<Item = (String, IpAddr)> {
    let addresses = intent.bgp.iter().flat_map(|peering| &peering.reflectors);
    addresses.zip(1..).map(|(address, number)| (format!("lab.reflector{number}"), *address))
}

fn families(names: &[&str]) -> Value {
    names.iter().map(|name| json!({ "config": { "afi-safi-name": name }, "mp-graceful-restart": { "config": { "enabled": true } } })).collect()
}

/// Starts GoBGP, or has it read its configuration again.
fn run(lab: &Lab, machine: &str, asn: u32, id: String, neighbors: Vec<Value>) -> Result<()> {
    ensure!(
        tool("gobgpd").arg("--version").output().is_ok(),
        "this lab runs GoBGP; install gobgpd"
    );
    let path = lab.folder.join(format!("{machine}.json"));
    let text =
        json!({ "global": { "config": { "as": asn, "router-id": id } }, "neighbors": neighbors })
            .to_string();
    if fs::read_to_string(&path).ok().as_ref() != Some(&text) {
        fs::write(&path, text)?;
        processes::hang_up(lab, machine);
    }
    let arguments =
        ["--pprof-disable", "--api-hosts=127.0.0.1:50051", "--config-type=json", "--config-file"];
    processes::start(lab, machine, lab.command(machine, "gobgpd").args(arguments).arg(path))
}

fn reflect(
    lab: &Lab,
    intent: &Intent,
    peering: &Peering,
    number: usize,
    machine: &str,
) -> Result<()> {
    let id = format!("198.51.100.{}", number + 1);
    let hosts = intent
        .hosts
        .iter()
        .filter(|host| !host.router)
        .map(|host| host.settings.address)
        .filter(|_| intent.hosts_speak_bgp());
    let client = |address: IpAddr| {
        json!({
            "config": { "neighbor-address": address, "peer-as": peering.asn(), "auth-password": peering.password().unwrap_or_default() },
            "transport": { "config": { "passive-mode": true } },
            "route-reflector": { "config": { "route-reflector-client": true, "route-reflector-cluster-id": id } },
            "graceful-restart": { "config": { "enabled": true } },
            "afi-safis": families(&FAMILIES),
        })
    };
    let clients =
        hosts.chain(peering.controller.as_ref().map(|(address, _)| *address)).map(client).collect();
    run(lab, machine, peering.asn(), id, clients)
}

fn announce(lab: &Lab, instance: &Instance, asn: u32, peer_asn: u32) -> Result<()> {
    let [gateway, own] = SERVICE_LINKS[1];
    let host = json!({
        "config": { "neighbor-address": gateway, "peer-as": peer_asn },
        "timers": { "config": { "connect-retry": 1 } },
        "afi-safis": families(&["ipv4-unicast", "ipv6-unicast"]),
    });
    run(lab, &instance.name, asn, own.to_string(), vec![host])?;
    let deadline = Instant::now() + Duration::from_secs(10);
    for pool in &instance.pool {
        let family = if pool.is_ipv6() { "ipv6" } else { "ipv4" };
        let add = || {
            feed(
                lab.command(&instance.name, "gobgp").args([
                    "global",
                    "rib",
                    "add",
                    "-a",
                    family,
                    &pool.to_string(),
                ]),
                "",
            )
        };
        while add().is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
        add().with_context(|| format!("{} cannot announce its pool", instance.name))?;
    }
    Ok(())
}

pub fn start_reflectors(lab: &Lab, intent: &Intent) -> Result<()> {
    let Some(peering) = &intent.bgp else { return Ok(()) };
    reflectors(intent)
        .enumerate()
        .try_for_each(|(number, (machine, _))| reflect(lab, intent, peering, number, &machine))
}

pub fn start_instances(lab: &Lab, intent: &Intent) -> Result<()> {
    for service in &intent.services {
        if let Some((asn, peering)) = service.asn.zip(intent.bgp.as_ref()) {
            service
                .instances
                .iter()
                .try_for_each(|instance| announce(lab, instance, asn, peering.asn()))?;
        }
    }
    Ok(())
}
