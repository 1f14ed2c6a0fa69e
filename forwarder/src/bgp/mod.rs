//! BGP. Only [`transport`] does I/O; the rest takes events and time as arguments.
//!
//! ```text
//! transport ─► session ─► speaker ─► pe ─► routes, labels and filters
//!     TCP       one       peers and   VRFs
//!             connection   the RIB
//! ```

pub mod choice;
pub mod pe;
pub mod rib;
pub mod session;
pub mod speaker;
pub mod transport;
pub mod wire;
