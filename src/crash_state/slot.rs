//! One slot for each open file, each open folder, and each request that must not be carried out twice.

use super::memory::{CrashState, Header, LANE_LENGTH, LANES, Memory, SLOT_WORDS};
use crate::handover::state::{FolderHandle, Handle};
use bytes::BufMut;
use nix::fcntl::{FallocateFlags, fallocate};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// An annex of up to this size is left for the slot's next user to overwrite.
const PAGE: u64 = 4096;
pub(super) const COOKIE_BYTES: usize = 12;

/// The low byte of a slot's first word. A file's view and route follow it.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Free,
    /// It is in use, but means nothing to a successor.
    Taken,
    File,
    Folder,
    /// The cookies that all the handles of one folder share.
    Cookies,
    Request,
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    Kind,
    Node,
    Number,
    Request,
    /// The uid, and the gid in the high half.
    User,
    /// The open's flags, and the number of its backing file. For cookies, how many there are.
    Flags,
    /// Goes up with each write, and is odd while one could be lost.
    Unsent,
    /// How many owners hold locks through it, and the tag of its backing file's copy.
    Locks,
}

pub(super) const VIEW_SHIFT: u32 = 8;
pub(super) const BYPASSES: u64 = 1 << 16;
pub(super) const IS_LOST: u64 = 1 << 17;
pub(super) const IS_LASTING: u64 = 1 << 18;

/// A few words of the crash state, which are freed when this is dropped.
pub(crate) struct Slot {
    memory: Arc<Memory>,
    index: usize,
}

/// How a slot's writes stood at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Unsent(u64);

/// Counts as one owner's locks for as long as it lives.
pub(crate) struct LockMark(Arc<Slot>);

fn halves(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

impl CrashState {
    /// Takes a slot in the lane that `key` picks. `None` if that lane is full, so that a successor will
    /// not know of these words.
    fn fill(&self, key: u64, words: [u64; SLOT_WORDS]) -> Option<Slot> {
        let (memory, lane) = (self.0.as_ref()?, key as usize % LANES);
        let hint = &memory.hints[lane].0;
        let first = hint.load(Relaxed) as usize;
        let depth = (first..LANE_LENGTH).chain(0..first).find(|depth| {
            let (kind, free) = (&memory.slot(depth * LANES + lane)[0], Kind::Free as u64);
            kind.load(Relaxed) == free
                && kind.compare_exchange(free, Kind::Taken as u64, Acquire, Relaxed).is_ok()
        })?;
        hint.store(depth as u32 + 1, Relaxed);
        if memory.header(Header::Depth).load(Relaxed) <= depth as u64 {
            memory.header(Header::Depth).fetch_max(depth as u64 + 1, AcqRel);
        }
        let index = depth * LANES + lane;
        memory.slot(index).iter().zip(words).rev().for_each(|(to, word)| to.store(word, Release));
        Some(Slot { memory: memory.clone(), index })
    }

    /// `tag` is that of the copy which the kernel reads by itself, if it does.
    pub fn note_file(&self, node: u64, handle: &Handle, tag: u32) -> Option<Arc<Slot>> {
        let kind = Kind::File as u64
            | u64::from(handle.view) << VIEW_SHIFT
            | if handle.bypasses_pages { BYPASSES } else { 0 }
            | if handle.is_lost { IS_LOST } else { 0 };
        let (user, flags) = (
            halves(handle.user.uid, handle.user.gid),
            halves(handle.flags as u32, handle.backing.unwrap_or(0)),
        );
        let words = [kind, node, handle.number, handle.request, user, flags, 0, halves(0, tag)];
        self.fill(node, words).map(Arc::new)
    }

    pub fn note_cookies_of(&self, node: u64) -> Option<Slot> {
        self.fill(node, [Kind::Cookies as u64, node, 0, 0, 0, 0, 0, 0])
    }

    pub fn note_folder(&self, node: u64, handle: &FolderHandle) -> Option<Slot> {
        let kind = Kind::Folder as u64 | if handle.is_lasting { IS_LASTING } else { 0 };
        self.fill(node, [kind, node, handle.number, handle.request, 0, 0, 0, 0])
    }

    /// `names` are the marks (`Link::mark`) of the names that the request makes, moves or removes.
    pub fn note_request(&self, request: u64, names: [u64; 2]) -> Option<Slot> {
        self.fill(request >> 1, [Kind::Request as u64, names[0], names[1], request, 0, 0, 0, 0])
    }
}

impl Slot {
    fn word(&self, field: Field) -> &AtomicU64 {
        &self.memory.slot(self.index)[field as usize]
    }

    /// The kernel has closed the handle, though calls may still be using it.
    pub fn end(&self) {
        self.word(Field::Kind).store(Kind::Taken as u64, Release);
    }

    /// A write has been taken that could be lost. True if all before it were safe.
    pub fn note_unsent(&self) -> bool {
        let before =
            self.word(Field::Unsent).fetch_update(AcqRel, Acquire, |it| Some((it + 2) | 1));
        before.is_ok_and(|before| before & 1 == 0)
    }

    /// `None` if all writes are safe.
    pub fn unsent(&self) -> Option<Unsent> {
        Some(self.word(Field::Unsent).load(Acquire)).filter(|count| count & 1 != 0).map(Unsent)
    }

    /// Those writes are safe. False if there have been more since.
    pub fn note_sent(&self, Unsent(count): Unsent) -> bool {
        self.word(Field::Unsent).compare_exchange(count, count - 1, AcqRel, Relaxed).is_ok()
    }

    pub fn note_locks(self: &Arc<Self>) -> LockMark {
        self.word(Field::Locks).fetch_add(1, AcqRel);
        LockMark(self.clone())
    }

    /// Each of a folder's cookies, with the hash of its name.
    pub fn note_cookies(&self, cookies: &[(u32, u64)]) {
        let mut bytes = Vec::with_capacity(cookies.len() * COOKIE_BYTES);
        for (cookie, hash) in cookies {
            bytes.put_u32_ne(*cookie);
            bytes.put_u64_ne(*hash);
        }
        if self.memory.file.write_all_at(&bytes, Memory::annex(self.index)).is_ok() {
            self.word(Field::Flags).store(cookies.len() as u64, Release);
            self.word(Field::Unsent).fetch_max(bytes.len() as u64, Relaxed);
        }
    }
}

impl Drop for LockMark {
    fn drop(&mut self) {
        self.0.word(Field::Locks).fetch_sub(1, AcqRel);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // Cookies have the length of their annex where a file counts its writes.
        let has_annex = self.word(Field::Kind).load(Relaxed) == Kind::Cookies as u64;
        let length = self.word(Field::Unsent).load(Relaxed);
        if has_annex && length > PAGE {
            self.end();
            let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            let (start, length) = (Memory::annex(self.index), length.next_multiple_of(PAGE));
            let _ = fallocate(&self.memory.file, hole, start as i64, length as i64);
        }
        self.word(Field::Kind).store(Kind::Free as u64, Release);
        self.memory.hints[self.index % LANES].0.fetch_min((self.index / LANES) as u32, Relaxed);
    }
}
