//! Puts the pipeline's lookups and stages into words.

use std::cell::{Cell, RefCell};

use forwarder_ebpf::layout::{FlowEntry, Target};
use forwarder_ebpf::meta::Meta;
use forwarder_ebpf::pipeline::classify::REPLY;
use forwarder_ebpf::pipeline::ecmp::{eligible, takes_dscp};
use forwarder_ebpf::tables::{NOTHING, Stage, Tables};
use forwarder_ebpf::trie::root;
use forwarder_ebpf::verdict::Verdict;
use forwarder_ebpf::wire::Address;

use super::Provenance;
use crate::dataplane::Dataplane;
use crate::headers::Headers;
use crate::proto;
use crate::routing::Entry;
use crate::state::model::Via;
use crate::state::render;
use crate::state::types::{Destination, Mac, Name, from_words};

pub struct Narrator<'a> {
    pub dataplane: &'a Dataplane,
    provenance: Provenance<'a>,
    steps: RefCell<Vec<proto::Step>>,
    /// Where the last route or filter led.
    target: Cell<Target>,
}

fn via(via: &Via) -> String {
    render::describe(&render::via(via))
}

impl<'a> Narrator<'a> {
    pub fn new(dataplane: &'a Dataplane, provenance: Provenance<'a>) -> Self {
        Self { dataplane, provenance, steps: RefCell::default(), target: Cell::default() }
    }

    pub fn say(&self, topic: &str, text: String) {
        self.steps.borrow_mut().push(proto::Step { topic: topic.into(), text });
    }

    fn vrf(&self, index: u32) -> &str {
        self.dataplane.writer.vrf_name(index).map_or("?", |name| name)
    }

    pub fn lookup(&self, trie: u32, key: Address, target: Target) {
        let Some((index, vrf)) = root::vrf_of(trie)
            .and_then(|index| Some((index, self.dataplane.writer.vrf_name(index)?)))
        else {
            return;
        };
        self.target.set(target);
        let wanted = match trie == root::macs(index) {
            true => Mac::new(key[0] >> 16).map_or(Destination::AnyMac, Destination::Mac),
            false => Destination::Ip(from_words(key, trie == root::routes(index, true)).into()),
        };
        let Some((prefix, selected)) = wanted
            .with_wider()
            .find_map(|prefix| Some((prefix, self.dataplane.router.select(vrf, prefix)?)))
        else {
            return self.say("route", format!("VRF {vrf} has none for {wanted}"));
        };
        let leads = match selected.entry {
            Entry::Gateway => "is this host's gateway address".into(),
            Entry::Paths(paths) => match &paths.via[..] {
                [] => "discards".into(),
                [only] if target.kind() != Target::GROUP => format!("leads to {}", via(only)),
                _ => format!(
                    "leads to {}group {}",
                    if paths.sticky { "sticky " } else { "" },
                    target.index()
                ),
            },
        };
        let source = match selected.origin {
            "file" => "the host file".into(),
            "api" => "the API".into(),
            "bgp" => format!("BGP{}", (self.provenance)(vrf, prefix).unwrap_or_default()),
            "port" => "a port's addresses".into(),
            _ => "the VRF's gateways".into(),
        };
        self.say("route", format!("{prefix} in VRF {vrf}, from {source}, {leads}"));
    }

    /// `inner` has the results of the stages that this one called.
    pub fn stage(
        &self,
        tables: &impl Tables,
        stage: Stage,
        meta: &Meta,
        result: u32,
        inner: &[(Stage, u32)],
    ) {
        let of = |wanted: Stage| {
            inner.iter().find(|(stage, _)| *stage == wanted).map(|(_, result)| *result)
        };
        let (found, claimed) =
            (of(Stage::FindFlow).filter(|index| *index != NOTHING), of(Stage::ClaimFlow));
        match stage {
            Stage::Classify => self.rule(meta, Target(result)),
            Stage::Filter => self.filter(meta, Target(result)),
            Stage::Choose => self.member(tables, meta, result, true),
            Stage::Pin => {
                let hashed = of(Stage::Choose).is_some();
                let reverse = found
                    .and_then(|index| tables.flow_entry(index))
                    .is_some_and(|entry| entry.state.get() & FlowEntry::REVERSE != 0);
                let flow = match (found, hashed, claimed) {
                    (Some(_), false, _) if reverse => "has an entry, made when its request arrived",
                    (Some(_), false, _) => "has an entry",
                    (Some(_), true, _) => {
                        "has an entry, but it has closed or its member is gone, so it is chosen anew"
                    }
                    (None, _, Some(NOTHING)) => "is new, and finds no room for an entry",
                    (None, _, Some(_)) => "is new, and would get an entry",
                    (None, ..) => "is new",
                };
                self.say("flow", format!("in VRF {} it {flow}", self.vrf(meta.vrf)));
                self.member(tables, meta, result, hashed);
            }
            Stage::RecordArrival
                if of(Stage::PinReply).is_some_and(|position| position != NOTHING) =>
            {
                let verb = if found.is_some() { "have an entry" } else { "would get an entry" };
                self.say(
                    "flow",
                    format!(
                        "its replies {verb} in VRF {}, which leads them back the way that it came",
                        self.vrf(meta.key.vrf())
                    ),
                );
            }
            Stage::Steer
                if meta.events & Meta::SLICED != 0 && meta.entry.kind() != Target::TRANSIT =>
            {
                let text = if meta.events & Meta::OFF_SLICE == 0 {
                    "it takes a path of segments"
                } else {
                    "its slice or segment path has no way that is up"
                };
                self.say("slice", text.into());
            }
            _ => {}
        }
    }

    fn rule(&self, meta: &Meta, target: Target) {
        let (vrf, rule) = (self.vrf(meta.vrf), meta.cursor.wrapping_add(1));
        let text = match (meta.cursor, target) {
            (NOTHING, _) => format!("no rule of VRF {vrf} matches"),
            (REPLY, _) => format!("it is a reply, and skips the rules of VRF {vrf}"),
            (_, Target::NONE) => format!("rule {rule} of VRF {vrf} passes it"),
            (_, Target::DISCARD) => format!("rule {rule} of VRF {vrf} drops it"),
            _ => format!("rule {rule} of VRF {vrf} steers it to VRF {}", self.vrf(target.index())),
        };
        self.say("rule", text);
    }

    fn filter(&self, meta: &Meta, target: Target) {
        self.target.set(target);
        let mark = if meta.marked_tos == meta.ip.tos {
            String::new()
        } else {
            format!(", with DSCP {}", meta.marked_tos >> 2)
        };
        let action = match target {
            _ if meta.cursor == NOTHING => {
                return self.say("filter", "no flowspec rule matches".into());
            }
            Target::NONE => "lets it go on",
            Target::DISCARD => "discards it",
            Target::PRESENT => "finds it beyond its rate",
            _ => "redirects it",
        };
        self.say("filter", format!("a flowspec rule {action}{mark}"));
    }

    fn member(&self, tables: &impl Tables, meta: &Meta, position: u32, hashed: bool) {
        let Some(group) = self.dataplane.writer.group(self.target.get().index()) else { return };
        let (chosen, mut bidders, mut others) =
            (group.members.get(position as usize), 0, Vec::new());
        for (member, place) in group.members.iter().zip(0..) {
            let Some(entry) = tables.member(meta.first_member + place) else { continue };
            let state = match () {
                () if !eligible(tables, meta, Target(entry.target.get()), true) => "is down",
                () if member.via.weight == 0 => "is draining",
                () if !takes_dscp(tables, meta, entry, place) => "is for other DSCPs",
                () if chosen.is_some_and(|chosen| member.rank() > chosen.rank()) => "stands by",
                () => {
                    bidders += 1;
                    continue;
                }
            };
            others.push(format!("{} {state}", via(&member.via)));
        }
        let text = match chosen.map(|member| via(&member.via)) {
            None => "none can take it".into(),
            Some(chosen) if !hashed => format!("{chosen}, as the flow's entry says"),
            Some(chosen) if bidders == 1 => format!("{chosen}, the only one that can take it"),
            Some(chosen) => format!(
                "{chosen}, which wins among {bidders} on the hash of {}",
                render::hash_fields(group.hash).join(",")
            ),
        };
        self.say("member", text);
        others.into_iter().for_each(|text| self.say("member", text));
    }

    /// All the steps of the packet that has just ended.
    pub fn conclude(
        &self,
        meta: &Meta,
        verdict: Verdict,
        out: Option<&Name>,
        frame: &[u8],
    ) -> Vec<proto::Step> {
        match (out, verdict.reason()) {
            (Some(out), _) => self.say("out", format!("{out}: {}", Headers::of(frame))),
            (_, Some(reason)) => {
                let agent = if verdict.is_exception() {
                    " The agent gets it first, and answers or finishes it if it can."
                } else {
                    ""
                };
                self.say("drop", format!("{}: {}{agent}", reason.name(), reason.description()));
            }
            _ if verdict == Verdict::HOST => self.say(
                "host",
                "it is in no tunnel to this host, and goes to the host's own stack".into(),
            ),
            _ => self.say("host", "it ends here".into()),
        }
        let (mut steps, index) = (self.steps.take(), meta.entry.index());
        let entered = match meta.entry.kind() {
            Target::PORT => self
                .dataplane
                .writer
                .port_name(index)
                .map(|port| format!("leads straight to port {port}")),
            Target::VRF => Some(format!("leads into VRF {}", self.vrf(index))),
            Target::TRANSIT => Some("is a transit label, which this host swaps or pops".into()),
            _ => None,
        };
        if let Some(entered) = entered.filter(|_| meta.tunnelled != 0) {
            steps.insert(
                1,
                proto::Step { topic: "label".into(), text: format!("its label or VNI {entered}") },
            );
        }
        steps
    }
}
