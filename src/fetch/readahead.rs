//! How far to fetch ahead of one reader of one file.

use crate::content::CHUNK;
use crate::copies::{BLOCK, NodeId};
use parking_lot::Mutex;
use std::ops::Range;
use std::time::Duration;

/// The kernel's own read-ahead delivers a sequential reader's requests slightly out of order: by this
/// many bytes, or by this many requests where they are large. Linux 7.3 asks for up to 1 MiB at a time.
const SLACK: u64 = 256 << 10;
const SLACK_REQUESTS: u64 = 3;
const MOST_GAPS: usize = 4;
/// A reader that starts at the first byte most likely goes on.
const FIRST_WINDOW: u64 = 192 << 10;
/// A reader elsewhere must have read this much in a row.
const PROOF: u64 = 96 << 10;
/// The window covers a round trip at this many bytes a second.
const DESIGN_RATE: f64 = 800e6;
const WINDOW_BOUNDS: (u64, u64) = (4 << 20, 64 << 20);

/// In a larger file, fetching far ahead is a waste if the reader wants only the start.
const LONG: u64 = 8 << 20;
/// Until a reader of such a file has come this far, the window is no longer than the run.
const COMMITTED: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct ReadAhead {
    /// The run of sequential reads: whether it began at zero, how much it has read, where it ends.
    from_start: bool,
    run: u64,
    next: u64,
    /// The length of its longest read.
    longest: u64,
    /// The latest parts that it has passed over, whose reads may be late.
    gaps: Vec<Range<u64>>,
    /// Everything before this has been asked for.
    issued: u64,
    /// The bytes of all runs.
    total: u64,
}

/// What one read adds to what its reader has had.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub bytes: u64,
    pub is_first: bool,
}

/// How far into long files programs go. One that sniffs them stops at the same place in each.
#[derive(Default)]
pub(super) struct Depth {
    /// The latest file that was read from its start, with how far and its size.
    latest: Option<(NodeId, u64, u64)>,
    /// Where the one before was left, if most of it was still to come.
    left_at: Option<u64>,
}

impl Depth {
    /// Where the reader, who has come to `next`, is expected to stop.
    fn expect(&mut self, id: NodeId, next: u64, size: u64) -> Option<u64> {
        if let Some((_, end, size)) =
            self.latest.replace((id, next, size)).filter(|old| old.0 != id)
        {
            self.left_at = (end < size / 4).then_some(end);
        }
        self.left_at.filter(|end| next <= end + SLACK)
    }
}

/// How far out of order requests of this length can come.
fn slack(length: u64) -> u64 {
    if length < SLACK { SLACK } else { length * SLACK_REQUESTS }
}

impl ReadAhead {
    /// A read that is noted twice counts once.
    pub fn note(&mut self, read: Range<u64>) -> Step {
        let length = read.end - read.start;
        let slack = slack(self.longest.max(length));
        if self.run == 0 || read.start > self.next + slack || read.end + slack < self.next {
            // Even the read of the first byte can be overtaken.
            let next = if read.start <= slack { 0 } else { read.start };
            *self = ReadAhead { next, issued: read.end, total: self.total, ..ReadAhead::default() };
        }
        self.from_start |= read.start == 0;
        self.longest = self.longest.max(length);
        let bytes = read.end.saturating_sub(read.start.max(self.next)) + self.fill_gaps(&read);
        let is_first = self.total == 0 && bytes > 0;
        (self.run, self.total) = (self.run + bytes, self.total + bytes);
        self.next = self.next.max(read.end);
        Step { bytes, is_first }
    }

    /// Gives the bytes of `read` that the run had passed over, and remembers what this read passes over.
    fn fill_gaps(&mut self, read: &Range<u64>) -> u64 {
        let mut filled = 0;
        for gap in std::mem::take(&mut self.gaps) {
            let [start, end] = [read.start, read.end].map(|at| at.clamp(gap.start, gap.end));
            filled += end - start;
            self.gaps
                .extend([gap.start..start, end..gap.end].into_iter().filter(|it| !it.is_empty()));
        }
        self.gaps.extend((self.next < read.start).then_some(self.next..read.start));
        self.gaps.drain(..self.gaps.len().saturating_sub(MOST_GAPS));
        filled
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// The bytes to fetch now of a file of `size`.
    pub(super) fn advance(
        &mut self,
        (id, size): (NodeId, u64),
        round_trip: Duration,
        depth: &Mutex<Depth>,
    ) -> Range<u64> {
        let widest = ((round_trip.as_secs_f64() * DESIGN_RATE) as u64)
            .clamp(WINDOW_BOUNDS.0, WINDOW_BOUNDS.1);
        let window = match self.run {
            run @ PROOF..COMMITTED if size > LONG => run.max(FIRST_WINDOW),
            run if run >= PROOF => (run * 3).min(widest),
            _ if self.from_start => FIRST_WINDOW,
            _ => 0,
        };
        let stop =
            (self.from_start && size > LONG).then(|| depth.lock().expect(id, self.next, size));
        let step = if window >= 2 * CHUNK { CHUNK } else { BLOCK };
        let end = ((self.next + window) / step * step).min(stop.flatten().unwrap_or(u64::MAX));
        let start = self.issued.max(self.next);
        self.issued = start.max(end);
        start..self.issued
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIP: Duration = Duration::from_millis(10);

    fn note(ahead: &mut ReadAhead, read: Range<u64>, trip: Duration) -> Range<u64> {
        ahead.note(read);
        ahead.advance((NodeId(2), 1 << 30), trip, &Mutex::default())
    }

    #[test]
    fn nothing_is_fetched_beyond_where_the_last_file_was_left_until_the_reader_passes_that() {
        let depth = Mutex::default();
        let fetched = |id, read: u64| {
            let mut ahead = ReadAhead::default();
            for offset in (0..read).step_by(128 << 10) {
                ahead.note(offset..offset + (128 << 10));
                ahead.advance((NodeId(id), 64 << 20), TRIP, &depth);
            }
            ahead.issued >> 20
        };
        assert_eq!([fetched(2, 1 << 20), fetched(3, 1 << 20), fetched(4, 2 << 20)], [2, 1, 4]);
    }

    #[test]
    fn large_reads_that_overtake_each_other_are_one_run_and_count_once() {
        let mut ahead = ReadAhead::default();
        for megabyte in [1, 0, 1, 4, 2, 1, 3, 2, 5, 4, 3, 7, 6, 5] {
            ahead.note(megabyte << 20..(megabyte + 1) << 20);
        }
        assert_eq!((ahead.from_start, ahead.run, ahead.total()), (true, 8 << 20, 8 << 20));
    }

    #[test]
    fn random_reads_fetch_nothing_ahead() {
        let mut ahead = ReadAhead::default();
        for megabyte in [50, 7, 300, 12] {
            assert!(note(&mut ahead, megabyte << 20..(megabyte << 20) + 4096, TRIP).is_empty());
        }
    }

    #[test]
    fn the_window_grows_with_reading_and_with_latency_and_asks_for_nothing_twice() {
        let lead = |trip| {
            let (mut ahead, mut issued) = (ReadAhead::default(), 0);
            for offset in (0..100 << 20).step_by(128 << 10) {
                let range = note(&mut ahead, offset..offset + (128 << 10), trip);
                assert!(range.start >= issued);
                assert!(note(&mut ahead, offset..offset + (128 << 10), trip).is_empty());
                issued = range.end;
            }
            (issued >> 20) - 100
        };
        assert_eq!((lead(TRIP), lead(TRIP * 5)), (7, 38));
    }
}
