//! The gRPC API; `proto/vpe.proto` is its definition.

pub mod client;
mod routing;
pub mod server;
mod service;
pub mod tls;

/// The largest message either way: a state of several million routes.
const MAX_MESSAGE: usize = crate::state::file::MAX_BYTES + (1 << 20);
