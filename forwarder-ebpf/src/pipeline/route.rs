//! From a port's VRF or a label's target to one next hop.

use super::{Context, entry};
use crate::hash::field;
use crate::layout::{Group, MAX_VRF_HOPS, Port, Target};
use crate::meta::{Meta, identity};
use crate::packet::Packet;
use crate::tables::{Stage, Tables};
use crate::trie;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{Address, MAC_MULTICAST};

/// Whether a router may forward packets from or to `address`.
#[inline(always)]
pub fn routable([high, _]: Address, ipv6: bool) -> bool {
    if ipv6 {
        high != 0 && high >> 56 != 0xff && high >> 54 != 0xfe80 >> 6
    } else {
        !matches!(high >> 56, 0 | 127 | 224..=239 | 255)
    }
}

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Starts the packet at a VRF or a port.
    #[inline(always)]
    pub(super) fn enter(&mut self, target: Target) -> Step {
        let (vrf, bridged) = if target.kind() == Target::PORT {
            let port = entry(self.tables.port(target.index()))?;
            (port.vrf.get(), port.has(Port::BRIDGED))
        } else {
            (target.index(), target.kind() == Target::BRIDGE)
        };
        P::expect_common(!bridged)?;
        self.meta.bridged = bridged.into();
        self.meta.entry =
            if target.kind() == Target::PORT { target } else { Target::new(Target::VRF, vrf) };
        self.meta.in_vrf = vrf;
        self.meta.vrf = vrf;
        Ok(())
    }

    /// Returns a port or a remote next hop.
    #[inline(always)]
    pub(super) fn route(&mut self) -> Step<Target> {
        self.identify_flow();
        let first = self.classify()?;
        // The VRF's own rules have seen the DSCP that the guest sent.
        if !P::COMMON && self.meta.classifier & Port::FILTERED != 0 {
            self.meta.ip.tos = self.meta.marked_tos;
        }
        let target = self.follow(first)?;

        // Steps 5 and 6 of section 3.4.3, in the VRF where the reply will start.
        let leaves_here = target.kind() == Target::PORT;
        let vrf = if leaves_here {
            entry(self.tables.port(target.index()))?.vrf.get()
        } else {
            self.meta.vrf
        };
        let last = entry(self.tables.vrf(vrf))?;
        let reply = if leaves_here { vrf } else { last.reply.get() };
        if last.records_arrivals.get() != 0 || reply != vrf {
            Stage::RecordArrival.call(self.tables, self.meta, reply);
        }
        Ok(target)
    }

    /// Where the lookups start.
    #[inline(always)]
    fn classify(&mut self) -> Step<Target> {
        if self.bridged()
            && self.meta.ethernet.destination & MAC_MULTICAST != 0
            && self.meta.entry.kind() == Target::VRF
        {
            return Err(Verdict::exception(Reason::NotFlooded));
        }
        if self.meta.classifier == 0 {
            return Ok(self.meta.entry);
        }
        let start = if self.meta.classifier & Port::FILTERED != 0 {
            self.filter()?
        } else {
            self.meta.entry
        };
        let Some(classifier) = (self.meta.classifier & !Port::FILTERED).checked_sub(1) else {
            return Ok(start);
        };
        if self.meta.identity == identity::UNMATCHED {
            return Err(Verdict::exception(Reason::FragmentUnmatched));
        }
        match Target(entry(Stage::Classify.call(self.tables, self.meta, classifier))?) {
            Target::NONE => Ok(start),
            Target::DISCARD => Err(Reason::Denied.into()),
            vrf => Ok(vrf),
        }
    }

    #[inline(always)]
    fn follow(&mut self, mut target: Target) -> Step<Target> {
        for hop in 0..MAX_VRF_HOPS {
            if target.kind() == Target::VRF {
                P::expect_common(hop == 0)?;
                self.meta.vrf = target.index();
                let (routes, destination) = self.meta.lookup(target.index(), false);
                target = if P::COMMON {
                    trie::longest_match(self.tables, routes, destination)
                } else {
                    self.tables.longest_match(routes, destination)
                };
            } else if P::COMMON || target.kind() != Target::GROUP {
                // Only a filter starts a packet at a group.
                break;
            }
            if target.kind() == Target::GROUP {
                target = self.member(target.index())?;
            }
            P::merge_paths(self.meta);
        }
        match target.kind() {
            Target::PORT | Target::REMOTE => Ok(target),
            Target::VRF => Err(Reason::VrfLoop.into()),
            _ if target == Target::GATEWAY => Err(Verdict::exception(Reason::GatewayUnanswered)),
            _ if target == Target::DISCARD => Err(Reason::Discard.into()),
            _ if self.bridged() => Err(Reason::NoRoute.into()),
            _ => Err(Verdict::exception(Reason::NoRoute)),
        }
    }

    #[inline(always)]
    fn member(&mut self, index: u32) -> Step<Target> {
        let group = entry(self.tables.group(index))?;
        let (options, count) = (group.options.get(), group.count.get());
        let sticky = options & Group::STICKY != 0;
        let hashes_ports = options as u8 & !(field::SOURCE | field::DESTINATION) != 0;
        if self.meta.identity == identity::UNMATCHED && count > 1 && (sticky || hashes_ports) {
            return Err(Verdict::exception(Reason::FragmentUnmatched));
        }
        self.meta.first_member = group.first.get();
        self.meta.members = count.into();
        self.meta.backwards = 0;
        let position = if sticky {
            Stage::Pin.call(self.tables, self.meta, options.into())
        } else {
            Stage::Choose.call(self.tables, self.meta, options.into())
        };
        let member = self.meta.first_member.wrapping_add(position.ok_or(Reason::NoLiveMember)?);
        let member = entry(self.tables.member(member))?;
        if member.meter.get() != 0 {
            let earlier =
                if self.meta.events & Meta::METERED != 0 { self.meta.meters << 16 } else { 0 };
            self.meta.meters = earlier | u64::from(member.meter.get());
            self.meta.events |= Meta::METERED;
        }
        Ok(Target(member.target.get()))
    }
}
