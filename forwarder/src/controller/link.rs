//! The controller's connection to one agent.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::timeout;
use tokio_stream::StreamExt;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Status};

use crate::api::client::{self, Client};
use crate::intent::{Api, Host, Intent};
use crate::proto::{self, event::Event};
use crate::state::model::Hop;
use crate::state::store::Part;
use crate::state::types::Name;
use crate::state::{parse, render};

const RECONNECT: Duration = Duration::from_millis(200);
const CONNECT: Duration = Duration::from_secs(2);
const KEEP_ALIVE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub enum Address {
    Unix(PathBuf),
    Tls(String, Box<ClientTlsConfig>),
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Unix(a), Self::Unix(b)) if a == b)
            || matches!((self, other), (Self::Tls(a, _), Self::Tls(b, _)) if a == b)
    }
}

impl Address {
    /// Relative paths start at the intent `file`.
    pub fn of(
        intent: &Intent,
        host: &Host,
        file: &Path,
        socket_dir: Option<&Path>,
    ) -> Result<Option<Self>> {
        let folder = file.parent().unwrap_or(Path::new(""));
        Ok(match (socket_dir, &host.api, &intent.tls) {
            (Some(sockets), ..) => Some(Self::Unix(sockets.join(&*host.name).join("api.sock"))),
            (None, Some(Api::Unix(path)), _) => Some(Self::Unix(folder.join(path))),
            (None, Some(Api::Tcp(address)), Some(tls)) => {
                Some(Self::Tls(address.clone(), Box::new(tls.client(folder)?)))
            }
            _ => None,
        })
    }

    pub async fn connect(&self) -> Result<Client> {
        self.channel().await.map(client::over)
    }

    pub async fn channel(&self) -> Result<Channel> {
        let (address, tls) = match self {
            Self::Unix(path) => return client::channel(path).await,
            Self::Tls(address, tls) => (address, (**tls).clone()),
        };
        let name = address.rsplit_once(':').map_or("", |(name, _)| name).trim_matches(['[', ']']);
        let endpoint = Endpoint::from_shared(format!("https://{address}"))?
            .tls_config(tls.domain_name(name))?;
        let endpoint =
            endpoint.http2_keep_alive_interval(KEEP_ALIVE).keep_alive_timeout(KEEP_ALIVE);
        let channel = timeout(CONNECT, endpoint.connect())
            .await
            .ok()
            .context("no answer")
            .and_then(|channel| Ok(channel?));
        channel.with_context(|| format!("cannot reach the agent at {address}"))
    }
}

/// An agent, and what it has.
pub struct Connection {
    client: Client,
    generation: u64,
    /// Someone else has changed the state, or an update's fate is unknown.
    outdated: bool,
    pub api: Part,
    pub file: Part,
    /// The state of each port.
    pub ports: BTreeMap<Name, String>,
}

/// Whether the agent has judged the update, as opposed to not answering.
pub fn is_refusal(status: &Status) -> bool {
    matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted | Code::Aborted)
}

impl Connection {
    pub async fn open(client: Client) -> Result<Self, Status> {
        let mut connection = Self {
            client,
            generation: 0,
            outdated: true,
            api: Part::default(),
            file: Part::default(),
            ports: BTreeMap::new(),
        };
        connection.read().await?;
        let mut ports =
            connection.client.list_ports(proto::ListRequest::default()).await?.into_inner();
        while let Some(port) = ports.message().await? {
            connection.ports.extend(port.name.parse().ok().map(|name| (name, port.state)));
        }
        Ok(connection)
    }

    async fn read(&mut self) -> Result<(), Status> {
        let state = self.client.get_state(proto::GetStateRequest {}).await?.into_inner();
        let part = |raw: Option<proto::State>| {
            parse::part(&raw.unwrap_or_default())
                .map_err(|fault| Status::invalid_argument(fault.to_string()))
        };
        (self.api, self.file, self.generation, self.outdated) =
            (part(state.api)?, part(state.file)?, state.generation, false);
        Ok(())
    }

    /// Returns whether the change was not ours.
    pub fn note_generation(&mut self, generation: u64) -> bool {
        self.outdated |= generation > self.generation;
        self.outdated
    }

    /// The other hosts that it spreads flows over.
    pub fn chosen_hosts(&self) -> impl Iterator<Item = IpAddr> {
        let members = self.api.routes().flat_map(|(_, _, paths)| &paths.via);
        members.filter_map(|via| match &via.hop {
            Hop::Remote(remote) if via.order.is_some() => Some(remote.address),
            _ => None,
        })
    }

    /// A `[host]` or `[bgp]` in the agent's own file stands in for ours.
    pub fn fit(&self, target: &Part) -> Part {
        self.file.complement(target.clone())
    }

    /// Sends the difference to `next(current)`, and returns its size. `next` sees the state with
    /// its `[host]` and `[bgp]`, wherever those come from.
    pub async fn advance(&mut self, next: impl Fn(&Part) -> Part) -> Result<usize, Status> {
        if self.outdated {
            timeout(CONNECT, self.read())
                .await
                .map_err(|_| Status::deadline_exceeded("timed out"))??;
        }
        let current = Part {
            host: self.api.host.clone().or(self.file.host.clone()),
            bgp: self.api.bgp.clone().or(self.file.bgp.clone()),
            ..self.api.clone()
        };
        let next = self.fit(&next(&current));
        let changes = self.api.changes_to(&next);
        if changes.is_empty() {
            return Ok(0);
        }
        self.outdated = true;
        let update = async {
            match changes.iter().map(render::change).collect() {
                Some(changes) => {
                    self.client
                        .apply_changes(proto::ApplyChangesRequest {
                            generation: self.generation,
                            changes,
                        })
                        .await
                }
                None => {
                    let state = Some(render::part(&next, None));
                    self.client
                        .replace_state(proto::ReplaceStateRequest {
                            state,
                            generation: Some(self.generation),
                        })
                        .await
                }
            }
        };
        // Attaching verifies programs, which takes a while on a busy host.
        let patience = Duration::from_secs(10) + Duration::from_micros(50) * changes.len() as u32;
        let response = timeout(patience, update)
            .await
            .map_err(|_| Status::deadline_exceeded("timed out"))??;
        (self.api, self.generation, self.outdated) = (next, response.get_ref().generation, false);
        Ok(changes.len())
    }
}

pub enum News {
    Connected(Box<Connection>),
    Away(String),
    Generation(u64),
    Port(Name, String),
}

/// Reports on one agent for ever.
pub async fn watch(host: Name, address: Address, news: UnboundedSender<(Name, News)>) {
    let tell = |item| _ = news.send((host.clone(), item));
    let mut last_error = None;
    loop {
        let mut connected = false;
        let session = async {
            let mut client = address.connect().await?;
            // Watching first, so that nothing falls between the state and the events.
            let mut events = timeout(5 * CONNECT, client.watch(proto::WatchRequest {}))
                .await?
                .map_err(client::refusal)?
                .into_inner();
            tell(News::Connected(Box::new(
                Connection::open(client).await.map_err(client::refusal)?,
            )));
            connected = true;
            while let Some(event) = events.next().await {
                match event.map_err(client::refusal)?.event {
                    Some(Event::Generation(generation)) => tell(News::Generation(generation)),
                    Some(Event::Port(port)) => port
                        .name
                        .parse()
                        .into_iter()
                        .for_each(|name| tell(News::Port(name, port.state.clone()))),
                    _ => {}
                }
            }
            bail!("the agent has stopped")
        };
        let ended: Result<()> = session.await;
        let error = ended.err().map(|error| format!("{error:#}"));
        if connected || error != last_error {
            tell(News::Away(error.clone().unwrap_or_default()));
        }
        last_error = error;
        tokio::time::sleep(RECONNECT).await;
    }
}
