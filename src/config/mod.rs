//! Mount options, as a checked configuration.

use globset::GlobSet;
use std::path::PathBuf;
use std::time::Duration;

/// Everything that `-o` can say, with defaults filled in. Sizes are in bytes.
#[derive(Clone, Debug)]
pub(crate) struct Options {
    /// Absolute.
    pub cache_dir: PathBuf,
    pub cache_id: String,
    pub max_size: Option<u64>,
    pub min_free: MinFree,
    pub max_file_size: Option<u64>,
    pub exclude: Excludes,
    pub lookup_entries: usize,
    pub file_timeouts: Timeouts,
    pub folder_timeouts: Timeouts,
    /// Also sets all timeouts to zero.
    pub noac: bool,
    pub lookupcache: LookupCache,
    pub cto: bool,
    pub fill: bool,
    pub prefetch: bool,
    pub fill_rate: Option<u64>,
    pub passthrough: bool,
    pub cleaner: bool,
    pub offline: Offline,
    pub origin_timeout: Option<Duration>,
    pub changes_command: Option<String>,
    /// Absolute.
    pub access_log: Option<PathBuf>,
    /// Zero flushes each line.
    pub access_log_flush: Duration,
    pub allow_other: bool,
    pub default_permissions: bool,
    pub read_only: bool,
}

/// How much of the cache disk must stay free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MinFree {
    /// The smaller of 10% and 10 GiB.
    Default,
    Bytes(u64),
    Percent(f64),
}

/// The bounds of an attribute timeout. `Duration::MAX` stands for `forever`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timeouts {
    pub min: Duration,
    pub max: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LookupCache {
    All,
    Positive,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offline {
    Auto,
    Never,
    Always,
}

/// The `exclude` patterns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Excludes(GlobSet);
