//! Debian's BGP speakers, each in a namespace and with a folder of its own.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Namespace, Process, eventually};

pub struct Speaker {
    pub process: Process,
    namespace: Namespace,
    folder: TempDir,
}

/// How a reflector is set up.
#[derive(Clone, Copy)]
pub struct Reflector<'a> {
    pub asn: u32,
    /// The last byte of its router ID.
    pub number: u8,
    pub clients: &'a [&'a str],
    pub password: Option<&'a str>,
}

impl Speaker {
    fn start(namespace: &Namespace, config: &str, command: impl FnOnce(&str) -> Command) -> Self {
        let folder = TempDir::with_prefix("vpe-peer-").unwrap();
        let path = folder.path().to_str().unwrap();
        fs::write(folder.path().join("config"), config.replace("FOLDER", path)).unwrap();
        File::create(folder.path().join("commands")).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let process = Process::spawn(
            command(path).current_dir(path).stdout(log.try_clone().unwrap()).stderr(log),
        );
        Self { process, namespace: namespace.clone(), folder }
    }

    /// An entry of GoBGP's `neighbors`.
    pub fn gobgp_neighbor(address: &str, asn: u32, families: &[&str]) -> Value {
        let family = |name| json!({ "config": { "afi-safi-name": name }, "mp-graceful-restart": { "config": { "enabled": true } } });
        json!({
            "config": { "neighbor-address": address, "peer-as": asn },
            "timers": { "config": { "connect-retry": 1 } },
            "graceful-restart": { "config": { "enabled": true } },
            "afi-safis": families.iter().map(family).collect::<Value>(),
        })
    }

    pub fn gobgp(namespace: &Namespace, asn: u32, number: u8, neighbors: Vec<Value>) -> Self {
        let config = json!({ "global": { "config": { "as": asn, "router-id": format!("192.0.2.{number}") } }, "neighbors": neighbors });
        let speaker = Self::start(namespace, &config.to_string(), |_| {
            let mut command = namespace.command("gobgpd");
            command.args([
                "--pprof-disable",
                "--api-hosts=127.0.0.1:50051",
                "-t",
                "json",
                "-f",
                "config",
            ]);
            command
        });
        eventually("GoBGP answers", || {
            String::from_utf8_lossy(&namespace.try_sh("gobgp global").stdout)
                .contains(&asn.to_string())
        });
        speaker
    }

    pub fn gobgp_reflector(
        namespace: &Namespace,
        Reflector { asn, number, clients, password }: Reflector<'_>,
    ) -> Self {
        let families = [
            "rtc",
            "l3vpn-ipv4-unicast",
            "l3vpn-ipv6-unicast",
            "l2vpn-evpn",
            "ipv4-flowspec",
            "ipv6-flowspec",
            "l3vpn-ipv4-flowspec",
            "l3vpn-ipv6-flowspec",
        ];
        let client = |address: &&str| {
            let mut client = Self::gobgp_neighbor(address, asn, &families);
            client["config"]["auth-password"] = password.unwrap_or_default().into();
            client["route-reflector"] = json!({ "config": { "route-reflector-client": true, "route-reflector-cluster-id": format!("192.0.2.{number}") } });
            client
        };
        Self::gobgp(namespace, asn, number, clients.iter().map(client).collect())
    }

    /// FRR's `bgpd`, without zebra.
    pub fn frr(namespace: &Namespace, config: &str) -> Self {
        let speaker = Self::start(namespace, config, |folder| {
            let mut command = namespace.command("/usr/lib/frr/bgpd");
            command.args([
                "--no_zebra",
                "--skip_runas",
                "-P",
                "0",
                "--log",
                "stdout",
                "--vty_socket",
                folder,
            ]);
            command.args(["-f", &format!("{folder}/config"), "-i", &format!("{folder}/pid")]);
            command
        });
        eventually("FRR answers", || speaker.vtysh("show bgp summary").contains("Neighbor"));
        speaker
    }

    pub fn frr_reflector(
        namespace: &Namespace,
        Reflector { asn, number, clients, password }: Reflector<'_>,
    ) -> Self {
        let mut config = format!(
            "router bgp {asn}\n bgp router-id 192.0.2.{number}\n bgp graceful-restart\n no bgp default ipv4-unicast\n\
             neighbor clients peer-group\n neighbor clients remote-as {asn}\n neighbor clients capability extended-nexthop\n"
        );
        config.extend(password.map(|password| format!(" neighbor clients password {password}\n")));
        config.extend(
            clients.iter().map(|client| format!(" neighbor {client} peer-group clients\n")),
        );
        for family in ["ipv4 vpn", "ipv6 vpn", "l2vpn evpn"] {
            config += &format!(
                " address-family {family}\n  neighbor clients activate\n  neighbor clients route-reflector-client\n exit-address-family\n"
            );
        }
        Self::frr(namespace, &config)
    }

    /// Empty if FRR does not answer.
    pub fn vtysh(&self, command: &str) -> String {
        let mut vtysh = self.namespace.command("vtysh");
        let output = vtysh
            .arg("--vty_socket")
            .arg(self.folder.path())
            .args(["-d", "bgpd", "-c", command])
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// `body` is the inside of its `neighbor` block.
    pub fn exabgp(namespace: &Namespace, neighbor: &str, body: &str) -> Self {
        let config = format!(
            "process feed {{\n run /usr/bin/tail -s 0.05 -n +1 -f FOLDER/commands;\n encoder text;\n}}\n\
             neighbor {neighbor} {{\n{body}\n api {{\n processes [ feed ];\n }}\n}}\n"
        );
        Self::start(namespace, &config, |folder| {
            let mut command = namespace.command("exabgp");
            command.arg(format!("{folder}/config"));
            command.envs([
                ("exabgp_daemon_user", "root"),
                ("exabgp_daemon_drop", "false"),
                ("exabgp_api_cli", "false"),
                ("exabgp_api_ack", "false"),
            ]);
            command
        })
    }

    /// Gives ExaBGP a command.
    pub fn say(&self, line: &str) {
        writeln!(
            File::options().append(true).open(self.folder.path().join("commands")).unwrap(),
            "{line}"
        )
        .unwrap();
    }
}

impl Drop for Speaker {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            log.lines()
                .rev()
                .take(15)
                .collect::<Vec<_>>()
                .into_iter()
                .rev()
                .for_each(|line| eprintln!("{line}"));
        }
    }
}
