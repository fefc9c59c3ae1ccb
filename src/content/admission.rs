//! Tells the history of reads about a file, and asks it whether the file is worth an eviction.

use super::file::File;
use crate::config::Admit;
use crate::names::Facts;
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use crate::reuse::{Observation, Outcome, Read};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

impl File {
    /// Whether `more` pages of the file may be cached. Pins, and whatever fits, always may.
    pub fn is_admitted(&self, facts: &Facts, more: Pages) -> bool {
        let (shared, whole) = (&self.shared, Pages::for_bytes(facts.attr.size));
        shared.settings.get().admit == Admit::All
            || facts.is_pinned()
            || shared.copies.admit(self.id(), more, whole).is_ok()
    }

    /// A program has had `bytes` of the file, all of them from the cache if `hit`.
    pub fn note_use(&self, bytes: u64, hit: bool) {
        let facts = self.facts();
        let outcome = match facts.copy {
            Some(copy) if hit && copy.state == CopyState::Pinned => Outcome::Pinned,
            _ if hit => Outcome::Hit,
            Some(_) => Outcome::Fetched,
            None if self.shared.is_excluded(self.id(), &facts) => return,
            None => Outcome::Passed,
        };
        let version = FxBuildHasher.hash_one((facts.attr.size, facts.attr.mtime)) as u32;
        let pages = Pages::for_bytes(bytes.min(facts.attr.size)).0;
        if pages > 0 {
            self.shared.copies.note(self.id(), Observation::Read(Read { version, pages, outcome }));
        }
    }
}
