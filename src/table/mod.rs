//! A generic hash table whose entries have lifetimes and may depend on keys.
//!
//! ```
//! use nearcache::table::{Table, Tick};
//! use std::time::Duration;
//!
//! let mut sizes: Table<&str, u64> = Table::new(1000);
//! let now: Tick = Tick::now();
//! sizes.insert("notes", 12, now + Duration::from_secs(3), now);
//! sizes.insert_depending("src/lib.rs", 345, Tick::NEVER, now, &["src"]);
//!
//! assert_eq!(sizes.get(&"notes", now), Some(&12));
//! assert_eq!(sizes.get(&"notes", now + Duration::from_secs(3)), None);
//! assert_eq!(sizes.invalidate(&"src"), 1);
//! assert!(sizes.is_empty());
//! ```

mod chains;
mod dependencies;
mod expiry;
mod recency;
mod rings;
mod slots;
#[cfg(test)]
mod tests;
mod tick;

pub use equivalent::Equivalent;
pub use tick::Tick;

use chains::{Chains, KeyHash, Node};
use dependencies::Dependencies;
use expiry::{Expiry, Grain};
use foldhash::quality::RandomState;
use recency::Recency;
use slots::{Id, NONE};
use std::hash::{BuildHasher, Hash};

/// Slot numbers and bucket numbers must fit in 31 bits.
const MAX_CAPACITY: usize = 1 << 30;

/// The most entries that one scavenging pass reclaims.
const SCAVENGE_BATCH: usize = 16;

/// A table's size, and what has happened to it since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// The most entries that it holds.
    pub capacity: u64,
    /// Entries held now, counting expired ones that have not been freed yet.
    pub entries: u64,
    /// Hash buckets in use. They grow with the entries.
    pub buckets: u64,
    /// Lookups.
    pub finds: u64,
    /// Lookups that found a live entry.
    pub hits: u64,
    /// Expired entries that a lookup met and freed.
    pub expired: u64,
    /// Expired entries that were reclaimed for an insert.
    pub scavenged: u64,
    /// Least recently used entries that made way for an insert.
    pub evicted: u64,
}

struct Entry<V> {
    value: V,
    expires: Tick,
    grain: Grain,
    first_edge: Id,
}

/// A cache of fixed capacity. Insert, lookup, remove and purge take constant time.
///
/// An entry is live while `now < expires`. An insert that finds no freed slot first reclaims a few
/// expired entries, then takes an untouched slot, and in a full table evicts the least recently
/// used entry. An entry can be reclaimed at most a 64th of its lifetime after it expired.
///
/// Memory is reserved up front but used only as entries arrive: 48 bytes each beyond the key and
/// value, plus their dependencies. Each table seeds its own hash function. The table does no
/// locking, and a lookup changes it, so threads share it behind a mutex.
pub struct Table<K, V> {
    hasher: RandomState,
    entries: Chains<K, Entry<V>>,
    recency: Recency,
    expiry: Expiry,
    dependencies: Dependencies<K>,
    counters: Counters,
}

impl<K: Hash + Eq + Clone, V> Table<K, V> {
    /// Makes a table for `capacity` entries, held between 1 and 2<sup>30</sup>.
    pub fn new(capacity: usize) -> Self {
        let capacity: usize = capacity.clamp(1, MAX_CAPACITY);
        Table {
            hasher: RandomState::default(),
            entries: Chains::new(capacity),
            recency: Recency::new(capacity),
            expiry: Expiry::new(capacity),
            dependencies: Dependencies::new(capacity),
            counters: Counters { capacity: capacity as u64, ..Counters::default() },
        }
    }

    /// Adds or replaces an entry, and always succeeds.
    ///
    /// A replaced entry loses its dependencies. What depends on its key stays.
    pub fn insert(&mut self, key: K, value: V, expires: Tick, now: Tick) {
        self.insert_depending(key, value, expires, now, &[]);
    }

    /// Like [`insert`](Self::insert), for an entry that goes when any key in `on` is
    /// [invalidated](Self::invalidate). Those keys need not be in the table.
    pub fn insert_depending(&mut self, key: K, value: V, expires: Tick, now: Tick, on: &[K]) {
        let hash: KeyHash = self.hash(&key);
        match self.entries.find(hash, &key) {
            Some(old) => drop(self.take(old)),
            None if self.entries.free_list_is_empty() => self.make_room(now),
            None => {}
        }
        let grain: Grain = Grain::new(expires, now);
        let entry: Entry<V> = Entry { value, expires, grain, first_edge: NONE };
        let id: Id = self.entries.add(hash, key, entry);
        self.recency.add(id);
        self.expiry.add(id, expires, grain);
        for key in on {
            let hash: KeyHash = self.hash(key);
            self.dependencies.add(id, &mut self.entries[id].first_edge, hash, key);
        }
    }

    /// Looks up a live entry and marks it as just used. An expired one is freed.
    #[inline]
    pub fn get<Q>(&mut self, key: &Q, now: Tick) -> Option<&V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.get_with_expiry(key, now).map(|(value, _)| value)
    }

    /// Like [`get`](Self::get), and also tells when the entry expires.
    #[inline]
    pub fn get_with_expiry<Q>(&mut self, key: &Q, now: Tick) -> Option<(&V, Tick)>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.counters.finds += 1;
        let id: Id = self.entries.find(self.hash(key), key)?;
        let expires: Tick = self.entries[id].expires;
        if expires <= now && expires != Tick::NEVER {
            self.counters.expired += 1;
            self.take(id);
            return None;
        }
        self.counters.hits += 1;
        self.recency.touch(id);
        Some((&self.entries[id].value, expires))
    }

    /// Removes one entry, expired or not. What depends on its key stays.
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let id: Id = self.entries.find(self.hash(key), key)?;
        Some(self.take(id).item.value)
    }

    /// Removes the key's entry, the entries that depend on the key, those that depend on theirs,
    /// and so on. Returns how many went; the cost is proportional to that.
    ///
    /// An entry's dependencies leave the table with it. So if C depends on B and B on A, A reaches
    /// C only while B is held. Where C must go even after B has expired or been evicted, let it
    /// depend on A as well.
    pub fn invalidate<Q>(&mut self, key: &Q) -> usize
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let before: usize = self.len();
        let mut gone: Vec<(KeyHash, K)> = Vec::new();
        self.remove(key);
        self.take_dependents(self.hash(key), key, &mut gone);
        while let Some((hash, key)) = gone.pop() {
            self.take_dependents(hash, &key, &mut gone);
        }
        before - self.len()
    }

    /// Empties the table. Old keys and values are dropped later, as their slots are reused.
    pub fn purge(&mut self) {
        self.entries.purge();
        self.recency.purge();
        self.expiry.purge();
        self.dependencies.purge();
    }

    /// The number of entries, counting expired ones that have not been freed yet.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The table's counters as of now.
    pub fn counters(&self) -> Counters {
        Counters {
            entries: self.len() as u64,
            buckets: self.entries.buckets() as u64,
            ..self.counters
        }
    }

    #[inline]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        self.hasher.hash_one(key).into()
    }

    fn make_room(&mut self, now: Tick) {
        for _ in 0..SCAVENGE_BATCH {
            let Some(id) = self.expiry.next_expired(now) else {
                break;
            };
            self.counters.scavenged += 1;
            self.take(id);
        }
        if self.len() as u64 == self.counters.capacity {
            self.counters.evicted += 1;
            let oldest: Id = self.recency.oldest();
            self.take(oldest);
        }
    }

    fn take_dependents<Q>(&mut self, hash: KeyHash, key: &Q, gone: &mut Vec<(KeyHash, K)>)
    where
        Q: Equivalent<K> + ?Sized,
    {
        while let Some(id) = self.dependencies.any_dependent(hash, key) {
            let node: Node<K, Entry<V>> = self.take(id);
            gone.push((node.hash, node.key));
        }
    }

    fn take(&mut self, id: Id) -> Node<K, Entry<V>> {
        let node: Node<K, Entry<V>> = self.entries.take(id);
        self.recency.remove(id);
        self.expiry.remove(id, node.item.expires, node.item.grain);
        self.dependencies.remove(node.item.first_edge);
        node
    }
}
