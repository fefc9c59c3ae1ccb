//! What has come of a step, and entering that in the log.

use super::book::{Book, Cache};

use super::entry::{AuthorId, Base, Conflict, Entry, ItemId, Mark, Place, Step};
use super::upload::Snapshot;

use crate::text::escape;
use std::path::PathBuf;

pub(super) struct Outcome {
    author: AuthorId,
    covers: Vec<Mark>,
    pub entries: Vec<Entry>,
    /// The name, the one beside it that ours has gone to, and the reason.
    conflict: Option<(Place, Option<Place>, &'static str)>,
}

impl Outcome {
    pub fn of(step: &Step) -> Outcome {
        let (author, covers) = (step.author, step.covers.clone());
        Outcome { author, covers, entries: Vec::new(), conflict: None }
    }

    pub fn add(&mut self, entry: Entry) {
        self.entries.push(entry);
    }

    pub fn sent(&mut self, of: &Snapshot, base: Base) {
        self.add(Entry::Base(of.id, base));
        self.add(Entry::Sent { item: of.id, bytes: of.through, attributes: of.through });
    }

    /// The item has gone to `other`, since someone else's has its own name.
    pub fn displaced(&mut self, place: &Place, id: ItemId, other: &Place, why: &'static str) {
        self.add(Entry::Here(other.clone(), Some(id)));
        self.add(Entry::There(place.clone(), None));
        self.add(Entry::Displaced(id, place.clone()));
        self.conflict = Some((place.clone(), Some(other.clone()), why));
    }

    pub fn dropped(&mut self, place: &Place, why: &'static str) {
        self.conflict = Some((place.clone(), None, why));
    }

    /// Enters these in one record, so that a crash leaves all or none.
    pub fn enter(outcomes: Vec<Outcome>, book: &Book, cache: &dyn Cache) {
        let (mut conflicts, mut items) = (Vec::new(), Vec::new());
        book.note(|draft| {
            for Outcome { author, covers, entries, conflict } in outcomes {
                let (uid, time) = (draft.state.uid(author), book.seconds());
                if let Some((place, other, why)) = conflict {
                    let path = |place: &Place| draft.state.path_of(place);
                    let (own, beside) = (path(&place), other.as_ref().and_then(path));
                    let path = own.unwrap_or_else(|| PathBuf::from(&*place.name));
                    let conflict = Conflict {
                        uid,
                        time,
                        path,
                        beside: beside.unwrap_or_default(),
                        why: why.into(),
                    };
                    conflicts.push((conflict.clone(), draft.state.here(&place).is_none()));
                    let mark = draft.mark();
                    draft.add(Entry::Conflict(mark, conflict));
                }

                for entry in &entries {
                    if let Entry::Base(id, _) = entry {
                        items.push(*id);
                        let is_staged = draft.state.staged.contains_key(id);
                        draft.entries.extend(is_staged.then_some(Entry::Staged(*id, None)));
                    }
                }
                draft
                    .entries
                    .extend(entries.into_iter().chain(covers.into_iter().map(Entry::Finished)));
            }
        });
        let (now, mut desk) = (book.runtime.now(), book.desk());
        items
            .into_iter()
            .for_each(|id| desk.state.item_mut(id).into_iter().for_each(|it| it.checked = now));

        drop(desk);
        for (conflict, is_shown_absent) in conflicts {
            log::warn!("conflict: {}: {}", escape(&conflict.path), conflict.describe());
            let shown_absent = [is_shown_absent.then_some(&conflict.path), conflict.beside()];
            shown_absent.into_iter().flatten().for_each(|path| cache.reconsider(path));
        }
    }
}
