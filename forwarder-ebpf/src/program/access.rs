//! Packet access in the forms that the verifier can follow.

use core::arch::asm;
use core::ffi::c_void;
use core::ptr::{NonNull, null_mut};

use aya_ebpf::helpers::bpf_csum_diff;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use forwarder_ebpf::checksum;
use forwarder_ebpf::packet::{MAX_OFFSET, Window};
use forwarder_ebpf::wire::MAX_FRAME;

/// `N` bytes at `offset` in the packet, whose bounds are at `START` and `END` in the context.
///
/// This is assembly because the compiler would rearrange the check into a form that the verifier
/// does not recognise.
///
/// # Safety
///
/// `context` is the program's context, `START` and `END` are the offsets of its packet pointers,
/// and the packet is not resized while the window lives.
#[inline(always)]
pub unsafe fn window<'a, const START: usize, const END: usize, const N: usize>(
    context: *mut c_void,
    offset: u32,
) -> Option<Window<'a, N>> {
    let start: *mut u8;
    // SAFETY: reads two fields of the context, and only compares what they point to.
    unsafe {
        asm!(
            "{start} = *(u32 *)({context} + {START})",
            "{limit} = *(u32 *)({context} + {END})",
            "if {offset} > {MAX} goto +4",
            "{start} += {offset}",
            "{offset} = {start}",
            "{offset} += {N}",
            "if {offset} <= {limit} goto +1",
            "{start} = 0",
            context = in(reg) context,
            offset = inout(reg) u64::from(offset) => _,
            start = out(reg) start,
            limit = out(reg) _,
            START = const START,
            END = const END,
            MAX = const MAX_OFFSET,
            N = const N,
            options(nostack),
        );
    }
    // SAFETY: the pointer is null unless the bytes are in the packet.
    NonNull::new(start).map(|start| unsafe { Window::new(start) })
}

/// The most that `bpf_csum_diff` takes at once on Linux 6.1.
const CHUNK: u32 = 512;

/// With room for the zeros that pad the last word.
#[map]
static CHUNKS: PerCpuArray<[u64; CHUNK as usize / 8 + 1]> = PerCpuArray::with_max_entries(1, 0);

/// Sums `len` bytes of a packet, which `load(offset, buffer, len)` copies out.
#[inline(always)]
pub fn sum(offset: u32, len: u32, load: impl Fn(u32, *mut c_void, u32) -> bool) -> Option<u16> {
    let buffer = CHUNKS.get_ptr_mut(0)?;
    let mut sum = 0;
    for done in (0..=MAX_FRAME / CHUNK).map(|chunk| chunk * CHUNK) {
        if done >= len {
            return Some(u16::from_be(checksum::fold(sum.into())));
        }
        let mut last = u64::from((len - done).min(CHUNK) - 1);
        // SAFETY: only masks a register, which shows the verifier the bounds.
        unsafe { asm!("{0} &= {1}", inout(reg) last, const CHUNK - 1, options(nomem, nostack)) };
        let size = last as usize + 1;
        if !load(offset + done, buffer.cast(), size as u32) {
            return None;
        }
        // SAFETY: `size` is at most `CHUNK`, and the buffer is 8 bytes longer.
        unsafe {
            buffer.byte_add(size).cast::<[u8; 3]>().write([0; 3]);
            sum = bpf_csum_diff(null_mut(), 0, buffer.cast(), (size as u32 + 3) & !3, sum) as u32;
        }
    }
    None
}
