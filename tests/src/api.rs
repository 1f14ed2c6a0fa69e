use forwarder::proto::change::Change;
use forwarder::proto::forwarder_client::ForwarderClient;
use forwarder::proto::{self, ApplyChangesRequest, ReplaceStateRequest};
use tokio::runtime::Runtime;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use crate::Agent;

/// A client of an agent's API.
pub struct Controller {
    pub runtime: Runtime,
    pub channel: Channel,
}

impl Controller {
    pub fn new(agent: &Agent) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let endpoint =
            Endpoint::from_shared(format!("unix://{}", agent.path("state/api.sock").display()))
                .unwrap();
        Self { channel: runtime.block_on(endpoint.connect()).unwrap(), runtime }
    }

    pub fn client(&self) -> ForwarderClient<Channel> {
        ForwarderClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    pub fn state(&self) -> proto::GetStateResponse {
        self.runtime
            .block_on(self.client().get_state(proto::GetStateRequest {}))
            .unwrap()
            .into_inner()
    }

    pub fn replace(&self, state: proto::State) -> Result<u64, Status> {
        let request = ReplaceStateRequest { state: Some(state), generation: None };
        Ok(self.runtime.block_on(self.client().replace_state(request))?.into_inner().generation)
    }

    pub fn apply(
        &self,
        generation: u64,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<u64, Status> {
        let changes =
            changes.into_iter().map(|change| proto::Change { change: Some(change) }).collect();
        Ok(self
            .runtime
            .block_on(self.client().apply_changes(ApplyChangesRequest { generation, changes }))?
            .into_inner()
            .generation)
    }
}

/// By way of 192.0.2.2.
pub fn route(vrf: &str, prefix: &str, label: u32) -> proto::Route {
    let via =
        proto::Via { remote: Some("192.0.2.2".into()), label: Some(label), ..Default::default() };
    proto::Route { vrf: vrf.into(), prefix: prefix.into(), via: vec![via], ..Default::default() }
}
