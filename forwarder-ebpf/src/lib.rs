//! Table layouts and the packet pipeline of `vpe`, written once for BPF and for the host.
//!
//! This crate is internal: `vpe` embeds the program that it was built with, and nothing here is
//! a stable interface.
//!
//! The verifier shapes the code in three ways. Nothing may panic. Every loop has a constant
//! bound. Functions are inlined, because BPF calls cannot return aggregates; the exceptions are
//! the [`tables::Stage`]s, which the kernel verifies once each.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(target_arch = "bpf", allow(internal_features))]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

pub mod checksum;
pub mod common;
#[cfg(not(target_arch = "bpf"))]
pub mod frame;
pub mod hash;
pub mod layout;
pub mod meta;
pub mod packet;
pub mod pipeline;
pub mod tables;
pub mod trie;
pub mod verdict;
pub mod wire;
pub mod word;
