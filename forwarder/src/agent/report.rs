//! What the agent tells about itself.

use std::net::IpAddr;

use forwarder_ebpf::layout::{FlowEntry, FlowKey, Target, encap, overhead};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::ecmp::eligible;
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::trie::root;
use forwarder_ebpf::verdict::{Event, Reason};

use super::Agent;
use super::ports::PortState;
use crate::kernel::underlay::Reach;
use crate::proto;
use crate::routing::Entry;
use crate::state::model::Hop;
use crate::state::render;
use crate::state::rule::protocol_name;
use crate::state::types::{Destination, Label, Mac, Name, Vni, from_words};
use crate::tables::counters;
use crate::tables::flows::{self, NANOSECONDS_PER_TICK};

/// A flow entry at one moment.
pub struct FlowSnapshot {
    key: FlowKey,
    fingerprint: u32,
    seed: u64,
    state: u32,
    ticks_left: u32,
}

impl Agent {
    pub fn status(&self) -> proto::Status {
        let site = self.dataplane.router.site();
        let (mut problems, mut notes) = (Vec::new(), Vec::new());
        if !self.interfaces.get(self.loop_pair.near.index).is_some_and(|near| near.up) {
            problems.push(format!(
                "the agent's interface {} is down or gone; restart the agent",
                self.loop_pair.near.name
            ));
        }
        problems.extend(self.bfd_error.clone());
        self.bgp.report(&mut problems, &mut notes);
        let no_fabric =
            site.fabric().iter().all(|name| self.ports.get(name) != Some(&PortState::Up));
        for (name, state) in &self.ports {
            let fabric = !site.ports.contains_key(name);
            let what =
                format!("{} {:?}", if fabric { "fabric interface" } else { "port" }, &**name);
            match state {
                PortState::Up => {}
                PortState::Error(error) => problems.push(format!("{what}: {error}")),
                _ if fabric && no_fabric => problems.push(format!("{what} is {}", state.word())),
                _ => notes.push(format!("{what} is {}", state.word())),
            }
        }
        for (remote, tunnel) in &self.tunnels {
            match tunnel.reach {
                Reach::Up if tunnel.mtu < 1280 + overhead(encap::MPLS_UDP, remote.is_ipv6()) => {
                    notes.push(format!(
                        "the path to {remote} has an MTU of {}, which is too small for IPv6",
                        tunnel.mtu
                    ));
                }
                Reach::Up => {}
                Reach::Resolving => {
                    problems.push(format!("the neighbour towards {remote} is being resolved"))
                }
                Reach::NoRoute => notes.push(format!("no route leads to {remote} over the fabric")),
                Reach::BfdDown => notes.push(format!("the BFD session with {remote} has failed")),
                Reach::NoAnswer => {
                    notes.push(format!("the neighbour towards {remote} does not answer"))
                }
            }
        }
        proto::Status {
            forwarding: problems.is_empty(),
            problems,
            notes,
            generation: self.generation,
            version: env!("CARGO_PKG_VERSION").into(),
            engine: self.workers.engine.to_string(),
            vrfs: site.vrfs.len() as u64,
            ports: site.ports.len() as u64,
            routes: self.dataplane.router.route_count() as u64,
            flows: self.flow_count(None),
            table_bytes: self.dataplane.memory().sizes.bytes() as u64,
        }
    }

    pub fn counters(&self) -> proto::Counters {
        let memory = self.dataplane.memory();
        let counter = |name: &str, description: &str, packets| proto::Counter {
            name: name.into(),
            description: description.into(),
            packets,
        };
        let drop = |reason: &Reason| {
            counter(reason.name(), reason.description(), counters::drops(memory, *reason))
        };
        let event = |event: &Event| {
            counter(event.name(), event.description(), counters::events(memory, *event))
        };
        proto::Counters {
            drops: Reason::ALL.iter().map(drop).collect(),
            events: Event::ALL.iter().map(event).collect(),
        }
    }

    fn port_status(&self, name: &Name, state: &PortState) -> Option<proto::PortStatus> {
        let (writer, memory) = (&self.dataplane.writer, self.dataplane.memory());
        let (index, link, port) = (
            writer.port_index(name)?,
            writer.link(name),
            self.dataplane.router.site().ports.get(name),
        );
        let record = link
            .and_then(|link| self.hooks.get(link.ifindex))
            .filter(|_| !matches!(state, PortState::Error(_)));
        let hook = record.map(|record| match (record.role.has_xdp(), &record.generic) {
            (false, _) => "tc",
            (true, None) => "xdp-native",
            (true, Some(_)) => "xdp-generic",
        });
        let sockets = link
            .and_then(|link| self.workers.served(link.ifindex))
            .filter(|served| served.queues != 0);
        let entry = &memory.port[index];
        let traffic = counters::port(memory, index);
        Some(proto::PortStatus {
            name: name.to_string(),
            kind: port.map_or("fabric", |port| port.kind.word()).into(),
            vrf: port.map(|port| port.vrf.to_string()),
            state: state.word().into(),
            hook: hook.map(str::to_owned),
            af_xdp: sockets
                .map(|served| if served.zero_copy { "zero-copy" } else { "copy" }.into()),
            mac: Mac::new(if port.is_some() { &entry.peer_mac } else { &entry.own_mac }.get())
                .map(|mac| mac.to_string()),
            mtu: link.map(|link| link.mtu),
            rx_packets: traffic.rx_packets,
            rx_bytes: traffic.rx_bytes,
            tx_packets: traffic.tx_packets,
            tx_bytes: traffic.tx_bytes,
            detail: match state {
                PortState::Error(error) => Some(error.clone()),
                _ => record
                    .and_then(|record| record.generic.as_ref())
                    .map(|refusal| format!("no native XDP: {refusal}")),
            },
        })
    }

    pub fn port_statuses(&self, vrf: Option<&str>) -> Vec<proto::PortStatus> {
        let retired = self.retired().into_iter().map(|interface| proto::PortStatus {
            name: interface.name.clone(),
            kind: "retired".into(),
            state: "blocked".into(),
            hook: Some("tc".into()),
            detail: Some("no longer a port; `vpe release` gives it back to the host".into()),
            ..Default::default()
        });
        let all = self
            .ports
            .iter()
            .filter_map(|(name, state)| self.port_status(name, state))
            .chain(retired);
        let mut ports: Vec<_> =
            all.filter(|port| vrf.is_none() || port.vrf.as_deref() == vrf).collect();
        ports.sort_by_key(|port| port.kind != "fabric");
        ports
    }

    fn vrf_names(&self, only: Option<&str>) -> impl Iterator<Item = &Name> {
        self.dataplane
            .router
            .site()
            .vrfs
            .keys()
            .filter(move |name| only.is_none_or(|only| only == &***name))
    }

    pub fn vrf_statuses(&self, only: Option<&str>) -> Vec<proto::VrfStatus> {
        let (site, writer) = (self.dataplane.router.site(), &self.dataplane.writer);
        let status = |name: &Name| {
            let (vrf, index) = (&site.vrfs[name], writer.vrf_index(name)?);
            Some(proto::VrfStatus {
                name: name.to_string(),
                label: vrf.label.map(Label::get),
                vni: vrf.vni.map(Vni::get),
                gateways: render::texts(&vrf.gateways),
                layer: if vrf.bridged { 2 } else { 3 },
                rules: vrf.rules.len() as u64,
                ports: site.ports.values().filter(|port| port.vrf == *name).count() as u64,
                routes: writer.route_count(index) as u64,
                flows: self.flow_count(Some(index)),
                max_flows: vrf.flow_limit(writer.capacity()).into(),
            })
        };
        self.vrf_names(only).filter_map(status).collect()
    }

    pub fn route_keys(&self, only: Option<&str>) -> Vec<(Name, Destination)> {
        let prefixes = |vrf: &Name| self.dataplane.router.prefixes(vrf).into_iter();
        self.vrf_names(only)
            .flat_map(|vrf| prefixes(vrf).map(|prefix| (vrf.clone(), prefix)))
            .collect()
    }

    pub fn route_status(&self, (vrf, prefix): (Name, Destination)) -> Option<proto::RouteStatus> {
        let selected = self.dataplane.router.select(&vrf, prefix)?;
        let (sticky, via) = match selected.entry {
            Entry::Gateway => (false, Vec::new()),
            Entry::Paths(paths) => (paths.sticky, paths.via.iter().map(render::via).collect()),
        };
        Some(proto::RouteStatus {
            vrf: vrf.to_string(),
            prefix: prefix.to_string(),
            origin: selected.origin.into(),
            sticky,
            via,
        })
    }

    pub fn label_statuses(&self, only: Option<&str>) -> Vec<proto::LabelStatus> {
        let site = self.dataplane.router.site();
        let labels = site.labels.iter().map(|(label, hop)| (Some(label.get()), None, hop));
        let vnis = site.vnis.iter().map(|(vni, hop)| (None, Some(vni.get()), hop));
        let status = |(label, vni, hop): (_, _, &Hop)| {
            let (vrf, port) = match hop {
                Hop::Port(name) => (site.ports.get(name)?.vrf.to_string(), Some(name.to_string())),
                Hop::Vrf(name) => (name.to_string(), None),
                Hop::Remote(_) | Hop::Station(_) => return None,
            };
            only.is_none_or(|only| only == vrf).then_some(proto::LabelStatus {
                label,
                vni,
                vrf,
                port,
            })
        };
        labels.chain(vnis).filter_map(status).collect()
    }

    pub fn group_ids(&self, only: Option<&str>) -> Vec<(u32, u32)> {
        let all = self.dataplane.writer.groups().map(|(index, _, routes)| (index, routes));
        let vrf = self.vrf_names(only).next().filter(|_| only.is_some());
        match vrf.and_then(|name| self.dataplane.writer.vrf_index(name)) {
            Some(vrf) => {
                let used: ahash::AHashSet<Target> = self.dataplane.writer.targets(vrf).collect();
                all.filter(|(index, _)| used.contains(&Target::new(Target::GROUP, *index)))
                    .collect()
            }
            None => all.collect(),
        }
    }

    pub fn group_status(&self, (id, routes): (u32, u32)) -> Option<proto::GroupStatus> {
        let (group, memory) = (self.dataplane.writer.group(id)?, self.dataplane.memory());
        let members =
            group.members.iter().zip(memory.group[id].first.get()..).map(|(member, index)| {
                proto::MemberStatus {
                    via: Some(render::via(&member.via)),
                    up: eligible(
                        &**memory,
                        &Meta::default(),
                        Target(memory.member[index].target.get()),
                        true,
                    ),
                }
            });
        let hash = render::hash_fields(group.hash);
        Some(proto::GroupStatus {
            id,
            routes: routes.into(),
            sticky: group.sticky,
            hash,
            members: members.collect(),
        })
    }

    pub fn tunnel_statuses(&self) -> Vec<proto::TunnelStatus> {
        let status = |(remote, tunnel): (&IpAddr, &crate::kernel::underlay::Tunnel)| {
            let paths = tunnel.paths.iter().map(|path| proto::TunnelPath {
                interface: path.fabric.to_string(),
                neighbour: path.neighbour.to_string(),
                mac: path.mac.map(|mac| mac.to_string()),
            });
            proto::TunnelStatus {
                remote: remote.to_string(),
                state: tunnel.reach.to_string(),
                mtu: tunnel.mtu,
                paths: paths.collect(),
                bfd: self.findings.alive.contains(remote),
            }
        };
        self.tunnels.iter().map(status).collect()
    }

    pub fn flow_snapshots(&self, only: Option<&str>) -> Vec<FlowSnapshot> {
        let vrf =
            self.vrf_names(only).next().and_then(|name| self.dataplane.writer.vrf_index(name));
        let live = flows::live(self.dataplane.memory())
            .filter(|(entry, _)| only.is_none() || Some(entry.vrf()) == vrf);
        let snapshot = |(entry, ticks_left): (&FlowEntry, u32)| FlowSnapshot {
            key: entry.key(),
            fingerprint: entry.fingerprint.get(),
            seed: entry.seed.get(),
            state: entry.state.get(),
            ticks_left,
        };
        live.map(snapshot).collect()
    }

    pub fn flow_status(&self, entry: FlowSnapshot) -> Option<proto::FlowStatus> {
        let (writer, flow) = (&self.dataplane.writer, entry.key.flow());
        let (vrf, ipv6) = (writer.vrf_name(entry.key.vrf())?, flow.ipv6 != 0);
        let targets: Vec<Target> = if self.dataplane.router.site().vrfs[vrf].bridged {
            // The entry does not hold the MAC that found its route.
            writer.targets(entry.key.vrf()).collect()
        } else {
            vec![
                writer
                    .memory()
                    .longest_match(root::routes(entry.key.vrf(), ipv6), flow.destination),
            ]
        };
        let groups = targets.iter().filter(|target| target.kind() == Target::GROUP);
        let group: Vec<_> = groups.filter_map(|group| writer.group(group.index())).collect();
        let members = || group.iter().flat_map(|group| &group.members);
        let member = members()
            .find(|member| member.fingerprint == entry.fingerprint)
            .or_else(|| members().find(|member| member.seed == entry.seed));
        Some(proto::FlowStatus {
            vrf: vrf.to_string(),
            protocol: protocol_name(flow.protocol),
            source: from_words(flow.source, ipv6).to_string(),
            source_port: flow.source_port.into(),
            destination: from_words(flow.destination, ipv6).to_string(),
            destination_port: flow.destination_port.into(),
            via: member.map(|member| render::via(&member.via)),
            reverse: entry.state & FlowEntry::REVERSE != 0,
            state: match entry.state & FlowEntry::CLOSED {
                0 => "open",
                FlowEntry::CLOSED => "closed",
                _ => "closing",
            }
            .into(),
            expires_in_seconds: (u64::from(entry.ticks_left) * NANOSECONDS_PER_TICK / 1_000_000_000)
                as u32,
        })
    }
}
