//! What the unit tests share.

pub mod bgp;
pub mod packets;

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x0076_7065),
        failure_persistence: None,
        ..Config::default()
    }
}
