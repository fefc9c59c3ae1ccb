//! The thread that looks after the cache folder: the `status` file, the exchange with cleaners, and
//! laying the folder out again if it vanishes. It sleeps while nothing happens.
//!
//! It calls the disk by itself, and so may hang with it. Only an unmount waits for it, and not for long.

use super::closer::Closer;
use super::recount::Recount;
use crate::copies::Layout;
use crate::fs::Fs;
use crate::quota::Quota;
use crate::quota::protocol::{CONTROL_FILE, Status, take_reports};
use crate::text::escape;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags as Events, InitFlags, Inotify, WatchDescriptor};
use std::io;
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

const PUBLISH_GAP: Duration = Duration::from_millis(100);
/// Whoever is deleting the cache folder is given time to finish.
const DELETION_SETTLE: Duration = Duration::from_millis(300);
const RETRY: Duration = Duration::from_secs(1);
/// Without inotify, deletions by hand are found by counting this often.
const BLIND_RECOUNT: Duration = Duration::from_secs(60);
const HOUSEKEEPING: Duration = Duration::from_secs(3600);
const HISTORY_GAP: Duration = Duration::from_secs(300);
const HUNG_POLL: Duration = Duration::from_millis(200);
/// How long a cleaning's verdict waits for the copies that it has deleted to be closed.
const CLOSE_PATIENCE: Duration = Duration::from_millis(50);
const STOP_PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Keeper {
    fs: Fs,
    layout: Option<Layout>,
    status: Status,
    inotify: Option<Inotify>,
    /// The watches on the cache folder and on this mount's own; all others are on folders of copies.
    top_watches: Vec<WatchDescriptor>,
    recount: Recount,
    closer: Closer,
    /// When to see whether the folder is still laid out.
    inspect_at: Option<Instant>,
    published_at: Instant,
    blind_count_at: Instant,
    history_saved_at: Instant,
    /// The disk's count of hangs when it last answered.
    hangs: u64,
}

pub(super) struct Handle {
    fs: Fs,
    /// Closing this stops the keeper. A message before that has it leave the folder locked, for a successor.
    stop: Sender<()>,
    stopped: Receiver<()>,
}

impl Handle {
    pub fn hand_over(self) {
        let _ = self.stop.send(());
        self.stop();
    }

    pub fn stop(self) {
        if self.fs.copies.disk().finish_chores().is_err() {
            // Calls may yet land, so no count is saved, and the folder stays locked until they have.
            return std::mem::forget(self.stop);
        }
        drop(self.stop);
        self.fs.copies.quota.ring();
        let _ = self.stopped.recv_timeout(STOP_PATIENCE);
    }
}

fn until(moment: Instant) -> Duration {
    moment.saturating_duration_since(Instant::now())
}

impl Keeper {
    pub fn new(fs: Fs, layout: Option<Layout>, status: Status) -> Keeper {
        let now: Instant = Instant::now();
        let inotify: Option<Inotify> =
            Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
        let inspect_at: Option<Instant> = layout.is_none().then_some(now + RETRY);
        let mut keeper: Keeper = Keeper {
            recount: Recount::new(fs.copies.clone()),
            closer: Closer::new(fs.clone()),
            fs,
            layout,
            status,
            inotify,
            top_watches: Vec::new(),
            inspect_at,
            published_at: now,
            blind_count_at: now,
            history_saved_at: now,
            hangs: 0,
        };
        if keeper.layout.is_some() {
            keeper.watch_copies();
            if !keeper.fs.copies.restore_count() {
                keeper.recount.now();
            }
            keeper.move_in();
            keeper.fs.copies.restore_history();
        }
        keeper
    }

    fn quota(&self) -> &Quota {
        &self.fs.copies.quota
    }

    fn note(&self, outcome: io::Result<impl Sized>) {
        outcome.err().iter().for_each(|error| self.quota().trouble(error));
    }

    /// Begins to use a folder that is laid out: watches it, takes its reports and publishes the status.
    fn move_in(&mut self) {
        self.note(self.quota().attach());
        let gone: Events =
            Events::IN_DELETE | Events::IN_MOVE_SELF | Events::IN_MOVED_FROM | Events::IN_MODIFY;
        let quota: &Quota = &self.fs.copies.quota;
        let watch = |inotify: &Inotify| {
            [
                inotify.add_watch(&quota.cache_dir, gone | Events::IN_ATTRIB),
                inotify.add_watch(&quota.id_dir, Events::IN_DELETE | Events::IN_MOVE_SELF),
                inotify.add_watch(&quota.id_dir.join(CONTROL_FILE), Events::IN_MODIFY),
            ]
        };
        self.top_watches = self.inotify.iter().flat_map(watch).flatten().collect();
        self.take_reports();
        self.recount.advance();
        self.note(self.quota().publish(self.status.clone()));
    }

    fn watch_copies(&self) {
        let Some(inotify) = &self.inotify else { return };
        // The third is that of partial copies, which come and go all the time.
        for folder in &self.fs.copies.top_folders()[..2] {
            let _ = inotify.add_watch(folder, Events::IN_CREATE | Events::IN_DELETE);
        }
        for folder in self.fs.copies.exposed_folders() {
            let _ = inotify.add_watch(&folder, Events::IN_DELETE);
        }
    }

    pub fn start(mut self) -> Handle {
        let ((stop, told_to_stop), (done, stopped)) =
            (mpsc::channel::<()>(), mpsc::channel::<()>());
        let fs: Fs = self.fs.clone();
        crate::work::service("keeper", move || {
            let hands_over = loop {
                match told_to_stop.try_recv() {
                    Err(TryRecvError::Empty) => {}
                    told => break told.is_ok(),
                }
                let pause = self.tend();
                self.sleep(pause);
            };
            if self.layout.as_ref().is_some_and(Layout::is_in_place) {
                self.leave();
            }
            self.layout.take().filter(|_| !hands_over).into_iter().for_each(Layout::unlock);
            // Closing its watches takes the kernel some milliseconds.
            drop(done);
            drop(self);
        });
        Handle { fs, stop, stopped }
    }

    fn leave(&mut self) {
        self.take_reports();
        self.recount.advance();
        let _ = self.quota().publish(self.status.clone());
        let _ = self.fs.copies.save_history();
        // Without a saved count the next mount makes its own.
        if self.recount.is_settled() {
            let _ = self.fs.copies.save_count();
        }
    }

    fn sleep(&mut self, pause: Duration) {
        let bell = &self.fs.copies.quota.bell;
        let sources = [Some(bell.as_fd()), self.inotify.as_ref().map(AsFd::as_fd)];
        let mut waiting: Vec<PollFd<'_>> = sources
            .into_iter()
            .flatten()
            .map(|source| PollFd::new(source, PollFlags::POLLIN))
            .collect();
        let _ = poll(
            &mut waiting,
            PollTimeout::try_from(pause + Duration::from_micros(999)).unwrap_or(PollTimeout::MAX),
        );
        let _ = bell.read();
        self.read_events();
    }

    fn read_events(&mut self) {
        let mut new_folder: bool = false;
        while let Some(Ok(events)) = self.inotify.as_ref().map(Inotify::read_events) {
            for event in events {
                let at_top: bool = self.top_watches.contains(&event.wd);
                if at_top
                    && event.mask.intersects(
                        Events::IN_DELETE
                            | Events::IN_MOVE_SELF
                            | Events::IN_MOVED_FROM
                            | Events::IN_IGNORED,
                    )
                {
                    self.inspect_at = Some(Instant::now() + DELETION_SETTLE);
                } else if !at_top
                    && event.mask.intersects(Events::IN_DELETE | Events::IN_Q_OVERFLOW)
                {
                    self.recount.saw_deletion();
                    self.inspect_at = self.inspect_at.map(|_| Instant::now() + DELETION_SETTLE);
                }
                new_folder |= event.mask.contains(Events::IN_CREATE);
            }
        }
        if new_folder {
            self.watch_copies();
            // A copy may have been deleted from it before it was watched.
            self.recount.soon();
        }
    }

    /// Does whatever is due, and says how long nothing will be.
    fn tend(&mut self) -> Duration {
        let disk = self.fs.copies.disk();
        let hangs = disk.hangs();
        if disk.is_hung() {
            return HUNG_POLL;
        }
        if std::mem::replace(&mut self.hangs, hangs) != hangs {
            // Pinned files that changed meanwhile have lost their copies.
            self.fs.names.refill_pins();
        }
        if self.fs.copies.take_doubt() {
            self.recount.soon();
        }
        if self.inotify.is_none()
            && self.inspect_at.is_none()
            && self.blind_count_at.elapsed() > BLIND_RECOUNT
        {
            self.blind_count_at = Instant::now();
            self.recount.soon();
            self.inspect_at = Some(Instant::now());
        }
        if self.inspect_at.take_if(|at| until(*at).is_zero()).is_some() {
            self.inspect();
        }
        if let Some(at) = self.inspect_at {
            return until(at);
        }
        self.fs.copies.drop_abandoned_partials();
        if self.history_saved_at.elapsed() > HISTORY_GAP {
            self.history_saved_at = Instant::now();
            let _ = self.fs.copies.save_history();
        }
        let pauses: [Option<Duration>; 4] = [
            self.exchange(),
            self.publish(),
            self.fs.fetch.is_awaiting_room().then_some(RETRY),
            self.inotify.is_none().then_some(RETRY),
        ];
        pauses.into_iter().flatten().min().unwrap_or(HOUSEKEEPING)
    }

    fn take_reports(&mut self) {
        let reported = take_reports(&self.quota().id_dir, &self.quota().id).ok().flatten();
        if let Some(pages) = reported {
            self.read_events();
            self.recount.reported(pages);
        }
    }

    /// The mount's side of the cleaner protocol.
    fn exchange(&mut self) -> Option<Duration> {
        let answered: bool = self.quota().is_answered();
        self.take_reports();
        if answered {
            self.read_events();
            self.recount.before_judging();
        }
        let counting: Option<Duration> = self.recount.advance();
        let closing = self.closer.advance(if answered { CLOSE_PATIENCE } else { Duration::ZERO });
        let made_room: bool = answered && !self.recount.is_awaited() && self.quota().end_episode();
        if made_room || self.fs.fetch.is_awaiting_room() && self.quota().is_worth_retrying() {
            self.fs.fetch.room_was_made();
        }
        let asking: Option<Duration> = self.quota().advance_episode().unwrap_or_else(|error| {
            self.quota().trouble(&error);
            Some(RETRY)
        });
        counting.into_iter().chain(closing).chain(asking).min()
    }

    fn publish(&mut self) -> Option<Duration> {
        if self.quota().is_published() {
            return None;
        }
        if self.published_at.elapsed() < PUBLISH_GAP {
            return Some(until(self.published_at + PUBLISH_GAP));
        }
        self.published_at = Instant::now();
        self.fs.copies.update_history();
        let outcome: io::Result<()> = self.quota().publish(self.status.clone());
        let failed: bool = outcome.is_err();
        if outcome.is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            self.inspect_at = Some(Instant::now() + DELETION_SETTLE);
        }
        failed.then_some(RETRY)
    }

    /// Lays out again whatever has been deleted.
    fn inspect(&mut self) {
        let intact: bool = self.layout.as_ref().is_some_and(Layout::is_in_place);
        if !intact && self.layout.take().is_some() {
            log::warn!(
                "the cache folder {} is gone; starting a new one",
                escape(&self.quota().id_dir)
            );
            self.fs.names.store().detach();
        }
        match &self.layout {
            Some(layout) => self.note(layout.furnish()),
            None => self.layout = Layout::claim(&self.quota().cache_dir, &self.quota().id_dir).ok(),
        }
        if self.layout.is_none() {
            self.inspect_at = Some(Instant::now() + RETRY);
            return;
        }
        if intact && !self.fs.names.store().is_in_place() {
            log::warn!(
                "the metadata store in {} is gone; starting a new one",
                escape(&self.quota().id_dir)
            );
        }
        if !intact || !self.fs.names.store().is_in_place() {
            self.fs.names.store().attach();
            self.fs.cache_was_lost();
        }
        self.watch_copies();
        self.recount.soon();
        self.move_in();
    }
}
