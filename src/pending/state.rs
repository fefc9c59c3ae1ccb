//! The picture in memory: what each name leads to here and on the origin, and what lies between the two.

use super::conflicts::Conflicts;
use super::entry::{
    Attempt, AuthorId, Base, Entry, ItemId, Mark, Operation, Payload, PendingChange, Piece, Place,
    Staging, Status, TOP,
};
use super::packed::Packed;
use crate::call::{User, Who};
use crate::copies::NodeId;

use crate::origin::Attr;
use crate::table::Tick;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// No path is deeper, unless damage has made a circle.
pub(super) const DEEPEST: usize = 4096;

/// What a name leads to `here` on the mount and `there` on the origin. Only the names of items, and
/// those with events, have one.
#[derive(Clone, Copy, Default)]
pub(super) struct NameState {
    pub here: Option<ItemId>,
    pub there: Option<ItemId>,
    pub events: u32,
    /// The origin lacks nothing that was done to it before this.
    pub since: Mark,
}

/// Where a name leads to an item.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leads {
    OnBoth,
    OnlyThere,
    OnlyHere,
}

impl NameState {
    fn leads_to(&self, id: ItemId) -> Option<Leads> {
        match (self.here == Some(id), self.there == Some(id)) {
            (true, true) => Some(Leads::OnBoth),
            (false, true) => Some(Leads::OnlyThere),
            (true, false) => Some(Leads::OnlyHere),
            (false, false) => None,
        }
    }
}

/// What only items in trouble have.
#[derive(Default)]
pub(super) struct Mishaps {
    pub displaced_from: Option<Place>,
    pub torn: Vec<Mark>,
}

/// All that is known of one [item](ItemId). Keep it small: there can be a million.
#[derive(Default)]
pub(super) struct Item {
    /// As it is shown.
    pub attr: Attr,
    /// `None` until the origin has it.
    pub base: Option<Box<Base>>,
    pub pieces: Vec<Piece>,
    /// The origin has the pieces up to these marks.
    pub bytes_sent: Mark,
    pub attributes_sent: Mark,
    /// The names that lead to it, in order, so that one of each kind is found at once among thousands.
    places: SmallVec<[(Leads, Place); 1]>,
    pub events: u32,
    pub last_edit: Mark,
    /// The log has all its bytes.
    pub is_whole: bool,
    pub mishaps: Option<Box<Mishaps>>,
    /// This field and those after it are not in the log.
    node: Option<NonZeroU64>,
    pub device: u32,
    /// When the origin was last known to have the base.
    pub checked: Tick,
    /// When it was made, or a program last closed a descriptor.
    pub flushed: Tick,
    /// It is a new file whose maker has not been given its descriptor yet.
    pub is_opening: bool,
    /// A program has called `fsync` since the last write.
    pub is_synced: bool,
}

impl Item {
    pub fn node(&self) -> Option<NodeId> {
        self.node.map(|node| NodeId(node.get()))
    }

    pub fn places(&self) -> impl ExactSizeIterator<Item = &Place> {
        self.places.iter().map(|it| &it.1)
    }

    pub fn is_unsent(&self, piece: &Piece) -> bool {
        let sent = if piece.what.changes_bytes() { self.bytes_sent } else { self.attributes_sent };
        piece.at > sent && !piece.what.is_of_base()
    }

    pub fn unsent(&self) -> impl Iterator<Item = &Piece> {
        let from =
            self.pieces.partition_point(|it| it.at <= self.bytes_sent.min(self.attributes_sent));
        self.pieces[from..].iter().filter(|piece| self.is_unsent(piece))
    }

    pub fn lacks_bytes_up_to(&self, mark: Mark) -> bool {
        self.unsent().any(|piece| piece.at <= mark && piece.what.changes_bytes())
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.unsent().filter_map(|piece| piece.what.payload()).map(|it| u64::from(it.length)).sum()
    }

    pub fn displaced_from(&self) -> Option<&Place> {
        self.mishaps.as_ref()?.displaced_from.as_ref()
    }

    pub fn torn(&self) -> &[Mark] {
        self.mishaps.as_ref().map_or(&[], |mishaps| &mishaps.torn)
    }
}

/// Where a path on the mount leads.
pub(super) enum Found {
    Item(ItemId),
    Missing,
    /// A folder on the way is not there.
    Broken,
    /// To whatever the origin has at this path below the folder.
    Below(ItemId, PathBuf),
}

#[derive(Default)]
pub(super) struct PendingTree {
    pub source: Option<String>,
    pub authors: BTreeMap<AuthorId, Arc<User>>,
    items: Packed<ItemId, Item>,
    slots: Packed<Place, NameState>,
    /// The events that are not finished.
    pub queue: Packed<Mark, PendingChange>,
    /// By their tags.
    pub attempts: BTreeMap<u64, Attempt>,
    sessions: BTreeMap<Mark, Option<u32>>,
    warnings: BTreeSet<(u32, Mark)>,
    pub staged: BTreeMap<ItemId, Staging>,
    pub conflicts: Conflicts,
    /// The events before this mark may lack others.
    pub damaged: Mark,
    pub unsent_bytes: u64,
    /// All that the pieces hold in the log.
    pub held_bytes: u64,
    /// A rename is two events and one change.
    pub renames: u64,

    /// Items that may have nothing pending any more.
    pub ripe: BTreeSet<ItemId>,
    by_node: Packed<NodeId, ItemId>,
    /// Only items that have other names on the origin.
    by_key: FxHashMap<u64, ItemId>,
}

pub(super) fn author_entries(id: AuthorId, user: &User) -> impl Iterator<Item = Entry> + use<> {
    let author = Entry::Author { id, uid: user.uid, gid: user.gid, groups: user.groups.clone() };
    [author].into_iter().chain(user.capabilities.map(|held| Entry::Capabilities(id, held)))
}

fn held_bytes(item: &Item) -> u64 {
    item.pieces.iter().filter_map(|piece| piece.what.payload()).map(|it| u64::from(it.length)).sum()
}

impl PendingTree {
    pub fn item(&self, id: ItemId) -> Option<&Item> {
        self.items.get(&id)
    }

    /// For what is not in the log, and attributes that the origin has given.
    pub fn item_mut(&mut self, id: ItemId) -> Option<&mut Item> {
        self.items.get_mut(&id)
    }

    pub fn items(&self) -> impl Iterator<Item = (ItemId, &Item)> {
        self.items.iter().map(|(id, item)| (*id, item))
    }

    pub fn item_count(&self) -> usize {
        self.items.len()
    }

    pub fn has(&self, id: ItemId, test: impl FnOnce(&Item) -> bool) -> bool {
        self.item(id).is_some_and(test)
    }

    pub fn base(&self, id: ItemId) -> Option<Base> {
        self.item(id)?.base.as_deref().copied()
    }

    /// The steps that have begun, and have no outcome yet.
    pub fn begun(&self) -> impl Iterator<Item = &super::entry::Step> {
        self.attempts.values().flat_map(|attempt| &attempt.steps)
    }

    pub fn is_folder(&self, id: ItemId) -> bool {
        self.has(id, |item| item.attr.is_folder())
    }

    pub fn slot(&self, place: &Place) -> Option<&NameState> {
        self.slots.get(place)
    }

    pub fn here(&self, place: &Place) -> Option<ItemId> {
        self.slot(place)?.here
    }

    pub fn there(&self, place: &Place) -> Option<ItemId> {
        self.slot(place)?.there
    }

    pub fn children(&self, folder: ItemId) -> impl Iterator<Item = (&Place, &NameState)> {
        let from = self.slots.from(&Place::new(folder, OsStr::new("")));
        from.take_while(move |(place, _)| place.folder == folder)
    }

    pub fn who(&self, author: AuthorId) -> Option<Who> {
        let user = self.authors.get(&author)?;
        Some(match user.capabilities {
            Some(_) => Who::Other(user.clone()),
            None => Who::new(user.uid, user.gid, || user.groups.clone()),
        })
    }

    pub fn uid(&self, author: AuthorId) -> u32 {
        self.authors.get(&author).map_or(0, |user| user.uid)
    }

    /// The login session of the event at this mark, and since when all events have been of one wave in it.
    pub fn session(&self, mark: Mark) -> (Mark, Option<u32>) {
        self.sessions.range(..=mark).next_back().map_or((Mark(0), None), |it| (*it.0, *it.1))
    }

    pub fn has_changes_of(&self, session: Option<u32>) -> bool {
        let own = self.sessions.iter().rev().filter(|it| *it.1 == session);
        own.filter_map(|(from, _)| self.queue.from(from).next())
            .any(|(mark, _)| self.session(*mark).1 == session)
    }

    /// When this user was last told before `mark` that the origin lacks room.
    pub fn warned(&self, uid: u32, mark: Mark) -> Mark {
        self.warnings.range((uid, Mark(0))..(uid, mark)).next_back().map_or(Mark(0), |it| it.1)
    }

    pub fn of_node(&self, node: NodeId) -> Option<ItemId> {
        self.by_node.get(&node).copied().filter(|id| self.items.contains_key(id))
    }

    pub fn set_node(&mut self, id: ItemId, node: NodeId) {
        if let Some(item) = self.items.get_mut(&id) {
            item.node = NonZeroU64::new(node.0);
            self.by_node.insert(node, id);
        }
    }

    /// The item that is the same file as this one of the origin's, under another name.
    pub fn linked_to(&self, attr: &Attr) -> Option<ItemId> {
        let is_same = |item: &Item| item.base.as_ref().is_some_and(|it| it.attr.same_file(attr));
        self.by_key.get(&{ attr.identity.key }).copied().filter(|id| self.has(*id, is_same))
    }

    pub fn place_here(&self, id: ItemId) -> Option<&Place> {
        let mut places = self.item(id)?.places.iter();
        let first = places.clone().next().filter(|it| it.0 != Leads::OnlyThere);
        first.or_else(|| places.next_back().filter(|it| it.0 == Leads::OnlyHere)).map(|it| &it.1)
    }

    /// One of its names on the origin; if possible, one that it has here too.
    pub fn place_there(&self, id: ItemId) -> Option<&Place> {
        self.item(id)?.places.first().filter(|it| it.0 != Leads::OnlyHere).map(|it| &it.1)
    }

    fn path<'a>(&'a self, id: ItemId, up: impl Fn(ItemId) -> Option<&'a Place>) -> Option<PathBuf> {
        let (mut names, mut at) = (Vec::new(), id);
        while at != TOP {
            let place = up(at).filter(|_| names.len() < DEEPEST)?;
            names.push(&*place.name);
            at = place.folder;
        }
        Some(names.into_iter().rev().collect())
    }

    pub fn path_there(&self, id: ItemId) -> Option<PathBuf> {
        self.path(id, |id| self.place_there(id))
    }

    /// What has been removed here goes by its name on the origin.
    pub fn path_here(&self, id: ItemId) -> Option<PathBuf> {
        self.path(id, |id| self.place_here(id).or_else(|| self.place_there(id)))
    }

    pub fn path_of(&self, place: &Place) -> Option<PathBuf> {
        Some(self.path_here(place.folder)?.join(&*place.name))
    }

    pub fn path_of_operation(&self, operation: &Operation) -> Option<PathBuf> {
        operation
            .place()
            .map_or_else(|| self.path_here(operation.item()), |place| self.path_of(place))
    }

    /// The mark of the earliest change that an event stands for, with those folded into it.
    pub fn born(&self, mark: Mark, operation: &Operation) -> Mark {
        let of_name = operation.place().and_then(|place| self.slot(place)).map(|slot| slot.since);
        let of_item = self.item(operation.item()).and_then(|item| match operation {
            Operation::Edit { .. } => item.unsent().next().map(|piece| piece.at),
            Operation::Bind { .. } => item.base.is_none().then(|| operation.item().mark()),
            Operation::Unbind { .. } => None,
        });
        of_name.into_iter().chain(of_item).fold(mark, Mark::min)
    }

    /// A name's slot. `folds` says that the origin ignores case, so that any spelling will do.
    pub fn spelled(&self, place: &Place, folds: bool) -> Option<&NameState> {
        let exact = self.slot(place);
        if !folds || exact.is_some_and(|slot| slot.here.is_some()) {
            return exact;
        }
        let first = Place::new(place.folder, &place.name.to_ascii_uppercase());
        let alike = self.slots.from(&first).take_while(|(other, _)| {
            other.folder == place.folder && other.name.eq_ignore_ascii_case(&*place.name)
        });
        alike.map(|(_, slot)| slot).max_by_key(|slot| slot.here)
    }

    pub fn find(&self, path: &Path, folds: bool) -> Found {
        let (mut at, mut names) = (TOP, path.iter());
        loop {
            let rest = names.as_path();
            let Some(name) = names.next() else { return Found::Item(at) };
            if at != TOP && !self.is_folder(at) {
                return Found::Broken;
            }
            match self.spelled(&Place::new(at, name), folds).map(|slot| slot.here) {
                Some(Some(id)) => at = id,
                None if at == TOP || self.place_there(at).is_some() => {
                    return Found::Below(at, rest.to_owned());
                }
                _ if names.next().is_none() => return Found::Missing,
                _ => return Found::Broken,
            }
        }
    }

    pub fn item_at(&self, path: &Path) -> Option<ItemId> {
        if let Found::Item(id) = self.find(path, false) { Some(id) } else { None }
    }

    /// Whether nothing is pending for the item or its names.
    pub fn is_quiet(&self, item: &Item) -> bool {
        let has_none = |place: &Place| self.slot(place).is_none_or(|slot| slot.events == 0);
        item.events == 0 && item.places().all(has_none)
    }

    /// Whether nothing is pending for the item, its names, or anything in it.
    pub fn has_arrived(&self, id: ItemId) -> bool {
        self.has(id, |item| self.is_quiet(item))
            && self.children(id).next().is_none()
            && self.staged.values().all(|staging| staging.place.folder != id)
    }

    /// Whether the sender has nothing left to do.
    pub fn is_sent(&self) -> bool {
        self.items.is_empty()
            && self.queue.is_empty()
            && self.staged.is_empty()
            && self.attempts.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.is_sent() && self.conflicts.is_empty()
    }

    pub fn apply(&mut self, entries: Vec<Entry>) {
        entries.into_iter().for_each(|entry| self.apply_one(entry));
    }

    /// Makes the item if need be, so that pieces are kept even if the record that made it is lost.
    fn update(&mut self, id: ItemId, change: impl FnOnce(&mut Item)) {
        change(self.items.or_default(&id));
    }

    /// For a change that can make pieces sent, or drop them.
    fn recount(&mut self, id: ItemId, change: impl FnOnce(&mut Item)) {
        let Some(item) = self.items.get_mut(&id) else { return };
        let before = (item.unsent_bytes(), held_bytes(item));
        change(item);
        self.unsent_bytes = self.unsent_bytes - before.0 + item.unsent_bytes();
        self.held_bytes = self.held_bytes - before.1 + held_bytes(item);
    }

    fn change_slot(&mut self, place: &Place, change: impl FnOnce(&mut NameState)) {
        let slot = self.slots.or_default(place);
        let before = *slot;
        change(slot);
        let after = *slot;
        if after.events == 0 && after.here.or(after.there).is_none() {
            self.slots.remove(place);
            self.ripe.insert(place.folder);
        }
        for id in [before.here, before.there, after.here, after.there].into_iter().flatten() {
            let Some(item) = self.items.get_mut(&id) else { continue };
            let (was, is) = (before.leads_to(id), after.leads_to(id));
            let find = |item: &Item, leads| {
                item.places.binary_search_by(|it| (it.0, &it.1).cmp(&(leads, place)))
            };
            if let Some(Ok(at)) = was.filter(|_| was != is).map(|was| find(item, was)) {
                item.places.remove(at);
            }
            if let Some((is, Err(at))) = is.map(|is| (is, find(item, is))) {
                item.places.insert(at, (is, place.clone()));
            }
            if item.events == 0 && (after.events == 0 || is.is_none()) {
                self.ripe.insert(id);
            }
        }
    }

    /// Counts an event in with 1, and out with -1.
    fn count(&mut self, mark: Mark, event: &PendingChange, step: i32) {
        let add = |count: &mut u32| *count = count.saturating_add_signed(step);
        for id in event.operation.items() {
            self.update(id, |item| add(&mut item.events));
            if self.has(id, |item| item.events == 0) {
                self.ripe.insert(id);
            } else {
                self.ripe.remove(&id);
            }
        }
        if let Some(place) = event.operation.place() {
            self.change_slot(place, |slot| {
                slot.since = if slot.events == 0 { mark } else { slot.since };
                add(&mut slot.events);
            });
        }
        if let Operation::Unbind { is_rename: true, .. } = event.operation {
            self.renames = self.renames.saturating_add_signed(step.into());
        }
    }

    fn apply_one(&mut self, entry: Entry) {
        match entry {
            Entry::Source(source) => self.source = Some(source),
            Entry::Author { id, uid, gid, groups } => {
                self.authors.insert(id, Arc::new(User { uid, gid, groups, capabilities: None }));
            }
            Entry::Capabilities(id, held) => {
                if let Some(user) = self.authors.get_mut(&id) {
                    *user = Arc::new(User {
                        capabilities: Some(held),
                        groups: user.groups.clone(),
                        ..**user
                    });
                }
            }
            Entry::Session(mark, session) => {
                let oldest = self.queue.iter().next().map_or(mark, |first| *first.0);
                self.sessions.insert(mark, session);
                while self.sessions.keys().nth(1).is_some_and(|second| *second <= oldest) {
                    self.sessions.pop_first();
                }
            }
            Entry::Warned(uid, mark) => _ = self.warnings.insert((uid, mark)),
            Entry::Staged(id, Some(staging)) => _ = self.staged.insert(id, staging),
            Entry::Staged(id, None) => {
                self.ripe.extend(self.staged.remove(&id).map(|it| it.place.folder))
            }
            Entry::Item(id, attr) => self.update(id, |item| item.attr = attr),
            Entry::Base(id, base) => {
                if base.attr.identity.is_known() && base.attr.nlink > 1 && !base.attr.is_folder() {
                    self.by_key.insert(base.attr.identity.key, id);
                }
                self.update(id, |item| item.base = Some(Box::new(base)));
            }
            Entry::Here(place, id) => self.change_slot(&place, |slot| slot.here = id),
            Entry::There(place, id) => self.change_slot(&place, |slot| slot.there = id),
            Entry::Since(place, mark) => self.change_slot(&place, |slot| slot.since = mark),
            Entry::Piece(id, piece) => self.add_piece(id, piece),
            Entry::Prune(id, marks) => self.recount(id, |item| {
                item.pieces.retain(|it| !(it.what.changes_bytes() && marks.contains(&it.at)));
            }),
            Entry::Revert(id) => {
                self.recount(id, |item| {
                    (item.pieces, item.is_whole) = Default::default();
                    // The origin may have a part of them.
                    item.checked = Tick(1);
                    item.mishaps.iter_mut().for_each(|it| it.torn.clear());
                });
            }
            Entry::Sent { item, bytes, attributes } => self.recount(item, |item| {
                (item.bytes_sent, item.attributes_sent) = (bytes, attributes);
                item.mishaps.iter_mut().for_each(|it| it.torn.retain(|torn| *torn > bytes));
            }),
            Entry::Torn(id, mark) => {
                self.update(id, |item| item.mishaps.get_or_insert_default().torn.push(mark));
            }
            Entry::Displaced(id, place) => self.update(id, |item| {
                item.mishaps.get_or_insert_default().displaced_from = Some(place);
            }),
            Entry::PendingChange(mark, event) => {
                self.count(mark, &event, 1);
                if let Operation::Edit { item, .. } = event.operation {
                    self.update(item, |item| item.last_edit = mark);
                }
                self.queue.insert(mark, event);
            }
            Entry::Finished(mark) => {
                self.queue.remove(&mark).iter().for_each(|event| self.count(mark, event, -1));
            }
            Entry::Ripe(id) => _ = self.ripe.insert(id),
            Entry::Forget(id) => self.forget(id),
            Entry::Doubts(all) => {
                self.attempts =
                    Some((all.tag, all)).filter(|it| !it.1.steps.is_empty()).into_iter().collect()
            }
            Entry::Begun(attempt) => _ = self.attempts.insert(attempt.tag, attempt),
            Entry::Ended(tag) => _ = self.attempts.remove(&tag),
            Entry::Conflict(mark, conflict) => {
                self.conflicts.insert(mark, conflict, Status::default())
            }
            Entry::Status(mark, status) => {
                self.conflicts
                    .remove(mark)
                    .into_iter()
                    .for_each(|it| self.conflicts.insert(mark, it.0, status));
            }
            Entry::Settled(mark) => _ = self.conflicts.remove(mark),
            Entry::Damaged(mark) => self.damaged = mark,
            Entry::End | Entry::Durable(_) => {}
        }
    }

    fn add_piece(&mut self, id: ItemId, piece: Piece) {
        let item = self.items.or_default(&id);
        let length = piece.what.payload().map_or(0, |payload| u64::from(payload.length));
        self.held_bytes += length;
        self.unsent_bytes += if item.is_unsent(&piece) { length } else { 0 };
        item.is_whole |= piece.what.makes_whole();
        item.is_synced &= !piece.what.changes_bytes();
        if item.pieces.len() < 4 {
            item.pieces.reserve_exact(1);
        }
        let at = item.pieces.partition_point(|earlier| earlier.at <= piece.at);
        item.pieces.insert(at, piece);
    }

    fn forget(&mut self, id: ItemId) {
        self.recount(id, |item| item.pieces.clear());
        let Some(item) = self.items.remove(&id) else { return };
        for place in item.places() {
            self.change_slot(place, |slot| {
                slot.here.take_if(|here| *here == id);
                slot.there.take_if(|there| *there == id);
            });
        }
        if let Some(node) = item.node().filter(|node| self.by_node.get(node) == Some(&id)) {
            self.by_node.remove(&node);
        }
        if let Some(key) = item.base.map(|base| base.attr.identity.key)
            && self.by_key.get(&key) == Some(&id)
        {
            self.by_key.remove(&key);
        }
    }

    /// Entries that rebuild this state.
    pub fn dump(&self) -> impl Iterator<Item = Entry> {
        let authors = self.authors.iter().flat_map(|(id, user)| author_entries(*id, user));
        let items = self.items().flat_map(|(id, item)| {
            let (bytes, attributes) = (item.bytes_sent, item.attributes_sent);
            [Entry::Item(id, item.attr), Entry::Sent { item: id, bytes, attributes }]
                .into_iter()
                .chain(item.base.as_ref().map(|base| Entry::Base(id, **base)))
                .chain(item.displaced_from().map(|place| Entry::Displaced(id, place.clone())))
                .chain(item.torn().iter().map(move |mark| Entry::Torn(id, *mark)))
                .chain(item.pieces.iter().map(move |piece| Entry::Piece(id, *piece)))
        });
        let events =
            self.queue.iter().map(|(mark, event)| Entry::PendingChange(*mark, event.clone()));
        let slots = self.slots.iter().flat_map(|(place, slot)| {
            let here = slot.here.map(|_| Entry::Here(place.clone(), slot.here));
            let there = slot.there.map(|_| Entry::There(place.clone(), slot.there));
            here.into_iter().chain(there).chain([Entry::Since(place.clone(), slot.since)])
        });
        let conflicts = self.conflicts.iter().flat_map(|(at, it, status)| {
            [Entry::Conflict(at, it.clone()), Entry::Status(at, status)]
        });
        let staged = self.staged.iter().map(|(id, it)| Entry::Staged(*id, Some(it.clone())));
        let sessions = self.sessions.iter().map(|(mark, it)| Entry::Session(*mark, *it));
        let warnings = self.warnings.iter().map(|(uid, mark)| Entry::Warned(*uid, *mark));
        let rest = staged
            .chain(sessions)
            .chain(warnings)
            .chain(self.attempts.values().cloned().map(Entry::Begun))
            .chain([Entry::Damaged(self.damaged)]);
        let source = self.source.clone().map(Entry::Source).into_iter();
        source.chain(authors).chain(items).chain(events).chain(slots).chain(conflicts).chain(rest)
    }

    pub fn payloads(&self) -> Vec<(Mark, Payload)> {
        let pieces = self.items().flat_map(|(_, item)| &item.pieces);
        pieces.filter_map(|piece| Some((piece.at, piece.what.payload()?))).collect()
    }
}
