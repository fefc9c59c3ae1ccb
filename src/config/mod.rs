//! Mount options, as a checked configuration.
//!
//! [`definitions`] lists every option once. Parsing, `set`, help and the manual all read that list.

pub(crate) mod definitions;
mod excludes;
pub(crate) mod manual;
mod parse;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use excludes::Excludes;
pub(crate) use parse::{check_settings, split_list};

use nix::mount::MsFlags;
use nix::unistd::{User, geteuid};
use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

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
    /// Always set with `allow_other`.
    pub default_permissions: bool,
    pub read_only: bool,
    /// What the kernel enforces by itself, apart from `read_only`.
    pub mount_flags: MsFlags,
    pub auto_unmount: bool,
}

impl Options {
    /// The options of a mount that gives none.
    fn defaults(origin: &Path) -> Options {
        let seconds = |min: u64, max: u64| Timeouts {
            min: Duration::from_secs(min),
            max: Duration::from_secs(max),
        };
        Options {
            cache_dir: default_cache_dir(),
            cache_id: default_cache_id(origin),
            max_size: None,
            min_free: MinFree::Default,
            max_file_size: None,
            exclude: Excludes::default(),
            lookup_entries: 1 << 20,
            file_timeouts: seconds(3, 60),
            folder_timeouts: seconds(30, 60),
            noac: false,
            lookupcache: LookupCache::All,
            cto: false,
            fill: true,
            prefetch: true,
            fill_rate: None,
            passthrough: true,
            cleaner: true,
            offline: Offline::Auto,
            origin_timeout: None,
            changes_command: None,
            access_log: None,
            access_log_flush: Duration::from_secs(1),
            allow_other: false,
            default_permissions: false,
            read_only: false,
            mount_flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            auto_unmount: false,
        }
    }
}

/// The cache folder of a mount or cleaner that names none: `/var/cache/nearcache` for root, else
/// `nearcache` in the user's XDG cache folder.
pub fn default_cache_dir() -> PathBuf {
    let from_env =
        |name: &str| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let system: PathBuf = PathBuf::from("/var/cache");
    let base: PathBuf = if geteuid().is_root() {
        system
    } else {
        from_env("XDG_CACHE_HOME")
            .or_else(|| Some(from_env("HOME")?.join(".cache")))
            .or_else(|| Some(User::from_uid(geteuid()).ok()??.dir.join(".cache")))
            .unwrap_or(system)
    };
    base.join("nearcache")
}

/// The origin's last name, for people, and a hash of its whole path, to keep origins apart.
fn default_cache_id(origin: &Path) -> String {
    let origin: PathBuf = origin.components().collect();
    let label: String = origin
        .file_name()
        .map_or(&[][..], OsStrExt::as_bytes)
        .iter()
        .map(|&byte| char::from(byte))
        .filter(|&letter| values::fits_cache_id(letter))
        .skip_while(|letter| !letter.is_ascii_alphanumeric())
        .take(32)
        .collect();
    let label: &str = if label.is_empty() { "origin" } else { &label };
    format!("{label}-{:016x}", xxh3_64(origin.as_os_str().as_bytes()))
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offline {
    Auto,
    Never,
    Always,
}
