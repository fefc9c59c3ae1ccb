//! The kernel's mounts: reading their table, and making and removing ours.

mod table;

pub(crate) use table::{MountEntry, Restrictions, table};

/// The type that `findmnt` and `df` show for a nearcache mount.
pub(crate) const FSTYPE: &str = "fuse.nearcache";
