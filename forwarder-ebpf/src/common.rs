//! The pipeline specialised for the common packet: untagged, plain IPv4 TCP or UDP, alone or
//! under one label.
//!
//! This is no second implementation. The same stages run, but give up with
//! [`Verdict::UNCOMMON`] wherever another shape would branch off, before they change anything.
//! Every offset is then a constant to the compiler, and one bounds check covers all the headers.

use core::ptr::NonNull;

use crate::layout::{Config, Port};
use crate::meta::Meta;
use crate::packet::{NewTunnel, Packet, Window};
use crate::pipeline::{self, Side};
use crate::tables::Tables;
use crate::verdict::{Reason, Step, Verdict};

/// Ethernet, IPv4 and the TCP flags.
const PLAIN: usize = 48;
/// The same under MPLS-over-UDP.
const TUNNELLED: usize = PLAIN + 32;
/// And under MPLS-over-GRE.
const SHORTEST_TUNNEL: usize = PLAIN + 28;

/// As [`pipeline::run`], for a packet without offloads. After [`Verdict::UNCOMMON`], call that.
#[inline(always)]
pub fn run<T: Tables, P: Packet>(
    tables: &T,
    packet: &mut P,
    meta: &mut Meta,
    side: Side,
    ifindex: u32,
) -> Verdict {
    let (start, len) = match side {
        Side::Fabric => (packet.window::<TUNNELLED>(0).map(|window| window.start()), TUNNELLED),
        Side::Guest => (packet.window::<PLAIN>(0).map(|window| window.start()), PLAIN),
    };
    match start {
        Some(start) => {
            pipeline::run(tables, &mut Common { packet, start, len }, meta, side, ifindex)
        }
        None => Verdict::UNCOMMON,
    }
}

/// A packet that is known to have `len` bytes at `start`.
struct Common<'a, P> {
    packet: &'a mut P,
    start: NonNull<u8>,
    len: usize,
}

impl<P: Packet> Packet for Common<'_, P> {
    const COMMON: bool = true;

    #[inline(always)]
    fn size(&self) -> u32 {
        self.packet.size()
    }

    #[inline(always)]
    fn window<const N: usize>(&self, offset: u32) -> Option<Window<'_, N>> {
        // The verifier follows the addition only for a constant.
        #[cfg(target_arch = "bpf")]
        if !core::intrinsics::is_val_statically_known(offset) {
            return self.packet.window(offset);
        }
        if offset as usize + N > self.len {
            return self.packet.window(offset);
        }
        // SAFETY: the bytes are within a window that was taken since the last resize.
        Some(unsafe { Window::new(self.start.add(offset as usize)) })
    }

    #[inline(always)]
    fn resize_head(&mut self, change: i32, tunnel: Option<NewTunnel>, ipv6: bool) -> Step {
        self.len = 0;
        self.packet.resize_head(change, tunnel, ipv6)?;
        (self.start, self.len) = match tunnel {
            Some(_) => (
                self.packet.window::<SHORTEST_TUNNEL>(0).ok_or(Reason::NoRoom)?.start(),
                SHORTEST_TUNNEL,
            ),
            None => (self.packet.window::<PLAIN>(0).ok_or(Reason::NoRoom)?.start(), PLAIN),
        };
        Ok(())
    }

    /// Only a padded frame gets here, and nothing has been changed yet.
    #[inline(always)]
    fn resize_tail(&mut self, _: u32) -> Step {
        Err(Verdict::UNCOMMON)
    }

    #[inline(always)]
    fn sum(&self, offset: u32, len: u32) -> Option<u16> {
        self.packet.sum(offset, len)
    }

    #[inline(always)]
    fn offer_to_worker(&self, config: &Config, port: &Port) -> bool {
        self.packet.offer_to_worker(config, port)
    }
}
