//! Fetches the files and listings that a scan is expected to want, a few at a time.

use super::Fs;
use super::fetch::{Fetched, Others};
use super::folder::Lister;
use crate::error::Result;
use crate::fill::{Guess, Scans, Slots};
use crate::meta::{Tree, Use};
use crate::origin::{Context, Era, Who};
use crate::quota::Urgency;
use crate::quota::protocol::Pages;
use crate::store::{Blocks, NodeId};
use crate::table::Tick;
use std::sync::atomic::Ordering::Relaxed;

/// sshfs serves ten calls at a time, and a waiting reader must find one free.
const AT_ONCE: usize = 9;

#[derive(Default)]
pub(super) struct Prefetch {
    scans: Scans,
    slots: Slots,
}

impl Fs {
    /// A program is opening a file. Plain hits say nothing, and cost nothing here.
    pub(super) fn scan_file(&self, cx: &Context, id: NodeId, cached: bool) {
        let guessed: Option<u64> = self.meta.with(|tree| {
            tree.node_mut(id)
                .ok()
                .and_then(|node| std::mem::take(&mut node.prefetched).then_some(node.attr.size))
        });
        self.tallies.prefetch_used_bytes.fetch_add(guessed.unwrap_or(0), Relaxed);
        if guessed.is_some() || !cached {
            self.scan(cx.stale_ok, |scans, tree| {
                scans.opened_file(cx.who(), tree, id, Tick::now());
                true
            });
        }
    }

    pub(super) fn scan_folder(&self, cx: &Context, id: NodeId) {
        self.scan(cx.stale_ok, |scans, tree| scans.opened_folder(cx.who(), tree, id, Tick::now()));
    }

    pub(super) fn scan_listed(&self, id: NodeId) {
        self.scan(false, |scans, tree| {
            scans.listed(tree, id);
            true
        });
    }

    /// Tells the scans of an event, and starts on their guesses if `event` says that there may be new ones.
    fn scan(&self, offline: bool, event: impl FnOnce(&mut Scans, &Tree) -> bool) {
        let options = self.options();
        // With nothing cached for any time, a guess would be checked again before it was used.
        if offline || !options.prefetch || options.file_timeouts.max.is_zero() {
            return;
        }
        let era: Era = self.origin.era();
        let Prefetch { scans, slots } = &mut *self.prefetch.lock();
        if !self.meta.with(|tree| event(scans, tree)) {
            return;
        }
        while slots.has_room(AT_ONCE, era)
            && let Some(first) = self.next_guess(scans)
        {
            slots.take();
            self.spawn(move |fs| fs.follow_guesses(first, era));
        }
    }

    fn next_guess(&self, scans: &mut Scans) -> Option<(Who, Guess)> {
        if self.closing.load(Relaxed) {
            return None;
        }
        self.meta.with(|tree| scans.next(tree, Tick::now()))
    }

    fn follow_guesses(&self, first: (Who, Guess), era: Era) {
        let mut next: Option<(Who, Guess)> = Some(first);
        while let Some((who, guess)) = next {
            let cx: Context = Context::background(who.clone());
            let go_on: bool = match guess {
                Guess::Listing(id) => {
                    self.list(&cx, id, Lister::Guess).is_ok() || self.origin.is_online()
                }
                Guess::File(id) => {
                    self.prefetch_file(&cx, id).unwrap_or_else(|_| self.origin.is_online())
                }
            };
            let mut prefetch = self.prefetch.lock();
            if !go_on {
                prefetch.scans.stop(&who);
            }
            next = self.next_guess(&mut prefetch.scans);
            if next.is_none() {
                prefetch.slots.give_back(era);
            }
        }
    }

    /// False if the cache has no room for guesses.
    fn prefetch_file(&self, cx: &Context, id: NodeId) -> Result<bool> {
        let size: u64 = self.meta.with(|tree| tree.node(id).map(|node| node.attr.size))?;
        if self.is_excluded(id, size) {
            return Ok(true);
        }
        if !self.store.quota.fits(Pages::for_bytes(size)) {
            return Ok(false);
        }
        self.pace(size);
        let unwanted_so_far: bool = self.meta.with(|tree| {
            tree.node_mut(id).map(|node| {
                node.prefetched = node.used == Use::Closed && node.copy.is_none();
                node.prefetched
            })
        })?;
        if !unwanted_so_far {
            return Ok(true);
        }
        self.tallies.prefetch_bytes.fetch_add(size, Relaxed);
        let fetched: Result<Fetched> =
            self.file(id)?.fetch(cx, Blocks::covering(0..size), Urgency::Guess, Others::Skip);
        if fetched != Ok(Fetched::Stored)
            && self.meta.with(|tree| {
                tree.node_mut(id).is_ok_and(|node| std::mem::take(&mut node.prefetched))
            })
        {
            self.tallies.prefetch_bytes.fetch_sub(size, Relaxed);
        }
        Ok(!matches!(fetched?, Fetched::NoRoom(_)))
    }
}
