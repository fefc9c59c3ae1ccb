//! Which steps may go in this round, and what each must wait for.

use super::entry::{Action, Deed, ItemId, Mark, Place, Step};
use super::fold::Folded;
use super::folder_edits::{FolderEdit, folders_above};
use super::state::State;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;

/// The most tasks of each role in a round, which bounds what is in doubt after a crash.
const MOST_TASKS: usize = 1000;
/// A new folder with fewer steps gains nothing from a temporary name.
const SMALLEST_TREE: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Shape {
    Single,
    /// A new folder with what is in it, filled under a temporary name.
    Tree,
    /// What was changed under a lock that the origin did not see.
    Group,
}

/// How a task is ordered among its user's others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A change of attributes. Nothing waits for it but what concerns the same file.
    Aside,
    /// A new file, which barriers and removals wait for.
    Plain,
    /// An overwrite, a rename, a link or a group. It waits for its user's earlier new files and barriers.
    Barrier,
    /// The removals of one wave were made with nothing in between, and go side by side. An urgent one
    /// frees a name for a later step. Any other also waits for work that was begun before it, even if
    /// folding has put that work later.
    Removal { wave: u32, is_urgent: bool },
}

/// Why a step does not go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hold {
    /// Its file is open. Only removals wait for that.
    Open,
    /// The origin has refused it for lack of room, which some removals may make.
    NoRoom,
    Firm,
}

/// The steps that are scheduled as one. There is always at least one.
#[derive(Clone)]
pub(super) struct Task {
    pub steps: Vec<Step>,
    pub shape: Shape,
    pub role: Role,
    pub uid: u32,
    pub session: Option<u32>,
    /// When its user was last told before it that the origin lacks room.
    pub warned: Mark,
    pub at: Mark,
    pub born: Mark,
    pub guards: Vec<Place>,
    pub hold: Option<Hold>,
    /// It has been refused before, so nothing runs ahead on the chance that it goes now.
    pub is_retry: bool,
    /// The tasks that it waits for: those for the same names, files and folders.
    pub after: Vec<usize>,
    /// The ones among them that make its folders ready.
    pub after_folders: Vec<usize>,
    /// Its outcome must reach the disk at once, since a later task for the same name or file could hide
    /// from a recovery that this one was done.
    pub must_last: bool,
}

impl Task {
    pub fn single(step: Step, uid: u32) -> Task {
        Task {
            at: step.at,
            born: step.at,
            steps: vec![step],
            shape: Shape::Single,
            role: Role::Aside,
            uid,
            session: None,
            warned: Mark(0),
            guards: Vec::new(),
            hold: None,
            is_retry: false,
            after: Vec::new(),
            after_folders: Vec::new(),
            must_last: false,
        }
    }

    pub fn is_removal(&self) -> bool {
        matches!(self.role, Role::Removal { .. })
    }

    /// Whether barriers and removals wait for it.
    pub fn carries_work(&self) -> bool {
        matches!(self.role, Role::Plain | Role::Barrier)
    }

    pub fn folder(&self) -> Option<ItemId> {
        Some(self.steps.first()?.action.places().next()?.folder)
    }

    fn moves_a_folder(&self, state: &State) -> bool {
        matches!(self.steps[0].action, Action::Move { item, .. } if state.is_folder(item))
    }

    fn absorb(&mut self, other: Task) {
        self.steps.extend(other.steps);
        self.born = self.born.min(other.born);
        self.hold = self.hold.max(other.hold);
        self.is_retry |= other.is_retry;
        self.session = self.session.filter(|_| self.session == other.session);
        self.guards.extend(other.guards);
        self.guards.dedup();
        if self.shape == Shape::Group || other.role == Role::Barrier {
            self.role = Role::Barrier;
        }
    }
}

/// Fills in what each task must wait for, whoever its author is.
pub(super) fn connect(state: &State, tasks: &mut [Task]) {
    let mut by_place: FxHashMap<Place, Option<ItemId>> = FxHashMap::default();
    let mut by_letters = FxHashMap::default();
    let (mut by_item, mut ready) = (FxHashMap::default(), FxHashMap::default());
    let mut inside: FxHashMap<ItemId, Vec<usize>> = FxHashMap::default();
    let all = tasks.iter().flat_map(|task| &task.steps);
    let edited: FxHashSet<_> =
        all.filter_map(|it| Some(FolderEdit::of(state, &it.action)?.folder)).collect();
    for index in 0..tasks.len() {
        let (mut same, mut after, mut folders) = (Vec::new(), Vec::new(), Vec::new());
        for Step { action, .. } in &tasks[index].steps {
            let mut items: Vec<_> = action.item().into_iter().collect();
            for (rank, place) in action.places().enumerate() {
                let last = by_place.insert(place.clone(), action.item().filter(|_| rank == 0));
                // The origin may take another spelling for the same name.
                same.extend(
                    by_letters.insert((place.folder, place.name.to_ascii_lowercase()), index),
                );
                let replaced = last.unwrap_or_else(|| state.there(place));
                items.extend(replaced);
                after.extend(
                    replaced
                        .filter(|_| rank == 0)
                        .and_then(|id| inside.remove(&id))
                        .into_iter()
                        .flatten(),
                );
                folders.extend(ready.get(&place.folder));
                inside.entry(place.folder).or_default().push(index);
            }
            same.extend(items.into_iter().filter_map(|item| by_item.insert(item, index)));
            let above = if edited.is_empty() { Vec::new() } else { folders_above(state, action) };
            for folder in above.into_iter().filter(|folder| edited.contains(folder)) {
                folders.extend(ready.get(&folder));
                inside.entry(folder).or_default().push(index);
            }
            if let Action::Put { item, .. } | Action::Edit { item, .. } = action
                && state.is_folder(*item)
            {
                // Opening a folder may be what its author's refused steps wait for.
                let only_opens =
                    FolderEdit::of(state, action).is_some_and(|it| it.opens && !it.sets_times);
                let must_wait =
                    |other: &mut usize| !only_opens || tasks[*other].uid != tasks[index].uid;
                after.extend(inside.entry(*item).or_default().extract_if(.., must_wait));
                ready.insert(*item, index);
            }
        }
        for list in [&mut same, &mut after, &mut folders] {
            list.retain(|other| *other != index);
        }
        same.iter().for_each(|other| tasks[*other].must_last = true);
        after.extend(same.iter().chain(&folders));
        after.sort_unstable();
        after.dedup();
        folders.sort_unstable();
        folders.dedup();
        (tasks[index].after, tasks[index].after_folders) = (after, folders);
    }
}

/// `hold` says why a step may not go by itself, and whether it has been refused before.
pub(super) fn arrange(
    state: &State,
    steps: Vec<Folded>,
    hold: impl Fn(&Folded) -> (Option<Hold>, bool),
) -> Vec<Task> {
    let mut run_sizes: FxHashMap<ItemId, usize> = FxHashMap::default();
    steps.iter().filter_map(|it| it.run).for_each(|run| *run_sizes.entry(run).or_default() += 1);
    let (mut tasks, mut trees) =
        (Vec::<Option<Task>>::new(), FxHashMap::<ItemId, usize>::default());
    let mut groups: FxHashMap<ItemId, usize> = FxHashMap::default();
    let (mut waves, mut left_out) = (FxHashMap::<u32, (u32, Mark)>::default(), Vec::new());
    for folded in steps {
        let ((hold, is_retry), uid) = (hold(&folded), state.uid(folded.step.author));
        let role = match folded.step.action {
            Action::Remove { .. } => {
                let (wave, last) = waves.entry(uid).or_default();
                let between = state.queue.from(last).take_while(|it| *it.0 < folded.step.at);
                let mut between = between.map(|it| &it.1.deed);
                *wave += u32::from(between.any(|deed| !matches!(deed, Deed::Unbind { .. })));
                *last = folded.step.at;
                Role::Removal { wave: *wave, is_urgent: false }
            }
            Action::Move { .. } | Action::Link { .. } => Role::Barrier,
            _ if folded.is_barrier => Role::Barrier,
            Action::Put { .. } => Role::Plain,
            Action::Edit { .. } => Role::Aside,
        };
        let Folded { step, born, run, guard, .. } = folded;
        let (item, guards) = (step.action.item(), guard.iter().cloned().collect());
        let (session, warned) =
            (step.covers.first().and_then(|it| state.session(*it)), state.warned(uid, step.at));
        let mut task =
            Task { role, born, hold, is_retry, guards, session, warned, ..Task::single(step, uid) };
        let shares = |group: &Task| {
            !item.is_some_and(|item| state.is_folder(item))
                && group.steps.iter().any(|step| step.action.meets(&task.steps[0].action))
        };
        let joined = groups.iter().find(|(_, at)| tasks[**at].as_ref().is_some_and(shares));
        if let Some(folder) = guard.map(|lock| lock.folder).or(joined.map(|group| *group.0)) {
            // A group goes where its last step is.
            task.shape = Shape::Group;
            task.role = Role::Barrier;
            if let Some(mut group) =
                groups.insert(folder, tasks.len()).and_then(|at| tasks[at].take())
            {
                group.at = task.at;
                group.absorb(task);
                task = group;
            }
        } else if !left_out.is_empty() && FolderEdit::of(state, &task.steps[0].action).is_some() {
            // It follows the open file that is left out of its tree.
        } else if hold == Some(Hold::Open) || item.is_some_and(|item| left_out.contains(&item)) {
            left_out.extend(item.filter(|_| run.is_some()));
        } else if let Some(tree) = run.and_then(|run| tasks[*trees.get(&run)?].as_mut()) {
            tree.absorb(task);
            continue;
        } else if let Some(run) =
            run.filter(|run| item == Some(*run) && run_sizes[run] >= SMALLEST_TREE)
        {
            trees.insert(run, tasks.len());
            task.shape = Shape::Tree;
        }
        tasks.push(Some(task));
    }
    let mut tasks: Vec<_> = tasks.into_iter().flatten().collect();
    connect(state, &mut tasks);
    for index in (0..tasks.len()).rev() {
        if !matches!(tasks[index].role, Role::Removal { is_urgent: false, .. }) {
            for earlier in tasks[index].after.clone() {
                if let Role::Removal { is_urgent, .. } = &mut tasks[earlier].role {
                    *is_urgent = true;
                }
            }
        }
    }
    tasks
}

/// What one user's held tasks hold up.
#[derive(Clone, Copy)]
struct Blockage {
    /// The first that barriers wait for.
    first_firm: Mark,
    first: Mark,
    first_born: Mark,
    lacks_room: bool,
}

/// The work that is held while the origin lacks room: for each user and session, when each task began,
/// under its mark.
#[derive(Default)]
struct Held(BTreeMap<(u32, Option<u32>), BTreeMap<Mark, Mark>>);

impl Held {
    fn add(&mut self, task: &Task) {
        self.0.entry((task.uid, task.session)).or_default().insert(task.at, task.born);
    }

    /// Whether a removal may be of the only other copy, as after `gzip`. It is not if it comes from another
    /// session, or if its user had been told of the refusal.
    fn keeps_back(&self, removal: &Task) -> bool {
        let Task { uid, session, warned, at, .. } = *removal;
        let mut all = self.0.range((uid, None)..=(uid, Some(u32::MAX)));
        all.any(|((_, theirs), tasks)| {
            theirs.zip(session).is_none_or(|(theirs, own)| theirs == own)
                && tasks.range(warned..).any(|(_, born)| *born < at)
        })
    }
}

/// Holds every task that must wait for one which is held.
pub(super) fn spread_holds(tasks: &mut [Task]) {
    const NONE: Blockage = Blockage {
        first_firm: Mark::NEVER,
        first: Mark::NEVER,
        first_born: Mark::NEVER,
        lacks_room: false,
    };
    let mut blocked: FxHashMap<u32, Blockage> = FxHashMap::default();
    for task in tasks.iter().filter(|task| task.hold == Some(Hold::NoRoom)) {
        blocked.entry(task.uid).or_insert(NONE).lacks_room = true;
    }
    let mut held = Held::default();
    // A removal can wait for a later task, but only other removals wait for such a one.
    for _ in 0..2 {
        for index in 0..tasks.len() {
            let inherited = tasks[index].after.iter().filter_map(|other| tasks[*other].hold).max();
            let task = &mut tasks[index];
            let user = blocked.entry(task.uid).or_insert(NONE);
            let waits = match task.role {
                Role::Barrier => user.first_firm < task.at,
                Role::Removal { .. } if user.lacks_room => held.keeps_back(task),
                Role::Removal { is_urgent: true, .. } => user.first < task.at,
                Role::Removal { is_urgent: false, .. } => user.first_born < task.at,
                Role::Aside | Role::Plain => false,
            };
            let by_order = if task.is_removal() && user.first_firm > task.at {
                Hold::Open
            } else {
                Hold::Firm
            };
            task.hold = task.hold.or(inherited).or(waits.then_some(by_order));
            if let Some(hold) = task.hold.filter(|_| task.carries_work()) {
                if user.lacks_room {
                    held.add(task);
                }
                (user.first, user.first_born) =
                    (user.first.min(task.at), user.first_born.min(task.born));
                user.first_firm =
                    user.first_firm.min(if hold == Hold::Open { Mark::NEVER } else { task.at });
            }
        }
    }
}

/// Holds what is for a later round, and says whether there is any. A folder is renamed in a round of its
/// own, so that no path changes under another step.
pub(super) fn limit(state: &State, tasks: &mut [Task]) -> bool {
    spread_holds(tasks);
    let going = |tasks: &[Task]| tasks.iter().filter(|task| task.hold.is_none()).count();
    let (before, mut counts) = (going(tasks), [0, 0]);
    let mover = tasks.iter().position(|task| task.hold.is_none() && task.moves_a_folder(state));
    for (index, task) in tasks.iter_mut().enumerate().filter(|(_, task)| task.hold.is_none()) {
        let count = &mut counts[usize::from(task.is_removal())];
        *count += 1;
        if *count > MOST_TASKS || mover.is_some_and(|mover| index >= mover) {
            task.hold = Some(Hold::Firm);
        }
    }
    spread_holds(tasks);
    if let Some(mover) = mover.filter(|_| going(tasks) == 0) {
        tasks[mover].hold = None;
    }
    going(tasks) < before
}
