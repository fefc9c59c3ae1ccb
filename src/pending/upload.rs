//! Gives a file on the origin an item's bytes and attributes.

use super::contents::{self, Contents};
use super::entry::{Base, ItemId, Mark, Piece, What};
use super::journal::Journal;

use crate::call::Context;
use crate::copies::Digest;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, AttrChange, Direct, NewMode, OriginFile, Stamp, Subject, TimeChange};
use crate::text::escape;
use nix::errno::Errno;
use std::ops::Range;
use std::time::Duration;

/// A program has been waiting for the link if it did so within this time.
pub(super) const BUSY: Duration = Duration::from_millis(50);
pub(super) const CHUNK: u64 = 1 << 20;
/// An upload pauses this many times before each chunk while a program waits for the link.
const YIELDS: u32 = 4;
/// One of a larger file pauses up to this many times while urgent work is being sent.
const LARGE: u64 = 4 << 20;
const LONGEST_YIELD: u32 = 60;
/// A larger file is sent so long after its mtime that no other version can have that.
const LONGEST_DIGEST: u64 = 256 << 20;

/// An item as it was at one mark.
pub(super) struct Snapshot {
    pub id: ItemId,
    pub through: Mark,
    /// As it is shown now, but for the mtime.
    pub attr: Attr,
    pub base: Option<Base>,
    pub contents: Contents,
    pub bytes_sent: Mark,
    attributes_sent: Mark,
    pieces: Vec<Piece>,
}

impl Snapshot {
    pub fn take(journal: &Journal, id: ItemId, through: Mark) -> Result<Snapshot> {
        let sending = journal.sending();
        let item = sending.state.item(id).ok_or(STALE)?;
        let is_in = |piece: &&Piece| piece.at <= through || piece.what.is_of_base();
        let pieces: Vec<_> = item.pieces.iter().filter(is_in).copied().collect();
        let last = pieces.iter().rfind(|piece| !piece.what.is_of_base());
        let mtime = last
            .filter(|_| pieces.len() < item.pieces.len())
            .map_or(item.attr.mtime, |it| it.mtime);
        let (attr, base) = (Attr { mtime, ..item.attr }, item.base.as_deref().copied());
        let (bytes_sent, attributes_sent) = (item.bytes_sent, item.attributes_sent);
        drop(sending);
        let contents = Contents::new(&pieces, bytes_sent, 0..u64::MAX);
        Ok(Snapshot { id, through, attr, base, contents, bytes_sent, attributes_sent, pieces })
    }

    /// As if the origin had nothing of it.
    pub fn for_a_new_file(self) -> Snapshot {
        Snapshot { bytes_sent: Mark(0), attributes_sent: Mark(0), ..self }
    }

    pub fn has_new_bytes(&self) -> bool {
        self.pieces.iter().any(|piece| piece.what.changes_bytes() && piece.at > self.bytes_sent)
    }

    /// The mode to make it with.
    pub fn new_mode(&self) -> NewMode {
        let born = self.pieces.iter().find_map(|piece| match piece.what {
            What::Born { mode, umask } if self.base.is_none() => Some(NewMode { mode, umask }),
            _ => None,
        });
        born.unwrap_or(NewMode { mode: self.attr.mode, umask: 0 })
    }

    /// How many bytes at its start no piece after `mark` has changed.
    pub fn unchanged_since(&self, mark: Mark) -> u64 {
        let later = self.pieces.iter().filter(|piece| piece.at > mark);
        let starts = later.filter_map(|piece| match piece.what {
            What::Resize(size) => Some(size),
            what => Some(what.bytes()?.start),
        });
        starts.fold(if mark > self.through { 0 } else { self.contents.size }, u64::min)
    }

    pub fn sets_times(&self) -> bool {
        self.unsent_attributes().any(|piece| matches!(piece.what, What::Times))
    }

    fn unsent_attributes(&self) -> impl Iterator<Item = &Piece> {
        self.pieces.iter().filter(|piece| piece.at > self.attributes_sent)
    }
}

/// What a file on the origin has before an upload.
#[derive(Clone, Copy)]
pub(super) struct Has {
    pub size: u64,
    /// So many bytes at its start are as they should be.
    pub right: u64,
    /// None of its bytes are those of the item's base.
    pub is_new: bool,
}

pub(super) struct Upload<'a> {
    pub journal: &'a Journal,
    pub origin: &'a Direct,
    pub cx: &'a Context,
    pub of: &'a Snapshot,
}

impl Upload<'_> {
    pub fn read(&self, bytes: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.of.contents.read(&self.journal.log.files(), bytes)?)
    }

    fn resize(&self, file: &OriginFile, size: u64) -> Result<()> {
        let change = AttrChange { size: Some(size), ..AttrChange::default() };
        self.origin.set_attr(self.cx, file.subject(), &change)
    }

    /// Fails if any of the bytes to send are damaged.
    pub fn verify(&self) -> Result<()> {
        self.of
            .contents
            .runs(false, 0, CHUNK)
            .into_iter()
            .try_for_each(|run| self.read(run).map(drop))
    }

    fn sync(&self, file: &OriginFile) -> Result<()> {
        match file.sync(self.cx, false) {
            Err(Error::Os(Errno::EINVAL | Errno::ENOSYS | Errno::EOPNOTSUPP)) => {
                file.flush(self.cx)
            }
            synced => synced,
        }
    }

    /// Writes what the file lacks, and makes that durable. `is_safe` hears now and then how many of its
    /// bytes are.
    pub fn bytes(
        &self,
        file: &OriginFile,
        has: Has,
        is_safe: impl Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let (contents, runtime, pace) =
            (&self.of.contents, self.journal.runtime, &self.journal.pace);
        let Has { mut size, right, is_new } = has;
        let cut = if is_new { Some(0) } else { contents.cut };
        if let Some(cut) = cut.map(|cut| cut.max(right)).filter(|cut| *cut < size) {
            self.resize(file, cut)?;
            size = cut;
        }
        let mut runs = contents.runs(is_new, right, CHUNK);
        for hole in contents.holes(right).into_iter().filter(|hole| hole.start < size) {
            let (hole, mode) = (
                hole.start..hole.end.min(size),
                libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
            );
            match file.allocate(self.cx, mode, hole.start, hole.end - hole.start) {
                Err(Error::Os(Errno::EINVAL | Errno::ENOSYS | Errno::EOPNOTSUPP)) => {
                    runs.extend(contents::split(hole, CHUNK))
                }
                punched => punched?,
            }
        }
        runs.sort_unstable_by_key(|run| run.start);
        let (mut burst, mut began) = (0, runtime.now());
        for part in runs.into_iter().flat_map(|run| contents::split(run, pace.burst())) {
            if burst >= pace.burst() {
                self.sync(file)?;
                pace.note(burst, runtime.now().since(began), self.origin.meter().round_trip());
                is_safe(size.min(part.start))?;
                (burst, began) = (0, runtime.now());
            }
            let is_wanted = |waits: &u32| match *waits {
                ..YIELDS if self.origin.meter().idle_time(runtime.now()) < BUSY => true,
                _ => contents.size > LARGE && self.journal.sending().running.1 > 0,
            };
            for _ in (0..LONGEST_YIELD).take_while(is_wanted) {
                runtime.sleep(BUSY);
                began = began + BUSY;
            }
            self.origin.admit(self.cx)?;
            file.write(self.cx, part.start, &self.read(part.clone())?, false)
                .1
                .map_or(Ok(()), Err)?;
            (size, burst) = (size.max(part.end), burst + part.end - part.start);
        }
        if size != contents.size {
            self.resize(file, contents.size)?;
        }
        self.sync(file)
    }

    /// Sends the attributes; `found` are those that the file has now. Those that the origin will not set
    /// are dropped.
    pub fn attributes(&self, subject: Subject<'_>, found: &Attr) -> Result<()> {
        if self.of.attr.kind() == libc::S_IFLNK && self.origin.capabilities().follows_links {
            return Ok(());
        }
        let (mut owners, mut mode) = (AttrChange::default(), None);
        for piece in self.of.unsent_attributes() {
            match piece.what {
                What::Uid(uid) => owners.uid = Some(uid),
                What::Gid(gid) => owners.gid = Some(gid),
                What::Mode(new) => mode = Some(new),
                _ => {}
            }
        }
        let mut refusal = None;
        let mut attempt = |outcome: Result<()>| match outcome {
            Err(
                error @ Error::Os(
                    Errno::EPERM
                    | Errno::EACCES
                    | Errno::EINVAL
                    | Errno::EOPNOTSUPP
                    | Errno::ENOSYS
                    | Errno::ERANGE
                    | Errno::E2BIG,
                ),
            ) => {
                refusal.get_or_insert(error);
                Ok(())
            }
            outcome => outcome,
        };
        let set = |change: AttrChange| self.origin.set_attr(self.cx, subject, &change);
        let has_new_owner = owners.uid.or(owners.gid).is_some();
        if has_new_owner {
            attempt(set(owners))?;
        }
        let xattrs = contents::xattrs(&self.journal.log.files(), self.of.unsent_attributes())?;
        for (name, value) in xattrs {
            match self.origin.set_xattr(self.cx, subject, &name, value.as_deref(), 0) {
                Err(Error::Os(Errno::ENODATA)) => {}
                outcome => attempt(outcome)?,
            }
        }
        // A write or a new owner may have cleared these bits.
        let mode = mode
            .or(Some(self.of.attr.mode)
                .filter(|_| self.of.attr.is_set_id() && self.of.attr.is_file()));
        if mode.is_some_and(|mode| (mode ^ found.mode) & 0o7777 != 0 || self.of.attr.is_set_id()) {
            attempt(set(AttrChange { mode, ..AttrChange::default() }))?;
        }
        if self.of.sets_times() {
            attempt(self.times(subject))?;
        } else if self.of.attr.is_file() && self.of.has_new_bytes() {
            // Only its owner may, and nobody has asked for it.
            self.times(subject)
                .or_else(|error| if error == Error::Offline { Err(error) } else { Ok(()) })?;
        }
        if let Some(error) = refusal {
            let path =
                escape(self.journal.sending().state.path_here(self.of.id).unwrap_or_default());
            log::warn!("the origin has not taken all attributes of {path}: {error}");
        }
        Ok(())
    }

    pub fn times(&self, subject: Subject<'_>) -> Result<()> {
        let [atime, mtime] =
            [self.of.attr.atime, self.of.attr.mtime].map(|it| Some(TimeChange::To(it)));
        self.origin.set_attr(
            self.cx,
            subject,
            &AttrChange { atime, mtime, ..AttrChange::default() },
        )
    }

    /// The base of an item that has just arrived with these attributes.
    pub fn base(&self, attr: Attr) -> Base {
        let contents = &self.of.contents;
        let (now, capabilities) =
            (Stamp::from(self.journal.runtime.wall()), self.origin.capabilities());
        let could_repeat =
            attr.is_file() && !capabilities.real_ctime && now.since(attr.ctime) < attr.clock_step();
        let digest = || {
            let mut digest = Digest::default();
            for start in (0..contents.size).step_by(CHUNK as usize) {
                digest.add(&self.read(start..start + CHUNK).ok()?);
            }
            Some(digest.finish())
        };
        let is_due = could_repeat && contents.is_whole && contents.size <= LONGEST_DIGEST;
        Base { attr, digest: is_due.then(digest).flatten(), could_repeat, node: 0 }
    }
}
