//! Replays made-up jobs against the rule for admission, and checks the sample and its saved form.

use super::jobs::{self, MEAN_PAGES, passes};
use super::judge::{Judge, Observation, Outcome, Read, Space};
use super::replay::{Reads, best_hit_rate, hit_rate, replay};
use super::saved;

const FILES: u64 = 300;
const LIMIT: u64 = FILES * MEAN_PAGES;

/// The hit rate of `reads` that follow `before`.
fn rate_after(before: &[Reads], reads: &Reads) -> f64 {
    let all = [&before.concat()[..], reads].concat();
    hit_rate(reads, &replay(&all, LIMIT, false).hits[all.len() - reads.len()..])
}

#[test]
fn no_job_fares_much_worse_than_with_everything_admitted_or_better_than_is_possible() {
    for (title, reads) in jobs::all(FILES) {
        let [auto, all] =
            [false, true].map(|all| hit_rate(&reads, &replay(&reads, LIMIT, all).hits));
        assert!(auto >= all - 0.03, "{title}: {auto} against {all}");
        assert!(auto.max(all) <= best_hit_rate(&reads, LIMIT), "{title}");
    }
}

#[test]
fn a_loop_keeps_a_fixed_part_from_its_third_pass() {
    for shuffled in [false, true] {
        let reads = passes(0..FILES * 3 / 2, 6, shuffled);
        let passes: Vec<_> = reads.chunks(reads.len() / 6).map(<[_]>::to_vec).collect();
        assert!((2..6).all(|pass| rate_after(&passes[..pass], &passes[pass]) > 0.58));
    }
}

#[test]
fn a_scan_spares_files_in_use_and_replaces_those_read_once() {
    let (daily, scan) = (0..FILES / 3, passes(FILES..4 * FILES, 1, false));
    let again = passes(daily.clone(), 1, false);
    assert_eq!(rate_after(&[passes(daily, 2, false), scan.clone()], &again), 1.0);
    assert_eq!(rate_after(&[again, scan.clone()], &scan[scan.len() - 100..].to_vec()), 1.0);
}

#[test]
fn a_new_working_set_is_cached_by_its_fourth_pass_whatever_came_before() {
    let set = 1000 * FILES..1000 * FILES + FILES * 8 / 10;
    for (title, before) in jobs::all(FILES) {
        let rate =
            rate_after(&[before, passes(set.clone(), 3, false)], &passes(set.clone(), 1, false));
        assert!(rate > 0.99, "after {title}: {rate}");
    }
}

#[test]
fn a_sample_of_many_files_serves_as_well_as_all_would() {
    let (files, limit) = (40_000, 40_000 * MEAN_PAGES);
    let reads = passes(0..files * 3 / 2, 5, true);
    let own = replay(&reads, limit, false);
    let last = reads.len() * 4 / 5;
    assert!(hit_rate(&reads[last..], &own.hits[last..]) > 0.58);
    for (size, estimate) in own.sizing {
        let achieved = hit_rate(&reads, &replay(&reads, size, false).hits);
        assert!((estimate - achieved).abs() < 0.05, "{size}: {estimate} against {achieved}");
    }
}

fn judge_after(files: impl Iterator<Item = u64>) -> Judge {
    let mut judge = Judge::default();
    judge.space = Space { limit: 1000, ..Space::default() };
    let read = Observation::Read(Read { version: 1, pages: 3, outcome: Outcome::Fetched });
    files.for_each(|id| judge.take_in(id, read));
    judge
}

#[test]
fn the_sample_stays_bounded() {
    assert!(judge_after(0..200_000).sample.iter().count() <= 1 << 15);
}

#[test]
fn a_saved_history_comes_back_whole_or_not_at_all() {
    let judge = judge_after((0..500).chain(0..500));
    let mut bytes = saved::encode(&judge).unwrap();
    assert_eq!(saved::encode(&saved::decode(&bytes).unwrap()).unwrap(), bytes);
    assert!(saved::decode(&bytes[..bytes.len() - 1]).is_none());
    bytes[100] ^= 1;
    assert!(saved::decode(&bytes).is_none());
}
