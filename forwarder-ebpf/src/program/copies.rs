//! Copies of packets for the agent's traces and mirrors.

use core::arch::asm;
use core::ffi::c_void;

use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_ringbuf_output};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{PerCpuArray, RingBuf};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::packet::Packet;
use forwarder_ebpf::pipeline::tap::{self, CopyHeader};
use forwarder_ebpf::tables::Stage;
use forwarder_ebpf::verdict::{Event, Verdict};

use crate::maps::Maps;

/// A power of two above any frame. Only a packet that has yet to be segmented is cut.
const MAX_COPY: u32 = 1 << 14;

#[repr(C)]
struct Record {
    header: CopyHeader,
    frame: [u8; MAX_COPY as usize],
}

#[map]
static COPY: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);
#[map]
static COPIES: RingBuf = RingBuf::with_byte_size(4 << 20, 0);

/// From 1 to [`MAX_COPY`], in a way that the verifier follows.
#[inline(always)]
fn bounded(len: u32) -> u32 {
    let mut last = u64::from(len.min(MAX_COPY).wrapping_sub(1));
    // SAFETY: only masks a register.
    unsafe { asm!("{0} &= {1}", inout(reg) last, const MAX_COPY - 1, options(nomem, nostack)) };
    last as u32 + 1
}

/// Keeps a frame of `len` bytes, which `load(buffer, len)` copies out.
#[inline(always)]
pub fn keep(len: u32, load: impl Fn(*mut c_void, u32) -> bool) {
    // SAFETY: one program runs on a CPU at a time, and the frame has room for the bounded length.
    if let Some(record) = COPY.get_ptr_mut(0).map(|record| unsafe { &mut *record }) {
        record.header.len =
            if load(record.frame.as_mut_ptr().cast(), bounded(len)) { len } else { 0 };
    }
}

#[inline(always)]
fn send_kept(meta: &mut Meta, verdict: Verdict, left: bool) -> Option<()> {
    // SAFETY: as in `keep`, and the record is as long as the header and the bounded length.
    unsafe {
        let record = &mut *COPY.get_ptr_mut(0)?;
        record.header = CopyHeader::new(meta, verdict, meta.cursor, left, record.header.len)
            .filter(|header| header.len != 0)?;
        record.header.time = bpf_ktime_get_ns();
        let len = size_of::<CopyHeader>() as u64 + u64::from(bounded(record.header.len));
        if bpf_ringbuf_output(
            (&raw const COPIES).cast_mut().cast(),
            core::ptr::from_mut(record).cast(),
            len,
            0,
        ) != 0
        {
            meta.note(Event::CopyLost);
        }
    }
    Some(())
}

/// Sends the frame that was kept, and the frame as it is now, to whoever wants them.
#[inline(always)]
pub fn send(packet: &impl Packet, meta: &mut Meta, verdict: Verdict) {
    if Stage::Select.call(&Maps, meta, tap::fate(verdict)).is_some_and(|selected| selected != 0) {
        send_kept(meta, verdict, false);
        if verdict == Verdict::SEND {
            packet.keep_copy();
            send_kept(meta, verdict, true);
        }
    }
}
