//! The methods of the Inspection service.

use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response};

use super::service::{Answer, Items, Service, invalid};
use crate::agent::Agent;
use crate::proto::inspection_server::Inspection;
use crate::proto::{self, ListRequest};

#[tonic::async_trait]
impl Inspection for Service {
    type TraceStream = Items<proto::TracedPacket>;
    type ListMetersStream = Items<proto::Meter>;

    async fn explain(&self, request: Request<proto::ExplainRequest>) -> Answer<proto::Explanation> {
        let probes = request.into_inner().probes;
        self.with(move |agent| agent.explain(&probes).map_err(invalid)).await.map(Response::new)
    }

    async fn trace(&self, request: Request<proto::TraceRequest>) -> Answer<Self::TraceStream> {
        let packets =
            self.with(move |agent| agent.taps.trace(request.get_ref()).map_err(invalid)).await?;
        Ok(Response::new(Box::pin(ReceiverStream::new(packets).map(Ok))))
    }

    async fn list_meters(&self, request: Request<ListRequest>) -> Answer<Self::ListMetersStream> {
        self.list(request, Agent::meters, |_, meter| Some(meter)).await
    }
}
