//! Reaching an agent.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use tonic::transport::{Channel, Endpoint};

use super::MAX_MESSAGE;
use crate::proto::forwarder_client::ForwarderClient;

pub type Client = ForwarderClient<Channel>;

pub type InspectionClient = crate::proto::inspection_client::InspectionClient<Channel>;
pub type RoutingClient = crate::proto::routing_client::RoutingClient<Channel>;

pub async fn connect(socket: &Path) -> Result<Client> {
    channel(socket).await.map(over)
}

pub async fn connect_routing(socket: &Path) -> Result<RoutingClient> {
    channel(socket).await.map(RoutingClient::new)
}

pub async fn channel(socket: &Path) -> Result<Channel> {
    let path = std::path::absolute(socket)?;
    let endpoint = Endpoint::from_shared(format!(
        "unix://{}",
        path.to_str().context("the socket's path is not UTF-8")?
    ))?;
    endpoint.connect().await.map_err(|error| {
        let cause = anyhow::Error::from(error).root_cause().to_string();
        let remedy = if cause.contains("denied") {
            "only root may"
        } else {
            "is `vpe run` running with this --state-dir?"
        };
        anyhow!("cannot reach the agent at {}: {cause}; {remedy}", path.display())
    })
}

pub fn over(channel: Channel) -> Client {
    ForwarderClient::new(channel).max_decoding_message_size(MAX_MESSAGE)
}

/// The agent's own words, without the transport's details.
pub fn refusal(status: tonic::Status) -> anyhow::Error {
    anyhow!("{}", status.message())
}

pub fn apply_request(path: &Path) -> Result<crate::proto::ApplyFileRequest> {
    let content = crate::state::file::read_bytes(path)?;
    // A failed export leaves such a file, and it would delete every route.
    anyhow::ensure!(
        !crate::state::file::is_blank(&content),
        "{} is empty; to remove everything, apply a file that holds only {{}}",
        path.display()
    );
    Ok(crate::proto::ApplyFileRequest { name: path.display().to_string(), content })
}
