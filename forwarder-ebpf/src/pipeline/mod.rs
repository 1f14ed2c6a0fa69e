//! The packet pipeline: admit, route, rewrite.

pub mod account;
mod bridge;
pub mod classify;
mod decap;
mod deliver;
pub mod echo;
pub mod ecmp;
mod encap;
pub mod filter;
pub mod flows;
pub mod fragments;
mod guest;
mod inner;
mod mss;
mod neighbour;
mod parse;
mod route;
pub mod segments;
pub mod tap;

pub use self::route::routable;
use crate::layout::{Config, InterfaceBucket, Port, Target};
use crate::meta::Meta;
use crate::packet::Packet;
use crate::tables::{NOTHING, Tables};
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{ETHERNET_LEN, VLAN_LEN, ether};

/// What an interface is attached as, which settles the fate of whatever is not recognised.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// It goes to the host.
    Fabric,
    /// It is dropped.
    Guest,
}

impl Side {
    #[inline(always)]
    pub fn of(port: &Port) -> Self {
        if port.has(Port::FABRIC) { Self::Fabric } else { Self::Guest }
    }
}

/// Decides on a frame that arrived at `ifindex`, and rewrites it if it is to be sent.
#[inline(always)]
pub fn run<T: Tables, P: Packet>(
    tables: &T,
    packet: &mut P,
    meta: &mut Meta,
    side: Side,
    ifindex: u32,
) -> Verdict {
    let Some(mut context) = Context::new(tables, packet, meta) else {
        return Reason::NoTable.into();
    };
    conclusion(context.receive(side, ifindex)).hidden()
}

/// Forwards an untagged frame that the agent made, as if a port or label had sent it to `entry`.
pub fn originate<T: Tables, P: Packet>(
    tables: &T,
    packet: &mut P,
    meta: &mut Meta,
    entry: Target,
) -> Verdict {
    let Some(mut context) = Context::new(tables, packet, meta) else {
        return Reason::NoTable.into();
    };
    conclusion(context.originate(entry))
}

/// Sends one copy of an untagged frame that is being flooded in `vrf` to a port or a remote.
pub fn flood<T: Tables, P: Packet>(
    tables: &T,
    packet: &mut P,
    meta: &mut Meta,
    vrf: u32,
    to: Target,
) -> Verdict {
    let Some(mut context) = Context::new(tables, packet, meta) else {
        return Reason::NoTable.into();
    };
    let entered = context.enter(Target::new(Target::BRIDGE, vrf));
    context.meta.entry = to;
    let parsed = entered.and_then(|()| context.parse_bridged(0, ETHERNET_LEN, context.meta.in_len));
    conclusion(parsed.and_then(|()| context.forward()))
}

#[inline(always)]
fn conclusion(step: Step) -> Verdict {
    step.err().unwrap_or(Verdict::SEND)
}

/// The index of the port on an interface and VLAN.
#[inline(always)]
pub fn find_port(tables: &impl Tables, ifindex: u32, vlan: u16) -> Option<u32> {
    let key = InterfaceBucket::key(ifindex, vlan);
    for word in &tables.interface_bucket(InterfaceBucket::index(ifindex, vlan))?.0 {
        let word = word.get();
        if word >> 16 == key {
            return Some(word as u32 & 0xffff);
        }
    }
    None
}

/// What follows the admission of a packet.
///
/// In BPF each is a global function like a [`crate::tables::Stage`], but one that has the packet
/// too. The verifier's work is then the sum of the parts', not their product, which Linux 6.1 needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// Sets `meta.exit`.
    Route,
    Leave,
}

impl Part {
    #[inline(always)]
    pub fn run(self, tables: &impl Tables, packet: &mut impl Packet, meta: &mut Meta) -> Step {
        let mut context = Context { tables, config: entry(tables.config_at(0))?, packet, meta };
        match self {
            Self::Route => context.route_and_check().map(|target| context.meta.exit = target),
            Self::Leave => context.leave(context.meta.exit),
        }
    }
}

/// One packet on its way. Each stage adds its methods in a file of its own.
struct Context<'a, T, P> {
    tables: &'a T,
    config: &'a Config,
    packet: &'a mut P,
    meta: &'a mut Meta,
}

/// The Ethernet header of a frame that arrived.
#[derive(Clone, Copy)]
struct Link<'a> {
    port: &'a Port,
    kind: u16,
    payload: u32,
}

/// A table entry that must exist.
#[inline(always)]
fn entry<E>(entry: Option<E>) -> Step<E> {
    entry.ok_or(Reason::NoTable.into())
}

impl<'a, T: Tables, P: Packet> Context<'a, T, P> {
    #[inline(always)]
    fn new(tables: &'a T, packet: &'a mut P, meta: &'a mut Meta) -> Option<Self> {
        meta.in_port = NOTHING;
        meta.in_len = packet.size();
        meta.events = 0;
        meta.tunnelled = 0;
        meta.classifier = 0;
        Some(Self { tables, config: tables.config_at(0)?, packet, meta })
    }

    #[inline(always)]
    fn receive(&mut self, side: Side, ifindex: u32) -> Step {
        self.tap()?;
        let link = self.arrive(side, ifindex)?;
        match side {
            Side::Fabric => self.decapsulate(link)?,
            Side::Guest => self.admit_from_guest(link)?,
        }
        self.forward()
    }

    fn originate(&mut self, entry: Target) -> Step {
        self.enter(entry)?;
        let ipv6 = self.packet.header::<14>(0)?.get16::<12>() == ether::IPV6;
        self.parse_inner(ETHERNET_LEN, self.meta.in_len, ipv6)?;
        self.forward()
    }

    /// Finds the port by interface and VLAN.
    #[inline(always)]
    fn arrive(&mut self, side: Side, ifindex: u32) -> Step<Link<'a>> {
        let refuse =
            |reason| if side == Side::Fabric { Verdict::HOST } else { Verdict::drop(reason) };
        let header = self.packet.window::<14>(0).ok_or(refuse(Reason::Truncated))?;
        let (mut kind, mut payload, mut vlan) = (header.get16::<12>(), ETHERNET_LEN, 0);
        P::expect_common(kind == ether::IPV4)?;
        if P::COMMON {
            kind = ether::IPV4;
        }
        if let Some(stripped) = self.packet.stripped_vlan() {
            vlan = stripped;
        } else if kind == ether::VLAN {
            let tag = self.packet.window::<4>(payload).ok_or(refuse(Reason::Truncated))?;
            (kind, payload, vlan) =
                (tag.get16::<2>(), payload + VLAN_LEN, tag.get16::<0>() & 0xfff);
        }

        let index = find_port(self.tables, ifindex, vlan).ok_or(refuse(Reason::UnknownPort))?;
        let port = entry(self.tables.port(index))?;
        if Side::of(port) != side {
            return Err(refuse(Reason::UnknownPort));
        }
        self.meta.in_port = index;
        Ok(Link { port, kind, payload })
    }

    #[inline(always)]
    fn forward(&mut self) -> Step {
        P::merge_paths(self.meta);
        if P::COMMON {
            let target = self.route_and_check()?;
            return self.leave(target);
        }
        self.meta.exit = self.meta.entry;
        if !self.in_transit() {
            self.packet.run_part(self.tables, self.meta, Part::Route)?;
        }
        self.packet.run_part(self.tables, self.meta, Part::Leave)
    }

    #[inline(always)]
    fn leave(&mut self, target: Target) -> Step {
        if target.kind() == Target::PORT {
            self.deliver(target.index())
        } else {
            self.encapsulate(target.index())
        }
    }

    #[inline(always)]
    fn route_and_check(&mut self) -> Step<Target> {
        let target = self.route()?;
        P::merge_paths(self.meta);
        if self.bridged() {
            // A frame has no TTL, so the tunnel's ends a loop between hosts.
            if self.meta.tunnelled != 0
                && target.kind() == Target::REMOTE
                && self.meta.outer.ttl <= 1
            {
                return Err(Reason::TtlExpired.into());
            }
        } else if self.meta.ip.ttl <= 1 {
            return Err(Verdict::exception(Reason::TtlExpired));
        }
        Ok(target)
    }
}
