//! Finds the copies that are deleted but still open, by following every descriptor on a copy.

use super::folder::{Copies, SHARDS, shard_of};
use super::open::Location;
use super::place::{CopyRef, NodeId};
use crate::disk::DiskFile;
use crate::quota::protocol::Pages;
use std::fs::{self, File, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

/// Stands for one descriptor, and is dropped with it.
struct Descriptor {
    copies: Arc<Copies>,
    shard: usize,
    inode: u64,
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.copies.open[self.shard].lock().closed(&self.copies.quota, self.inode);
    }
}

impl Copies {
    /// Counts a copy as open for as long as `file` lives. `found` describes that file.
    pub(super) fn note_open(
        self: &Arc<Self>,
        (node, location): (NodeId, Location),
        file: &DiskFile,
        found: &Metadata,
    ) {
        let (shard, inode) = (shard_of(node), found.ino());
        self.open[shard].lock().opened(&self.quota, inode, node, location);
        file.attach(Descriptor { copies: self.clone(), shard, inode });
    }

    /// Takes over an earlier process's descriptor on a whole copy. `place` is the node's copy now.
    pub fn inherit(
        self: &Arc<Self>,
        node: NodeId,
        place: Option<CopyRef>,
        file: Option<File>,
    ) -> Arc<DiskFile> {
        let file = Arc::new(DiskFile::new(self.disk(), file));
        if let Ok(found) = file.get().and_then(File::metadata) {
            let location = match place.filter(|_| found.nlink() > 0) {
                Some(place) => Location::of(place, &found),
                None => Location::Deleted(Pages::for_bytes(found.len())),
            };
            self.note_open((node, location), &file, &found);
        }
        file
    }

    /// [`Copies::find_deleted`] in one shard, whose lock the caller holds so that no copy is being
    /// moved. The inodes that are `listed` have just been seen there.
    pub(super) fn find_deleted_in(&self, shard: usize, listed: &[u64]) -> Pages {
        let mut suspects = self.open[shard].lock().whole();
        listed.iter().for_each(|inode| _ = suspects.remove(inode));
        suspects.retain(|_, (node, place)| {
            let found = fs::symlink_metadata(self.path(*node, *place));
            found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
        });
        let mut open = self.open[shard].lock();
        suspects.into_keys().map(|inode| open.whole_deleted(&self.quota, inode)).sum()
    }

    /// Finds the open copies that others have deleted since the last look. Gives their pages.
    pub fn find_deleted(&self) -> Pages {
        let in_shard = |shard: usize| {
            let _no_move = self.shards[shard].lock();
            self.find_deleted_in(shard, &[])
        };
        (0..SHARDS).map(in_shard).sum()
    }

    /// The nodes that have a copy open which is known to be deleted.
    pub fn deleted_but_open(&self) -> Vec<NodeId> {
        self.open.iter().flat_map(|open| open.lock().deleted()).collect()
    }
}
