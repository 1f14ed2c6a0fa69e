//! Guests that configure themselves, come and go, and move.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use vpe_tests::traffic::{connect, exchange, pings, tcp};
use vpe_tests::{
    Bed, Engine, Guest, Host, Namespace, Process, Wire, eventually, on_both_engines, within,
};

use crate::{UDP, count_sound};

on_both_engines!(
    dhcp_and_advertisements_give_a_guest_its_whole_configuration,
    a_tap_that_appears_late_or_again_is_attached,
    a_link_that_goes_down_leaves_its_group,
    a_guest_that_moves_keeps_its_connections,
);

/// What dhclient would configure. Its script only prints it.
fn lease(guest: &Namespace, family: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("script");
    std::fs::write(
        &script,
        format!(
            "#!/bin/sh\ncase $reason in BOUND*) env > {0}/new; mv {0}/new {0}/bound; esac\n",
            folder.path().display()
        ),
    )
    .unwrap();
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::write(
        folder.path().join("config"),
        "request subnet-mask, routers, domain-name-servers, interface-mtu, dhcp6.name-servers;",
    )
    .unwrap();
    std::fs::write(folder.path().join("leases"), "").unwrap();
    let mut dhclient = guest.command("dhclient");
    dhclient
        .current_dir(folder.path())
        .args([family, "-d", "--no-pid", "-cf", "config", "-lf", "leases", "-sf"])
        .arg(script)
        .arg("eth0");
    let _client = Process::spawn(dhclient.stderr(std::process::Stdio::null()));
    eventually("dhclient has a lease", || folder.path().join("bound").exists());
    std::fs::read_to_string(folder.path().join("bound")).unwrap()
}

fn dhcp_and_advertisements_give_a_guest_its_whole_configuration(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, _replaced), (_two, b)] = bed.pair(UDP);
    one.apply(
        &one.paired(UDP, "")
            .replace("gateways =", "dns = ['10.0.2.53', 'fd00:2::53']\nmtu = 1400\ngateways ="),
    );
    let guest = Namespace::new();
    guest.sh("cd /proc/sys/net/ipv6/conf/default; echo 1 > accept_dad; echo 1 > accept_ra");
    one.namespace.sh("ip link del tap0");
    one.namespace.connect("tap0", &guest, "eth0");
    let wire = Wire::open(&guest, "eth0");

    let settled = || !guest.sh("ip -6 address show tentative").contains("inet6");
    eventually("the router is advertised", || {
        guest.sh("ip -6 route").contains("default via fe80::1") && settled()
    });
    assert_eq!(guest.sh("cat /proc/sys/net/ipv6/conf/eth0/mtu"), "1400\n");
    let leases = lease(&guest, "-4") + &lease(&guest, "-6");
    let expected = [
        "ip_address=10.0.1.2",
        "subnet_mask=255.255.255.0",
        "routers=10.0.1.1",
        "domain_name_servers=10.0.2.53",
        "interface_mtu=1400",
        "ip6_address=fd00:1::2",
        "dhcp6_name_servers=fd00:2::53",
    ];
    for setting in expected {
        assert!(
            leases.lines().any(|line| line == format!("new_{setting}")),
            "no {setting} in {leases}"
        );
    }

    // Duplicate address detection passes for the guest's own address, and for one that is routed.
    guest.sh("ip address add 10.0.1.2/24 dev eth0; ip route add default via 10.0.1.1
              ip address add fd00:1::2/128 dev eth0; ip address add fd00:2::77/128 dev eth0");
    eventually("no address is taken for a duplicate", settled);
    guest.sh("ip address del fd00:2::77/128 dev eth0");
    let ours: Vec<_> =
        wire.frames().into_iter().filter(|frame| frame[6..9] == [2, 0x76, 0x70]).collect();
    assert!(count_sound(&ours, "dhcp || dhcpv6 || icmpv6.opt.rdnss == fd00:2::53") >= 5);
    tcp(&guest, &b, 100_000);
}

fn a_tap_that_appears_late_or_again_is_attached(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), _other] = bed.pair(UDP);
    one.apply(&(one.paired(UDP, "") + &Host::port("tap1", "red", 1, 3)));
    for _ in 0..3 {
        eventually("the port is missing", || one.row("ports", "tap1")["state"] == "missing");
        assert!(one.vpe(&["status"]).contains("note: port \"tap1\" is missing"));
        let guest = one.tap_guest("tap1", 1, 3);
        // The documented second, and room for a busy machine.
        within(Duration::from_secs(3), "the port is attached", || {
            one.row("ports", "tap1")["state"] == "up"
        });
        tcp(&a, &guest, 10_000);
        one.namespace.sh("ip link del tap1");
    }
}

fn a_link_that_goes_down_leaves_its_group(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, client), _other] = bed.pair(UDP);
    let servers = ["a", "b"].map(|name| one.guest(name, 5, 2));
    let ports = ["a", "b"]
        .map(|name| format!("[[port]]\nname = '{name}'\nvrf = 'red'\nkind = 'service'\n"))
        .concat();
    let routes = Host::routes("red", 5, "sticky = true\nvia = [{ port = 'a' }, { port = 'b' }]");
    one.apply(
        &(one.paired(UDP, "").replace("gateways = [", "gateways = ['10.0.5.1/24', ")
            + &ports
            + &routes),
    );
    let all_answered = || (0..20).all(|_| pings(&client, "10.0.5.2"));
    assert!(all_answered());
    servers[0].sh("ip link set eth0 down");
    eventually("the member is down", || one.vpe(&["show", "groups"]).contains("port a (down)"));
    assert!(all_answered());
}

fn a_guest_that_moves_keeps_its_connections(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (two, b)] = bed.pair(UDP);
    let mut three = bed.host(3);
    let to_one = Host::routes("red", 1, "via = [{ remote = '192.0.2.1', label = 100 }]");
    three.start(
        &[three.head(""), Host::vrf("red", 100, 2), Host::port("tap0", "red", 2, 2), to_one]
            .concat(),
    );
    let moved = "[[route]]\nvrf = 'red'\nprefix = '10.0.2.2/32'\nvia = [{ remote = '192.0.2.3', label = 100 }]\n";
    two.apply(&(two.paired(UDP, "") + moved));
    let connection = connect(&a, &b, b.addresses[0]);
    exchange(&connection, 100_000);

    let neighbours = |guest: &Guest| guest.sh("ip -4 neighbour | cut -d' ' -f1-5");
    let before = neighbours(&b);
    two.namespace.sh(&format!("ip link set tap0 netns {}", three.namespace.path()));
    three.namespace.sh("ip link set tap0 up");
    // First by way of the old host, and then directly.
    exchange(&connection, 100_000);
    one.apply(&(one.paired(UDP, "") + moved));
    drop(two);
    exchange(&connection, 100_000);
    assert_eq!(neighbours(&b), before);
}
