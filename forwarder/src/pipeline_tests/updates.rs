//! What packets see of an update.

use super::*;
use crate::state::store::Change;

fn tenant(vrf: &str, port: &str, label: u32, remote: u32) -> String {
    format!(
        "[[vrf]]\nname = '{vrf}'\nlabel = {label}\n\
         [[port]]\nname = '{port}'\nvrf = '{vrf}'\nkind = 'service'\naddresses = ['10.0.1.2']\n\
         [[route]]\nvrf = '{vrf}'\nprefix = '10.0.2.0/24'\nsticky = true\n{}\n",
        members([(remote, 1)])
    )
}

const HOST: &str = "[host]\naddress = '192.0.2.1'\nfabric = ['eth0']\n";

#[test]
fn a_pinned_flow_does_not_follow_its_next_hops_index_to_another_tenant() {
    let request = from_guest(&ip("10.0.1.2", "10.0.2.2").udp(&[]));
    let mut host = Host::new(&(HOST.to_owned() + &tenant("red", "tap0", 100, 2)));
    assert_eq!(host.next_hop("tap0", &request), hop(2));

    let red = HOST.to_owned() + &tenant("red", "tap0", 100, 3);
    host.apply(&red);
    host.apply(&(red + &tenant("blue", "tap1", 200, 4)));
    assert_eq!(
        host.dataplane.memory().remote[0].label(),
        104,
        "blue has the index that the flow was pinned to"
    );
    assert_eq!(host.next_hop("tap0", &request), hop(3));
}

#[test]
fn the_labels_ports_and_flows_of_a_deleted_tenant_do_not_pass_to_the_next() {
    let flow = ip("10.0.1.2", "10.0.2.2");
    let mut host = Host::new(&(HOST.to_owned() + &tenant("red", "tap0", 100, 2)));
    host.run("tap0", &from_guest(&flow.udp(&[])));
    host.apply(HOST);
    host.apply(&(HOST.to_owned() + &tenant("blue", "tap1", 200, 4)));

    assert_eq!(
        host.dataplane.writer.vrf_index(&"blue".parse().unwrap()),
        Some(0),
        "blue has red's index"
    );
    assert_eq!(crate::tables::flows::count(host.dataplane.memory(), None), 0);
    assert_eq!(
        host.next_hop("eth0", &from_remote("192.0.2.2", 100, &flow.reversed().udp(&[]))),
        "unknown-label"
    );
    assert_eq!(host.next_hop("tap1", &from_guest(&flow.udp(&[]))), hop(4));
}

#[test]
fn packets_see_nothing_of_an_update_until_it_is_committed() {
    let request = from_guest(&ip("10.0.1.2", "10.0.2.2").udp(&[]));
    let mut host = Host::new(&with_routes(&members([(2, 1)])));
    let new = file(&with_routes("via = []")).host_state().unwrap().1;
    let changes: Vec<Change> = host.dataplane.router.part(Source::File).changes_to(&new);
    let (prepared, ()) = host.dataplane.prepare(Source::File, &changes, || Ok(())).unwrap();
    assert_eq!(host.next_hop("tap0", &request), hop(2));
    host.dataplane.writer.commit(prepared);
    assert_eq!(host.next_hop("tap0", &request), "discard");
}

#[test]
fn an_update_that_does_not_fit_changes_nothing_and_leaks_nothing() {
    let request = from_guest(&ip("10.0.1.2", "10.0.2.2").udp(&[]));
    let mut host = Host::new(&format!(
        "capacity = {{ tunnels = 4, vrfs = 2 }}\n{}",
        with_routes(&members([(2, 1)]))
    ));
    let before = host.dataplane.router.part(Source::File).clone();
    for _ in 0..10 {
        let fault = host
            .try_apply(
                &(with_routes(&members((3..9).map(|n| (n, 1)))) + &tenant("blue", "tap1", 200, 9)),
            )
            .unwrap_err();
        assert!(
            fault.0.full && fault.to_string().starts_with("[capacity]: tunnels: leaves no room"),
            "{fault}"
        );
        assert_eq!(*host.dataplane.router.part(Source::File), before);
        assert_eq!(host.next_hop("tap0", &request), hop(2));
    }
    host.apply(&with_routes(&members([(3, 1), (4, 1), (5, 1)])));
    assert_ne!(host.next_hop("tap0", &request), hop(2));
}

#[test]
fn a_route_for_a_ports_address_stands_by_until_the_port_is_down() {
    let moved = format!("[[route]]\nvrf = 'red'\nprefix = '10.0.1.2/32'\n{}", members([(2, 1)]));
    let mut host = Host::new(&(BASE.to_owned() + &moved));
    let arrival = from_remote("192.0.2.3", 100, &ip("10.0.2.2", "10.0.1.2").udp(&[]));
    assert_eq!(host.next_hop("eth0", &arrival), "tap0");
    host.relink("tap0", |link| link.up = false);
    assert_eq!(host.next_hop("eth0", &arrival), hop(2));
}

#[test]
fn the_default_capacity_holds_4096_vrfs_and_ports() {
    let tenants: String =
        (0..4096).map(|n| tenant(&format!("vrf{n}"), &format!("tap{n}"), 16 + n, 2 + n)).collect();
    let host = Host::new(&(HOST.to_owned() + &tenants));
    let flow = ip("10.0.1.2", "10.0.2.2");
    for n in (0..4096).step_by(91) {
        assert_eq!(host.next_hop(&format!("tap{n}"), &from_guest(&flow.udp(&[]))), hop(2 + n));
        assert_eq!(
            host.next_hop("eth0", &from_remote("192.0.2.2", 16 + n, &flow.reversed().udp(&[]))),
            format!("tap{n}")
        );
    }
}
