//! Keeps the entries in order of last use.
//!
//! A hit only notes its slot. The notes are applied in batches, and always before the order is
//! read or changed, so it stays exact. Relinking many slots in a row lets their cache misses
//! overlap, where one at a time would stall each lookup.

use super::rings::Rings;
use super::slots::{Id, NONE};

const BATCH: usize = 64;

pub(super) struct Recency {
    order: Rings,
    oldest: Id,
    /// Slots used since `order` was last brought up to date, oldest first.
    used: Vec<Id>,
}

impl Recency {
    pub fn new(capacity: usize) -> Self {
        Recency { order: Rings::new(capacity), oldest: NONE, used: Vec::with_capacity(BATCH) }
    }

    #[inline]
    pub fn touch(&mut self, id: Id) {
        self.used.push(id);
        if self.used.len() == BATCH {
            self.catch_up();
        }
    }

    pub fn add(&mut self, id: Id) {
        self.catch_up();
        self.order.push_last(&mut self.oldest, id);
    }

    pub fn remove(&mut self, id: Id) {
        self.catch_up();
        self.order.unlink(&mut self.oldest, id);
    }

    pub fn oldest(&mut self) -> Id {
        self.catch_up();
        self.oldest
    }

    pub fn purge(&mut self) {
        self.used.clear();
        self.oldest = NONE;
    }

    fn catch_up(&mut self) {
        self.order.move_last(&mut self.oldest, &self.used);
        self.used.clear();
    }
}
