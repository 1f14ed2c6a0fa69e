//! `vpe replay` and `vpe check`, which need no privileges.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use etherparse::PacketBuilder;
use tempfile::TempDir;
use vpe_tests::write_pcap;

use crate::tshark;

const NOBODY: u32 = 65534;

/// A folder with a copy of `vpe` that any user can run.
fn folder(config: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
    fs::write(folder.path().join("host.toml"), config).unwrap();
    // By another process: a file that this one has open for writing cannot be run by its children.
    assert!(
        Command::new("cp").arg(vpe_tests::vpe()).arg(folder.path()).status().unwrap().success()
    );
    folder
}

fn unprivileged(folder: &Path, arguments: &str) -> Output {
    Command::new(folder.join("vpe"))
        .args(arguments.split(' '))
        .current_dir(folder)
        .uid(NOBODY)
        .gid(NOBODY)
        .output()
        .unwrap()
}

fn fields(capture: &Path, filter: &str, names: &[&str]) -> Vec<Vec<String>> {
    let names: Vec<String> = names.iter().map(|name| format!("-e{name}")).collect();
    let options = ["-dudp.port==51234,mpls", "-Tfields", "-Eoccurrence=l", "-Y", filter];
    let printed = tshark(
        capture,
        &options.into_iter().chain(names.iter().map(String::as_str)).collect::<Vec<_>>(),
    );
    printed.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}

#[test]
fn other_implementations_captures_decapsulate_to_what_tshark_sees_inside() {
    let Some(captures) = std::env::var_os("VPE_CAPTURES").map(PathBuf::from) else {
        // Straight to the stream, because the test runner hides what a passing test prints.
        return std::io::Write::write_all(
            &mut std::io::stderr(),
            b"SKIPPED: VPE_CAPTURES is not set\n",
        )
        .unwrap();
    };
    let files = [
        ("tcpdump/mpls-over-udp.pcap", "10.100.13.157", 21),
        ("tcpdump/mpls-over-udp.pcap", "10.100.12.170", 46),
        ("contrail/mplsoudp_routing_dest.pcap", "2.2.1.1", 48),
        ("contrail/mplsoudp_routing_dst_port51234.pcap", "2.2.1.1", 48),
        ("yanet/044_route_tunnel-003-expect.pcap", "88.88.88.1", 1100),
        ("yanet/044_route_tunnel-010-expect.pcap", "8888::1", 1100),
        ("yanet/044_route_tunnel-010-expect.pcap", "8888::2", 1200),
    ];
    for (name, address, label) in files {
        let route = |prefix| {
            format!("[[route]]\nvrf = 'red'\nprefix = '{prefix}'\nvia = [{{ port = 'tap0' }}]\n")
        };
        let folder = folder(&format!(
            "[host]\naddress = '{address}'\nfabric = ['eth0']\naccept_udp_ports = [51234]\n\
             [[vrf]]\nname = 'red'\nlabel = {label}\n[[port]]\nname = 'tap0'\nvrf = 'red'\n{}{}",
            route("0.0.0.0/0"),
            route("::/0")
        ));
        let (input, output) = (folder.path().join("in.pcap"), folder.path().join("out.pcapng"));
        fs::copy(captures.join(name), &input).unwrap();
        assert!(
            unprivileged(folder.path(), "replay --config host.toml --from eth0 in.pcap out.pcapng")
                .status
                .success()
        );

        let (ip, ttl) =
            if address.contains(':') { ("ipv6", "ipv6.hlim") } else { ("ip", "ip.ttl") };
        let names = [
            ttl,
            &format!("{ip}.src"),
            &format!("{ip}.dst"),
            "ip.id",
            "icmp.checksum",
            "data.data",
        ];
        let mut expected =
            fields(&input, &format!("{ip}.dst == {address} && mpls.label == {label}"), &names);
        expected
            .iter_mut()
            .for_each(|row| row[0] = (row[0].parse::<u8>().unwrap() - 1).to_string());
        assert!(!expected.is_empty(), "{name}");
        assert_eq!(
            fields(
                &output,
                "frame.interface_name == tap0 && !mpls && !(ip.checksum.status == 0)",
                &names
            ),
            expected,
            "{name}"
        );
    }
}

const HOST: &str = "[host]\naddress = '192.0.2.1'\nfabric = ['eth0']\n[[vrf]]\nname = 'red'\ngateways = ['10.0.1.1/24']\n\
                    [[port]]\nname = 'tap0'\nvrf = 'red'\naddresses = ['10.0.1.2']\n\
                    [[route]]\nvrf = 'red'\nprefix = '10.0.2.0/24'\nvia = [{ remote = '192.0.2.2', label = 200 }]\n";

#[test]
fn replay_writes_each_packet_that_leaves_and_counts_the_rest() {
    let folder = folder(HOST);
    let frame = |source: u8, ttl| {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4([10, 0, 1, source], [10, 0, 2, 2], ttl)
            .udp(7000, 7000)
            .write(&mut frame, b"data")
            .unwrap();
        frame
    };
    write_pcap(&folder.path().join("in.pcap"), &[frame(2, 64), frame(9, 64), frame(2, 1)]);
    let replay = |input: &str| {
        unprivileged(
            folder.path(),
            &format!("replay --config host.toml --from tap0 {input} out.pcapng"),
        )
    };
    let summary = "3 packets read\n1 sent to eth0\n1 sent to tap0\n1 dropped: forged-source\n1 dropped: ttl-expired\n";
    assert_eq!(String::from_utf8(replay("in.pcap").stdout).unwrap(), summary);

    // A bad input leaves the earlier output alone.
    assert!(
        String::from_utf8(replay("host.toml").stderr).unwrap().contains("neither pcap nor pcapng")
    );
    let written = fields(
        &folder.path().join("out.pcapng"),
        "ip",
        &["frame.interface_name", "mpls.label", "icmp.type"],
    );
    assert_eq!(written, [["eth0", "200", ""], ["tap0", "", "11"]]);
}

#[test]
fn check_prints_a_normalised_state_that_it_accepts_again() {
    let folder = folder(HOST);
    let normalised = unprivileged(folder.path(), "check --json host.toml").stdout;
    let state: serde_json::Value = serde_json::from_slice(&normalised).unwrap();
    assert_eq!(
        (&state["route"][0]["via"][0]["encap"], &state["capacity"]["routes"]),
        (&"mpls-udp".into(), &1_048_576.into())
    );
    fs::write(folder.path().join("host.json"), &normalised).unwrap();
    assert_eq!(unprivileged(folder.path(), "check --json host.json").stdout, normalised);
}
