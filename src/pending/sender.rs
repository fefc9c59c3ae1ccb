//! The job that plans rounds and runs them, and the *usher*, which hands what has arrived to the cache.

use super::book::{Book, Cache};
use super::courier::{Courier, REPLAN};
use super::desk::{Desk, Job, Phase, Refusal, Urging};
use super::entry::{Action, Entry, ItemId, Mark, What};
use super::fold::{self, Folded};
use super::recovery;
use super::schedule::{self, Progress, is_lack_of_room};
use super::sweeping;
use super::tasks::{self, Hold, Role, Task};
use crate::error::Error;
use crate::origin::{Direct, Stamp};
use crate::settings::Settings;
use crate::table::Tick;
use crate::text::escape;
use nix::errno::Errno;
use rustc_hash::FxHashSet;
use std::cell::Cell;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// How many events a plan looks at, unless none of those can go.
const WINDOW: usize = 50_000;
/// A file that stays open goes out as it stands after this long.
const OPEN_FILE_PATIENCE: Duration = Duration::from_secs(25);
/// The kernel tells of a file's last close this soon after it has returned.
const CLOSING: Duration = Duration::from_millis(200);
/// What keeps being changed goes out after so many delays.
const MOST_DELAYS: u32 = 10;
/// A refusal is tried again after a pause that grows within these bounds.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));
/// The sender looks for work four times in each delay, within these bounds.
const TICK: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(250));
/// Unless it is urged, the sender pauses after a plan for this many times as long as the plan took.
const PLANNING_SHARE: u32 = 10;
const USHER_BATCH: usize = 256;

pub(super) struct Sender {
    pub book: Arc<Book>,
    pub origin: Direct,
    pub settings: Settings,
    pub cache: OnceLock<Weak<dyn Cache>>,
}

struct Plan {
    tasks: Vec<Task>,
    /// More could go than this round takes.
    has_more: bool,
    /// Some events wait for another user's.
    withholds: bool,
    /// When something that is held may go.
    again_at: Tick,
}

/// What the last plan has seen.
#[derive(Default)]
struct Planned {
    ticket: u64,
    end: Mark,
    again_at: Tick,
    not_before: Tick,
    /// Whether the origin was online, and the delay.
    conditions: (bool, Duration),
}

impl Sender {
    pub fn wake(self: &Arc<Self>) {
        let mut desk = self.book.desk();
        if desk.sender == Job::Idle {
            desk.sender = Job::Running;
            let sender = self.clone();
            self.book.runtime.spawn(move || sender.run());
        } else if desk.urging.ticket > desk.answered.max(desk.tidied) {
            self.book.urged.raise();
        }
    }

    fn ago(&self, time: Duration) -> Tick {
        Tick(self.book.runtime.now().0.saturating_sub(time.as_nanos().min(u64::MAX.into()) as u64))
    }

    fn run(self: Arc<Self>) {
        let (book, mut planned) = (&self.book, Planned::default());
        while let Some(cache) = self.cache.get().and_then(Weak::upgrade) {
            let (delay, online) = (self.settings.get().writeback_delay, self.origin.is_online());
            let (now, end, mut desk) = (book.runtime.now(), book.log.end(), book.desk());
            desk.forget_times_before(
                self.ago(OPEN_FILE_PATIENCE.max(delay.saturating_mul(MOST_DELAYS)) + TICK.1),
            );
            let urging = desk.urging.clone();
            let is_urged = urging.ticket > planned.ticket;
            let has_news = end != planned.end && desk.horizon(self.ago(delay)) > planned.end;
            let is_due =
                now >= planned.again_at || has_news || (online, delay) != planned.conditions;
            drop(desk);
            if is_urged || is_due && now >= planned.not_before {
                planned =
                    Planned { conditions: (online, delay), ..self.round(&cache, &urging, online) };
            }
            self.usher(&cache);
            book.tidy(urging.wants_room);
            drop(cache);
            let mut desk = book.desk();
            desk.tidied = planned.ticket;
            desk.urging.wants_room &= desk.urging.ticket > planned.ticket;
            book.moved.raise();
            if desk.sender == Job::Stopped {
                return;
            }
            let is_over = desk.state.item_count() == 0 && desk.state.queue.is_empty();
            if is_over
                && desk.urging.ticket == planned.ticket
                && (book.log.size() == 0 || !desk.state.is_empty())
            {
                desk.sender = Job::Idle;
                return;
            }
            let tick = if online { (delay / 4).clamp(TICK.0, TICK.1) } else { TICK.1 };
            let pause =
                if planned.again_at == Tick::ZERO && online { Duration::ZERO } else { tick };
            book.runtime.wait_while(&book.urged, &mut desk, pause, |desk| {
                desk.urging.ticket == planned.ticket && desk.sender != Job::Stopped
            });
            let lingering = std::mem::take(&mut desk.lingering);
            desk.state.ripe.extend(lingering);
        }
    }

    fn round(&self, cache: &Arc<dyn Cache>, urging: &Urging, online: bool) -> Planned {
        let (book, runtime) = (&self.book, self.book.runtime);
        let courier = |tag, time| Courier {
            book: book.clone(),
            origin: self.origin.clone(),
            cache: cache.clone(),
            tag,
            time,
        };
        let recover = || {
            let doubts = Some(&book.desk().state.doubts)
                .filter(|it| !it.steps.is_empty())
                .map(|it| (it.tag, it.time));
            doubts.is_none_or(|(tag, time)| recovery::recover(&courier(tag, time)))
                && sweeping::sweep_abandoned(&courier(0, Stamp::default()))
        };
        let mut desk = book.desk();
        while desk.holds > 0 {
            book.moved.wait(&mut desk, TICK.0);
        }
        if desk.sender == Job::Stopped {
            return Planned::default();
        }
        desk.phase = if online { Phase::Sending } else { Phase::Folding };
        drop(desk);
        let (end, sends) = (book.log.end(), online && recover());
        let began = runtime.now();
        let Plan { tasks, mut has_more, withholds, mut again_at } =
            self.plan(&**cache, urging, sends);
        let not_before = runtime.now() + runtime.now().since(began) * PLANNING_SHARE;
        let going = tasks.iter().filter(|task| task.hold.is_none());
        let steps: Vec<_> = going.flat_map(|task| task.steps.iter().cloned()).collect();
        let mut is_settled = sends;
        if !steps.is_empty() {
            let courier = courier(fastrand::u64(..), runtime.wall().into());
            courier.announce(steps);
            let ends = schedule::run(runtime, &self.origin, courier.clone(), tasks);
            has_more |= withholds && ends.iter().any(|end| end.1 == Progress::Done);
            let done = || ends.iter().filter(|end| end.1 == Progress::Done).map(|end| &end.0);
            let made_room = done().any(Task::is_removal);
            let gave_rights = done().any(|task| task.role == Role::Aside);
            let unfinished: Vec<_> =
                ends.into_iter().filter(|end| end.1 != Progress::Done).collect();
            courier.announce(
                unfinished.iter().flat_map(|(task, _)| task.steps.iter().cloned()).collect(),
            );
            is_settled = self.origin.is_online() && recover();
            for (task, progress) in &unfinished {
                let Progress::Failed(error) = *progress else { continue };
                let is_crowded = is_lack_of_room(error) && !task.is_retry;
                has_more |= error == REPLAN || is_crowded;
                is_settled &= error != Error::Offline;
                if is_crowded {
                    book.desk().crowded.extend(task.steps.iter().flat_map(|step| &step.covers));
                } else {
                    self.refuse(task, error, urging.ticket);
                }
            }
            let may_go = |error| {
                made_room && is_lack_of_room(error) || gave_rights && error == Errno::EACCES.into()
            };
            for refusal in book.desk().refusals.values_mut().filter(|it| may_go(it.error)) {
                (refusal.retry_at, has_more) = (Tick::ZERO, true);
            }
            again_at = runtime.now();
        } else if !online {
            let _ = book.sync();
        }
        let mut desk = book.desk();
        desk.phase = Phase::Between;
        if is_settled && !has_more {
            desk.answered = urging.ticket;
            if desk.urging.ticket == urging.ticket {
                desk.urging.open_items.clear();
            }
        }
        let again_at = match () {
            () if is_settled && has_more => Tick::ZERO,
            () if online && !is_settled => runtime.now() + RETRY.0,
            () => again_at,
        };
        let not_before = if again_at == Tick::ZERO { again_at } else { not_before };
        Planned { ticket: urging.ticket, end, again_at, not_before, ..Planned::default() }
    }

    /// `ticket` is the last request that the task's round knew of.
    fn refuse(&self, task: &Task, error: Error, ticket: u64) {
        let (now, mut desk) = (self.book.runtime.now(), self.book.desk());
        let is_left = |mark: &Mark| desk.state.queue.contains_key(mark);
        let left = task.steps.iter().flat_map(|step| &step.covers).copied().filter(is_left).max();
        let Some(mark) = left.filter(|_| error != REPLAN && error != Error::Offline) else {
            return;
        };
        let before = desk.refusals.get(&mark).copied();
        let tries = before.map_or(1, |before| before.tries + 1);
        let pause = RETRY.0.saturating_mul(1 << (tries - 1).min(16)).min(RETRY.1);
        // A `sync` that has come since must not be answered with a refusal from before it.
        let retry_at = if desk.urging.ticket == ticket { now + pause } else { Tick::ZERO };
        desk.refusals.insert(mark, Refusal { error, tries, retry_at });
        let path =
            desk.state.queue.get(&mark).and_then(|event| desk.state.path_of_deed(&event.deed));
        drop(desk);
        if before.is_none_or(|before| before.error != error || before.tries == 0) {
            let (path, why) = (escape(path.unwrap_or_default()), Refusal::describe(error));
            log::warn!("the change to {path} stays pending, and is tried again: {why}");
        }
    }

    /// Folds the events, and enters what that has made needless. Only with `sends` are tasks planned.
    fn plan(&self, cache: &dyn Cache, urging: &Urging, sends: bool) -> Plan {
        let mut window = WINDOW;
        loop {
            let desk = self.book.desk();
            let folding = fold::fold(&desk, window);
            let pruned: Vec<_> =
                folding.steps.iter().filter_map(|step| pruning(&desk, step)).collect();
            let mut plan = Plan {
                tasks: Vec::new(),
                has_more: false,
                withholds: false,
                again_at: Tick::NEVER,
            };
            if sends {
                plan = self.arrange(&desk, cache, urging, folding.steps);
            }
            drop(desk);
            let makes_progress =
                !folding.dropped.is_empty() || plan.tasks.iter().any(|it| it.hold.is_none());
            plan.withholds = folding.withholds;
            plan.has_more |= folding.withholds && !folding.dropped.is_empty();
            let dropped = folding.dropped.into_iter().map(Entry::Finished);
            self.book.note(|draft| draft.entries.extend(dropped.chain(pruned)));
            if makes_progress
                || !folding.is_partial
                || !sends
                || plan.again_at < Tick::NEVER && urging.ticket <= self.book.desk().answered
            {
                plan.has_more |= folding.is_partial && makes_progress;
                return plan;
            }
            window *= 4;
        }
    }

    fn arrange(&self, desk: &Desk, cache: &dyn Cache, urging: &Urging, steps: Vec<Folded>) -> Plan {
        let (state, now, delay) =
            (&desk.state, self.book.runtime.now(), self.settings.get().writeback_delay);
        let overdue = desk.horizon(self.ago(delay.saturating_mul(MOST_DELAYS))).max(urging.hurry);
        let long_open = desk.horizon(self.ago(OPEN_FILE_PATIENCE)).max(urging.insist);
        let last_barrier = steps.iter().rfind(|it| it.is_barrier).map_or(Mark(0), |it| it.step.at);
        let is_open = |folded: &Folded| {
            let (Action::Put { item: id, .. } | Action::Edit { item: id, .. }) = folded.step.action
            else {
                return false;
            };
            let is_held = state.has(id, |item| {
                item.node().is_some_and(|node| cache.is_being_written(node))
                    && !(item.is_synced && item.attr.size > 0 && folded.step.at < last_barrier)
            });
            folded.is_unfinished
                || is_held
                    && folded.guard.is_none()
                    && folded.born >= long_open
                    && !urging.open_items.contains(&id)
        };
        let pressing =
            || steps.iter().filter(|it| it.born < overdue.max(long_open) && !is_open(it));
        let runs: FxHashSet<ItemId> =
            pressing().filter(|it| it.born < overdue).filter_map(|it| it.run).collect();
        let in_runs = steps.iter().filter(|it| it.run.is_some_and(|run| runs.contains(&run)));
        let is_late =
            |it: &&Folded| it.born < overdue || it.born < long_open && delay < OPEN_FILE_PATIENCE;
        let latest = pressing().filter(is_late).chain(in_runs).map(|it| Mark(it.step.at.0 + 1));
        let horizon = latest.fold(desk.horizon(self.ago(delay)), Mark::max);
        let is_closing = |folded: &Folded| {
            folded
                .step
                .action
                .item()
                .is_some_and(|id| state.has(id, |item| now.since(item.flushed) < CLOSING))
        };
        let ripens = desk.first_after(self.ago(delay)).map_or(now, |first| first + delay);
        let again_at = Cell::new(Tick::NEVER);
        let mut tasks = tasks::arrange(state, steps, |folded| {
            let refusal = folded.step.covers.iter().find_map(|mark| desk.refusals.get(mark));
            let (hold, until) = match refusal.filter(|refusal| refusal.retry_at > now) {
                Some(it) => {
                    (if is_lack_of_room(it.error) { Hold::NoRoom } else { Hold::Firm }, it.retry_at)
                }
                None if is_open(folded) => {
                    (if is_closing(folded) { Hold::Firm } else { Hold::Open }, now)
                }
                None if folded.step.at >= horizon => (Hold::Firm, ripens),
                None => {
                    return (
                        None,
                        refusal.is_some()
                            || folded.step.covers.iter().any(|mark| desk.crowded.contains(mark)),
                    );
                }
            };
            again_at.set(again_at.get().min(until));
            (Some(hold), false)
        });
        let has_more = tasks::limit(state, &mut tasks);
        Plan { tasks, has_more, withholds: false, again_at: again_at.get() }
    }

    fn usher(self: &Arc<Self>, cache: &Arc<dyn Cache>) {
        let mut desk = self.book.desk();
        if desk.state.ripe.is_empty() || desk.usher != Job::Idle {
            return;
        }
        desk.usher = Job::Running;
        let (sender, cache) = (self.clone(), cache.clone());
        self.book.runtime.spawn(move || while sender.usher_some(&*cache) {});
    }

    /// Hands one batch over; false if there was none. The usher is a job of its own, since it waits for
    /// each file's turn, whose holder may be waiting for the sender.
    fn usher_some(&self, cache: &dyn Cache) -> bool {
        let mut desk = self.book.desk();
        let mut batch = Vec::new();
        while batch.len() < USHER_BATCH
            && let Some(id) = desk.state.ripe.pop_last()
        {
            let state = &desk.state;
            if let Some(item) = state.item(id).filter(|_| state.has_arrived(id)) {
                batch.push((id, item.node(), state.path_here(id)));
            }
        }
        if batch.is_empty() || desk.sender == Job::Stopped {
            desk.usher = Job::Idle;
            self.book.moved.raise();
            return false;
        }
        drop(desk);
        batch.into_iter().for_each(|(id, node, path)| cache.take_over(id, node, path.as_deref()));
        cache.save();
        self.book.moved.raise();
        true
    }
}

/// Ten saves of a file in place need only the bytes of the last.
fn pruning(desk: &Desk, folded: &Folded) -> Option<Entry> {
    let (Action::Put { item: id, through, .. } | Action::Edit { item: id, through }) =
        folded.step.action
    else {
        return None;
    };
    let item = desk.state.item(id).filter(|item| item.torn().is_empty())?;
    let own = || item.unsent().take_while(|piece| piece.at <= through);
    let emptied = own().filter(|piece| matches!(piece.what, What::Resize(0))).last()?.at;
    // The step before it for the same file, if there is one, needs its own.
    let has_earlier = item.events as usize > folded.step.covers.len();
    let first = own().find(|piece| matches!(piece.what, What::Write { .. }))?.at;
    (first < emptied && !has_earlier).then_some(Entry::Prune(id, first..emptied))
}
