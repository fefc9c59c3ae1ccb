//! A program's descriptor for writing, as it is on the origin.

use crate::call::Context;
use crate::content::OpenFile;
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::OriginFile;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Weak};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Buffered {
    Nothing,
    /// The origin's client may hold data, or an error, that only a flush brings out.
    Perhaps,
}

struct Status {
    buffered: Buffered,
    /// A write that had been accepted failed. `close` always reports it, and `fsync` once.
    failure: Option<Error>,
    /// The same file with `O_APPEND` the other way round, where a descriptor cannot change.
    second: Option<Arc<OriginFile>>,
}

pub(crate) struct Writer {
    descriptor: Arc<OriginFile>,
    /// The login session that has opened it.
    pub(super) session: Option<u32>,
    status: Mutex<Status>,
    file: NodeId,
    all: Writers,
    _counted: Arc<()>,
}

/// The writers of all files. Each leaves when it is dropped.
#[derive(Clone, Default)]
pub(super) struct Writers(Arc<Mutex<FxHashMap<NodeId, Vec<Weak<Writer>>>>>);

impl Writers {
    pub fn add(
        &self,
        file: &OpenFile,
        descriptor: Arc<OriginFile>,
        session: Option<u32>,
    ) -> Arc<Writer> {
        file.add_writer(&descriptor);
        let status =
            Mutex::new(Status { buffered: Buffered::Nothing, failure: None, second: None });
        let writer = Arc::new(Writer {
            descriptor,
            session,
            status,
            file: file.id(),
            all: self.clone(),
            _counted: file.watch().add_writer(),
        });
        self.0.lock().entry(file.id()).or_default().push(Arc::downgrade(&writer));
        writer
    }

    pub fn files(&self) -> Vec<NodeId> {
        self.0.lock().keys().copied().collect()
    }

    pub fn has(&self, id: NodeId) -> bool {
        self.0.lock().contains_key(&id)
    }

    pub fn of(&self, id: NodeId) -> Vec<Arc<Writer>> {
        self.0.lock().get(&id).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Entry::Occupied(mut writers) = self.all.0.lock().entry(self.file) {
            writers.get_mut().retain(|writer| writer.strong_count() > 0);
            if writers.get().is_empty() {
                writers.remove();
            }
        }
    }
}

impl Writer {
    pub fn descriptor(&self) -> &Arc<OriginFile> {
        &self.descriptor
    }

    /// Whether this open made the file.
    pub fn is_maker(&self) -> bool {
        self.descriptor.flags().contains(OFlag::O_CREAT)
    }

    pub fn is_unflushed(&self) -> bool {
        self.status.lock().buffered == Buffered::Perhaps
    }

    pub fn failure(&self) -> Option<Error> {
        self.status.lock().failure
    }

    pub(super) fn take_failure(&self) -> Option<Error> {
        self.status.lock().failure.take()
    }

    pub(super) fn fail(&self, error: Error) {
        self.status.lock().failure.get_or_insert(error);
    }

    /// Adds what an earlier process had: its second descriptor, and a failure.
    pub fn take_up(&self, second: Option<Arc<OriginFile>>, failure: Option<Error>) {
        let mut status = self.status.lock();
        (status.second, status.failure) =
            (second.or(status.second.take()), status.failure.or(failure));
    }

    /// Making or truncating the file is a write too, whose error may come at the close.
    pub fn note_write(&self) {
        self.status.lock().buffered = Buffered::Perhaps;
    }

    /// Has the origin's client send what it has buffered, as closing the file there would.
    pub(super) fn flush(&self, cx: &Context) -> Result<()> {
        let buffered = std::mem::replace(&mut self.status.lock().buffered, Buffered::Nothing);
        self.descriptors()
            .filter(|_| buffered == Buffered::Perhaps)
            .try_for_each(|file| file.flush(cx))
    }

    pub(super) fn descriptor_for(&self, cx: &Context, append: bool) -> Result<Arc<OriginFile>> {
        let flags = self.descriptor.flags() & (OFlag::O_ACCMODE | OFlag::O_APPEND);
        if flags.contains(OFlag::O_APPEND) == append
            || !self.descriptor.capabilities().appends_as_opened
        {
            return Ok(self.descriptor.clone());
        }
        if let Some(second) = self.status.lock().second.clone() {
            return Ok(second);
        }
        let second = Arc::new(self.descriptor.reopen_within_rights(cx, flags ^ OFlag::O_APPEND)?);
        Ok(self.status.lock().second.insert(second).clone())
    }

    pub fn descriptors(&self) -> impl Iterator<Item = Arc<OriginFile>> + use<> {
        [Some(self.descriptor.clone()), self.status.lock().second.clone()].into_iter().flatten()
    }
}
