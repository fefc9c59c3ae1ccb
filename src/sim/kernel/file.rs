//! An open file: reads through the page cache with read-ahead, and writes through it.

use super::connection::Result;
use super::inode::{Inode, PAGE, Page, locked_page};
use super::races::Race;
use crate::origin::{AttrChange, Lock, LockKind};
use crate::session::{AskedFor, HandleId, Opened, Owner, Reading, WriteFlags};
use crate::sim::runtime::{self, random, trace};
use bytes::Bytes;
use nix::errno::Errno;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

const MOST_READ_AHEAD: usize = 32;
/// The daemon expects a page that it has refused to be asked for again within this time.
const PROMPT: Duration = Duration::from_secs(1);
/// Locks belong to open files, as with `flock`, so the process that closes one holds none.
const PROCESS: Owner = Owner::Fcntl(0);

/// RELEASE is sent when the last reference goes, which may be that of a read ahead.
pub struct File {
    pub(super) inode: Arc<Inode>,
    /// `None` with `fastopen`.
    opened: Option<Opened>,
    flags: i32,
    owner: Owner,
}

impl Drop for File {
    fn drop(&mut self) {
        if let Some(Opened { handle, .. }) = self.opened {
            self.inode.connection.tell(move |fs| {
                trace!("  RELEASE {}", handle.inode.id.0);
                fs.release(handle)
            });
        }
    }
}

fn span(first: usize, pages: usize) -> Range<u64> {
    (first * PAGE) as u64..((first + pages) * PAGE) as u64
}

/// `fuse_readpages_end`. What a short read lacks is filled with zeros.
fn end_read(inode: &Inode, first: usize, pages: &[Page], asked: u64, result: &Result<Bytes>) {
    trace!("  pages {first}+{} get {:?}", pages.len(), result.as_ref().map(Bytes::len));
    if let Ok(data) = result {
        if data.len() < pages.len() * PAGE {
            inode.short_read(first * PAGE + data.len(), asked);
        }
        let mut parts = data.chunks(PAGE);
        for mut page in pages.iter().map(|page| page.lock()) {
            let part = parts.next().unwrap_or_default();
            page.bytes[..part.len()].copy_from_slice(part);
            page.bytes[part.len()..].fill(0);
            page.uptodate = true;
        }
    }
    for mut page in pages.iter().map(|page| page.lock()) {
        page.locked = false;
        if *result == Err(Errno::EINTR) {
            page.refused = runtime::now();
        }
    }
}

/// `fuse_do_setattr` for a new size.
pub(super) fn resize(inode: &Arc<Inode>, handle: Option<u64>, size: usize) -> Result<()> {
    let (_locked, change) =
        (inode.lock(), AttrChange { size: Some(size as u64), ..AttrChange::default() });
    inode.state().resizing = true;
    let result =
        inode.connection.ask(format_args!("SETATTR {} {size}", inode.number()), |fs, by, reply| {
            fs.set_attr(by, inode.name, change, handle, reply)
        });
    if let Ok(shown) = result
        && inode.set_attributes(&shown).size != shown.attr.size
    {
        inode.truncate_pages(shown.attr.size as usize);
        inode.drop_pages();
    }
    inode.state().resizing = false;
    result.map(drop)
}

impl File {
    pub(super) fn new(inode: Arc<Inode>, opened: Option<Opened>, flags: i32) -> Arc<File> {
        if flags & libc::O_TRUNC != 0 || opened.is_some_and(|opened| !opened.keep_cache) {
            trace!("  inode {} is opened without its pages", inode.number());
            inode.drop_pages();
        }
        Arc::new(File { inode, opened, flags, owner: Owner::Flock(runtime::now().0) })
    }

    /// `st_ino`.
    pub fn number(&self) -> u64 {
        self.inode.number()
    }

    fn handle(&self) -> HandleId {
        self.opened.map_or(HandleId { inode: self.inode.name, number: 0 }, |opened| opened.handle)
    }

    /// Asks for the absent pages from `first` on, and does not wait for them.
    fn read_ahead(self: &Arc<Self>, first: usize, most: usize) {
        let end = (first + most.min(MOST_READ_AHEAD)).min(self.inode.size().div_ceil(PAGE));
        let absent = (first..end).take_while(|index| self.inode.page(*index).is_none());
        let pages: Vec<_> = absent.map(|_| locked_page()).collect();
        if pages.is_empty() {
            return;
        }
        self.inode.state().pages.extend((first..).zip(pages.iter().cloned()));
        let (file, connection) = (self.clone(), self.inode.connection.clone());
        let (asked, handle, wanted) =
            (connection.version(), self.handle(), span(first, pages.len()));
        runtime::spawn(move || {
            connection.send(
                |fs, by, reply| {
                    trace!("  READ {} {wanted:?} ahead", handle.inode.id.0);
                    fs.read(by, handle, wanted, Reading::IntoPages, reply)
                },
                move |result| end_read(&file.inode, first, &pages, asked, &result),
            )
        });
    }

    /// `filemap_get_pages`. A page whose read-ahead has failed is asked for by itself, and only that
    /// failure reaches the program. `None` if the page has left the cache meanwhile.
    fn get_page(self: &Arc<Self>, index: usize, wanted: usize) -> Result<Option<Page>> {
        let (inode, beyond) = (&self.inode, random(|rng| [0, 3, MOST_READ_AHEAD][rng.usize(..3)]));
        self.read_ahead(index, wanted + beyond);
        let Some(page) = inode.page(index) else { return Ok(None) };
        if random(|rng| rng.u8(..16) == 0) {
            let next = (index..).find(|next| inode.page(*next).is_none()).unwrap();
            self.read_ahead(next, beyond);
        }
        if !page.lock().uptodate && !inode.await_page(index, &page) {
            return Ok(None);
        }
        if !page.lock().uptodate {
            page.lock().locked = true;
            let (asked, wanted) = (inode.connection.version(), span(index, 1));
            let result = inode.connection.ask(
                format_args!("READ {} {wanted:?}", inode.number()),
                |fs, by, reply| {
                    fs.read(by, self.handle(), wanted.clone(), Reading::IntoPages, reply)
                },
            );
            if result == Err(Errno::EINTR) && runtime::now().since(page.lock().refused) > PROMPT {
                inode.note(Race::OnlyTryRefused);
            }
            end_read(inode, index, std::slice::from_ref(&page), asked, &result);
            result?;
        }
        Ok(Some(page))
    }

    /// `fuse_cache_read_iter`. Adds to `data` what it reads before the end of the file or an error.
    pub fn read(self: &Arc<Self>, wanted: Range<usize>, data: &mut Vec<u8>) -> Result<()> {
        self.inode.attributes_for(AskedFor::Read)?;
        let mut at = wanted.start;
        while at < wanted.end.min(self.inode.size()) {
            let index = at / PAGE;
            let Some(page) = self.get_page(index, wanted.end.div_ceil(PAGE) - index)? else {
                continue;
            };
            let end = wanted.end.min(self.inode.size()).min((index + 1) * PAGE).max(at);
            data.extend_from_slice(&page.lock().bytes[at % PAGE..][..end - at]);
            at = end;
        }
        Ok(())
    }

    /// `fuse_fill_write_pages`. A page that is not whole stays locked, and ends the request.
    fn fill_pages(&self, offset: usize, data: &[u8]) -> (usize, Vec<Page>) {
        let (inode, mut count, mut pages) = (&self.inode, 0, Vec::new());
        while count < data.len() {
            let (index, start) = ((offset + count) / PAGE, (offset + count) % PAGE);
            let page = match inode.page(index) {
                Some(page) if inode.await_page(index, &page) => page,
                Some(_) => continue,
                None => inode.state().pages.entry(index).or_insert_with(locked_page).clone(),
            };
            pages.push(page.clone());
            let (mut page, length) = (page.lock(), (PAGE - start).min(data.len() - count));
            page.bytes[start..][..length].copy_from_slice(&data[count..][..length]);
            count += length;
            page.uptodate |= length == PAGE;
            page.locked = !page.uptodate;
            if page.locked {
                break;
            }
        }
        (count, pages)
    }

    /// `fuse_perform_write` or `fuse_direct_write_iter`, for one request. Gives the bytes of the file
    /// that the kernel took it to be for.
    pub fn write(&self, offset: usize, data: &[u8]) -> (Range<usize>, Result<()>) {
        let (inode, _locked) = (&self.inode, self.inode.lock());
        let offset = if self.flags & libc::O_APPEND == 0 { offset } else { inode.size() };
        let (count, pages) = if self.opened.is_some_and(|opened| opened.bypass) {
            inode.drop_range(offset..offset + data.len());
            (data.len(), Vec::new())
        } else {
            let grows = offset + data.len() > inode.size();
            inode.state().resizing = grows;
            inode.state().is_filling = true;
            let filled = self.fill_pages(offset, data);
            inode.state().is_filling = false;
            filled
        };
        let held = pages.last().filter(|page| !page.lock().uptodate).cloned();
        let flags = WriteFlags { open: self.flags, mapped: false };
        let result = inode.connection.ask(
            format_args!("WRITE {} {offset}+{count}", inode.number()),
            |fs, by, reply| {
                fs.write(by, (self.handle(), offset as u64), &data[..count], flags, reply)
            },
        );
        match result {
            Ok(written) => assert_eq!(written, count, "the scripted origin writes all or nothing"),
            Err(_) => pages.iter().for_each(|page| page.lock().uptodate = false),
        }
        held.into_iter().for_each(|page| page.lock().locked = false);
        inode.outdate();
        let mut state = inode.state();
        state.resizing = false;
        if result.is_ok() {
            state.attr.size = state.attr.size.max((offset + count) as u64);
        }
        (offset..offset + count, result.map(drop))
    }

    pub fn resize(&self, size: usize) -> Result<()> {
        resize(&self.inode, Some(self.handle().number), size)
    }

    pub fn sync(&self) -> Result<()> {
        let _locked = self.inode.lock();
        self.inode.connection.ask(format_args!("FSYNC {}", self.number()), |fs, by, reply| {
            fs.sync(by, self.handle(), false, reply)
        })
    }

    /// `flock`.
    pub fn lock(&self, kind: LockKind) -> Result<()> {
        let lock = Lock { kind, first: 0, last: i64::MAX as u64, pid: 1 };
        self.inode
            .connection
            .ask(format_args!("SETLKW {} {kind:?}", self.number()), |fs, by, reply| {
                fs.set_lock(by, (self.handle(), self.owner), lock, true, reply)
            })
    }

    pub fn close(self: Arc<Self>) -> Result<()> {
        if !self.opened.is_some_and(|opened| opened.needs_flush) {
            return Ok(());
        }
        self.inode.connection.ask(format_args!("FLUSH {}", self.number()), |fs, by, reply| {
            fs.flush(by, self.handle(), PROCESS, reply)
        })
    }
}
