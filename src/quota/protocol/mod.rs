//! The files through which a mount and a cleaner talk.
//!
//! ```text
//! CACHE_DIR/.FULL        which limits are in the way      FullFile
//! CACHE_DIR/.cleaner     locked by a running cleaner      CleanerLock
//! CACHE_DIR/ID/status    a mount's usage and limits       Status
//! CACHE_DIR/ID/control   pages that cleaners freed        report, take_reports
//! CACHE_DIR/ID/lock      locked by the live mount         is_live
//! CACHE_DIR/ID/files/    copies that a cleaner may unlink
//! ```
//!
//! A cleaner [locks](FullFile::lock) `.FULL`, reads its [violations](FullGuard::violations),
//! unlinks copies, [reports](report) their pages and [clears](FullGuard::clear) the file. It keeps
//! the lock throughout, so that it cannot clear a record that it has not read.

mod control;
mod file;
mod full;
mod pages;
mod presence;
mod status;
#[cfg(test)]
mod tests;

pub use control::{report, take_reports};
pub(crate) use file::open as open_regular;
pub use full::{Flags, FullFile, FullGuard, Violation};
pub use pages::{PAGE_SIZE, Pages};
pub use presence::{CleanerLock, cleaner_running, is_live, wait_until_unmounted};
pub use status::Status;

/// In the cache folder: violation records, with flags in its execute bits.
pub const FULL_FILE: &str = ".FULL";
/// In the cache folder: a long-running cleaner holds an exclusive `flock` on it.
pub const CLEANER_FILE: &str = ".cleaner";
/// In an id's folder: the mount's [`Status`].
pub const STATUS_FILE: &str = "status";
/// In an id's folder: cleaners' reports.
pub const CONTROL_FILE: &str = "control";
/// In an id's folder: the live mount holds an exclusive `flock` on it.
pub const LOCK_FILE: &str = "lock";
/// In an id's folder: the complete copies.
pub const FILES_DIR: &str = "files";
