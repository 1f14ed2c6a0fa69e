//! The XDP programs: on the fabric, on ports in `xdp` mode, and at the far end of the loop.

use core::mem::offset_of;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::{
    bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len,
    bpf_xdp_load_bytes,
};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use forwarder_ebpf::common;
use forwarder_ebpf::layout::{Config, Port};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::packet::{NewTunnel, Packet, Window};
use forwarder_ebpf::pipeline::{self, Part, Side, account};
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::verdict::{Reason, Step, Verdict};
use forwarder_ebpf::wire::ether;

use crate::maps::{self, Maps, SOCKETS};
use crate::parts::parts;
use crate::{access, copies, handover};

const DATA: usize = offset_of!(xdp_md, data);
const DATA_END: usize = offset_of!(xdp_md, data_end);

/// A longer frame may be in several buffers, which few drivers can send from XDP.
const SINGLE_BUFFER: u32 = 3000;

#[xdp(frags)]
#[inline(always)]
fn vpe_xdp_fabric(context: XdpContext) -> u32 {
    on_interface(&context, Side::Fabric)
}

#[xdp(frags)]
#[inline(always)]
fn vpe_xdp_port(context: XdpContext) -> u32 {
    on_interface(&context, Side::Guest)
}

#[inline(always)]
fn on_interface(context: &XdpContext, side: Side) -> u32 {
    let Some(meta) = maps::meta() else { return XDP_DROP };
    let mut packet = Buffer::<false>(context.ctx);
    let ifindex = packet.fields().ingress_ifindex;
    let mut verdict = common::run(&Maps, &mut packet, meta, side, ifindex);
    if verdict == Verdict::SEND {
        return finish(context, &mut packet, meta, verdict);
    } else if verdict == Verdict::UNCOMMON {
        verdict = general(context.ctx, meta, side);
    }
    let pass = match verdict {
        Verdict::HOST | Verdict::DEFER => true,
        // The socket is already chosen.
        Verdict::WORKER => return XDP_REDIRECT,
        _ => verdict.is_exception() && account::allow_exception(&Maps, meta, false),
    };
    if pass && handover::read(&packet).is_none() {
        return XDP_PASS;
    }
    let verdict = if pass { Reason::ForgedSource.into() } else { verdict };
    if meta.events & Meta::TAPPED != 0 {
        send_copies(context.ctx, meta, verdict);
    }
    finish(context, &mut packet, meta, verdict)
}

/// Kept out of line, so that the common packet's code has the registers to itself.
#[inline(never)]
fn general(context: *mut xdp_md, meta: &mut Meta, side: Side) -> Verdict {
    let mut packet = Buffer::<false>(context);
    let ifindex = packet.fields().ingress_ifindex;
    pipeline::run(&Maps, &mut packet, meta, side, ifindex)
}

#[xdp(frags)]
#[inline(always)]
fn vpe_xdp_loop(context: XdpContext) -> u32 {
    on_loop(&context).unwrap_or(XDP_DROP)
}

#[inline(always)]
fn on_loop(context: &XdpContext) -> Option<u32> {
    let (meta, config) = (maps::meta()?, Maps.config_at(0)?);
    let mut packet = Buffer::<true>(context.ctx);
    let queue = packet.fields().rx_queue_index;
    if config.has(Config::WORKERS)
        && packet.size() <= config.socket_frame.get()
        && let Ok(action) = SOCKETS.redirect(queue, 0)
    {
        return Some(action);
    }

    let index = packet.pop_tag().ok()?;
    let port = Maps.port(index.into())?;
    let side = Side::of(port);
    let verdict = match pipeline::run(&Maps, &mut packet, meta, side, port.ifindex.get()) {
        verdict
            if verdict.is_exception()
                && SOCKETS.get(queue).is_some()
                && account::allow_exception(&Maps, meta, true) =>
        {
            let oversized = packet.size() + 4 > config.socket_frame.get();
            packet
                .push_tag(
                    if oversized { ether::OVERSIZED } else { ether::VLAN },
                    meta.in_port as u16,
                )
                .ok()?;
            return if oversized { Some(XDP_PASS) } else { SOCKETS.redirect(queue, 0).ok() };
        }
        Verdict::HOST => Reason::UnknownPort.into(),
        Verdict::DEFER => Reason::NoRoom.into(),
        verdict => verdict,
    };
    if meta.events & Meta::TAPPED != 0 {
        send_copies(context.ctx, meta, verdict);
    }
    Some(finish(context, &mut packet, meta, verdict))
}

#[inline(always)]
fn finish<const LOOP: bool>(
    context: &XdpContext,
    packet: &mut Buffer<LOOP>,
    meta: &Meta,
    verdict: Verdict,
) -> u32 {
    let action =
        if verdict == Verdict::SEND { packet.send(meta).unwrap_or(XDP_DROP) } else { XDP_DROP };
    let failed = verdict == Verdict::SEND && action == XDP_DROP;
    maps::finish(context, meta, if failed { Reason::NoRoom.into() } else { verdict });
    action
}

/// An XDP buffer, on the loop or on an interface.
struct Buffer<const LOOP: bool>(*mut xdp_md);

#[inline(always)]
fn is_direct(port: &Port, len: u32) -> bool {
    port.has(Port::DIRECT) && len <= SINGLE_BUFFER
}

impl<const LOOP: bool> Buffer<LOOP> {
    #[inline(always)]
    fn fields(&self) -> &xdp_md {
        // SAFETY: the kernel gave us this context.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    fn send(&mut self, meta: &Meta) -> Option<u32> {
        let port = Maps.port(meta.out_port)?;
        // Generic XDP can send to any interface, and tc would misplace the header that it moved.
        let generic =
            || !LOOP && Maps.port(meta.in_port).is_some_and(|from| from.has(Port::GENERIC));
        if is_direct(port, meta.out_len) || generic() {
            if port.vlan.get() != 0 {
                self.push_tag(ether::VLAN, port.vlan.get()).ok()?;
            }
            // SAFETY: the helper takes only numbers.
            return Some(unsafe { bpf_redirect(port.ifindex.get(), 0) } as u32);
        }
        if LOOP && port.has(Port::BRIDGED) {
            // The source MAC is the guest's, so the port goes in a tag, as on the agent's frames.
            self.push_tag(ether::VLAN, meta.out_port as u16).ok()?;
        } else {
            handover::write(self, meta.out_port)?;
        }
        Some(XDP_PASS)
    }
}

#[inline(always)]
fn succeeded(result: i64) -> Step {
    if result == 0 { Ok(()) } else { Err(Reason::NoRoom.into()) }
}

/// Kept out of line: it is rarely used, and from several places.
#[inline(never)]
fn sum(context: *mut xdp_md, offset: u32, len: u32) -> u32 {
    // SAFETY: `access::sum` passes a buffer of `len` bytes.
    let load =
        |offset, buffer, len| unsafe { bpf_xdp_load_bytes(context, offset, buffer, len) == 0 };
    access::sum(offset, len, load).map_or(u32::MAX, u32::from)
}

#[inline(never)]
fn keep_copy(context: *mut xdp_md) {
    // SAFETY: `copies::keep` passes a buffer of `len` bytes.
    copies::keep(Buffer::<false>(context).size(), |buffer, len| unsafe {
        bpf_xdp_load_bytes(context, 0, buffer, len) == 0
    });
}

#[inline(never)]
fn send_copies(context: *mut xdp_md, meta: &mut Meta, verdict: Verdict) {
    copies::send(&Buffer::<false>(context), meta, verdict);
}

parts!(part_on_interface, xdp_md, Buffer::<false>, vpe_xdp_route, vpe_xdp_leave);
parts!(part_on_loop, xdp_md, Buffer::<true>, vpe_loop_route, vpe_loop_leave);

impl<const LOOP: bool> Packet for Buffer<LOOP> {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: the context is ours.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn window<const N: usize>(&self, offset: u32) -> Option<Window<'_, N>> {
        // SAFETY: the context is ours, and resizing borrows `self` mutably.
        unsafe { access::window::<DATA, DATA_END, N>(self.0.cast(), offset) }
    }

    #[inline(always)]
    fn resize_head(&mut self, change: i32, _: Option<NewTunnel>, _: bool) -> Step {
        // SAFETY: the context is ours.
        succeeded(unsafe { bpf_xdp_adjust_head(self.0, change.wrapping_neg()) })
    }

    #[inline(always)]
    fn resize_tail(&mut self, len: u32) -> Step {
        // SAFETY: the context is ours.
        succeeded(unsafe { bpf_xdp_adjust_tail(self.0, len.wrapping_sub(self.size()) as i32) })
    }

    #[inline(always)]
    fn sum(&self, offset: u32, len: u32) -> Option<u16> {
        sum(self.0, offset, len).try_into().ok()
    }

    #[inline(always)]
    fn run_part(&mut self, _: &impl Tables, meta: &mut Meta, part: Part) -> Step {
        if LOOP { part_on_loop(self.0, meta, part) } else { part_on_interface(self.0, meta, part) }
    }

    #[inline(always)]
    fn keep_copy(&self) {
        keep_copy(self.0);
    }

    #[inline(always)]
    fn keeps_source_mac(&self, port: &Port, len: u32) -> bool {
        LOOP || is_direct(port, len)
    }

    #[inline(always)]
    fn offer_to_worker(&self, config: &Config, port: &Port) -> bool {
        let queue = self.fields().rx_queue_index;
        !LOOP
            && queue < port.sockets.get()
            && self.size() <= config.socket_frame.get()
            && SOCKETS.redirect(port.first_socket.get().wrapping_add(queue), 0).is_ok()
    }
}
