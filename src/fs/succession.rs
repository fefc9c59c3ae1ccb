//! Tells a file that was rewritten from one that took its name, on an origin without inode numbers.
//!
//! Programs that have it open must follow the first, and never see the second.

use super::Fs;
use super::copy::Need;
use super::file::FileRef;
use crate::buffer::Buffer;
use crate::error::Result;
use crate::meta::{Tree, Use};
use crate::origin::{Attr, Context, Freshness, OriginFile, Seen};
use crate::store::{NodeId, Ready};
use nix::fcntl::OFlag;
use std::ffi::OsStr;
use std::path::Path;

/// How much of each end of the file is compared.
const SAMPLE: u64 = 4096;

/// Whether `read` gives the first and last bytes of `size` as `other` does.
fn same_ends(
    cx: &Context,
    other: &OriginFile,
    size: u64,
    read: impl Fn(u64, usize) -> Option<Buffer>,
) -> Option<bool> {
    let length: u64 = size.min(SAMPLE);
    let agrees = |offset: u64| {
        Some(
            *read(offset, length as usize)?
                == *other.read(cx, offset, length as usize, size).ok()?,
        )
    };
    Some(agrees(0)? && (size == length || agrees(size - length)?))
}

impl Fs {
    /// [`Fs::check_succession`] for an answer about a descriptor, which sshfs gives by its name.
    pub(super) fn has_successor(&self, cx: &Context, id: NodeId, seen: &Seen) -> bool {
        let link = self.meta.with(|tree| tree.node(id).ok()?.link().cloned());
        link.is_some_and(|link| self.check_succession(cx, link.parent, &link.name, seen))
    }
    /// Parts an open file from its name if `seen` is of another, and says whether it did.
    pub(super) fn check_succession(
        &self,
        cx: &Context,
        parent: NodeId,
        name: &OsStr,
        seen: &Seen,
    ) -> bool {
        if seen.attr.inode != 0 || !seen.attr.is_file() {
            return false;
        }
        let in_doubt = |tree: &Tree| {
            let node = tree.node(tree.child(parent, name)?).ok()?;
            let differs: bool = node.attr.is_file() && node.attr.version() != seen.attr.version();
            let news: bool = !node.changing && seen.asked.at >= node.check.at();
            (node.used == Use::Program && differs && news)
                .then(|| Some((node.id, tree.path(node.id).ok()?)))?
        };
        let Some((id, path)) = self.meta.with(|tree| in_doubt(tree)) else { return false };
        self.existing_file(id)
            .is_some_and(|file| file.was_replaced(cx, &path, &seen.attr) == Ok(true))
            && self.meta.with(|tree| {
                let unchanged: bool = in_doubt(tree).is_some_and(|(still, _)| still == id);
                if unchanged {
                    tree.install_missing(parent, name, seen.asked);
                    tree.expire_name(parent, name);
                }
                unchanged
            })
    }
}

impl FileRef {
    fn was_replaced(&self, cx: &Context, path: &Path, new: &Attr) -> Result<bool> {
        let origin = &self.fs.origin;
        let (mut state, facts) = self.current()?;
        let copy = self.find_copy(cx, &mut state, &facts, Need::Blocks)?;
        let uses_locks: bool = state.locks.wanted;
        drop(state);
        let held =
            self.on_origin().filter(|held| held.flags() & OFlag::O_ACCMODE != OFlag::O_WRONLY);
        // Programs that lock a file expect it to change under them.
        if held.is_none() && (copy.is_none() || uses_locks) {
            return Ok(false);
        }
        let (named, now) = origin.open(cx, path, OFlag::O_RDONLY, None)?;
        let named: OriginFile = named.labelled(self.id.0);
        named.read_directly();
        if let Some(held) = held.filter(|_| now.attr.size > 0) {
            // A descriptor from before leads to the old file, whatever has become of it.
            held.read_directly();
            let size: u64 = now.attr.size;
            let from_held = |at, length| held.read(cx, at, length, size).ok();
            // Twice, since a write between the two reads would also make them differ.
            return Ok((0..2).all(|_| same_ends(cx, &named, size, from_held) == Some(false)));
        }
        // Renaming a file into a folder leaves the folder at least as new as the file.
        let folder: Seen = origin.stat(cx, path.parent().unwrap_or(path), Freshness::Forced)?;
        let old_size: u64 = facts.attr.size;
        let appended = || {
            let from_copy = |at, length| copy.as_ref()?.read(at, length, Ready::Whenever).ok()?;
            new.size >= old_size && same_ends(cx, &named, old_size, from_copy) == Some(true)
        };
        // Within the same second, the same size speaks for a change in place.
        let renamed: bool =
            folder.attr.mtime > new.mtime || folder.attr.mtime == new.mtime && new.size != old_size;
        Ok(renamed && !appended())
    }
}
