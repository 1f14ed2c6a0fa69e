//! The gRPC API, as a controller uses it.

use forwarder::proto;
use forwarder::proto::change::Change;
use forwarder::proto::event::Event;
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};
use vpe_tests::traffic::{Stream, pings, tcp};
use vpe_tests::{Bed, Controller, Engine, Host, on_both_engines, route};

use crate::UDP;

on_both_engines!(
    a_controller_builds_the_whole_state,
    a_batch_applies_whole_or_not_at_all,
    churn_loses_no_packet_on_a_route_that_stays
);

fn delete(prefix: &str) -> Change {
    Change::DeleteRoute(proto::RouteKey { vrf: "red".into(), prefix: prefix.into() })
}

fn a_controller_builds_the_whole_state(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    let controller = Controller::new(&one);
    let state = proto::State { capacity: None, ..controller.state().file.unwrap() };
    assert!(
        controller
            .replace(state.clone())
            .unwrap_err()
            .message()
            .contains("both in the host file and over the API")
    );
    one.apply(one.head("").lines().next().unwrap());
    assert!(!pings(&a, b.addresses[0]));

    let mut events = controller
        .runtime
        .block_on(controller.client().watch(proto::WatchRequest {}))
        .unwrap()
        .into_inner();
    let generation = controller.replace(state.clone()).unwrap();
    tcp(&a, &b, 100_000);
    assert_eq!(controller.state().api, Some(state));
    let seen = std::iter::from_fn(|| {
        controller.runtime.block_on(events.message()).unwrap().unwrap().event
    });
    let seen: Vec<Event> =
        seen.take_while(|event| *event != Event::Generation(generation)).collect();
    let change = |name: &str| proto::StateChange { name: name.into(), state: "up".into() };
    assert_eq!(seen[0], Event::Generation(generation - 1));
    assert!(
        seen.contains(&Event::Port(change("tap0")))
            && seen.contains(&Event::Tunnel(change("192.0.2.2"))),
        "{seen:?}"
    );
}

fn a_batch_applies_whole_or_not_at_all(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    let controller = Controller::new(&one);
    let before = controller.state();
    let divert = || Change::PutRoute(route("red", "10.0.2.2/32", 999));
    let many = (0..9000).map(|n| Change::PutRoute(route("red", &format!("fd01:{n}::/32"), 100)));
    let refused = [
        (
            0,
            vec![Change::PutRoute(route("rde", "10.5.0.0/16", 100))],
            Code::InvalidArgument,
            "changes[1]: route 10.5.0.0/16 in VRF \"rde\": vrf: there is no",
        ),
        (
            0,
            vec![Change::PutRoute(route("red", "10.5.0.0/16", 1))],
            Code::InvalidArgument,
            "changes[1]: route 10.5.0.0/16 in VRF \"red\": via: label: 1 is outside",
        ),
        (
            0,
            vec![delete("10.0.2.0/24")],
            Code::InvalidArgument,
            "changes[1]: route 10.0.2.0/24 in VRF \"red\": cannot be deleted",
        ),
        (0, many.collect(), Code::ResourceExhausted, "[capacity]: routes: is 8192"),
        (1, vec![], Code::Aborted, "the generation is"),
    ];
    for (behind, changes, code, message) in refused {
        let status = controller
            .apply(before.generation - behind, [divert()].into_iter().chain(changes))
            .unwrap_err();
        assert!(status.code() == code && status.message().starts_with(message), "{status}");
        assert_eq!(controller.state(), before);
        assert!(pings(&a, b.addresses[0]));
    }

    assert_eq!(controller.apply(before.generation, [divert()]).unwrap(), before.generation + 1);
    assert!(!pings(&a, b.addresses[0]));
    // Each source replaces only its own part.
    one.apply(&(one.paired(UDP, "") + &Host::vrf("blue", 200, 5)));
    assert_eq!(controller.state().api.unwrap().route.len(), 1);
    controller.replace(proto::State::default()).unwrap();
    assert!(pings(&a, b.addresses[0]));
}

fn churn_loses_no_packet_on_a_route_that_stays(engine: Engine) {
    let bed = Bed::new(engine);
    let [(one, a), (_two, b)] = bed.pair(UDP);
    tcp(&a, &b, 1);
    let (controller, stream) = (Controller::new(&one), Stream::start(&a, &b, b.addresses[0]));
    let mut generation = controller.state().generation;
    for round in 0..400 {
        // Wrong labels all around the guest's address, and right ones on it.
        let around: Vec<String> = (3..3 + round % 97)
            .map(|n| format!("10.0.{}.{n}/32", 2 + n % 2 * (round % 5)))
            .collect();
        let puts = around
            .iter()
            .map(|prefix| route("red", prefix, 999))
            .chain([route("red", "10.0.2.2/31", 100), route("red", "10.0.2.2/32", 100)]);
        generation = controller.apply(generation, puts.map(Change::PutRoute)).unwrap();
        let prefixes = around.iter().map(String::as_str).chain(["10.0.2.2/31", "10.0.2.2/32"]);
        generation = controller.apply(generation, prefixes.map(delete)).unwrap();
    }
    assert_eq!(stream.finish(), 0);
}

#[test]
fn the_api_has_health_and_reflection() {
    let bed = Bed::new(Engine::Xdp);
    let [(one, _a), _other] = bed.pair(UDP);
    let Controller { runtime, channel } = Controller::new(&one);
    let health = || {
        let request = HealthCheckRequest { service: "vpe.v1.Forwarder".into() };
        runtime
            .block_on(HealthClient::new(channel.clone()).check(request))
            .unwrap()
            .get_ref()
            .status()
    };
    vpe_tests::eventually("it is serving", || health() == ServingStatus::Serving);
    one.namespace.sh("ip link set eth0 down");
    vpe_tests::eventually("it is not serving", || health() == ServingStatus::NotServing);

    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let services = runtime.block_on(async {
        let answers = ServerReflectionClient::new(channel)
            .server_reflection_info(tokio_stream::once(request))
            .await;
        answers.unwrap().into_inner().message().await.unwrap().unwrap()
    });
    assert!(format!("{services:?}").contains("vpe.v1.Forwarder"));
}
