//! One BFD session in asynchronous mode (RFC 5880), without I/O or a clock.

use std::time::{Duration, Instant};

use forwarder_ebpf::hash::mix;
use forwarder_ebpf::pipeline::echo::MAGIC;

const LEN: usize = 24;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATION: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;
/// Section 6.8.3: no faster than this while the session is not up.
const SLOW: Duration = Duration::from_secs(1);

const TIME_EXPIRED: u8 = 1;
const NEIGHBOUR_SIGNALLED: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    AdminDown,
    Down,
    Init,
    Up,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timers {
    pub interval: Duration,
    pub multiplier: u8,
}

/// A control packet that has passed the checks of section 6.8.6 which need no session.
#[derive(Clone, Copy)]
pub struct Control {
    state: State,
    flags: u8,
    multiplier: u8,
    sender: u32,
    receiver: u32,
    sends_every: Duration,
    accepts_every: Duration,
}

impl Control {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (words, _) = bytes.first_chunk::<LEN>()?.as_chunks::<4>();
        let ([version, flags, multiplier, len], word) =
            (words[0], |n: usize| u32::from_be_bytes(words[n]));
        let state =
            [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)];
        let valid = version >> 5 == 1
            && (LEN..=bytes.len()).contains(&len.into())
            && multiplier != 0
            && flags & (MULTIPOINT | AUTHENTICATION) == 0
            && word(1) != 0
            && (word(2) != 0 || matches!(state, State::Down | State::AdminDown));
        let time = |n| Duration::from_micros(word(n).into());
        valid.then(|| Self {
            state,
            flags,
            multiplier,
            sender: word(1),
            receiver: word(2),
            sends_every: time(3),
            accepts_every: time(4),
        })
    }
}

pub struct Session {
    pub state: State,
    /// It was up and went down, and only echoes can now show that the peer forwards.
    pub failed: bool,
    /// The peer has stopped on purpose. If its datapath answers, that is watched instead.
    away: bool,
    /// Until when the peer's datapath counts as forwarding, because it has sent an echo back.
    echoed: Option<Instant>,
    /// Set while it is up or has failed. Each packet from the peer puts it off.
    next_echo: Option<Instant>,
    timers: Timers,
    discriminator: u32,
    diagnostic: u8,
    peer: Option<Control>,
    /// When the peer counts as silent.
    detection: Option<Instant>,
    next_send: Instant,
    /// The peer has yet to confirm our intervals, or waits for us to confirm its own.
    polling: bool,
    owes_final: bool,
    jitter: u64,
}

impl Session {
    pub fn new(timers: Timers, random: u64, now: Instant) -> Self {
        Self {
            state: State::Down,
            failed: false,
            away: false,
            echoed: None,
            next_echo: None,
            timers,
            discriminator: random as u32 | 1,
            diagnostic: 0,
            peer: None,
            detection: None,
            next_send: now,
            polling: false,
            owes_final: false,
            jitter: random,
        }
    }

    pub fn presume_failed(&mut self, now: Instant) {
        (self.failed, self.next_echo) = (true, Some(now));
    }

    /// Neither the peer's agent nor its datapath answers.
    pub fn is_dead(&self) -> bool {
        self.failed && self.echoed.is_none()
    }

    fn patience(&self) -> Duration {
        self.timers.interval * self.timers.multiplier.max(2).into()
    }

    pub fn echo(&self) -> Vec<u8> {
        [&MAGIC.to_be_bytes()[..], &self.discriminator.to_be_bytes()].concat()
    }

    pub fn receive_echo(&mut self, now: Instant) {
        (self.echoed, self.failed) = (Some(now + self.patience()), self.failed || self.away);
        self.next_echo = self.next_echo.map(|next| next.min(now + self.timers.interval / 2));
    }

    /// Whether to send an echo now.
    pub fn poll_echo(&mut self, now: Instant) -> bool {
        self.echoed.take_if(|until| now >= *until);
        let due = self.next_echo.take_if(|next| now >= *next).is_some()
            && (self.failed || self.state == State::Up || self.away && self.hears_peer());
        if due {
            self.next_echo =
                Some(now + if self.is_dead() { SLOW } else { self.timers.interval / 2 });
        }
        due
    }

    pub fn hears_peer(&self) -> bool {
        self.detection.is_some()
    }

    fn enter(&mut self, state: State, diagnostic: u8, now: Instant) {
        // Coming up shortens our interval, which section 6.8.3 wants confirmed.
        (self.state, self.diagnostic, self.polling, self.next_send) =
            (state, diagnostic, state == State::Up, now);
        if state == State::Up {
            (self.failed, self.away, self.echoed, self.next_echo) =
                (false, false, None, Some(now + self.timers.interval));
        }
    }

    pub fn receive(&mut self, packet: Control, now: Instant) {
        if (packet.receiver != 0 && packet.receiver != self.discriminator)
            || self.state == State::AdminDown
        {
            return;
        }
        self.peer = Some(packet);
        self.polling &= packet.flags & FINAL == 0;
        self.owes_final |= packet.flags & POLL != 0;
        self.detection =
            Some(now + packet.sends_every.max(self.timers.interval) * packet.multiplier.into());
        self.next_send = self.next_send.min(now + self.interval());
        if !self.failed {
            self.next_echo = Some(now + packet.sends_every.max(self.timers.interval));
        }
        match (self.state, packet.state) {
            (state, State::AdminDown) => {
                if state != State::Down {
                    self.enter(State::Down, NEIGHBOUR_SIGNALLED, now);
                }
                // RFC 5882, section 3.2: this says nothing about forwarding.
                (self.failed, self.away, self.next_echo) = (false, true, Some(now));
            }
            (State::Down, State::Down) => self.enter(State::Init, 0, now),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, 0, now)
            }
            (State::Up, State::Down) => {
                self.enter(State::Down, NEIGHBOUR_SIGNALLED, now);
                self.presume_failed(now);
                // A peer that no longer knows us has restarted, and its datapath gets time to answer.
                if packet.receiver == 0 {
                    self.receive_echo(now);
                }
            }
            _ => {}
        }
    }

    pub fn shut_down(&mut self, now: Instant) {
        self.enter(State::AdminDown, ADMINISTRATIVELY_DOWN, now);
    }

    fn desired(&self) -> Duration {
        if self.state == State::Up { self.timers.interval } else { self.timers.interval.max(SLOW) }
    }

    fn interval(&self) -> Duration {
        self.desired().max(self.peer.map_or(Duration::ZERO, |peer| peer.accepts_every))
    }

    /// When [`Self::poll`] or [`Self::poll_echo`] next has something to do.
    pub fn deadline(&self) -> Instant {
        [self.detection, self.echoed, self.next_echo]
            .into_iter()
            .flatten()
            .fold(self.next_send, Instant::min)
    }

    /// A packet to send. Call it until there is none.
    pub fn poll(&mut self, now: Instant) -> Option<[u8; LEN]> {
        if self.detection.take_if(|detection| now >= *detection).is_some() {
            self.peer = None;
            if matches!(self.state, State::Init | State::Up) {
                self.failed |= self.state == State::Up;
                self.enter(State::Down, TIME_EXPIRED, now);
            }
        }
        if std::mem::take(&mut self.owes_final) {
            return Some(self.packet(FINAL));
        }
        if now < self.next_send {
            return None;
        }
        // Section 6.8.7: between 75 and 90 percent of the interval.
        self.jitter = mix(self.jitter.wrapping_add(1));
        self.next_send = now + self.interval() * (75 + (self.jitter % 16) as u32) / 100;
        let demand = |peer: Control| {
            peer.flags & DEMAND != 0 && peer.state == State::Up && self.state == State::Up
        };
        let unwanted = self
            .peer
            .is_some_and(|peer| peer.accepts_every.is_zero() || (demand(peer) && !self.polling));
        (!unwanted).then(|| self.packet(if self.polling { POLL } else { 0 }))
    }

    fn packet(&self, flags: u8) -> [u8; LEN] {
        let head = u32::from_be_bytes([
            1 << 5 | self.diagnostic,
            (self.state as u8) << 6 | flags,
            self.timers.multiplier,
            LEN as u8,
        ]);
        let (peer, micros) =
            (self.peer.map_or(0, |peer| peer.sender), |time: Duration| time.as_micros() as u32);
        let words = [
            head,
            self.discriminator,
            peer,
            micros(self.desired()),
            micros(self.timers.interval),
            0,
        ];
        let mut packet = [0; LEN];
        packet.copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        packet
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMERS: Timers = Timers { interval: Duration::from_millis(150), multiplier: 4 };

    struct Pair {
        ends: [Session; 2],
        now: Instant,
    }

    impl Pair {
        fn up() -> Self {
            let now = Instant::now();
            let mut pair =
                Self { ends: [2, 4].map(|random| Session::new(TIMERS, random, now)), now };
            pair.run(50, [true; 2]);
            assert!(pair.ends.iter().all(|end| end.state == State::Up && !end.polling));
            pair
        }

        /// `heard` says whose packets arrive.
        fn run(&mut self, milliseconds: u32, heard: [bool; 2]) {
            for from in (0..milliseconds).flat_map(|_| [0, 1]) {
                self.now += Duration::from_micros(500);
                while let Some(packet) = self.ends[from].poll(self.now) {
                    if heard[from] {
                        self.ends[1 - from].receive(Control::parse(&packet).unwrap(), self.now);
                    }
                }
            }
        }
    }

    #[test]
    fn silence_in_one_direction_fails_both_ends_after_the_detection_time() {
        let mut pair = Pair::up();
        pair.run(10_000, [true; 2]);
        pair.run(450, [true, false]);
        assert!(pair.ends.iter().all(|end| !end.failed));
        pair.run(160, [true, false]);
        assert!(pair.ends.iter().all(|end| end.failed));
        pair.run(2000, [true; 2]);
        assert!(pair.ends.iter().all(|end| end.state == State::Up && !end.failed));
    }

    #[test]
    fn a_peer_that_shuts_down_or_never_answers_has_not_failed() {
        let mut pair = Pair::up();
        pair.ends[0].shut_down(pair.now);
        pair.run(1, [true; 2]);
        pair.run(10_000, [false; 2]);
        assert_eq!((pair.ends[1].state, pair.ends[1].failed), (State::Down, false));
    }

    #[test]
    fn invalid_packets_are_refused() {
        let good = Pair::up().ends[0].packet(0);
        assert!(Control::parse(&good).is_some() && Control::parse(&good[..23]).is_none());
        for (at, value) in
            [(0, 0x40), (1, 0xc1), (1, 0xc4), (2, 0), (3, 23), (3, 25), (7, 0), (11, 0)]
        {
            let mut packet = good;
            packet[at] = value;
            assert!(Control::parse(&packet).is_none(), "byte {at}");
        }
    }
}
