//! Which filesystem is at the origin's path, and what that kind of filesystem can be relied on for.

use crate::mounts::{MountEntry, Restrictions};
use crate::text::escape;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::Duration;

/// Remembered with the cache, to tell the origin from a bare mount point and from another source.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Source {
    pub fstype: String,
    pub name: String,
    /// The origin's path within its filesystem.
    folder: String,
    /// How many components of the origin's path lie below the mount point.
    depth: usize,
    pub restrictions: Restrictions,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Match {
    Same,
    Bare,
    Other,
}

impl Source {
    pub(super) fn new(origin: &Path, mount: &MountEntry) -> Source {
        let below: &Path = origin.strip_prefix(&mount.mountpoint).unwrap_or(origin);
        Source {
            fstype: mount.fstype.clone(),
            name: escape(&mount.source),
            folder: escape(mount.root.join(below).components().as_path()),
            depth: below.components().count(),
            restrictions: mount.restrictions(),
        }
    }

    pub(super) fn compare(&self, found: &Source) -> Match {
        if (&self.fstype, &self.name, &self.folder) == (&found.fstype, &found.name, &found.folder) {
            Match::Same
        } else if found.depth > self.depth || found.fstype == "autofs" {
            Match::Bare
        } else {
            Match::Other
        }
    }

    pub fn kind(&self) -> Kind {
        match self.fstype.as_str() {
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "tmpfs" | "zfs" | "f2fs" | "bcachefs" => {
                Kind::Local
            }
            "nfs" | "nfs4" => Kind::Nfs,
            "cifs" | "smb3" | "vfat" | "exfat" | "vboxsf" => Kind::Caseless,
            fstype if fstype.starts_with("fuse") => Kind::Fuse,
            _ => Kind::Other,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Local,
    Nfs,
    /// sshfs and its like.
    Fuse,
    /// SMB and FAT: a name may exist in a spelling that no listing shows.
    Caseless,
    Other,
}

impl Kind {
    pub fn has_real_inodes(self) -> bool {
        !matches!(self, Kind::Fuse | Kind::Caseless)
    }

    /// How old an answer from the origin's own client can be, with its default settings.
    pub fn lag(self, forced: bool) -> Duration {
        match self {
            Kind::Local => Duration::ZERO,
            Kind::Nfs if forced => Duration::ZERO,
            Kind::Fuse => Duration::from_secs(22),
            _ => Duration::from_secs(61),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(mountpoint: &str, fstype: &str, name: &str) -> Source {
        let mount = MountEntry {
            parent_id: 0,
            id: 1,
            device: (0, 1),
            root: "/".into(),
            mountpoint: mountpoint.into(),
            fstype: fstype.into(),
            source: name.into(),
            options: Vec::new(),
        };
        Source::new(Path::new("/net/data"), &mount)
    }

    #[test]
    fn a_bare_mount_point_is_told_from_another_source() {
        let known = source("/net/data", "nfs4", "one:/");
        assert_eq!(known.compare(&source("/net/data", "nfs4", "one:/")), Match::Same);
        assert_eq!(known.compare(&source("/", "ext4", "/dev/sda")), Match::Bare);
        assert_eq!(known.compare(&source("/net/data", "autofs", "systemd-1")), Match::Bare);
        assert_eq!(known.compare(&source("/net/data", "nfs4", "two:/")), Match::Other);
        assert_eq!(source("/", "ext4", "/dev/sda").compare(&known), Match::Other);
    }
}
