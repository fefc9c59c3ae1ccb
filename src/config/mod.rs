//! Mount options, as a checked configuration.
//!
//! [`definitions`] lists every option once. Parsing, `set`, help and the manual all read that list.

mod defaults;
pub(crate) mod definitions;
mod excludes;
pub(crate) mod manual;
mod parse;
#[cfg(test)]
mod tests;
mod values;

pub use defaults::default_cache_dir;
pub(crate) use excludes::Excludes;
pub(crate) use parse::{check_settings, words_of};

use nix::mount::MsFlags;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

/// nix has no name for this flag.
pub(crate) const NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW);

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
    pub fill: Fill,
    pub admit: Admit,
    pub prefetch: bool,
    pub fill_rate: Option<u64>,
    /// Never set with `fastopen`.
    pub passthrough: bool,
    /// Set only with `read_only`, and never with `cto`.
    pub fastopen: bool,
    pub writeback: bool,
    /// `None` for `auto`.
    pub writeback_delay: Option<Duration>,
    /// `None` for half of what the cache may hold.
    pub max_pending: Option<u64>,
    pub writethrough: Excludes,
    pub cleaner: bool,
    pub offline: Offline,
    pub origin_timeout: Option<Duration>,
    /// For the client of a URL.
    pub origin_options: Vec<String>,
    pub changes_command: Option<String>,
    /// Absolute.
    pub access_log: Option<PathBuf>,
    /// Zero flushes each line.
    pub access_log_flush: Duration,
    pub allow_other: bool,
    /// Always set with `fastopen`, and with `allow_other` unless `permissions=origin` is given.
    pub default_permissions: bool,
    pub read_only: bool,
    /// What the kernel enforces by itself, apart from `read_only`.
    pub mount_flags: MsFlags,
    /// For the kernel, by the option's name.
    pub selinux_labels: BTreeMap<&'static str, String>,
    pub auto_unmount: bool,
}

impl Options {
    /// `permissions=origin`: several users share the mount, and the kernel checks none of them.
    pub fn origin_decides(&self) -> bool {
        self.allow_other && !self.default_permissions
    }

    pub fn kernel_checks_acls(&self) -> bool {
        self.allow_other && self.default_permissions || self.fastopen
    }
}

/// How much of the cache disk must stay free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MinFree {
    /// The smaller of 10% and 10 GiB.
    Default,
    Bytes(u64),
    Percent(f64),
}

impl MinFree {
    /// The bytes to keep free on a disk of the given size.
    pub fn bytes(self, disk_bytes: u64) -> u64 {
        match self {
            MinFree::Default => (disk_bytes / 10).min(10 << 30),
            MinFree::Bytes(bytes) => bytes,
            MinFree::Percent(percent) => (disk_bytes as f64 * percent / 100.0) as u64,
        }
    }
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

/// When partly read files are completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fill {
    Auto,
    Always,
    Never,
}

/// Which files a full cache makes room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admit {
    Auto,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offline {
    Auto,
    Never,
    Always,
}
