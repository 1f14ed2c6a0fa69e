//! Why a session ends.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub struct Notification {
    pub code: u8,
    pub subcode: u8,
    pub data: Vec<u8>,
}

impl Notification {
    pub const NOT_SYNCHRONISED: Self = Self::new(1, 1);
    pub const BAD_LENGTH: Self = Self::new(1, 2);
    pub const BAD_TYPE: Self = Self::new(1, 3);
    pub const MALFORMED_OPEN: Self = Self::new(2, 0);
    pub const BAD_VERSION: Self = Self::new(2, 1);
    pub const BAD_AS: Self = Self::new(2, 2);
    pub const BAD_IDENTIFIER: Self = Self::new(2, 3);
    pub const BAD_PARAMETER: Self = Self::new(2, 4);
    pub const BAD_HOLD_TIME: Self = Self::new(2, 6);
    pub const NO_COMMON_FAMILY: Self = Self::new(2, 7);
    pub const MALFORMED_ATTRIBUTES: Self = Self::new(3, 1);
    pub const BAD_MULTIPROTOCOL: Self = Self::new(3, 9);
    pub const BAD_NETWORK: Self = Self::new(3, 10);
    pub const HOLD_EXPIRED: Self = Self::new(4, 0);
    pub const UNEXPECTED: Self = Self::new(5, 0);
    pub const TOO_MANY_PREFIXES: Self = Self::new(6, 1);
    pub const SHUTDOWN: Self = Self::new(6, 2);
    pub const REMOVED: Self = Self::new(6, 3);
    pub const COLLISION: Self = Self::new(6, 7);
    pub const OUT_OF_RESOURCES: Self = Self::new(6, 8);
    pub const SEND_HOLD_EXPIRED: Self = Self::new(8, 0);

    pub const fn new(code: u8, subcode: u8) -> Self {
        Self { code, subcode, data: Vec::new() }
    }

    pub fn with(self, data: &[u8]) -> Self {
        Self { data: data.into(), ..self }
    }

    pub fn encode(&self) -> Vec<u8> {
        super::frame(super::NOTIFICATION, &[&[self.code, self.subcode], &self.data[..]].concat())
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.code, self.subcode) {
            (1, _) => "bad message header",
            (2, 1) => "unsupported version",
            (2, 2) => "wrong AS number",
            (2, 3) => "bad router ID",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "unsupported capability, or no family in common",
            (2, _) => "bad OPEN",
            (3, _) => "bad UPDATE",
            (4, _) => "hold timer expired",
            (5, _) => "unexpected message",
            (6, 1) => "prefix limit reached",
            (6, 2) => "shut down",
            (6, 3) => "neighbor removed",
            (6, 4) => "reset",
            (6, 5) => "connection rejected",
            (6, 6) => "configuration changed",
            (6, 7) => "connection collision",
            (6, 8) => "out of resources",
            (8, _) => "send hold timer expired",
            (6, _) => "ceased",
            _ => "error",
        };
        write!(f, "{meaning} ({}/{})", self.code, self.subcode)?;
        // The operator's words (RFC 9003).
        match (self.code, self.subcode, super::Reader(&self.data).counted(1)) {
            (6, 2 | 4, Some(text)) if !text.is_empty() => {
                write!(f, " {:?}", String::from_utf8_lossy(text.0))
            }
            _ => Ok(()),
        }
    }
}
