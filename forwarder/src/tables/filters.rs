//! Compiles flowspec rules into the tries and verdicts that the filter reads.

use std::sync::Arc;

use forwarder_ebpf::layout::{FilterField, FilterVerdict, Policer, Target};
use forwarder_ebpf::trie::root::Field;

use super::classifiers::cover;
use super::forest::Key;
use crate::state::derived::{FilterRule, Pattern, Rate};

pub const FIELDS: [Field; 5] =
    [Field::Source4, Field::Source6, Field::Destination4, Field::Destination6, Field::Service];

#[derive(Debug, PartialEq, Eq, Hash)]
struct Rule {
    patterns: Vec<Pattern>,
    target: Target,
    mark: Option<u8>,
    limit: Option<Rate>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    /// Keeps two VRFs with the same rules from sharing their rate limits.
    vrf: u32,
    rules: Vec<Rule>,
}

impl Filter {
    /// `targets` has one for each rule.
    pub fn new(vrf: u32, rules: &[FilterRule], targets: &[Target]) -> Arc<Self> {
        let rule = |(rule, target): (&FilterRule, &Target)| Rule {
            patterns: rule.patterns.clone(),
            target: *target,
            mark: rule.mark,
            limit: rule.limit,
        };
        Arc::new(Self { vrf, rules: rules.iter().zip(targets).map(rule).collect() })
    }

    fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.rules.iter().flat_map(|rule| &rule.patterns)
    }

    /// Whether the segments of one large packet could fare differently.
    pub fn judges_segments(&self) -> bool {
        let varies =
            |field: &FilterField| matches!(field, FilterField::Length | FilterField::TcpFlags);
        self.rules.iter().any(|rule| rule.limit.is_some())
            || self.patterns().flat_map(|pattern| pattern.fields.keys()).any(varies)
    }

    /// The values of a field that each pattern accepts. One trie holds all the numbers.
    pub fn keys(&self, field: Field) -> Vec<Vec<Key>> {
        let ipv6 = matches!(field, Field::Source6 | Field::Destination6);
        let keys = |pattern: &Pattern| {
            let prefix = match field {
                Field::Source4 | Field::Source6 => pattern.source,
                Field::Destination4 | Field::Destination6 => pattern.destination,
                _ => {
                    return FilterField::ALL
                        .into_iter()
                        .flat_map(|field| numbers(pattern, field))
                        .collect();
                }
            };
            (prefix.is_ipv6() == ipv6).then(|| prefix.into()).into_iter().collect()
        };
        self.patterns().map(keys).collect()
    }

    /// A verdict for each pattern, and then the policers, for a block that begins at `start`.
    pub fn actions(&self, start: u32) -> Vec<u64> {
        let (mut verdicts, mut policers) = (Vec::new(), Vec::new());
        let first_policer = start + self.patterns().count() as u32;
        for rule in &self.rules {
            let policer = rule.limit.map_or(0, |_| first_policer + policers.len() as u32);
            policers.extend(rule.limit.into_iter().flat_map(|limit| match limit {
                Rate::Bytes(rate) => [Policer::new(rate, false).0, 0],
                Rate::Packets(rate) => [Policer::new(rate, true).0, 0],
            }));
            verdicts.extend(
                rule.patterns.iter().map(|_| FilterVerdict::new(rule.target, rule.mark, policer).0),
            );
        }
        [verdicts, policers].concat()
    }
}

fn numbers(pattern: &Pattern, field: FilterField) -> Vec<Key> {
    let all = [0..=FilterField::ABSENT];
    let ranges = pattern.fields.get(&field).map_or(&all[..], Vec::as_slice);
    ranges
        .iter()
        .flat_map(|range| {
            cover(field.key(*range.start())..=field.key(*range.end()), FilterField::KEY_BITS)
        })
        .collect()
}
