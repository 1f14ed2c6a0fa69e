//! What the agent does with the packets that the pipeline leaves to it.

use std::time::{Duration, Instant};

use dhcproto::{Decodable, Encodable, v4, v6};
use proptest::prelude::*;

use super::*;
use crate::exceptions::{Directory, Exceptions};
use crate::tables::counters;
use crate::testing::packets::{Ip, with_ipv4_options};
use crate::testing::seeded;

struct Agent {
    host: Host,
    exceptions: Exceptions,
    start: Instant,
}

impl Agent {
    fn new(text: &str) -> Self {
        let host = Host::new(text);
        let mut exceptions = Exceptions::new(Arc::clone(host.dataplane.memory()), 0);
        exceptions.set_directory(Directory::new(&host.dataplane), &mut |_, _| {});
        Self { host, exceptions, start: Instant::now() }
    }

    /// The port and frame of everything that leaves as a result.
    fn receive(&mut self, interface: &str, frame: &[u8]) -> Vec<(String, Vec<u8>)> {
        let (mut sent, (side, ifindex)) = (Vec::new(), self.host.arrival(interface));
        let out = &mut |port, frame: &[u8]| sent.push((self.host.port_name(port), frame.to_vec()));
        self.exceptions.receive(side, ifindex, frame, self.start, out);
        self.exceptions.release_held(self.start, out);
        sent
    }

    /// The IP packets that go back to the guest.
    fn answers(&mut self, packet: &[u8]) -> Vec<Vec<u8>> {
        let sent = self.receive("tap0", &from_guest(packet));
        assert!(sent.iter().all(|(port, _)| port == "tap0"), "{sent:?}");
        sent.into_iter().map(|(_, frame)| frame[14..].to_vec()).collect()
    }
}

#[test]
fn too_big_gives_the_exact_figure_for_each_encapsulation() {
    let mut agent = Agent::new(fixtures::HOST);
    for (to, mtu) in [
        ("10.0.2.2", 1468),
        ("10.0.3.2", 1472),
        ("10.0.4.2", 1448),
        ("10.0.5.2", 1452),
        ("10.0.6.2", 1450),
    ] {
        let packet = ip("10.0.1.2", to).sized(mtu + 1);
        assert_eq!(
            agent.answers(&packet),
            [ip("10.0.1.1", "10.0.1.2").icmp(3, 4, mtu as u32, &packet[..548])]
        );
        assert_eq!(
            agent.receive("tap0", &from_guest(&ip("10.0.1.2", to).sized(mtu)))[0].1.len(),
            1514
        );
    }
    let packet = ip("fd00:1::2", "fd00:2::2").sized(1469);
    assert_eq!(
        agent.answers(&packet),
        [ip("fd00:1::1", "fd00:1::2").icmp(2, 0, 1468, &packet[..1232])]
    );
}

#[test]
fn a_ttl_of_one_across_several_vrfs_draws_one_time_exceeded() {
    let mut agent = Agent::new(fixtures::HOST);
    let packet = ip("10.0.1.2", "10.9.0.2").ttl(1).udp(b"probe");
    assert_eq!(agent.answers(&packet), [ip("10.0.1.1", "10.0.1.2").icmp(11, 0, 0, &packet)]);
    assert_eq!(counters::drops(agent.host.dataplane.memory(), Reason::TtlExpired), 1);
}

#[test]
fn an_error_for_a_remote_guest_goes_back_through_the_tunnel() {
    let packet = ip("10.0.2.2", "10.0.1.9").udp(b"lost");
    let sent = Agent::new(fixtures::HOST).receive("eth0", &from_remote("192.0.2.2", 100, &packet));
    assert_eq!((sent.len(), remote_of(&sent[0].1)), (1, "192.0.2.2/200".into()));
    assert_eq!(sent[0].1[46..], ip("10.0.1.1", "10.0.2.2").ttl(63).icmp(3, 0, 0, &packet));
}

#[test]
fn no_error_answers_an_error_or_a_later_fragment() {
    let (mut agent, flow) = (Agent::new(fixtures::HOST), ip("10.0.1.2", "10.77.0.1"));
    assert!(agent.answers(&flow.icmp(11, 0, 0, &flow.reversed().udp(&[]))).is_empty());
    assert!(agent.answers(&flow.fragment(&[0; 64], 32, 32)).is_empty());
}

#[test]
fn a_packet_without_df_is_fragmented_and_only_copied_options_repeat() {
    let flow = Ip { dont_fragment: false, id: 7, ..ip("10.0.1.2", "10.0.2.2") };
    let (alert, record_route) = ([0x94, 4, 0, 0], [7, 7, 4, 0, 0, 0, 0, 1]);
    let packet = with_ipv4_options(flow.sized(1488), &[&alert[..], &record_route].concat());
    let sent = Agent::new(fixtures::HOST).receive("tap0", &from_guest(&packet));

    let piece = |offset, options: &[u8]| {
        with_ipv4_options(
            flow.ttl(63).fragment(&packet[32..], offset, 1432),
            &[&alert, options].concat(),
        )
    };
    let inner: Vec<_> = sent.iter().map(|(_, frame)| frame[46..].to_vec()).collect();
    assert_eq!(inner, [piece(0, &record_route), piece(1432, &[1; 8])]);
}

#[test]
fn fragments_in_any_order_reach_the_member_of_their_flow() {
    for sticky in [false, true] {
        let mut agent = Agent::new(&with_routes(&format!(
            "sticky = {sticky}\n{}",
            members((2..10).map(|n| (n, 1)))
        )));
        for (id, flow) in (0..).zip(
            [ip("10.0.1.2", "10.0.2.2"), ip("fd00:1::2", "fd00:2::2")]
                .into_iter()
                .cycle()
                .take(200),
        ) {
            let flow = Ip { id, ..flow.port(id) };
            let packet = flow.udp(&[7; 4000]);
            let member = agent.host.next_hop("tap0", &from_guest(&flow.udp(&[])));
            let piece =
                |offset| from_guest(&flow.fragment(&packet[packet.len() - 4008..], offset, 1400));
            let sent: Vec<_> = [2800, 1400, 0]
                .into_iter()
                .flat_map(|offset| agent.receive("tap0", &piece(offset)))
                .collect();
            assert_eq!(
                sent.iter().map(|(_, frame)| remote_of(frame)).collect::<Vec<_>>(),
                [&*member; 3]
            );
        }
    }
}

#[test]
fn held_fragments_are_bounded_in_number_and_time() {
    let mut agent = Agent::new(&with_routes(&members([(2, 1), (3, 1)])));
    for id in 0..1000 {
        assert!(
            agent
                .answers(&Ip { id, ..ip("10.0.1.2", "10.0.2.2") }.fragment(&[0; 64], 32, 32))
                .is_empty()
        );
    }
    let memory = Arc::clone(agent.host.dataplane.memory());
    assert_eq!(counters::drops(&memory, Reason::FragmentUnmatched), 1000 - 256);
    assert!(
        !agent.exceptions.release_held(agent.start + Duration::from_secs(2), &mut |_, _| panic!(
            "an orphan was sent"
        ))
    );
    assert_eq!(counters::drops(&memory, Reason::FragmentUnmatched), 1000);
}

fn dhcpv4(kind: v4::MessageType, wanted: [u8; 4]) -> Vec<u8> {
    let mut request = v4::Message::default();
    request.set_xid(7).set_chaddr(&[2, 0, 0, 0, 0, 10]);
    request.opts_mut().insert(v4::DhcpOption::MessageType(kind));
    request.opts_mut().insert(v4::DhcpOption::RequestedIpAddress(wanted.into()));
    ip("0.0.0.0:68", "255.255.255.255:67").udp(&request.to_vec().unwrap())
}

fn dhcpv6(kind: v6::MessageType, held: &str) -> Vec<u8> {
    let (mut request, mut opts) =
        (v6::Message::new_with_id(kind, [1, 2, 3]), v6::DhcpOptions::new());
    let held = v6::IAAddr {
        addr: held.parse().unwrap(),
        preferred_life: 0,
        valid_life: 0,
        opts: opts.clone(),
    };
    opts.insert(v6::DhcpOption::IAAddr(held));
    request.opts_mut().insert(v6::DhcpOption::IANA(v6::IANA { id: 1, t1: 0, t2: 0, opts }));
    ip("[fe80::a]:546", "[ff02::1:2]:547").udp(&request.to_vec().unwrap())
}

#[test]
fn dhcp_refuses_an_address_that_is_not_the_ports() {
    let mut agent = Agent::new(fixtures::HOST);
    for (wanted, verdict) in
        [([10, 0, 1, 2], v4::MessageType::Ack), ([10, 0, 1, 3], v4::MessageType::Nak)]
    {
        let answer = v4::Message::from_bytes(
            &agent.answers(&dhcpv4(v4::MessageType::Request, wanted))[0][28..],
        )
        .unwrap();
        assert_eq!(answer.opts().msg_type(), Some(verdict));
    }
    for (held, status) in [("fd00:1::2", v6::Status::Success), ("fd00:9::2", v6::Status::NotOnLink)]
    {
        let answer = v6::Message::from_bytes(
            &agent.answers(&dhcpv6(v6::MessageType::Confirm, held))[0][48..],
        )
        .unwrap();
        let expected = v6::DhcpOption::StatusCode(v6::StatusCode { status, msg: String::new() });
        assert_eq!(answer.opts().get(v6::OptionCode::StatusCode), Some(&expected));
    }
}

#[test]
fn mutated_requests_are_answered_only_to_their_own_port() {
    let agent = std::cell::RefCell::new(Agent::new(fixtures::HOST));
    let requests =
        [dhcpv4(v4::MessageType::Discover, [0; 4]), dhcpv6(v6::MessageType::Solicit, "::")];
    let cases =
        (0..2usize, prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..6));
    let check = |(which, edits): (usize, Vec<(prop::sample::Index, u8)>)| {
        let mut packet = requests[which].clone();
        // The options are at the end.
        let options = packet.len() - [12, 48][which];
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut packet[options..]) = byte);
        prop_assert!(agent.borrow_mut().answers(&packet).len() <= 1);
        Ok(())
    };
    proptest::test_runner::TestRunner::new(seeded(20_000)).run(&cases, check).unwrap();
}

#[test]
fn a_broadcast_is_copied_to_the_other_ports_and_only_its_first_host_copies_it_to_others() {
    use crate::testing::packets::{frame, vxlan};
    let (mut agent, broadcast) =
        (Agent::new(fixtures::HOST), frame(u64::MAX, GUEST, 0x88cc, &[7; 50]));
    let mut copies = |interface, bytes: &[u8]| {
        let sent = agent.receive(interface, bytes);
        assert!(sent.iter().all(|(_, frame)| frame.ends_with(&broadcast)));
        let mut places: Vec<String> = sent
            .into_iter()
            .map(|(port, frame)| if port == "eth0" { frame[33].to_string() } else { port })
            .collect();
        places.sort();
        places
    };
    assert_eq!(copies("tap3", &broadcast), ["2", "6", "tap4"]);
    assert_eq!(
        copies(
            "eth0",
            &from_fabric(&ip("192.0.2.2", "192.0.2.1:4789").udp(&vxlan(120, &broadcast)))
        ),
        ["tap3", "tap4"]
    );
}
