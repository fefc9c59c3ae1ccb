//! Sends each kind of result as its kind of reply.

use super::convert::{entry_attr, errno, file_attr, open_flags};
use super::handles::Handles;
use crate::error::Result;
use crate::fs::{Attributes, Entry, FolderEntry, FolderHandle, Handle, Lookup, Opened};
use crate::origin::{Attr, Lock, LockKind, Space};
use crate::store::NodeId;
use fuser::{
    Errno, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use std::sync::Arc;
use std::time::Duration;

/// Node ids are never reused.
const GENERATION: Generation = Generation(0);

/// Makes `reply` into the function that takes a call's result; `$ok` sends a success.
macro_rules! sender {
    ($reply:ident, |$value:pat_param| $ok:expr) => {
        move |result| match result {
            Ok($value) => $ok,
            Err(error) => $reply.error($crate::fuse::convert::errno(error)),
        }
    };
}
pub(super) use sender;

pub(super) fn empty(reply: ReplyEmpty) -> impl FnOnce(Result<()>) {
    sender!(reply, |()| reply.ok())
}

pub(super) fn attributes(reply: ReplyAttr) -> impl FnOnce(Result<Attributes>) {
    move |result: Result<Attributes>| match result {
        Ok(attributes) => reply.attr(&attributes.ttl, &file_attr(&attributes)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn entry(reply: ReplyEntry) -> impl FnOnce(Result<Entry>) {
    move |result: Result<Entry>| lookup(reply)(result.map(Lookup::Found))
}

pub(super) fn lookup(reply: ReplyEntry) -> impl FnOnce(Result<Lookup>) {
    sender!(reply, |found| match found {
        Lookup::Found(entry) => {
            let (attr, attr_ttl) = entry_attr(&entry);
            entry.held.hand_over();
            reply.entry_with_ttls(&attr_ttl, &entry.ttl, &attr, GENERATION);
        }
        Lookup::Missing(ttl) => {
            let nothing: Attributes = Attributes {
                inode: crate::fs::Inode { id: NodeId(0), view: 0 },
                attr: Attr::default(),
                ttl,
            };
            reply.entry(&ttl, &file_attr(&nothing), GENERATION);
        }
    })
}

pub(super) fn opened(reply: ReplyOpen, files: Handles<Handle>) -> impl FnOnce(Result<Opened>) {
    sender!(reply, |opened| {
        let flags: FopenFlags = open_flags(&opened);
        let backing: Option<u32> = opened.handle.backing;
        let number = files.add(opened.handle);
        let Some(backing) = backing else {
            return reply.opened(number, flags);
        };
        // SAFETY: the handle keeps this backing file open, and `into_raw` leaves closing it to the handle.
        let backing = unsafe { reply.wrap_backing(backing) };
        reply.opened_passthrough(number, flags, &backing);
        backing.into_raw();
    })
}

pub(super) fn created(
    reply: ReplyCreate,
    files: Handles<Handle>,
) -> impl FnOnce(Result<(Entry, Opened)>) {
    sender!(reply, |(entry, opened)| {
        let ((attr, attr_ttl), flags) = (entry_attr(&entry), open_flags(&opened));
        entry.held.hand_over();
        reply.created(&attr_ttl.min(entry.ttl), &attr, GENERATION, files.add(opened.handle), flags);
    })
}

pub(super) fn opened_folder(
    reply: ReplyOpen,
    folders: Handles<FolderHandle>,
) -> impl FnOnce(Result<FolderHandle>) {
    move |result: Result<FolderHandle>| match result {
        Ok(folder) => {
            let keep: FopenFlags =
                if folder.keep_cache { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() };
            reply.opened(folders.add(folder), FopenFlags::FOPEN_CACHE_DIR | keep);
        }
        Err(error) => reply.error(errno(error)),
    }
}

/// The bytes that an entry with a name of this length takes in a listing.
pub(super) fn listed_size(name_length: usize) -> usize {
    const FIXED: usize = 152;
    FIXED + name_length.next_multiple_of(8)
}

pub(super) fn listing(mut reply: ReplyDirectoryPlus) -> impl FnOnce(Result<Vec<FolderEntry>>) {
    sender!(reply, |entries| {
        for FolderEntry { name, cookie, attributes, held } in entries {
            // A listing must show the real inode number, which is that of the first view. For a node on
            // another, no lifetime makes the kernel look the name up before it uses the entry.
            let ttl: Duration =
                if attributes.inode.view == 0 { attributes.ttl } else { Duration::ZERO };
            let attr = file_attr(&attributes);
            if reply.add(attr.ino, cookie, &*name, &ttl, &attr, GENERATION) {
                break;
            }
            held.into_iter().for_each(crate::meta::Held::hand_over);
        }
        reply.ok();
    })
}

pub(super) fn written(reply: ReplyWrite) -> impl FnOnce(Result<usize>) {
    sender!(reply, |count| reply.written(count as u32))
}

/// A `room` of zero asks for the length.
pub(super) fn xattr(reply: ReplyXattr, room: u32) -> impl FnOnce(Result<Arc<[u8]>>) {
    move |result: Result<Arc<[u8]>>| match result {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn conflict(reply: ReplyLock) -> impl FnOnce(Result<Option<Lock>>) {
    sender!(reply, |found| match found {
        Some(Lock { kind, first, last, pid }) => reply.locked(first, last, kind.raw(), pid),
        None => reply.locked(0, 0, LockKind::Unlock.raw(), 0),
    })
}

pub(super) fn space(reply: ReplyStatfs) -> impl FnOnce(Result<Space>) {
    sender!(reply, |Space {
                        block_size,
                        blocks,
                        blocks_free,
                        blocks_available,
                        files,
                        files_free,
                        name_max,
                    }| {
        reply.statfs(
            blocks,
            blocks_free,
            blocks_available,
            files,
            files_free,
            block_size as u32,
            name_max as u32,
            block_size as u32,
        )
    })
}
