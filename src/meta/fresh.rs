//! How long an answer lasts, in the daemon and in the kernel.

use super::node::{Check, Link, Name, Node, Trust};
use super::tree::{Effect, KernelSize, LinkRef, Tree};
use crate::config::{LookupCache, Options, Timeouts};
use crate::origin::{Attr, Stamp};
use crate::store::NodeId;
use crate::table::{Counters, Tick};
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::time::Duration;

/// Twice the period of the check that backs up a change feed.
const VOUCHED_LIFETIME: Duration = Duration::from_secs(2 * 3600);
const OUTDATED_LIFETIME: Duration = Duration::from_millis(500);
/// The kernel's negative entries can be invalidated only by name, so only the latest are remembered.
const KERNEL_DENIAL: Duration = Duration::from_secs(1);
const KERNEL_FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// Shorter lifetimes are not worth renewing ahead of time.
const RENEWABLE: Duration = Duration::from_secs(2);
const NAME_MAX: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Policy {
    files: Timeouts,
    folders: Timeouts,
    lookups: LookupCache,
    renew: bool,
    /// Whether a name that a listing lacks does not exist.
    exact_names: bool,
}

impl Policy {
    pub fn new(options: &Options, exact_names: bool) -> Policy {
        Policy {
            files: options.file_timeouts,
            folders: options.folder_timeouts,
            lookups: options.lookupcache,
            renew: options.prefetch,
            exact_names,
        }
    }
}

/// What a name is known to lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Known {
    Found(NodeId),
    Missing,
}

/// What is left of an answer's lifetime.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Remaining {
    /// How long the kernel may keep it.
    pub kernel: Duration,
    /// If it is nearly over: how soon to ask the origin again, so that nobody has to wait for that.
    pub renew_in: Option<Duration>,
}

/// Snapshot folders of NetApp, ZFS and Ceph can be entered but are not listed.
pub(super) fn may_be_unlisted(name: &OsStr) -> bool {
    [".snapshot", ".snapshots", ".zfs", ".snap"].iter().any(|hidden| name == *hidden)
}

impl Tree {
    pub fn set_policy(&mut self, policy: Policy) {
        let before: Policy = std::mem::replace(&mut self.policy, policy);
        if (before.files, before.folders, before.lookups)
            != (policy.files, policy.folders, policy.lookups)
        {
            self.distrust_all();
        }
    }

    pub fn lookup_counters(&self) -> Counters {
        self.lookups.counters()
    }

    /// A tenth of the age that the file had at `at`, within the bounds.
    pub(super) fn timeout(&self, attr: &Attr, at: Tick, now: Tick) -> Duration {
        let bounds: Timeouts =
            if attr.is_folder() { self.policy.folders } else { self.policy.files };
        (Stamp::now().since(attr.mtime).saturating_sub(now.since(at)) / 10)
            .min(bounds.max)
            .max(bounds.min)
    }

    pub(super) fn expiry(&self, check: Check, attr: &Attr, now: Tick) -> Tick {
        let timeout: Duration = self.timeout(attr, check.at(), now);
        match check.trust {
            _ if check.at() < self.floor => Tick::ZERO,
            Trust::Unknown | Trust::Expired => Tick::ZERO,
            Trust::Stored if timeout == Duration::MAX => Tick::NEVER,
            Trust::Stored => Tick::ZERO,
            Trust::Timed => check.at() + timeout,
            Trust::Vouched if timeout.is_zero() => Tick::ZERO,
            Trust::Vouched => check.at() + timeout.max(VOUCHED_LIFETIME),
            Trust::Outdated => check.at() + timeout.min(OUTDATED_LIFETIME),
        }
    }

    pub fn attr_expiry(&self, node: &Node, now: Tick) -> Tick {
        self.expiry(node.check, &node.attr, now)
    }

    pub fn listing_expiry(&self, node: &Node, now: Tick) -> Tick {
        node.folder().map_or(Tick::ZERO, |folder| self.expiry(folder.listed, &node.attr, now))
    }

    /// The kernel's share ends a quarter early, so that the daemon sees which entries are in use.
    /// Under a feed it runs from the last heartbeat, so that it is right even if the feed has died.
    pub fn remaining(&self, expiry: Tick, attr: &Attr, now: Tick) -> Remaining {
        let (left, timeout) = (expiry.since(now), self.timeout(attr, now, now));
        let mut remaining: Remaining = Remaining { kernel: left, renew_in: None };
        if self.policy.renew
            && (RENEWABLE..KERNEL_FOREVER).contains(&timeout)
            && left > OUTDATED_LIFETIME
        {
            match left.checked_sub(timeout / 4).filter(|early| !early.is_zero()) {
                Some(early) => remaining.kernel = early,
                None => remaining.renew_in = Some(left.saturating_sub(timeout / 8)),
            }
        }
        if let Some(beat) = self.feed.last_beat() {
            remaining.kernel = remaining.kernel.min((beat + timeout).since(now));
        }
        remaining.kernel = remaining.kernel.min(KERNEL_FOREVER);
        remaining
    }

    /// What `name` leads to and until when, if that is known. A miss counts only once the store has
    /// been asked too, which `loaded` says.
    pub fn find(
        &mut self,
        parent: NodeId,
        name: &OsStr,
        loaded: bool,
        stale_ok: bool,
        now: Tick,
    ) -> Option<(Known, Tick)> {
        if let Some((id, expiry)) = self.lookups.get_with_expiry(&LinkRef(parent, name), now) {
            return Some((id.map_or(Known::Missing, |id| Known::Found(NodeId(id.get()))), expiry));
        }
        let node: &Node = self.nodes.get(parent)?;
        let (folder, listed) = (node.folder()?, self.listing_expiry(node, now));
        let (known, expiry, cacheable) = match folder.children.get(name) {
            Some(child) => {
                let child: &Node =
                    self.nodes.get(child.id).filter(|child| child.check.trust != Trust::Unknown)?;
                let own: Tick = self.attr_expiry(child, now);
                (
                    Known::Found(child.id),
                    if own == Tick::NEVER { own } else { own.min(listed) },
                    self.policy.lookups != LookupCache::None,
                )
            }
            None if !(loaded || folder.loaded) || folder.listed.trust == Trust::Unknown => {
                return None;
            }
            None if name.len() > NAME_MAX || may_be_unlisted(name) || !self.policy.exact_names => {
                return None;
            }
            None => (Known::Missing, listed, self.policy.lookups == LookupCache::All),
        };
        if cacheable && expiry > now {
            Some((known, expiry))
        } else {
            stale_ok.then_some((known, Tick::ZERO))
        }
    }

    /// Whether one listing is likely to cost less than going on name by name, after `wanted` names.
    pub fn worth_listing(&self, id: NodeId, wanted: u32, entries_per_name: u64) -> bool {
        const BYTES_PER_ENTRY: u64 = 32;
        let entries = |node: &Node| {
            (node.attr.size / BYTES_PER_ENTRY)
                .max(node.folder().map_or(0, |folder| folder.children.len() as u64))
        };
        let lasts = |node: &Node| {
            !self.timeout(&node.attr, Tick::ZERO, Tick::ZERO).is_zero()
                && !self.policy.files.max.is_zero()
        };
        self.policy.lookups != LookupCache::None
            && self.nodes.get(id).is_some_and(|node| {
                lasts(node) && u64::from(wanted) * entries_per_name >= entries(node)
            })
    }

    /// Enters an answer of the origin in the lookup cache, and gives its expiry.
    pub(super) fn remember(&mut self, parent: NodeId, name: &OsStr, check: Check) -> Tick {
        let now: Tick = Tick::now();
        let Ok(folder) = self.folder(parent) else {
            return Tick::ZERO;
        };
        let (known, name, timed_by): (Known, Name, NodeId) = match folder.children.get(name) {
            Some(child) if self.policy.lookups != LookupCache::None => {
                (Known::Found(child.id), child.name.clone(), child.id)
            }
            None if self.policy.lookups == LookupCache::All => {
                (Known::Missing, name.into(), parent)
            }
            _ => return Tick::ZERO,
        };
        let expiry: Tick =
            self.nodes.get(timed_by).map_or(Tick::ZERO, |node| self.expiry(check, &node.attr, now));
        let link: Link = Link { parent, name };
        match known {
            _ if expiry <= now => _ = self.lookups.remove(&link),
            Known::Found(id) => self.lookups.insert(link, NonZeroU64::new(id.0), expiry, now),
            Known::Missing => self.lookups.insert_depending(
                link,
                None,
                expiry,
                now,
                &[Link { parent, name: OsStr::new("").into() }],
            ),
        }
        expiry
    }

    /// How long the kernel may keep a negative entry.
    pub fn deny(&mut self, parent: NodeId, name: &OsStr, expiry: Tick, now: Tick) -> Duration {
        let time: Duration = self.nodes.get(parent).map_or(Duration::ZERO, |node| {
            self.remaining(expiry, &node.attr, now).kernel.min(KERNEL_DENIAL)
        });
        while self.denied.pop_front_if(|(until, _)| *until < now).is_some() {}
        if !time.is_zero() {
            self.denied.push_back((now + KERNEL_DENIAL * 2, Link { parent, name: name.into() }));
        }
        time
    }

    /// The attributes must be asked for again. Does not tell the kernel.
    pub fn expire(&mut self, id: NodeId) {
        if let Ok(node) = self.node_mut(id) {
            node.check.expire();
            node.changed = Tick::now();
            self.save(id);
        }
    }

    /// The folder may have names that are not known. Does not tell the kernel.
    pub fn expire_listing(&mut self, id: NodeId) {
        if let Ok(folder) = self.folder_mut(id) {
            folder.listed.expire();
            self.lookups.invalidate(&LinkRef(id, OsStr::new("")));
            self.save(id);
        }
    }

    /// The name must be looked up again, by the kernel too.
    pub fn expire_name(&mut self, parent: NodeId, name: &OsStr) {
        self.lookups.remove(&LinkRef(parent, name));
        self.expire_listing(parent);
        if let Some(id) = self.child(parent, name) {
            self.distrust(id);
        } else if self.denied.back().is_some_and(|(until, _)| *until > Tick::now()) {
            self.effect(Effect::StaleEntry {
                link: Link { parent, name: name.into() },
                gone: false,
            });
        }
    }

    /// For a path that turned out wrong somewhere along the way.
    pub fn expire_lineage(&mut self, mut id: NodeId) {
        while let Some(link) = self.nodes.get(id).and_then(Node::link).cloned() {
            self.lookups.remove(&link);
            self.expire(id);
            id = link.parent;
        }
    }

    /// The node's names and attributes must be asked for again, by the kernel too.
    pub fn distrust(&mut self, id: NodeId) {
        let Ok(node) = self.node(id) else { return };
        let (links, held): (Vec<Link>, bool) =
            (node.links().cloned().collect(), node.kernel_may_hold());
        self.expire(id);
        for link in links {
            self.lookups.remove(&link);
            if held {
                self.effect(Effect::StaleEntry { link, gone: false });
            }
        }
        self.tell_kernel(id, false);
    }

    /// [`Tree::distrust`] for everything in memory under a folder.
    pub fn distrust_under(&mut self, top: NodeId) {
        let mut folders: Vec<NodeId> = vec![top];
        while let Some(id) = folders.pop() {
            let children: Vec<NodeId> = self.child_ids(id);
            self.expire_listing(id);
            children.iter().for_each(|child| self.distrust(*child));
            folders.extend(children);
        }
        self.withdraw_denials();
    }

    pub fn distrust_all(&mut self) {
        self.floor = Tick::now();
        self.lookups.purge();
        for node in self.nodes.iter().filter(|node| node.kernel_may_hold()) {
            self.effects.extend(
                node.links().map(|link| Effect::StaleEntry { link: link.clone(), gone: false }),
            );
            self.effects.push(node.stale_inode(false));
        }
        self.withdraw_denials();
    }

    pub fn withdraw_denials(&mut self) {
        self.effects.extend(
            self.denied.drain(..).map(|(_, link)| Effect::StaleEntry { link, gone: false }),
        );
    }

    pub fn tell_kernel(&mut self, id: NodeId, pages: bool) {
        if let Some(node) = self.nodes.get(id).filter(|node| node.kernel_may_hold()) {
            self.effects.push(node.stale_inode(pages));
        }
    }
}

impl Node {
    fn stale_inode(&self, pages: bool) -> Effect {
        let size: KernelSize = match (self.size_untold, self.asked) {
            (false, _) => KernelSize::Right,
            (true, 0) => KernelSize::Old,
            (true, _) => KernelSize::Asked,
        };
        Effect::StaleInode { id: self.id, view: self.view, pages, size }
    }

    pub(super) fn kernel_may_hold(&self) -> bool {
        self.holds > 0 || self.id == super::ROOT
    }
}
