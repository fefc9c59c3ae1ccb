//! Carries out the jobs that fetch files: a guess, and the next chunk of a copy.

use super::completion::Demands;
use super::pace::Pacer;
use super::queue::{FillJob, Reason};
use crate::activity::Activity;
use crate::call::Context;
use crate::config::Fill;
use crate::content::{CHUNK, Content, Fetched, Need, OpenFile, Others};
use crate::copies::{BLOCK, Blocks, Copies, NodeId};
use crate::error::Result;
use crate::names::{Certainty, Facts, Keeping, Names};
use crate::origin::Origin;
use crate::quota::Urgency;
use crate::quota::protocol::Pages;
use crate::reuse::Observation;
use crate::settings::Settings;
use crate::work::Runtime;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// Bytes a second for files of which someone is only sniffing the first bytes.
const TRICKLE: u64 = 1 << 20;
/// A chunk may take this long however short the round trip is.
const SHORTEST_CHUNK: Duration = Duration::from_millis(4);
/// A larger file is not completed if it has holes, which the copy would hold as data, or if what is
/// fetched of it is about to be dropped.
const HUGE: u64 = 64 << 20;

pub(super) enum Progress {
    More(Pages),
    Done,
    NoRoom,
}

pub(super) struct Pace {
    /// For `fill_rate`.
    all: Pacer,
    trickle: Pacer,
    /// Sized so that a reader who arrives waits at most about one more round trip.
    chunk: u64,
}

impl Default for Pace {
    fn default() -> Pace {
        Pace { all: Pacer::default(), trickle: Pacer::default(), chunk: CHUNK / 4 }
    }
}

pub(super) struct Jobs {
    pub runtime: Runtime,
    pub origin: Origin,
    pub names: Arc<Names>,
    pub content: Arc<Content>,
    pub copies: Arc<Copies>,
    pub settings: Settings,
    pub activity: Arc<Activity>,
    pub pace: Mutex<Pace>,
    pub demands: Mutex<Demands>,
}

impl Jobs {
    /// Waits until `fill_rate` allows these bytes, and with `trickles` the trickle too.
    fn pace(&self, bytes: u64, trickles: bool) {
        let (rate, now, mut pace) =
            (self.settings.get().fill_rate, self.runtime.now(), self.pace.lock());
        let limited = rate.map(|rate| pace.all.delay(bytes, rate, now));
        let trickled = trickles.then(|| pace.trickle.delay(bytes, TRICKLE, now));
        drop(pace);
        self.runtime.sleep(limited.max(trickled).unwrap_or_default());
    }

    /// False if the cache has no room for guesses.
    pub fn prefetch(&self, cx: &Context, id: NodeId) -> Result<bool> {
        let file = self.content.file(id)?;
        let (watch, facts) = (file.watch(), file.facts());
        let size = facts.attr.size;
        if self.content.is_excluded(id, &facts) || facts.attr.shuts_out_other_names() {
            return Ok(true);
        }
        let (quota, pages) = (&self.copies.quota, Pages::for_bytes(size));
        if !quota.fits(pages) || quota.is_short_of(pages) {
            return Ok(false);
        }
        self.pace(size, false);
        if watch.is_in_use()
            || file.facts().copy.is_some()
            || !watch.change_keeping(Keeping::AsRead, Keeping::Guessed)
        {
            return Ok(true);
        }
        self.activity.prefetch_bytes.add(size);
        self.copies.note(id, Observation::Guessed(pages.0));
        let fetched =
            file.open().fetch(cx, Blocks::covering(0..size), Urgency::Guess, Others::Skip);
        if fetched != Ok(Fetched::Stored) && watch.change_keeping(Keeping::Guessed, Keeping::AsRead)
        {
            self.activity.prefetch_bytes.take_back(size);
        }
        Ok(!matches!(fetched?, Fetched::NoRoom(_)))
    }

    /// Opens a file to fill it. A pinned one is due for its latest version.
    pub fn start_filling(&self, job: &FillJob) -> Result<OpenFile> {
        let file = self.content.open(job.node.id)?;
        if job.reason == Reason::Pinned && file.facts().is_pinned() && !file.has_writers() {
            self.names.lookups().revalidate(&Context::background(job.who.clone()), file.id())?;
        }
        Ok(file)
    }

    fn completes(&self, fill: Fill, id: NodeId, facts: &Facts, missing: Pages) -> bool {
        // What programs did before a remount shows only in how much of the copy is there.
        let is_mostly_there = missing.bytes() * 2 <= facts.attr.size;
        fill == Fill::Always
            || fill == Fill::Auto
                && (is_mostly_there
                    || self.demands.lock().is_worth_completing(id, facts, self.runtime.now()))
    }

    pub fn fill_chunk(&self, job: &FillJob, file: &OpenFile, trickles: bool) -> Result<Progress> {
        let (cx, options) = (&Context::background(job.who.clone()), self.settings.get().clone());
        let (copy, facts) = file.copy(cx, Need::Blocks)?;
        let size = facts.attr.size;
        let missing = copy.as_ref().map_or(Pages::for_bytes(size), |copy| copy.missing());
        let being_written = file.has_writers() && (copy.is_none() || missing == Pages(0));
        let pointless = match job.reason {
            Reason::Pinned => !facts.is_pinned(),
            _ if !self.completes(options.fill, file.id(), &facts, missing)
                || facts.attr.has_holes() && size > HUGE =>
            {
                true
            }
            _ if facts.attr.shuts_out_other_names() => true,
            Reason::TurnedAway => !file.is_admitted(&facts, missing),
            // What was partly read has changed since, or is about to be dropped, or would not fit.
            _ => {
                copy.is_none()
                    || facts.certainty == Certainty::Doubtful && size > HUGE
                    || !self.copies.quota.fits(missing)
            }
        };
        if pointless || being_written || !facts.named {
            return Ok(Progress::Done);
        }
        if missing == Pages(0) {
            return file.complete(cx, None).map(|()| Progress::Done);
        }
        let chunk = self.pace.lock().chunk;
        let most = (chunk.min(options.fill_rate.map_or(u64::MAX, |rate| rate / 8)) / BLOCK).max(1);
        let gap = copy.and_then(|copy| copy.first_gap(0..u64::MAX, most)).unwrap_or(0..most);
        let bytes = ((gap.end - gap.start) * BLOCK).min(size);
        self.pace(bytes, trickles);
        let urgent = matches!(job.reason, Reason::Pinned | Reason::TurnedAway);
        let began = self.runtime.now();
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
        let too_slow = self.runtime.now().since(began)
            > (self.origin.meter().round_trip() * 2).max(SHORTEST_CHUNK);
        self.pace.lock().chunk =
            if too_slow { chunk * 3 / 4 } else { chunk + BLOCK }.clamp(BLOCK, CHUNK);
        Ok(Progress::More(missing - Pages::for_bytes(bytes)))
    }
}
