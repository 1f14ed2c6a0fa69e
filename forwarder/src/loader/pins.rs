//! The pinned tables, in a folder that is named after their layout.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::MapData;
use forwarder_ebpf::layout::VERSION;
use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::folders::{Folders, create_private};
use crate::tables::inherit::Inheritance;
use crate::tables::memory::{Shape, Table};

const PREFIX: &str = "tables-v";
const STAGING: &str = "staging";
/// Its presence marks a complete set.
const LAST: &str = "CONFIG";

pub fn folder(folders: &Folders) -> PathBuf {
    folders.pin_dir.join(format!("{PREFIX}{VERSION}"))
}

fn all_folders(folders: &Folders) -> Vec<PathBuf> {
    let entries = fs::read_dir(&folders.pin_dir).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX))
        .map(|entry| entry.path())
        .collect()
}

pub fn map(data: &MapData, shape: Shape) -> Result<MmapRaw> {
    Ok(MmapOptions::new().len(shape.bytes()).map_raw(data.fd().as_fd().as_raw_fd())?)
}

fn shape_of(folder: &Path, name: &'static str) -> Result<(MapData, Shape)> {
    let data = MapData::from_pin(folder.join(name))?;
    let info = data.info()?;
    Ok((data, Shape { name, entry_size: info.value_size() as usize, len: info.max_entries() }))
}

fn table<T>(folder: &Path, name: &'static str) -> Result<Table<T>> {
    let (data, shape) = shape_of(folder, name)?;
    ensure!(shape.entry_size == size_of::<T>(), "{name} has entries of another size");
    Table::new(map(&data, shape)?, shape.len)
}

/// Whether the previous agent pinned a table of this shape.
pub fn has(folders: &Folders, wanted: Shape) -> bool {
    shape_of(&folder(folders), wanted.name)
        .is_ok_and(|(_, found)| (found.entry_size, found.len) == (wanted.entry_size, wanted.len))
}

/// The tables of the previous agent, if it left any.
pub fn open(folders: &Folders) -> Result<Option<Inheritance>> {
    const REMEDY: &str = "forwarding goes on with them; `vpe unload` removes them";
    let own = folder(folders);
    if let Some(other) = all_folders(folders).into_iter().find(|folder| *folder != own) {
        bail!(
            "the tables in {} have a layout that this vpe does not know; {REMEDY}",
            other.display()
        );
    }
    if !own.join(LAST).exists() {
        return Ok(None);
    }
    let read = || {
        anyhow::Ok(Inheritance {
            config: table(&own, LAST)?,
            vrf: table(&own, "VRFS")?,
            port: table(&own, "PORTS")?,
            flow_tags: table(&own, "FLOW_TAGS")?,
            flow_entry: table(&own, "FLOWS")?,
            port_counters: table(&own, "PORT_COUNTERS")?,
            counters: table(&own, "COUNTERS")?,
        })
    };
    read()
        .map(Some)
        .with_context(|| format!("cannot use the tables in {} ({REMEDY})", own.display()))
}

/// Pins `tables` in place of the previous agent's, all at once.
pub fn replace(folders: &Folders, tables: &[(&str, MapData)]) -> Result<()> {
    let (own, staging) = (folder(folders), folders.pin_dir.join(STAGING));
    let _ = fs::remove_dir_all(&staging);
    [&own, &staging].into_iter().try_for_each(|folder| create_private(folder))?;
    for (name, data) in tables {
        data.pin(staging.join(name))
            .with_context(|| format!("cannot pin {name} in {}", staging.display()))?;
    }
    renameat2(AT_FDCWD, &staging, AT_FDCWD, &own, RenameFlags::RENAME_EXCHANGE)
        .with_context(|| format!("cannot replace {}", own.display()))?;
    fs::remove_dir_all(&staging).with_context(|| format!("cannot remove {}", staging.display()))
}

/// A file that is already gone is no error.
pub fn remove_file(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            bail!("cannot remove {}: {error}", path.display())
        }
        _ => Ok(()),
    }
}

/// Removes only what an agent put there.
pub fn remove_all(folders: &Folders) -> Result<()> {
    if !super::folders::is_bpf_file_system(&folders.pin_dir) {
        return Ok(());
    }
    for link in fs::read_dir(folders.links()).into_iter().flatten().flatten() {
        super::attach::detach_pinned(&link.path())?;
    }
    for folder in all_folders(folders)
        .into_iter()
        .chain([folders.links(), folders.pin_dir.join(STAGING)])
        .filter(|folder| folder.exists())
    {
        fs::remove_dir_all(&folder)
            .with_context(|| format!("cannot remove {}", folder.display()))?;
    }
    // It stays if it is a mount point, or holds something else.
    let _ = fs::remove_dir(&folders.pin_dir);
    Ok(())
}
