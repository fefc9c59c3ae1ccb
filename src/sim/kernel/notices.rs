//! The table of inodes, and what the daemon's invalidations do to them.

use super::inode::Inode;
use super::races::Race;
use crate::copies::NodeId;
use crate::session::{self, Kernel};
use crate::sim::runtime::{self, trace};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::{fs, io};

pub struct Inodes {
    by_number: Mutex<BTreeMap<u64, Weak<Inode>>>,
    /// Whether this is Linux 6.6 or later.
    is_recent: bool,
}

impl Inodes {
    pub fn new() -> Inodes {
        Inodes { by_number: Mutex::default(), is_recent: runtime::random(|rng| rng.u8(..4) > 0) }
    }

    pub fn get(&self, id: NodeId) -> Option<Arc<Inode>> {
        self.by_number.lock().get(&id.0)?.upgrade()
    }

    pub fn add(&self, inode: &Arc<Inode>) {
        self.by_number.lock().insert(inode.number(), Arc::downgrade(inode));
    }
}

impl Kernel for Inodes {
    fn forget_attributes(&self, inode: session::Inode) {
        trace!("  notice: attributes of {}", inode.id.0);
        self.get(inode.id).iter().for_each(|inode| inode.outdate());
    }

    fn holds(&self, inode: session::Inode) -> bool {
        self.forget_attributes(inode);
        self.get(inode.id).is_some()
    }

    fn forget_pages(&self, inode: session::Inode) {
        runtime::pause();
        trace!("  notice: pages of {}", inode.id.0);
        if let Some(inode) = self.get(inode.id) {
            // It has been in a queue, so it is no longer the doing of any one call.
            let cause = runtime::cause();
            runtime::set_cause(None);
            inode.outdate();
            runtime::set_cause(cause);
            inode.drop_listing();
            inode.drop_pages();
            inode.note(Race::PagesDropped);
        }
    }

    fn forget_range(&self, inode: session::Inode, bytes: Range<u64>) {
        trace!("  notice: bytes {bytes:?} of {}", inode.id.0);
        if let Some(inode) = self.get(inode.id) {
            inode.outdate();
            inode.drop_range(bytes.start as usize..bytes.end as usize);
        }
    }

    fn allows_bypass(&self) -> bool {
        self.is_recent
    }

    /// No file is on passthrough, so the byte's page is always dropped next.
    fn extend(&self, inode: session::Inode, size: u64, _: u8) {
        let Some(inode) = self.get(inode.id) else { return };
        if inode.state().attr.size < size {
            trace!("  notice: {} reaches {size}", inode.number());
            inode.outdate();
            inode.state().attr.size = size;
        }
    }

    fn forget_entry(&self, parent: NodeId, name: &OsStr, gone: bool) {
        runtime::pause();
        let Some(folder) = self.get(parent) else { return };
        let (_locked, name) = (folder.lock(), name.to_str().unwrap());
        trace!("  notice: name {name} in {}, gone: {gone}", parent.0);
        if folder.dentry(name).is_some() {
            folder.names_changed();
            folder.expire_dentry(name);
        }
        if gone {
            folder.drop_dentry(name);
        }
    }

    fn open_backing(&self, _: &fs::File) -> io::Result<u32> {
        Err(io::Error::from_raw_os_error(libc::EPERM))
    }

    fn close_backing(&self, _: u32) {}
}
