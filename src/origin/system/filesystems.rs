//! The filesystems at and under the origin's top folder, each with its own capabilities.

use crate::mounts::MountEntry;
use crate::origin::capabilities::{Capabilities, Traits};
use rustc_hash::FxHashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use twox_hash::XxHash3_64;

/// Major and minor.
pub(super) type Device = (u32, u32);

#[derive(Clone, Copy)]
pub(super) struct Filesystem {
    pub capabilities: Capabilities,
    /// Keeps its inode numbers apart from the others'. The top's own is zero.
    pub mark: u64,
    /// Its root is itself a place where something is mounted on demand.
    pub is_trigger: bool,
    pub is_top: bool,
}

#[derive(Default)]
pub(super) struct Filesystems {
    by_mount: FxHashMap<u64, Filesystem>,
    marks: FxHashMap<Device, u64>,
}

/// A value for [`Filesystem::mark`] that stands for these bytes. Never zero.
pub(super) fn mark(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes) | 1
}

impl Filesystems {
    /// `top` is the mount that holds the folder at `path`, and `device` is that folder's.
    pub fn new(table: &[MountEntry], top: &MountEntry, path: &Path, device: Device) -> Filesystems {
        let mut all = Filesystems::default();
        all.marks.insert(device, 0);
        let mut due = vec![top];
        while let Some(mount) = due.pop() {
            // Devices change from one mount to the next, but the place stays.
            let place = mount.mountpoint.strip_prefix(path).unwrap_or(Path::new(""));
            all.marks.entry(mount.device).or_insert(mark(place.as_os_str().as_bytes()));
            let capabilities = Capabilities::of(&mount.fstype, &mount.options);
            let is_trigger = capabilities.traits.contains(Traits::MAKES_NAMES)
                && (mount.has_option("direct") || mount.has_option("offset"));
            let is_top = mount.id == top.id;
            all.by_mount.insert(mount.id, Filesystem { capabilities, mark: 0, is_trigger, is_top });
            due.extend(table.iter().filter(|below| {
                below.parent_id == mount.id
                    && below.id != mount.id
                    && below.mountpoint.starts_with(path)
                    && below.mountpoint != path
            }));
        }
        all
    }

    pub fn capabilities(&self) -> impl Iterator<Item = Capabilities> {
        self.by_mount.values().map(|filesystem| filesystem.capabilities)
    }

    /// The mark is `None` for a device that no mount has, such as a btrfs subvolume's.
    pub fn get(&self, mount: u64, device: Device) -> Option<(Filesystem, Option<u64>)> {
        Some((*self.by_mount.get(&mount)?, self.marks.get(&device).copied()))
    }

    pub fn set_mark(&mut self, device: Device, mark: u64) {
        self.marks.insert(device, mark);
    }
}
