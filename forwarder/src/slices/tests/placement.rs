//! The controller's choice of links.

use crate::plan::describe;

/// What `vpe plan` says of these slices. PE `a` has four ways to `z`, of which the shortest,
/// a-p-q-z, shares a link with each of the two longer ones.
fn planned(slices: &str) -> Result<String, String> {
    let link = |(a, b, metric, rate): (&str, &str, u32, &str)| {
        format!("{{ ends = ['{a}', '{b}'], metric = {metric}, bandwidth = '{rate}' }},")
    };
    let links = [
        ("a", "p", 1, "10G"),
        ("p", "q", 1, "10G"),
        ("q", "z", 1, "10G"),
        ("a", "r", 5, "4G"),
        ("r", "q", 5, "4G"),
        ("p", "s", 5, "10G"),
        ("s", "z", 5, "10G"),
    ];
    let routers = ["p", "q", "r", "s"]
        .iter()
        .zip(11..)
        .map(|(name, number)| format!("{{ name = '{name}', address = '192.0.2.{number}' }},"));
    let intent = super::two_hosts(&routers.collect::<String>(), &links.map(link).concat(), slices)?;
    Ok(describe::slices(&intent))
}

fn demands(rates: &[&str]) -> Result<String, String> {
    planned(
        &rates
            .iter()
            .enumerate()
            .map(|(number, rate)| {
                format!("[[slice]]\nname = 's{number}'\nvpns = ['red']\nbandwidth = '{rate}'\n")
            })
            .collect::<String>(),
    )
}

#[test]
fn two_disjoint_paths_are_found_where_the_shortest_path_would_block_both() {
    assert_eq!(
        demands(&["3G"]).unwrap(),
        "slice s0: mp2mp of a, z; 3 Gb/s\n  links: a-p a-r z-q z-s p-s q-r\n"
    );
}

#[test]
fn a_demand_gets_only_what_the_earlier_slices_have_left() {
    let text = demands(&["3G", "2G"]).unwrap();
    assert!(
        text.ends_with(
            "links: a-p z-q p-q\n  note: only one path from a to z has 2 Gb/s to spare\n"
        ),
        "{text}"
    );
    let refusal = demands(&["3G", "2G", "6G"]).unwrap_err();
    assert!(refusal.contains("slice \"s2\": bandwidth: no path from a to z has 6 Gb/s to spare; the widest has 5 Gb/s"), "{refusal}");
}

#[test]
fn a_slice_that_makes_no_sense_is_refused_with_the_cause() {
    let cases = [
        ("links = [['a', 'q', 'z']]", "no link from a to q"),
        ("links = [['a', 'p']]\nbandwidth = '1G'", "either a `bandwidth`, or `links`"),
        ("bandwidth = '1 GB/s'", "not a rate in bits"),
        ("bandwidth = '1G'\ntopology = 'p2mp'", "root: goes with"),
        ("bandwidth = '1G'\ndscp = [64]", "dscp"),
    ];
    for (keys, cause) in cases {
        let refusal =
            planned(&format!("[[slice]]\nname = 'gold'\nvpns = ['red']\n{keys}")).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
