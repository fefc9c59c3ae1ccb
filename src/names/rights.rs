//! Remembers whom the origin has let do what, so that a hit needs no question and gives nobody more.
//!
//! A request names its caller's uid and gid, but the other groups must be read from `/proc`, which
//! costs more than the rest of a hit. So a grant is kept for the uid and gid alone if the kernel checks
//! all of the origin's rules by itself, or if the origin also lets the user in without their groups.
//!
//! A grant ends with any change to its file. But a right can also end with a change to a folder, or
//! with a Kerberos ticket, while other users keep the file fresh. So a grant counts only together
//! with a *pass* for its folder, which lapses with that folder's timeout.

use super::facts::{Facts, Grant, Grantee, OwnerRight, Reader};
use super::lease::Claim;
use super::lookup::Lookups;
use super::node::Guard;
use super::watch::Watch;
use crate::call::{Context, Reach, Who};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::origin::{Freshness, HiddenRules, nfs4_acl};
use crate::table::{Counters, Table, Tick};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use parking_lot::Mutex;
use std::ffi::OsStr;
use std::sync::Arc;

/// How many users' grants a watched file keeps beside the table.
const READERS_KEPT: usize = 64;

type Key = (NodeId, Grantee, i32);

pub(crate) struct Rights {
    lookups: Arc<Lookups>,
    /// Only permissions are kept, never refusals. Each holds until the file's rights change.
    grants: Mutex<Table<Key, Grant>>,
    passes: Mutex<Table<Key, ()>>,
}

/// The key that all of a node's entries depend on.
fn all_of(id: NodeId) -> Key {
    (id, Grantee::Exactly(Who::Owner), libc::F_OK)
}

/// Whom a grant may be kept for, the cheapest to find out first.
fn grantees(cx: &Context) -> impl Iterator<Item = Grantee> {
    let exactly = std::iter::once_with(|| Grantee::Exactly(cx.who().clone()));
    std::iter::once(widest(cx)).chain(exactly)
}

/// Ids do not tell root from root without its capabilities.
fn widest(cx: &Context) -> Grantee {
    if cx.is_lesser_root() {
        Grantee::Exactly(cx.who().clone())
    } else {
        Grantee::Ids(cx.caller.uid, cx.caller.gid)
    }
}

fn owner_may(cx: &Context, facts: &Facts, mask: i32) -> bool {
    let implied = libc::R_OK | if facts.attr.mode & 0o111 == 0o111 { libc::X_OK } else { 0 };
    facts.owner_right == OwnerRight::Reads && mask & !implied == 0 && cx.is_owner()
}

impl Rights {
    pub(super) fn new(lookups: Arc<Lookups>, capacity: usize) -> Rights {
        Rights {
            lookups,
            grants: Mutex::new(Table::new(capacity)),
            passes: Mutex::new(Table::new(capacity)),
        }
    }

    pub(super) fn forget(&self, id: NodeId) {
        self.grants.lock().invalidate(&all_of(id));
    }

    pub(super) fn counters(&self) -> Counters {
        self.grants.lock().counters()
    }

    fn find(&self, cx: &Context, id: NodeId, facts: &Facts, mask: i32) -> Option<(Grantee, Grant)> {
        if owner_may(cx, facts, mask) {
            let grant = Grant { rights: facts.attr.rights(), who: Who::Owner };
            return Some((Grantee::Ids(cx.caller.uid, cx.caller.gid), grant));
        }
        grantees(cx).find_map(|grantee| {
            let key = (id, grantee, mask);
            let grant = self.grants.lock().get(&key, Tick::ZERO)?.clone();
            (grant.rights == facts.attr.rights()).then_some((key.1, grant))
        })
    }

    /// For a caller of whom no answer is kept. In an outage the owner, who could read the cache folder
    /// anyway, goes by the mode.
    fn without_grant(&self, cx: &Context, facts: &Facts, mask: i32) -> Result<bool> {
        let by_mode =
            facts.attr.mode_allows_someone(mask) || cx.caller.uid == 0 && mask & libc::X_OK == 0;
        match cx.stale_ok {
            false => Ok(false),
            true if by_mode && cx.is_owner() => Ok(true),
            // What only the log has is answered for by its modes.
            true if self.lookups.origin.is_overlaid() => Ok(false),
            true => Err(Errno::EACCES.into()),
        }
    }

    /// Whether the caller is known to be allowed `mask`. False means that the origin must be asked.
    pub(super) fn is_allowed(&self, cx: &Context, id: NodeId, mask: i32) -> Result<bool> {
        let facts = self.lookups.memory.facts(id)?;
        if mask == libc::F_OK {
            return Ok(true);
        }
        match self.find(cx, id, &facts, mask) {
            Some((grantee, grant)) => {
                Ok(self.pass(cx, (id, grantee, mask), &facts, &grant.who)?.is_some())
            }
            None => self.without_grant(cx, &facts, mask),
        }
    }

    /// The key of the pass that a grant needs, if it needs one: that of the folder itself, or of the
    /// folder that the file is in.
    fn pass_for(&self, (id, grantee, mask): Key, facts: &Facts, who: &Who) -> Option<Key> {
        let options = self.lookups.settings.get();
        let capabilities = (options.allow_other && !options.fastopen)
            .then(|| self.lookups.origin.capabilities())?;
        if capabilities.modes_tell_all && options.default_permissions
            || *who == Who::Owner && !capabilities.checks_each_user
        {
            return None;
        }
        if facts.attr.is_folder() {
            return Some((id, grantee, mask));
        }
        let folder = self.lookups.memory.read(|tree| Some(tree.link_for(id, who)?.parent))?;
        Some((folder, grantee, libc::X_OK))
    }

    /// The origin has just let the grantee through. Gives how long that holds.
    fn renew_pass(&self, key: Key) -> Tick {
        let (now, until) = self.lookups.memory.read(|tree| {
            let now = tree.now();
            let lasts = tree.node(key.0).map(|node| tree.policy.timeout(&node.attr, now.tick, now));
            (now.tick, now.tick + lasts.unwrap_or_default())
        });
        self.passes.lock().insert(key, (), until, now);
        until
    }

    /// Until when a grant to `who` holds; `None` if it has lapsed and the origin does not renew it.
    fn pass(&self, cx: &Context, grant: Key, facts: &Facts, who: &Who) -> Result<Option<Tick>> {
        let Some(key) = self.pass_for(grant, facts, who) else { return Ok(Some(Tick::NEVER)) };
        let (lookups, now) = (&self.lookups, self.lookups.memory.runtime.now());
        let kept = self.passes.lock().get_with_expiry(&key, now).map(|(_, until)| until);
        if kept.is_some() || cx.stale_ok {
            return Ok(kept.or(Some(now)));
        }
        cx.need(Reach::Origin)?;
        let bare = self.groups_in_doubt(who).filter(|_| matches!(key.1, Grantee::Ids(..)));
        let asker = cx.as_user(bare.as_ref().unwrap_or(who));
        let allowed = lookups.with_subject(&asker, key.0, |folder| {
            // The origin's client answers `access` from its cache, which this brings up to date.
            lookups.origin.stat_subject(&asker, folder, Freshness::Forced)?;
            Ok(lookups.origin.access(&asker, folder, key.2))
        });
        match allowed {
            Ok(Ok(())) => Ok(Some(self.renew_pass(key))),
            // The caller cannot reach the server at all, or not that folder.
            Err(error @ Error::Os(Errno::EACCES | Errno::EKEYEXPIRED))
                if asker.who() == cx.who() =>
            {
                Err(error)
            }
            Ok(Err(Error::Os(_))) | Err(Error::Os(_)) => Ok(None),
            Ok(Err(error)) | Err(error) => Err(error),
        }
    }

    /// The rights with which the caller may read a file, if they have opened it before. This takes no
    /// lock that other files share.
    pub fn known_reader(&self, cx: &Context, watch: &Watch, facts: &Facts) -> Option<Who> {
        if owner_may(cx, facts, libc::R_OK) && !self.lookups.settings.get().allow_other {
            return Some(Who::Owner);
        }
        let (rights, ids) = (facts.attr.rights(), widest(cx));
        let find = |test: &dyn Fn(&Grantee, &Grant) -> bool| {
            let readers = watch.published().readers.lock();
            let lasts = |until| until == Tick::NEVER || self.lookups.memory.runtime.now() < until;
            let found = readers.iter().find(|known| {
                known.grant.rights == rights
                    && test(&known.grantee, &known.grant)
                    && lasts(known.until)
            });
            found.map(|known| known.grant.who.clone())
        };
        find(&|known, _| *known == ids).or_else(|| {
            find(&|_, grant| grant.who.uid() == cx.caller.uid)?;
            let exactly = Grantee::Exactly(cx.who().clone());
            find(&|known, _| *known == exactly)
        })
    }

    /// The rights with which the caller may read a file; `None` if the origin must be asked.
    pub fn reader(&self, cx: &Context, watch: &Watch) -> Result<Option<Who>> {
        let (facts, readers) = (watch.facts(), &watch.published().readers);
        if let Some(who) = self.known_reader(cx, watch, &facts) {
            return Ok(Some(who));
        }
        let rights = facts.attr.rights();
        let Some((grantee, grant)) = self.find(cx, watch.id(), &facts, libc::R_OK) else {
            return Ok(self.without_grant(cx, &facts, libc::R_OK)?.then_some(Who::Owner));
        };
        let key = (watch.id(), grantee.clone(), libc::R_OK);
        let Some(until) = self.pass(cx, key, &facts, &grant.who)? else { return Ok(None) };
        let mut readers = readers.lock();
        readers.retain(|known| known.grant.rights == rights && known.grantee != grantee);
        readers.truncate(READERS_KEPT - 1);
        readers.reserve_exact(1);
        readers.insert(0, Reader { grantee, grant: grant.clone(), until });
        Ok(Some(grant.who))
    }

    /// The origin has just let the caller read. If their groups could be the reason, it is asked
    /// once more without them. No lease may be held.
    pub fn grant_read(&self, cx: &Context, id: NodeId) {
        let Ok(facts) = self.lookups.memory.facts(id) else { return };
        let ids = widest(cx);
        let is_in = |who: &Who| {
            let granted = || {
                let pass = self.pass_for((id, ids.clone(), libc::R_OK), &facts, who);
                let now = self.lookups.memory.runtime.now();
                self.find(cx, id, &facts, libc::R_OK).is_some_and(|found| found.0 == ids)
                    && pass.is_none_or(|pass| self.passes.lock().get(&pass, now).is_some())
            };
            facts.attr.mode_allows(who, libc::R_OK)
                && (granted() || self.lets_read(&cx.as_user(who), id, &facts).is_ok())
        };
        let bare = self.groups_in_doubt(cx.who());
        let grantee = match &bare {
            Some(bare) if !is_in(bare) => {
                self.grants.lock().remove(&(id, ids, libc::R_OK));
                Grantee::Exactly(cx.who().clone())
            }
            _ => ids,
        };
        self.keep(cx, (id, grantee, libc::R_OK), &facts);
    }

    /// [`Rights::grant_read`] for a file that is being written, which is worth no second question.
    pub fn grant_to_writer(&self, cx: &Context, watch: &Watch) {
        self.grant(cx, watch.id(), libc::R_OK, &watch.facts());
    }

    fn grant_to_owner(&self, id: NodeId) {
        self.lookups.memory.with(|tree| {
            if tree.has(id, |node| node.owner_right == OwnerRight::Unknown) {
                tree.update(id, |node| node.owner_right = OwnerRight::Reads);
                tree.save(id);
            }
        });
    }

    /// A user without their further groups, if those could open a door that the kernel cannot see.
    fn groups_in_doubt(&self, who: &Who) -> Option<Who> {
        let kernel_vouches = self.lookups.origin.capabilities().modes_tell_all
            && self.lookups.settings.get().default_permissions;
        who.without_groups().filter(|_| !kernel_vouches)
    }

    fn lets_read(&self, cx: &Context, id: NodeId, facts: &Facts) -> Result<()> {
        let (lookups, origin) = (&self.lookups, &self.lookups.origin);
        if origin.capabilities().checks_each_user {
            return lookups.with_subject(cx, id, |subject| origin.access(cx, subject, libc::R_OK));
        }
        let lease = lookups.lease(cx, &[Claim::Node(id)])?;
        if facts.attr.is_folder() {
            origin.try_folder(cx, lease.path(0))
        } else {
            origin
                .open(cx, lease.path(0), OFlag::O_RDONLY)
                .map(|(file, _)| drop(file.labelled(id.0)))
        }
    }

    /// The origin has let the caller do `mask` to a file with these facts.
    fn grant(&self, cx: &Context, id: NodeId, mask: i32, facts: &Facts) {
        let grantee = match self.groups_in_doubt(cx.who()) {
            Some(_) => Grantee::Exactly(cx.who().clone()),
            None => widest(cx),
        };
        self.keep(cx, (id, grantee, mask), facts);
    }

    fn keep(&self, cx: &Context, key: Key, facts: &Facts) {
        if let Some(pass) = self.pass_for(key.clone(), facts, cx.who()) {
            self.renew_pass(pass);
        }
        if cx.is_owner() && key.2 == libc::R_OK {
            return self.grant_to_owner(key.0);
        }
        let (grant, node) =
            (Grant { rights: facts.attr.rights(), who: cx.who().clone() }, all_of(key.0));
        self.grants.lock().insert_depending(key, grant, Tick::NEVER, Tick::ZERO, &[node]);
    }

    /// Whether the origin has rules for entering the folder that the kernel cannot see. If so, the kernel
    /// keeps none of its names, since it would show them to every user.
    pub(super) fn find_guard(&self, cx: &Context, folder: NodeId) -> Result<Guard> {
        let (lookups, options) = (&self.lookups, self.lookups.settings.get());
        if !options.allow_other || options.fastopen {
            return Ok(Guard::None);
        }
        let guard =
            match lookups.memory.read(|tree| tree.folder(folder).map(|folder| folder.guard))? {
                Guard::Unknown => match lookups.origin.capabilities().hidden_rules {
                    HiddenRules::None => return Ok(Guard::None),
                    HiddenRules::Logins => Guard::Hidden,
                    HiddenRules::Nfs4Acls if cx.stale_ok => return Ok(Guard::Unknown),
                    HiddenRules::Nfs4Acls => {
                        let name = Some(OsStr::new(nfs4_acl::NAME));
                        match lookups
                            .with_subject(cx, folder, |it| lookups.origin.get_xattr(cx, it, name))
                        {
                            Ok(acl) if nfs4_acl::is_only_the_mode(&acl) => Guard::None,
                            Err(Error::Os(Errno::EOPNOTSUPP | Errno::ENODATA | Errno::ESTALE)) => {
                                Guard::None
                            }
                            Ok(_) | Err(Error::Os(Errno::EACCES)) => Guard::Hidden,
                            Err(error) => return Err(error),
                        }
                    }
                },
                known => return Ok(known),
            };
        lookups.memory.with(|tree| tree.update_folder(folder, |folder| folder.guard = guard));
        Ok(guard)
    }

    /// The check that the kernel would make before it looks a name up, where it does not or cannot.
    pub fn search(&self, cx: &Context, folder: NodeId) -> Result<()> {
        let is_open = || {
            self.lookups.memory.read(|tree| {
                tree.has(folder, |node| node.check.is_answered() && tree.policy.shares_names(node))
            })
        };
        let is_guarded = self.find_guard(cx, folder)? == Guard::Hidden;
        if is_guarded || self.lookups.settings.get().origin_decides() && !is_open() {
            return self.access(cx, folder, libc::X_OK);
        }
        Ok(())
    }

    /// `access(2)`.
    pub fn access(&self, cx: &Context, id: NodeId, mask: i32) -> Result<()> {
        let lookups = &self.lookups;
        lookups.revalidate(cx, id)?;
        if self.is_allowed(cx, id, mask)? {
            return Ok(());
        }
        let facts = lookups.memory.facts(id)?;
        lookups.with_subject(cx, id, |subject| lookups.origin.access(cx, subject, mask))?;
        self.grant(cx, id, mask, &facts);
        Ok(())
    }

    /// [`Rights::access`] for a command, which does not pass through the kernel's checks.
    pub fn permit(&self, cx: &Context, id: NodeId, mask: i32) -> Result<()> {
        let lookups = &self.lookups;
        if cx.is_owner() {
            return Ok(());
        }
        lookups.revalidate(cx, id)?;
        let facts = lookups.memory.facts(id)?;
        let capabilities = lookups.origin.capabilities();
        // A grant may rest on the kernel's check of the groups, so only one for these very groups counts.
        if self.find(cx, id, &facts, mask).is_none_or(|(_, grant)| grant.who != *cx.who()) {
            self.without_grant(cx, &facts, mask)?;
            lookups.with_subject(cx, id, |subject| lookups.origin.access(cx, subject, mask))?;
            self.grant(cx, id, mask, &facts);
        }
        if capabilities.checks_each_user || facts.attr.mode_allows(cx.who(), mask) {
            Ok(())
        } else {
            Err(Errno::EACCES.into())
        }
    }
}
