//! Kills, restarts, reboots and upgrades; and what must leave forwarding alone.

use std::fs;
use std::time::{Duration, Instant};

use forwarder::proto::change::Change;
use forwarder::proto::{self, State};
use nix::mount::{MsFlags, mount};
use nix::sys::signal::Signal;
use serde_json::Value;
use tonic::Code;
use vpe_tests::traffic::{Stream, datagrams, pings, tcp, udp_socket};
use vpe_tests::{Agent, Bed, Controller, Engine, Host, Namespace, eventually, route};

use crate::UDP;

/// Moves a host's whole state from its file to the API.
fn give_over_api(host: &Host) {
    let controller = Controller::new(host);
    let state = State { capacity: None, ..controller.state().file.unwrap() };
    host.apply(host.head("").lines().next().unwrap());
    controller.replace(state).unwrap();
}

fn routes(count: u32, label: u32) -> impl Iterator<Item = proto::Route> {
    (0..count).map(move |n| route("red", &format!("20.{}.{}.0/24", n >> 8, n & 0xff), label))
}

#[test]
fn a_kill_and_a_restart_lose_no_packet_even_where_bfd_watches() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (two, b)] = bed.pair(UDP);
    for host in [&one, &two] {
        host.apply(
            &host
                .paired(UDP, "")
                .replace("via =", "sticky = true\nvia =")
                .replace("fabric =", "bfd = true\nfabric ="),
        );
    }
    give_over_api(&one);
    let tunnel = || two.row("tunnels", "192.0.2.1");
    let bfd_is = |up: bool| eventually("BFD follows", || tunnel()["bfd"] == up);
    eventually("both guests answer", || pings(&a, b.addresses[0]));
    let streams = [Stream::start(&a, &b, b.addresses[0]), Stream::start(&b, &a, a.addresses[0])];
    for (signal, pause) in
        [(Signal::SIGKILL, true), (Signal::SIGKILL, false), (Signal::SIGTERM, false)]
    {
        bfd_is(true);
        one.agent().stop(signal);
        if pause {
            bfd_is(false);
        }
        one.agent().run(&[]);
    }
    assert_eq!(streams.map(Stream::finish), [0, 0]);

    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        bfd_is(true);
        one.agent().stop(signal);
        bfd_is(false);
        // Time for an echo.
        std::thread::sleep(Duration::from_millis(500));
        one.vpe(&["unload"]);
        eventually("a host that no longer forwards is out", || tunnel()["state"] == "bfd-down");
        one.start(&one.paired(UDP, "").replace("fabric =", "bfd = true\nfabric ="));
    }
}

#[test]
fn a_restart_remembers_that_a_host_is_dead() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, _a), (two, _b)] = bed.pair(UDP);
    [&one, &two].iter().for_each(|host| {
        host.apply(&host.paired(UDP, "").replace("fabric =", "bfd = true\nfabric ="))
    });
    eventually("BFD is up", || one.row("tunnels", "192.0.2.2")["bfd"] == true);
    two.vpe(&["unload"]);
    eventually("that is saved", || {
        fs::read_to_string(one.path("state/failures.json"))
            .is_ok_and(|text| text.contains("192.0.2.2"))
    });
    one.agent().stop(Signal::SIGKILL);
    one.agent().run(&[]);
    assert_eq!(one.row("tunnels", "192.0.2.2")["state"], "bfd-down");

    one.agent().stop(Signal::SIGKILL);
    fs::remove_dir_all(one.path("bpf/vpe")).unwrap();
    for start in ["after a reboot", "the restart after that"] {
        one.agent().run(&[]);
        assert_eq!(one.row("tunnels", "192.0.2.2")["state"], "up", "{start}");
        one.agent().stop(Signal::SIGKILL);
    }
}

#[test]
fn tables_of_another_size_or_layout_are_rebuilt_with_their_flows_and_counters() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    let sticky = one.paired(UDP, "").replace("via =", "sticky = true\nvia =");
    one.apply(&sticky);
    let (sockets, receiver) =
        ((0..100).map(|_| udp_socket(&a, 0)).collect::<Vec<_>>(), udp_socket(&b, 7000));
    let arriving = || {
        sockets
            .iter()
            .for_each(|socket| _ = socket.send_to(b"pinned", (b.addresses[0], 7000)).unwrap());
        datagrams(&receiver).len()
    };
    eventually("the flows are pinned", || arriving() == 100);
    let stream = Stream::start(&a, &b, b.addresses[0]);
    eventually("the stream is pinned", || one.row("vrfs", "red")["flows"] == 101);
    // A flow that lost its entry would now go to a label that nobody has.
    let widened = sticky.replace(
        "label = 100 }",
        "label = 100 }, { remote = '192.0.2.2', label = 999, weight = 1000 }",
    );
    one.apply(&widened);
    for (old, new) in [
        ("flows = 16384", "flows = 4096"),
        ("vrfs = 64, ports = 64", "vrfs = 8, ports = 100"),
        ("", ""),
    ] {
        let received = |host: &Host| host.row("ports", "tap0")["rx_packets"].as_u64().unwrap();
        let before = received(&one);
        one.agent().stop(Signal::SIGKILL);
        // As from a release with other entries, and without some of the tables.
        let pins = one.path("bpf/vpe/tables-v1");
        fs::rename(pins.join("TUNNELS"), pins.join("MEMBERS")).unwrap();
        fs::write(one.path("host.toml"), widened.replacen(old, new, 1)).unwrap();
        one.agent().run(&[]);
        assert!(received(&one) >= before);
        assert_eq!(arriving(), 100, "{new}");
    }
    assert_eq!(stream.finish(), 0);
}

#[test]
fn state_from_the_api_and_an_applied_file_are_back_after_a_reboot() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    give_over_api(&one);
    let controller = Controller::new(&one);
    // Enough for the journal to be rewritten, and then more after that.
    let mut generation = controller.state().generation;
    for label in 100..112 {
        generation =
            controller.apply(generation, routes(4000, label).map(Change::PutRoute)).unwrap();
    }
    eventually("the journal is short again", || {
        fs::metadata(one.path("state/api.state")).unwrap().len() < 1_400_000
    });
    controller.apply(generation, routes(10, 999).map(Change::PutRoute)).unwrap();
    let before = controller.state();

    one.agent().stop(Signal::SIGKILL);
    fs::remove_dir_all(one.path("bpf/vpe")).unwrap();
    eventually("nothing forwards", || !pings(&a, b.addresses[0]));
    let mut without_file = one.command(&["run"]);
    one.agent().run_as(&mut without_file);
    let after = Controller::new(&one).state();
    assert!(after.api == before.api && after.file == before.file);
    tcp(&a, &b, 10_000);
}

#[test]
fn a_kill_at_any_point_of_an_update_leaves_the_old_state_or_the_new() {
    let config = "capacity = { vrfs = 4, ports = 4, routes = 8192, flows = 64 }\nhost = { address = '192.0.2.1' }\nvrf = [{ name = 'red' }]";
    let mut agent = Agent::start(&Namespace::new(), Engine::Xdp, config);
    let update = |controller: &Controller, generation, label: u32| match label % 2 {
        0 => controller.replace(State { route: routes(3000, label).collect(), ..State::default() }),
        _ => controller.apply(generation, routes(3000, label).map(Change::PutRoute)),
    };
    let (first, start) = (Controller::new(&agent), Instant::now());
    update(&first, 0, 100).unwrap();
    let (mut span, mut current, mut seed, mut outcomes) = (start.elapsed(), 100, 1_u32, [0; 2]);
    for label in 101..141 {
        seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        let (controller, delay) =
            (Controller::new(&agent), span.mul_f64(1.5 * f64::from(seed) / f64::from(u32::MAX)));
        let generation = agent.status()["generation"].as_u64().unwrap();
        let confirmed = std::thread::scope(|scope| {
            let updating = scope.spawn(|| update(&controller, generation, label).is_ok());
            std::thread::sleep(delay);
            agent.stop(Signal::SIGKILL);
            updating.join().unwrap()
        });
        agent.run(&[]);
        let found = Controller::new(&agent).state().api.unwrap().route;
        let new = found[0].via[0].label == Some(label);
        current = if new { label } else { current };
        assert!(
            found.len() == 3000 && found.iter().all(|route| route.via[0].label == Some(current)),
            "a mixture after {delay:?}"
        );
        assert!(new || !confirmed, "an update that was confirmed is lost");
        outcomes[usize::from(new)] += 1;
        // Keeps the kills around the moment of saving, however fast the machine is.
        span = span.mul_f64(if new { 0.85 } else { 1.2 }).min(Duration::from_secs(2));
    }
    assert!(outcomes.iter().all(|count| *count >= 3), "{outcomes:?}");
}

#[test]
fn a_damaged_file_a_full_disk_a_full_table_and_a_second_agent_leave_forwarding_alone() {
    let bed = Bed::new(Engine::Xdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    one.vpe(&["unload"]);
    fs::create_dir(one.path("state")).unwrap();
    mount(Some("tmpfs"), &one.path("state"), Some("tmpfs"), MsFlags::empty(), Some("size=2m"))
        .unwrap();
    one.agent().run(&[]);
    give_over_api(&one);
    eventually("the guests meet", || pings(&a, b.addresses[0]));
    let (stream, controller) = (Stream::start(&a, &b, b.addresses[0]), Controller::new(&one));
    let (before, shown): (_, Vec<Value>) = (controller.state(), one.show("routes"));

    let full =
        controller.apply(before.generation, routes(9000, 100).map(Change::PutRoute)).unwrap_err();
    assert!(
        full.code() == Code::ResourceExhausted
            && full.message().contains("routes: is 8192, and the state has 9002"),
        "{full}"
    );
    assert!(one.refusal(&["run"]).contains("another agent is using"));

    fs::write(one.path("state/ballast"), vec![0; 4 << 20]).unwrap_err();
    let changes =
        controller.apply(before.generation, routes(1000, 100).map(Change::PutRoute)).unwrap_err();
    for refusal in [
        changes.message(),
        controller.replace(State::default()).unwrap_err().message(),
        &one.refusal(&["apply", "host.toml"]),
    ] {
        assert!(
            refusal.contains("No space left on device") && refusal.contains("nothing has changed"),
            "{refusal}"
        );
    }
    assert!(controller.state() == before && one.show("routes") == shown);
    one.agent().stop(Signal::SIGKILL);
    one.agent().run(&[]);
    fs::remove_file(one.path("state/ballast")).unwrap();

    one.agent().stop(Signal::SIGKILL);
    let saved = fs::read(one.path("state/api.state")).unwrap();
    for damaged in [
        &saved[..saved.len() - 1],
        b"",
        &saved.iter().map(|byte| if *byte == b'r' { b'R' } else { *byte }).collect::<Vec<_>>(),
    ] {
        fs::write(one.path("state/api.state"), damaged).unwrap();
        assert!(one.refusal(&["run", "--config", "host.toml"]).contains("api.state is damaged"));
    }
    fs::write(one.path("state/api.state"), saved).unwrap();
    one.agent().run(&[]);
    assert_eq!((stream.finish(), one.show("routes")), (0, shown));
}

#[test]
fn the_agent_runs_as_its_unit_has_it_and_reloads_on_sighup() {
    let unit = include_str!("../../../xtask/debian/vpe.service");
    let capabilities =
        unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let bounds = format!(
        "--bounding-set=-all,{}",
        capabilities.to_lowercase().replace("cap_", "+").replace(' ', ",")
    );
    let bed = Bed::new(Engine::AfXdp);
    let [(mut one, a), (_two, b)] = bed.pair(UDP);
    one.vpe(&["unload"]);
    let systemd = std::os::unix::net::UnixDatagram::bind(one.path("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let mut run = one.command_under(
        &["setpriv", &bounds, "--no-new-privs", "--pdeathsig=keep"],
        &["run", "--config", "host.toml", "--engine", "af-xdp"],
    );
    run.env("NOTIFY_SOCKET", one.path("notify"));
    for _ in 0..2 {
        one.agent().process = None;
        one.agent().run_as(&mut run);
        let mut message = [0; 7];
        assert_eq!((systemd.recv(&mut message).unwrap(), &message), (7, b"READY=1"));
        tcp(&a, &b, 10_000);
    }
    for (text, logged) in [
        ("[hots]".into(), "cannot reload"),
        (String::new(), "is empty"),
        ("\u{feff}\r\n".into(), "is empty"),
        (
            one.paired(UDP, "")
                + "[bgp]\nasn = 65000\nneighbor = [{ address = '192.0.2.2', asn = 65000 }]",
            "reloaded",
        ),
    ] {
        fs::write(one.path("host.toml"), text).unwrap();
        let before = one.log().len();
        one.process.as_ref().unwrap().signal(Signal::SIGHUP);
        eventually(logged, || one.log()[before..].contains(logged));
    }
    eventually("BGP listens", || one.namespace.sh("ss -Htln").contains(":179"));
    assert!(
        !one.log().contains("cannot switch") && one.row("ports", "eth0")["af_xdp"] == "copy",
        "{}",
        one.log()
    );
}
