//! A copy's file as helpers handle it: opening, making and moving it.

use super::blocks::BLOCK;
use super::body::read_bytes;
use super::folder::Copies;
use super::holes::punch_blocks;
use super::open::Location;
use super::place::{CopyRef, Fault, NodeId, Ready};
use crate::disk::{Call, DiskFile, Hung};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::fs::File;
use std::sync::Arc;

/// A copy up to this size is read into memory by the helper that opens it, so that its read needs none.
const READ_AT_OPEN: u64 = 2 * BLOCK;

/// What a helper needs to change one copy.
pub(super) struct Target {
    pub copies: Arc<Copies>,
    pub node: NodeId,
    pub place: CopyRef,
    pub file: Arc<DiskFile>,
}

impl Target {
    /// The file to write to, which is made if need be.
    pub fn file(&self) -> Result<&File, Fault> {
        let Target { copies, node, place, file } = self;
        if file.get().is_err() {
            let made = copies.make_file(*node, *place)?;
            copies.note_open((*node, Location::Partial), file, &made.metadata()?);
            file.set(made);
            // Whoever removed the copy meanwhile may have found no file.
            if !copies.partials.lock().contains_key(&(*node, place.tag)) {
                copies.remove_here(*node, *place);
                return Err(Fault::Missing);
            }
        }
        Ok(file.to_write()?)
    }

    pub fn shift(&self, call: &Call, to: CopyRef) -> Result<(), Fault> {
        self.copies.shift(call, (self.node, self.place), (self.node, to))
    }
}

pub(super) fn open_file(
    copies: &Copies,
    at: (NodeId, CopyRef),
    ready: Ready,
) -> Result<File, Errno> {
    let open = |access| copies.open_file(at, access | OFlag::O_NOATIME, ready);
    open(OFlag::O_RDWR)
        .or_else(|errno| if errno == Errno::EROFS { open(OFlag::O_RDONLY) } else { Err(errno) })
}

pub(super) fn open_on_helper(
    copies: &Arc<Copies>,
    at: (NodeId, CopyRef),
    size: u64,
) -> Result<File, Fault> {
    let (shared, hangs) = (copies.clone(), copies.disk().hangs());
    let was_hung = copies.disk().is_hung();
    let opened = copies.disk().read(move || {
        // Opening for writing waits for a frozen disk, unless the name is in memory.
        shared.open_file(at, OFlag::O_PATH, Ready::Whenever)?;
        let file = open_file(&shared, at, Ready::Whenever)?;
        if size <= READ_AT_OPEN {
            let _ = read_bytes(&file, 0..size, Ready::Whenever);
        }
        Ok(file)
    })?;
    opened.map_err(|errno| match errno {
        // A move that was given up may be about to be taken back.
        Errno::ENOENT if was_hung || copies.disk().hangs() != hangs => Hung.into(),
        Errno::ENOENT => Fault::Missing,
        errno => Fault::Disk(errno.into()),
    })
}

/// Frees blocks that were written, but that nobody will count.
pub(super) fn punch_out(file: &File, first: u64, data: &[u8]) {
    let _ = punch_blocks(file, first..first + (data.len() as u64).div_ceil(BLOCK));
}
