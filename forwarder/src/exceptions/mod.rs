//! Finishes the packets that the pipeline cannot: errors, the gateway's services, fragmentation,
//! and packets that must wait. It does no I/O; [`thread`] connects it to the loop.

mod bgp;
mod checks;
mod dhcpv4;
mod dhcpv6;
mod discovery;
mod flood;
mod fragment;
mod held;
mod icmp;
mod reply;
pub mod thread;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use ahash::AHashMap;
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::layout::{Target, encap, overhead};
use forwarder_ebpf::meta::{Meta, fragment::WHOLE};
use forwarder_ebpf::pipeline::{self, Side, account};
use forwarder_ebpf::tables::{NOTHING, Stage};
use forwarder_ebpf::verdict::{Event, Reason, Verdict};
use forwarder_ebpf::wire::{icmpv6, protocol};
use ipnet::IpNet;

use self::held::{Held, Waiting};
use self::reply::{Received, Reply};
use crate::dataplane::Dataplane;
use crate::headers::Headers;
use crate::health::ping::Ping;
use crate::state::model::{Port, Vrf};
use crate::state::types::{Mac, to_words};
use crate::tables::memory::Memory;
use crate::tap::Taps;

const LEASE_SECONDS: u32 = 24 * 3600;
/// Seconds until a new guest hears from the router without asking. Any sooner, and the route
/// would be in the way of a script that is about to add its own default route.
const FIRST_ADVERTISEMENT: u32 = 10;
const ADVERTISEMENT_INTERVAL: u32 = 300;

/// Takes a port's index, and an untagged frame to send there.
pub type Output<'a> = dyn FnMut(u32, &[u8]) + 'a;

/// A port whose link is up, and what its guest is told.
#[derive(Clone, Debug, PartialEq)]
pub struct Guest {
    pub port: Arc<Port>,
    pub vrf: Arc<Vrf>,
    pub gateway_mac: Mac,
    pub mtu: u32,
    pub ifindex: u32,
}

impl Guest {
    /// The guest's first address in a family that lies in a gateway's subnet, and that gateway.
    fn lease(&self, ipv6: bool) -> Option<(IpAddr, IpNet)> {
        let addresses = self.port.addresses.iter().filter_map(|prefix| prefix.host());
        addresses
            .filter(|address| address.is_ipv6() == ipv6)
            .find_map(|address| Some((address, self.vrf.gateway_of(address)?)))
    }

    fn dns4(&self) -> Vec<Ipv4Addr> {
        self.vrf
            .dns
            .iter()
            .filter_map(|server| if let IpAddr::V4(server) = server { Some(*server) } else { None })
            .collect()
    }

    fn dns6(&self) -> Vec<Ipv6Addr> {
        self.vrf
            .dns
            .iter()
            .filter_map(|server| if let IpAddr::V6(server) = server { Some(*server) } else { None })
            .collect()
    }
}

/// What the tables' indexes stand for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directory {
    guests: AHashMap<u32, Guest>,
    vrfs: AHashMap<u32, Arc<Vrf>>,
}

impl Directory {
    pub fn remove_checks(&mut self) {
        for guest in self.guests.values_mut().filter(|guest| guest.port.check.is_some()) {
            Arc::make_mut(&mut guest.port).check = None;
        }
    }

    pub fn new(Dataplane { router, writer }: &Dataplane) -> Self {
        let site = router.site();
        let Some(host) = &site.host else { return Self::default() };
        let fabric =
            site.fabric().iter().filter_map(|name| writer.link(name)).map(|link| link.mtu).min();
        let encapsulation = if site.vnis.is_empty() { encap::MPLS_UDP } else { encap::VXLAN };
        let tunnel = fabric
            .map(|mtu| mtu.saturating_sub(overhead(encapsulation, host.endpoint(true).is_some())));
        let guest = |port: &Arc<Port>| {
            let (link, vrf) =
                (writer.link(&port.name).filter(|link| link.up)?, site.vrfs.get(&port.vrf)?);
            let mtu = vrf.mtu.unwrap_or(tunnel.unwrap_or(u32::MAX).min(link.mtu));
            let (port, vrf) = (Arc::clone(port), Arc::clone(vrf));
            Some((
                writer.port_index(&port.name)?,
                Guest { port, vrf, gateway_mac: host.gateway_mac, mtu, ifindex: link.ifindex },
            ))
        };
        Self {
            guests: site.ports.values().filter_map(guest).collect(),
            vrfs: site
                .vrfs
                .values()
                .filter_map(|vrf| Some((writer.vrf_index(&vrf.name)?, Arc::clone(vrf))))
                .collect(),
        }
    }
}

pub struct Exceptions {
    memory: Arc<Memory>,
    lane: u32,
    directory: Directory,
    held: Held,
    /// Seconds, by port.
    next_advertisement: AHashMap<u32, u32>,
    pings: AHashMap<u32, Ping>,
    pub bgp_receiver: Option<bgp::Receiver>,
    taps: Option<Arc<Taps>>,
}

/// A copy of `bytes` with room around it.
fn roomy(bytes: &[u8]) -> Vec<u8> {
    [&[0; Frame::HEADROOM], bytes, &[0; 64]].concat()
}

impl Exceptions {
    pub fn new(memory: Arc<Memory>, lane: u32) -> Self {
        Self {
            memory,
            lane,
            directory: Directory::default(),
            held: Held::default(),
            next_advertisement: AHashMap::new(),
            pings: AHashMap::new(),
            bgp_receiver: None,
            taps: None,
        }
    }

    pub fn set_directory(&mut self, directory: Directory, out: &mut Output<'_>) {
        let old = std::mem::replace(&mut self.directory, directory);
        let changed = |index: &u32| self.directory.guests.get(index) != old.guests.get(index);
        // A held packet would be judged again, and its label or port may now be another tenant's.
        let same_port = |(index, guest): (&u32, &Guest)| {
            self.directory.guests.get(index).is_some_and(|new| new.port == guest.port)
        };
        if !old.guests.iter().all(same_port)
            || old.vrfs.iter().any(|(index, vrf)| self.directory.vrfs.get(index) != Some(vrf))
        {
            for waiting in self.held.take(|_| true) {
                self.end(waiting.meta, waiting.reason.into(), Some(&waiting.frame), &[]);
            }
        }
        self.next_advertisement.retain(|index, _| !changed(index));
        let check = |directory: &Directory, index: u32| {
            directory.guests.get(&index).map(|guest| (guest.ifindex, guest.port.check.clone()))
        };
        self.pings.retain(|index, _| check(&self.directory, *index) == check(&old, *index));
        for index in self.directory.guests.keys().filter(|index| changed(index)) {
            self.probe(*index, None, out);
        }
    }

    /// Call it every second. Asks for the MACs that are not known, and advertises the router.
    pub fn tick(&mut self, out: &mut Output<'_>) {
        for (index, guest) in &self.directory.guests {
            self.probe(*index, None, out);
            let seconds = self.next_advertisement.entry(*index).or_insert(FIRST_ADVERTISEMENT);
            *seconds -= 1;
            if *seconds == 0 {
                *seconds = ADVERTISEMENT_INTERVAL;
                self.send_to_port(*index, discovery::advertisement(guest), out);
            }
        }
    }

    fn probe(&self, index: u32, wanted: Option<IpAddr>, out: &mut Output<'_>) {
        if let Some(guest) = self.directory.guests.get(&index)
            && self.memory.port[index].peer_mac.get() == 0
        {
            let addresses = guest.port.addresses.iter().filter_map(|prefix| prefix.host());
            for address in addresses.take(4).chain(guest.port.neighbour).chain(wanted) {
                self.send_to_port(index, discovery::solicitation(guest, address), out);
            }
        }
    }

    /// Runs the pipeline on a frame, and sees it through whatever the verdict.
    pub fn receive(
        &mut self,
        side: Side,
        ifindex: u32,
        bytes: &[u8],
        now: Instant,
        out: &mut Output<'_>,
    ) -> Verdict {
        let (mut buffer, mut meta) = (roomy(bytes), Meta::default());
        let mut frame = Frame::new(&mut buffer, Frame::HEADROOM, bytes.len());
        let mut verdict = pipeline::run(&*self.memory, &mut frame, &mut meta, side, ifindex);
        if verdict == Verdict::SEND {
            out(meta.out_port, frame.bytes());
        } else if let Some(reason) = verdict.reason().filter(|_| verdict.is_exception()) {
            meta.note(Event::Exception);
            if matches!(reason, Reason::FragmentUnmatched | Reason::GuestMacUnknown) {
                let waiting =
                    Waiting { side, ifindex, frame: bytes.to_vec(), meta, reason, since: now };
                if reason == Reason::GuestMacUnknown {
                    self.probe(meta.out_port, Some(Received::new(bytes, &meta).destination), out);
                }
                if self.held.hold(waiting) {
                    return verdict;
                }
            } else if self.take_answer(&Received::new(bytes, &meta))
                || self.take_bgp(&Received::new(bytes, &meta), reason)
                || self.finish(&Received::new(bytes, &meta), reason, out)
            {
                verdict = Verdict::CONSUMED;
            }
        }
        self.end(meta, verdict, Some(bytes), frame.bytes());
        verdict
    }

    /// Forwards the held packets that now can be, and drops those that have waited too long.
    /// Returns whether any are left.
    pub fn release_held(&mut self, now: Instant, out: &mut Output<'_>) -> bool {
        let memory = Arc::clone(&self.memory);
        let ready = |waiting: &mut Waiting| match waiting.reason {
            Reason::FragmentUnmatched => {
                Stage::MatchFragment.call(&*memory, &mut waiting.meta, 0).is_some()
            }
            _ => memory.port[waiting.meta.out_port].peer_mac.get() != 0,
        };
        for waiting in self.held.take(ready) {
            self.receive(waiting.side, waiting.ifindex, &waiting.frame, waiting.since, out);
        }
        for waiting in self.held.take(|waiting| waiting.expired(now)) {
            self.end(waiting.meta, waiting.reason.into(), Some(&waiting.frame), &[]);
        }
        !self.held.is_empty()
    }

    /// Returns whether the packet was served, as opposed to dropped with or without an error.
    fn finish(&self, packet: &Received<'_>, reason: Reason, out: &mut Output<'_>) -> bool {
        let meta = packet.meta;
        if reason == Reason::NotFlooded {
            self.flood(packet, out);
            return true;
        }
        // A layer-2 VRF has no router, so only a guest here hears that its packet is too big.
        let bridged = meta.bridged != 0;
        if bridged && (meta.tunnelled != 0 || !meta.ethernet.is_ip()) {
            return false;
        }
        if reason == Reason::TooBig
            && !bridged
            && let Some(pieces) = fragment::split(packet)
        {
            pieces.iter().for_each(|piece| self.originate(piece, meta.entry, out));
            return true;
        }
        let served = if reason == Reason::GatewayUnanswered { self.serve(packet) } else { None };
        let is_served = served.is_some();
        let vrf = self.directory.vrfs.get(&meta.in_vrf);
        let Some(reply) = served.or_else(|| icmp::error(packet, reason, vrf?)) else {
            return false;
        };
        if meta.tunnelled == 0 {
            self.send_to_port(meta.in_port, Some(reply.or_to(packet.source_mac())), out);
        } else if let Some(frame) = reply.frame(Mac::DEFAULT_GATEWAY) {
            self.originate(&frame, Target::new(Target::VRF, meta.in_vrf), out);
        }
        is_served
    }

    fn serve(&self, packet: &Received<'_>) -> Option<Reply> {
        let meta = packet.meta;
        let guest =
            self.directory.guests.get(&meta.in_port).filter(|guest| guest.port.autoconfigure);
        match (meta.ip.protocol, meta.ip.is_ipv6(), meta.flow.destination_port) {
            _ if meta.ip.fragment != WHOLE => None,
            (protocol::UDP, false, dhcproto::v4::SERVER_PORT) => dhcpv4::answer(packet, guest?),
            (protocol::UDP, true, dhcproto::v6::SERVER_PORT) => dhcpv6::answer(packet, guest?),
            (protocol::ICMPV6, true, _) if meta.control == icmpv6::ROUTER_SOLICITATION => {
                discovery::advertisement(guest?)
            }
            _ => icmp::echo_reply(packet),
        }
    }

    /// Counts a packet, and copies it for whoever is looking.
    fn end(&self, mut meta: Meta, verdict: Verdict, arrived: Option<&[u8]>, now: &[u8]) {
        account::count(&*self.memory, self.lane, &meta, verdict);
        self.taps
            .iter()
            .filter(|taps| taps.is_on())
            .for_each(|taps| taps.offer(&mut meta, verdict, arrived, now));
    }

    fn send_to_port(&self, index: u32, reply: Option<Reply>, out: &mut Output<'_>) {
        let sender = Mac::new(self.memory.port[index].sender_mac.get());
        if let Some(frame) = reply.zip(sender).and_then(|(reply, sender)| reply.frame(sender)) {
            self.send_frame(index, &frame, out);
        }
    }

    fn send_frame(&self, index: u32, frame: &[u8], out: &mut Output<'_>) {
        let mut meta = Meta {
            in_port: NOTHING,
            out_port: index,
            out_len: frame.len() as u32,
            ..Meta::default()
        };
        if self.taps.as_ref().is_some_and(|taps| taps.is_on()) {
            (meta.in_vrf, meta.vrf) = (NOTHING, self.memory.port[index].vrf.get());
            if let Some([from, to]) = Headers::of(frame).addresses.first() {
                (meta.ip.source, meta.ip.destination, meta.ip.ipv6) =
                    (to_words(*from), to_words(*to), from.is_ipv6().into());
            }
        }
        self.end(meta, Verdict::SEND, None, frame);
        out(index, frame);
    }

    /// Whatever stops a packet of our own is final.
    fn originate(&self, bytes: &[u8], entry: Target, out: &mut Output<'_>) {
        let (mut buffer, mut meta) = (roomy(bytes), Meta::default());
        let mut frame = Frame::new(&mut buffer, Frame::HEADROOM, bytes.len());
        let verdict = pipeline::originate(&*self.memory, &mut frame, &mut meta, entry);
        self.end(meta, verdict, None, frame.bytes());
        if verdict == Verdict::SEND {
            out(meta.out_port, frame.bytes());
        }
    }
}
