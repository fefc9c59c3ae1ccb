//! Makes the session again from what an earlier process has left of it.

use super::folders::Folders;
use super::handle::{FOR_EXEC, Handle, Noting, Purpose};
use super::inheritance::{Inheritance, Made};
use super::inodes::Inodes;
use super::kernel::Inode;
use super::lock_table::Owner;
use super::locking::Locking;
use super::opening::Opener;
use super::parts::Services;
use super::passthrough::{Backing, Route};
use super::record::{HandleId, Record};
use crate::call::{Context, Reach, Who};
use crate::changes::{Barrier, Writer};
use crate::content::{Need, OpenFile};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use crate::handover::Unpacked;
use crate::handover::state::{self, BackingFile, Finishing};
use crate::names::{Generation, Held, Link, Loss, Staleness};
use crate::origin::{OriginFile, Stamp};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use rustc_hash::FxHashMap;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

/// The store is read for the next so many open files while these are made again.
const LOADED_AT_ONCE: usize = 256;
/// The kernel has long had the size of an open file that was last changed before this.
const RECENT: Duration = Duration::from_secs(600);

/// A file that the earlier process is done with, and the error of each handle that has one.
pub(crate) type Released = (NodeId, Vec<(u64, i32)>);

pub(super) struct Taker<'a> {
    pub services: &'a Arc<Services>,
    pub inodes: &'a Arc<Inodes>,
    pub opener: &'a Opener,
    pub locking: &'a Locking,
    pub folders: &'a Folders,
    pub inheritance: &'a Inheritance,
}

/// A file that the earlier process is still at work on.
struct Awaited {
    file: OpenFile,
    size: Option<u64>,
    handles: Vec<(u64, Arc<Handle>)>,
}

fn os_error(errno: i32) -> Error {
    Errno::from_raw(errno).into()
}

impl Taker<'_> {
    /// `released` ends when the earlier process does.
    pub fn take_over(
        &self,
        session: &state::Session,
        fds: &mut Unpacked,
        released: mpsc::Receiver<Released>,
    ) {
        let (cx, notifier) = (Context::new(Who::Owner, Reach::Disk), &self.inodes.notifier);
        let hold = |ids: Vec<u64>| -> FxHashMap<_, _> {
            let held =
                self.services.names.lookups().hold_all(ids.into_iter().map(NodeId).collect());
            held.into_iter().flatten().map(|held| (held.id.0, held)).collect()
        };
        let mut awaited = Vec::new();
        thread::scope(|scope| {
            let (load, loaded) = mpsc::channel();
            scope.spawn(move || {
                for part in session.files.chunks(LOADED_AT_ONCE) {
                    let _ = load.send((part, hold(part.iter().map(|file| file.node).collect())));
                }
            });
            for (part, mut held) in loaded {
                for file in part {
                    match held.remove(&file.node).map(|held| self.file(&cx, held, file, fds)) {
                        Some(Ok(waits)) => awaited.extend(waits),
                        _ => _ = self.inheritance.lost.lock().insert(NodeId(file.node)),
                    }
                }
            }
        });
        let mut held = hold(session.folders.iter().map(|folder| folder.node).collect());
        for folder in &session.folders {
            let adopted = held.remove(&folder.node).map(|held| self.inodes.adopt(held, None));
            if adopted.is_some() && self.folders.take_over(&cx, folder).is_ok() {
                let made = folder.handles.iter().map(|it| (it.request, Made::Folder(it.number)));
                self.inheritance.handles.lock().extend(made);
            }
        }
        for (id, view) in &session.stale_views {
            notifier.stale_inode(Inode { id: NodeId(*id), view: *view }, Staleness::Bytes);
        }
        for (parent, name) in &session.stale_names {
            notifier.stale_name(Link::new(NodeId(*parent), name.0.as_os_str()), Loss::Possible);
        }
        bar(self.services.clone(), (awaited, self.inheritance.awaiting.clone()), released);
    }

    fn file(
        &self,
        cx: &Context,
        held: Held,
        left: &state::File,
        fds: &mut Unpacked,
    ) -> Result<Option<Awaited>> {
        let (Services { origin, changes, .. }, id) = (&**self.services, held.id);
        // The dead process may have stored a smaller size that the kernel had yet to take.
        let now = Stamp::from(self.services.runtime.wall());
        let may_have_shrunk = self
            .services
            .names
            .memory()
            .facts(id)
            .is_ok_and(|it| now.since(it.attr.mtime) < RECENT);
        self.inodes.adopt(held, left.size.or(may_have_shrunk.then_some(u64::MAX)));
        let record = self.inodes.brief(id);
        let file = self.opener.file(&record)?;
        left.item.into_iter().for_each(|item| changes.pending().take_up(item, id));
        let take_up = |it| Arc::new(origin.take_up(it, fds).labelled(id.0));
        let descriptors: Vec<_> = left.descriptors.iter().map(take_up).collect();
        left.spare
            .and_then(|at| descriptors.get(at))
            .into_iter()
            .for_each(|it| file.keep_spare(it));
        let backings: Vec<_> =
            left.backings.iter().filter_map(|it| self.backing(cx, &file, it, fds)).collect();
        let mut state = record.state.lock();
        if left.size.is_none() {
            state.size.resent(self.services.runtime.now());
        }
        state.size.is_inherited = left.size.is_none() || left.is_size_inherited;
        state.views.current = left.view.unwrap_or(0);
        state.pages = left.has_current_pages.then(|| file.facts().generation);
        backings.iter().for_each(|backing| state.views.use_backing(backing));
        drop(state);
        let mut handles = Vec::new();
        for handle in &left.handles {
            let made = Arc::new(self.handle(&record, &file, handle, (&descriptors, &backings)));
            record.state.lock().restore(handle.number, made.clone());
            made.note(&self.services.crash_state, handle.number);
            let name = HandleId { inode: made.inode, number: handle.number };
            self.inheritance.handles.lock().insert(handle.request, Made::File(name));
            handles.push((handle.number, made));
        }
        for locker in &left.lockers {
            let Some((_, handle)) = handles.iter().find(|it| it.0 == locker.handle) else {
                continue;
            };
            let descriptor = locker.descriptor.and_then(|at| descriptors.get(at)).cloned();
            let owner = if locker.is_flock { Owner::Flock } else { Owner::Fcntl };
            self.locking.locker(handle).take_over(owner(locker.owner), locker, descriptor);
        }
        // After a crash the kernel may have missed an invalidation, and its pages may have lost writes.
        let has_lost = handles.iter().any(|(_, handle)| handle.is_lost());
        if left.size.is_none() && (has_lost || file.facts().named) {
            let what = if has_lost { Staleness::Bytes } else { Staleness::Attributes };
            self.inodes.outdated(id, what, file.facts().attr.size);
        }
        let size =
            |finishing| if let Finishing::Changing(size) = finishing { Some(size) } else { None };
        Ok(left.finishing.map(|finishing| Awaited { file, size: size(finishing), handles }))
    }

    fn backing(
        &self,
        cx: &Context,
        file: &OpenFile,
        left: &state::Backing,
        fds: &mut Unpacked,
    ) -> Option<Arc<Backing>> {
        let (copies, now) = (&self.services.copies, file.facts().generation);
        let mut opened =
            |fd| copies.inherit(file.id(), file.facts().copy, fds.take(fd).map(Into::into));
        let (backing_file, generation) = match left.file {
            BackingFile::Current(fd) => (opened(fd), now),
            BackingFile::Outdated(fd) => (opened(fd), Generation::NONE),
            BackingFile::Copy(tag) => {
                let copy = file.copy(cx, Need::File).ok().and_then(|(copy, _)| copy);
                let same = copy.filter(|copy| copy.place().tag.get() == tag);
                same.map_or_else(|| (opened(None), Generation::NONE), |it| (it.file.clone(), now))
            }
        };
        let (kernel, inode) =
            (self.inodes.notifier.kernel()?, Inode { id: file.id(), view: left.view });
        Some(Backing::known_as(left.number, kernel, copies, inode, &backing_file, generation))
    }

    fn handle(
        &self,
        record: &Record,
        file: &OpenFile,
        left: &state::Handle,
        (descriptors, backings): (&[Arc<OriginFile>], &[Arc<Backing>]),
    ) -> Handle {
        let Services { origin, changes, runtime, .. } = &**self.services;
        let (state, who) = (record.state.lock(), Who::described(&left.user));
        let route = match backings.iter().find(|backing| Some(backing.number) == left.backing) {
            Some(backing) => Route::Passthrough(backing.clone()),
            None if left.bypasses_pages => state.views.use_pages().bypassing(),
            None => state.views.use_pages(),
        };
        let runners = state.runners.clone();
        drop(state);
        let mut handle =
            Handle::new(file.clone(), Inode { id: record.id, view: left.view }, who, route);
        (handle.request, *handle.noting.get_mut()) = (left.request, Noting::Done);
        let mut own = left.descriptors.iter().filter_map(|at| descriptors.get(*at)).cloned();
        let writes = left.flags & libc::O_ACCMODE != libc::O_RDONLY;
        // Nothing leads to a removed file whose descriptor has died.
        let is_gone = writes && left.descriptors.is_empty() && !file.facts().named;
        handle.purpose = if left.is_lost || is_gone {
            Purpose::Lost
        } else if writes {
            let flags = OFlag::from_bits_truncate(left.flags);
            let unopened = || Arc::new(origin.unopened(&handle.who, flags).labelled(record.id.0));
            let writer = changes.writer(None, file, own.next().unwrap_or_else(unopened));
            writer.take_up(own.next(), left.failure.map(os_error));
            Purpose::Writing(writer, changes.clone(), *runtime)
        } else if left.flags & FOR_EXEC != 0 {
            Purpose::Running(runners)
        } else {
            Purpose::Reading
        };
        handle
    }
}

impl Awaited {
    fn writers(&self) -> impl Iterator<Item = (u64, &Handle, &Arc<Writer>)> {
        self.handles.iter().filter_map(|(number, it)| Some((*number, &**it, it.writer()?)))
    }

    /// Without `failures`, the earlier process has died before it was done.
    fn end(self, barrier: Barrier<'_>, failures: Option<Vec<(u64, i32)>>) {
        let mut any = None;
        for (number, handle, writer) in self.writers().filter(|_| barrier.has_changes()) {
            let own = |all: &Vec<(u64, i32)>| all.iter().find(|it| it.0 == number).map(|it| it.1);
            match failures.as_ref().map_or(Some(libc::EIO), own).map(os_error) {
                Some(error) => writer.take_up(None, Some(*any.insert(error))),
                None if writer.is_unflushed() || writer.failure().is_some() => {}
                None => handle.note_sent(handle.unsent()),
            }
        }
        barrier.lift(any);
    }
}

/// Returns once each file has its barrier, and lifts those as `released` says.
fn bar(
    services: Arc<Services>,
    (awaited, awaiting): (Vec<Awaited>, Arc<()>),
    released: mpsc::Receiver<Released>,
) {
    for file in awaited.iter().filter(|file| file.size.is_some()) {
        file.writers().for_each(|(_, handle, _)| _ = handle.note_unsent());
    }
    let (in_place, is_in_place) = mpsc::channel::<()>();
    services.runtime.spawn({
        let services = services.clone();
        move || {
            let barriers =
                services.changes.bar(awaited.iter().map(|it| (it.file.clone(), it.size)));
            let ids: Vec<_> = awaited.iter().map(|it| it.file.id()).collect();
            let mut left: FxHashMap<_, _> =
                ids.into_iter().zip(awaited.into_iter().zip(barriers)).collect();
            drop(in_place);
            thread::scope(|scope| {
                let end = |(file, barrier), failures| match Barrier::has_changes(&barrier) {
                    true => drop(scope.spawn(move || Awaited::end(file, barrier, failures))),
                    false => Awaited::end(file, barrier, failures),
                };
                while !left.is_empty()
                    && let Ok((id, failures)) = released.recv()
                {
                    left.remove(&id)
                        .into_iter()
                        .zip([failures])
                        .for_each(|(it, all)| end(it, Some(all)));
                }
                left.drain().for_each(|(_, it)| end(it, None));
            });
            drop(awaiting);
        }
    });
    let _ = is_in_place.recv();
}
