//! Locking and closing a handle, and what those mean for the kernel's pages.

use super::handle::Handle;
use super::inodes::Inodes;
use super::lock_table::Owner;
use super::locks::{EVERYTHING, FileLocks, Locker, Locks};
use super::opening::Opener;
use super::parts::Services;
use super::passthrough::Route;
use super::record::HandleId;
use crate::call::{Context, Reach};
use crate::changes::Turn;
use crate::error::{Error, Result};
use crate::origin::{self, Freshness, Lock, LockKind, OriginFile};
use nix::errno::Errno;

use std::sync::{Arc, Weak};
use std::time::Duration;

/// How often a lock that was granted in an outage looks for the origin's return.
const RETURN_POLL: Duration = Duration::from_millis(100);

/// Takes the owner's locks on the origin once that is back. If someone else has been there, the handle fails.
fn repeat_later(services: Arc<Services>, inodes: Arc<Inodes>, weak: Weak<Handle>, owner: Owner) {
    let runtime = services.runtime;
    runtime.after(RETURN_POLL, move || {
let Some(handle) = weak.upgrade() else { return };
let Some(locker) = handle.locker.get().filter(|it| it.locks.is_local_only(owner)) else { return };
let cx = Context::background(handle.who.clone());
match services.origin.is_online().then(|| locker.repeat_on_origin(&cx, owner)) {
Some(Ok(true)) => {}
Some(Ok(false)) => {
log::warn!("a lock that was granted in the outage does not hold on the origin; its descriptor fails");
handle.fail();
let _ = locker.locks.unlock(&cx, owner, &EVERYTHING);
inodes.drop_pages(handle.inode.id);
}
Some(Err(_)) | None => repeat_later(services, inodes, weak, owner),
}
});
}

pub(crate) struct Locking {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    opener: Arc<Opener>,
    locks: Locks,
}

impl Locking {
    pub(super) fn new(
        services: Arc<Services>,
        inodes: Arc<Inodes>,
        opener: Arc<Opener>,
    ) -> Locking {
        let locks = Locks::new(services.runtime, services.origin.clone(), services.changes.clone());
        Locking { services, inodes, opener, locks }
    }

    pub(super) fn locker<'a>(&self, handle: &'a Handle) -> &'a Locker {
        handle.locker.get_or_init(|| {
            let locker =
                self.locks.locker(&handle.file, &handle.who, handle.writer(), handle.slot.get());
            self.inodes
                .peek(handle.inode.id, |_, state| state.locks = Arc::downgrade(&locker.locks));
            Box::new(locker)
        })
    }

    fn locks_of(&self, id: HandleId) -> Option<Arc<FileLocks>> {
        self.inodes.peek(id.inode.id, |_, state| state.locks.upgrade())?
    }

    /// The lock that stands in the way of `lock`.
    pub fn test(
        &self,
        cx: &Context,
        id: HandleId,
        owner: Owner,
        lock: &Lock,
    ) -> Result<Option<Lock>> {
        let handle = self.opener.handle(id)?;
        self.locker(&handle).test(&cx.as_user(&handle.who), owner, lock)
    }

    pub fn set(
        &self,
        cx: &Context,
        id: HandleId,
        owner: Owner,
        lock: &Lock,
        wait: bool,
    ) -> Result<()> {
        let handle = self.opener.handle(id)?;
        let (pid, cx) = (cx.caller.pid, &cx.as_user(&handle.who));
        if let Some(locks) = self.locks_of(id) {
            if locks.is_exclusive(owner) && lock.kind != LockKind::Exclusive {
                self.send_mapped_pages(cx, &handle)?;
            }
            if lock.kind == LockKind::Unlock || locks.must_yield(owner, lock) {
                locks.unlock(cx, owner, &Lock { kind: LockKind::Unlock, ..*lock })?;
            }
        }
        if lock.kind == LockKind::Unlock {
            return Ok(());
        }
        let turns = self.services.names.turns();
        if owner.is_flock() {
            turns.note_flock(id.inode.id);
        }
        match self.locker(&handle).lock(cx, owner, lock, wait, || turns.hold(pid))? {
            Some((turn, descriptor)) => {
                self.catch_up(cx, turn, &handle, &descriptor)?;
                if turns.begin_beside(id.inode.id) {
                    self.inodes.notifier.flush();
                }
            }
            None if cx.stale_ok => repeat_later(
                self.services.clone(),
                self.inodes.clone(),
                Arc::downgrade(&handle),
                owner,
            ),
            None => {}
        }
        Ok(())
    }

    /// What `close` does.
    pub fn flush(&self, cx: &Context, id: HandleId, owner: Owner) -> Result<()> {
        let handle = self.opener.handle(id)?;
        let unsent = handle.unsent();
        let flushed = handle
            .writer()
            .map_or(Ok(()), |writer| self.services.changes.flush(cx, id.inode.id, writer));
        match flushed {
            Err(Error::WouldBlock) => return flushed,
            Err(_) => {}
            Ok(()) => handle.note_sent(unsent),
        }
        self.locks_of(id).map_or(Ok(()), |locks| locks.unlock(cx, owner, &EVERYTHING)).and(flushed)
    }

    /// Whoever takes a lock sees all that was written under it before.
    fn catch_up(
        &self,
        cx: &Context,
        turn: Turn<'_>,
        handle: &Handle,
        descriptor: &OriginFile,
    ) -> Result<()> {
        let id = handle.inode.id;
        let _ = turn.settle(cx);
        handle.file.keep_own_writes(cx);
        let before = handle.file.facts().generation;
        match descriptor.stat(cx, Freshness::Forced) {
            Ok(seen) => drop(self.services.names.intake().of_node(cx, id, &seen)),
            Err(Error::Os(Errno::ENOENT | Errno::ESTALE)) => {}
            Err(error) => return Err(error),
        }
        handle.file.prove(cx, true)?;
        if let Route::Passthrough(backing) = &handle.route {
            backing.catch_up(cx, &handle.file)?;
        }
        let now = handle.file.facts().generation;
        // Dropping pages writes mapped ones back first, and those writes need the turn.
        drop(turn);
        if self.inodes.with_pages(id, |pages| pages.replace(now)) != Some(Some(now))
            || now != before
        {
            self.inodes.drop_pages(id);
            // An invalidation that came later could cross the reply that gives the kernel the new size.
            self.inodes.notifier.flush();
        }
        Ok(())
    }

    /// Whoever takes the lock next must find what was stored through a shared mapping.
    fn send_mapped_pages(&self, cx: &Context, handle: &Handle) -> Result<()> {
        let shares_locks =
            self.services.origin.capabilities().locking != origin::Locking::ClientOnly;
        let due =
            self.inodes.peek(handle.inode.id, |_, state| shares_locks && state.may_be_mapped());
        if due == Some(true) {
            cx.need(Reach::Origin)?;
            self.inodes.drop_pages(handle.inode.id);
        }
        Ok(())
    }
}
