//! What an answer of the origin does to the tree: it is entered, and all that it outdates is dropped.

use super::doubts::{Scope, Verdict};
use super::event::{Event, Loss, Renewal, Staleness};
use super::facts::{Certainty, History, Keeping, OwnerRight};
use super::name::{Link, Name};
use super::node::{Check, Guard, Node, Passage, ROOT, Trust};
use super::policy::outlasts_listings;
use super::tree::Tree;
use crate::call::Who;
use crate::copies::NodeId;
use crate::origin::{Asked, Attr, Listed, Listing, Seen, Stamp};
use crate::table::Tick;
use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::sync::atomic::Ordering::SeqCst;

/// NFS and sshfs give such a name to a file that is removed while open. It goes with the last close.
pub(crate) fn is_fleeting(name: &OsStr) -> bool {
    [".nfs", ".fuse_hidden"]
        .iter()
        .any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()))
}

/// Whether a later answer speaks for the node's name. With several names it may have come by another.
fn is_named_since(node: &Node, asked: Asked) -> bool {
    node.check.at() > asked.at && node.links().nth(1).is_none()
}

impl Tree {
    /// What the change feed makes of an answer about a name in `folder`, or about the folder itself.
    fn judge(
        &mut self,
        folder: NodeId,
        name: Option<&OsStr>,
        answer: (Scope, Option<&Attr>),
        asked: Asked,
    ) -> Trust {
        if self.doubts.last_beat().is_none() {
            return Trust::Timed;
        }
        let (now, above) = (self.runtime.now(), self.path(folder).ok());
        let path = || above.map(|above| above.iter().chain(name).collect());
        let Verdict(trust, again) = self.doubts.judge(path, answer, asked, now);
        let repeats = matches!(self.events.last(), Some(Event::Renew { folder: last, .. }) if *last == folder);
        if let Some(due) = again.filter(|_| !repeats) {
            let (what, who, delay) = (Renewal::ForFeed, Who::Owner, due.since(now));
            self.events.push(Event::Renew { folder, what, who, delay });
        }
        trust
    }

    /// Notes that bytes were read at `asked`. If a change could still have left the timestamps as
    /// they are, they are in doubt. A version that has lasted since it was first seen is safe whatever
    /// the server's clock says.
    pub fn note_read(&mut self, id: NodeId, asked: Asked) {
        let (wall, policy) =
            (Stamp::from(self.runtime.wall() - self.runtime.now().since(asked.at)), self.policy);
        self.update(id, |node| {
            let step = node.attr.clock_step();
            if !policy.is_recent(&node.attr, wall) {
                return;
            }
            // The metadata store does not say since when a version has been known.
            if node.changed == Tick::ZERO {
                node.changed = asked.at;
            }
            match wall.since(node.attr.mtime) {
                _ if asked.at.since(node.changed) >= step => {}
                age if age >= step && node.attr.is_file() => {
                    node.certainty = node.certainty.max(Certainty::Young)
                }
                age if age >= step => {}
                _ => node.doubt(),
            }
        });
    }

    /// Enters new attributes of a known node.
    pub fn observe(&mut self, id: NodeId, seen: &Seen) {
        let is_news = |node: &&Node| !node.is_changing() && seen.asked.at >= node.check.at();
        let Some(node) = self.nodes.get(id).filter(is_news) else { return };
        if !node.check.is_answered() {
            self.take_attr(id, seen);
            return self.tell_kernel(id, Staleness::Attributes);
        }
        let (old, new) = (node.attr, seen.attr);
        // The folder's times have moved by our own doing, and its names are up to date already.
        let own_edit = self.edited_since(id, node.check.at());
        let visible = (old.size, old.mtime) != (new.size, new.mtime);
        let modes_differ = (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid);
        let differs = old.version() != new.version();
        // Losing its last name moves a file's ctime, and its readers may have nothing but the copy.
        let is_rewritten = visible || differs && new.nlink > 0;
        let outdated = !old.is_folder() && (is_rewritten || node.certainty == Certainty::Doubtful);
        // A closed file's pages are dropped at its next open.
        let pages_in_use = self.is_open(node) || !old.is_file();

        if modes_differ || old.ctime != new.ctime && !own_edit {
            self.update(id, |node| node.owner_right = OwnerRight::Unknown);
            self.update_folder(id, |folder| folder.guard = Guard::Unknown);
        }
        if old.is_folder() && differs && !own_edit {
            self.expire_listing(id);
        }
        if old.is_folder() && modes_differ {
            self.distrust_under(id);
        }
        if outdated {
            self.drop_content(id);
        }
        if outdated && visible {
            self.update(id, |node| {
                node.history = History::Changed;
                node.live().iter().for_each(|live| live.published.rewritten.store(true, SeqCst));
            });
        }
        self.take_attr(id, seen);
        if outdated && visible {
            self.parent(id).into_iter().for_each(|folder| self.spread_turn(folder));
        }
        if outdated && pages_in_use {
            self.tell_kernel(id, if visible { Staleness::VisibleBytes } else { Staleness::Bytes });
        } else if (differs || modes_differ) && !own_edit {
            self.tell_kernel(id, Staleness::Attributes);
        }
    }

    /// Enters attributes that follow from a change through the mount, so the copy stays.
    pub fn adopt(&mut self, id: NodeId, seen: &Seen) {
        let Ok(node) = self.node_mut(id) else { return };
        let (old, new) = (node.attr, seen.attr);
        let same_owners = (old.uid, old.gid) == (new.uid, new.gid);
        let readers = if same_owners { 0o400 } else { 0o444 };
        if !(same_owners && old.mode == new.mode || new.mode & readers == readers) {
            node.owner_right = OwnerRight::Unknown;
        }
        (node.changed, node.certainty) = (seen.asked.at, node.certainty.max(Certainty::Carried));
        self.take_attr(id, seen);
        self.save(id);
        self.distrust_same_file(id);
    }

    fn take_attr(&mut self, id: NodeId, seen: &Seen) {
        let answer = (Scope::Itself, Some(&seen.attr));
        let trust = match self.nodes.get(id).and_then(Node::link).cloned() {
            Some(link) => self.judge(link.parent, Some(&link.name), answer, seen.asked),
            None if id == ROOT => self.judge(ROOT, None, answer, seen.asked),
            None => Trust::Timed,
        };
        self.note_trusted(id);
        self.nodes.set_identity(id, seen.attr.identity);
        let Some(node) = self.nodes.get_mut(id) else { return };
        let news = Attr { atime: seen.attr.atime, ..node.attr } != seen.attr
            || matches!(node.check.trust, Trust::Unknown | Trust::Expired);
        let trust = if seen.asked.at < node.changed { Trust::Expired } else { trust };
        node.check = Check { at: seen.asked.at, trust };
        if node.attr.version() != seen.attr.version() {
            node.changed = node.changed.max(seen.asked.at);
            node.forget_early_end();
        }
        (node.attr, node.device) = (seen.attr, seen.device);
        if news {
            self.save(id);
        }
    }

    /// The cached bytes are no longer the file's, or no longer wanted.
    pub fn drop_content(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get_mut(id) else { return };
        if let Some(copy) = node.outdate() {
            self.events.extend([Event::RemoveCopy(id, copy), Event::Invalidated(id)]);
        }
        self.refill_if_pinned(id);
        self.save(id);
    }

    pub fn refill_if_pinned(&mut self, id: NodeId) {
        if self.has(id, |node| node.is_pinned() && node.attr.is_file()) {
            self.events.push(Event::Refill(id));
        }
    }

    pub fn pin(&mut self, id: NodeId) {
        self.update(id, |node| node.keeping = Keeping::Pinned);
        self.refill_if_pinned(id);
        self.save(id);
    }

    /// Enters what a name leads to. Gives its node and how long that holds.
    pub fn install(&mut self, parent: NodeId, name: &OsStr, seen: &Seen) -> (NodeId, Tick) {
        let linked = self.node_of_other_name(seen);
        // Names of one file that were seen apart join its oldest node, unless they are in use.
        let stays = |node: &&Node| {
            node.is(&seen.attr) && (node.is_in_use() || linked.is_none_or(|other| other >= node.id))
        };
        let id = match self.child_node(parent, name).filter(stays) {
            Some(node) => node.id,
            None => {
                let id = linked.unwrap_or_else(|| self.create(seen.attr));
                self.replace(parent, name, id, seen.asked.at);
                id
            }
        };
        self.observe(id, seen);
        let trust = if self.has(id, |node| node.is_changing() || node.check.trust != Trust::Expired)
        {
            self.judge(parent, Some(name), (Scope::Itself, Some(&seen.attr)), seen.asked)
        } else {
            Trust::Expired
        };
        (id, self.remember(parent, name, Check { at: seen.asked.at, trust }))
    }

    /// The node that another name of the same file leads to.
    fn node_of_other_name(&self, seen: &Seen) -> Option<NodeId> {
        if !seen.attr.identity.is_known() {
            return None;
        }
        let same = self.nodes.with_number(seen.attr.identity.number).filter(|node| {
            node.device == seen.device
                && node.attr.same_file(&seen.attr)
                && (node.is_written() && node.attr.nlink > 0
                    || seen.attr.nlink > 1
                        && (node.is_changing() || node.attr.ctime == seen.attr.ctime))
        });
        same.map(|node| node.id).min()
    }

    /// Whether this is a new name of a hard-linked file, and no node is known to be that file's.
    pub fn is_unmatched_link(&self, parent: NodeId, name: &OsStr, seen: &Seen) -> bool {
        !self.child_node(parent, name).is_some_and(|node| node.is(&seen.attr))
            && self.node_of_other_name(seen).is_none()
    }

    /// A change through the mount also changes any node that holds other names of the file, perhaps
    /// within one tick of the origin's clock.
    pub fn distrust_same_file(&mut self, id: NodeId) {
        let Some(attr) = self.nodes.get(id).map(|node| node.attr) else { return };
        let same =
            self.nodes.with_number(attr.identity.number).filter(|node| node.attr.same_file(&attr));
        let others = same.map(|node| node.id);
        for other in others.filter(|other| *other != id).collect::<Vec<_>>() {
            self.update(other, Node::doubt);
            self.distrust(other);
        }
    }

    /// Binds a name that was made or replaced on the origin.
    fn replace(&mut self, parent: NodeId, name: &OsStr, id: NodeId, at: Tick) {
        let pinned = self.child_node(parent, name).is_some_and(Node::is_pinned)
            || self.has(parent, Node::is_pinned);
        self.about_to_lose(parent, name);
        self.bind(parent, name, id);
        self.set_shown(parent, name, !self.may_hide(parent, name));
        self.update(id, |node| node.changed = node.changed.max(at));
        if pinned {
            self.pin(id);
        }
    }

    fn may_hide(&self, parent: NodeId, name: &OsStr) -> bool {
        self.has(parent, |folder| outlasts_listings(&folder.attr, name))
    }

    /// For a name that has been found not to lead to its node any more.
    fn about_to_lose(&mut self, parent: NodeId, name: &OsStr) {
        let Some(node) = self.child_node(parent, name) else { return };
        let (id, has_others) = (node.id, node.attr.nlink > 1 && !node.attr.is_folder());
        if self.kernel_may_have(node) {
            let loss =
                if node.links().nth(1).is_some() { Loss::Misleads(id) } else { Loss::Certain };
            self.events.push(Event::StaleName { link: Link::new(parent, name), loss });
        }
        self.update(id, |node| node.live_mut().into_iter().for_each(|live| live.displaced.0 += 1));
        if has_others {
            self.expire(id);
            self.tell_kernel(id, Staleness::Attributes);
        }
        self.spread_turn(parent);
    }

    /// Enters that a name does not exist. Gives how long that holds.
    pub fn install_missing(&mut self, parent: NodeId, name: &OsStr, asked: Asked) -> Tick {
        self.about_to_lose(parent, name);
        self.unbind(parent, name);
        let trust = if self.has(parent, |node| node.changed <= asked.at) {
            self.judge(parent, Some(name), (Scope::Itself, None), asked)
        } else {
            Trust::Expired
        };
        self.remember(parent, name, Check { at: asked.at, trust })
    }

    /// Enters that a name no longer leads to its node, and that what it leads to is not known.
    pub fn part(&mut self, parent: NodeId, name: &OsStr, asked: Asked) {
        self.install_missing(parent, name, asked);
        self.expire_name(parent, name);
    }

    /// The new names among `entries` that may be the true spellings of children which are not `listed`.
    pub fn misspelled<'a>(
        &self,
        id: NodeId,
        entries: &'a [(OsString, Listed)],
        listed: &impl Fn(&OsStr) -> bool,
    ) -> Vec<(&'a OsStr, &'a Attr, Vec<Name>)> {
        let found = entries.iter().filter_map(|(name, entry)| {
            let Listed::Stat(stat) = entry else { return None };
            let mut alike = self.alike(id, name);
            alike.retain(|own| !listed(own));
            (!alike.is_empty()).then_some((name.as_os_str(), &stat.attr, alike))
        });
        found.collect()
    }

    /// Makes an alias the spelling of its child, and the old spelling an alias. False if that must
    /// wait, because a call is going by the old one.
    pub fn respell(&mut self, parent: NodeId, name: &OsStr) -> bool {
        let Some(own) = self.own_spelling(parent, name) else { return true };
        if self
            .child_node(parent, &own)
            .is_some_and(|node| node.leases > 0 || node.passage == Passage::Moving)
        {
            return false;
        }
        let (old, new) = (Link { parent, name: own }, Link::new(parent, name));
        self.rename(&old, &new, false);
        self.update_folder(parent, |folder| {
            folder.aliases.get_or_insert_default().respell(old.name.clone(), new.name)
        });
        self.events.push(Event::StaleName { link: old, loss: Loss::Possible });
        true
    }

    /// The child `own` is about to lose its name by another spelling than the kernel's `kept`.
    pub fn forget_spelling(&mut self, own: &Link, kept: Name) {
        let file = self.child_node(own.parent, &own.name).filter(|node| !node.attr.is_folder());
        let loss = file.map_or(Loss::Possible, |node| Loss::Misleads(node.id));
        self.events.push(Event::StaleName { link: Link { parent: own.parent, name: kept }, loss });
    }

    /// [`Tree::forget_spelling`] for the child's earlier spellings, which the kernel may still have.
    pub fn forget_former_spellings(&mut self, own: &Link) {
        let aliases = self.folder_mut(own.parent).ok().and_then(|folder| folder.aliases.as_mut());
        for name in aliases.map(|aliases| aliases.take_former(&own.name)).unwrap_or_default() {
            self.forget_spelling(own, name);
        }
    }

    /// Enters a part of a listing. A long one comes in parts, so that others get the lock in between.
    pub fn install_listed(&mut self, id: NodeId, entries: &[(OsString, Listed)], asked: Asked) {
        for (name, listed) in entries {
            let known = self.child_node(id, name);
            match listed {
                // Something newer is known, perhaps that the name leads elsewhere by now.
                Listed::Stat(_) if known.is_some_and(|node| is_named_since(node, asked)) => {}
                // Nothing is mounted there for now, which is no news of what will be again.
                Listed::Stat(stat)
                    if stat.attr.awaits_mount() && known.is_some_and(Node::has_been_mounted) => {}
                Listed::Stat(stat) => drop(self.install(id, name, &stat.asked(asked))),
                Listed::Kind(_) if known.is_some() => {}
                Listed::Kind(kind) => {
                    let child = self.create(Attr { mode: *kind, nlink: 1, ..Attr::default() });
                    self.replace(id, name, child, asked.at);
                }
            }
            if self.may_hide(id, name) {
                self.set_shown(id, name, true);
            }
        }
    }

    /// Ends a listing: names that it lacks are gone. With `arrange`, the children get new cookies in its order.
    pub fn finish_listing(&mut self, id: NodeId, listing: &Listing, arrange: bool) {
        let asked = listing.folder.asked;
        let names = || listing.entries.iter().map(|(name, _)| name.as_os_str());
        let present: HashSet<_> = names().collect();
        let Ok(folder) = self.folder(id) else { return };
        let gone = folder.children.iter().filter(|child| {
            child.shown
                && !present.contains(&*child.name)
                && !self.has(child.id, |node| is_named_since(node, asked))
        });
        for name in gone.map(|child| child.name.clone()).collect::<Vec<_>>() {
            if self.may_hide(id, &name) {
                self.set_shown(id, &name, false);
            } else {
                self.install_missing(id, &name, asked);
            }
        }
        let overtaken = !self.has(id, |node| node.changed <= asked.at);
        if id == ROOT || self.has(id, |node| node.is(&listing.folder.attr)) {
            self.observe(id, &listing.folder);
        }
        let trust = if overtaken {
            Trust::Expired
        } else if self.edited_since(id, Tick::ZERO) && names().any(is_fleeting) {
            Trust::Outdated
        } else {
            self.judge(id, None, (Scope::Listing, None), asked)
        };
        // Reading the listing anew also hands the kernel each entry's new lifetime.
        self.update(id, |node| node.generation.advance());
        let Ok(folder) = self.folder_mut(id) else { return };
        if arrange {
            folder.children.arrange(names());
        }
        folder.misses.0 = 0;
        let before = std::mem::replace(&mut folder.listed, Check { at: asked.at, trust });
        if matches!(before.trust, Trust::Unknown | Trust::Expired) {
            self.save(id);
        }
    }

    /// A file that was made without a name. The caller holds it.
    pub fn install_unnamed(&mut self, seen: &Seen) -> NodeId {
        let id = self.create(seen.attr);
        self.take_attr(id, seen);
        id
    }
}
