//! Brings blocks from the origin into a copy. Each block is fetched once, however many want it.

use super::copy::Need;
use super::file::{FileRef, Guard, State};
use crate::error::{Error, Result, STALE};
use crate::fill::CHUNK;
use crate::meta::{Claim, Link, Use};
use crate::origin::{Context, Era, Freshness, Kind, OriginFile, Reach, Seen, Who};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Shelf, Urgency};
use crate::store::{BLOCK, Blocks, Copy, Fault};
use crate::table::Tick;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// How often a long fetch saves its progress, for each gigabyte of the file.
const SAVE_INTERVAL: Duration = Duration::from_millis(250);
/// How often a file that keeps changing is tried again.
const ATTEMPTS: usize = 3;
/// A name that has just been found to lead to a new file, and has moved on again, is being replaced in a loop.
const NEWBORN: Duration = Duration::from_secs(1);
/// A file up to this size is read in one go straight after its open, which sshfs has checked already.
const ONE_GO: u64 = 4 * BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fetched {
    /// The blocks are in the copy, or on their way if the caller did not want to wait.
    Stored,
    NoRoom(NoRoom),
    /// The file is not to be cached, or would not hold still.
    Skipped,
}

/// Whether to wait for blocks that others are fetching.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Others {
    Await,
    Skip,
}

/// The first run of absent blocks that nobody is fetching, and whether anyone is fetching others.
fn unclaimed(
    state: &State,
    copy: &Copy,
    mut blocks: Range<u64>,
    era: Era,
) -> (Option<Range<u64>>, bool) {
    let claims = || state.claims.iter().filter(|(begun, _)| *begun == era).map(|(_, claim)| claim);
    let mut claimed: bool = false;
    while let Some(gap) = copy.first_gap(blocks.clone(), CHUNK / BLOCK) {
        match claims().find(|claim| claim.contains(&gap.start)) {
            Some(claim) => (blocks.start, claimed) = (claim.end, true),
            None => {
                return (
                    Some(
                        gap.start
                            ..claims()
                                .map(|claim| claim.start)
                                .filter(|start| *start > gap.start)
                                .fold(gap.end, u64::min),
                    ),
                    claimed,
                );
            }
        }
    }
    (None, claimed)
}

impl FileRef {
    /// The descriptor to read from, which is of the node's present version.
    pub fn source(&self, cx: &Context) -> Result<Arc<OriginFile>> {
        let era: Option<Era> = Some(self.fs.origin.era());
        let mut state = self.state.lock();
        loop {
            self.align(&mut state)?;
            match &state.source {
                Some(source) => return Ok(source.clone()),
                None if state.opening == era => cx.wait(&self.wake, &mut state)?,
                None => break,
            }
        }
        cx.need(Reach::Origin)?;
        state.opening = era;
        drop(state);
        let _opening = Guard(self, |state: &mut State| state.opening = None);
        self.open_source(cx)
    }

    /// Opens the file on the origin as the caller, which checks both its version and the caller's rights.
    pub fn open_source(&self, cx: &Context) -> Result<Arc<OriginFile>> {
        let mut attempts_left: usize = ATTEMPTS;
        loop {
            let (source, seen) = self.open_on_origin(cx, OFlag::O_RDONLY)?;
            source.read_directly();
            self.fs.grant_read(cx, self.id);
            let source: Arc<OriginFile> = Arc::new(source);
            let (mut state, facts) = self.current()?;
            attempts_left -= 1;
            let matches: bool =
                facts.changing || !facts.named || facts.attr.version() == seen.attr.version();
            if !matches && attempts_left > 0 {
                continue;
            }
            self.fs.meta.with(|tree| {
                tree.node_mut(self.id).map(|node| {
                    node.racy |=
                        !node.changing && facts.named && node.version_could_repeat(seen.asked)
                })
            })?;
            state.source = Some(source.clone());
            if !matches {
                self.lose_copy(&mut state, None);
                state.uncached = true;
            }
            return Ok(source);
        }
    }

    /// Opens the node's own file, by whichever name still leads to it, and takes in what that shows.
    pub fn open_on_origin(&self, cx: &Context, flags: OFlag) -> Result<(OriginFile, Seen)> {
        let (fs, id) = (&self.fs, self.id);
        let who: &Who = cx.who();
        while let Some(link) = fs.meta.with(|tree| tree.link_for(id, who).cloned()) {
            let lease = fs.meta.lease(cx, &[Claim::Name(link.parent, &link.name)])?;
            if fs.meta.with(|tree| tree.child(link.parent, &link.name)) != Some(id) {
                continue;
            }
            match fs.origin.open(cx, lease.path(0), flags, None) {
                Ok((file, seen)) if self.take_opened(cx, &link, &seen) => {
                    return Ok((file.labelled(id.0), seen));
                }
                Ok(_) => {}
                Err(Error::Os(Errno::ENOENT | Errno::ELOOP | Errno::EISDIR | Errno::ENXIO)) => {
                    fs.meta.with(|tree| {
                        tree.install_missing(
                            link.parent,
                            &link.name,
                            fs.origin.asking(Freshness::Any),
                        );
                        tree.expire_name(link.parent, &link.name);
                    });
                }
                Err(STALE) if self.on_origin().is_some() => break,
                Err(error) => return fs.unless_moved(id, Err(error)),
            }
        }
        // A descriptor that is open already leads to the file even now. Its name's successor must
        // not be truncated that way: the kernel will look the name up again.
        let removed_here: bool =
            fs.meta.with(|tree| tree.node(id).is_ok_and(|node| node.attr.nlink == 0));
        let open: Arc<OriginFile> =
            self.on_origin().filter(|_| removed_here || flags == OFlag::O_RDONLY).ok_or(STALE)?;
        if !removed_here && !fs.origin.kind().has_real_inodes() {
            // sshfs would open its successor, by name.
            return Err(STALE);
        }
        let file: OriginFile = open.reopen(cx, flags)?;
        let seen: Seen = file.stat(cx, Freshness::Any)?;
        Ok((file, seen))
    }

    /// False if the name now leads to another file.
    fn take_opened(&self, cx: &Context, link: &Link, seen: &Seen) -> bool {
        self.fs.check_succession(cx, link.parent, &link.name, seen);
        let unused: bool = !self.state.lock().has_handles();
        self.fs.meta.with(|tree| {
            let Ok(node) = tree.node(self.id) else {
                return false;
            };
            // The kernel tries a stale open only once more, so the node follows the name instead.
            let follows: bool = unused
                && seen.attr.is_file()
                && node.attr.nlink <= 1
                && seen.attr.nlink <= 1
                && node.content == 0
                && node.copy.is_none()
                && Tick::now().since(node.changed) < NEWBORN;
            if follows && !node.is(&seen.attr) {
                tree.observe(self.id, seen);
            }
            tree.install(link.parent, &link.name, seen).0 == self.id
        })
    }

    /// Makes sure that the copy has these blocks.
    pub fn fetch(
        &self,
        cx: &Context,
        blocks: Range<u64>,
        urgency: Urgency,
        others: Others,
    ) -> Result<Fetched> {
        let mut setbacks: usize = 0;
        while setbacks < ATTEMPTS {
            let era: Era = self.fs.origin.era();
            let (mut state, facts) = self.current()?;
            let found: Option<Arc<Copy>> = self.find_copy(cx, &mut state, &facts, Need::Blocks)?;
            let edits: u64 = self.edits.load(SeqCst);
            let gap: Option<Range<u64>> =
                match found.as_deref().map(|copy| unclaimed(&state, copy, blocks.clone(), era)) {
                    Some((None, true)) if others == Others::Await => {
                        cx.wait(&self.wake, &mut state)?;
                        continue;
                    }
                    Some((None, _)) => return Ok(Fetched::Stored),
                    Some((gap, _)) => gap,
                    None if facts.attr.size == 0 => return Ok(Fetched::Stored),
                    None if state.uncached => return Ok(Fetched::Skipped),
                    None => None,
                };
            cx.need(Reach::Origin)?;
            let Some(source) = state.source.clone() else {
                drop(state);
                self.source(cx)?;
                continue;
            };
            if !edits.is_multiple_of(2) {
                return Ok(Fetched::Skipped);
            }
            let Some((copy, gap)) = found.zip(gap) else {
                if self.start_copy(&mut state, facts.attr.size).is_none() {
                    return Ok(Fetched::Skipped);
                }
                continue;
            };
            let claim: (Era, Range<u64>) = (era, gap.clone());
            state.claims.push(claim.clone());
            drop(state);
            let claimed =
                Guard(self, |state: &mut State| state.claims.retain(|other| *other != claim));
            match self.fetch_gap(cx, &copy, &source, gap, urgency, edits)? {
                Fetched::Stored => {
                    drop(claimed);
                    self.stored(cx, &copy, source);
                }
                Fetched::Skipped => setbacks += 1,
                refused => return Ok(refused),
            }
        }
        Ok(Fetched::Skipped)
    }

    fn fetch_gap(
        &self,
        cx: &Context,
        copy: &Arc<Copy>,
        source: &Arc<OriginFile>,
        gap: Range<u64>,
        urgency: Urgency,
        edits: u64,
    ) -> Result<Fetched> {
        let size: u64 = copy.size();
        let bytes: Range<u64> = Blocks::bytes(gap.clone(), size);
        let length: usize = (bytes.end - bytes.start) as usize;
        let room = match self.fs.store.reserve(Pages::for_bytes(length as u64), urgency) {
            Ok(room) => room,
            Err(refusal) => return Ok(Fetched::NoRoom(refusal)),
        };
        let Some(data) = self.read_source(cx, source, bytes.start, length, size)? else {
            return Ok(Fetched::Skipped);
        };
        if data.len() < length {
            // It has shrunk. Opening it anew gets past sshfs's cache as well.
            self.open_source(cx)?;
            return Ok(Fetched::Skipped);
        }
        match copy.put(gap.start, &data, room, || self.edits.load(SeqCst) == edits) {
            Ok(true) => Ok(Fetched::Stored),
            Ok(false) => Ok(Fetched::Skipped),
            Err(fault) => {
                self.copy_failed(copy, &fault);
                Ok(if matches!(fault, Fault::Disk(_)) {
                    Fetched::NoRoom(NoRoom::Trouble)
                } else {
                    Fetched::Skipped
                })
            }
        }
    }

    /// `None` if the descriptor has died with an earlier mount of the origin, and a new one may do better.
    pub fn read_source(
        &self,
        cx: &Context,
        source: &Arc<OriginFile>,
        offset: u64,
        length: usize,
        size: u64,
    ) -> Result<Option<crate::buffer::Buffer>> {
        let edits: u64 = self.edits.load(SeqCst);
        let error: Error = match source.read(cx, offset, length, size) {
            Ok(data) => {
                let end: u64 = offset + data.len() as u64;
                if data.len() < length && end < size {
                    self.ended_early(end, size, edits);
                }
                return Ok(Some(data));
            }
            Err(
                error @ (Error::Offline
                | Error::Os(
                    Errno::ESTALE | Errno::ENOTCONN | Errno::ECONNABORTED | Errno::EIO,
                )),
            ) => error,
            Err(error) => return Err(error),
        };
        let (mut state, facts) = self.current()?;
        state.source.take_if(|current| facts.named && Arc::ptr_eq(current, source));
        if error == Error::Offline || !facts.named { Err(error) } else { Ok(None) }
    }

    /// Saves progress now and then, and has a whole copy checked and filed.
    fn stored(&self, cx: &Context, copy: &Arc<Copy>, source: Arc<OriginFile>) {
        let Ok((mut state, facts)) = self.current() else {
            return;
        };
        if !state.copy.as_ref().is_some_and(|current| Arc::ptr_eq(current, copy)) {
            return;
        }
        state.unsaved = true;
        if copy.missing() > Pages(0) {
            let interval: Duration = SAVE_INTERVAL * (1 + (copy.size() >> 30) as u32);
            let due: bool = state.saved.is_none_or(|at| Tick::now().since(at) > interval);
            if due
                && copy.size() > CHUNK
                && !facts.changing
                && self.edits.load(SeqCst).is_multiple_of(2)
            {
                self.register(&mut state, copy, true);
            }
            return;
        }
        drop(state);
        let patient: Context = Context::background(cx.who().clone());
        if cx.background || self.fs.origin.kind() == Kind::Local {
            let _ = self.complete(&patient, Some(source));
        } else {
            let file: FileRef = self.clone();
            crate::work::spawn(move || _ = file.complete(&patient, Some(source)));
        }
    }

    /// Files a copy that has all its blocks, if the origin still has the version that they are of.
    pub fn complete(&self, cx: &Context, source: Option<Arc<OriginFile>>) -> Result<()> {
        let edits: u64 = self.edits.load(SeqCst);
        let (state, facts) = self.current()?;
        let Some(copy) = state.copy.clone().filter(|copy| copy.missing() == Pages(0)) else {
            return Ok(());
        };
        drop(state);
        if copy.place().shelf == Shelf::Partial && facts.named {
            let trusts_fstat: bool = self.fs.origin.kind() != Kind::Fuse || copy.size() <= ONE_GO;
            let seen: Seen = match source.filter(|_| trusts_fstat) {
                Some(source) => source.stat(cx, Freshness::Forced)?,
                None => {
                    let lease = self.fs.meta.lease(cx, &[Claim::Node(self.id)])?;
                    let (file, seen) =
                        self.fs.origin.open(cx, lease.path(0), OFlag::O_RDONLY, None)?;
                    drop(file.labelled(self.id.0));
                    seen
                }
            };
            if seen.attr.version() != facts.attr.version() {
                self.fs.meta.with(|tree| match tree.node(self.id) {
                    // Its name has gone to another file, or may have, but the bytes are the ones that were opened.
                    Ok(node)
                        if !node.is(&seen.attr)
                            || seen.attr.nlink == 0
                            || seen.attr.inode == 0 && node.used == Use::Program =>
                    {
                        tree.distrust(self.id)
                    }
                    _ => tree.observe(self.id, &seen),
                });
                return Ok(());
            }
        }
        self.file_copy(edits);
        Ok(())
    }
}
