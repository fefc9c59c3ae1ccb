//! Listings: fetched whole, with every entry's attributes, and read out under stable cookies.

use super::children::{Child, FIRST_COOKIE};
use super::event::{Event, Renewal};
use super::facts::{Attributes, Generation};
use super::lease::Claim;
use super::lookup::{ENTRIES_PER_LOOKUP, Lookups};
use super::memory::{Counted, Held, Memory, Reading};
use super::name::{LinkRef, Name};
use super::node::ROOT;
use super::policy::Remaining;
use super::rights::Rights;
use super::tree::Tree;
use crate::call::{Context, Reach};
use crate::config::LookupCache;
use crate::copies::NodeId;
use crate::error::{Error, Result, STALE};
use crate::origin::{Listed, Listing};
use crate::table::Tick;
use nix::errno::Errno;
use rustc_hash::FxHashSet;
use std::cell::LazyCell;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

/// Entries taken in while the tree is locked once.
const INSTALL_BATCH: usize = 1000;
/// How often a listing is repeated because a change through the mount crossed it.
const CROSSINGS: usize = 10;
/// How long the next try waits for such changes to end.
const EDIT_PATIENCE: Duration = Duration::from_millis(50);

/// Who wants a listing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lister {
    /// Has the folder open, and has read nothing yet.
    Reader,
    /// Is no reader of the folder, and is content with a listing that has not expired.
    Guess,
    /// Wants a new listing even if the old one has not expired.
    Renewal,
}

/// Which cookies a listing has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// The origin's order. Cookies hold while the folder is open.
    Origins,
    /// Cookies come from the names alone. The NFS server closes the folder between a client's calls.
    Lasting,
}

pub(crate) struct OpenFolder {
    reading: Reading,
    /// A second reader, so that its first listing does not take the cookies for unused.
    _under_way: Option<Reading>,
    pub order: Order,
    /// The listing's generation, if memory had a usable listing when the folder was opened.
    pub generation: Option<Generation>,
}

impl OpenFolder {
    fn new(reading: Reading, generation: Option<Generation>) -> OpenFolder {
        OpenFolder { reading, _under_way: None, order: Order::Origins, generation }
    }

    pub fn id(&self) -> NodeId {
        self.reading.id
    }
}

pub(crate) struct FolderEntry {
    pub name: Name,
    pub cookie: u64,
    /// Their `ttl` holds for the name too.
    pub attributes: Attributes,
    /// `None` for "." and "..", of which the kernel counts no lookup.
    pub held: Option<Held>,
}

/// What is to be renewed in one folder.
#[derive(Default)]
pub(crate) struct Due {
    nodes: FxHashSet<NodeId>,
    /// `Listing` or `ForFeed`.
    whole: Option<Renewal>,
}

impl Due {
    pub fn add(&mut self, what: Renewal) {
        match what {
            Renewal::Node(id) => _ = self.nodes.insert(id),
            whole => self.whole = Some(whole),
        }
    }
}

/// Marks a listing as in flight, and ends that however it turns out.
struct InFlight<'a>(&'a Memory, NodeId);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.with(|tree| tree.update_folder(self.1, |folder| folder.listing = None));
        self.0.announce_progress();
    }
}

/// What is left of a listing's lifetime, if it can be used as it is in memory.
fn usable(tree: &Tree, id: NodeId, stale_ok: bool) -> Result<Option<Remaining>> {
    let (node, folder, now) = (tree.node(id)?, tree.folder(id)?, tree.now());
    let expiry = tree.listing_expiry(node, now);
    let good = folder.is_loaded() && (expiry > now.tick || stale_ok && folder.listed.is_answered());
    Ok(good.then(|| tree.remaining(expiry, &node.attr, false, now)))
}

pub(crate) struct Listings {
    lookups: Arc<Lookups>,
    rights: Arc<Rights>,
}

impl Listings {
    pub(super) fn new(lookups: Arc<Lookups>, rights: Arc<Rights>) -> Listings {
        Listings { lookups, rights }
    }

    fn memory(&self) -> &Arc<Memory> {
        &self.lookups.memory
    }

    /// Whether the folder lost its name through the mount. It then reads as empty.
    fn was_removed(&self, id: NodeId) -> bool {
        self.memory().facts(id).is_ok_and(|facts| facts.was_removed())
    }

    pub fn open(&self, cx: &Context, id: NodeId) -> Result<OpenFolder> {
        let (lookups, reading) = (&self.lookups, self.memory().read_folder(id)?);
        if self.was_removed(id) {
            return Ok(OpenFolder::new(reading, None));
        }
        if self.memory().facts(id)?.attr.awaits_mount() {
            lookups.mount(cx, id)?;
        }
        // ".." is listed with the top's inode number, which the kernel need never have asked for.
        if self.memory().read(|tree| {
            tree.parent(id) == Some(ROOT) && !tree.has(ROOT, |top| top.check.is_answered())
        }) {
            lookups.revalidate(cx, ROOT)?;
        }
        self.rights.find_guard(cx, id)?;
        let may_read = || self.rights.is_allowed(cx, id, libc::R_OK);
        if !may_read()? && !lookups.await_listing(cx, id).and_then(|()| may_read())? {
            let lease = lookups.lease(cx, &[Claim::Node(id)])?;
            lookups.unless_moved(id, lookups.origin.try_folder(cx, lease.path(0)))?;
            drop(lease);
            self.rights.grant_read(cx, id);
        }
        let cto = lookups.settings.get().cto && !cx.stale_ok;
        let (remaining, generation) = self.memory().with(|tree| {
            if cto {
                tree.expire_listing(id);
            }
            Ok::<_, Error>((usable(tree, id, cx.stale_ok)?, tree.node(id)?.generation))
        })?;
        if let Some(delay) = remaining.and_then(|remaining| remaining.renew_in) {
            let (what, who) = (Renewal::Listing, cx.who().clone());
            self.memory().emit(Event::Renew { folder: id, what, who, delay });
        }
        Ok(OpenFolder::new(reading, remaining.map(|_| generation)))
    }

    /// Opens a folder whose listing a program began with an earlier process, under these `cookies`.
    pub fn reopen(&self, cx: &Context, id: NodeId, cookies: &[(u32, u64)]) -> Result<OpenFolder> {
        let (memory, read) = (self.memory(), || self.memory().read_folder(id));
        let folder = OpenFolder { _under_way: Some(read()?), ..OpenFolder::new(read()?, None) };
        if !cookies.is_empty() {
            self.lookups.store.load(cx, id, None)?;
            memory.with(|tree| tree.update_folder(id, |folder| folder.children.renumber(cookies)));
        }
        Ok(folder)
    }

    /// What [`Listings::reopen`] takes.
    pub fn cookies(&self, folder: &OpenFolder) -> Vec<(u32, u64)> {
        self.memory()
            .read(|tree| tree.folder(folder.id()).map(|it| it.children.cookies()))
            .unwrap_or_default()
    }

    /// The entries after `cookie` for as long as `fits` takes their names.
    pub fn read(
        &self,
        cx: &Context,
        folder: &OpenFolder,
        cookie: u64,
        fits: impl FnMut(&OsStr) -> bool,
    ) -> Result<Vec<FolderEntry>> {
        let id = folder.id();
        self.lookups.store.load(cx, id, None)?;
        // A listing under way goes on with what it began with. One that the kernel began from its
        // own copy has been fetched before.
        if self.memory().read(|tree| usable(tree, id, cx.stale_ok || cookie > 0))?.is_none() {
            match self.list(cx, id, Lister::Reader) {
                Err(STALE) if self.was_removed(id) => return Err(Errno::ENOENT.into()),
                listed => listed?,
            }
        }
        self.entries(cx, folder, cookie, fits)
    }

    /// Opens a folder to go through what memory and the store have of it, however old. The flag says
    /// whether that has been a whole listing.
    pub fn open_known(&self, cx: &Context, id: NodeId) -> Result<(OpenFolder, bool)> {
        let reading = self.memory().read_folder(id)?;
        self.lookups.store.load(cx, id, None)?;
        let whole = self.memory().read(|tree| usable(tree, id, true))?.is_some();
        Ok((OpenFolder::new(reading, None), whole))
    }

    /// At most `most` children after `cookie`, as memory has them. Unlisted names count if `unlisted`.
    pub fn children(
        &self,
        folder: &OpenFolder,
        cookie: u64,
        most: usize,
        unlisted: bool,
    ) -> Result<Vec<FolderEntry>> {
        let counted = self.memory().with(|tree| {
            let all = tree.folder(folder.id())?.children.after(cookie);
            let children: Vec<_> =
                all.filter(|child| unlisted || child.shown).take(most).cloned().collect();
            let now = tree.now();
            let count = |child: Child| {
                Some((
                    child.name,
                    child.cookie.into(),
                    Counted::new(tree, child.id, Tick::ZERO, false, now).ok()?,
                ))
            };
            Ok::<Vec<_>, Error>(children.into_iter().filter_map(count).collect())
        })?;
        Ok(counted.into_iter().map(|child| self.own(child)).collect())
    }

    fn own(&self, (name, cookie, counted): (Name, u64, Counted)) -> FolderEntry {
        let entry = counted.owned(self.memory());
        let attributes =
            Attributes { ttl: entry.attributes.ttl.min(entry.ttl), ..entry.attributes };
        FolderEntry { name, cookie, attributes, held: Some(entry.held) }
    }

    fn entries(
        &self,
        cx: &Context,
        folder: &OpenFolder,
        cookie: u64,
        mut fits: impl FnMut(&OsStr) -> bool,
    ) -> Result<Vec<FolderEntry>> {
        let (id, mut entries) = (folder.id(), Vec::new());
        let counted = self.memory().with(|tree| {
            let now = tree.now();
            let dots = [(".", id), ("..", tree.parent(id).unwrap_or(id))];
            for ((name, node), at) in dots.into_iter().zip(1..u64::from(FIRST_COOKIE)) {
                let name = OsStr::new(name);
                if at > cookie && fits(name) {
                    let attributes = tree.attributes(node, false, now)?.0;
                    entries.push(FolderEntry {
                        name: name.into(),
                        cookie: at,
                        attributes,
                        held: None,
                    });
                }
            }
            let listed = match tree.policy.lookups {
                LookupCache::None => Tick::ZERO,
                _ => tree.name_expiry(id, tree.listing_expiry(tree.node(id)?, now)),
            };
            let mut take = |rest: &mut dyn Iterator<Item = (u64, &Child)>| -> Vec<_> {
                let fitting = rest.filter(|it| it.1.shown).take_while(|it| fits(&it.1.name));
                fitting.map(|(cookie, child)| (cookie, child.clone())).collect()
            };
            let all = &mut tree.folder_mut(id)?.children;
            let children = match folder.order {
                Order::Origins => take(&mut all.after(cookie).map(|it| (it.cookie.into(), it))),
                Order::Lasting => take(&mut all.after_lasting(cookie)),
            };
            let counted = children.into_iter().filter_map(|(cookie, child)| {
                let expiry = tree.attr_expiry(tree.node(child.id).ok()?, now).min(listed);
                let counted = Counted::new(tree, child.id, expiry, cx.stale_ok, now).ok()?;
                Some((child.name, cookie, counted))
            });
            Ok::<Vec<_>, Error>(counted.collect())
        })?;
        entries.extend(counted.into_iter().map(|child| self.own(child)));
        Ok(entries)
    }

    pub fn is_empty(&self, cx: &Context, id: NodeId) -> Result<bool> {
        self.lookups.store.load(cx, id, None)?;
        if self.memory().read(|tree| usable(tree, id, cx.stale_ok))?.is_none() {
            self.list(cx, id, Lister::Guess)?;
        }
        self.memory().read(|tree| Ok(!tree.folder(id)?.children.iter().any(|child| child.shown)))
    }

    /// Asks for a folder's first listing in the background, so that new names in it cost no request,
    /// and can be made in an outage.
    pub fn want(&self, cx: &Context, id: NodeId) {
        let is_due = self.memory().read(|tree| {
            let is_unlisted =
                tree.folder(id).is_ok_and(|it| !it.listed.is_answered() && it.listing.is_none());
            is_unlisted && tree.worth_listing(id, 1, 10 * ENTRIES_PER_LOOKUP)
        });
        if is_due {
            self.memory().emit(Event::ListingWanted(id, cx.who().clone()));
        }
    }

    pub fn sync(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.was_removed(id) {
            return Ok(());
        }
        let lease = self.lookups.lease(cx, &[Claim::Node(id)])?;
        self.lookups.origin.sync_folder(cx, lease.path(0))
    }

    /// Fetches a folder's listing, or waits for the one in flight.
    pub fn list(&self, cx: &Context, id: NodeId, lister: Lister) -> Result<()> {
        cx.need(Reach::Origin)?;
        let result =
            self.memory().read_folder(id).and_then(|_reading| self.list_once(cx, id, lister));
        self.memory().emit(Event::Listed(id));
        self.lookups.unless_moved(id, result)
    }

    fn list_once(&self, cx: &Context, id: NodeId, lister: Lister) -> Result<()> {
        let (lookups, memory) = (&self.lookups, self.memory());
        lookups.store.load(cx, id, None)?;
        let wanted_at = memory.runtime.now();
        let mine = memory.wait_for(cx, |tree| {
            let lasts = lister != Lister::Renewal && matches!(usable(tree, id, false), Ok(Some(_)));
            let current = Some(lookups.origin.returns());
            match tree.folder_mut(id) {
                Ok(folder) if !lasts && folder.listed.at() < wanted_at => {
                    (std::mem::replace(&mut folder.listing, current) != current).then_some(true)
                }
                _ => Some(false),
            }
        })?;
        if !mine {
            return Ok(());
        }
        let _in_flight = InFlight(memory, id);
        for _ in 0..if cx.background { 1 } else { CROSSINGS } {
            let lease = lookups.lease(cx, &[Claim::Node(id)])?;
            let freshness = lookups.in_turn(id).unwrap_or(lookups.listing_freshness());
            let listing = lookups.origin.list(cx, lease.path(0), freshness)?;
            let taken = self.take(cx, (id, lease.path(0)), &listing, lister)?;
            drop(lease);
            if taken {
                self.rights.grant_read(cx, id);
                return Ok(());
            }
            memory.pause_while(EDIT_PATIENCE, |tree| tree.edited_since(id, Tick::NEVER));
        }
        // The mount's own changes keep the names up to date, so an older listing will do.
        memory.read(|tree| usable(tree, id, true))?.map(drop).ok_or(Errno::EAGAIN.into())
    }

    /// False if a change through the mount has crossed the listing.
    fn take(
        &self,
        cx: &Context,
        (id, path): (NodeId, &Path),
        listing: &Listing,
        lister: Lister,
    ) -> Result<bool> {
        let (intake, asked) = (&self.lookups.intake, listing.folder.asked);
        if id != ROOT
            && !self.memory().read(|tree| tree.has(id, |node| node.is(&listing.folder.attr)))
        {
            return Err(STALE);
        }
        let all = LazyCell::new(|| -> HashSet<_> {
            listing.entries.iter().map(|(name, _)| name.as_os_str()).collect()
        });
        let listed = |name: &OsStr| all.contains(name);
        for batch in listing.entries.chunks(INSTALL_BATCH) {
            // A child that was first asked for by another spelling takes on the origin's.
            let compared = self.memory().read(|tree| tree.misspelled(id, batch, &listed));
            for (name, attr, alike) in &compared {
                if self.memory().read(|tree| tree.own_spelling(id, name)).is_none() {
                    self.lookups.learn_alias(cx, LinkRef(id, name), path, Some(attr), alike)?;
                }
                self.memory().pause_while(EDIT_PATIENCE, |tree| {
                    alike
                        .iter()
                        .any(|own| tree.child_node(id, own).is_some_and(|node| node.leases > 0))
                });
                if !self
                    .memory()
                    .with(|tree| !tree.edited_since(id, asked.at) && tree.respell(id, name))
                {
                    return Ok(false);
                }
            }
            let answers = batch.iter().filter_map(|(name, listed)| match listed {
                Listed::Stat(stat) => Some((LinkRef(id, name), stat.asked(asked))),
                Listed::Kind(_) => None,
            });
            let entered = intake.take(cx, answers, |tree, _| {
                let is_settled =
                    tree.misspelled(id, batch, &listed).iter().all(|left| compared.contains(left));
                (is_settled && !tree.edited_since(id, asked.at))
                    .then(|| tree.install_listed(id, batch, asked))
            });
            if entered.is_none() {
                return Ok(false);
            }
        }
        intake.take(cx, None, |tree, _| {
            // `list` is one reader itself.
            let alone = tree.folder(id)?.readers <= 1 + u32::from(lister == Lister::Reader);
            let uncrossed = !tree.edited_since(id, asked.at);
            Ok(uncrossed.then(|| tree.finish_listing(id, listing, alone)).is_some())
        })
    }

    /// Asks the origin again, with one listing if that costs less than name by name.
    pub fn renew(&self, cx: &Context, id: NodeId, Due { mut nodes, whole }: Due) {
        let by_listing = self.memory().read(|tree| {
            let known = tree.folder(id).is_ok_and(|folder| folder.listed.is_answered());
            if whole == Some(Renewal::ForFeed) && !known {
                nodes.extend(tree.child_ids(id).into_iter().chain((id == ROOT).then_some(ROOT)));
            }
            let wanted = nodes.len() as u32;
            known
                && (whole.is_some()
                    || wanted > 1 && tree.worth_listing(id, wanted, ENTRIES_PER_LOOKUP))
        });
        if by_listing {
            let _ = self.list(cx, id, Lister::Renewal);
            return;
        }
        for node in nodes {
            let _ = self.lookups.check_node(cx, node, self.lookups.freshness());
        }
    }
}
