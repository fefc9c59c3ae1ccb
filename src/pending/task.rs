//! Turns steps into the sender's tasks, and puts those in their order.

use super::entry::{Action, ItemId, Mark, Place, Step};
use super::fold::Folded;
use super::graph::{Key, Wait};
use super::order::{self, Lacks, Role, Ties};
use super::outlook::Outlook;
use rustc_hash::FxHashMap;

/// So many bytes take about as long as one more step.
const BYTES_A_STEP: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Single,
    /// A new folder with what is in it, filled under a temporary name.
    Tree,
    /// What was changed under a lock that the origin did not see.
    Group,
    /// Sends a new file's bytes under a temporary name. That shows nothing to others, and so runs ahead.
    Upload(ItemId),
    /// Removes an upload that is no longer needed.
    Sweep(ItemId),
    /// Finds out what has become of the attempt with this tag.
    Recovery(u64),
}

/// What the sender runs as one job. It has at least one step.
#[derive(Clone)]
pub(super) struct Task {
    pub shape: Shape,
    pub steps: Vec<Step>,
    pub guards: Vec<Place>,
    /// The marks of the earliest change that it stands for, and of the latest.
    pub born: Mark,
    pub at: Mark,
    /// The new folder that it can be sent as a part of.
    pub run: Option<ItemId>,
    pub role: Role,
    pub ties: Ties,
    /// About how long it takes, in steps.
    pub weight: u64,
}

impl Task {
    pub fn new(shape: Shape, steps: Vec<Step>, ties: Ties) -> Task {
        let (guards, weight) = (Vec::new(), steps.len() as u64);
        Task {
            shape,
            steps,
            guards,
            born: Mark(0),
            at: Mark(0),
            run: None,
            role: Role::Plain,
            ties,
            weight,
        }
    }

    pub fn absorb(&mut self, other: Task) {
        self.steps.extend(other.steps);
        self.guards.extend(other.guards);
        self.guards.dedup();
        self.ties.touched.extend(other.ties.touched);
        self.ties.order.extend(other.ties.order);
        (self.born, self.at) = (self.born.min(other.born), self.at.max(other.at));
        self.weight += other.weight;
    }

    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        self.steps.iter().flat_map(|step| &step.covers).copied()
    }

    pub fn upload(&self) -> Option<ItemId> {
        if let Shape::Upload(id) = self.shape { Some(id) } else { None }
    }

    pub fn edits_attributes(&self) -> bool {
        self.role == Role::Plain && matches!(self.steps[0].action, Action::Edit { .. })
    }

    pub fn is_removal(&self) -> bool {
        matches!(self.role, Role::Removal { .. })
    }
}

/// A group goes where its last step is.
fn group(outlook: &Outlook<'_>, steps: Vec<Folded>) -> Vec<Task> {
    let (state, mut tasks) = (outlook.state, Vec::<Option<Task>>::new());
    // The groups by their lock's folder, and the folders by the names and files of their steps.
    let (mut groups, mut members) = (FxHashMap::<ItemId, usize>::default(), FxHashMap::default());
    for Folded { step, born, run, guard, is_barrier } in steps {
        let item = step.action.item().and_then(|id| state.item(id));
        let is_folder = item.is_some_and(|item| item.attr.is_folder());
        let role = match step.action {
            Action::Remove { .. } => Role::Removal { wave: state.session(step.at).0 },
            Action::Move { .. } | Action::Link { .. } => Role::Barrier,
            _ if is_barrier => Role::Barrier,
            Action::Put { .. } if !is_folder => Role::NewFile,
            _ => Role::Plain,
        };
        let has_bytes = step.action.sends().is_some();
        let weight =
            1 + item.filter(|_| has_bytes).map_or(0, |it| it.attr.size.min(1 << 40) / BYTES_A_STEP);
        let keys: Vec<_> =
            step.action.places().map(Key::of).chain(step.action.item().map(Key::of)).collect();
        let joined = keys.iter().find_map(|key| members.get(key).copied()).filter(|_| !is_folder);
        let (folder, at) = (guard.as_ref().map(|lock| lock.folder).or(joined), step.at);
        let single = Task::new(Shape::Single, vec![step], Ties::default());
        let mut task =
            Task { guards: Vec::from_iter(guard), born, at, run, role, weight, ..single };
        if let Some(folder) = folder {
            members.extend(keys.into_iter().map(|key| (key, folder)));
            if let Some(mut group) =
                groups.insert(folder, tasks.len()).and_then(|at| tasks[at].take())
            {
                group.absorb(task);
                task = group;
            }
            (task.shape, task.role, task.run) = (Shape::Group, Role::Barrier, None);
        }
        tasks.push(Some(task));
    }
    tasks.into_iter().flatten().collect()
}

/// Folding can put a file's step later than its making. A removal, or an edit that may close a folder, moves
/// behind such steps as far as nothing else needs it first. Gives the index that each task goes before.
fn positions(outlook: &Outlook<'_>, tasks: &[Task]) -> Vec<usize> {
    // For each key, the tasks that have been put off: when each was born, and the last index of those so far.
    let mut put_off: FxHashMap<Key, Vec<(Mark, usize)>> = FxHashMap::default();
    for (index, pair) in tasks.windows(2).enumerate() {
        let has_bytes =
            |step: &Step| step.action.sends().is_some_and(|it| !outlook.state.is_folder(it.0));
        if pair[1].born < pair[0].at && pair[1].steps.iter().any(has_bytes) {
            pair[1].ties.all().for_each(|tie| {
                put_off.entry(tie.key).or_default().push((pair[1].born, index + 1))
            });
        }
    }
    for list in put_off.values_mut() {
        list.sort_unstable();
        (1..list.len()).for_each(|at| list[at].1 = list[at].1.max(list[at - 1].1));
    }
    let (mut positions, mut next_leader) = (Vec::from_iter(0..tasks.len()), FxHashMap::default());
    for (index, task) in tasks.iter().enumerate().rev().filter(|_| !put_off.is_empty()) {
        let action = &task.steps[0].action;
        let closes = order::opens_folder(outlook.state, action) == Some(false);
        let waves = task.ties.order.iter().filter(|tie| matches!(tie.wait, Wait::Wave(_)));
        let awaited = waves
            .map(|tie| tie.key)
            .chain(action.item().filter(|_| closes).map(order::key_of_item));
        let lists = awaited.filter_map(|key| put_off.get(&key));
        let last =
            lists.filter_map(|list| list[..list.partition_point(|it| it.0 < task.at)].last());
        if let Some(last) = last.map(|it| it.1).max().filter(|last| *last > index) {
            let needed_by = task.ties.touched.iter().filter_map(|tie| next_leader.get(&tie.key));
            positions[index] = needed_by.copied().fold(last + 1, usize::min);
        }
        let led = task.ties.touched.iter().filter(|tie| tie.wait == Wait::All);
        next_leader.extend(led.map(|tie| (tie.key, positions[index])));
    }
    positions
}

pub(super) fn arrange(
    outlook: &mut Outlook<'_>,
    steps: Vec<Folded>,
    lacks: &FxHashMap<u32, Lacks>,
) -> Vec<Task> {
    let (state, mut tasks, mut uploads) = (outlook.state, group(outlook, steps), Vec::new());
    let mut after_folders = 0;
    for index in 0..tasks.len() {
        let (earlier, [task, ..]) = tasks.split_at_mut(index) else { break };
        for step in &task.steps {
            task.ties.add(
                outlook,
                step,
                task.role,
                lacks.get(&state.uid(step.author)).copied().unwrap_or_default(),
            );
            match step.action {
                _ if step.action.item().is_some_and(|id| state.is_folder(id)) => {
                    after_folders = index + 1
                }
                // It stands where the file was made, so that an overwrite finds at least its bytes sent.
                Action::Put { ref place, item, .. } => {
                    let order = task.ties.order_without_waits();
                    let ties = Ties {
                        order,
                        area: task.ties.area,
                        ..Ties::of_upload(outlook, item, place.folder)
                    };
                    let upload = Task::new(Shape::Upload(item), vec![step.clone()], ties);
                    let position = earlier
                        .partition_point(|it| it.at < task.born)
                        .max(after_folders)
                        .min(index);
                    let Task { born, at, run, weight, .. } = *task;
                    // It follows the removals that are put off to its position, and precedes the task that has it.
                    uploads.push(((position, position), Task { born, at, run, weight, ..upload }));
                }
                _ => {}
            }
        }
    }
    let positions = positions(outlook, &tasks);
    for (index, position) in
        positions.iter().enumerate().filter(|(index, position)| *position > index)
    {
        tasks[index].run = tasks[index].run.filter(|run| tasks[position - 1].run == Some(*run));
    }
    let positions = positions.into_iter().zip(0..);

    uploads.extend(positions.zip(tasks));
    uploads.sort_by_key(|(position, _)| *position);
    uploads.into_iter().map(|(_, task)| task).collect()
}
