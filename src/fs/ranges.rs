//! `fallocate` and `copy_file_range`: changes to a range that the origin makes by itself.

use super::change::Turn;
use super::write::{BATCH, Writer};
use super::{Fs, Handle};
use crate::error::Result;
use crate::origin::{Context, Kind, OriginFile};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::sync::Arc;

/// Up to this much is zeroed in the copy when the origin zeroes a range; more is fetched again.
const LONGEST_ZEROING: u64 = 16 << 20;
/// A shorter `copy_file_range` is done by reading and writing, which leaves the result cached.
const SHORTEST_OFFLOAD: u64 = 16 << 20;
const LONGEST_OFFLOAD: u64 = 1 << 30;

impl Fs {
    pub fn allocate(
        &self,
        cx: &Context,
        handle: &Handle,
        mode: i32,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let writer: &Arc<Writer> = handle.writer.as_ref().ok_or(Errno::EBADF)?;
        let turn: Turn = self.take_turn(cx, handle.inode.id)?;
        turn.begin_writing(cx, writer, None)?;
        let allocate = || -> Result<()> {
            let edit = turn.edit(cx)?;
            writer.file.allocate(cx, mode, offset, length)?;
            let (size, end) = (handle.file.current()?.1.attr.size, offset.saturating_add(length));
            if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0
                && offset < size
            {
                let zeroed = offset..end.min(size);
                if zeroed.end - zeroed.start > LONGEST_ZEROING && !edit.has_backings() {
                    edit.forget(zeroed, size);
                } else {
                    let zeros: Vec<u8> = vec![0; BATCH];
                    zeroed.clone().step_by(BATCH).for_each(|at| {
                        edit.write(at, &zeros[..BATCH.min((zeroed.end - at) as usize)])
                    });
                }
            }
            if mode & libc::FALLOC_FL_KEEP_SIZE == 0 && end > size {
                edit.resize(end);
            }
            Ok(())
        };
        let result: Result<()> = allocate();
        let _ = turn.settle(cx);
        result
    }

    /// Lets the server copy a long range. EOPNOTSUPP makes the kernel read and write it instead.
    pub fn copy_range(
        &self,
        cx: &Context,
        from: &Handle,
        from_offset: u64,
        to: &Handle,
        offset: u64,
        length: u64,
    ) -> Result<usize> {
        let writer: &Arc<Writer> = to.writer.as_ref().ok_or(Errno::EBADF)?;
        let length: u64 = length
            .min(from.file.current()?.1.attr.size.saturating_sub(from_offset))
            .min(LONGEST_OFFLOAD);
        if length < SHORTEST_OFFLOAD
            || self.origin.kind() == Kind::Fuse
            || !to.file.state.lock().backings.is_empty()
        {
            return Err(Errno::EOPNOTSUPP.into());
        }
        drop(self.take_turn(cx, from.inode.id)?);
        let source: OriginFile = from
            .file
            .open_on_origin(&cx.as_user(&from.who), OFlag::O_RDONLY)
            .map_err(|_| Errno::EOPNOTSUPP)?
            .0;
        let turn: Turn = self.take_turn(cx, to.inode.id)?;
        turn.begin_writing(cx, writer, None)?;
        let copy = || -> Result<usize> {
            let edit = turn.edit(cx)?;
            let copied: usize =
                writer.file.copy_from(cx, &source, from_offset, offset, length as usize)?;
            let (size, end) = (to.file.current()?.1.attr.size, offset + copied as u64);
            if copied > 0 {
                edit.forget(offset..end, size.max(end));
            }
            Ok(copied)
        };
        let result: Result<usize> = copy();
        let _ = turn.settle(cx);
        result
    }
}
