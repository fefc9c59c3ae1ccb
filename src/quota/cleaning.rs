//! The filesystem's side of the cleaner protocol: writes and withdraws an episode's `.FULL` record,
//! and takes the cleaner's answer.

use super::episode::{Episode, Phase};
use super::gauge::Room;
use super::ledger::{CopyState, NoRoom, Quota, Reservation, Urgency};
use super::protocol::{Pages, Violation};
use crate::table::Tick;
use crate::text::escape;
use std::io;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// The rest after a cleaning that freed nothing, with and without anything left to evict.
const FRUITLESS_REST: Duration = Duration::from_millis(200);
const STARVED_REST: Duration = Duration::from_secs(60);
/// How long a fetch waits for a cleaner that has been that quick.
const PROMPT: Duration = Duration::from_millis(100);
const LOCK_RETRY: Duration = Duration::from_millis(20);
const SPACE_POLL: Duration = Duration::from_secs(1);
/// Space counts as returned with this much to spare, so that a record is not raised and withdrawn in turns.
const SPARE: Pages = Pages(256);
const SPARE_INODES: u64 = 32;

impl Quota {
    /// [`Quota::reserve`] for bytes that are wanted. Bytes that find no room must be fetched twice,
    /// so this waits a moment for a cleaner that was prompt the last time.
    pub fn reserve_after_cleaning(&self, pages: Pages) -> Result<Reservation<'_>, NoRoom> {
        let deadline = Instant::now() + PROMPT;
        loop {
            let outcome = self.reserve(pages, Urgency::Wanted);
            if !matches!(outcome, Err(NoRoom::MaxSize | NoRoom::MinFree)) {
                return outcome;
            }
            let mut ledger = self.ledger.lock();
            let began = ledger.episode.as_ref().map(|episode| episode.began);
            let Some(began) = began.filter(|_| ledger.cleans_promptly) else { return outcome };
            if self.cleaned.wait_until(&mut ledger, deadline.min(began + PROMPT)).timed_out() {
                return outcome;
            }
        }
    }

    /// Whether a cleaner has answered this mount's record. Its report is written by then.
    pub fn is_answered(&self) -> bool {
        let episode = self.ledger.lock().episode.clone();
        let raised = episode.filter(|episode| !matches!(episode.phase, Phase::Due));
        raised.zip(self.gauge.full()).is_some_and(|(episode, full)| {
            full.flags().is_ok_and(|flags| !episode.is_flagged(flags))
        })
    }

    /// Notes a cleaner's report. Only the part of it that is known to be `gone` is subtracted.
    pub fn take_report(&self, reported: Pages, gone: Pages) {
        let pages: Pages = reported.min(self.ledger.lock().highest);
        self.ledger.lock().freed += pages;
        if gone > Pages(0) {
            self.journal(
                (CopyState::Complete, gone.min(pages)),
                (CopyState::Complete, Pages(0)),
                None,
            );
        }
    }

    /// Whether files that were turned away could fit now, or could call a cleaner that would help.
    pub fn is_worth_retrying(&self) -> bool {
        let Some(room) = self.room().filter(|_| !self.disk.is_hung()) else { return false };
        let ledger = self.ledger.lock();
        let (idle, can_call) = (
            ledger.episode.is_none(),
            ledger.on(CopyState::Complete) > Pages(0)
                && Tick::now() >= ledger.quiet_until
                && !room.flags.min_free,
        );
        drop(ledger);
        idle && (can_call || room.has_inodes(SPARE_INODES) && self.fits(SPARE))
    }

    /// Ends the episode that [`Quota::is_answered`] found answered, and says whether it made room.
    pub fn end_episode(&self) -> bool {
        let room = self.room();
        let mut ledger = self.ledger.lock();
        let Some(episode) = ledger.episode.take() else {
            return false;
        };
        self.cleaned.notify_all();
        ledger.cleans_promptly = episode.began.elapsed() < PROMPT;
        let Phase::Raised { used, free, free_inodes, .. } = episode.phase else {
            return true;
        };
        let disk_gained: bool = episode.violation == Violation::MinFree
            && room.is_some_and(|room| {
                room.free > free + SPARE
                    || room.inodes.free > free_inodes.saturating_add(SPARE_INODES)
            });
        if disk_gained || ledger.used() < used {
            self.call_if_over(&mut ledger, room);
            return true;
        }
        let starved: bool = ledger.on(CopyState::Complete) == Pages(0);
        if starved && !std::mem::replace(&mut ledger.starved, true) {
            let why: &str = if episode.violation == Violation::MinFree {
                "other data keeps the disk below min_free"
            } else {
                "pinned and open files fill max_size"
            };
            log::warn!(
                "caching in {} is off until there is room: {why}, and nothing is left to evict",
                escape(&self.id_dir)
            );
        }
        ledger.quiet_until = Tick::now() + if starved { STARVED_REST } else { FRUITLESS_REST };
        false
    }

    /// Writes a record that is due, or withdraws one that no longer holds. Says when to call again.
    pub fn advance_episode(&self) -> io::Result<Option<Duration>> {
        let (episode, used, max) = {
            let ledger = self.ledger.lock();
            (ledger.episode.clone(), ledger.used(), ledger.max)
        };
        // Only this thread changes an episode once it has begun.
        let Some((episode, full)) = episode.zip(self.gauge.full()) else { return Ok(None) };
        let room = self.room();
        let over: bool = match (episode.phase, &episode.violation) {
            (Phase::Due, _) => {
                // The cleaner goes by atimes, and setting those is a chore.
                let _ = self.disk.finish_chores();
                let Some(guard) = full.try_lock()? else {
                    return Ok(Some(LOCK_RETRY));
                };
                let now: Duration =
                    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
                guard.raise(&episode.violation, now.as_secs())?;
                self.raised(episode, used, max, room);
                return Ok(Some(SPACE_POLL));
            }
            (_, Violation::MinFree) => {
                room.is_some_and(|room| room.holds(episode.needed + SPARE, SPARE_INODES))
            }
            (Phase::Raised { max: before, .. }, _) => {
                max != before && max.is_none_or(|max| used + episode.needed <= max)
            }
            (Phase::Inherited, _) => false,
        };
        if !over {
            return Ok((episode.violation == Violation::MinFree).then_some(SPACE_POLL));
        }
        let Some(guard) = full.try_lock()? else {
            return Ok(Some(LOCK_RETRY));
        };
        guard.withdraw(&episode.violation)?;
        self.ledger.lock().episode = None;
        Ok(None)
    }

    /// Notes how things stood before the record, to judge the cleaner's answer by.
    fn raised(&self, episode: Episode, used: Pages, max: Option<Pages>, room: Option<Room>) {
        let (free, free_inodes) = room.map_or((Pages(0), 0), |room| (room.free, room.inodes.free));
        let for_inodes = episode.violation == Violation::MinFree
            && room.is_some_and(|room| !room.has_inodes(SPARE_INODES));
        let mut ledger = self.ledger.lock();
        let phase = Phase::Raised { used, free, free_inodes, max };
        ledger.episode = Some(Episode { phase, ..episode });
        ledger.violations += 1;
        if for_inodes && !std::mem::replace(&mut ledger.told_of_inodes, true) {
            drop(ledger);
            let folder = escape(&self.id_dir);
            log::warn!("the disk of {folder} is short of inodes, which limits the cache");
        }
    }
}
