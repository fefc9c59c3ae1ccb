//! What opening a file to read takes: a copy of its present version, or else the origin.

use super::file::{Need, OpenFile, Undo};
use super::state::FileState;
use crate::call::{Context, Reach, Who};
use crate::copies::Copy;
use crate::error::{Error, Result, STALE};
use crate::names::{Certainty, Keeping};
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use nix::errno::Errno;
use std::sync::Arc;

/// A file that a program may now read.
pub(crate) struct Readable {
    /// The rights with which to fetch for it.
    pub who: Who,
    pub copy: Option<Arc<Copy>>,
    /// The cache had all of it, and still has.
    pub hit: bool,
}

impl OpenFile {
    /// Counts a program as opening the file until the guard is dropped.
    pub fn being_opened(&self) -> impl Drop {
        self.state.lock().openers += 1;
        Undo(self, |state: &mut FileState| state.openers -= 1)
    }

    /// All of [`OpenFile::make_readable`] for a whole copy that needs nothing else, in one step.
    pub fn hit(&self, cx: &Context) -> Result<Option<Readable>> {
        let (shared, (mut state, facts)) = (&self.shared, self.current());
        let plain = facts.copy.is_some_and(|copy| copy.state != CopyState::Partial)
            && facts.keeping != Keeping::Guessed
            && facts.certainty != Certainty::Doubtful
            && !facts.is_due_for_proof
            && shared.names.lookups().is_beyond_doubt(&facts)
            && !shared.settings.get().cto
            && !shared.is_excluded(self.id(), &facts);
        let copy = if plain { self.find_copy(cx, &mut state, &facts, Need::File)? } else { None };
        drop(state);
        let Some(copy) = copy else { return Ok(None) };
        let Some(who) = shared.names.rights().known_reader(cx, self.watch(), &facts) else {
            return Ok(None);
        };
        shared.at_hand.keep(&self.at_hand, &copy);
        copy.touch();
        Ok(Some(Readable { who, copy: Some(copy), hit: true }))
    }

    pub fn has_whole_copy(&self, cx: &Context) -> Result<bool> {
        let (mut state, facts) = self.current();
        let Some(copy) = self.find_copy(cx, &mut state, &facts, Need::File)? else {
            return Ok(facts.attr.size == 0);
        };
        if self.shared.is_excluded(self.id(), &facts) {
            cx.need(Reach::Disk)?;
            self.lose_copy(&mut state, None);
            return Ok(false);
        }
        // A partial copy with every block is being checked or written if the origin's file is open.
        let open = state.source.file().is_some() || state.has_writers();
        Ok(facts.attr.size == 0
            || copy.place().state != CopyState::Partial
            || open && copy.missing() == Pages(0))
    }

    /// Goes to the origin unless the copy was `whole`, is current, and the caller may read it. Doing
    /// so now rather than at the first read keeps the kernel from reading one version's bytes with
    /// another's size.
    pub fn make_readable(&self, cx: &Context, whole: bool, to_run: bool) -> Result<Readable> {
        if to_run && self.shared.settings.get().origin_decides() {
            self.shared.names.rights().access(cx, self.id(), libc::X_OK)?;
        }
        let who = match self.admit_reader(cx, whole) {
            // A program may be run by someone who may not read it. The kernel shows it to nobody.
            Err(Error::Os(Errno::EACCES)) if to_run && !cx.is_owner() => {
                self.shared.names.rights().access(cx, self.id(), libc::X_OK)?;
                self.admit_reader(&cx.as_user(&Who::Owner), whole)?
            }
            who => who?,
        };
        let (mut state, facts) = self.current();
        let copy = state.holding.copy().cloned();
        let unsaved = state.holding.unsaved().is_some();
        match copy.as_ref().map(|copy| (copy.place().state, copy.missing())) {
            // It was cut off before its last check, which opening it has now made up for.
            Some((CopyState::Partial, Pages(0)))
                if !unsaved && !state.has_writers() && !cx.stale_ok =>
            {
                let edits = self.edits();
                drop(state);
                self.file_copy(edits);
            }
            Some((CopyState::Complete | CopyState::Pinned, _)) => {
                self.close_source(&mut state, &facts);
                drop(state);
            }
            _ => drop(state),
        }
        if let Some(copy) = &copy {
            copy.touch();
            if whole && copy.place().state != CopyState::Partial {
                self.shared.at_hand.keep(&self.at_hand, copy);
            }
        }
        Ok(Readable { who, hit: whole && (facts.attr.size == 0 || copy.is_some()), copy })
    }

    fn admit_reader(&self, cx: &Context, whole: bool) -> Result<Who> {
        let names = &self.shared.names;
        let has_copy = || {
            let (state, facts) = self.current();
            state.holding.copy().is_some() || facts.attr.size == 0
        };
        if !(cx.stale_ok && has_copy()) {
            let (was_named, cto) = (self.facts().named, self.shared.settings.get().cto);
            let is_in_turn = names.turns().concerns(self.id());
            if cto {
                cx.need(Reach::Origin)?;
                names.lookups().confirm_names(cx, self.id(), usize::MAX)?;
            }
            // A doubtful copy is about to go, and its reader then needs a way to the file.
            let is_opened = cto
                || whole
                    && was_named
                    && self.facts().certainty == Certainty::Doubtful
                    && self.descriptor().is_none();
            if is_opened {
                self.open_source(cx)?;
            } else if whole || self.state.lock().source.file().is_some() {
                names.lookups().revalidate_watched(cx, self.watch())?;
            }
            self.prove(cx, cto)?;
            if !(cto || whole && has_copy()) {
                self.source(cx)?;
            }
            // A copy, or someone else's descriptor, has led to the old file, but the caller means the name.
            let facts = self.facts();
            if was_named
                && !facts.named
                && facts.displaced.ever()
                && !cx.is_last_try
                && (cto || is_in_turn || self.watch().has_handles())
            {
                return Err(STALE);
            }
            if cto {
                return Ok(cx.who().clone());
            }
        }
        if let Some(who) = names.rights().reader(cx, self.watch())? {
            return Ok(who);
        }
        cx.need(Reach::Origin)?;
        self.open_source(cx).map(|_| cx.who().clone())
    }
}
