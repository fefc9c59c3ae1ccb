//! Numbered slots in one reserved block, with a free list.

use std::ops::{Index, IndexMut};

/// The number of a slot. Links are half the size of a pointer this way.
pub(super) type Id = u32;

/// The end of a list.
pub(super) const NONE: Id = Id::MAX;

/// Address space for `count` items, which costs no memory until it is written to.
pub(super) fn reserved<T>(count: usize) -> Vec<T> {
    let mut block: Vec<T> = Vec::new();
    // If the system will not promise that much, the block grows as it fills instead.
    let _ = block.try_reserve_exact(count);
    block
}

enum Bucket<T> {
    Used(T),
    Free { next: Id },
}

pub(super) struct Slots<T> {
    block: Vec<Bucket<T>>,
    /// Slots from here on are unused, though they may still hold items from before a purge.
    fresh: Id,
    free: Id,
    len: usize,
}

impl<T> Slots<T> {
    pub fn new(capacity: usize) -> Self {
        Slots { block: reserved(capacity), fresh: 0, free: NONE, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn free_list_is_empty(&self) -> bool {
        self.free == NONE
    }

    pub fn add(&mut self, item: T) -> Id {
        self.len += 1;
        let id: Id = match self.block.get(self.free as usize) {
            Some(&Bucket::Free { next }) => std::mem::replace(&mut self.free, next),
            _ => {
                self.fresh += 1;
                self.fresh - 1
            }
        };
        match self.block.get_mut(id as usize) {
            Some(slot) => *slot = Bucket::Used(item),
            None => self.block.push(Bucket::Used(item)),
        }
        id
    }

    pub fn take(&mut self, id: Id) -> T {
        let next: Id = std::mem::replace(&mut self.free, id);
        self.len -= 1;
        match std::mem::replace(&mut self.block[id as usize], Bucket::Free { next }) {
            Bucket::Used(item) => item,
            Bucket::Free { .. } => unreachable!("a slot was freed twice"),
        }
    }

    /// Forgets every item at once. Each is dropped when its slot is used again.
    pub fn purge(&mut self) {
        (self.fresh, self.free, self.len) = (0, NONE, 0);
    }
}

impl<T> Index<Id> for Slots<T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        match &self.block[id as usize] {
            Bucket::Used(item) => item,
            Bucket::Free { .. } => unreachable!("a link leads to a free slot"),
        }
    }
}

impl<T> IndexMut<Id> for Slots<T> {
    fn index_mut(&mut self, id: Id) -> &mut T {
        match &mut self.block[id as usize] {
            Bucket::Used(item) => item,
            Bucket::Free { .. } => unreachable!("a link leads to a free slot"),
        }
    }
}
