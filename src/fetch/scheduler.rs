//! Hears what programs do, keeps what is worth fetching, and runs it in order of urgency within one budget.

use super::budget::{Budget, Kind, Permit};
use super::jobs::{Jobs, Progress};
use super::queue::{FillJob, FillQueue, Reason, Room};
use super::readahead::{Depth, ReadAhead, Step};
use super::renewals::Renewals;
use super::scan::{Guess, Scans};
use crate::activity::Activity;
use crate::call::{Context, Reach, Who};
use crate::config::Fill;
use crate::content::{CHUNK, Content, Fetched, OpenFile, Others};
use crate::copies::{BLOCK, Blocks, Copies, NodeId};
use crate::error::Error;
use crate::names::{Due, Keeping, Lister, Names, Outline, Renewal};
use crate::origin::{Origin, Stamp};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Urgency};
use crate::settings::Settings;
use crate::table::Tick;
use crate::work::{Runtime, Signal};
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Copies are completed once the link has been idle this long after the last call that a program waited for.
const IDLE: Duration = Duration::from_millis(150);
const OUTAGE_POLL: Duration = Duration::from_secs(1);
/// A check for the feed comes this much after the earliest time at which it can be vouched for.
const FEED_MARGIN: Duration = Duration::from_millis(50);
/// A file of which less than this share has been fetched was only sniffed.
const SNIFFED_SHARE: u64 = 16;
/// Files that found no room are fetched again up to this share of the cache, about what one cleaning frees.
const REFETCHED_SHARE: u64 = 8;

enum Job {
    Ahead(OpenFile, Who, Range<u64>),
    List(NodeId, Who),
    Guess(Who, Guess),
    Renew(NodeId, Who, Due),
    Fill(FillJob),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Running,
    /// The same, with a timer set for when the next copy may be completed.
    AwaitingIdleLink,
    Closed,
}

#[derive(Default)]
struct FetchPlan {
    phase: Phase,
    budget: Budget,
    ahead: VecDeque<Job>,
    scans: Scans,
    renewals: Renewals,
    fills: FillQueue,
}

pub(crate) struct Scheduler {
    jobs: Jobs,
    plan: Mutex<FetchPlan>,
    depth: Mutex<Depth>,
    /// Raised when a job ends.
    freed: Signal,
}

/// A job's share of the budget. Dropping it starts whatever can run instead.
pub(crate) struct Running {
    scheduler: Arc<Scheduler>,
    slot: Option<Permit>,
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            self.scheduler.update(|plan| plan.budget.give_back(slot));
            self.scheduler.freed.raise();
        }
    }
}

impl Scheduler {
    pub fn new(
        runtime: Runtime,
        origin: Origin,
        names: Arc<Names>,
        content: Arc<Content>,
        copies: Arc<Copies>,
        settings: Settings,
        activity: Arc<Activity>,
    ) -> Arc<Scheduler> {
        let jobs = Jobs {
            runtime,
            origin,
            names,
            content,
            copies,
            settings,
            activity,
            pace: Mutex::default(),
            demands: Mutex::default(),
        };
        Arc::new(Scheduler {
            jobs,
            plan: Mutex::default(),
            depth: Mutex::default(),
            freed: runtime.signal(),
        })
    }

    /// Changes the plan, and starts all that may run now.
    fn update(self: &Arc<Self>, change: impl FnOnce(&mut FetchPlan)) {
        let mut plan = self.plan.lock();
        change(&mut plan);
        self.start_all(plan);
    }

    fn start_all(self: &Arc<Self>, mut plan: MutexGuard<'_, FetchPlan>) {
        let started: Vec<_> = std::iter::from_fn(|| self.next(&mut plan)).collect();
        drop(plan);
        for (job, slot) in started {
            let running = Running { scheduler: self.clone(), slot: Some(slot) };
            self.jobs.runtime.spawn(move || Scheduler::work(running, job));
        }
    }

    /// The most urgent job that the budget has room for.
    fn next(self: &Arc<Self>, plan: &mut FetchPlan) -> Option<(Job, Permit)> {
        let (Jobs { origin, names, runtime, .. }, closed) =
            (&self.jobs, plan.phase == Phase::Closed);
        [Kind::Ahead, Kind::Renewal, Kind::Guess, Kind::Fill].into_iter().find_map(|kind| {
            let job = match kind {
                _ if closed || !plan.budget.has_room(kind, origin.returns()) => None,
                Kind::Ahead => plan.ahead.pop_front(),
                Kind::Renewal => {
                    plan.renewals.next().map(|(id, who, due)| Job::Renew(id, who, due))
                }
                Kind::Guess => {
                    let guess = names.outline(|tree| {
                        plan.scans.next(
                            tree,
                            self.jobs.copies.quota.last_capacity().bytes(),
                            runtime.now(),
                        )
                    });
                    guess.map(|(who, guess)| Job::Guess(who, guess))
                }
                Kind::Fill => self.next_fill(plan).map(Job::Fill),
                Kind::Warm => None,
            }?;
            Some((job, plan.budget.take(kind)))
        })
    }

    /// The copy to complete, if the link is free for that. If not, sets a timer to look again.
    fn next_fill(self: &Arc<Self>, plan: &mut FetchPlan) -> Option<FillJob> {
        let (Jobs { origin, runtime, .. }, job) = (&self.jobs, plan.fills.next()?);
        let wait = match job.reason {
            _ if !origin.is_online() => OUTAGE_POLL,
            Reason::Pinned => Duration::ZERO,
            _ => IDLE.saturating_sub(origin.meter().idle_time(runtime.now())),
        };
        if wait.is_zero() {
            return Some(job.clone());
        }
        if plan.phase == Phase::Running {
            plan.phase = Phase::AwaitingIdleLink;
            self.after(wait, |plan| {
                if plan.phase == Phase::AwaitingIdleLink {
                    plan.phase = Phase::Running;
                }
            });
        }
        None
    }

    fn after(
        self: &Arc<Self>,
        delay: Duration,
        change: impl FnOnce(&mut FetchPlan) + Send + 'static,
    ) {
        let scheduler = self.clone();
        self.jobs.runtime.after(delay, move || scheduler.update(change));
    }

    /// Runs a job, and then on the same thread whichever is next.
    fn work(mut running: Running, first: Job) {
        let (scheduler, mut job) = (running.scheduler.clone(), Some(first));
        while let Some(now) = job {
            scheduler.run(now);
            let mut plan = scheduler.plan.lock();
            running.slot.into_iter().for_each(|slot| plan.budget.give_back(slot));
            (job, running.slot) = scheduler.next(&mut plan).unzip();
            scheduler.start_all(plan);
            scheduler.freed.raise();
        }
    }

    fn run(self: &Arc<Self>, job: Job) {
        let Jobs { origin, names, .. } = &self.jobs;
        match job {
            Job::Ahead(file, who, blocks) => {
                let _ = file.fetch(
                    &Context::new(who, Reach::Origin),
                    blocks,
                    Urgency::Ahead,
                    Others::Skip,
                );
            }
            Job::List(id, who) => {
                _ = names.listings().list(&Context::background(who), id, Lister::Renewal)
            }
            Job::Renew(id, who, due) => names.listings().renew(&Context::background(who), id, due),
            Job::Guess(who, guess) => {
                let cx = Context::background(who);
                let go_on = match guess {
                    Guess::Listing(id) => {
                        names.listings().list(&cx, id, Lister::Guess).map(|()| true)
                    }
                    Guess::File(id) => self.jobs.prefetch(&cx, id),
                };
                if !go_on.unwrap_or_else(|_| origin.is_online()) {
                    self.plan.lock().scans.stop((cx.caller.uid, cx.caller.gid));
                }
            }
            Job::Fill(job) => self.fill(job),
        }
    }

    /// Fetches chunk after chunk for as long as this file is the one to complete.
    fn fill(self: &Arc<Self>, mut job: FillJob) {
        let (file, returns) = (self.jobs.start_filling(&job), self.jobs.origin.returns());
        loop {
            let trickles = job.reason == Reason::Sniffed && self.plan.lock().fills.is_sniffing();
            let progress = file
                .as_ref()
                .map_err(|error| *error)
                .and_then(|file| self.jobs.fill_chunk(&job, file, trickles));
            let mut plan = self.plan.lock();
            match progress {
                Ok(Progress::More(missing)) => plan.fills.progressed(job.node.id, missing),
                Ok(Progress::NoRoom)
                    if matches!(job.reason, Reason::Pinned | Reason::TurnedAway) =>
                {
                    plan.fills.set_room(Room::Awaited);
                    return self.jobs.copies.quota.ring();
                }
                Err(Error::Offline) => return,
                _ => return plan.fills.finish(&job),
            }
            let goes_on = plan.phase != Phase::Closed && self.jobs.origin.returns() == returns;
            match self.next_fill(&mut plan).filter(|next| goes_on && next.node.id == job.node.id) {
                Some(next) => job = next,
                None => return,
            }
        }
    }

    /// Waits for room to fetch one piece for `warm`.
    pub fn admit_warming(self: &Arc<Self>) -> Running {
        let mut plan = self.plan.lock();
        while !plan.budget.has_room(Kind::Warm, self.jobs.origin.returns()) {
            self.freed.wait(&mut plan, OUTAGE_POLL);
        }
        Running { scheduler: self.clone(), slot: Some(plan.budget.take(Kind::Warm)) }
    }

    /// A program is about to read the bytes that `reader` has just taken this step over.
    pub fn read_ahead(
        self: &Arc<Self>,
        file: &OpenFile,
        who: &Who,
        reader: &Mutex<ReadAhead>,
        step: Step,
    ) {
        let Jobs { origin, settings, demands, runtime, .. } = &self.jobs;
        let fills = settings.get().fill != Fill::Never && origin.is_online();
        let Some(size) = file.size_if_incomplete().filter(|_| fills) else { return };
        let facts = file.facts();
        if size > BLOCK && demands.lock().note(file.id(), &facts, step, runtime.now()) {
            self.fill_rest(file, who, Fetched::Stored);
        }
        let ahead =
            reader.lock().advance((file.id(), size), origin.meter().round_trip(), &self.depth);
        // The block that the read itself ends in is the reader's to fetch.
        let (mut start, mut jobs) = (ahead.start.next_multiple_of(BLOCK), Vec::new());
        while start < ahead.end.min(size) {
            let end = (start + 1).next_multiple_of(CHUNK).min(ahead.end);
            jobs.push(Job::Ahead(file.clone(), who.clone(), Blocks::covering(start..end)));
            start = end;
        }
        if !jobs.is_empty() {
            self.update(|plan| plan.ahead.extend(jobs));
        }
    }

    /// A fetch for a reader has ended like this. What the copy still lacks is left to the idle link.
    pub fn fill_rest(self: &Arc<Self>, file: &OpenFile, who: &Who, outcome: Fetched) {
        let (whole, missing) = (Pages::for_bytes(file.facts().attr.size), file.missing());
        let reason = match outcome {
            Fetched::NoRoom(NoRoom::MaxSize | NoRoom::MinFree | NoRoom::Counting) => {
                Reason::TurnedAway
            }
            Fetched::Stored if missing == Pages(0) => return,
            Fetched::Stored if (whole - missing).0 * SNIFFED_SHARE < whole.0 => Reason::Sniffed,
            Fetched::Stored => Reason::PartlyRead,
            _ => return,
        };
        let (quota, turned_away) = (&self.jobs.copies.quota, reason == Reason::TurnedAway);
        if self.jobs.settings.get().fill != Fill::Never
            && let Ok(held) = self.jobs.names.memory().hold(file.id())
        {
            let limit = if turned_away {
                Pages(quota.capacity().0 / REFETCHED_SHARE).max(Pages::for_bytes(CHUNK))
            } else {
                Pages(u64::MAX)
            };
            let job = FillJob { node: Arc::new(held), who: who.clone(), missing, reason };
            self.update(|plan| plan.fills.add(job, limit));
            if turned_away {
                quota.ring();
            }
        }
    }

    /// Fetches a pinned file again, once its timestamps can no longer repeat. A copy taken sooner
    /// would be dropped at its first check, and be due again.
    pub fn refill(self: &Arc<Self>, id: NodeId) {
        let memory = self.jobs.names.memory();
        let (Ok(held), Ok(facts)) = (memory.hold(id), memory.facts(id)) else { return };
        let age = Stamp::from(self.jobs.runtime.wall()).since(facts.attr.ctime);
        let job = FillJob {
            node: Arc::new(held),
            who: Who::Owner,
            missing: Pages(0),
            reason: Reason::Pinned,
        };
        let add = |plan: &mut FetchPlan| plan.fills.add(job, Pages(u64::MAX));
        match facts.attr.clock_step().saturating_sub(age) {
            Duration::ZERO => self.update(add),
            wait => self.after(wait, add),
        }
    }

    pub fn cancel_fill(&self, id: NodeId) {
        self.plan.lock().fills.cancel(id);
    }

    pub fn cancel_if_unnamed(&self, id: NodeId) {
        if self.jobs.names.memory().facts(id).is_ok_and(|facts| !facts.named) {
            self.cancel_fill(id);
        }
    }

    pub fn is_awaiting_room(&self) -> bool {
        self.plan.lock().fills.is_awaiting_room()
    }

    pub fn room_was_made(self: &Arc<Self>) {
        self.update(|plan| plan.fills.set_room(Room::WorthTrying));
    }

    pub fn renew(self: &Arc<Self>, folder: NodeId, what: Renewal, who: Who, delay: Duration) {
        let (runtime, margin) = (self.jobs.runtime, what == Renewal::ForFeed);
        let delay = if margin { delay + FEED_MARGIN } else { delay };
        let first = self.plan.lock().renewals.add(folder, what, who, runtime.now() + delay);
        if let Some(key) = first {
            self.after(delay, move |plan| plan.renewals.wake(key, runtime.now()));
        }
    }

    /// Programs that keep their own list of files, as git does, walk a tree without opening it.
    pub fn list(self: &Arc<Self>, folder: NodeId, who: Who) {
        self.opening_folder(&Context::new(who.clone(), Reach::Origin), folder);
        self.update(|plan| plan.ahead.push_back(Job::List(folder, who)));
    }

    /// A program is opening a file. Plain hits say nothing, and cost nothing here.
    pub fn opening_file(self: &Arc<Self>, cx: &Context, file: &OpenFile, cached: bool) {
        let facts = file.facts();
        let guessed = facts.keeping == Keeping::Guessed
            && file.watch().change_keeping(Keeping::Guessed, Keeping::AsRead);
        if guessed {
            self.jobs.activity.prefetch_used_bytes.add(facts.attr.size);
        }
        if guessed || !cached {
            self.scan(cx, |scans, tree, now| {
                scans.opened_file((cx.caller.uid, cx.caller.gid), tree, (file.id(), guessed), now);
                true
            });
        }
    }

    pub fn opening_folder(self: &Arc<Self>, cx: &Context, id: NodeId) {
        self.scan(cx, |scans, tree, now| {
            scans.opened_folder((cx.caller.uid, cx.caller.gid), tree, id, now)
        });
    }

    /// The user has said what is wanted, so what their lookups have suggested so far is moot.
    pub fn stop_guessing(&self, who: &Who) {
        self.plan.lock().scans.stop((who.uid(), who.gid()));
    }

    pub fn listed(self: &Arc<Self>, id: NodeId) {
        self.update(|plan| self.jobs.names.outline(|tree| plan.scans.listed(tree, id)));
    }

    /// Tells the scans of an event, and starts on their guesses if `event` says that there may be new ones.
    fn scan(
        self: &Arc<Self>,
        cx: &Context,
        event: impl FnOnce(&mut Scans, &Outline<'_>, Tick) -> bool,
    ) {
        let Jobs { names, settings, runtime, .. } = &self.jobs;
        // With nothing cached for any time, a guess would be checked again before it was used.
        if cx.stale_ok || !settings.get().prefetch || settings.get().file_timeouts.max.is_zero() {
            return;
        }
        let mut plan = self.plan.lock();
        if names.outline(|tree| event(&mut plan.scans, tree, runtime.now())) {
            drop(plan);
            let who = cx.who();
            self.update(|plan| plan.scans.act_as(who));
        }
    }

    /// Starts nothing more.
    pub fn close(&self) {
        let mut plan = self.plan.lock();
        plan.phase = Phase::Closed;
        let unstarted = std::mem::take(&mut plan.ahead);
        drop(plan);
        drop(unstarted);
    }
}
