//! Why a state was refused, and where.

use std::fmt;

/// What a fault is about, as the user wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Subject {
    /// The table of the file.
    pub table: &'static str,
    /// The keys and values that tell the entry from the others in its table.
    pub identity: Vec<(&'static str, String)>,
}

impl Subject {
    pub fn table(table: &'static str) -> Self {
        Self { table, identity: Vec::new() }
    }

    pub fn named(table: &'static str, name: &str) -> Self {
        Self { table, identity: vec![("name", name.into())] }
    }

    pub fn route(vrf: &str, prefix: impl ToString) -> Self {
        Self { table: "route", identity: vec![("prefix", prefix.to_string()), ("vrf", vrf.into())] }
    }

    pub fn fault(self, key: &'static str, cause: impl Into<String>) -> Fault {
        Problem::new(key, cause).about(self)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = if self.table == "vrf" { "VRF" } else { self.table };
        match &self.identity[..] {
            [] => write!(f, "[{table}]"),
            [(_, name)] => write!(f, "{table} {name:?}"),
            [(_, first), .., (_, vrf)] => {
                write!(f, "{table} {} in VRF {vrf:?}", first.escape_debug())
            }
        }
    }
}

/// A fault whose subject the caller knows.
#[derive(Debug)]
pub struct Problem {
    /// Empty for the entry as a whole.
    pub key: &'static str,
    /// The place in the key's list.
    pub item: Option<usize>,
    pub cause: String,
}

impl Problem {
    pub fn new(key: &'static str, cause: impl Into<String>) -> Self {
        Self { key, item: None, cause: cause.into() }
    }

    /// Moves the problem into item `item` of the list under `key`.
    pub fn inside(self, key: &'static str, item: usize) -> Self {
        let cause =
            if self.key.is_empty() { self.cause } else { format!("{}: {}", self.key, self.cause) };
        Self { key, item: Some(item), cause }
    }

    pub fn about(self, subject: Subject) -> Fault {
        Fault(Box::new(Details { subject, problem: self, index: None, full: false }))
    }
}

/// Attaches a key to a plain error message.
pub trait AtKey<T> {
    fn at(self, key: &'static str) -> Result<T, Problem>;
}

impl<T> AtKey<T> for Result<T, String> {
    fn at(self, key: &'static str) -> Result<T, Problem> {
        self.map_err(|cause| Problem::new(key, cause))
    }
}

#[derive(Debug)]
pub struct Details {
    pub subject: Subject,
    pub problem: Problem,
    /// The entry's place in its table or batch, if known.
    pub index: Option<usize>,
    /// The state is valid, but does not fit.
    pub full: bool,
}

#[derive(Debug)]
pub struct Fault(pub Box<Details>);

impl Fault {
    /// A limit under `[capacity]` is too low.
    pub fn full(key: &'static str, cause: impl fmt::Display) -> Self {
        let mut fault = Self::exhausted(
            Subject::table("capacity"),
            format!("{cause}; raise it and restart the agent"),
        );
        fault.0.problem.key = key;
        fault
    }

    /// Some other limit is reached.
    pub fn exhausted(subject: Subject, cause: String) -> Self {
        let mut fault = subject.fault("", cause);
        fault.0.full = true;
        fault
    }

    pub fn at_index(mut self, index: usize) -> Self {
        self.0.index = Some(index);
        self
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Problem { key, cause, .. } = &self.0.problem;
        let colon = if key.is_empty() { "" } else { ": " };
        write!(f, "{}: {key}{colon}{cause}", self.0.subject)
    }
}

impl std::error::Error for Fault {}

/// `; did you mean "red"?`, if one of `known` is close to `name`.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let closest =
        known.into_iter().map(|known| (strsim::damerau_levenshtein(name, known), known)).min();
    match closest {
        Some((distance, known)) if distance <= 2 && distance < name.len() => {
            format!("; did you mean {known:?}?")
        }
        _ => String::new(),
    }
}

/// The message for a name that nothing has.
pub fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    format!("there is no {what} {name:?}{}", suggestion(name, known))
}
