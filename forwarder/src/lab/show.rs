//! A look inside a lab: one host's tables, and a tunnel packet off the wire.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use forwarder_ebpf::wire::protocol;
use socket2::{Domain, Protocol, Socket, Type};

use super::Lab;
use super::checks::{Expected, expected, probes};
use super::machines::SWITCH;
use crate::cli::table::say;
use crate::intent::Intent;
use crate::state::rule::protocol_name;

/// A line for the IP header and one for UDP, if that follows; then the protocol and what it carries.
fn describe_ip<'a>(bytes: &'a [u8], lines: &mut Vec<String>) -> Option<(u8, u16, &'a [u8])> {
    let packet = LaxSlicedPacket::from_ip(bytes).ok()?;
    let net = packet.net.as_ref()?;
    let (version, from, to, ttl): (_, std::net::IpAddr, std::net::IpAddr, _) = match net {
        LaxNetSlice::Ipv4(ip) => (
            "IPv4",
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.header().ttl(),
        ),
        LaxNetSlice::Ipv6(ip) => (
            "IPv6",
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.header().hop_limit(),
        ),
        _ => return None,
    };
    let payload = net.ip_payload_ref()?;
    lines.push(format!(
        "{version:9} {from} -> {to}, TTL {ttl}, carrying {}",
        protocol_name(payload.ip_number.0)
    ));
    let Some(TransportSlice::Udp(udp)) = &packet.transport else {
        return Some((payload.ip_number.0, 0, payload.payload));
    };
    lines.push(format!("{:9} port {} -> {}", "UDP", udp.source_port(), udp.destination_port()));
    Some((protocol::UDP, udp.destination_port(), udp.payload()))
}

/// The headers of a tunnel packet that carries UDP.
fn decode(frame: &[u8], bridged: bool) -> Option<Vec<String>> {
    let mut lines = Vec::new();
    let (protocol, port, payload) = describe_ip(frame.get(14..)?, &mut lines)?;
    let word = |at: usize| payload.get(at..)?.first_chunk().copied().map(u32::from_be_bytes);
    let inner = match (protocol, port) {
        (protocol::UDP, 4789) => {
            lines.push(format!("{:9} VNI {}", "VXLAN", word(4)? >> 8));
            8 + 14
        }
        (protocol::UDP, 6635) | (protocol::GRE, _) => {
            let at = if protocol == protocol::GRE { 4 } else { 0 };
            lines.push(format!("{:9} label {}, TTL {}", "MPLS", word(at)? >> 12, word(at)? & 0xff));
            at + if bridged { 4 + 14 } else { 4 }
        }
        _ => return None,
    };
    let (protocol, _, data) = describe_ip(payload.get(inner..)?, &mut lines)?;
    lines.push(format!("{:9} {:?}", "data", String::from_utf8_lossy(data)));
    (protocol == protocol::UDP).then_some(lines)
}

pub fn tables_and_packet(lab: &Lab, intent: &Intent) -> Result<()> {
    let guests = || intent.guests.iter().filter(|guest| guest.is_plain());
    let mut across = guests().flat_map(|from| {
        guests().filter(|to| to.host != from.host).flat_map(|to| probes(intent, from, to))
    });
    let probe = across.find(|probe| {
        !probe.is_tcp()
            && matches!(expected(intent, probe), Expected::Direct | Expected::Through(_))
    });
    let Some(host) = intent.hosts.get(probe.map_or(0, |probe| probe.from.host)) else {
        return Ok(());
    };
    for table in ["routes", "ports", "drops"] {
        say!("\n{}$ vpe show {table}", host.name)?;
        ensure!(
            lab.command(&host.name, std::env::current_exe()?)
                .args(["show", table])
                .status()?
                .success(),
            "`vpe show` failed"
        );
    }

    let Some(probe) = probe else { return Ok(()) };
    let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let wire =
        lab.inside(SWITCH, || Ok(Socket::new(Domain::PACKET, Type::RAW, Some(everything))?))?;
    wire.set_read_timeout(Some(Duration::from_secs(5)))?;
    probe.expect_success(lab, 1, false)?;
    let mut buffer = [0; 2048];
    let frames =
        std::iter::from_fn(|| (&wire).read(&mut buffer).ok().map(|len| buffer[..len].to_vec()));
    let lines =
        frames.take(10_000).find_map(|frame| decode(&frame, intent.zones[probe.from.zone].bridged));
    say!("\nA datagram from {} to {}, as the switch saw it:", probe.from.name, probe.to.name)?;
    Ok(lines
        .context("no tunnel packet crossed the switch")?
        .iter()
        .try_for_each(|line| say!("  {line}"))?)
}
