//! Moves one session's bytes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep_until, timeout};

use super::supervisor::Seat;
use super::{Shared, Stream, lock};
use crate::bgp::session::{Ending, Event, Session};
use crate::bgp::speaker::{Command, ConnectionId, News, PeerName};
use crate::bgp::wire::{Notification, Open};

const READ: usize = 64 << 10;
/// A peer that reads nothing for this long is given up (RFC 9687).
const SEND_HOLD: Duration = Duration::from_secs(480);
/// Bytes that may wait for a peer that reads slowly.
const MAX_BACKLOG: usize = 128 << 20;
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Connection {
    pub id: ConnectionId,
    pub outgoing: bool,
    pub started: Instant,
    pub commands: mpsc::UnboundedSender<Command>,
    pub peer: PeerName,
    pub seat: Arc<Seat>,
    pub shared: Arc<Shared>,
}

pub struct Outcome {
    pub outgoing: bool,
    /// How long it was established, if it ever was.
    pub lasted: Option<Duration>,
    pub over_limit: bool,
}

/// A session, and what is on its way in and out.
struct Exchange {
    session: Session,
    own: Open,
    peer_asn: u32,
    input: Vec<u8>,
    /// How much of the session's output has gone, and when some last did.
    written: usize,
    progress: Instant,
    /// For the speaker. Nothing more is read until it has taken them.
    events: Vec<Event>,
    established: Option<Instant>,
}

impl Connection {
    fn news(&self, events: Vec<Event>) -> News {
        News { peer: self.peer.clone(), connection: self.id, events }
    }

    pub async fn run(
        self,
        mut stream: Box<dyn Stream>,
        own: Open,
        peer_asn: u32,
        mut orders: mpsc::UnboundedReceiver<Command>,
    ) -> Outcome {
        lock(&self.shared.connections).insert(self.id, self.commands.clone());
        let (session, progress) = (Session::new(own.clone(), peer_asn, self.started), self.started);
        let mut exchange = Exchange {
            session,
            own,
            peer_asn,
            input: Vec::new(),
            written: 0,
            progress,
            events: Vec::new(),
            established: None,
        };
        let ending = self.converse(&mut stream, &mut exchange, &mut orders).await;
        self.seat.leave(self.id);
        let over_limit = ending == Ending::Sent(Notification::TOO_MANY_PREFIXES);
        let farewell = matches!(ending, Ending::Sent(_));
        // The loser of a collision is no news, and a session that the peer has replaced is a restart.
        match ending {
            Ending::Sent(ref lost) | Ending::Received(ref lost)
                if (lost.code, lost.subcode) == (6, 7) =>
            {
                exchange.events.extend(
                    exchange
                        .established
                        .map(|_| Event::Down(Ending::Lost("the peer connected again".into()))),
                );
            }
            ending => exchange.events.push(Event::Down(ending)),
        }
        let closing = async {
            if farewell
                && stream.write_all(&exchange.session.output[exchange.written..]).await.is_ok()
            {
                // Closing with bytes unread would reset the connection, and could lose the notification.
                let _ = stream.shutdown().await;
                let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
            }
        };
        let _ = tokio::join!(
            timeout(FAREWELL, closing),
            self.shared.news.send(self.news(exchange.events))
        );
        lock(&self.shared.connections).remove(&self.id);
        Outcome {
            outgoing: self.outgoing,
            lasted: exchange.established.map(|since| since.elapsed()),
            over_limit,
        }
    }

    async fn converse(
        &self,
        stream: &mut Box<dyn Stream>,
        exchange: &mut Exchange,
        orders: &mut mpsc::UnboundedReceiver<Command>,
    ) -> Ending {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let lost = |error: std::io::Error| Ending::Lost(format!("the connection failed: {error}"));
        loop {
            let (sending, blocked) =
                (!exchange.session.output.is_empty(), !exchange.events.is_empty());
            if !sending {
                exchange.progress = Instant::now();
            }
            exchange.input.reserve(if exchange.established.is_some() { READ } else { 4096 });
            let deadline =
                exchange.session.deadline().unwrap_or_else(|| Instant::now() + SEND_HOLD);
            let step = tokio::select! {
                // What has arrived is read before the hold timer is looked at.
                biased;
                Some(order) = orders.recv() => match order {
                    Command::Send(_) if exchange.session.output.len() > MAX_BACKLOG => Err(exchange.session.end(Notification::OUT_OF_RESOURCES)),
                    Command::Send(bytes) => {
                        exchange.session.output.extend(bytes);
                        Ok(())
                    }
                    Command::Close(notification) => Err(exchange.session.end(notification)),
                },
                written = writer.write(&exchange.session.output[exchange.written..]), if sending => {
                    written.map(|len| exchange.advance(len)).map_err(lost)
                }
                permit = self.shared.news.reserve(), if blocked => {
                    permit.map(|permit| permit.send(self.news(std::mem::take(&mut exchange.events)))).map_err(|_| Ending::Lost("stopping".into()))
                }
                read = reader.read_buf(&mut exchange.input), if !blocked => match read {
                    Ok(0) => Err(Ending::Lost("the peer closed the connection".into())),
                    Ok(_) => self.digest(exchange),
                    Err(error) => Err(lost(error)),
                },
                () = sleep_until(deadline.into()) => Ok(()),
            };
            let now = Instant::now();
            if blocked {
                exchange.session.excuse(now);
            }
            if let Err(ending) = step.and_then(|()| exchange.session.tick(now)) {
                return ending;
            } else if sending && now > exchange.progress + SEND_HOLD {
                return exchange.session.end(Notification::SEND_HOLD_EXPIRED);
            }
        }
    }

    fn digest(&self, exchange: &mut Exchange) -> Result<(), Ending> {
        loop {
            let events = exchange.session.receive(&mut exchange.input, Instant::now());
            if events.is_empty() {
                return Ok(());
            }
            for event in events {
                match event {
                    Event::Down(ending) => return Err(ending),
                    Event::Opened(agreement)
                        if self.seat.claim(self, &exchange.own, exchange.peer_asn, &agreement) =>
                    {
                        exchange.session.keep_alive(Instant::now());
                    }
                    Event::Up(_) if self.seat.establish(self.id) => {
                        exchange.established = Some(Instant::now());
                        exchange.events.push(event);
                    }
                    Event::Opened(_) | Event::Up(_) => {
                        return Err(exchange.session.end(Notification::COLLISION));
                    }
                    event => exchange.events.push(event),
                }
            }
        }
    }
}

impl Exchange {
    fn advance(&mut self, len: usize) {
        (self.written, self.progress) = (self.written + len, Instant::now());
        if self.written == self.session.output.len() {
            (self.written, self.session.output) = (0, Vec::new());
        }
    }
}
