//! Names: answered from memory while they last, then from the store, then from the origin.

use super::{Fs, Inode};
use crate::config::LookupCache;
use crate::error::{Error, Result, STALE};
use crate::meta::{Claim, Held, Known, ROOT, Remaining, Tree, Trust, Use};
use crate::origin::{Attr, Context, Freshness, Reach, Seen};
use crate::store::NodeId;
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long the kernel keeps what is served during an outage.
const STALE_TTL: Duration = Duration::from_secs(1);
/// Lookups of one folder that follow each other within this time are a row.
const ROW_GAP: Duration = Duration::from_secs(2);
/// A listing costs about as much as one lookup for this many entries.
const ENTRIES_PER_LOOKUP: u64 = 200;
/// How often a question is repeated because a change through the mount crossed it.
const CROSSINGS: usize = 4;

/// For testing that a panic fails only its own request.
static PANIC_ON: LazyLock<Option<OsString>> =
    LazyLock::new(|| std::env::var_os("NEARCACHE_PANIC_ON"));

#[derive(Clone, Copy, Debug)]
pub(crate) struct Attributes {
    pub inode: Inode,
    pub attr: Attr,
    pub ttl: Duration,
}

pub(crate) struct Entry {
    pub held: Held,
    pub attributes: Attributes,
    /// How long the name holds.
    pub ttl: Duration,
}

pub(crate) enum Lookup {
    Found(Entry),
    Missing(Duration),
}

/// An [`Entry`] whose reference has been counted but has no owner yet, because the tree is locked.
pub(super) struct Counted {
    pub attributes: Attributes,
    pub ttl: Duration,
    pub renew_in: Option<Duration>,
}

fn left(tree: &Tree, expiry: Tick, attr: &Attr, stale_ok: bool, now: Tick) -> Remaining {
    if stale_ok && expiry <= now {
        Remaining { kernel: STALE_TTL, renew_in: None }
    } else {
        tree.remaining(expiry, attr, now)
    }
}

pub(super) fn attributes(
    tree: &Tree,
    id: NodeId,
    stale_ok: bool,
    now: Tick,
) -> Result<(Attributes, Option<Duration>)> {
    let node = tree.node(id)?;
    let mut attr: Attr = node.attr;
    let queued: Option<u64> = tree.queued_ends.get(&id).copied();
    attr.size = tree.early_ends.get(&id).map_or(attr.size, |end| *end).max(queued.unwrap_or(0));
    let unsure: bool = node.changing || queued.is_some() || node.check.trust == Trust::Unknown;
    let remaining: Remaining = if unsure {
        Remaining::default()
    } else {
        left(tree, tree.attr_expiry(node, now), &attr, stale_ok, now)
    };
    Ok((
        Attributes { inode: Inode { id, view: node.view }, attr, ttl: remaining.kernel },
        remaining.renew_in,
    ))
}

pub(super) fn count(
    tree: &mut Tree,
    id: NodeId,
    name_expiry: Tick,
    stale_ok: bool,
    now: Tick,
) -> Result<Counted> {
    let node = tree.node_mut(id)?;
    if node.view != 0 && node.used == Use::Closed {
        (node.view, node.kernel_stale) = (0, true);
    }
    let (attributes, renew_in) = attributes(tree, id, stale_ok, now)?;
    let name: Remaining = left(tree, name_expiry, &attributes.attr, stale_ok, now);
    tree.hold(id)?;
    Ok(Counted { attributes, ttl: name.kernel, renew_in: name.renew_in.or(renew_in) })
}

impl Fs {
    pub(super) fn entry(&self, cx: &Context, counted: Counted) -> Entry {
        let id: NodeId = counted.attributes.inode.id;
        let held: Held = self.meta.own(id);
        self.renew(cx, id, counted.renew_in);
        Entry { held, attributes: counted.attributes, ttl: counted.ttl }
    }

    pub fn lookup(&self, cx: &Context, parent: NodeId, name: &OsStr) -> Result<Lookup> {
        assert!(PANIC_ON.as_deref() != Some(name), "NEARCACHE_PANIC_ON names this file");
        if let Some(known) = self.lookup_known(cx, parent, name, false)? {
            return Ok(known);
        }
        cx.need(Reach::Disk)?;
        self.meta.load(cx, parent, Some(name))?;
        if !cx.stale_ok {
            self.await_listing(cx, parent)?;
        }
        if let Some(known) = self.lookup_known(cx, parent, name, true)? {
            return Ok(known);
        }
        cx.need(Reach::Origin)?;
        self.list_if_in_demand(cx, parent);
        self.check_name(cx, parent, name, self.freshness())
    }

    fn lookup_known(
        &self,
        cx: &Context,
        parent: NodeId,
        name: &OsStr,
        loaded: bool,
    ) -> Result<Option<Lookup>> {
        let now: Tick = Tick::now();
        let found = self.meta.with(|tree| {
            tree.find(parent, name, loaded, cx.stale_ok, now)
                .map(|(known, expiry)| answer(tree, cx, parent, name, known, expiry))
        });
        found.map(|found| Ok(self.to_lookup(cx, found?))).transpose()
    }

    fn to_lookup(&self, cx: &Context, found: std::result::Result<Counted, Duration>) -> Lookup {
        found.map_or_else(Lookup::Missing, |counted| Lookup::Found(self.entry(cx, counted)))
    }

    /// Several lookups in a row in one folder are answered by one listing from then on.
    fn list_if_in_demand(&self, cx: &Context, id: NodeId) {
        let now: Tick = Tick::now();
        let wanted: Result<bool> = self.meta.with(|tree| {
            let folder = tree.folder_mut(id)?;
            let row: u32 =
                if now.since(folder.misses.1) < ROW_GAP { folder.misses.0 + 1 } else { 1 };
            folder.misses = (row, now);
            let (known, quiet) = (
                folder.listed.trust != Trust::Unknown,
                folder.listing.is_none()
                    && now.since(folder.listed.at().max(folder.edited)) > ROW_GAP,
            );
            let least: u32 = if known { 2 } else { 3 };
            Ok(quiet
                && row >= least
                && (known || self.options().prefetch)
                && tree.worth_listing(id, row, ENTRIES_PER_LOOKUP))
        });
        if wanted == Ok(true) {
            // Programs that keep their own list of files, as git does, walk a tree without opening it.
            self.scan_folder(cx, id);
            let cx: Context = Context::background(cx.who().clone());
            self.spawn(move |fs| _ = fs.list(&cx, id, super::folder::Lister::Renewal));
        }
    }

    pub(super) fn freshness(&self) -> Freshness {
        let options = self.options();
        if options.lookupcache != LookupCache::All || options.changes_command.is_some() {
            Freshness::Forced
        } else {
            self.listing_freshness()
        }
    }

    /// Forcing a listing costs a round trip for each entry.
    pub(super) fn listing_freshness(&self) -> Freshness {
        if self.options().file_timeouts.max.is_zero()
            || Tick::now().0 < self.forced_until.load(Relaxed)
        {
            Freshness::Forced
        } else {
            Freshness::Any
        }
    }

    /// Asks the origin what a name leads to.
    pub(super) fn check_name(
        &self,
        cx: &Context,
        parent: NodeId,
        name: &OsStr,
        freshness: Freshness,
    ) -> Result<Lookup> {
        for tries_left in (0..CROSSINGS).rev() {
            let lease = self.meta.lease(cx, &[Claim::Name(parent, name)])?;
            let before: Option<NodeId> = self.meta.with(|tree| tree.child(parent, name));
            let asked = self.origin.asking(freshness);
            let seen: Option<Seen> =
                match self.unless_moved(parent, self.origin.stat(cx, lease.path(0), freshness)) {
                    Ok(seen) => Some(seen),
                    Err(Error::Os(Errno::ENOENT)) => None,
                    Err(error) => return Err(error),
                };
            seen.iter().for_each(|seen| self.check_twins(cx, parent, name, seen));
            let parted: bool =
                seen.is_some_and(|seen| self.check_succession(cx, parent, name, &seen));
            let found = self.meta.with(|tree| {
                let bound: Option<NodeId> = tree.child(parent, name);
                let crossed: bool =
                    bound.is_none() && seen.is_some() && tree.edited_since(parent, asked.at);
                let (known, expiry) = match &seen {
                    // The name was made through the mount meanwhile, which is newer than this answer.
                    _ if bound != before && !(parted && bound.is_none()) => {
                        (bound.map_or(Known::Missing, Known::Found), Tick::ZERO)
                    }
                    Some(_) if crossed && tries_left > 0 => return None,
                    Some(seen) => {
                        let (id, expiry) = tree.install(parent, name, seen);
                        if crossed {
                            tree.expire_name(parent, name);
                        }
                        (Known::Found(id), if crossed { Tick::ZERO } else { expiry })
                    }
                    None => (Known::Missing, tree.install_missing(parent, name, asked)),
                };
                Some(answer(tree, cx, parent, name, known, expiry))
            });
            if let Some(found) = found {
                return Ok(self.to_lookup(cx, found?));
            }
        }
        Err(STALE)
    }

    /// After a stale path, makes the kernel's second try look at each of its folders.
    pub(super) fn unless_moved<T>(&self, id: NodeId, result: Result<T>) -> Result<T> {
        if matches!(result, Err(STALE)) {
            self.meta.with(|tree| tree.expire_lineage(id));
        }
        result
    }

    /// Brings up to date the nodes that may be other names of a newly seen hard link.
    pub(super) fn check_twins(&self, cx: &Context, parent: NodeId, name: &OsStr, seen: &Seen) {
        if seen.attr.nlink < 2 || seen.attr.is_folder() {
            return;
        }
        let lacks_twin = || self.meta.with(|tree| tree.lacks_twin(parent, name, seen));
        // Without a lease, as the caller has one: a path that moves only leaves the two apart.
        let check = |path: &PathBuf| {
            if let Some(id) = self.known_at(cx, path)
                && let Ok(other) = self.origin.stat(cx, path, Freshness::Any)
            {
                self.meta.with(|tree| {
                    tree.node(id)
                        .is_ok_and(|node| node.is(&other.attr))
                        .then(|| tree.observe(id, &other))
                });
            }
        };
        if lacks_twin() {
            self.meta
                .paths_of_inode(seen.attr.inode)
                .iter()
                .take_while(|_| lacks_twin())
                .for_each(check);
        }
    }

    /// The node that memory or the store has at `path`, however old.
    pub(super) fn known_at(&self, cx: &Context, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(ROOT, |parent, name| {
            self.meta.load(cx, parent, Some(name)).ok()?;
            self.meta.with(|tree| tree.child(parent, name))
        })
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        self.meta.with(|tree| tree.forget(id, count));
        self.meta.trim();
    }
}

/// The counted entry, or how long the kernel may remember that there is none.
fn answer(
    tree: &mut Tree,
    cx: &Context,
    parent: NodeId,
    name: &OsStr,
    known: Known,
    expiry: Tick,
) -> Result<std::result::Result<Counted, Duration>> {
    let now: Tick = Tick::now();
    match known {
        Known::Found(id) => count(tree, id, expiry, cx.stale_ok, now).map(Ok),
        Known::Missing => Ok(Err(tree.deny(parent, name, expiry, now))),
    }
}
