//! The typed state of one host, and the ways in and out of it.
//!
//! The host file and the API share one schema, [`crate::proto`]. [`parse`] turns it into the
//! [`model`], [`store`] keeps each source's part, and [`site`] checks that the parts fit together.

pub mod bgp;
pub mod derived;
pub mod encoded;
pub mod fault;
pub mod file;
pub mod journal;
mod location;
pub mod model;
pub mod parse;
pub mod render;
pub mod rule;
pub mod saved;
pub mod segments;
pub mod signalling;
pub mod site;
pub mod store;
pub mod types;
pub mod vpn;

#[cfg(test)]
mod tests;
