//! What an agent takes over from the tables of the one before it.

use ahash::AHashMap;
use forwarder_ebpf::layout::{
    Config, Counters, FlowEntry, FlowKey, FlowTags, Port, PortCounters, Vrf, ticks,
};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::flows::{deadline, tag, tag_of};
use forwarder_ebpf::tables::{Stage, Tables};
use forwarder_ebpf::word::U64;

use super::memory::Table;
use super::writer::{Writer, port_names};
use crate::state::site::Site;
use crate::state::types::Name;

/// The pinned tables that the next agent reads. The others may be of any shape.
pub struct Inheritance {
    pub config: Table<Config>,
    pub vrf: Table<Vrf>,
    pub port: Table<Port>,
    pub flow_tags: Table<FlowTags>,
    pub flow_entry: Table<FlowEntry>,
    pub port_counters: Table<PortCounters>,
    pub counters: Table<Counters>,
}

/// Indexes by the hash of their name.
struct Names(AHashMap<u64, u32>);

impl Names {
    fn new(hashes: impl Iterator<Item = u64>) -> Self {
        Self(hashes.zip(0..).filter(|(hash, _)| *hash != 0).collect())
    }

    fn end(&self) -> u32 {
        self.0.values().max().map_or(0, |last| last + 1)
    }

    fn kept(&self, name: &Name) -> Option<(Name, u32)> {
        Some((name.clone(), *self.0.get(&name.stable_hash())?))
    }
}

impl Inheritance {
    fn vrfs(&self) -> Names {
        Names::new(self.vrf.entries().iter().map(|vrf| vrf.name.get()))
    }

    fn ports(&self) -> Names {
        Names::new(self.port.entries().iter().map(|port| port.name.get()))
    }
}

fn words(counters: &PortCounters) -> [&U64; 4] {
    [&counters.rx_packets, &counters.rx_bytes, &counters.tx_packets, &counters.tx_bytes]
}

impl Writer {
    /// Takes what flows, counters and packets in flight depend on: the secrets, and the indexes of
    /// the VRFs and ports that `site` still has. Call it before the first update.
    pub fn inherit(&mut self, old: &Inheritance, site: &Site) {
        let (config, old_config) = (self.memory.config(), &old.config[0]);
        config.secret.iter().zip(&old_config.secret).for_each(|(new, old)| new.set(old.get()));
        config.cookie.set(old_config.cookie.get());
        let (vrfs, ports) = (old.vrfs(), old.ports());
        self.hops.vrfs.inherit(vrfs.end(), site.vrfs.keys().filter_map(|name| vrfs.kept(name)));
        self.hops
            .ports
            .inherit(ports.end(), port_names(site).into_iter().filter_map(|name| ports.kept(name)));
    }

    /// The old and the new index of each port that stays.
    fn kept_ports(&self, old: &Inheritance) -> impl Iterator<Item = (u32, u32)> {
        let ports = old.ports();
        self.hops
            .ports
            .iter()
            .filter_map(move |(index, name, _)| Some((ports.kept(name)?.1, index)))
    }

    /// Call it after the first update.
    pub fn inherit_macs(&self, old: &Inheritance) {
        for (before, now) in
            self.kept_ports(old).filter(|(_, now)| self.memory.port[*now].has(Port::LEARN_MAC))
        {
            self.memory.port[now].peer_mac.set(old.port[before].peer_mac.get());
        }
    }

    /// For tables that could not be adopted. Call it once, before they count anything.
    pub fn copy_counters(&self, old: &Inheritance) {
        for (before, now) in self.kept_ports(old) {
            let lanes = old
                .port_counters
                .entries()
                .iter()
                .skip(before as usize)
                .step_by(old.port.entries().len());
            let to = &self.memory.port_counters[now];
            lanes.for_each(|lane| {
                words(to).iter().zip(words(lane)).for_each(|(to, from)| to.add(from.get()))
            });
        }
        let to = &self.memory.counters[0];
        for from in old.counters.entries() {
            to.drops
                .iter()
                .zip(&from.drops)
                .chain(to.events.iter().zip(&from.events))
                .for_each(|(to, from)| to.add(from.get()));
        }
    }

    /// For a flow table that could not be adopted. Call it before the programs are swapped, and
    /// again after, for the flows that began in between. Returns how many found no room.
    pub fn copy_flows(&self, old: &Inheritance) -> u64 {
        let (names, memory, mut meta) = (old.vrfs(), &*self.memory, Meta::default());
        let vrfs: AHashMap<u32, u32> = self
            .hops
            .vrfs
            .iter()
            .filter_map(|(index, name, _)| Some((names.kept(name)?.1, index)))
            .collect();
        let (tags, now) =
            (old.flow_tags.entries().iter().flat_map(|bucket| &bucket.0), ticks(memory.now()));
        let live = tags
            .map(|tag| tag.get())
            .zip(old.flow_entry.entries())
            .filter(|(tag, _)| tag & 1 != 0 && deadline(*tag) >= now);
        let mut copy = |seen: u64, from: &FlowEntry, vrf: u32| {
            meta.key = FlowKey::new(vrf, &from.key().flow());
            let found = Stage::FindFlow.call(memory, &mut meta, 0);
            let index = found.or_else(|| Stage::ClaimFlow.call(memory, &mut meta, 0))?;
            let (to, shared) = (&memory.flow_entry[index], tag_of(memory, index)?);
            if found.is_none() {
                to.seed.set(from.seed.get());
                to.fingerprint.set(from.fingerprint.get());
                to.position.set(from.position.get());
                to.state.set(from.state.get());
            }
            let current = shared.get();
            Some(shared.replace(
                current,
                tag(
                    meta.key_hash,
                    deadline(seen).max(if found.is_some() { deadline(current) } else { 0 }),
                ),
            ))
        };
        live.filter(|(seen, entry)| {
            vrfs.get(&entry.vrf()).is_some_and(|vrf| copy(*seen, entry, *vrf).is_none())
        })
        .count() as u64
    }
}
