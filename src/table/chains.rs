//! Finds slots by key: a hash index whose collisions chain.
//!
//! It grows by linear hashing, a bucket at a time. So no insert waits for a rehash, and a table
//! with few entries touches few pages, whatever its capacity.

use super::slots::{Id, NONE, Slots, reserved};
use equivalent::Equivalent;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

const BUCKETS_PER_KEY: usize = 2;

/// The low 31 bits of a key's hash. The top bit is set, which lets a slot tell used from free
/// without a tag of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct KeyHash(NonZeroU32);

impl From<u64> for KeyHash {
    #[inline]
    fn from(hash: u64) -> KeyHash {
        KeyHash(const { NonZeroU32::new(1 << 31).unwrap() } | hash as u32)
    }
}

pub(super) struct Node<K, T> {
    pub key: K,
    pub item: T,
    pub hash: KeyHash,
    next: Id,
}

pub(super) struct Chains<K, T> {
    nodes: Slots<Node<K, T>>,
    /// Never empty.
    buckets: Vec<Id>,
    /// One less than the number of buckets rounded up to a power of two.
    mask: usize,
}

impl<K, T> Chains<K, T> {
    pub fn new(capacity: usize) -> Self {
        let mut buckets: Vec<Id> = reserved(capacity * BUCKETS_PER_KEY);
        buckets.push(NONE);
        Chains { nodes: Slots::new(capacity), buckets, mask: 0 }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    pub fn free_list_is_empty(&self) -> bool {
        self.nodes.free_list_is_empty()
    }

    #[inline]
    pub fn find<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<Id> {
        let mut id: Id = self.buckets[self.bucket(hash)];
        while id != NONE {
            let node: &Node<K, T> = &self.nodes[id];
            if node.hash == hash && key.equivalent(&node.key) {
                return Some(id);
            }
            id = node.next;
        }
        None
    }

    /// The key must not be present.
    pub fn add(&mut self, hash: KeyHash, key: K, item: T) -> Id {
        while self.buckets.len() < (self.len() + 1) * BUCKETS_PER_KEY {
            self.split_bucket();
        }
        let id: Id = self.nodes.add(Node { key, item, hash, next: NONE });
        self.chain(id);
        id
    }

    pub fn take(&mut self, id: Id) -> Node<K, T> {
        let node: Node<K, T> = self.nodes.take(id);
        let bucket: usize = self.bucket(node.hash);
        let mut link: &mut Id = &mut self.buckets[bucket];
        while *link != id {
            let before: Id = *link;
            link = &mut self.nodes[before].next;
        }
        *link = node.next;
        node
    }

    pub fn purge(&mut self) {
        self.nodes.purge();
        self.buckets.clear();
        self.buckets.push(NONE);
        self.mask = 0;
    }

    #[inline]
    fn bucket(&self, hash: KeyHash) -> usize {
        let wide: usize = hash.0.get() as usize & self.mask;
        // A bucket that does not exist yet is still part of the one it will be split from.
        let unsplit: usize = wide & (self.mask >> 1);
        std::hint::select_unpredictable(wide < self.buckets.len(), wide, unsplit)
    }

    fn chain(&mut self, id: Id) {
        let bucket: usize = self.bucket(self.nodes[id].hash);
        self.nodes[id].next = std::mem::replace(&mut self.buckets[bucket], id);
    }

    fn split_bucket(&mut self) {
        let added: usize = self.buckets.len();
        self.buckets.push(NONE);
        self.mask = self.buckets.len().next_power_of_two() - 1;
        let mut id: Id = std::mem::replace(&mut self.buckets[added & (self.mask >> 1)], NONE);
        while id != NONE {
            let next: Id = self.nodes[id].next;
            self.chain(id);
            id = next;
        }
    }
}

impl<K, T> Index<Id> for Chains<K, T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.nodes[id].item
    }
}

impl<K, T> IndexMut<Id> for Chains<K, T> {
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.nodes[id].item
    }
}
