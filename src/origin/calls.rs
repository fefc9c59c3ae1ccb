//! The origin as it is: calls that take a [`Context`], and answers that carry their time.

use super::attr::{Asked, Seen, Stat};
use super::backend::{Backend, Outcome, Passed, Subject};
use super::capabilities::{Capabilities, Traits};
use super::file::{FileOverlay, OpenFiles, OriginFile};
use super::health::{Connection, Health, Returns};
use super::leases::tell_lease;
use super::meter::Meter;
use super::source::{Source, Unreachable};
use super::values::{AttrChange, Freshness, Listed, NewEntry, NewMode, OpenHow, Space};
use crate::call::{Context, Who};
use crate::error::{Error, Result};
use crate::handover::{Unpacked, state};
use crate::work::Runtime;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// How many times, and how far apart, an open is repeated while the file is open by another name.
/// The SMB client puts a close off for a second.
const OTHER_NAME_PATIENCE: (u32, Duration) = (20, Duration::from_millis(100));

pub(crate) struct Listing {
    pub folder: Seen,
    pub entries: Vec<(OsString, Listed)>,
}

/// Calls that go straight to the origin, and so do not see pending changes. `Origin` adds those.
#[derive(Clone)]
pub(crate) struct Direct {
    connection: Arc<Connection>,
    open_files: Arc<OpenFiles>,
    has_linked: Arc<AtomicBool>,
}

impl Direct {
    /// `name` is for the log. With `always_offline` no call reaches the backend.
    pub(super) fn new(
        backend: Box<dyn Backend>,
        runtime: Runtime,
        name: String,
        always_offline: bool,
    ) -> Direct {
        Direct {
            connection: Arc::new(Connection::new(backend, runtime, name, always_offline)),
            open_files: Arc::new(OpenFiles::new(runtime)),
            has_linked: Arc::default(),
        }
    }

    pub(super) fn lay_over_files(&self, overlay: Weak<dyn FileOverlay>) {
        let _ = self.open_files.overlay.set(overlay);
    }

    /// A file that only the overlay answers for, until it is given a descriptor.
    pub fn unopened(&self, who: &Who, flags: OFlag) -> OriginFile {
        OriginFile::new(&self.connection, &self.open_files, None, who, flags)
    }

    /// A file that an earlier process had open.
    pub fn take_up(&self, left: &state::Descriptor, fds: &mut Unpacked) -> OriginFile {
        let (who, flags) = (Who::described(&left.user), OFlag::from_bits_retain(left.flags));
        let descriptor =
            left.open.as_ref().and_then(|&state::OpenOnOrigin { fd, mark, is_on_top }| {
                self.connection
                    .backend
                    .take_up(Passed { fd: fds.take(fd)?, mark, is_on_top }, flags)
            });
        OriginFile::new(&self.connection, &self.open_files, descriptor, &who, flags)
    }

    /// Starts as an earlier process has found the origin, and checks that in the background.
    pub fn start_as(&self, health: Health) {
        self.connection.set_health(health);
        self.connection.suspect();
    }

    /// Finds out what is at the origin's path, waiting `patience` at most.
    pub fn connect(&self, patience: Duration) -> std::result::Result<(), Unreachable> {
        let runtime = self.connection.runtime;
        let answer = Arc::new((Mutex::new(None), runtime.signal()));
        let (connection, shared) = (self.connection.clone(), answer.clone());
        runtime.spawn(move || {
            let found = connection.backend.find();
            *shared.0.lock() = Some(found);
            shared.1.raise();
        });
        let mut found = answer.0.lock();
        runtime.wait_while(&answer.1, &mut found, patience, |found| found.is_none());
        found.take().unwrap_or(Err(Errno::ETIMEDOUT.into()))
    }

    /// Starts in an outage, and keeps looking for its end.
    pub fn start_without(&self, why: &Unreachable) {
        self.connection.lost(why);
    }

    pub fn adopt(&self, source: Source) {
        self.connection.backend.adopt(source);
    }

    /// `forget` runs when another source turns up at the path, before any call reaches it. If it gives false,
    /// that counts as an outage.
    pub fn on_replaced(&self, forget: impl Fn(&Source) -> bool + Send + Sync + 'static) {
        self.connection.on_replaced(Box::new(forget));
    }

    pub fn source(&self) -> Option<Source> {
        self.connection.backend.source()
    }

    /// What all the filesystems under the top can be relied on for.
    pub fn capabilities(&self) -> Capabilities {
        self.connection.backend.capabilities()
    }

    pub fn meter(&self) -> &Meter {
        &self.connection.meter
    }

    pub fn health(&self) -> Health {
        self.connection.health()
    }

    pub fn is_online(&self) -> bool {
        self.connection.is_online()
    }

    pub fn returns(&self) -> Returns {
        self.connection.returns()
    }

    /// Waits while the origin is silent, and fails while it is offline.
    pub fn admit(&self, cx: &Context) -> Result<()> {
        self.connection.admit(cx)
    }

    /// Says that a call has been waiting for a while.
    pub fn suspect(&self) {
        self.connection.suspect();
    }

    pub fn asking(&self, freshness: Freshness) -> Asked {
        self.connection.asking(freshness)
    }

    /// How to ask for the attributes that a change of ours has just led to.
    pub fn after_change(&self) -> Freshness {
        if self.capabilities().replies_carry_attributes {
            Freshness::Any
        } else {
            Freshness::Forced
        }
    }

    /// Whether any file with this label is open, or still being closed.
    pub fn is_open(&self, label: u64) -> bool {
        self.open_files.has(label)
    }

    /// Waits until the files with this label, or with none all files, are closed.
    pub fn await_closed(&self, label: Option<u64>, patience: Duration) {
        self.open_files.await_closed(label, patience);
    }

    fn call<T>(
        &self,
        cx: &Context,
        body: impl FnOnce(&dyn Backend, &Who) -> Outcome<T>,
    ) -> Result<T> {
        self.connection.call(cx, || body(&*self.connection.backend, cx.who()))
    }

    fn change<T>(
        &self,
        cx: &Context,
        body: impl FnOnce(&dyn Backend, &Who) -> Outcome<T>,
    ) -> Result<T> {
        self.connection.change(cx, || body(&*self.connection.backend, cx.who()))
    }

    fn ask(
        &self,
        cx: &Context,
        freshness: Freshness,
        body: impl FnOnce(&dyn Backend, &Who) -> Outcome<Stat>,
    ) -> Result<Seen> {
        self.call(cx, |backend, who| {
            let asked = self.asking(freshness);
            Ok(body(backend, who)?.asked(asked))
        })
    }

    pub fn stat(&self, cx: &Context, path: &Path, freshness: Freshness) -> Result<Seen> {
        self.ask(cx, freshness, |backend, who| backend.stat(who, path, freshness))
    }

    pub fn stat_subject(
        &self,
        cx: &Context,
        subject: Subject<'_>,
        freshness: Freshness,
    ) -> Result<Seen> {
        self.ask(cx, freshness, |backend, who| backend.stat_subject(who, subject, freshness))
    }

    pub fn list(&self, cx: &Context, path: &Path, freshness: Freshness) -> Result<Listing> {
        self.call(cx, |backend, who| {
            let asked = self.asking(freshness);
            let (folder, entries) = backend.list(who, path, freshness)?;
            Ok(Listing { folder: folder.asked(asked), entries })
        })
    }

    /// The attributes are forced: sshfs renews its own at an open, but not the kernel's.
    pub fn open(&self, cx: &Context, path: &Path, flags: OFlag) -> Result<(OriginFile, Seen)> {
        self.open_how(cx, path, OpenHow { flags, new: None, freshness: Freshness::Forced })
    }

    /// [`Direct::open`] for a reader who would be content with attributes of this freshness.
    pub fn open_to_read(
        &self,
        cx: &Context,
        path: &Path,
        freshness: Freshness,
    ) -> Result<(OriginFile, Seen)> {
        let freshness =
            if self.capabilities().open_renews_attributes { freshness } else { Freshness::Forced };
        self.open_how(cx, path, OpenHow { flags: OFlag::O_RDONLY, new: None, freshness })
    }

    pub fn create(
        &self,
        cx: &Context,
        path: &Path,
        flags: OFlag,
        new: NewMode,
    ) -> Result<(OriginFile, Seen)> {
        self.open_how(cx, path, OpenHow { flags, new: Some(new), freshness: self.after_change() })
    }

    fn open_how(&self, cx: &Context, path: &Path, how: OpenHow) -> Result<(OriginFile, Seen)> {
        let mut opened = self.open_once(cx, path, how);
        // The daemon may have the file open by another name when no program has.
        for _ in 0..OTHER_NAME_PATIENCE.0 {
            if !matches!(opened, Err(Error::Os(Errno::EINVAL)))
                || cx.background
                || !self.capabilities().traits.contains(Traits::OPENS_BY_ONE_NAME)
            {
                break;
            }
            self.open_files.runtime.sleep(OTHER_NAME_PATIENCE.1);
            opened = self.open_once(cx, path, how);
        }
        opened
    }

    fn open_once(&self, cx: &Context, path: &Path, how: OpenHow) -> Result<(OriginFile, Seen)> {
        let open = |backend: &dyn Backend, who: &Who| {
            let asked = self.asking(how.freshness);
            let opened = backend.open(who, path, how)?;
            self.meter().record_round_trip(opened.took);
            let (connection, open_files) = (&self.connection, &self.open_files);
            let file =
                OriginFile::new(connection, open_files, Some(opened.descriptor), who, how.flags);
            Ok((file, opened.stat.asked(asked)))
        };
        let changes = how.new.is_some() || how.flags.contains(OFlag::O_TRUNC);
        if !changes {
            return self.call(cx, open).map_err(tell_lease);
        }
        let opened = self.change(cx, open).map_err(tell_lease);
        if matches!(opened, Err(Error::Leased)) {
            cx.changed_nothing();
        }
        opened
    }

    pub fn root_inode(&self, cx: &Context) -> Result<u64> {
        self.call(cx, |backend, _| backend.root_inode())
    }

    pub fn space(&self, cx: &Context) -> Result<Space> {
        self.call(cx, |backend, _| backend.space())
    }

    /// Whether the caller may list the folder.
    pub fn try_folder(&self, cx: &Context, path: &Path) -> Result<()> {
        self.call(cx, |backend, who| backend.try_folder(who, path, false))
    }

    pub fn sync_folder(&self, cx: &Context, path: &Path) -> Result<()> {
        self.call(cx, |backend, who| backend.try_folder(who, path, true))
    }

    pub fn sync_filesystem(&self, cx: &Context) -> Result<()> {
        self.call(cx, |backend, _| backend.sync_filesystem())
    }

    pub fn read_link(&self, cx: &Context, path: &Path) -> Result<OsString> {
        self.call(cx, |backend, who| backend.read_link(who, path))
    }

    pub fn make(&self, cx: &Context, path: &Path, new: &NewEntry) -> Result<Seen> {
        let asked = self.asking(Freshness::Any);
        Ok(self.change(cx, |backend, who| backend.make(who, path, new))?.asked(asked))
    }

    pub fn remove(&self, cx: &Context, path: &Path, is_folder: bool) -> Result<()> {
        self.change(cx, |backend, who| backend.remove(who, path, is_folder))
    }

    pub fn rename(&self, cx: &Context, from: &Path, to: &Path, flags: u32) -> Result<()> {
        self.change(cx, |backend, who| backend.rename(who, from, to, flags))
    }

    pub fn link(&self, cx: &Context, subject: Subject<'_>, to: &Path) -> Result<Seen> {
        let asked = self.asking(Freshness::Forced);
        let linked = self.change(cx, |backend, who| backend.link(who, subject, to))?;
        self.has_linked.store(true, Relaxed);
        Ok(linked.asked(asked))
    }

    /// Whether it is known to take hard links.
    pub fn has_links(&self) -> bool {
        self.capabilities().knows_identity() || self.has_linked.load(Relaxed)
    }

    pub fn set_attr(&self, cx: &Context, subject: Subject<'_>, change: &AttrChange) -> Result<()> {
        self.change(cx, |backend, who| backend.set_attr(who, subject, change))
    }

    pub fn access(&self, cx: &Context, subject: Subject<'_>, mask: i32) -> Result<()> {
        self.call(cx, |backend, who| backend.access(who, subject, mask))
    }

    pub fn get_xattr(
        &self,
        cx: &Context,
        subject: Subject<'_>,
        name: Option<&OsStr>,
    ) -> Result<Vec<u8>> {
        self.call(cx, |backend, who| backend.get_xattr(who, subject, name))
    }

    pub fn set_xattr(
        &self,
        cx: &Context,
        subject: Subject<'_>,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        self.change(cx, |backend, who| backend.set_xattr(who, subject, name, value, flags))
    }
}
