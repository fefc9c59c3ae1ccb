//! What has come of a step, and entering that in the log.

use super::journal::{Cache, Journal};

use super::entry::{AuthorId, Base, Conflict, Entry, ItemId, Mark, Place, Status, Step};
use super::upload::Snapshot;

use crate::text::escape;
use std::path::PathBuf;

pub(super) struct Outcome {
    author: AuthorId,
    covers: Vec<Mark>,
    /// Its names, of which the origin lacks nothing from before the mark.
    since: Vec<(Place, Mark)>,
    pub entries: Vec<Entry>,
    /// The name, the one beside it that ours has gone to, and the reason.
    conflict: Option<(Place, Option<Place>, &'static str)>,
}

impl Outcome {
    pub fn of(step: &Step) -> Outcome {
        let (author, covers) = (step.author, step.covers.clone());
        let since = step.action.places().map(|place| (place.clone(), step.at)).collect();
        Outcome { author, covers, since, entries: Vec::new(), conflict: None }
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
    pub fn enter(outcomes: Vec<Outcome>, journal: &Journal, cache: &dyn Cache) {
        let (mut conflicts, mut items) = (Vec::new(), Vec::new());
        journal.note(|draft| {
            for Outcome { author, covers, entries, conflict, since } in outcomes {
                let (uid, time) = (draft.state.uid(author), journal.seconds());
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
                    let (mark, state) = (draft.mark(), draft.state);
                    let replaced = state
                        .conflicts
                        .unread_at(&conflict.path)
                        .filter(|it| it.1.beside().is_some() && it.1.beside == conflict.beside);
                    draft.entries.extend(replaced.map(|it| Entry::Settled(it.0)));
                    let copy = entries.iter().find_map(|it| {
                        if let Entry::Base(_, base) = it { Some(base.attr) } else { None }
                    });
                    draft.add(Entry::Conflict(mark, conflict));
                    draft.add(Entry::Status(mark, Status { copy, ..Status::default() }));
                }

                for entry in &entries {
                    if let Entry::Base(id, _) = entry {
                        items.push(*id);
                        let is_staged = draft.state.staged.contains_key(id);
                        draft.entries.extend(is_staged.then_some(Entry::Staged(*id, None)));
                    }
                }
                for (place, at) in since {
                    // What is left of a name's events is no older than this step.
                    let is_left = draft.state.slot(&place).is_some_and(|slot| slot.events > 1);
                    draft.entries.extend(is_left.then(|| Entry::Since(place, Mark(at.0 + 1))));
                }
                draft
                    .entries
                    .extend(entries.into_iter().chain(covers.into_iter().map(Entry::Finished)));
            }
        });
        let (now, mut sending) = (journal.runtime.now(), journal.sending());
        items
            .into_iter()
            .for_each(|id| sending.state.item_mut(id).into_iter().for_each(|it| it.checked = now));

        drop(sending);
        for (conflict, is_shown_absent) in conflicts {
            log::warn!("conflict: {}: {}", escape(&conflict.path), conflict.describe());
            let shown_absent = [is_shown_absent.then_some(&conflict.path), conflict.beside()];
            shown_absent.into_iter().flatten().for_each(|path| cache.reconsider(path));
        }
    }
}
