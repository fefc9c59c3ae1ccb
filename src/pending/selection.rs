//! Which events a plan looks at. It bounds a plan's time and memory, however much is pending.

use super::entry::{AuthorId, ItemId, Mark, Operation, PendingChange, Place, TOP};
use super::outlook::Outlook;
use super::state::PendingTree;
use rustc_hash::{FxHashMap, FxHashSet};

/// So many events of each area are looked at beyond the window, so that they can overtake a backlog.
const OVERTAKING: usize = 1000;

pub(super) struct Selected<'a> {
    pub mark: Mark,
    pub event: &'a PendingChange,
    /// Events that are not looked at come just before it.
    pub follows_gap: bool,
}

#[derive(Default)]
pub(super) struct Selection<'a> {
    pub events: Vec<Selected<'a>>,
    /// Some have been left out, which a later plan may take.
    pub is_partial: bool,
    /// A larger window would take more.
    pub is_cut: bool,
}

/// One user's changes are never folded into another's. So a user stops at the first name or item that is
/// someone else's, or damaged.
#[derive(Default)]
struct Claims<'a> {
    places: FxHashMap<&'a Place, Option<AuthorId>>,
    items: FxHashMap<ItemId, Option<AuthorId>>,
    stopped: FxHashSet<u32>,
    /// The folders that have a name which is left out.
    withheld: FxHashSet<ItemId>,
}

impl<'a> Claims<'a> {
    fn take(
        &mut self,
        state: &PendingTree,
        mark: Mark,
        author: AuthorId,
        operations: &[&'a Operation],
    ) -> bool {
        let (own, uid) = (Some(author), state.uid(author));
        let is_free = |operation: &&Operation| {
            let is_own = |id| {
                self.items.get(&id).is_none_or(|by| *by == own) && !self.withheld.contains(&id)
            };
            operation.items().all(is_own)
                && operation.place().is_none_or(|place| {
                    self.places.get(place).is_none_or(|by| *by == own)
                        && self.items.get(&place.folder) != Some(&None)
                })
        };
        let goes =
            mark >= state.damaged && !self.stopped.contains(&uid) && operations.iter().all(is_free);
        for operation in operations {
            self.places.extend(operation.place().map(|place| (place, own.filter(|_| goes))));
            self.items.extend(operation.items().map(|item| (item, own.filter(|_| goes))));
            self.withheld.extend(operation.place().filter(|_| !goes).map(|place| place.folder));
        }
        self.stopped.extend((!goes).then_some(uid));
        goes
    }
}

/// What lies beyond the window. An event that is left out closes its areas, items and session to the later ones.
struct Beyond<'a> {
    outlook: Outlook<'a>,
    room: usize,
    taken: FxHashMap<ItemId, usize>,
    items: FxHashSet<ItemId>,
    sessions: FxHashSet<Option<u32>>,
}

impl Beyond<'_> {
    fn take(&mut self, mark: Mark, operations: &[&Operation]) -> bool {
        let (state, mut areas) = (self.outlook.state, smallvec::SmallVec::<[ItemId; 4]>::new());
        for operation in operations {
            let (place, item) = (operation.place(), operation.item());
            let folder = place.map(|it| it.folder).or_else(|| self.outlook.folder_of(item));
            let own = (folder == Some(TOP) && state.is_folder(item)).then_some(item);
            areas.extend(folder.into_iter().chain(own).map(|it| self.outlook.area(it)));
        }
        let (session, items) =
            (state.session(mark).1, || operations.iter().flat_map(|operation| operation.items()));
        let is_open = |area: &ItemId| match *area {
            TOP => self.sessions.is_empty(),
            _ => self.taken.get(area).is_none_or(|count| *count < OVERTAKING),
        };
        let goes = self.room > 0
            && !self.sessions.contains(&session)
            && areas.iter().all(is_open)
            && !items().any(|id| self.items.contains(&id));
        for area in areas {
            *self.taken.entry(area).or_default() += if goes { 1 } else { OVERTAKING };
        }
        if goes {
            self.room -= 1;
        } else {
            self.sessions.insert(session);
            self.items.extend(items());
        }
        goes
    }
}

/// The first `window` events that are not on their way, and as many later ones that owe nothing to the rest.
pub(super) fn select(state: &PendingTree, window: usize) -> Selection<'_> {
    let begun: FxHashSet<_> = state.begun().flat_map(|step| &step.covers).collect();
    let (taken, items, sessions) = Default::default();
    let mut beyond = Beyond { outlook: Outlook::new(state), room: window, taken, items, sessions };
    let (mut selection, mut claims, mut follows_gap) =
        (Selection::default(), Claims::default(), false);
    let mut events = state.queue.iter().enumerate().peekable();
    while let Some((index, (mark, event))) = events.next() {
        let is_rename = matches!(event.operation, Operation::Unbind { is_rename: true, .. });
        let other_half =
            events.next_if(|next| is_rename && next.1.0.0 == mark.0 + 1).map(|it| it.1);
        // A new file may be on its way to its last name, while its first is yet to be removed.
        let halves =
            || [(mark, event)].into_iter().chain(other_half).filter(|half| !begun.contains(half.0));
        let operations: smallvec::SmallVec<[_; 2]> =
            halves().map(|half| &half.1.operation).collect();
        if !operations.is_empty() {
            // A file is not sent without the bytes that its maker has written.
            let completes = matches!(event.operation, Operation::Edit { item, is_birth: true, .. }
                if claims.items.contains_key(&item) && !beyond.items.contains(&item));
            let is_near = index < window || completes || beyond.take(*mark, &operations);
            let goes = is_near && claims.take(state, *mark, event.author, &operations);
            if goes {
                selection.events.extend(halves().map(|(mark, event)| Selected {
                    mark: *mark,
                    event,
                    follows_gap,
                }));
            }
            (selection.is_partial, selection.is_cut) =
                (selection.is_partial || !goes, selection.is_cut || !is_near);
            follows_gap = !goes;
        }
        if let Some((_, PendingChange { operation: Operation::Bind { place, item, .. }, .. })) =
            other_half
            && state.is_folder(*item)
        {
            beyond.outlook.enter(*item, place.folder);
        }
    }
    selection
}
