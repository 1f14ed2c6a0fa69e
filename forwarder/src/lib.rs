//! `vpe`, a virtual PE for hypervisor hosts.
//!
//! The product is the `vpe` command. The only Rust interface is [`proto`], for programs that
//! talk to its agent.

mod agent;
mod api;
mod bgp;
mod cli;
mod controller;
mod dataplane;
mod doctor;
mod exceptions;
mod explain;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod headers;
mod health;
mod intent;
mod kernel;
mod lab;
mod loader;
mod packed;
#[cfg(test)]
mod pipeline_tests;
mod plan;
mod rate;
mod replay;
mod routing;
mod slices;
mod state;
mod tables;
mod tap;
#[cfg(test)]
mod testing;
mod xsk;

#[doc(hidden)]
pub use cli::main;

/// The messages and client of the agent's gRPC API, generated from `proto/vpe.proto`.
///
/// Messages gain fields between releases: build them with `..Default::default()`.
pub mod proto {
    tonic::include_proto!("vpe.v1");
}
