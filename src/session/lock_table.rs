//! The byte-range locks that local programs hold on one file.

use std::ops::Range;

use crate::origin::{Lock, LockKind};

/// The kernel's name for a process (`fcntl`) or for an open file (`flock`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Owner {
    Fcntl(u64),
    Flock(u64),
}

impl Owner {
    pub fn is_flock(self) -> bool {
        matches!(self, Owner::Flock(_))
    }

    pub fn number(self) -> u64 {
        let (Owner::Fcntl(number) | Owner::Flock(number)) = self;
        number
    }
}

#[derive(Default)]
pub(super) struct LockTable(Vec<(Owner, Lock)>);

impl LockTable {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn held_by(&self, owner: Owner) -> Vec<Lock> {
        self.0.iter().filter(|(holder, _)| *holder == owner).map(|(_, lock)| *lock).collect()
    }

    /// With `flock_apart`, the two kinds of owner do not see each other.
    pub fn conflict(
        &self,
        owner: Owner,
        wanted: &Lock,
        flock_apart: bool,
    ) -> Option<(Owner, Lock)> {
        let clashes = |held: &Lock| {
            held.overlaps(wanted)
                && (held.kind == LockKind::Exclusive || wanted.kind == LockKind::Exclusive)
        };
        self.0
            .iter()
            .find(|(holder, held)| {
                let meets = !flock_apart || holder.is_flock() == owner.is_flock();
                meets && *holder != owner && wanted.kind != LockKind::Unlock && clashes(held)
            })
            .copied()
    }

    /// Whether an exclusive lock stands for all of the file while these bytes are written. One that covers
    /// them and not the rest leaves the rest to others.
    pub fn excludes_all(&self, written: Range<u64>) -> bool {
        let bytes = Lock {
            kind: LockKind::Exclusive,
            first: written.start,
            last: written.end.saturating_sub(1),
            pid: 0,
        };
        let exclusive =
            || self.0.iter().map(|(_, held)| held).filter(|held| held.kind == LockKind::Exclusive);
        exclusive().any(Lock::is_whole)
            || exclusive().next().is_some() && !exclusive().any(|held| held.overlaps(&bytes))
    }

    /// [`LockTable::apply`] for mandatory locks, which pile up, and go only whole.
    pub fn stack(&mut self, owner: Owner, new: Lock) {
        if new.kind != LockKind::Unlock {
            return self.0.push((owner, new));
        }
        self.0.retain(|(holder, held)| {
            *holder != owner || held.first < new.first || held.last > new.last
        });
    }

    /// Replaces whatever the owner holds in the range. Neighbours of the same kind merge.
    pub fn apply(&mut self, owner: Owner, mut new: Lock) {
        let mut kept: Vec<(Owner, Lock)> = Vec::new();
        for (holder, held) in std::mem::take(&mut self.0) {
            if holder != owner
                || held.first > new.last.saturating_add(1)
                || new.first > held.last.saturating_add(1)
            {
                kept.push((holder, held));
            } else if held.kind == new.kind {
                (new.first, new.last) = (new.first.min(held.first), new.last.max(held.last));
            } else {
                kept.extend(
                    (held.first < new.first).then(|| (owner, Lock { last: new.first - 1, ..held })),
                );
                kept.extend(
                    (held.last > new.last).then(|| (owner, Lock { first: new.last + 1, ..held })),
                );
            }
        }
        kept.extend((new.kind != LockKind::Unlock).then_some((owner, new)));
        self.0 = kept;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_agrees_with_a_lock_for_each_byte() {
        let mut rng = fastrand::Rng::with_seed(5);
        let (mut table, mut model) = (LockTable::default(), [[LockKind::Unlock; 24]; 3]);
        for _ in 0..5000 {
            let (owner, first) = (rng.usize(..3), rng.usize(..24));
            let last = rng.usize(first..(first + 6).min(24));
            let kind = [LockKind::Shared, LockKind::Exclusive, LockKind::Unlock][rng.usize(..3)];
            let lock = Lock { kind, first: first as u64, last: last as u64, pid: 1 };
            let mut others = (0..3)
                .filter(|other| *other != owner)
                .flat_map(|other| &model[other][first..=last]);
            let clash = others.any(|held| match kind {
                LockKind::Shared => *held == LockKind::Exclusive,
                LockKind::Exclusive => *held != LockKind::Unlock,
                LockKind::Unlock => false,
            });
            assert_eq!(table.conflict(Owner::Fcntl(owner as u64), &lock, false).is_some(), clash);
            if !clash {
                table.apply(Owner::Fcntl(owner as u64), lock);
                model[owner][first..=last].fill(kind);
            }
            let runs =
                model[owner].chunk_by(|a, b| a == b).filter(|run| run[0] != LockKind::Unlock);
            assert_eq!(table.held_by(Owner::Fcntl(owner as u64)).len(), runs.count());
        }
    }
}
