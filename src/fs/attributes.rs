//! A known node's attributes and link target, checked with the origin once they have expired.

use super::lookup::{Attributes, Lookup, attributes};
use super::{Fs, Inode};
use crate::error::{Error, Result, STALE};
use crate::meta::{Claim, Link, Name, ROOT, Tree, Trust, Use};
use crate::origin::{Context, Freshness, Reach, Seen, Who};
use crate::store::NodeId;
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

impl Fs {
    pub fn getattr(&self, cx: &Context, inode: Inode) -> Result<Attributes> {
        let id: NodeId = inode.id;
        let tell = |tree: &mut Tree| {
            tree.node_mut(id)?.size_untold = false;
            attributes(tree, id, cx.stale_ok, Tick::now())
        };
        let (mut answer, renew_in) = if self.is_current(cx, id, true)? {
            self.meta.with(tell)?
        } else {
            cx.need(Reach::Origin)?;
            self.meta.with(|tree| {
                tree.node_mut(id).map(|node| node.asked = node.asked.wrapping_add(1))
            })?;
            let checked: Result<()> =
                self.settle_writes(cx, id).and_then(|()| self.revalidate(cx, id));
            self.meta.with(|tree| {
                tree.node_mut(id).map(|node| node.asked = node.asked.wrapping_sub(1))?;
                checked.and_then(|()| tell(tree))
            })?
        };
        self.renew(cx, id, renew_in);
        if answer.inode != inode {
            // The kernel does not connect what happens to the current view with this one.
            answer.ttl = Duration::ZERO;
        }
        Ok(answer)
    }

    /// With `exact`, writes in progress count as a reason to ask: they have moved the file's times.
    fn is_current(&self, cx: &Context, id: NodeId, exact: bool) -> Result<bool> {
        let now: Tick = Tick::now();
        self.meta.with(|tree| {
            let node = tree.node(id)?;
            Ok(match () {
                () if cx.stale_ok => node.check.trust != Trust::Unknown || id == ROOT,
                () if node.changing || tree.queued_ends.contains_key(&id) => !exact,
                () => tree.attr_expiry(node, now) > now,
            })
        })
    }

    /// Makes sure that the node's attributes have not expired.
    pub(super) fn revalidate(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.is_current(cx, id, false)? {
            Ok(())
        } else {
            self.check_node(cx, id, self.freshness())
        }
    }

    /// Asks the origin about a node, by each of its names until one still leads to it.
    pub(super) fn check_node(&self, cx: &Context, id: NodeId, freshness: Freshness) -> Result<()> {
        cx.need(Reach::Origin)?;
        if id == ROOT {
            let seen: Seen =
                self.origin.stat(&cx.as_user(&Who::Owner), Path::new(""), freshness)?;
            self.meta.with(|tree| tree.observe(ROOT, &seen));
            return Ok(());
        }
        let mut tried: Option<Link> = None;
        while let Some(link) = self
            .meta
            .with(|tree| tree.node(id).map(|node| node.link().cloned()))?
            .filter(|link| tried.as_ref() != Some(link))
        {
            let found: Result<Lookup> =
                match self.check_name(cx, link.parent, &link.name, freshness) {
                    // Whoever holds a file may see its attributes, even with no way back along its path.
                    Err(Error::Os(Errno::EACCES)) => self.check_name(
                        &cx.as_user(&Who::Owner),
                        link.parent,
                        &link.name,
                        freshness,
                    ),
                    found => found,
                };
            match found {
                Ok(Lookup::Found(entry)) if entry.held.id == id => return Ok(()),
                Ok(_) | Err(STALE) => tried = Some(link),
                Err(Error::Os(Errno::EACCES)) if self.existing_file(id).is_some() => break,
                Err(error) => return Err(error),
            }
        }
        self.check_unnamed(cx, id, freshness)
    }

    /// An open file outlives its names.
    fn check_unnamed(&self, cx: &Context, id: NodeId, freshness: Freshness) -> Result<()> {
        let (open, removed_here) = self.meta.with(|tree| {
            tree.node(id).map(|node| (node.used != Use::Closed, node.attr.nlink == 0))
        })?;
        if !open && !removed_here {
            return Err(STALE);
        }
        match self
            .existing_file(id)
            .and_then(|file| file.on_origin())
            .map(|file| file.stat(cx, freshness))
        {
            // sshfs answers by name even here, which may be about the file's successor.
            Some(Ok(seen)) if seen.attr.inode != 0 => {
                self.meta.with(|tree| tree.observe(id, &seen))
            }
            Some(Err(Error::Offline)) => return Err(Error::Offline),
            _ => {}
        }
        Ok(())
    }

    pub fn read_link(&self, cx: &Context, id: NodeId) -> Result<Name> {
        self.revalidate(cx, id)?;
        if let Some(target) =
            self.meta.with(|tree| tree.node(id).map(|node| node.target().cloned()))?
        {
            return Ok(target);
        }
        let lease = self.meta.lease(cx, &[Claim::Node(id)])?;
        let asked = self.origin.asking(Freshness::Any);
        let read: Result<OsString> = self.origin.read_link(cx, lease.path(0));
        let target: Name = self
            .unless_moved(
                id,
                read.map_err(|error| {
                    if matches!(error, Error::Os(Errno::ENOENT | Errno::EINVAL)) {
                        STALE
                    } else {
                        error
                    }
                }),
            )?
            .into();
        self.meta.with(|tree| {
            let node = tree.node_mut(id)?;
            node.racy |= node.version_could_repeat(asked);
            node.set_target(target.clone());
            tree.save(id);
            Ok(target)
        })
    }
}
