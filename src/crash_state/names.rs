//! The changes to names that the metadata store has not committed, in a ring. It has one writer at a time.

use super::memory::{CrashState, Header, Memory, NAMES, WORD};
use nix::fcntl::{FallocateFlags, fallocate};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

const LENGTH: u32 = (NAMES.end - NAMES.start) as u32;
/// Once the ring is empty it begins again at its start, and gives its pages back if it has come this far.
const WORTH_FREEING: u32 = 1 << 13;

/// A place in the ring, which counts all the words that were ever put there.
#[derive(Clone, Copy, Default)]
pub(crate) struct NamesMark(u32);

impl Memory {
    fn ends(&self) -> (u32, u32) {
        let both = self.header(Header::Names).load(SeqCst);
        ((both >> 32) as u32, both as u32)
    }

    fn set_ends(&self, first: u32, end: u32) {
        self.header(Header::Names).store(u64::from(first) << 32 | u64::from(end), SeqCst);
    }

    fn in_ring(&self, at: u32, ahead: u32) -> &AtomicU64 {
        &self.words()[NAMES][(at.wrapping_add(ahead) % LENGTH) as usize]
    }

    pub(super) fn names(&self) -> Vec<Vec<u8>> {
        let ((mut at, end), mut records) = (self.ends(), Vec::new());
        while at != end {
            let length = self.in_ring(at, 0).load(Relaxed) as usize;
            let words = length.div_ceil(WORD) as u32;
            let bytes =
                (1..=words).flat_map(|word| self.in_ring(at, word).load(Relaxed).to_ne_bytes());
            records.push(bytes.take(length).collect());
            at = at.wrapping_add(1 + words);
        }
        records
    }
}

impl CrashState {
    /// A record for which there is no room is left out. After a crash all names are checked anyway.
    pub fn note_name(&self, record: &[u8]) {
        let Some(memory) = &self.0 else { return };
        let ((first, end), words) = (memory.ends(), 1 + record.len().div_ceil(WORD) as u32);
        if end.wrapping_sub(first) + words > LENGTH {
            return;
        }
        memory.in_ring(end, 0).store(record.len() as u64, Relaxed);
        for (part, ahead) in record.chunks(WORD).zip(1..) {
            let mut word = [0; WORD];
            word[..part.len()].copy_from_slice(part);
            memory.in_ring(end, ahead).store(u64::from_ne_bytes(word), Relaxed);
        }
        memory.set_ends(first, end.wrapping_add(words));
    }

    pub fn names_mark(&self) -> NamesMark {
        NamesMark(self.0.as_ref().map_or(0, |memory| memory.ends().1))
    }

    /// The store has all that came before the mark.
    pub fn drop_names(&self, NamesMark(mark): NamesMark) {
        let Some(memory) = &self.0 else { return };
        let (first, end) = memory.ends();
        if mark.wrapping_sub(first) > end.wrapping_sub(first) {
            return;
        }
        if mark != end || end % LENGTH < WORTH_FREEING {
            return memory.set_ends(mark, end);
        }
        let start = (end - end % LENGTH).wrapping_add(LENGTH);
        memory.set_ends(start, start);
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let [offset, length] = [NAMES.start, NAMES.len()].map(|words| (words * WORD) as i64);
        let _ = fallocate(&memory.file, hole, offset, length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    #[test]
    fn the_ring_holds_what_has_not_been_dropped_through_many_turns() {
        let (crash_state, mut rng) = (CrashState::new().unwrap(), fastrand::Rng::with_seed(1));
        let mut kept = VecDeque::new();
        for number in 0..30_000 {
            let record = vec![number as u8; rng.usize(..1000)];
            crash_state.note_name(&record);
            kept.push_back((record, crash_state.names_mark()));
            if rng.u8(..50) == 0 {
                let left = if number > 20_000 { rng.usize(..2) } else { 1 }.min(kept.len() - 1);
                let marks: Vec<_> = kept.drain(..kept.len() - left).map(|it| it.1).collect();
                [marks[marks.len() - 1], marks[0]]
                    .into_iter()
                    .for_each(|it| crash_state.drop_names(it));
                assert!(
                    crash_state.0.as_ref().unwrap().names().iter().eq(kept.iter().map(|it| &it.0))
                );
            }
        }
    }
}
