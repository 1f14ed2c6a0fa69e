//! AF_XDP: the workers that receive exceptions and, under the `af-xdp` engine, all packets.

mod ring;
mod socket;
mod worker;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{MapData, XskMap};
use forwarder_ebpf::layout::Config;
use forwarder_ebpf::wire::MAX_FRAME;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use self::socket::{Binding, Socket};
pub use self::worker::{BATCH, run_pipeline};
use self::worker::{Command, Handle, Origin};
use crate::exceptions::thread::Inbox;
use crate::kernel::interfaces::Interface;
use crate::loader::hooks::Role;
use crate::loader::programs::SOCKETS;
use crate::state::types::keywords;
use crate::tap::Taps;

keywords!(
    /// Where packets are forwarded.
    Engine {
        Xdp = "xdp",
        AfXdp = "af-xdp",
    }
);

pub const MAX_WORKERS: u32 = 16;
/// Each interface has this many places in the socket map. The loop's come first.
const MAX_QUEUES: u32 = 64;

/// The CPUs that this process may use, one for each queue of the loop.
pub fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap_or(false));
    cpus.take(MAX_WORKERS as usize).collect()
}

/// The sockets on one interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Served {
    pub first: u32,
    pub queues: u32,
    pub zero_copy: bool,
    role: Role,
    mtu: u32,
}

pub struct Workers {
    pub engine: Engine,
    map: XskMap<MapData>,
    handles: Vec<Handle>,
    served: BTreeMap<u32, Served>,
}

/// A closed socket keeps its queue for a moment, so a restart or a change may have to wait.
fn bind(binding: Binding) -> std::io::Result<Socket> {
    let deadline = Instant::now() + Duration::from_secs(3);
    loop {
        match Socket::bind(binding) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

impl Workers {
    /// Starts the workers on the far end of the loop. They count packets from lane `first_lane`.
    pub fn start(
        engine: Engine,
        taps: &Arc<Taps>,
        map: XskMap<MapData>,
        far: &Interface,
        inbox: &Inbox,
        first_lane: u32,
    ) -> Result<Self> {
        let forwards = engine == Engine::AfXdp;
        let queues = far.queues.clamp(1, MAX_WORKERS);
        let pins: Vec<Option<usize>> =
            if forwards { cpus().into_iter().map(Some).collect() } else { vec![None] };
        let spawn = |(cpu, number)| {
            worker::spawn(Arc::clone(taps), inbox.clone(), first_lane + number, cpu)
        };
        let handles = pins.into_iter().zip(0..queues).map(spawn).collect::<Result<_, _>>()?;
        let mut workers = Self { engine, map, handles, served: BTreeMap::new() };

        let mut multi_buffer = true;
        for queue in 0..queues {
            let socket = bind(Binding { ifindex: far.index, queue, mtu: far.mtu, sends: forwards })
                .with_context(|| format!("cannot open an AF_XDP socket on {}", far.name))?;
            multi_buffer &= socket.multi_buffer;
            workers.hand_over(socket, Origin::Loop, queue, queue)?;
        }
        let config = taps.memory.config();
        config.socket_frame.set(if multi_buffer { MAX_FRAME + 8 } else { socket::SINGLE_BUFFER });
        config.flags.set(config.flags.get() | if forwards { Config::WORKERS } else { 0 });
        Ok(workers)
    }

    fn hand_over(&mut self, socket: Socket, origin: Origin, queue: u32, place: u32) -> Result<()> {
        self.map.set(place, socket.raw_fd(), 0)?;
        self.handles[queue as usize % self.handles.len()]
            .send(Command::Add(origin, Box::new(socket)));
        Ok(())
    }

    pub fn served(&self, ifindex: u32) -> Option<Served> {
        self.served.get(&ifindex).copied()
    }

    /// Under the `af-xdp` engine, opens a socket on each queue of an interface that has our XDP
    /// program. Queues without one are forwarded in the kernel.
    pub fn serve(&mut self, interface: &Interface, role: Role) -> Result<()> {
        let unchanged = |served: Served| {
            served.role == role && (served.mtu == interface.mtu || !served.zero_copy)
        };
        if self.engine != Engine::AfXdp || self.served(interface.index).is_some_and(unchanged) {
            return Ok(());
        }
        self.retain(|ifindex| ifindex != interface.index);
        let mut places = (MAX_QUEUES..SOCKETS).step_by(MAX_QUEUES as usize);
        let free = places.find(|first| self.served.values().all(|served| served.first != *first));
        let first = free.context("too many interfaces have AF_XDP sockets")?;
        let mut served = Served { first, queues: 0, zero_copy: true, role, mtu: interface.mtu };
        let origin = Origin::Interface { ifindex: interface.index, fabric: role == Role::Fabric };

        let opened = (0..interface.queues.clamp(1, MAX_QUEUES)).try_for_each(|queue| {
            let socket =
                bind(Binding { ifindex: interface.index, queue, mtu: interface.mtu, sends: true })?;
            served.zero_copy &= socket.zero_copy;
            served.queues += 1;
            self.hand_over(socket, origin, queue, first + queue)
        });
        self.served.insert(interface.index, served);
        // Drivers report more queues than are in use, so only the first must open.
        opened.or_else(|error| if served.queues == 0 { Err(error) } else { Ok(()) })
    }

    /// Closes the sockets of every other interface.
    pub fn retain(&mut self, wanted: impl Fn(u32) -> bool) {
        for (ifindex, served) in self.served.extract_if(.., |ifindex, _| !wanted(*ifindex)) {
            for place in served.first..served.first + served.queues {
                // The kernel has done it if the interface is gone.
                let _ = self.map.unset(place);
            }
            self.handles.iter().for_each(|handle| handle.send(Command::Remove(ifindex)));
        }
    }
}
