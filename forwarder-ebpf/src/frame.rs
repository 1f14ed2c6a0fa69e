//! A packet in the host's own memory.

use core::cell::Cell;
use core::ptr::NonNull;

use crate::checksum;
use crate::packet::{MAX_OFFSET, NewTunnel, Packet, Window};
use crate::verdict::{Reason, Step};
use crate::wire::ETHERNET_LEN;

/// A frame inside a buffer that has room around it.
pub struct Frame<'a> {
    buffer: &'a mut [Cell<u8>],
    start: usize,
    end: usize,
}

impl<'a> Frame<'a> {
    /// The room to leave in front of a frame for any tunnel and tags, as XDP does.
    pub const HEADROOM: usize = 256;

    /// The frame is `buffer[start..start + len]`, as far as the buffer reaches.
    pub fn new(buffer: &'a mut [u8], start: usize, len: usize) -> Self {
        let end = (start + len).min(buffer.len());
        // SAFETY: `Cell<u8>` has the layout of `u8`, and the borrow stays exclusive.
        let buffer = unsafe { &mut *(core::ptr::from_mut(buffer) as *mut [Cell<u8>]) };
        Self { buffer, start: start.min(end), end }
    }

    fn cells(&self) -> &[Cell<u8>] {
        self.buffer.get(self.start..self.end).unwrap_or_default()
    }

    /// Borrows mutably so that no window can change the bytes meanwhile.
    pub fn bytes(&mut self) -> &[u8] {
        // SAFETY: `Cell<u8>` has the layout of `u8`, and nothing else can reach the cells.
        unsafe { &*(core::ptr::from_ref(self.cells()) as *const [u8]) }
    }
}

impl Packet for Frame<'_> {
    #[inline(always)]
    fn size(&self) -> u32 {
        (self.end - self.start) as u32
    }

    #[inline(always)]
    fn window<const N: usize>(&self, offset: u32) -> Option<Window<'_, N>> {
        if offset > MAX_OFFSET {
            return None;
        }
        let cells = self.cells().get(offset as usize..offset as usize + N)?;
        // SAFETY: these are `N` cells, which may be written through a shared borrow.
        Some(unsafe { Window::new(NonNull::from(cells).cast()) })
    }

    #[inline(always)]
    fn resize_head(&mut self, change: i32, _: Option<NewTunnel>, _: bool) -> Step {
        let start = self.start.checked_add_signed(-(change as isize));
        let fits = |start: &usize| start + ETHERNET_LEN as usize <= self.end;
        self.start = start.filter(fits).ok_or(Reason::NoRoom)?;
        Ok(())
    }

    #[inline(always)]
    fn resize_tail(&mut self, len: u32) -> Step {
        let end = self.start + len as usize;
        if end > self.end {
            self.buffer.get_mut(self.end..end).ok_or(Reason::NoRoom)?.fill(Cell::new(0));
        }
        self.end = end;
        Ok(())
    }

    fn sum(&self, offset: u32, len: u32) -> Option<u16> {
        let cells = self.cells().get(offset as usize..offset as usize + len as usize)?;
        let (words, rest) = cells.as_chunks::<4>();
        let word = |word: &[Cell<u8>; 4]| u32::from_be_bytes(word.each_ref().map(Cell::get));
        let whole: u64 = words.iter().map(word).map(u64::from).sum();
        let rest: u64 = rest.iter().zip([24, 16, 8]).map(|(b, at)| u64::from(b.get()) << at).sum();
        Some(checksum::fold(whole + rest))
    }
}
