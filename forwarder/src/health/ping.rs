//! The state of a ping through a service instance.

use std::time::Duration;

pub const INTERVAL: Duration = Duration::from_millis(150);
/// With the interval, a dead instance is found within 750 ms.
const MISSES: u32 = 4;

#[derive(Default)]
pub struct Ping {
    unanswered: u32,
    /// `None` until the first answer or failure.
    pub passing: Option<bool>,
}

impl Ping {
    /// Call it before each request.
    pub fn sending(&mut self) {
        if self.unanswered >= MISSES {
            self.passing = Some(false);
        }
        self.unanswered = self.unanswered.saturating_add(1);
    }

    pub fn answered(&mut self) {
        *self = Self { unanswered: 0, passing: Some(true) };
    }
}
