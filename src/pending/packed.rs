//! An ordered map with next to no spare room. A `BTreeMap` whose keys come in order is half empty.

use std::collections::BTreeMap;
use std::ops::Bound;

const CHUNK: usize = 32;
const GROWTH: usize = 4;

pub(super) struct Packed<K, V> {
    /// None is empty. Each is under a key that none of its own is below.
    chunks: BTreeMap<K, Vec<(K, V)>>,
    len: usize,
}

impl<K, V> Default for Packed<K, V> {
    fn default() -> Self {
        Packed { chunks: BTreeMap::new(), len: 0 }
    }
}

fn search<K: Ord, V>(chunk: &[(K, V)], key: &K) -> Result<usize, usize> {
    chunk.binary_search_by(|entry| entry.0.cmp(key))
}

impl<K: Ord + Clone, V> Packed<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get_key_value(&self, key: &K) -> Option<(&K, &V)> {
        // Most keys are recent ones.
        let last = self.chunks.last_key_value().filter(|last| last.0 <= key);
        let (_, chunk) = last.or_else(|| self.chunks.range(..=key).next_back())?;
        let (key, value) = &chunk[search(chunk, key).ok()?];
        Some((key, value))
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.get_key_value(key).map(|entry| entry.1)
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let chunk = match self.chunks.last_key_value()?.0 <= key {
            true => self.chunks.last_entry()?.into_mut(),
            false => self.chunks.range_mut(..=key).next_back()?.1,
        };
        let at = search(chunk, key).ok()?;
        Some(&mut chunk[at].1)
    }

    pub fn or_default(&mut self, key: &K) -> &mut V
    where
        V: Default,
    {
        if !self.contains_key(key) {
            self.insert(key.clone(), V::default());
        }
        self.get_mut(key).expect("it has just been put in")
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.chunks.first_key_value().is_none_or(|first| key < *first.0) {
            let first = self.chunks.pop_first().map(|first| first.1);
            self.chunks.insert(key.clone(), first.unwrap_or_default());
        }
        let Some((_, chunk)) = self.chunks.range_mut(..=&key).next_back() else { return };
        let at = match search(chunk, &key) {
            Ok(at) => return chunk[at].1 = value,
            Err(at) => at,
        };
        self.len += 1;
        if at == CHUNK {
            self.chunks.insert(key.clone(), vec![(key, value)]);
            return;
        }
        if chunk.len() == chunk.capacity() {
            chunk.reserve_exact(GROWTH.min(CHUNK.saturating_sub(chunk.len())).max(1));
        }
        chunk.insert(at, (key, value));
        if chunk.len() > CHUNK {
            let upper = chunk.split_off(CHUNK / 2);
            chunk.shrink_to_fit();
            self.chunks.insert(upper[0].0.clone(), upper);
        }
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (bound, chunk) = self.chunks.range_mut(..=key).next_back()?;
        let (_, value) = chunk.remove(search(chunk, key).ok()?);
        self.len -= 1;
        if chunk.is_empty() {
            let bound = bound.clone();
            self.chunks.remove(&bound);
        } else if chunk.capacity() > 2 * chunk.len() + GROWTH {
            chunk.shrink_to_fit();
        }
        Some(value)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.chunks.values().flatten().map(|(key, value)| (key, value))
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &V> {
        self.iter().map(|entry| entry.1)
    }

    /// The entries from this key on.
    pub fn from(&self, key: &K) -> impl Iterator<Item = (&K, &V)> + use<'_, K, V> {
        let first = self.chunks.range(..=key).next_back().map_or(&[][..], |chunk| chunk.1);
        let later = self.chunks.range((Bound::Excluded(key), Bound::Unbounded));
        let rest = first[first.partition_point(|entry| entry.0 < *key)..].iter();
        rest.chain(later.flat_map(|chunk| chunk.1)).map(|(key, value)| (key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_answers_as_a_b_tree_does() {
        let (mut rng, mut packed, mut tree) =
            (fastrand::Rng::with_seed(1), Packed::default(), BTreeMap::new());
        for step in 0..20_000 {
            let key = if rng.u8(..4) == 0 { step / 8 } else { rng.u32(..2500) };
            if rng.u32(..20_000) < step {
                assert_eq!(packed.remove(&key), tree.remove(&key));
            } else {
                packed.insert(key, step);
                tree.insert(key, step);
            }
            let key = rng.u32(..2600);
            assert_eq!((packed.get(&key), packed.len()), (tree.get(&key), tree.len()));
            assert!(packed.from(&key).take(40).eq(tree.range(key..).take(40)));
        }
        assert!(packed.iter().eq(&tree));
    }

    #[test]
    fn keys_that_come_in_order_leave_no_room() {
        let mut packed = Packed::default();
        (0..100 * CHUNK).for_each(|key| packed.insert(key, ()));
        assert_eq!(packed.chunks.values().map(Vec::capacity).sum::<usize>(), packed.len());
    }
}
