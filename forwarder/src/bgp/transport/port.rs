//! TCP for a peer behind a port. It runs in this process, because a guest's packets never reach
//! the host's stack.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{HardwareAddress, IpCidr};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc;

use super::{Shared, Stream, lock};
use crate::bgp::wire::Reader;
use crate::state::bgp::PORT;
use crate::state::types::Name;

const BUFFER: usize = 32 << 10;
/// One that listens, one in use, and one that a restarted peer has left behind.
const MAX_SOCKETS: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Queues {
    received: VecDeque<Vec<u8>>,
    sent: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sending<'a>(&'a mut Vec<Vec<u8>>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut packet = vec![0; len];
        let result = write(&mut packet);
        self.0.push(packet);
        result
    }
}

impl phy::Device for Queues {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received, Sending<'_>)> {
        Some((Received(self.received.pop_front()?), Sending(&mut self.sent)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.sent))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, 1280);
        capabilities
    }
}

struct Stack {
    queues: Queues,
    interface: Interface,
    sockets: SocketSet<'static>,
    /// Each socket, and its end of the pipe to the session once it has one.
    pipes: Vec<(SocketHandle, Option<DuplexStream>)>,
}

/// Moves what it can between a socket and its session. Returns whether anything moved.
fn pump(
    socket: &mut Socket<'_>,
    mut pipe: Pin<&mut DuplexStream>,
    context: &mut Context<'_>,
) -> bool {
    let inwards = socket.recv(|bytes| match bytes {
        [] => (0, false),
        bytes => match pipe.as_mut().poll_write(context, bytes) {
            Poll::Ready(written) => (written.unwrap_or(bytes.len()), true),
            Poll::Pending => (0, false),
        },
    });
    if inwards.is_err() {
        let _ = pipe.as_mut().poll_shutdown(context);
    }
    let outwards = socket.send(|room| {
        let (full, mut buffer) = (room.is_empty(), ReadBuf::new(room));
        let ready = !full && pipe.as_mut().poll_read(context, &mut buffer).is_ready();
        (buffer.filled().len(), ready.then_some(buffer.filled().len()))
    });
    if outwards == Ok(Some(0)) {
        socket.close();
    }
    inwards == Ok(true) || matches!(outwards, Ok(Some(_)))
}

impl Stack {
    /// The pipeline has checked that the destination is a gateway, so we answer as that address.
    fn receive(&mut self, packet: Vec<u8>) {
        let (offset, len) =
            if packet.first().is_some_and(|first| first >> 4 == 6) { (24, 16) } else { (16, 4) };
        let Some(own) = packet.get(offset..).and_then(|rest| Reader(rest).address(len)) else {
            return;
        };
        self.interface.update_ip_addrs(|addresses| {
            addresses
                .retain(|other| std::net::IpAddr::from(other.address()).is_ipv6() != own.is_ipv6());
            let _ = addresses.push(IpCidr::new(own.into(), 8 * len as u8));
        });
        self.queues.received.push_back(packet);
    }

    /// Returns whether it should run again at once.
    fn turn(&mut self, context: &mut Context<'_>, accept: impl Fn(DuplexStream)) -> bool {
        let listening = self
            .pipes
            .iter()
            .any(|(handle, _)| self.sockets.get::<Socket<'_>>(*handle).is_listening());
        if !listening && self.pipes.len() < MAX_SOCKETS {
            let mut socket =
                Socket::new(SocketBuffer::new(vec![0; BUFFER]), SocketBuffer::new(vec![0; BUFFER]));
            socket.set_timeout(Some(TIMEOUT));
            socket.set_keep_alive(Some(TIMEOUT / 3));
            socket.set_nagle_enabled(false);
            self.pipes.extend(socket.listen(PORT).ok().map(|()| (self.sockets.add(socket), None)));
        }
        self.interface.poll(Instant::now(), &mut self.queues, &mut self.sockets);
        let mut busy = false;
        self.pipes.retain_mut(|(handle, pipe)| {
            let socket = self.sockets.get_mut::<Socket<'_>>(*handle);
            if pipe.is_none() && socket.may_send() {
                let (ours, theirs) = tokio::io::duplex(BUFFER);
                accept(theirs);
                *pipe = Some(ours);
            }
            busy |= pipe.as_mut().is_some_and(|pipe| pump(socket, Pin::new(pipe), context));
            let over = matches!(socket.state(), State::Closed | State::TimeWait);
            if over {
                self.sockets.remove(*handle);
            }
            !over
        });
        busy
    }
}

/// Runs until the port's entry leaves [`Shared::ports`].
pub async fn serve(shared: Arc<Shared>, port: Name, accepted: mpsc::WeakSender<Box<dyn Stream>>) {
    let (sender, mut segments) = mpsc::channel(256);
    lock(&shared.ports).insert(port.clone(), sender);
    let (mut config, mut queues) = (Config::new(HardwareAddress::Ip), Queues::default());
    config.random_seed = getrandom::u64().unwrap_or_default();
    let interface = Interface::new(config, &mut queues, Instant::now());
    let mut stack =
        Stack { queues, interface, sockets: SocketSet::new(Vec::new()), pipes: Vec::new() };
    let mut timer = pin!(tokio::time::sleep(std::time::Duration::ZERO));
    let accept =
        |stream| drop(accepted.upgrade().map(|accepted| accepted.try_send(Box::new(stream))));
    std::future::poll_fn(|context| {
        let mut busy = match segments.poll_recv(context) {
            Poll::Ready(None) => return Poll::Ready(()),
            Poll::Ready(Some(packet)) => {
                stack.receive(packet);
                true
            }
            Poll::Pending => false,
        };
        busy |= stack.turn(context, accept);
        stack.queues.sent.drain(..).for_each(|packet| (shared.port_sender)(&port, packet));
        if let Some(delay) = stack.interface.poll_delay(Instant::now(), &stack.sockets) {
            timer.as_mut().reset(tokio::time::Instant::now() + delay.into());
            busy |= timer.as_mut().poll(context).is_ready();
        }
        if busy {
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await;
}
