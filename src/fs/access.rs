//! Remembers whom the origin has let do what, so that a hit needs no question and gives nobody more.

use super::Fs;
use crate::error::Result;
use crate::origin::{Context, Rights, Who, check_access};
use crate::store::NodeId;
use crate::table::{Counters, Table, Tick};
use nix::errno::Errno;
use parking_lot::Mutex;

/// Only permissions are kept, never refusals. Each holds until the file's rights change.
pub(super) struct Verdicts(Mutex<Table<(NodeId, Who, i32), Rights>>);

/// The key that all of a node's entries depend on.
fn all_of(id: NodeId) -> (NodeId, Who, i32) {
    (id, Who::Owner, libc::F_OK)
}

impl Verdicts {
    pub fn new(capacity: usize) -> Verdicts {
        Verdicts(Mutex::new(Table::new(capacity)))
    }

    pub fn forget(&self, id: NodeId) {
        self.0.lock().invalidate(&all_of(id));
    }

    pub fn counters(&self) -> Counters {
        self.0.lock().counters()
    }
}

impl Fs {
    /// Whether the caller is known to be allowed `mask`. False means that the origin must be asked.
    pub(super) fn is_allowed(&self, cx: &Context, id: NodeId, mask: i32) -> Result<bool> {
        let (attr, owner_reads) =
            self.meta.with(|tree| tree.node(id).map(|node| (node.attr, node.owner_reads)))?;
        let who: &Who = cx.who();
        // The owner's right to read is kept with the node, so that it outlasts the mount.
        let implied: i32 = libc::R_OK | if attr.mode & 0o111 == 0o111 { libc::X_OK } else { 0 };
        if mask == libc::F_OK || *who == Who::Owner && owner_reads && mask & !implied == 0 {
            return Ok(true);
        }
        if self.verdicts.0.lock().get(&(id, who.clone(), mask), Tick::now()) == Some(&attr.rights())
        {
            return Ok(true);
        }
        // In an outage the owner, who could read the cache folder anyway, goes by the mode.
        let by_mode: bool =
            [6, 3, 0].iter().any(|shift| (attr.mode >> shift) as i32 & mask == mask);
        match who {
            _ if !cx.stale_ok => Ok(false),
            Who::Owner if by_mode || who.uid() == 0 && mask & libc::X_OK == 0 => Ok(true),
            _ => Err(Errno::EACCES.into()),
        }
    }

    pub(super) fn may_read(&self, cx: &Context, id: NodeId) -> Result<bool> {
        self.is_allowed(cx, id, libc::R_OK)
    }

    /// The origin has just let the caller read.
    pub(super) fn grant_read(&self, cx: &Context, id: NodeId) {
        let who: &Who = cx.who();
        let rights: Result<Rights> = self.meta.with(|tree| {
            let node = tree.node_mut(id)?;
            let rights: Rights = node.attr.rights();
            if *who == Who::Owner && !std::mem::replace(&mut node.owner_reads, true) {
                tree.save(id);
            }
            Ok(rights)
        });
        if let (Ok(rights), Who::Other(_)) = (rights, who) {
            self.grant(who, id, libc::R_OK, rights);
        }
    }

    fn grant(&self, who: &Who, id: NodeId, mask: i32, rights: Rights) {
        self.verdicts.0.lock().insert_depending(
            (id, who.clone(), mask),
            rights,
            Tick::NEVER,
            Tick::now(),
            &[all_of(id)],
        );
    }

    pub fn access(&self, cx: &Context, id: NodeId, mask: i32) -> Result<()> {
        self.revalidate(cx, id)?;
        if self.is_allowed(cx, id, mask)? {
            return Ok(());
        }
        let rights: Rights = self.meta.with(|tree| tree.node(id).map(|node| node.attr.rights()))?;
        self.with_subject(cx, id, |subject| {
            self.origin.on(cx, subject, |file| check_access(file, mask))
        })?;
        self.grant(cx.who(), id, mask, rights);
        Ok(())
    }
}
