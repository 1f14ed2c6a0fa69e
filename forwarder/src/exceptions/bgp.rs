//! Carries TCP between the BGP speaker and a peer behind a port.

use forwarder_ebpf::meta::fragment::WHOLE;
use forwarder_ebpf::verdict::Reason;
use forwarder_ebpf::wire::{ether, protocol};

use super::reply::Received;
use super::{Exceptions, Output};
use crate::state::bgp::PORT;
use crate::state::types::{Mac, Name};

/// Takes a port's name and an IP packet.
pub type Receiver = Box<dyn Fn(&Name, &[u8]) + Send>;

impl Exceptions {
    /// Returns whether the packet is for the speaker.
    pub(super) fn take_bgp(&self, packet: &Received<'_>, reason: Reason) -> bool {
        let meta = packet.meta;
        let segment = reason == Reason::GatewayUnanswered
            && meta.ip.fragment == WHOLE
            && (meta.ip.protocol, meta.flow.destination_port) == (protocol::TCP, PORT);
        let port = self
            .directory
            .guests
            .get(&meta.in_port)
            .filter(|guest| segment && guest.port.bgp.is_some())
            // A service forwards its tenants' packets, which must not speak in its name.
            .filter(|guest| guest.vrf.gateway_of(packet.source).is_some())
            .map(|guest| &guest.port);
        port.zip(self.bgp_receiver.as_ref())
            .map(|(port, receiver)| receiver(&port.name, packet.ip()))
            .is_some()
    }

    pub(super) fn send_from_gateway(&self, port: &Name, packet: &[u8], out: &mut Output<'_>) {
        let Some((index, _)) =
            self.directory.guests.iter().find(|(_, guest)| guest.port.name == *port)
        else {
            return;
        };
        let entry = &self.memory.port[*index];
        let kind = if packet.first().is_some_and(|first| first >> 4 == 6) {
            ether::IPV6
        } else {
            ether::IPV4
        };
        if let Some((to, from)) =
            Mac::new(entry.peer_mac.get()).zip(Mac::new(entry.sender_mac.get()))
        {
            self.send_frame(
                *index,
                &[&to.bytes()[..], &from.bytes(), &kind.to_be_bytes(), packet].concat(),
                out,
            );
        }
    }
}
