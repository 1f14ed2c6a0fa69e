//! How the pipeline reaches a packet, wherever it is.

use core::marker::PhantomData;
use core::ptr::NonNull;

use crate::checksum;
use crate::layout::{Config, Port};
use crate::meta::Meta;
use crate::pipeline::Part;
use crate::tables::Tables;
use crate::verdict::{Reason, Step, Verdict};
use crate::wire::{ETHERNET_LEN, MAC_MASK, VLAN_LEN, ether};

/// No header is read beyond this offset. Every hook keeps that much of a frame in one piece.
pub const MAX_OFFSET: u32 = 1023;

/// What the kernel must know of a new tunnel header to segment the packet later.
#[derive(Clone, Copy)]
pub struct NewTunnel {
    pub encapsulation: u32,
    pub ipv6: bool,
}

pub trait Packet: Sized {
    /// Whether only the common shape is handled; see [`crate::common`].
    const COMMON: bool = false;

    /// Gives up if only the common shape is handled, and `common` is false.
    #[inline(always)]
    fn expect_common(common: bool) -> Step {
        if Self::COMMON && !common { Err(Verdict::UNCOMMON) } else { Ok(()) }
    }

    /// The common shape has few paths, and gains from what the compiler remembers.
    #[inline(always)]
    fn merge_paths<S>(scratch: &mut S) {
        if !Self::COMMON {
            crate::word::merge_paths(scratch);
        }
    }

    /// The length of the whole frame.
    fn size(&self) -> u32;

    /// `N` bytes at `offset`, if the frame has them and `offset` is at most [`MAX_OFFSET`].
    fn window<const N: usize>(&self, offset: u32) -> Option<Window<'_, N>>;

    /// Makes the frame `change` bytes longer in front of its IP packet. The caller then writes
    /// everything from the first byte to that packet. A failure leaves the frame as it was.
    fn resize_head(&mut self, change: i32, tunnel: Option<NewTunnel>, ipv6: bool) -> Step;

    /// Cuts or pads the frame to `len` bytes.
    fn resize_tail(&mut self, len: u32) -> Step;

    /// The sum of `len` bytes at `offset`, folded to 16 bits.
    fn sum(&self, offset: u32, len: u32) -> Option<u16>;

    /// The VLAN of a tag that the kernel has taken out of the frame.
    #[inline(always)]
    fn stripped_vlan(&self) -> Option<u16> {
        None
    }

    /// The payload size of each segment, if the kernel is going to split this packet.
    #[inline(always)]
    fn segment_size(&self) -> u32 {
        0
    }

    /// Whether the transport checksum may still be left for a device to finish.
    #[inline(always)]
    fn may_be_unfinished(&self) -> bool {
        false
    }

    /// Corrects the transport checksum at `offset` after a field changed from `old` to `new`.
    #[inline(always)]
    fn update_checksum(&mut self, offset: u32, old: u16, new: u16) -> Option<()> {
        let field = self.window::<2>(offset)?;
        field.set16::<0>(checksum::update(field.get16::<0>(), old, new));
        Some(())
    }

    /// Whether this hook can send `len` bytes out of `port` from any source MAC.
    #[inline(always)]
    fn keeps_source_mac(&self, _port: &Port, _len: u32) -> bool {
        true
    }

    /// Runs a part of the pipeline. See [`Part`] for why a hook may want to do that itself.
    #[inline(always)]
    fn run_part(&mut self, tables: &impl Tables, meta: &mut Meta, part: Part) -> Step {
        part.run(tables, self, meta)
    }

    /// Keeps a copy of the frame as it is now. In user space, whoever runs the pipeline does that.
    #[inline(always)]
    fn keep_copy(&self) {}

    /// Gives the packet to an AF_XDP worker, if one serves `port`.
    #[inline(always)]
    fn offer_to_worker(&self, _config: &Config, _port: &Port) -> bool {
        false
    }

    #[inline(always)]
    fn header<const N: usize>(&self, offset: u32) -> Step<Window<'_, N>> {
        self.window(offset).ok_or(Reason::Truncated.into())
    }

    #[inline(always)]
    fn write_ethernet(&self, offset: u32, destination: u64, source: u64, kind: u16) -> Step {
        let header = self.header::<14>(offset)?;
        header.set64::<0>(destination << 16 | source >> 32);
        header.set32::<8>(source as u32);
        header.set16::<12>(kind);
        Ok(())
    }

    /// Inserts a four-byte tag after the MAC addresses.
    #[inline(always)]
    fn push_tag(&mut self, kind: u16, value: u16) -> Step {
        self.resize_head(VLAN_LEN as i32, None, false)?;
        let header = self.header::<16>(0)?;
        let (first, second) = (header.get64::<4>(), header.get32::<12>());
        header.set64::<0>(first);
        header.set32::<8>(second);
        header.set32::<12>(u32::from(kind) << 16 | u32::from(value));
        Ok(())
    }

    /// Removes the tag after the MAC addresses, and returns its 16 bits.
    #[inline(always)]
    fn pop_tag(&mut self) -> Step<u16> {
        let header = self.header::<{ (ETHERNET_LEN + VLAN_LEN) as usize }>(0)?;
        if !matches!(header.get16::<12>(), ether::VLAN | ether::OVERSIZED) {
            return Err(Reason::UnknownPort.into());
        }
        let (first, second, value) =
            (header.get64::<0>(), header.get32::<8>(), header.get16::<14>());
        header.set64::<4>(first);
        header.set32::<12>(second);
        self.resize_head(-(VLAN_LEN as i32), None, false)?;
        Ok(value)
    }
}

/// `N` bytes of a packet. The compiler checks each offset, and numbers are in network order.
pub struct Window<'a, const N: usize>(NonNull<u8>, PhantomData<&'a ()>);

macro_rules! access {
    ($get:ident, $set:ident, $int:ty) => {
        #[inline(always)]
        pub fn $get<const AT: usize>(&self) -> $int {
            let field = self.field::<AT, $int>();
            // SAFETY: the field is inside the window. BPF would split an unaligned read into
            // bytes, though the verifier allows it on every CPU that we support.
            <$int>::from_be(unsafe {
                if cfg!(target_arch = "bpf") {
                    field.read_volatile()
                } else {
                    field.read_unaligned()
                }
            })
        }

        #[inline(always)]
        pub fn $set<const AT: usize>(&self, value: $int) {
            let field = self.field::<AT, $int>();
            // SAFETY: as for the read; no reference to these bytes exists.
            unsafe {
                if cfg!(target_arch = "bpf") {
                    field.write_volatile(value.to_be());
                } else {
                    field.write_unaligned(value.to_be());
                }
            }
        }
    };
}

impl<const N: usize> Window<'_, N> {
    /// # Safety
    ///
    /// `N` bytes at `start` must be readable and writable, and otherwise unborrowed, for the
    /// window's lifetime.
    #[inline(always)]
    pub unsafe fn new(start: NonNull<u8>) -> Self {
        Self(start, PhantomData)
    }

    #[inline(always)]
    pub fn start(&self) -> NonNull<u8> {
        self.0
    }

    #[inline(always)]
    fn field<const AT: usize, T>(&self) -> *mut T {
        const { assert!(AT + size_of::<T>() <= N) };
        self.0.as_ptr().wrapping_add(AT).cast()
    }

    access!(get8, set8, u8);
    access!(get16, set16, u16);
    access!(get32, set32, u32);
    access!(get64, set64, u64);

    /// The MAC address that ends 8 bytes after `AT`.
    #[inline(always)]
    pub fn mac_ending<const AT: usize>(&self) -> u64 {
        self.get64::<AT>() & MAC_MASK
    }
}
