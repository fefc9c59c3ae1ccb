//! The table of open copies. A deleted one takes its room on the disk until it is closed, and is
//! counted until then.

use super::place::{CopyRef, NodeId};
use crate::quota::protocol::Pages;
use crate::quota::{CopyState, Quota};
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Location {
    Partial,
    /// Where others may delete it.
    Whole(CopyRef, Pages),
    Deleted(Pages),
}

impl Location {
    pub fn of(place: CopyRef, file: &Metadata) -> Location {
        match place.state {
            CopyState::Partial => Location::Partial,
            _ => Location::Whole(place, Pages::for_bytes(file.len())),
        }
    }
}

struct OpenCopy {
    node: NodeId,
    location: Location,
    descriptors: usize,
}

/// Those of one shard, keyed by inode number, which outlasts a move.
#[derive(Default)]
pub(super) struct OpenCopies(FxHashMap<u64, OpenCopy>);

impl OpenCopies {
    pub fn opened(&mut self, quota: &Quota, inode: u64, node: NodeId, location: Location) {
        let open = self.0.entry(inode).or_insert(OpenCopy { node, location, descriptors: 0 });
        open.descriptors += 1;
        if let (1, Location::Deleted(pages)) = (open.descriptors, location) {
            quota.keep_deleted(None, pages);
        }
    }

    pub fn closed(&mut self, quota: &Quota, inode: u64) {
        let Entry::Occupied(mut open) = self.0.entry(inode) else { return };
        open.get_mut().descriptors -= 1;
        if open.get().descriptors == 0
            && let Location::Deleted(pages) = open.remove().location
        {
            quota.close_deleted(pages);
        }
    }

    pub fn moved(&mut self, to: CopyRef, file: &Metadata) {
        if let Some(open) = self.0.get_mut(&file.ino()) {
            open.location = Location::of(to, file);
        }
    }

    /// Takes a partial copy that the mount has unlinked off the count, unless it is still open.
    pub fn partial_deleted(&mut self, quota: &Quota, inode: Option<u64>, pages: Pages) {
        match inode.and_then(|inode| self.0.get_mut(&inode)) {
            Some(open) if open.location == Location::Partial => {
                open.location = Location::Deleted(pages);
                quota.keep_deleted(Some(CopyState::Partial), pages);
            }
            _ => quota.journal((CopyState::Partial, pages), (CopyState::Partial, Pages(0)), None),
        }
    }

    /// For a copy that someone else has unlinked. Gives its pages if it is still open.
    pub fn whole_deleted(&mut self, quota: &Quota, inode: u64) -> Pages {
        let Some(open) = self.0.get_mut(&inode) else { return Pages(0) };
        let Location::Whole(place, pages) = open.location else { return Pages(0) };
        open.location = Location::Deleted(pages);
        quota.keep_deleted(Some(place.state), pages);
        pages
    }

    /// The whole copies that are not known to be deleted.
    pub fn whole(&self) -> FxHashMap<u64, (NodeId, CopyRef)> {
        let whole = |(inode, open): (&u64, &OpenCopy)| match open.location {
            Location::Whole(place, _) => Some((*inode, (open.node, place))),
            _ => None,
        };
        self.0.iter().filter_map(whole).collect()
    }

    pub fn deleted(&self) -> Vec<NodeId> {
        let deleted = self.0.values().filter(|open| matches!(open.location, Location::Deleted(_)));
        deleted.map(|open| open.node).collect()
    }
}
