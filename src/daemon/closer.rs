//! Decides when to try closing the copies that are deleted but still open.
//!
//! That may wait for the origin, so it is done on a worker and the keeper goes on.

use crate::fs::Fs;
use crate::work;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

/// The first and the longest pause before those that had to be kept are tried again.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));

pub(super) struct Closer {
    fs: Fs,
    due: Option<Instant>,
    pause: Duration,
    running: Option<Receiver<()>>,
}

impl Closer {
    pub fn new(fs: Fs) -> Closer {
        Closer { fs, due: None, pause: RETRY.0, running: None }
    }

    /// Starts a round that is due, and waits up to `patience` for it. Says when to call again.
    pub fn advance(&mut self, patience: Duration) -> Option<Duration> {
        if self.fs.copies.quota.take_newly_deleted() {
            (self.due, self.pause) = (Some(Instant::now()), RETRY.0);
        }
        if self.has_ended(Duration::ZERO)
            && self.due.take_if(|due| *due <= Instant::now()).is_some()
        {
            self.start();
        }
        if !self.has_ended(patience) {
            return Some(RETRY.0);
        }
        self.due.map(|due| due.saturating_duration_since(Instant::now()))
    }

    fn has_ended(&mut self, patience: Duration) -> bool {
        self.running.take_if(|it| it.recv_timeout(patience) != Err(RecvTimeoutError::Timeout));
        self.running.is_none()
    }

    fn start(&mut self) {
        let nodes = self.fs.copies.deleted_but_open();
        if nodes.is_empty() {
            return;
        }
        let ((done, running), content) = (mpsc::channel(), self.fs.content.clone());
        work::spawn(move || {
            nodes.into_iter().for_each(|id| content.close_deleted_copy(id));
            drop(done);
        });
        (self.running, self.due) = (Some(running), Some(Instant::now() + self.pause));
        self.pause = (self.pause * 2).min(RETRY.1);
    }
}
