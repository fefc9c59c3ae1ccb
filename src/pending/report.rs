//! What is pending, for people: totals, and a line for each path.

use super::entry::{Mark, PendingChange};
use super::sender_state::{Refusal, SenderState};
use nix::errno::Errno;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub changes: u64,
    pub bytes: u64,
    pub refused: u64,
    pub conflicts: u64,
    /// Of the oldest change, in seconds.
    pub age: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Changed,
    Removed,
    /// It has come to this name from another.
    Renamed,
    New,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Waiting,
    Refused,
    Conflict,
}

#[derive(Clone, Debug)]
pub(crate) struct Line {
    pub path: PathBuf,
    pub kind: Kind,
    pub standing: Standing,
    pub reason: Option<String>,
    /// Where ours is after a conflict.
    pub beside: Option<PathBuf>,
    pub bytes: u64,
    pub uid: u32,
    pub age: u32,
}

/// The changes that a command is about.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub paths: &'a [PathBuf],
    /// `None` for everyone's.
    pub uid: Option<u32>,
}

impl Scope<'_> {
    pub(super) fn has(&self, path: &Path, uid: u32) -> bool {
        self.uid.is_none_or(|own| own == uid) && self.paths.iter().any(|top| path.starts_with(top))
    }
}

pub(super) fn refusal(sending: &SenderState, mark: Mark) -> Option<String> {
    let is_damaged = (mark < sending.state.damaged).then_some(Errno::EBADMSG.into());
    sending.refusals.get(&mark).map(|refusal| refusal.error).or(is_damaged).map(Refusal::describe)
}

pub(super) fn totals(sending: &SenderState, now: u32) -> Totals {
    let state = &sending.state;
    // An edit moves to the end with each write, and keeps its time.
    let oldest = state.queue.values().take(1000).chain(state.queue.values().rev().take(1000));
    Totals {
        changes: (state.queue.len() as u64).saturating_sub(state.renames),
        bytes: if state.queue.is_empty() { 0 } else { state.unsent_bytes },
        refused: sending.refusals.len() as u64,
        conflicts: state.conflicts.unreported().count() as u64,
        age: oldest.map(|event| now.saturating_sub(event.time)).max().unwrap_or(0),
    }
}

/// What an event leaves for the origin to do; `None` if later ones undo it.
fn kind(sending: &SenderState, event: &PendingChange) -> Option<Kind> {
    let state = &sending.state;
    let Some(place) = event.operation.place() else {
        return state.place_here(event.operation.item()).map(|_| Kind::Changed);
    };
    match (state.here(place), state.there(place)) {
        (None, None) => None,
        (None, Some(_)) => Some(Kind::Removed),
        (Some(id), _) if state.has(id, |item| item.base.is_some()) => Some(Kind::Renamed),
        (Some(_), None) => Some(Kind::New),
        (Some(_), Some(_)) => Some(Kind::Changed),
    }
}

/// `is_wanted` picks among the events. Conflicts come last.
pub(super) fn lines(
    sending: &SenderState,
    scope: Scope<'_>,
    now: u32,
    is_wanted: impl Fn(Mark, &PendingChange, &Path) -> bool,
) -> Vec<Line> {
    let (state, mut by_path) = (&sending.state, BTreeMap::<PathBuf, Line>::new());
    for (mark, event) in state.queue.iter() {
        let reason = refusal(sending, *mark);
        let kind = kind(sending, event).or(reason.as_ref().map(|_| Kind::Changed));
        let (Some(kind), Some(path)) = (kind, state.path_of_operation(&event.operation)) else {
            continue;
        };
        if !is_wanted(*mark, event, &path) {
            continue;
        }
        let item =
            event.operation.place().map_or(Some(event.operation.item()), |place| state.here(place));
        let line = by_path.entry(path.clone()).or_insert_with(|| Line {
            path,
            kind,
            standing: Standing::Waiting,
            reason: None,
            beside: None,
            bytes: item.and_then(|id| state.item(id)).map_or(0, |item| item.unsent_bytes()),
            uid: state.uid(event.author),
            age: now.saturating_sub(event.time),
        });
        line.kind = line.kind.max(kind);
        if reason.is_some() {
            (line.standing, line.reason) = (Standing::Refused, reason);
        }
    }
    let conflicts = state
        .conflicts
        .unreported()
        .map(|it| it.1)
        .filter(|conflict| scope.has(&conflict.path, conflict.uid));
    let conflicts = conflicts.map(|conflict| Line {
        path: conflict.path.clone(),
        kind: Kind::Changed,
        standing: Standing::Conflict,
        reason: Some(conflict.describe()),
        beside: conflict.beside().cloned(),
        bytes: 0,
        uid: conflict.uid,
        age: now.saturating_sub(conflict.time),
    });
    by_path.into_values().chain(conflicts).collect()
}
