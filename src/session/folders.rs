//! The folders that programs have open.

use super::exports::{Exports, ReconnectRequest};
use super::inodes::{Inodes, Listed};
use super::parts::Services;
use crate::call::{Caller, Context};
use crate::copies::NodeId;
use crate::crash_state::Slot;
use crate::error::Result;
use crate::handover::state;
use crate::names::{FolderEntry, OpenFolder, Order};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

/// What the kernel is told of an open folder.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenedFolder {
    pub number: u64,
    /// The kernel's own copy of the listing is still good.
    pub keep_cache: bool,
    /// That copy has other cookies than [`Order::Lasting`], so such a listing goes past it.
    pub order: Order,
}

/// How much room a reply has, and how much of it a name of some length takes.
pub(crate) type Room = (usize, fn(usize) -> usize);

/// The crash state's copy of a folder's cookies, which all its handles share, and the greatest in it.
struct NotedCookies(Slot, Mutex<u64>);

struct Handle {
    folder: OpenFolder,
    request: u64,
    cookies: Option<Arc<NotedCookies>>,
    _slot: Option<Slot>,
}

#[derive(Default)]
struct Handles {
    by_number: FxHashMap<u64, Arc<Handle>>,
    last_number: u64,
    cookies: FxHashMap<NodeId, Weak<NotedCookies>>,
}

pub(crate) struct Folders {
    services: Arc<Services>,
    inodes: Arc<Inodes>,
    exports: Arc<Exports>,
    handles: Mutex<Handles>,
}

impl Folders {
    pub(super) fn new(
        services: Arc<Services>,
        inodes: Arc<Inodes>,
        exports: Arc<Exports>,
    ) -> Folders {
        let handles =
            Mutex::new(Handles { last_number: inodes.first_number, ..Handles::default() });
        Folders { services, inodes, exports, handles }
    }

    pub fn open(&self, cx: &Context, id: NodeId) -> Result<OpenFolder> {
        let open = |cx: &Context| self.services.names.listings().open(cx, id);
        let mut folder = self.exports.climbing(cx, || ReconnectRequest::OpenFolder(id), open)?;
        if self.exports.is_servers(cx) {
            folder.order = Order::Lasting;
        }
        Ok(folder)
    }

    /// The kernel is about to hear of the open.
    pub fn announce(&self, folder: OpenFolder, by: &Caller) -> OpenedFolder {
        let (id, order) = (folder.id(), folder.order);
        let kept = self.inodes.with_pages(id, |listing| *listing).flatten();
        let keep_cache = order == Order::Lasting || kept.is_some() && kept == folder.generation;
        let (number, handle) = self.add(folder, None, by.request);
        if keep_cache {
            // The program may read on from the kernel's copy, and come here only after a crash.
            self.note_cookies(&handle, |greatest| greatest == 0);
        }
        self.exports.opened_folder(by.thread, id, number);
        OpenedFolder { number, keep_cache, order }
    }

    fn add(&self, folder: OpenFolder, number: Option<u64>, request: u64) -> (u64, Arc<Handle>) {
        let (crash_state, id, is_lasting) =
            (&self.services.crash_state, folder.id(), folder.order == Order::Lasting);
        let mut handles = self.handles.lock();
        handles.last_number += 1;
        let number = number.unwrap_or(handles.last_number);
        let known = handles.cookies.get(&id).and_then(Weak::upgrade);
        let new =
            || Some(Arc::new(NotedCookies(crash_state.note_cookies_of(id.0)?, Mutex::new(0))));
        let cookies = if is_lasting { None } else { known.or_else(new) };
        handles.cookies.extend(cookies.iter().map(|cookies| (id, Arc::downgrade(cookies))));
        let slot =
            crash_state.note_folder(id.0, &state::FolderHandle { number, request, is_lasting });
        let handle = Arc::new(Handle { folder, request, cookies, _slot: slot });
        handles.by_number.insert(number, handle.clone());
        (number, handle)
    }

    /// `are_due` is given the greatest cookie that the crash state has.
    fn note_cookies(&self, handle: &Handle, are_due: impl FnOnce(u64) -> bool) {
        let Some(NotedCookies(slot, greatest)) = handle.cookies.as_deref() else { return };
        let mut greatest = greatest.lock();
        if are_due(*greatest) {
            let cookies = self.services.names.listings().cookies(&handle.folder);
            slot.note_cookies(&cookies);
            *greatest = cookies.last().map_or(0, |last| last.0.into());
        }
    }

    /// The entries after `cookie`, as many as fit.
    pub fn read(
        &self,
        cx: &Context,
        number: u64,
        cookie: u64,
        (room, size): Room,
    ) -> Result<(Order, Vec<FolderEntry>)> {
        let handle = self.handles.lock().by_number.get(&number).cloned().ok_or(Errno::EBADF)?;
        let read = |cx: &Context| {
            let mut used = 0;
            self.services.names.listings().read(cx, &handle.folder, cookie, |name| {
                used += size(name.len());
                used <= room
            })
        };
        let request = || ReconnectRequest::ReadFolder(handle.folder.id(), number);
        let entries = self.exports.climbing(cx, request, read)?;
        let newest = entries.iter().map(|entry| entry.attributes.id).max();
        newest.map_or(Ok(()), |id| self.exports.make_findable(cx, id))?;
        let last = entries.last().map_or(0, |entry| entry.cookie);
        self.note_cookies(&handle, |greatest| cookie == 0 || last > greatest);
        Ok((handle.folder.order, entries))
    }

    /// The kernel is about to hear these entries of a folder.
    pub fn list(&self, folder: NodeId, (order, entries): (Order, Vec<FolderEntry>)) -> Vec<Listed> {
        entries.into_iter().map(|entry| self.inodes.list(folder, order, entry)).collect()
    }

    pub fn release(&self, number: u64) {
        let mut handles = self.handles.lock();
        let Some(handle) = handles.by_number.remove(&number) else { return };
        if handle.cookies.as_ref().is_some_and(|cookies| Arc::strong_count(cookies) == 1) {
            handles.cookies.remove(&handle.folder.id());
        }
        drop(handles);
    }

    pub(super) fn hand_over(&self) -> Vec<state::Folder> {
        let (handles, mut folders) = (self.handles.lock().by_number.clone(), BTreeMap::new());
        for (number, handle) in handles {
            let (node, is_lasting) = (handle.folder.id().0, handle.folder.order == Order::Lasting);
            let folder =
                folders.entry(node).or_insert(state::Folder { node, ..Default::default() });
            if !is_lasting && folder.cookies.is_empty() {
                folder.cookies = self.services.names.listings().cookies(&handle.folder);
            }
            folder.handles.push(state::FolderHandle {
                number,
                request: handle.request,
                is_lasting,
            });
        }
        folders.into_values().collect()
    }

    pub(super) fn take_over(&self, cx: &Context, folder: &state::Folder) -> Result<()> {
        let (listings, id) = (self.services.names.listings(), NodeId(folder.node));
        let mut cookies = &folder.cookies[..];
        for handle in &folder.handles {
            let mut open = listings.reopen(cx, id, std::mem::take(&mut cookies))?;
            open.order = if handle.is_lasting { Order::Lasting } else { Order::Origins };
            let (_, added) = self.add(open, Some(handle.number), handle.request);
            self.note_cookies(&added, |greatest| greatest == 0);
        }
        Ok(())
    }
}
