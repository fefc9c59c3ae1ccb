//! `.FULL`: the records and flags by which mounts ask for room.

use super::{FULL_FILE, file};
use crate::lines::{Line, Lines};
use std::collections::HashSet;
use std::fs::{File, Permissions, TryLockError};
use std::io::{self, BufReader, ErrorKind, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const MIN_FREE_BIT: u32 = 0o100;
const MAX_SIZE_BIT: u32 = 0o010;

/// Distinct records beyond this many are skipped. Their mounts will ask again.
const MAX_RECORDS: usize = 4096;

/// A limit that keeps a mount from caching.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Violation {
    /// One mount has reached its `max_size`.
    MaxSize {
        /// The name of its folder in the cache folder.
        id: String,
    },
    /// The cache disk has reached `min_free`.
    MinFree,
}

impl Violation {
    fn bit(&self) -> u32 {
        match self {
            Violation::MaxSize { .. } => MAX_SIZE_BIT,
            Violation::MinFree => MIN_FREE_BIT,
        }
    }
}

/// The execute bits of `.FULL`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// The group bit: some mount has reached its `max_size`.
    pub max_size: bool,
    /// The owner bit: all caching in this cache folder is stopped.
    pub min_free: bool,
}

impl Flags {
    fn from_mode(mode: u32) -> Flags {
        Flags { max_size: mode & MAX_SIZE_BIT != 0, min_free: mode & MIN_FREE_BIT != 0 }
    }
}

struct Record {
    unix_seconds: u64,
    violation: Violation,
}

impl Record {
    fn parse(line: &[u8]) -> Option<Record> {
        let line: &str = str::from_utf8(line).ok()?.trim_ascii_end();
        let (seconds, violation): (&str, Violation) = match line.split_once(' ') {
            None => (line, Violation::MinFree),
            Some((seconds, id)) if is_folder_name(id) => {
                (seconds, Violation::MaxSize { id: id.to_owned() })
            }
            Some(_) => return None,
        };
        Some(Record { unix_seconds: file::number(seconds)?, violation })
    }
}

fn record_line(violation: &Violation, unix_seconds: u64) -> String {
    match violation {
        Violation::MaxSize { id } => format!("{unix_seconds} {id}"),
        Violation::MinFree => unix_seconds.to_string(),
    }
}

fn is_folder_name(id: &str) -> bool {
    (1..=255).contains(&id.len())
        && !matches!(id, "." | "..")
        && !id.contains(|letter: char| letter == '/' || letter.is_control())
}

/// The `.FULL` file of one cache folder.
///
/// It goes by name and holds no descriptor. So it follows a file that is replaced, and its lock
/// excludes other threads as well as other processes.
#[derive(Clone, Debug)]
pub struct FullFile {
    path: PathBuf,
}

impl FullFile {
    /// Creates the file, with mode 0600, if it is missing. A symlink in its place is an error.
    pub fn open(cache_dir: &Path) -> io::Result<FullFile> {
        let path: PathBuf = cache_dir.join(FULL_FILE);
        file::open_records(&path)?;
        Ok(FullFile { path })
    }

    /// Reads the flags without locking. A missing file has none set.
    pub fn flags(&self) -> io::Result<Flags> {
        let mode: u32 = file::look(&self.path)?.map_or(0, |found| found.mode());
        Ok(Flags::from_mode(mode))
    }

    /// Whether there is neither a flag nor a record, found without locking.
    pub fn is_clear(&self) -> io::Result<bool> {
        Ok(file::look(&self.path)?.is_none_or(|found| {
            found.len() == 0 && Flags::from_mode(found.mode()) == Flags::default()
        }))
    }

    /// Waits for the lock. A cleaner holds it for a whole pass, which can take seconds.
    pub fn lock(&self) -> io::Result<FullGuard> {
        loop {
            let file: File = file::open_records(&self.path)?;
            match file.lock() {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            }
            if let Some(guard) = self.guard(file)? {
                return Ok(guard);
            }
        }
    }

    /// Takes the lock if nobody holds it.
    pub fn try_lock(&self) -> io::Result<Option<FullGuard>> {
        let file: File = file::open_records(&self.path)?;
        match file.try_lock() {
            Ok(()) => self.guard(file),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// `None` if the file was replaced before it was locked.
    fn guard(&self, file: File) -> io::Result<Option<FullGuard>> {
        let path: PathBuf = self.path.clone();
        Ok(file::is_at(&file, &path)?.then_some(FullGuard { file, path }))
    }
}

/// `.FULL` under its `flock`, which is released on drop.
#[derive(Debug)]
pub struct FullGuard {
    file: File,
    path: PathBuf,
}

impl FullGuard {
    /// Appends a record and sets its flag. On a disk too full for the record, the flag stands alone.
    pub fn raise(&self, violation: &Violation, unix_seconds: u64) -> io::Result<()> {
        if let Violation::MaxSize { id } = violation
            && !is_folder_name(id)
        {
            let message: String = format!("{id:?} is not a cache id");
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        let appended: io::Result<()> = self.append(violation, unix_seconds);
        self.change_mode(|mode| mode | violation.bit())?;
        appended
    }

    /// The flags as they are now.
    pub fn flags(&self) -> io::Result<Flags> {
        Ok(Flags::from_mode(self.file.metadata()?.mode()))
    }

    /// Each pending violation once, oldest first. Bad lines are skipped with a warning.
    ///
    /// The `min_free` flag counts even without a record. The `max_size` flag alone names no id,
    /// so it shows only in [`flags`](Self::flags).
    pub fn violations(&self) -> io::Result<Vec<Violation>> {
        let records: Vec<Record> = self.records()?;
        let mut found: Vec<Violation> = records.into_iter().map(|one| one.violation).collect();
        if self.flags()?.min_free && !found.contains(&Violation::MinFree) {
            found.push(Violation::MinFree);
        }
        Ok(found)
    }

    /// Removes the records of one violation, and their flag unless another record needs it.
    pub fn withdraw(&self, violation: &Violation) -> io::Result<()> {
        let mut records: Vec<Record> = self.records()?;
        records.retain(|record| record.violation != *violation);
        self.file.set_len(0)?;
        for record in &records {
            self.append(&record.violation, record.unix_seconds)?;
        }
        let bit: u32 = violation.bit();
        if records.iter().all(|record| record.violation.bit() != bit) {
            self.change_mode(|mode| mode & !bit)?;
        }
        Ok(())
    }

    /// Empties the file and clears both flags.
    pub fn clear(&self) -> io::Result<()> {
        self.file.set_len(0)?;
        self.change_mode(|mode| mode & !(MIN_FREE_BIT | MAX_SIZE_BIT))
    }

    fn append(&self, violation: &Violation, unix_seconds: u64) -> io::Result<()> {
        file::append_line(&self.file, &record_line(violation, unix_seconds)).or_else(|error| {
            match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Ok(()),
                _ => Err(error),
            }
        })
    }

    fn records(&self) -> io::Result<Vec<Record>> {
        (&self.file).rewind()?;
        let mut lines = Lines::new(BufReader::new(&self.file), file::MAX_LINE);
        let mut records: Vec<Record> = Vec::new();
        let mut seen: HashSet<Violation> = HashSet::new();
        let mut skipped: u64 = 0;
        while let Some(line) = lines.next_line()? {
            // An unfinished line is no record: "SECONDS ID" cut short would read as min_free.
            let record: Option<Record> = match line {
                Line::Whole(line) => Record::parse(line),
                Line::Unfinished(_) | Line::Oversized => None,
            };
            match record {
                Some(record) if seen.contains(&record.violation) => {}
                Some(record) if records.len() < MAX_RECORDS => {
                    seen.insert(record.violation.clone());
                    records.push(record);
                }
                _ => skipped += 1,
            }
        }
        file::warn_of_skipped(&self.path, skipped);
        Ok(records)
    }

    fn change_mode(&self, change: impl FnOnce(u32) -> u32) -> io::Result<()> {
        let mode: u32 = change(self.file.metadata()?.mode() & 0o7777);
        self.file.set_permissions(Permissions::from_mode(mode))
    }
}

impl Drop for FullGuard {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        let _ = self.file.unlock();
    }
}
