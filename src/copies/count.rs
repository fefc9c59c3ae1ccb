//! Keeps the page count true: carried over a clean unmount, and recounted in the background otherwise.

use super::folder::{Copies, Key, Partial, Presence, SHARDS, parse_name, shard_of};
use super::place::{CopyRef, NodeId};
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use crate::table::Tick;
use std::ffi::OsStr;
use std::fmt::Write;
use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

/// "NAME PAGES" lines: complete and pinned copies, then each partial copy, then `end`. Absent while mounted.
const COUNT_FILE: &str = "count";

impl Copies {
    fn count_path(&self) -> PathBuf {
        self.quota.id_dir.join(COUNT_FILE)
    }

    pub fn save_count(&self) -> io::Result<()> {
        if !self.quota.is_counted() {
            return Ok(());
        }
        let mut text: String = format!(
            "complete {}\npinned {}\n",
            self.quota.on(CopyState::Complete),
            self.quota.on(CopyState::Pinned)
        );
        for ((node, tag), partial) in self.partials.lock().iter() {
            let _ = writeln!(text, "{:x}-{tag:08x} {}", node.0, partial.pages);
        }
        fs::write(self.count_path(), text + "end\n")
    }

    /// Takes over the count of the last mount. Says whether it still holds: there is none after a
    /// crash, and files may have been deleted since.
    pub fn restore_count(&self) -> bool {
        let modified =
            |path: &Path| -> Option<SystemTime> { fs::metadata(path).ok()?.modified().ok() };
        let path: PathBuf = self.count_path();
        let (saved, text) = (modified(&path), fs::read_to_string(&path).unwrap_or_default());
        let _ = fs::remove_file(&path);
        let Some(lines) = text.strip_suffix("end\n") else {
            return false;
        };
        let (mut complete, mut pinned) = (Pages(0), Pages(0));
        for line in lines.lines() {
            let Some((name, Ok(pages))) =
                line.split_once(' ').map(|(name, pages)| (name, pages.parse().map(Pages)))
            else {
                return false;
            };
            match (name, parse_name(OsStr::new(name))) {
                ("complete", _) => complete = pages,
                ("pinned", _) => pinned = pages,
                (_, Some(key)) => self.found_partial(key, pages),
                _ => return false,
            }
        }
        // Reports that came while unmounted are yet to be subtracted; deletions only lower the truth.
        self.quota.recounted(complete, pinned);
        self.exposed_folders().chain(self.top_folders()).all(|folder| modified(&folder) < saved)
    }

    /// Asks for a recount.
    pub fn doubt_count(&self) {
        self.count_in_doubt.store(true, Relaxed);
        self.quota.ring();
    }

    pub fn take_doubt(&self) -> bool {
        self.count_in_doubt.swap(false, Relaxed)
    }

    fn found_partial(&self, key: Key, pages: Pages) {
        if let std::collections::hash_map::Entry::Vacant(unknown) = self.partials.lock().entry(key)
        {
            unknown.insert(Partial {
                idle_since: Some(Tick::now()),
                ..Partial::open(pages, Presence::Made)
            });
            self.quota.journal((CopyState::Partial, Pages(0)), (CopyState::Partial, pages), None);
        }
    }

    /// Counts what is on disk, one shard at a time, while the cache stays in use. Files deleted
    /// meanwhile leave the result too high, never too low.
    pub fn recount(&self) {
        self.recount_partials();
        for (number, shard) in self.shards.iter().enumerate() {
            let mut pages = shard.lock();
            let mut listed = Vec::new();
            for state in [CopyState::Complete, CopyState::Pinned] {
                let found =
                    entries(&self.folder(state, number)).filter_map(|entry| entry.metadata().ok());
                pages[state as usize] = Pages(0);
                for file in found.filter(fs::Metadata::is_file) {
                    pages[state as usize] += Pages::for_bytes(file.len());
                    listed.push(file.ino());
                }
            }
            self.find_deleted_in(number, &listed);
        }
        let shards: Vec<_> = self.shards.iter().map(|shard| shard.lock()).collect();
        let total =
            |state: CopyState| -> Pages { shards.iter().map(|pages| pages[state as usize]).sum() };
        self.quota.recounted(total(CopyState::Complete), total(CopyState::Pinned));
    }

    fn recount_partials(&self) {
        let known: Vec<Key> = self.partials.lock().keys().copied().collect();
        let found = entries(&self.folder(CopyState::Partial, 0))
            .filter_map(|entry| parse_name(&entry.file_name()));
        for (node, tag) in known.into_iter().chain(found) {
            let _no_move = self.shards[shard_of(node)].lock();
            // Its first write may be about to make its file.
            let is_new = |partial: &Partial| partial.idle_since.is_none() && partial.pages.0 == 0;
            if self.partials.lock().get(&(node, tag)).is_some_and(is_new) {
                continue;
            }
            match fs::symlink_metadata(self.path(node, CopyRef { tag, state: CopyState::Partial }))
            {
                Ok(file) => self.found_partial(
                    (node, tag),
                    Pages::for_bytes(file.len().min(file.blocks() * 512)),
                ),
                Err(_) => {
                    let gone: Pages = self
                        .partials
                        .lock()
                        .remove(&(node, tag))
                        .map_or(Pages(0), |partial| partial.pages);
                    self.quota.journal(
                        (CopyState::Partial, gone),
                        (CopyState::Partial, Pages(0)),
                        None,
                    );
                }
            }
        }
    }

    /// Every copy on disk.
    pub fn all(&self) -> impl Iterator<Item = (NodeId, CopyRef)> {
        let folders = (0..SHARDS)
            .flat_map(|shard| [(CopyState::Complete, shard), (CopyState::Pinned, shard)])
            .chain([(CopyState::Partial, 0)]);
        folders.flat_map(|(state, shard)| {
            let keys = entries(&self.folder(state, shard))
                .filter_map(|entry| parse_name(&entry.file_name()));
            keys.map(move |(node, tag)| (node, CopyRef { tag, state }))
        })
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().map_while(Result::ok)
}
