//! The namespaces of a lab, and what is inside each. Names in an intent are plain words, so they
//! are safe in the scripts that `ip` and `nft` read.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};

use super::{Lab, NAMESPACES, carry_on};
use crate::intent::{Guest, Instance, Intent, SERVICE_LINKS, SIDES, Service, ServiceKind};
use crate::state::types::Prefix;

/// No name in an intent has a dot.
pub const SWITCH: &str = "lab.switch";

/// Other users' PATH, which sudo may keep, lacks the administrator's folders.
pub fn tool(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

/// Runs a program with `script` as its input, and returns what it prints.
pub fn feed(command: &mut Command, script: &str) -> Result<String> {
    // Ctrl-C must not cut short the commands that clean up after it.
    let child = command
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = child.context("cannot run `ip`; install iproute2")?;
    let _ = child.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{}\nwhile running:\n{script}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

pub fn ip(namespace: Option<&str>, script: &str) -> Result<()> {
    let mut command = tool("ip");
    feed(
        command.args(namespace.iter().flat_map(|name| ["-netns", name])).args(["-batch", "-"]),
        script,
    )
    .map(drop)
}

impl Lab {
    /// Runs `work` on a thread in a machine. Sockets that it opens stay there.
    pub(super) fn inside<T: Send>(
        &self,
        machine: &str,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let namespace = fs::File::open(Path::new(NAMESPACES).join(self.namespace(machine)))?;
        let entered = || {
            setns(&namespace, CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| work())
        };
        std::thread::scope(|scope| scope.spawn(entered).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub(super) fn ip(&self, machine: &str, script: &str) -> Result<()> {
        ip(Some(&self.namespace(machine)), script)
            .with_context(|| format!("cannot set {machine} up"))
    }

    /// Settings that this kernel lacks need no setting.
    pub(super) fn sysctl(&self, machine: &str, settings: &[(&str, &str)]) -> Result<()> {
        let existing =
            settings.iter().map(|(key, value)| (Path::new("/proc/sys/net").join(key), value));
        self.inside(machine, || {
            Ok(existing
                .filter(|(path, _)| path.exists())
                .try_for_each(|(path, value)| fs::write(path, value))?)
        })
    }

    /// Returns whether the machine is new.
    fn add(&self, machine: &str) -> Result<bool> {
        carry_on()?;
        if Path::new(NAMESPACES).join(self.namespace(machine)).exists() {
            return Ok(false);
        }
        ip(None, &format!("netns add {}", self.namespace(machine)))?;
        let quiet = [
            ("ipv6/conf/default/accept_dad", "0"),
            ("ipv6/conf/default/accept_ra", "0"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
        ];
        self.sysctl(
            machine,
            &[
                &quiet[..],
                &[
                    ("bridge/bridge-nf-call-iptables", "0"),
                    ("bridge/bridge-nf-call-ip6tables", "0"),
                ],
            ]
            .concat(),
        )?;
        self.ip(machine, "link set lo up").map(|()| true)
    }

    fn has_interface(&self, machine: &str, interface: &str) -> Result<bool> {
        self.inside(machine, || Ok(nix::net::if_::if_nametoindex(interface).is_ok()))
    }

    /// Every other address is on the link, whatever it is.
    fn give_address(&self, machine: &str, interface: &str, address: IpAddr) -> Result<()> {
        let all = if address.is_ipv6() { "::/0" } else { "0.0.0.0/0" };
        self.ip(
            machine,
            &format!(
                "address replace {address} dev {interface}\nroute replace {all} dev {interface}"
            ),
        )
    }

    fn join_switch(
        &self,
        machine: &str,
        interface: &str,
        address: IpAddr,
        port: &str,
    ) -> Result<()> {
        self.give_address(machine, interface, address)?;
        self.ip(SWITCH, &format!("link set dev {port} master br0"))
    }

    /// Joins an interface of `machine` to one of `other`. If they are joined to something else,
    /// as when a guest has moved, the far end moves.
    pub(super) fn connect(
        &self,
        machine: &str,
        interface: &str,
        other: &str,
        far: &str,
    ) -> Result<()> {
        if self.has_interface(machine, interface)? && self.has_interface(other, far)? {
            return Ok(());
        }
        for (machine, interface) in [(machine, interface), (other, far)] {
            if self.has_interface(machine, interface)? {
                self.ip(machine, &format!("link delete dev {interface}"))?;
            }
        }
        self.ip(
            machine,
            &format!(
                "link add name {interface} up type veth peer name {far} netns {}",
                self.namespace(other)
            ),
        )?;
        self.ip(other, &format!("link set dev {far} up"))
    }
}

pub fn machine_of(guest: &Guest) -> &str {
    guest.machine.as_ref().unwrap_or(&guest.name)
}

/// A port of the switch; the host's name may be too long for one.
pub fn switch_port(host: &crate::intent::Host) -> String {
    format!("h{:010x}", host.name.stable_hash() >> 24)
}

/// Creates what is missing, and returns the names of all the machines.
pub fn create(lab: &Lab, intent: &Intent) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::from([SWITCH.to_owned()]);
    if lab.add(SWITCH)? {
        lab.ip(SWITCH, "link add br0 up type bridge mcast_snooping 0")?;
    }
    for host in &intent.hosts {
        names.insert(host.name.to_string());
        lab.add(&host.name)?;
        for (number, fabric) in
            host.settings.fabric.iter().enumerate().filter(|_| intent.links.is_empty())
        {
            let port = if number == 0 {
                switch_port(host)
            } else {
                format!("{}.{number}", switch_port(host))
            };
            lab.connect(&host.name, fabric, SWITCH, &port)?;
            if number == 0 {
                lab.join_switch(&host.name, fabric, host.settings.address, &port)?;
            }
        }
    }
    if !intent.links.is_empty() {
        super::underlay::create(lab, intent)?;
    }
    for (number, (machine, address)) in super::speakers::reflectors(intent).enumerate() {
        lab.add(&machine)?;
        lab.connect(&machine, "eth0", SWITCH, &format!("reflector{number}"))?;
        lab.join_switch(&machine, "eth0", address, &format!("reflector{number}"))?;
        names.insert(machine);
    }
    if let Some((address, _)) = intent.bgp.as_ref().and_then(|peering| peering.controller.as_ref())
    {
        lab.give_address(SWITCH, "br0", *address)?;
    }
    for guest in intent.guests.iter().filter(|guest| guest.external.is_none()) {
        let first = names.insert(machine_of(guest).to_owned());
        create_guest(lab, intent, guest, first)?;
    }
    for service in &intent.services {
        for instance in &service.instances {
            names.insert(instance.name.to_string());
            create_instance(lab, intent, service, instance)?;
        }
    }
    Ok(names)
}

/// A machine's first port has its default routes. One with several ports forwards between them.
fn create_guest(lab: &Lab, intent: &Intent, guest: &Guest, first: bool) -> Result<()> {
    let (machine, zone) = (machine_of(guest), &intent.zones[guest.zone]);
    let interface = if guest.machine.is_some() { &guest.port } else { "eth0" };
    lab.add(machine)?;
    lab.connect(machine, interface, &intent.hosts[guest.host].name, &guest.port)?;
    let mut script: Vec<String> =
        guest.mac.iter().map(|mac| format!("link set dev {interface} address {mac}")).collect();
    for address in &guest.addresses {
        let len = zone
            .subnets
            .iter()
            .find(|subnet| subnet.contains(address))
            .map_or(0, |subnet| subnet.prefix_len());
        script.push(format!("address replace {address}/{len} dev {interface}"));
        let gateway =
            zone.gateways().into_iter().find(|gateway| first && gateway.contains(address));
        script.extend(gateway.map(|gateway| {
            format!("route replace default via {} dev {interface}", gateway.addr())
        }));
    }
    lab.ip(machine, &script.join("\n"))?;
    if guest.mode == crate::state::model::Mode::Xdp {
        feed(
            lab.command(machine, "ethtool").args(["-K", interface, "tx", "off", "gro", "on"]),
            "",
        )?;
    }
    if guest.machine.is_some() { lab.sysctl(machine, FORWARDING) } else { Ok(()) }
}

const FORWARDING: &[(&str, &str)] = &[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")];

/// A Linux bridge, router, firewall or NAT. Its counter `forwarded` counts what it passes, health
/// checks aside, and `refused` what a firewall drops.
fn create_instance(
    lab: &Lab,
    intent: &Intent,
    service: &Service,
    instance: &Instance,
) -> Result<()> {
    let fresh = lab.add(&instance.name)?;
    for (side, port) in SIDES.iter().zip(&instance.ports) {
        lab.connect(&instance.name, side, &intent.hosts[instance.host].name, port)?;
    }
    let transparent = service.kind == ServiceKind::Transparent;
    if !transparent {
        lab.sysctl(&instance.name, FORWARDING)?;
    }
    let mut vlans: Vec<Option<u16>> =
        intent.chains.iter().filter_map(|chain| service.vlan(&chain.name)).map(Some).collect();
    if vlans.is_empty() {
        vlans.push(None);
    }
    for vlan in vlans {
        let links = SIDES.map(|side| vlan.map_or(side.to_owned(), |vlan| format!("{side}.{vlan}")));
        if fresh || !lab.has_interface(&instance.name, &links[0])? {
            add_passage(lab, instance, transparent, vlan, &links)?;
        }
    }
    if fresh {
        feed(lab.command(&instance.name, "nft").args(["-f", "-"]), &ruleset(service, instance))
            .context("cannot load nftables rules; is nftables installed?")?;
    }
    Ok(())
}

/// The way through an instance for the chain on one VLAN.
fn add_passage(
    lab: &Lab,
    instance: &Instance,
    transparent: bool,
    vlan: Option<u16>,
    links: &[String; 2],
) -> Result<()> {
    let number = usize::from(vlan.unwrap_or(0));
    let tagged =
        |(side, link)| Some(format!("link add link {side} name {link} up type vlan id {}", vlan?));
    let mut script: Vec<String> = SIDES.iter().zip(links).filter_map(tagged).collect();
    if transparent {
        script.push(format!("link add br{number} up type bridge mcast_snooping 0"));
        script.extend(links.iter().map(|link| format!("link set dev {link} master br{number}")));
        return lab.ip(&instance.name, &script.join("\n"));
    }
    let table = 1000 + 2 * number;
    script.extend(router(links, table));
    lab.ip(&instance.name, &script.join("\n"))?;
    let [left, right] = links;
    let rules =
        format!("rule add iif {left} lookup {}\nrule add iif {right} lookup {table}", table + 1);
    for family in ["-4", "-6"] {
        feed(lab.command(&instance.name, "ip").args([family, "-batch", "-"]), &rules)?;
    }
    Ok(())
}

/// A routing table for each side. Rules send whatever comes in on one side to the other's table,
/// so the instance needs no zone's prefixes.
fn router(links: &[String; 2], first_table: usize) -> Vec<String> {
    let mut script = Vec::new();
    for (side, link) in links.iter().enumerate() {
        let (table, [gateway, own]) = (first_table + side, SERVICE_LINKS[side]);
        script.push(format!("address replace {own}/30 dev {link}"));
        script.push(format!("route replace default via {gateway} dev {link} table {table}"));
        script.push(format!("route replace default via fe80::1 dev {link} table {table}"));
    }
    script
}

fn ruleset(service: &Service, instance: &Instance) -> String {
    let family = if service.kind == ServiceKind::Transparent { "bridge" } else { "inet" };
    let firewall = "ct state established,related accept; iifname \"left*\" ct state new tcp flags syn / syn,ack accept; \
                    iifname \"left*\" meta l4proto != tcp accept; counter name refused drop;";
    let translate = |pool: &Prefix| {
        let (family, protocol) = if pool.is_ipv6() { ("ip6", "ipv6") } else { ("ip", "ipv4") };
        format!(
            "oifname \"right*\" meta nfproto {protocol} snat {family} to {}-{};",
            pool.network(),
            pool.broadcast()
        )
    };
    let nat = format!(
        "chain translate {{ type nat hook postrouting priority srcnat; ip saddr 169.254.0.0/16 return; {} }};",
        instance.pool.iter().map(translate).collect::<String>()
    );
    format!(
        "table {family} lab {{ counter forwarded {{}}; counter refused {{}};
           chain filter {{ type filter hook forward priority 0; {} }};
           chain count {{ type filter hook forward priority 10; ip saddr 169.254.0.0/16 return; meta l4proto {{ tcp, udp }} counter name forwarded; }};
           {} }}\n",
        if service.stateful && service.kind != ServiceKind::Transparent { firewall } else { "" },
        if service.kind == ServiceKind::Nat { &nat } else { "" },
    )
}

/// The packets that an instance has forwarded.
pub fn forwarded(lab: &Lab, instance: &Instance) -> Result<u64> {
    let listing: serde_json::Value = serde_json::from_str(&feed(
        lab.command(&instance.name, "nft").args(["--json", "list", "counters"]),
        "",
    )?)?;
    let counters =
        listing["nftables"].as_array().into_iter().flatten().map(|entry| &entry["counter"]);
    counters
        .filter(|counter| counter["name"] == "forwarded")
        .find_map(|counter| counter["packets"].as_u64())
        .context("the counter is missing")
}
