//! A rate limit with a burst.

use std::time::{Duration, Instant};

pub struct Limiter {
    cost: Duration,
    burst: Duration,
    /// When what has been spent will have been earned.
    paid_off: Option<Instant>,
}

impl Limiter {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let cost = Duration::from_secs(1) / per_second;
        Self { cost, burst: cost * burst, paid_off: None }
    }

    pub fn allow(&mut self, now: Instant) -> bool {
        let paid_off = self.paid_off.map_or(now, |time| time.max(now));
        let allowed = paid_off - now < self.burst;
        self.paid_off = Some(if allowed { paid_off + self.cost } else { paid_off });
        allowed
    }
}

#[test]
fn it_allows_its_burst_and_then_its_rate() {
    let (mut limiter, start) = (Limiter::new(10, 100), Instant::now());
    let mut allowed =
        |seconds| (0..1000).filter(|_| limiter.allow(start + Duration::from_secs(seconds))).count();
    assert_eq!([0, 0, 2, 3600].map(&mut allowed), [100, 0, 20, 100]);
}
