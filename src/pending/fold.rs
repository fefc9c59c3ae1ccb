//! Folds events into the fewest steps that still show others the changes in their order.
//!
//! A *barrier* is an overwrite or a rename, which must not arrive ahead of its author's earlier new
//! files. So a file that is later removed or replaced is left out only if no barrier falls in its life, or
//! the origin has an older version that stands in for it. A temporary name is always left out.

use super::entry::{Action, AuthorId, ItemId, Mark, Operation, PendingChange, Place, Step};
use super::outlook::Outlook;
use super::selection::Selected;
use super::sender_state::SenderState;
use super::state::PendingTree;
use crate::names::is_lock_name;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;

/// The most events in a new folder that are sent under a temporary name, and the most bytes. An outage loses
/// them all.
const LONGEST_RUN: (usize, u64) = (5000, 32 << 20);
/// A larger file goes by itself, so that its upload can go on after an outage.
const LARGEST_IN_A_RUN: u64 = 4 << 20;

/// A step, and what its place among the others depends on.
pub(super) struct Folded {
    pub step: Step,
    /// The mark of the earliest change that it stands for.
    pub born: Mark,
    pub is_barrier: bool,
    /// The new folder that it is part of, if nothing else was done while that was filled.
    pub run: Option<ItemId>,
    pub guard: Option<Place>,
}

/// What folding makes of an event.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Dropped,
    Kept,
    /// Kept if a barrier comes before the event with this index.
    Candidate(usize),
    /// The first half of a rename that the origin repeats.
    MovesAway,
    MovesIn,
    /// It is part of the step that makes its file.
    Covered,
}

struct Seen<'a> {
    mark: Mark,
    event: &'a PendingChange,
    /// Its own index, or that of the first event of its run.
    rank: usize,
    run: Option<ItemId>,
    fate: Fate,
    /// The origin has the name when its turn comes, unless that is removed first.
    overwrites: bool,
    /// A barrier that is not looked at may come just before it.
    follows_gap: bool,
}

/// The events that are folded together.
struct Folding<'a> {
    sending: &'a SenderState,
    outlook: &'a Outlook<'a>,
    state: &'a PendingTree,
    seen: Vec<Seen<'a>>,
    /// The indexes of each name's events.
    by_place: FxHashMap<&'a Place, Vec<usize>>,
    by_item: FxHashMap<ItemId, Vec<usize>>,
}

/// Gives the steps in their order, and the events that the origin need never hear of. The steps that have
/// begun are taken to arrive, as the `outlook` has it.
pub(super) fn fold(
    sending: &SenderState,
    outlook: &Outlook<'_>,
    events: Vec<Selected<'_>>,
) -> (Vec<Folded>, Vec<Mark>) {
    let seen = events.into_iter().zip(0..).map(|(Selected { mark, event, follows_gap }, rank)| {
        Seen { mark, event, rank, run: None, fate: Fate::Dropped, overwrites: false, follows_gap }
    });
    let (state, (by_place, by_item)) = (&sending.state, Default::default());
    let mut folding = Folding { sending, outlook, state, seen: seen.collect(), by_place, by_item };
    for (index, seen) in folding.seen.iter().enumerate() {
        let operation = &seen.event.operation;
        operation
            .place()
            .into_iter()
            .for_each(|it| folding.by_place.entry(it).or_default().push(index));
        operation.items().for_each(|item| folding.by_item.entry(item).or_default().push(index));
    }
    folding.find_runs(&sending.piecemeal);
    folding.find_moves();
    folding.choose_versions();
    folding.keep_across_barriers(|mark| sending.refusals.contains_key(&mark));
    folding.drop_passing_folders();
    folding.choose_removals();
    folding.steps()
}

impl<'a> Folding<'a> {
    fn operation(&self, index: usize) -> &'a Operation {
        &self.seen[index].event.operation
    }

    /// Whether it is a file, link or the like that the origin does not have.
    fn is_loose(&self, id: ItemId) -> bool {
        self.outlook.lacks(id) && !self.state.is_folder(id)
    }

    /// How far the upload goes that has begun since this event has given its file a name.
    fn uploaded(&self, index: usize) -> Option<Mark> {
        let upload = self.sending.uploads.get(&self.operation(index).item());
        upload.map(|it| it.through).filter(|through| *through >= self.seen[index].mark)
    }

    /// Whether it loses its last name in the events that are looked at.
    fn dies(&self, id: ItemId) -> bool {
        let seen = self.by_item.get(&id).map_or(0, Vec::len);
        self.state.has(id, |item| item.attr.nlink == 0 && item.events as usize == seen)
    }

    /// A *run* is the making of a folder, and all that its author then does in it and nowhere else.
    fn find_runs(&mut self, piecemeal: &BTreeSet<ItemId>) {
        let mut runs: FxHashMap<AuthorId, (usize, u64, FxHashSet<ItemId>)> = FxHashMap::default();
        for index in 0..self.seen.len() {
            let (PendingChange { author, guard, operation, .. }, item) =
                (self.seen[index].event, self.operation(index).item());
            let is_new = matches!(operation, Operation::Bind { is_new: true, .. });
            let is_inside = |members: &FxHashSet<ItemId>| {
                let renames_folder =
                    !is_new && self.state.is_folder(item) && operation.place().is_some();
                operation.place().is_none_or(|place| members.contains(&place.folder))
                    && (is_new || operation.items().all(|item| members.contains(&item)))
                    && !renames_folder
                    && guard.is_none()
                    && !self.state.has(item, |item| item.attr.size > LARGEST_IN_A_RUN)
            };
            runs.retain(|by, (first, bytes, members)| match by == author {
                true => {
                    is_inside(members)
                        && index - *first < LONGEST_RUN.0
                        && *bytes < LONGEST_RUN.1
                        && !self.seen[index].follows_gap
                }
                false => !operation.place().is_some_and(|place| members.contains(&place.folder)),
            });
            if is_new && self.state.is_folder(item) && !piecemeal.contains(&item) {
                runs.entry(*author).or_insert_with(|| (index, 0, FxHashSet::default()));
            }
            if let Some((first, bytes, members)) = runs.get_mut(author) {
                *bytes += self
                    .state
                    .item(item)
                    .filter(|_| members.insert(item))
                    .map_or(0, |it| it.attr.size);
                (self.seen[index].rank, self.seen[index].run) =
                    (*first, Some(self.operation(*first).item()));
            }
        }
    }

    /// Keeps all that concerns folders, and the names of what the origin has.
    fn find_moves(&mut self) {
        let mut there: FxHashMap<&Place, Option<ItemId>> = FxHashMap::default();
        for index in 0..self.seen.len() {
            let (operation, item) = (self.operation(index), self.operation(index).item());
            let Some(place) = operation.place().filter(|_| !self.is_loose(item)) else { continue };
            let before =
                there.insert(place, matches!(operation, Operation::Bind { .. }).then_some(item));
            let is_there = before.unwrap_or_else(|| self.outlook.there(place)) == Some(item)
                || self.state.has(item, |item| item.displaced_from() == Some(place));
            let next =
                self.seen.get(index + 1).filter(|next| next.mark.0 == self.seen[index].mark.0 + 1);
            match operation {
                Operation::Unbind { is_rename: true, .. }
                    if next.is_some() && (is_there || self.state.is_folder(item)) =>
                {
                    self.seen[index].fate = Fate::MovesAway;
                    self.seen[index + 1].fate = Fate::MovesIn;
                }
                Operation::Bind { .. } if self.seen[index].fate == Fate::Dropped => {
                    self.seen[index].fate = Fate::Kept;
                }
                _ => {}
            }
        }
    }

    /// Whether the item that this event binds goes on to another name, and leaves this one.
    fn is_temporary(&self, index: usize, end: usize) -> bool {
        let item = self.operation(index).item();
        let later =
            self.by_item[&item].iter().filter(|other| (index + 1..=end + 1).contains(*other));
        matches!(self.operation(end), Operation::Unbind { .. })
            && later.map(|other| self.operation(*other)).any(
                |operation| matches!(operation, Operation::Bind { item: own, .. } if *own == item),
            )
    }

    /// Keeps the last version of each name, and marks the first where the origin has none.
    fn choose_versions(&mut self) {
        for (place, events) in std::mem::take(&mut self.by_place) {
            let mut is_present = self.outlook.there(place).is_some();
            let mut first = None;
            let ends_bound = events
                .last()
                .is_some_and(|last| matches!(self.operation(*last), Operation::Bind { .. }));
            for (at, &index) in events.iter().enumerate() {
                let (operation, next) = (self.operation(index), events.get(at + 1).copied());
                self.seen[index].overwrites = is_present;
                let is_loose = self.is_loose(operation.item());
                match (operation, next) {
                    (Operation::Bind { .. }, None) if is_loose => {
                        self.seen[index].fate = Fate::Kept
                    }
                    // A file that keeps being replaced would never arrive if each upload gave way to the next.
                    (Operation::Bind { .. }, Some(next))
                        if is_loose
                            && ends_bound
                            && self.uploaded(index).is_some()
                            && !self.is_temporary(index, next) =>
                    {
                        (self.seen[index].fate, is_present, first) = (Fate::Kept, true, None);
                    }
                    (Operation::Bind { .. }, Some(next)) if is_loose => {
                        if !is_present && first.is_none() && !self.is_temporary(index, next) {
                            first = Some(index);
                        }
                        first.into_iter().for_each(|it| self.seen[it].fate = Fate::Candidate(next));
                    }
                    (Operation::Bind { .. }, _) => (is_present, first) = (true, None),
                    _ if self.seen[index].fate == Fate::MovesAway
                        || self.state.is_folder(operation.item()) =>
                    {
                        (is_present, first) = (false, None);
                    }
                    _ => first = None,
                }
            }
            self.by_place.insert(place, events);
        }
    }

    fn is_barrier(&self, index: usize) -> bool {
        let Seen { fate, overwrites, event, .. } = &self.seen[index];
        match event.operation {
            _ if *fate == Fate::Dropped => false,
            Operation::Bind { item, .. } if self.state.is_folder(item) && self.dies(item) => false,
            Operation::Bind { is_new, .. } => !is_new || *overwrites,
            Operation::Edit { item, of_bytes, is_birth } => {
                of_bytes && !(is_birth && self.is_loose(item)) && !self.dies(item)
            }
            Operation::Unbind { .. } => false,
        }
    }

    /// A file that has been refused is not kept, since its removal would never take effect.
    fn keep_across_barriers(&mut self, is_refused: impl Fn(Mark) -> bool) {
        let mut next_barrier: FxHashMap<u32, usize> = FxHashMap::default();
        let mut next_gap = usize::MAX;
        for index in (0..self.seen.len()).rev() {
            let (event, item) = (self.seen[index].event, self.operation(index).item());
            let uid = self.state.uid(event.author);
            self.seen[index].fate = match (self.seen[index].fate, &event.operation) {
                (Fate::Candidate(end), _) => {
                    let is_crossed = next_gap <= end
                        || next_barrier.get(&uid).is_some_and(|at| *at < self.seen[end].rank);
                    let is_closed = !self.by_item[&item].iter().any(|other| {
                        *other > end
                            && matches!(
                                self.operation(*other),
                                Operation::Edit { is_birth: true, .. }
                            )
                    });
                    let is_taken =
                        || !self.by_item[&item].iter().any(|it| is_refused(self.seen[*it].mark));
                    if is_crossed && is_closed && event.guard.is_none() && is_taken() {
                        Fate::Kept
                    } else {
                        Fate::Dropped
                    }
                }
                (_, Operation::Edit { .. }) if self.state.is_folder(item) => Fate::Kept,
                (_, Operation::Edit { .. }) if self.is_loose(item) || !self.dies(item) => {
                    Fate::Kept
                }
                (fate, _) => fate,
            };
            if self.is_barrier(index) {
                next_barrier.insert(uid, self.seen[index].rank);
            }
            next_gap = if self.seen[index].follows_gap { index } else { next_gap };
        }
    }

    /// Leaves out the folders that were made and removed, with nothing in them that is kept.
    fn drop_passing_folders(&mut self) {
        let is_passing =
            |id: ItemId| self.outlook.lacks(id) && self.state.is_folder(id) && self.dies(id);
        let mut passing: FxHashSet<_> =
            self.by_item.keys().copied().filter(|id| is_passing(*id)).collect();
        let mut needed: Vec<_> = (0..self.seen.len())
            .filter(|index| self.seen[*index].fate != Fate::Dropped)
            .filter(|index| !passing.contains(&self.operation(*index).item()))
            .filter_map(|index| Some(self.operation(index).place()?.folder))
            .collect();
        // One that the origin will have is removed only when all in it has been, which may come later.
        needed.extend(
            passing
                .iter()
                .filter(|id| self.state.children(**id).any(|(_, slot)| slot.there.is_some())),
        );
        while let Some(id) = needed.pop() {
            if passing.remove(&id) {
                needed.extend(
                    self.by_item[&id]
                        .iter()
                        .filter_map(|it| Some(self.operation(*it).place()?.folder)),
                );
            }
        }
        for index in 0..self.seen.len() {
            if passing.contains(&self.operation(index).item()) {
                self.seen[index].fate = Fate::Dropped;
            }
        }
    }

    /// Keeps each removal of a name that the origin will have by then, unless a new file replaces it.
    fn choose_removals(&mut self) {
        for (place, events) in std::mem::take(&mut self.by_place) {
            let mut present = self.outlook.there(place);
            let is_kept = |this: &Self, index: usize| this.seen[index].fate != Fate::Dropped;
            for (at, &index) in events.iter().enumerate() {
                self.seen[index].overwrites = present.is_some();
                match self.operation(index) {
                    Operation::Bind { item, replaces, .. } if is_kept(self, index) => {
                        // The version that the name had before its removal stands in for this one.
                        let is_needless = present.is_some()
                            && self.is_loose(*item)
                            && at + 1 < events.len()
                            && replaces.is_none()
                            && self.uploaded(index).is_none();
                        if is_needless {
                            self.seen[index].fate = Fate::Dropped;
                        } else {
                            present = Some(*item);
                        }
                    }
                    Operation::Unbind { .. } if is_kept(self, index) => present = None,
                    Operation::Unbind { .. } if present.is_some() => {
                        let next = events[at + 1..].iter().find(|later| is_kept(self, **later));
                        let is_replaced = !present.is_some_and(|id| self.state.is_folder(id))
                            && next.is_some_and(|next| self.is_loose(self.operation(*next).item()));
                        // A lock that has been taken over is not let go of in between.
                        let kind = |id| self.state.item(id).map(|item| item.attr.kind());
                        let is_taken_over = is_lock_name(&place.name)
                            && events.get(at + 1).is_some_and(|next| {
                                kind(self.operation(*next).item()) == present.and_then(kind)
                            });
                        if !is_replaced && !is_taken_over {
                            (self.seen[index].fate, present) = (Fate::Kept, None);
                        }
                    }
                    _ => {}
                }
            }
        }
    }

    fn step(&self, index: usize, covered: &[usize], action: Action) -> Folded {
        let Seen { mark, event, run, .. } = self.seen[index];
        let all = || covered.iter().map(|index| &self.seen[*index]);
        let born =
            all().map(|it| self.state.born(it.mark, &it.event.operation)).fold(mark, Mark::min);
        Folded {
            step: Step {
                at: mark,
                author: event.author,
                covers: all().map(|it| it.mark).collect(),
                action,
            },
            born,
            is_barrier: covered.iter().any(|index| self.is_barrier(*index)),
            run,
            guard: all().find_map(|seen| seen.event.guard.as_deref().cloned()),
        }
    }

    /// The step that makes a file. It takes in the edits that no barrier parts from it.
    fn put(&mut self, index: usize, place: &Place, barriers: &[usize]) -> Folded {
        let item = self.operation(index).item();
        let own = self.by_item[&item].clone();
        let is_link = |other: &&usize| {
            **other > index
                && self.seen[**other].fate == Fate::Kept
                && self.operation(**other).place().is_some()
        };
        let is_last_version = !own
            .iter()
            .any(|other| *other > index && self.operation(*other).place() == Some(place));
        let latest = own.iter().find(is_link).map_or(usize::MAX, |link| link - 1);
        // A file that keeps being changed would never get its name if its upload had to catch up first.
        let uploaded = self.uploaded(index);
        let (mut covered, mut at) = (vec![index], index);
        for other in own {
            let Operation::Edit { of_bytes, is_birth, .. } = *self.operation(other) else {
                continue;
            };
            let later = barriers[barriers.partition_point(|barrier| *barrier <= at)..].iter();
            let mut between = later.take_while(|it| self.seen[**it].rank < self.seen[other].rank);
            let is_parted = between.any(|barrier| self.operation(*barrier).item() != item);
            if uploaded.is_some_and(|it| it < self.seen[other].mark)
                || other > index
                    && !is_birth
                    && (of_bytes && is_parted || !is_last_version && self.dies(item))
            {
                break;
            }
            covered.push(other);
            at = if (of_bytes || is_birth) && other <= latest { at.max(other) } else { at };
        }
        let through = covered
            .iter()
            .map(|index| self.seen[*index].mark)
            .fold(uploaded.unwrap_or_default(), Mark::max);
        let put = self.step(at, &covered, Action::Put { place: place.clone(), item, through });
        covered.into_iter().for_each(|index| self.seen[index].fate = Fate::Covered);
        put
    }

    fn steps(mut self) -> (Vec<Folded>, Vec<Mark>) {
        let barriers: Vec<_> =
            (0..self.seen.len()).filter(|index| self.is_barrier(*index)).collect();
        let (mut steps, mut dropped, mut made) = (Vec::new(), Vec::new(), FxHashSet::default());
        for index in 0..self.seen.len() {
            let (Operation::Bind { place, item, .. }, Fate::Kept) =
                (self.operation(index), self.seen[index].fate)
            else {
                continue;
            };
            if self.is_loose(*item) && made.insert(*item) {
                steps.push(self.put(index, place, &barriers));
            }
        }
        for index in 0..self.seen.len() {
            let (Seen { mark, fate, .. }, item) = (&self.seen[index], self.operation(index).item());
            let action = match (self.operation(index), fate) {
                (_, Fate::MovesAway | Fate::Covered) => continue,
                (Operation::Bind { place, .. }, Fate::MovesIn) => {
                    let Some(from) = self.operation(index - 1).place().cloned() else { continue };
                    let action = Action::Move { from, place: place.clone(), item };
                    steps.push(self.step(index, &[index - 1, index], action));
                    continue;
                }
                (Operation::Bind { place, .. }, Fate::Kept) if self.state.is_folder(item) => {
                    Action::Put { place: place.clone(), item, through: *mark }
                }
                (Operation::Bind { place, .. }, Fate::Kept) => {
                    Action::Link { place: place.clone(), item }
                }
                (Operation::Unbind { place, .. }, Fate::Kept) => {
                    Action::Remove { place: place.clone() }
                }
                (Operation::Edit { .. }, Fate::Kept)
                    if !self.is_loose(item) || made.contains(&item) && !self.dies(item) =>
                {
                    Action::Edit { item, through: *mark }
                }
                _ => {
                    dropped.push(*mark);
                    continue;
                }
            };
            steps.push(self.step(index, &[index], action));
        }
        steps.sort_by_key(|folded| folded.step.at);
        (steps, dropped)
    }
}
