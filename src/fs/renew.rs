//! Asks the origin again in the background, so that entries in use are never found expired.

use super::Fs;
use super::folder::Lister;
use crate::meta::{ROOT, Trust};
use crate::origin::{Context, Who};
use crate::store::NodeId;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A listing costs about as much as one renewal for this many entries.
const ENTRIES_PER_RENEWAL: u64 = 200;
/// Folders renewed at a time; the rest wait their turn.
const AT_ONCE: usize = 4;
const TURN_WAIT: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Due {
    nodes: FxHashSet<NodeId>,
    listing: bool,
}

/// A folder, and whether its renewal is for the change feed.
type Key = (NodeId, bool);
#[derive(Default)]
pub(super) struct Renewals {
    due: Mutex<FxHashMap<Key, Due>>,
    /// Those whose time has come, and how many workers are on them.
    ready: Mutex<(Vec<(Key, Who)>, crate::fill::Slots)>,
}

impl Fs {
    /// Renews a node's attributes and name after `delay`.
    pub(super) fn renew(&self, cx: &Context, id: NodeId, delay: Option<Duration>) {
        let Some(delay) = delay.filter(|_| !cx.background) else {
            return;
        };
        let folder: NodeId = self.meta.with(|tree| tree.parent(id)).unwrap_or(ROOT);
        self.schedule((folder, false), cx.who(), delay, |due| _ = due.nodes.insert(id));
    }

    pub(super) fn renew_listing(&self, cx: &Context, id: NodeId, delay: Option<Duration>) {
        if let Some(delay) = delay {
            self.schedule((id, false), cx.who(), delay, |due| due.listing = true);
        }
    }

    /// Checks all that is known of a folder after `delay`, when the feed can vouch for the answers.
    pub(super) fn recheck(&self, folder: NodeId, delay: Duration) {
        self.schedule((folder, true), &Who::Owner, delay + TURN_WAIT, |due| due.listing = true);
    }

    fn schedule(&self, key: Key, who: &Who, delay: Duration, add: impl FnOnce(&mut Due)) {
        let mut due = self.renewals.due.lock();
        if !due.contains_key(&key) {
            let who: Who = who.clone();
            self.after(delay, move |fs| fs.renew_ready(key, who));
        }
        add(due.entry(key).or_default());
    }

    fn renew_ready(&self, key: Key, who: Who) {
        let era = self.origin.era();
        let mut ready = self.renewals.ready.lock();
        ready.0.push((key, who));
        if !ready.1.has_room(AT_ONCE, era) {
            return;
        }
        ready.1.take();
        while let Some((key, who)) = ready.0.pop() {
            drop(ready);
            let due: Due = self.renewals.due.lock().remove(&key).unwrap_or_default();
            if !self.closing.load(Relaxed) {
                self.renew_folder(&Context::background(who), key.0, due, key.1);
            }
            ready = self.renewals.ready.lock();
        }
        ready.1.give_back(era);
    }

    pub(super) fn check_folder(&self, id: NodeId) {
        self.renew_folder(
            &Context::background(Who::Owner),
            id,
            Due { listing: true, ..Due::default() },
            true,
        );
    }

    fn renew_folder(&self, cx: &Context, id: NodeId, mut due: Due, everything: bool) {
        let wanted: u32 = due.nodes.len() as u32;
        let by_listing: bool = self.meta.with(|tree| {
            let known: bool =
                tree.folder(id).is_ok_and(|folder| folder.listed.trust != Trust::Unknown);
            if everything && !known {
                due.nodes
                    .extend(tree.child_ids(id).into_iter().chain((id == ROOT).then_some(ROOT)));
            }
            known
                && (due.listing
                    || wanted > 1 && tree.worth_listing(id, wanted, ENTRIES_PER_RENEWAL))
        });
        if by_listing {
            let _ = self.list(cx, id, Lister::Renewal);
            return;
        }
        for node in due.nodes {
            let _ = self.check_node(cx, node, self.freshness());
        }
    }
}
