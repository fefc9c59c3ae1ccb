//! Between fuser's types and the filesystem's.

use crate::call::Caller;
use crate::copies::NodeId;
use crate::names::{Link, ROOT};
use crate::origin::{Attr, TimeChange};
use crate::session::{HandleId, Inode, Shown};
use fuser::{FileHandle, INodeNo, Request, TimeOrNow};
use std::ffi::OsStr;
use std::time::Duration;

/// The kernel sets this in the number of a request that it sends again.
pub(super) const RESENT: u64 = 1 << 63;
/// The kernel's number for an inode is the node's id, with the view in its top byte.
const VIEW_SHIFT: u32 = 56;

/// Where the origin's top folder is in the kernel's filesystem.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Top {
    Root,
    /// It is the root's only entry; see `mounts::nested`.
    Nested,
}

impl Top {
    /// The kernel's number for an inode.
    pub(super) fn number(self, Inode { id, view }: Inode) -> u64 {
        let view = if self == Top::Nested && id == ROOT { u8::MAX } else { view };
        id.0 | u64::from(view) << VIEW_SHIFT
    }

    /// What to show of the root and of its entry, if that is all that this inode is.
    pub(super) fn stand_in(self, ino: INodeNo) -> Option<Shown> {
        (self == Top::Nested && ino == INodeNo::ROOT).then(|| {
            let mut attr = Attr { mode: libc::S_IFDIR | 0o700, nlink: 2, ..Attr::default() };
            attr.identity.number = ino.0;
            Shown { inode: Inode { id: ROOT, view: 0 }, attr, ttl: Duration::ZERO }
        })
    }
}

pub(super) fn inode(number: INodeNo) -> Inode {
    let id = NodeId(number.0 & ((1 << VIEW_SHIFT) - 1));
    Inode { id, view: if id == ROOT { 0 } else { (number.0 >> VIEW_SHIFT) as u8 } }
}

pub(super) fn node(number: INodeNo) -> NodeId {
    inode(number).id
}

pub(super) fn link(parent: INodeNo, name: &OsStr) -> Link {
    Link::new(node(parent), name)
}

pub(super) fn handle(ino: INodeNo, number: FileHandle) -> HandleId {
    HandleId { inode: inode(ino), number: number.0 }
}

pub(super) fn caller(request: &Request) -> Caller {
    let [uid, gid] = [request.uid(), request.gid()].map(|id| id.unwrap_or(u32::MAX));
    let mut caller = Caller::process(uid, gid, request.pid());
    caller.request = request.request_id().0 & !RESENT;
    caller
}

pub(super) fn time(change: TimeOrNow) -> TimeChange {
    match change {
        TimeOrNow::Now => TimeChange::Now,
        TimeOrNow::SpecificTime(time) => TimeChange::To(time.into()),
    }
}
