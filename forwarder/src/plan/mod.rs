//! The intent as tables. Like the protocols, none of this does I/O.
//!
//! A [`Table`] is one VRF on all the hosts that have it, so a plan grows with the guests, and not
//! with guests times hosts. [`Plan::hosts`] writes it out for one host.

mod compile;
pub mod describe;
mod host_state;
pub mod prove;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};

pub use self::compile::compile;
use crate::intent::Intent;
use crate::state::file::File;
use crate::state::model::{self, Encap};
use crate::state::rule::Match;
use crate::state::types::{Destination, Mac, Name};

pub struct Plan {
    /// The zones' own tables come first, in the zones' order.
    pub tables: Vec<Table>,
    pub ports: Vec<Port>,
}

#[derive(Clone)]
pub struct Table {
    /// Its name and settings. Labels, rules and the reply VRF are added for each host.
    pub vrf: model::Vrf,
    pub encap: Encap,
    /// Sorted.
    pub hosts: Vec<usize>,
    pub routes: BTreeMap<Destination, Arc<Route>>,
    /// The addresses that ARP and neighbour discovery are answered for, in a layer-2 zone.
    pub stations: Vec<(Destination, Mac)>,
    pub rules: Vec<(Match, Steer)>,
    pub reply: Option<Name>,
    /// If it leads into a service: the chain, the service and the side.
    pub entrance: Option<(usize, usize, usize)>,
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

/// Reads an intent file, and returns it only with a plan that is proven.
pub fn proven(file: &File) -> Result<(Intent, Plan)> {
    let intent = Intent::read(file)?;
    let plan = compile(&intent, &|_, _| true);
    prove::prove(&intent, &plan).map_err(|violation| anyhow!("{}: {violation}", file.name()))?;
    Ok((intent, plan))
}
