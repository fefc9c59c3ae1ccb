//! The table against a plain map, under a fake clock.

use super::*;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

struct Plain {
    value: u32,
    inserted: u64,
    expires: u64,
    used: u32,
    on: Vec<u16>,
}

fn holds(table: &Table<u16, u32>, key: u16) -> bool {
    table.entries.find(table.hash(&key), &key).is_some()
}

/// Which expired entries an insert reclaims is the table's choice; this checks that it was a fair one.
fn follow_insert(
    table: &Table<u16, u32>,
    map: &mut HashMap<u16, Plain>,
    want: &mut Counters,
    now: u64,
) {
    let gone: Vec<u16> = map.keys().copied().filter(|&k| !holds(table, k)).collect();
    if table.counters().evicted > want.evicted {
        want.evicted += 1;
        assert_eq!(map.len() as u64, want.capacity);
        assert_eq!(gone, [*map.keys().min_by_key(|k| map[k].used).unwrap()]);
        for entry in map.values() {
            let slack = entry.expires.saturating_sub(entry.inserted) / 64;
            assert!(entry.expires.saturating_add(slack) > now);
        }
    } else {
        want.scavenged += gone.len() as u64;
        assert!(gone.len() <= SCAVENGE_BATCH);
        assert!(gone.iter().all(|key| map[key].expires <= now));
    }
    map.retain(|key, _| !gone.contains(key));
}

fn invalidate_plainly(map: &mut HashMap<u16, Plain>, key: u16) -> usize {
    let before = map.len();
    let mut keys = vec![key];
    while let Some(key) = keys.pop() {
        map.remove(&key);
        keys.extend(map.extract_if(|_, e| e.on.contains(&key)).map(|(k, _)| k));
    }
    before - map.len()
}

#[test]
fn random_operations_match_a_plain_map() {
    let mut seen = Counters::default();
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let capacity = rng.usize(1..70);
        let keys = rng.u16(2..200);
        let mut table = Table::new(capacity);
        let mut map: HashMap<u16, Plain> = HashMap::new();
        let mut want = table.counters();
        let mut now = 1;
        for step in 0..2000 {
            now += rng.u64(..40);
            let key = rng.u16(..keys);
            match rng.u32(..1000) {
                0..500 => {
                    let lifetimes = [0, 300, 5000, 100_000, u64::MAX];
                    let lifetime = lifetimes[rng.usize(..5)];
                    let expires = now.saturating_add(rng.u64(lifetime / 2..=lifetime));
                    let expires = if rng.u8(..8) == 0 { u64::MAX } else { expires };
                    let on: Vec<u16> = (0..rng.u8(..3)).map(|_| rng.u16(..keys)).collect();
                    table.insert_depending(key, step, Tick(expires), Tick(now), &on);
                    follow_insert(&table, &mut map, &mut want, now);
                    let entry = Plain { value: step, inserted: now, expires, used: step, on };
                    map.insert(key, entry);
                }
                500..900 => {
                    want.finds += 1;
                    if map.get(&key).is_some_and(|entry| entry.expires <= now) {
                        want.expired += 1;
                        map.remove(&key);
                    }
                    let plain = map.get_mut(&key).map(|entry| {
                        want.hits += 1;
                        entry.used = step;
                        (&entry.value, Tick(entry.expires))
                    });
                    assert_eq!(table.get_with_expiry(&key, Tick(now)), plain, "{seed}");
                }
                900..950 => assert_eq!(table.remove(&key), map.remove(&key).map(|e| e.value)),
                950..998 => assert_eq!(table.invalidate(&key), invalidate_plainly(&mut map, key)),
                _ => {
                    table.purge();
                    map.clear();
                }
            }
            want.entries = map.len() as u64;
            want.buckets = table.counters().buckets;
            assert_eq!(table.counters(), want, "seed {seed}, step {step}");
            assert!(map.len() <= capacity);
            let edges: Vec<u16> = map.values().flat_map(|e| e.on.clone()).collect();
            let targets: HashSet<&u16> = edges.iter().collect();
            assert_eq!(table.dependencies.size(), (targets.len(), edges.len()));
        }
        seen.expired += want.expired;
        seen.scavenged += want.scavenged;
        seen.evicted += want.evicted;
    }
    assert!(seen.expired > 100 && seen.scavenged > 100 && seen.evicted > 100);
}

#[test]
fn a_long_cycle_of_dependencies_goes_whole() {
    let count = 200_000;
    let mut table = Table::new(count);
    for key in 0..count {
        table.insert_depending(key, (), Tick::NEVER, Tick(1), &[(key + 1) % count]);
    }
    assert_eq!(table.invalidate(&7), count);
}

#[test]
fn a_borrowed_key_finds_an_owned_one() {
    let mut table = Table::new(4);
    table.insert(b"\xff name".to_vec(), 1, Tick::NEVER, Tick(1));
    assert_eq!(table.get(b"\xff name".as_slice(), Tick::NEVER), Some(&1));
}

#[test]
fn purged_values_are_dropped_as_their_slots_are_reused() {
    let old = Rc::new(());
    let mut table = Table::new(10);
    (0..10).for_each(|key| table.insert(key, old.clone(), Tick::NEVER, Tick(1)));
    table.purge();
    assert_eq!(Rc::strong_count(&old), 11);
    (0..10).for_each(|key| table.insert(key, Rc::new(()), Tick::NEVER, Tick(1)));
    assert_eq!(Rc::strong_count(&old), 1);
}

#[test]
fn any_capacity_gives_a_table_that_works() {
    for capacity in [0, usize::MAX] {
        let mut table = Table::new(capacity);
        table.insert(1, 2, Tick::NEVER, Tick(1));
        assert_eq!(table.get(&1, Tick(1)), Some(&2));
        assert_eq!(table.counters().buckets, 2);
    }
}

#[test]
fn a_slot_adds_24_bytes_to_its_key_and_value() {
    // Two pairs of links and two buckets make up the documented 48.
    assert_eq!(size_of::<Option<Node<u64, Entry<u64>>>>(), 16 + 24);
}

#[test]
fn tick_arithmetic_saturates() {
    assert!(Tick::now() > Tick::ZERO);
    assert_eq!(Tick(5) + Duration::MAX, Tick::NEVER);
    assert_eq!(Tick(5).since(Tick(9)), Duration::ZERO);
    assert_eq!(Tick(9).since(Tick(5)), Duration::from_nanos(4));
}
