//! What the API has given, on the disk.
//!
//! `api.state` is a [`Journal`] of a `State` and the `ApplyChangesRequest`s since. `file.state`
//! holds the last `ApplyFileRequest`. An update is written once it has room in the tables, and
//! before packets see it, so a failure to write it changes nothing.

use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use prost::Message;

use super::Shared;
use crate::loader::folders::Folders;
use crate::loader::pins::remove_file;
use crate::proto;
use crate::state::encoded;
use crate::state::fault::{Fault, Subject};
use crate::state::file::File;
use crate::state::journal::{self, Journal, Staged, Unsynced, damaged};
use crate::state::store::{Part, Source};

pub struct Store {
    api: Journal,
    file: Journal,
}

/// What is to be saved of an update.
pub enum Record<'a> {
    File(Staged),
    State(Staged),
    Changes(&'a [u8]),
}

impl Record<'_> {
    pub fn source(&self) -> Source {
        if matches!(self, Self::File(_)) { Source::File } else { Source::Api }
    }
}

pub fn unsaved(folder: &Path, error: &io::Error) -> Fault {
    Fault::exhausted(
        Subject::table("request"),
        format!("cannot be saved in {}: {error}; nothing has changed", folder.display()),
    )
}

impl Store {
    /// Also returns the API's part of the state, and the file that was last applied.
    pub fn open(folders: &Folders) -> Result<(Self, Part, Option<File>)> {
        journal::clear_staging(&folders.state_dir);
        let ((api, records), (file, applied)) =
            (Journal::open(&folders.api_state())?, Journal::open(&folders.applied_file())?);
        let replay = || -> Result<Part, Fault> {
            let mut part = encoded::part(records.first().map_or(&[], |state| state))?;
            for batch in records.iter().skip(1) {
                encoded::changes(batch)?.1.into_iter().for_each(|change| drop(part.apply(change)));
            }
            Ok(part)
        };
        let part = replay().with_context(|| damaged(api.path()))?;
        let applied = applied
            .into_iter()
            .next()
            .map(proto::ApplyFileRequest::decode)
            .transpose()
            .with_context(|| damaged(file.path()))?;
        let applied =
            applied.map(|request| File::new(&request.name, request.content)).transpose()?;
        Ok((Self { api, file }, part, applied))
    }

    /// The agent was started with a file of its own.
    pub fn forget_file(&self) -> Result<()> {
        remove_file(self.file.path())
    }

    pub fn save(&mut self, record: Record<'_>) -> Result<Unsynced, Fault> {
        let saved = match record {
            Record::File(staged) => self.file.replace(staged),
            Record::State(staged) => self.api.replace(staged),
            Record::Changes(bytes) => self.api.append(bytes),
        };
        saved.map_err(|error| unsaved(self.api.folder(), &error))
    }
}

/// Writes the API's part in place of the changes that led to it, if they have grown long. The
/// agent goes on meanwhile.
pub fn compact(shared: &Shared) -> io::Result<()> {
    let mut agent = shared.lock();
    let Some(mark) = agent.store.api.overgrown() else { return Ok(()) };
    let (part, folder) =
        (agent.dataplane.router.part(Source::Api).clone(), agent.folders.state_dir.clone());
    drop(agent);
    let staged = Staged::new(&folder, &encoded::encode(&part))?;
    let mut agent = shared.lock();
    agent.untrimmed = true;
    if agent.stopping { Ok(()) } else { agent.store.api.shorten(mark, staged) }
}
