//! The closed loop. No generator on two cores outruns XDP, so a fixed number of frames go round:
//!
//! ```text
//! reflector ──► veth ──► device under test ──► veth ──► reflector
//! ```
//!
//! All of it runs on the CPU that sends the first frames, so every rate includes the reflector.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, Pod};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use vpe_bench_ebpf::{Control, Template};
use vpe_tests::{Agent, Namespace, Wire};

use crate::frames::{Direction, OWN_MAC, PEER_MAC};

/// Fewer than a veth's ring holds.
const IN_FLIGHT: usize = 224;
const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/vpe-bench-bpf"));

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Shared(Control);

// SAFETY: it holds only integers, without padding.
unsafe impl Pod for Shared {}

type Check = Box<dyn Fn(&[u8]) -> Result<()>>;

pub struct Rig {
    pub agent: Option<Agent>,
    /// Has the interfaces `guest` and `fabric`. Their peers have the same names.
    pub device: Namespace,
    peers: Namespace,
    ebpf: Ebpf,
    /// Where frames go into the device, and where they come out.
    ends: [&'static str; 2],
    templates: Vec<Vec<u8>>,
    out_len: usize,
    check: Check,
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

/// Confines this thread to the first or the last CPU that the process started with.
fn pin(last: bool) -> Result<()> {
    let allowed = sched_getaffinity(Pid::parent())?;
    let mut cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap_or(false));
    let mut set = CpuSet::new();
    set.set(if last { cpus.next_back() } else { cpus.next() }.context("there is no CPU")?)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

impl Rig {
    pub fn new(
        direction: Direction,
        templates: Vec<Vec<u8>>,
        out_len: usize,
        check: Check,
    ) -> Result<Self> {
        let (device, peers) = (Namespace::new(), Namespace::new());
        for name in ["guest", "fabric"] {
            device.connect(name, &peers, name);
            device.sh(&format!("ip link set {name} address {}", mac(OWN_MAC)));
            // GRO lets a veth take frames from XDP.
            device.sh(&format!("ethtool -K {name} gro on"));
            peers.sh(&format!(
                "ip link set {name} address {} && ethtool -K {name} gro on",
                mac(PEER_MAC)
            ));
        }
        let neighbour = |address, interface| {
            format!("ip neighbour add {address} lladdr {} dev {interface}", mac(PEER_MAC))
        };
        device.sh(&format!(
            "ip address add 192.0.2.1/24 dev fabric && {}",
            neighbour("192.0.2.2", "fabric")
        ));

        let ends =
            if direction == Direction::Encap { ["guest", "fabric"] } else { ["fabric", "guest"] };
        let mut ebpf = Ebpf::load(OBJECT)?;
        attach(&mut ebpf, "reflect", &peers, ends[1])?;
        let mut frames: Array<_, Template> =
            ebpf.map_mut("FRAMES").context("a map is missing")?.try_into()?;
        for (frame, index) in templates.iter().zip(0..) {
            let mut padded = frame.clone();
            padded.resize(size_of::<Template>(), 0);
            let words: Template =
                std::array::from_fn(|word| u64::from_ne_bytes(padded.as_chunks().0[word]));
            frames.set(index, words, 0)?;
        }
        Ok(Self { agent: None, device, peers, ebpf, ends, templates, out_len, check })
    }

    pub fn attach_bare_redirect(&mut self) -> Result<()> {
        attach(&mut self.ebpf, "bare", &self.device, self.ends[0])
    }

    fn control(&mut self) -> Result<Array<&mut MapData, Shared>> {
        Ok(self.ebpf.map_mut("CONTROL").context("a map is missing")?.try_into()?)
    }

    /// Frames delivered in a second.
    pub fn run(&mut self, length: Duration) -> Result<f64> {
        let running = Control {
            in_len: self.templates[0].len() as u32,
            out_len: self.out_len as u32,
            inject: self.peers.index_of(self.ends[0]),
            onwards: self.device.index_of(self.ends[1]),
            ..Control::default()
        };
        let wire = Wire::sender(&self.peers, self.ends[0]);
        pin(false)?;
        self.control()?.set(0, Shared(running), 0)?;
        let templates = &self.templates;
        let start = || {
            pin(true).map(|()| templates.iter().take(IN_FLIGHT).for_each(|frame| wire.send(frame)))
        };
        std::thread::scope(|scope| scope.spawn(start).join())
            .ok()
            .context("cannot send the first frames")??;

        let mut read = |after: Duration| -> Result<(Instant, Control)> {
            std::thread::sleep(after);
            Ok((Instant::now(), self.control()?.get(&0, 0)?.0))
        };
        let (first, last) = (read(length / 5), read(length));
        self.control()?.set(0, Shared(Control { inject: 0, ..running }), 0)?;
        let ((started, first), (ended, last)) = (first?, last?);
        std::thread::sleep(Duration::from_millis(30));

        ensure!(last.wrong == 0, "{} frames came out with the wrong length", last.wrong);
        ensure!(
            last.delivered > first.delivered,
            "the frames were lost after {} deliveries",
            last.delivered
        );
        self.check_samples()?;
        Ok((last.delivered - first.delivered) as f64 / (ended - started).as_secs_f64())
    }

    fn check_samples(&self) -> Result<()> {
        let samples: Array<_, Template> =
            self.ebpf.map("SAMPLES").context("a map is missing")?.try_into()?;
        let taken: Vec<Template> =
            samples.iter().flatten().filter(|sample| sample[0] != 0).collect();
        ensure!(!taken.is_empty(), "no frame was sampled");
        taken.iter().try_for_each(|sample| {
            let frame = &sample.map(u64::to_ne_bytes).as_flattened()[..self.out_len].to_vec();
            (self.check)(frame).with_context(|| format!("a wrong frame came out: {frame:02x?}"))
        })
    }
}
