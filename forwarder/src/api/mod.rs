//! The gRPC API; `proto/vpe.proto` is its definition.

pub mod client;
mod inspection;
mod routing;
pub mod server;
mod service;
pub mod tls;
pub mod updates;

/// The largest message either way: a state of several million routes.
const MAX_MESSAGE: usize = crate::state::file::MAX_BYTES + (1 << 20);
