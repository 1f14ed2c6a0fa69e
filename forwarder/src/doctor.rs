//! `vpe doctor`: whether this machine can run the agent well. It changes nothing.

use std::fs;

use aya::util::KernelVersion;
use forwarder_ebpf::layout::{encap, overhead};
use serde::Serialize;

use crate::kernel::interfaces::{Interface, Interfaces};
use crate::kernel::settings::{Feature, merges_in_hardware};
use crate::kernel::xdp_features::{self, XdpFeatures};
use crate::loader::folders::{BPF_MOUNT_POINT, Folders, is_bpf_file_system};
use crate::state::model::{Capacity, Host, Mode, Port};
use crate::state::site::Site;
use crate::tables::memory::Sizes;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// It works, but worse than it could.
    Warning,
    Problem,
}

#[derive(Serialize)]
pub struct Finding {
    pub level: Level,
    pub subject: String,
    pub text: String,
    pub remedy: Option<String>,
}

#[derive(Default)]
pub struct Report(pub Vec<Finding>);

const CAP_SYS_ADMIN: u32 = 21;
/// With whether CAP_SYS_ADMIN stands in for it.
const CAPABILITIES: [(&str, u32, bool); 5] = [
    ("CAP_BPF", 39, true),
    ("CAP_PERFMON", 38, true),
    ("CAP_NET_ADMIN", 12, false),
    ("CAP_NET_RAW", 13, false),
    ("CAP_IPC_LOCK", 14, false),
];
const CAP_NET_BIND_SERVICE: (&str, u32, bool) = ("CAP_NET_BIND_SERVICE", 10, false);

/// The first word after `key` in a file like `/proc/meminfo`.
fn field(path: &str, key: &str) -> Option<String> {
    fs::read_to_string(path)
        .ok()?
        .lines()
        .find_map(|line| Some(line.strip_prefix(key)?.split_whitespace().next()?.to_owned()))
}

/// An interface's name as one word of a shell command.
fn quoted(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        name.into()
    } else {
        format!("'{}'", name.replace('\'', "'\\''"))
    }
}

impl Report {
    fn good(&mut self, subject: &str, text: impl Into<String>) {
        self.0.push(Finding {
            level: Level::Ok,
            subject: subject.into(),
            text: text.into(),
            remedy: None,
        });
    }

    fn bad(
        &mut self,
        level: Level,
        subject: &str,
        text: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        self.0.push(Finding {
            level,
            subject: subject.into(),
            text: text.into(),
            remedy: Some(remedy.into()),
        });
    }

    /// `capacity` is that of tables which have yet to be made.
    pub fn machine(&mut self, folders: &Folders, site: &Site, capacity: Option<Capacity>) {
        let release = field("/proc/sys/kernel/osrelease", "").unwrap_or_default();
        match KernelVersion::current() {
            Ok(version) if version >= KernelVersion::new(6, 6, 0) => {
                self.good("kernel", format!("Linux {release}"))
            }
            Ok(version) if version >= KernelVersion::new(6, 1, 0) => {
                self.bad(
                    Level::Warning,
                    "kernel",
                    format!("Linux {release} works, but has no TCX and no jumbo frames on AF_XDP"),
                    "use Linux 6.6 or later",
                );
            }
            _ => self.bad(
                Level::Problem,
                "kernel",
                format!("Linux {release} is too old"),
                "use Linux 6.1 or later",
            ),
        }
        if field("/proc/sys/net/core/bpf_jit_enable", "").is_some_and(|on| on == "0") {
            self.bad(
                Level::Problem,
                "kernel",
                "the BPF compiler is off",
                "run `sysctl net.core.bpf_jit_enable=1`",
            );
        }
        let sockets = socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None);
        if sockets.is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT)) {
            self.bad(
                Level::Problem,
                "kernel",
                "there are no AF_XDP sockets",
                "use a kernel with CONFIG_XDP_SOCKETS, and allow AF_XDP in any sandbox",
            );
        }

        let held = field("/proc/self/status", "CapEff:")
            .and_then(|bits| u64::from_str_radix(&bits, 16).ok())
            .unwrap_or(0);
        let needed =
            CAPABILITIES.into_iter().chain(site.bgp.as_ref().map(|_| CAP_NET_BIND_SERVICE));
        let missing: Vec<_> = needed
            .filter(|(_, bit, admin)| held & (1 << bit | u64::from(*admin) << CAP_SYS_ADMIN) == 0)
            .map(|(name, ..)| name)
            .collect();
        if missing.is_empty() {
            self.good("privileges", "this process has the capabilities that the agent needs");
        } else {
            self.bad(
                Level::Problem,
                "privileges",
                format!("this process lacks {}", missing.join(", ")),
                "run it as root, or as the packaged service",
            );
        }

        let (pins, shown) = (
            std::path::absolute(&folders.pin_dir).unwrap_or_default(),
            folders.pin_dir.display().to_string(),
        );
        if is_bpf_file_system(&pins) {
            self.good("pins", format!("{shown} is on a BPF file system"));
        } else {
            let (level, at) = if pins.starts_with(BPF_MOUNT_POINT) {
                (Level::Warning, BPF_MOUNT_POINT)
            } else {
                (Level::Problem, &*shown)
            };
            self.bad(
                level,
                "pins",
                format!("{shown} is not on a BPF file system"),
                format!(
                    "run `mount -t bpf bpf {}`",
                    if at == shown { quoted(at) } else { at.into() }
                ),
            );
        }

        let available = field("/proc/meminfo", "MemAvailable:")
            .and_then(|kilobytes| kilobytes.parse::<usize>().ok());
        if let Some((capacity, available)) = capacity.zip(available) {
            let (needed, available) = (
                Sizes::new(&capacity, 2 * crate::xsk::cpus().len() as u32).bytes() >> 20,
                available >> 10,
            );
            let text = format!("the tables take {needed} MiB, and {available} MiB is free");
            if needed < available {
                self.good("memory", text)
            } else {
                self.bad(
                    Level::Problem,
                    "memory",
                    text,
                    "lower `routes` or `flows` under [capacity]",
                )
            }
        }
    }

    pub fn interfaces(&mut self, site: &Site, interfaces: &Interfaces) {
        let Some(host) = &site.host else {
            return self.bad(
                Level::Warning,
                "interfaces",
                "none were checked, since no host file and no agent names any",
                "run `vpe doctor --config FILE`",
            );
        };
        let (features, mut room) = (XdpFeatures::open(), None::<(u32, &str, u32)>);
        let tunnel = overhead(
            if site.vnis.is_empty() { encap::MPLS_UDP } else { encap::VXLAN },
            host.endpoint(true).is_some(),
        );
        for name in &host.fabric {
            let Some(interface) = self.present(interfaces, name, Level::Problem) else { continue };
            self.native_xdp(
                interface.vlan.and_then(|(parent, _)| interfaces.get(parent)).unwrap_or(interface),
                features.as_ref(),
            );
            room = room
                .into_iter()
                .chain([(interface.mtu.saturating_sub(tunnel), &**name, tunnel)])
                .min();
        }
        self.address(host);
        for port in site.ports.values() {
            let Some(interface) = self.present(interfaces, &port.interface, Level::Warning) else {
                continue;
            };
            let mtu = site.vrfs[&port.vrf].mtu.unwrap_or(interface.mtu);
            match room {
                Some((room, fabric, tunnel)) if mtu > room => self.bad(
                    Level::Warning,
                    &port.name,
                    format!("its MTU is {mtu}, and a tunnel has room for {room}; guests depend on DHCP, MSS clamping or ICMP to learn that"),
                    format!("run `ip link set dev {} mtu {}` on every host, or give the guest an MTU of {room}", quoted(fabric), mtu + tunnel),
                ),
                _ => self.good(&port.name, format!("its MTU of {mtu} fits the fabric")),
            }
            if port.mode == Mode::Xdp {
                self.native_xdp(interface, features.as_ref());
                self.guest_offloads(port, interface);
            }
        }
    }

    fn present<'a>(
        &mut self,
        interfaces: &'a Interfaces,
        name: &str,
        level: Level,
    ) -> Option<&'a Interface> {
        match interfaces.named(name) {
            None => self.bad(
                level,
                name,
                "there is no such interface",
                "create it, or correct its name; `ip link` lists them",
            ),
            Some(interface) if interface.mac.is_none() => self.bad(
                Level::Problem,
                name,
                "it is not an Ethernet interface",
                "name a NIC, a VLAN, a veth or a tap",
            ),
            Some(interface) => {
                if !interface.up {
                    self.bad(
                        level,
                        name,
                        "it is down, or has no carrier",
                        format!("run `ip link set dev {} up`, and check its far end", quoted(name)),
                    );
                }
                return Some(interface);
            }
        }
        None
    }

    fn address(&mut self, host: &Host) {
        for address in [false, true]
            .into_iter()
            .filter_map(|ipv6| host.endpoint(ipv6))
            .filter(|address| std::net::UdpSocket::bind((*address, 0)).is_err())
        {
            self.bad(
                Level::Problem,
                "host",
                format!("no interface has the address {address}"),
                format!("add it to the fabric, or run `ip address add {address} dev lo`"),
            );
        }
    }

    fn native_xdp(&mut self, interface: &Interface, features: Option<&XdpFeatures>) {
        let (name, word) = (&*interface.name, quoted(&interface.name));
        match features.and_then(|features| features.of(interface.index)) {
            None => self.bad(
                Level::Warning,
                name,
                "a kernel before 6.3 does not say whether its driver has XDP",
                "start the agent, and read HOOK in `vpe show ports`",
            ),
            Some(bits) if bits & xdp_features::REDIRECT == 0 => {
                self.bad(
                    Level::Warning,
                    name,
                    "its driver has no XDP redirect, so forwarding will be slow",
                    "use a NIC whose driver has native XDP, and no bridge or macvlan above it",
                );
            }
            Some(bits) if bits & xdp_features::TRANSMIT == 0 && interface.veth => {
                self.bad(
                    Level::Warning,
                    name,
                    "its peer takes no frames from XDP, so they go by way of tc",
                    "run `ethtool -K PEER gro on` for its peer",
                );
            }
            Some(_) => self.good(name, "its driver has native XDP"),
        }
        if merges_in_hardware(interface) {
            self.bad(
                Level::Problem,
                name,
                "large receive offload is on, which drivers refuse beside XDP",
                format!("run `ethtool -K {word} lro off`"),
            );
        }
    }

    /// A tap's own feature tells what its guest has negotiated. A veth's peer is out of sight.
    fn guest_offloads(&mut self, port: &Port, interface: &Interface) {
        let remedy = "use mode \"auto\", or run `ethtool -K INTERFACE tx off` in the guest";
        if interface.tap && Feature::TxChecksum.is_on(interface) {
            self.bad(
                Level::Problem,
                &port.name,
                "its guest has checksum offload, so in mode \"xdp\" TCP will not connect",
                remedy,
            );
        } else if interface.veth {
            self.bad(
                Level::Warning,
                &port.name,
                "in mode \"xdp\", TCP connects only if its guest has checksum offload off",
                remedy,
            );
        }
    }
}
