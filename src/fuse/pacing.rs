//! What a thread does between an answer and reading the next request: go on, poll, or stand aside.

use super::polling::Poller;
use super::readers::{Member, ReaderThreads};
use super::wire::Wire;
use crate::fs::Answered;
use fuser::Request;
use std::cell::RefCell;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

thread_local!(static OWN: RefCell<Option<(Member, Poller)>> = const { RefCell::new(None) });

pub(super) struct Pacing {
    device: Arc<Wire>,
    readers: Arc<ReaderThreads>,
}

impl Pacing {
    pub fn new(device: Arc<Wire>) -> Pacing {
        Pacing { device, readers: Arc::default() }
    }

    pub fn after(&self, request: &Request, answered: Answered) {
        OWN.with_borrow_mut(|own| {
            let now = Instant::now();
            let (member, poller) =
                own.get_or_insert_with(|| (self.readers.join(now), Poller::new(now)));
            member.served(request.pid(), now);
            if answered == Answered::AtOnce {
                poller.answered(self.device.as_fd(), now);
            }
        });
    }
}
