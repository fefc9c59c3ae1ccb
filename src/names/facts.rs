//! The states of a node, and the form in which other owners see them.

use crate::call::Who;
use crate::copies::{CopyRef, NodeId};
use crate::origin::{Attr, Rights};
use crate::table::Tick;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// Goes up whenever the cached bytes stop being the file's, or a folder's listing changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Generation(u32);

impl Generation {
    /// Differs from every node's generation.
    pub const NONE: Generation = Generation(u32::MAX);

    pub(super) fn advance(&mut self) {
        self.0 = (self.0 + 1) % u32::MAX;
    }
}

/// How many of a node's names were found taken away elsewhere while it was watched. The kernel may not
/// have heard yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LostNameCount(pub(super) u32);

impl LostNameCount {
    pub fn ever(self) -> bool {
        self.0 > 0
    }
}

/// Whether an unchanged version proves that the cached bytes are still the file's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Certainty {
    Sure,
    /// The copy was carried across a change through the mount, which another may have raced with.
    Carried,
    /// The bytes were written or read while the timestamps could perhaps repeat, by the origin's clock.
    /// They are compared once that is over.
    Young,
    /// The bytes go at the next check, say because they were read while the timestamps could still repeat.
    Doubtful,
}

/// Why a file is, or is to be, in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keeping {
    AsRead,
    /// Fetched ahead, and not opened since.
    Guessed,
    Pinned,
}

/// What the origin has let the mount's owner do. It is kept with the node, so that it outlasts the mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OwnerRight {
    Unknown,
    Reads,
}

/// Whether the bytes were seen to change during this mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum History {
    Steady,
    Changed,
}

/// How far the mount's own changes to a file have come. `queued` is where the writes end that the
/// origin has not been given yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Settled,
    Queued(u64),
    /// The origin is being changed, so its answers are not news until the new version is known.
    Sending {
        queued: Option<u64>,
    },
}

impl Progress {
    pub fn new(sending: bool, queued: Option<u64>) -> Progress {
        match queued {
            _ if sending => Progress::Sending { queued },
            Some(end) => Progress::Queued(end),
            None => Progress::Settled,
        }
    }

    pub fn is_sending(self) -> bool {
        matches!(self, Progress::Sending { .. })
    }

    pub fn queued(self) -> Option<u64> {
        match self {
            Progress::Settled => None,
            Progress::Queued(end) => Some(end),
            Progress::Sending { queued } => queued,
        }
    }
}

/// What `stat` shows, and how long the kernel may keep it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attributes {
    pub id: NodeId,
    /// With the id, this never comes to mean another file.
    pub series: u32,
    pub attr: Attr,
    pub generation: Generation,
    pub ttl: Duration,
}

/// A node at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Facts {
    /// The origin's, which does not count queued writes.
    pub attr: Attr,
    /// Zero until the origin has been asked during this mount.
    pub device: u32,
    pub generation: Generation,
    /// Always of the version in `attr`.
    pub copy: Option<CopyRef>,
    pub certainty: Certainty,
    pub is_due_for_proof: bool,

    pub keeping: Keeping,
    /// Whether any name is known to lead to it.
    pub named: bool,
    pub displaced: LostNameCount,
    /// When this version was first seen, or the node was last declared stale.
    pub changed: Tick,

    pub(super) history: History,
    pub(super) progress: Progress,
    pub(super) owner_right: OwnerRight,
    /// `None` if the origin has never answered.
    pub(super) expiry: Option<Tick>,
    /// From when a use has the attributes renewed.
    pub(super) renew_from: Tick,
    pub(super) early_end: Option<u64>,
}

impl Facts {
    /// The size that the file has once the queued writes are with the origin.
    pub fn size_with_queue(&self) -> u64 {
        self.attr.size.max(self.progress.queued().unwrap_or(0))
    }

    pub fn is_pinned(&self) -> bool {
        self.keeping == Keeping::Pinned
    }

    /// Whether a change through the mount is under way on the origin.
    pub fn is_changing(&self) -> bool {
        self.progress.is_sending()
    }

    pub fn has_queued_writes(&self) -> bool {
        self.progress.queued().is_some()
    }

    /// Whether the attributes come from the store, and the origin has not confirmed them.
    pub fn is_hearsay(&self) -> bool {
        self.named && self.device == 0
    }

    /// Whether it lost its last name through the mount.
    pub fn was_removed(&self) -> bool {
        !self.named && self.attr.nlink == 0
    }

    /// Whether the bytes were seen to change less than `time` ago.
    pub fn changed_within(&self, time: Duration, now: Tick) -> bool {
        self.history == History::Changed && now.since(self.changed) < time
    }
}

/// Whom an answer of the origin about access holds for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Grantee {
    /// Any process with this uid and gid.
    Ids(u32, u32),
    /// Only a process with these very groups.
    Exactly(Who),
}

/// The origin let `who` in while the file had these rights.
#[derive(Clone)]
pub(super) struct Grant {
    pub rights: Rights,
    pub who: Who,
}

/// A grant to read, and when its pass lapses.
pub(super) struct Reader {
    pub grantee: Grantee,
    pub grant: Grant,
    pub until: Tick,
}

/// What a watched node shares with its watchers. The tree renews `facts` before it is unlocked.
pub(super) struct Published {
    pub facts: Mutex<Facts>,
    /// The latest grants to read, copied from the table that all files share.
    pub readers: Mutex<Vec<Reader>>,
    /// The expiry for which a renewal has been asked.
    pub renewal_for: AtomicU64,
    /// Programs' handles and the daemon's own jobs.
    pub users: AtomicU32,
    pub handles: AtomicU32,
    /// Shared with each program's descriptor for writing.
    pub writers: Arc<()>,
    /// It has been seen to change elsewhere since it last had no handle.
    pub rewritten: AtomicBool,
}

impl Published {
    pub fn new(facts: Facts) -> Published {
        Published {
            facts: Mutex::new(facts),
            readers: Mutex::default(),
            renewal_for: AtomicU64::new(0),
            users: AtomicU32::new(0),
            handles: AtomicU32::new(0),
            writers: Arc::default(),
            rewritten: AtomicBool::new(false),
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.users.load(SeqCst) > 0
    }

    pub fn has_handles(&self) -> bool {
        self.handles.load(SeqCst) > 0
    }
}
