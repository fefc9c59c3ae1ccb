//! The changes that are yet to be written, merged by path.

use crate::feed::record::What;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Roughly the most memory that unwritten changes take before they become an overflow.
const MAX_BYTES: usize = 8 << 20;
const BYTES_PER_CHANGE: usize = 96;

/// All that happened to one path since the last batch.
#[derive(Clone, Copy)]
pub(super) struct Merged {
    pub what: What,
    /// `Entry` outranks `Data`, but the file's other names need to know of a write.
    pub written: bool,
}

#[derive(Default)]
pub(super) struct Batch {
    pub changes: BTreeMap<PathBuf, Merged>,
    bytes: usize,
    /// Changes did not fit and were dropped.
    pub overflowed: bool,
    /// The kernel dropped events, so there may be new folders and files without a watch.
    pub watches_stale: bool,
}

impl Batch {
    pub fn add(&mut self, path: &Path, what: What) {
        let written = what == What::Data;
        if let Some(merged) = self.changes.get_mut(path) {
            merged.what = merged.what.max(what);
            merged.written |= written;
        } else if self.bytes > MAX_BYTES {
            self.overflowed = true;
        } else {
            self.bytes += path.as_os_str().len() + BYTES_PER_CHANGE;
            self.changes.insert(path.to_owned(), Merged { what, written });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && !self.overflowed && !self.watches_stale
    }
}
