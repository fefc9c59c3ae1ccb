//! How a thread takes on a caller's rights and umask.

use crate::call::{User, Who};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

/// Runs `body` with these rights.
pub(super) fn acting_as<T, E: From<Errno>>(
    who: &Who,
    body: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let Who::Other(user) = who else { return body() };
    let _restored_on_drop = Assumed;
    set_groups(user)?;
    set_effective(libc::SYS_setresuid, user.uid)?;
    let Some(held) = user.capabilities else { return body() };
    let _regained_on_drop = Lessened::to(CapabilitySet::from_bits_retain(held))?;
    body()
}

/// Gives the thread the capabilities from before back when it is dropped.
struct Lessened(CapabilitySets);

impl Lessened {
    fn to(held: CapabilitySet) -> Result<Lessened, Errno> {
        let own = capabilities(None).map_err(|_| Errno::EPERM)?;
        set_capabilities(None, CapabilitySets { effective: own.effective & held, ..own })
            .map_err(|_| Errno::EPERM)?;
        Ok(Lessened(own))
    }
}

impl Drop for Lessened {
    /// If this fails, so does [`Assumed`], which ends the process.
    fn drop(&mut self) {
        let _ = set_capabilities(None, self.0);
    }
}

/// Gives the thread the daemon's own rights back when it is dropped.
struct Assumed;

impl Drop for Assumed {
    fn drop(&mut self) {
        let daemon = Who::Owner.user();
        if let Err(error) =
            set_effective(libc::SYS_setresuid, daemon.uid).and_then(|()| set_groups(daemon))
        {
            // Going on would serve the next caller with this one's rights.
            log::error!("cannot take the daemon's own rights back: {error}");
            std::process::abort();
        }
    }
}

// The C library's wrappers change every thread of the process; the raw calls change only this one.
fn set_groups(user: &User) -> Result<(), Errno> {
    // SAFETY: the pointer and the length describe one live slice of gids.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_setgroups, user.groups.len(), user.groups.as_ptr())
    })?;
    set_effective(libc::SYS_setresgid, user.gid)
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
