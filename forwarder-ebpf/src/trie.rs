//! Longest-prefix match in a path-compressed multibit trie.
//!
//! All tries share one array of [`Cell`](crate::layout::Cell)s. A slot holds the target of the longest prefix that
//! ends at it and a pointer to a node. A node is a table of 2^stride slots, or a guard: one cell
//! with a slot, and the bits that the key must have to reach it. A slot is one word, so the agent
//! changes a trie by building nodes aside and storing one slot.

use crate::layout::Target;
use crate::tables::Tables;
use crate::wire::Address;

/// Each step consumes at least four bits, except the root and a last guard.
const MAX_STEPS: u32 = 128 / 4 + 2;

/// `leaf:26 | cell:28 | stride / 4:3 | word:1 | shift:6`, from the top.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(pub u64);

impl Slot {
    const NODE: u64 = (1 << 38) - 1;
    pub const MAX_CELLS: u32 = 1 << 28;

    /// A pointer to the node at `cell` that reads key bits up to bit `end`. Stride 0 is a guard.
    pub const fn node(cell: u32, stride: u32, end: u32) -> Self {
        let word = (end - 1) / 64;
        let shift = 64 * (word + 1) - end;
        Self((cell as u64) << 10 | ((stride / 4) << 7 | word << 6 | shift) as u64)
    }

    pub const fn with_leaf(self, leaf: Target) -> Self {
        Self(self.0 & Self::NODE | (leaf.0 as u64) << 38)
    }

    #[inline(always)]
    pub const fn leaf(self) -> Target {
        Target((self.0 >> 38) as u32)
    }

    /// Zero when there is no node.
    #[inline(always)]
    pub const fn cell(self) -> u32 {
        ((self.0 & Self::NODE) >> 10) as u32
    }

    #[inline(always)]
    pub const fn stride(self) -> u32 {
        (self.0 as u32 >> 5) & 0x1c
    }

    /// How many bits of the key are settled below the node.
    pub const fn end(self) -> u32 {
        64 * ((self.0 as u32 >> 6 & 1) + 1) - (self.0 as u32 & 63)
    }

    /// The key's bits from the start of their word to [`Self::end`].
    #[inline(always)]
    pub const fn bits(self, key: Address) -> u64 {
        (if self.0 & 64 == 0 { key[0] } else { key[1] }) >> (self.0 & 63)
    }
}

/// The slots where the tries start. They fill the first cells of the array.
pub mod root {
    #[inline(always)]
    pub const fn peers(ipv6: bool) -> u32 {
        ipv6 as u32
    }

    pub const VNIS: u32 = 2;

    /// Each index of a VRF, port or classifier has this many slots between them.
    const STRIDE: u32 = 12;
    const FIRST: u32 = 4;
    const MACS: u32 = 2;

    #[inline(always)]
    pub const fn routes(vrf: u32, ipv6: bool) -> u32 {
        FIRST + STRIDE * vrf + ipv6 as u32
    }

    #[inline(always)]
    pub const fn macs(vrf: u32) -> u32 {
        FIRST + STRIDE * vrf + MACS
    }

    #[inline(always)]
    pub const fn sources(port: u32, ipv6: bool) -> u32 {
        FIRST + STRIDE * port + 3 + ipv6 as u32
    }

    #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Field {
        Source4,
        Source6,
        Destination4,
        Destination6,
        /// The protocol, then the destination port or the ICMP type.
        Service,
        SourcePort,
        Dscp,
    }

    #[inline(always)]
    pub const fn rules(classifier: u32, field: Field) -> u32 {
        FIRST + STRIDE * classifier + 5 + field as u32
    }

    /// The VRF whose routes start at `root`, if any do.
    pub fn vrf_of(root: u32) -> Option<u32> {
        root.checked_sub(FIRST)
            .filter(|offset| offset % STRIDE <= MACS)
            .map(|offset| offset / STRIDE)
    }

    /// How many cells the roots take when no index reaches `indexes`.
    pub const fn cells(indexes: u32) -> u32 {
        routes(indexes, false) / 2
    }
}

#[inline(always)]
pub fn longest_match(tables: &impl Tables, root: u32, key: Address) -> Target {
    let Some(cell) = tables.cell(root / 2) else { return Target::NONE };
    let mut slot = Slot(if root & 1 == 0 { cell.0[0].get() } else { cell.0[1].get() });
    let mut best = Target::NONE;
    for _ in 0..MAX_STEPS {
        if slot.leaf() != Target::NONE {
            best = slot.leaf();
        }
        if slot.cell() == 0 {
            break;
        }
        let bits = slot.bits(key);
        let index = bits as u32 & ((1 << slot.stride()) - 1);
        let Some(cell) = tables.cell(slot.cell() + index / 2) else { break };
        if slot.stride() == 0 && cell.0[1].get() != bits {
            break;
        }
        let Some(next) = cell.0.get(index as usize & 1) else { break };
        slot = Slot(next.get());
    }
    best
}
