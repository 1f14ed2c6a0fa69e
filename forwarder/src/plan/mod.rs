//! The intent as tables. Like the protocols, none of this does I/O.
//!
//! A [`Table`] is one VRF on all the hosts that have it, so a plan grows with the guests, and not
//! with guests times hosts. [`Plan::hosts`] writes it out for one host.

mod compare;
mod compile;
pub mod describe;
mod host_state;
pub mod prove;
mod signal;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};

pub use self::compile::compile;
pub use self::signal::{signal, slice_identity};
use crate::intent::{Intent, Lane, Resources};
use crate::state::fault::Subject;
use crate::state::file::File;
use crate::state::model::{self, Encap};
use crate::state::rule::Match;
use crate::state::types::{Destination, Mac, Name, Prefix};
use crate::state::vpn::RouteTarget;

/// The routes that each other domain has announced, by the guest that stands for it.
pub type Learnt = BTreeMap<usize, BTreeMap<Prefix, Arc<model::Paths>>>;

#[derive(Clone)]
pub struct Plan {
    /// The zones' own tables come first, in the zones' order.
    pub tables: Vec<Table>,
    pub ports: Vec<Port>,
    pub courses: Vec<Course>,
}

/// The tables along one direction of a chain.
#[derive(Clone)]
pub struct Course {
    pub lane: Lane,
    pub name: String,
    pub entry: usize,
    pub steps: Vec<Step>,
    pub exit: usize,
    /// What the last table routes, if not each guest.
    pub last_destinations: Vec<Destination>,
    /// The hosts that it sends those to, if any, and the salt that it chooses with.
    pub gateways: Vec<usize>,
    pub gateway_salt: Option<u32>,
}

/// The way into one service.
#[derive(Clone)]
pub struct Step {
    /// That of its in-VRFs.
    pub name: String,
    pub service: usize,
    /// The table that leads here, what it leads here, and its route for them.
    pub previous: usize,
    pub destinations: Vec<Destination>,
    pub outer: Arc<Route>,
    /// The in-VRF on each host, and its route.
    pub ins: Vec<usize>,
    pub inner: Vec<Arc<Route>>,
    pub out: usize,
}

impl Course {
    fn last(&self) -> usize {
        self.steps.last().map_or(self.entry, |step| step.out)
    }

    fn gateway_destinations(&self) -> &[Destination] {
        if self.gateways.is_empty() { &[] } else { &self.last_destinations }
    }

    fn tables(&self) -> impl Iterator<Item = usize> {
        let inside = self.steps.iter().flat_map(|step| step.ins.iter().chain([&step.out]));
        inside.copied().chain([self.entry, self.exit])
    }
}

#[derive(Clone)]
pub struct Table {
    /// Its name and settings. Labels, rules and the reply VRF are added for each host.
    pub vrf: model::Vrf,
    pub encap: Encap,
    /// Sorted.
    pub hosts: Vec<usize>,
    pub routes: BTreeMap<Destination, Arc<Route>>,
    /// What only one host has, by host. Routes for one destination add up.
    pub local_routes: BTreeMap<usize, Vec<(Destination, Route)>>,
    /// By host: the target of each slice that it sends over, and that slice's place.
    pub slices: BTreeMap<usize, Vec<(RouteTarget, usize)>>,
    /// The addresses that ARP and neighbour discovery are answered for, in a layer-2 zone.
    pub stations: Vec<(Destination, Mac)>,
    pub rules: Vec<(Match, Steer)>,
    pub reply: Option<Name>,
    /// If it leads into a service: the chain, the service and the side.
    pub entrance: Option<(usize, usize, usize)>,
}

impl Table {
    fn route_to(&self, destination: Destination) -> Option<&Arc<Route>> {
        destination.with_wider().find_map(|wider| self.routes.get(&wider))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Steer {
    Table(usize),
    Pass,
    Drop,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    /// Sticky routes have a salt of their own, so that no two stages choose alike.
    pub salt: Option<u32>,
    pub members: Vec<Member>,
    pub floating: bool,
    pub export: Vec<RouteTarget>,
}

/// A table on a host and, if the packet is already there, a port.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Member {
    /// `None` for the host that the packet is on.
    pub host: Option<usize>,
    pub table: usize,
    pub port: Option<usize>,
    pub order: Option<u32>,
    pub weight: u32,
    pub priority: u32,
}

#[derive(Clone)]
pub struct Port {
    pub host: usize,
    pub table: usize,
    pub settings: model::Port,
    pub attachment: Attachment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attachment {
    Guest(usize),
    /// `other` is the port on the instance's far side.
    Instance {
        service: usize,
        instance: usize,
        side: usize,
        other: usize,
    },
}

/// Reads an intent file, and returns it only with a plan that is proven, as the hosts get it.
pub fn proven(file: &File) -> Result<(Intent, Plan)> {
    let intent = Intent::read(file)?;
    let plan = compile(&intent, &|_, _| true);
    prove::prove(&intent, &plan).map_err(|violation| anyhow!("{}: {violation}", file.name()))?;
    let plan = signal(&intent, plan).map_err(|error| anyhow!("{}: {error}", file.name()))?;
    for (index, (slice, placed)) in
        intent.slices.iter().zip(describe::placements(&intent)).enumerate()
    {
        let listed = matches!(slice.resources, Resources::Links(_));
        if let Some(cause) =
            placed.map_or_else(Some, |placed| placed.notes.into_iter().find(|_| listed))
        {
            return Err(file.locate(
                &Subject::named("slice", &slice.name)
                    .fault(if listed { "links" } else { "bandwidth" }, cause)
                    .at_index(index),
            ));
        }
    }
    Ok((intent, plan))
}
