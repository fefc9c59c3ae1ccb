//! Opening and closing files.

use super::exports::Exports;
use super::handle::{FOR_EXEC, Handle, Noting, Purpose};
use super::inodes::{Inodes, Named};
use super::kernel::Inode;
use super::kernel::Kernel;
use super::parts::Services;
use super::passthrough::{Backing, Route, ruled_out_by};
use super::record::{HandleId, Record, UNOPENED};
use super::recorder::Recorder;
use super::size::Told;
use super::stale_name_nodes::Intent;
use crate::access_log::Kind;
use crate::call::{Context, Reach};
use crate::changes::Change;
use crate::content::{Fetched, LARGE, OpenFile, Readable};
use crate::copies::{Copy, NodeId};
use crate::error::{Error, Result, STALE};
use crate::names::{Certainty, Entry, Link, Lookup, Name, Staleness};
use crate::origin::{NewMode, OriginFile, Traits};
use crate::quota::CopyState;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// With `fastopen`, this many files stay open between their reads, each for this long.
const UNOPENED_KEPT: (usize, Duration) = (256, Duration::from_secs(2));
/// How often a name is looked up whose file is gone again before it can be opened.
const LOOKUPS: usize = 16;

/// A file that is open, of which the kernel has not heard yet.
pub(crate) struct Opening {
    handle: Handle,
    /// The cache has all of it.
    whole: bool,
    /// The open has truncated it.
    emptied: bool,
}

/// What the kernel is told of an open.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened {
    pub handle: HandleId,
    /// The kernel reads the copy by itself, as the backing file with this number.
    pub backing: Option<u32>,
    /// The pages that the kernel has are still good.
    pub keep_cache: bool,
    /// Writes are not to be put in the pages.
    pub bypass: bool,
    /// `close` has something to do.
    pub needs_flush: bool,
}

pub(crate) struct Opener {
    recorder: Recorder,
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    exports: Arc<Exports>,
    unopened_kept: Arc<AtomicUsize>,
}

fn origin_flags(flags: i32) -> OFlag {
    OFlag::from_bits_truncate(flags)
        & (OFlag::O_ACCMODE | OFlag::O_APPEND | OFlag::O_TRUNC | OFlag::O_EXCL)
}

/// The file may be removed elsewhere between a program's open and its lock.
fn keep_for_a_lock(file: &OpenFile, opened: OriginFile) {
    let facts = file.facts();
    if facts.named && facts.attr.identity.is_known() && opened.is_open() {
        file.keep_spare(&Arc::new(opened));
    }
}

impl Opener {
    pub(super) fn new(
        services: Arc<Services>,
        inodes: Arc<Inodes>,
        exports: Arc<Exports>,
    ) -> Opener {
        Opener {
            services,
            inodes,
            exports,
            unopened_kept: Arc::default(),
            recorder: Recorder::default(),
        }
    }

    pub fn recorder(&self) -> &Recorder {
        &self.recorder
    }

    pub fn changes_nothing(flags: i32) -> bool {
        flags & (libc::O_ACCMODE | libc::O_TRUNC) == libc::O_RDONLY
    }

    /// A lookup for the second try at an open keeps its file open, since there is no third. Elsewhere than
    /// on a local disk that would not keep the file.
    pub fn lookup(&self, cx: &Context, link: &Link) -> Result<Lookup> {
        let Services { names, changes, content, origin, runtime, .. } = &*self.services;
        let keeps = changes.stale_retries().is_retrying(cx.caller.thread)
            && !origin.capabilities().remote
            && !cx.stale_ok;
        for _ in 0..if keeps { LOOKUPS } else { 0 } {
            let found = names.lookups().lookup(cx, link.parent, &link.name)?;
            let Lookup::Found(entry) = &found else { return Ok(found) };
            let Some(file) =
                entry.attributes.attr.is_file().then(|| content.open(entry.held.id)).transpose()?
            else {
                break;
            };
            match file.open_on_origin(cx, OFlag::O_RDONLY) {
                Ok((opened, _)) if file.facts().named => file.keep_spare(&Arc::new(opened)),
                Ok(_) | Err(STALE) => continue,
                Err(Error::WouldBlock) => return Err(Error::WouldBlock),
                Err(_) => break,
            }
            changes.stale_retries().clone().outlast(runtime.now(), file);
            return Ok(found);
        }
        names.lookups().lookup(cx, link.parent, &link.name)
    }

    pub fn open(&self, cx: &Context, inode: Inode, flags: i32) -> Result<Opening> {
        let is_last_try = self.services.changes.stale_retries().is_retrying(cx.caller.thread)
            && !self.services.origin.capabilities().remote;
        let last = is_last_try.then(|| Context { is_last_try, ..cx.clone() });
        let cx = last.as_ref().unwrap_or(cx);
        let opened = self.exports.overriding_mode(cx, inode.id, || self.open_now(cx, inode, flags));
        match self.inodes.ready_for_retry(cx, inode.id, opened) {
            Err(Error::Leased) if flags & libc::O_NONBLOCK != 0 => Err(Errno::EAGAIN.into()),
            Ok(opened) if flags & libc::O_ACCMODE != libc::O_WRONLY && !opened.emptied => {
                self.recorder.note(cx.caller.pid, inode.id, &self.services.names);
                Ok(opened)
            }
            opened => opened,
        }
    }

    fn open_now(&self, cx: &Context, inode: Inode, flags: i32) -> Result<Opening> {
        let record = self.inodes.brief(inode.id);
        let file = self.file(&record)?;
        if flags & FOR_EXEC != 0 && file.facts().attr.traits.contains(Traits::NOEXEC) {
            return Err(Errno::EACCES.into());
        }
        if !cx.is_last_try {
            self.inodes.notifier.turn_back(cx, inode.id, Intent::Looks)?;
        }
        if self.services.names.turns().is_held_by(cx) {
            self.services.changes.catch_up(cx, &file)?;
        }
        if self.services.names.turns().before_open(cx, inode.id)? && Opener::changes_nothing(flags)
        {
            // The open that follows meets any error again.
            if let Ok((opened, _)) = file.open_on_origin(cx, OFlag::O_RDONLY) {
                keep_for_a_lock(&file, opened);
            }
            if !file.facts().named && !cx.is_last_try {
                return Err(STALE);
            }
        }
        // What the origin says of a file is no news while it is being written here.
        if self.services.settings.get().cto && !cx.stale_ok && file.has_writers() {
            let turn = self.services.changes.turn(cx, &file)?;
            let _ = turn.settle(cx);
            file.keep_own_writes(cx);
        }
        if !Opener::changes_nothing(flags) {
            return self.open_to_write(
                cx,
                &record,
                inode,
                file,
                origin_flags(flags) - OFlag::O_EXCL,
            );
        }
        let (mut handle, hit) = self.open_to_read(cx, &record, inode, file, flags)?;
        self.inodes.grow(cx, inode, false)?;
        if flags & FOR_EXEC != 0 {
            handle.purpose = Purpose::Running(record.state.lock().runners.clone());
        }
        self.count(cx, &handle, hit);
        if hit {
            handle.note_hit();
        }
        Ok(Opening { handle, whole: hit, emptied: false })
    }

    fn count(&self, cx: &Context, handle: &Handle, hit: bool) {
        let activity = &self.services.activity;
        if hit { &activity.hits } else { &activity.misses }.add(1);
        if let Route::Passthrough(_) = handle.route {
            activity.passthrough_opens.add(1);
        }
        handle.file.note(if hit { Kind::Hit } else { Kind::Miss }, Some(cx.caller.uid));
    }

    pub(super) fn file(&self, record: &Record) -> Result<OpenFile> {
        let kept = record.state.lock().file.clone();
        if let Some(file) = kept {
            return Ok(file.open());
        }
        let file = self.services.content.file(record.id)?;
        record.state.lock().file = Some(file.clone());
        Ok(file.open())
    }

    fn open_to_read(
        &self,
        cx: &Context,
        record: &Record,
        inode: Inode,
        file: OpenFile,
        flags: i32,
    ) -> Result<(Handle, bool)> {
        let to_run = flags & FOR_EXEC != 0;
        let _until_it_has_a_handle = file.being_opened();
        let in_full = || {
            let whole = file.has_whole_copy(cx)?;
            cx.need(if whole { Reach::Memory } else { Reach::Disk })?;
            self.services.fetch.opening_file(cx, &file, whole);
            file.make_readable(cx, whole, to_run)
        };
        let Readable { who, copy, hit } = if to_run && self.services.settings.get().origin_decides()
        {
            in_full()
        } else {
            file.hit(cx)?.map_or_else(in_full, Ok)
        }?;
        // The cache disk would want `O_DIRECT` aligned.
        let needs_pages = flags & libc::O_DIRECT != 0;
        // The NFS server gets no second try, which a newer version would need beside a backing file.
        let offered = copy.as_deref().filter(|copy| {
            copy.size() >= LARGE
                && !needs_pages
                && ruled_out_by(&self.services.settings.get()).is_none()
                && !self.exports.are_in_use(cx)
                && file.is_verified(copy)
        });
        let route = self.route(record, inode.view, &file, needs_pages, offered)?;
        if !hit && copy.is_some() {
            self.services.fetch.fill_rest(&file, &who, Fetched::Stored);
        }
        Ok((Handle::new(file.clone(), inode, who, route), hit))
    }

    /// Decides between the page cache and passthrough. ESTALE sends the kernel to another view.
    fn route(
        &self,
        record: &Record,
        view: u8,
        file: &OpenFile,
        needs_pages: bool,
        copy: Option<&Copy>,
    ) -> Result<Route> {
        let (Services { runtime, copies, .. }, notifier) = (&*self.services, &self.inodes.notifier);
        let (facts, inode) = (file.facts(), Inode { id: record.id, view });
        let mut state = record.state.lock();
        if let Some(backing) = state.views.backing_of(view) {
            if !needs_pages && backing.may_be_joined(facts.generation) {
                return Ok(Route::Passthrough(backing));
            }
            if state.views.current == view {
                state.views.begin_next(runtime.now())?;
                state.pages = None;
                notifier.stale_inode(inode, Staleness::Attributes);
            }
            return Err(STALE);
        }
        if state.views.current != view && state.views.page_users() > 0 {
            return Err(STALE);
        }
        state.switch_to(view);
        let candidate = copy.filter(|copy| {
            facts.copy == Some(copy.place())
                && copy.place().state != CopyState::Partial
                && state.views.may_pass_through(runtime.now())
                && facts.certainty != Certainty::Doubtful
        });
        if let Some((copy, kernel)) = candidate.zip(notifier.kernel())
            && let Ok(backing) = Backing::open(kernel, copies, inode, &copy.file, facts.generation)
        {
            state.views.use_backing(&backing);
            return Ok(Route::Passthrough(backing));
        }
        Ok(state.views.use_pages())
    }

    fn open_to_write(
        &self,
        cx: &Context,
        record: &Record,
        inode: Inode,
        file: OpenFile,
        flags: OFlag,
    ) -> Result<Opening> {
        self.services.changes.admit(cx)?;
        // The kernel checks O_RDONLY with O_TRUNC only after we have truncated.
        if record.state.lock().is_running() && flags & OFlag::O_ACCMODE == OFlag::O_RDONLY {
            return Err(Errno::ETXTBSY.into());
        }
        let since = file.facts().displaced;
        self.services
            .changes
            .check(cx, |cx| self.inodes.confirm_names(cx, inode.id, usize::MAX))?;
        let route = self.route(record, inode.view, &file, true, None)?;
        let mut handle = Handle::new(file, inode, cx.who().clone(), route);
        let emptied = flags.contains(OFlag::O_TRUNC);
        let descriptor = self.services.changes.open(cx, &handle.file, flags, since)?;
        if descriptor.can_read() && !emptied {
            handle
                .file
                .prove(cx, self.services.settings.get().cto)
                .or_else(|error| if error == Error::Offline { Ok(()) } else { Err(error) })?;
        }
        if !emptied {
            // The kernel would clear what lies between its size and a write.
            self.inodes.grow(cx, inode, false)?;
        }
        let whole = handle.file.has_whole_copy(cx)?;
        self.attach_descriptor(cx, &mut handle, descriptor);
        if emptied {
            handle.writer().into_iter().for_each(|writer| writer.note_write());
        } else if whole && flags & OFlag::O_ACCMODE == OFlag::O_RDWR {
            handle.note_hit();
        }
        Ok(Opening { handle, whole, emptied })
    }

    /// Gives the handle the descriptor on the origin that its writes go through.
    fn attach_descriptor(&self, cx: &Context, handle: &mut Handle, descriptor: OriginFile) {
        let Services { names, changes, runtime, .. } = &*self.services;
        if descriptor.can_read() {
            names.rights().grant_to_writer(cx, handle.file.watch());
        }
        // Such a descriptor cannot be mapped. Others that join it are rare, and `Io` sees to their pages.
        // An append goes to the origin's end, and the kernel would keep its bytes at the end that it knows.
        let streams = !descriptor.can_read()
            && (descriptor.flags().contains(OFlag::O_APPEND) || handle.file.facts().attr.size == 0);
        if streams && self.inodes.notifier.kernel().is_some_and(|kernel| kernel.allows_bypass()) {
            handle.route = handle.route.bypassing();
        }
        if descriptor.can_write() {
            handle.purpose = Purpose::Writing(
                changes.writer(Some(cx), &handle.file, Arc::new(descriptor)),
                changes.clone(),
                *runtime,
            );
        } else {
            keep_for_a_lock(&handle.file, descriptor);
        }
    }

    /// Without a name this is `O_TMPFILE`.
    pub fn create(
        &self,
        cx: &Context,
        parent: NodeId,
        name: Option<Name>,
        flags: i32,
        new: NewMode,
    ) -> Result<(Entry, Opening)> {
        let change = Change::Create { parent, name, flags: origin_flags(flags), new };
        let created = self.services.changes.submit(cx, &change)?.created()?;
        let (id, attr) = (created.file.id(), created.attr);
        let record = self.inodes.brief(id);
        let file = self.file(&record)?;
        let (inode, route) = loop {
            // If the current view is on passthrough, the first try starts a new one.
            let view = record.state.lock().views.current;
            match self.route(&record, view, &file, true, None) {
                Err(STALE) => {}
                route => break (Inode { id, view }, route?),
            }
        };
        let mut handle = Handle::new(file, inode, cx.who().clone(), route);
        if attr.size == 0
            && attr.mode & 0o400 != 0
            && (attr.uid == cx.caller.uid || attr.mode & 0o044 == 0o044)
        {
            self.services.names.rights().grant_to_writer(cx, handle.file.watch());
        }
        self.attach_descriptor(cx, &mut handle, created.descriptor);
        handle.writer().into_iter().for_each(|writer| writer.note_write());
        Ok((created.entry, Opening { handle, whole: false, emptied: false }))
    }

    /// The kernel is about to hear of the open. Without a whole copy its pages are dropped, so that
    /// reading them again refills the cache.
    pub fn announce(
        &self,
        Opening { mut handle, whole, emptied }: Opening,
        request: u64,
    ) -> Result<Opened> {
        handle.request = request;
        let (inode, facts) = (handle.inode, handle.file.facts());
        let backing = handle.backing().map(|backing| backing.number);
        let (has_writers, handle) = (handle.file.has_writers(), Arc::new(handle));
        let opened = self.inodes.peek(inode.id, |_, state| {
            let current = backing.is_none()
                && state.pages.replace(facts.generation) == Some(facts.generation);
            // Nothing has changed elsewhere since the kernel was first given the file's size.
            if current && !state.has_been_opened() {
                state.size.reaches(facts.attr.size);
            }
            if emptied {
                state.size.told(0, Told::Surely, self.inodes.notifier.moment(inode.id));
            } else if !current && backing.is_none() && state.handles().next().is_none() {
                self.inodes.extend(inode, state, &handle.file.facts());
            }
            let number = state.add(handle.clone());
            if facts.attr.blocks == 0 && facts.attr.size > 0 && state.may_be_mapped() {
                self.inodes.notifier.stale_inode(inode, Staleness::Attributes);
            }
            Opened {
                handle: HandleId { inode, number },
                backing,
                bypass: matches!(handle.route, Route::Bypass(_)),
                keep_cache: current && (whole || state.views.page_users() > 1),
                needs_flush: has_writers || state.locks.strong_count() > 0,
            }
        });
        opened
            .inspect(|opened| handle.note(&self.services.crash_state, opened.handle.number))
            .ok_or(STALE)
    }

    pub fn announce_created(
        &self,
        entry: Entry,
        opening: Opening,
        request: u64,
    ) -> Result<(Named, Opened)> {
        let opened = self.announce(opening, request)?;
        let mut named = self.inodes.name(entry);
        named.shown.inode = opened.handle.inode;
        Ok((named, opened))
    }

    pub fn release(&self, id: HandleId) {
        let record = self.inodes.brief(id.inode.id);
        let handle = record.state.lock().remove(id.number);
        handle.iter().filter_map(|handle| handle.slot.get()).for_each(|slot| slot.end());
    }

    pub fn fail(&self, id: HandleId) {
        self.handle(id).iter().for_each(|handle| handle.fail());
    }

    pub(super) fn handle(&self, id: HandleId) -> Result<Arc<Handle>> {
        match self.inodes.peek(id.inode.id, |_, state| state.handle(id.number)).flatten() {
            Some(handle) if !handle.is_lost() => Ok(handle),
            None if id.number == UNOPENED => Err(Errno::EBADF.into()),
            _ => Err(Errno::EIO.into()),
        }
    }

    /// The handle to read through. With `fastopen` the kernel has opened the file by itself, and modes
    /// and ACLs have decided, so the first read opens it here. It stays open for the reads that
    /// follow, if the file goes on beyond `end`.
    pub(super) fn handle_to_read(
        &self,
        cx: &Context,
        id: HandleId,
        end: u64,
    ) -> Result<Arc<Handle>> {
        match self.handle(id) {
            Err(_) if id.number == UNOPENED => {}
            found => return found,
        }
        let record = self.inodes.brief(id.inode.id);
        let file = self.file(&record)?;
        let whole = file.has_whole_copy(cx)?;
        cx.need(if whole { Reach::Memory } else { Reach::Disk })?;
        self.services.fetch.opening_file(cx, &file, whole);
        file.touch();
        let (who, route) = (cx.who().clone(), record.state.lock().views.use_pages());
        let handle = Arc::new(Handle::new(file, id.inode, who, route));
        *handle.noting.lock() = Noting::EachPass { hit: whole };
        if !whole {
            self.count(cx, &handle, false);
        }
        let kept = &self.unopened_kept;
        if end < handle.file.facts().attr.size
            && kept.load(Relaxed) < UNOPENED_KEPT.0
            && record.state.lock().add_unopened(&handle)
        {
            kept.fetch_add(1, Relaxed);
            let (inodes, kept) = (self.inodes.clone(), kept.clone());
            self.services.runtime.after(UNOPENED_KEPT.1, move || {
                drop(inodes.peek(id.inode.id, |_, state| state.remove(UNOPENED)));
                kept.fetch_sub(1, Relaxed);
            });
        }
        Ok(handle)
    }
}
