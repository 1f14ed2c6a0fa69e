//! Maintains the tries that [`forwarder_ebpf::trie`] reads.
//!
//! A change builds its nodes aside and stages the stores that link them in. [`Forest::commit`]
//! makes those stores and cannot fail; [`Forest::abandon`] forgets them.

mod nodes;
#[cfg(test)]
mod tests;

use std::ops::Bound::Excluded;
use std::sync::Arc;

use ahash::AHashMap;
use forwarder_ebpf::layout::Target;
use forwarder_ebpf::trie::Slot;
use forwarder_ebpf::wire::{Address, MAC_MASK};

use self::nodes::Nodes;
use super::heap::Heap;
use super::memory::Memory;
use crate::packed::PackedMap;
use crate::state::types::{Destination, Prefix, to_words};

/// Sorted, each prefix is followed by those that it contains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
pub struct Key {
    pub address: Address,
    pub len: u32,
}

impl From<Prefix> for Key {
    fn from(prefix: Prefix) -> Self {
        Self { address: to_words(prefix.addr()), len: prefix.prefix_len().into() }
    }
}

impl From<Destination> for Key {
    fn from(destination: Destination) -> Self {
        match destination {
            Destination::Ip(prefix) => prefix.into(),
            Destination::AnyMac => Self { address: [0; 2], len: 0 },
            Destination::Mac(mac) => Self { address: [mac.number() << 16, 0], len: 48 },
            Destination::Flood => Self { address: [MAC_MASK << 16, 0], len: 48 },
        }
    }
}

impl Key {
    fn bits(self) -> u128 {
        u128::from(self.address[0]) << 64 | u128::from(self.address[1])
    }

    fn from_bits(bits: u128, len: u32) -> Self {
        Self { address: [(bits >> 64) as u64, bits as u64], len }
    }

    fn host_mask(len: u32) -> u128 {
        u128::MAX.checked_shr(len).unwrap_or(0)
    }

    pub fn truncated(self, len: u32) -> Self {
        Self::from_bits(self.bits() & !Self::host_mask(len), len)
    }

    /// Where a table must stand to tell this prefix from `other`, or to hold it if it contains
    /// `other`.
    fn fork(self, other: Self) -> u32 {
        (self.bits() ^ other.bits()).leading_zeros().min(self.len - 1) & !3
    }
}

type Routes = PackedMap<Key, Target>;

/// The routes that `key` contains, without its own.
fn inside(routes: &Routes, key: Key) -> impl Iterator<Item = (Key, Target)> {
    let last = Key::from_bits(key.bits() | Key::host_mask(key.len), u32::MAX);
    routes
        .from(Excluded(&key))
        .map(|(key, target)| (*key, *target))
        .take_while(move |(key, _)| *key <= last)
}

fn put(routes: &mut Routes, key: Key, target: Target) -> Target {
    if target == Target::NONE { routes.remove(&key) } else { routes.insert(key, target) }
        .unwrap_or_default()
}

/// The table has no room for a node.
#[derive(Debug)]
pub struct Full;

pub struct Forest {
    /// By root slot.
    routes: AHashMap<u32, Routes>,
    nodes: Nodes,
    /// The root, key and old target of each staged change.
    undo: Vec<(u32, Key, Target)>,
}

impl Forest {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self { routes: AHashMap::new(), nodes: Nodes::new(memory), undo: Vec::new() }
    }

    pub fn heap(&mut self) -> &mut Heap {
        &mut self.nodes.heap
    }

    pub fn len(&self, root: u32) -> usize {
        self.routes.get(&root).map_or(0, Routes::len)
    }

    pub fn targets(&self, root: u32) -> impl Iterator<Item = Target> {
        self.routes.get(&root).into_iter().flat_map(Routes::values).copied()
    }

    /// Stages changes to distinct keys of one trie; [`Target::NONE`] deletes. After an error, abandon.
    pub fn stage(&mut self, root: u32, changes: &[(Key, Target)]) -> Result<(), Full> {
        if changes.is_empty() {
            return Ok(());
        }
        let routes = self.routes.entry(root).or_default();
        let affordable =
            self.nodes.heap.free_entries() as usize >= 6 * (routes.len() + changes.len());
        if routes.is_empty() || (changes.len() > routes.len() / 8 && affordable) {
            self.undo
                .extend(changes.iter().map(|&(key, target)| (root, key, put(routes, key, target))));
            let all = Key { address: [0; 2], len: 0 };
            let default = routes.get(&all).copied().unwrap_or_default();
            return self.nodes.rebuild_with_leaf(
                root,
                0,
                &inside(routes, all).collect::<Vec<_>>(),
                default,
            );
        }

        // Puts from the longest, then deletes from the shortest: at every step an address has
        // either its old route or its new one.
        let mut changes = changes.to_vec();
        changes.sort_by_key(|(key, target)| {
            if *target == Target::NONE { key.len as i32 + 1 } else { -(key.len as i32) }
        });
        for (key, target) in changes {
            let old = put(routes, key, target);
            self.undo.push((root, key, old));
            if key.len == 0 {
                self.nodes.stage(root, self.nodes.read(root).with_leaf(target));
            } else if old != target {
                patch(&mut self.nodes, routes, root, key, [old, target])?;
            }
        }
        Ok(())
    }

    /// Stages whatever makes one trie hold exactly `routes`.
    pub fn stage_all(&mut self, root: u32, routes: &Routes) -> Result<(), Full> {
        let none = Routes::default();
        let changes = self.routes.get(&root).unwrap_or(&none).differences(routes);
        let changes: Vec<_> =
            changes.map(|(key, target)| (*key, target.copied().unwrap_or_default())).collect();
        self.stage(root, &changes)
    }

    /// Returns the root and old target of each change.
    pub fn commit(&mut self) -> impl Iterator<Item = (u32, Target)> + use<> {
        self.nodes.commit(|| {});
        std::mem::take(&mut self.undo).into_iter().map(|(root, _, old)| (root, old))
    }

    pub fn abandon(&mut self) {
        self.nodes.abandon();
        for (root, key, old) in std::mem::take(&mut self.undo).into_iter().rev() {
            put(self.routes.entry(root).or_default(), key, old);
        }
    }
}

/// Brings the trie into line with `routes`, in which only `key` has changed its target.
fn patch(
    nodes: &mut Nodes,
    routes: &Routes,
    root: u32,
    key: Key,
    [old, new]: [Target; 2],
) -> Result<(), Full> {
    let (mut at, mut depth) = (root, 0);
    loop {
        let subtree = || inside(routes, key.truncated(depth)).collect::<Vec<_>>();
        let (table, resident) = nodes.skip_guards(nodes.read(at), key);
        if table.cell() == 0 {
            return nodes.rebuild(at, depth, &subtree());
        }
        let (start, end) = (table.end() - table.stride(), table.end());
        if key.fork(resident) < start {
            nodes.split(at, depth, key.fork(resident), table, resident)?;
            continue;
        }
        // A table is rebuilt after changes to half of its routes, which keeps its stride apt at
        // a constant cost for each change. More routes cannot widen the widest.
        let reshapes = new == Target::NONE || old == Target::NONE && table.stride() < nodes::WIDEST;
        if reshapes && nodes.wear(table) {
            let subtree = subtree();
            if nodes.is_worth_rebuilding(table, &subtree, new != Target::NONE) {
                return nodes.rebuild(at, depth, &subtree);
            }
        }
        if key.len <= end {
            repaint(nodes, routes, table, key);
            return Ok(());
        }
        (at, depth) = (nodes::slot_of(table, key), end);
    }
}

/// Sets the leaf of each slot of `table` that `key` covers.
fn repaint(nodes: &mut Nodes, routes: &Routes, table: Slot, key: Key) {
    let (start, end) = (table.end() - table.stride(), table.end());
    let covering = (start + 1..=key.len).rev().find_map(|len| routes.get(&key.truncated(len)));
    let first = nodes::slot_of(table, key);
    let mut leaves = vec![covering.copied().unwrap_or_default(); 1 << (end - key.len)];
    for (longer, target) in inside(routes, key).filter(|(longer, _)| longer.len <= end) {
        let offset = (nodes::slot_of(table, longer) - first) as usize;
        leaves[offset..][..1 << (end - longer.len)].fill(target);
    }
    for (leaf, at) in leaves.into_iter().zip(first..) {
        let slot = nodes.read(at);
        if slot.leaf() != leaf {
            nodes.stage(at, slot.with_leaf(leaf));
        }
    }
}
