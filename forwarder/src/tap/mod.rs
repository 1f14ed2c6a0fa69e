//! Copies of live packets, for `vpe trace` and for mirrors.
//!
//! The pipeline selects them. The kernel programs put theirs in a ring, and the workers and the
//! exceptions thread hand theirs straight to [`Taps::offer`].

mod mirror;

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use ahash::AHashMap;
use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{MapData, RingBuf};
use forwarder_ebpf::layout::{Config, MAX_TRACES, TraceFilter};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::tap::{self, CopyHeader};
use forwarder_ebpf::tables::Stage;
use forwarder_ebpf::verdict::{Reason, Verdict};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::time::{ClockId, clock_gettime};
use tokio::sync::mpsc;

use self::mirror::Mirrors;
use crate::dataplane::Dataplane;
use crate::exceptions::thread::Injector;
use crate::proto;
use crate::state::fault::unknown;
use crate::state::types::{Name, Prefix, to_words};
use crate::tables::memory::Memory;

/// How many packets a slow reader may fall behind.
const BACKLOG: usize = 4096;

struct Trace {
    port: Option<Name>,
    vrf: Option<Name>,
    address: Option<Prefix>,
    /// As in [`TraceFilter::fates`].
    fates: u64,
    packets: mpsc::Sender<proto::TracedPacket>,
    missed: u64,
}

#[derive(Default)]
struct State {
    traces: [Option<Trace>; MAX_TRACES as usize],
    mirrors: Mirrors,
    ports: AHashMap<u32, Name>,
    vrfs: AHashMap<u32, Name>,
}

pub struct Taps {
    pub memory: Arc<Memory>,
    injector: Injector,
    state: Mutex<State>,
}

fn monotonic() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .map_or(0, |time| std::time::Duration::from(time).as_nanos() as u64)
}

fn index_of(names: &AHashMap<u32, Name>, wanted: &str) -> Option<u32> {
    names.iter().find(|(_, name)| &***name == wanted).map(|(index, _)| *index)
}

impl Trace {
    /// A port or VRF that has gone matches nothing, whoever has its index now.
    fn write(&self, state: &State, entry: &TraceFilter) {
        let number = |names, name: &Option<Name>| {
            name.as_ref().map_or(Some(0), |name| Some(index_of(names, name)? + 1))
        };
        let Some((port, vrf)) =
            number(&state.ports, &self.port).zip(number(&state.vrfs, &self.vrf))
        else {
            return entry.fates.set(0);
        };
        entry.port.set(port);
        entry.vrf.set(vrf);
        let words = |part: fn(&ipnet::IpNet) -> IpAddr| {
            self.address.map_or([0; 2], |prefix| to_words(part(&prefix)))
        };
        entry.address.set(words(ipnet::IpNet::addr));
        entry.mask.set(words(ipnet::IpNet::netmask));
        entry.family.set(self.address.map_or(0, |prefix| 1 + u32::from(prefix.is_ipv6())));
        entry.fates.set(self.fates);
    }
}

impl Taps {
    pub fn start(
        memory: &Arc<Memory>,
        mut ring: RingBuf<MapData>,
        injector: Injector,
    ) -> io::Result<Arc<Self>> {
        let taps = Arc::new(Self { memory: Arc::clone(memory), injector, state: Mutex::default() });
        let reader = Arc::clone(&taps);
        std::thread::Builder::new().name("vpe-taps".into()).spawn(move || {
            loop {
                let _ =
                    poll(&mut [PollFd::new(ring.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
                while let Some(record) = ring.next() {
                    if let Some((header, frame)) = record.split_at_checked(size_of::<CopyHeader>())
                    {
                        // SAFETY: the bytes are as many as the header has, and it holds only integers.
                        reader.deliver(
                            unsafe { header.as_ptr().cast::<CopyHeader>().read_unaligned() },
                            frame,
                        );
                    }
                }
            }
        })?;
        Ok(taps)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Call it when the site has changed.
    pub fn follow(&self, Dataplane { router, writer }: &Dataplane) {
        let (site, mut state) = (router.site(), self.state());
        let ports = site.ports.keys().chain(site.fabric());
        state.ports =
            ports.filter_map(|name| Some((writer.port_index(name)?, name.clone()))).collect();
        state.vrfs = site
            .vrfs
            .keys()
            .filter_map(|name| Some((writer.vrf_index(name)?, name.clone())))
            .collect();
        state.mirrors.follow(site, writer);
        self.publish(&state);
    }

    /// Ends the traces whose readers have gone, or all of them. Only the agent's lock holder may
    /// call this and the other methods that write the host's flags.
    pub fn prune(&self, all: bool) {
        let mut state = self.state();
        let ended = state
            .traces
            .iter_mut()
            .filter_map(|trace| trace.take_if(|trace| all || trace.packets.is_closed()))
            .count();
        if all {
            state.mirrors = Mirrors::default();
        }
        if ended != 0 || all {
            self.publish(&state);
        }
    }

    fn publish(&self, state: &State) {
        for (trace, entry) in state.traces.iter().zip(self.memory.trace_filter.entries()) {
            trace.as_ref().map_or_else(|| entry.fates.set(0), |trace| trace.write(state, entry));
        }
        self.memory.set_flag(Config::TRACING, state.traces.iter().any(Option::is_some));
        self.memory.set_flag(Config::MIRRORING, !state.mirrors.is_empty());
    }

    pub fn trace(
        &self,
        request: &proto::TraceRequest,
    ) -> Result<mpsc::Receiver<proto::TracedPacket>> {
        self.prune(false);
        let (mut state, (packets, receiver)) = (self.state(), mpsc::channel(BACKLOG));
        let known = |what, names: &AHashMap<u32, Name>, name: &Option<String>| match name.as_deref()
        {
            Some(name) if index_of(names, name).is_none() => {
                Err(anyhow!(unknown(what, name, names.values().map(|name| &**name))))
            }
            name => Ok(name.map(Name::made)),
        };
        let fate = |name: &String| match Reason::ALL
            .iter()
            .find(|reason| reason.name().eq_ignore_ascii_case(name))
        {
            Some(reason) => Ok(1 << *reason as u32),
            None => Err(anyhow!(unknown(
                "drop reason",
                name,
                Reason::ALL.iter().map(|reason| reason.name())
            ))),
        };
        let fates =
            request.reasons.iter().try_fold(0, |fates, name| anyhow::Ok(fates | fate(name)?))?;
        let trace = Trace {
            port: known("port", &state.ports, &request.port)?,
            vrf: known("VRF", &state.vrfs, &request.vrf)?,
            address: request
                .address
                .as_deref()
                .map(str::parse)
                .transpose()
                .map_err(|cause: String| anyhow!(cause))
                .context("address")?,
            fates: match (fates, request.only_drops) {
                (0, false) => u64::MAX,
                (0, true) => Reason::ALL.iter().map(|reason| 1 << *reason as u32).sum(),
                _ => fates,
            },
            packets,
            missed: 0,
        };
        let Some(free) = state.traces.iter_mut().find(|trace| trace.is_none()) else {
            bail!("{MAX_TRACES} traces are running, which is the limit")
        };
        *free = Some(trace);
        self.publish(&state);
        Ok(receiver)
    }

    pub fn is_on(&self) -> bool {
        self.memory.config().has(Config::TRACING | Config::MIRRORING)
    }

    /// Takes a packet that has ended in user space, as it arrived and as it is now.
    pub fn offer(&self, meta: &mut Meta, verdict: Verdict, arrived: Option<&[u8]>, now: &[u8]) {
        let wanted = Stage::Select.call(&*self.memory, meta, tap::fate(verdict)).unwrap_or(0);
        for (left, frame) in [(false, arrived), (true, Some(now))] {
            if let Some((header, frame)) = frame.and_then(|frame| {
                Some((CopyHeader::new(meta, verdict, wanted, left, frame.len() as u32)?, frame))
            }) {
                self.deliver(CopyHeader { time: monotonic(), ..header }, frame);
            }
        }
    }

    fn deliver(&self, header: CopyHeader, frame: &[u8]) {
        let State { traces, mirrors, ports, vrfs } = &mut *self.state();
        let left = header.left != 0;
        let port = if left { header.out_port } else { header.in_port };
        if header.wanted & tap::MIRROR != 0 {
            mirrors.send(port, frame, &self.injector);
        }
        let name =
            |names: &AHashMap<u32, Name>, index| names.get(&index).map(|name| name.to_string());
        let wanting =
            traces.iter_mut().zip(0..).filter(|(_, place)| header.wanted >> place & 1 != 0);
        for trace in wanting.filter_map(|(trace, _)| trace.as_mut()) {
            let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64);
            let packet = proto::TracedPacket {
                unix_nanoseconds: now.saturating_sub(monotonic().saturating_sub(header.time)),
                port: name(ports, port),
                outgoing: left,
                vrf: name(vrfs, header.vrf),
                sent_to: name(ports, header.out_port).filter(|_| !left && header.fate == tap::SENT),
                drop_reason: Reason::ALL
                    .iter()
                    .find(|reason| **reason as u32 == header.fate)
                    .map(|reason| reason.name().into()),
                length: header.len,
                frame: frame.into(),
                missed: trace.missed,
            };
            trace.missed =
                if trace.packets.try_send(packet).is_ok() { 0 } else { trace.missed + 1 };
        }
    }
}
