//! `flock` and `fcntl` locks. They are decided here among local programs, and repeated on the origin,
//! through one descriptor for each owner, for other machines to see.

pub(crate) use super::lock_table::Owner;

use super::change::Turn;
use super::file::FileRef;
use super::lock_table::LockTable;
use super::write::Writer;
use super::{Fs, Handle, Inode};
use crate::error::{Error, Result, STALE};
use crate::origin::{Context, Freshness, Kind, Lock, LockKind, OriginFile, Reach};
use crate::table::Tick;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::time::Duration;

/// A lock held elsewhere is asked for again after a pause that grows within these bounds.
const RETRY: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(100));
const EVERYTHING: Lock = Lock { kind: LockKind::Unlock, first: 0, last: i64::MAX as u64, pid: 0 };
/// Fetching a file of this size again costs more than waiting for the origin's clock to tick.
const WORTH_A_TICK: (u64, Duration) = (1 << 20, Duration::from_millis(50));

#[derive(Default)]
pub(super) struct Locks {
    table: LockTable,
    holders: FxHashMap<Owner, Holder>,
    /// Closed handles whose locks have not been dropped yet.
    releasing: u32,
    /// The file's `edits` when locks were last dropped.
    edits_seen: u64,
    /// A lock has been asked for since the file was opened.
    pub wanted: bool,
}

#[derive(Clone)]
struct Holder {
    /// `None` for a shared lock taken during an outage.
    file: Option<Arc<OriginFile>>,
    /// The handle that it last locked through.
    handle: u64,
}

impl Locks {
    pub fn any(&self) -> bool {
        !self.table.is_empty()
    }
}

/// Whom each blocked owner waits for, across all files.
#[derive(Default)]
pub(super) struct Waits(Mutex<FxHashMap<Owner, Owner>>);

impl Waits {
    /// Fails if that would close a circle.
    fn enter(&self, owner: Owner, blocker: Owner) -> Result<()> {
        let mut waits = self.0.lock();
        if std::iter::successors(Some(blocker), |next| waits.get(next).copied())
            .take(waits.len() + 1)
            .any(|next| next == owner)
        {
            return Err(Errno::EDEADLK.into());
        }
        waits.insert(owner, blocker);
        Ok(())
    }
}

fn is_read_only(file: &OriginFile) -> bool {
    file.flags() & OFlag::O_ACCMODE == OFlag::O_RDONLY
}

impl Fs {
    /// The lock that stands in the way of `lock`.
    pub fn test_lock(
        &self,
        cx: &Context,
        handle: &Handle,
        owner: Owner,
        lock: &Lock,
    ) -> Result<Option<Lock>> {
        let mut state = handle.file.state.lock();
        while state.locks.releasing > 0 {
            cx.wait(&handle.file.wake, &mut state)?;
        }
        let local: Option<Lock> = state.locks.table.conflict(owner, lock).map(|(_, held)| held);
        let own: Option<Arc<OriginFile>> =
            state.locks.holders.get(&owner).and_then(|holder| holder.file.clone());
        drop(state);
        if local.is_some() || cx.stale_ok {
            return Ok(local);
        }
        let cx: &Context = &cx.as_user(&handle.who);
        cx.need(Reach::Origin)?;
        let asker: Arc<OriginFile> =
            own.or_else(|| handle.file.on_origin()).map_or_else(|| handle.file.source(cx), Ok)?;
        self.unless_lockless(asker.conflict(cx, lock))
    }

    /// Where the origin has no locks, ours alone decide.
    fn unless_lockless<T: Default>(&self, result: Result<T>) -> Result<T> {
        match result {
            Err(Error::Os(Errno::ENOSYS | Errno::EOPNOTSUPP)) => Ok(T::default()),
            Err(Error::Os(Errno::ENOLCK)) if self.origin.kind() != Kind::Nfs => Ok(T::default()),
            result => result,
        }
    }

    pub fn lock(
        &self,
        cx: &Context,
        handle: &Handle,
        owner: Owner,
        lock: &Lock,
        wait: bool,
    ) -> Result<()> {
        let (file, cx) = (&handle.file, &cx.as_user(&handle.who));
        if lock.kind == LockKind::Unlock {
            self.send_mapped_pages(cx, handle, owner)?;
            return self.unlock(cx, file, owner, lock);
        }
        cx.need(Reach::Origin)?;
        file.state.lock().locks.wanted = true;
        let mut pause: Duration = RETRY.0;
        loop {
            self.await_local(cx, file, owner, lock, wait)?;
            let turn: Turn = self.take_turn(cx, file.id)?;
            if file.state.lock().locks.table.conflict(owner, lock).is_some() {
                continue;
            }
            let on_origin: Option<Arc<OriginFile>> = match (!cx.stale_ok)
                .then(|| self.lock_on_origin(cx, handle, owner, lock))
                .transpose()
            {
                Err(Error::Os(Errno::EAGAIN)) if wait => {
                    drop(turn);
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(RETRY.1);
                    continue;
                }
                // No other machine can want the locks of a removed file, and sshfs has none.
                Err(STALE) if self.was_removed(file.id) || self.origin.kind() == Kind::Fuse => None,
                outcome => outcome?,
            };
            let mut state = file.state.lock();
            state.locks.table.apply(owner, *lock);
            let holder: &mut Holder =
                state.locks.holders.entry(owner).or_insert(Holder { file: None, handle: 0 });
            *holder =
                Holder { file: on_origin.clone().or(holder.file.take()), handle: handle.number };
            drop(state);
            file.wake.notify_all();
            return on_origin
                .map_or(Ok(()), |on_origin| self.catch_up(cx, turn, handle, &on_origin));
        }
    }

    fn await_local(
        &self,
        cx: &Context,
        file: &FileRef,
        owner: Owner,
        lock: &Lock,
        wait: bool,
    ) -> Result<()> {
        let mut state = file.state.lock();
        loop {
            match state.locks.table.conflict(owner, lock) {
                _ if state.locks.releasing > 0 => cx.wait(&file.wake, &mut state)?,
                None => return Ok(()),
                Some(_) if !wait => return Err(Errno::EAGAIN.into()),
                Some((blocker, _)) => {
                    self.lock_waits.enter(owner, blocker)?;
                    let waited: Result<()> = cx.wait(&file.wake, &mut state);
                    self.lock_waits.0.lock().remove(&owner);
                    waited?;
                }
            }
        }
    }

    fn lock_on_origin(
        &self,
        cx: &Context,
        handle: &Handle,
        owner: Owner,
        lock: &Lock,
    ) -> Result<Arc<OriginFile>> {
        let state = handle.file.state.lock();
        let (had, held) = (
            state.locks.holders.get(&owner).and_then(|holder| holder.file.clone()),
            state.locks.table.held_by(owner),
        );
        drop(state);
        let exclusive: bool = lock.kind == LockKind::Exclusive;
        let file: Arc<OriginFile> = match had {
            Some(file) if !(exclusive && is_read_only(&file)) => file,
            had => {
                let file: Arc<OriginFile> = Arc::new(self.open_to_lock(cx, handle, exclusive)?);
                // The owner has held only shared locks so far, so the two descriptors do not clash.
                held.iter().try_for_each(|held| {
                    self.unless_lockless(file.lock(cx, &Lock { kind: LockKind::Shared, ..*held }))
                })?;
                if let Some(had) = had {
                    let _ = had.lock(cx, &EVERYTHING);
                    handle
                        .file
                        .state
                        .lock()
                        .locks
                        .holders
                        .entry(owner)
                        .and_modify(|holder| holder.file = Some(file.clone()));
                }
                file
            }
        };
        let taken: Result<()> = if exclusive && is_read_only(&file) {
            // flock needs no right to write, but a byte-range lock does.
            file.lock(cx, &Lock { kind: LockKind::Shared, ..*lock })
                .and_then(|()| file.lock_whole(cx, true))
        } else {
            file.lock(cx, lock)
        };
        self.unless_lockless(taken.map_err(|error| {
            if error == Error::Os(Errno::EACCES) { Errno::EAGAIN.into() } else { error }
        }))?;
        Ok(file)
    }

    fn open_to_lock(&self, cx: &Context, handle: &Handle, exclusive: bool) -> Result<OriginFile> {
        let open = |flags: OFlag| match handle.file.on_origin() {
            _ if let Some(writer) = &handle.writer
                && writer.file.flags().contains(flags)
                && flags != OFlag::O_RDONLY =>
            {
                writer.file.twin(cx, flags)
            }
            Some(open) => open.reopen(cx, flags),
            None => handle.file.open_on_origin(cx, flags).map(|(file, _)| file),
        };
        let own: OFlag = handle.writer.as_ref().map_or(OFlag::O_RDONLY, |writer| {
            writer.file.flags() & (OFlag::O_ACCMODE | OFlag::O_APPEND)
        });
        if !exclusive && own == OFlag::O_RDONLY {
            return open(own);
        }
        let refused = |error: &Error| {
            matches!(
                error,
                Error::Os(
                    Errno::EACCES | Errno::EPERM | Errno::EROFS | Errno::ETXTBSY | Errno::ESTALE
                )
            )
        };
        [OFlag::O_RDWR, own]
            .into_iter()
            .map(open)
            .find(|opened| !opened.as_ref().is_err_and(refused))
            .unwrap_or_else(|| open(OFlag::O_RDONLY))
    }

    /// Whoever takes a lock sees all that was written under it before.
    fn catch_up(
        &self,
        cx: &Context,
        turn: Turn,
        handle: &Handle,
        on_origin: &OriginFile,
    ) -> Result<()> {
        let id = handle.inode.id;
        let _ = turn.settle(cx);
        let before: u16 = handle.file.current()?.0.content;
        match on_origin.stat(cx, Freshness::Forced) {
            Ok(seen) if self.has_successor(cx, id, &seen) => None,
            Ok(seen) => self.meta.with(|tree| {
                tree.node(id)
                    .is_ok_and(|node| node.has_name() || seen.attr.inode != 0)
                    .then(|| tree.observe(id, &seen))
            }),
            Err(Error::Os(Errno::ENOENT | Errno::ESTALE)) => None,
            Err(error) => return Err(error),
        };
        turn.update_backing(cx, handle.inode.view)?;
        let changed: bool = handle.file.current()?.0.content != before;
        // Dropping pages writes mapped ones back first, and those writes need the turn.
        drop(turn);
        let (view, stale) = self.meta.with(|tree| {
            tree.node_mut(id).map(|node| (node.view, std::mem::take(&mut node.kernel_stale)))
        })?;
        if let Some(kernel) = self.kernel.get().filter(|_| changed || stale) {
            kernel.forget_pages(Inode { id, view });
        }
        Ok(())
    }

    /// Stores through a shared mapping reach us only when the kernel writes them back, and dropping its
    /// pages is the one way to ask for that.
    fn send_mapped_pages(&self, cx: &Context, handle: &Handle, owner: Owner) -> Result<()> {
        let state = handle.file.state.lock();
        let can_map =
            |writer: &Arc<Writer>| writer.file.flags() & OFlag::O_ACCMODE == OFlag::O_RDWR;
        let awaited: bool = self.origin.kind() != Kind::Fuse || !state.backings.is_empty();
        let exclusive: bool =
            state.locks.table.held_by(owner).iter().any(|held| held.kind == LockKind::Exclusive);
        let due: bool = awaited && exclusive && state.writers.iter().any(can_map);
        drop(state);
        if let Some(kernel) = self.kernel.get().filter(|_| due) {
            cx.need(Reach::Origin)?;
            let id = handle.inode.id;
            kernel.forget_pages(Inode {
                id,
                view: self.meta.with(|tree| tree.node(id).map(|node| node.view))?,
            });
        }
        Ok(())
    }

    pub(super) fn unlock_all(&self, cx: &Context, file: &FileRef, owner: Owner) -> Result<()> {
        self.unlock(cx, file, owner, &EVERYTHING)
    }

    fn unlock(&self, cx: &Context, file: &FileRef, owner: Owner, lock: &Lock) -> Result<()> {
        if !file.state.lock().locks.holders.contains_key(&owner) {
            return Ok(());
        }
        cx.need(Reach::Origin)?;
        // A lock must go even if its holder has been killed meanwhile.
        let cx: &Context = &Context { abandoned: None, ..cx.clone() };
        let turn: Turn = self.take_turn(cx, file.id)?;
        self.publish_writes(cx, &turn);
        let on_origin: Option<Arc<OriginFile>> =
            file.state.lock().locks.holders.get(&owner).and_then(|holder| holder.file.clone());
        let result: Result<()> = on_origin.map_or(Ok(()), |on_origin| {
            if is_read_only(&on_origin)
                && file
                    .state
                    .lock()
                    .locks
                    .table
                    .held_by(owner)
                    .iter()
                    .any(|held| held.kind == LockKind::Exclusive)
            {
                let _ = on_origin.lock_whole(cx, false);
            }
            self.unless_lockless(on_origin.lock(cx, lock))
        });
        let mut state = file.state.lock();
        state.locks.table.apply(owner, *lock);
        if state.locks.table.held_by(owner).is_empty() {
            state.locks.holders.remove(&owner);
        }
        drop(state);
        file.wake.notify_all();
        result
    }

    /// The next holder must find our writes, and we must be able to tell its writes from ours.
    fn publish_writes(&self, cx: &Context, turn: &Turn) {
        let (file, edits) = (&turn.file, turn.file.edits.load(std::sync::atomic::Ordering::SeqCst));
        let mut state = file.state.lock();
        if std::mem::replace(&mut state.locks.edits_seen, edits) == edits {
            return;
        }
        let writers = state.writers.clone();
        drop(state);
        writers.iter().for_each(|writer| turn.flush(cx, writer));
        let _ = turn.settle(cx);
        if self.origin.kind() == Kind::Fuse {
            return;
        }
        let wait: Result<Duration> = self.meta.with(|tree| {
            let node = tree.node_mut(file.id)?;
            let left: Duration =
                node.attr.clock_step().saturating_sub(Tick::now().since(node.changed));
            let waits: bool = node.attr.size >= WORTH_A_TICK.0 && left <= WORTH_A_TICK.1;
            node.racy |= !waits && !left.is_zero();
            Ok(if waits { left } else { Duration::ZERO })
        });
        std::thread::sleep(wait.unwrap_or_default());
    }

    /// Drops the locks that were taken through a handle that is now closed.
    pub(super) fn release_locks(&self, handle: &Handle) {
        let mut state = handle.file.state.lock();
        let owners: Vec<Owner> = state
            .locks
            .holders
            .iter()
            .filter(|(_, holder)| holder.handle == handle.number)
            .map(|(owner, _)| *owner)
            .collect();
        if owners.is_empty() {
            return;
        }
        state.locks.releasing += 1;
        drop(state);
        let (file, cx) = (handle.file.clone(), Context::new(handle.who.clone(), Reach::Origin));
        self.spawn(move |fs| {
            owners.into_iter().for_each(|owner| _ = fs.unlock_all(&cx, &file, owner));
            file.state.lock().locks.releasing -= 1;
            file.wake.notify_all();
        });
    }
}
