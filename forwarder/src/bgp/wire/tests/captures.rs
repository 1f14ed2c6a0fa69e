//! Other implementations' messages, against what tshark and ExaBGP make of them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::bgp::choice;
use crate::bgp::rib;
use crate::bgp::wire::community::Community;
use crate::bgp::wire::flowspec::{Test, kind};
use crate::bgp::wire::*;
use crate::state::bgp::Family;
use crate::state::vpn::Rd;
use crate::testing::bgp::{captures, hex, message};

/// Each is a name and a value.
type Facts = BTreeSet<String>;

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| {
        std::fs::read_dir(folder)
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path())
            .collect::<Vec<_>>()
    };
    entries(folder).iter().flat_map(|source| entries(source)).collect()
}

fn tshark(file: &Path, format: &[&str]) -> String {
    let output = Command::new("tshark")
        .arg("-nr")
        .arg(file)
        .args(["-dtcp.port==1790,bmp", "-dtcp.port==10000,bmp", "-Ybgp"])
        .args(format)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// The bytes of each message, reassembled and taken out of BMP, and its part of the PDML.
fn messages(file: &Path) -> Vec<(Vec<u8>, String)> {
    let (json, pdml) = (tshark(file, &["-Tjson", "-x"]), tshark(file, &["-Tpdml"]));
    let raw: Vec<_> = json
        .split("\"bgp_raw\": [")
        .skip(1)
        .map(|rest| hex(rest.split('"').nth(1).unwrap()))
        .collect();
    let trees: Vec<_> = pdml
        .split("<proto name=\"bgp\"")
        .skip(1)
        .map(|rest| rest.split("</proto>").next().unwrap().to_owned())
        .collect();
    assert_eq!(raw.len(), trees.len(), "{}", file.display());
    // In version 4 of BMP, tshark takes the TLVs in front of a message for the end of another.
    raw.into_iter().zip(trees).filter(|(_, tree)| !tree.contains("bgp.continuation")).collect()
}

fn tshark_facts(tree: &str) -> Facts {
    let (mut facts, mut nested, mut safi, mut len) =
        (Facts::new(), None, String::new(), String::new());
    for line in tree.lines() {
        let field = |key: &str| {
            line.split(&format!(" {key}=\""))
                .nth(1)
                .and_then(|rest| rest.split('"').next())
                .unwrap_or_default()
        };
        let (name, show, words, depth) = (
            field("name").trim_start_matches("bgp."),
            field("show"),
            field("showname"),
            line.find('<'),
        );
        // ATTR_SET holds a customer's own attributes.
        nested = nested
            .filter(|nested| depth >= Some(*nested))
            .or(depth.filter(|_| name.ends_with("attr_set.origin_as")));
        let name = name.trim_start_matches("update.path_attribute.");
        let after = |key: &str| {
            words.split(key).nth(1).unwrap_or_default().split([' ', ',']).next().unwrap_or_default()
        };
        let mut add = |name: &str, value: &str| _ = facts.insert(format!("{name} {value}"));
        match name {
            _ if nested.is_some() => {}
            "mp_reach_nlri.safi" | "mp_unreach_nlri.safi" => safi = show.into(),
            "prefix_length" | "evpn.nlri.prefix_len" => len = show.into(),
            "nlri_prefix" | "withdrawn_prefix" => add("prefix", &format!("{show}/{len}")),
            "origin" | "local_pref" | "multi_exit_disc" | "originator_id" | "open.holdtime"
            | "open.identifier" | "cap.4as" => add(name, show),
            "cap.gr.timers.restart_time"
            | "notify.major_error"
            | "ext_com.tunnel_type"
            | "ext_com.value_link_bw"
            | "ext_com_flow.rate_limit" => add(name, show),
            "as_path_segment.as2" | "as_path_segment.as4" => add("as", show),
            "ext_com.value_fs_dscp" => {
                add("mark", &hex(show.trim_start_matches("0x"))[0].to_string())
            }
            "ext_community" if words.starts_with("Route Target: ") => {
                add("target", after("Route Target: "))
            }
            "next_hop" => add("next_hop", show),
            // Labelled unicast is no family of ours.
            _ if safi == "4" => {}
            "mp_reach_nlri.next_hop.ipv4" | "mp_reach_nlri.next_hop.ipv6" => {
                add("next_hop", show.trim_start_matches("::ffff:"))
            }
            // tshark prints its format string for VPNv6 under a 4-byte AS, but finds the bytes.
            "label_stack" if show.contains("%s") => {
                let bytes = hex(field("value"));
                words.strip_suffix(" (bottom)").into_iter().for_each(|label| add("label", label));
                add(
                    "rd",
                    &format!(
                        "{}:{}",
                        Reader(&bytes[6..]).u32().unwrap(),
                        Reader(&bytes[10..]).u16().unwrap()
                    ),
                );
                let address: [u8; 16] =
                    std::array::from_fn(|at| bytes.get(12 + at).copied().unwrap_or(0));
                add("prefix", &format!("{}/{}", std::net::IpAddr::from(address), bytes[0] - 88));
            }
            "label_stack" => {
                show.strip_suffix(" (bottom)").into_iter().for_each(|label| add("label", label));
                if words.contains("IPv6=") {
                    add("prefix", after("IPv6="));
                    add("rd", after("RD="));
                }
            }
            "rd" => add("rd", show),
            "mp_reach_nlri_ipv4_prefix"
            | "mp_unreach_nlri_ipv4_prefix"
            | "mp_reach_nlri_ipv6_prefix"
            | "mp_unreach_nlri_ipv6_prefix" => {
                add(
                    "prefix",
                    &format!(
                        "{show}/{}",
                        len.parse::<u8>().unwrap() - if safi == "128" { 88 } else { 0 }
                    ),
                );
            }
            "originating_as" => add("origin_as", show),
            // And it misreads a 4-byte AS here.
            "community_prefix" if field("value").starts_with("0202") => {
                add(
                    "wanted",
                    &format!(
                        "{}:{}",
                        Reader(&hex(field("value"))[2..]).u32().unwrap(),
                        show.rsplit(':').next().unwrap()
                    ),
                );
            }
            "community_prefix" => add("wanted", show),
            "evpn.nlri.rd" => add("rd", &Rd(Reader(&hex(show)).u64().unwrap()).to_string()),
            "evpn.nlri.etag" | "evpn.nlri.mac_addr" => add(name, show),
            "evpn.nlri.ip.addr" if len.is_empty() => add("address", show),
            "evpn.nlri.ip.addr" => add(
                "prefix",
                &format!("{show}/{len}").parse::<ipnet::IpNet>().unwrap().trunc().to_string(),
            ),
            "evpn.nlri.mpls_ls1" | "evpn.nlri.vni" | "mpls_label_value" => add("label", show),
            "flowspec_nlri" => add("rule", &show.replace(':', "")),
            "flowspec_nlri.dst_prefix_filter" | "flowspec_nlri.src_prefix_filter" => {
                add("filter", show)
            }
            "flowspec_nlri.dec_val_8" | "flowspec_nlri.dec_val_16" => add("term", show),
            _ => {}
        }
    }
    facts
}

fn route_facts(route: &Route, attributes: Option<&Attributes>, add: &mut impl FnMut(&str, String)) {
    let path = attributes.map(|attributes| rib::Path {
        attributes: attributes.clone().into(),
        labels: route.labels,
        stale: false,
    });
    path.and_then(|path| choice::number(&route.nlri, &path, 0))
        .into_iter()
        .for_each(|label| add("label", label.to_string()));
    route
        .nlri
        .rd()
        .filter(|_| !route.nlri.family().is_flowspec())
        .into_iter()
        .for_each(|rd| add("rd", rd.to_string().replace('L', "")));
    match &route.nlri {
        Nlri::Vpn(prefix, _) | Nlri::Unicast(prefix) => add("prefix", prefix.to_string()),
        // tshark reads only whole targets.
        Nlri::Membership(wanted @ Membership { bits: 96, .. }) => {
            add("origin_as", wanted.asn.to_string());
            add(
                "wanted",
                crate::state::vpn::RouteTarget::new((wanted.target >> 56) as u8, wanted.target)
                    .to_string(),
            );
        }
        Nlri::Evpn(evpn) => {
            add("evpn.nlri.etag", evpn.tag().to_string());
            match **evpn {
                Evpn::Station { address, .. } => {
                    add("evpn.nlri.mac_addr", evpn.to_string()[4..21].into());
                    address.into_iter().for_each(|address| add("address", address.to_string()));
                }
                Evpn::Multicast { router, .. } => add("address", router.to_string()),
                Evpn::Prefix { prefix, .. } => add("prefix", prefix.to_string()),
            }
        }
        Nlri::Flowspec(rule) => {
            let mut bytes = Vec::new();
            route.nlri.encode(Labels::NONE, &mut bytes);
            add("rule", bytes.iter().map(|byte| format!("{byte:02x}")).collect());
            for component in rule.components().into_iter().flatten() {
                match &component.test {
                    Test::Prefix { prefix, .. } if !rule.ipv6 => {
                        add("filter", prefix.addr().to_string())
                    }
                    Test::Terms(terms)
                        if ![kind::TCP_FLAGS, kind::FRAGMENT, kind::DSCP]
                            .contains(&component.kind) =>
                    {
                        terms.iter().for_each(|term| add("term", term.value.to_string()));
                    }
                    _ => {}
                }
            }
        }
        Nlri::Membership(_) | Nlri::LinkState(_) => {}
    }
}

fn our_facts(message: &Message) -> Facts {
    let mut facts = Facts::new();
    let mut add = |name: &str, value: String| _ = facts.insert(format!("{name} {value}"));
    match message {
        Message::Open(open) => {
            add("open.holdtime", open.hold_time.to_string());
            add("open.identifier", open.id.to_string());
            open.four_byte_as.then(|| add("cap.4as", open.asn.to_string()));
            open.restart
                .into_iter()
                .for_each(|restart| add("cap.gr.timers.restart_time", restart.seconds.to_string()));
        }
        Message::Notification(notification) => {
            add("notify.major_error", notification.code.to_string())
        }
        Message::Update(update) => {
            update.withdrawn.iter().for_each(|route| route_facts(route, None, &mut add));
            for (attributes, routes) in &update.announced {
                routes.iter().for_each(|route| route_facts(route, Some(attributes), &mut add));
                add("origin", attributes.origin.to_string());
                [("local_pref", attributes.local_pref), ("multi_exit_disc", attributes.med)]
                    .into_iter()
                    .for_each(|(name, value)| {
                        value.into_iter().for_each(|value| add(name, value.to_string()))
                    });
                attributes
                    .originator
                    .into_iter()
                    .for_each(|id| add("originator_id", id.to_string()));
                attributes
                    .next_hop
                    .into_iter()
                    .for_each(|address| add("next_hop", address.to_string()));
                attributes
                    .as_path
                    .iter()
                    .flat_map(|segment| &segment.numbers)
                    .for_each(|asn| add("as", asn.to_string()));
                for community in attributes.extended() {
                    match community {
                        Community::Target(target) => add("target", target.to_string()),
                        Community::Encapsulation(kind) => {
                            add("ext_com.tunnel_type", kind.to_string())
                        }
                        Community::Bandwidth { bytes_per_second, .. } => {
                            add("ext_com.value_link_bw", bytes_per_second.to_string())
                        }
                        Community::ByteRate(rate) => {
                            add("ext_com_flow.rate_limit", rate.to_string())
                        }
                        Community::Mark(dscp) => add("mark", dscp.to_string()),
                        _ => {}
                    }
                }
            }
        }
        Message::Keepalive | Message::Refresh(_) => {}
    }
    facts
}

#[test]
fn every_captured_message_decodes_and_agrees_with_tshark() {
    let Some(folder) = captures() else { return };
    let (mut compared, mut differences, mut withdrawals) = (0, Vec::new(), BTreeSet::new());
    for file in files(&folder)
        .into_iter()
        .filter(|file| file.extension().is_some_and(|kind| kind == "pcap" || kind == "pcapng"))
    {
        for (bytes, tree) in messages(&file) {
            // No OPEN tells tshark of one file's path identifiers, so it cannot read those routes.
            let add_path = file.ends_with("vpnv4-stateless-with-withdraw.pcap")
                && Codec::default().decode(&bytes).is_err();
            let codec = Codec {
                four_byte_as: !tree.contains("as_path_segment.as2"),
                add_path: add_path.then_some(Family::Vpnv4).into_iter().collect(),
                ..Codec::default()
            };
            let message = codec
                .decode(&bytes)
                .unwrap_or_else(|error| panic!("{}: {error} in {bytes:02x?}", file.display()));
            let (mut ours, mut theirs) = (our_facts(&message), tshark_facts(&tree));
            if let Message::Update(update) = &message {
                // Some routers leave mandatory attributes out of what they report over BMP.
                let lacks = |name: &str| !tree.contains(&format!("Path Attribute - {name}"));
                assert!(
                    update
                        .fault
                        .as_ref()
                        .is_none_or(|fault| fault.strip_suffix(" is missing").is_some_and(lacks)),
                    "{}: {:?}",
                    file.display(),
                    update.fault
                );
                withdrawals.extend(
                    update
                        .withdrawn
                        .iter()
                        .filter(|_| add_path)
                        .map(|route| (route.path_id, route.labels.field(0))),
                );
                // We keep no attribute of a message that announces nothing in our families.
                theirs.retain(|fact| {
                    !update.announced.is_empty()
                        || [
                            "prefix",
                            "rd",
                            "origin_as",
                            "wanted",
                            "address",
                            "evpn.nlri.etag",
                            "evpn.nlri.mac_addr",
                        ]
                        .contains(&fact.split(' ').next().unwrap())
                });
            }
            // Placeholders; and a rule whose prefixes have the offsets of a draft before RFC 8956.
            let outdated = file.ends_with("flowspec_nlri_ipv6.pcap");
            theirs.retain(|fact| {
                ours.contains(fact)
                    || !(["next_hop 0.0.0.0", "label 0"].contains(&&**fact)
                        || outdated && fact.starts_with("term "))
            });
            let unread = ["prefix", "rd", "label"].map(|name| format!("{name} "));
            ours.retain(|fact| !add_path || !unread.iter().any(|name| fact.starts_with(name)));
            compared += ours.len();
            differences.extend((ours != theirs).then(|| {
                format!(
                    "{}: only ours {:?}; only tshark's {:?}",
                    file.display(),
                    &ours - &theirs,
                    &theirs - &ours
                )
            }));
        }
    }
    assert_eq!(Vec::from_iter(withdrawals), [1, 2, 3].map(|id| (id, Some(0xff_fff1))));
    assert!(differences.is_empty(), "{} differ:\n{}", differences.len(), differences.join("\n"));
    assert!(compared > 5000, "only {compared} fields were compared");
}

/// The text of each value under one of `keys`, anywhere in `value`.
fn collect(value: &Value, keys: &[&str], wanted: bool, found: &mut Facts) {
    match value {
        Value::Object(object) if object.get("parsed") != Some(&Value::Bool(false)) => {
            object
                .iter()
                .for_each(|(key, value)| collect(value, keys, keys.contains(&&**key), found));
        }
        Value::Array(items) => items.iter().for_each(|item| collect(item, keys, wanted, found)),
        Value::String(text) if wanted => _ = found.insert(text.to_lowercase()),
        Value::Number(number) if wanted => _ = found.insert(number.to_string()),
        _ => {}
    }
}

/// Each message of an ExaBGP file, and the JSON that is expected of it, if there is any.
pub fn exabgp_cases(file: &Path) -> Vec<(Vec<u8>, Option<Value>)> {
    let text = std::fs::read_to_string(file).unwrap();
    let lines: Vec<&str> = text.lines().collect();
    if lines[0].starts_with("option") {
        let json = |at: usize| {
            Some(serde_json::from_str(lines.get(at + 1)?.strip_prefix("1:json:")?).unwrap())
        };
        return lines
            .iter()
            .enumerate()
            .filter_map(|(at, line)| Some((hex(line.strip_prefix("1:raw:")?), json(at))))
            .collect();
    }
    let bytes = match hex(lines[1]) {
        _ if lines[0].starts_with("nlri") => {
            crate::testing::bgp::update(&[crate::testing::bgp::attribute(
                0x80,
                15,
                &format!("400447{}", lines[1]),
            )])
        }
        bytes if bytes.starts_with(&[0xff; 16]) => bytes,
        body => message(2, &body),
    };
    vec![(bytes, Some(serde_json::from_str(lines[2]).unwrap()))]
}

#[test]
fn exabgps_messages_decode_to_the_json_that_it_expects() {
    let Some(folder) = captures() else { return };
    let keys = [
        "nlri",
        "rd",
        "mac",
        "ip",
        "destination-ipv4",
        "source-ipv4",
        "destination-ipv6",
        "source-ipv6",
        "local-preference",
        "originator-id",
    ];
    let mut compared = 0;
    for file in files(&folder)
        .into_iter()
        .filter(|file| file.starts_with(folder.join("exabgp")) && !file.ends_with("LICENSE.txt"))
    {
        for (bytes, json) in exabgp_cases(&file) {
            let Ok(Message::Update(update)) = Codec::default().decode(&bytes) else {
                panic!("{} does not decode", file.display())
            };
            assert_eq!(update.fault, None, "{}", file.display());
            let (Some(json), mut ours, mut theirs) = (json, Facts::new(), Facts::new()) else {
                continue;
            };
            collect(&json, &keys, false, &mut theirs);
            let routes =
                update.announced.iter().flat_map(|(_, routes)| routes).chain(&update.withdrawn);
            for route in routes.inspect(|_| compared += 1) {
                ours.extend(route.nlri.rd().map(|rd| rd.to_string()));
                match &route.nlri {
                    Nlri::Vpn(prefix, _) => {
                        ours.insert(prefix.to_string());
                        let field = route.labels.field(0).unwrap();
                        assert!(
                            json.to_string()
                                .contains(&format!("\"label\":[[{},{field}]]", field >> 4)),
                            "{json}"
                        );
                    }
                    Nlri::Evpn(evpn) => {
                        ours.extend(evpn.to_string().split(' ').skip(1).map(str::to_owned))
                    }
                    Nlri::Flowspec(rule) => {
                        ours.extend(rule.components().unwrap().iter().filter_map(|component| {
                            match component.test {
                                Test::Prefix { prefix, offset } => Some(if rule.ipv6 {
                                    format!("{prefix}/{offset}")
                                } else {
                                    prefix.to_string()
                                }),
                                Test::Terms(_) => None,
                            }
                        }))
                    }
                    _ => {}
                }
            }
            for (attributes, _) in &update.announced {
                ours.extend(
                    attributes
                        .local_pref
                        .map(|value| value.to_string())
                        .into_iter()
                        .chain(attributes.originator.map(|id| id.to_string())),
                );
                let stated = attributes
                    .extended
                    .iter()
                    .map(u64::to_string)
                    .chain(attributes.next_hop.map(|address| format!("\"{address}\"")));
                let redirects = attributes.extended().filter_map(|community| match community {
                    Community::RedirectAddress { address, .. } => {
                        address.map(|address| address.to_string())
                    }
                    Community::RedirectVrf(target) => Some(format!("redirect:{target}")),
                    _ => None,
                });
                stated.chain(redirects).for_each(|text| {
                    assert!(
                        json.to_string().contains(&text),
                        "{}: {text} is not in {json}",
                        file.display()
                    )
                });
            }
            assert_eq!(ours, theirs, "{}", file.display());
        }
    }
    assert!(compared >= 25, "only {compared} routes were compared");
}
