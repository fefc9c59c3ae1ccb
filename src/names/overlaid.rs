//! What pending changes do to what is known, when they arrive, meet a conflict, or outlast a mount.

use super::edits::Edits;
use super::event::{Event, Loss, Staleness};
use super::facts::Certainty;
use super::name::Link;
use super::node::{Numbering, ROOT};
use super::watch::Watch;
use crate::copies::NodeId;
use crate::origin::{Asked, Seen, Stamp};
use std::time::Duration;

impl Edits {
    /// A file that was made here keeps the inode number that it has been shown with.
    pub fn keep_number(&self, watch: &Watch) {
        self.with(|tree| {
            tree.update(watch.id(), |node| {
                if node.attr.identity.number == 0 {
                    node.numbering = Numbering::Own;
                }
            });
        });
    }

    /// A file goes on showing the ctime that it had here, for as long as the origin has `real`.
    pub fn keep_ctime(&self, watch: &Watch, real: Stamp, shown: Stamp) {
        if real != shown {
            self.with(|tree| tree.ctimes.keep(watch.id(), real, shown));
        }
    }

    /// The node has just been given the version that the origin has made of its changes. With `is_sure`
    /// that version vouches for the copy, and with `is_recent` a file needs no new check.
    pub fn arrived(&self, watch: &Watch, is_sure: bool, is_recent: bool) {
        self.with(|tree| {
            let (id, now) = (watch.id(), tree.runtime.now());
            if is_sure {
                tree.update(id, |node| node.certainty = Certainty::Sure);
            }
            // The sender has moved a folder's times, and its names are up to date already.
            tree.update_folder(id, |folder| folder.edited = now);
            if !is_recent || tree.folder(id).is_ok() {
                tree.expire(id);
            }
            tree.tell_kernel(id, Staleness::Attributes);
        });
    }

    /// The name may lead to anything on the origin.
    pub fn reconsider(&self, link: &Link) {
        self.with(|tree| {
            tree.part(
                link.parent,
                &link.name,
                Asked { at: tree.runtime.now(), lag: Duration::ZERO },
            )
        });
    }

    /// The origin does not have the node under this name. It may have it under `other`.
    pub fn part_from(&self, link: &Link, id: NodeId, other: Option<&Link>) {
        let has_name = self.with(|tree| {
            let has_name = tree.child(link.parent, &link.name) == Some(id);
            if let Some(other) = other.filter(|_| has_name) {
                tree.events.push(Event::StaleName { link: link.clone(), loss: Loss::Misleads(id) });
                tree.events.push(Event::StaleName { link: other.clone(), loss: Loss::Possible });
                tree.rename(link, other, false);
            }
            has_name
        });
        if has_name {
            self.reconsider(link);
        }
    }

    pub fn forget_bytes_at(&self, link: &Link) {
        self.with(|tree| {
            let file = tree.child_node(link.parent, &link.name).filter(|it| !it.attr.is_folder());
            file.map(|node| node.id).into_iter().for_each(|id| tree.drop_content(id));
        });
    }

    /// For a mount that knows nothing but what the log has.
    pub fn restore_top(&self, seen: &Seen) {
        self.with(|tree| {
            if !tree.has(ROOT, |root| root.check.is_answered()) {
                tree.observe(ROOT, seen);
                tree.expire(ROOT);
            }
        });
    }

    /// The log has all that is in this folder, and that has been entered.
    pub fn restore_listing(&self, id: NodeId) {
        self.with(|tree| {
            tree.update(id, |node| {
                let check = node.check;
                node.folder_mut().into_iter().for_each(|folder| folder.listed = check);
            })
        });
    }

    /// Enters what the log says of a name, and gives its node. `known` is the node of its other names.
    /// With `is_lost` no cached bytes can be trusted. With `is_new` the origin lacks it.
    pub fn restore(
        &self,
        link: &Link,
        seen: Option<&Seen>,
        known: Option<NodeId>,
        (is_lost, is_new): (bool, bool),
    ) -> Option<NodeId> {
        self.with(|tree| {
            let (parent, name) = (link.parent, &*link.name);
            if is_lost || seen.is_none() {
                tree.unbind(parent, name);
            }
            known
                .filter(|id| tree.node(*id).is_ok())
                .into_iter()
                .for_each(|id| tree.bind(parent, name, id));
            let (id, _) = tree.install(parent, name, seen?);

            if !is_new {
                tree.expire(id);
            }
            Some(id)
        })
    }
}
