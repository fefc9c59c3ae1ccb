//! Decides when a cleaner's report is believed, and when the cache is counted again.
//!
//! A count that is too high only wastes room, but one that is too low breaks the limit. So a report
//! is subtracted only if files were seen to go that no count has left out already, and each report is
//! followed by a count.

use crate::copies::Copies;
use crate::quota::protocol::Pages;
use crate::work;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

/// A count this quick is simply waited for.
const QUICK: Duration = Duration::from_millis(50);
/// A slower one is followed by this many times its duration of rest.
const REST: u32 = 20;
/// Deletions are counted once they have stopped for this long without a report.
const SETTLE: Duration = Duration::from_millis(500);

pub(super) struct Recount {
    copies: Arc<Copies>,
    due: Option<Instant>,
    running: Option<Receiver<Duration>>,
    last_took: Duration,
    rest_until: Instant,
    deletions: Deletions,
    /// The last report was subtracted, so the next count only confirms it.
    reported_exactly: bool,
}

/// What others have deleted since the last report.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Deletions {
    None,
    Uncounted,
    PartlyCounted,
}

impl Recount {
    pub fn new(copies: Arc<Copies>) -> Recount {
        Recount {
            copies,
            due: None,
            running: None,
            last_took: Duration::ZERO,
            rest_until: Instant::now(),
            deletions: Deletions::None,
            reported_exactly: false,
        }
    }

    pub fn now(&mut self) {
        self.reported_exactly = false;
        self.due = Some(Instant::now());
    }

    pub fn soon(&mut self) {
        let soonest: Instant =
            if self.last_took < QUICK { Instant::now() } else { self.rest_until };
        self.due = Some(soonest);
    }

    pub fn saw_deletion(&mut self) {
        self.due = Some((Instant::now() + SETTLE).max(self.rest_until));
        self.deletions = match self.deletions {
            Deletions::None | Deletions::Uncounted if self.running.is_none() => {
                Deletions::Uncounted
            }
            _ => Deletions::PartlyCounted,
        };
    }

    pub fn reported(&mut self, pages: Pages) {
        let deletions: Deletions = std::mem::replace(&mut self.deletions, Deletions::None);
        let believed: bool = deletions == Deletions::Uncounted && self.last_took >= QUICK;
        // A copy that is still open has freed nothing yet.
        let gone = if believed { pages - self.copies.find_deleted() } else { Pages(0) };
        self.copies.quota.take_report(pages, gone);
        self.reported_exactly = believed;
        if believed || deletions == Deletions::None { self.soon() } else { self.now() }
    }

    /// A cleaner has answered. If it reported nothing, only a count can tell what it freed.
    pub fn before_judging(&mut self) {
        if std::mem::replace(&mut self.deletions, Deletions::None) != Deletions::None {
            self.now();
        }
    }

    pub fn is_settled(&self) -> bool {
        self.running.is_none() && self.due.is_none()
    }

    /// Whether a count is under way or due at once, and what a cleaner freed is not known before it.
    pub fn is_awaited(&self) -> bool {
        !self.reported_exactly
            && (self.running.is_some() || self.due.is_some_and(|due| due <= Instant::now()))
    }

    /// Starts a count that is due. Says when to call again.
    pub fn advance(&mut self) -> Option<Duration> {
        if self.running.is_none() && self.due.take_if(|due| *due <= Instant::now()).is_some() {
            if self.deletions == Deletions::Uncounted {
                self.deletions = Deletions::PartlyCounted;
            }
            let (done, running) = mpsc::channel();
            let copies: Arc<Copies> = self.copies.clone();
            work::spawn(move || {
                let began: Instant = Instant::now();
                copies.recount();
                let _ = done.send(began.elapsed());
            });
            self.running = Some(running);
        }
        match self.running.as_ref().map(|running| running.recv_timeout(QUICK)) {
            Some(Err(RecvTimeoutError::Timeout)) => return Some(Duration::ZERO),
            Some(took) => {
                self.last_took = took.unwrap_or_default();
                (self.running, self.rest_until) = (None, Instant::now() + self.last_took * REST);
            }
            None => {}
        }
        self.due.map(|due| due.saturating_duration_since(Instant::now()))
    }
}
