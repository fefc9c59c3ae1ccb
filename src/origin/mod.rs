//! Every system call on the origin: with the caller's rights, never leaving it, and aware of outages.

mod attr;
mod context;
mod file;
mod health;
mod identity;
mod meter;
mod names;
mod process;
mod root;
mod source;
mod sys;

pub(crate) use attr::{Asked, Attr, Rights, Seen, Stamp};
pub(crate) use context::{Caller, Context, Reach};
pub(crate) use file::{Lock, LockKind, OriginFile};
pub(crate) use health::{Era, Health};
pub(crate) use identity::{Who, owner_uid};
pub(crate) use names::{AttrChange, Listed, Listing, NewEntry, Space, Subject, TimeChange};
pub(crate) use process::Process;
pub(crate) use root::Unreachable;
pub(crate) use source::{Kind, Source};
pub(crate) use sys::{check_access, read_xattr, write_xattr};

use crate::error::{Error, Result, STALE};
use crate::table::Tick;
use crate::work;
use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};
use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

/// How long mounting waits for the origin's first answer if the cache could serve without it.
const FIRST_ANSWER: Duration = Duration::from_secs(3);

type OnReplaced = Box<dyn Fn(&Source) + Send + Sync>;

pub(crate) struct Origin {
    root: root::Root,
    kind: Mutex<Kind>,
    /// `offline=always`.
    disabled: bool,
    monitor: Mutex<health::Monitor>,
    health_changed: Condvar,
    /// When file data last moved: a busy link is slow to answer probes, but not silent.
    last_data: AtomicU64,
    on_replaced: OnceLock<OnReplaced>,
    open_files: file::OpenFiles,
    pub meter: meter::Meter,
}

/// Whether an answer may come from the cache of the origin's own client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// Only the type and the inode number matter, and those never change.
    Identity,
    Any,
    Forced,
}

impl Origin {
    /// `remembered` is the source that the cache was filled from.
    pub fn new(
        path: &Path,
        covered: bool,
        disabled: bool,
        remembered: Option<Source>,
    ) -> std::io::Result<Arc<Origin>> {
        let health: Health = if disabled {
            Health::Offline("offline=always is set".to_owned())
        } else {
            Health::Online
        };
        Ok(Arc::new(Origin {
            kind: Mutex::new(remembered.as_ref().map_or(Kind::Other, Source::kind)),
            root: root::Root::new(path, covered, remembered)?,
            disabled,
            monitor: Mutex::new(health::Monitor::new(health)),
            health_changed: Condvar::new(),
            last_data: AtomicU64::new(0),
            on_replaced: OnceLock::new(),
            open_files: file::OpenFiles::default(),
            meter: meter::Meter::new(),
        }))
    }

    /// Finds out what is at the origin's path, waiting `patience` at most. Sends nothing to a server
    /// that the path itself does not need.
    pub fn connect(
        self: &Arc<Self>,
        patience: Option<Duration>,
    ) -> std::result::Result<(), Unreachable> {
        let (answer, answered) = mpsc::channel();
        let origin: Arc<Origin> = self.clone();
        work::spawn(move || drop(answer.send(origin.root.open().map(drop))));
        answered
            .recv_timeout(patience.unwrap_or(FIRST_ANSWER))
            .unwrap_or(Err(Errno::ETIMEDOUT.into()))?;
        if let Some(source) = self.source() {
            *self.kind.lock() = source.kind();
        }
        Ok(())
    }

    /// Starts in an outage, and keeps looking for its end.
    pub fn start_without(self: &Arc<Self>, why: &Unreachable) {
        self.lost(why);
    }

    pub fn adopt(&self, source: Source) {
        *self.kind.lock() = source.kind();
        self.root.adopt(source);
    }

    /// `forget` runs when another source turns up at the path, before any call reaches it.
    pub fn on_replaced(&self, forget: impl Fn(&Source) + Send + Sync + 'static) {
        let _ = self.on_replaced.set(Box::new(forget));
    }

    pub fn source(&self) -> Option<Source> {
        self.root.source()
    }

    pub fn kind(&self) -> Kind {
        *self.kind.lock()
    }

    /// Runs `body` with the caller's rights, counts it, and tells a failed call from an outage.
    fn run<T>(self: &Arc<Self>, cx: &Context, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let began: Tick = Tick::now();
        if !cx.background {
            self.meter.someone_waits(began);
        }
        let result: Result<T> = cx.who().assume().map_err(Error::Os).and_then(|_rights| body());
        let ended: Tick = Tick::now();
        self.meter.record(ended.since(began));
        if !cx.background {
            self.meter.someone_waits(ended);
        }
        match result {
            Err(Error::Os(errno)) if health::hints_at_outage(errno) => {
                Err(self.probe().map_or_else(|why| self.lost(&why), |()| errno.into()))
            }
            result => result,
        }
    }

    /// Runs `body` on the origin's top folder.
    fn in_root<T>(
        self: &Arc<Self>,
        cx: &Context,
        body: impl FnOnce(OwnedFd) -> Result<T>,
    ) -> Result<T> {
        self.admit(cx)?;
        let root: OwnedFd = self.root.open().map_err(|why| self.lost(&why))?;
        self.run(cx, || body(root))
    }

    /// Runs `body` on the folder that holds `path` and on its last name.
    fn at<T>(
        self: &Arc<Self>,
        cx: &Context,
        path: &Path,
        body: impl FnOnce(BorrowedFd<'_>, &OsStr) -> std::result::Result<T, Errno>,
    ) -> Result<T> {
        self.in_root(cx, |root| {
            let (folder, name) = enter(root, path)?;
            Ok(body(folder.as_fd(), name)?)
        })
    }

    pub fn asking(&self, freshness: Freshness) -> Asked {
        Asked { at: Tick::now(), lag: self.kind().lag(freshness == Freshness::Forced) }
    }

    /// The attributes of `name` in `folder`, or with an empty name of the descriptor itself.
    fn look(
        &self,
        folder: BorrowedFd<'_>,
        name: &OsStr,
        freshness: Freshness,
    ) -> std::result::Result<Seen, Errno> {
        let (kind, asked) = (self.kind(), self.asking(freshness));
        let flags: i32 = match freshness {
            Freshness::Identity => libc::AT_STATX_DONT_SYNC,
            Freshness::Any => 0,
            Freshness::Forced => libc::AT_STATX_FORCE_SYNC,
        };
        let birth: u32 = if kind == Kind::Local { libc::STATX_BTIME } else { 0 };
        let found: libc::statx =
            retry(|| sys::statx(folder, name, flags, libc::STATX_BASIC_STATS | birth))?;
        let stamp =
            |time: libc::statx_timestamp| Stamp { seconds: time.tv_sec, nanos: time.tv_nsec };
        // A local disk hands a freed inode number straight to the next file; the birth time differs.
        let born: u64 = if found.stx_mask & birth == 0 {
            0
        } else {
            (found.stx_btime.tv_sec as u64) << 30 | u64::from(found.stx_btime.tv_nsec)
        };
        let attr: Attr = Attr {
            inode: if kind.has_real_inodes() {
                found.stx_ino ^ born.wrapping_mul(0x9e37_79b9_7f4a_7c15)
            } else {
                0
            },
            size: found.stx_size,
            blocks: found.stx_blocks,
            atime: stamp(found.stx_atime),
            mtime: stamp(found.stx_mtime),
            ctime: stamp(found.stx_ctime),
            mode: found.stx_mode.into(),
            nlink: found.stx_nlink,
            uid: found.stx_uid,
            gid: found.stx_gid,
            rdev: libc::makedev(found.stx_rdev_major, found.stx_rdev_minor) as u32,
        };
        Ok(Seen {
            attr,
            device: libc::makedev(found.stx_dev_major, found.stx_dev_minor) as u32,
            asked,
        })
    }
}

/// Opens the folder that holds `path`. If that is no longer a folder, what led here is stale.
fn enter(root: OwnedFd, path: &Path) -> Result<(OwnedFd, &OsStr)> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Ok((root, OsStr::new(".")));
    };
    match sys::walk(root, parent) {
        Ok(folder) => Ok((folder, name)),
        Err(Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP) => Err(STALE),
        Err(errno) => Err(errno.into()),
    }
}

/// SMB returns EINTR from calls that no signal of ours interrupted.
fn retry<T>(
    mut call: impl FnMut() -> std::result::Result<T, Errno>,
) -> std::result::Result<T, Errno> {
    for _ in 0..8 {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
    call()
}
