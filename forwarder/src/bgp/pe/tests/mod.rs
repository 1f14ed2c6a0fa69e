//! PEs on real tables, with their messages passed by hand.

mod chains;
mod routes;

use std::net::IpAddr;

use super::*;
use crate::bgp::session::Event;
use crate::bgp::speaker::tests::{agreement, events};
use crate::bgp::speaker::{Command, News};
use crate::dataplane::Dataplane;
use crate::routing::Entry;
use crate::state::bgp::Family;
use crate::state::file::File;
use crate::state::render;
use crate::state::store::Part;

/// The end of a host file, with the neighbours 192.0.2.254 and 192.0.2.253, and 192.0.2.252 in AS 65001.
pub const BGP: &str = "
[bgp]
asn = 65000
neighbor = [{ address = '192.0.2.254', asn = 65000 }, { address = '192.0.2.253', asn = 65000 }, { address = '192.0.2.252', asn = 65001 }]
";

/// Each session's connection is the last byte of its peer's address.
fn connection(address: IpAddr) -> u64 {
    let IpAddr::V4(address) = address else { panic!("{address} is IPv6") };
    address.octets()[3].into()
}

/// A PE whose ports and sessions are all up.
pub fn started(dataplane: &mut Dataplane) -> Pe {
    let (site, now) = (Arc::clone(dataplane.router.site()), Instant::now());
    let mut pe = Pe::new(identity(&site).unwrap(), Numbers::default(), now);
    pe.set_live_ports(&dataplane.router, site.ports.keys().cloned().collect());
    pe.settle(dataplane, now);
    let families: Vec<Family> =
        Family::ALL.iter().copied().filter(|family| *family != Family::RtConstraint).collect();
    for address in site.bgp.iter().flat_map(|bgp| &bgp.neighbors).map(|neighbor| neighbor.address) {
        pe.speaker.hear(
            News {
                peer: PeerName::Address(address),
                connection: connection(address),
                events: vec![Event::Up(agreement(address, &families))],
            },
            now,
        );
    }
    pe
}

/// Takes messages from 192.0.2.`peer`.
pub fn feed(pe: &mut Pe, dataplane: &mut Dataplane, peer: u8, bytes: &[u8]) {
    let news = News {
        peer: PeerName::Address([192, 0, 2, peer].into()),
        connection: peer.into(),
        events: events(bytes),
    };
    pe.speaker.hear(news, Instant::now());
    pe.settle(dataplane, Instant::now());
}

/// What `vpe show bgp` says of the routes from peers.
pub fn reasons(pe: &Pe, dataplane: &Dataplane) -> Vec<String> {
    let routes = pe
        .speaker
        .rib
        .after(None)
        .filter(|(key, _)| key.peer != rib::LOCAL)
        .filter_map(|(key, _)| pe.explain(&dataplane.router, key, None));
    routes.flat_map(|route| route.outcomes).map(|outcome| outcome.reason).collect()
}

struct Host {
    dataplane: Dataplane,
    pe: Pe,
}

fn file(text: &str) -> File {
    File::new("host.toml", text.into()).unwrap()
}

impl Host {
    fn with(mut dataplane: Dataplane) -> Self {
        Self { pe: started(&mut dataplane), dataplane }
    }

    fn new(text: &str) -> Self {
        Self::with(Dataplane::offline(&file(text)).unwrap())
    }

    fn feed(&mut self, peer: u8, bytes: &[u8]) {
        feed(&mut self.pe, &mut self.dataplane, peer, bytes);
    }

    fn reasons(&self) -> Vec<String> {
        reasons(&self.pe, &self.dataplane)
    }

    fn replace(&mut self, part: &Part) -> Result<(), Fault> {
        let (prepared, ()) = self.dataplane.prepare(
            Source::File,
            &self.dataplane.router.part(Source::File).changes_to(part),
            || Ok(()),
        )?;
        self.pe.note_touched(&prepared.touched);
        self.dataplane.writer.commit(prepared);
        self.set_down(&[]);
        Ok(())
    }

    fn apply(&mut self, text: &str) -> Result<(), Fault> {
        self.replace(&file(text).host_state().unwrap().1)
    }

    /// Every other port is up.
    fn set_down(&mut self, ports: &[&str]) {
        let live = self
            .dataplane
            .router
            .site()
            .ports
            .keys()
            .filter(|port| !ports.contains(&&***port))
            .cloned();
        self.pe.set_live_ports(&self.dataplane.router, live.collect());
        self.pe.settle(&mut self.dataplane, Instant::now());
    }

    fn paths(&self, vrf: &str, prefix: &str) -> Option<Arc<Paths>> {
        match self.dataplane.router.select(&vrf.parse().unwrap(), prefix.parse().unwrap())?.entry {
            Entry::Paths(paths) => Some(paths),
            Entry::Gateway => None,
        }
    }

    /// The next hops in words; `none` without a route.
    fn route(&self, vrf: &str, prefix: &str) -> String {
        let describe = |paths: Arc<Paths>| {
            paths
                .via
                .iter()
                .map(|via| render::describe(&render::via(via)))
                .collect::<Vec<_>>()
                .join(", ")
        };
        self.paths(vrf, prefix).map_or("none".into(), describe)
    }

    fn advertised(&self) -> Vec<(&Nlri, &rib::Path)> {
        let own = self
            .pe
            .speaker
            .rib
            .after(None)
            .filter(|(key, _)| key.peer == rib::LOCAL && key.nlri.rd().is_some());
        own.map(|(key, path)| (&key.nlri, path)).collect()
    }

    /// Every route in use, wherever it came from.
    fn routes_in_use(&self) -> Part {
        let (router, mut part) = (&self.dataplane.router, Part::default());
        for vrf in router.site().vrfs.keys() {
            for prefix in router.prefixes(vrf) {
                part.apply(Change::Route(
                    vrf.clone(),
                    prefix,
                    self.paths(vrf, &prefix.to_string()),
                ));
            }
        }
        part
    }
}

/// Passes messages between hosts that peer with each other, until there are none.
fn converge(hosts: &mut [Host]) {
    for _ in 0..100 {
        let mut quiet = true;
        for from in 0..hosts.len() {
            let sender = connection(hosts[from].pe.speaker.identity.address) as u8;
            for (to, command) in hosts[from].pe.speaker.commands(Instant::now()) {
                let Command::Send(bytes) = command else { panic!("{command:?}") };
                hosts
                    .iter_mut()
                    .filter(|host| connection(host.pe.speaker.identity.address) == to)
                    .for_each(|host| host.feed(sender, &bytes));
                quiet = false;
            }
        }
        if quiet {
            return;
        }
    }
    panic!("the hosts never stop talking");
}
