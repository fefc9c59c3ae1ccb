//! Runs a list of reads through a cache in memory, with a cleaner that answers at once.

use super::judge::{Judge, Observation, Outcome, Read, Space};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// Each read is of a whole file: its number, and its size in pages.
pub type Reads = Vec<(u64, u64)>;

/// What a cache has made of a list of reads.
pub struct Replay {
    /// For each read.
    pub hits: Vec<bool>,
    /// What `stats` would say at the end: sizes in pages, each with its share of hits.
    pub sizing: Vec<(u64, f64)>,
}

/// The share of the pages read that were hits.
pub fn hit_rate(reads: &[(u64, u64)], hits: &[bool]) -> f64 {
    let pages = |only_hits: bool| -> u64 {
        reads.iter().zip(hits).filter(|(_, hit)| **hit || !only_hits).map(|(read, _)| read.1).sum()
    };
    pages(true) as f64 / pages(false).max(1) as f64
}

/// With `admit=auto`, or else with `admit=all`, and a cache of `limit` pages.
pub fn replay(reads: &[(u64, u64)], limit: u64, admits_all: bool) -> Replay {
    let mut judge = Judge::default();
    judge.space = Space { limit, ..Space::default() };
    let (mut by_use, mut uses) = (BTreeMap::new(), FxHashMap::default());
    let mut hits = Vec::new();
    for (now, &(id, pages)) in reads.iter().enumerate() {
        let hit = uses.remove(&id).and_then(|time| by_use.remove(&time)).is_some();
        let fits = |judge: &Judge| judge.space.evictable + pages <= limit;
        while !hit
            && !fits(&judge)
            && pages <= limit
            && (admits_all || judge.admit(id, pages).is_ok())
        {
            let left = judge.space.evictable * 9 / 10;
            while judge.space.evictable > left
                && let Some((_, (id, pages))) = by_use.pop_first()
            {
                uses.remove(&id);
                judge.space.evictable -= pages;
            }
        }
        let outcome = match () {
            () if hit => Outcome::Hit,
            () if fits(&judge) => Outcome::Fetched,
            () => Outcome::Passed,
        };
        if outcome == Outcome::Fetched {
            judge.space.evictable += pages;
            judge.take_in(id, Observation::Stored(pages));
        }
        if outcome != Outcome::Passed {
            by_use.insert(now, (id, pages));
            uses.insert(id, now);
        }
        judge.take_in(id, Observation::Read(Read { version: 0, pages, outcome }));
        hits.push(hit);
    }
    Replay { hits, sizing: judge.sizing(admits_all) }
}

/// A cache that knows the future, and may keep a part of a file. None has more hits. Gives their share.
pub fn best_hit_rate(reads: &[(u64, u64)], limit: u64) -> f64 {
    let mut later = FxHashMap::default();
    let mut next: Vec<_> = (0..reads.len()).rev().map(|at| later.insert(reads[at].0, at)).collect();
    next.reverse();
    // The pages that are kept for each read to come.
    let (mut kept, mut due) = (vec![0; reads.len()], BTreeSet::new());
    let (mut held, mut hits) = (0, 0);
    for (now, &(_, pages)) in reads.iter().enumerate() {
        due.remove(&now);
        (held, hits) = (held - kept[now], hits + kept[now].min(pages));
        if let Some(next) = next[now] {
            (kept[next], held) = (pages, held + pages);
            due.insert(next);
        }
        while held > limit
            && let Some(&last) = due.last()
        {
            let cut = kept[last].min(held - limit);
            (kept[last], held) = (kept[last] - cut, held - cut);
            if kept[last] == 0 {
                due.pop_last();
            }
        }
    }
    hits as f64 / reads.iter().map(|read| read.1).sum::<u64>().max(1) as f64
}
