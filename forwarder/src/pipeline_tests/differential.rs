//! XDP, tc and the host build must give the same verdict and the same bytes.

use std::cell::RefCell;

use etherparse::Ipv4HeaderSlice;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;

use super::fixtures::{self, HOST};
use super::kernel::{Hook, Kernel, enter_namespace};
use super::*;
use crate::testing::packets::{Ip, tagged, with_header_checksum};
use crate::testing::seeded;

pub struct Builds {
    host: Host,
    kernels: [Kernel; 2],
}

impl Builds {
    pub fn new(text: &str) -> Self {
        enter_namespace();
        Self {
            host: Host::new(text),
            kernels: [Hook::Xdp, Hook::Tc].map(|hook| Kernel::new(text, hook)),
        }
    }

    pub fn hosts(&mut self) -> impl Iterator<Item = &mut Host> {
        self.kernels.iter_mut().map(|kernel| &mut kernel.host).chain([&mut self.host])
    }

    /// For a file with the same ports.
    pub fn reapply(&mut self, text: &str) {
        for host in self.hosts() {
            host.dataplane.replace(Source::File, &file(text).host_state().unwrap().1).unwrap();
            host.reimagine_tunnels();
        }
    }

    /// What all three make of the frame.
    pub fn agreed(&mut self, interface: &str, frame: &[u8], context: &str) -> Outcome {
        let outcome = self.host.run(interface, frame);
        for (kernel, name) in self.kernels.iter_mut().zip(["XDP", "tc"]) {
            if let Some(other) = kernel.run(interface, frame) {
                assert_eq!(
                    other, outcome,
                    "{name} and the host build differ: {context}; {frame:02x?}"
                );
            }
        }
        outcome
    }
}

#[test]
fn every_fixture_holds_on_xdp_tc_and_the_host() {
    let mut builds = Builds::new(HOST);
    for fixture in fixtures::all() {
        assert_eq!(
            builds.host.run(fixture.interface, &fixture.frame),
            fixture.outcome,
            "host: {}",
            fixture.sentence
        );
        for (kernel, name) in builds.kernels.iter_mut().zip(["XDP", "tc"]) {
            let outcome = kernel.run(fixture.interface, &fixture.frame);
            assert_eq!(outcome.as_ref(), Some(&fixture.outcome), "{name}: {}", fixture.sentence);
        }
    }
}

#[test]
fn mutated_and_truncated_packets_fare_alike_everywhere() {
    let builds = RefCell::new(Builds::new(HOST));
    let mut seeds: Vec<_> =
        fixtures::all().into_iter().map(|fixture| (fixture.interface, fixture.frame)).collect();
    for port in 0..40 {
        let flow = Ip { id: port / 2, ..ip("10.0.1.2", "10.0.8.2").port(port / 4) };
        seeds.push((
            "tap0",
            from_guest(&flow.fragment(&flow.sized(100)[20..], usize::from(port % 2) * 40, 40)),
        ));
        seeds.push(("tap0", from_guest(&flow.icmp(3, 3, 0, &flow.reversed().sized(60)))));
        seeds.push(("eth0", from_remote("192.0.2.3", 100, &flow.reversed().tcp(port as u8, &[]))));
    }

    let edits = prop::collection::vec(
        (0..120usize, prop_oneof![any::<u8>(), (0..8u8).prop_map(|bit| 1 << bit)]),
        0..4,
    );
    let cases =
        (any::<Index>(), edits, prop::option::weighted(0.25, any::<Index>()), any::<bool>());
    let kinds = RefCell::new(std::collections::BTreeSet::new());
    let check = |(seed, edits, cut, mend): (Index, Vec<(usize, u8)>, Option<Index>, bool)| {
        let (interface, mut frame) = seed.get(&seeds).clone();
        for (at, bits) in edits {
            let len = frame.len();
            frame[at % len] ^= bits;
        }
        // Otherwise most edits would end at the first checksum.
        if mend && frame[12..14] == [8, 0] && Ipv4HeaderSlice::from_slice(&frame[14..]).is_ok() {
            frame = [&frame[..14], &with_header_checksum(frame[14..].to_vec())].concat();
        }
        frame.truncate(cut.map_or(usize::MAX, |cut| 14 + cut.index(frame.len() - 14)));
        kinds.borrow_mut().insert(match builds.borrow_mut().agreed(interface, &frame, "mutated") {
            Outcome::Dropped(reason) => reason.name().to_owned(),
            Outcome::Sent(port, _) => port,
            _ => String::new(),
        });
        Ok(())
    };
    TestRunner::new(seeded(30_000)).run(&cases, check).unwrap();
    assert!(kinds.borrow().len() >= 25, "the mutations reached only {:?}", kinds.borrow());
}

#[test]
fn the_kernel_chooses_among_256_members_as_the_host_does() {
    for sticky in [false, true] {
        let routes = format!("sticky = {sticky}\n{}", members((2..258).map(|n| (n, 1 + n % 3))));
        let mut builds = Builds::new(&format!(
            "capacity = {{ routes = 16, flows = 16384 }}\n{}",
            with_routes(&routes)
        ));
        let mut chosen = std::collections::BTreeSet::new();
        for port in 0..6000 {
            let Outcome::Sent(_, frame) = builds.agreed(
                "tap0",
                &from_guest(&ip("10.0.1.2", "10.0.2.2").port(port).udp(&[])),
                "",
            ) else {
                panic!("a flow was not sent");
            };
            chosen.insert(remote_of(&frame));
        }
        assert_eq!(chosen.len(), 256);
    }
}

#[test]
fn a_tagged_fabric_takes_only_its_own_vlan() {
    let mut builds = Builds::new(HOST);
    builds.host.relink("eth0", |link| link.vlan = 100);
    builds.kernels.iter_mut().for_each(|kernel| kernel.host.relink("eth0", |link| link.vlan = 100));

    let flow = ip("10.0.2.2", "10.0.1.2");
    let frame = from_remote("192.0.2.2", 100, &flow.udp(b"tagged"));
    let delivered =
        Outcome::Sent("tap0".into(), ethernet(GUEST, GATEWAY, &flow.ttl(63).udp(b"tagged")));
    assert_eq!(builds.agreed("eth0", &tagged(&frame, 100), "VLAN 100"), delivered);
    for other in [tagged(&frame, 200), frame] {
        assert_eq!(builds.agreed("eth0", &other, "another VLAN"), Outcome::Host(other));
    }
    // `Kernel::run` checks the tag on the way out.
    let sent = builds.agreed("tap0", &from_guest(&flow.reversed().udp(&[])), "outwards");
    assert!(matches!(sent, Outcome::Sent(port, _) if port == "eth0"));
}

#[test]
fn a_hand_over_cannot_be_forged_even_with_the_cookie() {
    enter_namespace();
    for (hook, interface) in [(Hook::Xdp, "eth0"), (Hook::Xdp, "tap0"), (Hook::Tc, "tap0")] {
        let mut kernel = Kernel::new(HOST, hook);
        kernel.host.relink("tap0", |link| link.xdp = hook == Hook::Xdp);
        let victim = kernel.host.dataplane.writer.port_index(&"tap2".parse().unwrap()).unwrap();
        let source = u64::from(kernel.host.dataplane.memory().config().cookie.get()) << 16
            | u64::from(victim);
        let outcome = kernel
            .run(interface, &ethernet(GATEWAY, source, &ip("10.0.1.2", "10.77.0.1").sized(100)));
        assert!(
            matches!(outcome, Some(Outcome::Dropped(_))),
            "{hook:?} on {interface}: {outcome:?}"
        );
    }
}

/// Every checksum that the pipeline writes, over all values of a 16-bit field that it covers.
#[test]
fn checksums_carry_correctly_for_every_address_and_identifier() {
    let verifies = |header: &[u8]| {
        let header = Ipv4HeaderSlice::from_slice(header).unwrap().to_header();
        header.header_checksum == header.calc_header_checksum()
    };
    let mut builds = Builds::new(HOST);
    for n in 0..=u16::MAX {
        let remote = [u64::from(0xc0a8_0000 | u32::from(n)) << 32, 0];
        let hosts = builds.kernels.iter().map(|kernel| &kernel.host).chain([&builds.host]);
        hosts
            .flat_map(|host| &host.dataplane.memory().tunnel.entries()[..8])
            .for_each(|tunnel| tunnel.remote.set(remote));
        let packet = Ip { id: n, ..ip("10.0.1.2", "10.0.2.2") }.udp(&[]);
        let Outcome::Sent(_, frame) = builds.agreed("tap0", &from_guest(&packet), "sweep") else {
            panic!("{n} was not sent")
        };
        assert_eq!(frame[32..34], n.to_be_bytes());
        assert!(verifies(&frame[14..]) && verifies(&frame[46..]), "address and identifier {n}");
    }
}
