//! The threads that follow the kernel, and do what must be done from time to time.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::Shared;
use super::ports::PortState;
use crate::kernel::netlink::{Changed, Notifications};
use crate::kernel::path_mtu::Listener;
use crate::tables::flows;

const TICK: Duration = Duration::from_secs(1);

/// The kernel tells of an IPv4 route's deletion before it deletes it, so the first lookup may still
/// find it.
const REREADS: [Duration; 2] = [Duration::from_millis(5), TICK];

pub struct Maintenance {
    notifications: Notifications,
    listeners: Vec<Listener>,
}

impl Maintenance {
    /// Call it before the agent first reads the kernel's state, so that no change is missed.
    pub fn subscribe() -> Result<Self> {
        let notifications = Notifications::subscribe().context("cannot subscribe to netlink")?;
        let mut listeners = vec![Listener::open(false).context("cannot open an ICMP socket")?];
        // The host may have no IPv6.
        listeners.extend(Listener::open(true));
        Ok(Self { notifications, listeners })
    }

    pub fn spawn(self, agent: Shared) -> Result<()> {
        // Left alone, glibc raises this, and the buffers of large updates then stay in the heap.
        #[cfg(target_env = "gnu")]
        // SAFETY: the call takes only numbers.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10)
        };
        // On a thread of its own, so that no repair waits for a sweep or a grace period.
        let shared = agent.clone();
        std::thread::Builder::new().name("vpe-garbage".into()).spawn(move || {
            loop {
                std::thread::sleep(TICK);
                collect_garbage(&shared);
                if let Err(error) = super::store::compact(&shared) {
                    tracing::warn!(%error, "cannot shorten the saved state");
                }
            }
        })?;
        std::thread::Builder::new()
            .name("vpe-maintenance".into())
            .spawn(move || self.run(&agent))?;
        Ok(())
    }

    fn run(self, shared: &Shared) {
        let health = shared.lock().health.clone();
        let (mut next_tick, mut rereads) = (Instant::now() + TICK, Vec::<Instant>::new());
        loop {
            let sockets = self
                .listeners
                .iter()
                .map(AsFd::as_fd)
                .chain([self.notifications.as_fd(), health.as_fd()]);
            let mut fds: Vec<PollFd<'_>> =
                sockets.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            let next = rereads.iter().copied().fold(next_tick, Instant::min);
            let wait = next.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
            let _ = poll(&mut fds, PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX));

            let started = Instant::now();
            let mut changed = self.notifications.drain();
            if changed.routes {
                rereads = REREADS.map(|delay| started + delay).into();
            }
            changed.routes |= rereads.extract_if(.., |due| *due <= started).count() != 0;
            let mut agent = shared.lock();
            let host = agent.dataplane.router.site().host.clone();
            for report in self.listeners.iter().flat_map(Listener::drain) {
                if host.as_ref().is_some_and(|host| report.quotes_tunnel_of(host)) {
                    changed.neighbours |= agent.underlay.lower_mtu(report.remote, report.mtu);
                }
            }
            if let Some(findings) = health.take() {
                let old = std::mem::replace(&mut agent.findings, findings);
                changed.neighbours |= old.dead != agent.findings.dead;
                if old.ports != agent.findings.ports {
                    agent.sync_ports();
                }
            }
            let tick = started >= next_tick;
            if tick {
                let failed = agent.ports.values().any(|state| matches!(state, PortState::Error(_)));
                changed = Changed { links: changed.links || failed, neighbours: true, ..changed };
                // No notification tells when a veth's peer stops taking frames from XDP.
                agent.bind_links();
                agent.tick_bgp();
                agent.taps.prune(false);
                agent.meters.expire(agent.dataplane.memory());
            }
            agent.follow(changed);
            agent.sync_bgp();
            agent.save_failures();
            drop(agent);

            // A storm of notifications gets at most half of the agent's time.
            std::thread::sleep(started.elapsed().min(Duration::from_millis(100)));
            if tick {
                next_tick = Instant::now() + TICK;
            }
        }
    }
}

fn collect_garbage(shared: &Shared) {
    let mut agent = shared.lock();
    let (memory, sealed) = (Arc::clone(agent.dataplane.memory()), agent.dataplane.writer.seal());
    let trim = std::mem::take(&mut agent.untrimmed);
    drop(agent);
    if trim {
        #[cfg(target_env = "gnu")]
        // SAFETY: the call takes only a number.
        unsafe {
            libc::malloc_trim(0)
        };
    }
    flows::sweep(&memory, &[]);
    if sealed {
        memory.wait_for_readers();
        shared.lock().dataplane.writer.reclaim();
    }
}
