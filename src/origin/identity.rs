//! Whose rights a call on the origin has, and how a thread takes them on.

use super::Attr;
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{getegid, geteuid, getgroups};
use std::sync::{Arc, LazyLock};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Who {
    /// The user who mounted, whose rights the daemon has anyway.
    Owner,
    Other(Arc<Identity>),
}

static DAEMON: LazyLock<Identity> = LazyLock::new(|| Identity {
    uid: geteuid().as_raw(),
    gid: getegid().as_raw(),
    groups: getgroups().unwrap_or_default().iter().map(|gid| gid.as_raw()).collect(),
});

pub(crate) fn owner_uid() -> u32 {
    DAEMON.uid
}

impl Who {
    /// `groups` is called only where they matter.
    pub fn new(uid: u32, gid: u32, groups: impl FnOnce() -> Vec<u32>) -> Who {
        // Only root can act as someone else, and only root's mounts let others in.
        if DAEMON.uid != 0 || (uid, gid) == (0, DAEMON.gid) {
            return Who::Owner;
        }
        Who::Other(Arc::new(Identity { uid, gid, groups: groups() }))
    }

    pub fn uid(&self) -> u32 {
        match self {
            Who::Owner => DAEMON.uid,
            Who::Other(identity) => identity.uid,
        }
    }

    /// Whether the mode bits alone allow `mask`. They do not hold root or the mount's owner back.
    pub fn may_by_mode(&self, attr: &Attr, mask: i32) -> bool {
        let Who::Other(user) = self else { return true };
        let in_group: bool = user.gid == attr.gid || user.groups.contains(&attr.gid);
        let shift: u32 = match () {
            () if user.uid == attr.uid => 6,
            () if in_group => 3,
            () => 0,
        };
        user.uid == 0 || (attr.mode >> shift) as i32 & mask == mask
    }

    /// Gives this thread these rights until the guard is dropped.
    pub(super) fn assume(&self) -> Result<Option<Assumed>, Errno> {
        let Who::Other(identity) = self else {
            return Ok(None);
        };
        let guard: Assumed = Assumed;
        set_groups(identity)?;
        set_effective(libc::SYS_setresuid, identity.uid)?;
        Ok(Some(guard))
    }
}

pub(super) struct Assumed;

impl Drop for Assumed {
    fn drop(&mut self) {
        if let Err(error) =
            set_effective(libc::SYS_setresuid, DAEMON.uid).and_then(|()| set_groups(&DAEMON))
        {
            // Going on would serve the next caller with this one's rights.
            log::error!("cannot take the daemon's own rights back: {error}");
            std::process::abort();
        }
    }
}

// The C library's wrappers change every thread of the process; the raw calls change only this one.
fn set_groups(identity: &Identity) -> Result<(), Errno> {
    // SAFETY: the pointer and the length describe one live slice of gids.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_setgroups, identity.groups.len(), identity.groups.as_ptr())
    })?;
    set_effective(libc::SYS_setresgid, identity.gid)
}

fn set_effective(call: libc::c_long, id: u32) -> Result<(), Errno> {
    // SAFETY: setresuid and setresgid take three integers; -1 leaves an id as it is.
    Errno::result(unsafe { libc::syscall(call, u32::MAX, id, u32::MAX) }).map(drop)
}

/// Runs `create` under a caller's umask, which the origin ignores in a folder with a default ACL.
/// `create` gets the mode to ask for.
pub(super) fn with_umask<T>(mode: u32, mask: u32, create: impl FnOnce(Mode) -> T) -> T {
    thread_local!(static PRIVATE: bool = unshare(CloneFlags::CLONE_FS).is_ok());
    if !PRIVATE.with(|private| *private) {
        return create(Mode::from_bits_truncate(mode & !mask));
    }
    let before: Mode = umask(Mode::from_bits_truncate(mask));
    let made: T = create(Mode::from_bits_truncate(mode));
    umask(before);
    made
}
