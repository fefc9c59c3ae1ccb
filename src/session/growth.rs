//! Gives the kernel the size of a file that has grown elsewhere, without showing zeros.
//!
//! The page in which a file ends is filled up with zeros. The kernel takes a larger size, from a reply or
//! a write, before it drops that page, and a read under way would take the zeros for bytes of the file.
//! So the page is dropped first.

use super::inodes::Inodes;
use super::kernel::{Inode, Kernel};
use super::record::InodeState;
use crate::call::{Context, Reach};
use crate::copies::NodeId;
use crate::error::{Error, Result};
use std::ops::Range;

impl Inodes {
    /// Brings the kernel's size up to date, if the file is open for reading. With `only_news`, it does so
    /// only while old pages are left.
    pub fn grow(&self, cx: &Context, inode: Inode, only_news: bool) -> Result<()> {
        let found = self.peek(inode.id, |_, state| {
            let reader = state.handles().find(|handle| handle.reads_pages())?;
            let size = reader.file.facts().attr.size;
            let is_news = state.size.owes_pages()
                || state.size.is_unheard_of(size)
                || self.notifier.is_about_to_drop_pages(inode.id);
            let gained = state.size.at_least()..size;
            let is_due =
                (is_news || !only_news) && !cx.stale_ok && state.views.current == inode.view;
            (is_due && !gained.is_empty()).then(|| (reader.clone(), gained, is_news))
        });
        let Some(((reader, gained, is_news), kernel)) = found.flatten().zip(self.notifier.kernel())
        else {
            return Ok(());
        };
        cx.need(Reach::Origin)?;
        let (file, last) = (&reader.file, gained.end - 1..gained.end);
        let byte = match file.read(&cx.as_user(&reader.who), last.clone(), None, |_| ()) {
            Err(Error::WouldBlock) => return Err(Error::WouldBlock),
            read => read.ok().and_then(|bytes| bytes.first().copied()),
        };
        let facts = file.facts();
        let Some(byte) = byte.filter(|_| !facts.is_changing() && !facts.has_queued_writes()) else {
            return Ok(());
        };
        self.peek(inode.id, |_, state| state.size.loses_pages(self.now()));
        // This crosses the reply at hand, so the kernel will neither take its size nor drop pages for it.
        if is_news {
            kernel.forget_pages(inode)
        } else {
            kernel.forget_range(inode, gained)
        }
        let size = file.facts().attr.size.min(last.end);
        let mention = || self.peek(inode.id, |_, state| state.size.mentioned(size, self.now()));
        if size == last.end {
            mention();
            kernel.extend(inode, size, byte);
            mention();
            self.peek(inode.id, |_, state| {
                state.size.reaches(size);
                state.size.loses_pages(self.now());
            });
            // A change through the mount may have come in between.
            kernel.forget_range(inode, last);
        }
        Ok(())
    }

    /// The kernel is about to get this size with a name. Crosses that reply if it could show the zeros.
    pub fn hide_growth(&self, id: NodeId, state: &InodeState, size: u64, has_old_pages: bool) {
        let is_risky = (has_old_pages || state.size.is_unheard_of(size))
            && state.size.may_skip(size)
            && state.handles().any(|handle| handle.reads_pages());
        if let Some(kernel) = self.notifier.kernel().filter(|_| is_risky) {
            kernel.forget_attributes(Inode { id, view: state.views.current });
        }
    }

    /// The bytes whose pages may be padded where the file is not, once the kernel has taken this write.
    /// It clears what it takes for a hole. And a page that was dropped under the write may have been read
    /// again before the write got here.
    pub fn padded_by(&self, state: &InodeState, written: &Range<u64>) -> Range<u64> {
        let skipped = state.size.skipped(written.start);
        let may_be_refilled = state.size.may_skip(written.end)
            && state.views.page_users() > 1
            && state.size.has_lost_pages(self.now());
        if may_be_refilled { skipped.start..written.end } else { skipped }
    }

    /// To be called before a write is answered.
    pub fn drop_old_end(&self, inode: Inode, written: &Range<u64>) {
        let found = self.peek(inode.id, |_, state| {
            (self.padded_by(state, written), state.size.page_of(written.start))
        });
        let Some(((padded, own_page), kernel)) =
            found.filter(|(padded, _)| !padded.is_empty()).zip(self.notifier.kernel())
        else {
            return;
        };
        if padded.start < own_page {
            kernel.forget_range(inode, padded.start..padded.end.min(own_page));
        }
        if padded.end > own_page {
            self.notifier.try_to_drop(inode, own_page..padded.end);
        }
    }
}
