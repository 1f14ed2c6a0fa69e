//! Against software that we did not write: Linux as guest, as remote PE and as host.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};

use vpe_tests::traffic::{PATIENCE, pattern, pings, tcp};
use vpe_tests::vm::{Image, Vm};
use vpe_tests::{Bed, Engine, Guest, Namespace, eventually, on_both_engines};

use crate::{GRE, UDP, UDP6};

on_both_engines!(
    a_virtio_guest_takes_its_address_by_dhcp_and_moves_a_file,
    linux_exchanges_tcp_with_us_over_mpls_in_udp_and_gre,
    linux_exchanges_tcp_with_us_over_vxlan,
    vpe_forwards_on_debians_kernel_with_a_tagged_fabric,
);

/// This machine's kernel may have no VLAN devices for the instance to use.
#[test]
fn one_instance_serves_two_chains_over_vlans_in_a_lab_on_debians_kernel() {
    let zones = ["a", "b", "c", "d"].into_iter().zip(1..).map(|(name, n)| {
        format!(
            "[[zone]]\nname = '{name}'\nsubnets = ['10.0.{n}.0/24']\n\
             [[guest]]\nname = '{name}1'\nzone = '{name}'\nhost = 'host1'\naddresses = ['10.0.{n}.2']\n"
        )
    });
    let intent = "bfd = false\nhost = [{ name = 'host1', address = '192.0.2.1' }]
        service = [{ name = 'fw', health = 'link', vlans = { first = 10, second = 20 }, instance = [{ name = 'fw1', host = 'host1' }] }]
        chain = [{ name = 'first', from = 'a', to = 'b', through = ['fw'] }, { name = 'second', from = 'c', to = 'd', through = ['fw'] }]\n"
        .to_owned()
        + &zones.collect::<String>();
    let vpe = vpe_tests::vpe();
    let image = Image {
        modules: &[
            "veth",
            "8021q",
            "bridge",
            "sch_ingress",
            "cls_bpf",
            "crc32c_generic",
            "nf_tables",
            "nft_ct",
            "nft_objref",
        ],
        programs: &["ip", "nft", vpe.to_str().unwrap()],
        files: &[("intent.toml", &intent)],
        script: "mkdir -p /var; ln -s /run /var/run; vpe lab run /intent.toml; echo PASSED",
    };
    let console = Vm::boot(&Namespace::new(), &[], &image).expect("PASSED");
    for line in [
        "chain first: 1 pair; packets counted by fw1",
        "chain second: 1 pair; packets counted by fw1",
        "nothing arrived: 8 pairs",
    ] {
        assert!(console.contains(line), "{console}");
    }
}

fn sha256(bytes: &[u8]) -> String {
    let mut sum =
        Command::new("sha256sum").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    sum.stdin.take().unwrap().write_all(bytes).unwrap();
    String::from_utf8(sum.wait_with_output().unwrap().stdout).unwrap()[..64].into()
}

fn receive(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream
        .set_read_timeout(Some(3 * PATIENCE))
        .and_then(|()| stream.read_to_end(&mut bytes))
        .unwrap();
    bytes
}

fn a_virtio_guest_takes_its_address_by_dhcp_and_moves_a_file(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, _replaced), (_two, b)] = bed.pair(UDP);
    one.namespace.sh("ip link del tap0");
    let listener = b.enter(|| TcpListener::bind("0.0.0.0:7000")).unwrap();
    let server = std::thread::spawn(move || receive(listener.accept().unwrap().0));
    let configure = "#!/bin/sh\n[ $1 = bound ] || exit 0
        ip link set eth0 mtu $mtu; ip address add $ip/$mask dev eth0; ip route add default via $router; echo LEASE $ip $router $mtu";
    let script = "ip link set eth0 up; udhcpc -i eth0 -n -q -t 20 -O mtu -s /configure
        head -c 4000000 /dev/urandom > /file; nc 10.0.2.2 7000 < /file; echo SENT $(sha256sum /file) END";
    let mut vm = Vm::boot(
        &one.namespace,
        &["tap0"],
        &Image { files: &[("configure", configure)], script, ..Image::default() },
    );

    let console = vm.expect(" END");
    assert!(console.contains("LEASE 10.0.1.2 10.0.1.1 1430"), "{console}");
    assert!(console.contains(&format!("SENT {}", sha256(&server.join().unwrap()))), "{console}");
    assert!(
        one.namespace.sh("ethtool -k tap0").contains("tx-tcp-segmentation: on"),
        "the guest has its offloads"
    );
}

/// Plugs a VM's tap into the switch.
fn plug(bed: &Bed, tap: &str) {
    bed.switch.sh(&format!("ip link set {tap} master br0"));
}

fn linux_exchanges_tcp_with_us_over_mpls_in_udp_and_gre(engine: Engine) {
    let bed = Bed::new(engine);
    let mut host = bed.host(1);
    let guest = host.guest("tap0", 1, 2);
    host.start(&host.paired(UDP, ""));
    // Label 100 leads to the loopback interface, which has the far guest's addresses.
    let script = "ip=/usr/bin/ip
        $ip address add 192.0.2.2/24 dev eth0; $ip link set eth0 up
        $ip address add 10.0.2.2/32 dev lo; $ip address add fd00:2::2/128 dev lo
        echo 1024 > /proc/sys/net/mpls/platform_labels; $ip -M route add 100 dev lo
        $ip fou add port 6635 ipproto 137
        $ip link add udp0 up type ipip mode mplsip local 192.0.2.2 remote 192.0.2.1 ttl 64 encap fou encap-sport auto encap-dport 6635 encap-csum
        $ip link add gre1 up type gre local 192.0.2.2 remote 192.0.2.1 ttl 64 ocsum okey 7
        for tunnel in udp0 gre1; do echo 1 > /proc/sys/net/mpls/conf/$tunnel/input; done
        nc -ll -p 7000 -e cat &
        while read tunnel; do
          $ip route replace 10.0.1.0/24 encap mpls 100 dev $tunnel src 10.0.2.2 mtu 1400
          $ip route replace fd00:1::/64 encap mpls 100 dev $tunnel src fd00:2::2 mtu 1400
          echo READY $tunnel
          read go; head -c 300000 /dev/zero | nc 10.0.1.2 7001; echo SENT $tunnel
        done";
    let modules = &["mpls_router", "mpls_iptunnel", "mpls_gso", "fou", "ipip", "ip_gre"];
    let mut vm = Vm::boot(
        &bed.switch,
        &["vm0"],
        &Image {
            modules,
            programs: &["ip"],
            script: &format!("echo BOOTED; {script}"),
            ..Image::default()
        },
    );
    plug(&bed, "vm0");
    // A tap's sender leaves checksums unfinished, as no NIC would.
    bed.switch.sh("ethtool -K h1 tx off");
    let listener = guest.enter(|| TcpListener::bind("0.0.0.0:7001")).unwrap();
    vm.expect("BOOTED");

    for (via, tunnel) in [(UDP, "udp0"), (GRE, "gre1")] {
        host.apply(&host.paired(via, ""));
        vm.say(tunnel);
        vm.expect(&format!("READY {tunnel}"));
        eventually("Linux answers", || pings(&guest, "10.0.2.2"));
        for address in ["10.0.2.2", "fd00:2::2"] {
            let stream = guest.enter(|| TcpStream::connect((address, 7000))).unwrap();
            let echoed = std::thread::scope(|scope| {
                scope.spawn(|| {
                    (&stream)
                        .write_all(&pattern(300_000))
                        .and_then(|()| stream.shutdown(Shutdown::Write))
                        .unwrap()
                });
                receive(stream.try_clone().unwrap())
            });
            assert!(echoed == pattern(300_000), "{tunnel} to {address}");
        }
        vm.say("go");
        assert_eq!(receive(listener.accept().unwrap().0).len(), 300_000);
        vm.expect(&format!("SENT {tunnel}"));
    }
}

fn linux_exchanges_tcp_with_us_over_vxlan(engine: Engine) {
    let bed = Bed::new(engine);
    let (mut host, peer) = (bed.host(1), bed.host(2).namespace);
    let guest = host.guest("tap0", 1, 2);
    let config =
        host.paired("remote = '192.0.2.N', encap = 'vxlan', mac = '02:00:00:00:02:02'", "");
    host.start(
        &config.replace("vni = 100", "vni = 11158251").replace("label = 100 }", "vni = 11158251 }"),
    );
    peer.sh("ethtool -K eth0 tx off
             ip link add vxlan0 up mtu 1450 address 02:00:00:00:02:02 type vxlan id 11158251 remote 192.0.2.1 dstport 4789 udpcsum
             ip address add 10.0.2.2/24 dev vxlan0; ip address add fd00:2::2/64 dev vxlan0
             for router in 10.0.2.1 fd00:2::1; do ip neighbour add $router lladdr 02:76:70:65:00:01 dev vxlan0; done
             ip route add 10.0.1.0/24 via 10.0.2.1; ip route add fd00:1::/64 via fd00:2::1");
    tcp(&peer, &guest, 2_000_000);
}

/// The VM is host 2. Its fabric is VLAN 100 of a veth, behind which a bridge takes the tag off;
/// its guest is a namespace out here, behind the VM's second NIC.
fn vpe_forwards_on_debians_kernel_with_a_tagged_fabric(engine: Engine) {
    let bed = Bed::new(engine);
    let mut host = bed.host(1);
    let near = host.guest("tap0", 1, 2);
    host.start(&host.paired(UDP, ""));
    let inside = |via| {
        bed.host_in_vm(2).paired(via, "interface = 'eth1'").replace("['eth0']", "['fabric.100']")
    };
    let script = format!(
        "ip=/usr/bin/ip; uname -r
        $ip link add fabric up type veth peer name trunk; $ip link set trunk up; /usr/bin/ethtool -K trunk tx off txvlan off
        for vlan in 100 200; do $ip link add trunk.$vlan link trunk up type vlan id $vlan; done
        $ip link add fabric.100 link fabric up type vlan id 100
        $ip link add br0 up type bridge mcast_snooping 0
        for port in eth0 trunk.100; do $ip link set $port up master br0; done
        echo 8 > /proc/sys/net/ipv4/conf/br0/arp_ignore
        $ip address add 192.0.2.2/24 dev fabric.100; $ip address add 2001:db8::2/64 dev fabric.100 nodad
        $ip link set eth1 up mtu 9000
        vpe run --config /udp.toml --engine {} &
        vpe status --wait 240; vpe show ports
        n=0; while echo STEP $n; read command; do eval \"$command\"; n=$((n + 1)); done",
        engine.name()
    );
    let vpe = vpe_tests::vpe();
    let image = Image {
        modules: &["veth", "8021q", "bridge", "sch_ingress", "cls_bpf"],
        programs: &["ip", "tc", "ethtool", vpe.to_str().unwrap()],
        files: &[("udp.toml", &inside(UDP)), ("udp6.toml", &inside(UDP6))],
        script: &script,
    };
    let mut vm = Vm::boot(&bed.switch, &["vm0", "vm1"], &image);
    plug(&bed, "vm0");
    let far = Namespace::new();
    far.connect("eth0", &bed.switch, "far");
    bed.switch.sh("ethtool -K h1 tx off; ip link add br1 up type bridge mcast_snooping 0
                   for port in vm1 far; do ip link set $port mtu 9000 master br1; done");
    let far = Guest::configure(far, 2, 2);
    let console = vm.expect("STEP 0");
    assert!(console.contains("xdp-native"), "{console}");
    let mut steps = 1..;
    let mut run = |command: &str| {
        vm.say(command);
        vm.expect(&format!("STEP {}", steps.next().unwrap()))
    };

    // With the tag in the frame, and then beside it, as a NIC that strips tags leaves it.
    for offload in ["off", "on"] {
        run(&format!("/usr/bin/ethtool -K trunk txvlan {offload}"));
        eventually("the guests talk", || pings(&near, far.addresses[0]));
        tcp(&near, &far, 200_000);
    }
    run("$ip link set trunk.100 nomaster; $ip link set trunk.200 master br0");
    let watcher = vpe_tests::Wire::open(&far, "eth0");
    assert!(
        !pings(&near, "-s777 10.0.2.2") && watcher.frames().iter().all(|frame| frame.len() < 777),
        "VLAN 200 was let in"
    );
    run("$ip link set trunk.200 nomaster; $ip link set trunk.100 master br0; vpe apply /udp6.toml");
    eventually("the guests talk over IPv6", || pings(&near, far.addresses[0]));
    tcp(&near, &far, 200_000);

    // A jumbo exception takes a path of its own before Linux 6.6.
    far.sh("ip link set eth0 mtu 9000");
    eventually("too big is answered", || {
        !pings(&far, "-Mdo -s8000 10.0.1.2") && far.sh("ip route get 10.0.1.2").contains("mtu 1448")
    });
    let console = run(
        "vpe unload; echo LEFT $(/usr/bin/tc qdisc | grep -c clsact) $($ip link | grep -c -e xdp -e vpe -e eth1.*PROMISC)",
    );
    assert!(console.contains("LEFT 0 0"), "{console}");
}
