//! IP headers, and the transport fields that name a flow.

use super::Context;
use crate::checksum;
use crate::hash::Flow;
use crate::meta::{Ip, fragment, identity};
use crate::packet::Packet;
use crate::tables::{Stage, Tables};
use crate::verdict::{Reason, Step};
use crate::wire::{IPV4_LEN, IPV6_LEN, icmpv6, protocol, same};

/// A longer chain is forwarded by its addresses alone.
const MAX_EXTENSION_HEADERS: u32 = 8;

/// Reads the header at `start`. Only IPv4's checksum and the packet's length are left to check.
#[inline(always)]
pub fn ip<P: Packet>(packet: &P, start: u32, ipv6: bool, ip: &mut Ip) -> Step {
    P::expect_common(!ipv6)?;
    ip.start = start;
    ip.ipv6 = ipv6.into();
    ip.authenticated = 0;
    let result = if ipv6 { read_ipv6(packet, start, ip) } else { read_ipv4(packet, start, ip) };
    P::merge_paths(ip);
    result
}

#[inline(always)]
fn read_ipv4<P: Packet>(packet: &P, start: u32, ip: &mut Ip) -> Step {
    let header = packet.header::<20>(start)?;
    let first = header.get32::<0>();
    P::expect_common(first >> 24 == 0x45)?;
    let (header_len, len) =
        (if P::COMMON { IPV4_LEN } else { (first >> 22) & 0x3c }, first & 0xffff);
    if first >> 28 != 4 || header_len < IPV4_LEN || len < header_len {
        return Err(Reason::BadIpHeader.into());
    }
    let fragmentation = header.get32::<4>();
    P::expect_common(fragmentation & 0x3fff == 0)?;
    ip.fragment = match fragmentation & 0x3fff {
        0 => fragment::WHOLE,
        0x2000 => fragment::FIRST,
        _ => {
            ip.more_fragments = u8::from(fragmentation & 0x2000 != 0);
            fragment::LATER
        }
    };
    ip.fragment_id = fragmentation >> 16;
    ip.tos = (first >> 16) as u8;
    ip.ttl = header.get8::<8>();
    ip.protocol = header.get8::<9>();
    let addresses = header.get64::<12>();
    ip.source = [addresses >> 32 << 32, 0];
    ip.destination = [addresses << 32, 0];
    ip.payload = start + header_len;
    ip.end = start + len;
    Ok(())
}

#[inline(always)]
fn read_ipv6<P: Packet>(packet: &P, start: u32, ip: &mut Ip) -> Step {
    let header = packet.header::<40>(start)?;
    let first = header.get32::<0>();
    if first >> 28 != 6 {
        return Err(Reason::BadIpHeader.into());
    }
    ip.tos = (first >> 20) as u8;
    ip.end = start + IPV6_LEN + u32::from(header.get16::<4>());
    ip.protocol = header.get8::<6>();
    ip.ttl = header.get8::<7>();
    ip.source = [header.get64::<8>(), header.get64::<16>()];
    ip.destination = [header.get64::<24>(), header.get64::<32>()];
    ip.payload = start + IPV6_LEN;
    ip.fragment = fragment::WHOLE;

    for _ in 0..MAX_EXTENSION_HEADERS {
        use protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
        P::merge_paths(ip);
        let kind = ip.protocol;
        if !matches!(kind, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS) {
            break;
        }
        if ip.payload + 8 > ip.end {
            return Err(Reason::BadIpHeader.into());
        }
        let Some(extension) = packet.window::<8>(ip.payload) else { break };
        let units = u32::from(extension.get8::<1>());
        ip.protocol = extension.get8::<0>();
        ip.payload += match kind {
            FRAGMENT => 8,
            AUTHENTICATION => (units + 2) * 4,
            _ => (units + 1) * 8,
        };
        ip.authenticated |= u8::from(kind == AUTHENTICATION);
        if kind == FRAGMENT {
            ip.fragment_id = extension.get32::<4>();
            match extension.get16::<2>() & 0xfff9 {
                0 => {}
                1 => ip.fragment = fragment::FIRST,
                position => {
                    ip.more_fragments = position as u8 & 1;
                    ip.fragment = fragment::LATER;
                    break;
                }
            }
        }
    }
    if ip.payload > ip.end { Err(Reason::BadIpHeader.into()) } else { Ok(()) }
}

/// Checks that the packet ends by `limit`, and IPv4's header checksum.
#[inline(always)]
pub fn verify(packet: &impl Packet, ip: &Ip, limit: u32) -> Step {
    if ip.end > limit {
        return Err(Reason::Truncated.into());
    }
    if ip.is_ipv6() {
        return Ok(());
    }
    let header_len = ip.payload.wrapping_sub(ip.start);
    let sum = if header_len == IPV4_LEN {
        let header = packet.header::<20>(ip.start)?;
        let sum = checksum::halves(header.get64::<0>()) + checksum::halves(header.get64::<8>());
        checksum::fold(sum + u64::from(header.get32::<16>()))
    } else {
        packet.sum(ip.start, header_len).ok_or(Reason::Truncated)?
    };
    if sum == 0xffff { Ok(()) } else { Err(Reason::BadIpHeader.into()) }
}

#[inline(always)]
fn is_icmp(ip: &Ip) -> bool {
    ip.protocol == if ip.is_ipv6() { protocol::ICMPV6 } else { protocol::ICMP }
}

#[inline(always)]
fn is_icmp_error(ip: &Ip, kind: u8) -> bool {
    is_icmp(ip) && if ip.is_ipv6() { matches!(kind, 1..=4) } else { matches!(kind, 3 | 11 | 12) }
}

/// The flow of a packet. An echo's identifier stands for both ports; other protocols have none.
#[inline(always)]
fn flow<P: Packet>(packet: &P, ip: &Ip, flow: &mut Flow) {
    use protocol::{DCCP, SCTP, TCP, UDP, UDP_LITE};
    let mut ports = 0;
    if ip.fragment != fragment::LATER
        && ip.payload + 8 <= ip.end
        && let Some(header) = packet.window::<8>(ip.payload)
    {
        if P::COMMON || matches!(ip.protocol, TCP | UDP | DCCP | SCTP | UDP_LITE) {
            ports = header.get32::<0>();
        } else if is_icmp(ip) {
            let kind = header.get8::<0>();
            let echo =
                if ip.is_ipv6() { kind & !1 == icmpv6::ECHO_REQUEST } else { kind & !8 == 0 };
            if echo {
                ports = u32::from(header.get16::<4>()) * 0x1_0001;
            }
        }
    }
    flow.source = ip.source;
    flow.destination = ip.destination;
    flow.source_port = (ports >> 16) as u16;
    flow.destination_port = ports as u16;
    flow.protocol = ip.protocol;
    flow.ipv6 = ip.ipv6;
    P::merge_paths(flow);
}

impl<T: Tables, P: Packet> Context<'_, T, P> {
    /// Reads the guest's packet, which must end by `limit`.
    #[inline(always)]
    pub(super) fn parse_inner(&mut self, start: u32, limit: u32, ipv6: bool) -> Step {
        ip(self.packet, start, ipv6, &mut self.meta.ip)?;
        let inner = &self.meta.ip;
        P::expect_common(
            matches!(inner.protocol, protocol::TCP | protocol::UDP)
                && inner.payload + 14 <= inner.end,
        )?;
        verify(self.packet, &self.meta.ip, limit)?;
        P::merge_paths(self.meta);
        flow(self.packet, &self.meta.ip, &mut self.meta.flow);

        let inner = &self.meta.ip;
        // Nothing reads this byte of a UDP packet.
        let offset = if P::COMMON || inner.protocol == protocol::TCP { 13 } else { 0 };
        let readable = inner.fragment != fragment::LATER && inner.payload + offset < inner.end;
        let control = if readable { self.packet.window::<1>(inner.payload + offset) } else { None };
        self.meta.control = control.map_or(0, |byte| byte.get8::<0>());
        self.meta.identity = identity::OWN;
        P::merge_paths(self.meta);
        Ok(())
    }

    /// Settles which flow the packet travels with.
    #[inline(always)]
    pub(super) fn identify_flow(&mut self) {
        let meta = &mut *self.meta;
        if !P::COMMON
            && is_icmp_error(&meta.ip, meta.control)
            && ip(self.packet, meta.ip.payload + 8, meta.ip.is_ipv6(), &mut meta.quoted).is_ok()
            && meta.quoted.payload <= meta.ip.end
            && same(meta.quoted.source, meta.ip.destination)
        {
            flow(self.packet, &meta.quoted, &mut meta.flow);
            meta.flow = meta.flow.reversed();
            meta.identity = identity::QUOTED;
        } else if meta.ip.fragment != fragment::WHOLE {
            Stage::MatchFragment.call(self.tables, meta, 0);
        }
        meta.hash = 0;
        P::merge_paths(meta);
    }
}
