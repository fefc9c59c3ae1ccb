//! Waiting for a condition, always with a deadline.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Long enough for anything that should be prompt, even on a loaded machine.
pub const DEADLINE: Duration = Duration::from_secs(20);

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Whether `done` came true within `limit`.
pub fn happens_within(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > limit {
            return false;
        }
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
    true
}

#[track_caller]
pub fn wait_within(limit: Duration, what: &str, done: impl FnMut() -> bool) {
    assert!(happens_within(limit, done), "waited {limit:?} for: {what}");
}

#[track_caller]
pub fn wait_until(what: &str, done: impl FnMut() -> bool) {
    wait_within(DEADLINE, what, done);
}

/// Asserts that `holds` stays true for all of `period`: the way to show that nothing happens.
#[track_caller]
pub fn holds_for(period: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    assert!(!happens_within(period, || !holds()), "did not hold: {what}");
}

/// Waits until `measure` has given one value for `period`, and returns that value.
#[track_caller]
pub fn settled<T: PartialEq>(period: Duration, mut measure: impl FnMut() -> T) -> T {
    let (mut last, mut since) = (measure(), Instant::now());
    wait_within(period + 3 * DEADLINE, "a figure to stop changing", || {
        let now = measure();
        if now != last {
            (last, since) = (now, Instant::now());
        }
        since.elapsed() >= period
    });
    last
}
