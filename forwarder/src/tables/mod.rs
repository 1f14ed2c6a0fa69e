//! The shared tables as the agent sees them, and the only code that writes routes into them.

mod classifiers;
pub mod counters;
mod filters;
pub mod flows;
mod forest;
mod heap;
mod hops;
pub mod inherit;
pub mod memory;
mod pool;
pub mod ports;
pub mod steering;
pub mod writer;
