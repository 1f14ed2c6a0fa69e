//! Serving the API, with reflection and health.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};
use tokio::net::UnixListener;
use tokio::sync::Notify;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::service::Service;
use super::tls::Credentials;
use crate::agent::Shared;
use crate::loader::pins::remove_file;
use crate::proto::forwarder_server::SERVICE_NAME;
use crate::proto::inspection_server::InspectionServer;
use crate::proto::routing_server::RoutingServer;
use crate::rate::Limiter;

/// From all clients together.
const CALLS_PER_SECOND: u32 = 20_000;
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/vpe.descriptors"));

/// A socket that only its owner can open. The caller holds the folder's lock.
pub fn listen(path: &Path) -> Result<UnixListener> {
    remove_file(path)?;
    let previous = umask(Mode::from_bits_truncate(0o177));
    let listener = UnixListener::bind(path);
    umask(previous);
    listener.with_context(|| format!("cannot listen on {}", path.display()))
}

/// The API over TCP, for a controller on another machine.
pub struct Remote {
    listener: TcpIncoming,
    server: Server,
}

impl Remote {
    pub fn listen(address: SocketAddr, credentials: &Credentials) -> Result<Self> {
        let server = Server::builder()
            .tls_config(credentials.server()?)
            .context("cannot use the TLS files")?;
        let listener =
            TcpIncoming::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self { listener: listener.with_nodelay(Some(true)), server })
    }
}

pub async fn serve(
    listener: UnixListener,
    remote: Option<Remote>,
    agent: Shared,
    unloaded: Arc<Notify>,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    let service = Service { agent, unloaded };
    report_health(&service, &reporter).await;
    let stopping = Notify::new();
    let limiter = Arc::new(Mutex::new(Limiter::new(CALLS_PER_SECOND, CALLS_PER_SECOND)));
    let limit = move |request| match limiter
        .lock()
        .is_ok_and(|mut limiter| limiter.allow(Instant::now()))
    {
        true => Ok(request),
        false => Err(tonic::Status::resource_exhausted(format!(
            "the API takes {CALLS_PER_SECOND} calls a second; put many changes in one"
        ))),
    };
    let routes = Routes::new(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(InterceptedService::new(RoutingServer::new(service.clone()), limit.clone()))
        .add_service(InterceptedService::new(InspectionServer::new(service.clone()), limit.clone()))
        .add_service(InterceptedService::new(super::updates::Server::new(service.clone()), limit));
    let server = Server::builder().add_routes(routes.clone());
    let server =
        server.serve_with_incoming_shutdown(UnixListenerStream::new(listener), stopping.notified());
    let over_tcp = async {
        match remote {
            Some(mut remote) => {
                remote.server.add_routes(routes).serve_with_incoming(remote.listener).await
            }
            None => std::future::pending().await,
        }
    };

    let watch_health = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            report_health(&service, &reporter).await;
        }
    };
    // Watchers never hang up, so answers that are under way get only a moment.
    let deadline = async {
        stop.await;
        stopping.notify_one();
        tokio::time::sleep(Duration::from_millis(300)).await;
    };
    tokio::select! {
        served = server => served.context("the API failed"),
        served = over_tcp => served.context("the API over TCP failed"),
        () = deadline => Ok(()),
        () = watch_health => Ok(()),
    }
}

/// The server as a whole is healthy while it answers; its service while the state is forwarding.
async fn report_health(service: &Service, reporter: &HealthReporter) {
    let forwarding = service.with(|agent| Ok(agent.status().forwarding)).await.unwrap_or(false);
    reporter
        .set_service_status(
            SERVICE_NAME,
            if forwarding { ServingStatus::Serving } else { ServingStatus::NotServing },
        )
        .await;
}
