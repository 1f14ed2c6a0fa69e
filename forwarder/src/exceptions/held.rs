//! Packets that wait for their first fragment or for their guest's MAC.

use std::time::{Duration, Instant};

use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::Side;
use forwarder_ebpf::verdict::Reason;

pub const LIFETIME: Duration = Duration::from_secs(2);
const MAX_IN_ALL: usize = 2048;
/// From one port, or from the fabric into one VRF.
const MAX_FOR_ONE: usize = 256;

pub struct Waiting {
    pub side: Side,
    pub ifindex: u32,
    pub frame: Vec<u8>,
    pub meta: Meta,
    pub reason: Reason,
    pub since: Instant,
}

impl Waiting {
    pub fn expired(&self, now: Instant) -> bool {
        now.duration_since(self.since) >= LIFETIME
    }

    fn sender(&self) -> (u32, u32) {
        (self.meta.in_port, self.meta.in_vrf)
    }
}

#[derive(Default)]
pub struct Held(Vec<Waiting>);

impl Held {
    /// False if there is no room for it.
    pub fn hold(&mut self, waiting: Waiting) -> bool {
        let own = self.0.iter().filter(|other| other.sender() == waiting.sender()).count();
        let room = self.0.len() < MAX_IN_ALL && own < MAX_FOR_ONE;
        if room {
            self.0.push(waiting);
        }
        room
    }

    pub fn take(&mut self, wanted: impl FnMut(&mut Waiting) -> bool) -> Vec<Waiting> {
        self.0.extract_if(.., wanted).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
