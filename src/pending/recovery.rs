//! Finds out what has become of the steps that a crash, an outage or a refusal has cut off.
//!
//! Each has either arrived, and is entered as that, or is left to be planned again. Nothing of them stays under
//! a temporary name. If the origin cannot say, they stay in doubt and it is asked again.

use super::aside;
use super::checks::{Theirs, looks_like};
use super::entry::{Action, Base, Entry, ItemId, Place, Step};
use super::executor::{CHANGED, StepExecutor, Worker, unless_away};
use super::graph::Key;
use super::journal::Cache;
use super::outcome::Outcome;
use super::upload::Snapshot;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Subject};
use nix::errno::Errno;
use rustc_hash::FxHashSet;
use std::path::Path;

const NOT_ARRIVED: Error = Error::Os(Errno::ENOENT);

pub(super) fn recover(worker: &Worker, cache: &dyn Cache, steps: &[Step]) -> Result<()> {
    // The names and items of the steps that have not arrived. Those after them cannot have begun.
    let (journal, mut unsent) = (&worker.journal, FxHashSet::default());
    for step in steps {
        let is_open = match (&step.action, &journal.sending().state) {
            // Only an edit's event can have been merged into a later one.
            (Action::Edit { item, through }, state) => state
                .has(*item, |item| item.unsent().next().is_some_and(|piece| piece.at <= *through)),
            (_, state) => step.covers.iter().any(|mark| state.queue.contains_key(mark)),
        };
        let keys = || step.action.places().map(Key::of).chain(step.action.item().map(Key::of));
        let Some(executor) = worker.executor(step).ok().filter(|_| is_open) else { continue };
        (!journal.is_stopped()).then_some(()).ok_or(Error::Offline)?;
        let mut outcome = Outcome::of(step);
        let cannot_have = sweep(&executor)? || keys().any(|key| unsent.contains(&key));
        match if cannot_have { Err(NOT_ARRIVED) } else { recognise(&executor, &mut outcome) } {
            Ok(()) => Outcome::enter(vec![outcome], journal, cache),
            Err(error) => unless_away(error).map(|()| unsent.extend(keys()))?,
        }
    }
    worker.origin.is_online().then_some(()).ok_or(Error::Offline)?;
    journal.note(|draft| draft.add(Entry::Ended(worker.tag)));
    Ok(())
}

fn place_of(executor: &StepExecutor<'_>) -> Option<Place> {
    let (action, state) = (&executor.step.action, &executor.journal.sending().state);
    let of_item =
        || action.item().and_then(|id| state.place_there(id).or_else(|| state.place_here(id)));
    action.places().next().or_else(of_item).cloned()
}

/// Removes the step's temporary names. True if it was to make a folder, which has not left its own.
fn sweep(executor: &StepExecutor<'_>) -> Result<bool> {
    let (action, mut is_found) = (&executor.step.action, false);
    let has_one = !matches!(action, Action::Move { .. } | Action::Remove { .. });
    let Some((Place { folder, .. }, id)) =
        place_of(executor).zip(action.item()).filter(|_| has_one)
    else {
        return Ok(false);
    };
    // It may have its real name too, and so must not be written to again.
    executor.sweep_upload(id)?;
    // Format 2 has used the first on SMB too.
    for lead in &aside::LEADS[..1 + usize::from(executor.origin.capabilities().is_like_windows())] {
        is_found |= executor.sweep(&Place::new(
            folder,
            &aside::temporary_with(lead, executor.tag, executor.step.at),
        ))?;
    }
    Ok(is_found && executor.journal.sending().state.is_folder(id))
}

/// Looks at `place`, unless `only_beside`, and then at the names beside it that this attempt would give.
/// Enters the first that passes `is_it`.
fn find(
    executor: &StepExecutor<'_>,
    outcome: &mut Outcome,
    (place, id): (&Place, ItemId),
    only_beside: bool,
    is_it: impl Fn(&Path, &mut Theirs) -> Result<bool>,
) -> Result<Attr> {
    let others = executor.names_beside(place);
    for candidate in (!only_beside).then(|| place.clone()).into_iter().chain(others) {
        let path = executor.path(&candidate)?;
        let is_taken =
            candidate != *place && executor.journal.sending().state.slot(&candidate).is_some();
        match executor.look(&path)? {
            _ if is_taken => {}
            None if candidate != *place => break,
            None => {}
            Some(mut theirs) => {
                let (is_found, attr) = (is_it(&path, &mut theirs)?, theirs.attr);
                executor.checks().finish(&path, Some(theirs));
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
fn recognise(executor: &StepExecutor<'_>, outcome: &mut Outcome) -> Result<()> {
    let find_item = |outcome: &mut Outcome, place, id| {
        let base = executor.base_of(id)?;
        let is_base = |found: &Attr| {
            if base.attr.is_file() {
                looks_like(found, &base.attr)
            } else {
                found.same_file(&base.attr)
            }
        };
        let attr = find(executor, outcome, (place, id), false, |path, theirs| {
            Ok(is_base(&theirs.attr)
                || executor.checks().half_sent(path, theirs, id, None)?.is_some())
        })?;
        outcome.entries.extend(is_base(&attr).then_some(Entry::Base(id, Base { attr, ..base })));
        Ok(())
    };
    match &executor.step.action {
        Action::Put { place, item, through } => {
            let of = Snapshot::take(executor.journal, *item, *through)?;
            find_upload(executor, outcome, place, &of, false)
        }
        Action::Link { place, item } => find_item(outcome, place, *item),
        Action::Move { from, place, item } => {
            let sending = executor.journal.sending();
            let source = Some(from).filter(|from| sending.state.there(from) == Some(*item));
            let source =
                source.or_else(|| sending.state.place_there(*item)).cloned().ok_or(STALE)?;
            drop(sending);
            executor.look(&executor.path(&source)?)?.map_or(Ok(()), |_| Err(NOT_ARRIVED))?;
            outcome.add(Entry::There(source.clone(), None));
            outcome.entries.extend((source != *from).then_some(Entry::Here(source, None)));
            find_item(outcome, place, *item)
        }
        Action::Remove { place } => {
            executor.look(&executor.path(place)?)?.map_or(Ok(()), |_| Err(NOT_ARRIVED))?;
            outcome.add(Entry::There(place.clone(), None));
            Ok(())
        }
        Action::Edit { item, through } => {
            recognise_edit(executor, outcome, &Snapshot::take(executor.journal, *item, *through)?)
        }
    }
}

fn find_upload(
    executor: &StepExecutor<'_>,
    outcome: &mut Outcome,
    place: &Place,
    of: &Snapshot,
    only_beside: bool,
) -> Result<()> {
    let attr = find(executor, outcome, (place, of.id), only_beside, |path, theirs| {
        // An older version may have the same bytes.
        let is_dated =
            !of.attr.is_file() || theirs.attr.mtime.seconds.abs_diff(of.attr.mtime.seconds) < 2;
        Ok(is_dated && executor.checks().is_ours(path, theirs, of)?)
    })?;
    if of.attr.is_folder() {
        // Anything else has got its attributes before its name.
        executor.upload(of).attributes(Subject::Named(&executor.path(place)?, &attr), &attr)?;
    }

    outcome.sent(of, executor.upload(of).base(attr));
    Ok(())
}

/// An edit in place is always sent again. If it is of attributes alone, those may have been set already.
fn recognise_edit(executor: &StepExecutor<'_>, outcome: &mut Outcome, of: &Snapshot) -> Result<()> {
    let (place, base) =
        place_of(executor).zip(of.base).filter(|_| !of.attr.is_folder()).ok_or(NOT_ARRIVED)?;
    if of.has_new_bytes() {
        return find_upload(executor, outcome, &place, of, true);
    }
    let (path, checks) = (executor.path(&place)?, executor.checks());
    let mut theirs = executor.look(&path)?.ok_or(NOT_ARRIVED)?;
    let (found, own) = (theirs.attr, base.attr);
    let only_attributes = found.same_file(&own)
        && found.size == own.size
        && (found.mtime == own.mtime || of.sets_times() && found.mtime == of.attr.mtime);
    let is_stale = only_attributes && !checks.is_base(&path, &mut theirs, &base)?;
    checks.finish(&path, Some(theirs));
    if is_stale {
        executor.journal.note(|draft| draft.add(Entry::Base(of.id, Base { attr: found, ..base })));
    }
    Err(NOT_ARRIVED)
}
