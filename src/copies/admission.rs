//! Connects the folder of copies with the history of reads, which says when room is worth asking for.

use super::folder::Copies;
use super::place::NodeId;
use crate::quota::CopyState;
use crate::quota::protocol::Pages;
use crate::reuse::{Observation, Refusal, Space};
use crate::table::Tick;
use std::io;
use std::time::Duration;

const HISTORY_FILE: &str = "history";
/// `status` tells of a refusal for this long.
const REFUSAL_SHOWN: Duration = Duration::from_secs(60);

impl Copies {
    fn space(&self) -> Space {
        let (quota, pinned) = (&self.quota, self.quota.on(CopyState::Pinned));
        let limit = quota.capacity() + pinned;
        Space { limit: limit.0, pinned: pinned.0, evictable: quota.on(CopyState::Complete).0 }
    }

    pub fn note(&self, node: NodeId, event: Observation) {
        self.history.note(self.runtime.now(), node.0, event);
    }

    /// Whether `more` pages of a file of `whole` pages may be cached, at the cost of other copies if need be.
    pub fn admit(&self, node: NodeId, more: Pages, whole: Pages) -> Result<(), Refusal> {
        if !self.quota.is_short_of(more) {
            return Ok(());
        }
        let verdict = self.history.admit(node.0, whole.0, self.space());
        *self.refused.lock() = verdict.err().map(|why| (why, self.runtime.now()));
        verdict
    }

    /// Why files are being turned away, if they are.
    pub fn refusal(&self) -> Option<Refusal> {
        let is_recent = |(_, at): &(Refusal, Tick)| self.runtime.now().since(*at) < REFUSAL_SHOWN;
        self.refused.lock().filter(is_recent).map(|(why, _)| why)
    }

    /// Sizes of the cache, each with the share of the bytes read that would have been hits, and whether it is the present one.
    pub fn sizing(&self, admits_all: bool) -> Vec<(Pages, f64, bool)> {
        let space = self.space();
        let estimates = self.history.sizing(space, admits_all);
        estimates
            .into_iter()
            .map(|(pages, rate)| (Pages(pages), rate, pages == space.limit))
            .collect()
    }

    /// Tells the history what the cache holds and may hold.
    pub fn update_history(&self) {
        self.history.set_space(self.space());
    }

    pub fn save_history(&self) -> io::Result<()> {
        self.history.save(&self.quota.id_dir.join(HISTORY_FILE), self.space())
    }

    pub fn restore_history(&self) {
        self.history.restore(&self.quota.id_dir.join(HISTORY_FILE), self.space());
    }
}
