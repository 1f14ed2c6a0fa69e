//! Compiles ordered rules into the tries and rule sets that the classifier reads.
//!
//! A classifier never changes. New rules get a new index, and each port switches to it with one
//! store, so that no packet meets half of the old rules and half of the new.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ahash::AHashMap;
use forwarder_ebpf::layout::{RULE_WORDS, Target};
use forwarder_ebpf::trie::root::{self, Field};

use super::filters::{self, Filter};
use super::forest::{Forest, Key};
use super::heap::{Block, Heap};
use super::memory::Memory;
use super::pool::Pool;
use crate::state::fault::Fault;
use crate::state::rule::Match;
use crate::state::types::Prefix;

type Bits = [u64; RULE_WORDS];
pub type Rules = Arc<[(Match, Target)]>;

/// Filters and classifiers share their indexes and tables.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Program {
    Rules(Rules),
    Filter(Arc<Filter>),
}

impl Program {
    /// For each field, the values that each rule accepts.
    fn keys(&self) -> Vec<(Field, Vec<Vec<Key>>)> {
        match self {
            Self::Rules(rules) => FIELDS
                .map(|field| (field, rules.iter().map(|(rule, _)| keys(rule, field)).collect()))
                .into(),
            Self::Filter(filter) => filters::FIELDS.map(|field| (field, filter.keys(field))).into(),
        }
    }

    /// For a block that begins at `start`.
    fn actions(&self, start: u32) -> Vec<u64> {
        match self {
            Self::Rules(rules) => rules.iter().map(|(_, target)| target.0.into()).collect(),
            Self::Filter(filter) => filter.actions(start),
        }
    }
}

const ANY: Key = Key { address: [0; 2], len: 0 };
const FIELDS: [Field; 7] = [
    Field::Source4,
    Field::Source6,
    Field::Destination4,
    Field::Destination6,
    Field::Service,
    Field::SourcePort,
    Field::Dscp,
];

/// The fewest prefixes that cover a range of `width`-bit numbers.
pub fn cover(range: RangeInclusive<u32>, width: u32) -> impl Iterator<Item = Key> {
    let (mut next, end) = (*range.start(), range.end() + 1);
    std::iter::from_fn(move || {
        let free = next.trailing_zeros().min(end.checked_sub(next)?.checked_ilog2()?);
        let key = Key { address: [u64::from(next) << (64 - width), 0], len: width - free };
        next += 1 << free;
        Some(key)
    })
}

/// The values of a field that a rule accepts.
fn keys(rule: &Match, field: Field) -> Vec<Key> {
    let prefixes = |prefixes: &[Prefix], ipv6| match prefixes {
        [] => vec![ANY],
        _ => prefixes
            .iter()
            .filter(|prefix| prefix.is_ipv6() == ipv6)
            .map(|prefix| Key::from(*prefix))
            .collect(),
    };
    let ports = |ranges: &[RangeInclusive<u16>], above: u32, width| {
        let all = if ranges.is_empty() { &[0..=u16::MAX] } else { ranges };
        all.iter()
            .flat_map(|range| {
                cover(above + u32::from(*range.start())..=above + u32::from(*range.end()), width)
            })
            .collect()
    };
    match (
        field,
        rule.protocol.map(|protocol| u32::from(protocol) << 16),
        rule.icmp_type.map(u16::from),
    ) {
        (Field::Source4 | Field::Source6, ..) => prefixes(&rule.source, field == Field::Source6),
        (Field::Destination4 | Field::Destination6, ..) => {
            prefixes(&rule.destination, field == Field::Destination6)
        }
        (Field::Service, None, _) => vec![ANY],
        (Field::Service, Some(protocol), Some(kind)) => ports(&[kind..=kind], protocol, 24),
        (Field::Service, Some(protocol), None) => ports(&rule.destination_ports, protocol, 24),
        (Field::SourcePort, ..) => ports(&rule.source_ports, 0, 16),
        (Field::Dscp, ..) if rule.dscp.is_empty() => vec![ANY],
        (Field::Dscp, ..) => {
            rule.dscp.iter().flat_map(|dscp| cover((*dscp).into()..=(*dscp).into(), 6)).collect()
        }
    }
}

/// For each prefix of a field, the rules that accept every value whose longest match it is.
fn rule_sets(rules: Vec<Vec<Key>>) -> BTreeMap<Key, Bits> {
    let mut sets = BTreeMap::from([(ANY, Bits::default())]);
    for (number, keys) in rules.into_iter().enumerate() {
        for key in keys {
            sets.entry(key).or_default()[number / 64] |= 1 << (number % 64);
        }
    }
    let mut ancestors: Vec<(Key, Bits)> = Vec::new();
    for (key, bits) in &mut sets {
        ancestors.retain(|(ancestor, _)| key.truncated(ancestor.len) == *ancestor);
        if let Some((_, inherited)) = ancestors.last() {
            bits.iter_mut().zip(inherited).for_each(|(word, inherited)| *word |= inherited);
        }
        ancestors.push((*key, *bits));
    }
    sets
}

pub struct Classifiers {
    memory: Arc<Memory>,
    pool: Pool<Program>,
    sets: Pool<Bits>,
    /// The first entries of the table say where each classifier's actions start.
    actions: Heap,
    holdings: AHashMap<u32, (Vec<u32>, Option<Block>)>,
}

fn full() -> Fault {
    Fault::full("rules", "leaves no room for the classifiers")
}

impl Classifiers {
    pub fn new(memory: Arc<Memory>) -> Self {
        let sizes = memory.sizes;
        let (pool, sets, actions) =
            (Pool::new(sizes.vrf), Pool::new(sizes.rule_set), Heap::new(sizes.vrf..sizes.action));
        Self { memory, pool, sets, actions, holdings: AHashMap::new() }
    }

    /// Stages the classifier's tries, unless it exists. Give it back with [`Self::release`].
    pub fn acquire(&mut self, rules: &Program, forest: &mut Forest) -> Result<u32, Fault> {
        let (index, first) = self.pool.acquire(rules).ok_or_else(full)?;
        if first {
            self.write(index, rules, forest).inspect_err(|_| self.release(index))?;
        }
        Ok(index)
    }

    fn write(&mut self, index: u32, rules: &Program, forest: &mut Forest) -> Result<(), Fault> {
        let (held_sets, held_actions) = self.holdings.entry(index).or_default();
        let block = *held_actions
            .insert(self.actions.allocate(rules.actions(0).len() as u32).ok_or_else(full)?);
        self.memory.action[index].set(block.start.into());
        for (action, at) in rules.actions(block.start).into_iter().zip(block.start..) {
            self.memory.action[at].set(action);
        }
        for (field, keys) in rules.keys() {
            let mut entries = crate::packed::PackedMap::default();
            for (key, bits) in rule_sets(keys) {
                let (set, first) = self.sets.acquire(&bits).ok_or_else(full)?;
                held_sets.push(set);
                if first {
                    self.memory.rule_set[set]
                        .0
                        .iter()
                        .zip(bits)
                        .for_each(|(word, bits)| word.set(bits));
                }
                entries.insert(key, Target::new(Target::RULES, set));
            }
            // The index's last classifier left its tries, since packets were still reading them.
            forest.stage_all(root::rules(index, field), &entries)?;
        }
        Ok(())
    }

    pub fn release(&mut self, index: u32) {
        if self.pool.release(index).is_some()
            && let Some((sets, actions)) = self.holdings.remove(&index)
        {
            sets.into_iter().for_each(|set| _ = self.sets.release(set));
            actions.into_iter().for_each(|block| self.actions.retire(block));
        }
    }

    pub fn seal(&mut self) -> bool {
        self.pool.seal() | self.sets.seal() | self.actions.seal()
    }

    pub fn reclaim(&mut self) {
        self.pool.reclaim();
        self.sets.reclaim();
        self.actions.reclaim();
    }
}
