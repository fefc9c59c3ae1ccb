//! Counts the pages in the cache, and grants new ones only within both limits.

use super::episode::{Episode, Phase};
use super::gauge::{Gauge, Room};
use super::protocol::{FullFile, PAGE_SIZE, Pages, Status, Violation};
use crate::config::Options;
use crate::disk::CacheDisk;
use crate::table::Tick;
use crate::text::escape;
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// How long caching rests after the cache disk has failed a call.
const TROUBLE_PAUSE: Duration = Duration::from_secs(2);
/// Failures of the cache disk closer together than this are logged as one.
const TROUBLE_SPELL: Duration = Duration::from_secs(300);
/// How long a write waits for the count that follows a crash.
const COUNT_PATIENCE: Duration = Duration::from_millis(200);
/// What a write of [`Urgency::Guess`] leaves free.
const HEADROOM: Pages = Pages(256);
/// Only files that are worth an eviction may come nearer to `min_free` than the used pages
/// divided by this.
const MARGIN_SHARE: u64 = 50;

/// Where a copy is kept. Cleaners see only the complete ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CopyState {
    Partial,
    Complete,
    Pinned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Somebody asked for these bytes, so a cleaner is called if they do not fit.
    Wanted,
    /// More of a file that is being read, which is not worth an eviction.
    Ahead,
    /// A file that nobody has opened. It must also leave room for the one that somebody opens next.
    Guess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NoRoom {
    #[error("the cache is at max_size")]
    MaxSize,
    #[error("the cache disk is at min_free")]
    MinFree,
    #[error("the cache is being counted after a crash")]
    Counting,
    #[error("the cache disk is failing or full")]
    Trouble,
    #[error("the cache disk does not answer")]
    Hung,
}

pub(crate) struct Quota {
    pub cache_dir: PathBuf,
    pub id: String,
    pub id_dir: PathBuf,
    pub disk: CacheDisk,
    pub(super) gauge: Arc<Gauge>,
    /// Never held during a call on the disk.
    pub(super) ledger: Mutex<Ledger>,
    counted: Condvar,
    /// Raised when an episode ends.
    pub(super) cleaned: Condvar,
    /// Raised when there is something to publish or to tell a cleaner.
    pub bell: EventFd,
}

pub(super) struct Ledger {
    by_state: [Pages; 3],
    /// The log of pending changes, which no cleaner can reach.
    pending: Pages,
    /// Copies that are deleted, but still open.
    deleted: Pages,
    /// There are some that nothing has tried to close yet.
    newly_deleted: bool,
    reserved: Pages,
    /// How many reservations are open. Each may be for a new file, and so need an inode.
    reservations: u64,
    /// The most that complete copies have taken, which no honest report exceeds.
    pub highest: Pages,
    /// False until the copies from before this mount have been counted.
    counted: bool,
    capacity: Pages,
    pub max: Option<Pages>,
    last_trouble: Option<Tick>,
    /// The `status` file is behind.
    unpublished: bool,
    pub episode: Option<Episode>,
    /// No new record before this time, because the last one brought nothing.
    pub quiet_until: Tick,
    /// A warning has said that nothing is left to evict, and no copy has been completed since.
    pub starved: bool,
    /// A warning has said that inodes are what the disk lacks.
    pub told_of_inodes: bool,
    /// The last cleaning made room so soon that the next is worth waiting for.
    pub cleans_promptly: bool,
    pub violations: u64,
    pub freed: Pages,
}

/// Pages set aside for one write. Unless they are spent, they go back on drop.
pub(crate) struct Reservation<'a> {
    quota: &'a Quota,
    pages: Pages,
}

impl Ledger {
    pub fn on(&self, state: CopyState) -> Pages {
        self.by_state[state as usize]
    }

    pub fn used(&self) -> Pages {
        self.by_state.iter().copied().sum::<Pages>() + self.pending + self.deleted
    }

    fn release(&mut self, reserved: Pages) {
        self.reserved -= reserved;
        self.reservations -= 1;
    }

    fn has_room(&self, room: &Room, pages: Pages) -> bool {
        !room.flags.min_free && room.holds(self.reserved + pages, self.reservations + 1)
    }
}

impl Quota {
    pub fn new(options: &Options, disk: CacheDisk) -> io::Result<Quota> {
        let (cache_dir, id_dir) = (&options.cache_dir, options.cache_dir.join(&options.cache_id));
        let gauge = Gauge::new(disk.clone(), cache_dir.clone(), id_dir.clone(), options.min_free);
        Ok(Quota {
            cache_dir: cache_dir.clone(),
            id: options.cache_id.clone(),
            id_dir,
            disk,
            gauge: Arc::new(gauge),
            ledger: Mutex::new(Ledger {
                by_state: [Pages(0); 3],
                pending: Pages(0),
                deleted: Pages(0),
                newly_deleted: false,
                reserved: Pages(0),
                reservations: 0,
                highest: Pages(0),
                counted: false,
                capacity: Pages(0),
                max: options.max_size.map(whole_pages),
                last_trouble: None,
                unpublished: true,
                episode: None,
                quiet_until: Tick::ZERO,
                starved: false,
                told_of_inodes: false,
                cleans_promptly: false,
                violations: 0,
                freed: Pages(0),
            }),
            counted: Condvar::new(),
            cleaned: Condvar::new(),
            bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    pub fn retune(&self, options: &Options) {
        self.gauge.set_min_free(options.min_free);
        let room = self.room();
        let mut ledger = self.ledger.lock();
        ledger.max = options.max_size.map(whole_pages);
        ledger.quiet_until = Tick::ZERO;
        ledger.unpublished = true;
        self.call_if_over(&mut ledger, room);
        self.ring();
    }

    pub fn ring(&self) {
        let _ = self.bell.write(1);
    }

    /// This may go by figures that are a moment old, so the write begins with [`Quota::confirm`].
    pub fn reserve(&self, pages: Pages, urgency: Urgency) -> Result<Reservation<'_>, NoRoom> {
        let mut ledger = self.ledger.lock();
        if !ledger.counted && ledger.max.is_some() && !self.disk.is_hung() {
            self.counted.wait_for(&mut ledger, COUNT_PATIENCE);
        }
        let headroom: Pages = match urgency {
            Urgency::Guess => ledger.max.map_or(HEADROOM, |max| HEADROOM.min(Pages(max.0 / 8))),
            Urgency::Wanted | Urgency::Ahead => Pages(0),
        };
        let room = self.room_for(&mut ledger, pages + headroom);
        let refusal: NoRoom = match self.obstacle(&ledger, room, pages + headroom) {
            None => {
                ledger.reserved += pages;
                ledger.reservations += 1;
                return Ok(Reservation { quota: self, pages });
            }
            Some(refusal) => refusal,
        };
        match (refusal, urgency) {
            (NoRoom::MaxSize, Urgency::Wanted) => {
                self.call_cleaner(&mut ledger, Violation::MaxSize { id: self.id.clone() }, pages)
            }
            (NoRoom::MinFree, Urgency::Wanted) if room.is_some_and(|room| !room.flags.min_free) => {
                self.call_cleaner(&mut ledger, Violation::MinFree, pages)
            }
            _ => {}
        }
        Err(refusal)
    }

    /// Checks that the disk has room for all that is reserved.
    pub fn confirm(&self) -> Result<(), NoRoom> {
        // Read first, so that a write that ends in between is counted twice rather than not at all.
        let ledger = self.ledger.lock();
        let (pages, files) = (ledger.reserved, ledger.reservations);
        drop(ledger);
        let room = self.room().ok_or(NoRoom::Trouble)?;
        (!room.flags.min_free && room.holds(pages, files)).then_some(()).ok_or(NoRoom::MinFree)
    }

    fn call_cleaner(&self, ledger: &mut Ledger, violation: Violation, needed: Pages) {
        if ledger.episode.is_none() && Tick::now() >= ledger.quiet_until {
            ledger.episode = Some(Episode::new(violation, needed, Phase::Due));
            self.ring();
        }
    }

    /// For a limit that was lowered under what is cached already.
    pub(super) fn call_if_over(&self, ledger: &mut Ledger, room: Option<Room>) {
        if ledger.on(CopyState::Complete) == Pages(0) {
            return;
        }
        if ledger.max.is_some_and(|max| ledger.used() > max) {
            self.call_cleaner(ledger, Violation::MaxSize { id: self.id.clone() }, Pages(0));
        } else if room.is_some_and(|room| !room.holds(Pages(0), 0)) {
            self.call_cleaner(ledger, Violation::MinFree, Pages(0));
        }
    }

    /// What stands in the way of caching one more page, in words.
    pub fn blocked(&self, room: Option<Room>) -> Option<String> {
        Some(match self.obstacle(&self.ledger.lock(), room, Pages(1))? {
            NoRoom::MinFree if room.is_some_and(|room| !room.has_inodes(1)) => {
                format!("{} of its inodes", NoRoom::MinFree)
            }
            why => why.to_string(),
        })
    }

    fn obstacle(&self, ledger: &Ledger, room: Option<Room>, pages: Pages) -> Option<NoRoom> {
        if self.disk.is_hung() {
            return Some(NoRoom::Hung);
        }
        if ledger.last_trouble.is_some_and(|at| Tick::now().since(at) < TROUBLE_PAUSE) {
            return Some(NoRoom::Trouble);
        }
        match room {
            None => Some(NoRoom::Trouble),
            Some(room) if !ledger.has_room(&room, pages) => Some(NoRoom::MinFree),
            Some(_) if ledger.max.is_some() && !ledger.counted => Some(NoRoom::Counting),
            Some(_) => ledger
                .max
                .is_some_and(|max| ledger.used() + ledger.reserved + pages > max)
                .then_some(NoRoom::MaxSize),
        }
    }

    /// Figures by which to judge a write. Only new ones may refuse it, and the ledger is unlocked
    /// while those are taken.
    fn room_for(&self, ledger: &mut MutexGuard<'_, Ledger>, pages: Pages) -> Option<Room> {
        let recent = self.gauge.recent().filter(|room| ledger.has_room(room, pages));
        if recent.is_some() || self.disk.is_hung() {
            return recent;
        }
        MutexGuard::unlocked(ledger, || self.room())
    }

    /// Measures the cache disk.
    pub fn room(&self) -> Option<Room> {
        self.gauge.measure()
    }

    /// The most that unpinned copies can take once everything else is evicted.
    pub fn capacity(&self) -> Pages {
        let room = self.gauge.recent().or_else(|| self.room());
        let mut ledger = self.ledger.lock();
        let on_disk = room
            .map_or(Pages(0), |room| room.free + ledger.used() + room.used_by_peers - room.floor);
        ledger.capacity =
            ledger.max.map_or(on_disk, |max| max.min(on_disk)) - ledger.on(CopyState::Pinned);
        ledger.capacity
    }

    /// What [`Quota::capacity`] last gave, for callers that may not wait for the disk.
    pub fn last_capacity(&self) -> Pages {
        self.ledger.lock().capacity
    }

    /// Whether a file of this size could not be kept even by emptying the cache for it. With no
    /// capacity at all the write is still tried, so that the record is raised.
    pub fn is_too_large(&self, pages: Pages) -> bool {
        let capacity: Pages = self.capacity();
        self.max().is_some_and(|max| pages > max) || capacity > Pages(0) && pages > capacity
    }

    /// Whether these pages can be added without evicting anything.
    pub fn fits(&self, pages: Pages) -> bool {
        let mut ledger = self.ledger.lock();
        let room = self.room_for(&mut ledger, pages);
        self.obstacle(&ledger, room, pages).is_none()
    }

    /// Whether these pages would fill the cache. False once a limit has been passed, which calls for
    /// a cleaner anyway. The disk counts as full a little early, so that growing metadata does not
    /// take it past `min_free`.
    pub fn is_short_of(&self, pages: Pages) -> bool {
        let mut ledger = self.ledger.lock();
        let margin = Pages(ledger.used().0 / MARGIN_SHARE).max(HEADROOM);
        let Some(room) = self.room_for(&mut ledger, pages + margin) else { return false };
        let is_within =
            room.holds(Pages(0), 0) && ledger.max.is_none_or(|max| ledger.used() <= max);
        let obstacle = self.obstacle(&ledger, Some(room), pages);
        is_within && (obstacle == Some(NoRoom::MaxSize) || !ledger.has_room(&room, pages + margin))
    }

    pub fn max(&self) -> Option<Pages> {
        self.ledger.lock().max
    }

    pub fn on(&self, state: CopyState) -> Pages {
        self.ledger.lock().on(state)
    }

    pub fn used(&self) -> Pages {
        self.ledger.lock().used()
    }

    /// Violations raised, and pages that cleaners have reported freed.
    pub fn history(&self) -> (u64, Pages) {
        let ledger = self.ledger.lock();
        (ledger.violations, ledger.freed)
    }

    /// Takes pages from one state, gives pages to another and spends a reservation, in one step.
    pub fn journal(
        &self,
        from: (CopyState, Pages),
        to: (CopyState, Pages),
        spent: Option<Reservation<'_>>,
    ) {
        let mut ledger = self.ledger.lock();
        ledger.by_state[from.0 as usize] -= from.1;
        ledger.by_state[to.0 as usize] += to.1;
        ledger.highest = ledger.highest.max(ledger.on(CopyState::Complete));
        if to.0 == CopyState::Complete && to.1 > Pages(0) && std::mem::take(&mut ledger.starved) {
            ledger.quiet_until = Tick::ZERO;
        }
        if let Some(reservation) = spent {
            ledger.release(reservation.pages);
            std::mem::forget(reservation);
        }
        self.publish_soon(&mut ledger);
    }

    fn publish_soon(&self, ledger: &mut Ledger) {
        if !std::mem::replace(&mut ledger.unpublished, true) {
            self.ring();
        }
    }

    /// Counts a deleted copy until [`Quota::close_deleted`]. `from` is the state that counted it so far.
    pub fn keep_deleted(&self, from: Option<CopyState>, pages: Pages) {
        let mut ledger = self.ledger.lock();
        if let Some(state) = from {
            ledger.by_state[state as usize] -= pages;
        }
        ledger.deleted += pages;
        (ledger.newly_deleted, ledger.unpublished) = (true, true);
        self.ring();
    }

    /// Whether [`Quota::keep_deleted`] has been called since the last time.
    pub fn take_newly_deleted(&self) -> bool {
        std::mem::take(&mut self.ledger.lock().newly_deleted)
    }

    pub fn close_deleted(&self, pages: Pages) {
        let mut ledger = self.ledger.lock();
        ledger.deleted -= pages;
        self.publish_soon(&mut ledger);
    }

    /// Says what the log of pending changes takes now.
    pub fn set_pending(&self, pages: Pages, spent: Option<Reservation<'_>>) {
        self.ledger.lock().pending = pages;
        self.journal((CopyState::Partial, Pages(0)), (CopyState::Partial, Pages(0)), spent);
    }

    /// Replaces the count of the folders that others can take from.
    pub fn recounted(&self, complete: Pages, pinned: Pages) {
        let room = self.room();
        let mut ledger = self.ledger.lock();
        ledger.by_state[CopyState::Complete as usize] = complete;
        ledger.by_state[CopyState::Pinned as usize] = pinned;
        ledger.highest = ledger.highest.max(complete);
        ledger.unpublished = true;
        if !std::mem::replace(&mut ledger.counted, true) {
            self.counted.notify_all();
            self.call_if_over(&mut ledger, room);
        }
    }

    pub fn is_counted(&self) -> bool {
        self.ledger.lock().counted
    }

    /// Notes that the cache disk failed a call, and rests it.
    pub fn trouble(&self, error: &io::Error) {
        // A vanished folder is noticed, and logged, where it is laid out again.
        if error.kind() == io::ErrorKind::NotFound {
            return;
        }
        let now: Tick = Tick::now();
        if self
            .ledger
            .lock()
            .last_trouble
            .replace(now)
            .is_none_or(|before| now.since(before) > TROUBLE_SPELL)
        {
            log::warn!(
                "cannot write to the cache in {}: {error}; reading from the origin meanwhile",
                escape(&self.id_dir)
            );
        }
    }

    /// Opens the protocol's files in a cache folder that has just been laid out.
    pub fn attach(&self) -> io::Result<()> {
        let full: FullFile = FullFile::open(&self.cache_dir)?;
        let flagged = full.flags()?.min_free;
        self.gauge.set_full(full);
        let mut ledger = self.ledger.lock();
        // A flag left by a mount that is gone is this one's to withdraw once space returns.
        ledger.episode =
            flagged.then(|| Episode::new(Violation::MinFree, Pages(1), Phase::Inherited));
        ledger.last_trouble = None;
        ledger.unpublished = true;
        Ok(())
    }

    pub fn is_published(&self) -> bool {
        !self.ledger.lock().unpublished
    }

    /// Writes the `status` file. `status` supplies what is not a count.
    pub fn publish(&self, mut status: Status) -> io::Result<()> {
        let room = self.room();
        let mut ledger = self.ledger.lock();
        ledger.unpublished = false;
        status.used_pages = ledger.used();
        // Zero would say that there is no limit.
        status.max_pages = ledger.max.map_or(Pages(0), |max| max.max(Pages(1)));
        status.min_free_pages = room.map_or(Pages(0), |room| room.own_floor);
        drop(ledger);
        status.write(&self.id_dir).inspect_err(|_| self.ledger.lock().unpublished = true)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.quota.ledger.lock().release(self.pages);
    }
}

fn whole_pages(bytes: u64) -> Pages {
    Pages(bytes / PAGE_SIZE)
}
