//! Files held open on the origin.

use super::attr::{Attr, Seen, Stat};
use super::backend::{Descriptor, FileKey, Outcome, Subject};
use super::capabilities::Capabilities;
use super::health::Connection;
use super::leases::{outwait_lease, tell_lease};
use super::values::{Freshness, Lock, LockKind};
use crate::call::{Context, Reach, Who};
use crate::error::{Error, Result, STALE};
use crate::handover::{Packer, state};
use crate::work::{Runtime, Signal};
use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// Answers for the open files that have pending changes.
pub(crate) trait FileOverlay: Send + Sync {
    fn is_in_use(&self) -> bool;
    /// The file with this token has been given this label.
    fn label(&self, key: FileKey);
    /// Without `real`, this answers only if the origin need not be asked.
    fn stat(&self, key: FileKey, real: Option<Attr>) -> Option<Stat>;
    /// `None` if the bytes are the origin's.
    fn read(&self, key: FileKey, wanted: Range<u64>) -> Option<Result<Bytes>>;
}

/// How many descriptors each [label](FileKey::label) has on the origin, counting those still being
/// closed.
pub(super) struct OpenFiles {
    pub runtime: Runtime,
    counts: Mutex<FxHashMap<u64, u32>>,
    closed: Signal,
    pub overlay: OnceLock<Weak<dyn FileOverlay>>,
}

impl OpenFiles {
    pub fn new(runtime: Runtime) -> OpenFiles {
        OpenFiles {
            runtime,
            counts: Mutex::default(),
            closed: runtime.signal(),
            overlay: OnceLock::new(),
        }
    }

    pub fn await_closed(&self, label: Option<u64>, patience: Duration) {
        self.runtime.wait_while(&self.closed, &mut self.counts.lock(), patience, |counts| {
            label.map_or(!counts.is_empty(), |label| counts.contains_key(&label))
        });
    }

    pub fn has(&self, label: u64) -> bool {
        self.counts.lock().contains_key(&label)
    }

    fn count_closed(&self, label: u64) {
        let mut counts = self.counts.lock();
        match counts.get_mut(&label) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&label)),
        }
        self.closed.raise();
    }
}

pub(crate) struct OriginFile {
    connection: Arc<Connection>,
    open_files: Arc<OpenFiles>,
    /// Empty while the file is open only in the overlay, which records all that is done to it.
    descriptor: OnceLock<Box<dyn Descriptor>>,
    /// Calls on the file have the rights of whoever opened it.
    who: Who,
    flags: OFlag,
    key: FileKey,
}

impl OriginFile {
    pub(super) fn new(
        connection: &Arc<Connection>,
        open_files: &Arc<OpenFiles>,
        descriptor: Option<Box<dyn Descriptor>>,
        who: &Who,
        flags: OFlag,
    ) -> OriginFile {
        let (connection, open_files, who) = (connection.clone(), open_files.clone(), who.clone());
        let descriptor = descriptor.map(OnceLock::from).unwrap_or_default();
        OriginFile { connection, open_files, descriptor, who, flags, key: FileKey::default() }
    }

    /// Gives the file its [label](FileKey::label), by which others can wait until it is closed.
    pub fn labelled(mut self, label: u64) -> OriginFile {
        *self.open_files.counts.lock().entry(label).or_default() += 1;
        self.key.label = Some(label);
        self.overlay()
            .filter(|_| self.key.token.is_some())
            .iter()
            .for_each(|it| it.label(self.key));
        self
    }

    /// Gives the file its [token](FileKey::token).
    pub fn of_item(mut self, token: Option<u64>) -> OriginFile {
        self.key.token = token;
        self
    }

    fn overlay(&self) -> Option<Arc<dyn FileOverlay>> {
        let is_known = self.key.token.or(self.key.label).is_some();
        self.open_files.overlay.get().filter(|_| is_known)?.upgrade().filter(|it| it.is_in_use())
    }

    /// Whether the origin has it open.
    pub fn is_open(&self) -> bool {
        self.descriptor.get().is_some()
    }

    /// Whether it can be read and asked about.
    pub fn answers(&self) -> bool {
        self.is_open()
            || self.overlay().is_some_and(|overlay| overlay.stat(self.key, None).is_some())
    }

    /// Takes the descriptor of another open of the same file, if it has none.
    pub fn take_over(&self, mut other: OriginFile) {
        other
            .descriptor
            .take()
            .into_iter()
            .for_each(|descriptor| _ = self.descriptor.set(descriptor));
    }

    pub fn hand_over(self: &Arc<Self>, packer: &mut Packer) -> state::Descriptor {
        let open = self.descriptor.get().and_then(|it| it.to_pass_on()).and_then(|passed| {
            let fd =
                packer.add(self.clone(), |own| Some(own.descriptor.get()?.to_pass_on()?.fd))?;
            Some(state::OpenOnOrigin { fd, mark: passed.mark, is_on_top: passed.is_on_top })
        });
        state::Descriptor { open, user: self.who.describe(), flags: self.flags.bits() }
    }

    /// Closes this process's descriptor of a file that has been handed over.
    pub fn close_early(&self) {
        self.descriptor.get().into_iter().for_each(|descriptor| descriptor.close_early());
    }

    /// Closes the file and waits for that. A drop leaves a remote file's close to another thread.
    pub fn close(mut self) {
        drop(self.descriptor.take());
    }

    pub fn who(&self) -> &Who {
        &self.who
    }

    pub fn flags(&self) -> OFlag {
        self.flags
    }

    /// The capabilities of the file's own filesystem.
    pub fn capabilities(&self) -> Capabilities {
        self.descriptor
            .get()
            .map_or_else(|| self.connection.backend.capabilities(), |file| file.capabilities())
    }

    pub fn can_read(&self) -> bool {
        self.flags & OFlag::O_ACCMODE != OFlag::O_WRONLY
    }

    pub fn can_write(&self) -> bool {
        self.flags & OFlag::O_ACCMODE != OFlag::O_RDONLY
    }

    fn descriptor(&self) -> Result<&dyn Descriptor> {
        self.descriptor.get().map(|file| &**file).ok_or(STALE)
    }

    pub fn subject(&self) -> Subject<'_> {
        self.descriptor().map_or(Subject::Unopened(self.key), Subject::Open)
    }

    /// Reads bypass the client's page cache from now on: it may be stale, it would hold each byte a
    /// second time, and its read-ahead is slower than ours.
    pub fn read_directly(&self) {
        if self.capabilities().remote {
            self.descriptor.get().into_iter().for_each(|file| file.read_directly());
        }
    }

    fn call<T>(
        &self,
        cx: &Context,
        body: impl FnOnce(&dyn Descriptor, &Who) -> Outcome<T>,
    ) -> Result<T> {
        let file = self.descriptor()?;
        self.connection.call(cx, || body(file, &self.who))
    }

    fn change<T>(
        &self,
        cx: &Context,
        body: impl FnOnce(&dyn Descriptor, &Who) -> Outcome<T>,
    ) -> Result<T> {
        let file = self.descriptor()?;
        self.connection.change(cx, || body(file, &self.who))
    }

    /// For what was accepted earlier: it goes out, or fails, whatever the origin's health.
    fn call_anyway<T>(
        &self,
        cx: &Context,
        body: impl FnOnce(&dyn Descriptor, &Who) -> Outcome<T>,
    ) -> Result<T> {
        let file = self.descriptor()?;
        self.connection.call_anyway(cx, || body(file, &self.who))
    }

    /// The same file, opened anew by the caller. It need not have a name any more.
    pub fn reopen(&self, cx: &Context, flags: OFlag) -> Result<OriginFile> {
        let reopen = || self.call(cx, |file, _| file.reopen(cx.who(), flags)).map_err(tell_lease);
        let is_recorded = !self.is_open() && self.answers();
        let descriptor = (!is_recorded)
            .then(|| outwait_lease(self.connection.runtime, cx, reopen))
            .transpose()?;
        let again =
            OriginFile::new(&self.connection, &self.open_files, descriptor, cx.who(), flags)
                .of_item(self.key.token);
        Ok(self.key.label.into_iter().fold(again, OriginFile::labelled))
    }

    /// [`OriginFile::reopen`] for no more access than this descriptor has, whatever the mode is by now.
    pub fn reopen_within_rights(&self, cx: &Context, flags: OFlag) -> Result<OriginFile> {
        match self.reopen(cx, flags) {
            Err(Error::Os(Errno::EACCES)) if self.capabilities().knows_identity() => {
                let mut again = self.reopen(&cx.as_user(&Who::Owner), flags)?;
                again.who = self.who.clone();
                Ok(again)
            }
            again => again,
        }
    }

    pub fn stat(&self, cx: &Context, freshness: Freshness) -> Result<Seen> {
        let recorded = |real| self.overlay()?.stat(self.key, real);
        let asked = self.connection.asking(freshness);
        if let Some(stat) = recorded(None) {
            return Ok(stat.asked(asked));
        }
        let seen = self.call(cx, |file, who| {
            let asked = self.connection.asking(freshness);
            Ok(file.stat(who, freshness)?.asked(asked))
        })?;
        Ok(recorded(Some(seen.attr)).map_or(seen, |stat| Seen { attr: stat.attr, ..seen }))
    }

    /// See [`Descriptor::read`].
    pub fn read(&self, cx: &Context, offset: u64, length: usize, size: u64) -> Result<Bytes> {
        cx.need(Reach::Origin)?;
        if let Some(read) =
            self.overlay().and_then(|it| it.read(self.key, offset..offset + length as u64))
        {
            return read;
        }
        let data = self.call(cx, |file, who| file.read(who, offset, length, size))?;
        self.connection.meter.bytes_read.fetch_add(data.len() as u64, Relaxed);
        self.connection.data_moved();
        Ok(data)
    }

    /// How much was written, and what stopped the rest. With `append`, `offset` is ignored.
    pub fn write(
        &self,
        cx: &Context,
        offset: u64,
        data: &[u8],
        append: bool,
    ) -> (usize, Option<Error>) {
        let mut written = 0;
        let outcome = self.call_anyway(cx, |file, who| {
            while written < data.len() {
                match file.write(who, offset + written as u64, &data[written..], append)? {
                    0 => return Err(Errno::EIO.into()),
                    count => written += count,
                }
            }
            Ok(())
        });
        self.connection.meter.bytes_written.fetch_add(written as u64, Relaxed);
        self.connection.data_moved();
        (written, outcome.err())
    }

    /// What `close` does on the origin, with the file staying open.
    pub fn flush(&self, cx: &Context) -> Result<()> {
        if self.is_open() { self.call_anyway(cx, |file, who| file.flush(who)) } else { Ok(()) }
    }

    pub fn sync(&self, cx: &Context, data_only: bool) -> Result<()> {
        if self.is_open() {
            self.call(cx, |file, who| file.sync(who, data_only))?;
            self.connection.data_moved();
        }
        Ok(())
    }

    pub fn allocate(&self, cx: &Context, mode: i32, offset: u64, length: u64) -> Result<()> {
        self.change(cx, |file, who| file.allocate(who, mode, offset, length))
    }

    pub fn seek(&self, cx: &Context, offset: i64, to_hole: bool) -> Result<i64> {
        self.call(cx, |file, who| file.seek(who, offset, to_hole))
    }

    /// See [`Descriptor::copy_from`].
    pub fn copy_from(
        &self,
        cx: &Context,
        from: (&OriginFile, u64),
        offset: u64,
        length: usize,
    ) -> Result<usize> {
        let source = from.0.descriptor()?;
        self.change(cx, |file, who| file.copy_from(who, (source, from.1), offset, length))
    }

    /// See [`Descriptor::lock`].
    pub fn lock(&self, cx: &Context, lock: &Lock) -> Result<()> {
        self.call_anyway(cx, |file, who| file.lock(who, lock))
    }

    /// See [`Descriptor::flock`].
    pub fn flock(&self, cx: &Context, kind: LockKind) -> Result<()> {
        self.call_anyway(cx, |file, who| file.flock(who, kind))
    }

    /// Someone else's lock that stands in the way of `lock`.
    pub fn conflict(&self, cx: &Context, lock: &Lock) -> Result<Option<Lock>> {
        self.call(cx, |file, who| file.conflict(who, lock))
    }
}

impl Drop for OriginFile {
    /// Closing can wait for the server, and the last reference can be dropped by any thread.
    fn drop(&mut self) {
        let remote = self.is_open() && self.capabilities().remote;
        let (open_files, descriptor, label) =
            (self.open_files.clone(), self.descriptor.take(), self.key.label);
        let close = move || {
            drop(descriptor);
            label.into_iter().for_each(|label| open_files.count_closed(label));
        };
        if remote {
            self.connection.runtime.spawn(close);
        } else {
            close();
        }
    }
}
