//! Gives pending changes up.

use super::draft::Draft;
use super::entry::{Entry, ItemId, Mark, Place};
use super::report::Scope;
use super::state::PendingTree;
use crate::copies::NodeId;
use crate::origin::Attr;
use crate::text::escape;
use std::collections::BTreeSet;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DiscardError {
    #[error("{} is another user's change, or cannot be parted from one", escape(.0))]
    Foreign(PathBuf),
    #[error("{} is being sent, and the origin may have a part of it; try again once it answers", escape(.0))]
    InDoubt(PathBuf),
    #[error("the bytes written to {} would be given up too; save it, and name it as well", escape(.0))]
    Beyond(PathBuf),
}

/// What the cache must no longer show.
#[derive(Default)]
pub(super) struct Discarded {
    pub paths: Vec<PathBuf>,
    pub nodes: Vec<NodeId>,
    /// The files that stay partly written on the origin.
    pub torn: Vec<PathBuf>,
}

/// The events under the paths, with all that cannot stay without them: the other half of a rename, what
/// is in a new folder, and the removal of the folder that a file comes back to.
fn closure(
    state: &PendingTree,
    scope: Scope<'_>,
) -> (BTreeSet<Mark>, BTreeSet<Place>, BTreeSet<ItemId>) {
    let (mut marks, mut places, mut items) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let mut removed_folders = BTreeSet::new();
    loop {
        let before = marks.len();
        for (mark, event) in state.queue.iter() {
            let (operation, is_new) =
                (&event.operation, |id| state.has(id, |item| item.base.is_none()));
            let is_asked = || {
                state
                    .path_of_operation(operation)
                    .is_some_and(|it| scope.has(&it, state.uid(event.author)))
            };
            let is_tied = operation
                .items()
                .any(|id| items.contains(&id) || removed_folders.contains(&id))
                || operation.place().is_some_and(|place| {
                    places.contains(place) || items.contains(&place.folder) && is_new(place.folder)
                });
            if !marks.contains(mark) && (is_tied || is_asked()) {
                marks.insert(*mark);
                items.extend(operation.items());
                places.extend(operation.place().cloned());
                let folder = operation.place().map(|place| place.folder);
                removed_folders.extend(folder.filter(|id| state.has(*id, |it| it.attr.nlink == 0)));
            }
        }
        if marks.len() == before {
            return (marks, places, items);
        }
    }
}

pub(super) fn discard(draft: &mut Draft<'_>, scope: Scope<'_>) -> Result<Discarded, DiscardError> {
    let state = draft.state;
    let (marks, places, items) = closure(state, scope);
    let in_doubt: BTreeSet<_> = state.begun().flat_map(|step| &step.covers).collect();
    let edited: BTreeSet<_> = state.begun().filter_map(|step| step.action.item()).collect();
    for (mark, event) in marks.iter().filter_map(|mark| state.queue.get_key_value(mark)) {
        let path = || state.path_of_operation(&event.operation).unwrap_or_default();
        if scope.uid.is_some_and(|uid| uid != state.uid(event.author)) {
            return Err(DiscardError::Foreign(path()));
        }
        if in_doubt.contains(mark) || edited.contains(&event.operation.item()) {
            return Err(DiscardError::InDoubt(path()));
        }
    }
    let written = items.iter().filter(|id| state.has(**id, |item| item.unsent_bytes() > 0));
    let mut written = written.filter_map(|id| state.path_of(state.place_here(*id)?));
    if let Some(path) = written.find(|path| !scope.paths.iter().any(|top| path.starts_with(top))) {
        return Err(DiscardError::Beyond(path));
    }
    let mut discarded = Discarded::default();
    for place in places {
        discarded.paths.extend(state.path_of(&place));
        draft.add(Entry::Here(place.clone(), state.there(&place)));
    }
    for (id, item) in items.into_iter().filter_map(|id| Some((id, state.item(id)?))) {
        discarded.nodes.extend(item.node());
        discarded.torn.extend(state.path_here(id).filter(|_| !item.torn().is_empty()));
        discarded.paths.extend(state.path_here(id).filter(|_| !item.attr.is_folder()));
        match &item.base {
            Some(base) => draft.entries.extend([Entry::Revert(id), Entry::Item(id, base.attr)]),
            // Whoever has it open keeps it, like a removed file.
            None => draft.add(Entry::Item(id, Attr { nlink: 0, ..item.attr })),
        }
    }
    draft.entries.extend(marks.into_iter().map(Entry::Finished));
    let conflicts = state.conflicts.iter().filter(|(_, it, _)| scope.has(&it.path, it.uid));
    draft.entries.extend(conflicts.map(|(mark, ..)| Entry::Settled(mark)));
    Ok(discarded)
}
