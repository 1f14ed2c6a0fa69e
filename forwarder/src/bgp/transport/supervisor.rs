//! One peer's connections: making them, backing off, and choosing between two.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::connection::Connection;
use super::{Shared, Stream, Terms, lock, sockets};
use crate::bgp::session::{Agreement, Ending, Event};
use crate::bgp::speaker::{Command, ConnectionId, News, PeerName};
use crate::bgp::wire::{Notification, Open};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// After the prefix limit. A session that has lasted this long also resets the back-off.
const HOLD_DOWN: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 4;

/// The connection that has got past OPEN, if one has.
#[derive(Default)]
pub struct Seat(Mutex<Option<Holder>>);

struct Holder {
    connection: ConnectionId,
    outgoing: bool,
    established: Option<Instant>,
    restarts: bool,
    commands: mpsc::UnboundedSender<Command>,
}

impl Seat {
    /// Section 6.8 of RFC 4271, and section 4.2 of RFC 4724. Returns whether `new` may go on.
    pub fn claim(
        &self,
        new: &Connection,
        own: &Open,
        peer_asn: u32,
        agreement: &Agreement,
    ) -> bool {
        let mut seat = lock(&self.0);
        let wins = seat.as_ref().is_none_or(|old| match old.established {
            Some(since) => old.restarts && !new.outgoing && new.started > since,
            None if old.outgoing == new.outgoing => true,
            None => new.outgoing == ((own.id, own.asn) > (agreement.id, peer_asn)),
        });
        if wins {
            let restarts = agreement.restart.is_some();
            let holder = Holder {
                connection: new.id,
                outgoing: new.outgoing,
                established: None,
                restarts,
                commands: new.commands.clone(),
            };
            let _ = seat
                .replace(holder)
                .map(|old| old.commands.send(Command::Close(Notification::COLLISION)));
        }
        wins
    }

    /// Returns whether the connection still has the seat.
    pub fn establish(&self, connection: ConnectionId) -> bool {
        let mut seat = lock(&self.0);
        let holder = seat.as_mut().filter(|holder| holder.connection == connection);
        holder.map(|holder| holder.established = Some(Instant::now())).is_some()
    }

    pub fn leave(&self, connection: ConnectionId) {
        lock(&self.0).take_if(|holder| holder.connection == connection);
    }

    fn is_taken(&self) -> bool {
        lock(&self.0).is_some()
    }
}

/// Doubles `delay`. The wait is three quarters to all of what it was, so that two speakers do not
/// collide for ever.
fn back_off(delay: &mut Duration) -> Duration {
    let wait = std::mem::replace(delay, (2 * *delay).min(LAST_RETRY));
    wait.mul_f64(1.0 - f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 4.0)
}

/// Runs until `accepted` is closed.
pub async fn supervise(
    shared: Arc<Shared>,
    name: PeerName,
    terms: Terms,
    mut accepted: mpsc::Receiver<Box<dyn Stream>>,
) {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let (seat, mut running, mut closers) = (Arc::new(Seat::default()), JoinSet::new(), Vec::new());
    let active = terms.neighbor.clone().filter(|neighbor| !neighbor.passive);
    let (mut delay, mut next_attempt, mut held_until) =
        (FIRST_RETRY, Instant::now(), Instant::now());
    let (mut forwarding, mut dialling, mut dialled) = (shared.warm, JoinSet::new(), false);
    loop {
        let may_dial = active.is_some() && dialling.is_empty() && !dialled && !seat.is_taken();
        let (stream, outgoing) = tokio::select! {
            stream = accepted.recv() => match stream {
                None => break,
                Some(_) if Instant::now() < held_until || running.len() >= MAX_CONNECTIONS => continue,
                Some(stream) => (stream, false),
            },
            () = tokio::time::sleep_until(next_attempt.max(held_until).into()), if may_dial => {
                if let Some(neighbor) = active.clone().filter(|_| !seat.is_taken()) {
                    dialling.spawn(async move { sockets::connect(&neighbor).await });
                }
                continue;
            }
            Some(Ok(outcome)) = dialling.join_next() => match outcome {
                Ok(_) if seat.is_taken() => continue,
                Ok(stream) => (Box::new(stream) as Box<dyn Stream>, true),
                Err(error) => {
                    next_attempt = Instant::now() + back_off(&mut delay);
                    let events = vec![Event::Down(Ending::Lost(format!("cannot connect: {error}")))];
                    let _ = shared.news.try_send(News { peer: name.clone(), connection: 0, events });
                    continue;
                }
            },
            Some(Ok(outcome)) = running.join_next() => {
                let super::connection::Outcome { outgoing, lasted, over_limit } = outcome;
                dialled &= !outgoing;
                forwarding |= lasted.is_some();
                if lasted.is_some_and(|lasted| lasted >= HOLD_DOWN) {
                    delay = FIRST_RETRY;
                }
                if over_limit {
                    held_until = Instant::now() + HOLD_DOWN;
                }
                next_attempt = Instant::now() + back_off(&mut delay);
                continue;
            }
        };
        let mut open = terms.open.clone();
        if let Some(restart) = &mut open.restart {
            restart.restarting = shared.restarting.load(Ordering::Relaxed);
            if forwarding || seat.is_taken() {
                restart.forwarding = restart.families;
            }
        }
        let (commands, orders) = mpsc::unbounded_channel();
        closers.retain(|closer: &mpsc::UnboundedSender<Command>| !closer.is_closed());
        closers.push(commands.clone());
        dialled |= outgoing;
        let connection = Connection {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            outgoing,
            started: Instant::now(),
            commands,
            peer: name.clone(),
            seat: Arc::clone(&seat),
            shared: Arc::clone(&shared),
        };
        running.spawn(connection.run(stream, open, terms.peer_asn, orders));
    }
    closers.iter().for_each(|closer| drop(closer.send(Command::Close(Notification::REMOVED))));
    running.join_all().await;
}

#[test]
fn the_wait_between_attempts_doubles_up_to_a_limit() {
    let mut delay = FIRST_RETRY;
    for most in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0] {
        let wait = back_off(&mut delay).as_secs_f64();
        assert!((0.749 * most..=most).contains(&wait), "{wait} for {most}");
    }
}
