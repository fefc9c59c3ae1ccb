//! Decides which tasks go and which first, and makes the graph of them. A plan is replaced whenever it
//! is out of date, and the jobs that are running carry over to the next.

use super::entry::{Action, Entry, ItemId, Mark, Staging, Step, What};
use super::fold;
use super::graph::{Graph, Key, Lane, UNASKED};
use super::order::{self, Hold, Holds, Lacks, Role, Ties};
use super::outlook::Outlook;
use super::selection;
use super::sender_state::{Answer, Request, Ripeness, SenderState, is_lack_of_room};
use super::task::{self, Shape, Task};
use crate::copies::NodeId;
use crate::table::Tick;
use nix::errno::Errno;
use rustc_hash::{FxHashMap, FxHashSet};
use std::sync::Arc;
use std::time::Duration;

/// Work up to this weight is *urgent*: a backlog makes way for it.
pub(super) const URGENT: u64 = 64;
/// The origin's client makes the names in one folder one at a time.
const PER_FOLDER: usize = 6;
/// How many new folders are filled at a time.
const TREES: usize = 2;
/// A new folder with fewer steps gains nothing from a temporary name.
const SMALLEST_TREE: usize = 4;
/// The kernel tells of a file's last close this soon after it has returned.
const CLOSING: Duration = Duration::from_millis(200);

/// A task that is running, with its number in the present graph.
pub(super) struct Running {
    pub task: Arc<Task>,
    pub job: usize,
    pub lane: Lane,
    pub is_urgent: bool,
    /// The last request that its plan has known of.
    pub ticket: u64,
}

#[derive(Default)]
pub(super) struct SendPlan {
    pub graph: Graph,
    /// The tasks that have not been started, by their numbers.
    pub tasks: FxHashMap<usize, (Task, Lane)>,
    /// What folding has made needless.
    pub entries: Vec<Entry>,
    /// A larger window would have taken more events.
    pub is_cut: bool,
    /// When something that is held may go.
    pub again_at: Tick,
    /// What has come of each request.
    pub answers: Vec<(u64, Answer)>,
    /// The oldest event, if it neither goes nor has a reason.
    pub stuck: Option<Mark>,
}

pub(super) struct Planner<'a> {
    pub sending: &'a SenderState,
    pub now: Tick,
    pub ripeness: Ripeness,
    pub is_being_written: &'a dyn Fn(NodeId) -> bool,
}

/// Small tasks have lanes of their own, since large ones can keep theirs for long.
pub(super) fn lane_of(task: &Task) -> Lane {
    let is_small = task.weight <= URGENT;
    let folder = task.steps[0].action.places().next().map(|place| place.folder);
    match (task.shape, folder) {
        (Shape::Tree, _) => (Key::of(("trees", is_small)), TREES),
        (_, Some(folder)) => (Key::of((folder, is_small)), PER_FOLDER),
        (_, None) => (Key::of("files"), usize::MAX),
    }
}

/// Ten saves of a file in place need only the bytes of the last.
fn pruning(sending: &SenderState, step: &Step) -> Option<Entry> {
    let (id, through) = step.action.sends()?;
    let item = sending
        .state
        .item(id)
        .filter(|it| it.torn().is_empty() && !sending.uploads.contains_key(&id))?;
    let own = || item.unsent().take_while(|piece| piece.at <= through);
    let emptied = own().filter(|piece| matches!(piece.what, What::Resize(0))).last()?.at;
    // The step before it for the same file, if there is one, needs its own.
    let has_earlier = item.events as usize > step.covers.len();
    let first = own().find(|piece| matches!(piece.what, What::Write { .. }))?.at;
    (first < emptied && !has_earlier).then_some(Entry::Prune(id, first..emptied))
}

/// Makes one task of each new folder with what goes in it.
fn gather_trees(tasks: Vec<(Task, bool)>) -> Vec<(Task, bool)> {
    let mut sizes: FxHashMap<ItemId, usize> = FxHashMap::default();
    let members = tasks.iter().filter(|it| it.0.shape == Shape::Single);
    members.filter_map(|it| it.0.run).for_each(|run| *sizes.entry(run).or_default() += 1);
    let (mut all, mut trees) = (Vec::<(Task, bool)>::new(), FxHashMap::<ItemId, usize>::default());
    for (mut task, is_retry) in tasks {
        match task.run.and_then(|run| trees.get(&run)) {
            Some(at) if task.shape == Shape::Single => all[*at].0.absorb(task),
            Some(_) => {}
            None => {
                let is_top = |run: &ItemId| {
                    task.steps[0].action.put().is_some_and(|it| it.0 == *run)
                        && sizes[run] >= SMALLEST_TREE
                };
                if let Some(run) = task.run.filter(is_top) {
                    trees.insert(run, all.len());
                    task.shape = Shape::Tree;
                }
                all.push((task, is_retry));
            }
        }
    }
    all
}

impl Planner<'_> {
    /// Without `running` the origin is away, and events are only folded.
    pub fn plan(&self, window: usize, running: Option<&mut FxHashMap<u64, Running>>) -> SendPlan {
        let (sending, state) = (self.sending, &self.sending.state);
        let (mut outlook, mut tasks) = (Outlook::new(state), Vec::new());
        for (tag, attempt) in &state.attempts {
            let mut ties = Ties::default();
            if running.as_ref().is_none_or(|running| running.contains_key(tag)) {
                attempt.steps.iter().for_each(|step| outlook.apply(&step.action));
                continue;
            }
            attempt
                .steps
                .iter()
                .for_each(|step| ties.add(&mut outlook, step, Role::Plain, Lacks::default()));
            tasks.push(Task::new(Shape::Recovery(*tag), attempt.steps.clone(), ties));
        }
        let selection = selection::select(state, window);
        let (is_partial, is_cut) = (selection.is_partial, selection.is_cut);
        let (steps, dropped) = fold::fold(sending, &outlook, selection.events);
        let is_void = steps.is_empty() && dropped.is_empty() && state.attempts.is_empty();
        let stuck =
            state.queue.iter().next().map(|it| *it.0).filter(|it| is_void && *it >= state.damaged);
        let in_flight: FxHashSet<_> = state.begun().filter_map(|it| it.action.item()).collect();
        let settled = steps
            .iter()
            .filter(|it| !it.step.action.item().is_some_and(|id| in_flight.contains(&id)));
        let pruned = settled.filter_map(|folded| pruning(sending, &folded.step));
        let entries = dropped.into_iter().map(Entry::Finished).chain(pruned).collect();
        let mut plan =
            SendPlan { entries, is_cut, stuck, again_at: Tick::NEVER, ..SendPlan::default() };
        let Some(running) = running else { return plan };

        let mut sweeps = self.sweeps(&mut outlook);
        tasks.extend(task::arrange(&mut outlook, steps, &self.lacks()));
        let mut tasks = gather_trees(self.without_held(tasks, &mut plan.again_at));
        let (ranks, served) = self.ranks(&mut tasks);
        let is_idle = running.is_empty()
            && tasks.iter().zip(&ranks).all(|(it, rank)| it.1 || *rank == UNASKED);
        self.keep_needless(&mut sweeps, &tasks, is_idle);
        if !sweeps.is_empty() && sending.chores_at > self.now {
            (sweeps, plan.again_at) = (Vec::new(), plan.again_at.min(sending.chores_at));
        }
        let is_unsure = !sweeps.is_empty()
            || tasks.iter().any(|it| it.1)
            || is_partial && !plan.entries.is_empty();
        for ((ticket, request), is_served) in sending.requests.iter().zip(served) {
            let is_running =
                |it: &Running| it.task.born == Mark(0) || self.asks_for(request, &it.task);
            let has_causes = request.insists || is_partial || !sending.refusals.is_empty();
            let answer = match () {
                () if is_served || is_unsure || running.values().any(is_running) => Answer::Going,
                () if has_causes && !request.is_widened => Answer::NeedsOthers,
                () => Answer::Tried,
            };
            plan.answers.push((*ticket, answer));
        }
        let sweeps = sweeps.into_iter().map(|task| (task, 0));
        Self::connect(
            &mut plan,
            running,
            sweeps.chain(tasks.into_iter().map(|it| it.0).zip(ranks)),
        );
        plan
    }

    fn lacks(&self) -> FxHashMap<u32, Lacks> {
        let (state, mut all) = (&self.sending.state, FxHashMap::<u32, Lacks>::default());
        for (event, refusal) in
            self.sending.refusals.iter().filter_map(|(mark, it)| Some((state.queue.get(mark)?, it)))
        {
            let lacks = all.entry(state.uid(event.author)).or_default();
            lacks.room |= is_lack_of_room(refusal.error);
            lacks.rights |= refusal.error == Errno::EACCES.into();
        }
        all
    }

    /// A task for each upload, should it turn out to be needless.
    fn sweeps(&self, outlook: &mut Outlook<'_>) -> Vec<Task> {
        let sweep = |(id, staging): (&ItemId, &Staging)| {
            let action = Action::Remove { place: staging.place.clone() };
            let step = Step { at: Mark(0), author: staging.author, covers: Vec::new(), action };
            Task::new(
                Shape::Sweep(*id),
                vec![step],
                Ties::of_upload(outlook, *id, staging.place.folder),
            )
        };
        self.sending.state.staged.iter().map(sweep).collect()
    }

    /// Keeps the sweeps of uploads that no step will give a name, or that are in a folder which is to go. Once
    /// nothing else runs, so are those that wait behind a refusal, which may need their room.
    fn keep_needless(&self, sweeps: &mut Vec<Task>, tasks: &[(Task, bool)], is_idle: bool) {
        let state = &self.sending.state;
        let puts =
            tasks.iter().filter(|it| it.0.upload().is_none() || it.1).flat_map(|it| &it.0.steps);
        let puts: FxHashMap<_, _> = puts
            .filter_map(|it| it.action.put())
            .map(|(item, place, _)| (item, place.folder))
            .collect();
        let refused: FxHashSet<_> = self
            .sending
            .refusals
            .keys()
            .filter_map(|mark| Some(state.queue.get(mark)?.operation.item()))
            .collect();
        sweeps.retain(|task| {
            let Shape::Sweep(id) = task.shape else { return false };
            let folder = state.staged[&id].place.folder;
            !state.has(id, |item| item.events > 0 && item.base.is_none())
                || state.has(folder, |it| it.attr.nlink == 0) && puts.get(&id) != Some(&folder)
                || is_idle
                    && !refused.is_empty()
                    && !refused.contains(&id)
                    && !puts.contains_key(&id)
        });
    }

    fn asks_for(&self, request: &Request, task: &Task) -> bool {
        let state = &self.sending.state;
        let mut events = task.marks().filter_map(|it| state.queue.get_key_value(&it));
        task.born < request.before
            && (request.is_widened || events.any(|(at, it)| (request.wants)(state, *at, it)))
    }

    /// The hold on a task whose file is open. `is_followed` says that a rename or an overwrite comes later.
    fn open_hold(&self, task: &Task, is_followed: bool) -> Option<Hold> {
        let (item, _) = task.steps[0].action.sends()?;
        let item = self.sending.state.item(item)?;
        let is_closing = self.now.since(item.flushed) < CLOSING;
        (item.is_opening && is_closing || item.node().is_some_and(self.is_being_written))
            .then_some(())?;
        let goes = task.shape == Shape::Group
            || task.born < self.ripeness.though_open
            || item.is_synced && item.attr.size > 0 && is_followed
            || self.sending.requests.values().any(|it| {
                (it.insists || is_closing && !item.is_opening) && self.asks_for(it, task)
            });
        (!goes).then_some(if is_closing { Hold::Firm } else { Hold::Open })
    }

    /// Leaves out the tasks that are open or refused, and all that wait for those. Says of each of the rest
    /// whether it is a *retry*: it has failed before, so nothing runs ahead on the chance that it goes now.
    fn without_held(&self, tasks: Vec<Task>, again_at: &mut Tick) -> Vec<(Task, bool)> {
        let last_barrier =
            tasks.iter().rfind(|it| it.role == Role::Barrier).map_or(Mark(0), |it| it.at);
        let (mut holds, mut going) = (Holds::default(), Vec::new());
        for task in tasks {
            let is_upload = task.upload().is_some();
            let retry_at = match (
                task.shape,
                task.marks().find_map(|mark| self.sending.refusals.get(&mark)),
            ) {
                (Shape::Recovery(_), _) => Some(self.sending.chores_at),
                (_, Some(refusal)) if refusal.is_of_upload == is_upload => Some(refusal.retry_at),
                (_, Some(_)) if !is_upload => Some(Tick::NEVER),
                _ => None,
            };
            let (own, until) = match retry_at.filter(|at| *at > self.now) {
                Some(at) => (Some(Hold::Firm), at),
                None => (self.open_hold(&task, task.at < last_barrier), self.now + CLOSING / 4),
            };
            *again_at = if own.is_some() { until.min(*again_at) } else { *again_at };
            let is_chore = matches!(task.shape, Shape::Recovery(_));
            let hold = own.max(holds.on(&task.ties).filter(|_| !is_chore));
            if let Some(hold) = hold.or(retry_at.map(|_| Hold::Firm)) {
                holds.add(&task.ties, hold);
            }
            going.extend(hold.is_none().then_some((task, retry_at.is_some())));
        }
        going
    }

    /// The rank of each task is the weight of the smallest request or area that it is due in.
    fn ranks(&self, tasks: &mut [(Task, bool)]) -> (Vec<u64>, Vec<bool>) {
        let mut areas: FxHashMap<Option<ItemId>, u64> = FxHashMap::default();
        let is_named = |task: &Task| task.upload().is_none();
        for (task, _) in tasks.iter().filter(|it| is_named(&it.0)) {
            *areas.entry(task.ties.area).or_default() += task.weight;
        }
        let Ripeness { by_end, by_birth, .. } = self.ripeness;
        let by_area = |task: &Task| areas.get(&task.ties.area).copied().unwrap_or(task.weight);
        let is_due = |task: &Task| is_named(task) && (task.at < by_end || task.born < by_birth);
        let mut ranks: Vec<_> = tasks
            .iter()
            .map(|(task, is_retry)| if *is_retry || is_due(task) { by_area(task) } else { UNASKED })
            .collect();
        let serve = |request: &Request| {
            let is_asked =
                |at: &usize| is_named(&tasks[*at].0) && self.asks_for(request, &tasks[*at].0);
            let asked: Vec<_> = (0..tasks.len()).filter(is_asked).collect();
            let weight = asked.iter().map(|at| tasks[*at].0.weight).sum();
            for &at in &asked {
                let task = &mut tasks[at].0;
                ranks[at] = ranks[at].min(weight).min(by_area(task));
                // A new file that a program waits for need not keep behind its session's backlog.
                if task.role == Role::NewFile && asked.len() == 1 {
                    task.ties.order = task.ties.order_without_waits();
                }
            }
            !asked.is_empty()
        };
        let served = self.sending.requests.values().map(serve).collect();
        (ranks, served)
    }

    fn connect(
        plan: &mut SendPlan,
        running: &mut FxHashMap<u64, Running>,
        tasks: impl Iterator<Item = (Task, u64)>,
    ) {
        let graph = &mut plan.graph;
        let mut earlier: Vec<_> = running.values_mut().collect();
        earlier.sort_by_key(|it| it.task.at);
        for it in &mut earlier {
            it.job = graph.add_running(it.lane, it.task.weight);
            graph.tie(it.job, &order::edges(&it.task.ties.touched));
        }
        let (count, mut earlier) = (earlier.len(), earlier.into_iter().peekable());
        for (task, rank) in tasks {
            // A running upload is in the plan a second time, and has its place among the changes there.
            while let Some(it) =
                earlier.next_if(|it| task.upload().is_none() && it.task.at < task.at)
            {
                graph.tie(
                    it.job,
                    &order::edges(it.task.ties.order.iter().filter(|_| it.task.upload().is_none())),
                );
            }
            let edges = order::edges(task.ties.all());
            let lane = lane_of(&task);
            plan.tasks.insert(graph.add(&edges, lane, task.weight, rank), (task, lane));
        }
        graph.seal(count);
        plan.tasks.retain(|job, _| graph.rank(*job) != UNASKED);
    }
}
