//! Until when each thing in the tree holds, and the ways of ending that early.

use super::children;
use super::event::{Event, Loss, Staleness};
use super::facts::{Attributes, Facts, Progress};
use super::name::{Link, LinkRef, Name};
use super::node::{Check, Folder, Node};
use super::policy::{Now, Policy, Remaining, listing_rules_out};
use super::tree::{Denial, Tree};
use crate::config::LookupCache;
use crate::copies::NodeId;
use crate::error::Result;
use crate::origin::{Attr, Traits};
use crate::table::Tick;
use std::borrow::Cow;
use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::time::Duration;

/// The kernel's negative entries can be invalidated only by name, so only the latest are remembered.
const KERNEL_DENIAL: Duration = Duration::from_secs(1);
/// How long the kernel keeps what is served during an outage.
const OUTAGE_TTL: Duration = Duration::from_secs(1);
const BYTES_PER_ENTRY: u64 = 32;
/// How many of the kernel's latest negative entries are searched for a new name's other spellings.
const DENIALS_SEARCHED: usize = 1024;
/// In the lookup cache, a name that was found missing although another spelling of it exists.
const MISSING_BESIDE_ALIKE: NonZeroU64 = NonZeroU64::MAX;

/// What a name is filed under in the lookup cache while it is missing.
fn missing_as<'a>(folder: &Folder, name: &'a OsStr) -> Cow<'a, OsStr> {
    if folder.ignores_case() { name.to_ascii_lowercase().into() } else { name.into() }
}

/// What a name is known to lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Known {
    Found(NodeId),
    Missing,
}

impl Tree {
    pub fn set_policy(&mut self, policy: Policy) {
        let before = std::mem::replace(&mut self.policy, policy);
        self.nodes.touch_all();
        if (before.files, before.folders, before.lookups)
            != (policy.files, policy.folders, policy.lookups)
        {
            self.distrust_all();
        }
    }

    fn expiry(&self, check: Check, attr: &Attr, now: Now) -> Tick {
        if check.at() < self.floor { Tick::ZERO } else { self.policy.expiry(check, attr, now) }
    }

    pub fn attr_expiry(&self, node: &Node, now: Now) -> Tick {
        self.expiry(node.check, &node.attr, now)
    }

    pub fn listing_expiry(&self, node: &Node, now: Now) -> Tick {
        node.folder().map_or(Tick::ZERO, |folder| self.expiry(folder.listed, &node.attr, now))
    }

    pub fn remaining(&self, expiry: Tick, attr: &Attr, stale_ok: bool, now: Now) -> Remaining {
        if stale_ok && expiry <= now.tick {
            Remaining { kernel: OUTAGE_TTL, renew_in: None }
        } else {
            self.policy.remaining(expiry, attr, self.doubts.last_beat(), now)
        }
    }

    /// What to show of a node, and how soon to renew it.
    pub fn attributes(
        &self,
        id: NodeId,
        stale_ok: bool,
        now: Now,
    ) -> Result<(Attributes, Option<Duration>)> {
        let node = self.node(id)?;
        let attr = Attr { ctime: self.ctimes.show(id, node.attr.ctime), ..self.policy.show(node) };
        let left = if node.progress() == Progress::Settled && node.check.is_answered() {
            self.remaining(self.attr_expiry(node, now), &attr, stale_ok, now)
        } else {
            Remaining::default()
        };
        let (series, generation) = (self.series.of(id), node.generation);
        Ok((Attributes { id, series, attr, generation, ttl: left.kernel }, left.renew_in))
    }

    pub fn facts(&self, node: &Node) -> Facts {
        let now = self.now();
        let expiry = self.attr_expiry(node, now);
        let span = self.policy.renewal_span(&node.attr, now).as_nanos() as u64;
        Facts {
            attr: node.attr,
            device: node.device,
            generation: node.generation,
            copy: node.copy,
            certainty: node.certainty,
            is_due_for_proof: node.is_due_for_proof(),

            keeping: node.keeping,
            named: node.has_name(),
            displaced: node.live().map(|live| live.displaced).unwrap_or_default(),
            changed: node.changed,
            history: node.history,

            progress: node.progress(),
            owner_right: node.owner_right,
            expiry: node.check.is_answered().then_some(expiry),
            renew_from: Tick(expiry.0.saturating_sub(span)),
            early_end: node.live().and_then(|live| live.early_end),
        }
    }

    /// Brings every watcher up to date.
    pub fn publish(&mut self) {
        while let Some(id) = self.nodes.pop_touched() {
            if let Some((node, live)) =
                self.nodes.get(id).and_then(|node| Some((node, node.live()?)))
            {
                *live.published.facts.lock() = self.facts(node);
            }
        }
    }

    /// What `name` leads to and until when, if that is known. A miss counts only once the store has
    /// been asked too, which `loaded` says.
    pub fn find(
        &mut self,
        LinkRef(parent, name): LinkRef<'_>,
        loaded: bool,
        stale_ok: bool,
        now: Now,
    ) -> Option<(Known, Tick)> {
        let mut kept = |name: &OsStr| {
            let found = self.lookups.get_with_expiry(&LinkRef(parent, name), now.tick);
            found.map(|(id, expiry)| (*id, expiry))
        };
        let missing = match kept(name) {
            Some((Some(MISSING_BESIDE_ALIKE), expiry)) => return Some((Known::Missing, expiry)),
            Some((Some(id), expiry)) => return Some((Known::Found(NodeId(id.get())), expiry)),
            missing => missing,
        };
        let node = self.nodes.get(parent)?;
        let folder = node.folder()?;
        let missing = missing.or_else(|| {
            folder
                .ignores_case()
                .then(|| kept(&missing_as(folder, name)))?
                .filter(|kept| kept.0.is_none())
        });
        let has_alike = folder.children.alike(name).next().is_some();
        if let Some((_, expiry)) =
            missing.filter(|_| !has_alike && folder.children.get(name).is_none())
        {
            return Some((Known::Missing, expiry));
        }
        let listed = self.listing_expiry(node, now);
        let (known, expiry, cacheable) = match folder.children.get(name) {
            Some(child) => {
                let child = self.nodes.get(child.id).filter(|child| child.check.is_answered())?;
                let own = self.attr_expiry(child, now);
                let expiry = if own == Tick::NEVER { own } else { own.min(listed) };
                (Known::Found(child.id), expiry, self.policy.lookups != LookupCache::None)
            }
            None if !(loaded || folder.is_loaded()) || !folder.listed.is_answered() => return None,
            None if !listing_rules_out(&node.attr, name) => return None,
            None if !stale_ok && folder.listed.at() < self.others_turn => return None,
            None if has_alike && (!stale_ok || self.may_fold(node) && !self.has_told_apart) => {
                return None;
            }
            None => (Known::Missing, listed, self.policy.lookups == LookupCache::All),
        };
        if cacheable && expiry > now.tick {
            Some((known, expiry))
        } else {
            stale_ok.then_some((known, Tick::ZERO))
        }
    }

    /// Whether one listing is likely to cost less than going on name by name, after `wanted` names.
    pub fn worth_listing(&self, id: NodeId, wanted: u32, entries_per_name: u64) -> bool {
        let (policy, now) = (&self.policy, self.now());
        let worth = |node: &Node| {
            let known = node.folder().map_or(0, |folder| folder.children.len() as u64);
            let entries = (node.attr.size / BYTES_PER_ENTRY).max(known);
            !policy.timeout(&node.attr, now.tick, now).is_zero()
                && u64::from(wanted) * entries_per_name >= entries
        };
        policy.lookups != LookupCache::None && !policy.files.max.is_zero() && self.has(id, worth)
    }

    /// Enters an answer of the origin in the lookup cache, and gives its expiry.
    pub fn remember(&mut self, parent: NodeId, name: &OsStr, check: Check) -> Tick {
        let now = self.now();
        let Ok(folder) = self.folder(parent) else { return Tick::ZERO };
        let (found, name) = match (folder.children.get(name), self.policy.lookups) {
            (Some(child), LookupCache::All | LookupCache::Positive) => {
                (Some(child.id), child.name.clone())
            }
            (None, LookupCache::All) => (None, Name::from(&*missing_as(folder, name))),
            _ => return Tick::ZERO,
        };

        let timed_by = self.nodes.get(found.unwrap_or(parent));
        let expiry = timed_by.map_or(Tick::ZERO, |node| self.expiry(check, &node.attr, now));
        let link = Link { parent, name };
        match found {
            _ if expiry <= now.tick => _ = self.lookups.remove(&link),
            Some(id) => self.lookups.insert(link, NonZeroU64::new(id.0), expiry, now.tick),
            None => {
                let listing = [Link::new(parent, OsStr::new(""))];
                self.lookups.insert_depending(link, None, expiry, now.tick, &listing);
            }
        }
        expiry
    }

    /// The origin has denied a name although it has these other spellings. That holds while they stay.
    pub fn remember_missing_beside(
        &mut self,
        LinkRef(parent, name): LinkRef<'_>,
        alike: &[Name],
        expiry: Tick,
    ) {
        let now = self.runtime.now();
        if !alike.is_empty() && expiry > now {
            let names = alike.iter().map(|name| &**name).chain([OsStr::new("")]);
            let on: Vec<_> = names.map(|name| Link::new(parent, name)).collect();
            self.lookups.insert_depending(
                Link::new(parent, name),
                Some(MISSING_BESIDE_ALIKE),
                expiry,
                now,
                &on,
            );
        }
    }

    /// Whether the origin may take one spelling for another in this folder.
    fn may_fold(&self, node: &Node) -> bool {
        (node.attr.traits | self.policy.top).contains(Traits::MAY_FOLD)
            || node.folder().is_some_and(|folder| folder.aliases.is_some())
    }

    /// How long the kernel may keep a negative entry.
    pub fn deny(&mut self, parent: NodeId, name: &OsStr, expiry: Tick, now: Now) -> Duration {
        // Making a name must end the entries of its other spellings, and the kernel cannot be told
        // of that before the call has returned.
        let folder = self
            .nodes
            .get(parent)
            // Nor can it be told before a call that begins a turn has returned.
            .filter(|node| {
                !self.may_fold(node) && !self.is_in_turn(parent) && self.policy.shares_names(node)
            });
        let left = |node: &Node| self.remaining(expiry, &node.attr, false, now).kernel;
        let time = folder.map_or(Duration::ZERO, left).min(KERNEL_DENIAL);
        while self.denied.pop_front_if(|denial| denial.until < now.tick).is_some() {}
        if !time.is_zero() {
            let (until, hash) = (now.tick + KERNEL_DENIAL * 2, children::hash(name));
            self.denied.push_back(Denial { link: Link::new(parent, name), hash, until });
        }
        time
    }

    /// The attributes must be asked for again. Does not tell the kernel.
    pub fn expire(&mut self, id: NodeId) {
        let now = self.runtime.now();
        self.update(id, |node| {
            node.check.expire();
            node.changed = node.changed.max(now);
        });
        self.save(id);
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
        } else if self.denied.back().is_some_and(|denial| denial.until > self.runtime.now()) {
            self.events
                .push(Event::StaleName { link: Link::new(parent, name), loss: Loss::Possible });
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
        let Some(node) = self.nodes.get(id) else { return };
        node.links().for_each(|link| _ = self.lookups.remove(link));
        let is_held = self.kernel_may_have(node);
        self.events.extend(all_stale(node, is_held));
        self.expire(id);
    }

    /// [`Tree::distrust`] for everything in memory under a folder.
    pub fn distrust_under(&mut self, top: NodeId) {
        let mut folders = vec![top];
        while let Some(id) = folders.pop() {
            let children = self.child_ids(id);
            self.expire_listing(id);
            children.iter().for_each(|child| self.distrust(*child));
            folders.extend(children);
        }
        self.withdraw_denials();
    }

    pub fn distrust_all(&mut self) {
        self.floor = self.runtime.now();
        self.lookups.purge();
        self.nodes.touch_all();
        let stale = self.nodes.iter().flat_map(|node| all_stale(node, self.kernel_may_have(node)));
        let stale: Vec<_> = stale.collect();
        self.events.extend(stale);
        self.withdraw_denials();
    }

    /// A name has been made, in a folder that may turn out to ignore case.
    pub fn withdraw_denials_like(&mut self, made: &Link) {
        let (hash, latest) =
            (children::hash(&made.name), self.denied.iter().rev().take(DENIALS_SEARCHED));
        let alike = latest.filter(|denial| {
            denial.hash == hash && denial.link.parent == made.parent && denial.link != *made
        });
        self.events.extend(
            alike
                .map(|denial| Event::StaleName { link: denial.link.clone(), loss: Loss::Possible }),
        );
    }

    /// How long the kernel may keep a name in this folder that holds until `expiry`.
    pub fn name_expiry(&self, parent: NodeId, expiry: Tick) -> Tick {
        if self.has(parent, |node| self.policy.shares_names(node)) { expiry } else { Tick::ZERO }
    }

    pub fn withdraw_denials(&mut self) {
        let stale = self
            .denied
            .drain(..)
            .map(|Denial { link, .. }| Event::StaleName { link, loss: Loss::Possible });
        self.events.extend(stale);
    }

    pub fn tell_kernel(&mut self, id: NodeId, what: Staleness) {
        if let Some(node) = self.nodes.get(id).filter(|node| self.kernel_may_have(node)) {
            self.events.push(Event::Stale { id, what, size: node.shown_size() });
        }
    }
}

/// What makes the kernel ask again for a node's names and attributes.
fn all_stale(node: &Node, is_held: bool) -> impl Iterator<Item = Event> {
    let names =
        node.links().map(|link| Event::StaleName { link: link.clone(), loss: Loss::Possible });
    let itself = Event::Stale { id: node.id, what: Staleness::Attributes, size: node.shown_size() };
    names.chain([itself]).filter(move |_| is_held)
}
