//! How XDP has tc send a frame that it has finished.
//!
//! Going by way of the stack merges TCP segments, and reaches interfaces that take no frames from
//! XDP. The source MAC carries the message, `cookie << 16 | port`, and tc puts the real one back.
//! Nobody else can send that message: XDP drops it, and tc listens only behind XDP.

use forwarder_ebpf::layout::Port;
use forwarder_ebpf::packet::Packet;
use forwarder_ebpf::tables::Tables;

use crate::maps::Maps;

#[inline(always)]
pub fn write(packet: &impl Packet, port: u32) -> Option<()> {
    let header = packet.window::<12>(0)?;
    header.set32::<6>(Maps.config_at(0)?.cookie.get());
    header.set16::<10>(port as u16);
    Some(())
}

/// The port that the frame is for, if it claims to be a hand-over.
#[inline(always)]
pub fn read(packet: &impl Packet) -> Option<u32> {
    let header = packet.window::<12>(0)?;
    (header.get32::<6>() == Maps.config_at(0)?.cookie.get()).then(|| header.get16::<10>().into())
}

#[inline(always)]
pub fn restore(packet: &impl Packet, port: &Port) -> Option<()> {
    let (header, mac) = (packet.window::<12>(0)?, port.sender_mac.get());
    header.set32::<6>((mac >> 16) as u32);
    header.set16::<10>(mac as u16);
    Some(())
}
