//! Building and retiring the nodes of the tries.

use std::sync::Arc;

use ahash::AHashMap;
use forwarder_ebpf::layout::Target;
use forwarder_ebpf::trie::{Slot, root};
use forwarder_ebpf::word::U64;

use super::{Full, Key};
use crate::tables::heap::{Block, Heap};
use crate::tables::memory::Memory;

/// A table with fewer routes below it is rebuilt at every change.
const SMALL: usize = 16;
pub const WIDEST: u32 = 16;

pub struct Nodes {
    memory: Arc<Memory>,
    pub heap: Heap,
    /// The last staged value of each slot, and every staged store in order.
    staged: AHashMap<u32, Slot>,
    stores: Vec<(u32, Slot)>,
    /// Nodes that the staged change made, and those that it unlinks.
    fresh: Vec<Block>,
    stale: Vec<Block>,
    /// By cell: how many more changes a table takes before it is rebuilt.
    life: AHashMap<u32, u32>,
}

/// The slot of `table` that `key` falls in.
pub fn slot_of(table: Slot, key: Key) -> u32 {
    2 * table.cell() + (table.bits(key.address) as u32 & ((1 << table.stride()) - 1))
}

fn block_of(node: Slot) -> Block {
    Block { start: node.cell(), len: (1u32 << node.stride()).div_ceil(2) }
}

/// The widest table, within one word of the key, that has an eighth of its slots in use.
fn stride(routes: &[(Key, Target)], depth: u32) -> u32 {
    let dense = |stride: &u32| {
        let (wanted, table) = (1 << (stride - 3), Slot::node(0, *stride, depth + stride));
        routes.len() >= wanted
            && routes
                .chunk_by(|a, b| slot_of(table, a.0) == slot_of(table, b.0))
                .nth(wanted - 1)
                .is_some()
    };
    [WIDEST, 12, 8].into_iter().filter(|stride| depth % 64 + stride <= 64).find(dense).unwrap_or(4)
}

impl Nodes {
    pub fn new(memory: Arc<Memory>) -> Self {
        let sizes = memory.sizes;
        Self {
            memory,
            heap: Heap::new(root::cells(sizes.vrf.max(sizes.port))..sizes.cell),
            staged: AHashMap::new(),
            stores: Vec::new(),
            fresh: Vec::new(),
            stale: Vec::new(),
            life: AHashMap::new(),
        }
    }

    fn word(&self, at: u32) -> &U64 {
        &self.memory.cell[at / 2].0[at as usize % 2]
    }

    /// The slot as it will be after the commit.
    pub fn read(&self, at: u32) -> Slot {
        self.staged.get(&at).copied().unwrap_or_else(|| Slot(self.word(at).get()))
    }

    pub fn stage(&mut self, at: u32, slot: Slot) {
        self.staged.insert(at, slot);
        self.stores.push((at, slot));
    }

    /// Makes the staged stores one at a time, and calls `between` after each.
    pub fn commit(&mut self, mut between: impl FnMut()) {
        for &(at, slot) in &self.stores {
            self.word(at).set(slot.0);
            between();
        }
        let stale = std::mem::take(&mut self.stale);
        self.finish(stale);
    }

    pub fn abandon(&mut self) {
        let fresh = std::mem::take(&mut self.fresh);
        self.finish(fresh);
    }

    fn finish(&mut self, garbage: Vec<Block>) {
        for block in garbage {
            self.life.remove(&block.start);
            self.heap.retire(block);
        }
        (self.staged, self.stores, self.fresh, self.stale) = Default::default();
    }

    fn allocate(&mut self, stride: u32, end: u32) -> Result<Slot, Full> {
        let block = self.heap.allocate(block_of(Slot::node(0, stride, end)).len).ok_or(Full)?;
        self.fresh.push(block);
        for at in 2 * block.start..2 * (block.start + block.len) {
            self.word(at).set(0);
        }
        Ok(Slot::node(block.start, stride, end))
    }

    /// Guards that lead to `target` if bits `from` to `to` of a key are those of `key`.
    fn guards(&mut self, from: u32, to: u32, key: Key, target: Slot) -> Result<Slot, Full> {
        if from == to {
            return Ok(target);
        }
        let guard = self.allocate(0, to)?;
        self.word(2 * guard.cell()).set(target.0);
        self.word(2 * guard.cell() + 1).set(guard.bits(key.address));
        // A guard compares one word of the key.
        if from < 64 && to > 64 { self.guards(from, 64, key, guard) } else { Ok(guard) }
    }

    /// Follows guards to a table or a leaf. Also returns `key` with the guards' bits in it.
    pub fn skip_guards(&self, mut slot: Slot, mut key: Key) -> (Slot, Key) {
        while slot.cell() != 0 && slot.stride() == 0 {
            let bits = self.word(2 * slot.cell() + 1).get();
            key.address[(slot.end() as usize - 1) / 64] = bits << (slot.end().wrapping_neg() % 64);
            slot = self.read(2 * slot.cell());
        }
        (slot, key)
    }

    /// Replaces what hangs from slot `at`, at `depth` bits, with a trie of `routes`.
    pub fn rebuild(&mut self, at: u32, depth: u32, routes: &[(Key, Target)]) -> Result<(), Full> {
        self.rebuild_with_leaf(at, depth, routes, self.read(at).leaf())
    }

    /// Changes the slot's own leaf in the same store.
    pub fn rebuild_with_leaf(
        &mut self,
        at: u32,
        depth: u32,
        routes: &[(Key, Target)],
        leaf: Target,
    ) -> Result<(), Full> {
        let node = self.build(routes, depth)?;
        self.retire(self.read(at), Slot::default());
        self.stage(at, node.with_leaf(leaf));
        Ok(())
    }

    /// Puts a table at `fork` bits among the guards that lead from slot `at` to `table`.
    pub fn split(
        &mut self,
        at: u32,
        depth: u32,
        fork: u32,
        table: Slot,
        resident: Key,
    ) -> Result<(), Full> {
        let branch = self.allocate(4, fork + 4)?;
        let below = self.guards(fork + 4, table.end() - table.stride(), resident, table)?;
        self.word(slot_of(branch, resident)).set(below.0);
        if let Some(life) = self.life.get(&table.cell()).copied() {
            self.life.insert(branch.cell(), life);
        }
        let node = self.guards(depth, fork, resident, branch)?;
        self.retire(self.read(at), table);
        self.stage(at, node.with_leaf(self.read(at).leaf()));
        Ok(())
    }

    /// Counts a change against the table. Returns whether it is due to be rebuilt.
    pub fn wear(&mut self, table: Slot) -> bool {
        self.life.get_mut(&table.cell()).is_none_or(|life| {
            *life = life.saturating_sub(1);
            *life == 0
        })
    }

    /// Whether there is room to rebuild a table of `routes`, and, if it `grew`, a wider one to be
    /// had. If not, it lives on.
    pub fn is_worth_rebuilding(
        &mut self,
        table: Slot,
        routes: &[(Key, Target)],
        grew: bool,
    ) -> bool {
        let widens = || stride(routes, table.end() - table.stride()) > table.stride();
        let worth = routes.len() <= SMALL
            || self.heap.free_entries() as usize >= 8 * routes.len() && (!grew || widens());
        if !worth {
            self.life.insert(table.cell(), routes.len() as u32 / 2);
        }
        worth
    }

    /// Marks everything below `node` as stale, down to `kept`.
    fn retire(&mut self, node: Slot, kept: Slot) {
        if node.cell() != 0 && node.cell() != kept.cell() {
            self.stale.push(block_of(node));
            for at in (2 * node.cell()..).take(1 << node.stride()) {
                self.retire(self.read(at), kept);
            }
        }
    }

    /// `routes` are sorted, longer than `depth` bits, and alike in those bits.
    fn build(&mut self, routes: &[(Key, Target)], depth: u32) -> Result<Slot, Full> {
        let (first, last) = match *routes {
            [] => return Ok(Slot::default()),
            [(key, target)] => {
                return self.guards(depth, key.len, key, Slot::default().with_leaf(target));
            }
            [(first, _), .., (last, _)] => (first, last),
        };
        let start = first.fork(last);
        let stride = stride(routes, start);
        let end = start + stride;
        let table = self.allocate(stride, end)?;
        if routes.len() >= SMALL {
            self.life.insert(table.cell(), routes.len() as u32 / 2);
        }

        // Shorter prefixes come first, so longer ones paint over them.
        let same_child = |a: &(Key, Target), b: &(Key, Target)| {
            a.0.len > end && b.0.len > end && slot_of(table, a.0) == slot_of(table, b.0)
        };
        for run in routes.chunk_by(same_child) {
            let (key, target) = run[0];
            let at = slot_of(table, key);
            if key.len > end {
                let child = self.build(run, end)?;
                self.word(at).set(child.with_leaf(Slot(self.word(at).get()).leaf()).0);
            } else {
                for at in (at..).take(1 << (end - key.len)) {
                    self.word(at).set(Slot::default().with_leaf(target).0);
                }
            }
        }
        self.guards(depth, start, first, table)
    }
}
