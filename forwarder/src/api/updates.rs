//! The methods that change the state. Two of them take their requests still encoded.

use std::convert::Infallible;
use std::task::{Context, Poll};

use prost::Message;
use prost::bytes::{Buf, Bytes};
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic::codegen::{BoxFuture, http};
use tonic::server::{Grpc, NamedService, UnaryService};
use tonic::{Request, Response, Status};

use super::MAX_MESSAGE;
use super::service::{Answer, Service, invalid};
use crate::agent::store::{Record, unsaved};
use crate::agent::{Agent, Shared};
use crate::proto::forwarder_server::{ForwarderServer, SERVICE_NAME};
use crate::proto::{self, UpdateResponse};
use crate::state::encoded;
use crate::state::fault::Fault;
use crate::state::file::File;
use crate::state::journal::{Staged, Unsynced};
use crate::state::store::Part;

type Updated = Result<UpdateResponse, Status>;

fn refuse(fault: &Fault, message: impl ToString) -> Status {
    if fault.0.full {
        Status::resource_exhausted(message.to_string())
    } else {
        Status::invalid_argument(message.to_string())
    }
}

fn plainly(fault: Fault) -> Status {
    refuse(&fault, &fault)
}

fn expect_generation(agent: &Agent, expected: u64) -> Result<(), Status> {
    if expected == agent.generation {
        return Ok(());
    }
    Err(Status::aborted(format!(
        "the generation is {}, not {expected}; read the state again",
        agent.generation
    )))
}

/// Call it without the agent's lock.
fn answer((generation, unsynced): (u64, Unsynced)) -> Updated {
    unsynced.sync().map_err(|error| {
        Status::data_loss(format!(
            "the update is forwarding, but may not survive a reboot: {error}"
        ))
    })?;
    Ok(UpdateResponse { generation })
}

fn stage(agent: &Shared, record: &[u8]) -> Result<Staged, Status> {
    let folder = agent.lock().folders.state_dir.clone();
    Staged::new(&folder, record).map_err(|error| plainly(unsaved(&folder, &error)))
}

fn replace(agent: &mut Agent, part: Part, record: Record<'_>) -> Result<(u64, Unsynced), Fault> {
    let changes = agent.dataplane.router.part(record.source()).changes_to(&part);
    drop(part);
    agent.update(&changes, record)
}

pub fn replace_state(agent: Shared, request: Bytes) -> Updated {
    let (state, generation) = encoded::replacement(&request).map_err(plainly)?;
    let state = state.ok_or_else(|| {
        Status::invalid_argument("`state` is missing; an empty one removes everything")
    })?;
    let (part, staged) = (encoded::part(state).map_err(plainly)?, stage(&agent, state)?);
    drop(request);
    let mut agent = agent.lock();
    generation.map_or(Ok(()), |expected| expect_generation(&agent, expected))?;
    let updated = replace(&mut agent, part, Record::State(staged)).map_err(plainly)?;
    drop(agent);
    answer(updated)
}

pub fn apply_changes(agent: Shared, request: Bytes) -> Updated {
    let at = |index: Option<usize>, fault: &Fault| match index {
        Some(index) => refuse(fault, format_args!("changes[{index}]: {fault}")),
        None => refuse(fault, fault),
    };
    let (generation, changes) =
        encoded::changes(&request).map_err(|fault| at(fault.0.index, &fault))?;
    let mut agent = agent.lock();
    expect_generation(&agent, generation)?;
    let last_about =
        |fault: &Fault| changes.iter().rposition(|change| change.subject() == fault.0.subject);
    let updated = agent
        .update(&changes, Record::Changes(&request))
        .map_err(|fault| at(fault.0.index.or_else(|| last_about(&fault)), &fault))?;
    drop(agent);
    answer(updated)
}

pub fn apply_file(agent: Shared, request: proto::ApplyFileRequest) -> Updated {
    let record = request.encode_to_vec();
    let file = File::new(&request.name, request.content).map_err(invalid)?;
    let (capacity, part) = file.host_state().map_err(invalid)?;
    let staged = stage(&agent, &record)?;
    drop(record);
    let mut agent = agent.lock();
    if capacity != *agent.dataplane.writer.capacity() {
        let cause = "[capacity] differs from the running agent's; restart the agent with this file";
        return Err(Status::failed_precondition(format!("{}: {cause}", file.name())));
    }
    let updated = replace(&mut agent, part, Record::File(staged));
    drop(agent);
    answer(updated.map_err(|fault| refuse(&fault, file.locate(&fault)))?)
}

/// Hands a request over as the bytes that came.
struct Encoded;

impl Decoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

impl Codec for Encoded {
    type Encode = UpdateResponse;
    type Decode = Bytes;
    type Encoder = tonic_prost::ProstEncoder<UpdateResponse>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        Self::Encoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

struct Method(Service, fn(Shared, Bytes) -> Updated);

impl UnaryService<Bytes> for Method {
    type Response = UpdateResponse;
    type Future = std::pin::Pin<Box<dyn Future<Output = Answer<UpdateResponse>> + Send>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        let (service, work) = (self.0.clone(), self.1);
        Box::pin(async move {
            service
                .off_thread(move |agent| work(agent, request.into_inner()))
                .await
                .map(Response::new)
        })
    }
}

/// The generated server, but for the methods whose requests are too large to decode at once.
#[derive(Clone)]
pub struct Server(Service, ForwarderServer<Service>);

impl Server {
    pub fn new(service: Service) -> Self {
        Self(service.clone(), ForwarderServer::new(service).max_decoding_message_size(MAX_MESSAGE))
    }
}

impl NamedService for Server {
    const NAME: &str = SERVICE_NAME;
}

impl tonic::codegen::Service<http::Request<tonic::body::Body>> for Server {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        let work = match request.uri().path().rsplit('/').next() {
            Some("ReplaceState") => replace_state,
            Some("ApplyChanges") => apply_changes,
            _ => return self.1.call(request),
        };
        let method = Method(self.0.clone(), work);
        Box::pin(async move {
            Ok(Grpc::new(Encoded)
                .max_decoding_message_size(MAX_MESSAGE)
                .unary(method, request)
                .await)
        })
    }
}
