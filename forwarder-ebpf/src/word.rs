//! Integers in memory that the agent, its workers and the kernel share.
//!
//! Every field of every table is one of these, so any single read sees one whole value.

#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};

macro_rules! word {
    ($name:ident, $int:ty, $atomic:ident) => {
        #[cfg(not(target_arch = "bpf"))]
        #[repr(transparent)]
        pub struct $name(core::sync::atomic::$atomic);

        #[cfg(not(target_arch = "bpf"))]
        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $int {
                self.0.load(Acquire)
            }

            #[inline(always)]
            pub fn set(&self, value: $int) {
                self.0.store(value, Release);
            }
        }

        #[cfg(target_arch = "bpf")]
        #[repr(transparent)]
        pub struct $name(core::cell::UnsafeCell<$int>);

        // SAFETY: every access is one aligned instruction.
        #[cfg(target_arch = "bpf")]
        unsafe impl Sync for $name {}

        #[cfg(target_arch = "bpf")]
        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $int {
                // SAFETY: the cell is valid and aligned, and BPF loads it in one instruction.
                unsafe { self.0.get().read_volatile() }
            }

            #[inline(always)]
            pub fn set(&self, value: $int) {
                // SAFETY: the cell is valid and aligned, and BPF stores it in one instruction.
                unsafe { self.0.get().write_volatile(value) }
            }
        }
    };
}

word!(U16, u16, AtomicU16);
word!(U32, u32, AtomicU32);
word!(U64, u64, AtomicU64);

impl U64 {
    /// Stores `new` if the word still holds `old`.
    #[inline(always)]
    pub fn replace(&self, old: u64, new: u64) -> bool {
        #[cfg(not(target_arch = "bpf"))]
        return self.0.compare_exchange(old, new, AcqRel, Acquire).is_ok();
        #[cfg(target_arch = "bpf")]
        {
            use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};
            // SAFETY: the cell is valid and aligned.
            unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(self.0.get(), old, new).1 }
        }
    }

    /// Adds to a word that other CPUs write too.
    #[inline(always)]
    pub fn add_shared(&self, amount: i64) {
        #[cfg(not(target_arch = "bpf"))]
        self.0.fetch_add(amount as u64, AcqRel);
        #[cfg(target_arch = "bpf")]
        {
            use core::intrinsics::{AtomicOrdering::Relaxed, atomic_xadd};
            // SAFETY: the cell is valid and aligned.
            unsafe { atomic_xadd::<u64, u64, { Relaxed }>(self.0.get(), amount as u64) };
        }
    }

    /// Adds to a word that only this CPU writes.
    #[inline(always)]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

/// Makes the BPF compiler forget what it knows of `scratch`.
///
/// Values then come back from the scratch map, which the verifier does not track, so the paths
/// that led here merge into one instead of multiplying with the paths that follow.
#[inline(always)]
pub fn merge_paths<T>(scratch: &mut T) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: does nothing, and the kernel removes it. An empty block would break the line table.
    unsafe {
        core::arch::asm!("goto +0 /* {0} */", in(reg) scratch, options(nostack, preserves_flags));
    }
    #[cfg(not(target_arch = "bpf"))]
    let _ = scratch;
}
