//! The thread that handles exceptions, so that they never delay a worker.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, Sender};
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::packet::Packet;
use forwarder_ebpf::pipeline::Side;
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::wire::{MAX_FRAME, ether};
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::{Directory, Exceptions, bgp};
use crate::health::{Health, ping};
use crate::state::types::Name;
use crate::tables::memory::Memory;
use crate::tap::Taps;

/// Room for the bursts of several ports at once.
const QUEUE: usize = 2048;
const HELD_INTERVAL: Duration = Duration::from_millis(2);

struct Exception {
    side: Side,
    ifindex: u32,
    frame: Vec<u8>,
}

/// What the rest of the agent asks of the thread.
enum Request {
    Directory(Directory),
    BgpReceiver(bgp::Receiver),
    FromGateway(Name, Vec<u8>),
}

#[derive(Clone)]
pub struct Inbox {
    exceptions: Sender<Exception>,
    requests: Sender<Request>,
}

impl Inbox {
    /// False if the queue is full.
    pub fn offer(&self, side: Side, ifindex: u32, frame: &[u8]) -> bool {
        self.exceptions.try_send(Exception { side, ifindex, frame: frame.to_vec() }).is_ok()
    }

    fn request(&self, request: Request) {
        // The thread ends only with the process.
        let _ = self.requests.send(request);
    }

    pub fn set_directory(&self, directory: Directory) {
        self.request(Request::Directory(directory));
    }

    pub fn set_bgp_receiver(&self, receiver: bgp::Receiver) {
        self.request(Request::BgpReceiver(receiver));
    }

    /// Sends an IP packet out of a port.
    pub fn send_from_gateway(&self, port: &Name, packet: Vec<u8>) {
        self.request(Request::FromGateway(port.clone(), packet));
    }
}

/// A socket on the far end of the loop. It sends our frames, whatever their size, and receives
/// the exceptions that AF_XDP cannot carry before Linux 6.6.
fn packet_socket(ifindex: u32) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether::OVERSIZED.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer and length describe `address`.
    Errno::result(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    })?;
    Ok(socket)
}

/// Sends frames out of ports, by way of the loop.
#[derive(Clone)]
pub struct Injector(Arc<Socket>);

impl Injector {
    pub fn open(far: u32) -> Result<Self> {
        Ok(Self(packet_socket(far).context("cannot open a packet socket on the loop")?.into()))
    }

    pub fn send(&self, port: u32, frame: &[u8]) {
        let tag = (u32::from(ether::VLAN) << 16 | port).to_be_bytes();
        if let Err(error) = self.0.send(&[&frame[..12], &tag, &frame[12..]].concat()) {
            tracing::debug!(%error, "cannot send into the loop");
        }
    }
}

pub fn start(taps: &Arc<Taps>, lane: u32, injector: Injector, health: Health) -> Result<Inbox> {
    let ((exceptions, queue), (requests, updates)) =
        (channel::bounded(QUEUE), channel::unbounded());
    let inbox = Inbox { exceptions, requests };

    let reader = (Arc::clone(&injector.0), Arc::clone(&taps.memory), inbox.clone());
    std::thread::Builder::new()
        .name("vpe-oversized".into())
        .spawn(move || read_oversized(&reader.0, &reader.1, &reader.2))?;
    let exceptions = Exceptions {
        taps: Some(Arc::clone(taps)),
        ..Exceptions::new(Arc::clone(&taps.memory), lane)
    };
    std::thread::Builder::new()
        .name("vpe-exceptions".into())
        .spawn(move || run(exceptions, &injector, &queue, &updates, &health))?;
    Ok(inbox)
}

fn read_oversized(mut socket: &Socket, memory: &Memory, inbox: &Inbox) {
    let mut buffer = vec![0; MAX_FRAME as usize + 8];
    loop {
        // An error says once that the loop went down.
        let Ok(len) = socket.read(&mut buffer) else { continue };
        let mut frame = Frame::new(&mut buffer, 0, len);
        if let Some(port) = frame.pop_tag().ok().and_then(|index| memory.port(index.into())) {
            inbox.offer(Side::of(port), port.ifindex.get(), frame.bytes());
        }
    }
}

fn run(
    mut exceptions: Exceptions,
    injector: &Injector,
    queue: &Receiver<Exception>,
    updates: &Receiver<Request>,
    health: &Health,
) {
    let memory = Arc::clone(&exceptions.memory);
    let out = &mut |port: u32, frame: &[u8]| injector.send(port, frame);
    let seconds = channel::tick(Duration::from_secs(1));
    let (checks, mut recheck) = (channel::tick(ping::INTERVAL), None);
    loop {
        let timer = recheck.map_or_else(channel::never, channel::at);
        channel::select_biased! {
            recv(updates) -> request => match request {
                Ok(Request::Directory(directory)) => exceptions.set_directory(directory, out),
                Ok(Request::BgpReceiver(receiver)) => exceptions.bgp_receiver = Some(receiver),
                Ok(Request::FromGateway(port, packet)) => exceptions.send_from_gateway(&port, &packet, out),
                Err(_) => return,
            },
            recv(timer) -> _ => {
                let _reading = memory.read();
                recheck = exceptions.release_held(Instant::now(), out).then(|| Instant::now() + HELD_INTERVAL);
            }
            recv(checks) -> _ => {
                exceptions.send_checks(out);
                health.report(|findings| findings.ports = exceptions.check_results());
            }
            recv(seconds) -> _ => exceptions.tick(out),
            recv(queue) -> exception => {
                let Ok(Exception { side, ifindex, frame }) = exception else { return };
                let _reading = memory.read();
                // Guests choose these bytes, and a decoder's panic must not end everyone's DHCP.
                let _ = catch_unwind(AssertUnwindSafe(|| exceptions.receive(side, ifindex, &frame, Instant::now(), out)));
                if !exceptions.held.is_empty() {
                    recheck.get_or_insert_with(|| Instant::now() + HELD_INTERVAL);
                }
            }
        }
    }
}
