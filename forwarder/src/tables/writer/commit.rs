//! The second step of an update, which cannot fail.

use super::{Prepared, Writer, port_names};
use crate::state::model::Host;
use crate::state::site::Site;
use crate::state::types::{Label, to_words};
use forwarder_ebpf::layout::{Config, Target, Vrf, ticks};
use forwarder_ebpf::trie::root;
use std::sync::Arc;

/// How many exceptions a quiet port may raise at once. Half of what a socket's ring holds.
const EXCEPTION_BURST: u64 = 512;

impl Writer {
    /// Closes what goes away, changes the routes, then opens what is new, so that no packet
    /// crosses between VRFs that neither the old state nor the new one joins.
    pub fn commit(&mut self, prepared: Prepared) {
        let old = std::mem::replace(&mut self.site, prepared.site);
        let site_changed = !Arc::ptr_eq(&old, &self.site);
        let moved_ports = site_changed && self.close(&old);

        prepared.courses.into_iter().for_each(|(head, course)| self.hops.point(head, course));
        for (vrf, target) in prepared.routes {
            self.count_pinning(vrf, target, 1);
        }
        for (root, target) in self.forest.commit() {
            if let Some(vrf) = root::vrf_of(root) {
                self.count_pinning(vrf, target, -1);
                self.hops.release(target);
            }
        }

        if moved_ports {
            self.memory.wait_for_readers();
        }
        if site_changed {
            let replaced = std::mem::replace(&mut self.programs, prepared.programs);
            self.open(&old);
            self.release_programs(replaced);
        }
    }

    fn count_pinning(&mut self, vrf: u32, target: Target, change: i32) {
        if self.hops.may_pin(target) {
            let count = self.pinning.entry(vrf).or_default();
            *count = count.saturating_add_signed(change);
            self.memory.vrf[vrf].records_arrivals.set((*count != 0).into());
        }
    }

    fn set_label(&self, label: Label, target: Target) {
        self.memory.label_pair[label.get() / 2].0[label.get() as usize % 2].set(target.0);
    }

    /// Returns whether a port is moving to another VRF.
    fn close(&mut self, old: &Site) -> bool {
        let new = Arc::clone(&self.site);
        let gone =
            |label: &&Label| !new.labels.contains_key(label) && !new.transits.contains_key(label);
        for label in old.labels.keys().chain(old.transits.keys()).filter(gone) {
            self.set_label(*label, Target::NONE);
        }
        if new.host.as_ref().is_none_or(|host| host.peers.is_empty()) {
            self.memory.set_flag(Config::PEER_LIST, false);
        }
        let (mut moved, kept) = (false, port_names(&new));
        for name in port_names(old) {
            let Some(index) = self.port_index(name) else { continue };
            let (before, after) = (old.ports.get(name), new.ports.get(name));
            let attachment =
                |port: &Arc<crate::state::model::Port>| (port.interface.clone(), port.vlan);
            if !kept.contains(name) || before.map(attachment) != after.map(attachment) {
                self.unbind(name, index);
            }
            if before.zip(after).is_some_and(|(before, after)| before.vrf != after.vrf) {
                self.close_port(index);
                moved = true;
            }
        }
        for (name, vrf) in &new.vrfs {
            let entry = &self.memory.vrf[self.vrf_index(name).unwrap_or_default()];
            entry.name.set(name.stable_hash());
            entry
                .reply
                .set(self.vrf_index(vrf.reply_vrf.as_ref().unwrap_or(name)).unwrap_or_default());
            entry.max_flows.set(vrf.flow_limit(&self.capacity));
        }
        moved
    }

    fn open(&mut self, old: &Site) {
        let new = Arc::clone(&self.site);
        self.write_config(new.host.as_deref(), !new.vnis.is_empty());
        for name in new.vrfs.keys() {
            let word = |&(index, segments): &(u32, bool)| {
                (index + 1) | if segments { Vrf::JUDGES_SEGMENTS } else { 0 }
            };
            let entry = &self.memory.vrf[self.vrf_index(name).unwrap_or_default()];
            entry.filter.set(self.programs.filters.get(name).map_or(0, word));
        }
        let kept = port_names(&new);
        // Labels first, so that a port which has changed VRF reopens under its new one.
        for (label, hop) in &new.labels {
            self.set_label(*label, self.entry(&new, hop));
        }
        self.programs.transits.iter().for_each(|(label, target)| self.set_label(*label, *target));
        for name in &kept {
            let given = |site: &Site| site.ports.get(*name).map(|port| (port.mac, port.kind));
            if let Some(index) = self
                .port_index(name)
                .filter(|_| given(old).is_some_and(|old| Some(old) != given(&new)))
            {
                self.memory.port[index].peer_mac.set(0);
            }
            self.write_port(name);
        }

        for name in port_names(old).difference(&kept) {
            if let Some(index) = self.port_index(name) {
                self.memory.port[index].name.set(0);
                self.memory.port[index].peer_mac.set(0);
                self.hops.ports.release(index);
            }
        }
        for name in old.vrfs.keys().filter(|name| !new.vrfs.contains_key(*name)) {
            if let Some(index) = self.vrf_index(name) {
                self.memory.vrf[index].name.set(0);
                self.hops.vrfs.release(index);
            }
        }
    }

    fn write_config(&self, host: Option<&Host>, vxlan: bool) {
        let config = self.memory.config();
        let address = |ipv6| host.and_then(|host| host.endpoint(ipv6)).map_or([0; 2], to_words);
        config.address4.set(address(false));
        config.address6.set(address(true));
        let Some(host) = host else { return };

        config.gateway_mac.set(host.gateway_mac.number());
        let ports = std::iter::once(&host.udp_port).chain(&host.accept_udp_ports).cycle();
        config.udp_ports.iter().zip(ports).for_each(|(slot, port)| slot.set(*port));
        config.vxlan_port.set(host.vxlan_port);
        let timeout = |seconds: u32| ticks(u64::from(seconds) * 1_000_000_000) + 1;
        config.idle_timeout.set(timeout(host.flow_idle));
        config.tcp_timeout.set(timeout(host.flow_tcp_idle));
        config.closed_timeout.set(timeout(host.flow_tcp_closed));
        let rate = u64::from(host.exception_rate);
        config.exception_cost.set(1_000_000_000 / rate);
        config.exception_burst.set(1_000_000_000 / rate * EXCEPTION_BURST.min(rate));
        self.memory.set_flag(Config::ZERO_CHECKSUM, host.zero_checksum);
        self.memory.set_flag(Config::CLAMP_MSS, host.clamp_mss);
        self.memory.set_flag(Config::PEER_LIST, !host.peers.is_empty());
        self.memory.set_flag(Config::VXLAN, vxlan);
        self.memory.set_flag(Config::BARE_MPLS, host.mpls);
    }
}
