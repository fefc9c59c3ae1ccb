//! What other threads have the main thread do.

use crate::mounts::Hidden;
use anyhow::{Context, Result};
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

/// How long a process that is about to exit waits for a command's last line to go out.
const PASSING_ON: Duration = Duration::from_secs(1);

pub(super) enum Order {
    /// Unmount.
    Stop,
    /// The kernel has ended the connection.
    Ended(io::Result<()>),
    /// The origin's client has made a new mount or forgotten a secret. The value is the mount that was replaced.
    ClientChanged(Option<Arc<Hidden>>),
    /// The client's mount has failed, and is no longer the origin's.
    ClientFailed(Arc<Hidden>),
    Set(Vec<String>, Verdict),
    Reload(Vec<String>, Verdict),
}

/// Takes an order's outcome back to its command.
pub(super) struct Verdict(Sender<(Result<()>, Sender<()>)>);

impl Verdict {
    pub fn give(self, outcome: Result<()>) {
        let (passing, passed) = mpsc::channel();
        if self.0.send((outcome, passing)).is_ok() {
            let _ = passed.recv_timeout(PASSING_ON);
        }
    }
}

#[derive(Clone)]
pub(crate) struct Orders(Sender<Order>);

impl Orders {
    pub(super) fn new() -> (Orders, Receiver<Order>) {
        let (sender, receiver) = mpsc::channel();
        (Orders(sender), receiver)
    }

    pub(super) fn give(&self, order: Order) {
        let _ = self.0.send(order);
    }

    pub fn stop(&self) {
        self.give(Order::Stop);
    }

    /// Gives the outcome, and what is to be dropped once the command has been told of it.
    pub(super) fn ask(
        &self,
        order: impl FnOnce(Verdict) -> Order,
    ) -> Result<(Result<()>, Sender<()>)> {
        let (verdict, given) = mpsc::channel();
        self.give(order(Verdict(verdict)));
        given.recv().ok().context("the mount is being reloaded or unmounted; try again")
    }
}
