//! Where in a TOML or JSON text a fault lies.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::fault::Fault;
use super::types::Destination;

/// A value that knows its place in the text.
trait Node: Sized + Copy {
    fn key(self, key: &str) -> Option<Self>;
    fn items(self) -> Option<Vec<Self>>;
    fn text(self) -> Option<String>;
}

impl Node for &Spanned<DeValue<'_>> {
    fn key(self, key: &str) -> Option<Self> {
        self.get_ref().get(key)
    }

    fn items(self) -> Option<Vec<Self>> {
        Some(self.get_ref().as_array()?.iter().collect())
    }

    fn text(self) -> Option<String> {
        self.get_ref().as_str().map(str::to_owned)
    }
}

impl Node for &RawValue {
    fn key(self, key: &str) -> Option<Self> {
        serde_json::from_str::<BTreeMap<String, Self>>(self.get()).ok()?.remove(key)
    }

    fn items(self) -> Option<Vec<Self>> {
        serde_json::from_str(self.get()).ok()
    }

    fn text(self) -> Option<String> {
        serde_json::from_str(self.get()).ok()
    }
}

fn find<N: Node>(table: N, Fault(fault): &Fault) -> Option<N> {
    let is_subject = |entry: &N| {
        fault.subject.identity.iter().all(|(key, wanted)| {
            let text = entry.key(key).and_then(N::text).unwrap_or_default();
            text.trim() == wanted
                || text.parse::<Destination>().is_ok_and(|prefix| prefix.to_string() == *wanted)
        })
    };
    let entry = match (table.items(), fault.index) {
        (Some(entries), Some(index)) => *entries.get(index)?,
        (Some(entries), None) => entries.into_iter().find(is_subject)?,
        (None, _) => table,
    };
    let value = entry.key(fault.problem.key).unwrap_or(entry);
    Some(fault.problem.item.and_then(|item| value.items()?.get(item).copied()).unwrap_or(value))
}

pub fn in_toml(text: &str, fault: &Fault) -> Option<usize> {
    let document = DeTable::parse(text).ok()?;
    Some(find(document.get_ref().get(fault.0.subject.table)?, fault)?.span().start)
}

fn offset(text: &str, value: &RawValue) -> usize {
    value.get().as_ptr().addr() - text.as_ptr().addr()
}

pub fn in_json(text: &str, fault: &Fault) -> Option<usize> {
    let document: &RawValue = serde_json::from_str(text).ok()?;
    Some(offset(text, find(document.key(fault.0.subject.table)?, fault)?))
}

fn after_json_value(text: &str) -> Option<&str> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    values.next()?.ok()?;
    Some(text[values.byte_offset()..].trim_start())
}

/// The bytes of a JSON object's `"$schema"` member, which is for editors, with one comma.
pub fn schema_member(text: &str) -> Option<std::ops::Range<usize>> {
    const KEY: &str = "\"$schema\"";
    let mut rest = text.trim_start().strip_prefix('{').filter(|rest| rest.contains(KEY))?;
    loop {
        let member = rest.strip_prefix(',').unwrap_or(rest).trim_start();
        let after = after_json_value(after_json_value(member)?.strip_prefix(':')?)?;
        if member.starts_with(KEY) {
            let end = after.strip_prefix(',').filter(|_| !rest.starts_with(',')).unwrap_or(after);
            return Some(text.len() - rest.len()..text.len() - end.len());
        }
        rest = after;
    }
}
