//! Folds events into the fewest steps that still show others the changes in their order.
//!
//! A *barrier* is an overwrite or a rename, which must not arrive ahead of its author's earlier new
//! files. So a file that is later removed or replaced is left out only if no barrier falls in its life, or
//! the origin has an older version that stands in for it. A temporary name is always left out.

use super::desk::Desk;
use super::entry::{Action, AuthorId, Deed, Event, ItemId, Mark, Place, Step};
use super::folder_edits::{FolderEdit, folders_above};
use super::state::State;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;

/// The most events in a new folder that are sent under a temporary name.
const LONGEST_RUN: usize = 20_000;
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
    /// The file's maker has written to it beyond the events that were looked at.
    pub is_unfinished: bool,
}

#[derive(Default)]
pub(super) struct Folding {
    pub steps: Vec<Folded>,
    /// Events that the origin need never hear of.
    pub dropped: Vec<Mark>,
    /// More events follow.
    pub is_partial: bool,
    /// Some were passed over by [`select`].
    pub withholds: bool,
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
    event: &'a Event,
    /// Its own index, or that of the first event of its run.
    rank: usize,
    run: Option<ItemId>,
    fate: Fate,
    /// The origin has the name when its turn comes, unless that is removed first.
    overwrites: bool,
}

/// The events that are folded together.
struct Selection<'a> {
    state: &'a State,
    seen: Vec<Seen<'a>>,
    /// The indexes of each name's events.
    by_place: FxHashMap<&'a Place, Vec<usize>>,
    by_item: FxHashMap<ItemId, Vec<usize>>,
}

/// Looks at `window` events at most.
pub(super) fn fold(desk: &Desk, window: usize) -> Folding {
    let state = &desk.state;
    let (seen, is_partial) = select(state, window);
    let mut selection =
        Selection { state, seen, by_place: Default::default(), by_item: Default::default() };
    for (index, seen) in selection.seen.iter().enumerate() {
        let deed = &seen.event.deed;
        deed.place()
            .into_iter()
            .for_each(|it| selection.by_place.entry(it).or_default().push(index));
        deed.items().for_each(|item| selection.by_item.entry(item).or_default().push(index));
    }
    selection.find_runs(&desk.piecemeal);
    selection.find_moves();
    selection.choose_versions();
    selection.keep_across_barriers(|mark| desk.refusals.contains_key(&mark));
    selection.drop_passing_folders();
    selection.choose_removals();
    let withholds = selection.seen.len() < state.queue.len().min(window);
    Folding { is_partial, withholds, ..selection.steps(is_partial) }
}

/// The events that may be folded together. One user's changes are never folded into another's, so an
/// author stops at the first name or item that is someone else's, or in doubt, or damaged.
fn select(state: &State, window: usize) -> (Vec<Seen<'_>>, bool) {
    let mut places: FxHashMap<&Place, Option<AuthorId>> = FxHashMap::default();
    let mut items: FxHashMap<ItemId, Option<AuthorId>> = FxHashMap::default();
    for action in state.doubts.steps.iter().map(|step| &step.action) {
        places.extend(action.places().map(|place| (place, None)));
        items.extend(action.item().map(|item| (item, None)));
    }
    let (mut seen, mut stopped, mut withheld) =
        (Vec::new(), FxHashSet::default(), FxHashSet::default());
    for (index, (mark, event)) in state.queue.iter().enumerate() {
        let (deed, own, uid) = (&event.deed, Some(event.author), state.uid(event.author));
        let ends_a_rename = matches!(deed, Deed::Bind { is_new: false, .. })
            && state.queue.contains_key(&Mark(mark.0 - 1));
        if index >= window && !ends_a_rename {
            return (seen, true);
        }
        let other_half = matches!(deed, Deed::Unbind { is_rename: true, .. })
            .then(|| state.queue.get(&Mark(mark.0 + 1)))
            .flatten();
        let is_free = |deed: &Deed| {
            deed.place().is_none_or(|place| {
                places.get(place).is_none_or(|by| *by == own)
                    && items.get(&place.folder) != Some(&None)
            }) && deed
                .items()
                .all(|id| items.get(&id).is_none_or(|by| *by == own) && !withheld.contains(&id))
        };
        let goes = *mark >= state.damaged
            && !stopped.contains(&uid)
            && is_free(deed)
            && other_half.is_none_or(|other| is_free(&other.deed));
        let by = own.filter(|_| goes);
        places.extend(deed.place().map(|place| (place, by)));
        items.extend(deed.items().map(|item| (item, by)));
        if goes {
            let rank = seen.len();
            seen.push(Seen {
                mark: *mark,
                event,
                rank,
                run: None,
                fate: Fate::Dropped,
                overwrites: false,
            });
        } else {
            stopped.insert(uid);
            withheld.extend(deed.place().map(|place| place.folder));
        }
    }
    (seen, false)
}

impl<'a> Selection<'a> {
    fn deed(&self, index: usize) -> &'a Deed {
        &self.seen[index].event.deed
    }

    /// Whether it is a file, link or the like that the origin does not have.
    fn is_loose(&self, id: ItemId) -> bool {
        self.state.has(id, |item| item.base.is_none() && !item.attr.is_folder())
    }

    /// Whether it loses its last name in the events that are looked at.
    fn dies(&self, id: ItemId) -> bool {
        let seen = self.by_item.get(&id).map_or(0, Vec::len);
        self.state.has(id, |item| item.attr.nlink == 0 && item.events as usize == seen)
    }

    /// A *run* is the making of a folder, and all that its author then does in it and nowhere else.
    fn find_runs(&mut self, piecemeal: &BTreeSet<ItemId>) {
        let mut runs: FxHashMap<AuthorId, (usize, FxHashSet<ItemId>)> = FxHashMap::default();
        for index in 0..self.seen.len() {
            let (Event { author, guard, deed, .. }, item) =
                (self.seen[index].event, self.deed(index).item());
            let is_new = matches!(deed, Deed::Bind { is_new: true, .. });
            let is_inside = |members: &FxHashSet<ItemId>| {
                let renames_folder =
                    !is_new && self.state.is_folder(item) && deed.place().is_some();
                deed.place().is_none_or(|place| members.contains(&place.folder))
                    && (is_new || deed.items().all(|item| members.contains(&item)))
                    && !renames_folder
                    && guard.is_none()
                    && !self.state.has(item, |item| item.attr.size > LARGEST_IN_A_RUN)
            };
            runs.retain(|by, (first, members)| match by == author {
                true => is_inside(members) && index - *first < LONGEST_RUN,
                false => !deed.place().is_some_and(|place| members.contains(&place.folder)),
            });
            if is_new && self.state.is_folder(item) && !piecemeal.contains(&item) {
                runs.entry(*author).or_insert_with(|| (index, FxHashSet::default()));
            }
            if let Some((first, members)) = runs.get_mut(author) {
                members.insert(item);
                (self.seen[index].rank, self.seen[index].run) =
                    (*first, Some(self.deed(*first).item()));
            }
        }
    }

    /// Keeps all that concerns folders, and the names of what the origin has.
    fn find_moves(&mut self) {
        let mut there: FxHashMap<&Place, Option<ItemId>> = FxHashMap::default();
        for index in 0..self.seen.len() {
            let (deed, item) = (self.deed(index), self.deed(index).item());
            let Some(place) = deed.place().filter(|_| !self.is_loose(item)) else { continue };
            let before = there.insert(place, matches!(deed, Deed::Bind { .. }).then_some(item));
            let is_there = before.unwrap_or_else(|| self.state.there(place)) == Some(item)
                || self.state.has(item, |item| item.displaced_from() == Some(place));
            let next =
                self.seen.get(index + 1).filter(|next| next.mark.0 == self.seen[index].mark.0 + 1);
            match deed {
                Deed::Unbind { is_rename: true, .. }
                    if next.is_some() && (is_there || self.state.is_folder(item)) =>
                {
                    self.seen[index].fate = Fate::MovesAway;
                    self.seen[index + 1].fate = Fate::MovesIn;
                }
                Deed::Bind { .. } if self.seen[index].fate == Fate::Dropped => {
                    self.seen[index].fate = Fate::Kept;
                }
                _ => {}
            }
        }
    }

    /// Whether the item that this event binds goes on to another name, and leaves this one.
    fn is_temporary(&self, index: usize, end: usize) -> bool {
        let item = self.deed(index).item();
        let later =
            self.by_item[&item].iter().filter(|other| (index + 1..=end + 1).contains(*other));
        matches!(self.deed(end), Deed::Unbind { .. })
            && later
                .map(|other| self.deed(*other))
                .any(|deed| matches!(deed, Deed::Bind { item: own, .. } if *own == item))
    }

    /// Keeps the last version of each name, and marks the first where the origin has none.
    fn choose_versions(&mut self) {
        for (place, events) in std::mem::take(&mut self.by_place) {
            let mut is_present = self.state.there(place).is_some();
            let mut first = None;
            for (at, &index) in events.iter().enumerate() {
                let (deed, next) = (self.deed(index), events.get(at + 1).copied());
                self.seen[index].overwrites = is_present;
                let is_loose = self.is_loose(deed.item());
                match (deed, next) {
                    (Deed::Bind { .. }, None) if is_loose => self.seen[index].fate = Fate::Kept,
                    (Deed::Bind { .. }, Some(next)) if is_loose => {
                        if !is_present && first.is_none() && !self.is_temporary(index, next) {
                            first = Some(index);
                        }
                        first.into_iter().for_each(|it| self.seen[it].fate = Fate::Candidate(next));
                    }
                    (Deed::Bind { .. }, _) => (is_present, first) = (true, None),
                    _ if self.seen[index].fate == Fate::MovesAway
                        || self.state.is_folder(deed.item()) =>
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
        match event.deed {
            _ if *fate == Fate::Dropped => false,
            Deed::Bind { item, .. } if self.state.is_folder(item) && self.dies(item) => false,
            Deed::Bind { is_new, .. } => !is_new || *overwrites,
            Deed::Edit { item, of_bytes, is_birth } => {
                of_bytes && !(is_birth && self.is_loose(item)) && !self.dies(item)
            }
            Deed::Unbind { .. } => false,
        }
    }

    /// A file that has been refused is not kept, since its removal would never take effect.
    fn keep_across_barriers(&mut self, is_refused: impl Fn(Mark) -> bool) {
        let mut next_barrier: FxHashMap<u32, usize> = FxHashMap::default();
        for index in (0..self.seen.len()).rev() {
            let (event, item) = (self.seen[index].event, self.deed(index).item());
            let uid = self.state.uid(event.author);
            self.seen[index].fate = match (self.seen[index].fate, &event.deed) {
                (Fate::Candidate(end), _) => {
                    let is_crossed =
                        next_barrier.get(&uid).is_some_and(|at| *at < self.seen[end].rank);
                    let is_closed = !self.by_item[&item].iter().any(|other| {
                        *other > end
                            && matches!(self.deed(*other), Deed::Edit { is_birth: true, .. })
                    });
                    let is_taken =
                        || !self.by_item[&item].iter().any(|it| is_refused(self.seen[*it].mark));
                    if is_crossed && is_closed && event.guard.is_none() && is_taken() {
                        Fate::Kept
                    } else {
                        Fate::Dropped
                    }
                }
                (_, Deed::Edit { .. }) if self.state.is_folder(item) => Fate::Kept,
                (_, Deed::Edit { .. }) if self.is_loose(item) || !self.dies(item) => Fate::Kept,
                (fate, _) => fate,
            };
            if self.is_barrier(index) {
                next_barrier.insert(uid, self.seen[index].rank);
            }
        }
    }

    /// Leaves out the folders that were made and removed, with nothing in them that is kept.
    fn drop_passing_folders(&mut self) {
        let is_passing = |id: ItemId| {
            self.state.has(id, |item| item.base.is_none() && item.attr.is_folder()) && self.dies(id)
        };
        let mut passing: FxHashSet<_> =
            self.by_item.keys().copied().filter(|id| is_passing(*id)).collect();
        let mut needed: Vec<_> = (0..self.seen.len())
            .filter(|index| self.seen[*index].fate != Fate::Dropped)
            .filter(|index| !passing.contains(&self.deed(*index).item()))
            .filter_map(|index| Some(self.deed(index).place()?.folder))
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
                    self.by_item[&id].iter().filter_map(|it| Some(self.deed(*it).place()?.folder)),
                );
            }
        }
        for index in 0..self.seen.len() {
            if passing.contains(&self.deed(index).item()) {
                self.seen[index].fate = Fate::Dropped;
            }
        }
    }

    /// Keeps each removal of a name that the origin will have by then, unless a new file replaces it.
    fn choose_removals(&mut self) {
        for (place, events) in std::mem::take(&mut self.by_place) {
            let mut present = self.state.there(place);
            let is_kept = |this: &Self, index: usize| this.seen[index].fate != Fate::Dropped;
            for (at, &index) in events.iter().enumerate() {
                self.seen[index].overwrites = present.is_some();
                match self.deed(index) {
                    Deed::Bind { item, replaces, .. } if is_kept(self, index) => {
                        // The version that the name had before its removal stands in for this one.
                        let is_needless = present.is_some()
                            && self.is_loose(*item)
                            && at + 1 < events.len()
                            && replaces.is_none();
                        if is_needless {
                            self.seen[index].fate = Fate::Dropped;
                        } else {
                            present = Some(*item);
                        }
                    }
                    Deed::Unbind { .. } if is_kept(self, index) => present = None,
                    Deed::Unbind { .. } if present.is_some() => {
                        let next = events[at + 1..].iter().find(|later| is_kept(self, **later));
                        let is_replaced = !present.is_some_and(|id| self.state.is_folder(id))
                            && next.is_some_and(|next| self.is_loose(self.deed(*next).item()));
                        if !is_replaced {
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
        let born = all().map(|it| self.state.born(it.mark, &it.event.deed)).fold(mark, Mark::min);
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
            is_unfinished: false,
        }
    }

    /// The step that makes a file. It takes in the edits that no barrier parts from it.
    fn put(&mut self, index: usize, place: &Place, barriers: &[usize], is_partial: bool) -> Folded {
        let item = self.deed(index).item();
        let own = self.by_item[&item].clone();
        let is_link = |other: &&usize| {
            **other > index
                && self.seen[**other].fate == Fate::Kept
                && self.deed(**other).place().is_some()
        };
        let is_last_version =
            !own.iter().any(|other| *other > index && self.deed(*other).place() == Some(place));
        let latest = own.iter().find(is_link).map_or(usize::MAX, |link| link - 1);
        let (mut covered, mut at) = (vec![index], index);
        for other in own {
            let Deed::Edit { of_bytes, is_birth, .. } = *self.deed(other) else { continue };
            let later = barriers[barriers.partition_point(|barrier| *barrier <= at)..].iter();
            let mut between = later.take_while(|it| self.seen[**it].rank < self.seen[other].rank);
            let is_parted = between.any(|barrier| self.deed(*barrier).item() != item);
            if other > index
                && !is_birth
                && (of_bytes && is_parted || !is_last_version && self.dies(item))
            {
                break;
            }
            covered.push(other);
            at = if (of_bytes || is_birth) && other <= latest { at.max(other) } else { at };
        }
        let through = covered.iter().map(|index| self.seen[*index].mark).fold(Mark(0), Mark::max);
        let mut put = self.step(at, &covered, Action::Put { place: place.clone(), item, through });
        let last_edit =
            self.state.item(item).and_then(|it| self.state.queue.get_key_value(&it.last_edit));
        put.is_unfinished = is_partial
            && last_edit.is_some_and(|(mark, event)| {
                *mark > through && matches!(event.deed, Deed::Edit { is_birth: true, .. })
            });
        covered.into_iter().for_each(|index| self.seen[index].fate = Fate::Covered);
        put
    }

    fn steps(mut self, is_partial: bool) -> Folding {
        let barriers: Vec<_> =
            (0..self.seen.len()).filter(|index| self.is_barrier(*index)).collect();
        let (mut folding, mut made) = (Folding::default(), FxHashSet::default());
        for index in 0..self.seen.len() {
            let (Deed::Bind { place, item, .. }, Fate::Kept) =
                (self.deed(index), self.seen[index].fate)
            else {
                continue;
            };
            if self.is_loose(*item) && made.insert(*item) {
                folding.steps.push(self.put(index, place, &barriers, is_partial));
            }
        }
        for index in 0..self.seen.len() {
            let (Seen { mark, fate, .. }, item) = (&self.seen[index], self.deed(index).item());
            let action = match (self.deed(index), fate) {
                (_, Fate::MovesAway | Fate::Covered) => continue,
                (Deed::Bind { place, .. }, Fate::MovesIn) => {
                    let Some(from) = self.deed(index - 1).place().cloned() else { continue };
                    let action = Action::Move { from, place: place.clone(), item };
                    folding.steps.push(self.step(index, &[index - 1, index], action));
                    continue;
                }
                (Deed::Bind { place, .. }, Fate::Kept) if self.state.is_folder(item) => {
                    Action::Put { place: place.clone(), item, through: *mark }
                }
                (Deed::Bind { place, .. }, Fate::Kept) => {
                    Action::Link { place: place.clone(), item }
                }
                (Deed::Unbind { place, .. }, Fate::Kept) => Action::Remove { place: place.clone() },
                (Deed::Edit { .. }, Fate::Kept)
                    if !self.is_loose(item) || made.contains(&item) && !self.dies(item) =>
                {
                    Action::Edit { item, through: *mark }
                }
                _ => {
                    folding.dropped.push(*mark);
                    continue;
                }
            };
            folding.steps.push(self.step(index, &[index], action));
        }
        folding.steps.sort_by_key(|folded| folded.step.at);
        delay_folder_edits(self.state, &mut folding.steps);
        folding
    }
}

/// A file's step can stand later than its making. An edit that may close a folder above it moves behind it.
fn delay_folder_edits(state: &State, steps: &mut [Folded]) {
    let mut edits: FxHashMap<ItemId, Vec<(usize, Mark)>> = FxHashMap::default();
    let mut moved = FxHashSet::default();
    for index in 0..steps.len() {
        let Folded { step: Step { at, ref action, .. }, born, run, .. } = steps[index];
        if let Some(edit) = FolderEdit::of(state, action) {
            edits.entry(edit.folder).or_default().extend((!edit.opens).then_some((index, at)));
        } else if !edits.is_empty() && matches!(action, Action::Put { .. } | Action::Edit { .. }) {
            let above = folders_above(state, action);
            for (edit, made) in above.iter().filter_map(|folder| edits.get(folder)).flatten() {
                if born < *made {
                    let edit = &mut steps[*edit];
                    (edit.step.at, edit.run) = (at, edit.run.filter(|own| Some(*own) == run));
                    moved.insert(*made);
                }
            }
        }
    }
    steps.sort_by_key(|it| {
        (it.step.at, it.step.covers.first().is_some_and(|own| moved.contains(own)))
    });
}
