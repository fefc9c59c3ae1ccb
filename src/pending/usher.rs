//! Hands what has arrived to the cache. This is a job of its own, since it waits for each file's turn, whose
//! holder may be waiting for the sender.

use super::book::{Book, Cache};
use super::desk::Job;
use std::sync::Arc;

const BATCH: usize = 256;

pub(super) fn start(book: &Arc<Book>, cache: &Arc<dyn Cache>) {
    let mut desk = book.desk();
    if !desk.state.ripe.is_empty() && desk.usher == Job::Idle {
        desk.usher = Job::Running;
        let (book, cache) = (book.clone(), cache.clone());
        book.runtime.spawn(move || while hand_over(&book, &*cache) {});
    }
}

/// Does one batch; false if there was none.
fn hand_over(book: &Book, cache: &dyn Cache) -> bool {
    let (mut desk, mut batch) = (book.desk(), Vec::new());
    while batch.len() < BATCH
        && let Some(id) = desk.state.ripe.pop_last()
    {
        let state = &desk.state;
        if let Some(item) = state.item(id).filter(|_| state.has_arrived(id)) {
            batch.push((id, item.node(), state.path_here(id)));
        }
    }
    if batch.is_empty() || desk.sender == Job::Stopped {
        desk.usher = Job::Idle;
        book.moved.raise();
        book.urged.raise();
        return false;
    }
    drop(desk);
    // The store has the names before the log forgets them.
    cache.save();
    batch.into_iter().for_each(|(id, node, path)| cache.take_over(id, node, path.as_deref()));
    cache.save();
    book.moved.raise();
    true
}
