//! The tc programs: behind every XDP program, alone on ports in `auto` mode, and at the near end
//! of the loop.

use core::mem::offset_of;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_ADJ_ROOM_DECAP_L3_IPV4, BPF_F_ADJ_ROOM_DECAP_L3_IPV6,
    BPF_F_ADJ_ROOM_ENCAP_L2_ETH, BPF_F_ADJ_ROOM_ENCAP_L3_IPV4, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6,
    BPF_F_ADJ_ROOM_ENCAP_L4_GRE, BPF_F_ADJ_ROOM_ENCAP_L4_UDP, BPF_F_ADJ_ROOM_FIXED_GSO, TC_ACT_OK,
    TC_ACT_SHOT, TC_ACT_UNSPEC,
};
use aya_ebpf::bpf_f_adj_room_encap_l2;
use aya_ebpf::helpers::{
    bpf_l4_csum_replace, bpf_redirect, bpf_skb_adjust_room, bpf_skb_change_tail,
    bpf_skb_load_bytes, bpf_skb_pull_data, bpf_skb_vlan_pop, bpf_skb_vlan_push,
};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use forwarder_ebpf::layout::{Config, Port, encap};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::packet::{MAX_OFFSET, NewTunnel, Packet, Window};
use forwarder_ebpf::pipeline::{self, Part, Side, account};
use forwarder_ebpf::tables::{NOTHING, Tables};
use forwarder_ebpf::verdict::{Reason, Step, Verdict};
use forwarder_ebpf::wire::{ETHERNET_LEN, LABEL_LEN, ether};

use crate::maps::{self, Maps};
use crate::parts::parts;
use crate::{access, copies, handover};

const DATA: usize = offset_of!(__sk_buff, data);
const DATA_END: usize = offset_of!(__sk_buff, data_end);

/// Covers the largest window at the highest offset.
const HEADERS: u32 = MAX_OFFSET + 128;
/// The kernel keeps the headers of a packet that it will segment in one piece. This only adds
/// what a window may overhang them by.
const SEGMENTED_HEADERS: u32 = 128;

#[classifier]
#[inline(always)]
fn vpe_tc_fabric(context: TcContext) -> i32 {
    on_interface(&context, Side::Fabric)
}

#[classifier]
#[inline(always)]
fn vpe_tc_port(context: TcContext) -> i32 {
    on_interface(&context, Side::Guest)
}

/// The far end of the loop, after XDP.
#[classifier]
#[inline(always)]
fn vpe_tc_loop(context: TcContext) -> i32 {
    let packet = Skb(context.as_ptr().cast());
    if packet.fields().protocol == u32::from(ether::OVERSIZED.to_be()) {
        return TC_ACT_OK;
    }
    if packet.fields().vlan_present != 0 {
        return packet.send_to_tagged_port();
    }
    handover::read(&packet)
        .and_then(|port| packet.complete_handover(&context, port))
        .unwrap_or(TC_ACT_SHOT)
}

/// The near end of the loop, where the agent's own frames come out.
#[classifier]
#[inline(always)]
fn vpe_tc_inject(context: TcContext) -> i32 {
    Skb(context.as_ptr().cast()).send_to_tagged_port()
}

#[inline(always)]
fn on_interface(context: &TcContext, side: Side) -> i32 {
    let mut packet = Skb(context.as_ptr().cast());
    let ifindex = packet.fields().ifindex;
    let behind_xdp = || {
        let port = pipeline::find_port(&Maps, ifindex, 0).and_then(|index| Maps.port(index));
        side == Side::Fabric || port.is_some_and(|port| port.has(Port::XDP))
    };
    if let Some(port) = handover::read(&packet)
        && behind_xdp()
    {
        return packet.complete_handover(context, port).unwrap_or(TC_ACT_SHOT);
    }
    let Some(meta) = maps::meta() else { return TC_ACT_SHOT };
    packet.gather_headers();
    let verdict = pipeline::run(&Maps, &mut packet, meta, side, ifindex);
    if verdict == Verdict::HOST {
        // Other programs on the interface get their turn.
        return TC_ACT_UNSPEC;
    }
    let onwards = matches!(verdict, Verdict::DEFER | Verdict::WORKER)
        || (verdict.is_exception() && account::allow_exception(&Maps, meta, false));
    if onwards && let Some(action) = packet.enter_loop(meta) {
        return action;
    }
    let out = if verdict == Verdict::SEND { Maps.port(meta.out_port) } else { None };
    let action = out.and_then(|port| packet.send(port)).unwrap_or(TC_ACT_SHOT);
    let failed = onwards || (verdict == Verdict::SEND && action == TC_ACT_SHOT);
    let verdict = if failed { Reason::NoRoom.into() } else { verdict };
    if meta.events & Meta::TAPPED != 0 {
        send_copies(packet.0, meta, verdict);
    }
    maps::finish(context, meta, verdict);
    action
}

struct Skb(*mut __sk_buff);

impl Skb {
    #[inline(always)]
    fn fields(&self) -> &__sk_buff {
        // SAFETY: the kernel gave us this context.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    fn complete_handover(&self, context: &TcContext, port: u32) -> Option<i32> {
        if self.fields().vlan_present != 0 {
            // The driver hid a tag from XDP, which took the frame for another port's.
            let meta = maps::meta()?;
            (meta.in_port, meta.events) = (NOTHING, 0);
            maps::finish(context, meta, Reason::UnknownPort.into());
            return Some(TC_ACT_SHOT);
        }
        let port = Maps.port(port)?;
        handover::restore(self, port)?;
        self.send(port)
    }

    #[inline(always)]
    fn send_to_tagged_port(&self) -> i32 {
        let fields = self.fields();
        let port = if fields.vlan_present != 0 { Maps.port(fields.vlan_tci) } else { None };
        port.and_then(|port| self.send(port)).unwrap_or(TC_ACT_SHOT)
    }

    #[inline(always)]
    fn gather_headers(&mut self) {
        let wanted =
            self.size().min(if self.segment_size() == 0 { HEADERS } else { SEGMENTED_HEADERS });
        if self.window::<1>(wanted.wrapping_sub(1)).is_none() {
            // SAFETY: the context is ours. After a failure the windows report a truncated frame.
            unsafe { bpf_skb_pull_data(self.0, wanted) };
        }
    }

    #[inline(always)]
    fn tag(&self, value: u16) -> Option<()> {
        // SAFETY: the context is ours.
        (unsafe { bpf_skb_vlan_push(self.0, ether::VLAN.to_be(), value) } == 0).then_some(())
    }

    #[inline(always)]
    fn send(&self, port: &Port) -> Option<i32> {
        let (ifindex, vlan) = (port.ifindex.get(), port.vlan.get());
        // SAFETY: the context is ours, and the other arguments are numbers.
        unsafe {
            if self.fields().vlan_present != 0 && bpf_skb_vlan_pop(self.0) != 0 {
                return None;
            }
            if vlan != 0 {
                self.tag(vlan)?;
            }
            Some(bpf_redirect(ifindex, 0) as i32)
        }
    }

    #[inline(always)]
    fn enter_loop(&self, meta: &Meta) -> Option<i32> {
        let ifindex = Maps.config_at(0)?.loop_ifindex.get();
        self.tag(meta.in_port as u16)?;
        // SAFETY: the helper takes only numbers.
        Some(unsafe { bpf_redirect(ifindex, 0) } as i32)
    }

    #[inline(always)]
    fn adjust_room(&mut self, change: i32, flags: u64) -> Step {
        let flags = flags | u64::from(BPF_F_ADJ_ROOM_FIXED_GSO);
        // SAFETY: the context is ours.
        let result = unsafe { bpf_skb_adjust_room(self.0, change, BPF_ADJ_ROOM_MAC, flags) };
        if result == 0 { Ok(()) } else { Err(Verdict::DEFER) }
    }
}

#[inline(always)]
fn tunnel_flags(tunnel: NewTunnel) -> u64 {
    let network =
        if tunnel.ipv6 { BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 } else { BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 };
    let frame = if tunnel.encapsulation & encap::BRIDGED != 0 { ETHERNET_LEN } else { 0 };
    let labels = LABEL_LEN * (1 + (tunnel.encapsulation >> encap::PUSHED_SHIFT));
    let (transport, link) = match tunnel.encapsulation & encap::KIND {
        encap::MPLS_UDP => (BPF_F_ADJ_ROOM_ENCAP_L4_UDP, labels + frame),
        encap::MPLS_GRE => (BPF_F_ADJ_ROOM_ENCAP_L4_GRE, labels + frame),
        _ => (BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH, ETHERNET_LEN),
    };
    u64::from(network | transport) | bpf_f_adj_room_encap_l2(link.into())
}

/// Kept out of line: it is rarely used, and from several places.
#[inline(never)]
fn sum(context: *mut __sk_buff, offset: u32, len: u32) -> u32 {
    // SAFETY: `access::sum` passes a buffer of `len` bytes.
    let load = |offset, buffer, len| unsafe {
        bpf_skb_load_bytes(context.cast(), offset, buffer, len) == 0
    };
    access::sum(offset, len, load).map_or(u32::MAX, u32::from)
}

#[inline(never)]
fn keep_copy(context: *mut __sk_buff) {
    // SAFETY: `copies::keep` passes a buffer of `len` bytes.
    copies::keep(Skb(context).size(), |buffer, len| unsafe {
        bpf_skb_load_bytes(context.cast(), 0, buffer, len) == 0
    });
}

#[inline(never)]
fn send_copies(context: *mut __sk_buff, meta: &mut Meta, verdict: Verdict) {
    copies::send(&Skb(context), meta, verdict);
}

parts!(run_part, __sk_buff, Skb, vpe_tc_route, vpe_tc_leave);

impl Packet for Skb {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.fields().len
    }

    #[inline(always)]
    fn window<const N: usize>(&self, offset: u32) -> Option<Window<'_, N>> {
        // SAFETY: the context is ours, and resizing borrows `self` mutably.
        unsafe { access::window::<DATA, DATA_END, N>(self.0.cast(), offset) }
    }

    /// Whatever the kernel refuses here, such as a guest's own tunnel, is deferred to the loop.
    #[inline(always)]
    fn resize_head(&mut self, change: i32, tunnel: Option<NewTunnel>, ipv6: bool) -> Step {
        let same_family = self.fields().protocol
            == u32::from(if ipv6 { ether::IPV6 } else { ether::IPV4 }.to_be());
        match tunnel {
            // The kernel would not segment or finish a packet under bare labels.
            Some(tunnel) if tunnel.encapsulation & encap::BARE != 0 => Err(Verdict::DEFER),
            // The kernel cannot describe one tunnel being swapped for another.
            Some(tunnel)
                if change as u32
                    != forwarder_ebpf::layout::overhead(tunnel.encapsulation, tunnel.ipv6) =>
            {
                Err(Verdict::DEFER)
            }
            Some(tunnel) => self.adjust_room(change, tunnel_flags(tunnel)),
            None if same_family => self.adjust_room(change, 0),
            None if ipv6 => self.adjust_room(change, BPF_F_ADJ_ROOM_DECAP_L3_IPV6.into()),
            None => self.adjust_room(change, BPF_F_ADJ_ROOM_DECAP_L3_IPV4.into()),
        }
    }

    #[inline(always)]
    fn resize_tail(&mut self, len: u32) -> Step {
        // SAFETY: the context is ours.
        let result = unsafe { bpf_skb_change_tail(self.0, len, 0) };
        if result == 0 { Ok(()) } else { Err(Reason::NoRoom.into()) }
    }

    #[inline(always)]
    fn sum(&self, offset: u32, len: u32) -> Option<u16> {
        sum(self.0, offset, len).try_into().ok()
    }

    #[inline(always)]
    fn run_part(&mut self, _: &impl Tables, meta: &mut Meta, part: Part) -> Step {
        run_part(self.0, meta, part)
    }

    #[inline(always)]
    fn keep_copy(&self) {
        keep_copy(self.0);
    }

    #[inline(always)]
    fn stripped_vlan(&self) -> Option<u16> {
        let fields = self.fields();
        (fields.vlan_present != 0).then_some(fields.vlan_tci as u16 & 0xfff)
    }

    #[inline(always)]
    fn segment_size(&self) -> u32 {
        self.fields().gso_size
    }

    #[inline(always)]
    fn may_be_unfinished(&self) -> bool {
        true
    }

    #[inline(always)]
    fn update_checksum(&mut self, offset: u32, old: u16, new: u16) -> Option<()> {
        // SAFETY: the context is ours. The helper leaves an unfinished checksum alone.
        let result = unsafe {
            bpf_l4_csum_replace(self.0, offset, old.to_be().into(), new.to_be().into(), 2)
        };
        (result == 0).then_some(())
    }

    #[inline(always)]
    fn offer_to_worker(&self, config: &Config, _: &Port) -> bool {
        config.has(Config::WORKERS)
    }
}
