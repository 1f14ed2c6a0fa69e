//! The closed loop. No generator on two cores outruns XDP, so a fixed number of frames go round:
//!
//! ```text
//! reflector ──► veth ──► device under test ──► veth ──► reflector
//! ```
//!
//! All of it runs on the CPU that sends the first frames, so every rate includes the reflector.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, PerCpuArray, PerCpuValues};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, Pod};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use vpe_bench_ebpf::{Control, Template};
use vpe_tests::{Agent, Namespace, Wire};

use crate::frames::{Flows, MEMBERS, MILLION, OWN_MAC, PEER_MAC, Tunnel, Workload};
use crate::ovs::Switch;

/// Fewer than a veth's ring holds.
const IN_FLIGHT: usize = 224;
const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/vpe-bench-bpf"));

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shared(Control);

// SAFETY: it holds only integers, without padding.
unsafe impl Pod for Shared {}

pub struct Rig {
    pub agent: Option<Agent>,
    pub switch: Option<Switch>,
    /// Has the interfaces `guest` and `fabric`. Their peers have the same names.
    pub device: Namespace,
    peers: Namespace,
    ebpf: Ebpf,
    /// Where frames go into the device, and where they come out.
    ends: [&'static str; 2],
    workload: Workload,
    /// `None` for the bare redirect.
    tunnel: Option<Tunnel>,
    templates: Vec<Vec<u8>>,
    /// By all runs so far.
    pub delivered: u64,
}

pub fn mac(bytes: [u8; 6]) -> String {
    bytes.map(|byte| format!("{byte:02x}")).join(":")
}

fn attach(ebpf: &mut Ebpf, name: &str, namespace: &Namespace, interface: &str) -> Result<()> {
    let program: &mut Xdp = ebpf.program_mut(name).context("a program is missing")?.try_into()?;
    program.load()?;
    namespace.enter(|| program.attach(interface, XdpMode::Driver))?;
    Ok(())
}

/// The CPUs that the process may use, the one that forwards first.
pub fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::this()).unwrap_or_default();
    (0..CpuSet::count()).rev().filter(|cpu| allowed.is_set(*cpu).unwrap_or(false)).collect()
}

/// Does `work` on a thread that is confined to one of [`cpus`], or to the last if there are fewer.
pub fn on_cpu<T: Send>(place: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let (mut set, cpus) = (CpuSet::new(), cpus());
    set.set(*cpus.get(place).or(cpus.last()).context("there is no CPU")?)?;
    let confined =
        || sched_setaffinity(Pid::from_raw(0), &set).map_err(Into::into).and_then(|()| work());
    std::thread::scope(|scope| scope.spawn(confined).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Rig {
    pub fn new(workload: Workload, tunnel: Option<Tunnel>) -> Result<Self> {
        let (device, peers) = (Namespace::new(), Namespace::new());
        // XDP sends from each CPU to the queue of its number, modulo their count.
        let queues = format!("numtxqueues {0} numrxqueues {0}", workload.cores.map_or(1, |_| 2));
        for name in ["guest", "fabric"] {
            device.sh(&format!("ip link add {name} address {} {queues} type veth peer {name} address {} {queues} netns {}", mac(OWN_MAC), mac(PEER_MAC), peers.path()));
            // GRO lets a veth take frames from XDP. IPv6 would send frames of its own.
            for namespace in [&device, &peers] {
                namespace.sh(&format!("echo 1 > /proc/sys/net/ipv6/conf/{name}/disable_ipv6; ip link set {name} up; ethtool -K {name} gro on"));
            }
        }
        let neighbours: String = MEMBERS
            .map(|n| format!("ip neighbour add 192.0.2.{n} lladdr {} dev fabric\n", mac(PEER_MAC)))
            .collect();
        device.sh(&format!("ip address add 192.0.2.1/24 dev fabric\n{neighbours}"));

        let ends = if workload.decap { ["fabric", "guest"] } else { ["guest", "fabric"] };
        let (mut ebpf, templates) =
            (Ebpf::load(OBJECT)?, workload.templates(tunnel.filter(|_| workload.decap)));
        attach(&mut ebpf, "reflect", &peers, ends[1])?;
        if tunnel.is_none() {
            attach(&mut ebpf, "bare", &device, ends[0])?;
        }
        let mut frames: Array<_, Template> =
            ebpf.map_mut("FRAMES").context("a map is missing")?.try_into()?;
        for (frame, index) in templates.iter().zip(0..) {
            let mut padded = frame.clone();
            padded.resize(size_of::<Template>(), 0);
            let words: Template =
                std::array::from_fn(|word| u64::from_ne_bytes(padded.as_chunks().0[word]));
            frames.set(index, words, 0)?;
        }
        Ok(Self {
            agent: None,
            switch: None,
            device,
            peers,
            ebpf,
            ends,
            workload,
            tunnel,
            templates,
            delivered: 0,
        })
    }

    fn coming_out(&self) -> Option<Tunnel> {
        self.tunnel.filter(|_| !self.workload.decap)
    }

    fn out_len(&self) -> usize {
        64 + self.coming_out().map_or(0, Tunnel::overhead)
    }

    fn set_control(&mut self, control: Control) -> Result<()> {
        let mut map: PerCpuArray<_, Shared> =
            self.ebpf.map_mut("CONTROL").context("a map is missing")?.try_into()?;
        let count = map.get(&0, 0)?.len();
        Ok(map.set(0, PerCpuValues::try_from(vec![Shared(control); count])?, 0)?)
    }

    /// The time, and each CPU's counters.
    fn read(&self, after: Duration) -> Result<(Instant, Vec<Control>)> {
        std::thread::sleep(after);
        let map: PerCpuArray<_, Shared> =
            self.ebpf.map("CONTROL").context("a map is missing")?.try_into()?;
        Ok((Instant::now(), map.get(&0, 0)?.iter().map(|shared| shared.0).collect()))
    }

    /// Frames delivered in a second.
    pub fn run(&mut self, length: Duration) -> Result<f64> {
        let running = Control {
            delivered: self.delivered,
            wrong: 0,
            in_len: self.templates[0].len() as u32,
            out_len: self.out_len() as u32,
            inject: self.peers.index_of(self.ends[0]),
            onwards: self.device.index_of(self.ends[1]),
            scatter: if self.workload.flows == Flows::Million { MILLION } else { 0 },
            fresh: (self.workload.flows == Flows::Fresh).into(),
        };
        let (wire, cores) =
            (Wire::sender(&self.peers, self.ends[0]), self.workload.cores.unwrap_or(1));
        self.switch.iter().for_each(|switch| switch.set_running(true));
        self.set_control(running)?;
        for place in 0..cores {
            on_cpu(place, || {
                self.templates.iter().take(IN_FLIGHT).for_each(|frame| wire.send(frame));
                Ok(())
            })?;
        }
        let readings = on_cpu(usize::MAX, || {
            let readings = (self.read(length / 5), self.read(length));
            self.set_control(Control { inject: 0, ..running })?;
            Ok((readings.0?, readings.1?))
        });
        std::thread::sleep(Duration::from_millis(30));
        self.switch.iter().for_each(|switch| switch.set_running(false));

        let ((started, first), (ended, last)) = readings?;
        let counts: Vec<u64> =
            first.iter().zip(&last).map(|(first, last)| last.delivered - first.delivered).collect();
        ensure!(last.iter().all(|cpu| cpu.wrong == 0), "frames came out with the wrong length");
        ensure!(
            counts.iter().filter(|count| **count != 0).count() == cores,
            "the CPUs delivered {counts:?}, and {cores} of them should have"
        );
        // The frames since the last reading must not pass for new flows in the next run.
        self.delivered += 2 * last.iter().map(|cpu| cpu.delivered - running.delivered).sum::<u64>();
        self.check_samples()?;
        Ok(counts.iter().sum::<u64>() as f64 / (ended - started).as_secs_f64())
    }

    fn check_samples(&self) -> Result<()> {
        let samples: Array<_, Template> =
            self.ebpf.map("SAMPLES").context("a map is missing")?.try_into()?;
        let check = |sample: Template| {
            let frame = &sample.map(u64::to_ne_bytes).as_flattened()[..self.out_len()].to_vec();
            let verified = match self.tunnel {
                Some(_) => self.workload.verify(frame, self.coming_out()),
                None => self
                    .templates
                    .iter()
                    .any(|template| template[..24] == frame[..24] && template[38..] == frame[38..])
                    .then_some(0)
                    .context("it has changed"),
            };
            verified.with_context(|| format!("a wrong frame came out: {frame:02x?}"))
        };
        let remotes = samples
            .iter()
            .flatten()
            .filter(|sample| sample[0] != 0)
            .map(check)
            .collect::<Result<BTreeSet<u8>>>()?;
        let wanted = if self.workload.ecmp && self.tunnel.is_some() { MEMBERS.len() } else { 1 };
        ensure!(
            remotes.len() == wanted,
            "the samples went to {} remotes, not {wanted}",
            remotes.len()
        );
        Ok(())
    }
}
