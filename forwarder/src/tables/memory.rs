//! The tables, mapped into this process.

use std::marker::PhantomData;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::sync::{ShardedLock, ShardedLockReadGuard};
use forwarder_ebpf::layout::{self, Config, FLOW_WAYS};
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::{for_each_table, trie};
use memmap2::{MmapMut, MmapRaw};
use nix::time::{ClockId, clock_gettime};

use crate::state::model::{Capacity, Host};

pub struct Table<T> {
    map: MmapRaw,
    len: u32,
    entries: PhantomData<T>,
}

impl<T> Table<T> {
    pub fn new(map: MmapRaw, len: u32) -> Result<Self> {
        anyhow::ensure!(map.len() >= size_of::<T>() * len as usize, "it is too small");
        Ok(Self { map, len, entries: PhantomData })
    }

    #[inline(always)]
    pub fn entries(&self) -> &[T] {
        // SAFETY: `new` checked the length, mappings are aligned to pages, and entries
        // consist of atomic integers, for which any bytes and concurrent writers are fine.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.len as usize) }
    }
}

impl<T> std::ops::Index<u32> for Table<T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        &self.entries()[index as usize]
    }
}

/// The name, entry size and length of a table.
#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub entry_size: usize,
    pub len: u32,
}

impl Shape {
    pub fn bytes(&self) -> usize {
        self.entry_size * self.len as usize
    }
}

/// The tables for one batch of packets, with the clock read once.
pub struct Moment<'a> {
    memory: &'a Memory,
    now: u64,
}

macro_rules! tables {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {
        /// The number of entries in each table.
        #[derive(Clone, Copy)]
        pub struct Sizes { $(pub $accessor: u32,)* }

        impl Sizes {
            pub fn shapes(&self) -> Vec<Shape> {
                vec![$(Shape { name: stringify!($map), entry_size: size_of::<$entry>(), len: self.$accessor },)*]
            }
        }

        pub struct Memory {
            $(pub $accessor: Table<$entry>,)*
            pub sizes: Sizes,
            /// Whether kernel programs read the tables too.
            in_kernel: bool,
            readers: ShardedLock<()>,
        }

        impl Memory {
            pub fn new(sizes: Sizes, in_kernel: bool, mut map: impl FnMut(Shape) -> Result<MmapRaw>) -> Result<Self> {
                Ok(Self {
                    $($accessor: map(Shape { name: stringify!($map), entry_size: size_of::<$entry>(), len: sizes.$accessor })
                        .and_then(|map| Table::new(map, sizes.$accessor))
                        .with_context(|| format!("cannot map the table {}", stringify!($map)))?,)*
                    sizes,
                    in_kernel,
                    readers: ShardedLock::default(),
                })
            }
        }

        impl Tables for Moment<'_> {
            $(
                #[inline(always)]
                fn $accessor(&self, index: u32) -> Option<&$entry> {
                    self.memory.$accessor(index)
                }
            )*

            #[inline(always)]
            fn now(&self) -> u64 {
                self.now
            }
        }

        impl Tables for Memory {
            $(
                #[inline(always)]
                fn $accessor(&self, index: u32) -> Option<&$entry> {
                    self.$accessor.entries().get(index as usize)
                }
            )*

            #[inline(always)]
            fn now(&self) -> u64 {
                clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map_or(0, |time| Duration::from(time).as_nanos() as u64)
            }
        }
    };
}
for_each_table!(tables);

impl Sizes {
    /// `lanes` is how many CPUs and threads will count packets.
    pub fn new(capacity: &Capacity, lanes: u32) -> Self {
        // An update holds the old entries beside the new ones, hence twice the capacity.
        let (vrfs, ports) = (2 * capacity.vrfs, 2 * (capacity.ports + Host::MAX_FABRIC));
        let members = 2 * capacity.routes + 16 * layout::MAX_MEMBERS;
        // Half full, so that both of a new flow's buckets are seldom taken.
        let flow_buckets = (2 * capacity.flows).div_ceil(FLOW_WAYS as u32);
        Self {
            config_at: 1,
            interface_bucket: layout::INTERFACE_BUCKETS,
            port: ports,
            vrf: vrfs,
            label_pair: layout::LABELS / 2,
            // Scattered IPv6 host routes take about five cells each; the rest is for rebuilding.
            cell: trie::root::cells(vrfs.max(ports))
                + 8 * capacity.routes
                + 32 * capacity.rules
                + 32 * ports
                + (1 << 16),
            rule_set: 4 * capacity.rules + 4096,
            action: vrfs + 4 * capacity.rules.next_power_of_two() + 4096,
            group: capacity.routes + ports,
            member: members,
            remote: members,
            tunnel: capacity.tunnels,
            steering: (16 * capacity.tunnels + 64).min(layout::Remote::MAX_HEADS),
            class: 4 * capacity.tunnels + 256,
            lane: 4 * capacity.tunnels + 256,
            slice_counters: 4 * crate::slices::assembly::MAX_FILTERS as u32,
            flow_tags: flow_buckets,
            flow_entry: flow_buckets * FLOW_WAYS as u32,
            flow_count: 1 + vrfs,
            fragment_bucket: layout::FRAGMENT_BUCKETS,
            limiter: ports + vrfs,
            port_counters: lanes * ports,
            counters: lanes,
            meter: layout::METERS,
            trace_filter: layout::MAX_TRACES,
        }
    }

    pub fn bytes(&self) -> usize {
        self.shapes().iter().map(Shape::bytes).sum()
    }
}

impl Memory {
    /// Tables that no kernel program shares. Pages cost nothing until they are written.
    pub fn private(sizes: Sizes) -> Result<Self> {
        Self::new(sizes, false, |shape| Ok(MmapMut::map_anon(shape.bytes())?.into()))
    }

    pub fn config(&self) -> &Config {
        &self.config_at[0]
    }

    pub fn at_this_moment(&self) -> Moment<'_> {
        Moment { memory: self, now: self.now() }
    }

    pub fn set_flag(&self, flag: u16, on: bool) {
        let flags = &self.config().flags;
        flags.set(if on { flags.get() | flag } else { flags.get() & !flag });
    }

    /// A thread holds this while it runs the pipeline.
    pub fn read(&self) -> ShardedLockReadGuard<'_, ()> {
        self.readers.read().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Returns once every packet that was in the pipeline has left it.
    pub fn wait_for_readers(&self) {
        drop(self.readers.write());
        if !self.in_kernel {
            return;
        }
        // This waits for an RCU grace period, which BPF programs run inside.
        // SAFETY: the call takes only numbers.
        if unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
            // Kernels booted with nohz_full refuse it. A program runs for microseconds.
            std::thread::sleep(Duration::from_millis(500));
        }
    }
}
