//! Keeps what one scan's guesses fetch in proportion to what its program reads.

use crate::copies::NodeId;
use crate::names::FileKind;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// Each file that is opened pays for its own size this many times, and for this many bytes besides.
const PAY: (u64, u64) = (2, 4 << 10);
/// The bytes that a budget starts with, and the most that it holds.
const AT_FIRST: u64 = 512 << 10;
const AT_MOST: u64 = 32 << 20;
/// Guesses that have not been opened may take one part in this many of the cache.
const CACHE_SHARE: u64 = 20;
/// So many files of a kind are fetched before the program has opened one.
const TRIES: u8 = 2;
const MOST_SET_ASIDE: usize = 256;
const MOST_KINDS: usize = 4096;

#[derive(Clone, Copy)]
enum Interest {
    Tried(u8),
    Shown,
}

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub id: NodeId,
    pub size: u64,
    pub kind: FileKind,
}

/// The bytes that a scan may still spend on guesses, and the files that wait for them.
pub(super) struct PrefetchBudget {
    bytes: u64,
    /// What has been fetched, and not opened since.
    unused: u64,
    kinds: FxHashMap<FileKind, Interest>,
    /// Files of kinds that the program has shown no interest in so far.
    set_aside: VecDeque<Candidate>,
    /// Those that are to be fetched once they are paid for.
    due: VecDeque<Candidate>,
}

impl Default for PrefetchBudget {
    fn default() -> PrefetchBudget {
        let (set_aside, due) = Default::default();
        PrefetchBudget { bytes: AT_FIRST, unused: 0, kinds: FxHashMap::default(), set_aside, due }
    }
}

impl PrefetchBudget {
    /// The program has opened this file. If it goes through a listing in order, it is trusted with more.
    pub fn earn(&mut self, file: Candidate, was_guessed: bool, in_order: bool) {
        self.unused = self.unused.saturating_sub(if was_guessed { file.size } else { 0 });
        let pay = if in_order { 1 << 20 } else { file.size.min(1 << 20) * PAY.0 + PAY.1 };
        self.bytes = (self.bytes + pay).min(AT_MOST);
        self.due.retain(|due| due.id != file.id);
        if !matches!(self.note(file.kind, Interest::Shown), Some(Interest::Shown)) {
            let of_its_kind = |other: &Candidate| other.kind == file.kind;
            self.due.extend(self.set_aside.iter().filter(|it| of_its_kind(it) && it.id != file.id));
            self.set_aside.retain(|other| !of_its_kind(other));
        }
    }

    fn note(&mut self, kind: FileKind, interest: Interest) -> Option<Interest> {
        if self.kinds.len() >= MOST_KINDS {
            self.kinds.retain(|_, interest| matches!(interest, Interest::Shown));
            if self.kinds.len() >= MOST_KINDS / 2 {
                self.kinds.clear();
            }
        }
        self.kinds.insert(kind, interest)
    }

    pub fn offer(&mut self, file: Candidate) {
        match self.kinds.get(&file.kind).copied().unwrap_or(Interest::Tried(0)) {
            Interest::Tried(TRIES..) => {
                if self.set_aside.len() >= MOST_SET_ASIDE {
                    self.set_aside.pop_front();
                }
                return self.set_aside.push_back(file);
            }
            Interest::Tried(tries) => drop(self.note(file.kind, Interest::Tried(tries + 1))),
            Interest::Shown => {}
        }
        self.due.push_back(file);
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// A cache of `capacity` bytes may evict guesses before they are used, so they get only a part of it.
    pub fn buy(&mut self, capacity: u64) -> Option<NodeId> {
        let has_room = self.unused < capacity / CACHE_SHARE;
        let file = self.due.pop_front_if(|file| has_room && file.size <= self.bytes)?;
        (self.bytes, self.unused) = (self.bytes - file.size, self.unused + file.size);
        Some(file.id)
    }
}
