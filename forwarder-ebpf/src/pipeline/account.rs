//! Counters, and the rate limit on exceptions. Only the hook that finishes a packet counts it.

use crate::layout::PortCounters;
use crate::meta::Meta;
use crate::tables::{NOTHING, Tables};
use crate::verdict::{Event, Verdict};

/// Counts a packet's end in `lane`, which no other CPU or worker writes.
#[inline(always)]
pub fn count(tables: &impl Tables, lane: u32, meta: &Meta, verdict: Verdict) -> Option<()> {
    let first = lane.wrapping_mul(tables.config_at(0)?.ports.get());
    let of =
        |port: u32| -> Option<&PortCounters> { tables.port_counters(first.wrapping_add(port)) };
    if meta.in_port != NOTHING {
        let counters = of(meta.in_port)?;
        counters.rx_packets.add(1);
        counters.rx_bytes.add(meta.in_len.into());
    }
    if verdict == Verdict::SEND {
        let counters = of(meta.out_port)?;
        counters.tx_packets.add(1);
        counters.tx_bytes.add(meta.out_len.into());
    } else if verdict.reason_number() != 0 {
        tables.counters(lane)?.drops.get(verdict.reason_number() as usize)?.add(1);
    }
    if meta.events != 0 {
        if meta.events & Meta::POLICED != 0 && verdict == Verdict::SEND {
            super::filter::charge(tables, meta);
        }
        if meta.events & Meta::METERED != 0 && verdict == Verdict::SEND {
            for shift in [0, 16, 32, 48] {
                let meter = tables.meter(u32::from((meta.meters >> shift) as u16))?;
                meter.packets.add_shared(1);
                meter.bytes.add_shared(meta.ip.size().into());
            }
        }
        if meta.events & Meta::SLICED != 0 {
            super::segments::count(tables, meta, verdict);
        }
        for (bit, counter) in tables.counters(lane)?.events.iter().enumerate() {
            counter.add(u64::from(meta.events >> bit & 1));
        }
    }
    Some(())
}

/// Whether the packet's port may have another exception, which costs it one if `spend`.
///
/// Packets from the fabric are charged to their VRF, so that tenants cannot starve each other.
/// The limiter is the time at which the debt will be paid off; a lost race forgives a packet.
#[inline(always)]
pub fn allow_exception(tables: &impl Tables, meta: &mut Meta, spend: bool) -> bool {
    let Some(config) = tables.config_at(0) else { return false };
    let index = if meta.tunnelled != 0 {
        config.ports.get().wrapping_add(meta.in_vrf)
    } else {
        meta.in_port
    };
    let Some(limiter) = tables.limiter(index) else { return false };
    let now = tables.now();
    let paid_off = limiter.get().max(now);
    if paid_off - now >= config.exception_burst.get() {
        meta.note(Event::ExceptionLimited);
        return false;
    }
    if spend {
        limiter.set(paid_off.wrapping_add(config.exception_cost.get()));
    }
    true
}
