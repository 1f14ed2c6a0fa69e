//! `vpe explain`: the pipeline on a private view of the live tables, with its decisions in words.

mod overlay;
pub mod probe;
mod words;

use anyhow::{Context, Result, anyhow, bail, ensure};
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::{self, Side};
use forwarder_ebpf::verdict::Verdict;
use forwarder_ebpf::wire::{MAX_FRAME, ether};

use self::overlay::Overlay;
use self::words::Narrator;
use crate::dataplane::Dataplane;
use crate::headers::Headers;
use crate::proto;
use crate::routing::Entry;
use crate::state::fault::unknown;
use crate::state::model::Hop;
use crate::state::types::{Destination, Label, Mac, Name, ip_address};
use crate::tables::ports::Link;

const MAX_PROBES: usize = 256;

/// Says more of who gave a VRF its route to a destination.
pub type Provenance<'a> = &'a dyn Fn(&Name, Destination) -> Option<String>;

/// The port or fabric interface that a probe names.
fn entrance<'a>(dataplane: &'a Dataplane, probe: &proto::Probe) -> Result<(&'a Name, &'a Link)> {
    let site = dataplane.router.site();
    let vlan = probe.vlan.map(|vlan| vlan as u16);
    let by_name = site.ports.get(&*probe.from).filter(|_| vlan.is_none());
    let port = by_name.or_else(|| {
        site.ports.values().find(|port| *port.interface == *probe.from && port.vlan == vlan)
    });
    let fabric = || {
        site.fabric().iter().find(|name| {
            probe.from.is_empty() && dataplane.writer.link(name).is_some() || ***name == *probe.from
        })
    };
    let all = || site.ports.keys().chain(site.fabric()).map(|name| &**name);
    let name = port
        .map(|port| &port.name)
        .or_else(fabric)
        .ok_or_else(|| anyhow!(unknown("port or fabric interface", &probe.from, all())))?;
    Ok((
        name,
        dataplane.writer.link(name).with_context(|| {
            format!("the interface of {:?} is missing, so no packet can come from it", &**name)
        })?,
    ))
}

/// The probe's frame as it would be on the wire, with the MACs that it leaves at zero.
fn complete(
    dataplane: &Dataplane,
    probe: &proto::Probe,
    name: &Name,
    link: &Link,
) -> Result<Vec<u8>> {
    ensure!(
        (14..=MAX_FRAME as usize).contains(&probe.frame.len()),
        "a frame has 14 to {MAX_FRAME} bytes"
    );
    let (site, mut frame) = (dataplane.router.site(), probe.frame.clone());
    let (host, port) =
        (site.host.as_ref().context("the state has no [host]")?, site.ports.get(name));
    match (port, probe.label, &probe.remote) {
        (_, None, None) => {}
        (None, Some(label), Some(remote)) => {
            let (label, remote) = (
                Label::new(label).map_err(|cause| anyhow!(cause))?,
                ip_address(remote).map_err(|cause| anyhow!(cause))?,
            );
            let own = host
                .endpoint(remote.is_ipv6())
                .with_context(|| format!("this host has no address in the family of {remote}"))?;
            frame = probe::tunnelled(&frame, label, remote, (own, host.udp_port).into())?;
        }
        _ => bail!("a label and a remote go together, and only with a fabric interface"),
    }
    let destination = match port {
        None => link.mac,
        Some(_) if frame[..6] != [0; 6] => Mac::from_bytes(&frame[..6]).unwrap_or(host.gateway_mac),
        Some(port) if site.vrfs[&port.vrf].bridged => {
            let [_, address] = *Headers::of(&frame)
                .addresses
                .first()
                .context("the frame has neither a destination MAC nor an IP header")?;
            let station = match dataplane
                .router
                .select(&port.vrf, Destination::Ip(address.into()))
                .map(|selected| selected.entry)
            {
                Some(Entry::Paths(paths)) => paths
                    .via
                    .iter()
                    .find_map(|via| if let Hop::Station(mac) = via.hop { Some(mac) } else { None }),
                _ => None,
            };
            station.with_context(|| {
                format!(
                    "no station in VRF {:?} has {address}, so the guest's ARP would get no answer",
                    &*port.vrf
                )
            })?
        }
        Some(_) => host.gateway_mac,
    };
    frame[..6].copy_from_slice(&destination.bytes());
    if frame[6..12] == [0; 6] {
        frame[6..12]
            .copy_from_slice(&port.and_then(|port| port.mac).unwrap_or(Mac::derived(0)).bytes());
    }
    if link.vlan != 0 {
        frame.splice(12..12, [ether::VLAN, link.vlan].into_iter().flat_map(u16::to_be_bytes));
    }
    Ok(frame)
}

/// Each probe sees the flow entries that the earlier ones would have made. Explains the last.
pub fn explain(
    dataplane: &Dataplane,
    probes: &[proto::Probe],
    provenance: Provenance<'_>,
) -> Result<proto::Explanation> {
    ensure!((1..=MAX_PROBES).contains(&probes.len()), "a request has 1 to {MAX_PROBES} probes");
    let (overlay, site) =
        (Overlay::new(Narrator::new(dataplane, provenance)), dataplane.router.site());
    let mut explanation = proto::Explanation::default();
    for probe in probes {
        let (name, link) = entrance(dataplane, probe)?;
        let (bytes, port) = (complete(dataplane, probe, name, link)?, site.ports.get(name));
        let (mut buffer, mut meta) =
            ([&[0; Frame::HEADROOM], &bytes[..], &[0; 64]].concat(), Meta::default());
        let mut frame = Frame::new(&mut buffer, Frame::HEADROOM, bytes.len());
        let place = port.map_or("the fabric".into(), |port| format!("VRF {}", port.vrf));
        overlay.narrator.say("in", format!("{name}, of {place}: {}", Headers::of(&bytes)));
        let verdict = pipeline::run(
            &overlay,
            &mut frame,
            &mut meta,
            if port.is_some() { Side::Guest } else { Side::Fabric },
            link.ifindex,
        );

        let out = dataplane.writer.port_name(meta.out_port).filter(|_| verdict == Verdict::SEND);
        let steps = overlay.narrator.conclude(&meta, verdict, out, frame.bytes());
        let port = out.and_then(|name| site.ports.get(name));
        explanation = proto::Explanation {
            steps,
            verdict: match verdict {
                Verdict::SEND => "sent",
                Verdict::HOST => "host",
                _ if verdict.is_exception() => "exception",
                _ if verdict.reason().is_some() => "dropped",
                _ => "consumed",
            }
            .into(),
            drop_reason: verdict.reason().map(|reason| reason.name().into()),
            interface: port.map(|port| &port.interface).or(out).map(|name| name.to_string()),
            vlan: port.and_then(|port| port.vlan).map(u32::from),
            fabric: out.is_some() && port.is_none(),
            frame: if out.is_some() { frame.bytes().into() } else { Vec::new() },
        };
    }
    Ok(explanation)
}
