//! The tables as BPF maps. The loader sets their sizes.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_ktime_get_coarse_ns};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, XskMap};
use forwarder_ebpf::layout::Target;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::account;
use forwarder_ebpf::tables::{NOTHING, Stage, Tables};
use forwarder_ebpf::verdict::Verdict;
use forwarder_ebpf::wire::Address;
use forwarder_ebpf::{for_each_stage, for_each_table, trie};

#[map]
static META: PerCpuArray<Meta> = PerCpuArray::with_max_entries(1, 0);

/// The loop's queues come first, then those of the ports.
#[map]
pub static SOCKETS: XskMap = XskMap::with_max_entries(1, 0);

/// This CPU's scratch memory. Call it once in a program.
#[inline(always)]
pub fn meta() -> Option<&'static mut Meta> {
    // SAFETY: our programs run to their end with bottom halves off, so one at a time on a CPU.
    META.get_ptr_mut(0).map(|meta| unsafe { &mut *meta })
}

/// The one exit for every packet that ends in the kernel.
#[inline(always)]
pub fn finish(context: &impl EbpfContext, meta: &Meta, verdict: Verdict) {
    // SAFETY: the helper takes no arguments.
    account::count(&Maps, unsafe { bpf_get_smp_processor_id() }, meta, verdict);
    // The level is read-only data, so the verifier removes all of this unless it is on.
    if verdict == Verdict::SEND {
        aya_log_ebpf::debug!(context, "port {} sent to port {}", meta.in_port, meta.out_port);
    } else if verdict.reason_number() != 0 {
        aya_log_ebpf::debug!(
            context,
            "port {} dropped for reason {}",
            meta.in_port,
            verdict.reason_number()
        );
    }
}

macro_rules! maps {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {$(
        #[map]
        static $map: Array<$entry> = Array::with_max_entries(1, BPF_F_MMAPABLE);
    )*};
}
for_each_table!(maps);

macro_rules! accessors {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {$(
        #[inline(always)]
        fn $accessor(&self, index: u32) -> Option<&$entry> {
            $map.get(index)
        }
    )*};
}

macro_rules! global_functions {
    ($($variant:ident, $symbol:ident;)*) => {
        $(
            /// # Safety
            ///
            /// `meta` is null, as the verifier assumes it may be, or else exclusively ours.
            #[unsafe(no_mangle)]
            #[inline(never)]
            unsafe extern "C" fn $symbol(meta: *mut Meta, argument: u32) -> u32 {
                // SAFETY: does nothing, but makes callers pass even an unused argument, as
                // the verifier demands.
                unsafe { core::arch::asm!("goto +0 /* {0} */", in(reg) u64::from(argument), options(nomem, nostack)) };
                // SAFETY: see above.
                match unsafe { meta.as_mut() } {
                    Some(meta) => Stage::$variant.run(&Maps, meta, argument),
                    None => NOTHING,
                }
            }
        )*

        #[inline(always)]
        fn call(stage: Stage, meta: &mut Meta, argument: u32) -> u32 {
            // SAFETY: the pointer comes from an exclusive borrow.
            unsafe { match stage { $(Stage::$variant => $symbol(meta, argument),)* } }
        }
    };
}
for_each_stage!(global_functions);

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn vpe_longest_match(root: u32, high: u64, low: u64) -> u32 {
    trie::longest_match(&Maps, root, [high, low]).0
}

pub struct Maps;

impl Tables for Maps {
    for_each_table!(accessors);

    #[inline(always)]
    fn now(&self) -> u64 {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_coarse_ns() }
    }

    #[inline(always)]
    fn longest_match(&self, root: u32, [high, low]: Address) -> Target {
        Target(vpe_longest_match(root, high, low))
    }

    #[inline(always)]
    fn call(&self, stage: Stage, meta: &mut Meta, argument: u32) -> u32 {
        call(stage, meta, argument)
    }
}
