//! The methods of the Routing service.

use tonic::{Request, Response};

use super::service::{Answer, Items, Service};
use crate::agent::Agent;
use crate::proto::routing_server::Routing;
use crate::proto::{self, ListRequest};

#[tonic::async_trait]
impl Routing for Service {
    type ListBgpRoutesStream = Items<proto::BgpRoute>;

    type ListSlicesStream = Items<proto::SliceStatus>;

    async fn list_slices(&self, request: Request<ListRequest>) -> Answer<Self::ListSlicesStream> {
        self.list(request, Agent::slice_statuses, |_, status| Some(status)).await
    }

    async fn get_bgp(&self, _: Request<proto::GetBgpRequest>) -> Answer<proto::BgpStatus> {
        self.with(|agent| Ok(agent.bgp_status())).await.map(Response::new)
    }

    async fn list_bgp_routes(
        &self,
        request: Request<ListRequest>,
    ) -> Answer<Self::ListBgpRoutesStream> {
        self.list(request, Agent::bgp_route_keys, Agent::bgp_route).await
    }
}
