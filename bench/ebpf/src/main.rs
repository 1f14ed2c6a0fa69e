//! The reflector that closes the benchmark's loop, and the bare redirect that sets its limit.

#![no_std]
#![no_main]

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{
    bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use vpe_bench_ebpf::{Control, TEMPLATES, Template, scattered};

/// One frame in this many is kept for checking. It is odd, so that every template gets its turn.
const SAMPLE_INTERVAL: u64 = 1021;

#[map]
static CONTROL: PerCpuArray<Control> = PerCpuArray::with_max_entries(1, 0);
#[map]
static FRAMES: Array<Template> = Array::with_max_entries(TEMPLATES, 0);
#[map]
static SAMPLES: Array<Template> = Array::with_max_entries(TEMPLATES, 0);

#[xdp]
fn bare(_: XdpContext) -> u32 {
    // SAFETY: the helper takes only numbers.
    CONTROL.get(0).map_or(XDP_DROP, |control| unsafe { bpf_redirect(control.onwards, 0) } as u32)
}

#[xdp]
fn reflect(context: XdpContext) -> u32 {
    try_reflect(&context).unwrap_or(XDP_DROP)
}

/// Between 1 and the size of a template, in a way that the verifier follows.
#[inline(always)]
fn bounded(len: u32) -> u32 {
    (len.wrapping_sub(1) & (size_of::<Template>() as u32 - 1)) + 1
}

/// Changes the flow of a plain IPv4 frame that has no UDP checksum.
#[inline(always)]
fn vary(context: &XdpContext, control: &Control) -> Option<()> {
    let start = context.data();
    (start + 38 <= context.data_end()).then_some(())?;
    let (word, checksum) = (|at: usize| (start + at) as *mut u32, (start + 24) as *mut u16);
    // SAFETY: the frame has these bytes.
    unsafe {
        if control.fresh != 0 {
            word(34).write_volatile(control.delivered as u32 | 1 << 31);
            return Some(());
        }
        let mixed = control.delivered.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let random = (mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32;
        let (old, new) = (
            word(30).read_volatile(),
            scattered(((random * u64::from(control.scatter)) >> 32) as u32).to_be(),
        );
        let sum = u32::from(!checksum.read_volatile())
            + (!old >> 16)
            + (!old & 0xffff)
            + (new >> 16)
            + (new & 0xffff);
        let sum = (sum >> 16) + (sum & 0xffff);
        checksum.write_volatile(!((sum >> 16) + sum) as u16);
        word(30).write_volatile(new);
    }
    Some(())
}

/// Counts a frame, turns it into the next template, and sends it round again.
#[inline(always)]
fn try_reflect(context: &XdpContext) -> Option<u32> {
    // SAFETY: the counters are this CPU's own, and the lengths are within the templates.
    unsafe {
        let control = &mut *CONTROL.get_ptr_mut(0)?;
        if context.data() + 14 > context.data_end()
            || !matches!(u16::from_be(*((context.data() + 12) as *const u16)), 0x0800 | 0x86dd)
        {
            return Some(XDP_PASS);
        }
        if (context.data_end() - context.data()) as u32 != control.out_len {
            control.wrong += 1;
            return None;
        }
        control.delivered += 1;
        if control.delivered.is_multiple_of(SAMPLE_INTERVAL) {
            let sample =
                SAMPLES.get_ptr_mut((control.delivered / SAMPLE_INTERVAL) as u32 % TEMPLATES)?;
            bpf_xdp_load_bytes(context.ctx, 0, sample.cast(), bounded(control.out_len));
        }
        let template = FRAMES.get_ptr_mut(control.delivered as u32 % TEMPLATES)?;
        let change = control.out_len as i32 - control.in_len as i32;
        if control.inject == 0 || (change != 0 && bpf_xdp_adjust_head(context.ctx, change) != 0) {
            return None;
        }
        bpf_xdp_store_bytes(context.ctx, 0, template.cast(), bounded(control.in_len));
        if control.scatter | control.fresh != 0 {
            vary(context, control)?;
        }
        Some(bpf_redirect(control.inject, 0) as u32)
    }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
