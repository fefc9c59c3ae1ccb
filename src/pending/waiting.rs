//! Waiting for the sender: for some changes, for a path to be clear of what is pending, and for room.

use super::entry::{ItemId, Mark, PendingChange, Place, TOP};
use super::journal::Journal;
use super::sender_state::{Answer, Job, Request, SenderState, Wants, is_lack_of_room};
use super::state::{DEEPEST, Item, PendingTree};
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::Direct;
use crate::quota::NoRoom;
use nix::errno::Errno;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// How often, and how long each time, a change waits for a cleaner when it cannot go to the origin.
const CLEANING: (u32, Duration) = (30, Duration::from_millis(100));
/// How long a caller that needs room waits for sent files to leave the pending folder.
const HANDING_OVER: Duration = Duration::from_secs(1);

/// What keeps a change from going straight to the origin.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Obstacle {
    /// It has been sent, and is about to be handed to its node.
    Arriving,
    Unsent,
}

/// How much of a path must be clear.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// The way to it, and itself.
    Itself,
    /// Also all that is in it.
    Whole,
}

/// Whether a wait ends when the origin goes away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    WhileOnline,
    Endless,
}

/// Whether the log can take a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    Enough,
    /// The change must go straight to the origin.
    None,
}

fn has_events_in(state: &PendingTree, folder: ItemId) -> bool {
    let mut folders = vec![folder];
    while let Some(id) = folders.pop() {
        if state.has(id, |item| item.events > 0) {
            return true;
        }
        for (_, slot) in state.children(id) {
            if slot.events > 0 {
                return true;
            }
            folders.extend(slot.here);
        }
    }
    false
}

/// The bytes of removed files that cannot be folded away until the origin says what it has of them.
fn removed_in_doubt(state: &PendingTree) -> u64 {
    let ids: BTreeSet<_> = state.begun().filter_map(|step| step.action.item()).collect();
    let items = ids.into_iter().filter_map(|id| state.item(id));
    items.filter(|item| item.attr.nlink == 0).map(|item| item.unsent_bytes()).sum()
}

/// What is in the way of a change to `path`. With `takes_name`, a folder at the path is in the way too.
pub(super) fn obstacle(
    state: &PendingTree,
    path: &Path,
    folds: bool,
    takes_name: bool,
) -> Option<Obstacle> {
    let (mut at, mut found) = (TOP, None);
    for name in path {
        let Some(slot) = state.spelled(&Place::new(at, name), folds) else { return found };
        if slot.events > 0 {
            return Some(Obstacle::Unsent);
        }
        if slot.here != slot.there {
            let is_busy = slot.here.is_some_and(|id| has_events_in(state, id));
            found = found.max(Some(if is_busy { Obstacle::Unsent } else { Obstacle::Arriving }));
        }
        let Some(next) = slot.here else { return found };
        at = next;
    }
    let item = state.item(at)?;
    match () {
        () if !state.is_quiet(item) => Some(Obstacle::Unsent),
        () if item.attr.is_folder() && !takes_name => found,
        () if has_events_in(state, at) => Some(Obstacle::Unsent),
        () => found.max(Some(Obstacle::Arriving)),
    }
}

/// One party's waits. `wake` starts the sender.
pub(super) struct Waiter<'a> {
    pub journal: &'a Journal,
    pub origin: &'a Direct,
    pub wake: &'a dyn Fn(),
}

/// The events that somebody waits for.
pub(super) struct Owed {
    pub wants: Wants,
    before: Mark,
    /// None is left before this one.
    from: Mark,
}

impl Owed {
    /// Those that it `wants` of what has been recorded so far.
    pub fn new(journal: &Journal, wants: Wants) -> Owed {
        Owed { wants, before: journal.log.end(), from: Mark(0) }
    }

    pub fn has(&self, state: &PendingTree, mark: Mark, event: &PendingChange) -> bool {
        state.born(mark, &event.operation) < self.before && (self.wants)(state, mark, event)
    }

    pub fn is_left(&mut self, state: &PendingTree) -> bool {
        let first =
            state.queue.from(&self.from).find(|(mark, event)| self.has(state, **mark, event));
        self.from = first.map_or(Mark::NEVER, |it| *it.0);
        first.is_some()
    }
}

/// A request, for as long as somebody waits for it. It must not be dropped with the sender's state locked.
pub(super) struct Asked<'a> {
    journal: &'a Journal,
    ticket: u64,
}

impl Asked<'_> {
    /// For one who finds that something is left: whether the sender has tried all that could help.
    pub fn is_tried(&self, sending: &mut SenderState) -> bool {
        let Some(request) = sending.requests.get_mut(&self.ticket) else { return true };
        let answer = request.answer;
        if answer == Answer::NeedsOthers {
            (request.is_widened, request.answer) = (true, Answer::Going);
            sending.ticket += 1;
            self.journal.urged.raise();
        }
        answer == Answer::Tried
    }
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.journal.sending().requests.remove(&self.ticket);
    }
}

/// The events on the way to these paths, at them, and with [`Depth::Whole`] under them.
pub(super) fn concerning(paths: Vec<PathBuf>, depth: Depth) -> Wants {
    let is_all = depth == Depth::Whole && paths.iter().any(|it| it.as_os_str().is_empty());
    Arc::new(move |state, _, event| {
        let is_near = |path: PathBuf| {
            let leads_there =
                |top: &PathBuf| event.operation.place().is_some() && top.starts_with(&path);
            let is_in = |top: &PathBuf| {
                if depth == Depth::Whole { path.starts_with(top) } else { path == *top }
            };
            paths.iter().any(|top| is_in(top) || leads_there(top))
        };
        // A file may have been changed under another of its names.
        let is_named = |top: &PathBuf| {
            state.item_at(top) == Some(event.operation.item())
                && !state.is_folder(event.operation.item())
        };
        is_all
            || state.path_of_operation(&event.operation).is_none_or(is_near)
            || paths.iter().any(is_named)
    })
}

fn folder_of(state: &PendingTree, event: &PendingChange) -> Option<ItemId> {
    let item = event.operation.item();
    Some(
        event
            .operation
            .place()
            .or_else(|| state.place_here(item))
            .or_else(|| state.place_there(item))?
            .folder,
    )
}

impl<'a> Waiter<'a> {
    /// With `insists`, open files go as they stand.
    pub fn ask(&self, wants: Wants, insists: bool) -> Asked<'a> {
        let (before, mut sending) = (self.journal.log.end(), self.journal.sending());
        sending.ticket += 1;
        let ticket = sending.ticket;
        sending.requests.insert(
            ticket,
            Request { wants, before, insists, is_widened: false, answer: Answer::Going },
        );
        drop(sending);
        (self.wake)();
        Asked { journal: self.journal, ticket }
    }

    /// Has the sender plan again, and hand over what has arrived.
    pub fn nudge(&self) -> u64 {
        let mut sending = self.journal.sending();
        sending.ticket += 1;
        let ticket = sending.ticket;
        drop(sending);
        (self.wake)();
        ticket
    }

    /// Asks for what it `wants` until nothing is `left`. If the sender has tried, and something is still unsent,
    /// it gives the refusal that may be the reason. One that `insists` goes on unless there is one.
    fn until(
        &self,
        cx: &Context,
        (wants, insists): (Wants, bool),
        mut left: impl FnMut(&PendingTree) -> Option<Obstacle>,
    ) -> Result<Option<Error>> {
        let (mut asked, mut has_nudged) = (None::<Asked<'_>>, false);
        loop {
            let mut sending = self.journal.sending();
            let left = left(&sending.state);
            let is_tried = left == Some(Obstacle::Unsent)
                && asked.as_ref().is_some_and(|it| it.is_tried(&mut sending));
            match (left, sending.refusals.values().next().map(|it| it.error)) {
                (None, _) => break,
                _ if sending.sender == Job::Stopped => return Err(Error::Offline),
                (Some(Obstacle::Unsent), refusal)
                    if is_tried && (refusal.is_some() || !insists) =>
                {
                    drop(sending);
                    return Ok(refusal);
                }
                (Some(Obstacle::Unsent), _) if asked.is_none() || is_tried => {
                    let waited =
                        if is_tried { cx.wait(&self.journal.moved, &mut sending) } else { Ok(()) };
                    drop(sending);
                    waited?;
                    (asked, has_nudged) = (Some(self.ask(wants.clone(), insists)), false);
                }
                (Some(Obstacle::Arriving), _) if !std::mem::replace(&mut has_nudged, true) => {
                    drop(sending);
                    self.nudge();
                }
                _ => {
                    let waited = cx.wait(&self.journal.moved, &mut sending);
                    drop(sending);
                    waited?;
                }
            }
            self.origin.admit(cx)?;
        }

        Ok(None)
    }

    /// [`Waiter::until`] for the events that it `wants`, of those that have been recorded so far.
    fn until_sent(&self, cx: &Context, wants: Wants, insists: bool) -> Result<Option<Error>> {
        let mut owed = Owed::new(self.journal, wants.clone());
        self.until(cx, (wants, insists), |state| owed.is_left(state).then_some(Obstacle::Unsent))
    }

    /// Waits until nothing pending is in the way of a change to `path`.
    pub fn make_way(&self, cx: &Context, path: &Path, folds: bool, depth: Depth) -> Result<()> {
        let left = |state: &PendingTree| obstacle(state, path, folds, depth == Depth::Whole);
        as_failure(self.until(cx, (concerning(vec![path.to_owned()], depth), true), left))
    }

    /// Waits until the origin has all of a file, under the names that it has here.
    pub fn send_file(&self, cx: &Context, node: NodeId) -> Result<()> {
        let Some(id) = self.journal.sending().state.of_node(node) else { return Ok(()) };
        let left = |state: &PendingTree| {
            let is_moved = state.place_here(id).is_some_and(|place| {
                let folder = state.path_here(place.folder).unwrap_or_default();
                obstacle(state, &folder, false, false) == Some(Obstacle::Unsent)
                    && state.path_there(place.folder) != Some(folder)
            });
            let is_unsent = |item: &Item| !state.is_quiet(item);
            (is_moved || state.has(id, is_unsent)).then_some(Obstacle::Unsent)
        };
        let path = self.journal.sending().state.path_here(id);
        let way = concerning(Vec::from_iter(path), Depth::Itself);
        let wants = move |state: &PendingTree, at, event: &PendingChange| {
            event.operation.items().any(|it| it == id) || way(state, at, event)
        };
        as_failure(self.until(cx, (Arc::new(wants), true), left))
    }

    /// Waits until the sender has tried all that was recorded so far, or only that to one folder's files.
    pub fn send_earlier(&self, cx: &Context, folder: Option<NodeId>) -> Result<()> {
        let folder = match folder.map(|node| self.journal.sending().state.of_node(node)) {
            Some(None) => return Ok(()),
            folder => folder.flatten(),
        };
        let wants = move |state: &PendingTree, _, event: &PendingChange| {
            folder.is_none()
                || folder_of(state, event) == folder && !state.is_folder(event.operation.item())
        };
        self.until_sent(cx, Arc::new(wants), true).map(drop)
    }

    /// Waits for the changes that a removal, an overwrite or a rename of these paths would follow if it were
    /// recorded. Gives the refusal that keeps any of them back.
    pub fn take_along(
        &self,
        cx: &Context,
        paths: &[PathBuf],
        is_removal: bool,
    ) -> Result<Option<Error>> {
        let (uid, session, sending) = (cx.who().uid(), cx.caller.session(), self.journal.sending());
        let is_in_top = paths.iter().any(|path| path.iter().nth(1).is_none());
        let areas =
            paths.iter().filter_map(|path| sending.state.item_at(path.iter().next()?.as_ref()));
        let areas: Vec<_> = areas.collect();
        let makes_room =
            is_removal && sending.refusals.values().any(|it| is_lack_of_room(it.error));
        let warned = makes_room.then(|| sending.state.warned(uid, Mark::NEVER));
        drop(sending);
        let wants = move |state: &PendingTree, at, event: &PendingChange| {
            let is_in_area = || {
                let up = |id: &ItemId| {
                    Some(state.place_here(*id).or_else(|| state.place_there(*id))?.folder)
                };
                let above = std::iter::successors(folder_of(state, event), up).take(DEEPEST);
                above.chain([event.operation.item()]).any(|id| areas.contains(&id))
            };
            let is_own = state.session(at).1 == session;
            state.uid(event.author) == uid
                && warned.map_or_else(
                    || is_own || is_in_top || !areas.is_empty() && is_in_area(),
                    |warned| is_own && at >= warned,
                )
        };
        self.until_sent(cx, Arc::new(wants), false)
    }

    /// Waits until `bytes` more may be pending. A change of names has none, and takes only its record.
    pub fn room(&self, cx: &Context, bytes: u64, limit: u64) -> Result<Room> {
        let is_over = |state: &PendingTree| {
            let wanted = state.unsent_bytes + bytes;
            bytes > 0 && wanted > limit && wanted - removed_in_doubt(state) > limit
        };
        let online = || self.origin.is_online();
        let no_room = || if online() { Ok(Room::None) } else { Err(Errno::ENOSPC.into()) };
        if is_over(&self.journal.sending().state) {
            let left = |state: &PendingTree| is_over(state).then_some(Obstacle::Unsent);
            match online().then(|| self.until(cx, (Arc::new(|_, _, _| true), false), left)) {
                None | Some(Err(Error::Offline)) => self.fold_now(cx)?,
                Some(waited) => _ = waited?,
            }
            if is_over(&self.journal.sending().state) {
                return no_room();
            }
        }
        for tries in 0..=CLEANING.0 {
            match self.journal.reserve(bytes) {
                Ok(()) => return Ok(Room::Enough),
                Err(NoRoom::MaxSize | NoRoom::MinFree)
                    if tries == 0 && self.journal.has_items() =>
                {
                    self.fold_now(cx)?;
                }
                Err(NoRoom::MaxSize | NoRoom::MinFree) if !online() => {
                    self.journal.runtime.sleep(CLEANING.1)
                }
                Err(NoRoom::Counting) => self.journal.runtime.sleep(CLEANING.1),
                Err(_) => break,
            }
        }
        no_room()
    }

    /// Has the sender send or at least fold what it can, and tidy the log.
    fn fold_now(&self, cx: &Context) -> Result<()> {
        if self.origin.is_online() {
            self.until_sent(cx, Arc::new(|_, _, _| true), false)
                .or_else(|it| if it == Error::Offline { Ok(None) } else { Err(it) })?;
        }
        self.journal.sending().wants_room = true;
        let (ticket, mut sending) = (self.nudge(), self.journal.sending());
        while sending.tidied < ticket && sending.sender != Job::Stopped {
            cx.wait(&self.journal.moved, &mut sending)?;
        }
        // What has been folded away counts until it is handed over, which may be waiting for our caller.
        self.journal.runtime.wait_while(
            &self.journal.moved,
            &mut sending,
            HANDING_OVER,
            |sending| sending.arrivals == Job::Running,
        );
        Ok(())
    }
}

/// What a call that cannot go on fails with.
pub(super) fn as_failure(waited: Result<Option<Error>>) -> Result<()> {
    match waited? {
        Some(
            Error::Os(Errno::EBADMSG | Errno::ESTALE | Errno::EDEADLK)
            | Error::Leased
            | Error::Overtaken,
        ) => Err(Errno::EIO.into()),
        refusal => refusal.map_or(Ok(()), Err),
    }
}
