//! Takes changes in, and looks after those that nobody waits for.

use super::barrier::Barrier;
use super::change::{Change, FileChange, Outcome};
use super::log::Log;
use super::stale_retries::StaleRetries;
use super::turn::{ChangeContext, Turn};
use super::write_back::{Guard, WriteBack};
use super::writer::{Writer, Writers};
use crate::call::{Context, Reach, Who};
use crate::content::{Content, OpenFile};
use crate::copies::{Copies, NodeId};
use crate::error::{Error, Result};
use crate::names::{Link, LostNameCount, Names, ROOT};
use crate::origin::{Origin, OriginFile};
use crate::pending::{Journal, Pending};
use crate::settings::Settings;
use crate::table::{Table, Tick};
use crate::work::Runtime;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::time::Duration;

/// Writes gather for a round trip, within these bounds.
const GATHER: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(20));
/// An unmount that has waited this long for its writes asks whether the origin is there.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);
/// How long an unmount waits for the steps of pending changes that are on their way.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

const REMOVALS_KEPT: usize = 1 << 16;

pub(crate) struct Changes {
    runtime: Runtime,
    write_back: Arc<WriteBack>,
    content: Arc<Content>,
    /// Hashes of the names that have last been removed or renamed through the mount.
    removed: Mutex<Table<u64, ()>>,
}

impl Changes {
    pub fn new(
        (runtime, settings): (Runtime, Settings),
        origin: Origin,
        names: Arc<Names>,
        (content, copies): (Arc<Content>, Arc<Copies>),
        journal: Arc<Journal>,
    ) -> Arc<Changes> {
        let pending = Pending::new(journal, origin.clone(), settings.clone());
        let context = ChangeContext {
            log: Log::new(runtime, names.clone()),
            writers: Writers::default(),
            origin,
            names,
        };
        let write_back = Arc::new(WriteBack::new(
            (runtime, settings),
            context,
            (content.clone(), copies),
            pending,
        ));
        Arc::new(Changes {
            runtime,
            write_back,
            content,
            removed: Mutex::new(Table::new(REMOVALS_KEPT)),
        })
    }

    /// Shows, and begins to send, what an earlier mount has left pending. A successor is given the
    /// `Link::mark` of each name that may have been changing when the process before it died.
    pub fn start(&self, names_in_doubt: Option<&[u64]>) {
        self.write_back.restore(names_in_doubt);
        self.pending().start(Arc::<WriteBack>::downgrade(&self.write_back));
    }

    /// To be called before a program is shown a name in this folder.
    pub fn restore_folder(&self, cx: &Context, id: NodeId) -> Result<()> {
        self.write_back.restore_folder(cx, id)
    }

    /// Makes a file that has just been sent the origin's again, so that a check sees what others have done since.
    pub fn catch_up(&self, cx: &Context, file: &OpenFile) -> Result<()> {
        self.write_back.catch_up(cx, file)
    }

    pub fn pending(&self) -> &Pending {
        &self.write_back.pending
    }

    pub fn records_changes(&self) -> bool {
        self.write_back.is_on()
    }

    /// Waits while the origin is silent, and fails while it is offline, unless changes can be recorded.
    pub fn admit(&self, cx: &Context) -> Result<()> {
        if self.records_changes() {
            cx.need(Reach::Origin)
        } else {
            self.context().origin.admit(cx)
        }
    }

    /// Runs a check that asks the origin. An outage does not fail it if changes can be recorded.
    pub fn check(&self, cx: &Context, check: impl FnOnce(&Context) -> Result<()>) -> Result<()> {
        match check(&self.write_back.lenient(cx)) {
            Err(Error::Offline) if self.records_changes() => Ok(()),
            checked => checked,
        }
    }

    /// Opens a file for a program that will change it. `since` is how its names stood at the call.
    pub fn open(
        self: &Arc<Self>,
        cx: &Context,
        file: &OpenFile,
        flags: OFlag,
        since: LostNameCount,
    ) -> Result<OriginFile> {
        let write_back = Some(&self.write_back).filter(|write_back| write_back.is_at_work());
        let unopened =
            write_back.map_or(Ok(None), |write_back| write_back.open(cx, file, flags))?;
        match (unopened, flags.contains(OFlag::O_TRUNC)) {
            (Some(unopened), false) => Ok(unopened),
            (Some(unopened), true) if self.write_back.empty(cx, file)?.is_some() => Ok(unopened),
            (_, true) => self
                .submit(cx, &Change::Edit(file.id(), FileChange::OpenEmpty(flags, since)))?
                .opened(),
            (None, false) => {
                let opened = file.open_as_named(cx, flags, since)?;
                self.stale_retries().turn_back_if_renamed(&cx.caller, file.id()).map(|()| opened)
            }
        }
    }

    /// To be called before a lock is taken, and kept while it is held.
    pub fn guard(
        &self,
        cx: &Context,
        turn: &Turn<'_>,
        writer: Option<&Writer>,
    ) -> Result<Option<Arc<Guard>>> {
        self.write_back.guard(cx, turn, writer)
    }

    pub fn keep_guard(&self, guard: Guard) -> Arc<Guard> {
        self.write_back.keep_guard(guard)
    }

    pub fn has_entries(&self, id: NodeId) -> bool {
        self.context().log.has_entries(id)
    }

    pub fn files_with_entries(&self) -> FxHashMap<NodeId, OpenFile> {
        self.context().log.files_with_entries()
    }

    /// Whether changes may have to be recorded, which a process that has handed over cannot do.
    pub fn may_record(&self) -> bool {
        self.write_back.is_at_work()
    }

    pub fn has_queued_writes(&self) -> bool {
        self.context().log.has_writes()
    }

    /// A barrier for each file, with the size that an earlier process's changes lead to if there are any.
    pub fn bar(&self, files: impl Iterator<Item = (OpenFile, Option<u64>)>) -> Vec<Barrier<'_>> {
        let (files, sizes): (_, Vec<_>) = files.unzip();
        // Nothing is ahead of them, so this neither waits nor fails.
        let turns = self.write_back.turns(&Context::new(Who::Owner, Reach::Origin), files);
        turns
            .into_iter()
            .flatten()
            .zip(sizes)
            .map(|(turn, size)| Barrier::new(turn, size))
            .collect()
    }

    pub fn sync_folder(&self, cx: &Context, id: NodeId) -> Result<()> {
        cx.need(Reach::Origin)?;
        if self.write_back.is_at_work() && self.write_back.sync_folder(cx, id)? {
            return Ok(());
        }
        self.context().names.listings().sync(cx, id)
    }

    /// `syncfs`: what `fsync` does for each file that is open for writing, and then for the rest.
    pub fn sync_all(self: &Arc<Self>, cx: &Context) -> Result<()> {
        let sync = |id| {
            self.submit(cx, &Change::Edit(id, FileChange::Sync { own: None, data_only: false }))
        };
        cx.need(Reach::Origin)?;
        let failures: Vec<_> =
            self.context().writers.files().into_iter().filter_map(|id| sync(id).err()).collect();
        if self.write_back.is_at_work() {
            self.write_back.sync_folder(cx, ROOT)?;
        }
        if self.context().origin.is_online() {
            self.context().origin.sync_filesystem(cx)?;
        }
        failures.first().copied().map_or(Ok(()), Err)
    }

    /// Records the writes that are still queued in memory, or sends them.
    pub fn empty_queue(&self) {
        let cx = Context::background(Who::Owner);
        self.context().log.files().iter().for_each(|file| _ = self.turn(&cx, file));
    }

    fn context(&self) -> &ChangeContext {
        &self.write_back.context
    }

    pub fn writer(
        &self,
        by: Option<&Context>,
        file: &OpenFile,
        descriptor: Arc<OriginFile>,
    ) -> Arc<Writer> {
        let session = by.filter(|_| self.may_record()).and_then(|cx| cx.caller.session());
        let writer = self.context().writers.add(file, descriptor, session);
        self.may_record().then(|| self.pending().note_opened(file.id()));
        writer
    }

    /// Appends a change and waits until the origin has it.
    pub fn submit(self: &Arc<Self>, cx: &Context, change: &Change) -> Result<Outcome> {
        let outcome = self.write_back.send(cx, change);
        match change {
            Change::Edit(id, _) => self.look_after(*id),
            Change::Remove { link, .. } if outcome.is_ok() => self.note_taken(link, None),
            Change::Rename { from, to, .. } if outcome.is_ok() => self.note_taken(from, Some(to)),
            _ => {}
        }
        outcome
    }

    fn note_taken(&self, from: &Link, to: Option<&Link>) {
        self.context().names.turns().taken(from, to.is_none());
        self.removed.lock().insert(from.mark(), (), Tick::NEVER, Tick::ZERO);
        if let Some(from) = self
            .pending()
            .journal()
            .has_conflicts()
            .then(|| self.write_back.path_at(from))
            .flatten()
        {
            self.pending()
                .note_moved(&from, to.and_then(|to| self.write_back.path_at(to)).as_deref());
        }
    }

    /// Whether this name has lately been removed or renamed through the mount.
    pub fn has_removed(&self, link: &Link) -> bool {
        self.removed.lock().get(&link.mark(), Tick::ZERO).is_some()
    }

    /// A program is reading a file, which may be the version that has won a conflict.
    pub fn note_read(&self, cx: &Context, id: NodeId) -> Result<()> {
        let path = || self.write_back.path_of(id);
        if self.write_back.is_contested(path) && self.pending().item_of(id).is_none() {
            cx.need(Reach::Disk)?;
            path().into_iter().for_each(|path| self.pending().note_read(&path));
        }
        Ok(())
    }

    /// Appends a write without waiting for it. `close` and `fsync` report how it went.
    pub fn queue_write(
        self: &Arc<Self>,
        cx: &Context,
        file: &OpenFile,
        writer: &Arc<Writer>,
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        self.context().log.append_write(cx, file, writer, offset, data)?;
        self.look_after(file.id());
        Ok(())
    }

    /// What `close` does. It needs the origin only if there is something to wait for.
    pub fn flush(self: &Arc<Self>, cx: &Context, id: NodeId, writer: &Arc<Writer>) -> Result<()> {
        // Whoever is sending may be in the middle of flushing this writer.
        if writer.is_unflushed() || self.context().log.has_entries(id) {
            self.submit(cx, &Change::Edit(id, FileChange::Flush(writer.clone())))?;
        }
        writer.failure().map_or(Ok(()), Err)
    }

    /// Waits for the file's earlier changes, and keeps later ones back until the result is dropped.
    pub fn turn(&self, cx: &Context, file: &OpenFile) -> Result<Turn<'_>> {
        self.write_back.turn(cx, file.clone())
    }

    /// Makes the node's attributes those that its writes so far have led to.
    pub fn settle(&self, cx: &Context, id: NodeId) -> Result<()> {
        let facts = self.context().names.memory().facts(id)?;
        if !(facts.has_queued_writes() || facts.is_changing()) {
            return Ok(());
        }
        match self.write_back.turn(cx, self.content.open(id)?)?.settle(cx) {
            Err(Error::Os(_)) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn stale_retries(&self) -> &Arc<StaleRetries> {
        &self.write_back.namespace.stale_retries
    }

    /// Starts the file's *flusher*, a job that sends the writes which nobody waits for, and asks for the
    /// version that they have made once they pause.
    fn look_after(self: &Arc<Self>, id: NodeId) {
        if !self.context().log.start_flusher(id) {
            return;
        }
        let changes = self.clone();
        self.runtime.spawn(move || {
            let (ChangeContext { origin, log, .. }, cx) =
                (changes.context(), Context::new(Who::Owner, Reach::Origin));
            // The lane holds the node, so this finds it.
            let Ok(file) = changes.content.open(id) else { return };
            let mut edits = file.edits();
            while log.gather(id, origin.meter().round_trip().clamp(GATHER.0, GATHER.1)) {
                // Asking a local disk costs nothing; elsewhere more writes may be coming.
                if let Ok(turn) = changes.turn(&cx, &file)
                    && (file.edits() == edits || !origin.capabilities().remote)
                {
                    let _ = turn.settle(&cx);
                }
                edits = file.edits();
            }
        });
    }

    /// Waits until all that is in the log has gone, or the origin has.
    pub fn close(&self) {
        let ChangeContext { origin, log, .. } = self.context();
        if self.records_changes() {
            log.await_flushers(CLOSE_PATIENCE);
        }
        while origin.is_online() && !log.await_flushers(CLOSE_PATIENCE) {
            origin.suspect();
        }
        self.pending().close(STOP_PATIENCE);
    }
}
