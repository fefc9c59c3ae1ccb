//! Listings: fetched whole, with every entry's attributes, and read out under stable cookies.

use super::lookup::{Counted, attributes, count};
use super::{Attributes, Fs};
use crate::error::{Error, Result, STALE};
use crate::meta::{Claim, FIRST_COOKIE, Held, Name, ROOT, Reading, Remaining, Tree, Trust};
use crate::origin::{Context, Listed, Listing, Reach};
use crate::store::NodeId;
use crate::table::Tick;
use nix::errno::Errno;
use std::ffi::OsStr;
use std::time::Duration;

/// Entries taken in while the tree is locked once.
const INSTALL_BATCH: usize = 1000;
/// A lookup waits for a listing in flight rather than ask by itself, up to about this many entries.
const AWAITED_ENTRIES: u64 = 4000;
/// How often a listing is repeated because a change through the mount crossed it.
const CROSSINGS: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lister {
    /// Has the folder open, and has read nothing yet.
    Reader,
    Guess,
    /// Wants a new listing even if the old one has not expired.
    Renewal,
}

pub(crate) struct FolderHandle {
    reading: Reading,
    /// The kernel's own copy of the listing is still good.
    pub keep_cache: bool,
}

pub(crate) struct FolderEntry {
    pub name: Name,
    pub cookie: u64,
    pub attributes: Attributes,
    /// `None` for "." and "..", which are not counted.
    pub held: Option<Held>,
}

/// Marks a listing as in flight, and ends that however it turns out.
struct InFlight<'a>(&'a Fs, NodeId);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.meta.with(|tree| {
            tree.folder_mut(self.1).into_iter().for_each(|folder| folder.listing = None)
        });
        self.0.meta.announce_progress();
    }
}

/// What is left of a listing's lifetime, if it can be used as it is in memory.
fn usable(tree: &Tree, id: NodeId, stale_ok: bool) -> Result<Option<Remaining>> {
    let (node, folder, now) = (tree.node(id)?, tree.folder(id)?, Tick::now());
    let expiry: Tick = tree.listing_expiry(node, now);
    let good: bool =
        folder.loaded && (expiry > now || stale_ok && folder.listed.trust != Trust::Unknown);
    Ok(good.then(|| tree.remaining(expiry, &node.attr, now)))
}

impl Fs {
    pub fn open_folder(&self, cx: &Context, id: NodeId) -> Result<FolderHandle> {
        let reading: Reading = self.meta.read_folder(id)?;
        self.scan_folder(cx, id);
        if self.was_removed(id) {
            return Ok(FolderHandle { reading, keep_cache: false });
        }
        if !self.may_read(cx, id)? {
            self.await_listing(cx, id)?;
        }
        if !self.may_read(cx, id)? {
            let lease = self.meta.lease(cx, &[Claim::Node(id)])?;
            self.unless_moved(id, self.origin.try_folder(cx, lease.path(0)))?;
            self.grant_read(cx, id);
        }
        let cto: bool = self.options().cto && !cx.stale_ok;
        let (remaining, kernel_stale) = self.meta.with(|tree| {
            if cto {
                tree.expire_listing(id);
            }
            Ok::<_, Error>((usable(tree, id, cx.stale_ok)?, tree.node(id)?.kernel_stale))
        })?;
        self.renew_listing(cx, id, remaining.and_then(|remaining| remaining.renew_in));
        Ok(FolderHandle { reading, keep_cache: remaining.is_some() && !kernel_stale })
    }

    /// The entries after `cookie` for as long as `fits` takes their names.
    pub fn read_folder(
        &self,
        cx: &Context,
        handle: &FolderHandle,
        cookie: u64,
        mut fits: impl FnMut(&OsStr) -> bool,
    ) -> Result<Vec<FolderEntry>> {
        let id: NodeId = handle.reading.id;
        self.meta.load(cx, id, None)?;
        // A listing under way goes on with what it began with. One that the kernel began from its
        // own copy has been fetched before.
        let ready = |tree: &mut Tree| {
            Ok::<_, Error>(usable(tree, id, cx.stale_ok || cookie > 0)?.is_some())
        };
        if !self.meta.with(ready)? {
            let listed: Result<()> = self.list(cx, id, Lister::Reader);
            listed.map_err(|error| {
                if error == STALE && self.was_removed(id) { Errno::ENOENT.into() } else { error }
            })?;
        }
        let now: Tick = Tick::now();
        let mut entries: Vec<FolderEntry> = Vec::new();
        let counted: Vec<(Name, u64, Counted)> = self.meta.with(|tree| {
            let dots = [(".", id), ("..", tree.parent(id).unwrap_or(id))]
                .into_iter()
                .zip(1..u64::from(FIRST_COOKIE));
            for ((name, node), at) in
                dots.filter(|((name, _), at)| *at > cookie && fits(OsStr::new(name)))
            {
                entries.push(FolderEntry {
                    name: OsStr::new(name).into(),
                    cookie: at,
                    attributes: attributes(tree, node, false, now)?.0,
                    held: None,
                });
            }
            if cookie == 0 {
                tree.node_mut(id)?.kernel_stale = false;
            }
            let listed: Tick = tree.listing_expiry(tree.node(id)?, now);
            let names_last: bool = self.options().lookupcache != crate::config::LookupCache::None;
            let children: Vec<_> = tree
                .folder(id)?
                .children
                .after(cookie)
                .filter(|child| child.shown)
                .take_while(|child| fits(&child.name))
                .cloned()
                .collect();
            let counted = children.into_iter().filter_map(|child| {
                let expiry: Tick = if names_last {
                    tree.attr_expiry(tree.node(child.id).ok()?, now).min(listed)
                } else {
                    Tick::ZERO
                };
                Some((
                    child.name,
                    child.cookie.into(),
                    count(tree, child.id, expiry, cx.stale_ok, now).ok()?,
                ))
            });
            Ok::<_, Error>(counted.collect())
        })?;
        entries.extend(counted.into_iter().map(
            |(name, cookie, Counted { attributes, ttl, .. })| {
                let held: Option<Held> = Some(self.meta.own(attributes.inode.id));
                FolderEntry {
                    name,
                    cookie,
                    attributes: Attributes { ttl: attributes.ttl.min(ttl), ..attributes },
                    held,
                }
            },
        ));
        Ok(entries)
    }

    /// Whether the node lost its last name through the mount. A folder then reads as empty.
    pub(super) fn was_removed(&self, id: NodeId) -> bool {
        self.meta
            .with(|tree| tree.node(id).is_ok_and(|node| !node.has_name() && node.attr.nlink == 0))
    }

    pub fn sync_folder(&self, cx: &Context, id: NodeId) -> Result<()> {
        if self.was_removed(id) {
            return Ok(());
        }
        let lease = self.meta.lease(cx, &[Claim::Node(id)])?;
        self.origin.sync_folder(cx, lease.path(0))
    }

    /// Waits for a listing in flight, unless the folder is huge.
    pub(super) fn await_listing(&self, cx: &Context, id: NodeId) -> Result<()> {
        let era = Some(self.origin.era());
        self.meta.wait_while(cx, |tree| {
            tree.folder(id).is_ok_and(|folder| folder.listing == era)
                && tree.worth_listing(id, 1, AWAITED_ENTRIES)
        })
    }

    /// Fetches a folder's listing, or waits for the one in flight.
    pub(super) fn list(&self, cx: &Context, id: NodeId, lister: Lister) -> Result<()> {
        cx.need(Reach::Origin)?;
        let result: Result<()> =
            self.meta.read_folder(id).and_then(|_reading| self.list_once(cx, id, lister));
        self.scan_listed(id);
        self.unless_moved(id, result)
    }

    fn list_once(&self, cx: &Context, id: NodeId, lister: Lister) -> Result<()> {
        self.meta.load(cx, id, None)?;
        let wanted_at: Tick = Tick::now();
        let mut mine: bool = false;
        self.meta.wait_while(cx, |tree| {
            let era = Some(self.origin.era());
            let lasts: bool = lister != Lister::Renewal
                && usable(tree, id, false).is_ok_and(|remaining| remaining.is_some());
            let Ok(folder) = tree.folder_mut(id) else {
                return false;
            };
            if lasts || folder.listed.at() >= wanted_at {
                return false;
            }
            mine = folder.listing != era;
            folder.listing = era;
            !mine
        })?;
        if !mine {
            return Ok(());
        }
        let _in_flight: InFlight<'_> = InFlight(self, id);
        for _ in 0..if cx.background { 1 } else { CROSSINGS } {
            let lease = self.meta.lease(cx, &[Claim::Node(id)])?;
            let listing: Listing = self.origin.list(cx, lease.path(0), self.listing_freshness())?;
            if self.take_listing(cx, id, &listing, lister)? {
                self.grant_read(cx, id);
                return Ok(());
            }
            drop(lease);
            std::thread::sleep(Duration::from_millis(1));
        }
        // The mount's own changes keep the names up to date, so an older listing will do.
        self.meta.with(|tree| usable(tree, id, true))?.map(drop).ok_or(Errno::EAGAIN.into())
    }

    /// False if a change through the mount has crossed the listing.
    fn take_listing(
        &self,
        cx: &Context,
        id: NodeId,
        listing: &Listing,
        lister: Lister,
    ) -> Result<bool> {
        if id != ROOT
            && !self.meta.with(|tree| tree.node(id).map(|node| node.is(&listing.folder.attr)))?
        {
            return Err(STALE);
        }
        for batch in listing.entries.chunks(INSTALL_BATCH) {
            for (name, listed) in batch {
                if let Listed::Seen(seen) = listed {
                    self.check_twins(cx, id, name, seen);
                    self.check_succession(cx, id, name, seen);
                }
            }
            if self
                .meta
                .with(|tree| {
                    (!tree.edited_since(id, listing.asked.at))
                        .then(|| tree.install_listed(id, batch, listing.asked))
                })
                .is_none()
            {
                return Ok(false);
            }
        }
        self.meta.with(|tree| {
            // `list` is one reader itself.
            let alone: bool = tree.folder(id)?.readers <= 1 + u32::from(lister == Lister::Reader);
            Ok((!tree.edited_since(id, listing.asked.at))
                .then(|| tree.finish_listing(id, listing, alone))
                .is_some())
        })
    }
}
