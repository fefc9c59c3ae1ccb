//! What a copy holds, and how changes to its file keep that true.

use super::blocks::{BLOCK, Blocks, checksum};
use super::holes::punch_blocks;
use super::place::{CopyRef, Fault, Ready};
use crate::buffer::Buffer;
use crate::quota::protocol::Pages;
use bytes::Bytes;
use nix::errno::Errno;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;

/// A longer hole left by a truncation or a write is fetched if it is read, rather than counted as held.
const KNOWN_ZERO_BLOCKS: u64 = 1024;

/// The methods that take the file may wait for the disk, and so are for helpers.
pub(super) struct Body {
    pub place: CopyRef,
    pub size: u64,
    /// Not loaded for a whole copy until something reads it through the daemon.
    pub blocks: Option<Blocks>,
}

pub(super) fn read_bytes(file: &File, bytes: Range<u64>, ready: Ready) -> Result<Buffer, Fault> {
    let mut buffer = Buffer::with_room((bytes.end - bytes.start) as usize);
    let flags = if ready == Ready::Now { libc::RWF_NOWAIT } else { 0 };
    while !buffer.is_full() {
        match buffer.read_more(file.as_fd(), bytes.start, flags) {
            Ok(1..) | Err(Errno::EINTR) => {}
            _ if ready == Ready::Now => return Err(Fault::NotReady),
            Ok(0) => return Err(Fault::Damaged("it is cut short")),
            Err(errno) => return Err(Fault::Disk(errno.into())),
        }
    }
    Ok(buffer)
}

impl Body {
    pub fn blocks(&mut self) -> Result<&mut Blocks, Fault> {
        self.blocks.as_mut().ok_or(Fault::NotReady)
    }

    pub fn pages(&self) -> Pages {
        self.blocks.as_ref().map_or(Pages::for_bytes(self.size), |blocks| blocks.pages(self.size))
    }

    /// Checks what `read` gives for these blocks; `None` if one is absent.
    pub fn read_blocks(
        &self,
        blocks: Range<u64>,
        read: impl FnOnce(Range<u64>) -> Result<Buffer, Fault>,
    ) -> Result<Option<Buffer>, Fault> {
        let held = self.blocks.as_ref().ok_or(Fault::NotReady)?;
        if held.first_absent(blocks.clone()).is_some() {
            return Ok(None);
        }
        let buffer = read(Blocks::bytes(blocks.clone(), self.size))?;
        if blocks
            .zip(buffer.chunks(BLOCK as usize))
            .any(|(block, bytes)| held.sum(block) != Some(checksum(bytes)))
        {
            return Err(Fault::Damaged("a checksum does not match"));
        }
        Ok(Some(buffer))
    }

    fn read_from(&self, file: &File, blocks: Range<u64>) -> Result<Option<Buffer>, Fault> {
        self.read_blocks(blocks, |bytes| read_bytes(file, bytes, Ready::Whenever))
    }

    /// Takes in a write, and gives the parts of it that belong in the file, each with its offset.
    pub fn write(
        &mut self,
        file: &File,
        offset: u64,
        data: &Bytes,
    ) -> Result<Vec<(u64, Bytes)>, Fault> {
        let end = offset + data.len() as u64;
        if end > self.size {
            self.grow(file, end)?;
        }
        let within =
            |part: &Range<u64>| (part.start - offset) as usize..(part.end - offset) as usize;
        let mut kept: Vec<Range<u64>> = Vec::new();
        for block in Blocks::covering(offset..end) {
            let bytes = Blocks::bytes(block..block + 1, self.size);
            let part = bytes.start.max(offset)..bytes.end.min(end);
            let new = &data[within(&part)];
            let sum = if part == bytes {
                checksum(new)
            } else if let Some(mut old) = self.read_from(file, block..block + 1)? {
                old[(part.start - bytes.start) as usize..][..new.len()].copy_from_slice(new);
                checksum(&old)
            } else {
                continue;
            };
            self.blocks()?.set(block, sum);
            match kept.last_mut() {
                Some(run) if run.end == part.start => run.end = part.end,
                _ => kept.push(part),
            }
        }
        Ok(kept.iter().map(|run| (run.start, data.slice(within(run)))).collect())
    }

    pub fn resize(&mut self, file: &File, size: u64) -> Result<(), Fault> {
        if size >= self.size {
            return self.grow(file, size);
        }
        let last = size / BLOCK;
        let cut = self.read_from(file, last..size.div_ceil(BLOCK))?;
        self.blocks()?.forget(last..u64::MAX);
        if let Some(cut) = cut.filter(|cut| !cut.is_empty()) {
            self.blocks()?.set(last, checksum(&cut[..(size % BLOCK) as usize]));
        }
        self.size = size;
        Ok(file.set_len(size)?)
    }

    /// Gives up the blocks that hold `bytes`, with their room on the disk. The file has `size` now.
    pub fn forget(&mut self, file: &File, bytes: Range<u64>, size: u64) -> Result<(), Fault> {
        self.resize(file, size)?;
        let (blocks, before) = (Blocks::covering(bytes.start..bytes.end.min(size)), self.pages());
        self.blocks()?.forget(blocks.clone());
        if self.pages() < before { punch_blocks(file, blocks) } else { Ok(()) }
    }

    /// Adds a hole, which takes no space on disk until it is written.
    fn grow(&mut self, file: &File, size: u64) -> Result<(), Fault> {
        let added = self.size.div_ceil(BLOCK)..size.div_ceil(BLOCK);
        if added.end - added.start <= KNOWN_ZERO_BLOCKS {
            let (blocks, zeros) = (self.blocks()?, checksum(&[]));
            added.for_each(|block| blocks.set(block, zeros));
        }
        self.size = size;
        Ok(file.set_len(size)?)
    }
}
