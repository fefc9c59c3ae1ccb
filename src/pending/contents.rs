//! What an item's pieces add up to: its bytes, and which of them the origin lacks.

use super::entry::{Mark, Payload, Piece, What};
use super::log::Files;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;

#[derive(Clone, Copy)]
struct Extent {
    end: u64,
    /// The record with its bytes, and where in the file that payload begins. `None` for zeros.
    source: Option<(Mark, Payload, u64)>,
    is_unsent: bool,
    is_kept: bool,
}

#[derive(Default)]
pub(super) struct Contents {
    pub size: u64,
    /// The shortest that the file has been cut to since it was last sent.
    pub cut: Option<u64>,
    /// False if the bytes that no piece has written are the origin's, rather than zeros.
    pub is_whole: bool,
    extents: BTreeMap<u64, Extent>,
}

impl Contents {
    /// The origin has the pieces up to `sent`. Only the bytes `within` can be read from the result.
    pub fn new<'a>(
        pieces: impl IntoIterator<Item = &'a Piece>,
        sent: Mark,
        within: Range<u64>,
    ) -> Contents {
        let mut contents = Contents::default();
        for &Piece { at, what, .. } in pieces {
            let is_unsent = at > sent && !what.is_of_base();
            contents.is_whole |= what.makes_whole();
            if let What::Resize(size) | What::AllKept(size) = what {
                contents.clear(size..u64::MAX);
                contents.size = size;
                contents.cut = contents.cut.into_iter().chain(is_unsent.then_some(size)).min();
            }
            let Some(Range { start: offset, end }) = what.bytes() else { continue };
            let source = what.payload().map(|payload| (at, payload, offset));
            contents.size = contents.size.max(end);
            if offset < within.end && within.start < end {
                contents.clear(offset..end);
                contents
                    .extents
                    .insert(offset, Extent { end, source, is_unsent, is_kept: what.is_of_base() });
            }
        }
        contents
    }

    /// Whether any bytes are still those of the version that it has started from.
    pub fn has_kept_bytes(&self) -> bool {
        self.extents.values().any(|extent| extent.is_kept)
    }

    /// Whether nothing is to be sent but bytes from `size` on.
    pub fn only_adds_to(&self, size: u64) -> bool {
        self.cut.is_none_or(|cut| cut >= size)
            && self.extents.range(..size).all(|it| !it.1.is_unsent)
    }

    fn overlapping(&self, bytes: Range<u64>) -> impl Iterator<Item = (u64, Extent)> {
        let before = self.extents.range(..bytes.end).rev();
        before.take_while(move |(_, extent)| extent.end > bytes.start).map(|(at, it)| (*at, *it))
    }

    fn clear(&mut self, bytes: Range<u64>) {
        for (start, extent) in self.overlapping(bytes.clone()).collect::<Vec<_>>() {
            self.extents.remove(&start);
            if start < bytes.start {
                self.extents.insert(start, Extent { end: bytes.start, ..extent });
            }
            if extent.end > bytes.end {
                self.extents.insert(bytes.end, extent);
            }
        }
    }

    /// The runs of bytes to write from `start` on, each of `most` bytes at most. With `all`, those for an
    /// empty file.
    pub fn runs(&self, all: bool, start: u64, most: u64) -> Vec<Range<u64>> {
        let runs =
            self.joined(start, |extent| extent.source.is_some() && (all || extent.is_unsent));
        runs.into_iter().flat_map(|run| split(run, most)).collect()
    }

    /// The runs from `start` on that have been zeroed since the file was last sent.
    pub fn holes(&self, start: u64) -> Vec<Range<u64>> {
        self.joined(start, |extent| extent.source.is_none() && extent.is_unsent)
    }

    fn joined(&self, from: u64, is_due: impl Fn(&Extent) -> bool) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (start, extent) in self.extents.iter().filter(|(_, it)| it.end > from && is_due(it)) {
            match runs.last_mut() {
                Some(run) if run.end == *start => run.end = extent.end,
                _ => runs.push(from.max(*start)..extent.end),
            }
        }
        runs
    }

    /// Gives fewer bytes only at the end of the file.
    pub fn read(&self, files: &Files, wanted: Range<u64>) -> io::Result<Vec<u8>> {
        self.gather(wanted, |at, payload| files.read(at, payload))
    }

    /// [`Contents::read`], with `payload` giving each record's bytes.
    pub fn gather(
        &self,
        wanted: Range<u64>,
        mut payload: impl FnMut(Mark, Payload) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<u8>> {
        let wanted = wanted.start.min(self.size)..wanted.end.min(self.size);
        let mut out = vec![0; (wanted.end - wanted.start) as usize];
        for (start, extent) in self.overlapping(wanted.clone()) {
            let Some((at, described, begins)) = extent.source else { continue };
            let part = start.max(wanted.start)..extent.end.min(wanted.end);
            let from = |offset: u64| (part.start - offset) as usize..(part.end - offset) as usize;
            out[from(wanted.start)].copy_from_slice(&payload(at, described)?[from(begins)]);
        }
        Ok(out)
    }
}

pub(super) fn split(run: Range<u64>, most: u64) -> impl Iterator<Item = Range<u64>> {
    run.clone().step_by(most as usize).map(move |start| start..run.end.min(start + most))
}

/// The extended attributes that these pieces set, or with no value remove.
pub(super) fn xattrs<'a>(
    files: &Files,
    pieces: impl IntoIterator<Item = &'a Piece>,
) -> io::Result<BTreeMap<OsString, Option<Vec<u8>>>> {
    let mut all = BTreeMap::new();
    for piece in pieces {
        let What::Xattr(payload) = piece.what else { continue };
        let mut name = files.read(piece.at, payload)?;
        let value =
            name.iter().position(|byte| *byte == 0).map(|at| name.split_off(at).split_off(1));
        all.insert(OsString::from_vec(name), value);
    }
    Ok(all)
}
