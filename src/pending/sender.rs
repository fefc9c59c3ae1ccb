//! The job that keeps the plan up to date, and starts each task as soon as it is ready.

use super::arrivals;
use super::entry::Mark;
use super::executor::{SUSPICIOUS, WIDTH, is_link_wanted};
use super::graph;
use super::journal::{Cache, Journal};
use super::plan::{Planner, Running, SendPlan, URGENT};
use super::runner::{REPLAN, TaskRunner};
use super::sender_state::{AUTO, Answer, Job, Refusal, Ripeness, SenderState, is_lack_of_room};
use super::task::{Shape, Task};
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
    pub journal: Arc<Journal>,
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
    plan: SendPlan,
    running: FxHashMap<u64, Running>,
    premises: Premises,
    ticket: u64,
    not_before: Tick,
    /// A job has ended since the plan was made.
    has_moved: bool,
    last_end: Tick,
    last_arrivals: Tick,
}

impl Sender {
    pub fn wake(self: &Arc<Self>) {
        let mut sending = self.journal.sending();
        if sending.sender == Job::Idle {
            sending.sender = Job::Running;
            let sender = self.clone();
            self.journal.runtime.spawn(move || sender.run());
        } else if std::mem::take(&mut sending.is_dozing) || sending.ticket > sending.tidied {
            self.journal.urged.raise();
        }
    }

    fn run(self: Arc<Self>) {
        let (journal, runtime, mut work) = (&self.journal, self.journal.runtime, Work::default());
        while let Some(cache) = self.cache.get().and_then(Weak::upgrade) {
            let (delay, is_online) = (self.settings.get().writeback_delay, self.origin.is_online());
            let ended = std::mem::take(&mut journal.sending().ended);
            ended.into_iter().for_each(|(tag, result)| self.end(&mut work, tag, result));
            let (now, mut sending) = (runtime.now(), journal.sending());
            let ripeness = sending.ripeness(now, delay);
            let end = if ripeness.by_end == Mark::NEVER { sending.last_change.1 } else { Mark(0) };
            let (ticket, wants_room) = (sending.ticket, sending.wants_room);
            sending.is_planning = sending.holds == 0 && sending.sender != Job::Stopped;
            let may_go = sending.is_planning;
            drop(sending);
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
            // A successor holds the sender until it has its handles back, which keep removed files.
            if may_go
                && (work.running.is_empty()
                    || now.since(work.last_arrivals) >= REVIEW
                    || ticket != journal.sending().tidied)
            {
                work.last_arrivals = now;
                arrivals::start(journal, &cache);
            }
            if now.since(work.last_end) >= SUSPICIOUS && !work.running.is_empty() {
                work.last_end = now;
                self.origin.suspect();
            }
            if may_go {
                journal.tidy(wants_room);
            }
            drop(cache);

            let mut sending = journal.sending();
            (sending.is_planning, sending.tidied) = (false, work.ticket);
            sending.wants_room &= sending.ticket > work.ticket;
            journal.moved.raise();
            let is_over =
                sending.state.is_sent() && (journal.log.size() == 0 || !sending.state.is_empty());
            if work.running.is_empty()
                && (sending.sender == Job::Stopped || is_over && sending.ticket == work.ticket)
            {
                sending.sender =
                    if sending.sender == Job::Stopped { Job::Stopped } else { Job::Idle };
                return;
            }
            let is_settled =
                work.premises.end == sending.last_change.1 && work.plan.again_at > now + TICK.1;
            let pause = match delay.unwrap_or(AUTO.0) / 4 {
                _ if work.has_moved && work.running.is_empty() && may_go => Duration::ZERO,
                _ if is_settled && may_go || !is_online => TICK.1,
                tick => tick.clamp(TICK.0, TICK.1),
            };
            sending.is_dozing = is_settled && is_online;
            if sending.ended.is_empty()
                && (sending.ticket == work.ticket || !may_go)
                && !pause.is_zero()
            {
                journal.urged.wait(&mut sending, pause);
            }
            let lingering = std::mem::take(&mut sending.lingering);
            sending.state.ripe.extend(lingering);
        }
    }

    /// Replaces the plan, and enters what folding has made needless.
    fn plan(&self, work: &mut Work, cache: &dyn Cache, premises: Premises) {
        let (journal, began) = (&self.journal, self.journal.runtime.now());
        let mut window = (journal.sending().state.queue.len() / WINDOW.1).max(WINDOW.0);
        loop {
            work.plan = SendPlan::default();
            let (now, mut sending) = (journal.runtime.now(), journal.sending());
            if !premises.is_online {
                // They are looked at again, since anything may happen to them meanwhile.
                sending.uploads.retain(|_, upload| upload.attr.is_none());
            }
            let is_being_written = &|node| cache.is_being_written(node);
            let planner =
                Planner { sending: &sending, now, ripeness: premises.ripeness, is_being_written };
            let mut plan = planner.plan(window, premises.is_online.then_some(&mut work.running));
            let is_blocked =
                plan.tasks.is_empty() && plan.entries.is_empty() && work.running.is_empty();
            let answers = std::mem::take(&mut plan.answers);

            let grows = plan.is_cut
                && is_blocked
                && (!sending.refusals.is_empty() || answers.iter().any(|it| it.1 == Answer::Tried));
            for (ticket, answer) in answers.into_iter().filter(|_| !grows) {
                let Some(request) = sending.requests.get_mut(&ticket) else { continue };
                request.answer = answer;
                plan.again_at = plan.again_at.min(now + REVIEW);
            }
            if let Some(mark) = plan.stuck {
                self.refuse(&mut sending, mark, Errno::EDEADLK.into(), false, u64::MAX);
            }
            work.ticket = sending.ticket;
            drop(sending);
            work.has_moved = !plan.entries.is_empty();
            journal.note(|draft| draft.entries.append(&mut plan.entries));
            work.plan = plan;
            if !grows {
                break;
            }
            window *= 4;
        }
        if !premises.is_online {
            let _ = journal.sync();
        }
        let now = journal.runtime.now();
        (work.premises, work.not_before) = (premises, now + now.since(began) * PLANNING_SHARE);
    }

    fn start(&self, work: &mut Work, cache: &Arc<dyn Cache>) {
        let (journal, runtime) = (&self.journal, self.journal.runtime);
        while work.premises.is_online && self.origin.is_online() {
            let is_link_wanted = is_link_wanted(journal, &self.origin);
            let (SendPlan { graph, tasks, .. }, mut sending) = (&mut work.plan, journal.sending());
            let ((all, urgent), is_ahead) =
                (sending.running, sending.state.staged.len() >= MOST_AHEAD);
            let may_start = |job: usize, rank: u64| {
                let task = &tasks[&job].0;
                let mut refusals = task.marks().filter_map(|mark| sending.refusals.get(&mark));
                match () {
                    () if all == 0 => true,
                    // Others may be taking the room that it needs.
                    () if refusals.any(|it| is_lack_of_room(it.error)) => false,
                    () if rank <= URGENT => urgent < WIDTH.0,
                    () if is_ahead && task.upload().is_some() => false,
                    () => all - urgent < if is_link_wanted { WIDTH.1 } else { WIDTH.0 },
                }
            };
            if sending.holds > 0 || sending.ticket != work.ticket || sending.sender == Job::Stopped
            {
                return;
            }
            let Some(job) = graph.start(may_start) else { return };
            let Some((task, lane)) = tasks.remove(&job) else { return };
            if task.is_uploaded(&sending) {
                graph.end(job, true);
                continue;
            }
            let (task, is_urgent) = (Arc::new(task), graph.rank(job) <= URGENT);
            sending.running = (all + 1, urgent + usize::from(is_urgent));
            drop(sending);
            let runner = TaskRunner::begin(journal, &self.origin, cache, &task, is_urgent);
            let (journal, tag) = (journal.clone(), runner.tag);
            work.last_end = if all == 0 { runtime.now() } else { work.last_end };
            work.running.insert(
                tag,
                Running { task: task.clone(), job, lane, is_urgent, ticket: work.ticket },
            );
            let report = move |result| {
                journal.sending().ended.push((tag, result));
                journal.urged.raise();
            };
            graph::spawn(runtime, move || runner.run(&task), report);
        }
    }

    fn end(&self, work: &mut Work, tag: u64, result: Result<()>) {
        let Some(Running { task, job, is_urgent, ticket, .. }) = work.running.remove(&tag) else {
            return;
        };
        let (now, sending) = (self.journal.runtime.now(), &mut *self.journal.sending());
        sending.running = (sending.running.0 - 1, sending.running.1 - usize::from(is_urgent));
        let is_chore = matches!(task.shape, Shape::Recovery(_) | Shape::Sweep(_));
        // A plan that was made in an outage does not have the job.
        if work.premises.is_online {
            work.plan.graph.end(job, result.is_ok() && !matches!(task.shape, Shape::Recovery(_)));
        }
        (work.has_moved, work.last_end) = (true, now);
        if result.is_err() || is_chore || !sending.refusals.is_empty() {
            work.plan.again_at = now;
        }
        match result {
            Ok(()) if task.upload().is_some() => task.marks().for_each(|mark| {
                sending
                    .refusals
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
                    sending.refusals.values_mut().filter(|_| task.is_removal() || gave_rights);
                refusals
                    .filter(|it| may_go(it.error))
                    .for_each(|refusal| refusal.retry_at = Tick::ZERO);
            }
            Err(error) => {
                task.upload().into_iter().for_each(|id| _ = sending.uploads.remove(&id));
                if (is_chore || sending.state.attempts.contains_key(&tag))
                    && !sending.is_asked_since(ticket)
                {
                    sending.chores_at = now + RETRY.0;
                }
                let left = task.marks().filter(|mark| sending.state.queue.contains_key(mark)).max();
                if let Some(mark) =
                    left.filter(|_| !is_chore && error != REPLAN && error != Error::Offline)
                {
                    // A step has one refusal, at its last event.
                    let before =
                        task.marks().filter_map(|mark| sending.refusals.remove(&mark)).last();
                    sending.refusals.extend(before.map(|before| (mark, before)));
                    self.refuse(sending, mark, error, task.upload().is_some(), ticket);
                }
            }
        }
    }

    /// `ticket` is the last request that was known of when the try began.
    fn refuse(
        &self,
        sending: &mut SenderState,
        mark: Mark,
        error: Error,
        is_of_upload: bool,
        ticket: u64,
    ) {
        let before = sending.refusals.get(&mark).copied();
        // A first lack of room may be the fault of other uploads, and a folder may just have been moved elsewhere.
        let may_pass = is_lack_of_room(error)
            || matches!(error, STALE | Error::Os(Errno::ENOENT | Errno::ENOTDIR));
        let tries = before.map_or(u32::from(!may_pass), |before| before.tries + 1);
        let pause =
            (RETRY.0.saturating_mul(1 << tries.min(16)) / 2).min(RETRY.1) * u32::from(tries > 0);
        // A `sync` that has come since must not be answered with a refusal from before it.

        let retry_at =
            self.journal.runtime.now() + pause * u32::from(!sending.is_asked_since(ticket));
        sending.refusals.insert(mark, Refusal { error, tries, retry_at, is_of_upload });
        if tries == 1 || before.is_some_and(|before| before.error != error) {
            let path = sending
                .state
                .queue
                .get(&mark)
                .and_then(|event| sending.state.path_of_operation(&event.operation));
            let (path, why) = (escape(path.unwrap_or_default()), Refusal::describe(error));
            log::warn!("the change to {path} stays pending, and is tried again: {why}");
        }
    }
}

impl Task {
    /// Whether it is an upload that has been made already.
    fn is_uploaded(&self, sending: &SenderState) -> bool {
        let sends = self.steps[0].action.sends().filter(|_| self.upload().is_some());
        sends.is_some_and(|(id, through)| {
            sending.uploads.get(&id).is_some_and(|it| it.attr.is_some() && it.through == through)
        })
    }
}
