//! The mounts under the export. inotify says nothing when one appears, or when a bind mount goes.

use crate::mounts::{MountEntry, table};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

/// Filesystems that can change without this kernel taking part. Each covers its subtypes.
const SHARED: [&str; 16] = [
    "9p", "afs", "beegfs", "ceph", "cifs", "fuse", "gfs2", "gpfs", "lustre", "nfs", "nfs4",
    "ocfs2", "pvfs2", "smb3", "vboxsf", "virtiofs",
];

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Submount {
    /// Relative to the export.
    path: PathBuf,
    id: u64,
    device: (u32, u32),
    source_folder: PathBuf,
}

pub(super) struct Submounts {
    /// Polling it tells whether the table has changed.
    mountinfo: File,
    known: BTreeSet<Submount>,
    /// Where the export shows one of the [`SHARED`] filesystems.
    pub shared: Vec<PathBuf>,
}

fn is_shared(mount: &MountEntry) -> bool {
    mount.fstype.split('.').next().is_some_and(|kind| SHARED.contains(&kind))
}

impl Submounts {
    pub fn new(root: &Path) -> io::Result<Submounts> {
        let mountinfo = File::open("/proc/self/mountinfo")?;
        let mut submounts = Submounts { mountinfo, known: BTreeSet::new(), shared: Vec::new() };
        submounts.reread(root)?;
        Ok(submounts)
    }

    /// Whether anything has been mounted or unmounted since the last call.
    pub fn have_changed(&self) -> bool {
        let mut table = [PollFd::new(self.mountinfo.as_fd(), PollFlags::POLLPRI)];
        poll(&mut table, PollTimeout::ZERO) != Ok(0)
    }

    /// Gives the paths at which a mount has come or gone.
    pub fn reread(&mut self, root: &Path) -> io::Result<Vec<PathBuf>> {
        let (table, mut now) = (table()?, BTreeSet::new());
        let top = MountEntry::holding(&table, root).filter(|mount| is_shared(mount));
        self.shared = top.map(|_| PathBuf::new()).into_iter().collect();
        for mount in &table {
            let Ok(path) = mount.mountpoint.strip_prefix(root) else { continue };
            if is_shared(mount) {
                self.shared.push(path.to_owned());
            }
            let (id, device, source_folder) = (mount.id, mount.device, mount.root.clone());
            now.insert(Submount { path: path.to_owned(), id, device, source_folder });
        }
        let changed = now.symmetric_difference(&self.known).map(|it| it.path.clone()).collect();
        self.known = now;
        Ok(changed)
    }
}
