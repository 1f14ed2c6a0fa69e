//! The controller with agents of the test's own, and BFD against FRR.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use vpe_tests::traffic::{Stream, pings, tcp};
use vpe_tests::{Agent, Bed, Engine, Guest, Host, Namespace, Process, eventually, vpe};

use crate::UDP;

pub const CAPACITY: &str = "capacity = { vrfs = 64, ports = 64, routes = 1024, flows = 1024 }";

/// Guests 10.0.1.2 and 10.0.1.3 of one zone, on hosts with these APIs.
fn intent(apis: [&str; 2]) -> String {
    let host = |n: usize| {
        format!(
            "[[host]]\nname = 'host{n}'\naddress = '192.0.2.{n}'\napi = '{}'\n\
             [[guest]]\nname = 'guest{n}'\nzone = 'red'\nhost = 'host{n}'\nport = 'tap0'\naddresses = ['10.0.1.{1}', 'fd00:1::{1}']\n",
            apis[n - 1],
            n + 1
        )
    };
    format!(
        "[[zone]]\nname = 'red'\nsubnets = ['10.0.1.0/24', 'fd00:1::/64']\n{}{}",
        host(1),
        host(2)
    )
}

pub fn controller(namespace: &Namespace, file: &Path) -> Process {
    let log = File::options().create(true).append(true).open(file.with_extension("log")).unwrap();
    Process::spawn(namespace.command(vpe()).arg("controller").arg(file).stderr(log))
}

fn hosts(bed: &Bed) -> [(Host, Guest); 2] {
    [1, 2].map(|number| bed.host(number)).map(|host| {
        let guest = host.guest("tap0", 1, host.number + 1);
        (host, guest)
    })
}

#[test]
fn the_controller_follows_edits_catches_hosts_up_and_is_not_needed_for_forwarding() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (mut two, b)] = hosts(&bed);
    one.start(CAPACITY);
    // Its own file has the [host], which the controller must then leave alone.
    two.start(&two.head(""));
    let sockets = [&one, &two].map(|host| host.path("state/api.sock").display().to_string());
    let (file, text) = (one.path("intent.toml"), intent([&sockets[0], &sockets[1]]));
    let log = || fs::read_to_string(file.with_extension("log")).unwrap_or_default();
    fs::write(&file, &text).unwrap();
    assert!(
        one.vpe(&["plan", "intent.toml"])
            .contains("+ route 10.0.1.3/32 in VRF \"red\": 192.0.2.2 mpls-udp")
    );
    let mut running = controller(&bed.switch, &file);
    eventually("the guests talk", || pings(&a, b.addresses[0]));
    assert_eq!(one.vpe(&["plan", "intent.toml"]).matches("; 0 changes").count(), 2);

    // A new controller finds nothing to do, and a bad edit changes nothing.
    let (stream, before) = (Stream::start(&a, &b, b.addresses[0]), one.vpe(&["status"]));
    running.stop(Signal::SIGKILL);
    fs::remove_file(file.with_extension("log")).unwrap();
    let _running = controller(&bed.switch, &file);
    eventually("the new controller is in step", || log().contains("in step"));
    fs::write(&file, text.replace("zone = 'red'", "zone = 'rde'")).unwrap();
    eventually("the edit is refused", || {
        log().contains("intent.toml:10: guest \"guest1\": zone: there is no zone \"rde\"")
    });
    assert_eq!(one.vpe(&["status"]), before);
    fs::write(&file, format!("encap = 'vxlan'\n{text}")).unwrap();
    eventually("the edit is applied", || {
        [&one, &two].iter().all(|host| host.vpe(&["show", "routes"]).contains("vxlan"))
    });
    assert_eq!(stream.finish(), 0);

    two.agent().stop(Signal::SIGTERM);
    fs::write(&file, format!("encap = 'mpls-gre'\n{text}")).unwrap();
    eventually("the host that is there has the edit", || {
        one.vpe(&["show", "routes"]).contains("mpls-gre")
    });
    two.agent().run(&[]);
    eventually("the other is caught up", || two.vpe(&["show", "routes"]).contains("mpls-gre"));
    tcp(&a, &b, 10_000);
}

/// An authority `ca`, and certificates from it for the hosts and `controller`; `rogue` has its own.
fn make_certificates(folder: &Path) {
    let script = "make() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
                      -subj /CN=$name -keyout $name.key -out $name.pem \"$@\"; }
                  leaf='-addext basicConstraints=CA:FALSE'
                  make ca; make rogue $leaf; make controller -CA ca.pem -CAkey ca.key $leaf
                  for n in 1 2; do make host$n -CA ca.pem -CAkey ca.key $leaf -addext subjectAltName=IP:192.0.2.$n; done";
    assert!(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(folder)
            .stderr(Stdio::null())
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn over_tcp_only_a_controller_with_a_certificate_from_the_authority_gets_in() {
    let (bed, folder) = (Bed::new(Engine::Xdp), tempfile::tempdir().unwrap());
    let pair = hosts(&bed);
    make_certificates(folder.path());
    bed.switch.sh("ip address add 192.0.2.100/24 dev br0");
    let path = |name: &str| folder.path().join(name).display().to_string();
    let agents = pair.each_ref().map(|(host, _)| {
        let (mut agent, n) = (Agent::new(&host.namespace, Engine::Xdp, CAPACITY), host.number);
        let listen = format!("192.0.2.{n}:7443");
        assert_eq!(
            agent.try_vpe(&["run", "--listen", &listen]).status.code(),
            Some(2),
            "there is no plain mode"
        );
        agent.run(&[
            "--listen",
            &listen,
            "--tls-ca",
            &path("ca.pem"),
            "--tls-certificate",
            &path(&format!("host{n}.pem")),
            "--tls-key",
            &path(&format!("host{n}.key")),
        ]);
        agent
    });
    let start = |ca: &str, name: &str| {
        let file = folder.path().join(format!("{ca}-{name}.toml"));
        let tls = format!(
            "tls = {{ ca = '{ca}.pem', certificate = '{name}.pem', key = '{name}.key' }}\n"
        );
        fs::write(&file, tls + &intent(["192.0.2.1:7443", "192.0.2.2:7443"])).unwrap();
        (controller(&bed.switch, &file), file.with_extension("log"))
    };

    // The agents refuse a stranger, and the controller refuses agents from another authority.
    for (ca, name) in [("ca", "rogue"), ("rogue", "controller")] {
        let (_running, log) = start(ca, name);
        eventually("both hosts count as away", || {
            fs::read_to_string(&log).unwrap().contains("away=2")
        });
        assert!(agents.iter().all(|agent| agent.show("vrfs").is_empty()));
    }
    let _running = start("ca", "controller");
    eventually("the guests talk", || pings(&pair[0].1, pair[1].1.addresses[0]));
}

#[test]
fn bfd_comes_up_with_frr_and_notices_when_it_falls_silent() {
    let (bed, folder) = (Bed::new(Engine::Xdp), tempfile::tempdir().unwrap());
    let (mut host, peer) = (bed.host(1), bed.host(2).namespace);
    let v6 = Host::routes("red", 3, "via = [{ remote = '2001:db8::2', label = 100 }]");
    host.start(&(host.paired(UDP, "").replace("fabric =", "bfd = true\nfabric =") + &v6));
    let session = |own, other| {
        format!(
            " peer {other} multihop local-address {own}\n  receive-interval 200\n  transmit-interval 200\n exit\n"
        )
    };
    fs::write(
        folder.path().join("bfdd.conf"),
        format!(
            "bfd\n{}{}",
            session("192.0.2.2", "192.0.2.1"),
            session("2001:db8::2", "2001:db8::1")
        ),
    )
    .unwrap();
    peer.sh(&format!("chown -R frr:frr {}", folder.path().display()));
    let daemon = |name: &str, flags: &str| {
        let line = format!("-P 0 --vty_socket . -z DIR/zebra.api -i DIR/{name}.pid {flags}")
            .replace("DIR", folder.path().to_str().unwrap());
        let mut command = peer.command(format!("/usr/lib/frr/{name}"));
        Process::spawn(
            command
                .current_dir(folder.path())
                .args(line.split(' '))
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        )
    };
    let _zebra = daemon("zebra", "-f /dev/null");
    eventually("zebra is listening", || folder.path().join("zebra.api").exists());
    let bfdd = daemon("bfdd", "-f DIR/bfdd.conf --bfdctl DIR/bfdd.sock");
    let frr_says = || {
        peer.try_sh(&format!(
            "vtysh --vty_socket {} -d bfdd -c 'show bfd peers'",
            folder.path().display()
        ))
        .stdout
    };
    let frr_says = || String::from_utf8(frr_says()).unwrap();
    let both = |key: &str, value: serde_json::Value| {
        host.show("tunnels").iter().filter(|tunnel| tunnel[key] == value).count() == 2
    };

    eventually("both sides are up", || {
        both("bfd", true.into()) && frr_says().matches("Status: up").count() == 2
    });
    eventually("FRR has our intervals", || {
        frr_says().matches("Transmission interval: 150ms").count() == 2
    });
    bfdd.signal(Signal::SIGSTOP);
    eventually("the host is out", || both("state", "bfd-down".into()));
    bfdd.signal(Signal::SIGCONT);
    eventually("the host is back", || {
        both("state", "up".into()) && frr_says().matches("Status: up").count() == 2
    });

    // A peer that shuts its session down on purpose has not failed.
    peer.sh(&format!("vtysh --vty_socket {} -d bfdd -c configure -c bfd -c 'peer 192.0.2.1 multihop local-address 192.0.2.2' -c shutdown", folder.path().display()));
    eventually("the session is down", || host.row("tunnels", "192.0.2.2")["bfd"] == false);
    assert_eq!(host.row("tunnels", "192.0.2.2")["state"], "up");
}
