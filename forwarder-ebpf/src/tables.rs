//! How the pipeline reaches the tables, wherever they are.

use crate::layout::Target;
use crate::meta::Meta;
use crate::pipeline::{classify, ecmp, filter, flows, fragments, segments, tap};
use crate::wire::Address;

/// The one list of tables. Calls `$action! { accessor, MAP_NAME, Entry; ... }`.
#[macro_export]
macro_rules! for_each_table {
    ($action:ident) => {
        $action! {
            config_at, CONFIG, $crate::layout::Config;
            interface_bucket, INTERFACES, $crate::layout::InterfaceBucket;
            port, PORTS, $crate::layout::Port;
            vrf, VRFS, $crate::layout::Vrf;
            label_pair, LABELS, $crate::layout::LabelPair;
            cell, TRIES, $crate::layout::Cell;
            rule_set, RULE_SETS, $crate::layout::RuleSet;
            action, ACTIONS, $crate::word::U64;
            group, GROUPS, $crate::layout::Group;
            member, MEMBERS, $crate::layout::Member;
            remote, REMOTES, $crate::layout::Remote;
            tunnel, TUNNELS, $crate::layout::Tunnel;
            steering, STEERING, $crate::word::U64;
            class, CLASSES, $crate::layout::Class;
            lane, LANES, $crate::layout::Lane;
            slice_counters, SLICE_COUNTERS, $crate::layout::SliceCounters;
            flow_tags, FLOW_TAGS, $crate::layout::FlowTags;
            flow_entry, FLOWS, $crate::layout::FlowEntry;
            flow_count, FLOW_COUNTS, $crate::word::U64;
            fragment_bucket, FRAGMENTS, $crate::layout::FragmentBucket;
            limiter, LIMITERS, $crate::word::U64;
            port_counters, PORT_COUNTERS, $crate::layout::PortCounters;
            counters, COUNTERS, $crate::layout::Counters;
            meter, METERS, $crate::layout::Meter;
            trace_filter, TRACE_FILTERS, $crate::layout::TraceFilter;
        }
    };
}

macro_rules! accessors {
    ($($accessor:ident, $map:ident, $entry:ty;)*) => {
        $(fn $accessor(&self, index: u32) -> Option<&$entry>;)*
    };
}

pub trait Tables: Sized {
    for_each_table!(accessors);

    /// The coarse monotonic clock, in nanoseconds.
    fn now(&self) -> u64;

    #[inline(always)]
    fn longest_match(&self, root: u32, key: Address) -> Target {
        crate::trie::longest_match(self, root, key)
    }

    #[inline(always)]
    fn call(&self, stage: Stage, meta: &mut Meta, argument: u32) -> u32 {
        stage.run(self, meta, argument)
    }
}

/// The one list of stages. Calls `$action! { Variant, symbol; ... }`.
#[macro_export]
macro_rules! for_each_stage {
    ($action:ident) => {
        $action! {
            Classify, vpe_classify;
            Filter, vpe_filter;
            Choose, vpe_choose;
            Bid, vpe_bid;
            Locate, vpe_locate;
            FindFlow, vpe_find_flow;
            ClaimFlow, vpe_claim_flow;
            Pin, vpe_pin;
            RecordArrival, vpe_record_arrival;
            PinReply, vpe_pin_reply;
            Steer, vpe_steer;
            PickLane, vpe_pick_lane;
            Select, vpe_select;
            MatchFragment, vpe_match_fragment;
        }
    };
}

macro_rules! stages {
    ($($variant:ident, $symbol:ident;)*) => {
        /// A part of the pipeline that reads no packet bytes.
        ///
        /// In BPF each is a global function, which the verifier checks once instead of on every
        /// path that reaches it. That keeps loops over 256 members within its budget.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Stage { $($variant,)* }
    };
}
for_each_stage!(stages);

/// What a stage returns when it has no index to give.
pub const NOTHING: u32 = u32::MAX;

impl Stage {
    #[inline(always)]
    pub fn run(self, tables: &impl Tables, meta: &mut Meta, argument: u32) -> u32 {
        match self {
            Self::Classify => classify::classify(tables, meta, argument),
            Self::Filter => filter::judge(tables, meta, argument),
            Self::Choose => ecmp::choose(tables, meta, argument),
            Self::Bid => ecmp::bid(tables, meta, argument),
            Self::Locate => flows::locate(tables, meta, argument),
            Self::FindFlow => flows::find(tables, meta),
            Self::ClaimFlow => flows::claim(tables, meta),
            Self::Pin => flows::pin(tables, meta, argument),
            Self::RecordArrival => flows::record_arrival(tables, meta, argument),
            Self::PinReply => flows::pin_reply(tables, meta, argument),
            Self::Steer => segments::steer(tables, meta, argument),
            Self::PickLane => segments::pick_lane(tables, meta, argument),
            Self::Select => tap::select(tables, meta, argument),
            Self::MatchFragment => fragments::match_up(tables, meta),
        }
        .unwrap_or(NOTHING)
    }

    /// Runs the stage the way that `tables` prefers.
    #[inline(always)]
    pub fn call(self, tables: &impl Tables, meta: &mut Meta, argument: u32) -> Option<u32> {
        let result = tables.call(self, meta, argument);
        (result != NOTHING).then_some(result)
    }
}
