//! What the kernel holds from the processes that served the mount before this one.
//!
//! Their lookup counts are not handed over. A node is *adopted* when a request first names it, and let go
//! at its first FORGET; if the kernel still has it then, it is adopted again.

use super::inodes::Inodes;
use super::parts::Services;
use super::record::HandleId;
use crate::call::Context;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::sync::Arc;

/// A handle that an earlier process has made.
#[derive(Clone, Copy)]
pub(super) enum Made {
    File(HandleId),
    Folder(u64),
}

pub(crate) struct Inheritance {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    /// By the request that made them. If that is sent again, its reply never arrived.
    pub(super) handles: Mutex<FxHashMap<u64, Made>>,
    /// Open files that the store does not have.
    pub(super) lost: Mutex<FxHashSet<NodeId>>,
    /// Shared with the job that waits for the files which the earlier process is at work on.
    pub(super) awaiting: Arc<()>,
}

impl Inheritance {
    pub(super) fn new(services: Arc<Services>, inodes: Arc<Inodes>) -> Inheritance {
        Inheritance {
            services,
            inodes,
            handles: Mutex::default(),
            lost: Mutex::default(),
            awaiting: Arc::default(),
        }
    }

    /// False if the node must be adopted before a request can use it.
    pub fn knows(&self, id: NodeId) -> bool {
        self.inodes.knows(id)
    }

    pub fn awaits_files(&self) -> bool {
        Arc::strong_count(&self.awaiting) > 1
    }

    pub fn adopt(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.knows(id) {
            return Ok(());
        }
        match self.services.names.lookups().hold(cx, id) {
            Ok(held) => {
                self.inodes.adopt(held, None);
                Ok(())
            }
            Err(Error::Os(_)) if self.lost.lock().contains(&id) => Err(Errno::EIO.into()),
            // The kernel then looks the path up again.
            Err(Error::Os(Errno::ETIMEDOUT)) => Err(STALE),
            Err(error) => Err(error),
        }
    }
}
