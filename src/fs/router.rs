//! One method for each request. Each says what kind of call it is, names the owner that answers, and
//! passes the answer through the session on its way to `reply`.

use super::dispatch::{Answered, Dispatcher, Nature, contained};
use super::owners::{Owners, Parts};
use crate::call::{Caller, Context, Reach};
use crate::changes::{Change, FileChange};
use crate::copies::NodeId;
use crate::error::{Result, STALE};
use crate::names::{Kin, Link, Lookup, Name};
use crate::origin::{AttrChange, Lock, LockKind, NewEntry, NewMode, Space};
use crate::session::{
    AskedFor, HandleId, Inode, Listed, Named, Opened, OpenedFolder, Opener, Owner, Reading,
    ReconnectRequest, Room, Shown, WriteFlags,
};
use bytes::Bytes;
use nix::errno::Errno;
use std::ops::{Deref, Range};
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// Takes a call's result, on whichever thread has it first.
pub(crate) trait Reply<T>: FnOnce(Result<T>) + Send + 'static {}

impl<T, F: FnOnce(Result<T>) + Send + 'static> Reply<T> for F {}

pub(crate) enum Found {
    Entry(Named),
    /// With how long the kernel may remember that.
    Missing(Duration),
}

#[derive(Clone)]
pub(crate) struct Fs(Arc<Dispatcher>);

impl Deref for Fs {
    type Target = Owners;

    fn deref(&self) -> &Owners {
        &self.0.owners
    }
}

impl Fs {
    pub fn new(parts: Parts) -> Fs {
        Fs(Dispatcher::new(Owners::new(parts)))
    }

    /// A call whose result leaves the kernel holding nothing.
    fn run<T>(
        &self,
        by: Caller,
        nature: Nature,
        op: impl Fn(&Owners, &Context) -> Result<T> + Send + Sync + 'static,
        reply: impl Reply<T>,
    ) -> Answered {
        self.0.run(by, nature, op, |_, result| reply(result))
    }

    /// A command's call, for a thread that can wait.
    pub fn command<T: Send + 'static>(
        &self,
        by: impl Into<Caller>,
        op: impl Fn(&Owners, &Context) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let (answer, answered) = mpsc::channel();
        self.run(by.into(), Nature::Command, op, move |result| drop(answer.send(result)));
        answered.recv().unwrap_or(Err(Errno::EIO.into()))
    }

    pub fn calls(&self) -> &Dispatcher {
        &self.0
    }

    /// For a request that names nodes which an earlier process gave the kernel.
    pub fn adopt(&self, by: Caller, ids: [NodeId; 2], reply: impl Reply<()>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            ids.iter().try_for_each(|id| fs.session.inheritance().adopt(cx, *id))
        };
        self.run(by, Nature::Query, op, reply)
    }

    pub fn lookup(&self, by: Caller, link: Link, reply: impl Reply<Found>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            let look = |cx: &Context| {
                fs.changes.restore_folder(cx, link.parent)?;
                fs.names.rights().search(cx, link.parent)?;
                if fs.changes.stale_retries().are_under_way() {
                    fs.names.lookups().await_removal(cx, &link)?;
                }
                fs.names.turns().before_taking(cx, &link)?;
                fs.names.turns().before_lookup(cx, &link)?;
                fs.session.opener().lookup(cx, &link)
            };
            let request = || ReconnectRequest::Lookup(fs.names.lookups().child(&link));
            let found = fs.session.exports().climbing(cx, request, look)?;
            if let Lookup::Found(entry) = &found {
                fs.session.before_naming(cx, entry.held.id)?;
            }
            Ok(found)
        };
        let thread = by.thread;
        self.0.run(by, Nature::Query, op, move |fs, result| {
            if !matches!(result, Ok(Lookup::Found(_))) {
                fs.changes.stale_retries().ended(thread, false);
            }
            reply(result.map(|found| match found {
                Lookup::Found(entry) => Found::Entry(fs.session.name(entry, thread)),
                Lookup::Missing(ttl) => Found::Missing(ttl),
            }))
        })
    }

    /// A lookup that comes from a file handle.
    pub fn find(&self, by: Caller, id: NodeId, kin: Kin, reply: impl Reply<Named>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            fs.names.store().note_export();
            let entry = fs.names.lookups().by_id(cx, id, kin)?;
            if kin == Kin::Parent {
                fs.session.exports().begin_climb(cx.caller.thread, id, entry.held.id);
            }
            Ok(entry)
        };
        let thread = by.thread;
        self.0.run(by, Nature::Query, op, move |fs, result| {
            reply(result.map(|entry| fs.session.name(entry, thread)))
        })
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        contained(|| self.session.forget(id, count));
    }

    pub fn get_attr(
        &self,
        by: Caller,
        inode: Inode,
        purpose: AskedFor,
        reply: impl Reply<Shown>,
    ) -> Answered {
        self.session.note_interest(inode.id);
        let asking = self.session.attributes().begin(inode, purpose);
        let op = move |fs: &Owners, cx: &Context| {
            let get = |cx: &Context| fs.session.attributes().get(cx, inode);
            fs.session.exports().climbing(cx, || ReconnectRequest::Stat(inode.id), get)
        };
        self.0.run(by, Nature::Query, op, |fs, result| {
            fs.session.attributes().end(asking, result, reply)
        })
    }

    pub fn set_attr(
        &self,
        by: Caller,
        inode: Inode,
        change: AttrChange,
        handle: Option<u64>,
        reply: impl Reply<Shown>,
    ) -> Answered {
        let asking = self.session.attributes().begin(inode, AskedFor::Change);
        let op = move |fs: &Owners, cx: &Context| {
            let set = || fs.session.attributes().set(cx, inode, change, handle);
            match change.size {
                Some(_) => fs.session.exports().overriding_mode(cx, inode.id, set),
                None => set(),
            }
        };
        self.0.run(by, Nature::Edit, op, |fs, result| {
            fs.session.attributes().end(asking, result, reply)
        })
    }

    pub fn read_link(&self, by: Caller, id: NodeId, reply: impl Reply<Name>) -> Answered {
        self.run(by, Nature::Query, move |fs, cx| fs.session.read_link(cx, id), reply)
    }

    pub fn access(&self, by: Caller, id: NodeId, mask: i32, reply: impl Reply<()>) -> Answered {
        self.run(by, Nature::Query, move |fs, cx| fs.names.rights().access(cx, id, mask), reply)
    }

    pub fn space(&self, by: Caller, reply: impl Reply<Space>) -> Answered {
        self.run(by, Nature::Query, |fs, cx| fs.names.space(cx), reply)
    }

    /// The value of `name`, or with none the list of names.
    pub fn get_xattr(
        &self,
        by: Caller,
        id: NodeId,
        name: Option<Name>,
        reply: impl Reply<Arc<[u8]>>,
    ) -> Answered {
        self.run(
            by,
            Nature::Query,
            move |fs, cx| fs.names.xattrs().get(cx, id, name.as_deref()),
            reply,
        )
    }

    /// With no value this removes the attribute.
    pub fn set_xattr(
        &self,
        by: Caller,
        id: NodeId,
        (name, value): (Name, Option<Bytes>),
        flags: i32,
        reply: impl Reply<()>,
    ) -> Answered {
        let change = Change::Edit(id, FileChange::SetXattr { name, value, flags });
        self.run(by, Nature::Edit, move |fs, cx| fs.changes.submit(cx, &change).map(drop), reply)
    }

    fn add_name(&self, by: Caller, change: Change, reply: impl Reply<Named>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| fs.changes.submit(cx, &change)?.entry();
        let thread = by.thread;
        self.0.run(by, Nature::Change, op, move |fs, result| {
            reply(result.map(|entry| fs.session.name(entry, thread)))
        })
    }

    pub fn make(
        &self,
        by: Caller,
        link: Link,
        new: NewEntry,
        reply: impl Reply<Named>,
    ) -> Answered {
        self.add_name(by, Change::Make(link, new), reply)
    }

    pub fn link(&self, by: Caller, file: NodeId, to: Link, reply: impl Reply<Named>) -> Answered {
        self.add_name(by, Change::Link { file, to }, reply)
    }

    /// A change that may take `link` from its file, which is then not worth completing.
    fn take_name(&self, by: Caller, link: Link, change: Change, reply: impl Reply<()>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            let before = fs.names.lookups().child(&link);
            fs.changes.submit(cx, &change)?;
            if let Some(id) = before {
                fs.fetch.cancel_if_unnamed(id);
                fs.session.loses_a_name(id);
            }
            Ok(())
        };
        self.run(by, Nature::Change, op, reply)
    }

    pub fn remove(
        &self,
        by: Caller,
        link: Link,
        is_folder: bool,
        reply: impl Reply<()>,
    ) -> Answered {
        self.take_name(by, link.clone(), Change::Remove { link, is_folder }, reply)
    }

    pub fn rename(
        &self,
        by: Caller,
        from: Link,
        to: Link,
        flags: u32,
        reply: impl Reply<()>,
    ) -> Answered {
        self.take_name(by, to.clone(), Change::Rename { from, to, flags }, reply)
    }

    pub fn open(
        &self,
        by: Caller,
        inode: Inode,
        flags: i32,
        reply: impl Reply<Opened>,
    ) -> Answered {
        let nature = if Opener::changes_nothing(flags) { Nature::Query } else { Nature::Change };
        let op = move |fs: &Owners, cx: &Context| fs.session.opener().open(cx, inode, flags);
        let (thread, request) = (by.thread, by.request);
        self.0.run(by, nature, op, move |fs, result| {
            let opened = result.and_then(|open| fs.session.opener().announce(open, request));
            fs.changes.stale_retries().ended(thread, matches!(opened, Err(STALE)));
            reply(opened)
        })
    }

    /// Without a name this is `O_TMPFILE`.
    pub fn create(
        &self,
        by: Caller,
        (parent, name): (NodeId, Option<Name>),
        flags: i32,
        new: NewMode,
        reply: impl Reply<(Named, Opened)>,
    ) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            fs.session.opener().create(cx, parent, name.clone(), flags, new)
        };
        let (thread, request) = (by.thread, by.request);
        self.0.run(by, Nature::Change, op, move |fs, result| {
            let made = result.and_then(|(entry, open)| {
                fs.session.opener().announce_created(entry, open, request)
            });
            fs.changes.stale_retries().ended(thread, matches!(made, Err(STALE)));
            reply(made)
        })
    }

    pub fn release(&self, handle: HandleId) {
        contained(|| self.session.opener().release(handle));
    }

    pub fn read(
        &self,
        by: Caller,
        handle: HandleId,
        wanted: Range<u64>,
        how: Reading,
        reply: impl Reply<Bytes>,
    ) -> Answered {
        let read = self.session.io().begin_read(&by, handle, &wanted, how);
        let op = move |fs: &Owners, cx: &Context| fs.session.io().read(cx, handle, &wanted, how);
        self.0
            .run(by, Nature::Query, op, |fs, result| fs.session.io().end_read(read, result, reply))
    }

    pub fn write(
        &self,
        by: Caller,
        (handle, offset): (HandleId, u64),
        data: &[u8],
        flags: WriteFlags,
        reply: impl Reply<usize>,
    ) -> Answered {
        let flags =
            contained(|| self.session.io().flags_of_call(&by, handle, flags)).unwrap_or(flags);
        // The bytes are the request's own until a worker needs them.
        let cx = Context::new(by, Reach::Memory);
        if contained(|| self.session.io().queue_write(&cx, handle, offset, data, flags))
            == Some(Ok(true))
        {
            reply(Ok(data.len()));
            return Answered::AtOnce;
        }
        let data = Bytes::copy_from_slice(data);
        self.run(
            cx.caller,
            Nature::Edit,
            move |fs, cx| fs.session.io().write(cx, handle, offset, &data, flags),
            reply,
        )
    }

    /// What `close` does.
    pub fn flush(
        &self,
        by: Caller,
        handle: HandleId,
        owner: Owner,
        reply: impl Reply<()>,
    ) -> Answered {
        self.run(
            by,
            Nature::Change,
            move |fs, cx| fs.session.locking().flush(cx, handle, owner),
            reply,
        )
    }

    pub fn sync(
        &self,
        by: Caller,
        handle: HandleId,
        data_only: bool,
        reply: impl Reply<()>,
    ) -> Answered {
        self.run(by, Nature::Edit, move |fs, cx| fs.session.io().sync(cx, handle, data_only), reply)
    }

    pub fn allocate(
        &self,
        by: Caller,
        (handle, offset): (HandleId, u64),
        length: u64,
        mode: i32,
        reply: impl Reply<()>,
    ) -> Answered {
        self.run(
            by,
            Nature::Edit,
            move |fs, cx| fs.session.io().allocate(cx, handle, mode, offset, length),
            reply,
        )
    }

    pub fn copy_range(
        &self,
        by: Caller,
        from: (HandleId, u64),
        to: (HandleId, u64),
        length: u64,
        reply: impl Reply<usize>,
    ) -> Answered {
        self.run(
            by,
            Nature::Edit,
            move |fs, cx| fs.session.io().copy_range(cx, from, to, length),
            reply,
        )
    }

    /// `SEEK_DATA` and `SEEK_HOLE`.
    pub fn seek(
        &self,
        by: Caller,
        handle: HandleId,
        offset: i64,
        to_hole: bool,
        reply: impl Reply<i64>,
    ) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            fs.session.attributes().make_exact(cx, handle.inode.id)?;
            fs.session.io().seek(cx, handle, offset, to_hole)
        };
        self.run(by, Nature::Query, op, reply)
    }

    pub fn test_lock(
        &self,
        by: Caller,
        (handle, owner): (HandleId, Owner),
        lock: Lock,
        reply: impl Reply<Option<Lock>>,
    ) -> Answered {
        self.run(
            by,
            Nature::Query,
            move |fs, cx| fs.session.locking().test(cx, handle, owner, &lock),
            reply,
        )
    }

    pub fn set_lock(
        &self,
        by: Caller,
        (handle, owner): (HandleId, Owner),
        lock: Lock,
        wait: bool,
        reply: impl Reply<()>,
    ) -> Answered {
        let nature = match lock.kind {
            LockKind::Unlock => Nature::Unlock,
            kind => Nature::Lock { shared: kind == LockKind::Shared, wait },
        };
        self.run(
            by,
            nature,
            move |fs, cx| fs.session.locking().set(cx, handle, owner, &lock, wait),
            reply,
        )
    }

    pub fn open_folder(&self, by: Caller, id: NodeId, reply: impl Reply<OpenedFolder>) -> Answered {
        let op = move |fs: &Owners, cx: &Context| {
            fs.names.turns().before_open(cx, id)?;
            fs.changes.restore_folder(cx, id)?;
            fs.fetch.opening_folder(cx, id);
            fs.session.folders().open(cx, id)
        };
        let caller = by.clone();
        self.0.run(by, Nature::Query, op, move |fs, result| {
            reply(result.map(|folder| fs.session.folders().announce(folder, &caller)))
        })
    }

    pub fn read_folder(
        &self,
        by: Caller,
        (id, number): (NodeId, u64),
        cookie: u64,
        room: Room,
        reply: impl Reply<Vec<Listed>>,
    ) -> Answered {
        let op =
            move |fs: &Owners, cx: &Context| fs.session.folders().read(cx, number, cookie, room);
        self.0.run(by, Nature::Query, op, move |fs, result| {
            reply(result.map(|entries| fs.session.folders().list(id, entries)))
        })
    }

    pub fn sync_folder(&self, by: Caller, id: NodeId, reply: impl Reply<()>) -> Answered {
        self.run(by, Nature::Change, move |fs, cx| fs.changes.sync_folder(cx, id), reply)
    }

    /// `syncfs`.
    pub fn sync_all(&self, by: Caller, reply: impl Reply<()>) -> Answered {
        self.run(by, Nature::Change, |fs, cx| fs.changes.sync_all(cx), reply)
    }

    pub fn release_folder(&self, number: u64) {
        contained(|| self.session.folders().release(number));
    }
}
