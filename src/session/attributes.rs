//! The calls whose replies give the kernel a file's attributes, and with them its size.

use super::inodes::{Inodes, Shown, Visit};
use super::kernel::Inode;
use super::opening::Opener;
use super::parts::Services;
use super::record::HandleId;
use super::size::Told;
use super::stale_name_nodes::Intent;
use crate::call::{Context, Reach, SystemCall};
use crate::changes::{Change, FileChange, Writer};
use crate::copies::NodeId;
use crate::error::Result;
use crate::names::{self, Staleness};
use crate::origin::AttrChange;
use crate::table::Tick;
use nix::errno::Errno;
use std::sync::Arc;
use std::time::Duration;

/// Before a change of modes or times, the names of a hard link are confirmed only up to this many,
/// since a walk over all of them would ask about each once for every other.
const FEW_NAMES: usize = 8;

/// A request for attributes, or to change them, from its arrival until its reply has been sent.
pub(crate) struct Asking {
    record: Visit,
    inode: Inode,
    purpose: AskedFor,
    came: Tick,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AskedFor {
    Stat,
    /// The kernel checks its pages before it reads them. No program sees the reply.
    Read,
    Change,
}

pub(crate) struct Attributes {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    opener: Arc<Opener>,
}

impl Attributes {
    pub(super) fn new(
        services: Arc<Services>,
        inodes: Arc<Inodes>,
        opener: Arc<Opener>,
    ) -> Attributes {
        Attributes { services, inodes, opener }
    }

    pub fn begin(&self, inode: Inode, purpose: AskedFor) -> Asking {
        let record = self.inodes.visit(inode.id);
        record.state.lock().size.begin_asking(purpose == AskedFor::Change);
        Asking { record, inode, purpose, came: self.inodes.now() }
    }

    /// Asks the origin if the attributes have expired, or writes have moved them.
    pub fn make_exact(&self, cx: &Context, id: NodeId) -> Result<()> {
        let Services { names, changes, .. } = &*self.services;
        if names.lookups().are_exact(cx, id)? {
            return Ok(());
        }
        cx.need(Reach::Origin)?;
        changes.settle(cx, id).and_then(|()| names.lookups().revalidate(cx, id))
    }

    /// Whether a request that names no handle must have come by a path, so that ESTALE gets it repeated.
    fn is_by_path(&self, cx: &Context, id: NodeId) -> bool {
        self.is_closed(id) && !self.services.settings.get().fastopen
            || SystemCall::of(cx.caller.pid).is_some_and(|call| call.stats_a_path())
    }

    fn is_closed(&self, id: NodeId) -> bool {
        self.inodes.peek(id, |_, state| state.handles().next().is_none()).unwrap_or(true)
    }

    pub fn get(&self, cx: &Context, inode: Inode) -> Result<names::Attributes> {
        let (notifier, id) = (&self.inodes.notifier, inode.id);
        if notifier.stale_name_nodes.is_recent(id) && self.is_by_path(cx, id) {
            notifier.turn_back(cx, id, Intent::Looks)?;
        }
        // The size of a removed file has died with the writes, and a read would take it for the end.
        let has_lost =
            self.inodes.peek(id, |_, state| state.handles().any(|it| it.has_lost_its_file()));
        has_lost.filter(|has_lost| *has_lost).map_or(Ok(()), |_| Err(Errno::EIO))?;
        self.make_exact(cx, id)?;
        self.inodes.grow(cx, inode, true)?;
        self.answer(cx, id)
    }

    fn answer(&self, cx: &Context, id: NodeId) -> Result<names::Attributes> {
        self.inodes.peek(id, |_, state| state.size.answering(self.services.runtime.now()));
        self.services.names.lookups().attributes(cx, id)
    }

    pub fn set(
        &self,
        cx: &Context,
        inode: Inode,
        change: AttrChange,
        handle: Option<u64>,
    ) -> Result<names::Attributes> {
        let (Services { changes, .. }, id) = (&*self.services, inode.id);
        changes.admit(cx)?;
        let confirm = |most| changes.check(cx, |cx| self.inodes.confirm_names(cx, id, most));
        match (handle, change.size) {
            (None, Some(_)) => confirm(usize::MAX)?,
            (None, None) if self.is_closed(id) => confirm(FEW_NAMES)?,
            _ => {}
        }
        let through = match handle {
            Some(number) => self.opener.handle(HandleId { inode, number })?.writer().cloned(),
            // The kernel names no handle for `fchmod` and its like. An unpacker has the new file open.
            None if change.size.is_none() => self
                .maker(cx, id)
                .filter(|maker| maker.descriptor().capabilities().knows_identity()),
            None => None,
        };
        let outcome =
            changes.submit(cx, &Change::Edit(id, FileChange::SetAttr { change, through }));
        self.inodes.ready_for_retry(cx, id, outcome)?;
        let current = self.inodes.peek(id, |_, state| state.views.current);
        match current.filter(|view| *view != inode.view) {
            Some(view) => {
                let what =
                    if change.size.is_some() { Staleness::Bytes } else { Staleness::Attributes };
                self.inodes.notifier.stale_inode(Inode { id, view }, what);
                self.services.names.lookups().attributes(cx, id)
            }
            None => self.answer(cx, id),
        }
    }

    /// The descriptor with which the caller made the file, if that is still open.
    fn maker(&self, cx: &Context, id: NodeId) -> Option<Arc<Writer>> {
        self.inodes.peek(id, |_, state| {
            let own = state.handles().filter(|handle| handle.who.uid() == cx.caller.uid);
            own.filter_map(|handle| handle.writer()).find(|writer| writer.is_maker()).cloned()
        })?
    }

    pub fn end(
        &self,
        asking: Asking,
        result: Result<names::Attributes>,
        reply: impl FnOnce(Result<Shown>),
    ) {
        let Asking { record, inode, purpose, came } = asking;
        let how = if purpose == AskedFor::Change { Told::Surely } else { Told::WhenAsked(came) };
        reply(result.map(|names::Attributes { mut attr, ttl, .. }| {
            let mut state = record.state.lock();
            state.allow_for_mappings(&mut attr);
            // The kernel does not connect what happens to the current view with another.
            if state.views.current != inode.view {
                return Shown { inode, attr, ttl: Duration::ZERO };
            }
            let has_old_pages =
                state.size.owes_pages() || self.inodes.notifier.is_about_to_drop_pages(inode.id);

            state.size.told(attr.size, how, self.inodes.notifier.moment(inode.id));
            if !(has_old_pages && attr.is_file()) {
                return Shown { inode, attr, ttl };
            }
            // A read could outrun the invalidation. Another mtime makes the kernel drop them itself.
            attr.mtime.nanos ^= u32::from(purpose == AskedFor::Read);
            Shown { inode, attr, ttl: Duration::ZERO }
        }));
        self.inodes.settle(&record, |size| size.end_asking(purpose == AskedFor::Change));
        self.inodes.leave(record);
    }
}
