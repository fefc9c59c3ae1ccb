//! One of the kernel's inodes: its attributes, its lock, its pages and the names in it.

use super::connection::{Connection, Result};
use super::races::{Race, Raced};
use crate::origin::{Attr, Stamp};
use crate::session::{self, AskedFor, Shown};
use crate::sim::runtime::{self, Cause, trace};
use crate::table::Tick;
use parking_lot::{Mutex, MutexGuard};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub const PAGE: usize = 4096;

pub struct PageState {
    pub bytes: Vec<u8>,
    pub uptodate: bool,
    pub locked: bool,
    /// When a read of it last gave EINTR.
    pub refused: Tick,
}

/// Whoever holds a page can still read it after it has left the cache.
pub type Page = Arc<Mutex<PageState>>;

pub fn locked_page() -> Page {
    Arc::new(Mutex::new(PageState {
        bytes: vec![0; PAGE],
        uptodate: false,
        locked: true,
        refused: Tick::ZERO,
    }))
}

#[derive(Clone)]
pub struct Dentry {
    /// `None` for a name that is known to be missing.
    pub inode: Option<Arc<Inode>>,
    pub until: Tick,
}

/// The kernel's own copy of a listing, and what the folder was like when that was begun.
#[derive(Clone)]
pub struct Listing {
    pub names: Vec<String>,
    pub of: (Stamp, u64),
}

#[derive(Default)]
pub struct InodeState {
    pub attr: Attr,
    pub valid_until: Tick,
    /// `fi->attr_version`: a reply to a request from before this is dropped.
    pub version: u64,
    /// The calls that have moved it, and to what.
    moved_by: Vec<(u64, Option<Cause>)>,
    /// `FUSE_I_SIZE_UNSTABLE`.
    pub resizing: bool,
    /// That is for a write which is still waiting for its pages.
    pub is_filling: bool,
    pub lookups: u64,
    pub pages: BTreeMap<usize, Page>,
    pub dentries: BTreeMap<String, Dentry>,
    pub being_looked_up: BTreeSet<String>,
    pub listing: Option<Listing>,
    /// Goes up when the kernel's listing is dropped, so that one being read is not kept.
    pub listing_resets: u64,
    /// `i_version`: counts the changes to a folder's names.
    pub changes: u64,
    /// `S_DEAD`: the folder was removed.
    pub dead: bool,
    sharers: u32,
    exclusive: bool,
}

/// When the last reference goes, the daemon is sent FORGET.
pub struct Inode {
    pub name: session::Inode,
    pub connection: Arc<Connection>,
    state: Mutex<InodeState>,
}

/// `i_rwsem`.
pub struct Locked(Arc<Inode>);

impl Drop for Locked {
    fn drop(&mut self) {
        let mut state = self.0.state();
        if !std::mem::take(&mut state.exclusive) {
            state.sharers -= 1;
        }
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        let (id, count) = (self.name.id, self.state.get_mut().lookups);
        self.connection.evictions.fetch_add(1, Relaxed);
        self.connection.tell(move |fs| {
            trace!("  FORGET {}", id.0);
            fs.forget(id, count)
        });
    }
}

impl Inode {
    pub fn new(connection: &Arc<Connection>, name: session::Inode, attr: Attr) -> Arc<Inode> {
        let state = Mutex::new(InodeState { attr, ..InodeState::default() });
        Arc::new(Inode { name, connection: connection.clone(), state })
    }

    pub fn number(&self) -> u64 {
        self.name.id.0
    }

    /// Never hold it while another task can run.
    pub fn state(&self) -> MutexGuard<'_, InodeState> {
        self.state.try_lock().expect("the inode's state is locked already")
    }

    pub fn size(&self) -> usize {
        self.state().attr.size as usize
    }

    pub fn lock(self: &Arc<Self>) -> Locked {
        runtime::wait_until(|| {
            matches!(*self.state(), InodeState { sharers: 0, exclusive: false, .. })
        });
        self.state().exclusive = true;
        Locked(self.clone())
    }

    pub fn lock_shared(self: &Arc<Self>) -> Locked {
        runtime::wait_until(|| !self.state().exclusive);
        self.state().sharers += 1;
        Locked(self.clone())
    }

    pub fn note(&self, race: Race) {
        self.connection.races.lock().push(Raced { race, inode: self.number(), at: runtime::now() });
    }

    fn move_version(&self, state: &mut InodeState) {
        state.version = self.connection.next_version();
        state.moved_by.push((state.version, runtime::cause()));
    }

    /// Whether the kernel takes a size from the reply to a request that was sent at the version
    /// `asked`.
    fn takes(&self, size: u64, asked: u64) -> bool {
        let state = self.state();
        let crossings = state.moved_by.iter().filter(|(version, _)| *version > asked);
        let calls: Vec<_> = crossings.filter_map(|(_, by)| *by).collect();
        let by_another = state.version > asked
            && (calls.is_empty() || calls.iter().any(|call| Some(*call) != runtime::cause()));
        if size != state.attr.size && (state.resizing || by_another) {
            self.note(if size < state.attr.size { Race::SizeDropped } else { Race::GrowthDropped });
        }
        if size < state.attr.size && state.resizing && state.is_filling {
            self.note(Race::DroppedForUnsentWrite);
        }
        if size < state.attr.size && state.version > asked && !by_another {
            self.note(Race::SelfCrossed);
        }
        state.version <= asked && !state.resizing
    }

    /// The attributes have expired, and so have the replies that are on their way.
    pub fn outdate(&self) {
        let mut state = self.state();
        self.move_version(&mut state);
        state.valid_until = Tick::ZERO;
    }

    /// `fuse_dir_changed`.
    pub fn names_changed(&self) {
        let mut state = self.state();
        (state.changes, state.valid_until) = (state.changes + 1, Tick::ZERO);
    }

    /// `fuse_change_attributes_common`. Gives the attributes from before.
    pub fn set_attributes(&self, shown: &Shown) -> Attr {
        trace!("  inode {} has size {} for {:?}", self.number(), shown.attr.size, shown.ttl);
        let mut state = self.state();
        self.move_version(&mut state);
        state.valid_until = runtime::now() + shown.ttl;
        if shown.attr.size < state.attr.size {
            self.note(Race::Shrank);
        }
        std::mem::replace(&mut state.attr, shown.attr)
    }

    /// `fuse_change_attributes` with `AUTO_INVAL_DATA`, for a request sent at the version `asked`.
    pub fn change_attributes(&self, shown: &Shown, asked: u64) {
        if !self.takes(shown.attr.size, asked) {
            return trace!("  inode {} drops a reply with size {}", self.number(), shown.attr.size);
        }
        let (old, new) = (self.set_attributes(shown), shown.attr);
        if new.is_file() && old.size != new.size {
            self.truncate_pages(new.size as usize);
        }
        if new.is_file() && (old.size, old.mtime) != (new.size, new.mtime) {
            self.drop_pages();
        }
    }

    /// `fuse_update_attributes`. `stat` shows a reply even if the inode does not take it.
    pub fn attributes(&self) -> Result<Attr> {
        self.attributes_for(AskedFor::Stat)
    }

    pub fn attributes_for(&self, purpose: AskedFor) -> Result<Attr> {
        let state = self.state();
        if state.valid_until > runtime::now() {
            return Ok(state.attr);
        }
        drop(state);
        let asked = self.connection.version();
        let shown =
            self.connection.ask(format_args!("GETATTR {}", self.number()), |fs, by, reply| {
                fs.get_attr(by, self.name, purpose, reply)
            })?;
        self.change_attributes(&shown, asked);
        Ok(shown.attr)
    }

    /// `fuse_read_update_size`.
    pub fn short_read(&self, end: usize, asked: u64) {
        if end < self.size() && self.takes(end as u64, asked) {
            trace!("  inode {} ends at {end}", self.number());
            let mut state = self.state();
            self.move_version(&mut state);
            state.attr.size = end as u64;
            self.note(Race::Shrank);
        }
    }

    pub fn page(&self, index: usize) -> Option<Page> {
        self.state().pages.get(&index).cloned()
    }

    /// Waits until the page is not locked, and says whether it is still in the cache.
    pub fn await_page(&self, index: usize, page: &Page) -> bool {
        runtime::wait_until(|| !page.lock().locked);
        self.page(index).is_some_and(|cached| Arc::ptr_eq(&cached, page))
    }

    /// `invalidate_inode_pages2_range`, which waits for each page that is being read or written.
    pub fn drop_range(&self, bytes: Range<usize>) {
        let (mut from, end) = (bytes.start / PAGE, bytes.end.div_ceil(PAGE));
        loop {
            let next =
                self.state().pages.range(from..end).next().map(|(at, page)| (*at, page.clone()));
            let Some((index, page)) = next else { return };
            if self.await_page(index, &page) {
                self.state().pages.remove(&index);
            }
            from = index + 1;
        }
    }

    pub fn drop_pages(&self) {
        self.drop_range(0..usize::MAX);
    }

    /// `truncate_pagecache`.
    pub fn truncate_pages(&self, size: usize) {
        let last = self.page(size / PAGE).filter(|_| !size.is_multiple_of(PAGE));
        if let Some(page) = last.filter(|page| self.await_page(size / PAGE, page)) {
            page.lock().bytes[size % PAGE..].fill(0);
        }
        self.drop_range(size.next_multiple_of(PAGE)..usize::MAX);
    }

    pub fn drop_listing(&self) {
        let mut state = self.state();
        (state.listing, state.listing_resets) = (None, state.listing_resets + 1);
    }

    pub fn dentry(&self, name: &str) -> Option<Dentry> {
        self.state().dentries.get(name).cloned()
    }

    pub fn set_dentry(&self, name: &str, inode: Option<Arc<Inode>>, until: Tick) {
        let _before = self.state().dentries.insert(name.to_owned(), Dentry { inode, until });
    }

    pub fn drop_dentry(&self, name: &str) -> Option<Dentry> {
        self.state().dentries.remove(name)
    }

    pub fn expire_dentry(&self, name: &str) {
        self.state()
            .dentries
            .get_mut(name)
            .into_iter()
            .for_each(|dentry| dentry.until = Tick::ZERO);
    }

    /// What memory pressure does: all that is not in use goes, here and below.
    pub fn shrink(&self) {
        let mut state = self.state();
        state.pages.retain(|_, page| Arc::strong_count(page) > 1);
        state.dentries.retain(|_, dentry| {
            dentry.inode.as_ref().is_some_and(|inode| {
                inode.shrink();
                Arc::strong_count(inode) > 1 || !inode.state().dentries.is_empty()
            })
        });
    }
}
