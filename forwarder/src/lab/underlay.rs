//! A lab whose intent describes its underlay: a veth pair for each link, and BIRD's OSPF for the
//! ordinary routes. The switch then carries only BGP.

use std::fmt::Write;
use std::fs;

use anyhow::{Result, ensure};

use super::machines::{SWITCH, switch_port, tool};
use super::{Lab, processes, speakers};
use crate::intent::Intent;

const MANAGEMENT: &str = "mgmt0";

/// The name under which a host's BIRD is recorded, beside its agent.
pub fn igp_process(host: &str) -> String {
    format!("{host}.igp")
}

fn configuration(intent: &Intent, index: usize) -> String {
    let host = &intent.hosts[index];
    let mut interfaces = String::new();
    for (link, end) in intent
        .links
        .iter()
        .flat_map(|link| [(link, 0), (link, 1)])
        .filter(|(link, end)| link.ends[*end] == index)
    {
        let _ = writeln!(
            interfaces,
            "interface \"{}\" {{ type ptp; hello 1; dead 10; retransmit 2; cost {}; }};",
            link.interfaces[end], link.metric
        );
    }
    // A PE carries no transit. Only the routers' own addresses are installed, so that a link's
    // far end is reached over that link or not at all.
    format!(
        "router id {0};\nlog stderr {{ error, fatal, bug }};\nprotocol device {{ scan time 10; }}\n\
         protocol kernel {{ merge paths on; ipv4 {{ export filter {{ if net.len != 32 || net = {0}/32 then reject; krt_prefsrc = {0}; accept; }}; }}; }}\n\
         protocol ospf v2 {{ ecmp yes; stub router {1}; area 0 {{ stubnet {0}/32; {interfaces} }}; }}\n",
        host.settings.address,
        if host.router { "no" } else { "yes" },
    )
}

pub fn create(lab: &Lab, intent: &Intent) -> Result<()> {
    ensure!(
        tool("bird").arg("--version").output().is_ok(),
        "a lab with [[link]] runs BIRD for its OSPF; install bird2"
    );
    let controller =
        intent.bgp.iter().flat_map(|peering| &peering.controller).map(|(address, _)| *address);
    let managers: Vec<_> =
        speakers::reflectors(intent).map(|(_, address)| address).chain(controller).collect();
    for host in &intent.hosts {
        lab.connect(&host.name, MANAGEMENT, SWITCH, &switch_port(host))?;
        lab.ip(SWITCH, &format!("link set dev {} master br0", switch_port(host)))?;
        let routes: String = managers
            .iter()
            .map(|address| {
                format!("\nroute replace {address} dev {MANAGEMENT} src {}", host.settings.address)
            })
            .collect();
        lab.ip(&host.name, &format!("address replace {} dev lo{routes}", host.settings.address))?;
        lab.sysctl(&host.name, &[("ipv4/ip_forward", if host.router { "1" } else { "0" })])?;
    }
    for link in &intent.links {
        let names = link.ends.map(|end| &*intent.hosts[end].name);
        lab.connect(names[0], &link.interfaces[0], names[1], &link.interfaces[1])?;
        for (end, name) in names.into_iter().enumerate() {
            lab.ip(
                name,
                &format!(
                    "address replace {} peer {} dev {}",
                    link.addresses[end],
                    link.addresses[1 - end],
                    link.interfaces[end]
                ),
            )?;
        }
    }
    for (index, host) in intent.hosts.iter().enumerate() {
        let (process, text) = (igp_process(&host.name), configuration(intent, index));
        let [file, socket] =
            ["conf", "ctl"].map(|kind| lab.folder.join(format!("{process}.{kind}")));
        if fs::read_to_string(&file).ok().as_ref() != Some(&text) {
            fs::write(&file, text)?;
            processes::hang_up(lab, &process);
        }
        processes::start(
            lab,
            &process,
            lab.command(&host.name, "bird").arg("-f").arg("-c").arg(file).arg("-s").arg(socket),
        )?;
    }
    Ok(())
}
