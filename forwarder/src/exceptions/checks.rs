//! Pings through service instances. The request leaves by the checked port, and the gateway on
//! the instance's far side answers it like any other.

use std::collections::BTreeMap;

use forwarder_ebpf::wire::{icmpv6, protocol};

use super::reply::{Content, Received, Reply};
use super::{Exceptions, Output};
use crate::state::types::{Mac, Name};

/// The echo identifier of our requests.
const IDENTIFIER: [u8; 2] = *b"vp";

impl Exceptions {
    /// Call it at every [`crate::health::ping::INTERVAL`].
    pub fn send_checks(&mut self, out: &mut Output<'_>) {
        let checked = self
            .directory
            .guests
            .iter()
            .filter_map(|(index, guest)| Some((*index, guest.port.check.as_ref()?)));
        for (index, check) in checked {
            self.pings.entry(index).or_default().sending();
            let Some(mac) = Mac::new(self.memory.port[index].peer_mac.get()) else {
                self.probe(index, None, out);
                continue;
            };
            let kind = if check.target.is_ipv6() { icmpv6::ECHO_REQUEST } else { 8 };
            let echo = Content::Icmp { kind, code: 0, rest: [IDENTIFIER[0], IDENTIFIER[1], 0, 0] };
            self.send_to_port(
                index,
                Some(Reply::new(check.source, check.target, echo, Vec::new()).or_to(mac.bytes())),
                out,
            );
        }
    }

    /// Returns whether the packet is the answer to a check.
    pub(super) fn take_answer(&mut self, packet: &Received<'_>) -> bool {
        let meta = packet.meta;
        let check =
            self.directory.guests.get(&meta.in_port).and_then(|guest| guest.port.check.as_ref());
        let answer = check.is_some_and(|check| check.target == packet.source)
            && matches!(
                (meta.ip.protocol, meta.control),
                (protocol::ICMP, 0) | (protocol::ICMPV6, 129)
            )
            && meta.flow.source_port.to_be_bytes() == IDENTIFIER;
        if answer {
            self.pings.entry(meta.in_port).or_default().answered();
        }
        answer
    }

    pub fn check_results(&self) -> BTreeMap<Name, bool> {
        let result = |(index, ping): (&u32, &crate::health::ping::Ping)| {
            Some((self.directory.guests.get(index)?.port.name.clone(), ping.passing?))
        };
        self.pings.iter().filter_map(result).collect()
    }
}
