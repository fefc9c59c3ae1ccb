//! Sends each kind of result as its kind of reply. The comments name the kernel's structures.

use super::convert::Top;
use super::wire::Wire;
use crate::crash_state::Slot;
use crate::error::{Error, ErrorCode, Result};
use crate::fs::Found;
use crate::names::{Name, Order};
use crate::origin::{Attr, Lock, LockKind, Space};
use crate::session::{Listed, Named, Opened, OpenedFolder, Shown};
use bytes::{BufMut, Bytes};
use fuser::FopenFlags;
use nix::errno::Errno;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

/// The sizes of `fuse_entry_out`, and of `fuse_dirent` without its name.
const ENTRY: usize = 128;
const DIRENT: usize = 24;
const PREFERRED_IO_SIZE: u32 = 4096;
const FOPEN_PASSTHROUGH: u32 = 1 << 7;

/// The bytes that an entry with a name of this length takes in a listing.
pub(super) fn listed_size(name_length: usize) -> usize {
    ENTRY + DIRENT + name_length.next_multiple_of(8)
}

/// Where one request's reply goes. If it is dropped unused, the reply is EIO.
pub(super) struct Address {
    wire: Arc<Wire>,
    request: Option<u64>,
    /// Tells a successor not to carry the request out again. It must outlast the reply.
    _begun: Option<Slot>,
}

impl Drop for Address {
    fn drop(&mut self) {
        self.request.into_iter().for_each(|request| self.wire.reply(request, Err(ErrorCode::EIO)));
    }
}

impl Address {
    pub fn new(wire: Arc<Wire>, request: u64, begun: Option<Slot>) -> Address {
        Address { wire, request: Some(request), _begun: begun }
    }

    pub fn send(mut self, answer: std::result::Result<&[u8], ErrorCode>) {
        self.request.take().into_iter().for_each(|request| self.wire.reply(request, answer));
    }

    pub fn fail(self, error: impl Into<Error>) {
        self.send(Err(error.into().into()));
    }

    fn with<T>(self, put: impl FnOnce(&mut Vec<u8>, Top, T)) -> impl FnOnce(Result<T>) {
        move |result| match result {
            Ok(value) => {
                let mut out = Vec::new();
                put(&mut out, self.wire.top, value);
                self.send(Ok(&out));
            }
            Err(error) => self.fail(error),
        }
    }

    pub fn empty(self) -> impl FnOnce(Result<()>) {
        self.with(|_, _, ()| ())
    }

    pub fn entry(self) -> impl FnOnce(Result<Named>) {
        self.with(|out, top, named| put_entry(out, top, &named))
    }

    pub fn lookup(self) -> impl FnOnce(Result<Found>) {
        self.with(|out, top, found| match found {
            Found::Entry(named) => put_entry(out, top, &named),
            Found::Missing(ttl) => {
                put_lifetimes(out, (0, 0), [ttl, Duration::ZERO]);
                out.resize(ENTRY, 0);
            }
        })
    }

    /// `fuse_attr_out`.
    pub fn attributes(self) -> impl FnOnce(Result<Shown>) {
        self.with(|out, _, Shown { attr, ttl, .. }| {
            out.reserve(ENTRY);
            out.put_u64_ne(ttl.as_secs());
            put_words(out, [ttl.subsec_nanos(), 0]);
            put_attr(out, &attr);
        })
    }

    pub fn opened(self) -> impl FnOnce(Result<Opened>) {
        self.with(|out, _, opened| put_opened(out, &opened))
    }

    pub fn created(self) -> impl FnOnce(Result<(Named, Opened)>) {
        self.with(|out, top, (named, opened)| {
            put_entry(out, top, &named);
            put_opened(out, &opened);
        })
    }

    pub fn opened_folder(self) -> impl FnOnce(Result<OpenedFolder>) {
        self.with(|out, _, OpenedFolder { number, keep_cache, order }| {
            let mut flags = FopenFlags::empty();
            flags.set(FopenFlags::FOPEN_KEEP_CACHE, keep_cache);
            flags.set(FopenFlags::FOPEN_CACHE_DIR, order == Order::Origins);
            put_open(out, number, flags.bits(), 0);
        })
    }

    /// The entries have been chosen to fit.
    pub fn listing(self) -> impl FnOnce(Result<Vec<Listed>>) {
        self.with(|out, top, entries: Vec<Listed>| {
            out.reserve(entries.iter().map(|entry| listed_size(entry.name.len())).sum());
            entries.iter().for_each(|entry| put_listed(out, top, entry));
        })
    }

    pub fn data(self) -> impl FnOnce(Result<Bytes>) {
        move |result: Result<Bytes>| match result {
            Ok(data) => self.send(Ok(&data)),
            Err(error) => self.fail(error),
        }
    }

    pub fn target(self) -> impl FnOnce(Result<Name>) {
        self.with(|out, _, target: Name| out.put_slice(target.as_bytes()))
    }

    /// `fuse_write_out`.
    pub fn written(self) -> impl FnOnce(Result<usize>) {
        self.with(|out, _, count| put_words(out, [count as u32, 0]))
    }

    /// `fuse_lseek_out`.
    pub fn offset(self) -> impl FnOnce(Result<i64>) {
        self.with(|out, _, offset| out.put_i64_ne(offset))
    }

    /// A `room` of zero asks for the length.
    pub fn xattr(self, room: u32) -> impl FnOnce(Result<Arc<[u8]>>) {
        move |result: Result<Arc<[u8]>>| match result {
            Ok(value) if room == 0 => self.written()(Ok(value.len())),
            Ok(value) if value.len() > room as usize => self.fail(Errno::ERANGE),
            Ok(value) => self.send(Ok(&value)),
            Err(error) => self.fail(error),
        }
    }

    /// `fuse_lk_out`.
    pub fn conflict(self) -> impl FnOnce(Result<Option<Lock>>) {
        self.with(|out, _, found: Option<Lock>| {
            let lock = found.unwrap_or(Lock { kind: LockKind::Unlock, first: 0, last: 0, pid: 0 });
            put_longs(out, [lock.first, lock.last]);
            put_words(out, [lock.kind.raw() as u32, lock.pid]);
        })
    }

    /// `fuse_kstatfs`.
    pub fn space(self) -> impl FnOnce(Result<Space>) {
        self.with(|out, _, space: Space| {
            let Space { blocks, blocks_free, blocks_available, files, files_free, .. } = space;
            let (block_size, name_max) = (space.block_size as u32, space.name_max as u32);
            put_longs(out, [blocks, blocks_free, blocks_available, files, files_free]);
            put_words(out, [block_size, name_max, block_size, 0, 0, 0, 0, 0, 0, 0]);
        })
    }
}

fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u32; N]) {
    words.into_iter().for_each(|word| out.put_u32_ne(word));
}

fn put_longs<const N: usize>(out: &mut Vec<u8>, longs: [u64; N]) {
    longs.into_iter().for_each(|long| out.put_u64_ne(long));
}

/// `fuse_attr`.
fn put_attr(out: &mut Vec<u8>, attr: &Attr) {
    let times = [attr.atime, attr.mtime, attr.ctime];
    put_longs(out, [attr.identity.number, attr.size, attr.blocks]);
    put_longs(out, times.map(|time| time.seconds as u64));
    put_words(out, times.map(|time| time.nanos));
    put_words(out, [attr.mode, attr.nlink, attr.uid, attr.gid, attr.rdev, PREFERRED_IO_SIZE, 0]);
}

/// The start of `fuse_entry_out`. The lifetimes are the name's and the attributes'.
fn put_lifetimes(out: &mut Vec<u8>, (number, series): (u64, u32), lifetimes: [Duration; 2]) {
    out.reserve(ENTRY);
    put_longs(out, [number, series.into()]);
    put_longs(out, lifetimes.map(|time| time.as_secs()));
    put_words(out, lifetimes.map(|time| time.subsec_nanos()));
}

fn put_entry(out: &mut Vec<u8>, top: Top, Named { shown, series, ttl }: &Named) {
    put_lifetimes(out, (top.number(shown.inode), *series), [*ttl, shown.ttl]);
    put_attr(out, &shown.attr);
}

/// `fuse_direntplus`.
fn put_listed(out: &mut Vec<u8>, top: Top, Listed { name, cookie, shown, series }: &Listed) {
    put_entry(out, top, &Named { shown: *shown, series: *series, ttl: shown.ttl });
    put_longs(out, [shown.attr.identity.number, *cookie]);
    put_words(out, [name.len() as u32, shown.attr.kind() >> 12]);
    out.put_slice(name.as_bytes());
    out.resize(out.len().next_multiple_of(8), 0);
}

/// `fuse_open_out`.
fn put_open(out: &mut Vec<u8>, handle: u64, flags: u32, backing: u32) {
    out.reserve(16);
    out.put_u64_ne(handle);
    put_words(out, [flags, backing]);
}

fn put_opened(out: &mut Vec<u8>, opened: &Opened) {
    let mut flags = FopenFlags::empty();
    flags.set(FopenFlags::FOPEN_KEEP_CACHE, opened.keep_cache);
    flags.set(FopenFlags::FOPEN_DIRECT_IO, opened.bypass);
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.needs_flush);
    let flags = flags.bits() | opened.backing.map_or(0, |_| FOPEN_PASSTHROUGH);
    put_open(out, opened.handle.number, flags, opened.backing.unwrap_or(0));
}
