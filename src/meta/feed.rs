//! Decides which answers a change feed vouches for.
//!
//! The origin's own client may answer from its cache. So an answer is known to be current only if
//! it cannot be older than the start of the feed, nor than the last record about its path, or else
//! agrees with that record.

use super::node::{ROOT, Trust};
use super::tree::{Effect, Tree};
use crate::origin::{Asked, Attr, Seen};
use crate::store::NodeId;
use crate::table::{Counters, Table, Tick};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64_with_seed;

const DOUBT_CAPACITY: usize = 1 << 16;
/// Longer than any client's lag plus the longest call that can be vouched for.
pub(crate) const DOUBT_LIFETIME: Duration = Duration::from_secs(120);
const LONGEST_CALL: Duration = Duration::from_secs(50);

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
pub(crate) enum Scope {
    Itself,
    Listing,
    Subtree,
}

/// Keyed by a hash of the path, because its folder need not be in memory.
type Doubts = Table<(u64, Scope), (Tick, Announced)>;

pub(super) struct Feed {
    /// While it is live: since when no record was missed, and the last heartbeat.
    live: Option<(Tick, Tick)>,
    doubts: Doubts,
    last_doubt: Tick,
}

fn step(hash: u64, name: &OsStr) -> u64 {
    xxh3_64_with_seed(name.as_bytes(), hash)
}

impl Feed {
    pub fn new() -> Feed {
        Feed { live: None, doubts: Table::new(DOUBT_CAPACITY), last_doubt: Tick::ZERO }
    }

    pub fn last_beat(&self) -> Option<Tick> {
        self.live.map(|(_, beat)| beat)
    }
}

impl Tree {
    /// From now on no change is missed. What was checked before may have missed one.
    pub fn feed_started(&mut self) {
        let now: Tick = Tick::now();
        self.feed.live = Some((now, now));
        self.distrust_all();
    }

    pub fn feed_beat(&mut self) {
        if let Some((_, beat)) = &mut self.feed.live {
            *beat = Tick::now();
        }
    }

    pub fn feed_stopped(&mut self) {
        if self.feed.live.take().is_some() {
            self.distrust_all();
        }
    }

    pub fn doubt_counters(&self) -> Counters {
        self.feed.doubts.counters()
    }

    pub fn doubt(&mut self, path: &Path, scope: Scope, announced: Announced) {
        let (now, evicted) = (Tick::now(), self.feed.doubts.counters().evicted);
        self.feed.doubts.insert(
            (path.iter().fold(0, step), scope),
            (now, announced),
            now + DOUBT_LIFETIME,
            now,
        );
        self.feed.last_doubt = now;
        // With a doubt forgotten, no answer that could be older than this is above suspicion.
        if let Some((since, _)) =
            self.feed.live.as_mut().filter(|_| self.feed.doubts.counters().evicted != evicted)
        {
            *since = now;
        }
    }

    pub(super) fn judge_node(&mut self, id: NodeId, seen: &Seen) -> Trust {
        if self.feed.live.is_none() {
            return Trust::Timed;
        }
        match self.nodes.get(id).and_then(|node| node.link()).cloned() {
            Some(link) => self.judge(link.parent, &link.name, Some(&seen.attr), seen.asked),
            None if id == ROOT => {
                self.verdict(ROOT, None, Scope::Itself, Some(&seen.attr), seen.asked)
            }
            None => Trust::Timed,
        }
    }

    pub(super) fn judge(
        &mut self,
        parent: NodeId,
        name: &OsStr,
        attr: Option<&Attr>,
        asked: Asked,
    ) -> Trust {
        self.verdict(parent, Some(name), Scope::Itself, attr, asked)
    }

    pub(super) fn judge_listing(&mut self, id: NodeId, asked: Asked) -> Trust {
        self.verdict(id, None, Scope::Listing, None, asked)
    }

    fn verdict(
        &mut self,
        folder: NodeId,
        name: Option<&OsStr>,
        scope: Scope,
        attr: Option<&Attr>,
        asked: Asked,
    ) -> Trust {
        let Some((since, _)) = self.feed.live else {
            return Trust::Timed;
        };
        let now: Tick = Tick::now();
        let could_predate = |event: Tick| event + asked.lag > asked.at;
        let mut outdated_by: Option<Tick> = None;
        if could_predate(self.feed.last_doubt) {
            let Ok(path) = self.path(folder) else {
                return Trust::Timed;
            };
            let mut hash: u64 = 0;
            let mut doubts: Vec<(Tick, Announced)> = Vec::new();
            for name in path.iter().chain(name) {
                doubts.extend(self.feed.doubts.get(&(hash, Scope::Subtree), now));
                hash = step(hash, name);
            }
            doubts.extend(
                self.feed
                    .doubts
                    .get(&(hash, scope), now)
                    .filter(|(at, announced)| *at > asked.at || !announced.agrees(attr)),
            );
            outdated_by =
                doubts.into_iter().map(|(at, _)| at).filter(|at| could_predate(*at)).max();
        }
        let (trust, event) = match outdated_by {
            Some(at) if at > asked.at => (Trust::Expired, at),
            Some(at) => (Trust::Outdated, at),
            None if could_predate(since) || now.since(asked.at) > LONGEST_CALL => {
                (Trust::Timed, since)
            }
            None => return Trust::Vouched,
        };
        let due: Tick = event.max(since) + asked.lag;
        if !asked.lag.is_zero()
            && !matches!(self.effects.last(), Some(Effect::Recheck(last, _)) if *last == folder)
        {
            self.effect(Effect::Recheck(folder, due));
        }
        trust
    }
}
