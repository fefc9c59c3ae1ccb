//! What a mount gets for each option that it does not give.

use super::{Admit, Excludes, Fill, LookupCache, MinFree, Offline, Options, Timeouts, values};
use crate::call::home_of;
use nix::mount::MsFlags;
use nix::unistd::geteuid;
use std::collections::BTreeMap;
use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use twox_hash::XxHash3_64;

impl Options {
    /// The options of a mount that gives none.
    pub(super) fn defaults(origin: &Path) -> Options {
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
            fill: Fill::Auto,
            admit: Admit::Auto,
            prefetch: true,
            fill_rate: None,
            passthrough: true,
            fastopen: false,
            writeback: false,
            writeback_delay: None,
            max_pending: None,
            writethrough: Excludes::default(),
            cleaner: true,
            offline: Offline::Auto,
            origin_timeout: None,
            origin_options: Vec::new(),
            changes_command: None,
            access_log: None,
            access_log_flush: Duration::from_secs(1),
            allow_other: false,
            default_permissions: false,
            read_only: false,
            mount_flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            selinux_labels: BTreeMap::new(),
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
            .or_else(|| Some(home_of(geteuid())?.join(".cache")))
            .unwrap_or(system)
    };
    base.join("nearcache")
}

/// The origin's last name, for people, and a hash of its whole path, to keep origins apart.
pub(super) fn default_cache_id(origin: &Path) -> String {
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
    format!("{label}-{:016x}", XxHash3_64::oneshot(origin.as_os_str().as_bytes()))
}
