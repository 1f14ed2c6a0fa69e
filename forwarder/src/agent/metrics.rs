//! Prometheus metrics over HTTP.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::{Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::{Agent, Shared};

const MAX_CONNECTIONS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    /// A name that ends in `_total` is a counter's.
    fn add<'a, T: 'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        items: impl IntoIterator<Item = &'a T>,
        sample: impl Fn(&T) -> ([String; N], u64),
    ) {
        let counts = name.ends_with("_total");
        let metric = |item: &T| {
            let (values, number) = sample(item);
            let pair = |(name, value): (&&str, String)| {
                let mut pair = LabelPair::default();
                pair.set_name((*name).into());
                pair.set_value(value);
                pair
            };
            let (mut metric, mut counter, mut gauge) = (
                Metric::from_label(labels.iter().zip(values).map(pair).collect()),
                Counter::default(),
                Gauge::default(),
            );
            counter.set_value(number as f64);
            gauge.set_value(number as f64);
            if counts {
                metric.set_counter(counter)
            } else {
                metric.set_gauge(gauge)
            }
            metric
        };
        let mut family = MetricFamily::default();
        family.set_name(format!("vpe_{name}"));
        family.set_help(help.into());
        family.set_field_type(if counts { MetricType::COUNTER } else { MetricType::GAUGE });
        family.set_metric(items.into_iter().map(metric).collect());
        self.0.extend((!family.get_metric().is_empty()).then_some(family));
    }
}

fn collect(agent: &Agent) -> Families {
    let (mut all, status, counters) = (Families::default(), agent.status(), agent.counters());
    all.add(
        "info",
        "The agent's version and engine.",
        ["version", "engine"],
        [&status],
        |status| ([status.version.clone(), status.engine.clone()], 1),
    );
    all.add(
        "forwarding",
        "Whether the given state is forwarding, as in `vpe status`.",
        [],
        [&status],
        |status| ([], status.forwarding.into()),
    );
    all.add("table_bytes", "Kernel memory of the tables.", [], [&status], |status| {
        ([], status.table_bytes)
    });
    let (capacity, route_count) =
        (agent.dataplane.writer.capacity(), agent.dataplane.router.route_count() as u64);
    let tables = [
        ("vrfs", status.vrfs, capacity.vrfs),
        ("ports", status.ports, capacity.ports),
        ("routes", route_count, capacity.routes),
        ("flows", status.flows, capacity.flows),
        ("tunnels", agent.tunnels.len() as u64, capacity.tunnels),
    ];
    all.add("table_entries", "Entries in use.", ["table"], &tables, |(name, used, _)| {
        ([(*name).into()], *used)
    });
    all.add(
        "table_capacity",
        "The limit under [capacity].",
        ["table"],
        &tables,
        |(name, _, limit)| ([(*name).into()], (*limit).into()),
    );
    all.add("drops_total", "Dropped packets.", ["reason"], &counters.drops, |drop| {
        ([drop.name.clone()], drop.packets)
    });
    all.add(
        "events_total",
        "Packets that met something worth counting.",
        ["event"],
        &counters.events,
        |event| ([event.name.clone()], event.packets),
    );

    let ports: Vec<_> =
        agent.port_statuses(None).into_iter().filter(|port| port.kind != "retired").collect();
    let mut of_ports = |name, help, value: fn(&crate::proto::PortStatus) -> u64| {
        all.add(name, help, ["port", "vrf"], &ports, |port| {
            ([port.name.clone(), port.vrf.clone().unwrap_or_default()], value(port))
        });
    };
    of_ports("port_up", "Whether the port or fabric interface carries traffic.", |port| {
        (port.state == "up").into()
    });
    of_ports("port_received_packets_total", "Packets that arrived by it.", |port| port.rx_packets);
    of_ports("port_received_bytes_total", "Bytes of the frames that arrived by it.", |port| {
        port.rx_bytes
    });
    of_ports("port_sent_packets_total", "Packets that left by it.", |port| port.tx_packets);
    of_ports("port_sent_bytes_total", "Bytes of the frames that left by it.", |port| port.tx_bytes);

    let (vrfs, peers) = (agent.vrf_statuses(None), agent.bgp_status().peers);
    all.add("vrf_routes", "Routes in the VRF.", ["vrf"], &vrfs, |vrf| {
        ([vrf.name.clone()], vrf.routes)
    });
    all.add("vrf_flows", "Flow entries of the VRF.", ["vrf"], &vrfs, |vrf| {
        ([vrf.name.clone()], vrf.flows)
    });
    all.add(
        "tunnel_up",
        "Whether the remote host can be reached.",
        ["remote"],
        &agent.tunnel_statuses(),
        |tunnel| ([tunnel.remote.clone()], (tunnel.state == "up").into()),
    );
    all.add("bgp_peer_up", "Whether the session is established.", ["peer"], &peers, |peer| {
        ([peer.name.clone()], (peer.state == "established").into())
    });
    all.add("bgp_peer_received_routes", "Routes held from the peer.", ["peer"], &peers, |peer| {
        ([peer.name.clone()], peer.received)
    });
    all.add(
        "bgp_peer_advertised_routes",
        "Routes advertised to the peer.",
        ["peer"],
        &peers,
        |peer| ([peer.name.clone()], peer.advertised),
    );

    let filters =
        agent.dataplane.router.site().slicing.iter().flat_map(|slicing| slicing.filters());
    let slices = filters.filter_map(|key| Some((key, agent.dataplane.writer.slice_counters(key)?)));
    let fates: Vec<_> = slices
        .flat_map(|(key, counters)| {
            [
                ("on-slice", &counters.packets),
                ("fallback", &counters.fallen_back),
                ("dropped", &counters.dropped),
            ]
            .map(|(fate, count)| (key, fate, count.get()))
        })
        .collect();
    all.add(
        "slice_packets_total",
        "Packets that a filter applied to.",
        ["rd", "filter", "fate"],
        &fates,
        |((rd, id), fate, count)| ([rd.to_string(), id.to_string(), (*fate).into()], *count),
    );
    all
}

async fn respond(agent: Shared, path: String) -> Result<Response<String>, Infallible> {
    let encode = move || {
        let families = collect(&agent.lock());
        TextEncoder::new().encode_to_string(&families.0)
    };
    let (status, text) = match path.as_str() {
        "/metrics" => match tokio::task::spawn_blocking(encode).await {
            Ok(Ok(text)) => (StatusCode::OK, text),
            failure => (StatusCode::INTERNAL_SERVER_ERROR, format!("{failure:?}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static(TEXT_FORMAT));
    Ok(response)
}

pub async fn serve(listener: TcpListener, agent: Shared) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let agent = agent.clone();
        let service = hyper::service::service_fn(move |request| {
            respond(agent.clone(), request.uri().path().into())
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(PATIENCE, connection).await;
            drop(place);
        });
    }
}
