//! Services, their instances, and chains.

use super::{Parser, name, refuse};
use crate::intent::{
    Chain, Choice, End, Failure, HealthCheck, Instance, Intent, Routes, Service, ServiceKind,
    Signalling, schema,
};
use crate::state::bgp::as_number;
use crate::state::fault::{AtKey, Problem};
use crate::state::parse::{list, number, optional};
use crate::state::types::{Prefix, in_range};
use anyhow::Result;
use forwarder_ebpf::layout::MAX_MEMBERS;

impl<'a> Parser<'a> {
    fn instance(
        &mut self,
        raw: &'a schema::Instance,
        kind: ServiceKind,
    ) -> Result<Instance, Problem> {
        let (name, host) = (name(&raw.name).at("name")?, self.find("host", &raw.host).at("host")?);
        if let Some((other, _)) = self.names.insert(raw.name.trim(), ("service instance", 0)) {
            return refuse("name", format!("{:?} is also the name of a {other}", &*name));
        }
        if raw.pool.is_empty() == (kind == ServiceKind::Nat) {
            return refuse("pool", "the instances of a NAT, and only those, have one");
        }
        let mut port = |given: &Option<String>, key, suffix| {
            self.interface(
                host,
                &given.clone().unwrap_or_else(|| format!("{name}-{suffix}")),
                &name,
                key,
            )
        };
        let weight = number(raw.weight, "weight", 1..=1_000_000)?.unwrap_or(1);
        Ok(Instance {
            ports: [port(&raw.left, "left", "l")?, port(&raw.right, "right", "r")?],
            weight: if raw.drain { 0 } else { weight },
            standby: raw.standby,
            pool: list(&raw.pool, "pool", str::parse)?,
            host,
            name,
        })
    }

    pub(super) fn service(&mut self, raw: &'a schema::Service) -> Result<Service, Problem> {
        let kind = optional(&raw.kind, "kind")?.unwrap_or(ServiceKind::Routed);
        let mut instances: Vec<Instance> = Vec::new();
        for (item, raw) in raw.instance.iter().enumerate() {
            let instance =
                self.instance(raw, kind).map_err(|problem| problem.inside("instance", item))?;
            let overlaps =
                |a: &Prefix| instance.pool.iter().any(|b| a.contains(&**b) || b.contains(&**a));
            if let Some(other) = instances.iter().find(|other| other.pool.iter().any(overlaps)) {
                return Err(Problem::new("pool", format!("overlaps that of {:?}", &*other.name))
                    .inside("instance", item));
            }
            instances.push(instance);
        }
        let vlan = |(chain, vlan): (&String, &u32)| {
            Ok((
                self.find("chain", chain).and_then(|_| name(chain))?,
                in_range(*vlan, 1..=4094)? as u16,
            ))
        };
        let service = Service {
            name: name(&raw.name).at("name")?,
            kind,
            stateful: raw.stateful.unwrap_or(true),
            on_failure: optional(&raw.on_failure, "on_failure")?.unwrap_or(Failure::Drop),
            health: optional(&raw.health, "health")?.unwrap_or(HealthCheck::Ping),
            asn: raw.asn.map(as_number).transpose().at("asn")?,
            vlans: raw.vlans.iter().map(vlan).collect::<Result<_, String>>().at("vlans")?,
            instances,
        };
        if service.asn.is_some()
            && (kind != ServiceKind::Nat || self.signalling == Signalling::Direct)
        {
            return refuse("asn", "is for a NAT, and needs a `signalling` other than \"direct\"");
        }
        if kind == ServiceKind::Nat && service.on_failure == Failure::Bypass {
            return refuse(
                "on_failure",
                "a NAT cannot be bypassed, since nothing routes the addresses that it hides",
            );
        }
        if service.instances.len() >= MAX_MEMBERS as usize - 8 {
            return refuse(
                "instance",
                format!("a service has fewer than {} instances", MAX_MEMBERS - 8),
            );
        }
        Ok(service)
    }

    pub(super) fn chain(&self, raw: &schema::Chain, intent: &Intent) -> Result<Chain, Problem> {
        let end = |text: &str| match self.names.get(text.trim()) {
            Some(&("guest", guest)) => {
                Ok(End { zone: intent.guests[guest].zone, guest: Some(guest) })
            }
            _ => self.find("zone", text).map(|zone| End { zone, guest: None }),
        };
        let services = |names: &[String], key| list(names, key, |text| self.find("service", text));
        let (ends, through) = (
            [end(&raw.from).at("from")?, end(&raw.to).at("to")?],
            services(&raw.through, "through")?,
        );
        let back = match (&raw.back, raw.one_way) {
            (Some(_), true) => return refuse("back", "a one-way chain has no way back"),
            (Some(back), false) => Some(services(back, "back")?),
            (None, one_way) => (!one_way).then(|| through.iter().rev().copied().collect()),
        };
        let own = Choice::Chain(intent.chains.len());
        let chosen = intent.zones[ends[0].zone].rules.iter().any(|(_, choice)| *choice == own);
        Ok(Chain {
            name: name(&raw.name).at("name")?,
            default: raw.default.unwrap_or(!chosen) && ends.iter().all(|end| end.guest.is_none()),
            encap: optional(&raw.encap, "encap")?.unwrap_or(intent.zones[ends[0].zone].encap),
            routes: optional(&raw.routes, "routes")?.unwrap_or(Routes::Aggregate),
            large_prefixes: list(&raw.large_prefixes, "large_prefixes", str::parse)?,
            ends,
            through,
            back,
        })
    }
}
