//! A file of checked records: one that was written whole, and others appended to it.
//!
//! ```text
//! "vpestate"  format:4  synced length:8      then, for each record:  length:4  CRC-32:4  bytes
//! ```
//!
//! Numbers are little-endian. A bad record within the synced length is damage. One beyond it was
//! cut short by a kill or a power failure before anyone was told that it was saved.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use prost::bytes::Bytes;
use tempfile::NamedTempFile;

const MAGIC: &[u8; 8] = b"vpestate";
const FORMAT: u32 = 1;
const SYNCED_AT: u64 = 12;
const HEADER: usize = 20;
const FRAME: usize = 8;
const STAGING: &str = "staging-";
/// Appended records may take this much more than the first.
const SLACK: u64 = 1 << 20;

pub struct Journal {
    path: PathBuf,
    file: Option<Arc<File>>,
    /// Where the first record ends, and the last.
    first_end: u64,
    end: u64,
}

/// A new journal that is on the disk, under another name.
pub struct Staged(NamedTempFile, u64);

/// The end of a journal at one moment.
pub struct Mark(Arc<File>, u64);

/// What is written, and may not have reached the disk yet.
#[must_use]
pub enum Unsynced {
    Nothing,
    Failed(io::Error),
    Append(Arc<File>, u64),
}

impl Unsynced {
    pub fn sync(self) -> io::Result<()> {
        match self {
            Self::Nothing => Ok(()),
            Self::Failed(error) => Err(error),
            Self::Append(file, end) => {
                file.sync_data().and_then(|()| file.write_all_at(&end.to_le_bytes(), SYNCED_AT))
            }
        }
    }
}

fn checksum(len: [u8; 4], record: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&len);
    hasher.update(record);
    hasher.finalize().to_le_bytes()
}

fn frame(record: &[u8]) -> Vec<u8> {
    let len = (record.len() as u32).to_le_bytes();
    [len, checksum(len, record)].concat()
}

fn record_at(bytes: &Bytes, at: usize) -> Option<Bytes> {
    let (len, rest) = bytes.get(at..)?.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let record = rest.get(..u32::from_le_bytes(*len) as usize)?;
    (*sum == checksum(*len, record)).then(|| bytes.slice_ref(record))
}

pub fn damaged(path: &Path) -> String {
    format!("{} is damaged; restore it, or remove it to start without it", path.display())
}

/// Removes what a killed agent was staging.
pub fn clear_staging(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(STAGING))
        .for_each(|entry| _ = fs::remove_file(entry.path()));
}

impl Staged {
    pub fn new(folder: &Path, record: &[u8]) -> io::Result<Self> {
        let (mut file, end) = (
            NamedTempFile::with_prefix_in(STAGING, folder)?,
            (HEADER + FRAME + record.len()) as u64,
        );
        let inner = file.as_file_mut();
        inner.write_all(
            &[&MAGIC[..], &FORMAT.to_le_bytes(), &end.to_le_bytes(), &frame(record)].concat(),
        )?;
        inner.write_all(record)?;
        inner.sync_all()?;
        Ok(Self(file, end))
    }
}

impl Journal {
    /// Also returns its records: none if there is no file.
    pub fn open(path: &Path) -> Result<(Self, Vec<Bytes>)> {
        let mut journal = Self { path: path.into(), file: None, first_end: 0, end: 0 };
        let cannot = |verb: &str| format!("cannot {verb} {}", path.display());
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((journal, Vec::new())),
            bytes => Bytes::from(bytes.with_context(|| cannot("read"))?),
        };
        let header = bytes
            .strip_prefix(MAGIC)
            .and_then(|rest| rest.split_first_chunk())
            .and_then(|(format, rest)| Some((*format, *rest.first_chunk()?)));
        let (format, synced) = header.ok_or_else(|| anyhow!(damaged(path)))?;
        let format = u32::from_le_bytes(format);
        ensure!(
            format == FORMAT,
            "{} has format {format}, and this vpe knows only {FORMAT}",
            path.display()
        );

        let (mut records, mut end) = (Vec::new(), HEADER);
        while let Some(record) = record_at(&bytes, end) {
            end += FRAME + record.len();
            records.push(record);
        }
        ensure!(!records.is_empty() && end as u64 >= u64::from_le_bytes(synced), damaged(path));
        let file =
            File::options().read(true).write(true).open(path).with_context(|| cannot("write"))?;
        file.set_len(end as u64).with_context(|| cannot("write"))?;
        (journal.file, journal.first_end, journal.end) =
            (Some(Arc::new(file)), (HEADER + FRAME + records[0].len()) as u64, end as u64);
        Ok((journal, records))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("."))
    }

    pub fn replace(&mut self, Staged(file, end): Staged) -> io::Result<Unsynced> {
        (self.file, self.first_end, self.end) =
            (Some(Arc::new(file.persist(&self.path)?)), end, end);
        // At once, because whatever is appended next depends on it.
        Ok(File::open(self.folder())
            .and_then(|folder| folder.sync_all())
            .map_or_else(Unsynced::Failed, |()| Unsynced::Nothing))
    }

    /// A journal that does not exist yet starts with an empty record.
    pub fn append(&mut self, record: &[u8]) -> io::Result<Unsynced> {
        let Some(file) = self.file.clone() else {
            self.replace(Staged::new(self.folder(), &[])?)?.sync()?;
            return self.append(record);
        };
        let written = file
            .write_all_at(&frame(record), self.end)
            .and_then(|()| file.write_all_at(record, self.end + FRAME as u64));
        written.inspect_err(|_| _ = file.set_len(self.end))?;
        self.end += (FRAME + record.len()) as u64;
        Ok(Unsynced::Append(file, self.end))
    }

    /// Where the journal ends, if it is time to write one record in place of all. A failure to do
    /// that is not tried again until the journal has doubled.
    pub fn overgrown(&mut self) -> Option<Mark> {
        let file = self.file.clone().filter(|_| self.end > 2 * self.first_end + SLACK)?;
        self.first_end = self.end;
        Some(Mark(file, self.end))
    }

    /// Puts `staged` in place of the records before the mark, unless they are gone already.
    pub fn shorten(
        &mut self,
        Mark(file, from): Mark,
        Staged(staged, first_end): Staged,
    ) -> io::Result<()> {
        if !self.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, &file)) {
            return Ok(());
        }
        let (mut later, end) = (vec![0; (self.end - from) as usize], first_end + self.end - from);
        file.read_exact_at(&mut later, from)?;
        staged.as_file().write_all_at(&later, first_end)?;
        staged.as_file().write_all_at(&end.to_le_bytes(), SYNCED_AT)?;
        staged.as_file().sync_data()?;
        let renamed = self.replace(Staged(staged, end))?;
        self.first_end = first_end;
        renamed.sync()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORDS: [&[u8]; 3] = [b"the whole state", b"a change", b"another"];

    /// A journal whose first `synced` records are known to be on the disk.
    fn written(synced: usize) -> (tempfile::TempDir, PathBuf, Vec<u8>) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("api.state");
        let mut journal = Journal::open(&path).unwrap().0;
        journal.replace(Staged::new(folder.path(), RECORDS[0]).unwrap()).unwrap().sync().unwrap();
        for (number, record) in RECORDS.iter().enumerate().skip(1) {
            let unsynced = journal.append(record).unwrap();
            if number < synced {
                unsynced.sync().unwrap();
            }
        }
        (folder, path.clone(), fs::read(path).unwrap())
    }

    #[test]
    fn format_1_keeps_its_bytes() {
        let first = "7670657374617465 01000000 4a00000000000000 0f000000";
        assert!(written(3).2.starts_with(&crate::testing::bgp::hex(first)));
    }

    #[test]
    fn an_append_that_is_cut_short_anywhere_leaves_the_records_before_it() {
        let (_folder, path, bytes) = written(2);
        for len in bytes.len() - FRAME - RECORDS[2].len()..bytes.len() {
            fs::write(&path, &bytes[..len]).unwrap();
            let (mut journal, records) = Journal::open(&path).unwrap();
            assert_eq!(records, RECORDS[..2]);
            journal.append(RECORDS[2]).unwrap().sync().unwrap();
            assert_eq!(Journal::open(&path).unwrap().1, RECORDS);
        }
    }

    #[test]
    fn shortening_keeps_what_was_appended_meanwhile() {
        let (folder, path, _) = written(3);
        let mut journal = Journal::open(&path).unwrap().0;
        assert!(journal.overgrown().is_none());
        journal.append(&vec![0; 2 * SLACK as usize]).unwrap().sync().unwrap();
        let mark = journal.overgrown().unwrap();
        journal.append(RECORDS[1]).unwrap().sync().unwrap();
        journal.shorten(mark, Staged::new(folder.path(), RECORDS[0]).unwrap()).unwrap();
        journal.append(RECORDS[2]).unwrap().sync().unwrap();
        assert_eq!(Journal::open(&path).unwrap().1, RECORDS);
    }

    #[test]
    fn damage_to_any_synced_byte_is_refused_or_harmless() {
        let (_folder, path, bytes) = written(3);
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 2;
            for broken in [&flipped, &bytes[..at]] {
                fs::write(&path, broken).unwrap();
                match Journal::open(&path) {
                    Ok((_, records)) => {
                        assert!(at == SYNCED_AT as usize && records == RECORDS, "byte {at}")
                    }
                    Err(error) => assert!(
                        error.to_string().contains("api.state")
                            && fs::read(&path).unwrap() == *broken
                    ),
                }
            }
        }
    }
}
