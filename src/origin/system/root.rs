//! Opens the origin's top folder for each call, and makes sure that it is the right filesystem.
//!
//! Holding it open instead would keep the origin from being unmounted, and would miss a new mount.

use super::filesystems::{Device, Filesystem, Filesystems};
use super::place::{Place, table};
use super::sys;
use crate::mounts::Hidden;
use crate::origin::capabilities::Capabilities;
use crate::origin::source::{Match, Source, Unreachable};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

pub(super) struct Root {
    place: Place,
    known: Mutex<Known>,
}

struct Known {
    source: Option<Source>,
    /// The mount that was found to be `source`. Ids are reused, so any change of mounts clears it.
    mount_id: Option<u64>,
    filesystems: Filesystems,
    /// What all the filesystems that have been seen there can be relied on for.
    capabilities: Option<Capabilities>,
    /// By mount id, the capabilities of the mounts that descriptors from an earlier process are on.
    passed: FxHashMap<u64, Option<Capabilities>>,
    mount_table: File,
    /// The hidden mount that was last seen, for an origin by URL.
    hidden: Weak<Hidden>,
    mount_changes: u64,
}

impl Known {
    fn notice_mount_changes(&mut self, hidden: Option<&Arc<Hidden>>) {
        let is_new = hidden.is_some_and(|hidden| self.hidden.as_ptr() != Arc::as_ptr(hidden));
        hidden.filter(|_| is_new).into_iter().for_each(|it| self.hidden = Arc::downgrade(it));
        let table = hidden.map_or(&self.mount_table, |hidden| &hidden.table);
        if poll(&mut [PollFd::new(table.as_fd(), PollFlags::POLLPRI)], PollTimeout::ZERO) != Ok(0)
            || is_new
        {
            self.mount_id = None;
            self.mount_changes += 1;
        }
    }
}

impl Root {
    pub fn new(place: Place, source: Option<Source>) -> io::Result<Root> {
        let mount_table: File = File::open("/proc/self/mountinfo")?;
        Ok(Root {
            place,
            known: Mutex::new(Known {
                source,
                mount_id: None,
                filesystems: Filesystems::default(),
                capabilities: None,
                passed: FxHashMap::default(),
                mount_table,
                hidden: Weak::new(),
                mount_changes: 0,
            }),
        })
    }

    pub fn open(&self) -> Result<OwnedFd, Unreachable> {
        let place = self.place.open()?;
        let (mount_id, device) =
            sys::mount_of(place.folder.as_fd()).map_err(|errno| self.explain(errno.into()))?;
        let mut known = self.known.lock();
        known.notice_mount_changes(place.hidden.as_ref());
        if known.mount_id == Some(mount_id) {
            return Ok(place.folder);
        }
        let table = table(place.hidden.as_deref())
            .map_err(|error| error.raw_os_error().map_or(Errno::EIO, Errno::from_raw))?;
        let mount = table.iter().find(|mount| mount.id == mount_id).ok_or(Unreachable::Bare)?;
        let found: Source = Source::new(place.path(), mount);
        match known.source.as_ref().map(|source| source.compare(&found)) {
            Some(Match::Bare) => return Err(Unreachable::Bare),
            Some(Match::Other) => return Err(Unreachable::Replaced(found)),
            Some(Match::Same) | None => {}
        }
        known.source = Some(found);
        known.mount_id = Some(mount_id);
        known.filesystems = Filesystems::new(&table, mount, place.path(), device);
        let top = known.capabilities.unwrap_or(Capabilities::of(&mount.fstype, &mount.options));
        known.capabilities = Some(known.filesystems.capabilities().fold(top, Capabilities::and));
        Ok(place.folder)
    }

    /// The filesystem of a file on this mount and device. `mark` is asked for a device that no
    /// mount has.
    pub fn filesystem(
        &self,
        mount: u64,
        device: Device,
        mark: impl FnOnce(&Capabilities) -> u64,
    ) -> Result<Filesystem, Errno> {
        let get = || self.known.lock().filesystems.get(mount, device);
        // The very call that asks may have mounted it.
        let (filesystem, known) =
            get().or_else(|| self.open().ok().and_then(|_| get())).ok_or(Errno::ESTALE)?;
        let mark = known.unwrap_or_else(|| {
            let mark = mark(&filesystem.capabilities);
            self.known.lock().filesystems.set_mark(device, mark);
            mark
        });
        Ok(Filesystem { mark, ..filesystem })
    }

    pub fn explain(&self, why: Unreachable) -> Unreachable {
        self.place.explain(why)
    }

    pub fn source(&self) -> Option<Source> {
        self.known.lock().source.clone()
    }

    pub fn capabilities(&self) -> Capabilities {
        let known = self.known.lock();
        known
            .capabilities
            .or(known.source.as_ref().map(Source::capabilities))
            .unwrap_or(Capabilities::UNKNOWN)
    }

    /// Goes by the mount table alone, since the origin may hang.
    pub fn capabilities_of(&self, mount: u64) -> Capabilities {
        let hidden = self.place.hidden();
        let find = || {
            let entry =
                table(hidden.as_deref()).ok()?.into_iter().find(|entry| entry.id == mount)?;
            Some(Capabilities::of(&entry.fstype, &entry.options))
        };
        let found = *self.known.lock().passed.entry(mount).or_insert_with(find);
        found.unwrap_or_else(|| self.capabilities())
    }

    pub fn adopt(&self, source: Source) {
        let mut known = self.known.lock();
        (known.source, known.capabilities, known.mount_id) = (Some(source), None, None);
    }

    /// Goes up whenever something is mounted or unmounted.
    pub fn mount_changes(&self) -> u64 {
        let hidden = self.place.hidden();
        let mut known = self.known.lock();
        known.notice_mount_changes(hidden.as_ref());
        if matches!(self.place, Place::Covered(..)) { 0 } else { known.mount_changes }
    }
}
