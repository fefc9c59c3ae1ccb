//! What the sender and those who wait for it share under one lock.

use super::entry::{ItemId, Mark, PendingChange};
use super::state::PendingTree;
use crate::error::Error;
use crate::origin::Attr;
use crate::table::Tick;
use nix::errno::Errno;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

/// Changes that are recorded this close together share one time in the timeline.
const TIMELINE_STEP: Duration = Duration::from_millis(5);
/// With `writeback_delay=auto`, sending starts after so long without a change, or after so long at most.
pub(super) const AUTO: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
/// What keeps being changed goes out after so many delays.
const MOST_DELAYS: u32 = 10;
/// A file that stays open goes out as it stands after this long.
const OPEN_FILE_PATIENCE: Duration = Duration::from_secs(25);

pub(super) fn is_lack_of_room(error: Error) -> bool {
    matches!(error, Error::Os(Errno::ENOSPC | Errno::EDQUOT))
}

/// Why an event could not be sent, and when it is tried again.
#[derive(Clone, Copy)]
pub(super) struct Refusal {
    pub error: Error,
    pub tries: u32,
    pub retry_at: Tick,
    /// The bytes of a new file were refused, rather than its name.
    pub is_of_upload: bool,
}

impl Refusal {
    pub fn describe(error: Error) -> String {
        match error {
            Error::Os(Errno::EBADMSG) => "its record on the cache disk is damaged".to_owned(),
            Error::Os(Errno::EBUSY) => "it is locked or in use elsewhere".to_owned(),
            Error::Os(Errno::EDEADLK) => {
                "no way to send it was found; please report this".to_owned()
            }
            error => error.to_string(),
        }
    }
}

/// The state of a job that runs only while it has work.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Job {
    #[default]
    Idle,
    Running,
    /// The mount has ended.
    Stopped,
}

/// Picks events.
pub(super) type Wants = Arc<dyn Fn(&PendingTree, Mark, &PendingChange) -> bool + Send + Sync>;

/// Somebody waits for changes. They skip their delay, and take along what they must follow.
pub(super) struct Request {
    pub wants: Wants,
    /// It is about what was changed before this mark.
    pub before: Mark,
    /// It has open files sent as they stand.
    pub insists: bool,
    /// All other changes from before it are sent too, since they may be what holds its own up.
    pub is_widened: bool,
    pub answer: Answer,
}

/// What the last plan has made of a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Answer {
    Going,
    /// Whatever is left of it may go once other changes have.
    NeedsOthers,
    /// Whatever is left of it cannot go now.
    Tried,
}

/// Which changes have waited long enough: each bound is the first mark that has not.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Ripeness {
    pub by_end: Mark,
    pub by_birth: Mark,
    pub though_open: Mark,
}

/// An upload under a temporary name that this mount is making, or has made.
#[derive(Clone, Copy)]
pub(super) struct Uploaded {
    pub through: Mark,
    /// Once it is all there.
    pub attr: Option<Attr>,
}

/// The state, and beside it what only this mount knows.
#[derive(Default)]
pub(super) struct SenderState {
    pub state: PendingTree,
    /// When the log had reached each mark.
    timeline: VecDeque<(Tick, Mark)>,
    /// When the last change was recorded, and the mark after it.
    pub last_change: (Tick, Mark),
    pub refusals: BTreeMap<Mark, Refusal>,
    /// A recovery or a sweep has failed, and none is tried before this.
    pub chores_at: Tick,
    /// New folders that are not to be filled under a temporary name, since that has failed.
    pub piecemeal: BTreeSet<ItemId>,
    pub uploads: FxHashMap<ItemId, Uploaded>,
    pub requests: BTreeMap<u64, Request>,
    /// Goes up whenever the sender must plan anew before it starts anything.
    pub ticket: u64,
    /// The last one after which it has planned and tidied the log.
    pub tidied: u64,
    /// A caller waits for room, so the log is tidied for a smaller gain than usual.
    pub wants_room: bool,
    pub sender: Job,
    /// The sender has nothing to look out for, and must be woken for a new change.
    pub is_dozing: bool,
    /// The jobs that have ended, by their tags, until the sender has taken note.
    pub ended: Vec<(u64, Result<(), Error>)>,
    /// How many jobs are running, and how many of those are urgent.
    pub running: (usize, usize),
    /// The sender is changing the state, or starting jobs.
    pub is_planning: bool,
    /// The job that hands what has arrived to the cache.
    pub arrivals: Job,
    /// How often the hand-over of arrivals has run out of work.
    pub drains: u64,
    /// Calls that go by a path which a rename on the origin would break.
    pub readers: u32,
    /// Such renames. They wait for the readers, and keep new ones back.
    pub movers: u32,
    /// While there are any, the sender neither plans nor starts a job.
    pub holds: u32,
    /// Removed files that stay only while they are open.
    pub lingering: Vec<ItemId>,
}

impl SenderState {
    pub fn is_sending(&self) -> bool {
        self.is_planning || self.running.0 > 0
    }

    pub fn is_asked_since(&self, ticket: u64) -> bool {
        self.requests.last_key_value().is_some_and(|last| *last.0 > ticket)
    }

    /// A change has just been recorded among these marks.
    pub fn note_time(&mut self, now: Tick, at: Mark, end: Mark) {
        self.last_change = (now, end);
        if self.timeline.back().is_none_or(|last| now.since(last.0) > TIMELINE_STEP) {
            self.timeline.push_back((now, at));
        }
    }

    /// `delay` is `None` for `auto`.
    pub fn ripeness(&mut self, now: Tick, delay: Option<Duration>) -> Ripeness {
        let longest = delay.map_or(AUTO.1, |delay| delay.saturating_mul(MOST_DELAYS));
        let though_open = OPEN_FILE_PATIENCE.max(delay.unwrap_or_default());
        while self.timeline.pop_front_if(|it| now.since(it.0) > longest.max(though_open)).is_some()
        {
        }
        let horizon = |age: Duration| {
            let later = self.timeline.partition_point(|(at, _)| now.since(*at) >= age);
            self.timeline.get(later).map_or(Mark::NEVER, |(_, mark)| *mark)
        };
        let by_end = match delay {
            None if now.since(self.last_change.0) >= AUTO.0 => Mark::NEVER,
            delay => horizon(delay.unwrap_or(AUTO.1)),
        };
        let by_birth = horizon(if though_open == OPEN_FILE_PATIENCE {
            longest.min(though_open)
        } else {
            longest
        });
        Ripeness { by_end, by_birth, though_open: horizon(though_open) }
    }
}
