//! From a port's VRF or a label's target to one next hop.

use super::{Context, entry};
use crate::hash::field;
use crate::layout::{Group, MAX_VRF_HOPS, Target};
use crate::meta::identity;
use crate::packet::Packet;
use crate::tables::{Stage, Tables};
use crate::trie::{self, root};
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::Address;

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
        let vrf = if target.kind() == Target::PORT {
            entry(self.tables.port(target.index()))?.vrf.get()
        } else {
            target.index()
        };
        self.meta.entry = target;
        self.meta.in_vrf = vrf;
        self.meta.vrf = vrf;
        Ok(())
    }

    /// Returns a port or a remote next hop.
    #[inline(always)]
    pub(super) fn route(&mut self) -> Step<Target> {
        self.identify_flow();
        let target = self.follow(self.meta.entry)?;

        // Steps 5 and 6 of section 3.4.3, in the VRF where the reply will start.
        let vrf = if target.kind() == Target::PORT {
            entry(self.tables.port(target.index()))?.vrf.get()
        } else {
            self.meta.vrf
        };
        if entry(self.tables.vrf(vrf))?.records_arrivals.get() != 0 {
            Stage::RecordArrival.call(self.tables, self.meta, vrf);
        }
        Ok(target)
    }

    #[inline(always)]
    fn follow(&mut self, mut target: Target) -> Step<Target> {
        for hop in 0..MAX_VRF_HOPS {
            if target.kind() != Target::VRF {
                break;
            }
            P::expect_common(hop == 0)?;
            self.meta.vrf = target.index();
            let routes = root::routes(target.index(), self.meta.ip.is_ipv6());
            let destination = self.meta.ip.destination;
            target = if P::COMMON {
                trie::longest_match(self.tables, routes, destination)
            } else {
                self.tables.longest_match(routes, destination)
            };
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
        Ok(Target(entry(self.tables.member(member))?.target.get()))
    }
}
