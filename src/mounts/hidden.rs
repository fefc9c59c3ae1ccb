//! A mount that no path leads to. Nobody can walk into it or unmount it too early, and it ends by itself
//! with its last descriptor, even after `kill -9`.

use super::table::{MountEntry, parse_table};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::Mode;
use nix::unistd::pivot_root;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// [`Hidden::entries`] adds this to a mount's options, followed by the `lag` in seconds. As an option
/// it is stored with the origin's source, for a later mount that starts without its server.
pub(crate) const LAG_OPTION: &str = "nearcache-lag=";

pub(crate) struct Hidden {
    /// The mount's top folder.
    pub top: OwnedFd,
    /// A `mountinfo` file that lists the mount at `path`.
    pub table: File,
    pub path: PathBuf,
    /// How old the client's answers can be, if that is known.
    pub lag: Option<Duration>,
}

pub(crate) fn open_folder(path: &Path) -> nix::Result<OwnedFd> {
    open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
}

impl Hidden {
    /// Takes hold of the mount on `point`, which the caller then detaches.
    pub fn take(point: &Path, lag: Option<Duration>) -> io::Result<Hidden> {
        if let Ok(Ok((top, table))) =
            std::thread::scope(|scope| scope.spawn(|| isolate(point)).join())
        {
            return Ok(Hidden { top, table: table.into(), path: "/".into(), lag });
        }
        let mut table = File::from(memfd_create("nearcache-mounts", MFdFlags::MFD_CLOEXEC)?);
        table.write_all(&fs::read("/proc/self/mountinfo")?)?;
        Ok(Hidden { top: open_folder(point)?, table, path: point.to_owned(), lag })
    }

    /// One thread at a time may call this.
    pub fn entries(&self) -> io::Result<Vec<MountEntry>> {
        let mut text = Vec::new();
        (&self.table).rewind().and_then(|()| (&self.table).read_to_end(&mut text))?;
        let mut entries = parse_table(&text);
        let lag = self.lag.map(|lag| format!("{LAG_OPTION}{}", lag.as_secs()));
        entries.iter_mut().for_each(|entry| entry.options.extend(lag.clone()));
        Ok(entries)
    }
}

/// Gives the mount a namespace to itself, which needs root. NFS and SMB can mount the filesystems below
/// the top only inside a namespace. Returns the top folder and the table, which keeps the namespace alive.
fn isolate(point: &Path) -> nix::Result<(OwnedFd, OwnedFd)> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
    let (thread, top) = (open_folder("/proc/thread-self".as_ref())?, open_folder(point)?);
    pivot_root(point, point)?;
    umount2("/", MntFlags::MNT_DETACH)?;
    Ok((top, openat(thread, "mountinfo", OFlag::O_CLOEXEC, Mode::empty())?))
}

/// Holds an origin's latest hidden mount. The client puts each new one here, and the origin looks here.
#[derive(Default)]
pub(crate) struct HiddenMount {
    latest: Mutex<Latest>,
    /// Takes a mount that has failed. Without it, such a mount stays until it is replaced.
    on_failure: OnceLock<OnFailure>,
}

type OnFailure = Box<dyn Fn(Arc<Hidden>) + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Latest {
    pub mount: Option<Arc<Hidden>>,
    /// The client's last error since the mount was made.
    pub error: Option<String>,
}

impl HiddenMount {
    pub fn state(&self) -> Latest {
        self.latest.lock().clone()
    }

    pub fn mount(&self) -> Option<Arc<Hidden>> {
        self.latest.lock().mount.clone()
    }

    /// Gives the mount that was here before. Dropping it can wait for its server.
    pub fn replace(&self, hidden: Option<Hidden>) -> Option<Arc<Hidden>> {
        let latest = Latest { mount: hidden.map(Arc::new), error: None };
        std::mem::replace(&mut *self.latest.lock(), latest).mount
    }

    pub fn give_up_failed_mounts(&self, take: impl Fn(Arc<Hidden>) + Send + Sync + 'static) {
        let _ = self.on_failure.set(Box::new(take));
    }

    /// The mount as a whole has failed with this error.
    pub fn note_failure(&self, errno: Errno) {
        let Some(take) = self.on_failure.get() else { return };
        let mut latest = self.latest.lock();
        let Some(failed) = latest.mount.take() else { return };
        latest.error = Some(errno.desc().to_owned());
        drop(latest);
        take(failed);
    }

    pub fn set_error(&self, error: String) {
        self.latest.lock().error = Some(error);
    }
}
