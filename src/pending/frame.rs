//! The bytes of the log's records, and finding those that are sound.
//!
//! A record is the length of its payload, the payload, and then its head twice. So a flipped byte loses
//! no head, and the head says whose bytes are damaged. All numbers are little-endian.

use super::entry::{Entry, Mark, Payload};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use twox_hash::XxHash3_64;

/// Where a record's payload begins.
pub(super) const PAYLOAD_OFFSET: u64 = 4;
const MAGIC: [u8; 4] = *b"ncw2";
const MAGIC_OF_FORMAT_2: [u8; 4] = *b"ncw1";
/// A head is the magic, the record's mark, the payload's length and sum, and the length of the entries.
/// The entries follow, and a checksum of it all.
const FIXED: usize = 24;
const SUM: usize = 8;
const WINDOW: usize = 1 << 20;
const PAGE: u64 = 4096;

pub(super) fn describe(payload: &[u8]) -> Payload {
    Payload { length: payload.len() as u32, sum: XxHash3_64::oneshot(payload) as u32 }
}

pub(super) fn encode(
    at: Mark,
    (payload, described): (&[u8], Payload),
    entries: &[Entry],
) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(entries).map_err(io::Error::other)?;
    let mut out = Vec::with_capacity(4 + payload.len() + 2 * (FIXED + body.len() + SUM));
    out.extend(described.length.to_le_bytes());
    out.extend(payload);
    let head = out.len();
    out.extend(MAGIC);
    out.extend(at.0.to_le_bytes());
    for number in [described.length, described.sum, body.len() as u32] {
        out.extend(number.to_le_bytes());
    }
    out.extend(body);
    out.extend(XxHash3_64::oneshot(&out[head..]).to_le_bytes());
    out.extend_from_within(head..);
    Ok(out)
}

pub(super) struct Record {
    pub at: Mark,
    pub end: Mark,
    pub entries: Vec<Entry>,
    pub payload_is_sound: bool,
    pub is_of_format_2: bool,
}

/// Reads the records of one file, whose first byte has the mark `start`.
pub(super) struct Reader<'a> {
    file: &'a File,
    start: Mark,
    length: u64,
    next: u64,
    window: (u64, Vec<u8>),
}

impl<'a> Reader<'a> {
    pub fn new(file: &'a File, start: Mark) -> io::Result<Reader<'a>> {
        Ok(Reader { file, start, length: file.metadata()?.len(), next: 0, window: (0, Vec::new()) })
    }

    /// Goes on with the record that has this mark.
    pub fn at(self, mark: Mark) -> Reader<'a> {
        Reader { next: mark.0.saturating_sub(self.start.0), ..self }
    }

    /// Whether a power cut explains that the records among these marks are not whole. It can lose any page
    /// that nobody has synced, which then has zeros from where the disk's older copy of it ended.
    pub fn finds_a_tear(mut self, flaw: Range<Mark>) -> io::Result<bool> {
        let (first, end) = (flaw.start.0 - self.start.0, flaw.end.0 - self.start.0);
        let mut has_lost_page = false;
        for page in (first - first % PAGE..end).step_by(PAGE as usize) {
            let from = page.max(first);
            let rest = self.bytes(from, (page + PAGE - from) as usize)?;
            has_lost_page |= rest.is_some_and(|bytes| bytes.iter().all(|byte| *byte == 0));
        }
        let mut later = self.at(flaw.start);
        while has_lost_page && let Some(record) = later.next()? {
            let vouches =
                |entry: &Entry| matches!(entry, Entry::Durable(mark) if *mark > flaw.start);
            has_lost_page = !record.is_of_format_2 && !record.entries.iter().any(vouches);
        }
        Ok(has_lost_page)
    }

    /// `None` beyond the end of the file.
    fn bytes(&mut self, offset: u64, length: usize) -> io::Result<Option<&[u8]>> {
        let (end, (first, bytes)) = (offset + length as u64, &mut self.window);
        if end > self.length {
            return Ok(None);
        }
        if offset < *first || end > *first + bytes.len() as u64 {
            *first = offset;
            bytes.resize((self.length - offset).min(length.max(WINDOW) as u64) as usize, 0);
            self.file.read_exact_at(bytes, offset)?;
        }
        Ok(Some(&bytes[(offset - *first) as usize..][..length]))
    }

    /// The record that has a head at this offset.
    fn by_head(&mut self, offset: u64) -> io::Result<Option<Record>> {
        let is_head =
            |head: &&[u8]| head.starts_with(&MAGIC) || head.starts_with(&MAGIC_OF_FORMAT_2);
        let Some(fixed) = self.bytes(offset, FIXED)?.filter(is_head) else { return Ok(None) };
        let is_of_format_2 = fixed.starts_with(&MAGIC_OF_FORMAT_2);
        let at = Mark(number(&fixed[4..12]));
        let [length, sum, body] = [12, 16, 20].map(|at| number(&fixed[at..at + 4]));
        let size = FIXED + body as usize + SUM;
        let payload_at = at.0.wrapping_sub(self.start.0).wrapping_add(PAYLOAD_OFFSET);
        let first = payload_at.wrapping_add(length);
        let is_in_place = offset == first || offset == first.wrapping_add(size as u64);
        if !is_in_place || at.0 < self.start.0 + self.next {
            return Ok(None);
        }
        let Some(head) = self.bytes(offset, size)? else { return Ok(None) };
        let (checked, checksum) = head.split_at(size - SUM);
        let is_sound = XxHash3_64::oneshot(checked) == number(checksum);
        let Some(Ok(entries)) = is_sound.then(|| postcard::from_bytes(&checked[FIXED..])) else {
            return Ok(None);
        };
        let found = self.bytes(payload_at, length as usize)?.map(describe);
        let payload_is_sound = found.is_some_and(|found| u64::from(found.sum) == sum);
        let end = Mark(self.start.0 + first + 2 * size as u64);
        Ok(Some(Record { at, end, entries, payload_is_sound, is_of_format_2 }))
    }

    /// The next record that can be found. Its mark tells whether others were lost before it.
    pub fn next(&mut self) -> io::Result<Option<Record>> {
        let expected = self.bytes(self.next, PAYLOAD_OFFSET as usize)?.map(number);
        let expected = expected.map(|length| self.next + PAYLOAD_OFFSET + length);
        for offset in expected.into_iter().chain(self.next..self.length) {
            if let Some(record) = self.by_head(offset)? {
                self.next = record.end.0 - self.start.0;
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Whether bytes follow the last record that was found.
    pub fn has_rest(&self) -> bool {
        self.next < self.length
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
