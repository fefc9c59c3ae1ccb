//! Contents that check themselves, and whether the bytes of a read are ones that somebody wrote.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

/// Every offset and length is a multiple of this. A record is one line of text, repeated.
pub const RECORD: usize = 512;
pub const PAGE: usize = 4096;
pub const LINE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Mount(usize),
    Server,
}

/// A number for a file or a change. None is given twice.
pub fn next_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// A write of `range`, or a truncation to its start if it is empty.
#[derive(Clone, Debug)]
pub struct Change {
    pub sequence: u32,
    pub file: u32,
    pub by: Party,
    pub range: Range<usize>,
    pub size_before: usize,
    /// One that has failed stays `None`, since it may land at any time.
    pub acknowledged: Option<Instant>,
}

impl Change {
    pub fn new(file: u32, by: Party, range: Range<usize>, size_before: usize) -> Change {
        Change { sequence: next_number(), file, by, range, size_before, acknowledged: None }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let records: Vec<_> =
            self.range.clone().step_by(RECORD).map(|at| self.record(at)).collect();
        records.concat()
    }

    fn record(&self, offset: usize) -> Vec<u8> {
        let writer = match self.by {
            Party::Mount(number) => char::from(b'A' + number as u8),
            Party::Server => 'S',
        };
        let line = format!("{:09} {:09} {writer} {offset:09}\n", self.sequence, self.file);
        line.as_bytes().repeat(RECORD / LINE)
    }

    /// Whether a bare kernel, too, could show `read` a zero at `offset` because of this change.
    fn explains_zero(&self, read: &Read, offset: usize) -> bool {
        let races = self.acknowledged.is_none_or(|then| then >= read.began);
        if !self.range.is_empty() {
            // The parts of a write that extends a file may land in any order, or only some of them.
            return races && offset >= self.size_before && self.range.contains(&offset);
        }
        // Each kernel clears the rest of the last page when it learns of the truncation, even under
        // a reader. The one that makes it may clear a larger folio, or fill a read that is under way.
        let end = self.range.start;
        let same_pages = end > 0 || read.by == self.by || read.by == Party::Server;
        offset >= end && (offset < end.next_multiple_of(PAGE) || races && same_pages)
    }
}

pub struct Read<'a> {
    pub by: Party,
    pub began: Instant,
    pub offset: usize,
    pub bytes: &'a [u8],
}

/// The changes to the files of one folder by their sequence, each entered before its call is made.
#[derive(Default)]
pub struct History(pub BTreeMap<u32, Change>);

impl History {
    /// Records may be of any version. Gives the files that they belong to.
    pub fn check(&self, read: &Read) -> Result<Vec<u32>, String> {
        let mut files = Vec::new();
        for (record, offset) in read.bytes.chunks(RECORD).zip((read.offset..).step_by(RECORD)) {
            match self.write_of(record, offset) {
                Some(write) => files.push(write.file),
                None if self.is_raced(read, record, offset) => {}
                None => return Err(self.describe(read, record, offset)),
            }
        }
        files.dedup();
        Ok(files)
    }

    fn write_of(&self, record: &[u8], offset: usize) -> Option<&Change> {
        let write = self.0.get(&str::from_utf8(record.get(..9)?).ok()?.parse().ok()?)?;
        let named: usize = str::from_utf8(record.get(22..31)?).ok()?.parse().ok()?;
        // If a part of an append fails on sshfs, the parts that are already on their way move up.
        let may_move = write.acknowledged.is_none() && write.range.start == write.size_before;
        let is_in_place = named == offset || may_move && named > offset;
        let is_within = [named, offset].iter().all(|at| write.range.contains(at));
        (is_in_place && is_within && write.record(named) == record).then_some(write)
    }

    /// Whether the record is torn between writes to its place, or cleared by a change that raced.
    fn is_raced(&self, read: &Read, record: &[u8], offset: usize) -> bool {
        let writes = self.0.values().filter(|write| write.range.contains(&offset));
        let written: Vec<_> = writes.map(|write| write.record(offset)).collect();
        let may_be_zero = self.0.values().any(|change| change.explains_zero(read, offset));
        let is_whole = record.len() == RECORD && record[LINE..] == record[..RECORD - LINE];
        record.iter().enumerate().all(|(at, byte)| match byte {
            0 => may_be_zero,
            _ => !is_whole && written.iter().any(|other| other[at] == *byte),
        })
    }

    fn describe(&self, read: &Read, record: &[u8], offset: usize) -> String {
        let zeros = read.bytes.iter().filter(|byte| **byte == 0).count();
        let (start, line) = (
            read.offset,
            String::from_utf8_lossy(&record[..record.len().min(LINE)]).replace('\0', "."),
        );
        let latest = self.0.values().rev().take(5).map(|change| {
            let Change { file, by, range, size_before, acknowledged, .. } = change;
            let age = acknowledged.map(|then| then.elapsed());
            format!("\n    {by:?} changed {range:?} of {size_before} in file {file}, {age:.0?} ago")
        });
        format!(
            "nobody wrote {line:?} at {offset}; the read of {start}..{} took {:.0?} and has {zeros} zeros{}",
            start + read.bytes.len(),
            read.began.elapsed(),
            latest.collect::<String>(),
        )
    }
}
