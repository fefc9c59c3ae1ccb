//! Names, attributes and link targets: answered from memory while they last, then from the store,
//! then from the origin.

use super::event::{Event, Renewal};
use super::expiry::Known;
use super::facts::{Attributes, Facts, Progress};
use super::intake::{Binding, Intake};
use super::lease::{Claim, Lease};
use super::memory::{Counted, Entry, Memory};
use super::name::{Link, LinkRef, Name};
use super::node::{Node, ROOT};
use super::store::Store;
use super::tree::Tree;
use super::watch::Watch;
use crate::call::{Context, Reach, Who};
use crate::config::LookupCache;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::origin::{Attr, Freshness, Origin, Seen, Spellings};
use crate::settings::Settings;
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Lookups of one folder that follow each other within this time are a row.
const ROW_GAP: Duration = Duration::from_secs(2);
/// A listing costs about as much as one lookup for this many entries.
pub(super) const ENTRIES_PER_LOOKUP: u64 = 200;
/// A lookup waits for a listing in flight rather than ask by itself, up to about this many entries.
const AWAITED_ENTRIES: u64 = 4000;
/// How often a question is repeated because a change through the mount crossed it.
const CROSSINGS: usize = 4;
/// How long a lookup waits for the daemon to close a file whose removal awaits its last close.
const CLOSE_PATIENCE: Duration = Duration::from_millis(100);

pub(crate) enum Lookup {
    Found(Entry),
    /// With how long the kernel may remember that.
    Missing(Duration),
}

/// A [`Lookup`] that was made with the tree locked.
enum Answer {
    Found(Counted),
    Missing(Duration),
}

pub(crate) struct Lookups {
    pub(super) memory: Arc<Memory>,
    pub(super) store: Arc<Store>,
    pub(super) intake: Intake,
    pub(super) origin: Origin,
    pub(super) settings: Settings,
    /// After `refresh`, the cache of the origin's own client is bypassed until this time.
    forced_until: AtomicU64,
}

impl Lookups {
    pub(super) fn new(store: Arc<Store>, origin: Origin, settings: Settings) -> Lookups {
        let (memory, intake) = (store.memory.clone(), Intake::new(store.clone(), origin.clone()));
        Lookups { memory, store, intake, origin, settings, forced_until: AtomicU64::new(0) }
    }

    pub fn lookup(&self, cx: &Context, parent: NodeId, name: &OsStr) -> Result<Lookup> {
        let known = |loaded: bool| {
            let found = self.memory.with(|tree| {
                let own = tree.own_spelling(parent, name);
                let link = LinkRef(parent, own.as_deref().unwrap_or(name));
                let found = tree.find(link, loaded, cx.stale_ok, tree.now())?;
                Some(answer(tree, cx, link, own.is_some(), found))
            });
            found.map(|found| Ok(self.own(cx, found?)))
        };
        if let Some(known) = known(false) {
            return known;
        }
        cx.need(Reach::Disk)?;
        self.store.load(cx, parent, Some(name))?;
        if !cx.stale_ok {
            self.await_listing(cx, parent)?;
        }
        if let Some(known) = known(true) {
            return known;
        }
        cx.need(Reach::Origin)?;
        self.list_if_in_demand(cx, LinkRef(parent, name));
        self.check_name(cx, LinkRef(parent, name), self.freshness())
    }

    fn own(&self, cx: &Context, answer: Answer) -> Lookup {
        match answer {
            Answer::Missing(ttl) => Lookup::Missing(ttl),
            Answer::Found(counted) => {
                let (renew_in, entry) = (counted.renew_in, counted.owned(&self.memory));
                self.renew(cx, entry.held.id, renew_in);
                Lookup::Found(entry)
            }
        }
    }

    /// Has a node's attributes and name asked for again after `delay`.
    fn renew(&self, cx: &Context, id: NodeId, delay: Option<Duration>) {
        if let Some(delay) = delay.filter(|_| !cx.background) {
            let folder = self.memory.read(|tree| tree.parent(id)).unwrap_or(ROOT);
            let (what, who) = (Renewal::Node(id), cx.who().clone());
            self.memory.emit(Event::Renew { folder, what, who, delay });
        }
    }

    /// Waits for a listing in flight, unless the folder is huge.
    pub(super) fn await_listing(&self, cx: &Context, id: NodeId) -> Result<()> {
        let current = Some(self.origin.returns());
        self.memory.wait_for(cx, |tree| {
            let in_flight = tree.folder(id).is_ok_and(|folder| folder.listing == current);
            (!(in_flight && tree.worth_listing(id, 1, AWAITED_ENTRIES))).then_some(())
        })
    }

    /// Several lookups in a row in one folder are answered by one listing from then on.
    fn list_if_in_demand(&self, cx: &Context, LinkRef(id, name): LinkRef<'_>) {
        let (now, prefetch) = (self.memory.runtime.now(), self.settings.get().prefetch);
        let records_changes = self.settings.get().writeback;
        let wanted = self.memory.with(|tree| {
            // Between changes that cost no request, checking the old files one by one would be all the cost.
            let heeds_edits = !records_changes || tree.child(id, name).is_none();
            let Ok(folder) = tree.folder_mut(id) else { return false };
            let row = if now.since(folder.misses.1) < ROW_GAP { folder.misses.0 + 1 } else { 1 };
            folder.misses = (row, now);
            let edited = if heeds_edits { folder.edited } else { Tick::ZERO };
            let quiet =
                folder.listing.is_none() && now.since(folder.listed.at().max(edited)) > ROW_GAP;
            let enough = if folder.listed.is_answered() { row >= 2 } else { row >= 3 && prefetch };
            quiet && enough && tree.worth_listing(id, row, ENTRIES_PER_LOOKUP)
        });
        if wanted {
            self.memory.emit(Event::ListingWanted(id, cx.who().clone()));
        }
    }

    /// How to ask about one name.
    pub fn freshness(&self) -> Freshness {
        let options = self.settings.get();
        if options.lookupcache != LookupCache::All
            || options.cto
            || options.changes_command.is_some()
        {
            Freshness::Forced
        } else {
            self.listing_freshness()
        }
    }

    /// How to ask about the names in a folder, if a turn has put them in doubt.
    pub(super) fn in_turn(&self, folder: NodeId) -> Option<Freshness> {
        self.memory.read(|tree| tree.is_in_turn(folder)).then_some(Freshness::Forced)
    }

    /// Forcing a listing costs a round trip for each entry.
    pub(super) fn listing_freshness(&self) -> Freshness {
        let refreshed = self.memory.runtime.now().0 < self.forced_until.load(Relaxed);
        if refreshed || self.settings.get().file_timeouts.max.is_zero() {
            Freshness::Forced
        } else {
            Freshness::Any
        }
    }

    /// Gets past the cache of the origin's own client for as long as that may be out of date.
    pub(super) fn outlast_client_cache(&self) {
        self.forced_until
            .store((self.memory.runtime.now() + self.origin.capabilities().lag).0, Relaxed);
    }

    /// Asks the origin what a name leads to.
    pub(super) fn check_name(
        &self,
        cx: &Context,
        link: LinkRef<'_>,
        freshness: Freshness,
    ) -> Result<Lookup> {
        let LinkRef(parent, asked_as) = link;
        let freshness = self.in_turn(parent).unwrap_or(freshness);
        for tries_left in (0..CROSSINGS).rev() {
            let lease = self.lease(cx, &[Claim::Name(parent, asked_as)])?;
            let own = lease.own_spelling(0);
            let name = own.map_or(asked_as, |own| &own.name);
            let link = LinkRef(parent, name);
            let (before, alike) =
                self.memory.read(|tree| (tree.child(parent, name), tree.alike(parent, name)));
            let asked = self.origin.asking(freshness);
            let seen =
                match self.unless_moved(parent, self.look(cx, lease.path(0), before, freshness)) {
                    Ok(seen) => Some(seen),
                    Err(Error::Os(Errno::ENOENT)) => None,
                    Err(error) => return Err(error),
                };
            let folder = lease.path(0).parent().unwrap_or(Path::new(""));
            if self.learn_alias(cx, link, folder, seen.as_ref().map(|seen| &seen.attr), &alike)? {
                continue;
            }
            let found = self.intake.take(cx, seen.map(|seen| (link, seen)), |tree, binding| {
                let bound = tree.child(parent, name);
                let crossed = bound.is_none() && tree.edited_since(parent, asked.at);
                let found = match &seen {
                    // The name was made through the mount meanwhile, which is newer than this answer.
                    _ if bound != before && !(binding == Binding::Parted && bound.is_none()) => {
                        (bound.map_or(Known::Missing, Known::Found), Tick::ZERO)
                    }
                    Some(_)
                        if tries_left > 0
                            && (crossed
                                || tree
                                    .alike(parent, name)
                                    .iter()
                                    .any(|new| !alike.contains(new))) =>
                    {
                        return None;
                    }
                    Some(seen) => {
                        let (id, expiry) = tree.install(parent, name, seen);
                        // Only the origin's own listing can tell whether, and how, it shows this name.
                        if bound.is_none()
                            && tree.has(parent, |folder| {
                                tree.listing_expiry(folder, tree.now()) > asked.at
                            })
                        {
                            tree.expire_listing(parent);
                        }
                        if crossed {
                            tree.expire_name(parent, name);
                        }
                        (Known::Found(id), if crossed { Tick::ZERO } else { expiry })
                    }
                    None => {
                        let expiry = tree.install_missing(parent, name, asked);
                        if tree.alike(parent, name) == alike && !tree.edited_since(parent, asked.at)
                        {
                            tree.remember_missing_beside(link, &alike, expiry);
                        }
                        (Known::Missing, expiry)
                    }
                };
                Some(answer(tree, cx, link, own.is_some(), found))
            });
            if let Some(found) = found {
                return Ok(self.own(cx, found?));
            }
        }
        Err(STALE)
    }

    /// Asks about a path, whose node is `known`. What was unmounted there as idle is mounted again.
    fn look(
        &self,
        cx: &Context,
        path: &Path,
        known: Option<NodeId>,
        freshness: Freshness,
    ) -> Result<Seen> {
        let seen = self.origin.stat(cx, path, freshness)?;
        let was_mounted = |id| self.memory.read(|tree| tree.has(id, Node::has_been_mounted));
        if seen.attr.awaits_mount() && known.is_some_and(was_mounted) {
            let _ = self.origin.try_folder(cx, path);
        } else if seen.attr.awaits_removal() {
            // The daemon's own descriptor, which it closes after the program's, may be the last.
            self.origin.await_closed(None, CLOSE_PATIENCE);
        } else {
            return Ok(seen);
        }
        self.origin.stat(cx, path, Freshness::Forced)
    }

    /// Whether `name` is an alias of one of the children `alike`. The folder at `path` has just been
    /// found to have it with the attributes `attr`, or to lack it.
    pub(super) fn learn_alias(
        &self,
        cx: &Context,
        LinkRef(parent, name): LinkRef<'_>,
        path: &Path,
        attr: Option<&Attr>,
        alike: &[Name],
    ) -> Result<bool> {
        for own in alike {
            let asked = self.origin.asking(Freshness::Forced);
            match self.origin.compare_spellings(cx, path, (name, attr), own)? {
                Spellings::TwoNames => {
                    self.memory.with(|tree| tree.has_told_apart = name.eq_ignore_ascii_case(&**own))
                }
                Spellings::KnownIsGone => self.memory.with(|tree| {
                    if !tree.edited_since(parent, asked.at) {
                        tree.part(parent, own, asked);
                    }
                }),
                one => {
                    self.memory.with(|tree| {
                        tree.has_told_apart = false;
                        tree.update_folder(parent, |folder| {
                            let aliases = folder.aliases.get_or_insert_default();
                            aliases.ignores_case |= one == Spellings::CaseIgnored;
                            aliases.add(name, own.clone());
                        });
                    });
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub fn lease(&self, cx: &Context, claims: &[Claim<'_>]) -> Result<Lease<'_>> {
        Lease::take(&self.memory, cx, claims)
    }

    /// The name by which the caller should open a node's file.
    pub fn link_for(&self, cx: &Context, id: NodeId) -> Option<Link> {
        let who = cx.who();
        self.memory.read(|tree| tree.link_for(id, who).cloned())
    }

    /// The node that memory has for a name or an alias, however old.
    pub fn child(&self, Link { parent, name }: &Link) -> Option<NodeId> {
        self.memory.read(|tree| {
            tree.child(*parent, tree.own_spelling(*parent, name).as_ref().unwrap_or(name))
        })
    }

    pub fn is_alias(&self, link: &Link) -> bool {
        self.memory.read(|tree| tree.own_spelling(link.parent, &link.name).is_some())
    }

    /// Passes `result` on. If it is ESTALE, makes the kernel's second try look at each folder of the path.
    pub fn unless_moved<T>(&self, id: NodeId, result: Result<T>) -> Result<T> {
        if matches!(result, Err(STALE)) {
            self.memory.with(|tree| tree.expire_lineage(id));
        }
        result
    }

    /// The attributes as they are in memory.
    pub fn attributes(&self, cx: &Context, id: NodeId) -> Result<Attributes> {
        let (attributes, renew_in) =
            self.memory.read(|tree| tree.attributes(id, cx.stale_ok, tree.now()))?;
        self.renew(cx, id, renew_in);
        Ok(attributes)
    }

    /// Whether the attributes can be shown as they are. Writes in progress have moved the file's times.
    pub fn are_exact(&self, cx: &Context, id: NodeId) -> Result<bool> {
        let facts = self.memory.facts(id)?;
        Ok(self.holds(cx, id, &facts) && (cx.stale_ok || facts.progress == Progress::Settled))
    }

    fn holds(&self, cx: &Context, id: NodeId, facts: &Facts) -> bool {
        match facts.expiry {
            _ if cx.stale_ok => facts.expiry.is_some() || id == ROOT,
            _ if facts.progress != Progress::Settled => true,
            expiry => expiry.is_some_and(|expiry| expiry > self.memory.runtime.now()),
        }
    }

    /// Whether the attributes hold, and are not due to be renewed either.
    pub fn is_beyond_doubt(&self, facts: &Facts) -> bool {
        self.memory.runtime.now() < facts.renew_from
    }

    /// Makes sure that the node's attributes have not expired.
    pub fn revalidate(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.holds(cx, id, &self.memory.facts(id)?) {
            Ok(())
        } else {
            self.check_node(cx, id, self.freshness())
        }
    }

    /// [`Lookups::revalidate`] for a file that is being opened. While its attributes last this takes no
    /// shared lock, but for once near their end, to have them renewed.
    pub fn revalidate_watched(&self, cx: &Context, watch: &Watch) -> Result<()> {
        let (id, facts) = (watch.id(), watch.facts());
        if !self.holds(cx, id, &facts) {
            return self.check_node(cx, id, self.freshness());
        }
        let due = facts.renew_from;
        if self.memory.runtime.now() >= due
            && watch.published().renewal_for.swap(due.0, Relaxed) != due.0
        {
            self.attributes(cx, id)?;
        }
        Ok(())
    }

    /// Asks the origin about a node, by each of its names until one still leads to it.
    pub fn check_node(&self, cx: &Context, id: NodeId, freshness: Freshness) -> Result<()> {
        cx.need(Reach::Origin)?;
        let owner = &cx.as_user(&Who::Owner);
        if id == ROOT {
            // The origin's client may remember the top from long ago, and its first listing would correct that.
            let is_first = self.memory.read(|tree| tree.has(ROOT, |root| root.device == 0));
            let freshness = if is_first { Freshness::Forced } else { freshness };
            self.intake.of_node(cx, ROOT, &self.origin.stat(owner, Path::new(""), freshness)?);
            return Ok(());
        }
        let mut tried = None;
        while let Some(link) =
            self.memory.read(|tree| tree.node(id).map(|node| node.link().cloned()))?
            && tried.as_ref() != Some(&link)
        {
            let name = LinkRef(link.parent, &link.name);
            let found = match self.check_name(cx, name, freshness) {
                // Whoever holds a file may see its attributes, even with no way back along its path.
                Err(Error::Os(Errno::EACCES)) => self.check_name(owner, name, freshness),
                found => found,
            };
            match found {
                Ok(Lookup::Found(entry)) if entry.held.id == id => return Ok(()),
                Ok(_) | Err(STALE) => tried = Some(link),
                Err(Error::Os(Errno::EACCES)) if self.is_in_use(id) => break,
                Err(error) => return Err(error),
            }
        }
        self.check_unnamed(cx, id, freshness)
    }

    fn is_in_use(&self, id: NodeId) -> bool {
        self.memory.read(|tree| tree.has(id, |node| node.is_in_use() || tree.is_open(node)))
    }

    /// An open file outlives its names.
    fn check_unnamed(&self, cx: &Context, id: NodeId, freshness: Freshness) -> Result<()> {
        if !self.is_in_use(id) && self.memory.facts(id)?.attr.nlink > 0 {
            return Err(STALE);
        }
        // Losing a name moves its ctime, and with `fastopen` nothing could replace the copy that this would drop.
        let open = self.intake.descriptor(id).filter(|_| !self.settings.get().fastopen);
        match open.map(|file| file.stat(cx, freshness)) {
            Some(Ok(seen)) if seen.attr.identity.is_known() => {
                self.intake.of_node(cx, id, &seen);
            }
            Some(Err(Error::Offline)) => return Err(Error::Offline),
            _ => {}
        }
        Ok(())
    }
}

fn answer(
    tree: &mut Tree,
    cx: &Context,
    LinkRef(parent, name): LinkRef<'_>,
    by_alias: bool,
    (known, expiry): (Known, Tick),
) -> Result<Answer> {
    // The kernel would keep an alias through changes that are made under another spelling.
    let (now, expiry) =
        (tree.now(), if by_alias { Tick::ZERO } else { tree.name_expiry(parent, expiry) });
    Ok(match known {
        Known::Found(id) => {
            let attr = &tree.node(id)?.attr;
            if !tree.policy.shares(attr) && !attr.mode_allows(cx.who(), libc::R_OK | libc::W_OK) {
                return Err(Errno::EACCES.into());
            }
            Answer::Found(Counted::new(tree, id, expiry, cx.stale_ok, now)?)
        }
        Known::Missing => Answer::Missing(tree.deny(parent, name, expiry, now)),
    })
}
