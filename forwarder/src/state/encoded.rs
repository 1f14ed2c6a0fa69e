//! States and batches in their protobuf encoding, as the API brings them and the disk keeps them.
//!
//! Routes are taken one at a time: decoded all at once, a million would need a gigabyte.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::AHashMap;
use prost::Message;
use prost::encoding::{self, DecodeContext, WireType};

use super::fault::{Fault, Subject};
use super::model::Paths;
use super::parse::{self, Parser};
use super::render;
use super::store::{Change, Part};
use crate::proto;

/// Enough to replace every route of the largest capacity.
pub const MAX_ITEMS: usize = 8_000_000;
/// For one route or change, and for all of a state but its routes.
const MAX_ITEM_BYTES: usize = 16 << 20;
const MAX_OTHER_BYTES: usize = 128 << 20;

/// In either of those. A field of two bytes can decode to hundreds.
const MAX_FIELDS: usize = 2_000_000;

const STATE_ROUTE: u32 = 5;
const REQUEST_STATE: u32 = 1;
const REQUEST_CHANGE: u32 = 2;

fn malformed(error: impl std::fmt::Display) -> Fault {
    Subject::table("request").fault("", format!("is not valid protobuf: {error}"))
}

fn beyond(what: &str, limit: usize) -> Fault {
    Fault::exhausted(Subject::table("request"), format!("has more than {limit} {what}"))
}

/// Counts down `left` by the fields of a message and of all that may be messages inside it.
fn spend_fields(mut bytes: &[u8], depth: u8, left: &mut usize) -> Option<()> {
    while depth != 0
        && let Ok((tag, kind)) = encoding::decode_key(&mut bytes)
    {
        let mut value = bytes;
        if encoding::skip_field(kind, tag, &mut bytes, DecodeContext::default()).is_err() {
            break;
        }
        if kind == WireType::LengthDelimited
            && let Ok(len) = encoding::decode_varint(&mut value)
        {
            *left = left.checked_sub(1)?;
            spend_fields(&value[..len as usize], depth - 1, left)?;
        }
    }
    Some(())
}

fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, Fault> {
    if bytes.len() > 2 * MAX_FIELDS && spend_fields(bytes, 8, &mut { MAX_FIELDS }).is_none() {
        return Err(beyond("fields beside its routes, or in one route or change", MAX_FIELDS));
    }
    M::decode(bytes).map_err(malformed)
}

/// Calls `each` with every message in field `wanted`, and decodes the other fields.
fn split<'a, M: Message + Default>(
    mut bytes: &'a [u8],
    wanted: u32,
    mut each: impl FnMut(&'a [u8]) -> Result<(), Fault>,
) -> Result<M, Fault> {
    let mut others = Vec::new();
    while !bytes.is_empty() {
        let field = bytes;
        let (tag, kind) = encoding::decode_key(&mut bytes).map_err(malformed)?;
        let mut value = bytes;
        encoding::skip_field(kind, tag, &mut bytes, DecodeContext::default()).map_err(malformed)?;
        if tag == wanted && kind == WireType::LengthDelimited {
            let len = encoding::decode_varint(&mut value).map_err(malformed)?;
            each(&value[..len as usize])?;
        } else if others.len() + field.len() - bytes.len() > MAX_OTHER_BYTES {
            return Err(beyond("bytes beside its routes", MAX_OTHER_BYTES));
        } else {
            others.extend(&field[..field.len() - bytes.len()]);
        }
    }
    decode(&others)
}

/// Checks the number and the sizes of the items before any is decoded. Returns their number.
fn survey<M: Message + Default>(bytes: &[u8], field: u32, what: &str) -> Result<(M, usize), Fault> {
    let mut count = 0;
    let rest = split(bytes, field, |item| {
        count += 1;
        match (count > MAX_ITEMS, item.len() > MAX_ITEM_BYTES) {
            (true, _) => Err(beyond(what, MAX_ITEMS)),
            (_, true) => Err(beyond(&format!("bytes in one of its {what}"), MAX_ITEM_BYTES)),
            _ => Ok(()),
        }
    })?;
    Ok((rest, count))
}

/// The state, and the generation if there is one, of a `ReplaceStateRequest`.
pub fn replacement(bytes: &[u8]) -> Result<(Option<&[u8]>, Option<u64>), Fault> {
    let mut state = None;
    let rest: proto::ReplaceStateRequest = split(bytes, REQUEST_STATE, |found| {
        state.replace(found).map_or(Ok(()), |_| Err(malformed("it has two states")))
    })?;
    Ok((state, rest.generation))
}

/// Takes a short string from the front of a message, if field `tag` stands there.
fn leading<'a>(bytes: &mut &'a [u8], tag: u8) -> Option<&'a str> {
    let [key, len @ ..0x80, rest @ ..] = *bytes else { return None };
    let (text, rest) = rest.split_at_checked((*len).into()).filter(|_| *key == tag << 3 | 2)?;
    *bytes = rest;
    std::str::from_utf8(text).ok()
}

/// Most routes differ from an earlier one only in their VRF and prefix, which are encoded first.
#[derive(Default)]
struct Routes<'a> {
    parser: Parser,
    /// By the bytes after those two.
    paths: AHashMap<&'a [u8], Arc<Paths>>,
}

impl<'a> Routes<'a> {
    fn parse(&mut self, bytes: &'a [u8]) -> Result<Change, Fault> {
        let mut rest = bytes;
        let key = leading(&mut rest, 1)
            .zip(leading(&mut rest, 2))
            .and_then(|(vrf, prefix)| self.parser.route_key(vrf, prefix).ok());
        let keyed = key.is_some();
        if let Some(((vrf, prefix), paths)) = key.zip(self.paths.get(rest)) {
            return Ok(Change::Route(vrf, prefix, Some(Arc::clone(paths))));
        }
        let change = self.parser.route(&decode(bytes)?)?;
        // A later field may repeat either, and then counts instead.
        let has_no_key =
            || proto::RouteKey::decode(rest).is_ok_and(|again| again == proto::RouteKey::default());
        if let Change::Route(_, _, Some(paths)) = &change
            && keyed
            && has_no_key()
        {
            self.paths.insert(rest, Arc::clone(paths));
        }
        Ok(change)
    }
}

/// Of a `State`.
pub fn part(bytes: &[u8]) -> Result<Part, Fault> {
    let (rest, _): (proto::State, _) = survey(bytes, STATE_ROUTE, "routes")?;
    if rest.capacity.is_some() {
        return Err(Subject::table("capacity")
            .fault("", "is set only by the file that the agent starts with"));
    }
    let (mut part, mut routes, mut index) = (parse::part(&rest)?, Routes::default(), 0..);
    let mut by_vrf: BTreeMap<_, Vec<_>> = BTreeMap::new();
    split::<()>(bytes, STATE_ROUTE, |route| {
        let index = index.next().unwrap_or_default();
        if let Change::Route(vrf, prefix, paths) =
            routes.parse(route).map_err(|fault| fault.at_index(index))?
        {
            by_vrf.entry(vrf).or_default().push((prefix, index, paths));
        }
        Ok(())
    })?;
    // In order, no insertion misses the cache.
    for (vrf, mut routes) in by_vrf {
        routes.sort_unstable_by(|a, b| (&a.0, a.1).cmp(&(&b.0, b.1)));
        for (prefix, index, paths) in routes {
            part.define(Ok(Change::Route(vrf.clone(), prefix, paths)), index)?;
        }
    }
    Ok(part)
}

/// The generation and the changes of an `ApplyChangesRequest`. A fault in a change has its index.
pub fn changes(bytes: &[u8]) -> Result<(u64, Vec<Change>), Fault> {
    let (rest, count): (proto::ApplyChangesRequest, _) = survey(bytes, REQUEST_CHANGE, "changes")?;
    let (mut changes, mut parser) = (Vec::with_capacity(count), Parser::default());
    split::<()>(bytes, REQUEST_CHANGE, |raw| {
        let change = decode(raw).and_then(|raw| parser.change(&raw));
        changes.push(change.map_err(|fault| fault.at_index(changes.len()))?);
        Ok(())
    })?;
    Ok((rest.generation, changes))
}

/// As a `State`.
pub fn encode(part: &Part) -> Vec<u8> {
    let mut bytes = render::without_routes(part, None).encode_to_vec();
    for (vrf, prefix, paths) in part.routes() {
        encoding::message::encode(STATE_ROUTE, &render::route(vrf, prefix, paths), &mut bytes);
    }
    bytes
}

#[test]
fn millions_of_empty_entries_are_refused_before_they_are_decoded() {
    let port = proto::State { port: vec![Default::default()], ..Default::default() };
    let refusal = part(&port.encode_to_vec().repeat(MAX_FIELDS + 1)).unwrap_err().to_string();
    assert!(refusal.contains("more than 2000000 fields"), "{refusal}");
}
