use super::file::File;
use super::render;
use super::store::Source;
use crate::dataplane::Dataplane;

const GOOD: &str = r#"[host]
address = "192.0.2.1"
fabric = ["eth0"]

[[vrf]]
name = "red"
label = 100
gateways = ["10.0.1.1/24", "fd00:1::1/64"]

[[port]]
name = "tap0"
vrf = "red"
mac = "02:00:00:00:00:0a"
addresses = ["10.0.1.2", "fd00:1::2"]
label = 101

[[route]]
vrf = "red"
prefix = "10.0.2.0/24"
via = [
  { remote = "192.0.2.2", label = 200, order = 1, weight = 2 },
  { remote = "192.0.2.3", label = 300, order = 2, encap = "mpls-gre" },
]
"#;

/// The normalised state as JSON, or the error.
fn check(bytes: impl Into<Vec<u8>>) -> Result<String, String> {
    let dataplane = File::new("host.toml", bytes.into()).and_then(|file| Dataplane::offline(&file));
    let dataplane = dataplane.map_err(|error| error.to_string())?;
    Ok(serde_json::to_string(&render::part(dataplane.router.part(Source::File), None)).unwrap())
}

#[test]
fn an_error_names_the_line_the_object_and_the_cause() {
    let route = r#"route 10.0.2.0/24 in VRF "red""#;
    let cases = [
        ("vrf = \"red\"\nprefix", "vrf = \"rde\"\nprefix", r#"18: route 10.0.2.0/24 in VRF "rde": vrf: there is no VRF "rde"; did you mean "red"?"#.into()),
        ("2.0/24", "2.7/24", r#"19: route 10.0.2.7/24 in VRF "red": prefix: 10.0.2.7/24 has host bits; did you mean 10.0.2.0/24 or 10.0.2.7?"#.into()),
        ("gateways", "gateway", r#"8: unknown key "gateway"; did you mean "gateways"?"#.into()),
        ("label = 101", "label = 100", r#"15: port "tap0": label: 100 also belongs to VRF "red""#.into()),
        ("label = 100", "label = 3", r#"7: VRF "red": label: 3 is outside 16 to 1048575"#.into()),
        ("label = 300", "label = 1048576", format!("22: {route}: via: label: 1048576 is outside 16 to 1048575")),
        ("order = 2", "order = 1", format!("22: {route}: via: order 1 is listed twice")),
        ("label = 200, ", "", format!("21: {route}: via: a remote needs a `label`")),
        ("mpls-gre", "gre", format!(r#"22: {route}: via: encap: "gre" is not one of mpls-udp, mpls-gre, mpls, vxlan"#)),
        ("192.0.2.3", "2001:db8::3", format!("22: {route}: via: this host has no address in the family of 2001:db8::3")),
        ("192.0.2.3", "192.0.2.1", format!("22: {route}: via: 192.0.2.1 is this host; use `port` or `vrf`")),
        ("10.0.1.2", "10.0.1.1", r#"14: port "tap0": addresses: 10.0.1.1/32 also belongs to the gateway"#.into()),
        ("\"02:", "\"03:", r#"13: port "tap0": mac: "03:00:00:00:00:0a" is not a unicast MAC address"#.into()),
        ("\"tap0\"", "\"eth0\"", r#"11: port "eth0": name: "eth0" is in host.fabric"#.into()),
        ("[[port]]", "[[vrf]]\nname = \"red\"\n[[port]]", r#"10: VRF "red": is defined twice"#.into()),
        ("address = \"192.0.2.1\"\n", "", "1: missing key `address`".into()),
    ];
    for (old, new, message) in cases {
        let message: String = message;
        assert_eq!(check(GOOD.replacen(old, new, 1)), Err(format!("host.toml:{message}")));
    }
}

#[test]
fn a_file_means_the_same_however_it_was_typed_or_saved() {
    let clean = check(GOOD).unwrap();
    let utf16 = |bom: [u8; 2], unit: fn(u16) -> [u8; 2]| {
        bom.into_iter().chain(GOOD.encode_utf16().flat_map(unit)).collect()
    };
    let variants: [Vec<u8>; 9] = [
        format!("\u{feff}{GOOD}").into(),
        utf16([0xff, 0xfe], u16::to_le_bytes),
        utf16([0xfe, 0xff], u16::to_be_bytes),
        GOOD.replace('\n', "\r\n").into(),
        ("\u{feff}".repeat(100_000) + GOOD).into(),
        GOOD.replace("02:00:00:00:00:0a", "02-00-00-00-00-0A")
            .replace("mpls-gre", "MPLS-GRE")
            .into(),
        GOOD.replace("fd00:1::2", "FD00:0001:0:0:0:0:0:2/128").into(),
        GOOD.replace("\"red\"", "\" red \"").replace("10.0.2.0/24", " 10.0.2.0/24 ").into(),
        clean.clone().into(),
    ];
    for variant in variants {
        assert_eq!(check(variant).as_ref(), Ok(&clean));
    }
}

#[test]
fn an_error_in_json_names_its_line_too() {
    let json = format!("{:#}", toml::from_str::<serde_json::Value>(GOOD).unwrap()).replacen(
        '{',
        "{\n\"$schema\": \"host.json\",",
        1,
    );
    assert_eq!(check(json.clone()), check(GOOD));
    let bare = json.replace("\"$schema\": \"host.json\",", "");
    for moved in [
        bare.replacen("\"port\": [", "\"$schema\": \"host.json\", \"port\": [", 1),
        format!("{}, \"$schema\": \"host.json\" }}", &bare[..bare.len() - 1]),
    ] {
        assert_eq!((moved.matches("$schema").count(), check(moved.clone())), (1, check(GOOD)));
    }
    for (old, new, cause) in [
        ("2.0/24", "2.7/24", "has host bits"),
        ("101", "100", "100 also belongs"),
        ("mpls-gre", "gre", "is not one of"),
        ("gateways", "gateway", "did you mean"),
    ] {
        let (line, error) = (
            1 + json.lines().position(|line| line.contains(old)).unwrap(),
            check(json.replace(old, new)).unwrap_err(),
        );
        let named: usize = error.split(':').nth(1).unwrap().parse().unwrap();
        // An item of a list is named by its opening brace.
        assert!((line - 1..=line).contains(&named) && error.contains(cause), "{line}: {error}");
    }
}

#[test]
fn a_batch_of_too_many_changes_is_refused_before_any_is_decoded() {
    let fault =
        super::encoded::changes(&[0x12, 0].repeat(super::encoded::MAX_ITEMS + 1)).unwrap_err();
    assert_eq!(fault.to_string(), "[request]: has more than 8000000 changes");
}
