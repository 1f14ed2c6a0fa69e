//! Runs frames through the real BPF programs with `BPF_PROG_TEST_RUN`, from hook to hook as the
//! kernel would.

use std::mem::size_of;

use aya::programs::{TestRun, TestRunOptions};
use forwarder_ebpf::pipeline::{Side, find_port};
use forwarder_ebpf::verdict::Reason;
use nix::sched::{CloneFlags, unshare};

use super::{Host, Outcome, file};
use crate::dataplane::Dataplane;
use crate::kernel::interfaces::create_veth_pair;
use crate::kernel::netlink::Netlink;
use crate::loader::programs::Programs;
use crate::state::store::Source;
use crate::tables::counters::{self, Traffic};
use crate::tables::memory::Sizes;
use crate::testing::packets::tagged;

const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;
const TC_ACT_UNSPEC: u32 = u32::MAX;
const TC_ACT_REDIRECT: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    Xdp,
    Tc,
}

pub struct Kernel {
    pub host: Host,
    programs: Programs,
    first: Hook,
}

/// Moves this thread to a new network namespace that has interfaces 1 to 9.
pub fn enter_namespace() {
    unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root; run `cargo xtask test`");
    let netlink = Netlink::open().unwrap();
    for pair in 0..4 {
        create_veth_pair(&netlink, &[format!("a{pair}"), format!("b{pair}")], 1500, 1).unwrap();
    }
}

impl Kernel {
    pub fn new(text: &str, first: Hook) -> Self {
        let (capacity, part) = file(text).host_state().unwrap();
        let programs =
            Programs::new(Sizes::new(&capacity, aya::util::nr_cpus().unwrap() as u32), None, false)
                .unwrap();
        let mut dataplane = Dataplane::new(programs.memory.clone(), capacity).unwrap();
        dataplane.replace(Source::File, &part).unwrap();
        let mut host = Host::with(dataplane);
        // The fabric takes frames from XDP, and the ports get theirs by way of tc.
        for (_, name) in host.port_names() {
            host.relink(&name, |link| (link.xdp, link.direct) = (true, name == "eth0"));
        }
        Self { host, programs, first }
    }

    fn execute(
        &mut self,
        hook: Hook,
        name: &str,
        ifindex: u32,
        frame: &[u8],
    ) -> Option<(u32, Vec<u8>)> {
        // `struct xdp_md` up to `ingress_ifindex`, or `struct __sk_buff` up to `ifindex`.
        let words = if hook == Hook::Xdp {
            vec![0, frame.len() as u32, 0, ifindex]
        } else {
            [vec![0; 10], vec![ifindex]].concat()
        };
        let context: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let mut output = vec![0; frame.len() + 32 * size_of::<u64>()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: Some(&context),
            ..Default::default()
        };
        let result = match hook {
            Hook::Xdp => self.programs.xdp(name).unwrap().test_run(options),
            Hook::Tc => self.programs.tc(name).unwrap().test_run(options),
        };
        // The kernel will not make an skb of a frame that ends inside its IP header.
        let result =
            if hook == Hook::Tc && frame.len() < 54 { result.ok()? } else { result.unwrap() };
        output.truncate(result.data_size_out as usize);
        Some((result.return_value, output))
    }

    fn counters(&self) -> (Vec<Traffic>, Vec<u64>) {
        let memory = self.host.dataplane.memory();
        let ports =
            self.host.port_names().into_iter().map(|(index, _)| counters::port(memory, index));
        (
            ports.collect(),
            Reason::ALL.iter().map(|reason| counters::drops(memory, *reason)).collect(),
        )
    }

    /// `None` if the kernel refuses to run the frame.
    pub fn run(&mut self, interface: &str, frame: &[u8]) -> Option<Outcome> {
        let (side, ifindex) = self.host.arrival(interface);
        let role = if side == Side::Fabric { "fabric" } else { "port" };
        let before = self.counters();
        let (mut action, mut bytes) = (XDP_PASS, frame.to_vec());
        // An interface with VLAN ports never has XDP.
        if self.first == Hook::Xdp && interface != "trunk" {
            (action, bytes) =
                self.execute(Hook::Xdp, &format!("vpe_xdp_{role}"), ifindex, &bytes)?;
        }
        if action == XDP_PASS {
            (action, bytes) = self.execute(Hook::Tc, &format!("vpe_tc_{role}"), ifindex, &bytes)?;
            if action == TC_ACT_UNSPEC {
                return Some(Outcome::Host(bytes));
            }
        }
        if action == TC_ACT_REDIRECT && self.counters() == before {
            let vlan = if bytes[12..14] == [0x81, 0] {
                u16::from_be_bytes([bytes[14], bytes[15]]) & 0xfff
            } else {
                0
            };
            let port = find_port(&self.host, ifindex, vlan).unwrap();
            (action, bytes) =
                self.execute(Hook::Xdp, "vpe_xdp_loop", 1, &tagged(&bytes, port as u16))?;
            if action == XDP_PASS && bytes[12..14] == [0x81, 0] {
                // The port is in a tag, which a test run cannot give to tc as the kernel would.
                action = TC_ACT_REDIRECT;
                bytes.drain(12..16);
            } else if action == XDP_PASS {
                (action, bytes) = self.execute(Hook::Tc, "vpe_tc_loop", 1, &bytes)?;
            }
        }

        // A test run does not say where a frame was redirected to, but the counters do.
        let after = self.counters();
        let sent = before
            .0
            .iter()
            .zip(&after.0)
            .position(|(before, after)| before.tx_packets != after.tx_packets);
        let dropped = before.1.iter().zip(&after.1).position(|(before, after)| before != after);
        assert_eq!(
            sent.is_some(),
            matches!(action, XDP_REDIRECT | TC_ACT_REDIRECT),
            "action {action}"
        );
        Some(match (sent, dropped) {
            (Some(position), None) => {
                let (index, name) = self.host.port_names().swap_remove(position);
                let vlan = self.host.dataplane.memory().port[index].vlan.get();
                // tc leaves the tag beside the frame.
                if action == XDP_REDIRECT && vlan != 0 {
                    assert_eq!(
                        bytes.drain(12..16).collect::<Vec<_>>(),
                        [[0x81, 0], vlan.to_be_bytes()].concat()
                    );
                }
                Outcome::Sent(name, bytes)
            }
            (None, Some(position)) => Outcome::Dropped(Reason::ALL[position]),
            (None, None) => Outcome::Consumed,
            (Some(_), Some(_)) => panic!("a frame was counted as both sent and dropped"),
        })
    }
}
