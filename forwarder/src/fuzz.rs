//! The bodies of the targets in `fuzz/`. Each takes any bytes, and must not panic.

use std::sync::Arc;
use std::time::Instant;

use forwarder_ebpf::pipeline::Side;

use crate::bgp::pe::{self, Forwarding, Pe};
use crate::bgp::rib::LOCAL;
use crate::bgp::session::{Event, Session};
use crate::bgp::speaker::{News, PeerName};
use crate::bgp::wire::{self, Open};
use crate::dataplane::Dataplane;
use crate::exceptions::{Directory, Exceptions};
use crate::headers::Headers;
use crate::routing::Router;
use crate::state::bgp::Family;
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::store::{Change, Part, Source};
use crate::state::{encoded, render};

const HOST: &str = include_str!("../fuzz/host.toml");

fn dataplane() -> Dataplane {
    let mut dataplane = File::new("", HOST.into())
        .and_then(|file| Dataplane::offline(&file))
        .expect("the file is valid");
    dataplane.imagine_network(1280).expect("the tables have room");
    dataplane
}

/// A byte that chooses the interface, then a frame. It goes through the pipeline, the gateway's
/// services, and the printer of `vpe trace`.
pub fn packet(bytes: &[u8]) {
    thread_local!(static DATAPLANE: Dataplane = dataplane());
    let Some((interface, frame)) = bytes.split_first() else { return };
    let _ = Headers::of(frame).to_string();
    DATAPLANE.with(|dataplane| {
        let (mut exceptions, ifindex) =
            (Exceptions::new(Arc::clone(dataplane.memory()), 0), 1 + u32::from(interface % 4));
        exceptions.set_directory(Directory::new(dataplane), &mut |_, _| {});
        let out =
            &mut |_, sent: &[u8]| assert!(sent.len() >= 14 && sent.len() <= frame.len() + 1500);
        exceptions.receive(
            if ifindex == 1 { Side::Fabric } else { Side::Guest },
            ifindex,
            frame,
            Instant::now(),
            out,
        );
    });
}

impl Forwarding for Dataplane {
    fn router(&self) -> &Router {
        &self.router
    }

    fn install(&mut self, changes: &[Change]) -> Result<(), Fault> {
        self.prepare(Source::Bgp, changes, || Ok(()))
            .map(|(prepared, ())| self.writer.commit(prepared))
    }
}

/// What a peer sends on an established session, as far as the tables and `vpe show bgp`.
pub fn bgp(bytes: &[u8]) {
    outcomes(bytes);
}

/// How many of the routes some VRF has looked at.
fn outcomes(bytes: &[u8]) -> usize {
    let (now, families) = (Instant::now(), Family::ALL.iter().copied().collect());
    let open = |id: u8| Open {
        families,
        four_byte_as: true,
        refresh: true,
        ..Open::bare(65000, 90, [192, 0, 2, id].into())
    };
    let mut session = Session::new(open(1), 65000, now);
    let inputs = [open(254).encode(), wire::keepalive(), bytes.into()];
    let events: Vec<Event> =
        inputs.into_iter().flat_map(|mut input| session.receive(&mut input, now)).collect();
    assert!(matches!(events[1], Event::Up(_)));
    // Making the tables takes far longer than parsing.
    if !events
        .iter()
        .any(|event| matches!(event, Event::Update(update) if !update.announced.is_empty()))
    {
        return 0;
    }
    let mut dataplane = dataplane();
    let identity = pe::identity(dataplane.router.site()).expect("the file has a [bgp]");
    let mut pe = Pe::new(identity, Default::default(), now);
    pe.settle(&mut dataplane, now);
    pe.speaker.hear(
        News { peer: PeerName::Address([192, 0, 2, 254].into()), connection: 1, events },
        now,
    );
    pe.settle(&mut dataplane, now);
    let routes = pe.speaker.rib.after(None).filter(|(key, _)| key.peer != LOCAL);
    let explained = routes.filter_map(|(key, _)| pe.explain(&dataplane.router, key, None));
    explained.filter(|route| !route.outcomes.is_empty()).count()
}

/// A host file, an intent file, and an encoded state. A valid state must survive being saved.
pub fn file(bytes: &[u8]) {
    let saved = |part: &Part| {
        assert_eq!(encoded::part(&encoded::encode(part)).ok().as_ref(), Some(part));
        let json = serde_json::to_vec(&render::part(part, None)).expect("a state is JSON");
        assert_eq!(
            File::new("", json)
                .and_then(|file| file.host_state())
                .ok()
                .map(|state| state.1)
                .as_ref(),
            Some(part)
        );
    };
    encoded::part(bytes).iter().for_each(saved);
    let _ = encoded::changes(bytes);
    let Ok(file) = File::new("", bytes.into()) else { return };
    if let Ok((capacity, part)) = file.host_state() {
        saved(&part);
        let _ = Router::load(part, Part::default(), &capacity).map_err(|fault| file.locate(&fault));
    }
    let _ = crate::plan::proven(&file);
}

/// `fuzz/cases/TARGET` has the seeds, and what the fuzzer has found.
#[test]
fn every_kept_case_passes() {
    for (name, target) in [("packet", packet as fn(&[u8])), ("bgp", bgp), ("file", file)] {
        let cases =
            std::fs::read_dir(format!("{}/fuzz/cases/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let run = |case: std::io::Result<std::fs::DirEntry>| {
            target(&std::fs::read(case.unwrap().path()).unwrap())
        };
        assert!(cases.map(run).count() > 0, "{name} has no cases");
    }
}

#[test]
fn the_bgp_seeds_reach_the_vrfs() {
    for name in ["vpnv4", "vpnv6", "evpn", "flowspec"] {
        let path = format!("{}/fuzz/cases/bgp/{name}", env!("CARGO_MANIFEST_DIR"));
        assert_ne!(outcomes(&std::fs::read(path).unwrap()), 0, "{name}");
    }
}
