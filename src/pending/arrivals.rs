//! Hands what has arrived to the cache. This is a job of its own, since it waits for each file's turn, whose
//! holder may be waiting for the sender.

use super::journal::{Cache, Journal};
use super::sender_state::Job;
use std::sync::Arc;

const BATCH: usize = 256;

pub(super) fn start(journal: &Arc<Journal>, cache: &Arc<dyn Cache>) {
    let mut sending = journal.sending();
    if !sending.state.ripe.is_empty() && sending.arrivals == Job::Idle {
        sending.arrivals = Job::Running;
        let (journal, cache) = (journal.clone(), cache.clone());
        journal.runtime.spawn(move || while hand_over(&journal, &*cache) {});
    }
}

/// Does one batch; false if there was none.
fn hand_over(journal: &Journal, cache: &dyn Cache) -> bool {
    let (mut sending, mut batch) = (journal.sending(), Vec::new());
    while batch.len() < BATCH
        && let Some(id) = sending.state.ripe.pop_last()
    {
        let state = &sending.state;
        if let Some(item) = state.item(id).filter(|_| state.has_arrived(id)) {
            batch.push((id, item.node(), state.path_here(id)));
        }
    }
    if batch.is_empty() || sending.sender == Job::Stopped {
        (sending.arrivals, sending.drains) = (Job::Idle, sending.drains + 1);
        journal.moved.raise();
        journal.urged.raise();
        return false;
    }
    drop(sending);
    // The store has the names before the log forgets them.
    cache.save();
    batch.into_iter().for_each(|(id, node, path)| cache.take_over(id, node, path.as_deref()));
    cache.save();
    journal.moved.raise();
    true
}
