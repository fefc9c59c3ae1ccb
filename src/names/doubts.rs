//! Decides which answers a change feed vouches for.
//!
//! The origin's own client may answer from its cache. So an answer is known to be current only if
//! it cannot be older than the start of the feed, nor than the last record about its path, or else
//! agrees with that record.

use super::node::Trust;
use crate::origin::{Asked, Attr};
use crate::table::{Counters, Table, Tick};
use rustc_hash::FxHashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use twox_hash::XxHash3_64;

const DOUBT_CAPACITY: usize = 1 << 16;
/// Longer than any client's lag plus the longest call that can be vouched for.
pub(super) const DOUBT_LIFETIME: Duration = Duration::from_secs(120);
const LONGEST_CALL: Duration = Duration::from_secs(50);
/// A feed that cannot vouch for more paths than this vouches for none.
const MOST_UNSEEN: usize = 1 << 16;

/// The changes at a path and under it that a feed can miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unseen {
    /// Those to the contents and attributes of all but folders.
    Files,
    All,
}

/// What a record said that a path is like now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Announced {
    Unknown,
    Gone,
    Is { mode: u32, uid: u32, gid: u32, size: u64, mtime: (i64, u32) },
}

impl Announced {
    pub fn agrees(&self, attr: Option<&Attr>) -> bool {
        match (*self, attr) {
            (Announced::Gone, None) => true,
            (Announced::Is { mode, uid, gid, size, mtime }, Some(attr)) => {
                let same_time: bool = mtime.0 == attr.mtime.seconds
                    && (attr.mtime.nanos == 0 || mtime.1 == attr.mtime.nanos);
                same_time
                    && (mode, uid, gid) == (attr.mode, attr.uid, attr.gid)
                    && (attr.is_folder() || size == attr.size)
            }
            _ => false,
        }
    }
}

/// What a record put in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Scope {
    Itself,
    Listing,
    Subtree,
}

/// The feed's recent records. Each is a *doubt* about the answers that may be older than it.
pub(super) struct Doubts {
    /// While the feed is live: since when no record was missed, and the last heartbeat.
    live: Option<(Tick, Tick)>,
    /// Keyed by a hash of the path, because its folder need not be in memory.
    table: Table<(u64, Scope), (Tick, Announced)>,
    latest: Tick,
    /// Where timeouts apply although the feed is live, by the same hash. `None` means everywhere.
    unseen: Option<FxHashMap<u64, Unseen>>,
}

/// How far an answer can be trusted, and when to ask again for one that the feed can vouch for.
pub(super) struct Verdict(pub Trust, pub Option<Tick>);

fn step(hash: u64, name: &OsStr) -> u64 {
    XxHash3_64::oneshot_with_seed(hash, name.as_bytes())
}

impl Doubts {
    pub fn new() -> Doubts {
        let (table, unseen) = (Table::new(DOUBT_CAPACITY), Some(FxHashMap::default()));
        Doubts { live: None, table, latest: Tick::ZERO, unseen }
    }

    pub fn last_beat(&self) -> Option<Tick> {
        self.live.map(|(_, beat)| beat)
    }

    pub fn start(&mut self, now: Tick) {
        self.live = Some((now, now));
    }

    pub fn beat(&mut self, now: Tick) {
        self.live = self.live.map(|(since, _)| (since, now));
    }

    /// Says whether the feed was live.
    pub fn stop(&mut self) -> bool {
        self.live.take().is_some()
    }

    pub fn counters(&self) -> Counters {
        self.table.counters()
    }

    pub fn add(&mut self, path: &Path, scope: Scope, announced: Announced, now: Tick) {
        let (key, evicted) = ((path.iter().fold(0, step), scope), self.counters().evicted);
        self.table.insert(key, (now, announced), now + DOUBT_LIFETIME, now);
        self.latest = now;
        // With a doubt forgotten, no answer that could be older than this is above suspicion.
        if self.counters().evicted != evicted {
            self.live = self.live.map(|(_, beat)| (now, beat));
        }
    }

    pub fn clear_unseen(&mut self) {
        self.unseen = Some(FxHashMap::default());
    }

    /// Says whether this was one path too many, so that timeouts apply everywhere from now on.
    pub fn set_unseen(&mut self, path: &Path, what: Option<Unseen>) -> bool {
        let (Some(unseen), key) = (&mut self.unseen, path.iter().fold(0, step)) else {
            return false;
        };
        match what {
            Some(what) => unseen.insert(key, what),
            None => unseen.remove(&key),
        };
        self.unseen.take_if(|unseen| unseen.len() > MOST_UNSEEN).is_some()
    }

    /// Judges an answer about `path`, which is worked out only if it is needed.
    pub fn judge(
        &mut self,
        path: impl FnOnce() -> Option<PathBuf>,
        (scope, attr): (Scope, Option<&Attr>),
        asked: Asked,
        now: Tick,
    ) -> Verdict {
        let Some((since, _)) = self.live else { return Verdict(Trust::Timed, None) };
        let could_predate = |event: Tick| event + asked.lag > asked.at;
        let sees_all = self.unseen.as_ref().is_some_and(FxHashMap::is_empty);
        let (mut outdated_by, mut is_unseen) = (None, false);
        if could_predate(self.latest) || !sees_all {
            let Some(path) = path() else { return Verdict(Trust::Timed, None) };
            is_unseen = self.can_miss(&path, attr);
            let (mut hash, mut doubts) = (0, Vec::<(Tick, Announced)>::new());
            for name in &path {
                doubts.extend(self.table.get(&(hash, Scope::Subtree), now));
                hash = step(hash, name);
            }
            let own = self.table.get(&(hash, scope), now);
            doubts.extend(own.filter(|(at, announced)| *at > asked.at || !announced.agrees(attr)));
            outdated_by = doubts.iter().map(|(at, _)| *at).filter(|at| could_predate(*at)).max();
        }
        let (trust, event) = match outdated_by {
            Some(at) if at > asked.at => (Trust::Expired, at),
            Some(at) => (Trust::Outdated, at),
            None if is_unseen => return Verdict(Trust::Timed, None),
            None if could_predate(since) || now.since(asked.at) > LONGEST_CALL => {
                (Trust::Timed, since)
            }
            None => return Verdict(Trust::Vouched, None),
        };
        Verdict(trust, (!asked.lag.is_zero()).then(|| event.max(since) + asked.lag))
    }

    /// `attr` is `None` for a listing, and for a name that is missing.
    fn can_miss(&self, path: &Path, attr: Option<&Attr>) -> bool {
        let Some(unseen) = &self.unseen else { return true };
        let below_top = path.iter().scan(0, |hash, name| {
            *hash = step(*hash, name);
            Some(*hash)
        });
        match below_top.chain([0]).filter_map(|hash| unseen.get(&hash)).max() {
            Some(Unseen::All) => true,
            Some(Unseen::Files) => attr.is_some_and(|attr| !attr.is_folder()),
            None => false,
        }
    }
}
