//! Ordered rules, against a plain search of them.

use forwarder_ebpf::hash::mix;
use forwarder_ebpf::wire::tcp::{ACK, SYN};

use super::differential::Builds;
use super::*;
use crate::state::rule::{Action, Sample};

/// VRF `to<n>` leads to member `n`, and takes label `200 + n`.
fn with_rules(rules: &str, routes: &str) -> String {
    let exit = |n: u32| {
        let route =
            |prefix, via: &str| format!("[[route]]\nvrf = 'to{n}'\nprefix = '{prefix}'\n{via}\n");
        let onwards = members([(n, 1)]);
        format!("[[vrf]]\nname = 'to{n}'\nlabel = {}\n", 200 + n)
            + &route("0.0.0.0/0", &onwards)
            + &route("::/0", &onwards)
            + &route("10.0.1.2/32", "via = [{ port = 'tap0' }]")
    };
    let state = with_routes(routes).replacen("[[port]]", &format!("{rules}\n[[port]]"), 1);
    format!(
        "capacity = {{ routes = 1024, flows = 1024 }}\n{state}{}",
        (3..9).map(exit).collect::<String>()
    )
}

fn random_rule(n: u64) -> String {
    let pick = |field: u64, choices: u64| mix(n << 8 | field) % choices;
    let prefix = |field| match pick(field, 3) {
        0 => format!("fd00:{}::/{}", pick(field + 1, 4), [32, 64][pick(field + 2, 2) as usize]),
        1 => format!("10.{}.0.0/16", pick(field + 1, 4)),
        _ => format!("10.{}.{}.0/24", pick(field + 1, 4), pick(field + 2, 4)),
    };
    let range =
        |field| format!("'{}-{}'", pick(field, 900), pick(field, 900) + pick(field + 1, 200));
    let mut rule = format!("[[vrf.rule]]\nsource = ['{}', '{}']\n", prefix(1), prefix(4));
    let mut maybe = |field, text: String| rule += if pick(field, 8) != 0 { &text } else { "" };
    maybe(10, format!("destination = ['{}']\n", prefix(11)));
    maybe(14, format!("dscp = [{}, 63]\n", pick(15, 4)));
    rule += &match pick(20, 4) {
        0 => format!("protocol = 'icmp'\nicmp_type = {}\n", [0, 8, 13][pick(21, 3) as usize]),
        1 => format!("protocol = 'udp'\nsource_ports = [{}]\n", range(22)),
        _ => format!("protocol = 'tcp'\ndestination_ports = [{}, {}]\n", range(24), pick(26, 1000)),
    };
    rule + &match pick(30, 8) {
        0 => "action = 'drop'\n".into(),
        1 => "action = 'pass'\n".into(),
        n => format!("vrf = 'to{}'\n", n + 1),
    }
}

#[test]
fn the_first_of_a_thousand_rules_that_matches_decides_on_xdp_tc_and_the_host() {
    let text = with_rules(&(0..1000).map(random_rule).collect::<String>(), &members([(2, 1)]));
    let (mut builds, state) = (Builds::new(&text), file(&text).host_state().unwrap().1);
    let mut deciders = std::collections::BTreeSet::new();
    for n in 0..20_000u64 {
        let pick = |field: u64, choices: u64| mix(n << 32 | field) % choices;
        let ipv6 = pick(0, 4) == 0;
        let end = |field| {
            if ipv6 {
                format!("[fd00:{}::9]:{}", pick(field, 4), pick(field + 2, 1000))
            } else {
                format!("10.{}.{}.9:{}", pick(field, 4), pick(field + 1, 4), pick(field + 2, 1000))
            }
        };
        let flow = ip(&end(1), &end(4)).tos((pick(7, 4) << 2) as u8);
        let kind = [0, 8, 13][pick(8, 3) as usize];
        let (packet, protocol, port) = match pick(9, 3) {
            0 if !ipv6 => (flow.icmp(kind, 0, 0, &[0; 8]), 1, kind.into()),
            1 => (flow.udp(&[0; 8]), 17, flow.to.port()),
            _ => (flow.tcp(SYN, &[]), 6, flow.to.port()),
        };
        let (source, destination) = (flow.from.ip(), flow.to.ip());
        let sample = Sample {
            source,
            destination,
            protocol,
            source_port: flow.from.port(),
            destination_port: port,
            dscp: flow.tos >> 2,
        };
        let first = state.vrfs["red"]
            .rules
            .iter()
            .enumerate()
            .find(|(_, rule)| rule.matches.matches(&sample));
        let expected = match first.map(|(_, rule)| &rule.action) {
            Some(Action::Drop) => "Dropped(Denied)".into(),
            Some(Action::Steer(vrf)) => hop(vrf[2..].parse().unwrap()),
            _ => hop(2),
        };
        let found = match builds.agreed("tap0", &from_guest(&packet), "classified") {
            Outcome::Sent(_, frame) => remote_of(&frame),
            other => format!("{other:?}"),
        };
        assert_eq!(found, expected, "{sample:?}");
        deciders.extend(first.map(|(number, _)| number));
    }
    assert!(
        deciders.len() > 500 && deciders.last() > Some(&960),
        "only {} rules decided",
        deciders.len()
    );
}

#[test]
fn a_reply_returns_by_the_vrf_that_its_request_came_through_whatever_the_rules_say() {
    let lanes = "sticky = true\nvia = [{ vrf = 'to3' }, { vrf = 'to4', weight = 0 }]";
    let host = Host::new(&with_rules("[[vrf.rule]]\naction = 'drop'", lanes));
    let request = ip("10.0.2.2", "10.0.1.2");
    assert_eq!(host.next_hop("tap0", &from_guest(&request.reversed().tcp(ACK, &[]))), "denied");
    assert_eq!(
        host.next_hop("eth0", &from_remote("192.0.2.4", 204, &request.tcp(SYN, &[]))),
        "tap0"
    );
    assert_eq!(host.next_hop("tap0", &from_guest(&request.reversed().tcp(SYN | ACK, &[]))), hop(4));
}

#[test]
fn rules_can_be_replaced_many_times_without_running_out_of_room() {
    let state = |round: u64| {
        with_rules(
            &format!(
                "{}[[vrf.rule]]\nvrf = 'to{}'",
                (0..100).map(|n| random_rule(round << 16 | n)).collect::<String>(),
                3 + round % 6
            ),
            "via = []",
        )
    };
    let mut host =
        Host::new(&state(0).replace("flows = 1024", "flows = 1024, rules = 128, vrfs = 8"));
    for round in 1..60 {
        host.apply(&state(round));
        assert_eq!(
            host.next_hop("tap0", &from_guest(&ip("10.9.0.1", "10.9.0.2").udp(&[]))),
            hop(3 + round as u32 % 6)
        );
    }
}
