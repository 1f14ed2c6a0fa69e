//! One connection's state machine (RFC 4271, section 8), from OpenSent on.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use super::wire::{self, Codec, Message, Notification, Open, Restart, Update};
use crate::state::bgp::{Families, Family};

/// How long a peer may take to send its OPEN.
const OPEN_WAIT: Duration = Duration::from_secs(30);

/// What both OPENs come to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Agreement {
    pub id: Ipv4Addr,
    pub families: Families,
    pub codec: Codec,
    /// The peer's, if both sides offer it.
    pub restart: Option<Restart>,
    /// The IPv4 families in which it takes an IPv6 next hop.
    pub extended_next_hop: Families,
}

#[derive(Debug, PartialEq)]
pub enum Ending {
    Sent(Notification),
    Received(Notification),
    /// The connection ended, or never began, without a word.
    Lost(String),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent(notification) => write!(f, "we ended it: {notification}"),
            Self::Received(notification) => write!(f, "the peer ended it: {notification}"),
            Self::Lost(cause) => f.write_str(cause),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Event {
    /// The peer's OPEN is acceptable. Collisions are settled now.
    Opened(Agreement),
    Up(Agreement),
    Update(Box<Update>),
    Refresh(Family),
    Down(Ending),
}

#[derive(Clone, Copy)]
enum State {
    OpenSent,
    OpenConfirm(Agreement),
    Established(Agreement),
}

pub struct Session {
    own: Open,
    peer_asn: u32,
    state: State,
    /// `None` if the peer has asked for no keepalives.
    hold_time: Option<Duration>,
    heard: Instant,
    spoke: Instant,
    /// Whole messages that are to be sent.
    pub output: Vec<u8>,
}

impl Session {
    pub fn new(own: Open, peer_asn: u32, now: Instant) -> Self {
        let output = own.encode();
        Self {
            own,
            peer_asn,
            state: State::OpenSent,
            hold_time: Some(OPEN_WAIT),
            heard: now,
            spoke: now,
            output,
        }
    }

    /// Sends the notification.
    pub fn end(&mut self, notification: Notification) -> Ending {
        self.output.extend(notification.encode());
        Ending::Sent(notification)
    }

    /// Takes the whole messages from the start of `input`. [`Event::Down`] is the last event.
    pub fn receive(&mut self, input: &mut Vec<u8>, now: Instant) -> Vec<Event> {
        let (mut events, mut rest) = (Vec::new(), &input[..]);
        loop {
            let step = match wire::whole_message(rest) {
                Ok(None) => break,
                Ok(Some(len)) => self.step(rest.split_off(..len).unwrap_or_default(), now),
                Err(notification) => Err(notification),
            };
            events.extend(
                step.unwrap_or_else(|notification| Some(Event::Down(self.end(notification)))),
            );
            // The caller must settle a collision before the session can come up.
            if matches!(events.last(), Some(Event::Down(_) | Event::Opened(_))) {
                break;
            }
        }
        input.drain(..input.len() - rest.len());
        events
    }

    fn step(&mut self, bytes: &[u8], now: Instant) -> Result<Option<Event>, Notification> {
        self.heard = now;
        let codec = if let State::Established(agreement) = self.state {
            agreement.codec
        } else {
            Codec::default()
        };
        Ok(match (self.state, codec.decode(bytes)?) {
            (_, Message::Notification(notification)) => {
                Some(Event::Down(Ending::Received(notification)))
            }
            (State::OpenSent, Message::Open(open)) => {
                let agreement = self.agree(&open)?;
                let seconds = open.hold_time.min(self.own.hold_time);
                self.hold_time = (seconds != 0).then(|| Duration::from_secs(seconds.into()));
                self.state = State::OpenConfirm(agreement);
                Some(Event::Opened(agreement))
            }
            (State::OpenConfirm(agreement), Message::Keepalive) => {
                self.state = State::Established(agreement);
                Some(Event::Up(agreement))
            }
            (State::Established(_), Message::Keepalive | Message::Refresh(None)) => None,
            (State::Established(_), Message::Update(update)) => Some(Event::Update(update)),
            (State::Established(_), Message::Refresh(Some(family))) => Some(Event::Refresh(family)),
            _ => return Err(Notification::UNEXPECTED),
        })
    }

    fn agree(&self, open: &Open) -> Result<Agreement, Notification> {
        let (own, families) = (&self.own, self.own.families.and(open.families));
        let external = open.asn != own.asn;
        if open.asn != self.peer_asn {
            Err(Notification::BAD_AS)
        } else if open.id.is_unspecified() || (open.id == own.id && !external) {
            Err(Notification::BAD_IDENTIFIER)
        } else if matches!(open.hold_time, 1 | 2) {
            Err(Notification::BAD_HOLD_TIME)
        } else if families.is_empty() {
            Err(Notification::NO_COMMON_FAMILY)
        } else {
            Ok(Agreement {
                id: open.id,
                families,
                codec: Codec {
                    four_byte_as: open.four_byte_as,
                    external,
                    add_path: own.receives_paths.and(open.sends_paths),
                },
                restart: own.restart.and(open.restart),
                extended_next_hop: open.extended_next_hop,
            })
        }
    }

    pub fn keep_alive(&mut self, now: Instant) {
        self.output.extend(wire::keepalive());
        self.spoke = now;
    }

    /// The peer is not to blame for the time in which we were too busy to read.
    pub fn excuse(&mut self, now: Instant) {
        self.heard = now;
    }

    fn next_keepalive(&self) -> Option<Instant> {
        Some(self.spoke + self.hold_time? / 3).filter(|_| !matches!(self.state, State::OpenSent))
    }

    /// When [`Self::tick`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.next_keepalive().into_iter().chain(self.hold_time.map(|time| self.heard + time)).min()
    }

    pub fn tick(&mut self, now: Instant) -> Result<(), Ending> {
        if self.hold_time.is_some_and(|time| now >= self.heard + time) {
            return Err(self.end(Notification::HOLD_EXPIRED));
        }
        if self.next_keepalive().is_some_and(|due| now >= due) {
            self.keep_alive(now);
        }
        Ok(())
    }
}
