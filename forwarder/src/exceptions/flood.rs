//! Broadcast and multicast in a layer-2 VRF. The rate limit on exceptions is what bounds them.

use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::layout::Target;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline;
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::trie::root;
use forwarder_ebpf::verdict::Verdict;
use forwarder_ebpf::wire::MAC_MASK;

use super::reply::Received;
use super::{Exceptions, Output, roomy};
use crate::state::model::PortKind;

impl Exceptions {
    /// The members of the VRF's `flood` route.
    fn flood_list(&self, vrf: u32) -> Vec<Target> {
        let [target, default] = [MAC_MASK, MAC_MASK - 1]
            .map(|mac| self.memory.longest_match(root::macs(vrf), [mac << 16, 0]));
        // No route can be for the second address, so it finds only the default route.
        if target == default {
            return Vec::new();
        }
        match self.memory.group(target.index()).filter(|_| target.kind() == Target::GROUP) {
            Some(group) => {
                let members = (group.first.get()..).take(group.count.get().into());
                members.map(|index| Target(self.memory.member[index].target.get())).collect()
            }
            None => vec![target],
        }
    }

    pub(super) fn flood(&self, packet: &Received<'_>, out: &mut Output<'_>) {
        let (vrf, bytes) = (packet.meta.in_vrf, packet.bridged_frame());
        let Some(name) = self.directory.vrfs.get(&vrf).map(|vrf| &vrf.name) else { return };
        let neighbours = self
            .directory
            .guests
            .iter()
            .filter(|(index, guest)| guest.vrf.name == *name && **index != packet.meta.in_port)
            // Two bridging services would pass a broadcast round for ever.
            .filter(|(_, guest)| guest.port.kind != PortKind::Transparent);
        // Split horizon: the sending host has given every other host its copy.
        let remotes = if packet.meta.tunnelled == 0 { self.flood_list(vrf) } else { Vec::new() };
        for target in neighbours.map(|(index, _)| Target::new(Target::PORT, *index)).chain(remotes)
        {
            let (mut buffer, mut meta) = (roomy(&bytes), Meta::default());
            let mut frame = Frame::new(&mut buffer, Frame::HEADROOM, bytes.len());
            let verdict = pipeline::flood(&*self.memory, &mut frame, &mut meta, vrf, target);
            self.end(meta, verdict, None, frame.bytes());
            if verdict == Verdict::SEND {
                out(meta.out_port, frame.bytes());
            }
        }
    }
}
