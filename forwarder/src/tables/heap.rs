//! Runs of consecutive table entries, reused only after a grace period.

use std::ops::Range;

use buddy_system_allocator::FrameAllocator;

use super::pool::Quarantine;

#[derive(Clone, Copy)]
pub struct Block {
    pub start: u32,
    pub len: u32,
}

pub struct Heap {
    allocator: FrameAllocator<32>,
    quarantine: Quarantine<Block>,
    free: u32,
}

impl Heap {
    pub fn new(range: Range<u32>) -> Self {
        let mut allocator = FrameAllocator::new();
        allocator.add_frame(range.start as usize, range.end as usize);
        Self { allocator, quarantine: Quarantine::default(), free: range.len() as u32 }
    }

    /// The block is aligned to its length, rounded up to a power of two.
    pub fn allocate(&mut self, len: u32) -> Option<Block> {
        let start = self.allocator.alloc(len as usize)? as u32;
        self.free -= len.next_power_of_two();
        Some(Block { start, len })
    }

    pub fn free_entries(&self) -> u32 {
        self.free
    }

    pub fn retire(&mut self, block: Block) {
        self.quarantine.push(block);
    }

    pub fn seal(&mut self) -> bool {
        self.quarantine.seal()
    }

    pub fn reclaim(&mut self) {
        for block in self.quarantine.release() {
            self.allocator.dealloc(block.start as usize, block.len as usize);
            self.free += block.len.next_power_of_two();
        }
    }
}
