//! What the commands do to files: finding them, and showing, warming, evicting and verifying them.

use super::copy::Need;
use super::fetch::{Fetched, Others};
use super::file::FileRef;
use super::{Fs, Lookup, Nature};
use crate::error::{Error, Result};
use crate::meta::{Held, Name, ROOT};
use crate::origin::{Attr, Context, Kind, Reach, Who};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Shelf, Urgency};
use crate::store::{Blocks, Fault, NodeId};
use crate::table::Tick;
use nix::errno::Errno;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Where a walk gets its names from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Walk {
    /// The origin, where the cache cannot answer.
    Everything,
    /// Only memory and the store, however old.
    Known,
}

pub(crate) struct Found {
    pub path: PathBuf,
    pub node: Arc<Held>,
    pub attr: Attr,
}

/// What the cache holds of one file.
#[derive(Clone, Copy)]
pub(crate) struct Cached {
    pub shelf: Option<Shelf>,
    pub bytes: u64,
    pub pinned: bool,
}

/// The errors of a fetch that somebody asked for by name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WarmError {
    #[error("{0}")]
    Origin(#[from] Error),
    #[error("{0}")]
    NoRoom(NoRoom),
    #[error("it is larger than the cache, or keeps changing")]
    NotKept,
}

/// A warm-up's hold on a file, so that all its chunks share one descriptor.
#[derive(Clone)]
pub(crate) struct Warming(FileRef);

impl Fs {
    /// Calls `visit` for `top` and everything under it that `who` may see, until it returns false.
    pub fn walk(
        &self,
        who: &Who,
        top: &Path,
        walk: Walk,
        mut visit: impl FnMut(std::result::Result<Found, (PathBuf, Error)>) -> bool,
    ) -> bool {
        let path: PathBuf = top.to_owned();
        let mut waiting: Vec<Found> = match self.call(
            who.clone(),
            Nature::Command,
            move |fs, cx| fs.resolve(cx, &path, walk),
        ) {
            Ok(found) => found.into_iter().collect(),
            Err(error) => return visit(Err((top.to_owned(), error))),
        };
        while let Some(found) = waiting.pop() {
            let id: NodeId = found.node.id;
            let outcome: Result<Vec<(Name, Held, Attr)>> = match found.attr {
                attr if attr.is_folder() => {
                    self.call(who.clone(), Nature::Command, move |fs, cx| fs.children(cx, id, walk))
                }
                attr if attr.is_file() && *who != Who::Owner => self
                    .call(who.clone(), Nature::Command, move |fs, cx| fs.permit(cx, id, libc::R_OK))
                    .map(|()| Vec::new()),
                _ => Ok(Vec::new()),
            };
            let go_on: bool =
                match outcome {
                    Ok(children) => {
                        waiting.extend(children.into_iter().rev().map(|(name, held, attr)| {
                            Found { path: found.path.join(&*name), node: Arc::new(held), attr }
                        }));
                        visit(Ok(found))
                    }
                    Err(error) => visit(Err((found.path, error))),
                };
            if !go_on {
                return false;
            }
        }
        true
    }

    /// `None` if only known names count and this is not one.
    fn resolve(&self, cx: &Context, path: &Path, walk: Walk) -> Result<Option<Found>> {
        cx.need(Reach::Disk)?;
        if !path.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(Errno::EINVAL.into());
        }
        let mut node: Held = self.meta.hold(ROOT)?;
        if walk == Walk::Known {
            let Some(id) = self.known_at(cx, path) else {
                return Ok(None);
            };
            node = self.meta.hold(id)?;
        } else {
            for name in path {
                self.permit(cx, node.id, libc::X_OK)?;
                let Lookup::Found(entry) = self.lookup(cx, node.id, name)? else {
                    return Err(Errno::ENOENT.into());
                };
                node = entry.held;
            }
            self.revalidate(cx, node.id)?;
        }
        let attr: Attr = self.meta.with(|tree| tree.node(node.id).map(|node| node.attr))?;
        Ok(Some(Found { path: path.to_owned(), node: Arc::new(node), attr }))
    }

    /// Commands do not pass through the kernel, so its checks are made here.
    fn permit(&self, cx: &Context, id: NodeId, mask: i32) -> Result<()> {
        if *cx.who() == Who::Owner {
            return Ok(());
        }
        self.access(cx, id, mask)?;
        let attr: Attr = self.meta.with(|tree| tree.node(id).map(|node| node.attr))?;
        // sshfs says yes to everyone who may use it at all.
        if self.origin.kind() == Kind::Fuse && !cx.who().may_by_mode(&attr, mask) {
            Err(Errno::EACCES.into())
        } else {
            Ok(())
        }
    }

    fn children(&self, cx: &Context, id: NodeId, walk: Walk) -> Result<Vec<(Name, Held, Attr)>> {
        cx.need(Reach::Disk)?;
        if walk == Walk::Everything {
            self.permit(cx, id, libc::R_OK | libc::X_OK)?;
            let entries = self.read_folder(cx, &self.open_folder(cx, id)?, 0, |_| true)?;
            return Ok(entries
                .into_iter()
                .filter_map(|entry| Some((entry.name, entry.held?, entry.attributes.attr)))
                .collect());
        }
        let _reading = self.meta.read_folder(id)?;
        self.meta.load(cx, id, None)?;
        let children: Vec<_> = self.meta.with(|tree| {
            tree.folder(id).map(|folder| {
                folder
                    .children
                    .iter()
                    .filter_map(|child| Some((child.clone(), tree.node(child.id).ok()?.attr)))
                    .collect()
            })
        })?;
        Ok(children
            .into_iter()
            .filter_map(|(child, attr)| Some((child.name, self.meta.hold(child.id).ok()?, attr)))
            .collect())
    }

    pub fn cached(&self, id: NodeId) -> Cached {
        let (copy, size, pinned) = self.meta.with(|tree| {
            tree.node(id).map_or((None, 0, false), |node| (node.copy, node.attr.size, node.pinned))
        });
        let held: Option<(Shelf, u64)> = match copy {
            _ if size == 0 => Some((if pinned { Shelf::Pinned } else { Shelf::Complete }, 0)),
            Some(copy) => self
                .store
                .holds(id, copy)
                .filter(|bytes| *bytes > 0)
                .map(|bytes| (copy.shelf, bytes.min(size))),
            None => None,
        };
        Cached {
            shelf: held.map(|(shelf, _)| shelf),
            bytes: held.map_or(0, |(_, bytes)| bytes),
            pinned,
        }
    }

    /// The option that keeps a file out of the cache, even with a `pin`.
    pub fn ruled_out_by(&self, found: &Found, pin: bool) -> Option<&'static str> {
        let too_large: bool = found.attr.is_file()
            && !pin
            && self.exceeds_max_file_size(found.node.id, found.attr.size);
        let excluded: bool = self.options().exclude.matches(&found.path);
        excluded.then_some("exclude").or(too_large.then_some("max_file_size"))
    }

    /// A pinned folder passes its pin on to the files that turn up in it later.
    pub fn set_pinned(&self, id: NodeId, pinned: bool) {
        self.meta.with(|tree| {
            if tree
                .node_mut(id)
                .is_ok_and(|node| std::mem::replace(&mut node.pinned, pinned) != pinned)
            {
                tree.save(id);
            }
        });
    }

    /// Checks the file's version. Gives its size, and a hold to fetch its chunks through.
    pub fn start_warming(&self, cx: &Context, id: NodeId) -> Result<(Warming, u64)> {
        cx.need(Reach::Disk)?;
        let file: FileRef = self.file(id)?;
        if self.cached(id).shelf.is_some_and(|shelf| shelf != Shelf::Partial) {
            self.revalidate(cx, id)?;
        } else {
            file.source(cx)?;
        }
        let size: u64 = file.current()?.1.attr.size;
        Ok((Warming(file), size))
    }

    /// Drops a file's copy, and gives how many bytes it held. Whoever has it open reads on.
    pub fn evict(&self, id: NodeId) -> Option<u64> {
        let held: Cached = self.cached(id);
        self.set_pinned(id, false);
        self.cancel_fill(id);
        let file: FileRef = self.file(id).ok()?;
        let (mut state, facts) = file.current().ok().filter(|(_, facts)| facts.copy.is_some())?;
        // Its readers will need the origin, which no longer has a name for it.
        if !facts.named {
            return None;
        }
        file.lose_copy(&mut state, None);
        drop(state);
        self.note(crate::access_log::Kind::Invalidation, id, None);
        held.shelf.map(|_| held.bytes)
    }

    /// A copy that its version cannot vouch for goes at the next check, so that in an outage there is
    /// still something to serve.
    pub fn refresh(&self, id: NodeId) {
        self.xattrs.forget(id);
        self.meta.with(|tree| {
            let Ok(node) = tree.node_mut(id) else { return };
            node.racy |= !node.attr.is_folder() && (node.carried || node.attr.inode == 0);
            node.owner_reads = false;
            if node.pinned && node.attr.is_file() {
                tree.effect(crate::meta::Effect::Refill(id));
            }
            tree.expire_listing(id);
            tree.distrust(id);
        });
    }

    /// Forgets that `path` or a folder above it did not exist, and gets past the origin's own client.
    pub fn refresh_name(&self, path: &Path) {
        self.forced_until.store((Tick::now() + Kind::Nfs.lag(false)).0, Relaxed);
        let cx: Context = Context::new(Who::Owner, Reach::Disk);
        let deepest = path
            .ancestors()
            .find_map(|below| Some((self.known_at(&cx, below.parent()?)?, below.file_name()?)));
        self.meta.with(|tree| {
            deepest.into_iter().for_each(|(parent, name)| tree.expire_name(parent, name));
            tree.withdraw_denials();
        });
    }

    /// Checks a copy against its checksums and drops it if it fails. Gives its size and whether it was sound.
    pub fn verify(&self, id: NodeId) -> Option<(u64, bool)> {
        let bytes: u64 = self
            .meta
            .with(|tree| tree.node(id).ok()?.copy)
            .and_then(|copy| self.store.holds(id, copy))?;
        let file: FileRef = self.file(id).ok()?;
        let (mut state, facts) = file.current().ok()?;
        let copy = file
            .find_copy(&Context::new(Who::Owner, Reach::Disk), &mut state, &facts, Need::Blocks)
            .ok()?;
        drop(state);
        let Some(copy) = copy else {
            return Some((bytes, false));
        };
        let Err(fault) = copy.verify() else {
            return Some((bytes, true));
        };
        file.copy_failed(
            &copy,
            &if let Fault::Disk(_) = fault {
                Fault::Damaged("the cache disk cannot read it")
            } else {
                fault
            },
        );
        // No new descriptor may join those that read it on passthrough.
        self.meta.with(|tree| tree.drop_content(id));
        Some((bytes, false))
    }
}

impl Warming {
    /// Fetches these bytes, and gives how many of them were missing.
    pub fn fetch(
        &self,
        cx: &Context,
        bytes: Range<u64>,
    ) -> Result<std::result::Result<u64, WarmError>> {
        cx.need(Reach::Disk)?;
        let blocks: Range<u64> = Blocks::covering(bytes.clone());
        let (mut state, facts) = self.0.current()?;
        let copy = self.0.find_copy(cx, &mut state, &facts, Need::File)?;
        drop(state);
        if copy.is_some_and(|copy| copy.first_gap(blocks.clone(), 1).is_none()) {
            return Ok(Ok(0));
        }
        // Completing the copy is part of the job, rather than left for later.
        Ok(
            match self.0.fetch(
                &Context { background: true, ..cx.clone() },
                blocks,
                Urgency::Wanted,
                Others::Await,
            )? {
                Fetched::Stored => Ok(bytes.end - bytes.start),
                Fetched::NoRoom(why) => Err(WarmError::NoRoom(why)),
                Fetched::Skipped => Err(WarmError::NotKept),
            },
        )
    }

    /// Puts the copy on its shelf. False if it is not whole there.
    pub fn finish(&self, cx: &Context) -> Result<bool> {
        cx.need(Reach::Disk)?;
        let (mut state, facts) = self.0.current()?;
        self.0.find_copy(cx, &mut state, &facts, Need::File)?.iter().for_each(|copy| copy.touch());
        drop(state);
        self.0.complete(cx, None)?;
        let (state, facts) = self.0.current()?;
        Ok(facts.attr.size == 0
            || state.copy.as_ref().is_some_and(|copy| copy.missing() == Pages(0)))
    }
}
