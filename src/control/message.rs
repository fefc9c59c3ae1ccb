//! What a command asks a mount and what the mount answers.
//!
//! A connection carries one [`Request`] and then [`Reply`] lines up to `Done` or `Failed`, each a
//! line of JSON. Paths in both are relative to the mount's root; the empty path is the root.

use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

/// A path that stays text in JSON whatever its bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TextPath(#[serde(with = "crate::text::path")] pub PathBuf);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    /// Answered by `Mount`.
    Mount,
    /// Answered by `Stats`.
    Stats,
    /// Answered by a `File` for each file under the paths.
    Files {
        paths: Vec<TextPath>,
    },
    /// Answered by `Planned`, then `Progress` lines. Closing the connection stops the work.
    Warm {
        paths: Vec<TextPath>,
        pin: bool,
        /// Also list the folders that lead to the paths.
        #[serde(default)]
        list_above: bool,
    },
    /// Answered by `Recording`. Once the command has shut its side of the connection, an `Opened` follows
    /// for each file that its descendants have opened since.
    Record,
    /// Answered by `Tally` of the copies dropped.
    Evict {
        paths: Vec<TextPath>,
    },
    Refresh {
        paths: Vec<TextPath>,
    },
    /// Answered by a `Damaged` for each copy dropped, then `Tally` of the copies checked.
    Verify,
    /// Answered by `Owed` lines, then a `Pending` for each change that has not arrived as it was made.
    Sync {
        paths: Vec<TextPath>,
        timeout: Option<Duration>,
        /// Stop waiting when the origin is away.
        while_online: bool,
        /// These are reported as failed if they neither exist nor have been removed through the mount.
        #[serde(default)]
        must_exist: Vec<TextPath>,
    },
    /// Answered by a `Pending` for each path with a change.
    Pending {
        paths: Vec<TextPath>,
    },
    /// Answered by `Tally` of the paths.
    Discard {
        paths: Vec<TextPath>,
    },
    /// Answered by `Bytes` lines and `Salvaged`, or by nothing if the file is to be read through the mount.
    Salvage {
        path: TextPath,
    },
    /// Each setting is one `OPTION=VALUE` or flag.
    Set {
        settings: Vec<String>,
    },
    /// Answered once another process serves the mount.
    Reload {
        settings: Vec<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply {
    Mount(Box<MountStatus>),
    Stats(Box<Stats>),
    File(FileStatus),
    /// `room_bytes` is the most that these files can take once all else evictable is gone.
    Planned {
        files: u64,
        size: u64,
        /// The size in whole pages.
        bytes: u64,
        missing_bytes: u64,
        room_bytes: u64,
    },
    /// Totals so far: files finished, and how much of `missing_bytes` has arrived.
    Progress {
        files: u64,
        bytes: u64,
    },
    Damaged {
        path: TextPath,
    },
    Recording,
    /// With the time of its first open, since 1970.
    Opened {
        path: TextPath,
        nanoseconds: u64,
    },
    Tally {
        files: u64,
        bytes: u64,
    },
    /// All that the mount has pending.
    Owed {
        changes: u64,
        bytes: u64,
        online: bool,
    },
    Pending(PendingChange),
    Bytes {
        offset: u64,
        hex: String,
    },
    Salvaged {
        mode: u32,
        size: u64,
        mtime: SystemTime,
        is_sound: bool,
    },
    /// One path failed; the rest goes on.
    PathFailed {
        path: TextPath,
        reason: String,
    },
    Done,
    Failed {
        reason: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MountStatus {
    pub origin: TextPath,
    pub mountpoint: TextPath,
    pub cache_dir: TextPath,
    pub cache_id: String,
    /// The daemon's, not the holder's.
    pub pid: u32,
    /// How many daemons have died. A release that cannot reload leaves it out.
    #[serde(default)]
    pub restarts: Option<u64>,
    pub state: OriginState,
    /// Why the state is not `online`.
    pub state_reason: Option<String>,
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    pub max_bytes: Option<u64>,
    pub free_bytes: u64,
    pub min_free_bytes: u64,
    pub metadata_bytes: u64,
    /// Why nothing is being added to the cache, if that is so.
    pub caching_off_reason: Option<String>,
    /// Why files that do not fit are not given room, if that is so.
    pub turning_away_reason: Option<String>,
    pub cleaner_running: bool,
    pub passthrough: bool,
    pub passthrough_off_reason: Option<String>,
    #[serde(default)]
    pub writeback: bool,
    #[serde(flatten)]
    pub pending: PendingTotals,
    /// Absent without `changes_command`.
    pub feed: Option<FeedStatus>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PendingTotals {
    pub pending_changes: u64,
    pub pending_bytes: u64,
    /// Those among the pending ones that the origin has refused.
    pub refused_changes: u64,
    pub unreported_conflicts: u64,
    pub oldest_pending_seconds: Option<u64>,
}

impl PendingTotals {
    /// Whether `sync` has a change to wait for or a conflict to report.
    pub fn needs_sync(&self) -> bool {
        self.pending_changes + self.unreported_conflicts > 0
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PendingChange {
    pub path: TextPath,
    pub state: PendingState,
    pub change: PendingKind,
    pub reason: Option<String>,
    /// Where this machine's version has gone after a conflict.
    pub conflict_copy: Option<TextPath>,
    pub bytes: u64,
    pub uid: u32,
    pub age_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PendingState {
    Waiting,
    Refused,
    Conflict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PendingKind {
    New,
    Changed,
    Renamed,
    Removed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OriginState {
    Online,
    /// The origin gives errors or is not mounted, or `offline=always` is set.
    Offline,
    /// The origin does not answer.
    Silent,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FeedStatus {
    pub state: FeedState,
    /// Why the state is not `live`.
    pub reason: Option<String>,
    /// Time since the last line came from the feed.
    pub lag_seconds: Option<f64>,
    pub records: u64,
    pub restarts: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FeedState {
    Starting,
    Live,
    Down,
    /// It describes a different folder than the origin.
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FileStatus {
    pub path: TextPath,
    pub state: FileState,
    pub size: u64,
    pub cached_bytes: u64,
    /// True also while a pinned file's copy is still absent or partial.
    pub pinned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FileState {
    Absent,
    Partial,
    Complete,
    Pinned,
}

/// Counts since the daemon began. What the kernel answers by itself is not among them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Stats {
    pub uptime_seconds: f64,
    pub tables: Vec<TableStats>,
    /// Opens for reading that found a complete copy.
    pub data_hits: u64,
    pub data_misses: u64,
    pub passthrough_opens: u64,
    pub bytes_from_cache: u64,
    /// All file data read from the origin, fetches ahead included.
    pub bytes_from_origin: u64,
    pub bytes_to_origin: u64,
    pub origin_calls: u64,
    pub origin_latency_seconds: Percentiles,
    pub prefetch_bytes: u64,
    pub prefetch_used_bytes: u64,
    pub violations: u64,
    pub pages_freed: u64,
    pub damaged_copies: u64,
    pub used_bytes: u64,
    pub metadata_bytes: u64,
    pub nodes: u64,
    pub open_files: u64,
    #[serde(flatten)]
    pub pending: PendingTotals,
    /// Empty until something has been read.
    #[serde(default)]
    pub sizing: Vec<Sizing>,
}

/// What a cache of another size would have achieved.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Sizing {
    pub max_bytes: u64,
    /// From 0 to 1.
    pub byte_hit_rate: f64,
    /// Whether this is the size that the cache has.
    pub present: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct TableStats {
    pub name: String,
    pub capacity: u64,
    pub entries: u64,
    pub buckets: u64,
    /// The longest lifetime of an entry; absent if entries last until their file changes.
    pub lifetime_seconds: Option<f64>,
    pub expired: u64,
    pub scavenged: u64,
    pub evicted: u64,
    pub finds: u64,
    pub hits: u64,
}
