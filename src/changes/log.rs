//! The log: the order in which changes go out, and all that "being written" means for a file.
//!
//! An entry may go once every earlier entry for the same files has gone, so changes to different files
//! pass each other. Each file's entries are kept together in its *lane*.

use super::change::{Delivery, Write};
use super::writer::Writer;
use crate::call::Context;
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::Names;
use crate::work::{Runtime, Signal};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

/// The writes in the log hold this much at most; a write waits for room beyond it.
const MOST_BYTES: usize = 32 << 20;
/// Counted for each entry beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 128;
/// Adjacent writes are merged up to this size, and go out at once when this much is waiting.
pub(super) const BATCH: usize = 1 << 20;
/// A batch that has come this far is given its whole room at once, since growing it copies it.
const LIKELY_STREAM: usize = BATCH / 16;

/// An entry's position in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Number(u64);

enum Entry {
    /// Adjacent writes whose callers have gone on.
    Queued { writer: Arc<Writer>, offset: u64, data: Vec<u8> },
    /// Such writes, now on their way.
    Sending { bytes: usize },
    /// A caller waits here with its change, or is sending it.
    Awaited(Number),
}

/// Whether the file's version on the origin is known.
#[derive(Clone, Default)]
pub(super) enum Written {
    #[default]
    Settled,
    /// This writer has written since the origin was last asked.
    Checked(Arc<Writer>),
    /// The same, and its writes began an empty file without asking whether it still was one.
    AssumedEmpty(Arc<Writer>),
}

impl Written {
    pub fn writer(&self) -> Option<&Arc<Writer>> {
        match self {
            Written::Settled => None,
            Written::Checked(writer) | Written::AssumedEmpty(writer) => Some(writer),
        }
    }
}

/// Whether a job is looking after what nobody waits for in a lane.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flusher {
    Absent,
    Running,
}

struct Lane {
    file: OpenFile,
    entries: VecDeque<Entry>,
    /// The bytes of the writes among the entries, with their overhead.
    bytes: usize,
    /// The furthest offset that they reach.
    end: u64,
    written: Written,
    flusher: Flusher,
    /// Raised when the first entry goes.
    moved: Arc<Signal>,
    /// Raised when the flusher should not wait for more.
    due: Arc<Signal>,
}

impl Lane {
    fn has_work(&self) -> bool {
        self.bytes > 0 || self.written.writer().is_some()
    }
}

#[derive(Default)]
struct Lanes {
    by_file: FxHashMap<NodeId, Lane>,
    last_number: u64,
    bytes: usize,
}

pub(super) struct Log {
    runtime: Runtime,
    names: Arc<Names>,
    lanes: Mutex<Lanes>,
    /// Raised when writes leave the log, or a lane ends.
    freed: Signal,
}

/// A caller's entry in one file's lane. Dropping it lets the next entry go.
pub(super) struct Place<'a> {
    log: &'a Log,
    file: OpenFile,
    number: Number,
}

/// Writes that are first in their lane, and are the holder's to send. They leave the log when it is dropped.
pub(super) struct Batch<'a> {
    log: &'a Log,
    file: OpenFile,
    pub write: Write,
}

/// What is first in a lane.
pub(super) enum Front<'a> {
    Place(Place<'a>),
    Batch(Batch<'a>),
}

impl Front<'_> {
    pub fn file(&self) -> &OpenFile {
        match self {
            Front::Place(Place { file, .. }) | Front::Batch(Batch { file, .. }) => file,
        }
    }
}

impl Log {
    pub fn new(runtime: Runtime, names: Arc<Names>) -> Log {
        Log { runtime, names, lanes: Mutex::default(), freed: runtime.signal() }
    }

    fn lane<'a>(&self, lanes: &'a mut Lanes, file: &OpenFile) -> &'a mut Lane {
        lanes.by_file.entry(file.id()).or_insert_with(|| Lane {
            file: file.clone(),
            entries: VecDeque::new(),
            bytes: 0,
            end: 0,
            written: Written::Settled,
            flusher: Flusher::Absent,
            moved: Arc::new(self.runtime.signal()),
            due: Arc::new(self.runtime.signal()),
        })
    }

    /// Appends one entry that concerns all these files.
    pub fn append(&self, files: Vec<OpenFile>) -> Vec<Place<'_>> {
        let mut lanes = self.lanes.lock();
        lanes.last_number += 1;
        let number = Number(lanes.last_number);
        let place = |file: OpenFile| {
            self.lane(&mut lanes, &file).entries.push_back(Entry::Awaited(number));
            Place { log: self, file, number }
        };
        files.into_iter().map(place).collect()
    }

    /// Appends a write that nobody will wait for. The bytes are copied once, to the end of their batch.
    pub fn append_write(
        &self,
        cx: &Context,
        file: &OpenFile,
        writer: &Arc<Writer>,
        offset: u64,
        new: &[u8],
    ) -> Result<()> {
        let mut lanes = self.lanes.lock();
        while lanes.bytes + new.len() + OVERHEAD > MOST_BYTES {
            cx.wait(&self.freed, &mut lanes)?;
        }
        cx.commit()?;
        writer.note_write();
        let lane = self.lane(&mut lanes, file);
        let mut cost = new.len();
        match lane.entries.back_mut() {
            Some(Entry::Queued { writer: same, offset: start, data })
                if Arc::ptr_eq(same, writer)
                    && *start + data.len() as u64 == offset
                    && data.len() + new.len() <= BATCH =>
            {
                if data.len() >= LIKELY_STREAM {
                    data.reserve_exact(BATCH - data.len());
                }
                data.extend_from_slice(new);
            }
            _ => {
                // A long stream will fill a whole batch, and growing that would copy it.
                let streams = offset == lane.end && offset >= BATCH as u64;
                let mut data = Vec::with_capacity(if streams { BATCH } else { 0 }.max(new.len()));
                data.extend_from_slice(new);
                lane.entries.push_back(Entry::Queued { writer: writer.clone(), offset, data });
                cost += OVERHEAD;
            }
        }
        let end = offset + new.len() as u64;
        if lane.bytes == 0 || end > lane.end {
            lane.end = end;
            self.names.edits().set_queued(file.watch(), Some(end));
        }
        if lane.bytes < BATCH && lane.bytes + cost >= BATCH {
            lane.due.raise();
        }
        lane.bytes += cost;
        lanes.bytes += cost;
        Ok(())
    }

    /// The files that have writes waiting.
    pub fn files(&self) -> Vec<OpenFile> {
        self.lanes
            .lock()
            .by_file
            .values()
            .filter(|lane| lane.bytes > 0)
            .map(|lane| lane.file.clone())
            .collect()
    }

    /// The files for which anything is waiting or on its way.
    pub fn files_with_entries(&self) -> FxHashMap<NodeId, OpenFile> {
        let lanes = self.lanes.lock();
        let busy =
            lanes.by_file.iter().filter(|(_, lane)| !lane.entries.is_empty() || lane.has_work());
        busy.map(|(id, lane)| (*id, lane.file.clone())).collect()
    }

    pub fn has_writes(&self) -> bool {
        self.lanes.lock().bytes > 0
    }

    /// Stops showing a file with the writes of an earlier process, so that only this log's count.
    pub fn unqueue_if_sent(&self, file: &OpenFile) {
        let lanes = self.lanes.lock();
        let end = lanes.by_file.get(&file.id()).filter(|lane| lane.bytes > 0).map(|lane| lane.end);
        self.names.edits().set_queued(file.watch(), end);
    }

    /// Whether anything is waiting or on its way for this file.
    pub fn has_entries(&self, id: NodeId) -> bool {
        self.lanes.lock().by_file.get(&id).is_some_and(|lane| !lane.entries.is_empty())
    }

    pub fn written(&self, id: NodeId) -> Written {
        self.lanes.lock().by_file.get(&id).map(|lane| lane.written.clone()).unwrap_or_default()
    }

    /// Only for whoever is first in the lane.
    pub fn set_written(&self, id: NodeId, written: Written) {
        let mut lanes = self.lanes.lock();
        let Some(lane) = lanes.by_file.get_mut(&id) else { return };
        let _before = std::mem::replace(&mut lane.written, written);
        if !lane.has_work() {
            lane.due.raise();
        }
        drop(lanes);
    }

    /// Says whether the caller is to start a flusher for this file.
    pub fn start_flusher(&self, id: NodeId) -> bool {
        let mut lanes = self.lanes.lock();
        let lane = lanes.by_file.get_mut(&id).filter(|lane| lane.has_work());
        lane.is_some_and(|lane| {
            std::mem::replace(&mut lane.flusher, Flusher::Running) == Flusher::Absent
        })
    }

    /// Lets writes gather for `time`. False if there is nothing left to do, and the flusher ends.
    pub fn gather(&self, id: NodeId, time: Duration) -> bool {
        let mut lanes = self.lanes.lock();
        let Some(due) = lanes.by_file.get(&id).map(|lane| lane.due.clone()) else { return false };
        self.runtime.wait_while(&due, &mut lanes, time, |lanes| {
            lanes.by_file.get(&id).is_some_and(|lane| lane.bytes < BATCH && lane.has_work())
        });
        let Some(lane) = lanes.by_file.get_mut(&id).filter(|lane| !lane.has_work()) else {
            return true;
        };
        lane.flusher = Flusher::Absent;
        self.retire(lanes, id);
        false
    }

    /// Waits until no flusher is left, but for `limit` at most. Says whether none is.
    pub fn await_flushers(&self, limit: Duration) -> bool {
        let busy =
            |lanes: &mut Lanes| lanes.by_file.values().any(|lane| lane.flusher == Flusher::Running);
        let mut lanes = self.lanes.lock();
        self.runtime.wait_while(&self.freed, &mut lanes, limit, busy);
        !busy(&mut lanes)
    }

    /// Ends a lane that has nothing in it. Its file is let go of outside the lock.
    fn retire(&self, mut lanes: MutexGuard<'_, Lanes>, id: NodeId) {
        let is_empty = |lane: &Lane| {
            lane.entries.is_empty() && !lane.has_work() && lane.flusher == Flusher::Absent
        };
        let _ended =
            lanes.by_file.get(&id).is_some_and(is_empty).then(|| lanes.by_file.remove(&id));
        drop(lanes);
        self.freed.raise();
    }
}

impl<'a> Place<'a> {
    /// Waits until this place is first in its lane, which `None` says. Writes that are ahead of it and
    /// that nobody is sending are handed to the caller instead.
    pub fn advance(&self, cx: &Context) -> Result<Option<Batch<'a>>> {
        let log = self.log;
        let mut lanes = log.lanes.lock();
        loop {
            let lane = log.lane(&mut lanes, &self.file);
            match lane.entries.front_mut() {
                Some(Entry::Queued { writer, offset, data }) => {
                    let write = Write {
                        writer: writer.clone(),
                        locked: None,
                        offset: *offset,
                        data: std::mem::take(data).into(),
                        delivery: Delivery::Queued,
                        direct: false,
                        waits_for_origin: false,
                        is_exclusive: false,
                    };
                    lane.entries[0] = Entry::Sending { bytes: write.data.len() + OVERHEAD };
                    return Ok(Some(Batch { log, file: self.file.clone(), write }));
                }
                Some(Entry::Awaited(number)) if *number == self.number => return Ok(None),
                _ => {
                    let moved = lane.moved.clone();
                    cx.wait(&moved, &mut lanes)?;
                }
            }
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lanes = self.log.lanes.lock();
        let lane = self.log.lane(&mut lanes, &self.file);
        let own = |entry: &Entry| matches!(entry, Entry::Awaited(number) if *number == self.number);
        lane.entries.iter().position(own).map(|at| lane.entries.remove(at));
        lane.moved.raise();
        self.log.retire(lanes, self.file.id());
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        let mut lanes = self.log.lanes.lock();
        let Some(lane) = lanes.by_file.get_mut(&self.file.id()) else { return };
        let Some(Entry::Sending { bytes }) = lane.entries.pop_front() else { return };
        lane.bytes -= bytes;
        if lane.bytes == 0 {
            self.log.names.edits().set_queued(lane.file.watch(), None);
        }
        lane.moved.raise();
        lanes.bytes -= bytes;
        self.log.freed.raise();
    }
}
