//! Reading a file of ours, and pointing at the line of a fault in it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use super::fault::{Fault, suggestion};
use super::model::Capacity;
use super::store::Part;
use super::{location, parse};
use crate::proto;

/// Well above a file of a million routes.
pub const MAX_BYTES: usize = 512 << 20;

pub struct File {
    name: String,
    text: String,
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    use std::io::Read;
    let (mut bytes, cannot) = (Vec::new(), || format!("cannot read {}", path.display()));
    let file = std::fs::File::open(path).with_context(cannot)?;
    // A pipe does not tell its size.
    let too_large = file.metadata().is_ok_and(|metadata| metadata.len() > MAX_BYTES as u64);
    if too_large
        || file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).with_context(cannot)? > MAX_BYTES
    {
        bail!("{} is larger than {} MiB", path.display(), MAX_BYTES >> 20);
    }
    Ok(bytes)
}

/// UTF-8, or whatever a byte-order mark says.
fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text =
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok()
            .filter(|_| odd.is_empty())
            .ok_or_else(|| " the file is not valid UTF-16".to_owned())
    };
    let mut text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes).map_err(|error| {
            let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
            format!("{line}: the file is not UTF-8; save it as UTF-8")
        }),
    }?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

/// Whether it holds only white space, in whichever encoding.
pub fn is_blank(bytes: &[u8]) -> bool {
    bytes
        .iter()
        .all(|byte| byte.is_ascii_whitespace() || [0, 0xef, 0xbb, 0xbf, 0xfe, 0xff].contains(byte))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Turns serde's list of expected keys into a suggestion where one is close.
fn helpful(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(key) = quoted.next()
    {
        let known: Vec<&str> = quoted.collect();
        return match suggestion(key, known.iter().copied()) {
            hint if hint.is_empty() => {
                format!("unknown key {key:?}; the keys here are {}", known.join(", "))
            }
            hint => format!("unknown key {key:?}{hint}"),
        };
    }
    message.replace("missing field", "missing key").replace("u32", "a number from 0 to 4294967295")
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "a port like 443 or a range like \"8000-8099\"")]
pub enum PortOrRange {
    Number(i64),
    Text(String),
}

/// A list of ports, each a number or a range in quotes.
pub fn ports<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let text = |item| match item {
        PortOrRange::Number(number) => number.to_string(),
        PortOrRange::Text(text) => text,
    };
    Ok(Vec::deserialize(deserializer)?.into_iter().map(text).collect())
}

impl File {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(&path.display().to_string(), read_bytes(path)?)
    }

    pub fn new(name: &str, bytes: Vec<u8>) -> Result<Self> {
        let mut text = decode(bytes).map_err(|cause| anyhow!("{name}:{cause}"))?;
        if let Some(member) = location::schema_member(&text) {
            text.replace_range(member.clone(), &"\n".repeat(text[member].matches('\n').count()));
        }
        Ok(Self { name: name.into(), text })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn has_text_of(&self, other: &Self) -> bool {
        self.text == other.text
    }

    fn is_json(&self) -> bool {
        self.text.trim_start().starts_with('{')
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        let at = |line: usize, message: &str| anyhow!("{}:{line}: {}", self.name, helpful(message));
        if self.is_json() {
            return serde_json::from_str(&self.text)
                .map_err(|error| at(error.line(), &error.to_string()));
        }
        toml::from_str(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            at(line_at(self.text.as_bytes(), offset), error.message())
        })
    }

    /// Reads it as a host file.
    pub fn host_state(&self) -> Result<(Capacity, Part)> {
        let raw: proto::State = self.deserialize()?;
        let parsed = parse::capacity(raw.capacity.as_ref())
            .and_then(|capacity| Ok((capacity, parse::part(&raw)?)));
        parsed.map_err(|fault| self.locate(&fault))
    }

    /// The fault behind the file's name and, if its subject is in this file, the line.
    pub fn locate(&self, fault: &Fault) -> anyhow::Error {
        match self.offset_of(fault) {
            Some(offset) => {
                anyhow!("{}:{}: {fault}", self.name, line_at(self.text.as_bytes(), offset))
            }
            None => anyhow!("{}: {fault}", self.name),
        }
    }

    fn offset_of(&self, fault: &Fault) -> Option<usize> {
        if self.is_json() {
            location::in_json(&self.text, fault)
        } else {
            location::in_toml(&self.text, fault)
        }
    }
}
