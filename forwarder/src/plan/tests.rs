use super::prove::{Broken, prove};
use super::*;
use crate::routing::Router;
use crate::state::store::{Change, Part, Source};

const CHAIN: &str = include_str!("../../../examples/chain.toml");
const SCALE_OUT: &str = include_str!("../../../examples/scale-out.toml");
const NAT: &str = include_str!("../../../examples/nat.toml");
const CLASSIFIER: &str = include_str!("../../../examples/classifier.toml");
const L2: &str = include_str!("../../../examples/l2-chain.toml");

/// An intent file, and what to break in its plan.
type Damage = (&'static str, fn(&mut Plan));

fn read(text: &str) -> Result<(Intent, Plan), String> {
    File::new("intent.toml", text.into())
        .and_then(|file| proven(&file))
        .map_err(|error| error.to_string())
}

/// Each host's state, which an agent must accept.
fn states(text: &str) -> Vec<Part> {
    let (intent, plan) = read(text).unwrap();
    let hosts = plan.hosts(&intent, |_| Vec::new());
    let accepted = |state: Part| {
        Router::default()
            .update(Source::Api, &Part::default().changes_to(&state), &Default::default())
            .map(|_| state)
            .unwrap()
    };
    (0..intent.hosts.len()).map(|host| accepted(hosts.state(host))).collect()
}

impl Plan {
    fn index(&self, name: &str) -> usize {
        self.tables.iter().position(|table| *table.vrf.name == *name).unwrap()
    }

    fn edit(&mut self, table: &str, to: &str, edit: impl FnOnce(&mut Route)) {
        let table = self.index(table);
        edit(Arc::make_mut(self.tables[table].routes.entry(to.parse().unwrap()).or_default()));
    }

    /// Sends the destination to another table, on the first host that has it.
    fn divert(&mut self, table: &str, to: &str, next: &str) {
        let next = self.index(next);
        let member = Member {
            host: Some(self.tables[next].hosts[0]),
            table: next,
            port: None,
            order: None,
            weight: 1,
            priority: 0,
        };
        self.edit(table, to, |route| route.members = vec![member]);
    }
}

fn violation(text: &str, damage: impl FnOnce(&mut Plan)) -> (Broken, String) {
    let (intent, mut plan) = read(text).unwrap();
    damage(&mut plan);
    let violation = prove(&intent, &plan).unwrap_err();
    (violation.broken, violation.to_string())
}

#[test]
fn a_loop_is_found_with_its_path() {
    let (_, message) = violation(CHAIN, |plan| {
        plan.divert("web-to-db/firewall/right-out", "10.0.2.0/24", "web-to-db/firewall/left-in")
    });
    assert_eq!(
        message,
        "a loop: from zone \"web\" to 10.0.2.2, the packet comes round again\n  \
         web -> web-to-db/from -> web-to-db/firewall/left-in -> fw1-l on host2 -> web-to-db/firewall/right-out -> web-to-db/firewall/left-in"
    );
}

#[test]
fn black_holes_are_found() {
    let damages: [Damage; 6] = [
        (CHAIN, |plan| {
            plan.edit("web-to-db/inspector/left-out", "10.0.1.0/24", |route| route.members.clear())
        }),
        (CHAIN, |plan| plan.tables[0].routes.retain(|to, _| to.to_string() != "fd00:1::3/128")),
        (CHAIN, |plan| plan.edit("web", "10.0.1.2/32", |route| route.members[0].port = Some(1))),
        (CHAIN, |plan| plan.tables[2].hosts.truncate(1)),
        (NAT, |plan| {
            plan.edit("outbound/nat/left-out", "10.0.1.3/32", |route| route.members.clear())
        }),
        (L2, |plan| {
            plan.edit("office-to-plant/filter/left-in", "any-mac", |route| route.members.clear())
        }),
    ];
    for (text, damage) in damages {
        assert_eq!(violation(text, damage).0, Broken::BlackHole);
    }
}

#[test]
fn ways_round_a_chain_are_found() {
    let damages: [Damage; 6] = [
        (CHAIN, |plan| plan.divert("web", "10.0.2.0/24", "db")),
        (CHAIN, |plan| plan.divert("web-to-db/from", "10.0.2.2/31", "web-to-db/inspector/left-in")),
        (CLASSIFIER, |plan| plan.tables[0].rules[3].1 = Steer::Table(plan.index("voice/from"))),
        (CLASSIFIER, |plan| drop(plan.tables[0].rules.remove(0))),
        (CLASSIFIER, |plan| {
            plan.edit("users", "10.0.2.0/24", |route| {
                route.members.iter_mut().for_each(|member| member.weight = 1)
            })
        }),
        (L2, |plan| plan.divert("office", "02:00:00:00:01:04", "plant")),
    ];
    for (text, damage) in damages {
        assert_eq!(violation(text, damage).0, Broken::Skip);
    }
}

#[test]
fn a_way_between_tenants_is_found() {
    let other = "[[zone]]\nname = 'other'\ntenant = 'second'\nsubnets = ['10.0.9.0/24']\n\
                 [[guest]]\nname = 'stranger'\nzone = 'other'\nhost = 'host1'\naddresses = ['10.0.9.2']";
    let (broken, message) =
        violation(&format!("{CHAIN}{other}"), |plan| plan.divert("db", "0.0.0.0/0", "other"));
    assert!(
        broken == Broken::Tenants && message.ends_with("db -> other -> stranger on host1"),
        "{message}"
    );
}

#[test]
fn different_instances_each_way_are_found() {
    let damages: [Damage; 3] = [
        (SCALE_OUT, |plan| {
            plan.edit("web-to-db/from", "10.0.2.0/24", |route| route.members[0].weight = 1)
        }),
        (SCALE_OUT, |plan| plan.edit("web-to-db/to", "fd00:1::/64", |route| route.salt = Some(1))),
        (SCALE_OUT, |plan| {
            plan.edit("web-to-db/firewall/right-in", "10.0.1.0/24", |route| {
                route.members[0].order = Some(1)
            })
        }),
    ];
    for (text, damage) in damages {
        assert_eq!(violation(text, damage).0, Broken::Asymmetry);
    }
    let swapped = violation(NAT, |plan| {
        let table = plan.index("outbound/nat/right-in") + 1;
        let other = Arc::clone(&plan.tables[table].routes[&"203.0.113.16/30".parse().unwrap()]);
        plan.tables[table].routes.insert("203.0.113.12/30".parse().unwrap(), other);
    });
    assert!(
        swapped.0 == Broken::Asymmetry && swapped.1.contains("the pool is nat2's"),
        "{}",
        swapped.1
    );
}

#[test]
fn an_intent_whose_zones_hide_each_other_is_refused_with_the_path() {
    let twin = "[[zone]]\nname = 'twin'\nsubnets = ['10.0.2.0/24']\n\
                [[guest]]\nname = 'twin1'\nzone = 'twin'\nhost = 'host1'\naddresses = ['10.0.2.2']\n\
                [[chain]]\nname = 'second'\nfrom = 'web'\nto = 'twin'\nthrough = []";
    let message = read(&format!("{CHAIN}{twin}")).err().unwrap();
    assert!(
        message.starts_with("intent.toml: a black hole: from zone \"web\" to 10.0.2.2")
            && message.contains("web -> second/from"),
        "{message}"
    );
}

#[test]
fn mistakes_in_an_intent_name_their_line_and_cause() {
    let cases = [
        (
            r#""firewall", "inspector"]"#,
            r#""firewall", "inspecter"]"#,
            r#"chain "web-to-db": through: there is no service "inspecter"; did you mean "inspector"?"#,
        ),
        (
            r#""10.0.1.3""#,
            r#""10.0.7.3""#,
            r#"guest "web2": addresses: 10.0.7.3 is in no subnet of zone "web""#,
        ),
        (
            r#""10.0.1.3""#,
            r#""10.0.1.2""#,
            r#"guest "web2": addresses: 10.0.1.2/32 also belongs to "web1""#,
        ),
        (
            r#"name = "web2""#,
            r#"name = "a; b""#,
            r#"guest "a; b": name: "a; b" must be at most 40 letters"#,
        ),
        (
            r#"name = "ids1""#,
            r#"name = "fw1""#,
            r#"service "inspector": instance: name: "fw1" is also the name of a service instance"#,
        ),
        (
            r#"to = "db""#,
            r#"to = "web2""#,
            r#"chain "web-to-db": to: is in the zone that the chain starts from"#,
        ),
        (
            r#""inspector"]"#,
            "\"inspector\"]\nback = []",
            r#"chain "web-to-db": through: service "firewall" is stateful"#,
        ),
        (
            r#"address = "192.0.2.1""#,
            "api = \"h:1\"\naddress = \"192.0.2.1\"",
            r#"host "host1": api: TCP needs a [tls] table"#,
        ),
    ];
    for (old, new, cause) in cases {
        let line = 1 + CHAIN[..CHAIN.find(old).unwrap()].matches('\n').count();
        let message = read(&CHAIN.replacen(old, new, 1)).err().unwrap();
        assert!(message.starts_with(&format!("intent.toml:{line}: {cause}")), "{message}");
    }
}

#[test]
fn adding_instances_renumbers_nothing() {
    for (old, new) in states(CHAIN).iter().zip(states(SCALE_OUT)) {
        for change in old.changes_to(&new) {
            let kept = match &change {
                Change::Route(vrf, to, Some(paths)) => old.route(vrf, *to).is_none_or(|old| {
                    old.via.iter().all(|old| {
                        paths.via.iter().any(|new| (&new.hop, new.order) == (&old.hop, old.order))
                    })
                }),
                Change::Vrf(name, Some(_)) => !old.vrfs.contains_key(name),
                Change::Port(name, Some(_)) => !old.ports.contains_key(name),
                _ => false,
            };
            assert!(kept, "{change:?}");
        }
    }
}

#[test]
fn a_label_that_a_host_already_uses_is_kept_and_never_given_twice() {
    let (intent, plan) = read(CHAIN).unwrap();
    let mut running = states(CHAIN).swap_remove(0);
    let wanted = running.vrfs.remove("web-to-db/from").unwrap().label;
    Arc::make_mut(running.vrfs.get_mut("web").unwrap()).label = wanted;
    let state =
        plan.hosts(&intent, |host| [&running].into_iter().filter(|_| host == 0).collect()).state(0);
    assert!(state.vrfs["web"].label == wanted && state.vrfs["web-to-db/from"].label != wanted);
}

#[test]
fn hosts_inside_a_chain_hold_only_what_its_variant_allows() {
    let held = |keys: &str| -> std::collections::BTreeSet<String> {
        states(&format!("{CHAIN}{keys}"))[2]
            .routes()
            .map(|(_, to, _)| to.to_string())
            .filter(|to| !to.contains(':'))
            .collect()
    };
    assert_eq!(Vec::from_iter(held("")), ["10.0.1.0/24", "10.0.2.0/24", "10.0.2.2/32"]);
    assert_eq!(Vec::from_iter(held("routes = 'default'")), ["0.0.0.0/0"]);
    assert_eq!(
        Vec::from_iter(held(
            "routes = 'large-prefix'\nlarge_prefixes = ['10.0.0.0/23', 'fd00::/16']"
        )),
        ["0.0.0.0/0", "10.0.0.0/23"]
    );
    assert!(
        read(&format!("{CHAIN}routes = 'large-prefix'\nlarge_prefixes = ['10.8.0.0/16']"))
            .err()
            .unwrap()
            .contains("a black hole")
    );
}

const OUTSIDE: &str = "[[zone]]\nname = 'out'\nsubnets = ['10.0.9.0/24']\n\
    [[guest]]\nname = 'router'\nzone = 'out'\nhost = 'host1'\naddresses = ['10.0.9.2']\nroutes = ['0.0.0.0/0']\n\
    [[chain]]\nname = 'exit'\nfrom = 'web'\nto = 'out'\nthrough = []\n";

fn with_rule(rule: &str) -> String {
    CHAIN.replace("name = \"web\"\n", &format!("name = 'web'\nrule = [{{ {rule} }}]\n")) + OUTSIDE
}

#[test]
fn a_rule_for_a_chain_to_a_default_route_leaves_nearer_zones_alone() {
    let (_, plan) = read(&with_rule("chain = 'exit'")).unwrap();
    let taken = |address: &str| {
        plan.tables[0]
            .rules
            .iter()
            .any(|(rule, _)| rule.covers_destination(address.parse().unwrap()))
    };
    assert!(["8.8.8.8", "10.0.0.255", "10.0.3.0", "10.0.9.2"].into_iter().all(taken));
    assert!(!["10.0.1.3", "10.0.2.0", "10.0.2.255"].into_iter().any(taken));
}

#[test]
fn a_rule_with_more_destinations_than_an_agent_takes_is_split() {
    let routes: Vec<String> =
        (0..300).map(|n| format!("'172.16.{}.{}'", n / 200, n % 200)).collect();
    let states = states(&with_rule("chain = 'exit'").replace("'0.0.0.0/0'", &routes.join(",")));
    let sizes = states[0].vrfs["web"].rules.iter().map(|rule| rule.matches.destination.len());
    assert_eq!(Vec::from_iter(sizes), [256, 45]);
}

#[test]
fn intents_that_the_tables_could_not_keep_are_refused() {
    let own_chain =
        format!("{CHAIN}[[chain]]\nname = 'own'\nfrom = 'web1'\nto = 'db'\nthrough = []");
    let web1 = r#"["10.0.1.2", "fd00:1::2"]"#;
    let reversed =
        "[[chain]]\nname = 'back'\nfrom = 'db'\nto = 'web'\nthrough = ['firewall']\none_way = true";
    let cases = [
        (own_chain.replace(web1, "[]"), "\"web1\" has no address"),
        (own_chain.replace(web1, "[]\nroutes = ['0.0.0.0/0']"), "cover \"web2\""),
        (
            with_rule("chain = 'exit', destination = ['10.0.2.2']"),
            "no address that the chain leads to",
        ),
        (format!("{NAT}back = ['nat', 'firewall']"), "one side of each NAT"),
        (format!("{CHAIN}one_way = true\n{reversed}"), "make them one two-way chain"),
        (
            CHAIN.replacen("subnets", &format!("dns = [{}]\nsubnets", "'10.0.0.1',".repeat(17)), 1),
            "the most is 16",
        ),
        (
            CHAIN.replace("addresses", "machine = 'both'\naddresses").replacen(
                "subnets",
                "tenant = 't'\nsubnets",
                1,
            ),
            "also has a port in tenant \"t\"",
        ),
    ];
    for (text, cause) in cases {
        let message = read(&text).err().unwrap();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn the_only_instance_on_a_host_can_drain() {
    let states = states(&SCALE_OUT.replace("\"ids1\",", "\"ids1\", drain = true,"));
    let route = states[1].route("web-to-db/firewall/right-out", "10.0.2.0/24".parse().unwrap());
    assert_eq!(route.unwrap().via.iter().map(|via| via.weight).collect::<Vec<_>>(), [0, 1]);
}
