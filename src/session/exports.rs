//! What the kernel's NFS server needs beyond what a program does. It comes to a file by a handle, and
//! overrides some of the kernel's checks, but a request shows neither.

use super::parts::Services;
use crate::call::{Context, Reach, Who};
use crate::changes::{Change, FileChange};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::AttrChange;
use crate::work::Signal;
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::sync::{Arc, Once};

const REFUSED: Error = Error::Os(Errno::EACCES);
const OWNERS_RIGHTS: u32 = 0o600;
/// Threads that have ended leave their entry behind, so all are dropped at this number.
const MOST_CLIMBS: usize = 4096;

/// The requests by which the kernel finds the path of a folder that an NFS client has a handle for: it
/// asks for the parent, lists that, and looks the name up.
#[derive(Clone, Copy)]
struct ReconnectWalk {
    child: NodeId,
    parent: NodeId,
    listing: Listing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Due,
    Open(u64),
}

/// A request that may be a part of a [`ReconnectWalk`].
#[derive(Clone, Copy)]
pub(crate) enum ReconnectRequest {
    Stat(NodeId),
    OpenFolder(NodeId),
    ReadFolder(NodeId, u64),
    /// With the node that memory has for the name, if any.
    Lookup(Option<NodeId>),
}

pub(crate) struct Exports {
    services: Arc<Services>,
    /// Each thread's latest walk.
    walks: Mutex<FxHashMap<u32, ReconnectWalk>>,
    /// The files whose mode is being widened.
    widened: Mutex<FxHashSet<NodeId>>,
    narrowed: Signal,
    first_call: Once,
}

impl Exports {
    pub(super) fn new(services: Arc<Services>) -> Exports {
        let (walks, widened) = Default::default();
        Exports {
            narrowed: services.runtime.signal(),
            services,
            walks,
            widened,
            first_call: Once::new(),
        }
    }

    /// To be called before the kernel hears of a node, which may at once go into a handle.
    pub fn make_findable(&self, cx: &Context, id: NodeId) -> Result<()> {
        let store = self.services.names.store();
        if !store.is_committed(id) && self.are_in_use(cx) {
            cx.need(Reach::Disk)?;
            store.commit();
        }
        Ok(())
    }

    /// Whether this is the NFS server's call, or it has made one lately.
    pub fn are_in_use(&self, cx: &Context) -> bool {
        self.services.names.store().is_exported() || self.is_servers(cx)
    }

    pub fn is_servers(&self, cx: &Context) -> bool {
        let is_servers = cx.caller.is_nfs_server();
        if is_servers {
            self.services.names.store().note_export();
            self.first_call.call_once(warn_of_delegations);
        }
        is_servers
    }

    pub fn begin_climb(&self, thread: u32, child: NodeId, parent: NodeId) {
        let mut walks = self.walks.lock();
        if walks.len() >= MOST_CLIMBS {
            walks.clear();
        }
        walks.insert(thread, ReconnectWalk { child, parent, listing: Listing::Due });
    }

    pub(super) fn opened_folder(&self, thread: u32, id: NodeId, number: u64) {
        if let Some(walk) = self.walks.lock().get_mut(&thread)
            && (walk.parent, walk.listing) == (id, Listing::Due)
        {
            walk.listing = Listing::Open(number);
        }
    }

    /// Runs `job`. A walk comes with the credentials of whoever the thread served before, so if the
    /// origin refuses those, it gets the daemon's and then those of the parent's owner.
    pub fn climbing<T>(
        &self,
        cx: &Context,
        request: impl FnOnce() -> ReconnectRequest,
        job: impl Fn(&Context) -> Result<T>,
    ) -> Result<T> {
        let result = job(cx);
        let is_refused = |result: &Result<T>| matches!(result, Err(REFUSED));
        let walk = is_refused(&result).then(|| self.walks.lock().get(&cx.caller.thread).copied());
        let Some(ReconnectWalk { child, parent, listing }) = walk.flatten() else { return result };
        let belongs = match request() {
            ReconnectRequest::Stat(id) => id == child || id == parent,
            ReconnectRequest::OpenFolder(id) => (id, Listing::Due) == (parent, listing),
            ReconnectRequest::ReadFolder(id, number) => {
                (id, Listing::Open(number)) == (parent, listing)
            }
            ReconnectRequest::Lookup(found) => found == Some(child),
        };
        if !belongs {
            return result;
        }
        let attr = self.services.names.memory().facts(parent)?.attr;
        let others = [Who::Owner, Who::of_account(attr.uid, attr.gid)];
        others.iter().map(|who| job(&cx.as_user(who))).find(|it| !is_refused(it)).unwrap_or(result)
    }

    /// Runs `job`, which opens or truncates a file. The NFS server lets a file's owner do that whatever
    /// its mode, since the client may have had it open since it was made. No origin can be told so, and
    /// the owner may change the mode anyway, so it is widened for that moment.
    pub fn overriding_mode<T>(
        &self,
        cx: &Context,
        id: NodeId,
        job: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let result = job();
        if !matches!(result, Err(REFUSED)) || !cx.caller.is_nfs_server() {
            return result;
        }
        cx.need(Reach::Origin)?;
        let _turn = Widening::begin(self, cx, id)?;
        let attr = || self.services.names.memory().facts(id).map(|facts| facts.attr);
        let (before, uid) = attr().map(|attr| (attr.mode & 0o7777, attr.uid))?;
        let wide = before | OWNERS_RIGHTS;
        // The mode must be put back even if the caller has left.
        let own = Context::new(cx.who().clone(), Reach::Origin);
        if ![uid, 0].contains(&cx.caller.uid) || wide == before {
            return job();
        }
        self.set_mode(&own, id, wide).map_err(|_| REFUSED)?;
        let result = job();
        if attr()?.mode & 0o7777 == wide {
            self.set_mode(&own, id, before)?;
        }
        result
    }

    fn set_mode(&self, cx: &Context, id: NodeId, mode: u32) -> Result<()> {
        let change = AttrChange { mode: Some(mode), ..AttrChange::default() };
        let change = Change::Edit(id, FileChange::SetAttr { change, through: None });
        self.services.changes.submit(cx, &change).map(drop)
    }
}

fn warn_of_delegations() {
    if std::fs::read("/proc/sys/fs/leases-enable").is_ok_and(|value| value.starts_with(b"1")) {
        log::warn!(
            "this mount is exported, and NFS 4 clients with delegations would miss the origin's changes and \
             locks; run sysctl fs.leases-enable=0"
        );
    }
}

/// The one turn at a file's mode, so that no thread takes the wide one for the real one.
struct Widening<'a>(&'a Exports, NodeId);

impl<'a> Widening<'a> {
    fn begin(exports: &'a Exports, cx: &Context, id: NodeId) -> Result<Widening<'a>> {
        let mut widened = exports.widened.lock();
        while !widened.insert(id) {
            cx.wait(&exports.narrowed, &mut widened)?;
        }
        Ok(Widening(exports, id))
    }
}

impl Drop for Widening<'_> {
    fn drop(&mut self) {
        self.0.widened.lock().remove(&self.1);
        self.0.narrowed.raise();
    }
}
