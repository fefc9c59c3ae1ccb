//! The state of one file that is in use.

use super::written::OwnWrites;
use crate::buffer::narrow;
use crate::copies::Copy;
use crate::names::Generation;
use crate::origin::{OriginFile, Returns};
use crate::table::Tick;
use bytes::Bytes;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// All files together keep this much in memory between a fetch and its read.
const RECENT_BYTES: usize = 32 << 20;

/// What the cache holds of the file.
#[derive(Clone, Default)]
pub(super) enum Holding {
    /// If the node has a copy, nothing has opened it.
    #[default]
    Unopened,
    /// No copy is made while the file stays in use.
    Declined,
    /// The store has no record of this copy's blocks.
    Unrecorded(Arc<Copy>),
    /// The store has all its blocks, as of this time.
    Recorded(Arc<Copy>, Tick),
    /// It has gained blocks since they were recorded at this time.
    Ahead(Arc<Copy>, Tick),
}

impl Holding {
    pub fn copy(&self) -> Option<&Arc<Copy>> {
        match self {
            Holding::Unopened | Holding::Declined => None,
            Holding::Unrecorded(copy) | Holding::Recorded(copy, _) | Holding::Ahead(copy, _) => {
                Some(copy)
            }
        }
    }

    pub fn is(&self, copy: &Arc<Copy>) -> bool {
        self.copy().is_some_and(|own| Arc::ptr_eq(own, copy))
    }

    pub fn recorded_at(&self) -> Option<Tick> {
        match self {
            Holding::Recorded(_, at) | Holding::Ahead(_, at) => Some(*at),
            _ => None,
        }
    }

    /// The copy, if it has blocks that the store does not know of.
    pub fn unsaved(&self) -> Option<&Arc<Copy>> {
        self.copy().filter(|_| !matches!(self, Holding::Recorded(..)))
    }

    pub fn gain_blocks(&mut self) {
        if let Holding::Recorded(copy, at) = self {
            *self = Holding::Ahead(copy.clone(), *at);
        }
    }
}

/// The descriptor that fetches read from.
#[derive(Default)]
pub(super) enum Source {
    #[default]
    Closed,
    Opening(Returns),
    Open(Arc<OriginFile>),
}

impl Source {
    pub fn file(&self) -> Option<&Arc<OriginFile>> {
        if let Source::Open(file) = self { Some(file) } else { None }
    }

    pub fn close(&mut self) {
        if self.file().is_some() {
            *self = Source::Closed;
        }
    }
}

/// Fetched bytes that their reader has not come for yet. Handing them over from memory saves reading
/// them back from the copy.
#[derive(Default)]
pub(super) struct Recent(Vec<Chunk>);

struct Chunk {
    offset: u64,
    data: Bytes,
    /// The bytes that the chunks of all files hold together.
    all: Arc<AtomicUsize>,
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.all.fetch_sub(self.data.len(), Relaxed);
    }
}

impl Recent {
    pub fn keep(&mut self, offset: u64, data: Bytes, all: &Arc<AtomicUsize>) {
        let total = all.fetch_add(data.len(), Relaxed) + data.len();
        let chunk = Chunk { offset, data, all: all.clone() };
        if total <= RECENT_BYTES {
            self.0.push(chunk);
        }
    }

    /// These bytes, if one chunk has them all. Chunks that the reader is past are dropped.
    pub fn take(&mut self, bytes: Range<u64>) -> Option<Bytes> {
        let end = |chunk: &Chunk| chunk.offset + chunk.data.len() as u64;
        let found =
            self.0.iter().find(|chunk| chunk.offset <= bytes.start && bytes.end <= end(chunk));
        let data = found.map(|chunk| {
            narrow(
                &chunk.data,
                (bytes.start - chunk.offset) as usize,
                (bytes.end - bytes.start) as usize,
            )
        });
        self.0.retain(|chunk| end(chunk) > bytes.end);
        data
    }
}

/// Whether programs lock the file, and so expect it to change under them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Sharing {
    #[default]
    Unlocked,
    Locked,
}

#[derive(Default)]
pub(super) struct FileState {
    /// The generation that `holding`, `source` and `recent` belong to.
    pub generation: Generation,
    pub holding: Holding,
    pub source: Source,
    pub recent: Recent,
    /// Blocks being fetched, each range with the origin's [`Returns`] when its fetch began.
    pub claims: Vec<(Returns, Range<u64>)>,
    /// The descriptors that programs write through.
    pub writers: Vec<Weak<OriginFile>>,
    /// Those that hold programs' locks.
    pub lockers: Vec<Weak<OriginFile>>,
    /// Opened as the file lost a name, so that it can be reached without one.
    pub spare: Option<Arc<OriginFile>>,
    pub own_writes: OwnWrites,
    /// The last source of a file that is changing, which leads to it even if its name is taken.
    pub earlier: Option<Arc<OriginFile>>,
    /// Programs that are opening it, and have no handle yet.
    pub openers: u32,
    pub sharing: Sharing,
}

impl FileState {
    pub fn has_writers(&self) -> bool {
        self.writers.iter().any(|writer| writer.strong_count() > 0)
    }

    /// Any descriptor that is open on the origin.
    pub fn descriptor(&self) -> Option<Arc<OriginFile>> {
        let reader = || {
            self.source
                .file()
                .into_iter()
                .chain(&self.spare)
                .chain(&self.earlier)
                .find(|it| it.answers())
                .cloned()
        };
        let first =
            |of: &[Weak<OriginFile>]| of.iter().filter_map(Weak::upgrade).find(|it| it.answers());
        first(&self.writers).or_else(reader).or_else(|| first(&self.lockers))
    }
}
