//! Slices on figure 5 of draft-drake-bess-enhanced-vpn-04, judged by the kernel's link counters.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde_json::Value;
use socket2::SockRef;
use vpe_tests::traffic::{Stream, datagrams, tcp, udp_socket};
use vpe_tests::{Bed, Engine, Lab, Namespace, eventually, on_both_engines};

on_both_engines!(tcp_with_default_offloads_crosses_a_transit_router_in_every_framing);

const FLOWS: usize = 64;

struct Figure {
    lab: Lab,
    machines: BTreeMap<String, Namespace>,
}

impl Figure {
    fn up() -> Self {
        let lab = Lab::new(Engine::Xdp, &Lab::example("slices"));
        lab.vpe("up", &[]);
        let names = (1..=6)
            .map(|n| format!("PE{n}"))
            .chain((1..=12).map(|n| format!("P{n}")))
            .chain([1, 3, 6].map(|n| format!("red{n}")));
        Self { machines: names.map(|name| (name.clone(), lab.machine(&name))).collect(), lab }
    }

    /// The bytes that each link has carried, by `from>to`.
    fn counters(&self) -> BTreeMap<String, u64> {
        let mut bytes = BTreeMap::new();
        for (name, machine) in &self.machines {
            for line in machine
                .enter(|| std::fs::read_to_string("/proc/thread-self/net/dev"))
                .unwrap()
                .lines()
            {
                if let Some((from, counters)) =
                    line.trim().strip_prefix("to-").and_then(|line| line.split_once(':'))
                {
                    bytes.insert(
                        format!("{from}>{name}"),
                        counters.split_whitespace().next().unwrap().parse().unwrap(),
                    );
                }
            }
        }
        bytes
    }

    /// How many of [`FLOWS`] flows from one PE's guest reach another's, and the links that they take.
    fn send(&self, from: u8, to: u8, dscp: u32) -> (usize, BTreeSet<String>) {
        let [source, sink] = [from, to].map(|number| &self.machines[&format!("red{number}")]);
        let (before, receiver) = (self.counters(), udp_socket(sink, 7000));
        for port in (20_000..).take(FLOWS) {
            let socket = udp_socket(source, port);
            SockRef::from(&socket).set_tos_v4(dscp << 2).unwrap();
            socket.send_to(&[0; 1300], (guest(to), 7000)).unwrap();
        }
        let arrived = datagrams(&receiver).len();
        // OSPF and BFD send less than this meanwhile.
        (
            arrived,
            self.counters()
                .into_iter()
                .filter(|(link, bytes)| bytes - before[link] > 4000)
                .map(|(link, _)| link)
                .collect(),
        )
    }

    fn slice(&self, host: &str, dscp: u32) -> Value {
        self.lab.show(host, "slices").into_iter().find(|slice| slice["dscp"][0] == dscp).unwrap()
    }

    fn set_link(&self, from: &str, to: &str, state: &str) {
        self.machines[from].sh(&format!("ip link set to-{to} {state}"));
    }
}

fn guest(pe: u8) -> IpAddr {
    [10, 0, 1, 10 + pe].into()
}

/// All flows arrive, over exactly the links of these walks.
fn over(walks: &[&str]) -> (usize, BTreeSet<String>) {
    let links = |walk: &&str| {
        walk.split(' ')
            .collect::<Vec<_>>()
            .windows(2)
            .map(|pair| pair.join(">"))
            .collect::<Vec<_>>()
    };
    (FLOWS, walks.iter().flat_map(links).collect())
}

#[test]
fn the_example_passes_in_the_lab() {
    let output = Lab::new(Engine::Xdp, &Lab::example("slices")).vpe("run", &[]);
    assert!(
        output.contains("6 hosts, 12 routers, 33 links")
            && output.matches("kept to its own links").count() == 5,
        "{output}"
    );
}

#[test]
fn the_four_services_keep_to_their_links_through_failures_and_a_new_version() {
    let figure = Figure::up();
    the_four_services(&figure);
    a_new_version_loses_nothing(&figure);
    cut_links(&figure);
}

fn the_four_services(figure: &Figure) {
    // Section 6.1.
    assert_eq!(figure.send(3, 1, 10), over(&["PE3 P1 P3 P7 PE1", "PE3 P2 P9 P8 PE1"]));
    assert_eq!(figure.send(6, 3, 10), over(&["PE6 P11 P10 P1 PE3", "PE6 P12 P5 P2 PE3"]));
    // Section 6.2, which only the root may use.
    assert_eq!(figure.send(3, 1, 20), over(&["PE3 P1 P4 P7 PE1", "PE3 P2 P9 P8 PE1"]));
    assert_eq!(figure.send(3, 6, 20), over(&["PE3 P1 P10 P11 PE6", "PE3 P2 P6 P12 PE6"]));
    let fan_out = figure.slice("PE3", 20);
    assert_eq!(
        (&fan_out["packets"], &fan_out["bytes"], &fan_out["complete"]),
        (&(2 * FLOWS).into(), &(2 * FLOWS * 1328).into(), &true.into())
    );
    assert_eq!(figure.send(1, 3, 20), figure.send(1, 3, 0));
    // Section 6.3, whose longer path stands by.
    assert_eq!(figure.send(1, 3, 30), over(&["PE1 P7 P4 P1 PE3"]));
    // Section 6.4.
    assert_eq!(figure.send(1, 6, 40), over(&["PE1 P7 P4 P5 P12 PE6", "PE1 P8 P9 P10 P11 PE6"]));
    assert_eq!(figure.send(6, 1, 40), over(&["PE6 P12 P5 P4 P7 PE1", "PE6 P11 P10 P9 P8 PE1"]));
}

fn a_new_version_loses_nothing(figure: &Figure) {
    let version = || figure.slice("PE3", 10)["version"].as_u64().unwrap();
    let (before, [from, to]) = (version(), ["red3", "red1"].map(|name| &figure.machines[name]));
    let streams: Vec<Stream> = (0..8).map(|_| Stream::marked(from, to, guest(1), 10)).collect();
    figure.lab.up(&Lab::example("slices").replacen(
        r#""P1", "P3", "P7""#,
        r#""P1", "P4", "P7""#,
        1,
    ));
    eventually("the new version is in use", || version() > before);
    assert_eq!(streams.into_iter().map(Stream::finish).sum::<usize>(), 0);
    assert_eq!(figure.send(3, 1, 10), over(&["PE3 P1 P4 P7 PE1", "PE3 P2 P9 P8 PE1"]));
}

fn cut_links(figure: &Figure) {
    figure.set_link("P4", "P7", "down");
    eventually("the other path takes all", || figure.send(3, 1, 20) == over(&["PE3 P2 P9 P8 PE1"]));
    eventually("the one-way slice takes its longer path", || {
        figure.send(1, 3, 30) == over(&["PE1 P8 P9 P10 P5 P2 PE3"])
    });
    assert_eq!(figure.slice("PE3", 20)["falling_back"], false);

    figure.set_link("P9", "P8", "down");
    eventually("the slice falls back", || figure.send(3, 1, 20) == over(&["PE3 P1 P3 P7 PE1"]));
    let fan_out = figure.slice("PE3", 20);
    assert!(
        fan_out["falling_back"] == true
            && fan_out["fallback_packets"].as_u64() >= Some(FLOWS as u64),
        "{fan_out}"
    );
    assert!(figure.lab.vpe("exec", &["PE3", "vpe", "show", "slices"]).contains("falling back"));
    eventually("the strict slice drops", || figure.send(1, 6, 40) == (0, BTreeSet::new()));
    assert!(figure.slice("PE1", 40)["dropped_packets"].as_u64() >= Some(FLOWS as u64));

    figure.set_link("P4", "P7", "up");
    eventually("the slice is back", || figure.send(3, 1, 20) == over(&["PE3 P1 P4 P7 PE1"]));
}

fn tcp_with_default_offloads_crosses_a_transit_router_in_every_framing(engine: Engine) {
    let bed = Bed::new(engine);
    let ([(one, a), (two, b)], mut router) = (bed.pair(crate::UDP), bed.host(3));
    router.start(&router.head(""));
    let wire = bed.wire(3);
    for (network, encap) in [
        ("192.0.2.", "mpls-udp"),
        ("192.0.2.", "mpls-gre"),
        ("2001:db8::", "mpls-udp"),
        ("192.0.2.", "mpls"),
    ] {
        let transit = |n: u8| {
            format!(
                "[[transit]]\nlabel = 50{n}\nnext = [{{ remote = '{network}{n}', encap = '{encap}' }}]\n"
            )
        };
        router.apply(&format!(
            "{}{}{}[[transit]]\nlabel = 900\n",
            router.head("mpls = true"),
            transit(1),
            transit(2)
        ));
        for host in [&one, &two] {
            let via =
                format!("remote = '{network}3', encap = '{encap}', segments = [900, 900, 50N]");
            host.apply(&host.paired(&via, "").replace("fabric =", "mpls = true\nfabric ="));
        }
        tcp(&a, &b, 1_000_000);
        let frames = wire.frames();
        assert_eq!(frames.iter().map(Vec::len).max(), Some(1514), "{encap}");
        assert!(crate::count_sound(&frames, "mpls.label == 502") > 1000, "{encap}");
    }
}
