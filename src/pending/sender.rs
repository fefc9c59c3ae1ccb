//! The job that keeps the plan up to date, and starts each task as soon as it is ready.

use super::book::{Book, Cache};
use super::courier::{Courier, REPLAN};
use super::desk::{AUTO, Answer, Desk, Job, Refusal, Ripeness, is_lack_of_room};
use super::entry::Mark;
use super::errand::{SUSPICIOUS, WIDTH, is_link_wanted};
use super::graph;
use super::plan::{Plan, Planner, Running, URGENT};
use super::task::{Shape, Task};
use super::usher;
use crate::error::{Error, Result, STALE};
use crate::origin::Direct;
use crate::settings::Settings;
use crate::table::Tick;
use crate::text::escape;
use nix::errno::Errno;
use rustc_hash::FxHashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// How many events a plan looks at: at least so many, and at least this part of all. It must read all of them,
/// and so takes no more than a fixed share of the time that sending does.
const WINDOW: (usize, usize) = (20_000, 16);
/// Unless it is asked or has nothing else to do, the sender pauses after a plan for this many times as long
/// as the plan took.
const PLANNING_SHARE: u32 = 10;
/// A refusal is tried again after a pause that grows within these bounds.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// The sender looks for work four times in each delay, within these bounds.
const TICK: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));
/// How often it hands over what has arrived, and reviews the requests, while it is busy.
const REVIEW: Duration = Duration::from_millis(100);
/// So many uploads may wait for their names.
const MOST_AHEAD: usize = 200;

pub(super) struct Sender {
    pub book: Arc<Book>,
    pub origin: Direct,
    pub settings: Settings,
    pub cache: OnceLock<Weak<dyn Cache>>,
}

/// What a plan rests on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Premises {
    ripeness: Ripeness,
    /// The end of the changes, if the last of them is ripe.
    end: Mark,
    is_online: bool,
}

/// What the sender keeps while it runs.
#[derive(Default)]
struct Work {
    plan: Plan,
    running: FxHashMap<u64, Running>,
    premises: Premises,
    ticket: u64,
    not_before: Tick,
    /// A job has ended since the plan was made.
    has_moved: bool,
    last_end: Tick,
    last_usher: Tick,
}

impl Sender {
    pub fn wake(self: &Arc<Self>) {
        let mut desk = self.book.desk();
        if desk.sender == Job::Idle {
            desk.sender = Job::Running;
            let sender = self.clone();
            self.book.runtime.spawn(move || sender.run());
        } else if std::mem::take(&mut desk.is_dozing) || desk.ticket > desk.tidied {
            self.book.urged.raise();
        }
    }

    fn run(self: Arc<Self>) {
        let (book, runtime, mut work) = (&self.book, self.book.runtime, Work::default());
        while let Some(cache) = self.cache.get().and_then(Weak::upgrade) {
            let (delay, is_online) = (self.settings.get().writeback_delay, self.origin.is_online());
            let ended = std::mem::take(&mut book.desk().ended);
            ended.into_iter().for_each(|(tag, result)| self.end(&mut work, tag, result));
            let (now, mut desk) = (runtime.now(), book.desk());
            let ripeness = desk.ripeness(now, delay);
            let end = if ripeness.by_end == Mark::NEVER { desk.last_change.1 } else { Mark(0) };
            let (ticket, wants_room) = (desk.ticket, desk.wants_room);
            desk.is_planning = desk.holds == 0 && desk.sender != Job::Stopped;
            let may_go = desk.is_planning;
            drop(desk);
            if may_go {
                let premises = Premises { ripeness, end, is_online };
                let has_news = premises != work.premises || now >= work.plan.again_at;
                if ticket != work.ticket || has_news && now >= work.not_before {
                    self.plan(&mut work, &*cache, premises);
                }
                self.start(&mut work, &cache);
                if work.running.is_empty() && work.has_moved {
                    self.plan(&mut work, &*cache, premises);
                    self.start(&mut work, &cache);
                }
            }
            if work.running.is_empty()
                || now.since(work.last_usher) >= REVIEW
                || ticket != book.desk().tidied
            {
                work.last_usher = now;
                usher::start(book, &cache);
            }
            if now.since(work.last_end) >= SUSPICIOUS && !work.running.is_empty() {
                work.last_end = now;
                self.origin.suspect();
            }
            if may_go {
                book.tidy(wants_room);
            }
            drop(cache);

            let mut desk = book.desk();
            (desk.is_planning, desk.tidied) = (false, work.ticket);
            desk.wants_room &= desk.ticket > work.ticket;
            book.moved.raise();
            let is_over = desk.state.is_sent() && (book.log.size() == 0 || !desk.state.is_empty());
            if work.running.is_empty()
                && (desk.sender == Job::Stopped || is_over && desk.ticket == work.ticket)
            {
                desk.sender = if desk.sender == Job::Stopped { Job::Stopped } else { Job::Idle };
                return;
            }
            let is_settled =
                work.premises.end == desk.last_change.1 && work.plan.again_at > now + TICK.1;
            let pause = match delay.unwrap_or(AUTO.0) / 4 {
                _ if work.has_moved && work.running.is_empty() && may_go => Duration::ZERO,
                _ if is_settled && may_go || !is_online => TICK.1,
                tick => tick.clamp(TICK.0, TICK.1),
            };
            desk.is_dozing = is_settled && is_online;
            if desk.ended.is_empty() && (desk.ticket == work.ticket || !may_go) && !pause.is_zero()
            {
                book.urged.wait(&mut desk, pause);
            }
            let lingering = std::mem::take(&mut desk.lingering);
            desk.state.ripe.extend(lingering);
        }
    }

    /// Replaces the plan, and enters what folding has made needless.
    fn plan(&self, work: &mut Work, cache: &dyn Cache, premises: Premises) {
        let (book, began) = (&self.book, self.book.runtime.now());
        let mut window = (book.desk().state.queue.len() / WINDOW.1).max(WINDOW.0);
        loop {
            work.plan = Plan::default();
            let (now, mut desk) = (book.runtime.now(), book.desk());
            if !premises.is_online {
                // They are looked at again, since anything may happen to them meanwhile.
                desk.uploads.retain(|_, upload| upload.attr.is_none());
            }
            let is_being_written = &|node| cache.is_being_written(node);
            let planner =
                Planner { desk: &desk, now, ripeness: premises.ripeness, is_being_written };
            let mut plan = planner.plan(window, premises.is_online.then_some(&mut work.running));
            let is_blocked =
                plan.tasks.is_empty() && plan.entries.is_empty() && work.running.is_empty();
            let answers = std::mem::take(&mut plan.answers);

            let grows = plan.is_cut
                && is_blocked
                && (!desk.refusals.is_empty() || answers.iter().any(|it| it.1 == Answer::Tried));
            for (ticket, answer) in answers.into_iter().filter(|_| !grows) {
                let Some(request) = desk.requests.get_mut(&ticket) else { continue };
                request.answer = answer;
                plan.again_at = plan.again_at.min(now + REVIEW);
            }
            if let Some(mark) = plan.stuck {
                self.refuse(&mut desk, mark, Errno::EDEADLK.into(), false, u64::MAX);
            }
            work.ticket = desk.ticket;
            drop(desk);
            work.has_moved = !plan.entries.is_empty();
            book.note(|draft| draft.entries.append(&mut plan.entries));
            work.plan = plan;
            if !grows {
                break;
            }
            window *= 4;
        }
        if !premises.is_online {
            let _ = book.sync();
        }
        let now = book.runtime.now();
        (work.premises, work.not_before) = (premises, now + now.since(began) * PLANNING_SHARE);
    }

    fn start(&self, work: &mut Work, cache: &Arc<dyn Cache>) {
        let (book, runtime) = (&self.book, self.book.runtime);
        while work.premises.is_online && self.origin.is_online() {
            let is_link_wanted = is_link_wanted(book, &self.origin);
            let (Plan { graph, tasks, .. }, mut desk) = (&mut work.plan, book.desk());
            let ((all, urgent), is_ahead) = (desk.running, desk.state.staged.len() >= MOST_AHEAD);
            let may_start = |job: usize, rank: u64| {
                let task = &tasks[&job].0;
                let mut refusals = task.marks().filter_map(|mark| desk.refusals.get(&mark));
                match () {
                    () if all == 0 => true,
                    // Others may be taking the room that it needs.
                    () if refusals.any(|it| is_lack_of_room(it.error)) => false,
                    () if rank <= URGENT => urgent < WIDTH.0,
                    () if is_ahead && task.upload().is_some() => false,
                    () => all - urgent < if is_link_wanted { WIDTH.1 } else { WIDTH.0 },
                }
            };
            if desk.holds > 0 || desk.ticket != work.ticket || desk.sender == Job::Stopped {
                return;
            }
            let Some(job) = graph.start(may_start) else { return };
            let Some((task, lane)) = tasks.remove(&job) else { return };
            if task.is_uploaded(&desk) {
                graph.end(job, true);
                continue;
            }
            let (task, is_urgent) = (Arc::new(task), graph.rank(job) <= URGENT);
            desk.running = (all + 1, urgent + usize::from(is_urgent));
            drop(desk);
            let courier = Courier::begin(book, &self.origin, cache, &task, is_urgent);
            let (book, tag) = (book.clone(), courier.tag);
            work.last_end = if all == 0 { runtime.now() } else { work.last_end };
            work.running.insert(
                tag,
                Running { task: task.clone(), job, lane, is_urgent, ticket: work.ticket },
            );
            let report = move |result| {
                book.desk().ended.push((tag, result));
                book.urged.raise();
            };
            graph::spawn(runtime, move || courier.run(&task), report);
        }
    }

    fn end(&self, work: &mut Work, tag: u64, result: Result<()>) {
        let Some(Running { task, job, is_urgent, ticket, .. }) = work.running.remove(&tag) else {
            return;
        };
        let (now, desk) = (self.book.runtime.now(), &mut *self.book.desk());
        desk.running = (desk.running.0 - 1, desk.running.1 - usize::from(is_urgent));
        let is_chore = matches!(task.shape, Shape::Recovery(_) | Shape::Sweep(_));
        // A plan that was made in an outage does not have the job.
        if work.premises.is_online {
            work.plan.graph.end(job, result.is_ok() && !matches!(task.shape, Shape::Recovery(_)));
        }
        (work.has_moved, work.last_end) = (true, now);
        if result.is_err() || is_chore || !desk.refusals.is_empty() {
            work.plan.again_at = now;
        }
        match result {
            Ok(()) if task.upload().is_some() => task.marks().for_each(|mark| {
                desk.refusals
                    .extract_if(mark..=mark, |_, refusal| refusal.is_of_upload)
                    .for_each(drop);
            }),
            Ok(()) => {
                let gave_rights = task.edits_attributes();
                let may_go = |error| {
                    task.is_removal() && is_lack_of_room(error)
                        || gave_rights && error == Errno::EACCES.into()
                };
                let refusals =
                    desk.refusals.values_mut().filter(|_| task.is_removal() || gave_rights);
                refusals
                    .filter(|it| may_go(it.error))
                    .for_each(|refusal| refusal.retry_at = Tick::ZERO);
            }
            Err(error) => {
                task.upload().into_iter().for_each(|id| _ = desk.uploads.remove(&id));
                if (is_chore || desk.state.attempts.contains_key(&tag))
                    && !desk.is_asked_since(ticket)
                {
                    desk.chores_at = now + RETRY.0;
                }
                let left = task.marks().filter(|mark| desk.state.queue.contains_key(mark)).max();
                if let Some(mark) =
                    left.filter(|_| !is_chore && error != REPLAN && error != Error::Offline)
                {
                    // A step has one refusal, at its last event.
                    let before = task.marks().filter_map(|mark| desk.refusals.remove(&mark)).last();
                    desk.refusals.extend(before.map(|before| (mark, before)));
                    self.refuse(desk, mark, error, task.upload().is_some(), ticket);
                }
            }
        }
    }

    /// `ticket` is the last request that was known of when the try began.
    fn refuse(&self, desk: &mut Desk, mark: Mark, error: Error, is_of_upload: bool, ticket: u64) {
        let before = desk.refusals.get(&mark).copied();
        // A first lack of room may be the fault of other uploads, and a folder may just have been moved elsewhere.
        let may_pass = is_lack_of_room(error)
            || matches!(error, STALE | Error::Os(Errno::ENOENT | Errno::ENOTDIR));
        let tries = before.map_or(u32::from(!may_pass), |before| before.tries + 1);
        let pause =
            (RETRY.0.saturating_mul(1 << tries.min(16)) / 2).min(RETRY.1) * u32::from(tries > 0);
        // A `sync` that has come since must not be answered with a refusal from before it.

        let retry_at = self.book.runtime.now() + pause * u32::from(!desk.is_asked_since(ticket));
        desk.refusals.insert(mark, Refusal { error, tries, retry_at, is_of_upload });
        if tries == 1 || before.is_some_and(|before| before.error != error) {
            let path =
                desk.state.queue.get(&mark).and_then(|event| desk.state.path_of_deed(&event.deed));
            let (path, why) = (escape(path.unwrap_or_default()), Refusal::describe(error));
            log::warn!("the change to {path} stays pending, and is tried again: {why}");
        }
    }
}

impl Task {
    /// Whether it is an upload that has been made already.
    fn is_uploaded(&self, desk: &Desk) -> bool {
        let sends = self.steps[0].action.sends().filter(|_| self.upload().is_some());
        sends.is_some_and(|(id, through)| {
            desk.uploads.get(&id).is_some_and(|it| it.attr.is_some() && it.through == through)
        })
    }
}
