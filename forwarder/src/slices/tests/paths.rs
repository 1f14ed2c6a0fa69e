//! Which filters apply, and the paths and labels that follow.

use super::*;

#[test]
fn paths_use_the_union_of_the_filters_on_links_that_are_up() {
    let mut network = Network::new(DIAMOND);
    network.feed(&fragment(&filter(1), "1-2 1-4-5-9 3-9"));
    assert_eq!(network.labelled_paths(0, &[]).unwrap(), [("4-5-9".into(), vec![4005, 5009])]);
    network.feed(&fragment(&filter(2), "2-9 1-3"));
    assert_eq!(network.paths(), "2-9 3-9");
    for ((from, to), left) in [((9, 2), "3-9"), ((1, 3), "4-5-9"), ((4, 5), "")] {
        network.feed(&cut(from, to));
        assert_eq!(network.paths(), left);
    }
    network.feed(&underlay(DIAMOND));
    assert_eq!(network.paths(), "2-9 3-9");
}

#[test]
fn filters_for_particular_pes_go_before_a_shorter_mp2mp_path() {
    for (topology, root) in [
        (Topology::PointToPoint, None),
        (Topology::OneWay, Some(id(1))),
        (Topology::PointToMultipoint, Some(id(1))),
    ] {
        let mut network = Network::new(DIAMOND);
        network.feed(&fragment(&filter(1), "1-2-9"));
        network.feed(&fragment(
            &FilterAttribute { topology: Some(topology), root, ..filter(2) },
            "1-4-5-9",
        ));
        assert_eq!(network.paths(), "4-5-9");
        network.feed(&cut(5, 9));
        assert_eq!(network.paths(), "2-9");
    }
}

#[test]
fn a_one_way_filter_serves_only_its_root_and_only_forwards() {
    for topology in [Topology::OneWay, Topology::PointToMultipoint] {
        for (root, walks, paths) in
            [(1, "1-2-9", "2-9"), (9, "1-2-9 9-2-1", "unsliced"), (1, "9-2-1", "")]
        {
            let mut network = Network::new(DIAMOND);
            network.feed(&fragment(
                &FilterAttribute { topology: Some(topology), root: Some(id(root)), ..filter(1) },
                walks,
            ));
            assert_eq!(network.paths(), paths);
        }
    }
}

#[test]
fn a_filter_applies_by_dscp_by_color_by_either_or_always() {
    let packets = [(0, &[][..]), (10, &[]), (0, &[7]), (11, &[8])];
    let cases = [
        (None, None, [true; 4]),
        (Some(1 << 10), None, [false, true, false, false]),
        (None, Some(vec![6, 7]), [false, false, true, false]),
        (Some(1 << 10), Some(vec![7]), [false, true, true, false]),
    ];
    for (dscp, colors, expected) in cases {
        let mut network = Network::new(DIAMOND);
        network.feed(&fragment(&FilterAttribute { dscp, colors, ..filter(1) }, "1-2-9"));
        assert_eq!(
            packets.map(|(dscp, colors)| network.paths_for(dscp, colors) == "2-9"),
            expected
        );
    }
}

#[test]
fn a_node_sid_shortens_a_stack_only_where_it_cannot_leave_the_slice() {
    let long = "1-10-11-12-13-14-15-16-17-18-19-20-9";
    let labels = |others: &str| {
        let mut network = Network::new(&format!("{long} {others}"));
        network.feed(&fragment(&filter(1), long));
        network
            .labelled_paths(0, &[])
            .unwrap()
            .into_iter()
            .map(|(_, labels)| labels)
            .collect::<Vec<_>>()
    };
    assert_eq!(labels("1-2"), [[900_009]]);
    // A way by 30 is as short as that by 18, and is not in the slice.
    assert_eq!(labels("17-30-19"), [[900_018, 18_019, 19_020, 20_009]]);
    // With such a way round every node, no stack of 8 keeps to the slice.
    let detours: Vec<String> = (10..20)
        .map(|node| format!("{node}-{}-{}", node + 30, if node == 19 { 9 } else { node + 2 }))
        .collect();
    assert_eq!(labels(&detours.join(" ")), [[0; 0]; 0]);
}

#[test]
fn an_overloaded_router_carries_no_transit() {
    let mut network = Network::new(DIAMOND);
    network.feed(&fragment(&filter(1), DIAMOND));
    network
        .feed(&told(&Entry::Node(id(2), NodeFacts { overloaded: true, ..NodeFacts::default() })));
    assert_eq!(network.paths(), "3-9");
}

#[test]
fn a_one_way_filter_still_applies_while_its_root_is_missing_from_the_underlay() {
    let mut network = Network::new("2-9");
    let one_way =
        FilterAttribute { topology: Some(Topology::OneWay), root: Some(id(1)), ..filter(1) };
    network.feed(&fragment(&one_way, "1-2-9"));
    assert_eq!(network.paths(), "");
}

#[test]
fn a_dearer_path_serves_where_the_shortest_has_too_many_segments() {
    let walks = "1-10-11-12-13-14-15-16-17-18-9 1-2-9";
    let mut network = Network::new(walks);
    for node in 10..=18 {
        network.feed(&told(&Entry::Node(id(node), NodeFacts::default())));
    }
    let dear = LinkFacts { metric: Some(500), label: Some(2009), bytes_per_second: None };
    network.feed(&[told(&Entry::Link(link(2, 9), dear)), fragment(&filter(1), walks)].concat());
    assert_eq!(network.paths(), "2-9");
}

#[test]
fn a_vrf_becomes_strict_even_if_its_paths_do_not_fit() {
    let text = |vrf: &str| {
        let route = "{ vrf = 'red', prefix = '10.0.2.0/24', via = [{ remote = '192.0.2.9', label = 100 }] }";
        let text = format!(
            "capacity = {{ tunnels = 2 }}\nhost = {{ address = '192.0.2.1', fabric = ['eth0'] }}\nvrf = [{{ name = 'red', {vrf} }}]\nroute = [{route}]{BGP}"
        );
        File::new("host.toml", text.into()).unwrap()
    };
    let mut dataplane = Dataplane::offline(&text("import = ['65000:9']")).unwrap();
    let mut network = Network { pe: started(&mut dataplane), dataplane };
    // Each first router takes a tunnel.
    let walks = "1-2-9 1-3-9 1-4-9 1-5-9";
    network.feed(&[underlay(walks), fragment(&filter(1), walks)].concat());
    let strict = text("import = ['65000:9'], strict_slice = true").host_state().unwrap().1;
    network.dataplane.replace(crate::state::store::Source::File, &strict).unwrap();
    network.feed(&[]);
    assert!(network.pe.slices.refusal.is_some());
    let slicing = network.dataplane.router.site().slicing.clone().unwrap();
    let classes = slicing.classes(&"red".parse().unwrap(), &[], [192, 0, 2, 9].into(), true);
    assert!(
        matches!(&classes[..], [class] if class.strict && class.dscp == u64::MAX && class.lanes.is_empty())
    );
}
