//! A thread that runs the pipeline on the frames of its AF_XDP sockets.

use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use crossbeam::channel;
use forwarder_ebpf::common;
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::packet::Packet;
use forwarder_ebpf::pipeline::{self, Side, account};
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::verdict::{Event, Reason, Verdict};
use forwarder_ebpf::wire::ether;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;

use super::socket::{Receiver, Sender, Socket};
use crate::exceptions::thread::Inbox;
use crate::tables::memory::{Memory, Moment};
use crate::tap::Taps;

pub const BATCH: usize = 64;

/// Tries the pipeline for the common packet first, as XDP does.
#[inline(always)]
pub fn run_pipeline(
    tables: &Moment<'_>,
    frame: &mut Frame<'_>,
    meta: &mut Meta,
    side: Side,
    ifindex: u32,
) -> Verdict {
    #[inline(never)]
    fn general(
        tables: &Moment<'_>,
        frame: &mut Frame<'_>,
        meta: &mut Meta,
        side: Side,
        ifindex: u32,
    ) -> Verdict {
        pipeline::run(tables, frame, meta, side, ifindex)
    }
    let verdict = match side {
        Side::Fabric => common::run(tables, frame, meta, Side::Fabric, ifindex),
        Side::Guest => common::run(tables, frame, meta, Side::Guest, ifindex),
    };
    if verdict == Verdict::UNCOMMON { general(tables, frame, meta, side, ifindex) } else { verdict }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// Frames carry their port in a tag.
    Loop,
    Interface {
        ifindex: u32,
        fabric: bool,
    },
}

impl Origin {
    fn is(self, index: u32) -> bool {
        matches!(self, Self::Interface { ifindex, .. } if ifindex == index)
    }
}

pub enum Command {
    Add(Origin, Box<Socket>),
    Remove(u32),
}

pub struct Handle {
    commands: channel::Sender<Command>,
    bell: Arc<EventFd>,
}

impl Handle {
    pub fn send(&self, command: Command) {
        if self.commands.send(command).is_ok() {
            let _ = self.bell.write(1);
        }
    }
}

/// A worker that is pinned to `cpu` forwards; one that is not only passes exceptions on.
pub fn spawn(taps: Arc<Taps>, inbox: Inbox, lane: u32, cpu: Option<usize>) -> Result<Handle> {
    let (sender, commands) = channel::unbounded();
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
    let handle = Handle { commands: sender, bell: Arc::clone(&bell) };
    std::thread::Builder::new().name("vpe-worker".into()).spawn(move || {
        let mut set = CpuSet::new();
        if let Some(cpu) = cpu
            && let Err(error) =
                set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        {
            tracing::warn!(cpu, %error, "cannot pin a worker");
        }
        let forwarder = Forwarder {
            memory: &taps.memory,
            tables: taps.memory.at_this_moment(),
            taps: &taps,
            inbox,
            lane,
            engine: cpu.is_some(),
            senders: Vec::new(),
            meta: Meta::default(),
        };
        run(forwarder, &commands, &bell);
    })?;
    Ok(handle)
}

fn run(mut forwarder: Forwarder<'_>, commands: &channel::Receiver<Command>, bell: &EventFd) {
    let mut receivers: Vec<(Origin, Receiver)> = Vec::new();
    loop {
        for command in commands.try_iter() {
            match command {
                Command::Add(origin, socket) => {
                    receivers.push((origin, socket.receiver));
                    forwarder.senders.push((origin, socket.sender));
                }
                Command::Remove(ifindex) => {
                    receivers.retain(|(origin, _)| !origin.is(ifindex));
                    forwarder.senders.retain(|(origin, _)| !origin.is(ifindex));
                }
            }
        }

        let mut busy = false;
        let reading = forwarder.memory.read();
        forwarder.tables = forwarder.memory.at_this_moment();
        for (origin, receiver) in &mut receivers {
            busy |= receiver.receive(BATCH, |frame| forwarder.forward(*origin, frame));
        }
        drop(reading);
        let unsent =
            forwarder.senders.iter_mut().fold(false, |unsent, (_, sender)| sender.flush() | unsent);

        if !busy {
            let sockets = receivers.iter().map(|(_, receiver)| receiver.as_fd());
            let mut fds: Vec<PollFd<'_>> = sockets
                .chain([bell.as_fd()])
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
                .collect();
            let _ = poll(&mut fds, if unsent { PollTimeout::from(5u8) } else { PollTimeout::NONE });
            if fds.last().and_then(PollFd::any) == Some(true) {
                let _ = bell.read();
            }
        }
    }
}

struct Forwarder<'a> {
    memory: &'a Memory,
    tables: Moment<'a>,
    taps: &'a Taps,
    inbox: Inbox,
    lane: u32,
    /// Whether packets come here before the kernel has judged and rate-limited them.
    engine: bool,
    senders: Vec<(Origin, Sender)>,
    meta: Meta,
}

impl Forwarder<'_> {
    fn forward(&mut self, origin: Origin, mut frame: Frame<'_>) {
        let (ifindex, side) = match origin {
            Origin::Interface { ifindex, fabric } => {
                (ifindex, if fabric { Side::Fabric } else { Side::Guest })
            }
            Origin::Loop => {
                let Some(port) =
                    frame.pop_tag().ok().and_then(|index| self.memory.port(index.into()))
                else {
                    return;
                };
                (port.ifindex.get(), Side::of(port))
            }
        };
        let arrived = self.taps.is_on().then(|| frame.bytes().to_vec());
        let mut verdict =
            if self.engine { self.run(&mut frame, side, ifindex) } else { Verdict::DEFER };
        let hand_on = verdict == Verdict::DEFER
            || (verdict.is_exception()
                && account::allow_exception(self.memory, &mut self.meta, true));
        if hand_on {
            if self.inbox.offer(side, ifindex, frame.bytes()) {
                return;
            }
            if !self.engine {
                verdict = self.run(&mut frame, side, ifindex);
            }
            self.meta.note(Event::ExceptionLimited);
        }
        if let Some(arrived) = arrived.filter(|_| self.meta.events & Meta::TAPPED != 0) {
            self.taps.offer(&mut self.meta, verdict, Some(&arrived), frame.bytes());
        }
        if verdict == Verdict::SEND && self.send(&mut frame).is_none() {
            verdict = Reason::NoRoom.into();
        }
        account::count(self.memory, self.lane, &self.meta, verdict);
    }

    fn run(&mut self, frame: &mut Frame<'_>, side: Side, ifindex: u32) -> Verdict {
        let verdict = run_pipeline(&self.tables, frame, &mut self.meta, side, ifindex);
        self.meta.note(Event::WorkerPacket);
        // The tables changed after XDP took it for ours.
        if verdict == Verdict::HOST { Reason::UnknownPort.into() } else { verdict }
    }

    /// By our own socket on the interface, or else through the loop.
    fn send(&mut self, frame: &mut Frame<'_>) -> Option<()> {
        let port = self.memory.port(self.meta.out_port)?;
        let position = |wanted: &dyn Fn(Origin) -> bool| {
            self.senders.iter().position(|(origin, _)| wanted(*origin))
        };
        let (sender, tag) = match position(&|origin| origin.is(port.ifindex.get())) {
            Some(own) => (own, Some(port.vlan.get()).filter(|vlan| *vlan != 0)),
            None => (position(&|origin| origin == Origin::Loop)?, Some(self.meta.out_port as u16)),
        };
        if let Some(tag) = tag {
            frame.push_tag(ether::VLAN, tag).ok()?;
        }
        self.senders[sender].1.send(frame.bytes()).then_some(())
    }
}
