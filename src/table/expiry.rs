//! Groups entries by when they expire, so that scavenging never looks at a live one.
//!
//! A group spans at most a 64th of its members' lifetime. That holds the number of live groups
//! to about 128 for each doubling of the lifetime, however many entries there are.

use super::Tick;
use super::rings::Rings;
use super::slots::{Id, NONE};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// The width of an entry's group, as a power of two of nanoseconds.
#[derive(Clone, Copy)]
pub(super) struct Grain(u8);

impl Grain {
    pub fn new(expires: Tick, now: Tick) -> Grain {
        let lifetime: u64 = expires.0.saturating_sub(now.0);
        Grain((lifetime / 64).max(1).ilog2() as u8)
    }

    fn group_end(self, expires: Tick) -> Tick {
        Tick(expires.0 | ((1 << self.0) - 1))
    }
}

struct Group {
    first: Id,
    /// No member outlives this.
    latest: Tick,
}

pub(super) struct Expiry {
    groups: BTreeMap<Tick, Group>,
    members: Rings,
}

impl Expiry {
    pub fn new(capacity: usize) -> Self {
        Expiry { groups: BTreeMap::new(), members: Rings::new(capacity) }
    }

    pub fn add(&mut self, id: Id, expires: Tick, grain: Grain) {
        if expires == Tick::NEVER {
            return;
        }
        let empty: Group = Group { first: NONE, latest: expires };
        let group: &mut Group = self.groups.entry(grain.group_end(expires)).or_insert(empty);
        group.latest = group.latest.max(expires);
        self.members.push_last(&mut group.first, id);
    }

    pub fn remove(&mut self, id: Id, expires: Tick, grain: Grain) {
        if expires != Tick::NEVER
            && let Entry::Occupied(mut group) = self.groups.entry(grain.group_end(expires))
        {
            self.members.unlink(&mut group.get_mut().first, id);
            if group.get().first == NONE {
                group.remove();
            }
        }
    }

    /// A member of the earliest group, if all of that group has expired.
    pub fn next_expired(&self, now: Tick) -> Option<Id> {
        let (_, group) = self.groups.first_key_value()?;
        (group.latest <= now).then_some(group.first)
    }

    pub fn purge(&mut self) {
        self.groups.clear();
    }
}
