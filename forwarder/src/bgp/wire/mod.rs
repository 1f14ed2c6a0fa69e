//! BGP messages, to and from bytes. Nothing here panics, whatever the bytes.

mod attributes;
pub mod community;
mod evpn;
pub mod filter;
pub mod flowspec;
pub mod link_state;
mod nlri;
mod notification;
mod open;
mod reader;
#[cfg(test)]
pub mod tests;
mod update;

pub use self::attributes::{Attributes, Pmsi, Segment};
pub use self::evpn::Evpn;
pub use self::nlri::{Labels, LinkState, Membership, Nlri, Route};
pub use self::notification::Notification;
pub use self::open::{Open, Restart};
pub use self::reader::Reader;
pub use self::update::Update;
use crate::state::bgp::{Families, Family};

pub const HEADER_LEN: usize = 19;
pub const MAX_LEN: usize = 4096;
/// Stands for a 4-byte AS number in a 2-byte field (RFC 6793).
const AS_TRANS: u16 = 23456;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

/// What two speakers have settled that changes the meaning of an UPDATE.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Codec {
    pub four_byte_as: bool,
    pub external: bool,
    /// The families whose routes arrive with a path identifier (RFC 7911).
    pub add_path: Families,
}

impl Default for Codec {
    fn default() -> Self {
        Self { four_byte_as: true, external: false, add_path: Families::default() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Open(Open),
    Update(Box<Update>),
    Notification(Notification),
    Keepalive,
    /// `None` for a family or subtype that we do not know.
    Refresh(Option<Family>),
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let len = (HEADER_LEN + body.len()) as u16;
    [&[0xff; 16][..], &len.to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    frame(KEEPALIVE, &[])
}

fn family_bytes(family: Family) -> [u8; 3] {
    let (afi, safi) = family.numbers();
    let [high, low] = afi.to_be_bytes();
    [high, low, safi]
}

/// The length of the message at the start of `bytes`, once all of it is there.
pub fn whole_message(bytes: &[u8]) -> Result<Option<usize>, Notification> {
    let Some(header) = bytes.first_chunk::<HEADER_LEN>() else { return Ok(None) };
    if header[..16] != [0xff; 16] {
        return Err(Notification::NOT_SYNCHRONISED);
    }
    let len = usize::from(u16::from_be_bytes([header[16], header[17]]));
    let allowed = match header[18] {
        OPEN => 29..=MAX_LEN,
        UPDATE | ROUTE_REFRESH => 23..=MAX_LEN,
        NOTIFICATION => 21..=MAX_LEN,
        KEEPALIVE => HEADER_LEN..=HEADER_LEN,
        kind => return Err(Notification::BAD_TYPE.with(&[kind])),
    };
    if !allowed.contains(&len) {
        return Err(Notification::BAD_LENGTH.with(&header[16..18]));
    }
    Ok((bytes.len() >= len).then_some(len))
}

impl Codec {
    /// Reads one whole message. An error ends the session.
    pub fn decode(&self, message: &[u8]) -> Result<Message, Notification> {
        let len = whole_message(message)?.ok_or(Notification::BAD_LENGTH)?;
        let body = &message[HEADER_LEN..len];
        Ok(match message[HEADER_LEN - 1] {
            OPEN => Message::Open(Open::decode(body)?),
            UPDATE => Message::Update(Box::new(Update::decode(self, body)?)),
            NOTIFICATION => {
                Message::Notification(Notification::new(body[0], body[1]).with(&body[2..]))
            }
            KEEPALIVE => Message::Keepalive,
            _ => Message::Refresh(
                Family::from_numbers(u16::from_be_bytes([body[0], body[1]]), body[3])
                    .filter(|_| body[2] == 0),
            ),
        })
    }
}
