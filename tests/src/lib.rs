//! What the whole-system tests and the benchmark build their networks from.
//!
//! Everything lives in anonymous network namespaces, which vanish with the process. A helper
//! that fails panics with what it tried.

mod agent;
mod api;
mod bed;
mod lab;
mod namespace;
mod speakers;
pub mod traffic;
pub mod vm;
mod wire;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use agent::{Agent, Engine, vpe};
pub use api::{Controller, route};
pub use bed::{Bed, Guest, Host};
pub use lab::Lab;
pub use namespace::{Namespace, Process};
pub use speakers::{Reflector, Speaker};
pub use wire::{Wire, write_pcap};

/// The folder of the profile that this program was built in, such as `target/debug`.
fn profile_dir() -> PathBuf {
    let program = std::env::current_exe().unwrap();
    let folder = program.parent().unwrap();
    if folder.ends_with("deps") { folder.parent().unwrap() } else { folder }.into()
}

/// Waits for something that should happen soon. The limit is generous, for busy machines.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    within(Duration::from_secs(30), what, condition);
}

#[track_caller]
pub fn within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + limit;
    while !condition() {
        assert!(Instant::now() < deadline, "not within {limit:?}: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Makes each function of an [`Engine`] a test for both.
#[macro_export]
macro_rules! on_both_engines {
    ($($name:ident),* $(,)?) => {
        mod xdp {
            $(#[test] fn $name() { super::$name($crate::Engine::Xdp) })*
        }
        mod af_xdp {
            $(#[test] fn $name() { super::$name($crate::Engine::AfXdp) })*
        }
    };
}
