//! Adding up the lanes of the counters.

use forwarder_ebpf::layout::PortCounters;
use forwarder_ebpf::verdict::{Event, Reason};

use super::memory::Memory;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
}

fn lanes(memory: &Memory, port: u32) -> impl Iterator<Item = &PortCounters> {
    memory.port_counters.entries().iter().skip(port as usize).step_by(memory.sizes.port as usize)
}

pub fn port(memory: &Memory, port: u32) -> Traffic {
    lanes(memory, port).fold(Traffic::default(), |sum, lane| Traffic {
        rx_packets: sum.rx_packets + lane.rx_packets.get(),
        rx_bytes: sum.rx_bytes + lane.rx_bytes.get(),
        tx_packets: sum.tx_packets + lane.tx_packets.get(),
        tx_bytes: sum.tx_bytes + lane.tx_bytes.get(),
    })
}

pub fn clear_port(memory: &Memory, port: u32) {
    for lane in lanes(memory, port) {
        for counter in [&lane.rx_packets, &lane.rx_bytes, &lane.tx_packets, &lane.tx_bytes] {
            counter.set(0);
        }
    }
}

pub fn drops(memory: &Memory, reason: Reason) -> u64 {
    memory.counters.entries().iter().map(|lane| lane.drops[reason as usize].get()).sum()
}

pub fn events(memory: &Memory, event: Event) -> u64 {
    memory.counters.entries().iter().map(|lane| lane.events[event as usize].get()).sum()
}
