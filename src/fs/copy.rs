//! An open file's copy: finding it, starting one, filing it when it is whole, and losing it.

use super::Fs;
use super::file::{Facts, FileRef, State};
use crate::access_log;
use crate::error::{Error, Result};
use crate::meta::{Durability, Effect};
use crate::origin::{Context, Reach};
use crate::quota::Shelf;
use crate::quota::protocol::Pages;
use crate::store::{Blocks, Copy, CopyRef, Fault, NodeId, Ready};
use crate::table::Tick;
use crate::text::escape;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// A cleaner makes copies go missing all the time, so that is logged at most this often.
const MISSING_LOG_GAP: Duration = Duration::from_secs(10);

/// What a caller needs of a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// Only that it is there.
    File,
    Blocks,
}

pub(super) fn readiness(cx: &Context) -> Ready {
    if cx.reach == Reach::Memory { Ready::Now } else { Ready::Whenever }
}

impl FileRef {
    /// The copy that the node has, if it is still on disk.
    pub fn find_copy(
        &self,
        cx: &Context,
        state: &mut State,
        facts: &Facts,
        need: Need,
    ) -> Result<Option<Arc<Copy>>> {
        let Some(place) = state.copy.as_ref().map(|copy| copy.place()).or(facts.copy) else {
            return Ok(None);
        };
        let lacks_blocks: bool = state.copy.as_ref().is_none_or(|copy| !copy.has_blocks());
        let mut blocks: Option<Blocks> = None;
        if lacks_blocks && (need == Need::Blocks || place.shelf == Shelf::Partial) {
            cx.need(Reach::Disk)?;
            blocks = self.fs.meta.blocks(self.id, place);
            if blocks.is_none() {
                self.lose_copy(state, None);
                return Ok(None);
            }
        }
        match &state.copy {
            Some(copy) => blocks.into_iter().for_each(|blocks| copy.set_blocks(blocks)),
            None => match Copy::open(
                &self.fs.store,
                self.id,
                place,
                facts.attr.size,
                blocks,
                readiness(cx),
            ) {
                Ok(copy) => (state.copy, state.saved) = (Some(Arc::new(copy)), Some(Tick::now())),
                Err(Fault::NotReady) => return Err(Error::WouldBlock),
                Err(Fault::Disk(error))
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) =>
                {
                    return Err(error.into());
                }
                Err(fault) => {
                    cx.need(Reach::Disk)?;
                    self.lose_copy(state, Some(&fault));
                }
            },
        }
        Ok(state.copy.clone())
    }

    /// Starts an empty copy, unless this file is not to be cached.
    pub fn start_copy(&self, state: &mut State, size: u64) -> Option<Arc<Copy>> {
        if state.uncached || self.fs.closing.load(Relaxed) {
            return None;
        }
        if self.fs.is_excluded(self.id, size)
            || self.fs.store.quota.is_too_large(Pages::for_bytes(size))
        {
            state.uncached = true;
            return None;
        }
        let copy: Arc<Copy> = Arc::new(
            Copy::create(&self.fs.store, self.id, size)
                .inspect_err(|error| self.fs.store.quota.trouble(error))
                .ok()?,
        );
        (state.copy, state.saved, state.unsaved) = (Some(copy.clone()), None, true);
        self.register(state, &copy, false).then_some(copy)
    }

    /// Tells the node where its copy is now. If the version has moved on meanwhile, removes the copy.
    pub fn register(&self, state: &mut State, copy: &Copy, with_blocks: bool) -> bool {
        let place: CopyRef = copy.place();
        let blocks: Option<Blocks> =
            if with_blocks { copy.with_blocks(Blocks::clone) } else { None };
        let current: bool = self.fs.meta.with(|tree| {
            let Some(node) =
                tree.node_mut(self.id).ok().filter(|node| node.content == state.content)
            else {
                return false;
            };
            if node
                .copy
                .replace(place)
                .is_none_or(|before| before.tag != place.tag || before.shelf == Shelf::Partial)
            {
                node.durability = Durability::Fresh;
            }
            tree.save(self.id);
            blocks.iter().for_each(|blocks| tree.save_copy(self.id, place.tag, blocks));
            true
        });
        if !current {
            self.fs.store.remove(self.id, place);
            state.copy = None;
        } else if with_blocks {
            (state.saved, state.unsaved) = (Some(Tick::now()), false);
        }
        current
    }

    /// Removes the copy. The file's version is not in question, so the kernel's pages stay good.
    pub fn lose_copy(&self, state: &mut State, fault: Option<&Fault>) {
        let open: Option<CopyRef> = state.copy.take().map(|copy| copy.place());
        (state.saved, state.unsaved) = (None, false);
        let refill: bool = matches!(fault, Some(Fault::Missing | Fault::Damaged(_)));
        let known: Option<CopyRef> = self.fs.meta.with(|tree| {
            let node = tree.node_mut(self.id).ok()?;
            let (place, pinned) = (node.copy.take(), node.pinned);
            node.prefetched = false;
            tree.save(self.id);
            if pinned && refill {
                tree.effect(Effect::Refill(self.id));
            }
            place
        });
        open.iter()
            .chain(known.iter().filter(|known| Some(**known) != open))
            .for_each(|place| self.fs.store.remove(self.id, *place));
        fault.into_iter().for_each(|fault| self.fs.report(self.id, fault));
    }

    /// [`FileRef::lose_copy`], unless someone else has dealt with this copy already.
    pub fn copy_failed(&self, copy: &Arc<Copy>, fault: &Fault) {
        if let Ok((mut state, _)) = self.current()
            && state.copy.as_ref().is_some_and(|current| Arc::ptr_eq(current, copy))
        {
            self.lose_copy(&mut state, Some(fault));
        }
    }

    /// Moves a whole copy to the shelf where it belongs. The caller has found, with `edits` as given,
    /// that the origin still has its version.
    pub fn file_copy(&self, edits: u64) {
        let Ok((mut state, facts)) = self.current() else {
            return;
        };
        let quiet: bool =
            !facts.changing && edits.is_multiple_of(2) && self.edits.load(SeqCst) == edits;
        let Some(copy) = state.copy.clone().filter(|copy| quiet && copy.missing() == Pages(0))
        else {
            return;
        };
        if copy.size() == 0 {
            return self.lose_copy(&mut state, None);
        }
        let pinned: bool =
            self.fs.meta.with(|tree| tree.node(self.id).is_ok_and(|node| node.pinned));
        let (from, shelf) = (copy.place(), if pinned { Shelf::Pinned } else { Shelf::Complete });
        if from.shelf == shelf {
            return;
        }
        copy.touch_exactly();
        if let Err(error) = copy.shift(CopyRef { shelf, ..from }) {
            let fault: Fault = if error.kind() == std::io::ErrorKind::NotFound {
                Fault::Missing
            } else {
                error.into()
            };
            return self.lose_copy(&mut state, Some(&fault));
        }
        if self.register(&mut state, &copy, from.shelf == Shelf::Partial)
            && from.shelf == Shelf::Partial
        {
            state.source.take_if(|_| facts.named);
            self.fs.note(access_log::Kind::Fill, self.id, None);
            self.fs.flush_later(self.id, copy.size());
        }
    }

    /// Saves which blocks a partial copy has, so that its fetch can be resumed.
    pub fn put_copy_away(&self, state: &mut State) {
        let Ok(facts) = self.align(state) else { return };
        let Some(copy) =
            state.copy.clone().filter(|copy| state.unsaved && copy.place().shelf == Shelf::Partial)
        else {
            return;
        };
        if facts.changing || copy.missing() == Pages::for_bytes(copy.size()) {
            self.lose_copy(state, None);
        } else {
            self.register(state, &copy, true);
        }
    }
}

impl Fs {
    /// Whether the options say that this file is read straight from the origin.
    pub(super) fn is_excluded(&self, id: NodeId, size: u64) -> bool {
        let options = self.options();
        self.exceeds_max_file_size(id, size)
            || !options.exclude.is_empty()
                && self
                    .meta
                    .with(|tree| tree.path(id))
                    .is_ok_and(|path| options.exclude.matches(&path))
    }

    /// A pin outranks the limit.
    pub(super) fn exceeds_max_file_size(&self, id: NodeId, size: u64) -> bool {
        self.options().max_file_size.is_some_and(|most| size > most)
            && !self.meta.with(|tree| tree.node(id).is_ok_and(|node| node.pinned))
    }

    fn report(&self, id: NodeId, fault: &Fault) {
        let path =
            || self.meta.with(|tree| tree.path(id)).map_or("a removed file".to_owned(), escape);
        match fault {
            Fault::NoRoom(_) | Fault::NotReady => {}
            Fault::Disk(error) => self.store.quota.trouble(error),
            Fault::Missing => {
                let now: Tick = Tick::now();
                let last: Tick = Tick(self.missing_logged.swap(now.0, Relaxed));
                if last == Tick::ZERO || now.since(last) > MISSING_LOG_GAP {
                    log::info!(
                        "the copy of {} is missing (evicted or damaged); reading from the origin",
                        path()
                    );
                }
            }
            Fault::Damaged(_) => {
                self.tallies.damaged_copies.fetch_add(1, Relaxed);
                log::warn!("the copy of {} is damaged: {fault}; reading from the origin", path());
                self.store.doubt_count();
            }
        }
    }
}
