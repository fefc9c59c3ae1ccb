//! Finds out what the origin has under a name right now, and whether that is the version seen here.

use super::aside;
use super::contents::Contents;
use super::entry::{Base, ItemId, Mark, UNKNOWN_CTIME};
use super::journal::Journal;
use super::upload::{CHUNK, Snapshot};
use crate::call::Context;
use crate::copies::Digest;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Direct, Freshness, OriginFile};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::path::Path;
use std::sync::Arc;

/// What the origin has under a name.
pub(super) struct Theirs {
    pub attr: Attr,
    pub file: Option<Arc<OriginFile>>,
}

pub(super) struct Checks<'a> {
    pub journal: &'a Journal,
    pub origin: &'a Direct,
    pub cx: &'a Context,
}

/// Whether nothing but its ctime speaks for a change of the bytes.
pub(super) fn looks_like(attr: &Attr, other: &Attr) -> bool {
    attr.same_file(other) && (attr.size, attr.mtime) == (other.size, other.mtime)
}

impl Checks<'_> {
    /// Gets past the cache of the origin's client.
    pub fn look(&self, path: &Path) -> Result<Option<Theirs>> {
        let attr = match self.origin.stat(self.cx, path, Freshness::Forced) {
            Err(STALE | Error::Os(Errno::ENOENT)) => return Ok(None),
            seen => seen?.attr,
        };
        if !attr.is_file() || self.origin.capabilities().forced_lag.is_zero() {
            return Ok(Some(Theirs { attr, file: None }));
        }
        match self.origin.open(self.cx, path, OFlag::O_RDONLY) {
            Ok((file, seen)) => Ok(Some(Theirs { attr: seen.attr, file: Some(Arc::new(file)) })),
            Err(STALE | Error::Os(Errno::ENOENT)) => Ok(None),
            Err(Error::Os(Errno::EACCES)) => Ok(Some(Theirs { attr, file: None })),
            Err(error) => Err(error),
        }
    }

    /// Closes the descriptor of a look, so that the client makes up no hidden name when the file goes.
    pub fn finish(&self, path: &Path, theirs: Option<Theirs>) {
        let Some(file) = theirs.and_then(|theirs| Arc::into_inner(theirs.file?)) else { return };
        file.close();
        if self.origin.capabilities().renews_only_at_open {
            // A FUSE client hears of a close only after it has returned. This is answered later still.
            let unknown = path.with_file_name(aside::temporary(
                0,
                Mark(fastrand::u64(..)),
                &self.origin.capabilities(),
            ));
            let _ = self.origin.stat(self.cx, &unknown, Freshness::Forced);
        }
    }

    /// Hands `each` the file's bytes in chunks, for as long as it agrees.
    fn all_chunks(
        &self,
        path: &Path,
        theirs: &mut Theirs,
        mut each: impl FnMut(u64, &[u8]) -> Result<bool>,
    ) -> Result<bool> {
        let size = theirs.attr.size;
        if theirs.file.as_ref().is_none_or(|file| !file.can_read()) && size > 0 {
            match self.origin.open(self.cx, path, OFlag::O_RDONLY) {
                Err(Error::Os(Errno::EACCES)) => return Ok(false),
                opened => theirs.file = Some(Arc::new(opened?.0)),
            }
        }
        for (start, file) in (0..size).step_by(CHUNK as usize).zip(theirs.file.iter().cycle()) {
            let length = CHUNK.min(size - start) as usize;
            let data = file.read(self.cx, start, length, size)?;
            // A link that is cut can end a read early, too.
            if data.len() < length && self.look(path)?.is_some_and(|now| now.attr.size == size) {
                return Err(Errno::EIO.into());
            }
            if data.len() < length || !each(start, &data)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether nobody's work is in it that was not seen here.
    pub fn is_base(&self, path: &Path, theirs: &mut Theirs, base: &Base) -> Result<bool> {
        let (found, own) = (theirs.attr, base.attr);
        if found.kind() != own.kind() || !found.is_file() {
            let is_link = found.kind() == libc::S_IFLNK;
            return Ok(found.kind() == own.kind() && (!is_link || looks_like(&found, &own)));
        }
        // A change to any of a file's other names moves its ctime too.
        let counts_ctime = own.identity.is_known()
            && own.nlink.max(found.nlink) <= 1
            && own.ctime != UNKNOWN_CTIME;
        let is_same = looks_like(&found, &own) && (found.ctime == own.ctime || !counts_ctime);

        let is_in_doubt = found.size == own.size && (base.could_repeat || !is_same);
        let Some(expected) = base.digest.filter(|_| is_in_doubt) else { return Ok(is_same) };
        Ok(self
            .digest(path, theirs)?
            .map_or(is_same && theirs.file.is_none(), |found| found == expected))
    }

    /// `None` if it cannot be read whole.
    pub fn digest(&self, path: &Path, theirs: &mut Theirs) -> Result<Option<u64>> {
        let mut digest = Digest::default();
        let is_read = self.all_chunks(path, theirs, |_, data| {
            digest.add(data);
            Ok(true)
        })?;
        Ok(is_read.then(|| digest.finish()))
    }

    fn read(&self, contents: &Contents, start: u64, length: usize) -> Result<Vec<u8>> {
        Ok(contents.read(&self.journal.log.files(), start..start + length as u64)?)
    }

    /// Whether it has just the bytes, or the target, that we would give it.
    pub fn is_ours(&self, path: &Path, theirs: &mut Theirs, ours: &Snapshot) -> Result<bool> {
        let contents = &ours.contents;
        match theirs.attr.kind() {
            kind if kind != ours.attr.kind() => Ok(false),
            libc::S_IFREG if !contents.is_whole || theirs.attr.size != contents.size => Ok(false),
            libc::S_IFREG => self.all_chunks(path, theirs, |start, data| {
                Ok(self.read(contents, start, data.len())? == data)
            }),
            libc::S_IFLNK => {
                let target = self.origin.read_link(self.cx, path)?;
                Ok(self.read(contents, 0, contents.size as usize)? == target.as_encoded_bytes())
            }
            _ => Ok(true),
        }
    }

    /// Whether it has the same bytes as the one at `other`.
    pub fn is_twin(&self, path: &Path, theirs: &mut Theirs, other: &Path) -> Result<bool> {
        let Some(mut ours) = self.look(other)? else { return Ok(false) };
        let is_alike =
            theirs.attr.is_file() && ours.attr.is_file() && ours.attr.size == theirs.attr.size;
        let digest = if is_alike { self.digest(other, &mut ours)? } else { None };
        self.finish(other, Some(ours));
        Ok(digest.is_some() && digest == self.digest(path, theirs)?)
    }

    /// Whether it is the item's base, or what an upload of ours has left of that.
    pub fn is_as_left(&self, path: &Path, theirs: &mut Theirs, id: ItemId) -> Result<bool> {
        let base = self.journal.sending().state.base(id).ok_or(STALE)?;
        Ok(self.is_base(path, theirs, &base)? || self.half_sent(path, theirs, id, None)?.is_some())
    }

    /// `Some` if the log says that an upload had begun, and each of the file's bytes is the base's or that
    /// upload's. It has the number of bytes at its start that are as in `goal`.
    pub fn half_sent(
        &self,
        path: &Path,
        theirs: &mut Theirs,
        id: ItemId,
        goal: Option<&Contents>,
    ) -> Result<Option<u64>> {
        let marks =
            self.journal.sending().state.item(id).map(|it| [&[it.bytes_sent], it.torn()].concat());
        let all = marks.into_iter().flatten().map(|mark| Snapshot::take(self.journal, id, mark));
        let all = all.collect::<Result<Vec<_>>>()?;
        let [_, .., ours] = &all[..] else { return Ok(None) };
        let Some(base) =
            ours.base.filter(|base| theirs.attr.is_file() && base.attr.same_file(&theirs.attr))
        else {
            return Ok(None);
        };
        let versions: Vec<_> = all.iter().map(|it| &it.contents).filter(|it| it.is_whole).collect();
        let untouched = ours.contents.cut.map_or(base.attr.size, |cut| cut.min(base.attr.size));
        let longest = versions.iter().map(|version| version.size).fold(untouched, u64::max);
        if !(untouched..=longest).contains(&theirs.attr.size) {
            return Ok(None);
        }
        let mut right = 0;
        let is_explained = self.all_chunks(path, theirs, |start, data| {
            if let Some(goal) = goal.filter(|_| right == start) {
                let wanted = self.read(goal, start, data.len())?;
                right +=
                    wanted.iter().zip(data).take_while(|(one, other)| one == other).count() as u64;
            }
            let ours = versions.iter().map(|version| self.read(version, start, data.len()));
            let ours = ours.collect::<Result<Vec<_>>>()?;
            Ok(data.iter().enumerate().all(|(at, byte)| {
                // Writes can land in any order, and leave holes meanwhile.
                *byte == 0 && start + at as u64 >= untouched
                    || ours.iter().any(|version| version.get(at) == Some(byte))
            }))
        })?;
        Ok(is_explained.then_some(right))
    }
}
