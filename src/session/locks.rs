//! `flock` and `fcntl` locks. They are decided here among local programs, and repeated on the origin for
//! other machines to see.
//!
//! An owner's locks go through the descriptor that it writes through, so that the origin's rules for
//! lost and mandatory locks apply to its writes. Where that will not do, it gets one of its own.

use super::lock_state::{Holder, LockState};
use super::lock_table::Owner;
use super::origin_locks::{self, unless_lockless};
use crate::call::{Context, Process, Reach, Who};
use crate::changes::{Changes, Guard, Turn, Writer};
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::crash_state::Slot;
use crate::error::{Error, Result, STALE};
use crate::handover::state;
use crate::names::SessionHold;
use crate::origin::{Lock, LockKind, Locking, Origin, OriginFile};
use crate::work::{Runtime, Signal};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::cell::LazyCell;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A lock held elsewhere is asked for again after a pause that grows within these bounds.
const RETRY: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(100));
pub(super) const EVERYTHING: Lock =
    Lock { kind: LockKind::Unlock, first: 0, last: i64::MAX as u64, pid: 0 };
/// Fetching a file of this size again costs more than waiting for the origin's clock to tick.
const WORTH_A_TICK: (u64, Duration) = (1 << 20, Duration::from_millis(50));

struct Shared {
    runtime: Runtime,
    origin: Origin,
    changes: Arc<Changes>,
    /// Whom each blocked owner waits for, across all files.
    waits: Mutex<FxHashMap<Owner, Owner>>,
}

/// The locks of all files.
pub(super) struct Locks {
    shared: Arc<Shared>,
    files: Mutex<FxHashMap<NodeId, Weak<FileLocks>>>,
}

/// The locks of one file.
pub(super) struct FileLocks {
    shared: Arc<Shared>,
    file: OpenFile,
    state: Mutex<LockState>,
    changed: Signal,
}

/// A handle's means to lock. When it is dropped, the locks go that were taken through it.
pub(super) struct Locker {
    pub locks: Arc<FileLocks>,
    pub number: u64,
    who: Who,
    writer: Option<Arc<Writer>>,
    slot: Option<Arc<Slot>>,
}

impl Locks {
    pub fn new(runtime: Runtime, origin: Origin, changes: Arc<Changes>) -> Locks {
        let shared = Arc::new(Shared { runtime, origin, changes, waits: Mutex::default() });
        Locks { shared, files: Mutex::default() }
    }

    pub fn locker(
        &self,
        file: &OpenFile,
        who: &Who,
        writer: Option<&Arc<Writer>>,
        slot: Option<&Arc<Slot>>,
    ) -> Locker {
        let mut files = self.files.lock();
        let locks = files.get(&file.id()).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (shared, changed) = (self.shared.clone(), self.shared.runtime.signal());
            let locks = Arc::new(FileLocks {
                shared,
                file: file.clone(),
                state: Mutex::default(),
                changed,
            });
            files.retain(|_, locks| locks.strong_count() > 0);
            files.insert(file.id(), Arc::downgrade(&locks));
            locks
        });
        drop(files);
        let mut state = locks.state.lock();
        state.lockers += 1;
        let number = state.lockers;
        drop(state);
        Locker { locks, number, who: who.clone(), writer: writer.cloned(), slot: slot.cloned() }
    }
}

impl Shared {
    /// Notes that `owner` waits for `blocker`. Fails if that would be a deadlock.
    fn wait_for(&self, owner: Owner, blocker: Owner) -> Result<()> {
        let mut waits = self.waits.lock();
        let chain = std::iter::successors(Some(blocker), |next| waits.get(next).copied());
        if chain.take(waits.len() + 1).any(|next| next == owner) {
            return Err(Errno::EDEADLK.into());
        }
        waits.insert(owner, blocker);
        Ok(())
    }
}

impl FileLocks {
    pub fn any(&self) -> bool {
        !self.state.lock().table.is_empty()
    }

    fn conflict(&self, state: &LockState, owner: Owner, lock: &Lock) -> Option<(Owner, Lock)> {
        state.table.conflict(owner, lock, self.shared.origin.capabilities().flock_apart)
    }

    /// Whether the owner has locks that only local programs see.
    pub fn is_local_only(&self, owner: Owner) -> bool {
        self.state.lock().holders.get(&owner).is_some_and(|holder| holder.descriptor.is_none())
    }

    /// See [`LockTable::excludes_all`](super::lock_table::LockTable::excludes_all).
    pub fn excludes_all(&self, written: Range<u64>) -> bool {
        self.state.lock().table.excludes_all(written)
    }

    /// Whether the owner's `flock` must go before it gets this one, as on a local disk.
    pub fn must_yield(&self, owner: Owner, lock: &Lock) -> bool {
        owner.is_flock()
            && self.shared.origin.capabilities().flock_apart
            && self.state.lock().table.held_by(owner).iter().any(|held| held.kind != lock.kind)
    }

    pub fn is_exclusive(&self, owner: Owner) -> bool {
        self.state.lock().is_exclusive(owner)
    }

    pub fn hand_over(
        &self,
        handle_of: impl Fn(u64) -> Option<u64>,
        place_of: impl FnMut(&Arc<OriginFile>) -> usize,
    ) -> Vec<state::Locker> {
        self.state.lock().hand_over(handle_of, place_of)
    }

    /// The descriptor that holds the locks which were taken through `locker`, or else by the process
    /// of the thread `pid`, unless that is `own` or the origin does not connect locks with I/O.
    pub fn descriptor_for_io(
        &self,
        locker: Option<&Locker>,
        own: Option<&Arc<OriginFile>>,
        pid: u32,
    ) -> Option<Arc<OriginFile>> {
        let holders: Vec<_> = self.state.lock().holders.values().cloned().collect();
        let with = |locking| {
            holders.iter().filter(move |holder| {
                holder
                    .descriptor
                    .as_ref()
                    .is_some_and(|file| file.capabilities().locking == locking)
            })
        };
        let is_own = |holder: &Holder| {
            holder.descriptor.as_ref().zip(own).is_some_and(|(held, own)| Arc::ptr_eq(held, own))
        };
        let by_handle =
            |holder: &&Holder| locker.is_some_and(|locker| locker.number == holder.locker);
        let process = LazyCell::new(|| (pid != 0).then(|| Process::read(pid).id()).flatten());
        let by_process = |holder: &&Holder| {
            holders.len() == 1 && is_own(holder) || Some(holder.process) == *process
        };
        // NFS ties a lock to its process, and SMB to its open file.
        let holder = with(Locking::Shared)
            .find(by_process)
            .or_else(|| with(Locking::Shared).chain(with(Locking::Mandatory)).find(by_handle))?;
        holder.descriptor.clone().filter(|_| !is_own(holder))
    }

    /// No other machine can want the locks of a removed file, or see those of some origins.
    fn are_local(&self) -> bool {
        self.file.facts().was_removed()
            || self.shared.origin.capabilities().locking == Locking::ClientOnly
    }

    fn await_local(&self, cx: &Context, owner: Owner, lock: &Lock, wait: bool) -> Result<()> {
        let mut state = self.state.lock();
        loop {
            match self.conflict(&state, owner, lock) {
                _ if state.releasing > 0 => cx.wait(&self.changed, &mut state)?,
                None => return Ok(()),
                Some(_) if !wait => return Err(Errno::EAGAIN.into()),
                Some((blocker, _)) => {
                    // The kernel looks for no deadlock among `flock`s.
                    if !owner.is_flock() || !self.shared.origin.capabilities().flock_apart {
                        self.shared.wait_for(owner, blocker)?;
                    }
                    let waited = cx.wait(&self.changed, &mut state);
                    self.shared.waits.lock().remove(&owner);
                    waited?;
                }
            }
        }
    }

    pub fn unlock(&self, cx: &Context, owner: Owner, lock: &Lock) -> Result<()> {
        if !self.state.lock().holders.contains_key(&owner) {
            return Ok(());
        }
        cx.need(Reach::Origin)?;
        // A lock must go even if its holder has been killed meanwhile.
        let cx = &Context { fate: None, ..cx.clone() };
        let turn = self.shared.changes.turn(cx, &self.file)?;
        self.publish_writes(cx, &turn);
        let state = self.state.lock();
        let (descriptor, held) = (state.descriptor_of(owner), state.table.held_by(owner));
        let ranges =
            if owner.is_flock() { vec![*lock] } else { state.ranges_to_release(owner, lock) };
        drop(state);
        let release = |file: Arc<OriginFile>| {
            ranges
                .iter()
                .try_for_each(|range| origin_locks::release(cx, &file, (owner, range), &held))
        };
        let result = descriptor.map_or(Ok(()), release);
        let mut state = self.state.lock();
        state.enter(owner, *lock);
        if state.table.held_by(owner).is_empty() {
            state.holders.remove(&owner);
        }
        self.changed.raise();
        result
    }

    /// The next holder must find our writes, and we must be able to tell its writes from ours.
    fn publish_writes(&self, cx: &Context, turn: &Turn<'_>) {
        let (Shared { runtime, origin, .. }, edits) = (&*self.shared, self.file.edits());
        if std::mem::replace(&mut self.state.lock().published, edits) == edits {
            return;
        }
        turn.flush_all(cx);
        let _ = turn.settle(cx);
        self.file.keep_own_writes(cx);
        let facts = self.file.facts();
        let left = facts.attr.clock_step().saturating_sub(runtime.now().since(facts.changed));
        if left.is_zero() || origin.capabilities().locking == Locking::ClientOnly {
            return;
        }
        if facts.attr.size >= WORTH_A_TICK.0 && left <= WORTH_A_TICK.1 {
            runtime.sleep(left);
        } else {
            self.file.watch().doubt();
        }
    }
}

impl Locker {
    /// The lock that stands in the way of `lock`.
    pub fn test(&self, cx: &Context, owner: Owner, lock: &Lock) -> Result<Option<Lock>> {
        let locks = &self.locks;
        let mut state = locks.state.lock();
        while state.releasing > 0 {
            cx.wait(&locks.changed, &mut state)?;
        }
        let (local, own) = (locks.conflict(&state, owner, lock), state.descriptor_of(owner));
        drop(state);
        if local.is_some()
            || cx.stale_ok
            || locks.shared.changes.pending().is_whole(locks.file.id())
        {
            return Ok(local.map(|(_, held)| held));
        }
        cx.need(Reach::Origin)?;
        // An NFS 3 server answers by the rights of whoever opened the descriptor.
        let callers = || match locks.file.any_descriptor(cx)? {
            other if other.who() != cx.who() && !locks.are_local() => {
                Ok(other.reopen(cx, OFlag::O_RDONLY).map_or(other, Arc::new))
            }
            open => Ok(open),
        };
        let own = own
            .or_else(|| Some(self.writer.as_ref()?.descriptor().clone()).filter(|it| it.is_open()));
        match own.map_or_else(callers, Ok) {
            Err(STALE) if locks.are_local() => Ok(None),
            asker => asker.and_then(|asker| unless_lockless(&asker, asker.conflict(cx, lock))),
        }
    }

    /// Takes a lock. If the origin has it too, gives the descriptor there, and the file's turn for
    /// catching up with what was written under it before.
    pub fn lock(
        &self,
        cx: &Context,
        owner: Owner,
        lock: &Lock,
        wait: bool,
        session: impl Fn() -> Option<Arc<SessionHold>>,
    ) -> Result<Option<(Turn<'_>, Arc<OriginFile>)>> {
        let FileLocks { shared, file, state, changed } = &*self.locks;
        cx.need(Reach::Origin)?;
        file.note_locking();
        let mut pause = RETRY.0;
        loop {
            self.locks.await_local(cx, owner, lock, wait)?;
            let turn = shared.changes.turn(cx, file)?;
            if self.locks.conflict(&state.lock(), owner, lock).is_some() {
                continue;
            }
            let guard = shared.changes.guard(cx, &turn, self.writer.as_deref())?;
            // With `writeback` it holds among local programs if the origin cannot be given the file.
            let is_local = cx.stale_ok
                || guard.as_ref().map_or_else(
                    || shared.changes.pending().is_whole(file.id()),
                    |it| !it.is_shared,
                );
            let descriptor = match (!is_local)
                .then(|| {
                    let held = state.lock().table.held_by(owner);
                    self.lock_on_origin(cx, owner, lock, &held)
                })
                .transpose()
            {
                Err(Error::Os(Errno::EAGAIN)) if wait => {
                    drop(turn);
                    shared.runtime.sleep(pause);
                    pause = (pause * 2).min(RETRY.1);
                    continue;
                }
                Err(Error::Os(Errno::EDEADLK)) if !wait => return Err(Errno::EACCES.into()),
                Err(STALE | Error::Os(Errno::EACCES)) if self.locks.are_local() => None,
                outcome => outcome?,
            };
            match &descriptor {
                Some(descriptor) => file.add_locker(descriptor),
                None => cx.commit()?,
            }
            let mut state = state.lock();
            let holder =
                self.holder(descriptor.clone().or(state.descriptor_of(owner)), lock.pid, guard);
            state.holders.insert(owner, Holder { _session: session(), ..holder });
            state.enter(owner, *lock);
            changed.raise();
            return Ok(descriptor.map(|descriptor| (turn, descriptor)));
        }
    }

    /// Repeats on the origin the locks that were granted without it. False if one cannot be had there.
    pub fn repeat_on_origin(&self, cx: &Context, owner: Owner) -> Result<bool> {
        let FileLocks { shared, file, state, .. } = &*self.locks;
        let _turn = shared.changes.turn(cx, file)?;
        let (held, before) = (state.lock().table.held_by(owner), file.facts().generation);
        for lock in held.iter().filter(|_| !self.locks.are_local()) {
            let descriptor = match self.lock_on_origin(cx, owner, lock, &[]) {
                Err(Error::Os(_)) => return Ok(false),
                taken => taken?,
            };
            file.add_locker(&descriptor);
            state
                .lock()
                .holders
                .entry(owner)
                .and_modify(|holder| holder.descriptor = Some(descriptor));
        }
        Ok(file.facts().generation == before)
    }

    fn holder(
        &self,
        descriptor: Option<Arc<OriginFile>>,
        process: u32,
        guard: Option<Arc<Guard>>,
    ) -> Holder {
        let mark = self.slot.as_ref().map(|slot| Arc::new(slot.note_locks()));
        Holder { descriptor, locker: self.number, process, guard, _mark: mark, _session: None }
    }

    /// Enters the locks that an earlier process has taken for `owner`.
    pub fn take_over(
        &self,
        owner: Owner,
        left: &state::Locker,
        descriptor: Option<Arc<OriginFile>>,
    ) {
        let FileLocks { shared, file, state, .. } = &*self.locks;
        file.note_locking();
        descriptor.iter().for_each(|descriptor| file.add_locker(descriptor));
        let guard = left.guard.as_ref().map(|(folder, name, is_shared)| {
            let (folder, name) = (NodeId(*folder), name.0.as_os_str().into());
            shared.changes.keep_guard(Guard { folder, name, is_shared: *is_shared })
        });
        let mut state = state.lock();
        state.holders.insert(owner, self.holder(descriptor, left.process, guard));
        for &(kind, first, last, pid) in &left.locks {
            state.enter(owner, Lock { kind: LockKind::from_raw(kind), first, last, pid });
        }
    }

    /// `held` is what the owner has there already.
    fn lock_on_origin(
        &self,
        cx: &Context,
        owner: Owner,
        lock: &Lock,
        held: &[Lock],
    ) -> Result<Arc<OriginFile>> {
        let (state, exclusive) = (&self.locks.state, lock.kind == LockKind::Exclusive);
        let had = state.lock().descriptor_of(owner);
        let own = self.writer.as_ref().map(|writer| writer.descriptor());
        let fits = if exclusive { own.is_some() } else { own.is_none_or(|own| own.can_read()) };

        // Where `flock` is a lock on a range, the descriptor must be open in the way for that.
        let capabilities = self.locks.shared.origin.capabilities();
        let any_will_do = owner.is_flock() && !fits && capabilities.locking != Locking::Shared;
        let descriptor = match had {
            Some(had) if had.can_write() || !exclusive || any_will_do => had,
            had => {
                let descriptor = match own {
                    Some(own) if any_will_do && !capabilities.flock_apart => own.clone(),
                    // It must take over shared locks, which the owner has had the right to read for.
                    Some(own) if !own.can_read() && !held.is_empty() => {
                        let flags = OFlag::O_RDWR | own.flags() & OFlag::O_APPEND;
                        Arc::new(own.reopen_within_rights(cx, flags)?)
                    }
                    _ => self.descriptor_for(cx, owner, exclusive && !any_will_do)?,
                };
                // The owner has held only shared locks so far, so the two descriptors do not clash.
                for held in held {
                    origin_locks::take(
                        cx,
                        &descriptor,
                        (owner, &Lock { kind: LockKind::Shared, ..*held }),
                        &[],
                    )?;
                }
                if let Some(had) = had {
                    cx.commit()?;
                    let _ = origin_locks::release(cx, &had, (owner, &EVERYTHING), held);
                    state
                        .lock()
                        .holders
                        .entry(owner)
                        .and_modify(|holder| holder.descriptor = Some(descriptor.clone()));
                }
                descriptor
            }
        };
        self.locks.shared.origin.admit(cx)?;
        cx.commit()?;
        origin_locks::take(cx, &descriptor, (owner, lock), held)
            .inspect_err(|_| cx.changed_nothing())?;
        Ok(descriptor)
    }

    /// The handle's own descriptor, if that is fit for the lock and no other owner locks through it.
    fn descriptor_for(
        &self,
        cx: &Context,
        owner: Owner,
        exclusive: bool,
    ) -> Result<Arc<OriginFile>> {
        let flock_apart = self.locks.shared.origin.capabilities().flock_apart;
        let is_free = |own: &&Arc<OriginFile>| {
            let state = self.locks.state.lock();
            let rivals = state
                .holders
                .iter()
                .filter(|(other, _)| !flock_apart || other.is_flock() == owner.is_flock());
            !rivals.flat_map(|(_, holder)| &holder.descriptor).any(|used| Arc::ptr_eq(used, own))
        };
        let own = self.writer.as_ref().map(|writer| writer.descriptor());
        match own
            .filter(|own| own.can_read() || exclusive || owner.is_flock() && flock_apart)
            .filter(is_free)
        {
            Some(own) => Ok(own.clone()),
            None => match (self.open_to_lock(cx, own.map(|own| &**own), exclusive)?, own) {
                // The right to write has gone since the file was opened, so two owners share the descriptor.
                (opened, Some(own)) if exclusive && !opened.can_write() => Ok(own.clone()),
                (opened, _) => Ok(Arc::new(opened)),
            },
        }
    }

    fn open_to_lock(
        &self,
        cx: &Context,
        own: Option<&OriginFile>,
        exclusive: bool,
    ) -> Result<OriginFile> {
        use Errno::{EACCES, EPERM, EROFS, ESTALE, ETXTBSY};
        let file = &self.locks.file;
        let open_as = |cx: &Context, flags: OFlag| match (own, file.descriptor()) {
            (Some(own), _) if own.flags().contains(flags) && flags != OFlag::O_RDONLY => {
                own.reopen_within_rights(cx, flags)
            }
            (_, Some(open)) => open.reopen(cx, flags),
            (_, None) => file.open_on_origin(cx, flags).map(|(file, _)| file),
        };
        let open = |flags| match flags {
            OFlag::O_RDONLY if own.is_none_or(OriginFile::can_read) => {
                file.as_holder(cx, |cx| open_as(cx, flags))
            }
            _ => open_as(cx, flags),
        };
        let as_opened =
            own.map_or(OFlag::O_RDONLY, |own| own.flags() & (OFlag::O_ACCMODE | OFlag::O_APPEND));
        if !exclusive && as_opened == OFlag::O_RDONLY {
            return open(as_opened);
        }
        let is_refusal = |opened: &Result<_>| {
            matches!(opened, Err(Error::Os(EACCES | EPERM | EROFS | ETXTBSY | ESTALE)))
        };
        let mut tries = [OFlag::O_RDWR, as_opened].into_iter().map(open);
        tries.find(|opened| !is_refusal(opened)).unwrap_or_else(|| open(OFlag::O_RDONLY))
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        let mut state = self.locks.state.lock();
        let through_this = state.holders.iter().filter(|(_, holder)| holder.locker == self.number);
        let owners: Vec<_> = through_this.map(|(owner, _)| *owner).collect();
        if owners.is_empty() {
            return;
        }
        state.releasing += 1;
        let (locks, cx) = (self.locks.clone(), Context::new(self.who.clone(), Reach::Origin));
        self.locks.shared.runtime.spawn(move || {
            owners.into_iter().for_each(|owner| _ = locks.unlock(&cx, owner, &EVERYTHING));
            locks.state.lock().releasing -= 1;
            locks.changed.raise();
        });
    }
}
