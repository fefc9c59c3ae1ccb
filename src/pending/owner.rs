//! What the other owners, and the commands, may ask of the pending changes.

use super::contents::Contents;
use super::discard::{self, DiscardError};
use super::entry::{Entry, ItemId, Mark, PendingChange, Place, Status, TOP, What};
use super::journal::{Cache, Journal};
use super::recorder::Recorder;
use super::report::{self, Line, Scope, Standing, Totals};
use super::sender_state::{Job, is_lack_of_room};

use super::sender::Sender;
use super::state::{Found, Item, NameState};
use super::upload::CHUNK;
use super::view::View;
use super::waiting::{self, Depth, Owed, Patience, Room, Waiter};
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::Name;
use crate::origin::{Attr, Origin};
use crate::settings::Settings;
use crate::table::Tick;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

const PROGRESS_GAP: Duration = Duration::from_millis(100);
/// The cache may be waiting for a file that a program is busy with.
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(2);

/// An item that has left the log, since the origin has all of it.
pub(crate) struct Arrival {
    /// As it was shown.
    pub shown: Attr,
    /// As the origin has it, if it does.
    pub real: Option<Attr>,
    pub could_repeat: bool,
    pub checked: Tick,
    /// Its names here that do not lead to it on the origin.
    pub strays: Vec<PathBuf>,
    /// Those that do.
    pub names: Vec<PathBuf>,
}

/// Which node, of those that the metadata store may have under a name, can be the item.
#[derive(Clone, Copy)]
pub(crate) enum Fits {
    Any,
    Only(NodeId),
    None,
}

/// One name that a new mount must show, whatever its metadata store has.
pub(crate) struct Shown {
    pub name: Name,
    /// `None` if it has been removed.
    pub item: Option<(ItemId, Attr)>,
    pub fits: Fits,
    pub is_new: bool,
}

pub(crate) struct Pending {
    journal: Arc<Journal>,
    origin: Origin,
    view: Arc<View>,
    sender: Arc<Sender>,
    recorder: Recorder,
}

impl Pending {
    pub fn new(journal: Arc<Journal>, origin: Origin, settings: Settings) -> Pending {
        let direct = origin.direct().clone();
        let view = Arc::new(View {
            journal: journal.clone(),
            origin: direct.clone(),
            settings: settings.clone(),
        });
        origin.lay_over(Arc::<View>::downgrade(&view));
        let sender = Arc::new(Sender {
            journal: journal.clone(),
            origin: direct,
            settings,
            cache: OnceLock::new(),
        });
        Pending {
            recorder: Recorder::new(journal.clone(), origin.clone()),
            journal,
            origin,
            view,
            sender,
        }
    }

    /// Sends what an earlier mount has left.
    pub fn start(&self, cache: Weak<dyn Cache>) {
        let _ = self.sender.cache.set(cache);
        if !self.journal.sending().state.is_sent() {
            self.sender.wake();
        }
    }

    pub fn journal(&self) -> &Arc<Journal> {
        &self.journal
    }

    /// Gives `record` the means to record one change, and sees that it is sent.
    pub fn record<T>(
        &self,
        record: impl FnOnce(&Recorder) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let recorded = record(&self.recorder);
        self.sender.wake();
        recorded
    }

    fn waiter<T>(&self, wait: impl FnOnce(&Waiter<'_>) -> T) -> T {
        wait(&Waiter {
            journal: &self.journal,
            origin: self.origin.direct(),
            wake: &|| self.sender.wake(),
        })
    }

    pub fn room(&self, cx: &Context, bytes: u64, limit: u64) -> Result<Room> {
        self.waiter(|waiter| waiter.room(cx, bytes, limit))
    }

    /// Waits until nothing pending is in the way of a change to `path`.
    pub fn make_way(&self, cx: &Context, path: &Path, depth: Depth) -> Result<()> {
        if !self.journal.has_items() {
            return Ok(());
        }
        self.waiter(|waiter| waiter.make_way(cx, path, self.view.folds(), depth))
    }

    /// Waits until the origin has all of a file.
    pub fn send_file(&self, cx: &Context, node: NodeId) -> Result<()> {
        self.waiter(|waiter| waiter.send_file(cx, node))
    }

    /// Waits until all that was recorded so far has been tried, or only that to one folder's files.
    pub fn send_earlier(&self, cx: &Context, folder: Option<NodeId>) -> Result<()> {
        self.waiter(|waiter| waiter.send_earlier(cx, folder))
    }

    /// Waits for the changes that a removal, an overwrite or a rename of these paths must follow. With
    /// `or_fails` it fails if one of them is refused.
    pub fn take_along(
        &self,
        cx: &Context,
        paths: &[PathBuf],
        is_removal: bool,
        or_fails: bool,
    ) -> Result<()> {
        let waited = self.waiter(|waiter| waiter.take_along(cx, paths, is_removal));
        waiting::as_failure(waited.map(|refusal| refusal.filter(|_| or_fails)))
    }

    /// The node of a lock whose removal is pending and has not begun. Only with a [`Journal::hold`].
    pub fn released_lock(&self, folder: NodeId, name: &OsStr, is_folder: bool) -> Option<NodeId> {
        let mut sending = self.journal.sending();
        while sending.is_planning {
            self.journal.moved.wait(&mut sending, PROGRESS_GAP);
        }
        let (state, place) = (&sending.state, Place::new(sending.state.of_node(folder)?, name));
        let slot = state.slot(&place).filter(|slot| slot.here.is_none() && slot.events > 0)?;
        let item = state
            .item(slot.there?)
            .filter(|it| it.attr.nlink == 0 && it.attr.is_folder() == is_folder)?;
        item.node()
            .filter(|_| !state.begun().any(|step| step.action.places().any(|it| *it == place)))
    }

    /// Whether a save under this path is to go to our copy, since nobody here has read their version.
    pub fn is_contested(&self, path: &Path) -> bool {
        self.journal.sending().state.conflicts.unread_at(path).next().is_some()
    }

    pub fn has_changes_of(&self, session: Option<u32>) -> bool {
        self.journal.sending().state.has_changes_of(session)
    }

    /// Whether the path is missing because of a pending removal or rename.
    pub fn has_removal_of(&self, path: &Path) -> bool {
        let state = &self.journal.sending().state;
        let slot = |path: &Path| {
            state.slot(&Place::new(state.item_at(path.parent()?)?, path.file_name()?))
        };
        path.ancestors().filter_map(slot).any(|slot| slot.here.is_none())
    }

    /// A program has read the origin's version of this path.
    pub fn note_read(&self, path: &Path) {
        self.journal.note(|draft| {
            let unread = draft.state.conflicts.unread_at(path);
            draft.entries.extend(
                unread.map(|(mark, _, status)| {
                    Entry::Status(mark, Status { is_read: true, ..status })
                }),
            );
        });
    }

    /// A name has been removed through the mount, or renamed.
    pub fn note_moved(&self, from: &Path, to: Option<&Path>) {
        self.journal.note(|draft| draft.entries = draft.state.conflicts.follow(from, to));
        self.sender.wake();
    }

    pub fn item_of(&self, node: NodeId) -> Option<ItemId> {
        self.journal.has_items().then(|| self.journal.sending().state.of_node(node))?
    }

    /// The node's item, if nothing is pending for that any more.
    pub fn arrived_item(&self, node: NodeId) -> Option<ItemId> {
        self.item_of(node).filter(|id| self.journal.sending().state.has_arrived(*id))
    }

    /// The origin's version of a file that still has a name, if the origin tells which names are its.
    pub fn linked_base(&self, id: ItemId) -> Option<Attr> {
        let state = &self.journal.sending().state;
        let is_named = state.has(id, |item| item.attr.is_file() && item.attr.nlink > 0);
        state.base(id).map(|base| base.attr).filter(|attr| is_named && attr.identity.is_known())
    }

    pub fn node_of(&self, id: ItemId) -> Option<NodeId> {
        self.journal.sending().state.item(id)?.node()
    }

    pub fn set_node(&self, id: ItemId, node: NodeId, device: u32) {
        let state = &mut self.journal.sending().state;
        state.set_node(id, node);
        state.item_mut(id).into_iter().for_each(|item| item.device = device);
    }

    /// Tells an item its node, as an earlier process knew it. A removed file has no name to be found by.
    pub fn take_up(&self, item: u64, node: NodeId) {
        let state = &mut self.journal.sending().state;
        let id = std::num::NonZero::new(item).map(ItemId);
        id.filter(|id| state.has(*id, |item| item.node().is_none()))
            .into_iter()
            .for_each(|id| state.set_node(id, node));
    }

    fn has(&self, node: NodeId, test: impl FnOnce(&Item) -> bool) -> bool {
        let state = &self.journal.sending().state;
        state.of_node(node).is_some_and(|id| state.has(id, test))
    }

    /// Whether the log has all of a file's bytes.
    pub fn is_whole(&self, node: NodeId) -> bool {
        self.has(node, |item| item.is_whole)
    }

    /// Whether the origin has never had it.
    pub fn is_new(&self, node: NodeId) -> bool {
        self.has(node, |item| item.base.is_none())
    }

    /// Whether its group is set whatever it inherits.
    pub fn is_given_a_group(&self, node: NodeId) -> bool {
        self.has(node, |item| item.pieces.iter().any(|piece| matches!(piece.what, What::Gid(_))))
    }

    /// A program has been given a descriptor that writes.
    pub fn note_opened(&self, node: NodeId) {
        let state = &mut self.journal.sending().state;
        if let Some(item) =
            state.of_node(node).and_then(|id| state.item_mut(id)).filter(|it| it.is_opening)
        {
            (item.flushed, item.is_opening) = (Tick::ZERO, false);
        }
    }

    /// A program has closed one of the file's descriptors, or with `is_sync` called `fsync`.
    pub fn note_flushed(&self, node: NodeId, is_sync: bool) {
        let state = &mut self.journal.sending().state;
        if let Some(item) = state.of_node(node).and_then(|id| state.item_mut(id)) {
            (item.flushed, item.is_synced) =
                (self.journal.runtime.now(), item.is_synced || is_sync);
        }
    }

    /// Takes an item out of the log if nothing is pending for it. A removed file stays while it `is_open`.
    pub fn arrive(&self, id: ItemId, is_open: bool) -> Option<Arrival> {
        let mut lingers = false;
        let arrival = self.journal.note(|draft| {
            let state = draft.state;
            let item = state.item(id).filter(|_| state.has_arrived(id))?;
            lingers = is_open && item.is_whole && item.attr.nlink == 0;
            if lingers {
                return None;
            }
            let here = item.places().filter(|place| state.here(place) == Some(id));
            let (names, strays): (Vec<_>, Vec<_>) =
                here.partition(|place| state.there(place) == Some(id));
            let paths =
                |places: Vec<_>| places.into_iter().filter_map(|it| state.path_of(it)).collect();
            draft.add(Entry::Forget(id));
            Some(Arrival {
                shown: item.attr,
                real: item.base.as_ref().map(|base| base.attr),
                could_repeat: item.base.as_ref().is_some_and(|base| base.could_repeat),
                checked: item.checked,
                strays: paths(strays),
                names: paths(names),
            })
        });
        let mut sending = self.journal.sending();
        sending.lingering.extend(lingers.then_some(id));
        sending.piecemeal.remove(&id);
        drop(sending);
        self.sender.wake();
        arrival.flatten()
    }

    /// The top folder's item and attributes, if anything is pending.
    pub fn top(&self) -> Option<(ItemId, Attr)> {
        self.journal.sending().state.item(TOP).map(|item| (TOP, item.attr))
    }

    pub fn shown_in(&self, folder: ItemId) -> Vec<Shown> {
        let state = &self.journal.sending().state;
        let show = |(place, slot): (&Place, &NameState)| {
            let item = slot.here.and_then(|id| Some((id, state.item(id)?)));
            Shown {
                name: place.name.clone(),
                item: item.map(|(id, item)| (id, item.attr)),
                fits: match item.and_then(|(_, item)| Some((item, item.base.as_ref()?))) {
                    Some((item, _)) if item.is_whole && !item.attr.is_folder() => Fits::None,
                    Some(_) if slot.here == slot.there && slot.events == 0 => Fits::Any,
                    Some((_, base)) => Fits::Only(NodeId(base.node)),
                    None => Fits::None,
                },
                is_new: item.is_some_and(|it| it.1.base.is_none()),
            }
        };
        state.children(folder).map(show).collect()
    }

    pub fn totals(&self) -> Totals {
        report::totals(&self.journal.sending(), self.journal.seconds())
    }

    pub fn lines(&self, scope: Scope<'_>) -> Vec<Line> {
        let sending = self.journal.sending();
        let is_wanted = |_, event: &PendingChange, path: &Path| {
            scope.has(path, sending.state.uid(event.author))
        };
        report::lines(&sending, scope, self.journal.seconds(), is_wanted)
    }

    /// Waits until the origin has all that was changed under the paths before the call, or cannot be given
    /// it, or `goes_on` says to stop. Gives what is left, and the conflicts.
    pub fn sync(
        &self,
        scope: Scope<'_>,
        patience: Patience,
        mut goes_on: impl FnMut(Totals) -> bool,
    ) -> Vec<Line> {
        let journal = &self.journal;
        let mut owed = Owed::new(journal, waiting::concerning(scope.paths.to_vec(), Depth::Whole));
        let mut sending = journal.sending();
        sending.refusals.values_mut().for_each(|refusal| refusal.retry_at = Tick::ZERO);
        sending.chores_at = Tick::ZERO;
        drop(sending);
        let wake = || self.sender.wake();
        let asked = Waiter { journal, origin: self.origin.direct(), wake: &wake }
            .ask(owed.wants.clone(), true);
        let mut told_at = Tick::ZERO;
        loop {
            let (is_online, mut sending) = (self.origin.is_online(), journal.sending());
            let is_owed = owed.is_left(&sending.state);
            // The uploads of files that have been removed are yet to be swept.
            let has_remains = is_online
                && !sending
                    .state
                    .staged
                    .keys()
                    .all(|id| sending.state.has(*id, |item| item.events > 0));
            let is_stuck = (is_owed || has_remains)
                && asked.is_tried(&mut sending)
                && (!is_owed || !sending.refusals.is_empty());
            let is_away = !is_online && patience == Patience::WhileOnline;
            if !(is_owed || has_remains) || is_stuck || is_away || sending.sender == Job::Stopped {
                break;
            }
            journal.moved.wait(&mut sending, PROGRESS_GAP);
            drop(sending);
            if journal.runtime.now().since(told_at) >= PROGRESS_GAP {
                told_at = journal.runtime.now();
                if !goes_on(self.totals()) {
                    break;
                }
            }
        }
        drop(asked);
        // Names change as the cache takes over what has met a conflict. The caller is to find that done.
        let mut sending = journal.sending();
        let drains = sending.drains;
        journal.runtime.wait_while(&journal.moved, &mut sending, HAND_OVER_PATIENCE, |it| {
            it.drains == drains
                && it.sender != Job::Stopped
                && (it.arrivals == Job::Running || !it.state.ripe.is_empty())
        });
        let is_wanted =
            |mark, event: &PendingChange, _: &Path| owed.has(&sending.state, mark, event);
        let mut left = report::lines(&sending, scope, journal.seconds(), is_wanted);
        // What holds them up may be under another path.
        let is_cause =
            |mark, _: &PendingChange, _: &Path| report::refusal(&sending, mark).is_some();
        let cause = report::lines(&sending, Scope { paths: &[], uid: None }, 0, is_cause)
            .into_iter()
            .next();
        for line in left.iter_mut().filter(|line| line.standing == Standing::Waiting) {
            line.reason =
                cause.as_ref().map(|_| "it waits for an earlier change that was refused".into());
        }
        left
    }

    /// The user has been shown these lines. A conflict that has left no copy is over with that, and after a lack of room the
    /// removals that follow may make some.
    pub fn reported(&self, lines: &[Line]) {
        let lacks_room =
            self.journal.sending().refusals.values().any(|it| is_lack_of_room(it.error));
        let refused = lines.iter().filter(|line| lacks_room && line.standing != Standing::Conflict);
        let warned: BTreeSet<_> = refused.map(|line| line.uid).collect();
        self.journal.note(|draft| {
            let at = draft.at;
            draft.entries.extend(warned.into_iter().map(|uid| Entry::Warned(uid, at)));
            let told = lines.iter().filter(|line| line.standing == Standing::Conflict);
            let told: BTreeSet<_> = told.map(|line| (&line.path, line.uid)).collect();
            let told = draft
                .state
                .conflicts
                .unreported()
                .filter(|(_, it, _)| told.contains(&(&it.path, it.uid)));
            draft.entries.extend(told.map(|(mark, conflict, status)| match conflict.beside() {
                Some(_) => Entry::Status(mark, Status { is_reported: true, ..status }),
                None => Entry::Settled(mark),
            }));
        });
        self.sender.wake();
    }

    /// Gives up the changes in `scope`. Returns the files that stay partly written on the origin.
    pub fn discard(&self, scope: Scope<'_>) -> std::result::Result<Vec<PathBuf>, DiscardError> {
        let (journal, hold) = (&self.journal, self.journal.hold());
        let mut sending = journal.sending();
        while sending.is_planning || sending.is_sending() && self.origin.is_online() {
            journal.moved.wait(&mut sending, PROGRESS_GAP);
        }
        drop(sending);
        let discarded = journal.note(|draft| discard::discard(draft, scope));
        drop(hold);
        let _ = journal.sync();
        let discarded = discarded.unwrap_or(Ok(Default::default()))?;
        if let Some(cache) = self.sender.cache.get().and_then(Weak::upgrade) {
            discarded.nodes.into_iter().for_each(|node| cache.disown(node));
            discarded.paths.iter().rev().for_each(|path| cache.reconsider(path));
        }
        self.sender.wake();
        Ok(discarded.torn)
    }

    /// Hands `take` the bytes that the log has of a file or link, damaged or not, each part with its
    /// offset. Gives its attributes and whether all was sound; `None` if its bytes are the origin's.
    /// It is `None` too if `uid` does not own the file, and so must read it through the mount.
    pub fn salvage(
        &self,
        path: &Path,
        uid: Option<u32>,
        mut take: impl FnMut(u64, Vec<u8>),
    ) -> Option<(Attr, bool)> {
        let sending = self.journal.sending();
        let state = &sending.state;
        let Found::Item(id) = state.find(path, false) else { return None };
        let item = state.item(id).filter(|it| it.is_whole || it.unsent_bytes() > 0)?;
        // Whoever may write a file need not be allowed to read what it had before.
        let is_own = |uid: u32| {
            item.attr.uid == uid
                || item.base.is_none()
                    && state
                        .queue
                        .values()
                        .all(|it| it.operation.item() != id || state.uid(it.author) == uid)
        };
        if !uid.is_none_or(is_own) {
            return None;
        }
        let (contents, attr) = (Contents::new(&item.pieces, Mark::NEVER, 0..u64::MAX), item.attr);
        let mut is_sound = item.is_whole && contents.size == attr.size || attr.is_folder();
        drop(sending);
        for run in contents.runs(true, 0, CHUNK) {
            let bytes = contents.gather(run.clone(), |at, payload| {
                let (bytes, sound) = self.journal.log.files().salvage(at, payload);
                is_sound &= sound;
                Ok(bytes)
            });
            take(run.start, bytes.unwrap_or_default());
        }
        Some((attr, is_sound))
    }

    /// Sends nothing more, and leaves the log ready for the next mount.
    pub fn close(&self, patience: Duration) {
        let (journal, mut sending) = (&self.journal, self.journal.sending());
        let runtime = journal.runtime;
        runtime.wait_while(&journal.moved, &mut sending, patience, |sending| {
            sending.state.queue.is_empty()
                && (sending.arrivals == Job::Running
                    || !sending.state.ripe.is_empty()
                    || sending.is_sending())
        });
        sending.sender = Job::Stopped;
        journal.urged.raise();
        runtime.wait_while(&journal.moved, &mut sending, patience, |sending| sending.is_sending());
        drop(sending);
        journal.close();
    }
}
