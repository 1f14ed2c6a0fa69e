//! The classifier: section 4 of draft-ietf-bess-service-chaining-05.
//!
//! Each field's trie gives the set of rules that the packet's value satisfies, and the first rule
//! in all five sets decides. The cost does not depend on the number of rules.

use super::flows::reopens;
use crate::layout::{FlowEntry, FlowKey, RULE_WORDS, RuleSet};
use crate::meta::Meta;
use crate::tables::{NOTHING, Stage, Tables};
use crate::trie::root::{self, Field};
use crate::wire::{Address, protocol};

#[inline(always)]
fn rules<T: Tables>(tables: &T, classifier: u32, field: Field, key: Address) -> Option<&RuleSet> {
    tables.rule_set(tables.longest_match(root::rules(classifier, field), key).index())
}

/// In place of a rule's position.
pub const REPLY: u32 = NOTHING - 1;

/// The target of the first rule that matches; `Target::NONE` passes. Leaves the rule's position in
/// `meta.cursor`.
#[inline(always)]
pub fn classify(tables: &impl Tables, meta: &mut Meta, classifier: u32) -> Option<u32> {
    // A reply returns the way that its request came, whatever the rules would make of it.
    meta.key = FlowKey::new(meta.vrf, &meta.flow);
    if tables.flow_count(meta.vrf.wrapping_add(1))?.get() != 0
        && let Some(index) = Stage::FindFlow.call(tables, meta, 0)
    {
        let state = tables.flow_entry(index)?.state.get();
        if state & FlowEntry::REVERSE != 0 && !reopens(meta, state) {
            meta.cursor = REPLY;
            return Some(0);
        }
    }
    meta.cursor = NOTHING;

    let flow = &meta.flow;
    let icmp = matches!(flow.protocol, protocol::ICMP | protocol::ICMPV6);
    let service = u64::from(flow.protocol) << 16
        | if icmp { meta.control.into() } else { u64::from(flow.destination_port) };
    let (source, destination) = if flow.ipv6 == 0 {
        (Field::Source4, Field::Destination4)
    } else {
        (Field::Source6, Field::Destination6)
    };
    // An ICMP error can quote any flow, but its own source has been checked.
    let a = rules(tables, classifier, source, meta.ip.source)?;
    let b = rules(tables, classifier, destination, flow.destination)?;
    let c = rules(tables, classifier, Field::Service, [service << 40, 0])?;
    let d = rules(tables, classifier, Field::SourcePort, [u64::from(flow.source_port) << 48, 0])?;
    let e = rules(tables, classifier, Field::Dscp, [u64::from(meta.ip.tos >> 2) << 58, 0])?;
    for word in 0..RULE_WORDS {
        let of = |set: &RuleSet| set.0.get(word).map_or(0, |bits| bits.get());
        let matching = of(a) & of(b) & of(c) & of(d) & of(e);
        if matching != 0 {
            // BPF has no instruction for the trailing zeros.
            let rule = word as u32 * 64 + (matching.wrapping_sub(1) & !matching).count_ones();
            meta.cursor = rule;
            let first = tables.action(classifier)?.get() as u32;
            return Some(tables.action(first.wrapping_add(rule))?.get() as u32);
        }
    }
    Some(0)
}
