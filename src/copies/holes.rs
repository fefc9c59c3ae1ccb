//! Holes in copies: long runs of zeros, and blocks that are not held, take no room on the disk.

use super::blocks::BLOCK;
use super::place::Fault;
use crate::quota::NoRoom;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const PAGE: usize = 4096;
/// A shorter hole would save less than it costs in extents.
const SHORTEST: usize = 4 * PAGE;

const PUNCH: FallocateFlags =
    FallocateFlags::FALLOC_FL_PUNCH_HOLE.union(FallocateFlags::FALLOC_FL_KEEP_SIZE);

/// Gives the room of these blocks back to the disk.
pub(super) fn punch_blocks(file: &File, blocks: Range<u64>) -> Result<(), Fault> {
    let (offset, length) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
    fallocate(file, PUNCH, offset as i64, length as i64).map_err(|errno| match errno {
        // Nothing is wrong with the disk, but only dropping the whole copy frees them.
        Errno::EOPNOTSUPP => Fault::NoRoom(NoRoom::Trouble),
        errno => Fault::Disk(errno.into()),
    })
}

fn holes(data: &[u8]) -> Vec<Range<usize>> {
    let mut holes: Vec<Range<usize>> = Vec::new();
    let pages = (0..).step_by(PAGE).zip(data.chunks(PAGE));
    for (at, page) in pages.filter(|(_, page)| page[0] == 0 && **page == [0; PAGE][..page.len()]) {
        match holes.last_mut() {
            Some(hole) if hole.end == at => hole.end += page.len(),
            _ => holes.push(at..at + page.len()),
        }
    }
    holes.retain(|hole| hole.len() >= SHORTEST);
    holes
}

/// `offset` is at the start of a page. Nobody else may change the file's length meanwhile.
pub(super) fn write_sparsely(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let mut done = 0;
    for hole in holes(data) {
        // Bytes from before a crash may lie there. Where no hole can be punched, the zeros are written.
        if fallocate(file, PUNCH, (offset + hole.start as u64) as i64, hole.len() as i64).is_ok() {
            file.write_all_at(&data[done..hole.start], offset + done as u64)?;
            done = hole.end;
        }
    }
    let end = offset + data.len() as u64;
    if done == data.len() && file.metadata()?.len() < end {
        return file.set_len(end);
    }
    file.write_all_at(&data[done..], offset + done as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_replace_what_was_there_and_extend_the_file() {
        let (file, mut rng) = (tempfile::tempfile().unwrap(), fastrand::Rng::with_seed(1));
        let mut model = Vec::new();
        for _ in 0..200 {
            let (at, mut data) = (rng.usize(..200) * PAGE, Vec::new());
            for _ in 0..rng.u8(1..5) {
                data.extend(vec![rng.u8(..2); rng.usize(1..10 * PAGE)]);
            }
            write_sparsely(&file, at as u64, &data).unwrap();
            model.resize(model.len().max(at + data.len()), 0);
            model[at..][..data.len()].copy_from_slice(&data);
            let mut read = vec![9; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut read, 0).unwrap();
            assert!(read == model);
        }
    }
}
