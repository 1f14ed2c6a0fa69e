use super::*;
use crate::bgp::session::Session;
use crate::bgp::wire::{self, Attributes, Codec, Labels, Membership, Message, Open, Restart};
use crate::state::bgp::Family;
use crate::testing::bgp::{announcement, attributes, message, target, vpn};

pub fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let next = || {
        Some(
            Codec::default()
                .decode(bytes.split_off(..wire::whole_message(bytes).unwrap()?)?)
                .unwrap(),
        )
    };
    std::iter::from_fn(next).collect()
}

pub fn end_of_rib(family: Family) -> Vec<u8> {
    let mut bytes = Vec::new();
    Update::end_of_rib(family, &mut bytes);
    bytes
}

pub fn agreement(id: IpAddr, families: &[Family]) -> Agreement {
    let (IpAddr::V4(id), families) = (id, families.iter().copied().collect()) else {
        panic!("{id} is no router ID")
    };
    let restart = Some(Restart { restarting: false, seconds: 120, families, forwarding: families });
    Agreement { id, families, codec: Codec::default(), restart, extended_next_hop: families }
}

/// What a peer has sent, as events.
pub fn events(bytes: &[u8]) -> Vec<Event> {
    let event = |message| match message {
        Message::Update(update) => Event::Update(update),
        Message::Refresh(Some(family)) => Event::Refresh(family),
        other => panic!("{other:?} is no event"),
    };
    messages(bytes).into_iter().map(event).collect()
}

const PEER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 254));

struct Rig {
    speaker: Speaker,
    now: Instant,
    connection: ConnectionId,
}

impl Rig {
    fn new(asn: u32) -> Self {
        let (id, now) = (Ipv4Addr::new(192, 0, 2, 1), Instant::now());
        let mut speaker = Speaker::new(Identity { asn: 65000, id, address: id.into() }, now);
        speaker.configure(
            [(
                PeerName::Address(PEER),
                Settings { asn, passive: false, max_prefixes: 3, trust_flowspec: false },
            )]
            .into(),
            now,
        );
        Self { speaker, now, connection: 0 }
    }

    fn tell(&mut self, events: Vec<Event>) {
        self.speaker.hear(
            News { peer: PeerName::Address(PEER), connection: self.connection, events },
            self.now,
        );
    }

    fn connect(&mut self, agreement: Agreement) {
        self.connection += 1;
        self.tell(vec![Event::Up(agreement)]);
    }

    fn announce(&mut self, prefixes: &[&str]) {
        for prefix in prefixes {
            self.tell(events(&announcement(
                vpn(prefix, "65000:1"),
                100,
                &attributes("192.0.2.2", &[]),
            )));
        }
    }

    fn lose(&mut self) {
        self.tell(vec![Event::Down(Ending::Lost("closed".into()))]);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.speaker.tick(self.now);
    }

    fn routes(&self) -> Vec<String> {
        self.speaker
            .rib
            .after(None)
            .filter(|(key, _)| key.peer != LOCAL)
            .map(|(key, _)| key.nlri.to_string())
            .collect()
    }

    fn sent(&mut self) -> Vec<Update> {
        let bytes = self.speaker.commands(self.now).into_iter().flat_map(|(_, command)| {
            if let Command::Send(bytes) = command { bytes } else { Vec::new() }
        });
        messages(&bytes.collect::<Vec<u8>>())
            .into_iter()
            .map(|message| if let Message::Update(update) = message { *update } else { panic!() })
            .collect()
    }

    fn sent_words(&mut self) -> Vec<String> {
        let words = |update: Update| {
            let announced = update
                .announced
                .into_iter()
                .flat_map(|(_, routes)| routes)
                .map(|route| format!("+{}", route.nlri));
            let withdrawn = update.withdrawn.into_iter().map(|route| format!("-{}", route.nlri));
            announced
                .chain(withdrawn)
                .chain(update.end_of_rib.map(|family| format!("end {family}")))
        };
        self.sent().into_iter().flat_map(words).collect()
    }
}

const P: &str = "10.0.2.0/24";
const Q: &str = "10.0.3.0/24";

fn restarted() -> Rig {
    let mut rig = Rig::new(65000);
    rig.connect(agreement(PEER, &[Family::Vpnv4]));
    rig.announce(&[P, Q]);
    rig.lose();
    rig.wait(119);
    assert_eq!(rig.routes(), [P, Q]);
    rig
}

#[test]
fn a_restarting_peers_routes_stay_until_its_end_of_rib_or_the_timer() {
    let mut rig = restarted();
    rig.connect(agreement(PEER, &[Family::Vpnv4]));
    rig.announce(&[P]);
    rig.wait(10);
    assert_eq!(rig.routes(), [P, Q]);
    rig.tell(events(&end_of_rib(Family::Vpnv4)));
    rig.wait(1000);
    assert_eq!(rig.routes(), [P]);

    let mut rig = restarted();
    rig.wait(1);
    assert_eq!(rig.routes(), [""; 0]);
}

#[test]
fn stale_routes_go_when_the_peer_has_lost_its_forwarding_state_or_fails_again() {
    let mut rig = restarted();
    let mut cold = agreement(PEER, &[Family::Vpnv4]);
    cold.restart.iter_mut().for_each(|restart| restart.forwarding = Families::default());
    rig.connect(cold);
    assert_eq!(rig.routes(), [""; 0]);

    let mut rig = restarted();
    rig.connect(agreement(PEER, &[Family::Vpnv4]));
    rig.announce(&[P]);
    rig.lose();
    assert_eq!(rig.routes(), [P]);
}

#[test]
fn a_notification_or_the_prefix_limit_takes_the_routes_at_once() {
    let mut rig = Rig::new(65000);
    rig.connect(agreement(PEER, &[Family::Vpnv4]));
    rig.announce(&[P, Q]);
    rig.tell(vec![Event::Down(Ending::Received(Notification::SHUTDOWN))]);
    assert_eq!(rig.routes(), [""; 0]);

    rig.connect(agreement(PEER, &[Family::Vpnv4]));
    rig.announce(&[P, Q, P, "10.0.4.0/24"]);
    assert_eq!(rig.routes().len(), 3);
    rig.announce(&["10.0.5.0/24", "10.0.6.0/24"]);
    assert_eq!(
        (rig.routes().len(), rig.speaker.commands(rig.now)),
        (0, vec![(2, Command::Close(Notification::TOO_MANY_PREFIXES))])
    );
}

#[test]
fn a_peer_gets_the_targets_that_it_asks_for_and_then_end_of_rib() {
    let mut rig = Rig::new(65000);
    for (prefix, own) in [(P, "65000:1"), (Q, "65001:1")] {
        rig.speaker.originate(
            vpn(prefix, "65000:1"),
            Some((attributes("192.0.2.1", &[target(own)]), Labels::mpls(100))),
        );
    }
    rig.speaker.subscribe(["65000:7".parse().unwrap()].into_iter());
    rig.connect(agreement(PEER, &[Family::Vpnv4, Family::RtConstraint]));
    assert_eq!(rig.sent_words(), ["+AS 65000 target 65000:7/96", "end rt-constraint"]);

    // Every target of AS 65000.
    let wanted = Nlri::Membership(Membership { bits: 64, asn: 65000, target: 0x0002_fde8 << 32 });
    rig.tell(events(
        &[
            announcement(wanted.clone(), 0, &attributes("192.0.2.254", &[])),
            end_of_rib(Family::RtConstraint),
        ]
        .concat(),
    ));
    assert_eq!(rig.sent_words(), ["+10.0.2.0/24", "end vpnv4"]);
    rig.tell(events(&message(5, &[0, 1, 0, 128])));
    assert_eq!(rig.sent_words(), ["+10.0.2.0/24"]);
    rig.tell(events(&crate::testing::bgp::withdrawal(wanted)));
    assert_eq!(rig.sent_words(), ["-10.0.2.0/24"]);
}

#[test]
fn another_as_gets_our_number_twice_in_place_of_local_preference() {
    let mut rig = Rig::new(65001);
    let standby =
        Attributes { local_pref: Some(99), ..attributes("192.0.2.1", &[target("65000:1")]) };
    rig.speaker.originate(vpn(P, "65000:1"), Some((standby.clone(), Labels::mpls(100))));
    rig.speaker.originate(
        vpn(Q, "65000:1"),
        Some((Attributes { communities: vec![0xffff_ff01], ..standby }, Labels::mpls(100))),
    );
    rig.connect(Agreement {
        codec: Codec { external: true, ..Codec::default() },
        ..agreement(PEER, &[Family::Vpnv4])
    });
    let announced: Vec<_> = rig.sent().into_iter().flat_map(|update| update.announced).collect();
    let [(sent, routes)] = &announced[..] else { panic!("{announced:?}") };
    assert_eq!(
        (sent.first_as(), sent.hops(), sent.local_pref, routes.len()),
        (Some(65000), 2, None, 1)
    );
}

#[test]
fn a_reflector_that_restarts_gets_our_routes_before_it_has_asked_again() {
    let (mut rig, families) = (Rig::new(65000), [Family::Vpnv4, Family::RtConstraint]);
    rig.speaker.originate(
        vpn(P, "65000:1"),
        Some((attributes("192.0.2.1", &[target("65000:1")]), Labels::mpls(100))),
    );
    rig.connect(agreement(PEER, &families));
    rig.tell(events(&announcement(
        Nlri::Membership(Membership { bits: 0, asn: 0, target: 0 }),
        0,
        &attributes("192.0.2.254", &[]),
    )));
    rig.lose();
    rig.connect(agreement(PEER, &families));
    rig.wait(30);
    assert_eq!(rig.sent_words(), ["+10.0.2.0/24", "end rt-constraint"]);
    rig.tell(events(&end_of_rib(Family::RtConstraint)));
    assert_eq!(rig.sent_words(), ["-10.0.2.0/24", "end vpnv4"]);
}

#[test]
fn our_restart_waits_for_the_peers_that_we_had_and_keeps_what_ports_announced() {
    let settings = Settings { asn: 65000, passive: true, max_prefixes: 3, trust_flowspec: false };
    let names = [
        PeerName::Address(PEER),
        PeerName::Address([192, 0, 2, 253].into()),
        PeerName::Port(Name::made("nat")),
    ];
    let saved = serde_json::json!({ "established": ["192.0.2.253"], "announced": { "nat": [["203.0.113.8/30", [0xffff_ff01_u32]]] } });
    for (memory, waits) in
        [(serde_json::from_value(saved).unwrap(), true), (Memory::default(), false)]
    {
        let mut rig = Rig::new(65000);
        rig.speaker.configure(names.clone().map(|name| (name, settings.clone())).into(), rig.now);
        rig.speaker.recall(&memory, rig.now + Duration::from_secs(120));
        rig.connect(agreement(PEER, &[Family::Vpnv4]));
        rig.tell(events(&end_of_rib(Family::Vpnv4)));
        rig.wait(100);
        assert_eq!(
            (rig.speaker.has_converged(rig.now, true), rig.routes().len()),
            (!waits, usize::from(waits))
        );
        rig.wait(20);
        assert_eq!(rig.routes(), [""; 0]);
    }
}

fn open(asn: u32, hold_time: u16, id: u8) -> Open {
    Open {
        families: [Family::Vpnv4].into_iter().collect(),
        four_byte_as: true,
        ..Open::bare(asn, hold_time, [192, 0, 2, id].into())
    }
}

#[test]
fn a_session_keeps_alive_at_a_third_of_the_shorter_hold_time_and_ends_at_all_of_it() {
    let (start, second) = (Instant::now(), Duration::from_secs(1));
    let mut session = Session::new(open(65000, 90, 1), 65000, start);
    let (bytes, mut input, mut events) =
        ([open(65000, 9, 2).encode(), wire::keepalive()].concat(), Vec::new(), Vec::new());
    for byte in bytes {
        input.push(byte);
        events.extend(session.receive(&mut input, start));
    }
    assert!(matches!(events[..], [Event::Opened(_), Event::Up(_)]));
    session.output.clear();
    assert_eq!(session.deadline(), Some(start + 3 * second));
    assert_eq!((session.tick(start + 3 * second), &session.output), (Ok(()), &wire::keepalive()));
    assert_eq!(session.tick(start + 9 * second), Err(Ending::Sent(Notification::HOLD_EXPIRED)));
}

#[test]
fn a_wrong_open_is_refused_with_its_reason() {
    let cases = [
        (open(65001, 90, 2).encode(), Notification::BAD_AS),
        (open(65000, 90, 1).encode(), Notification::BAD_IDENTIFIER),
        (open(65000, 2, 2).encode(), Notification::BAD_HOLD_TIME),
        (
            Open { families: [Family::Evpn].into_iter().collect(), ..open(65000, 90, 2) }.encode(),
            Notification::NO_COMMON_FAMILY,
        ),
        (wire::keepalive(), Notification::UNEXPECTED),
    ];
    for (mut bytes, notification) in cases {
        let mut session = Session::new(open(65000, 90, 1), 65000, Instant::now());
        assert_eq!(
            session.receive(&mut bytes, Instant::now()),
            [Event::Down(Ending::Sent(notification.clone()))]
        );
        assert!(session.output.ends_with(&notification.encode()));
    }
}
