//! Follows the real cache and the imagined ones through each event, and answers for them.

use super::rule::Refusal;
use super::sample::{CACHES, Cache, File, Oldest, Sample, Time};
use super::trials::{QUARTERS, Trial};

const REAL: Cache = Cache(0);
/// The hit rates forget half of what they have seen when that passes this many times the cache.
const MEMORY: f64 = 200.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    /// A hit that any cache would have had, since the file is pinned.
    Pinned,
    Fetched,
    /// Read from the origin, and not kept.
    Passed,
}

/// One program's reading of one file, from its open to its close.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Read {
    pub version: u32,
    pub pages: u64,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Observation {
    Read(Read),
    /// A copy of this many pages has come within a cleaner's reach, or has been wanted there.
    Stored(u64),
    /// So many pages are being fetched that nobody has asked for.
    Guessed(u64),
    /// The mount itself has taken the copy away.
    Removed,
}

/// The real cache's figures, in pages.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Space {
    /// The most that it may hold.
    pub limit: u64,
    pub pinned: u64,
    /// The copies that a cleaner may remove.
    pub evictable: u64,
}

impl Space {
    fn capacity(self, quarters: u64) -> u64 {
        (self.limit.saturating_mul(quarters) / 4).saturating_sub(self.pinned)
    }
}

pub(super) struct Judge {
    pub sample: Sample,
    pub trials: [Trial; QUARTERS.len()],
    /// The pages that the trials' hits are out of.
    pub read: f64,
    pub space: Space,
    /// The time up to which the history is on disk.
    pub saved: Time,
    /// The latest file that missed, as it was before. It speaks for those that are not in the sample.
    last_miss: File,
    /// Good for as long as the time, the space and the pages asked about stay the same.
    oldest: Option<((Time, Space, u64), Oldest)>,
}

impl Default for Judge {
    fn default() -> Judge {
        Judge {
            sample: Sample::default(),
            trials: Trial::all(),
            read: 0.0,
            space: Space::default(),
            saved: 0,
            last_miss: File::default(),
            oldest: None,
        }
    }
}

impl Judge {
    pub fn take_in(&mut self, id: u64, event: Observation) {
        let known = self.sample.take(id);
        let mut file = known.map_or(File { id, ..File::default() }, |(_, file)| file);
        let time = match (event, known) {
            (Observation::Removed, None) => return,
            (Observation::Removed, Some((time, _))) => {
                file.set_in(REAL, false);
                time
            }
            (
                Observation::Stored(pages)
                | Observation::Guessed(pages)
                | Observation::Read(Read { pages, .. }),
                None,
            ) if pages == 0 || !self.sample.takes(id, pages) => {
                return;
            }
            (Observation::Stored(pages), _) => {
                file.pages = pages;
                file.set_in(REAL, true);
                self.sample.tick()
            }
            (Observation::Guessed(pages), _) => {
                (file.pages, file.guessed) = (pages, true);
                known.map_or_else(|| self.sample.tick(), |(time, _)| time)
            }
            (Observation::Read(read), _) => self.read(&mut file, read),
        };
        self.sample.put(time, file);
        self.sample.trim(self.space.capacity(4));
    }

    fn read(&mut self, file: &mut File, Read { version, pages, outcome }: Read) -> Time {
        let was_guessed = std::mem::take(&mut file.guessed) && outcome == Outcome::Hit;
        let outcome = if was_guessed { Outcome::Fetched } else { outcome };
        let hit = matches!(outcome, Outcome::Hit | Outcome::Pinned);
        let is_new = file.reads[0] == 0 || file.version != version;
        if is_new && !hit {
            let was_stored = file.is_in(REAL);
            let pages = if was_stored { file.pages } else { pages };
            *file = File { id: file.id, pages, held: was_stored.into(), ..File::default() };
        }
        (file.version, file.pages) = (version, file.pages.max(pages));
        let stands_for = self.sample.weight(file.pages) as f64 / file.pages.max(1) as f64;
        let (pages, before) = ((pages as f64 * stands_for) as u64, *file);
        self.count(pages);
        if outcome == Outcome::Pinned {
            self.trials
                .iter_mut()
                .flat_map(|trial| &mut trial.hits)
                .for_each(|hits| *hits += pages as f64);
            file.held = 0;
            return self.sample.tick();
        }
        if is_new && hit {
            // It was written or warmed here, which any cache would have kept for a while.
            file.held = (1 << CACHES) - 1;
        }
        for trial in &mut self.trials {
            trial.read(&mut self.sample, file, pages, self.space.capacity(trial.quarters));
        }
        if outcome != Outcome::Fetched {
            file.set_in(REAL, hit);
        }
        if !hit {
            self.last_miss = before;
        }
        let now = self.sample.tick();
        file.reads = [now, file.reads[0]];
        now
    }

    fn count(&mut self, pages: u64) {
        if self.read > self.space.limit as f64 * MEMORY {
            self.read /= 2.0;
            self.trials.iter_mut().flat_map(|trial| &mut trial.hits).for_each(|hits| *hits /= 2.0);
        }
        self.read += pages as f64;
    }

    /// Whether the real cache, which is full, should make room for a file of `pages`.
    pub fn admit(&mut self, id: u64, pages: u64) -> Result<(), Refusal> {
        let file = match self.sample.get(id) {
            Some(file) => *file,
            None if self.sample.takes(id, pages) => File::default(),
            None => self.last_miss,
        };
        let oldest = self.oldest(pages);
        let own_size = self.trials.iter().find(|trial| trial.quarters == 4);
        own_size.map_or(Ok(()), |trial| trial.rule.judge(&file, &oldest, self.space.capacity(4)))
    }

    /// No cleaner says which copies it took, so they are taken to have been the oldest.
    fn oldest(&mut self, needed: u64) -> Oldest {
        let evictable = self.space.evictable;
        let pages = needed.max(evictable / 10);
        let key = (self.sample.now, self.space, pages);
        if let Some((_, oldest)) = self.oldest.filter(|(known, _)| *known == key) {
            return oldest;
        }
        // The count lags behind the events, so the last few are only passed over.
        self.sample.shrink(REAL, evictable + evictable / 4);
        let held = self.sample.held(REAL);
        // Copies from before the history are older than any in it.
        let unknown = evictable.saturating_sub(held).min(pages);
        let mut oldest = self.sample.oldest(REAL, held.saturating_sub(evictable), pages - unknown);
        oldest.pages += unknown;
        self.oldest.insert((key, oldest)).1
    }

    /// The size of each trial in pages, and its share of hits. Empty until something has been read.
    pub fn sizing(&self, admits_all: bool) -> Vec<(u64, f64)> {
        let estimate = |trial: &Trial| {
            let pages = self.space.limit.saturating_mul(trial.quarters) / 4;
            (pages, trial.hits[usize::from(admits_all)] / self.read)
        };
        self.trials.iter().filter(|_| self.read > 0.0).map(estimate).collect()
    }
}
