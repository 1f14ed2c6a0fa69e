//! Tests of the pipeline together with the tables that the writer makes for it.

mod classifier;
mod differential;
mod ecmp;
mod exceptions;
mod filters;
mod fixtures;
mod flows;
mod kernel;
mod segments;
mod updates;

use std::cell::Cell;
use std::sync::Arc;

use forwarder_ebpf::for_each_table;
use forwarder_ebpf::frame::Frame;
use forwarder_ebpf::layout::Config;
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::{self, Side, account};
use forwarder_ebpf::tables::Tables;
use forwarder_ebpf::verdict::{Reason, Verdict};

use crate::dataplane::Dataplane;
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::store::Source;
use crate::state::types::Name;
use crate::testing::packets::{GATEWAY, ethernet, interface_mac, ip, mpls};

const GUEST: u64 = 0x0200_0000_000a;
const NEIGHBOUR: u64 = Dataplane::IMAGINED_MAC;

#[derive(Clone, Debug, PartialEq)]
enum Outcome {
    /// The port, and the frame without its tag.
    Sent(String, Vec<u8>),
    /// Exceptions too, which are drops while no agent takes them.
    Dropped(Reason),
    /// The frame as the host's stack gets it.
    Host(Vec<u8>),
    Consumed,
}

fn file(text: &str) -> File {
    File::new("host.toml", text.into()).unwrap()
}

fn from_guest(packet: &[u8]) -> Vec<u8> {
    ethernet(GATEWAY, GUEST, packet)
}

fn from_fabric(packet: &[u8]) -> Vec<u8> {
    ethernet(interface_mac("eth0"), NEIGHBOUR, packet)
}

/// `packet` in MPLS-over-UDP from `remote` to 192.0.2.1.
fn from_remote(remote: &str, label: u32, packet: &[u8]) -> Vec<u8> {
    from_fabric(&ip(remote, "192.0.2.1:6635").udp_without_checksum(&mpls(&[label], packet)))
}

/// The host build of the pipeline, on a clock that the test moves.
struct Host {
    dataplane: Dataplane,
    interfaces: Vec<Name>,
    nanoseconds: Cell<u64>,
}

macro_rules! accessors {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {
        $(fn $accessor(&self, index: u32) -> Option<&$entry> {
            self.dataplane.memory().$accessor(index)
        })*
    };
}

impl Tables for Host {
    for_each_table!(accessors);

    fn now(&self) -> u64 {
        self.nanoseconds.get()
    }
}

impl Host {
    fn new(text: &str) -> Self {
        Self::with(Dataplane::offline(&file(text)).unwrap())
    }

    fn with(dataplane: Dataplane) -> Self {
        let nanoseconds = Cell::new(dataplane.memory().now());
        let mut host = Self { dataplane, interfaces: Vec::new(), nanoseconds };
        host.imagine_network();
        host
    }

    fn imagine_network(&mut self) {
        self.interfaces = self.dataplane.imagine_network(1500).unwrap();
        self.dataplane.writer.memory().set_flag(Config::ANY_MAC, false);
    }

    /// Replaces the state, and frees what the old one used at once.
    fn try_apply(&mut self, text: &str) -> Result<(), Fault> {
        self.dataplane.replace(Source::File, &file(text).host_state().unwrap().1)?;
        self.dataplane.writer.seal();
        self.dataplane.writer.reclaim();
        self.imagine_network();
        Ok(())
    }

    fn apply(&mut self, text: &str) {
        self.try_apply(text).unwrap();
    }

    /// Gives new tunnels their neighbours, and leaves the links as they are.
    fn reimagine_tunnels(&mut self) {
        let links: Vec<_> = self
            .port_names()
            .into_iter()
            .map(|(_, name)| (self.dataplane.writer.link(&name.parse().unwrap()).cloned(), name))
            .collect();
        self.imagine_network();
        links.into_iter().for_each(|(link, name)| {
            self.dataplane.writer.set_link(&name.parse().unwrap(), link).unwrap()
        });
    }

    fn relink(&mut self, name: &str, change: impl FnOnce(&mut crate::tables::ports::Link)) {
        let name = name.parse().unwrap();
        let mut link = self.dataplane.writer.link(&name).unwrap().clone();
        change(&mut link);
        self.dataplane.writer.set_link(&name, Some(link)).unwrap();
    }

    fn wait(&self, seconds: u64) {
        self.nanoseconds.set(self.now() + seconds * 1_000_000_000);
    }

    fn arrival(&self, interface: &str) -> (Side, u32) {
        let position = self.interfaces.iter().position(|name| **name == *interface).unwrap();
        let fabric = position < self.dataplane.router.site().fabric().len();
        (if fabric { Side::Fabric } else { Side::Guest }, position as u32 + 1)
    }

    fn port_names(&self) -> Vec<(u32, String)> {
        let site = Arc::clone(self.dataplane.router.site());
        let names = site.fabric().iter().chain(site.ports.keys());
        names
            .map(|name| (self.dataplane.writer.port_index(name).unwrap(), name.to_string()))
            .collect()
    }

    fn port_name(&self, index: u32) -> String {
        self.port_names().into_iter().find(|(known, _)| *known == index).unwrap().1
    }

    fn run(&self, interface: &str, bytes: &[u8]) -> Outcome {
        let (mut buffer, mut meta) =
            ([&[0; Frame::HEADROOM], bytes, &[0; 64]].concat(), Meta::default());
        let mut frame = Frame::new(&mut buffer, Frame::HEADROOM, bytes.len());
        let (side, ifindex) = self.arrival(interface);
        let verdict = pipeline::run(self, &mut frame, &mut meta, side, ifindex);
        account::count(self, 0, &meta, verdict);
        match (verdict, verdict.reason()) {
            (_, Some(reason)) => Outcome::Dropped(reason),
            (Verdict::SEND, _) => {
                Outcome::Sent(self.port_name(meta.out_port), frame.bytes().to_vec())
            }
            (Verdict::HOST, _) => Outcome::Host(frame.bytes().to_vec()),
            (Verdict::CONSUMED, _) => Outcome::Consumed,
            _ => panic!("the host build gave {verdict:?}"),
        }
    }

    /// Where a frame goes: a port, or `remote/label` for MPLS-over-UDP, or the drop reason.
    fn next_hop(&self, interface: &str, bytes: &[u8]) -> String {
        match self.run(interface, bytes) {
            Outcome::Sent(port, frame) if port == "eth0" => remote_of(&frame),
            Outcome::Sent(port, _) => port,
            Outcome::Dropped(reason) => reason.name().into(),
            other => panic!("the frame was {other:?}"),
        }
    }
}

fn remote_of(frame: &[u8]) -> String {
    let remote = std::net::Ipv4Addr::from(<[u8; 4]>::try_from(&frame[30..34]).unwrap());
    format!("{remote}/{}", u32::from_be_bytes(frame[42..46].try_into().unwrap()) >> 12)
}

/// A host with one VRF, and a service port that may send from any address.
const BASE: &str = r#"
    [host]
    address = "192.0.2.1"
    fabric = ["eth0"]
    [[vrf]]
    name = "red"
    label = 100
    gateways = ["10.0.1.1/24", "fd00:1::1/64"]
    [[port]]
    name = "tap0"
    vrf = "red"
    kind = "service"
    addresses = ["10.0.1.2", "fd00:1::2"]
    label = 101
"#;

/// [`BASE`] with default routes that have these keys.
fn with_routes(keys: &str) -> String {
    let route = |prefix| format!("[[route]]\nvrf = 'red'\nprefix = '{prefix}'\n{keys}\n");
    format!("{BASE}{}{}", route("0.0.0.0/0"), route("::/0"))
}

/// `via` with member `n` at 192.0.2.`n` under label 100 + `n`.
fn members(members: impl IntoIterator<Item = (u32, u32)>) -> String {
    let member = |(n, weight): (u32, u32)| {
        format!(
            "{{ remote = '192.0.{}.{}', label = {}, order = {n}, weight = {weight} }}",
            2 + n / 256,
            n % 256,
            100 + n
        )
    };
    format!("via = [{}]", members.into_iter().map(member).collect::<Vec<_>>().join(", "))
}

fn hop(n: u32) -> String {
    format!("192.0.{}.{}/{}", 2 + n / 256, n % 256, 100 + n)
}
