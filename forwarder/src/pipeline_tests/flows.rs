//! The flow table of section 3.4.3.

use forwarder_ebpf::verdict::Event;
use forwarder_ebpf::wire::tcp::{ACK, FIN, RST, SYN};

use super::*;
use crate::tables::{counters, flows};
use crate::testing::packets::Ip;

fn sticky(numbers: &[u32]) -> String {
    with_routes(&format!("sticky = true\n{}", members(numbers.iter().map(|n| (*n, 1)))))
}

fn flow(port: u16) -> Ip {
    ip("10.0.1.2", "10.0.2.2").port(port)
}

fn send(host: &Host, port: u16, flags: u8) -> String {
    host.next_hop("tap0", &from_guest(&flow(port).tcp(flags, &[])))
}

fn send_all(host: &Host, ports: std::ops::Range<u16>) -> Vec<String> {
    ports.map(|port| send(host, port, ACK)).collect()
}

/// The packet that [`flow`] answers, arriving from member `n`.
fn arrive(host: &Host, n: u32, label: u32, port: u16, flags: u8) -> String {
    host.next_hop(
        "eth0",
        &from_remote(&format!("192.0.2.{n}"), label, &flow(port).reversed().tcp(flags, &[])),
    )
}

/// A source port that the hash gives to member 3 of 2 and 3.
fn port_for_the_newcomer() -> u16 {
    let host = Host::new(&sticky(&[2, 3]));
    (0..).find(|port| send(&host, *port, ACK) == hop(3)).unwrap()
}

/// A flow pinned to member 2 that would go to member 3 without its entry.
fn pinned_against_the_hash(prefix: &str) -> (Host, u16) {
    let (mut host, port) =
        (Host::new(&format!("{prefix}\n{}", sticky(&[2]))), port_for_the_newcomer());
    assert_eq!(send(&host, port, ACK), hop(2));
    host.apply(&sticky(&[2, 3]));
    (host, port)
}

#[test]
fn steps_1_to_3_flows_stay_while_members_are_added_and_new_ones_spread() {
    let mut host = Host::new(&sticky(&[2]));
    let first = send_all(&host, 0..200);
    host.apply(&sticky(&[2, 3]));
    let second = send_all(&host, 200..400);
    host.apply(&sticky(&[4, 3, 2]));
    assert_eq!((send_all(&host, 0..200), &send_all(&host, 200..400)), (first, &second));
    assert!(second.contains(&hop(3)) && send_all(&host, 400..600).contains(&hop(4)));
}

#[test]
fn only_the_flows_of_a_removed_member_move() {
    let mut host = Host::new(&sticky(&[2, 3]));
    let before = send_all(&host, 0..400);
    // Member 3 stays in the tables, as another route's next hop.
    let other_route =
        format!("[[route]]\nvrf = 'red'\nprefix = '10.5.0.0/16'\n{}", members([(3, 1)]));
    host.apply(&(sticky(&[2, 4]) + &other_route));
    for (before, after) in before.iter().zip(send_all(&host, 0..400)) {
        assert!(if *before == hop(2) { after == hop(2) } else { after != hop(3) });
    }
}

#[test]
fn steps_4_to_6_a_reply_goes_back_along_the_tunnel_that_the_flow_came_from() {
    for label in [100, 101] {
        let host = Host::new(&sticky(&[2, 3, 4]));
        for port in 0..200 {
            let n = 2 + u32::from(port) % 3;
            assert_eq!(arrive(&host, n, label, port, SYN), "tap0");
            assert_eq!(send(&host, port, SYN | ACK), hop(n));
        }
    }
}

#[test]
fn step_5_a_sender_outside_the_group_makes_no_entry() {
    let host = Host::new(&sticky(&[2, 3]));
    assert_eq!(arrive(&host, 9, 100, 1, SYN), "tap0");
    assert_eq!(flows::count(host.dataplane.memory(), None), 0);
}

#[test]
fn steps_7_to_9_an_ingress_vrf_pins_flows_to_its_own_instances() {
    let state = |instances: &[&str]| {
        let ports: String = instances
            .iter()
            .map(|name| format!("[[port]]\nname = '{name}'\nvrf = 'red'\nkind = 'service'\n"))
            .collect();
        let via: Vec<String> =
            instances.iter().map(|name| format!("{{ port = '{name}' }}")).collect();
        format!(
            "{}{ports}[[route]]\nvrf = 'red'\nprefix = '10.8.0.0/16'\nsticky = true\nvia = [{}]",
            sticky(&[2, 3]),
            via.join(",")
        )
    };
    let request = |port| ip("10.0.2.2", "10.8.0.1").port(port);
    let enter = |host: &Host, port| {
        host.next_hop("eth0", &from_remote("192.0.2.3", 100, &request(port).udp(&[])))
    };
    let mut host = Host::new(&state(&["a", "b"]));
    let chosen: Vec<String> = (0..200).map(|port| enter(&host, port)).collect();
    host.apply(&state(&["a", "b", "c"]));
    for (port, instance) in (0..).zip(&chosen) {
        assert_eq!(enter(&host, port), *instance);
        assert_eq!(
            host.next_hop(instance, &from_guest(&request(port).reversed().udp(&[]))),
            hop(3)
        );
    }
    assert!(chosen.contains(&"a".into()) && chosen.contains(&"b".into()));
}

#[test]
fn a_reply_goes_back_to_the_local_instance_that_the_flow_came_from() {
    let ports = "[[port]]\nname = 'a'\nvrf = 'red'\nkind = 'service'\n[[port]]\nname = 'b'\nvrf = 'red'\nkind = 'service'\n";
    let host =
        Host::new(&(with_routes("sticky = true\nvia = [{ port = 'a' }, { port = 'b' }]") + ports));
    for port in 0..100 {
        assert_eq!(host.next_hop("b", &from_guest(&flow(port).reversed().tcp(SYN, &[]))), "tap0");
        assert_eq!(send(&host, port, SYN | ACK), "b");
    }
}

#[test]
fn the_answering_side_follows_a_flow_that_moves_and_the_opening_side_does_not() {
    let host = Host::new(&sticky(&[2, 3]));
    arrive(&host, 2, 100, 1, SYN);
    arrive(&host, 3, 100, 1, ACK);
    assert_eq!(send(&host, 1, ACK), hop(3));

    let (host, port) = pinned_against_the_hash("");
    arrive(&host, 3, 100, port, ACK);
    assert_eq!(send(&host, port, ACK), hop(2));
}

#[test]
fn a_draining_member_keeps_its_flows_and_gets_no_new_ones() {
    let mut host = Host::new(&sticky(&[2, 3]));
    let before = send_all(&host, 0..200);
    host.apply(&with_routes(&format!("sticky = true\n{}", members([(2, 0), (3, 1)]))));
    assert_eq!(send_all(&host, 0..200), before);
    assert!(send_all(&host, 200..400).iter().all(|member| *member == hop(3)));
}

#[test]
fn a_flow_stays_with_a_member_whose_label_changes() {
    let (mut host, port) = pinned_against_the_hash("");
    host.apply(&sticky(&[2, 3]).replace("label = 102", "label = 999"));
    assert_eq!(send(&host, port, ACK), "192.0.2.2/999");
}

#[test]
fn an_entry_lives_while_it_is_used_and_ends_when_it_is_idle() {
    let (host, port) = pinned_against_the_hash("");
    for _ in 0..3 {
        host.wait(7438);
        assert_eq!(send(&host, port, ACK), hop(2));
    }
    host.wait(7440 * 102 / 100);
    assert_eq!(send(&host, port, ACK), hop(3));
}

#[test]
fn a_connection_that_closes_frees_its_entry_soon() {
    for (ours, theirs, closed) in
        [(FIN, FIN, true), (RST, ACK, true), (ACK, RST, true), (FIN, ACK, false)]
    {
        let (host, port) = pinned_against_the_hash("");
        send(&host, port, ours | ACK);
        arrive(&host, 2, 100, port, theirs | ACK);
        assert_eq!(send(&host, port, ACK), hop(2), "the last ACK stays on the member");
        host.wait(12);
        assert_eq!(send(&host, port, ACK), hop(if closed { 3 } else { 2 }));
    }
}

#[test]
fn a_new_connection_on_closed_ports_is_hashed_afresh() {
    let (host, port) = pinned_against_the_hash("");
    send(&host, port, RST);
    assert_eq!(send(&host, port, SYN), hop(3));
}

#[test]
fn a_flood_of_flows_evicts_nothing_and_is_counted() {
    let (host, port) = pinned_against_the_hash("capacity = { flows = 1024 }");
    host.dataplane.memory().vrf[0].max_flows.set(u32::MAX);
    let hashed = Host::new(&with_routes(&members([(2, 1), (3, 1)])));
    assert_eq!(send_all(&host, 1000..11_000), send_all(&hashed, 1000..11_000));
    assert_eq!(send(&host, port, ACK), hop(2));

    let memory = host.dataplane.memory();
    assert_eq!(
        (flows::count(memory, None), counters::events(memory, Event::FlowTableFull)),
        (1024, 10_000 - 1023)
    );
}

#[test]
fn one_vrf_cannot_take_the_whole_table() {
    let blue = "[[vrf]]\nname = 'blue'\n[[port]]\nname = 'tap1'\nvrf = 'blue'\nkind = 'service'\n\
                [[route]]\nvrf = 'blue'\nprefix = '0.0.0.0/0'\nsticky = true\nvia = [{ port = 'tap0' }]";
    let host = Host::new(&format!("capacity = {{ flows = 1024 }}\n{}{blue}", sticky(&[2])));
    send_all(&host, 0..5000);
    (0..100).for_each(|port| drop(host.run("tap1", &from_guest(&flow(port).udp(&[])))));
    let memory = host.dataplane.memory();
    let count =
        |name: &str| flows::count(memory, host.dataplane.writer.vrf_index(&name.parse().unwrap()));
    assert_eq!((count("red"), count("blue")), (512, 100));
    assert_eq!(counters::events(memory, Event::FlowLimitReached), 5000 - 512);
}

#[test]
fn the_datapath_reuses_expired_entries_without_the_agent() {
    let mut host = Host::new(&format!("capacity = {{ flows = 1024 }}\n{}", sticky(&[2])));
    send_all(&host, 0..5000);
    host.wait(8000);
    send_all(&host, 5000..5100);
    host.apply(&sticky(&[2, 3]));
    let pinned = send_all(&host, 5000..5100).iter().filter(|member| **member == hop(2)).count();
    assert!(pinned >= 90, "only {pinned} of 100 flows got an entry");
    assert_eq!(flows::count(host.dataplane.memory(), None), 512);
}
