//! Flow specifications (RFC 8955 and 8956).

use std::cmp::Ordering;
use std::fmt;
use std::ops::RangeInclusive;

use super::Reader;
use crate::state::bgp::Family;
use crate::state::types::Prefix;
use crate::state::vpn::Rd;

/// From this length on, it takes two bytes.
const LONG: usize = 0xf0;

pub mod kind {
    pub const DESTINATION: u8 = 1;
    pub const SOURCE: u8 = 2;
    pub const PROTOCOL: u8 = 3;
    pub const PORT: u8 = 4;
    pub const DESTINATION_PORT: u8 = 5;
    pub const SOURCE_PORT: u8 = 6;
    pub const ICMP_TYPE: u8 = 7;
    pub const ICMP_CODE: u8 = 8;
    pub const TCP_FLAGS: u8 = 9;
    pub const LENGTH: u8 = 10;
    pub const DSCP: u8 = 11;
    pub const FRAGMENT: u8 = 12;
    pub const FLOW_LABEL: u8 = 13;
}

const NAMES: [&str; 13] = [
    "destination",
    "source",
    "protocol",
    "port",
    "destination-port",
    "source-port",
    "icmp-type",
    "icmp-code",
    "tcp-flags",
    "length",
    "dscp",
    "fragment",
    "flow-label",
];

const END: u8 = 0x80;
const AND: u8 = 0x40;
const LESS: u8 = 4;
const GREATER: u8 = 2;
const EQUAL: u8 = 1;
const NOT: u8 = 2;
const ALL_BITS: u8 = 1;

/// A rule is its bytes, so that even one that we cannot read can be reported and withdrawn.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flowspec {
    pub ipv6: bool,
    pub rd: Option<Rd>,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term {
    pub operator: u8,
    pub value: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    /// With an offset, the pattern's bits stand at the start of the prefix.
    Prefix {
        prefix: Prefix,
        offset: u8,
    },
    Terms(Vec<Term>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Component<'a> {
    pub kind: u8,
    pub test: Test,
    bytes: &'a [u8],
}

fn is_bitmask(kind: u8) -> bool {
    matches!(kind, kind::TCP_FLAGS | kind::FRAGMENT)
}

fn test(reader: &mut Reader<'_>, kind: u8, ipv6: bool) -> Option<Test> {
    if kind <= kind::SOURCE {
        let (bits, offset) =
            (reader.u8().filter(|bits| *bits <= 128)?, if ipv6 { reader.u8()? } else { 0 });
        return Some(Test::Prefix {
            prefix: reader.prefix(bits.checked_sub(offset)?.into(), ipv6)?,
            offset,
        });
    }
    let mut terms = Vec::new();
    loop {
        let operator = reader.u8()?;
        terms.push(Term { operator, value: reader.number(1 << (operator >> 4 & 3))? });
        if operator & END != 0 {
            return Some(Test::Terms(terms));
        }
    }
}

impl Flowspec {
    pub fn family(&self) -> Family {
        match (self.rd, self.ipv6) {
            (None, false) => Family::Flowspec4,
            (None, true) => Family::Flowspec6,
            (Some(_), false) => Family::VpnFlowspec4,
            (Some(_), true) => Family::VpnFlowspec6,
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>, family: Family) -> Option<Self> {
        let len = match usize::from(reader.u8()?) {
            len if len < LONG => len,
            high => (high & 0xf) << 8 | usize::from(reader.u8()?),
        };
        let mut body = Reader(reader.take(len)?);
        let vpn = matches!(family, Family::VpnFlowspec4 | Family::VpnFlowspec6);
        let rd = if vpn { Some(Rd(body.u64()?)) } else { None };
        Some(Self { ipv6: family.is_ipv6(), rd, bytes: body.0.into() })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let len = self.bytes.len() + self.rd.map_or(0, |_| 8);
        out.extend((len >= LONG).then_some((LONG | len >> 8) as u8));
        out.push(len as u8);
        out.extend(self.rd.iter().flat_map(|rd| rd.0.to_be_bytes()));
        out.extend(&self.bytes);
    }

    pub fn components(&self) -> Result<Vec<Component<'_>>, String> {
        let (mut reader, mut components) = (Reader(&self.bytes), Vec::<Component<'_>>::new());
        let last = if self.ipv6 { kind::FLOW_LABEL } else { kind::FRAGMENT };
        while let Some(kind) = reader.u8() {
            if !(1..=last).contains(&kind) {
                return Err(format!("component {kind} is unknown"));
            } else if components.last().is_some_and(|previous| previous.kind >= kind) {
                return Err("its components are out of order".into());
            }
            let start = reader.0;
            let test = test(&mut reader, kind, self.ipv6)
                .ok_or_else(|| format!("its {} is malformed", NAMES[usize::from(kind) - 1]))?;
            components.push(Component {
                kind,
                test,
                bytes: &start[..start.len() - reader.0.len()],
            });
        }
        if components.is_empty() { Err("it has no component".into()) } else { Ok(components) }
    }
}

/// The order in which rules are tried: section 5.1 of RFC 8955, and section 4 of RFC 8956.
pub fn precedence(a: &[Component<'_>], b: &[Component<'_>]) -> Ordering {
    let compare = |(a, b): (&Component<'_>, &Component<'_>)| {
        a.kind.cmp(&b.kind).then_with(|| match (&a.test, &b.test) {
            (Test::Prefix { prefix: a, offset: x }, Test::Prefix { prefix: b, offset: y }) => {
                let nested = a.contains(&**b) || b.contains(&**a);
                x.cmp(y).then(if nested {
                    b.prefix_len().cmp(&a.prefix_len())
                } else {
                    a.addr().cmp(&b.addr())
                })
            }
            _ => {
                let common = a.bytes.len().min(b.bytes.len());
                a.bytes[..common].cmp(&b.bytes[..common]).then(b.bytes.len().cmp(&a.bytes.len()))
            }
        })
    };
    a.iter().zip(b).map(compare).find(|order| order.is_ne()).unwrap_or(b.len().cmp(&a.len()))
}

impl Component<'_> {
    pub fn terms(&self) -> &[Term] {
        match &self.test {
            Test::Terms(terms) => terms,
            Test::Prefix { .. } => &[],
        }
    }

    /// AND binds tighter than OR.
    pub fn accepts(&self, value: u64) -> bool {
        let holds = |term: &Term| {
            if is_bitmask(self.kind) {
                let common = value & term.value;
                let matches =
                    if term.operator & ALL_BITS != 0 { common == term.value } else { common != 0 };
                return matches != (term.operator & NOT != 0);
            }
            let relation = match value.cmp(&term.value) {
                Ordering::Less => LESS,
                Ordering::Equal => EQUAL,
                Ordering::Greater => GREATER,
            };
            term.operator & relation != 0
        };
        self.terms().chunk_by(|_, next| next.operator & AND != 0).any(|all| all.iter().all(holds))
    }

    /// The values up to `max` that it accepts.
    pub fn ranges(&self, max: u32) -> Vec<RangeInclusive<u32>> {
        // A comparison changes its answer only at or just after its own value.
        let mut starts: Vec<u64> = if is_bitmask(self.kind) {
            (0..=max.into()).collect()
        } else {
            self.terms()
                .iter()
                .flat_map(|term| [term.value, term.value.saturating_add(1)])
                .collect()
        };
        starts.retain(|start| *start <= max.into());
        starts.extend([0, u64::from(max) + 1]);
        starts.sort_unstable();
        starts.dedup();
        let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
        for run in starts.windows(2).filter(|run| self.accepts(run[0])) {
            let joined = ranges.pop_if(|last| u64::from(*last.end()) + 1 == run[0]);
            ranges.push(joined.map_or(run[0] as u32, |last| *last.start())..=run[1] as u32 - 1);
        }
        ranges
    }
}

impl fmt::Display for Component<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", NAMES[usize::from(self.kind) - 1])?;
        match self.test {
            Test::Prefix { prefix, offset: 0 } => return prefix.fmt(f),
            Test::Prefix { prefix, offset } => return write!(f, "{prefix} from bit {offset}"),
            Test::Terms(_) => {}
        }
        for (index, Term { operator, value }) in self.terms().iter().enumerate() {
            f.write_str(if index == 0 {
                ""
            } else if operator & AND != 0 {
                "&"
            } else {
                "|"
            })?;
            if is_bitmask(self.kind) {
                write!(f, "{}{value:#x}", ["", "=", "!", "!="][usize::from(operator & 3)])?;
            } else {
                write!(
                    f,
                    "{}{value}",
                    ["never", "=", ">", ">=", "<", "<=", "!=", "always"][usize::from(operator & 7)]
                )?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Flowspec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.components() {
            Ok(components) => f.write_str(
                &components.iter().map(Component::to_string).collect::<Vec<_>>().join(" "),
            ),
            Err(_) => self.bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}")),
        }
    }
}
