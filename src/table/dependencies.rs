//! Records which entries depend on which keys.
//!
//! Each dependency is an edge in two lists: that of the key, to find what an invalidation
//! reaches, and that of the entry, to take its edges along when it goes.

use super::chains::{Chains, KeyHash};
use super::rings::Rings;
use super::slots::{Id, NONE, Slots};
use equivalent::Equivalent;

struct Edge {
    entry: Id,
    key: Id,
    next_of_entry: Id,
}

pub(super) struct Dependencies<K> {
    /// The first edge of each key that has any.
    keys: Chains<K, Id>,
    edges: Slots<Edge>,
    edges_of_key: Rings,
}

impl<K: Eq + Clone> Dependencies<K> {
    pub fn new(capacity: usize) -> Self {
        Dependencies {
            keys: Chains::new(capacity),
            edges: Slots::new(capacity),
            edges_of_key: Rings::new(capacity),
        }
    }

    /// Makes `entry`, whose list of edges starts at `first_edge`, depend on a key.
    pub fn add(&mut self, entry: Id, first_edge: &mut Id, hash: KeyHash, on: &K) {
        let key: Id = match self.keys.find(hash, on) {
            Some(key) => key,
            None => self.keys.add(hash, on.clone(), NONE),
        };
        *first_edge = self.edges.add(Edge { entry, key, next_of_entry: *first_edge });
        self.edges_of_key.push_last(&mut self.keys[key], *first_edge);
    }

    /// Drops all edges of one entry.
    pub fn remove(&mut self, first_edge: Id) {
        let mut id: Id = first_edge;
        while id != NONE {
            let edge: Edge = self.edges.take(id);
            self.edges_of_key.unlink(&mut self.keys[edge.key], id);
            if self.keys[edge.key] == NONE {
                self.keys.take(edge.key);
            }
            id = edge.next_of_entry;
        }
    }

    pub fn any_dependent<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, on: &Q) -> Option<Id> {
        let key: Id = self.keys.find(hash, on)?;
        Some(self.edges[self.keys[key]].entry)
    }

    pub fn purge(&mut self) {
        self.keys.purge();
        self.edges.purge();
    }

    /// How many keys and edges are held.
    #[cfg(test)]
    pub fn size(&self) -> (usize, usize) {
        (self.keys.len(), self.edges.len())
    }
}
