//! Where everything is in the crash state.

use crate::handover::state::Ids;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

pub(super) const WORD: usize = size_of::<u64>();
pub(super) const SLOT_WORDS: usize = 8;
/// Slots are dealt out to lanes in turn, so that threads seldom meet and few pages are touched.
pub(super) const LANES: usize = 64;
pub(super) const LANE_LENGTH: usize = 1 << 14;

/// The parts, in words. Pages take memory only once they are written.
pub(super) const NAMES: Range<usize> = 512..512 + (1 << 19);
const SLOTS: Range<usize> = NAMES.end..NAMES.end + LANES * LANE_LENGTH * SLOT_WORDS;

#[derive(Clone, Copy)]
pub(super) enum Header {
    FirstId,
    NextId,
    Series,
    /// Where the names begin that the store lacks, and where they end.
    Names,
    /// No lane has had more slots in use.
    Depth = 8,
}

/// Where in a lane a free slot is likely to be. Each has a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Hint(pub AtomicU32);

pub(super) struct Memory {
    pub file: File,
    start: NonNull<c_void>,
    pub hints: [Hint; LANES],
}

// SAFETY: the mapping is only ever seen as atomic words.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    const BYTES: NonZero<usize> = NonZero::new(SLOTS.end * WORD).unwrap();

    pub fn map(fd: OwnedFd) -> io::Result<Memory> {
        let file = File::from(fd);
        if file.metadata()?.len() < Memory::BYTES.get() as u64 {
            file.set_len(Memory::BYTES.get() as u64)?;
        }
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks an address that nothing else uses, and the file is long enough.
        let start = unsafe { mmap(None, Memory::BYTES, access, MapFlags::MAP_SHARED, &file, 0) }?;
        Ok(Memory { file, start, hints: std::array::from_fn(|_| Hint::default()) })
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is this long, is aligned to a page, and lasts as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), SLOTS.end) }
    }

    pub fn header(&self, field: Header) -> &AtomicU64 {
        &self.words()[field as usize]
    }

    pub fn slot(&self, index: usize) -> &[AtomicU64] {
        &self.words()[SLOTS][index * SLOT_WORDS..][..SLOT_WORDS]
    }

    /// The offset in the file of a slot's *annex*, which holds what does not fit in the slot.
    pub fn annex(index: usize) -> u64 {
        (index as u64 + 1) << 32
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the mapping.
        let _ = unsafe { munmap(self.start, Memory::BYTES.get()) };
    }
}

/// The writing side of the crash state. The default value notes nothing.
#[derive(Clone, Default)]
pub(crate) struct CrashState(pub(super) Option<Arc<Memory>>);

impl CrashState {
    pub fn new() -> io::Result<CrashState> {
        let memory = Memory::map(memfd_create("nearcache-memo", MFdFlags::MFD_CLOEXEC)?)?;
        Ok(CrashState(Some(Arc::new(memory))))
    }

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(|memory| memory.file.as_fd())
    }

    fn set(&self, field: Header, value: u64) {
        self.0.iter().for_each(|memory| memory.header(field).store(value, SeqCst));
    }

    pub fn note_ids(&self, ids: Ids) {
        self.set(Header::FirstId, ids.first);
        self.set(Header::Series, ids.series.into());
        self.note_next_id(ids.next);
    }

    pub fn note_next_id(&self, next: u64) {
        self.set(Header::NextId, next);
    }
}
