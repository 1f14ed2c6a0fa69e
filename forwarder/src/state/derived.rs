//! What BGP adds to the state beside routes: the labels that it allocates, flowspec filters, and slices.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use forwarder_ebpf::layout::FilterField;

use super::model::{Hop, Paths};
use super::types::{Label, Name, Prefix, Vni};
use crate::slices::Slicing;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Derived {
    /// By the VRF or port that they lead to.
    pub labels: BTreeMap<Hop, Label>,
    pub vnis: BTreeMap<Hop, Vni>,
    /// By VRF. The first rule that matches decides.
    pub filters: BTreeMap<Name, Vec<FilterRule>>,
    /// `None` while no VRF is on a slice.
    pub slicing: Option<Arc<Slicing>>,
}

/// A packet matches if each of the listed fields is in one of its ranges.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    pub source: Prefix,
    pub destination: Prefix,
    pub fields: BTreeMap<FilterField, Vec<RangeInclusive<u32>>>,
}

/// For each second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rate {
    Bytes(u64),
    Packets(u64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct FilterRule {
    /// Any of them.
    pub patterns: Vec<Pattern>,
    /// In place of the VRF's routes.
    pub paths: Option<Arc<Paths>>,
    pub mark: Option<u8>,
    pub limit: Option<Rate>,
}
