//! One of the four rings that an AF_XDP socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use memmap2::{MmapOptions, MmapRaw};

/// We either only push or only pop, and the kernel does the other.
pub struct Ring<T> {
    map: MmapRaw,
    offsets: libc::xdp_ring_offset,
    len: u32,
    /// Our own index, ahead of the shared one until [`Self::submit`] or [`Self::release`].
    cursor: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// `len` is the power of two that the kernel was given.
    pub fn map(
        socket: &OwnedFd,
        page: u64,
        offsets: libc::xdp_ring_offset,
        len: u32,
    ) -> io::Result<Self> {
        let bytes = offsets.desc as usize + len as usize * size_of::<T>();
        let map =
            MmapOptions::new().offset(page).len(bytes).populate().map_raw(socket.as_raw_fd())?;
        Ok(Self { map, offsets, len, cursor: 0, entries: PhantomData })
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel's offsets are aligned and inside the mapping.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(offset as usize).cast()) }
    }

    fn entry(&self) -> *mut T {
        let entries = self.map.as_mut_ptr().wrapping_add(self.offsets.desc as usize).cast::<T>();
        entries.wrapping_add((self.cursor & (self.len - 1)) as usize)
    }

    pub fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Entries that we pushed and the kernel has not taken.
    pub fn pending(&self) -> u32 {
        self.cursor.wrapping_sub(self.word(self.offsets.consumer).load(Acquire))
    }

    /// Each ring has a place for every frame that can be in it, so this never overflows.
    pub fn push(&mut self, entry: T) {
        // SAFETY: the entry is inside the mapping, and the kernel does not read it until `submit`.
        unsafe { self.entry().write(entry) };
        self.cursor = self.cursor.wrapping_add(1);
    }

    pub fn submit(&self) {
        self.word(self.offsets.producer).store(self.cursor, Release);
    }

    pub fn pop(&mut self) -> Option<T> {
        if self.word(self.offsets.producer).load(Acquire) == self.cursor {
            return None;
        }
        // SAFETY: the entry is inside the mapping, and the kernel leaves it alone until `release`.
        let entry = unsafe { self.entry().read() };
        self.cursor = self.cursor.wrapping_add(1);
        Some(entry)
    }

    pub fn release(&self) {
        self.word(self.offsets.consumer).store(self.cursor, Release);
    }
}
