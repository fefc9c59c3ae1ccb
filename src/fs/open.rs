//! Opening and closing files.

use super::change::Effect as Expected;
use super::copy::Need;
use super::fetch::Fetched;
use super::file::{FileRef, Guard, State};
use super::lookup::count;
use super::write::Writer;
use super::{Entry, Fs, Inode};
use crate::access_log;
use crate::error::{Error, Result, STALE};
use crate::fill::ReadAhead;
use crate::meta::{Claim, Use};
use crate::origin::{Context, OriginFile, Reach, Seen, Who};
use crate::quota::Shelf;
use crate::quota::protocol::Pages;
use crate::store::{Copy, NodeId};
use crate::table::Tick;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The kernel's mark on the open that `execve` makes.
const FOR_EXEC: i32 = 0x20;

/// One open of a file by a program. Dropping it closes it.
pub(crate) struct Handle {
    pub number: u64,
    pub inode: Inode,
    /// The kernel reads the copy by itself, as the backing file with this number.
    pub backing: Option<u32>,
    pub(super) file: FileRef,
    pub(super) who: Who,
    runs: bool,
    pub(super) writer: Option<Arc<Writer>>,
    pub(super) ahead: Mutex<ReadAhead>,
}

pub(crate) struct Opened {
    pub handle: Handle,
    /// The pages that the kernel has are still good.
    pub keep_cache: bool,
    /// `close` has something to do.
    pub needs_flush: bool,
}

fn origin_flags(flags: i32) -> OFlag {
    OFlag::from_bits_truncate(flags)
        & (OFlag::O_ACCMODE | OFlag::O_APPEND | OFlag::O_TRUNC | OFlag::O_EXCL)
}

fn access_mode(flags: OFlag) -> OFlag {
    flags & OFlag::O_ACCMODE
}

impl Handle {
    /// `whole` is a complete copy that the kernel could read by itself.
    fn new(
        file: FileRef,
        who: Who,
        inode: Inode,
        writes: bool,
        whole: Option<&Copy>,
    ) -> Result<Handle> {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let backing: Option<u32> = file.enter(inode.view, writes, whole)?;
        Ok(Handle {
            number: LAST.fetch_add(1, Relaxed) + 1,
            inode,
            backing,
            file,
            who,
            runs: false,
            writer: None,
            ahead: Mutex::default(),
        })
    }

    fn write_to(&mut self, file: OriginFile) {
        let writer: Arc<Writer> = Arc::new(Writer::new(file));
        self.file.state.lock().writers.push(writer.clone());
        self.writer = Some(writer);
    }

    /// Without a whole copy the kernel's pages are dropped, so that reading them again refills the cache.
    fn opened(self, whole: bool) -> Opened {
        let state = self.file.state.lock();
        let shared: bool = state.cached_handles > 1;
        let needs_flush: bool = !state.writers.is_empty() || state.locks.any();
        drop(state);
        let stale: bool = self.file.fs.meta.with(|tree| {
            tree.node_mut(self.inode.id).is_ok_and(|node| std::mem::take(&mut node.kernel_stale))
        });
        Opened {
            keep_cache: self.backing.is_none() && !stale && (whole || shared),
            needs_flush,
            handle: self,
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let fs: &Fs = &self.file.fs;
        let mut state = self.file.state.lock();
        self.file.leave(&mut state, self.inode.view, self.backing.is_some());
        state.running -= u32::from(self.runs);
        if !state.has_handles() {
            fs.meta.with(|tree| {
                tree.node_mut(self.inode.id).into_iter().for_each(|node| node.used = Use::Daemon)
            });
        }
        state.copy.iter().for_each(|copy| copy.touch());
        if let Some(writer) = &self.writer {
            state.writers.retain(|other| !Arc::ptr_eq(other, writer));
        }
        drop(state);
        fs.release_locks(self);
        // Pages of a shared mapping can be written after the last close.
        if let Some(writer) = self.writer.take().filter(|writer| writer.has_written()) {
            let (file, cx) = (self.file.clone(), Context::new(self.who.clone(), Reach::Origin));
            fs.spawn(move |fs| {
                if let Err(error) = fs.flush_writer(&cx, &file, &writer) {
                    log::debug!("a write failed after its file was closed: {error}");
                }
            });
        }
    }
}

impl Fs {
    pub fn open(&self, cx: &Context, inode: Inode, flags: i32) -> Result<Opened> {
        let wanted: OFlag = origin_flags(flags) - OFlag::O_EXCL;
        if access_mode(wanted) == OFlag::O_RDONLY && !wanted.contains(OFlag::O_TRUNC) {
            self.open_to_read(cx, inode, flags & FOR_EXEC != 0)
        } else {
            self.open_to_write(cx, inode, wanted)
        }
    }

    fn open_to_read(&self, cx: &Context, inode: Inode, exec: bool) -> Result<Opened> {
        let id: NodeId = inode.id;
        let file: FileRef = self.file(id)?;
        file.state.lock().openers += 1;
        let _opener = Guard(&file, |state: &mut State| state.openers -= 1);
        let was_whole: bool = self.has_whole_copy(cx, &file)?;
        if !was_whole {
            cx.need(Reach::Disk)?;
        }
        self.scan_file(cx, id, was_whole);
        let mut reader: Context = cx.clone();
        match self.make_readable(cx, &file, was_whole) {
            // A program may be run by someone who may not read it. The kernel shows it to nobody.
            Err(Error::Os(Errno::EACCES)) if exec && *cx.who() != Who::Owner => {
                self.access(cx, id, libc::X_OK)?;
                reader = cx.as_user(&Who::Owner);
                self.make_readable(&reader, &file, was_whole)?;
            }
            outcome => outcome?,
        }
        let (state, facts) = file.current()?;
        let copy: Option<Arc<Copy>> = state.copy.clone();
        drop(state);
        copy.iter().for_each(|copy| copy.touch());
        let whole: Option<&Copy> =
            copy.as_deref().filter(|copy| copy.place().shelf != Shelf::Partial);
        let mut handle: Handle =
            Handle::new(file.clone(), reader.who().clone(), inode, false, whole)?;
        handle.runs = exec;
        file.state.lock().running += u32::from(exec);
        let hit: bool = was_whole && (facts.attr.size == 0 || copy.is_some());
        if hit { &self.tallies.hits } else { &self.tallies.misses }.fetch_add(1, Relaxed);
        self.note(
            if hit { access_log::Kind::Hit } else { access_log::Kind::Miss },
            id,
            Some(cx.caller.uid),
        );
        self.tallies.passthrough_opens.fetch_add(handle.backing.is_some().into(), Relaxed);
        if !hit && copy.is_some() {
            self.fill_rest(&handle, Fetched::Stored);
        }
        Ok(handle.opened(hit))
    }

    fn has_whole_copy(&self, cx: &Context, file: &FileRef) -> Result<bool> {
        let (mut state, facts) = file.current()?;
        let copy: Option<Arc<Copy>> = file.find_copy(cx, &mut state, &facts, Need::File)?;
        if copy.is_some() && self.is_excluded(file.id, facts.attr.size) {
            cx.need(Reach::Disk)?;
            file.lose_copy(&mut state, None);
            return Ok(false);
        }
        // A partial copy with every block is being checked or written if the origin's file is open.
        let open: bool =
            state.source.is_some() || !state.writers.is_empty() || state.unsettled.is_some();
        Ok(facts.attr.size == 0
            || copy.is_some_and(|copy| {
                copy.place().shelf != Shelf::Partial || open && copy.missing() == Pages(0)
            }))
    }

    /// Goes to the origin unless a copy of the current version is there and the caller may read it.
    /// Doing so now rather than at the first read keeps the kernel from reading one version's bytes
    /// with another's size.
    fn make_readable(&self, cx: &Context, file: &FileRef, whole: bool) -> Result<()> {
        let has_copy =
            || file.current().map(|(state, facts)| state.copy.is_some() || facts.attr.size == 0);
        if cx.stale_ok && has_copy()? {
            return self.may_read(cx, file.id).map(drop);
        }
        if self.options().cto {
            cx.need(Reach::Origin)?;
            return file.open_source(cx).and_then(|_| self.drop_idle_source(file));
        }
        if whole || file.state.lock().source.is_some() {
            self.revalidate(cx, file.id)?;
            let (_, renew_in) = self
                .meta
                .with(|tree| super::lookup::attributes(tree, file.id, false, Tick::now()))?;
            self.renew(cx, file.id, renew_in);
        }
        if !(whole && has_copy()?) {
            file.source(cx)?;
        }
        if !self.may_read(cx, file.id)? {
            cx.need(Reach::Origin)?;
            file.open_source(cx)?;
        }
        self.drop_idle_source(file)
    }

    /// A whole copy needs no descriptor on the origin. One that was cut off before its check gets it now.
    fn drop_idle_source(&self, file: &FileRef) -> Result<()> {
        let (mut state, facts) = file.current()?;
        match state.copy.as_ref().map(|copy| (copy.place().shelf, copy.missing())) {
            Some((Shelf::Partial, Pages(0))) if !state.unsaved && state.writers.is_empty() => {
                let edits: u64 = file.edits.load(Relaxed);
                drop(state);
                file.file_copy(edits);
            }
            Some((Shelf::Complete | Shelf::Pinned, _)) if facts.named => state.source = None,
            _ => {}
        }
        Ok(())
    }

    fn open_to_write(&self, cx: &Context, inode: Inode, flags: OFlag) -> Result<Opened> {
        self.origin.admit(cx)?;
        let file: FileRef = self.file(inode.id)?;
        // The kernel checks O_RDONLY with O_TRUNC only after we have truncated, and knows nothing of
        // a program that runs from another view.
        let state = file.state.lock();
        if state.running > 0
            && (access_mode(flags) == OFlag::O_RDONLY || !state.backings.is_empty())
        {
            return Err(Errno::ETXTBSY.into());
        }
        drop(state);
        let mut handle: Handle = Handle::new(file, cx.who().clone(), inode, true, None)?;
        let opened: OriginFile = if flags.contains(OFlag::O_TRUNC) {
            self.open_truncating(cx, &handle.file, flags)?
        } else {
            handle.file.open_on_origin(cx, flags)?.0
        };
        let whole: bool = self.has_whole_copy(cx, &handle.file)?;
        self.finish_open(cx, &mut handle, opened);
        Ok(handle.opened(whole))
    }

    fn open_truncating(&self, cx: &Context, file: &FileRef, flags: OFlag) -> Result<OriginFile> {
        let turn = self.take_turn(cx, file.id)?;
        turn.begin_blind()?;
        let edit = turn.edit(cx)?;
        let (opened, seen) = file.open_on_origin(cx, flags).inspect_err(|_| turn.cancel())?;
        edit.resize(0);
        drop(edit);
        turn.conclude(&seen, Expected::Bytes);
        Ok(opened)
    }

    fn finish_open(&self, cx: &Context, handle: &mut Handle, opened: OriginFile) {
        let mode: OFlag = access_mode(opened.flags());
        if mode != OFlag::O_WRONLY {
            self.grant_read(cx, handle.inode.id);
        }
        if mode != OFlag::O_RDONLY {
            handle.write_to(opened);
        }
    }

    /// Without a name this is `O_TMPFILE`. The name may exist, if it was made elsewhere a moment ago.
    pub fn create(
        &self,
        cx: &Context,
        parent: NodeId,
        name: Option<&OsStr>,
        flags: i32,
        mode: u32,
        umask: u32,
    ) -> Result<(Entry, Opened)> {
        cx.need(Reach::Origin)?;
        name.map_or(Ok(()), |name| self.meta.load(cx, parent, Some(name)))?;
        let lease = self
            .meta
            .lease(cx, &[name.map_or(Claim::Node(parent), |name| Claim::Add(parent, name))])?;
        let flags: OFlag =
            origin_flags(flags) | if name.is_some() { OFlag::O_CREAT } else { OFlag::O_TMPFILE };
        let made: Result<(OriginFile, Seen)> =
            match self.origin.open(cx, lease.path(0), flags, Some((mode, umask))) {
                Ok((_, seen)) if !seen.attr.is_file() => Err(STALE),
                Err(Error::Os(Errno::ELOOP | Errno::EISDIR | Errno::ENXIO)) => Err(STALE),
                made => made,
            };
        let (opened, seen) = self.unless_taken(parent, name.unwrap_or_default(), made)?;
        let counted = self.meta.with(|tree| {
            let (id, expiry) = match name {
                Some(name) => {
                    self.install_made(tree, parent, name, &seen, flags.contains(OFlag::O_EXCL))
                }
                None => (tree.install_unnamed(&seen), Tick::ZERO),
            };
            count(tree, id, expiry, false, Tick::now())
        })?;
        drop(lease);
        self.save_names();
        let mut entry: Entry = self.entry(cx, counted);
        let id: NodeId = entry.held.id;
        let mut handle: Handle = loop {
            // If the current view is on passthrough, the first try starts a new one.
            let inode: Inode =
                Inode { id, view: self.meta.with(|tree| tree.node(id).map(|node| node.view))? };
            match Handle::new(self.file(id)?, cx.who().clone(), inode, true, None) {
                Err(STALE) => {}
                handle => break handle?,
            }
        };
        entry.attributes.inode = handle.inode;
        if seen.attr.size == 0
            && seen.attr.mode & 0o400 != 0
            && (seen.attr.uid == cx.caller.uid || seen.attr.mode & 0o044 == 0o044)
        {
            self.grant_read(cx, id);
        }
        self.finish_open(cx, &mut handle, opened.labelled(id.0));
        Ok((entry, handle.opened(false)))
    }
}
