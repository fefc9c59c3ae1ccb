//! Which filesystem is at the origin's path.

use super::capabilities::Capabilities;
use crate::mounts::{MountEntry, Restrictions};
use crate::text::escape;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};
use std::path::Path;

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
    /// The mount's options that bear on its capabilities.
    #[serde(default)]
    options: Vec<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Match {
    Same,
    /// Nothing is mounted there, so the folder under the mount point shows.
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
            options: mount
                .options
                .iter()
                .filter(|option| Capabilities::depend_on(option))
                .cloned()
                .collect(),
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

    pub fn capabilities(&self) -> Capabilities {
        Capabilities::of(&self.fstype, &self.options)
    }

    /// A source that is in no mount table, for a scripted origin.
    #[cfg(test)]
    pub fn scripted(fstype: &str, name: &str) -> Source {
        Source {
            fstype: fstype.to_owned(),
            name: name.to_owned(),
            folder: "/".to_owned(),
            depth: 0,
            restrictions: Restrictions::default(),
            options: Vec::new(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreachable {
    #[error("{}", .0.desc())]
    Error(#[from] Errno),
    #[error("its filesystem is not mounted")]
    Bare,
    #[error("{} ({}) is mounted in its place", .0.name, .0.fstype)]
    Replaced(Source),
    /// In the words of a URL's client.
    #[error("{0}")]
    Client(String),
}

impl Unreachable {
    /// Whether this error may speak of the connection rather than of one file.
    pub fn may_be(errno: Errno) -> bool {
        use Errno::*;
        let connection = [ENOTCONN, ECONNABORTED, ECONNRESET, ECONNREFUSED, ETIMEDOUT, ESHUTDOWN];
        let network = [EHOSTDOWN, EHOSTUNREACH, ENETDOWN, ENETUNREACH];
        errno == EIO || connection.contains(&errno) || network.contains(&errno)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(mountpoint: &str, fstype: &str, name: &str) -> Source {
        let mount = MountEntry {
            parent_id: 0,
            nested: false,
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
