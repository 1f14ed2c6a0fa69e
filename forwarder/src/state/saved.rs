//! Files in the state folder: JSON with a format version, replaced whole or not at all.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// `None` if there is no such file.
pub fn load<T: DeserializeOwned>(path: &Path, version: u32) -> Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged =
        || format!("{} is damaged; restore it, or remove it to start afresh", path.display());
    let found =
        serde_json::from_slice::<Versioned<serde_json::Map<_, _>>>(&bytes).with_context(damaged)?;
    ensure!(
        found.version == version,
        "{} has format {}, and this vpe knows only {version}",
        path.display(),
        found.version
    );
    serde_json::from_value(found.content.into()).map(Some).with_context(damaged)
}

pub fn save(path: &Path, version: u32, content: &impl Serialize) -> Result<()> {
    let staging = path.with_extension("new");
    let write = || -> Result<()> {
        let mut file = fs::File::create(&staging)?;
        file.write_all(&serde_json::to_vec_pretty(&Versioned { version, content })?)?;
        file.sync_all()?;
        Ok(fs::rename(&staging, path)?)
    };
    write().with_context(|| format!("cannot save {}", path.display()))
}
