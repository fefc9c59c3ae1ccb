//! Who holds which of one file's locks, and through which descriptor on the origin.

use super::lock_table::{LockTable, Owner};
use crate::changes::Guard;
use crate::content::EditCount;
use crate::control::message::TextPath;
use crate::crash_state::LockMark;
use crate::handover::state;
use crate::names::SessionHold;
use crate::origin::{Lock, LockKind, Locking, OriginFile};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// What goes with one owner's locks on the file.
#[derive(Clone)]
pub(super) struct Holder {
    /// `None` if the locks hold among local programs only, as those taken during an outage do.
    pub descriptor: Option<Arc<OriginFile>>,
    /// The number of the locker that it last locked through.
    pub locker: u64,
    pub process: u32,
    pub guard: Option<Arc<Guard>>,
    pub _mark: Option<Arc<LockMark>>,
    pub _session: Option<Arc<SessionHold>>,
}

#[derive(Default)]
pub(super) struct LockState {
    pub table: LockTable,
    pub holders: FxHashMap<Owner, Holder>,
    /// How many lockers have been made, which numbers them.
    pub lockers: u64,
    /// Closed handles whose locks have not been dropped yet.
    pub releasing: u32,
    /// The file's edits when locks were last dropped.
    pub published: EditCount,
}

impl LockState {
    pub fn descriptor_of(&self, owner: Owner) -> Option<Arc<OriginFile>> {
        self.holders.get(&owner)?.descriptor.clone()
    }

    /// What an unlock frees on the origin. The locks of others who share the descriptor must stay.
    pub fn ranges_to_release(&self, owner: Owner, unlock: &Lock) -> Vec<Lock> {
        let own = self.descriptor_of(owner);
        let shares = |other: &Owner| {
            *other != owner
                && !other.is_flock()
                && self
                    .descriptor_of(*other)
                    .zip(own.as_ref())
                    .is_some_and(|(one, own)| Arc::ptr_eq(&one, own))
        };
        let mut free = LockTable::default();
        free.apply(owner, Lock { kind: LockKind::Shared, ..*unlock });
        for theirs in
            self.holders.keys().copied().filter(shares).flat_map(|other| self.table.held_by(other))
        {
            free.apply(owner, Lock { kind: LockKind::Unlock, ..theirs });
        }
        free.held_by(owner)
            .into_iter()
            .map(|range| Lock { kind: LockKind::Unlock, ..range })
            .collect()
    }

    pub fn enter(&mut self, owner: Owner, lock: Lock) {
        if self
            .descriptor_of(owner)
            .is_some_and(|file| file.capabilities().locking == Locking::Mandatory)
        {
            self.table.stack(owner, lock);
        } else {
            self.table.apply(owner, lock);
        }
    }

    pub fn is_exclusive(&self, owner: Owner) -> bool {
        self.table.held_by(owner).iter().any(|held| held.kind == LockKind::Exclusive)
    }

    /// `handle_of` gives the handle that has a locker, and `place_of` a descriptor's place among the file's.
    /// The locks of a handle that has been closed are on their way out.
    pub fn hand_over(
        &self,
        handle_of: impl Fn(u64) -> Option<u64>,
        mut place_of: impl FnMut(&Arc<OriginFile>) -> usize,
    ) -> Vec<state::Locker> {
        let describe = |(owner, holder): (&Owner, &Holder)| {
            let held = self.table.held_by(*owner).into_iter();
            let guard = |it: &Arc<Guard>| (it.folder.0, TextPath((&*it.name).into()), it.is_shared);
            Some(state::Locker {
                owner: owner.number(),
                is_flock: owner.is_flock(),
                process: holder.process,
                handle: handle_of(holder.locker)?,
                descriptor: holder.descriptor.as_ref().map(&mut place_of),
                locks: held
                    .map(|lock| (lock.kind.raw(), lock.first, lock.last, lock.pid))
                    .collect(),
                guard: holder.guard.as_ref().map(guard),
            })
        };
        self.holders.iter().filter_map(describe).collect()
    }
}
