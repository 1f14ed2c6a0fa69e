//! The commands as a shell meets them: `vpe doctor`, the references, limits, logs and exit codes.

use std::fs;
use std::process::{Command, Stdio};

use forwarder::proto;
use serde_json::Value;
use vpe_tests::{Agent, Bed, Controller, Engine, Lab, Namespace, eventually, vpe};

use crate::UDP;

fn idle(config: &str) -> Agent {
    Agent::new(&Namespace::new(), Engine::Xdp, config)
}

#[test]
fn doctor_names_each_fault_and_its_remedy_mends_it() {
    let bed = Bed::new(Engine::Xdp);
    let host = bed.host(1);
    let guest = host.tap_guest("tap0", 1, 2);
    let agent = Agent::new(&host.namespace, Engine::Xdp, &host.paired(UDP, "mode = 'xdp'"));
    let findings = |wrapper: &[&str]| {
        let output = agent
            .command_under(wrapper, &["doctor", "--config", "host.toml", "--json"])
            .output()
            .unwrap();
        let all: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(
            output.status.success(),
            all.iter().all(|finding| finding["level"] != "problem")
        );
        all.into_iter().filter(|finding| finding["level"] != "ok").collect::<Vec<_>>()
    };
    let about = |wrapper: &[&str], text: &str| {
        findings(wrapper)
            .into_iter()
            .find(|finding| finding["text"].as_str().unwrap().contains(text))
    };
    assert!(
        about(
            &["setpriv", "--bounding-set=-net_raw,-bpf,-sys_admin"],
            "lacks CAP_BPF, CAP_NET_RAW"
        )
        .is_some()
    );
    assert_eq!(about(&[], "checksum offload").unwrap()["level"], "problem");
    drop(guest);

    host.namespace.sh("ip link set eth0 down; ip address flush dev eth0");
    for fault in
        ["it is down", "no interface has the address 192.0.2.1", "a tunnel has room for 1430"]
    {
        let finding = about(&[], fault)
            .unwrap_or_else(|| panic!("{fault:?} is not among {:#?}", findings(&[])));
        host.namespace.sh(finding["remedy"].as_str().unwrap().split('`').nth(1).unwrap());
        eventually("the remedy works", || about(&[], fault).is_none());
    }
    host.namespace.sh("ip link delete eth0; ip link add eth0 up type bridge");
    assert!(about(&[], "no XDP redirect").is_some());
    assert!(idle("").vpe(&["doctor"]).contains("to mend it, run `vpe doctor --config FILE`"));
}

#[test]
fn a_closed_pipe_is_no_failure_and_wrong_usage_is_exit_code_2() {
    let agent =
        Agent::start(&Namespace::new(), Engine::Xdp, "capacity = { routes = 64, flows = 64 }");
    fs::write(agent.path("intent.toml"), Lab::example("chain")).unwrap();
    let unread = |line: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        agent.command(&line.split(' ').collect::<Vec<_>>()).stdout(writer).output().unwrap()
    };
    for line in [
        "man",
        "completions bash",
        "schema host",
        "check --json host.toml",
        "plan intent.toml",
        "status",
        "show vrfs",
        "top -c1 -i0.1",
        "doctor",
        "--help",
    ] {
        let output = unread(line);
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
    fs::write(agent.path("cut.toml"), "capacity = { routes = 64, flows = 64 }\nhost = { address = '192.0.2.1', fabric = ['absent'] }")
        .unwrap();
    agent.vpe(&["apply", "cut.toml"]);
    for command in ["status", "doctor"] {
        assert_eq!(unread(command).status.code(), Some(1), "{command}");
    }
    assert_eq!(
        ["show everything", "check missing.toml"]
            .map(|line| agent.try_vpe(&line.split(' ').collect::<Vec<_>>()).status.code()),
        [Some(2), Some(1)]
    );
}

#[test]
fn the_completions_load_and_every_command_has_a_manual_page() {
    let agent = idle("");
    let script = format!(
        "source <({} completions bash); COMP_WORDS=(vpe exp); COMP_CWORD=1; _vpe vpe exp vpe; echo $COMPREPLY",
        vpe().display()
    );
    assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, b"explain\n");
    agent.vpe(&["man", "--into", "man"]);
    assert!(
        fs::read_to_string(agent.path("man/vpe-trace.1")).unwrap().contains("pcapng")
            && agent.vpe(&["man"]).contains(".TH vpe 1")
    );
}

#[test]
fn every_example_is_the_same_as_json_and_meets_the_schema() {
    let agent = idle("");
    let meets = |kind: &str, document: &Value| {
        fs::write(agent.path("schema.json"), agent.vpe(&["schema", kind]))
            .and_then(|()| fs::write(agent.path("file.json"), format!("{document:#}")))
            .unwrap();
        let mut check = Command::new("jsonschema");
        check
            .args(["--instance", "file.json", "schema.json"])
            .current_dir(agent.path(""))
            .stderr(Stdio::null())
            .status()
            .unwrap()
            .success()
    };
    let folders = ["", "/hosts/reoriginate"].map(|folder| {
        fs::read_dir(format!("{}/../examples{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    });
    for example in folders
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file())
    {
        let mut document: Value = toml::from_str(&fs::read_to_string(&example).unwrap()).unwrap();
        document["$schema"] = "schema.json".into();
        let (kind, verb) =
            if document["host"].is_array() { ("intent", "plan") } else { ("host", "check") };
        assert!(meets(kind, &document), "{}", example.display());
        assert_eq!(
            agent.vpe(&[verb, "--json", "file.json"]),
            agent.vpe(&[verb, "--json", example.to_str().unwrap()])
        );
    }
    let state: Value = serde_json::from_str(&agent.vpe(&[
        "plan",
        concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/classifier.toml"),
        "--host",
        "host1",
    ]))
    .unwrap();
    assert!(
        meets("host", &state)
            && !meets("host", &serde_json::json!({ "host": { "adress": "192.0.2.1" } }))
    );
}

#[test]
fn what_is_beyond_a_limit_is_refused_with_that_limit() {
    let agent =
        Agent::start(&Namespace::new(), Engine::Xdp, "capacity = { routes = 64, flows = 64 }");
    fs::File::create(agent.path("huge")).unwrap().set_len(1 << 40).unwrap();
    assert!(agent.refusal(&["check", "huge"]).contains("huge is larger than 512 MiB"));
    for text in [
        format!("vrf = {}", "[".repeat(1_000_000)),
        format!("{{ \"vrf\": {}", "[".repeat(1_000_000)),
    ] {
        fs::write(agent.path("deep"), text).unwrap();
        assert!(agent.refusal(&["apply", "deep"]).starts_with("vpe: deep:1: "));
    }
    let controller = Controller::new(&agent);
    let route = proto::Route { vrf: "x".repeat(17 << 20), ..Default::default() };
    let refusal =
        controller.replace(proto::State { route: vec![route], ..Default::default() }).unwrap_err();
    assert!(
        refusal.code() == tonic::Code::ResourceExhausted
            && refusal.message().contains("more than 16777216 bytes"),
        "{refusal}"
    );
}

#[test]
fn a_place_that_logs_without_end_is_held_to_its_rate() {
    let ports: String =
        (0..1000).map(|n| format!("[[port]]\nname = 'tap{n}'\nvrf = 'red'\n")).collect();
    let config = format!(
        "capacity = {{ routes = 64, flows = 64 }}\nhost = {{ address = '192.0.2.1' }}\nvrf = [{{ name = 'red' }}]\n{ports}"
    );
    let agent = Agent::start(&Namespace::new(), Engine::Xdp, &config);
    eventually("the rest are counted", || {
        agent.log().contains("suppressed repeated log lines lines=7")
            || agent.log().contains("lines=800")
    });
    assert!((200..300).contains(&agent.log().matches("state=\"missing\"").count()));
}
