//! `vpe explain`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;

use super::table::{print_json, say};
use crate::api::client::{self, InspectionClient, refusal};
use crate::controller::link::Address;
use crate::explain::probe::Flow;
use crate::headers::Headers;
use crate::intent::{Guest, Instance, Intent, ServiceKind};
use crate::loader::folders::Folders;
use crate::state::fault::unknown;
use crate::state::file::File;
use crate::state::rule::protocol_number;
use crate::{lab, plan, proto};

/// More hosts than any chain crosses.
const MAX_HOPS: usize = 100;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  vpe explain --from tap0 tcp 10.0.1.2:4000 10.0.2.2:443
  vpe explain --from eth0 --remote 192.0.2.2 --label 100 icmp 10.0.2.2 10.0.1.2
  vpe explain --intent site.toml --from web1 udp [fd00:1::2]:4000 [fd00:2::2]:53")]
pub struct Arguments {
    /// The port or fabric interface that the packet arrives on; with --intent, its guest
    #[arg(long, value_name = "NAME")]
    from: String,
    /// tcp, udp, icmp, sctp or a number
    #[arg(value_parser = protocol_number)]
    protocol: u8,
    /// An address, with a port if the protocol has them
    #[arg(value_parser = end)]
    source: SocketAddr,
    /// Likewise
    #[arg(value_parser = end)]
    destination: SocketAddr,
    /// The packet's DSCP
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u8).range(..64))]
    dscp: u8,
    /// Its TTL or hop limit
    #[arg(long, default_value_t = 64)]
    ttl: u8,
    /// The length of the IP packet, which may not be fragmented
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(..=9000))]
    size: Option<u16>,
    /// From the fabric: the MPLS label that it comes under
    #[arg(long, requires = "remote", conflicts_with = "intent")]
    label: Option<u32>,
    /// From the fabric: the host that sends it
    #[arg(long, value_name = "ADDRESS", requires = "label")]
    remote: Option<IpAddr>,
    /// Follow it from host to host of this intent file, and its reply back
    #[arg(long, value_name = "FILE")]
    intent: Option<PathBuf>,
    /// Reach each host at DIR/HOST/api.sock. The file's lab is found without it
    #[arg(long, value_name = "DIR", requires = "intent")]
    socket_dir: Option<PathBuf>,
    /// Print JSON for programs
    #[arg(long)]
    json: bool,
}

fn end(text: &str) -> Result<SocketAddr, String> {
    let bare = || text.trim_matches(['[', ']']).parse().map(|address| SocketAddr::new(address, 0));
    text.parse()
        .or_else(|_| bare())
        .map_err(|_| "it is not like 10.0.1.2:4000, [fd00:1::2]:4000 or a bare address".into())
}

/// What happens in one place.
#[derive(Serialize)]
struct Hop {
    /// `host`, `instance` or `guest`.
    kind: &'static str,
    name: String,
    reply: bool,
    steps: Vec<proto::Step>,
    drop_reason: Option<String>,
}

fn print_steps(steps: &[proto::Step], indent: &str) -> std::io::Result<()> {
    steps.iter().try_for_each(|step| say!("{indent}{:7}{}", step.topic, step.text))
}

struct Journey<'a> {
    intent: &'a Intent,
    file: &'a Path,
    socket_dir: Option<PathBuf>,
    /// By host: its agent, and the probes that it has had.
    agents: BTreeMap<usize, (InspectionClient, Vec<proto::Probe>)>,
    /// By NAT instance: the source that it replaced.
    translated: BTreeMap<&'a str, SocketAddr>,
    hops: Vec<Hop>,
}

impl<'a> Journey<'a> {
    async fn ask(
        &mut self,
        host: usize,
        probe: proto::Probe,
        reply: bool,
    ) -> Result<proto::Explanation> {
        let name = &self.intent.hosts[host].name;
        let (agent, probes) = match self.agents.entry(host) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::btree_map::Entry::Vacant(new) => {
                let address = Address::of(
                    self.intent,
                    &self.intent.hosts[host],
                    self.file,
                    self.socket_dir.as_deref(),
                )?;
                let address = address.with_context(|| {
                    format!("host {name} has no `api`, and this file's lab is not up")
                })?;
                new.insert((InspectionClient::new(address.channel().await?), Vec::new()))
            }
        };
        probes.push(probe);
        let answer = agent
            .explain(proto::ExplainRequest { probes: probes.clone() })
            .await
            .map_err(refusal)
            .with_context(|| format!("host {name}"))?
            .into_inner();
        self.hops.push(Hop {
            kind: "host",
            name: name.to_string(),
            reply,
            steps: answer.steps.clone(),
            drop_reason: answer.drop_reason.clone(),
        });
        Ok(answer)
    }

    fn note(&mut self, kind: &'static str, name: &str, reply: bool, text: String) {
        self.hops.push(Hop {
            kind,
            name: name.into(),
            reply,
            steps: vec![proto::Step { topic: kind.replace("instance", "passes"), text }],
            drop_reason: None,
        });
    }

    /// The host that a frame on the fabric is for, and the interface that it arrives on.
    fn far_end(&self, host: usize, interface: &str, frame: &[u8]) -> Option<(usize, String)> {
        let outer = Headers::of(frame)
            .addresses
            .first()
            .map(|[_, to]| *to)
            .filter(|_| frame[12..14] != [0x88, 0x47]);
        if let Some(address) = outer {
            return Some((
                self.intent.hosts.iter().position(|host| host.settings.address == address)?,
                String::new(),
            ));
        }
        let mut ends = self.intent.links.iter().flat_map(|link| [(link, 0), (link, 1)]);
        ends.find(|(link, end)| link.ends[*end] == host && *link.interfaces[*end] == *interface)
            .map(|(link, end)| (link.ends[1 - end], link.interfaces[1 - end].to_string()))
    }

    /// What a service makes of the flow. Nothing is asked of the instance itself.
    fn cross(&mut self, kind: ServiceKind, instance: &'a Instance, side: usize, flow: &mut Flow) {
        let pool = instance
            .pool
            .iter()
            .find(|pool| pool.is_ipv6() == flow.ends[0].is_ipv6())
            .and_then(|pool| pool.hosts().next());
        let mut text = format!(
            "from {} to {}, if the instance allows it",
            instance.ports[side],
            instance.ports[1 - side]
        );
        match (pool.filter(|_| kind == ServiceKind::Nat), self.translated.get(&*instance.name)) {
            (Some(_), Some(original)) if side == 1 => flow.ends[1] = *original,
            (Some(address), None) if side == 0 => {
                self.translated.insert(&instance.name, flow.ends[0]);
                flow.ends[0].set_ip(address);
                text += &format!("; its source is assumed to become {}", flow.ends[0]);
            }
            _ => {}
        }
        self.note("instance", &instance.name, flow.reply, text);
    }

    /// Returns the guest that gets the packet, if one does.
    async fn follow(&mut self, guest: &Guest, flow: &mut Flow) -> Result<Option<&'a Guest>> {
        let (intent, mut host, bridged) =
            (self.intent, guest.host, self.intent.zones[guest.zone].bridged);
        let mut probe = proto::Probe {
            from: guest.port.to_string(),
            frame: flow.frame()?,
            ..Default::default()
        };
        for _ in 0..MAX_HOPS {
            let proto::Explanation { interface, vlan, fabric, frame, .. } =
                self.ask(host, probe, flow.reply).await?;
            let Some(interface) = interface else { return Ok(None) };
            if fabric {
                let Some((next, from)) = self.far_end(host, &interface, &frame) else {
                    return Ok(None);
                };
                (host, probe) = (next, proto::Probe { from, frame, ..Default::default() });
                continue;
            }
            let mut instances = intent.services.iter().flat_map(|service| {
                service.instances.iter().map(|instance| (service.kind, instance))
            });
            let side_of = |instance: &Instance| {
                instance.ports.iter().position(|port| **port == interface && instance.host == host)
            };
            let Some((kind, instance, side)) =
                instances.find_map(|(kind, instance)| Some((kind, instance, side_of(instance)?)))
            else {
                let guest = intent
                    .guests
                    .iter()
                    .find(|guest| guest.host == host && *guest.port == interface);
                guest.iter().for_each(|guest| {
                    self.note("guest", &guest.name, flow.reply, "receives it".into())
                });
                return Ok(guest);
            };
            self.cross(kind, instance, side, flow);
            probe = proto::Probe {
                from: instance.ports[1 - side].to_string(),
                vlan,
                frame: if bridged { frame } else { flow.frame()? },
                ..Default::default()
            };
        }
        bail!("the packet is still on its way after {MAX_HOPS} hosts, so it loops")
    }
}

async fn across_hosts(arguments: &Arguments, file: &Path, mut flow: Flow) -> Result<()> {
    let (intent, _) = plan::proven(&File::open(file)?)?;
    let guest = intent.guests.iter().find(|guest| *guest.name == *arguments.from);
    let guest = guest.ok_or_else(|| {
        anyhow!(
            "--from: {}",
            unknown("guest", &arguments.from, intent.guests.iter().map(|guest| &*guest.name))
        )
    })?;
    ensure!(guest.external.is_none(), "--from: {} is another domain, and has no port", guest.name);
    let socket_dir = arguments.socket_dir.clone().or_else(|| lab::socket_dir(file));
    let mut journey = Journey {
        intent: &intent,
        file,
        socket_dir,
        agents: BTreeMap::new(),
        translated: BTreeMap::new(),
        hops: Vec::new(),
    };
    let reached = journey.follow(guest, &mut flow).await?;
    let returned = match reached {
        Some(far) => journey.follow(far, &mut flow.answer()).await?,
        None => None,
    };
    let [reached, returned] = [reached, returned].map(|guest| guest.map(|guest| &*guest.name));
    if arguments.json {
        return Ok(print_json(
            &serde_json::json!({ "hops": journey.hops, "delivered_to": reached, "reply_delivered_to": returned }),
        )?);
    }
    for hop in &journey.hops {
        say!("{}{} {}", if hop.reply { "reply at " } else { "" }, hop.kind, hop.name)?;
        print_steps(&hop.steps, "  ")?;
    }
    Ok(match (reached, returned) {
        (Some(far), Some(near)) => say!("\nIt reaches {far}, and the reply reaches {near}."),
        (Some(far), None) => {
            say!("\nIt reaches {far}, but the reply reaches no guest of this file.")
        }
        _ => say!("\nIt reaches no guest of this file."),
    }?)
}

pub async fn explain(folders: &Folders, arguments: Arguments) -> Result<()> {
    let Arguments { protocol, source, destination, dscp, ttl, size, label, remote, .. } = arguments;
    let flow = Flow { protocol, ends: [source, destination], dscp, ttl, size, reply: false };
    if let Some(file) = &arguments.intent {
        return across_hosts(&arguments, file, flow).await;
    }
    let probe = proto::Probe {
        from: arguments.from,
        vlan: None,
        frame: flow.frame()?,
        label,
        remote: remote.map(|remote| remote.to_string()),
    };
    let mut agent = InspectionClient::new(client::channel(&folders.socket()).await?);
    let explanation = agent
        .explain(proto::ExplainRequest { probes: vec![probe] })
        .await
        .map_err(refusal)?
        .into_inner();
    Ok(if arguments.json { print_json(&explanation) } else { print_steps(&explanation.steps, "") }?)
}
