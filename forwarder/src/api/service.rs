//! The API's methods. Each runs off the server's thread, so that a long one delays no health check.

use std::pin::Pin;
use std::sync::Arc;

use prost::Message;
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::{BroadcastStream, ReceiverStream};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::updates;
use crate::agent::{Agent, Shared};
use crate::proto::forwarder_server::Forwarder;
use crate::proto::{self, ListRequest, UpdateResponse};
use crate::state::fault::unknown;
use crate::state::render;
use crate::state::store::Source;

/// How many items a list makes before it lets an update in.
const PAGE: usize = 1024;

pub type Answer<T> = Result<Response<T>, Status>;
pub type Items<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

#[derive(Clone)]
pub struct Service {
    pub agent: Shared,
    pub unloaded: Arc<Notify>,
}

pub fn invalid(error: anyhow::Error) -> Status {
    Status::invalid_argument(format!("{error:#}"))
}

impl Service {
    pub async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(Shared) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let agent = self.agent.clone();
        tokio::task::spawn_blocking(move || work(agent))
            .await
            .map_err(|error| Status::internal(error.to_string()))?
    }

    pub async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        self.off_thread(|agent| work(&mut agent.lock())).await
    }

    /// Lists keys at one moment, and turns them into items page by page as the client reads.
    pub async fn list<K: Send + 'static, T: Send + 'static>(
        &self,
        request: Request<ListRequest>,
        keys: fn(&Agent, Option<&str>) -> Vec<K>,
        item: fn(&Agent, K) -> Option<T>,
    ) -> Answer<Items<T>> {
        let only = request.into_inner().vrf;
        let keys = self.with(move |agent| {
            let vrfs = &agent.dataplane.router.site().vrfs;
            match only.as_deref() {
                Some(name) if !vrfs.contains_key(name) => {
                    Err(Status::not_found(unknown("VRF", name, vrfs.keys().map(|name| &**name))))
                }
                only => Ok(keys(agent, only)),
            }
        });
        let (mut keys, agent) = (keys.await?.into_iter(), self.agent.clone());
        let (sender, items) = mpsc::channel(PAGE);
        tokio::task::spawn_blocking(move || {
            while keys.len() != 0 && !sender.is_closed() {
                let agent = agent.lock();
                let page: Vec<T> =
                    keys.by_ref().take(PAGE).filter_map(|key| item(&agent, key)).collect();
                drop(agent);
                let _ = page
                    .into_iter()
                    .try_for_each(|item| sender.blocking_send(Ok(item)).map_err(drop));
            }
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(items))))
    }
}

fn as_is<T>(_: &Agent, item: T) -> Option<T> {
    Some(item)
}

#[tonic::async_trait]
impl Forwarder for Service {
    type ListPortsStream = Items<proto::PortStatus>;
    type ListVrfsStream = Items<proto::VrfStatus>;
    type ListRoutesStream = Items<proto::RouteStatus>;
    type ListLabelsStream = Items<proto::LabelStatus>;
    type ListGroupsStream = Items<proto::GroupStatus>;
    type ListTunnelsStream = Items<proto::TunnelStatus>;
    type ListFlowsStream = Items<proto::FlowStatus>;
    type WatchStream = Items<proto::Event>;

    async fn replace_state(
        &self,
        request: Request<proto::ReplaceStateRequest>,
    ) -> Answer<UpdateResponse> {
        self.off_thread(move |agent| {
            updates::replace_state(agent, request.get_ref().encode_to_vec().into())
        })
        .await
        .map(Response::new)
    }

    async fn apply_changes(
        &self,
        request: Request<proto::ApplyChangesRequest>,
    ) -> Answer<UpdateResponse> {
        self.off_thread(move |agent| {
            updates::apply_changes(agent, request.get_ref().encode_to_vec().into())
        })
        .await
        .map(Response::new)
    }

    async fn apply_file(
        &self,
        request: Request<proto::ApplyFileRequest>,
    ) -> Answer<UpdateResponse> {
        self.off_thread(|agent| updates::apply_file(agent, request.into_inner()))
            .await
            .map(Response::new)
    }

    async fn get_state(
        &self,
        _: Request<proto::GetStateRequest>,
    ) -> Answer<proto::GetStateResponse> {
        let read = |agent: &mut Agent| {
            let (router, capacity) = (&agent.dataplane.router, *agent.dataplane.writer.capacity());
            Ok(proto::GetStateResponse {
                generation: agent.generation,
                api: Some(render::part(router.part(Source::Api), None)),
                file: Some(render::part(router.part(Source::File), Some(capacity))),
            })
        };
        self.with(read).await.map(Response::new)
    }

    async fn get_status(&self, _: Request<proto::GetStatusRequest>) -> Answer<proto::Status> {
        self.with(|agent| Ok(agent.status())).await.map(Response::new)
    }

    async fn get_counters(&self, _: Request<proto::GetCountersRequest>) -> Answer<proto::Counters> {
        self.with(|agent| Ok(agent.counters())).await.map(Response::new)
    }

    async fn list_ports(&self, request: Request<ListRequest>) -> Answer<Self::ListPortsStream> {
        self.list(request, Agent::port_statuses, as_is).await
    }

    async fn list_vrfs(&self, request: Request<ListRequest>) -> Answer<Self::ListVrfsStream> {
        self.list(request, Agent::vrf_statuses, as_is).await
    }

    async fn list_routes(&self, request: Request<ListRequest>) -> Answer<Self::ListRoutesStream> {
        self.list(request, Agent::route_keys, Agent::route_status).await
    }

    async fn list_labels(&self, request: Request<ListRequest>) -> Answer<Self::ListLabelsStream> {
        self.list(request, Agent::label_statuses, as_is).await
    }

    async fn list_groups(&self, request: Request<ListRequest>) -> Answer<Self::ListGroupsStream> {
        self.list(request, Agent::group_ids, Agent::group_status).await
    }

    async fn list_tunnels(&self, request: Request<ListRequest>) -> Answer<Self::ListTunnelsStream> {
        if request.get_ref().vrf.is_some() {
            return Err(Status::invalid_argument(
                "all VRFs share the tunnels, so they cannot be listed by VRF",
            ));
        }
        self.list(request, |agent, _| agent.tunnel_statuses(), as_is).await
    }

    async fn list_flows(&self, request: Request<ListRequest>) -> Answer<Self::ListFlowsStream> {
        self.list(request, Agent::flow_snapshots, Agent::flow_status).await
    }

    async fn watch(&self, _: Request<proto::WatchRequest>) -> Answer<Self::WatchStream> {
        let (generation, events) =
            self.with(|agent| Ok((agent.generation, agent.events.subscribe()))).await?;
        let first = proto::Event { event: Some(proto::event::Event::Generation(generation)) };
        let lagged = |_| Status::data_loss("events were lost; read the state and watch again");
        let later = BroadcastStream::new(events).map(move |event| event.map_err(lagged));
        Ok(Response::new(Box::pin(tokio_stream::once(Ok(first)).chain(later))))
    }

    async fn release(
        &self,
        request: Request<proto::ReleaseRequest>,
    ) -> Answer<proto::ReleaseResponse> {
        let interface = request.into_inner().interface;
        self.with(move |agent| agent.release(&interface).map_err(invalid)).await?;
        Ok(Response::new(proto::ReleaseResponse {}))
    }

    async fn unload(&self, _: Request<proto::UnloadRequest>) -> Answer<proto::UnloadResponse> {
        let unloaded = self
            .with(|agent| agent.unload().map_err(|error| Status::internal(format!("{error:#}"))))
            .await;
        self.unloaded.notify_one();
        unloaded.map(|()| Response::new(proto::UnloadResponse {}))
    }
}
