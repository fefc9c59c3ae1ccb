//! Finds out what has become of the steps that a crash, an outage or a refusal has cut off.
//!
//! Each has either arrived, and is entered as that, or is left to be planned again. Nothing stays under a
//! temporary name but the uploads that can go on.

use super::aside;
use super::checks::{Theirs, looks_like};
use super::courier::Courier;
use super::entry::{Action, Base, Entry, ItemId, Place, Step};
use super::errand::{CHANGED, Errand};
use super::outcome::Outcome;
use super::schedule::{self, Progress, Work};
use super::tasks::{self, Task};
use super::upload::Snapshot;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Subject};

use nix::errno::Errno;
use std::path::Path;

const NOT_ARRIVED: Error = Error::Os(Errno::ENOENT);

#[derive(Clone, Copy)]
enum Pass {
    /// Removes the steps' temporary names.
    Sweep,
    /// Enters the steps that have arrived.
    Recognise,
    /// For the steps in a folder that was not known to have arrived at the first sweep.
    SweepNewFolders,
}

struct Recovery(Courier, Pass);

/// False if the origin has gone away meanwhile, so that the doubts remain.
pub(super) fn recover(courier: &Courier) -> bool {
    let mut unswept = Vec::new();
    for pass in [Pass::Sweep, Pass::Recognise, Pass::SweepNewFolders] {
        let desk = courier.book.desk();
        let state = &desk.state;
        // Only an edit's event can have been merged into a later one.
        let is_open = |step: &&Step| match step.action {
            Action::Edit { item, through } => state
                .has(item, |item| item.unsent().next().is_some_and(|piece| piece.at <= through)),
            _ => step.covers.iter().any(|mark| state.queue.contains_key(mark)),
        };
        let steps = state.doubts.steps.iter().filter(is_open);
        let mut tasks: Vec<_> = steps.map(|step| Task::single(step.clone(), 0)).collect();
        let is_lost = |task: &&Task| task.folder().is_some_and(|it| state.path_there(it).is_none());
        match pass {
            Pass::Sweep => unswept.extend(tasks.iter().filter(is_lost).cloned()),
            Pass::Recognise => tasks::connect(state, &mut tasks),
            Pass::SweepNewFolders => tasks = std::mem::take(&mut unswept),
        }
        drop(desk);
        let ends = schedule::run(
            courier.book.runtime,
            &courier.origin,
            Recovery(courier.clone(), pass),
            tasks,
        );
        let is_unsure = |end: &(Task, Progress)| {
            matches!(end.1, Progress::Failed(Error::Offline | Error::Os(Errno::EIO)))
        };
        if ends.iter().any(is_unsure) || !courier.origin.is_online() || courier.book.is_stopped() {
            return false;
        }
    }
    courier.announce(Vec::new());
    true
}

impl Work for Recovery {
    type Staged = ();

    fn runs_ahead(&self, _: &Task) -> bool {
        false
    }

    fn stage(&self, _: &Task) -> Result<()> {
        Ok(())
    }

    fn commit(&self, task: &Task, (): ()) -> Result<()> {
        let errand = self.0.errand(&task.steps[0])?;
        match self.1 {
            Pass::Sweep | Pass::SweepNewFolders => sweep(&errand),
            Pass::Recognise => {
                let mut outcome = Outcome::of(errand.step);
                recognise(&errand, &mut outcome)?;
                self.0.enter(vec![outcome], false);
                Ok(())
            }
        }
    }

    fn is_called_off(&self) -> bool {
        self.0.is_called_off()
    }
}

fn place_of(errand: &Errand<'_>) -> Option<Place> {
    let (action, state) = (&errand.step.action, &errand.book.desk().state);
    let of_item =
        || action.item().and_then(|id| state.place_there(id).or_else(|| state.place_here(id)));
    action.places().next().or_else(of_item).cloned()
}

fn sweep(errand: &Errand<'_>) -> Result<()> {
    let has_one = !matches!(errand.step.action, Action::Move { .. } | Action::Remove { .. });
    let Some(Place { folder, .. }) = place_of(errand).filter(|_| has_one) else { return Ok(()) };
    // Format 2 has used the first on SMB too.
    for lead in &aside::LEADS[..1 + usize::from(errand.origin.habits().is_like_windows())] {
        let place = Place::new(folder, &aside::temporary_with(lead, errand.tag, errand.step.at));
        if errand.book.desk().state.staged.values().all(|staging| staging.place != place) {
            errand.sweep(&place)?;
        }
    }
    Ok(())
}

/// Looks at `place`, unless `only_beside`, and then at the names beside it that this round would give.
/// Enters the first that passes `is_it`.
fn find(
    errand: &Errand<'_>,
    outcome: &mut Outcome,
    (place, id): (&Place, ItemId),
    only_beside: bool,
    is_it: impl Fn(&Path, &mut Theirs) -> Result<bool>,
) -> Result<Attr> {
    let others =
        aside::conflict_names(&place.name, errand.time).map(|name| Place::new(place.folder, &name));
    for candidate in (!only_beside).then(|| place.clone()).into_iter().chain(others) {
        let path = errand.path(&candidate)?;
        let is_taken = candidate != *place && errand.book.desk().state.slot(&candidate).is_some();
        match errand.look(&path)? {
            _ if is_taken => {}
            None if candidate != *place => break,
            None => {}
            Some(mut theirs) => {
                let (is_found, attr) = (is_it(&path, &mut theirs)?, theirs.attr);
                errand.checks().finish(&path, Some(theirs));
                if is_found {
                    if candidate != *place {
                        outcome.displaced(place, id, &candidate, CHANGED);
                    }
                    outcome.add(Entry::There(candidate, Some(id)));
                    return Ok(attr);
                }
            }
        }
    }
    Err(NOT_ARRIVED)
}

/// Fills in the outcome of a step that has arrived, and fails for any other.
fn recognise(errand: &Errand<'_>, outcome: &mut Outcome) -> Result<()> {
    let find_item = |outcome: &mut Outcome, place, id| {
        let base = errand.base_of(id)?;
        let is_base = |found: &Attr| {
            if base.attr.is_file() {
                looks_like(found, &base.attr)
            } else {
                found.same_file(&base.attr)
            }
        };
        let attr = find(errand, outcome, (place, id), false, |path, theirs| {
            Ok(is_base(&theirs.attr)
                || errand.checks().half_sent(path, theirs, id, None)?.is_some())
        })?;
        outcome.entries.extend(is_base(&attr).then_some(Entry::Base(id, Base { attr, ..base })));
        Ok(())
    };
    match &errand.step.action {
        Action::Put { place, item, through } => {
            let of = Snapshot::take(errand.book, *item, *through)?;
            find_upload(errand, outcome, place, &of, false)
        }
        Action::Link { place, item } => find_item(outcome, place, *item),
        Action::Move { from, place, item } => {
            let desk = errand.book.desk();
            let source = Some(from).filter(|from| desk.state.there(from) == Some(*item));
            let source = source.or_else(|| desk.state.place_there(*item)).cloned().ok_or(STALE)?;
            drop(desk);
            errand.look(&errand.path(&source)?)?.map_or(Ok(()), |_| Err(NOT_ARRIVED))?;
            outcome.add(Entry::There(source.clone(), None));
            outcome.entries.extend((source != *from).then_some(Entry::Here(source, None)));
            find_item(outcome, place, *item)
        }
        Action::Remove { place } => {
            errand.look(&errand.path(place)?)?.map_or(Ok(()), |_| Err(NOT_ARRIVED))?;
            outcome.add(Entry::There(place.clone(), None));
            Ok(())
        }
        Action::Edit { item, through } => {
            recognise_edit(errand, outcome, &Snapshot::take(errand.book, *item, *through)?)
        }
    }
}

fn find_upload(
    errand: &Errand<'_>,
    outcome: &mut Outcome,
    place: &Place,
    of: &Snapshot,
    only_beside: bool,
) -> Result<()> {
    let attr = find(errand, outcome, (place, of.id), only_beside, |path, theirs| {
        // An older version may have the same bytes.
        let is_dated =
            !of.attr.is_file() || theirs.attr.mtime.seconds.abs_diff(of.attr.mtime.seconds) < 2;
        Ok(is_dated && errand.checks().is_ours(path, theirs, of)?)
    })?;
    if of.attr.is_folder() {
        // Anything else has got its attributes before its name.
        errand.upload(of).attributes(Subject::Named(&errand.path(place)?, &attr), &attr)?;
    }
    let staging = errand.book.desk().state.staged.get(&of.id).cloned();
    staging.map_or(Ok(()), |staging| errand.sweep(&staging.place))?;
    outcome.sent(of, errand.upload(of).base(attr));
    Ok(())
}

/// An edit in place is always sent again. If it is of attributes alone, those may have been set already.
fn recognise_edit(errand: &Errand<'_>, outcome: &mut Outcome, of: &Snapshot) -> Result<()> {
    let (place, base) =
        place_of(errand).zip(of.base).filter(|_| !of.attr.is_folder()).ok_or(NOT_ARRIVED)?;
    if of.has_new_bytes() {
        return find_upload(errand, outcome, &place, of, true);
    }
    let (path, checks) = (errand.path(&place)?, errand.checks());
    let mut theirs = errand.look(&path)?.ok_or(NOT_ARRIVED)?;
    let (found, own) = (theirs.attr, base.attr);
    let only_attributes = found.same_file(&own)
        && found.size == own.size
        && (found.mtime == own.mtime || of.sets_times() && found.mtime == of.attr.mtime);
    let is_stale = only_attributes && !checks.is_base(&path, &mut theirs, &base)?;
    checks.finish(&path, Some(theirs));
    if is_stale {
        errand.book.note(|draft| draft.add(Entry::Base(of.id, Base { attr: found, ..base })));
    }
    Err(NOT_ARRIVED)
}
