//! A chain written straight into host files: guest, one of several firewalls, guest.

use std::net::TcpStream;

use vpe_tests::traffic::{connect, exchange};
use vpe_tests::{Bed, Engine, Host, Namespace, on_both_engines};

on_both_engines!(connections_keep_their_stateful_instance_both_ways_while_instances_are_added);

/// A host with one firewall that drops what it did not see opened from the left.
fn firewall(bed: &Bed, number: u8) -> (Host, Namespace) {
    let (mut host, instance) = (bed.host(number), Namespace::new());
    let mut config = host.head("");
    for (side, subnet, label) in [("left", 1, 300), ("right", 2, 301)] {
        host.namespace.connect(side, &instance, side);
        instance.sh(&format!("ip address add 10.1.{subnet}.2/24 dev {side}; ip route add 10.0.{subnet}.0/24 via 10.1.{subnet}.1"));
        config += &format!(
            "[[vrf]]\nname = '{side}'\ngateways = ['10.1.{subnet}.1/24']\n\
             [[port]]\nname = '{side}'\nvrf = '{side}'\nkind = 'service'\naddresses = ['10.1.{subnet}.2']\nlabel = {label}\n"
        );
        config += &Host::routes(
            side,
            subnet,
            &format!("via = [{{ remote = '192.0.2.{subnet}', label = 100 }}]"),
        );
    }
    instance.sh("echo 1 > /proc/sys/net/ipv4/ip_forward
                 nft 'table inet filter { chain forward { type filter hook forward priority 0;
                        ct state established accept; iifname left tcp flags == syn counter accept; counter drop; }; }'");
    host.start(&config);
    (host, instance)
}

fn connections_keep_their_stateful_instance_both_ways_while_instances_are_added(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (two, b)] = bed.pair(crate::UDP);
    let firewalls = [3, 4, 5].map(|number| firewall(&bed, number));
    let mut connections: Vec<[TcpStream; 2]> = Vec::new();
    for count in 1..=3 {
        // The answering side learns of an instance first, and the salts differ, so that only
        // its reverse entries can keep the replies on the right instance.
        for (host, label) in [(&two, 301), (&one, 300)] {
            let members: Vec<String> = (3..3 + count)
                .map(|n| format!("{{ remote = '192.0.2.{n}', label = {label}, order = {n} }}"))
                .collect();
            let routes = Host::routes(
                "red",
                3 - host.number,
                &format!("sticky = true\nsalt = {label}\nvia = [{}]", members.join(", ")),
            );
            host.apply(
                &[
                    host.head(""),
                    Host::vrf("red", 100, host.number),
                    Host::port("tap0", "red", host.number, 2),
                    routes,
                ]
                .concat(),
            );
        }
        connections.extend((0..200).map(|_| connect(&a, &b, b.addresses[0])));
        connections.iter().for_each(|connection| exchange(connection, 3000));
    }
    for (_, instance) in &firewalls {
        let rules = instance.sh("nft list ruleset");
        assert!(
            rules.contains("counter packets 0 bytes 0 drop")
                && !rules.contains("packets 0 bytes 0 accept"),
            "{rules}"
        );
    }
    assert_eq!(two.show("flows").iter().filter(|flow| flow["reverse"] == true).count(), 600);
}
