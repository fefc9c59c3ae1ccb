//! How many bytes an upload hands to the origin's client before it waits for them.
//!
//! The client takes any amount at once, and on a slow link all other calls would wait behind that.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const BURSTS: (u64, u64) = (32 << 10, 64 << 20);
const FIRST_BURST: u64 = 128 << 10;
/// Beyond its round trips, a burst should take no less than this, and no more than twice as long.
const AIM: Duration = Duration::from_millis(600);

pub(super) struct Pace(AtomicU64);

impl Default for Pace {
    fn default() -> Pace {
        Pace(AtomicU64::new(FIRST_BURST))
    }
}

impl Pace {
    pub fn burst(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// The origin has taken so many bytes in this time.
    pub fn note(&self, bytes: u64, took: Duration, round_trip: Duration) {
        let next = match took.saturating_sub(2 * round_trip.min(AIM)) {
            took if took < AIM / 4 => bytes * 4,
            took if took < AIM => bytes * 2,
            took if took > 2 * AIM => bytes / 2,
            _ => bytes,
        };
        self.0.store(next.clamp(BURSTS.0, BURSTS.1), Relaxed);
    }

    /// The link may be another when it returns.
    pub fn forget(&self) {
        self.0.store(FIRST_BURST, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_settles_at_about_a_second_of_any_link() {
        for bytes_a_second in [125e3, 5e6, 50e6] {
            let pace = Pace::default();
            let time = |bytes| Duration::from_secs_f64(bytes as f64 / bytes_a_second);
            (0..20).for_each(|_| pace.note(pace.burst(), time(pace.burst()), Duration::ZERO));
            assert!((AIM..=2 * AIM).contains(&time(pace.burst())));
        }
    }
}
