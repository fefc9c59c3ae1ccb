//! Takes events from all threads without making them wait for each other, and hands them to the judge in order.

use super::judge::{Judge, Observation, Space};
use super::rule::Refusal;
use super::saved;
use crate::activity::{STRIPES, own_stripe};
use crate::table::Tick;
use parking_lot::{Mutex, MutexGuard};
use std::io;
use std::path::Path;

/// A thread that has noted this many events hands them over if the judge is free, and beyond the
/// second number it drops them.
const BATCH: (usize, usize) = (256, 4096);

#[derive(Default)]
#[repr(align(64))]
struct Stripe(Mutex<Vec<(Tick, u64, Observation)>>);

#[derive(Default)]
pub(crate) struct History {
    waiting: [Stripe; STRIPES],
    judge: Mutex<Judge>,
}

impl History {
    pub fn note(&self, now: Tick, id: u64, event: Observation) {
        let mut waiting = self.waiting[own_stripe()].0.lock();
        if waiting.len() < BATCH.1 {
            waiting.push((now, id, event));
        }
        let is_due = waiting.len() >= BATCH.0;
        drop(waiting);
        if let Some(mut judge) = is_due.then(|| self.judge.try_lock()).flatten() {
            self.hand_over(&mut judge);
        }
    }

    fn hand_over(&self, judge: &mut Judge) {
        let mut events = Vec::new();
        self.waiting.iter().for_each(|stripe| events.append(&mut stripe.0.lock()));
        events.sort_by_key(|event| event.0);
        events.into_iter().for_each(|(_, id, event)| judge.take_in(id, event));
    }

    fn current(&self, space: Space) -> MutexGuard<'_, Judge> {
        let mut judge = self.judge.lock();
        judge.space = space;
        self.hand_over(&mut judge);
        judge
    }

    pub fn set_space(&self, space: Space) {
        drop(self.current(space));
    }

    /// Whether a cache that lacks the room for a file of `pages` should make it.
    pub fn admit(&self, id: u64, pages: u64, space: Space) -> Result<(), Refusal> {
        self.current(space).admit(id, pages)
    }

    /// Sizes in pages, each with the share of the bytes read that would have been hits.
    pub fn sizing(&self, space: Space, admits_all: bool) -> Vec<(u64, f64)> {
        self.current(space).sizing(admits_all)
    }

    /// Writes nothing if no file has been used since the last time.
    pub fn save(&self, path: &Path, space: Space) -> io::Result<()> {
        let mut judge = self.current(space);
        let now = judge.sample.now;
        let encoded =
            (std::mem::replace(&mut judge.saved, now) != now).then(|| saved::encode(&judge));
        drop(judge);
        encoded.map_or(Ok(()), |bytes| saved::write(path, &bytes?))
    }

    /// A file that is missing or damaged leaves the history empty.
    pub fn restore(&self, path: &Path, space: Space) {
        let saved = std::fs::read(path).ok().and_then(|bytes| saved::decode(&bytes));
        *self.judge.lock() = saved.unwrap_or_default();
        self.set_space(space);
    }
}
