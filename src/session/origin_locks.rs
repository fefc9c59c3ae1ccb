//! Repeats one owner's locks on its descriptor, in the way that the origin's capabilities call for.

use super::lock_table::Owner;
use crate::call::Context;
use crate::error::{Error, Result};
use crate::origin::{Lock, LockKind, Locking, OriginFile};
use nix::errno::Errno;

/// Where the origin has no locks, ours alone decide.
pub(super) fn unless_lockless<T: Default>(file: &OriginFile, result: Result<T>) -> Result<T> {
    let has_locks = matches!(file.capabilities().locking, Locking::Shared | Locking::Mandatory);
    match result {
        Err(Error::Os(Errno::ENOSYS | Errno::EOPNOTSUPP)) => Ok(T::default()),
        Err(Error::Os(Errno::ENOLCK)) if !has_locks => Ok(T::default()),
        result => result,
    }
}

/// Whether the owner's lock is an `flock` on the origin. Where that is a lock on a range anyway, only one is
/// that the descriptor is not open for.
fn is_flock(file: &OriginFile, owner: Owner, kind: LockKind) -> bool {
    let fits = if kind == LockKind::Exclusive { file.can_write() } else { file.can_read() };
    owner.is_flock() && (file.capabilities().flock_apart || !fits)
}

/// Takes `lock` for an owner who has `held`. EAGAIN says that someone else's is in the way, and
/// EDEADLK that the owner's own is.
pub(super) fn take(
    cx: &Context,
    file: &OriginFile,
    (owner, lock): (Owner, &Lock),
    held: &[Lock],
) -> Result<()> {
    let (capabilities, exclusive) = (file.capabilities(), lock.kind == LockKind::Exclusive);
    // SMB's client would grant this by itself, and later lose both locks on the server.
    if capabilities.locking == Locking::Mandatory
        && exclusive
        && held.iter().any(|own| own.overlaps(lock))
    {
        return Err(Errno::EDEADLK.into());
    }
    // A descriptor that only writes can hold only an exclusive range.
    let kind = if file.can_read() { lock.kind } else { LockKind::Exclusive };
    let taken = match is_flock(file, owner, lock.kind) {
        true => file.flock(cx, lock.kind),
        false => file.lock(cx, &Lock { kind, ..*lock }),
    };
    let taken = unless_lockless(file, taken);
    taken.map_err(
        |error| if error == Error::Os(Errno::EACCES) { Errno::EAGAIN.into() } else { error },
    )
}

/// Drops the range of `unlock` for an owner who has `held`.
pub(super) fn release(
    cx: &Context,
    file: &OriginFile,
    (owner, unlock): (Owner, &Lock),
    held: &[Lock],
) -> Result<()> {
    match held.iter().any(|lock| is_flock(file, owner, lock.kind)) {
        true => unless_lockless(file, file.flock(cx, LockKind::Unlock)),
        false => unless_lockless(file, file.lock(cx, unlock)),
    }
}
