//! From the file to the intent, with the checks of each entry.

mod services;

use std::hash::Hash;
use std::net::IpAddr;

use ahash::AHashMap;
use anyhow::Result;

use super::underlay::Taken;
use super::{
    Api, Choice, External, Guest, Host, Intent, Link, Peering, Signalling, Slice, Zone, schema,
};
use crate::proto;
use crate::state::fault::{AtKey, Fault, Problem, Subject, unknown};
use crate::state::file::File;
use crate::state::model::{Encap, Framing, Host as HostSettings, Mode};
use crate::state::parse::{
    self as values, MAX_DNS_SERVERS, MAX_PORT_ADDRESSES, at_most, host_address, list, number,
    optional,
};
use crate::state::rule::{Match, Verb};
use crate::state::signalling::exports;
use crate::state::types::{Mac, Name, Prefix, interface_name};

/// Names become interface, namespace and VRF names, so they keep to what all of those allow.
pub(super) fn name(text: &str) -> Result<Name, String> {
    let name: Name = text.parse()?;
    let plain = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    if name.len() > 40 || !name.chars().all(plain) || name.starts_with('-') {
        return Err(format!(
            "{text:?} must be at most 40 letters, digits, '-' and '_', and not start with '-'"
        ));
    }
    Ok(name)
}

pub(super) fn refuse<T>(key: &'static str, cause: impl Into<String>) -> Result<T, Problem> {
    Err(Problem::new(key, cause))
}

/// Parses a table, and says which entry a problem is in.
fn each<'a, R, T>(
    table: &'static str,
    entries: &'a [R],
    name: impl Fn(&R) -> &str,
    mut parse: impl FnMut(&'a R) -> Result<T, Problem>,
) -> Result<Vec<T>, Fault> {
    let entry = |(index, raw)| {
        parse(raw)
            .map_err(|problem| problem.about(Subject::named(table, name(raw))).at_index(index))
    };
    entries.iter().enumerate().map(entry).collect()
}

/// Things that only one entry may have.
struct Claims<K>(AHashMap<K, Name>);

impl<K: Eq + Hash> Claims<K> {
    fn claim(
        &mut self,
        thing: K,
        owner: &Name,
        key: &'static str,
        what: impl Fn() -> String,
    ) -> Result<(), Problem> {
        self.0.insert(thing, owner.clone()).map_or(Ok(()), |other| {
            refuse(key, format!("{} also belongs to {:?}", what(), &*other))
        })
    }
}

struct Parser<'a> {
    raw: &'a schema::Intent,
    encap: Encap,
    signalling: Signalling,
    /// Every name in the file: its table and its place there.
    names: AHashMap<&'a str, (&'static str, usize)>,
    interfaces: Claims<(usize, Name)>,
    /// By zone; hosts' addresses have none.
    addresses: Claims<(Option<usize>, Prefix)>,
    macs: Claims<(usize, Mac)>,
    /// The tenant of each machine with several ports.
    machines: AHashMap<Name, Name>,
}

impl<'a> Parser<'a> {
    fn declare(
        &mut self,
        table: &'static str,
        names: impl Iterator<Item = &'a String>,
    ) -> Result<(), Fault> {
        for (index, text) in names.enumerate() {
            if let Some((other, _)) = self.names.insert(text.trim(), (table, index)) {
                return Err(Subject::named(table, text)
                    .fault("name", format!("is also the name of a {other}"))
                    .at_index(index));
            }
        }
        Ok(())
    }

    fn find(&self, table: &'static str, text: &str) -> Result<usize, String> {
        match self.names.get(text.trim()) {
            Some((found, index)) if *found == table => Ok(*index),
            _ => Err(unknown(
                table,
                text,
                self.names.iter().filter(|(_, (kind, _))| *kind == table).map(|(name, _)| *name),
            )),
        }
    }

    fn interface(
        &mut self,
        host: usize,
        text: &str,
        owner: &Name,
        key: &'static str,
    ) -> Result<Name, Problem> {
        let interface = interface_name(text).at(key)?;
        self.interfaces
            .claim((host, interface.clone()), owner, key, || format!("the interface {text:?}"))?;
        Ok(interface)
    }

    fn host(&mut self, raw: &schema::Host, router: bool) -> Result<Host, Problem> {
        let (table, first) = if router { ("router", self.raw.host.len()) } else { ("host", 0) };
        let (name, index) =
            (name(&raw.name).at("name")?, first + self.find(table, &raw.name).at("name")?);
        let fabric = raw.fabric.clone().unwrap_or_else(|| {
            if self.raw.link.is_empty() { vec!["eth0".into()] } else { Vec::new() }
        });
        let bfd = Some(self.raw.bfd.unwrap_or(true) && !router);
        let settings = values::host(&proto::Host {
            address: raw.address.clone(),
            fabric,
            bfd,
            ..Default::default()
        })?;
        let address = settings.address;
        if host_address(&self.raw.host.first().unwrap_or(raw).address)
            .is_ok_and(|first| first.is_ipv6() != address.is_ipv6())
        {
            return refuse("address", "all hosts need addresses of one family");
        }
        self.addresses.claim((None, address.into()), &name, "address", || address.to_string())?;
        for interface in &settings.fabric {
            self.interface(index, interface, &name, "fabric")?;
        }
        let api = match raw.api.as_deref().map(str::trim) {
            None => None,
            Some(path) if path.contains('/') => Some(Api::Unix(path.into())),
            Some(_) if self.raw.tls.is_none() => {
                return refuse("api", "TCP needs a [tls] table; there is no plain mode");
            }
            Some(address)
                if address
                    .rsplit_once(':')
                    .is_some_and(|(_, port)| port.parse::<u16>().is_ok()) =>
            {
                Some(Api::Tcp(address.into()))
            }
            Some(_) => return refuse("api", "is neither a socket's path nor host:port"),
        };
        Ok(Host { name, settings, api, router })
    }

    /// Each link adds to the fabric of its ends.
    fn links(&mut self, hosts: &mut [Host]) -> Result<Vec<Link>, Fault> {
        let (mut taken, raw) = (Taken::default(), self.raw);
        let mut one = |raw: &schema::Link| {
            let link = Link::parse(raw, hosts, &mut taken)?;
            for (end, host) in link.ends.into_iter().enumerate() {
                let name = hosts[host].name.clone();
                self.addresses.claim(
                    (None, link.addresses[end].into()),
                    &name,
                    "addresses",
                    || link.addresses[end].to_string(),
                )?;
                hosts[host].settings.fabric.push(self.interface(
                    host,
                    &link.interfaces[end],
                    &name,
                    "interfaces",
                )?);
                at_most(&hosts[host].settings.fabric, HostSettings::MAX_FABRIC as usize, "ends")?;
            }
            Ok(link)
        };
        let about =
            |index| move |problem: Problem| problem.about(Subject::table("link")).at_index(index);
        raw.link.iter().enumerate().map(|(index, raw)| one(raw).map_err(about(index))).collect()
    }

    fn rule(&self, raw: &schema::Rule) -> Result<(Match, Choice), Problem> {
        let choice = match (optional(&raw.action, "action")?, &raw.chain) {
            (Some(Verb::Pass), None) => Choice::Pass,
            (Some(Verb::Drop), None) => Choice::Drop,
            (None, Some(chain)) => Choice::Chain(self.find("chain", chain).at("chain")?),
            _ => return refuse("", "a rule has either an `action` or a `chain`"),
        };
        let fields = proto::Rule {
            source: raw.source.clone(),
            destination: raw.destination.clone(),
            protocol: raw.protocol.clone(),
            source_ports: raw.source_ports.clone(),
            destination_ports: raw.destination_ports.clone(),
            dscp: raw.dscp.clone(),
            icmp_type: raw.icmp_type,
            ..Default::default()
        };
        Ok((Match::parse(&fields)?, choice))
    }

    fn zone(&self, raw: &schema::Zone) -> Result<Zone, Problem> {
        let rules =
            raw.rule.iter().enumerate().map(|(item, rule)| {
                self.rule(rule).map_err(|problem| problem.inside("rule", item))
            });
        let zone = Zone {
            name: name(&raw.name).at("name")?,
            tenant: name(raw.tenant.as_deref().unwrap_or("default")).at("tenant")?,
            bridged: number(raw.layer, "layer", 2..=3)? == Some(2),
            encap: optional(&raw.encap, "encap")?.unwrap_or(self.encap),
            subnets: list(&raw.subnets, "subnets", str::parse)?,
            dns: list(&raw.dns, "dns", host_address)?,
            color: raw.color,
            mtu: number(raw.mtu, "mtu", 576..=9216)?,
            rules: rules.collect::<Result<_, _>>()?,
            guests: Vec::new(),
            chains: Vec::new(),
        };
        at_most(&zone.dns, MAX_DNS_SERVERS, "dns")?;
        if zone.bridged && !zone.rules.is_empty() {
            return refuse("rule", "a layer-2 zone has no classifier");
        }
        if let Some(subnet) =
            zone.subnets.iter().find(|subnet| subnet.prefix_len() + 2 > subnet.max_prefix_len())
        {
            return refuse("subnets", format!("{subnet} has no room for a gateway and a guest"));
        }
        zone.gateways()
            .iter()
            .try_for_each(|gateway| host_address(&gateway.addr().to_string()).map(drop))
            .at("subnets")?;
        Ok(zone)
    }

    fn guest(&mut self, raw: &schema::Guest, zones: &[Zone]) -> Result<Guest, Problem> {
        let name = name(&raw.name).at("name")?;
        let (index, host) =
            (self.find("zone", &raw.zone).at("zone")?, self.find("host", &raw.host).at("host")?);
        let (zone, gateways) = (&zones[index], zones[index].gateways());
        let inside = |text: &str| -> Result<IpAddr, String> {
            match host_address(text)? {
                address if gateways.iter().any(|gateway| gateway.addr() == address) => {
                    Err(format!("{address} is the gateway's"))
                }
                address if zone.subnets.iter().any(|subnet| subnet.contains(&address)) => {
                    Ok(address)
                }
                address => Err(format!("{address} is in no subnet of zone {:?}", &*zone.name)),
            }
        };
        let guest = Guest {
            zone: index,
            host,
            port: self.interface(host, raw.port.as_ref().unwrap_or(&raw.name), &name, "port")?,
            mac: optional(&raw.mac, "mac")?,
            mode: optional(&raw.mode, "mode")?.unwrap_or(Mode::Auto),
            addresses: list(&raw.addresses, "addresses", inside)?,
            routes: list(&raw.routes, "routes", str::parse)?,
            machine: raw.machine.as_deref().map(self::name).transpose().at("machine")?,
            external: None,
            color: raw.color,
            name,
        };
        if guest.machine.as_ref().is_some_and(|machine| self.names.contains_key(&**machine)) {
            return refuse("machine", "needs a name that nothing else has");
        }
        let tenant = |machine: &Name| self.machines.insert(machine.clone(), zone.tenant.clone());
        if let Some(other) = guest.machine.as_ref().and_then(tenant)
            && other != zone.tenant
        {
            return refuse("machine", format!("also has a port in tenant {:?}", &*other));
        }
        at_most(&guest.prefixes(), MAX_PORT_ADDRESSES, "addresses")?;
        for prefix in guest.prefixes() {
            self.addresses
                .claim((Some(index), prefix), &guest.name, "addresses", || prefix.to_string())?;
        }
        match guest.mac {
            _ if zone.bridged && !guest.routes.is_empty() => {
                return refuse("routes", "need a layer-3 zone");
            }
            Some(mac) if zone.bridged => {
                self.macs.claim((index, mac), &guest.name, "mac", || mac.to_string())?
            }
            None if zone.bridged => return refuse("", "a guest in a layer-2 zone needs a `mac`"),
            _ => {}
        }
        Ok(guest)
    }

    fn external(&mut self, raw: &schema::External, intent: &Intent) -> Result<Guest, Problem> {
        let (name, zone) = (name(&raw.name).at("name")?, self.find("zone", &raw.zone).at("zone")?);
        let external = External {
            import: list(&raw.import, "import", str::parse)?,
            export: exports(&raw.export)?,
            max_prefixes: number(raw.max_prefixes, "max_prefixes", 1..=4_000_000)?.unwrap_or(10_000)
                as usize,
        };
        let routes: Vec<Prefix> = list(&raw.prefixes, "prefixes", str::parse)?;
        if intent.bgp.as_ref().is_none_or(|bgp| bgp.controller.is_none()) {
            return refuse(
                "",
                "needs a [bgp] with the address of the `controller`, which peers with it",
            );
        } else if routes.is_empty() || external.import.is_empty() || external.export.is_empty() {
            return refuse("", "needs `prefixes`, `import` and `export`, none of them empty");
        } else if intent.zones[zone].bridged {
            return refuse("zone", "must be of layer 3");
        }
        for prefix in &routes {
            self.addresses
                .claim((Some(zone), *prefix), &name, "prefixes", || prefix.to_string())?;
        }
        Ok(Guest {
            zone,
            host: self.find("host", &raw.host).at("host")?,
            port: Name::made(&format!("external/{name}")),
            mac: None,
            mode: Mode::Auto,
            addresses: Vec::new(),
            routes,
            machine: None,
            color: None,
            external: Some(external),
            name,
        })
    }
}

impl Intent {
    pub fn read(file: &File) -> Result<Self> {
        Self::parse(&file.deserialize()?).map_err(|fault| file.locate(&fault))
    }

    fn parse(raw: &schema::Intent) -> Result<Self, Fault> {
        let encap =
            optional(&raw.encap, "").map_err(|problem| problem.about(Subject::table("encap")))?;
        let signalling = optional(&raw.signalling, "")
            .map_err(|problem| problem.about(Subject::table("signalling")))?
            .unwrap_or(Signalling::Direct);
        if signalling != Signalling::Direct && raw.bgp.is_none() {
            return Err(Subject::table("signalling").fault("", "needs a [bgp] with an `asn`"));
        }
        let (interfaces, addresses, macs) =
            (Claims(AHashMap::new()), Claims(AHashMap::new()), Claims(AHashMap::new()));
        let mut parser = Parser {
            raw,
            encap: encap.unwrap_or(Encap::MplsUdp),
            signalling,
            names: AHashMap::new(),
            interfaces,
            addresses,
            macs,
            machines: AHashMap::new(),
        };
        parser.declare("host", raw.host.iter().map(|entry| &entry.name))?;
        parser.declare("router", raw.router.iter().map(|entry| &entry.name))?;
        parser.declare("slice", raw.slice.iter().map(|entry| &entry.name))?;
        parser.declare("zone", raw.zone.iter().map(|entry| &entry.name))?;
        parser.declare("guest", raw.guest.iter().map(|entry| &entry.name))?;
        parser.declare("external", raw.external.iter().map(|entry| &entry.name))?;
        parser.declare("service", raw.service.iter().map(|entry| &entry.name))?;
        parser.declare("chain", raw.chain.iter().map(|entry| &entry.name))?;

        let mut hosts =
            each("host", &raw.host, |entry| &entry.name, |entry| parser.host(entry, false))?;
        hosts.extend(each(
            "router",
            &raw.router,
            |entry| &entry.name,
            |entry| parser.host(entry, true),
        )?);
        let links = parser.links(&mut hosts)?;
        let zones = each("zone", &raw.zone, |entry| &entry.name, |entry| parser.zone(entry))?;
        let services =
            each("service", &raw.service, |entry| &entry.name, |entry| parser.service(entry))?;
        let guests =
            each("guest", &raw.guest, |entry| &entry.name, |entry| parser.guest(entry, &zones))?;
        let bgp = raw
            .bgp
            .as_ref()
            .map(|bgp| Peering::parse(bgp, signalling, &hosts, !raw.slice.is_empty()))
            .transpose();
        let bgp = bgp.map_err(|problem| problem.about(Subject::table("bgp")))?;
        let bare = bgp.as_ref().is_some_and(|bgp| bgp.segment_encap == Framing::Mpls);
        hosts.iter_mut().for_each(|host| host.settings.mpls = bare);
        let mut intent = Self {
            links,
            slices: Vec::new(),
            tls: raw.tls.clone(),
            signalling,
            bgp,
            hosts,
            zones,
            guests,
            services,
            chains: Vec::new(),
        };
        let externals = each(
            "external",
            &raw.external,
            |entry| &entry.name,
            |entry| parser.external(entry, &intent),
        )?;
        intent.guests.extend(externals);
        for (index, guest) in intent.guests.iter().enumerate() {
            intent.zones[guest.zone].guests.push(index);
        }

        let mut attachments = AHashMap::new();
        each(
            "chain",
            &raw.chain,
            |entry| &entry.name,
            |entry| {
                let chain = parser.chain(entry, &intent)?;
                intent.check_chain(&chain, &mut attachments)?;
                for end in chain.ends {
                    intent.zones[end.zone].chains.push(intent.chains.len());
                }
                intent.chains.push(chain);
                Ok(())
            },
        )?;
        each(
            "zone",
            &raw.zone,
            |entry| &entry.name,
            |entry| intent.check_zone(parser.find("zone", &entry.name).at("name")?),
        )?;
        intent.slices =
            each("slice", &raw.slice, |entry| &entry.name, |entry| Slice::parse(entry, &intent))?;
        Ok(intent)
    }
}
