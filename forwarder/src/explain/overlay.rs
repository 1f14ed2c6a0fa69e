//! Tables that copy each live entry when it is first read, so that writes reach only the copy.

use std::cell::{Cell, RefCell};

use elsa::FrozenMap;
use forwarder_ebpf::for_each_table;
use forwarder_ebpf::layout::Target;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::tables::{Stage, Tables};
use forwarder_ebpf::trie;
use forwarder_ebpf::wire::Address;
use forwarder_ebpf::word::U64;

use super::words::Narrator;

/// Room for any entry.
#[repr(C, align(64))]
struct Copied([U64; 80]);

pub struct Overlay<'a> {
    pub narrator: Narrator<'a>,
    /// By the address of the live entry.
    copies: FrozenMap<usize, Box<Copied>>,
    /// How many stages are running, and the results of those that the outermost has called.
    depth: Cell<u32>,
    inner: RefCell<Vec<(Stage, u32)>>,
}

impl<'a> Overlay<'a> {
    pub fn new(narrator: Narrator<'a>) -> Self {
        Self { narrator, copies: FrozenMap::new(), depth: Cell::new(0), inner: RefCell::default() }
    }

    /// # Safety
    ///
    /// `live` is an entry of a table: whole aligned words, for which any bytes are valid.
    unsafe fn copy<T>(&self, live: &T) -> &T {
        const {
            assert!(
                size_of::<T>() <= size_of::<Copied>()
                    && size_of::<T>().is_multiple_of(8)
                    && align_of::<T>() <= 64
            )
        };
        let address = std::ptr::from_ref(live);
        let copy = self.copies.get(&address.addr()).unwrap_or_else(|| {
            // SAFETY: zero is a valid word, and the caller vouches for the entry's words.
            let (copy, words) = unsafe {
                (
                    Box::new(std::mem::zeroed::<Copied>()),
                    std::slice::from_raw_parts(address.cast::<U64>(), size_of::<T>() / 8),
                )
            };
            copy.0.iter().zip(words).for_each(|(to, from)| to.set(from.get()));
            self.copies.insert(address.addr(), copy)
        });
        // SAFETY: the copy is large enough, aligned, and lives as long as `self`.
        unsafe { &*std::ptr::from_ref(copy).cast() }
    }
}

macro_rules! accessors {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {
        $(fn $accessor(&self, index: u32) -> Option<&$entry> {
            // SAFETY: it is an entry of a table.
            self.narrator.dataplane.memory().$accessor(index).map(|live| unsafe { self.copy(live) })
        })*
    };
}

impl Tables for Overlay<'_> {
    for_each_table!(accessors);

    fn now(&self) -> u64 {
        self.narrator.dataplane.memory().now()
    }

    fn longest_match(&self, root: u32, key: Address) -> Target {
        let target = trie::longest_match(self, root, key);
        if self.depth.get() == 0 {
            self.narrator.lookup(root, key, target);
        }
        target
    }

    fn call(&self, stage: Stage, meta: &mut Meta, argument: u32) -> u32 {
        let depth = self.depth.replace(self.depth.get() + 1);
        let result = stage.run(self, meta, argument);
        self.depth.set(depth);
        if depth == 0 {
            self.narrator.stage(self, stage, meta, result, &self.inner.take());
        } else {
            self.inner.borrow_mut().push((stage, result));
        }
        result
    }
}
