//! What a turn does to what is known of a folder. `turns.rs` decides when there is one.

use std::time::Duration;

use super::event::Event;
use super::facts::Certainty;
use super::name::{Link, LinkRef};
use super::node::{Node, ROOT, TurnMark};
use super::tree::Tree;
use crate::copies::NodeId;
use crate::table::Tick;

/// No client of an origin keeps an answer longer.
const CLIENT_MEMORY: Duration = Duration::from_secs(61);

impl Tree {
    fn mark(&self, folder: NodeId) -> Option<&TurnMark> {
        self.folder(folder).ok()?.turn.as_deref()
    }

    fn mark_mut(&mut self, folder: NodeId) -> Option<&mut TurnMark> {
        self.folder_mut(folder).ok()?.turn.as_deref_mut()
    }

    /// Whether a turn has put the folder's names in doubt, and the origin's client may not know better yet.
    pub fn is_in_turn(&self, folder: NodeId) -> bool {
        self.mark(folder).is_some_and(|mark| self.runtime.now() < mark.forced_until)
    }

    /// The folders above a node, from the top down, beside which a turn has begun since that time.
    pub fn folders_in_doubt(&self, id: NodeId, since: Tick) -> Vec<(Link, NodeId)> {
        let folders = self.lineage(id).unwrap_or_default().into_iter().skip(1).rev();
        let links = folders.filter_map(|(id, _)| Some((self.nodes.get(id)?.link()?.clone(), id)));
        links
            .filter(|(link, _)| self.mark(link.parent).is_some_and(|it| it.began >= since))
            .collect()
    }

    pub fn has_had_turn(&self, folder: NodeId) -> bool {
        self.mark(folder).is_some_and(|mark| mark.forced_until != Tick::ZERO)
    }

    pub fn maker_in(&self, folder: NodeId) -> Option<u32> {
        self.mark(folder)?.maker
    }

    pub fn forget_maker(&mut self, folder: NodeId) {
        self.mark_mut(folder).into_iter().for_each(|mark| mark.maker = None);
    }

    pub fn has_news_for_the_kernel(&self) -> bool {
        self.events.iter().any(|event| matches!(event, Event::StaleName { .. }))
    }

    /// Puts the folder's listing in doubt, and all its children but `spared`.
    pub fn begin_turn(&mut self, id: NodeId, spared: Option<NodeId>) {
        let now = self.runtime.now();
        let Ok(folder) = self.folder_mut(id) else { return };
        let mark = TurnMark {
            began: now,
            forced_until: now + CLIENT_MEMORY,
            trusted: Some(spared.into_iter().collect()),
            ..TurnMark::default()
        };
        let before = folder.turn.replace(Box::new(mark));
        let due = before.and_then(|before| Some([before.trusted?, before.unpacked].concat()));
        let due = due.unwrap_or_else(|| self.child_ids(id));
        due.into_iter()
            .filter(|child| Some(*child) != spared)
            .for_each(|it| self.doubt_for_turn(it));
        self.expire_listing(id);
        // An answer that is on its way is from before.
        self.update(id, |node| node.changed = node.changed.max(now));
    }

    /// [`Tree::begin_turn`], unless there has been one since that time.
    pub fn join_turn(&mut self, id: NodeId, since: Tick) {
        if self.mark(id).is_none_or(|mark| mark.began < since) {
            self.begin_turn(id, None);
        }
    }

    fn doubt_for_turn(&mut self, id: NodeId) {
        let (now, policy) = (self.now(), self.policy);
        let Some(node) = self.nodes.get(id) else { return };
        // A change through the mount can end the attributes, and leave the name.
        let is_trusted = self.attr_expiry(node, now) > now.tick
            || node.links().any(|link| self.lookups.get(link, now.tick).is_some());
        let could_repeat = now.tick.since(node.changed) < node.attr.clock_step();
        let certainty = match node.certainty {
            Certainty::Young if could_repeat => Certainty::Doubtful,
            // It is likely to be what the turns are taken at, and only an open gets past the client's cache.
            known if policy.renews_at_open && policy.is_recent(&node.attr, now.wall) => {
                known.max(Certainty::Young)
            }
            known => known,
        };
        if node.attr.is_file() && node.copy.is_some() {
            self.update(id, |node| node.certainty = certainty);
        }
        if is_trusted {
            self.distrust(id);
        }
    }

    pub fn made_exclusively(
        &mut self,
        folder: NodeId,
        made: NodeId,
        thread: u32,
        is_unpacking: bool,
    ) {
        let now = self.runtime.now();
        let trusted = self.mark_mut(folder).filter(|_| is_unpacking).and_then(|mark| {
            let mut trusted = mark.trusted.replace(Vec::new())?;
            trusted.retain(|id| *id != made);
            if !trusted.is_empty() {
                (mark.forced_until, mark.has_spread) = (now + CLIENT_MEMORY, false);
            }
            Some(trusted)
        });
        match trusted {
            Some(trusted) => trusted.into_iter().for_each(|id| self.doubt_for_turn(id)),
            None => {
                self.begin_turn(folder, Some(made));
                self.withdraw_denials();
            }
        }
        if let Some(mark) = self.mark_mut(folder) {
            (mark.maker, mark.trusted) = (Some(thread), Some(Vec::new()));
            mark.unpacked.push(made);
        }
        let mark = TurnMark {
            began: now,
            trusted: Some(Vec::new()),
            maker: Some(thread),
            ..TurnMark::default()
        };
        self.update_folder(made, |new| new.turn = Some(Box::new(mark)));
    }

    /// To be called before the node takes an answer.
    pub fn note_trusted(&mut self, id: NodeId) {
        let now = self.now();
        let Some(node) = self.nodes.get(id).filter(|it| self.attr_expiry(it, now) <= now.tick)
        else {
            return;
        };
        let marked = node.links().map(|link| link.parent).filter(|it| self.mark(*it).is_some());
        marked.collect::<Vec<_>>().into_iter().for_each(|folder| self.add_trusted(folder, id));
    }

    pub fn add_trusted(&mut self, folder: NodeId, child: NodeId) {
        self.update_folder(folder, |folder| {
            let Some(mark) = &mut folder.turn else { return };
            // A longer list would save nothing.
            mark.trusted.take_if(|trusted| trusted.len() > 2 * folder.children.len() + 8);
            mark.trusted.iter_mut().for_each(|trusted| trusted.push(child));
        });
    }

    /// A file in `folder` has been found changed elsewhere. In a turn, more is likely to have been: git
    /// locks `.git/index`, and then trusts what `stat` says of the work tree.
    pub fn spread_turn(&mut self, folder: NodeId) {
        if self.has_had_turn(folder) {
            self.others_turn = self.runtime.now();
        }
        if !self.is_in_turn(folder)
            || self
                .mark_mut(folder)
                .is_none_or(|mark| std::mem::replace(&mut mark.has_spread, true))
        {
            return;
        }
        let mut folders = vec![self.parent(folder).unwrap_or(ROOT)];
        while let Some(id) = folders.pop() {
            let children = self.child_ids(id).into_iter();
            folders.extend(children.filter(|child| self.has(*child, |node| node.attr.is_folder())));
            if id != folder {
                self.begin_turn(id, Some(folder));
                self.mark_mut(id).into_iter().for_each(|mark| mark.has_spread = true);
            }
        }
        self.withdraw_denials();
    }

    /// If a turn has left this name to be checked, and its folder has not been listed since: how many have been.
    pub fn checks_without_listing(&mut self, link: LinkRef<'_>) -> Option<u32> {
        let mark = self.mark(link.0).filter(|_| self.is_in_turn(link.0))?;
        let checks = (self.folder(link.0).ok()?.listed.at() < mark.began).then_some(mark.checks)?;
        let is_folder = self.child_node(link.0, link.1).and_then(Node::folder).is_some();
        (!is_folder && self.find(link, false, false, self.now()).is_none()).then_some(checks)
    }

    pub fn count_check(&mut self, folder: NodeId) {
        self.mark_mut(folder).into_iter().for_each(|mark| mark.checks += 1);
    }
}
