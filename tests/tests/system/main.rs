//! Whole-system tests: the real binary on the real kernel, with real traffic.

mod agent;
mod api;
mod bgp;
mod bgp_chains;
mod chains;
mod chains_by_hand;
mod commands;
mod controller;
mod forwarding;
mod guests;
mod inspection;
mod isolation;
mod lab;
mod packets;
mod peers;
mod replay;
mod restart;
mod slices;
mod underlay;

use std::process::Command;

/// The keys of a next hop for [`vpe_tests::Bed::pair`].
const UDP: &str = "remote = '192.0.2.N'";
const GRE: &str = "remote = '192.0.2.N', encap = 'mpls-gre'";
const VXLAN: &str = "remote = '192.0.2.N', encap = 'vxlan'";
const UDP6: &str = "remote = '2001:db8::N'";
const GRE6: &str = "remote = '2001:db8::N', encap = 'mpls-gre'";
const VXLAN6: &str = "remote = '2001:db8::N', encap = 'vxlan'";

/// What tshark prints for a capture, with every checksum verified.
fn tshark(capture: &std::path::Path, arguments: &[&str]) -> String {
    let checks = ["ip", "udp", "tcp"].map(|protocol| format!("-o{protocol}.check_checksum:TRUE"));
    // The payload is ours, whatever protocol its random port suggests.
    let opaque = ["-dtcp.port==1024-65535,data", "-dudp.port==7000-7999,data"];
    let output = Command::new("tshark")
        .arg("-nr")
        .arg(capture)
        .args(checks)
        .args(opaque)
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Checks that tshark finds no fault in the frames, and returns how many match `filter`.
fn count_sound(frames: &[Vec<u8>], filter: &str) -> usize {
    let capture = tempfile::NamedTempFile::new().unwrap();
    vpe_tests::write_pcap(capture.path(), frames);
    let bad = ["ip", "udp", "icmp", "icmpv6", "gre"]
        .map(|protocol| format!("{protocol}.checksum.status == 0"))
        .join(" || ");
    // When the kernel finishes a TCP checksum, it writes a sum of zero as the equal 0xffff.
    let bad_tcp = "(tcp.checksum.status == 0 && !tcp.checksum.ffff)";
    let faults = format!("_ws.malformed || _ws.expert.severity == error || {bad} || {bad_tcp}");
    assert_eq!(
        tshark(capture.path(), &["-Y", &faults]).lines().take(5).collect::<Vec<_>>(),
        [""; 0]
    );
    tshark(capture.path(), &["-Y", filter]).lines().count()
}
