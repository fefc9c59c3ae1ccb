//! Completes files in the background, one chunk at a time, while nobody waits for the origin.

use super::Fs;
use super::copy::Need;
use super::fetch::{Fetched, Others};
use super::file::FileRef;
use crate::error::{Error, Result};
use crate::fill::{CHUNK, FillJob, FillQueue, Pacer, Reason, Slots};
use crate::origin::{Context, Era, Stamp, Who};
use crate::quota::Urgency;
use crate::quota::protocol::Pages;
use crate::store::{BLOCK, NodeId};
use crate::table::Tick;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The link counts as idle this long after the last call that a program waited for.
const IDLE: Duration = Duration::from_millis(150);
const OUTAGE_POLL: Duration = Duration::from_secs(1);
/// Bytes a second for files of which someone is only sniffing the first bytes.
const TRICKLE: u64 = 1 << 20;
/// A chunk may take this long however short the round trip is.
const SHORTEST_CHUNK: Duration = Duration::from_millis(4);
/// A larger file with holes is not completed: the copy would hold them as data.
const LARGE_SPARSE: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Filler(Mutex<(FillQueue, Slots)>);

enum Progress {
    More(Pages),
    Done,
    NoRoom,
}

/// What the filler carries from one chunk to the next.
struct Run {
    file: Option<FileRef>,
    /// Sized so that a reader who arrives waits at most about one more round trip.
    chunk: u64,
    trickle: Pacer,
}

impl Fs {
    pub(super) fn fill_later(&self, id: NodeId, who: &Who, missing: Pages, reason: Reason) {
        if reason != Reason::Pinned && !self.options().fill {
            return;
        }
        let Ok(held) = self.meta.hold(id) else { return };
        let limit: Pages = if reason == Reason::TurnedAway {
            Pages(self.store.quota.capacity().0 / 2)
        } else {
            Pages(u64::MAX)
        };

        let job: FillJob = FillJob { node: Arc::new(held), who: who.clone(), missing, reason };
        self.filler.0.lock().0.add(job, limit);
        if reason == Reason::TurnedAway {
            self.store.quota.ring();
        }
        self.wake_filler();
    }

    /// Fetches a pinned file again, once its timestamps can no longer repeat. A copy taken sooner
    /// would be dropped at its first check, and be due again.
    pub(super) fn refill(&self, id: NodeId) {
        let Ok(held) = self.meta.hold(id) else { return };
        let wait: Result<Duration> = self.meta.with(|tree| {
            tree.node(id).map(|node| {
                node.attr.clock_step().saturating_sub(Stamp::now().since(node.attr.ctime))
            })
        });
        let queue = move |fs: &Fs| {
            fs.fill_later(id, &Who::Owner, Pages(0), Reason::Pinned);
            drop(held);
        };
        match wait {
            Ok(wait) if !wait.is_zero() => self.after(wait, queue),
            _ => queue(self),
        }
    }

    pub fn cancel_fill(&self, id: NodeId) {
        self.filler.0.lock().0.cancel(id);
    }

    pub fn is_awaiting_room(&self) -> bool {
        self.filler.0.lock().0.is_awaiting_room()
    }

    pub fn room_was_made(&self) {
        self.filler.0.lock().0.set_awaiting_room(false);
        self.wake_filler();
    }

    fn wake_filler(&self) {
        let era: Era = self.origin.era();
        let (queue, slots) = &mut *self.filler.0.lock();
        if slots.has_room(1, era) && queue.next().is_some() {
            slots.take();
            self.spawn(move |fs| fs.fill(era));
        }
    }

    fn fill(&self, era: Era) {
        let mut run: Run = Run { file: None, chunk: CHUNK / 4, trickle: Pacer::default() };
        loop {
            let mut filler = self.filler.0.lock();
            let Some(job) = filler
                .0
                .next()
                .filter(|_| !self.closing.load(Relaxed) && self.origin.era() == era)
                .cloned()
            else {
                filler.1.give_back(era);
                drop(filler);
                if !self.closing.load(Relaxed) {
                    self.wake_filler();
                }
                return;
            };
            let trickles: bool = job.reason == Reason::Sniffed && filler.0.is_sniffing();
            drop(filler);
            let busy_for: Duration = if job.reason == Reason::Pinned {
                Duration::ZERO
            } else {
                IDLE.saturating_sub(self.origin.meter.idle_time())
            };
            if !busy_for.is_zero() || !self.origin.is_online() {
                run.file = None;
                std::thread::sleep(if busy_for.is_zero() { OUTAGE_POLL } else { busy_for });
                continue;
            }
            let progress: Result<Progress> = self.fill_chunk(&job, &mut run, trickles);
            if !matches!(progress, Ok(Progress::More(_))) {
                run.file = None;
            }
            let queue: &mut FillQueue = &mut self.filler.0.lock().0;
            match progress {
                Ok(Progress::More(missing)) => queue.progressed(job.node.id, missing),
                Ok(Progress::NoRoom)
                    if matches!(job.reason, Reason::Pinned | Reason::TurnedAway) =>
                {
                    queue.set_awaiting_room(true);
                    self.store.quota.ring();
                }
                Err(Error::Offline) => {}
                _ => queue.finish(&job),
            }
        }
    }

    fn fill_chunk(&self, job: &FillJob, run: &mut Run, trickles: bool) -> Result<Progress> {
        let (id, cx) = (job.node.id, &Context::background(job.who.clone()));
        let first: bool = run.file.as_ref().is_none_or(|file| file.id != id);
        let file: &FileRef = &match run.file.take().filter(|_| !first) {
            Some(file) => file,
            None => self.file(id)?,
        };
        run.file = Some(file.clone());
        let (racy, pinned) =
            self.meta.with(|tree| tree.node(id).map(|node| (node.racy, node.pinned)))?;
        if job.reason == Reason::Pinned && first && pinned && file.state.lock().writers.is_empty() {
            self.revalidate(cx, id)?;
        }
        let (mut state, facts) = file.current()?;
        let copy = file.find_copy(cx, &mut state, &facts, Need::Blocks)?;
        let being_written: bool = !state.writers.is_empty()
            && copy.as_ref().is_none_or(|copy| copy.missing() == Pages(0));
        drop(state);
        let (size, urgent) =
            (facts.attr.size, matches!(job.reason, Reason::Pinned | Reason::TurnedAway));
        let missing: Pages = copy.as_ref().map_or(Pages::for_bytes(size), |copy| copy.missing());
        let pointless: bool = match job.reason {
            Reason::Pinned => !pinned,
            _ if !self.options().fill || facts.attr.has_holes() && size > LARGE_SPARSE => true,
            Reason::TurnedAway => false,
            // What was partly read has changed since, or is about to be dropped, or would not fit.
            _ => copy.is_none() || racy && size > CHUNK * 64 || !self.store.quota.fits(missing),
        };
        if pointless || being_written || !facts.named {
            return Ok(Progress::Done);
        }
        if missing == Pages(0) {
            return file.complete(cx, None).map(|()| Progress::Done);
        }
        let rate: Option<u64> = self.options().fill_rate;
        let most: u64 = (run.chunk.min(rate.map_or(u64::MAX, |rate| rate / 8)) / BLOCK).max(1);
        let gap =
            copy.as_ref().and_then(|copy| copy.first_gap(0..u64::MAX, most)).unwrap_or(0..most);
        let bytes: u64 = ((gap.end - gap.start) * BLOCK).min(size);
        if trickles {
            std::thread::sleep(run.trickle.delay(bytes, TRICKLE, Tick::now()));
        }
        self.pace(bytes);
        let began: Instant = Instant::now();
        match file.fetch(
            cx,
            gap,
            if urgent { Urgency::Wanted } else { Urgency::Ahead },
            Others::Await,
        )? {
            Fetched::Stored => {}
            Fetched::NoRoom(_) => return Ok(Progress::NoRoom),
            Fetched::Skipped => return Ok(Progress::Done),
        }
        let allowed: Duration = (self.origin.meter.round_trip() * 2).max(SHORTEST_CHUNK);
        run.chunk = if began.elapsed() > allowed { run.chunk * 3 / 4 } else { run.chunk + BLOCK }
            .clamp(BLOCK, CHUNK);
        Ok(Progress::More(missing - Pages::for_bytes(bytes)))
    }

    /// Waits until `fill_rate` allows these bytes.
    pub(super) fn pace(&self, bytes: u64) {
        if let Some(rate) = self.options().fill_rate {
            let delay: Duration = self.pacer.lock().delay(bytes, rate, Tick::now());
            std::thread::sleep(delay);
        }
    }
}
