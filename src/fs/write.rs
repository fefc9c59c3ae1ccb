//! Writes. They are queued, merged and sent in the background; `close` and `fsync` wait for them.

use super::change::Turn;
use super::file::FileRef;
use super::{Fs, Handle};
use crate::error::{Error, Result, STALE};
use crate::origin::{Context, Kind, OriginFile, Reach, Who};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// All files' queues together hold this much at most; a write waits for room beyond it.
const QUEUE_BYTES: usize = 32 << 20;
/// Counted for each write beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 128;
/// Adjacent writes are merged up to this size, and go out at once when this much is queued.
pub(super) const BATCH: usize = 1 << 20;
/// Otherwise they gather for a round trip, within these bounds.
const GATHER: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(20));

/// A handle's descriptor on the origin.
pub(super) struct Writer {
    pub file: Arc<OriginFile>,
    /// The same file with `O_APPEND` the other way round, for `fcntl` and for mapped pages.
    twin: Mutex<Option<Arc<OriginFile>>>,
    unflushed: AtomicBool,
    /// A write that had been accepted failed. `close` always reports it, and `fsync` once.
    failure: Mutex<Option<Error>>,
}

pub(crate) struct WriteRequest {
    pub offset: u64,
    pub data: Arc<Vec<u8>>,
    /// The descriptor's flags at the time of the write.
    pub flags: i32,
    /// The kernel is writing back pages of a shared mapping.
    pub mapped: bool,
}

struct Queued {
    writer: Arc<Writer>,
    offset: u64,
    data: Arc<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Queue {
    writes: VecDeque<Queued>,
    /// Counts writes until the origin has taken them.
    bytes: usize,
    sending: bool,
}

#[derive(Default)]
pub(super) struct Budget {
    used: Mutex<usize>,
    freed: Condvar,
}

impl Queue {
    pub fn has_writes(&self) -> bool {
        self.bytes > 0
    }

    pub fn is_sending(&self) -> bool {
        self.sending
    }
}

impl Writer {
    pub fn new(file: OriginFile) -> Writer {
        Writer {
            file: Arc::new(file),
            twin: Mutex::new(None),
            unflushed: AtomicBool::new(false),
            failure: Mutex::new(None),
        }
    }

    pub fn has_written(&self) -> bool {
        self.unflushed.load(SeqCst)
    }

    fn descriptor(&self, cx: &Context, append: bool) -> Result<Arc<OriginFile>> {
        let flags: OFlag = self.file.flags() & (OFlag::O_ACCMODE | OFlag::O_APPEND);
        if flags.contains(OFlag::O_APPEND) == append {
            return Ok(self.file.clone());
        }
        if let Some(twin) = self.twin.lock().clone() {
            return Ok(twin);
        }
        let twin: Arc<OriginFile> = Arc::new(self.file.twin(cx, flags ^ OFlag::O_APPEND)?);
        Ok(self.twin.lock().insert(twin).clone())
    }

    fn descriptors(&self) -> impl Iterator<Item = Arc<OriginFile>> {
        [Some(self.file.clone()), self.twin.lock().clone()].into_iter().flatten()
    }
}

impl Turn {
    /// Sends the writes that are queued now. Failures go to their writers, not to whoever has the turn.
    pub fn send_queued(&self) {
        let (fs, file) = (&self.file.fs, &self.file);
        let mut writes: VecDeque<Queued> = std::mem::take(&mut file.state.lock().queue.writes);
        while let Some(first) = writes.pop_front() {
            let (mut data, mut cost) = (first.data.clone(), first.data.len() + OVERHEAD);
            while let Some(next) = writes.pop_front_if(|next| {
                Arc::ptr_eq(&next.writer, &first.writer)
                    && next.offset == first.offset + data.len() as u64
                    && data.len() + next.data.len() <= BATCH
            }) {
                Arc::make_mut(&mut data).extend_from_slice(&next.data);
                cost += next.data.len() + OVERHEAD;
            }
            let cx: Context = Context::new(first.writer.file.who().clone(), Reach::Origin);
            // After a failure, later writes would leave a hole where the lost one belongs.
            if first.writer.failure.lock().is_none()
                && let (_, Some(error)) = self.send(&cx, &first.writer, first.offset, &data, false)
            {
                self.lost_write(&first.writer, error);
            }
            let mut state = file.state.lock();
            state.queue.bytes -= cost;
            if state.queue.bytes == 0 {
                fs.meta.with(|tree| tree.queued_ends.remove(&file.id));
            }
            drop(state);
            *fs.write_budget.used.lock() -= cost;
            fs.write_budget.freed.notify_all();
        }
    }

    /// The kernel's pages, and perhaps the copy, hold bytes that the origin has refused.
    fn lost_write(&self, writer: &Writer, error: Error) {
        let id = self.file.id;
        writer.failure.lock().get_or_insert(error);
        self.file.fs.meta.with(|tree| {
            if error != Error::Offline || tree.node(id).is_ok_and(|node| node.changing) {
                tree.drop_content(id);
            }
            tree.node_mut(id).into_iter().for_each(|node| node.kernel_stale = true);
            tree.expire(id);
            tree.tell_kernel(id, true);
        });
    }

    /// Writes to the origin and then to the copy. Gives how much was taken, and what stopped the rest.
    fn send(
        &self,
        cx: &Context,
        writer: &Arc<Writer>,
        offset: u64,
        data: &[u8],
        append: bool,
    ) -> (usize, Option<Error>) {
        let send = || -> Result<(usize, Option<Error>)> {
            let target: Arc<OriginFile> = writer.descriptor(cx, append)?;
            self.begin_writing(cx, writer, (!append).then_some(offset))?;
            let edit = self.edit(cx)?;
            let at: u64 = if append { self.file.current()?.1.attr.size } else { offset };
            let (written, error) = target.write(cx, at, data);
            edit.write(at, &data[..written]);
            if at != offset {
                // The file had grown elsewhere, and the kernel has put the bytes at the old end.
                self.file.fs.meta.with(|tree| tree.tell_kernel(self.file.id, true));
            }
            Ok((written, error))
        };
        send().unwrap_or_else(|error| (0, Some(error)))
    }

    /// `offset` is given for a plain write.
    pub fn begin_writing(
        &self,
        cx: &Context,
        writer: &Arc<Writer>,
        offset: Option<u64>,
    ) -> Result<()> {
        self.begin_at(cx, &writer.file, offset)?;
        writer.unflushed.store(true, SeqCst);
        self.file.state.lock().unsettled = Some(writer.clone());
        Ok(())
    }

    /// Has the origin's client send what it has buffered, as closing the file there would.
    pub fn flush(&self, cx: &Context, writer: &Writer) {
        if writer.unflushed.swap(false, SeqCst)
            && let Err(error) = writer.descriptors().try_for_each(|file| file.flush(cx))
        {
            self.lost_write(writer, error);
            self.file.fs.meta.with(|tree| tree.drop_content(self.file.id));
        }
    }

    /// Asking a local disk for the new version costs nothing; elsewhere more writes may be coming.
    fn settle_soon(&self, cx: &Context) {
        if self.file.fs.origin.kind() == Kind::Local {
            let _ = self.settle(cx);
        } else {
            self.file.start_sender();
        }
    }
}

impl FileRef {
    fn start_sender(&self) {
        if !std::mem::replace(&mut self.state.lock().queue.sending, true) {
            let file: FileRef = self.clone();
            crate::work::spawn(move || file.send_until_idle());
        }
    }

    fn send_until_idle(&self) {
        let cx: Context = Context::new(Who::Owner, Reach::Origin);
        loop {
            let edits: u64 = self.edits.load(SeqCst);
            let deadline: Instant =
                Instant::now() + self.fs.origin.meter.round_trip().clamp(GATHER.0, GATHER.1);
            let mut state = self.state.lock();
            self.wake.wait_while_until(
                &mut state,
                |state| {
                    state.queue.bytes < BATCH
                        && (state.queue.has_writes() || state.unsettled.is_some())
                },
                deadline,
            );
            if !state.queue.has_writes() && state.unsettled.is_none() {
                state.queue.sending = false;
                return;
            }
            drop(state);
            if let Ok(turn) = self.fs.take_turn(&cx, self.id)
                && (self.edits.load(SeqCst) == edits || self.fs.origin.kind() == Kind::Local)
            {
                let _ = turn.settle(&cx);
            }
        }
    }
}

impl Fs {
    pub fn write(&self, cx: &Context, handle: &Handle, request: &WriteRequest) -> Result<usize> {
        let (file, writer) = (&handle.file, handle.writer.as_ref().ok_or(Errno::EBADF)?);
        if let Some(error) = *writer.failure.lock() {
            return Err(error);
        }
        let append: bool = request.flags & libc::O_APPEND != 0 && !request.mapped;
        let (state, facts) = file.current()?;
        let set_id: bool = facts.attr.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        let watched: bool = state.locks.any() || !state.backings.is_empty();
        drop(state);
        if !(append
            || request.mapped
            || watched
            || set_id
            || request.flags & (libc::O_DSYNC | libc::O_DIRECT) != 0)
            && self.origin.is_online()
        {
            return self.enqueue(cx, file, writer, request);
        }
        let cx: &Context = &cx.as_user(&handle.who);
        self.origin.admit(cx)?;
        let turn: Turn = self.take_turn(cx, file.id)?;
        let (written, error) = turn.send(cx, writer, request.offset, &request.data, append);
        match error {
            Some(error) if request.mapped => turn.lost_write(writer, error),
            _ if request.flags & libc::O_DIRECT != 0 => turn.flush(cx, writer),
            _ => {}
        }
        if set_id {
            let _ = turn.settle(cx);
            self.meta.with(|tree| tree.tell_kernel(file.id, false));
        }
        turn.settle_soon(cx);
        let failure: Option<Error> = *writer.failure.lock();
        failure.or(error.filter(|_| written == 0)).map_or(Ok(written), Err)
    }

    fn enqueue(
        &self,
        cx: &Context,
        file: &FileRef,
        writer: &Arc<Writer>,
        request: &WriteRequest,
    ) -> Result<usize> {
        let cost: usize = request.data.len() + OVERHEAD;
        let mut used = self.write_budget.used.lock();
        while *used + cost > QUEUE_BYTES {
            cx.wait(&self.write_budget.freed, &mut used)?;
        }
        *used += cost;
        drop(used);
        writer.unflushed.store(true, SeqCst);
        let mut state = file.state.lock();
        state.queue.writes.push_back(Queued {
            writer: writer.clone(),
            offset: request.offset,
            data: request.data.clone(),
        });
        state.queue.bytes += cost;
        let end: u64 = request.offset + request.data.len() as u64;
        self.meta.with(|tree| {
            tree.queued_ends
                .entry(file.id)
                .and_modify(|known| *known = end.max(*known))
                .or_insert(end)
                .to_owned()
        });
        if (BATCH..BATCH + cost).contains(&state.queue.bytes) {
            file.wake.notify_all();
        }
        drop(state);
        file.start_sender();
        Ok(request.data.len())
    }

    /// What `close` does.
    pub fn flush(&self, cx: &Context, handle: &Handle, owner: super::Owner) -> Result<()> {
        let flushed: Result<()> = handle
            .writer
            .as_ref()
            .map_or(Ok(()), |writer| self.flush_writer(cx, &handle.file, writer));
        if flushed == Err(Error::WouldBlock) {
            return flushed;
        }
        self.unlock_all(cx, &handle.file, owner).and(flushed)
    }

    pub(super) fn flush_writer(&self, cx: &Context, file: &FileRef, writer: &Writer) -> Result<()> {
        // Whoever has the turn may be in the middle of flushing this writer.
        if writer.has_written() || file.state.lock().turn_taken {
            let turn: Turn = self.take_turn(cx, file.id)?;
            turn.flush(cx, writer);
            let settled: Result<()> = turn.settle(cx);
            drop(turn);
            if settled.is_ok() {
                file.file_copy(file.edits.load(SeqCst));
            }
        }
        writer.failure.lock().map_or(Ok(()), Err)
    }

    pub fn sync(&self, cx: &Context, handle: &Handle, data_only: bool) -> Result<()> {
        let cx: &Context = &cx.as_user(&handle.who);
        let turn: Turn = self.take_turn(cx, handle.inode.id)?;
        let writers: Vec<Arc<Writer>> = handle.file.state.lock().writers.clone();
        if writers.is_empty() {
            return match handle.file.source(cx) {
                // No name leads to it, so there is nothing to make last.
                Err(STALE) => Ok(()),
                source => source?.sync(cx, data_only),
            };
        }
        let mine = |writer: &Arc<Writer>| {
            handle.writer.as_ref().is_some_and(|own| Arc::ptr_eq(own, writer))
        };
        let mut outcome: Result<()> = Ok(());
        // sshfs keeps pending writes and their errors with each descriptor.
        for writer in writers
            .iter()
            .filter(|writer| mine(writer) || writer.has_written() || handle.writer.is_none())
        {
            match writer.descriptors().try_for_each(|file| file.sync(cx, data_only)) {
                Err(error @ Error::Os(Errno::EINTR | Errno::EINVAL | Errno::EOPNOTSUPP)) => {
                    outcome = Err(error)
                }
                Err(error) => turn.lost_write(writer, error),
                Ok(()) => {}
            }
            let mut failure = writer.failure.lock();
            outcome = outcome
                .and(if mine(writer) { failure.take() } else { *failure }.map_or(Ok(()), Err));
        }
        turn.settle_soon(cx);
        outcome
    }
}
