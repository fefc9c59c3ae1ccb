//! Keeps the log and the picture in memory in step, and the log within the cache's limits.
//!
//! Locks are taken in this order: the log's tail, its files, the sender's state.

use super::draft::Draft;
use super::entry::{
    Action, Entry, ItemId, Operation, Payload, PendingChange, Piece, Place, TOP, What,
};
use super::frame;
use super::log::{Harm, Log, Tail};
use super::pace::Pace;
use super::sender_state::{Job, Refusal, SenderState};
use super::state::PendingTree;
use crate::call::Who;
use crate::copies::{Copies, NodeId};
use crate::error::Result;
use crate::origin::{Attr, Source};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Urgency};
use crate::table::Tick;
use crate::text::escape;
use crate::work::{Runtime, Signal};
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// The log is granted room in steps of this.
const GRANT: u64 = 128 << 10;
/// About what an item takes in a snapshot.
const ITEM_BYTES: u64 = 512;
/// The log is tidied once it holds this much that is no longer needed.
const WASTE: u64 = 8 << 20;

/// What only the owners above can tell or do.
pub(crate) trait Cache: Send + Sync {
    /// Whether a program has the file open for writing. The sender's state is locked, so this may take only locks
    /// under which no other is taken.
    fn is_being_written(&self, node: NodeId) -> bool;
    /// The item may have arrived, so that its node should be given the origin's version.
    fn take_over(&self, item: ItemId, node: Option<NodeId>, path: Option<&Path>);
    /// Makes what was taken over outlast a crash.
    fn save(&self);
    /// The name may not lead to what has been shown under it.
    fn reconsider(&self, path: &Path);
    /// The node may not be as it has been shown.
    fn disown(&self, node: NodeId);
}

/// The log together with the picture in memory. Every record is written through it.
pub(crate) struct Journal {
    pub(super) runtime: Runtime,
    copies: Arc<Copies>,
    pub(super) log: Log,
    sending: Mutex<SenderState>,
    /// Raised when the sender has work.
    pub(super) urged: Signal,
    /// Raised when something in the sender's state has changed that a thread may be waiting for.
    pub(super) moved: Signal,
    /// These follow the state, so that a call can ask without its lock.
    has_items: AtomicBool,
    has_conflicts: AtomicBool,
    has_unread: AtomicBool,
    is_closed: AtomicBool,
    /// The bytes that the quota counts for the log.
    granted: AtomicU64,
    /// While the log ends here, it has only a note of its last sync that is not on the disk.
    vouched_at: AtomicU64,
    pub(super) pace: Pace,
}

/// The sender starts nothing while this lives, and plans anew afterwards.
pub(crate) struct Hold(Arc<Journal>);

impl Drop for Hold {
    fn drop(&mut self) {
        let sending = &mut *self.0.sending();
        (sending.holds, sending.ticket) = (sending.holds - 1, sending.ticket + 1);
        self.0.urged.raise();
    }
}

impl Journal {
    pub fn new(runtime: Runtime, copies: Arc<Copies>) -> Arc<Journal> {
        Arc::new(Journal {
            runtime,
            log: Log::new(&copies.quota.id_dir),
            copies,
            sending: Mutex::default(),
            urged: runtime.signal(),
            moved: runtime.signal(),
            has_items: AtomicBool::new(false),
            has_conflicts: AtomicBool::new(false),
            has_unread: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            granted: AtomicU64::new(0),
            vouched_at: AtomicU64::new(0),
            pace: Pace::default(),
        })
    }

    pub(super) fn sending(&self) -> MutexGuard<'_, SenderState> {
        self.sending.lock()
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        self.sending().holds += 1;
        Hold(self.clone())
    }

    pub fn is_sending(&self) -> bool {
        self.sending().is_sending()
    }

    pub fn has_items(&self) -> bool {
        self.has_items.load(SeqCst)
    }

    pub fn has_conflicts(&self) -> bool {
        self.has_conflicts.load(SeqCst)
    }

    /// Whether some conflict's name shows a version that no program here has read.
    pub fn has_unread(&self) -> bool {
        self.has_unread.load(SeqCst)
    }

    fn follow(&self, state: &PendingTree) {
        self.has_items.store(state.item_count() > 0, SeqCst);
        self.has_conflicts.store(!state.conflicts.is_empty(), SeqCst);
        self.has_unread.store(state.conflicts.has_unread(), SeqCst);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.sending().sender == Job::Stopped
    }

    #[cfg(test)]
    pub fn durable_part(&self) -> Option<(PathBuf, u64)> {
        self.log.durable_part()
    }

    pub fn folder(&self) -> PathBuf {
        self.log.folder()
    }

    /// The filesystem that the pending changes are for.
    pub fn source(&self) -> Option<Source> {
        let state = &self.sending().state;
        serde_json::from_str(state.source.as_ref().filter(|_| !state.queue.is_empty())?).ok()
    }

    /// Takes up what an earlier mount has left.
    pub fn open(&self) -> io::Result<()> {
        let (mut tail, mut state) = (self.log.tail.lock(), PendingTree::default());
        let harm = self.log.replay(|entries| state.apply(entries))?;
        state
            .ripe
            .extend(state.items().filter(|it| it.1.events == 0).map(|it| it.0).collect::<Vec<_>>());
        if harm.is_of_format_2 {
            let edits = state.begun().filter_map(|step| match step.action {
                Action::Edit { item, through } => Some((item, through)),
                _ => None,
            });
            let torn = edits
                .filter(|(id, through)| state.has(*id, |item| item.lacks_bytes_up_to(*through)));
            state.apply(torn.map(|(id, through)| Entry::Torn(id, through)).collect());
        }
        self.follow(&state);
        self.sending().state = state;
        if harm.gap {
            self.shelter_orphans(&mut tail);
        }
        self.report(&harm);
        // A sound log is just added to, since a snapshot of a long one takes seconds.
        let is_sound = !(harm.gap || harm.torn_tail || harm.is_of_format_2);
        if is_sound && !self.sending().state.is_empty() && self.log.sync().is_ok() {
            self.count_size();
        } else {
            tail.is_broken = self.log.size() > 0;
            self.tidy_with(&mut tail);
        }
        Ok(())
    }

    /// Holds all events back, and gives a name to each file that has lost its own with the damage.
    fn shelter_orphans(&self, tail: &mut Tail) {
        let state = &mut self.sending().state;
        let mut draft = Draft::new(state, self.log.end(), frame::describe(&[]));
        let author = draft.author(&Who::Owner);
        if !state.is_folder(TOP) {
            let attr = Attr { mode: libc::S_IFDIR | 0o755, nlink: 2, ..Attr::default() };
            draft.add(Entry::Item(TOP, attr));
        }
        for (id, item) in state.items().filter(|(id, _)| state.path_here(*id).is_none()) {
            if item.unsent().any(|piece| matches!(piece.what, What::Write { .. })) {
                let place = Place::new(TOP, format!("nearcache-lost-{:x}", id.0).as_ref());
                let operation = Operation::Bind {
                    place: place.clone(),
                    item: id,
                    replaces: None,
                    is_new: true,
                };
                let mark = draft.mark();
                draft.add(Entry::Item(
                    id,
                    Attr { mode: libc::S_IFREG | 0o600, nlink: 1, ..item.attr },
                ));
                draft.add(Entry::PendingChange(
                    mark,
                    PendingChange { author, time: self.seconds(), guard: None, operation },
                ));
                item.places().for_each(|old| draft.add(Entry::Here(old.clone(), None)));
                draft.add(Entry::Here(place, Some(id)));
            }
        }
        self.log.skip(tail, draft.marks_used);
        draft.add(Entry::Damaged(self.log.end()));
        state.apply(draft.entries);
        self.has_items.store(true, SeqCst);
    }

    fn report(&self, harm: &Harm) {
        let (sending, folder) = (&mut *self.sending(), escape(self.folder()));
        if harm.torn_tail {
            log::info!("the end of the log in {folder} was not written whole, and is dropped");
        }
        let is_hit = |id| {
            sending
                .state
                .has(id, |item| item.pieces.iter().any(|it| harm.payloads.contains(&it.at)))
        };
        let mut paths = BTreeSet::new();
        for (mark, event) in sending.state.queue.iter() {
            if *mark < sending.state.damaged
                || !harm.payloads.is_empty() && is_hit(event.operation.item())
            {
                let error = Errno::EBADMSG.into();
                let is_new = sending
                    .state
                    .has(event.operation.item(), |it| it.base.is_none() && !it.attr.is_folder());
                sending.refusals.insert(
                    *mark,
                    Refusal { error, tries: 0, retry_at: Tick::ZERO, is_of_upload: is_new },
                );
                paths.extend(sending.state.path_of_operation(&event.operation));
            }
        }
        if harm.gap {
            log::error!("records in {folder} are damaged, so some changes may be lost");
        }
        for path in paths {
            log::error!(
                "the pending change to {} is damaged, and is not sent; nearcache pending --save \
                 copies out what is left of it",
                escape(path)
            );
        }
    }

    /// The time in seconds since 1970.
    pub(super) fn seconds(&self) -> u32 {
        self.runtime
            .wall()
            .duration_since(std::time::UNIX_EPOCH)
            .map_or(0, |it| it.as_secs() as u32)
    }

    /// Whether the log is likely to take a record.
    pub fn is_usable(&self) -> bool {
        !self.copies.disk().is_hung() && self.log.tail.try_lock().is_none_or(|tail| !tail.is_broken)
    }

    /// Makes sure that the quota has room for a record with this many bytes.
    pub(super) fn reserve(&self, bytes: u64) -> std::result::Result<(), NoRoom> {
        let wanted = self.log.size() + bytes + ITEM_BYTES * 8;
        let lacking = wanted.saturating_sub(self.granted.load(SeqCst));
        if lacking > 0 {
            let more = lacking.next_multiple_of(GRANT);
            let reserve = || self.copies.reserve(Pages::for_bytes(more), Urgency::Wanted);
            // The first may go by old figures for the disk.
            let room = reserve()
                .and_then(|room| self.copies.quota.confirm().map(|()| room))
                .or_else(|_| reserve())?;
            let granted = self.granted.fetch_add(more, SeqCst) + more;
            self.copies.quota.set_pending(Pages::for_bytes(granted), Some(room));
        }
        Ok(())
    }

    /// Reserves room for bytes that do not count towards `max_pending`, and says whether there was any.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.reserve(bytes).is_ok()
    }

    /// Appends a record and applies it. `None` if the disk does not take it; nothing has changed then.
    pub(super) fn record<T>(
        &self,
        payload: &[u8],
        compose: impl FnOnce(&mut Draft<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.write(payload, false, compose)
    }

    /// [`Journal::record`] for what has happened already, and so is applied even if the disk fails.
    pub(super) fn note<T>(&self, compose: impl FnOnce(&mut Draft<'_>) -> T) -> Option<T> {
        self.write(&[], true, |draft| Ok(compose(draft))).ok()?
    }

    fn write<T>(
        &self,
        payload: &[u8],
        has_happened: bool,
        compose: impl FnOnce(&mut Draft<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let described = frame::describe(payload);
        let mut tail = self.log.tail.lock();
        let (at, sending) = (self.log.end(), self.sending());
        let mut draft = Draft::new(&sending.state, at, described);
        let result = compose(&mut draft)?;
        let Draft { entries, nodes, marks_used, .. } = draft;
        drop(sending);
        if !entries.is_empty()
            && let Err(error) = self.append(&mut tail, (payload, described), &entries)
        {
            self.copies.quota.trouble(&error);
            if !has_happened {
                return Ok(None);
            }
            self.log.skip(&mut tail, marks_used);
        }
        let (sending, now) = (&mut *self.sending(), self.runtime.now());
        for entry in &entries {
            match entry {
                Entry::Finished(mark) => _ = sending.refusals.remove(mark),
                Entry::Staged(id, None) => _ = sending.uploads.remove(id),
                _ => {}
            }
        }
        let born = entries.iter().find_map(|entry| match entry {
            Entry::Piece(id, Piece { what: What::Born { .. }, .. }) => Some(*id),
            _ => None,
        });
        sending.state.apply(entries);
        if let Some(item) = born.and_then(|id| sending.state.item_mut(id)) {
            (item.flushed, item.is_opening) = (now, item.attr.is_file());
        }
        for (id, node, device) in nodes {
            sending.state.set_node(id, node);
            let Some(item) = sending.state.item_mut(id) else { continue };
            item.device = if device == 0 { item.device } else { device };
            item.checked = if item.checked == Tick::ZERO { now } else { item.checked };
        }
        if !has_happened {
            sending.note_time(now, at, self.log.end());
        }
        self.follow(&sending.state);
        Ok(Some(result))
    }

    fn append(
        &self,
        tail: &mut Tail,
        payload: (&[u8], Payload),
        entries: &[Entry],
    ) -> io::Result<()> {
        if self.log.size() == 0 && !tail.is_broken {
            self.log.begin(tail)?;
        }
        self.log.append(tail, payload, entries)
    }

    /// Makes all records so far outlast a power cut.
    pub fn sync(&self) -> io::Result<()> {
        let is_due = self.log.end().0 != self.vouched_at.load(SeqCst);
        let synced = if is_due { self.log.sync() } else { Ok(None) };
        let mut tail = self.log.tail.lock();
        match synced {
            // This tells later damage from what a power cut leaves. It needs no sync of its own.
            Ok(Some(mark)) if !tail.is_broken && self.log.size() > 0 => {
                let is_last = self.log.end() == mark;
                let _ = self.log.append(
                    &mut tail,
                    (&[], frame::describe(&[])),
                    &[Entry::Durable(mark)],
                );
                self.vouched_at.store(if is_last { self.log.end().0 } else { 0 }, SeqCst);
            }
            Ok(_) => {}
            Err(error) => {
                self.copies.quota.trouble(&error);
                tail.is_broken = true;
            }
        }
        if tail.is_broken { Err(Errno::EIO.into()) } else { Ok(()) }
    }

    /// The log's folder has been deleted. Its files are still open, so what they hold can be sent.
    pub fn was_lost(&self) {
        if self.has_items() && !self.folder().exists() {
            log::error!(
                "{} is gone; its changes now last only while this mount does",
                escape(self.folder())
            );
            self.log.abandon(&mut self.log.tail.lock());
        }
    }

    /// Ends the log with one more record, so that damage to the one before is not taken for a torn tail.
    pub(super) fn close(&self) {
        if self.copies.disk().is_hung() {
            return;
        }
        if !self.sending().state.is_empty() {
            self.note(|draft| draft.add(Entry::End));
        }
        if !self.is_sending() {
            self.tidy(false);
        }
        let _ = self.sync();
        // A call that is stuck on the origin may yet end, when the next mount has the log.
        self.log.abandon(&mut self.log.tail.lock());
        self.is_closed.store(true, SeqCst);
    }

    /// Gives back what the log no longer needs, if that is much or `room_is_short`. Only for the sender.
    pub(super) fn tidy(&self, room_is_short: bool) {
        let mut tail = self.log.tail.lock();
        let sending = self.sending();
        let (held, snapshot) =
            (sending.state.held_bytes, sending.state.item_count() as u64 * ITEM_BYTES);
        let waste = self.log.size().saturating_sub(held + self.log.size_of_rest());
        let is_due = sending.state.is_empty() && self.log.size() > 0
            || waste > (4 * snapshot).max(WASTE)
            || room_is_short && waste > snapshot + GRANT;
        drop(sending);
        if (is_due || tail.is_broken) && !self.is_closed.load(SeqCst) {
            self.tidy_with(&mut tail);
        }
    }

    fn tidy_with(&self, tail: &mut Tail) {
        let mut sending = self.sending();
        let tidied = if sending.state.is_empty() {
            sending.state = PendingTree::default();
            drop(sending);
            self.log.remove(tail)
        } else {
            let written = self.log.snapshot(tail, sending.state.dump());
            let payloads = sending.state.payloads();
            drop(sending);
            written.map(|()| self.log.keep_only(tail, payloads))
        };
        tidied.unwrap_or_else(|error| self.copies.quota.trouble(&error));
        self.count_size();
    }

    fn count_size(&self) {
        self.granted.store(self.log.size(), SeqCst);
        self.copies.quota.set_pending(Pages::for_bytes(self.log.size()), None);
    }
}
