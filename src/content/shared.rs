//! What all files have in common: the parts below them, and the rules for what is cached.

use super::at_hand::AtHand;
use crate::activity::Activity;
use crate::copies::{Copies, CopyRef, Fault, NodeId};
use crate::names::{Facts, Names};
use crate::origin::Origin;
use crate::settings::Settings;
use crate::table::{Table, Tick};
use crate::text::escape;
use crate::work::Runtime;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// A cleaner makes copies go missing all the time, so that is logged at most this often.
const MISSING_LOG_GAP: Duration = Duration::from_secs(10);

pub(super) struct Shared {
    pub runtime: Runtime,
    pub origin: Origin,
    pub names: Arc<Names>,
    pub copies: Arc<Copies>,
    pub settings: Settings,
    pub activity: Arc<Activity>,
    pub at_hand: Arc<AtHand>,
    pub verified: Verified,
    /// The bytes that all files keep in memory for their readers.
    pub recent_bytes: Arc<AtomicUsize>,
    /// When a missing copy was last logged.
    pub missing_logged: AtomicU64,
    /// The mount is ending, so no new copy is begun.
    pub closing: AtomicBool,
}

impl Shared {
    /// A pin outranks the limit.
    pub fn exceeds_max_file_size(&self, facts: &Facts, size: u64) -> bool {
        self.settings.get().max_file_size.is_some_and(|most| size > most) && !facts.is_pinned()
    }

    /// Whether the options say that this file is read straight from the origin.
    pub fn is_excluded(&self, id: NodeId, facts: &Facts) -> bool {
        let patterns = &self.settings.get().exclude;
        let matches =
            || self.names.memory().describe(id).is_some_and(|(path, _)| patterns.matches(&path));
        self.exceeds_max_file_size(facts, facts.attr.size) || !patterns.is_empty() && matches()
    }

    pub fn report(&self, id: NodeId, fault: &Fault) {
        let path = || {
            let named = self.names.memory().describe(id);
            named.map_or("a removed file".to_owned(), |(path, _)| escape(path))
        };
        match fault {
            Fault::NoRoom(_) | Fault::Hung(_) | Fault::NotReady => {}
            Fault::Disk(error) => self.copies.quota.trouble(error),
            Fault::Missing => {
                let now = self.runtime.now();
                let last = Tick(self.missing_logged.swap(now.0, Relaxed));
                if last == Tick::ZERO || now.since(last) > MISSING_LOG_GAP {
                    let path = path();
                    log::info!(
                        "the copy of {path} is missing (evicted or damaged); reading from the origin"
                    );
                }
            }
            Fault::Damaged(_) => {
                self.activity.damaged_copies.add(1);
                log::warn!("the copy of {} is damaged: {fault}; reading from the origin", path());
                self.copies.doubt_count();
            }
        }
    }
}

const SEALS_KEPT: usize = 1 << 16;

/// A copy, and when its file was last written.
pub(super) type Seal = (CopyRef, i64, i64);

/// The copies that the kernel may read by itself.
pub(super) struct Verified(pub Mutex<Table<NodeId, Seal>>);

impl Default for Verified {
    fn default() -> Verified {
        Verified(Mutex::new(Table::new(SEALS_KEPT)))
    }
}
