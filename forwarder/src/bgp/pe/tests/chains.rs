//! Each way of signalling a chain must lead where the controller's direct tables do.

use super::*;
use crate::intent::Intent;
use crate::plan::{self, Attachment};
use crate::state::model::Capacity;
use crate::tables::memory::{Memory, Sizes};

const METHODS: [&str; 3] = ["sequential", "modified-route", "reoriginate"];
const SCALE_OUT: &str = include_str!("../../../../../examples/scale-out.toml");
const NAT: &str = include_str!("../../../../../examples/nat.toml");

/// Compares the two with all instances up, with each set of them down, and with all up again.
fn compare(method: &str, text: &str, failures: &[&[&str]]) {
    let (intent, signalled): (Intent, _) =
        plan::proven(&file(&format!("signalling = '{method}'\nbgp = {{ asn = 65000 }}\n{text}")))
            .unwrap();
    let (states, capacity) = (
        signalled.hosts(&intent, |_| Vec::new()),
        Capacity { vrfs: 64, ports: 64, routes: 1024, flows: 64, tunnels: 64, rules: 64 },
    );
    let host = |index| {
        let mut dataplane =
            Dataplane::new(Arc::new(Memory::private(Sizes::new(&capacity, 1)).unwrap()), capacity)
                .unwrap();
        // By way of the API's messages, as the controller sends it.
        dataplane
            .replace(
                Source::File,
                &crate::state::parse::part(&render::part(&states.state(index), None)).unwrap(),
            )
            .unwrap();
        Host::with(dataplane)
    };
    let mut hosts: Vec<Host> = (0..intent.hosts.len()).map(host).collect();
    for failed in [&[][..]].iter().chain(failures).chain(&[&[][..]]) {
        let is_down = |port: &&plan::Port| matches!(port.attachment, Attachment::Instance { service, instance, .. } if failed.contains(&&*intent.services[service].instances[instance].name));
        let down: Vec<&str> =
            signalled.ports.iter().filter(is_down).map(|port| &*port.settings.name).collect();
        hosts.iter_mut().for_each(|host| host.set_down(&down));
        converge(&mut hosts);
        let direct = plan::compile(&intent, &|_, port| !down.contains(&&**port));
        for (index, host) in hosts.iter().enumerate() {
            let (all, mut learnt) = (host.routes_in_use(), Part::default());
            // The datapath passes over a port that is down.
            for (vrf, prefix, paths) in all.routes() {
                let up = paths
                    .via
                    .iter()
                    .filter(|via| !matches!(&via.hop, Hop::Port(port) if down.contains(&&**port)));
                learnt.apply(Change::Route(
                    vrf.clone(),
                    prefix,
                    Some(Arc::new(paths.with_via(up.cloned().collect()))),
                ));
            }
            let wanted = direct.hosts(&intent, |_| Vec::new()).state(index);
            assert_eq!(
                direct.difference(&intent, index, &wanted, &learnt, true),
                None,
                "{method}, host {index}, with {failed:?} down"
            );
            assert_eq!(host.pe.problem(), None);
        }
    }
}

#[test]
fn the_examples_have_the_same_paths_by_every_method() {
    let examples = [
        include_str!("../../../../../examples/two-zones.toml"),
        include_str!("../../../../../examples/transparent.toml"),
        include_str!("../../../../../examples/classifier.toml"),
        include_str!("../../../../../examples/l2-chain.toml"),
    ];
    for method in METHODS {
        examples.iter().for_each(|text| compare(method, text, &[]));
        compare(method, SCALE_OUT, &[&["fw1"], &["fw1", "fw2", "ids2"]]);
        compare(method, &format!("encap = 'vxlan'\n{SCALE_OUT}"), &[&["fw3"]]);
        compare(method, NAT, &[&["nat2"], &["nat1", "fw1"]]);
    }
}

#[test]
fn standby_draining_bypass_and_other_orders_have_the_same_paths_by_every_method() {
    let roles = SCALE_OUT
        .replace("\"fw1\",", "\"fw1\", weight = 5,")
        .replace("\"fw3\",", "\"fw3\", standby = true,")
        .replace("\"ids1\",", "\"ids1\", drain = true,");
    let bypassed = SCALE_OUT
        .replace("name = \"firewall\"", "name = \"firewall\"\non_failure = 'bypass'")
        .replace("name = \"inspector\"", "name = \"inspector\"\non_failure = 'bypass'");
    for method in METHODS {
        compare(method, &roles, &[&["fw1"], &["fw1", "fw2"]]);
        compare(
            method,
            &bypassed,
            &[&["fw1", "fw2", "fw3"], &["ids1", "ids2"], &["fw1", "fw2", "fw3", "ids1", "ids2"]],
        );
        compare(method, &format!("{SCALE_OUT}back = ['firewall', 'inspector']"), &[&["fw3"]]);
        compare(method, &format!("{SCALE_OUT}one_way = true"), &[]);
        compare(
            method,
            &NAT.replace("[\"nat\", \"firewall\"]", "['firewall', 'nat']"),
            &[&["nat3"]],
        );
    }
}

#[test]
fn default_routes_and_large_prefixes_have_the_same_paths_by_every_method() {
    let more_hosts = "[[host]]\nname = 'host5'\naddress = '192.0.2.5'\n[[host]]\nname = 'host6'\naddress = '192.0.2.6'\n\
                      [[guest]]\nname = 'db2'\nzone = 'db'\nhost = 'host5'\naddresses = ['10.0.2.3']\n\
                      [[guest]]\nname = 'internet'\nzone = 'db'\nhost = 'host6'\naddresses = ['10.0.2.4']\nroutes = ['0.0.0.0/0']";
    for method in METHODS {
        for routes in [
            "routes = 'default'",
            "routes = 'large-prefix'\nlarge_prefixes = ['10.0.0.0/23', 'fd00::/24']",
            "",
        ] {
            compare(method, &format!("{SCALE_OUT}{routes}"), &[&["fw3"]]);
            compare(method, &format!("{SCALE_OUT}{routes}\n{more_hosts}"), &[&["ids1"]]);
            compare(method, &format!("{NAT}{routes}"), &[&["nat1"]]);
        }
    }
}
