//! One open of a file by a program.

use super::kernel::Inode;
use super::locks::Locker;
use super::passthrough::{Backing, Route};
use crate::call::{Context, Reach, Who};
use crate::changes::{Changes, Writer};
use crate::content::OpenFile;
use crate::crash_state::{CrashState, Slot, Unsent};
use crate::fetch::ReadAhead;
use crate::handover::state;
use crate::work::Runtime;
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

/// The kernel's mark on the open that `execve` makes.
pub(super) const FOR_EXEC: i32 = 0x20;

/// What a handle is for.
pub(super) enum Purpose {
    Reading,
    /// The file is being run for as long as any such value lives.
    Running(#[expect(dead_code, reason = "it is counted, not read")] Arc<()>),
    Writing(Arc<Writer>, Arc<Changes>, Runtime),
    /// Its unsent writes or its locks have died with an earlier process, so it can only be closed.
    Lost,
}

/// What decides whether a handle's writes append.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Placing {
    /// There has been no write yet.
    Unseen,
    /// So far the handle's own flags have decided.
    ByHandle,
    /// A `pwritev2` has overridden those flags, so each write's system call is looked at.
    ByCall,
    /// The writes are the NFS server's, and never append.
    ByServer,
}

/// When the history of reads hears of a handle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Noting {
    /// At the open, because the file was whole in the cache. The kernel may then ask for none of it.
    Done,
    /// With the bytes that were read.
    AtClose,
    /// With `fastopen`, each read that reaches the end stands for an open. It was a hit if the copy was
    /// whole at the start.
    EachPass { hit: bool },
}

/// Dropping it closes it.
pub(super) struct Handle {
    pub inode: Inode,
    pub who: Who,
    pub route: Route,
    pub purpose: Purpose,
    pub ahead: Mutex<ReadAhead>,
    pub locker: OnceLock<Box<Locker>>,
    pub placing: Mutex<Placing>,
    pub noting: Mutex<Noting>,
    /// The request that opened it.
    pub request: u64,
    pub slot: OnceLock<Arc<Slot>>,
    /// It has turned out to be [`Purpose::Lost`] since it was made.
    has_failed: AtomicBool,
    /// Last, so that the others have let go of their descriptors when the file is put away.
    pub file: OpenFile,
}

impl Handle {
    pub fn new(file: OpenFile, inode: Inode, who: Who, route: Route) -> Handle {
        file.watch().add_handle();
        Handle {
            inode,
            who,
            route,
            purpose: Purpose::Reading,
            ahead: Mutex::default(),
            locker: OnceLock::new(),
            placing: Mutex::new(Placing::Unseen),
            noting: Mutex::new(Noting::AtClose),
            request: 0,
            slot: OnceLock::new(),
            has_failed: AtomicBool::new(false),
            file,
        }
    }

    pub fn is_lost(&self) -> bool {
        matches!(self.purpose, Purpose::Lost) || self.has_failed.load(SeqCst)
    }

    pub fn has_lost_its_file(&self) -> bool {
        matches!(self.purpose, Purpose::Lost) && !self.file.facts().named
    }

    /// From now on it can only be closed, after a crash too.
    pub fn fail(&self) {
        self.has_failed.store(true, SeqCst);
        self.note_unsent();
    }

    pub fn backing(&self) -> Option<&Backing> {
        if let Route::Passthrough(backing) = &self.route { Some(backing) } else { None }
    }

    /// As much of the handle as the crash state keeps.
    pub fn describe(&self, number: u64) -> state::Handle {
        state::Handle {
            number,
            view: self.inode.view,
            request: self.request,
            user: state::User {
                uid: self.who.uid(),
                gid: self.who.gid(),
                groups: None,
                capabilities: None,
            },
            flags: match &self.purpose {
                Purpose::Writing(writer, ..) => writer.descriptor().flags().bits(),
                Purpose::Running(_) => FOR_EXEC,
                Purpose::Reading | Purpose::Lost => libc::O_RDONLY,
            },
            bypasses_pages: matches!(self.route, Route::Bypass(_)),
            backing: self.backing().map(|backing| backing.number),
            is_lost: self.is_lost(),
            ..state::Handle::default()
        }
    }

    pub fn note(&self, crash_state: &CrashState, number: u64) {
        let copy = self.backing().and_then(|backing| backing.copy_in(&self.file.facts()));
        let tag = copy.map_or(0, |copy| copy.tag.get());
        if let Some(slot) = crash_state.note_file(self.inode.id.0, &self.describe(number), tag) {
            let _ = self.slot.set(slot);
        }
    }

    /// A write has been taken that a crash could lose. True if all before it were safe.
    pub fn note_unsent(&self) -> bool {
        self.slot.get().is_some_and(|slot| slot.note_unsent())
    }

    pub fn unsent(&self) -> Option<Unsent> {
        self.slot.get()?.unsent()
    }

    /// Those writes are safe, which counts unless there have been more since.
    pub fn note_sent(&self, writes: Option<Unsent>) {
        self.slot
            .get()
            .zip(writes)
            .into_iter()
            .for_each(|(slot, writes)| _ = slot.note_sent(writes));
    }

    pub fn note_hit(&mut self) {
        *self.noting.get_mut() = Noting::Done;
        self.file.note_use(u64::MAX, true);
    }

    /// These bytes have been read.
    pub fn note_read(&self, bytes: Range<u64>, was_whole: bool) {
        let mut noting = self.noting.lock();
        let Noting::EachPass { hit } = &mut *noting else { return };
        *hit = was_whole && (*hit || bytes.start == 0);
        if !bytes.is_empty() && bytes.end >= self.file.facts().attr.size {
            self.file.note_use(u64::MAX, *hit);
        }
    }

    pub fn reads_pages(&self) -> bool {
        let reads = self.writer().is_none_or(|writer| writer.descriptor().can_read());
        reads && self.backing().is_none() && !self.is_lost()
    }

    pub fn writer(&self) -> Option<&Arc<Writer>> {
        if let Purpose::Writing(writer, ..) = &self.purpose { Some(writer) } else { None }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.file.watch().remove_handle();
        self.file.touch();
        if *self.noting.get_mut() == Noting::AtClose {
            self.file.note_use(self.ahead.get_mut().total(), false);
        }
        // Pages of a shared mapping can be written after the last close.
        if let Purpose::Writing(writer, changes, runtime) = &self.purpose
            && writer.is_unflushed()
        {
            let (writer, changes, file) = (writer.clone(), changes.clone(), self.file.clone());
            let cx = Context::new(self.who.clone(), Reach::Origin);
            runtime.spawn(move || {
                if let Err(error) = changes.flush(&cx, file.id(), &writer) {
                    log::debug!("a write failed after its file was closed: {error}");
                }
            });
        }
    }
}
