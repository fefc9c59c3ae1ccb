//! Opens a file on the origin, and makes sure that it is the node's own.

use super::file::{OpenFile, Undo};
use super::state::{FileState, Source};
use crate::call::{Context, Reach, Who};
use crate::error::{Error, Result, STALE};
use crate::names::{Claim, LostNameCount};
use crate::origin::{Freshness, OriginFile, Seen};
use crate::quota::CopyState;
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::path::Path;
use std::sync::Arc;

/// How often a file that keeps changing is tried again.
pub(super) const ATTEMPTS: usize = 3;

impl OpenFile {
    /// The descriptor to read from, which is of the node's present version.
    pub fn source(&self, cx: &Context) -> Result<Arc<OriginFile>> {
        let returns = self.shared.origin.returns();
        let mut state = self.state.lock();
        loop {
            self.align(&mut state);
            match &state.source {
                Source::Open(source) => return Ok(source.clone()),
                Source::Opening(began) if *began == returns => {
                    cx.wait(&self.changed, &mut state)?
                }
                _ => break,
            }
        }
        cx.need(Reach::Origin)?;
        state.source = Source::Opening(returns);
        drop(state);
        let _opening = Undo(self, |state: &mut FileState| {
            if matches!(state.source, Source::Opening(_)) {
                state.source = Source::Closed;
            }
        });
        self.open_source(cx)
    }

    /// Any descriptor that is open on the origin, or else a new one, for a program that has the file open.
    pub fn any_descriptor(&self, cx: &Context) -> Result<Arc<OriginFile>> {
        self.descriptor().map_or_else(|| self.as_holder(cx, |cx| self.source(cx)), Ok)
    }

    /// Runs `open`, which opens the file to read, for a program that has it open already. The program's
    /// right was settled then, so a refusal is tried again with the daemon's rights, if this is still the
    /// same file. Without identities, any change elsewhere casts doubt on that.
    pub fn as_holder<T>(&self, cx: &Context, open: impl Fn(&Context) -> Result<T>) -> Result<T> {
        let is_same = || self.facts().attr.identity.is_known() || self.watch().is_as_opened();
        match open(cx) {
            Err(refusal @ Error::Os(Errno::EACCES)) if !cx.is_owner() && is_same() => {
                open(&cx.as_user(&Who::Owner))
                    .and_then(|opened| is_same().then_some(opened).ok_or(refusal))
            }
            opened => opened,
        }
    }

    /// Opens the file on the origin as the caller, which checks both its version and the caller's rights.
    pub(super) fn open_source(&self, cx: &Context) -> Result<Arc<OriginFile>> {
        let mut attempts_left = ATTEMPTS;
        loop {
            let (source, seen) = self.open_on_origin(cx, OFlag::O_RDONLY)?;
            source.read_directly();
            self.shared.names.rights().grant_read(cx, self.id());
            let source = Arc::new(source);
            let (mut state, facts) = self.current();
            attempts_left -= 1;
            let matches =
                facts.is_changing() || !facts.named || facts.attr.version() == seen.attr.version();
            if !matches && attempts_left > 0 {
                continue;
            }
            self.watch().note_read(seen.asked);
            state.source = Source::Open(source.clone());
            if !matches {
                self.decline(&mut state);
            }
            return Ok(source);
        }
    }

    /// Opens the node's own file, by whichever name still leads to it, and takes in what that shows.
    pub fn open_on_origin(&self, cx: &Context, flags: OFlag) -> Result<(OriginFile, Seen)> {
        let (origin, names, id) = (&self.shared.origin, &self.shared.names, self.id());
        let lookups = names.lookups();
        while let Some(link) = lookups.link_for(cx, id) {
            let lease = lookups.lease(cx, &[Claim::Name(link.parent, &link.name)])?;
            if lookups.child(&link) != Some(id) {
                continue;
            }
            let opened = match flags {
                OFlag::O_RDONLY if !self.shared.settings.get().cto => {
                    origin.open_to_read(cx, lease.path(0), lookups.freshness())
                }
                _ => origin.open(cx, lease.path(0), flags),
            };
            match opened {
                Ok((file, seen)) if names.intake().opened(cx, id, &link, &seen) => {
                    return Ok((file.labelled(id.0), seen));
                }
                Ok(_) => {}
                Err(error @ Error::Os(Errno::ENOENT)) if self.facts().attr.awaits_removal() => {
                    return Err(error);
                }
                Err(Error::Os(Errno::ENOENT | Errno::ELOOP | Errno::EISDIR | Errno::ENXIO)) => {
                    names.intake().not_there(id, &link);
                }
                Err(STALE) if self.descriptor().is_some() => break,
                Err(error) => return lookups.unless_moved(id, Err(error)),
            }
        }
        // A descriptor that is open already leads to the file even now. But a program that opens a
        // name to write means whatever has that name, and sshfs would reopen that too.
        let facts = self.facts();
        let reopens = facts.attr.nlink == 0
            && (flags == OFlag::O_RDONLY || !facts.displaced.ever())
            || flags == OFlag::O_RDONLY && facts.attr.identity.is_known();
        let file = self.descriptor().filter(|_| reopens).ok_or(STALE)?.reopen(cx, flags)?;
        let seen = file.stat(cx, Freshness::Any)?;
        Ok((file, seen))
    }

    /// [`OpenFile::open_on_origin`] for a program that means to change whatever has the name it used.
    /// A name that was lost `since` the call arrived may be that one.
    pub fn open_as_named(
        &self,
        cx: &Context,
        flags: OFlag,
        since: LostNameCount,
    ) -> Result<OriginFile> {
        match self.open_on_origin(cx, flags) {
            Ok((opened, _)) if self.facts().displaced == since || cx.is_last_try => Ok(opened),
            // Its own lookup has found the file under that name.
            Err(STALE) if cx.is_last_try => self.descriptor().ok_or(STALE)?.reopen(cx, flags),
            opened => opened.and(Err(STALE)),
        }
    }

    /// `None` if the descriptor has died with an earlier mount of the origin, and a new one may do better.
    pub(super) fn read_source(
        &self,
        cx: &Context,
        source: &Arc<OriginFile>,
        offset: u64,
        length: usize,
        size: u64,
    ) -> Result<Option<Bytes>> {
        use Errno::{ECONNABORTED, EIO, ENOTCONN, ESTALE};
        let error = match self.read_from(cx, source, offset, length, size) {
            Err(error @ (Error::Offline | Error::Os(ESTALE | ENOTCONN | ECONNABORTED | EIO))) => {
                error
            }
            read => return read.map(Some),
        };
        let (mut state, facts) = self.current();
        if facts.named && state.source.file().is_some_and(|current| Arc::ptr_eq(current, source)) {
            state.source.close();
        }
        if error == Error::Offline || !facts.named { Err(error) } else { Ok(None) }
    }

    /// Reads from the origin, and takes note if the file ends before `size`.
    pub(super) fn read_from(
        &self,
        cx: &Context,
        file: &OriginFile,
        offset: u64,
        length: usize,
        size: u64,
    ) -> Result<Bytes> {
        let edits = self.edits();
        let data = file.read(cx, offset, length, size)?;
        let end = offset + data.len() as u64;
        if data.len() < length && end < size {
            self.watch().ended_early(end, size, || self.unedited_since(edits));
        }
        Ok(data)
    }

    /// Drops the descriptors that only the log of pending changes answered for.
    pub fn close_unopened(&self) {
        let mut state = self.state.lock();
        if state.source.file().is_some_and(|source| !source.is_open()) {
            state.source.close();
        }
        state.spare.take_if(|spare| !spare.is_open());
        state.earlier.take_if(|earlier| !earlier.is_open());
    }

    /// Closes the daemon's own descriptors, unless a program has the file open or is opening it.
    pub fn close_unless_open(&self) -> bool {
        let mut state = self.state.lock();
        let unused = state.openers == 0 && !self.watch().has_handles();
        if unused {
            state.source.close();
            (state.spare, state.earlier) = (None, None);
        }
        unused
    }

    /// Lets the file's readers go on once it has lost its name at `path`. A descriptor leaves a hidden
    /// name behind on a remote origin, so there a whole copy stands in for it, unless `always`.
    pub fn outlive_name(&self, cx: &Context, path: &Path, always: bool) {
        let (origin, (state, facts)) = (&self.shared.origin, self.current());
        let whole =
            state.holding.copy().is_some_and(|copy| copy.place().state != CopyState::Partial)
                && !self.shared.copies.disk().is_hung();
        let held = state.descriptor();
        drop(state);
        let open = || {
            let (opened, seen) =
                self.as_holder(cx, |cx| origin.open(cx, path, OFlag::O_RDONLY)).ok()?;
            seen.attr.same_file(&facts.attr).then(|| Arc::new(opened.labelled(self.id().0)))
        };
        let spare =
            held.or_else(|| (always || !whole || !origin.capabilities().remote).then(open)?);
        self.state.lock().spare = spare;
    }
}
