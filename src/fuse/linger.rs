//! Stays awake for a moment after a quick answer, while requests come in quick succession.
//!
//! Waking a thread on an idle core costs several times more than answering a hit.

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

/// The longest wait for the next request, and the longest gap between two that counts as quick.
const MOMENT: Duration = Duration::from_micros(150);
/// On a busy core a sleeper is run sooner than a thread that has yielded, so lingering then rests.
const BUSY: Duration = Duration::from_micros(500);
const REST: Duration = Duration::from_millis(100);

pub(super) struct Linger {
    device: OwnedFd,
    times: Mutex<Times>,
}

struct Times {
    answered: Instant,
    rest_until: Instant,
}

impl Linger {
    pub fn new(device: OwnedFd) -> Linger {
        let now: Instant = Instant::now();
        Linger { device, times: Mutex::new(Times { answered: now, rest_until: now }) }
    }

    /// Returns when a request is waiting, or none has come in time.
    pub fn after_answer(&self) {
        let (mut times, now) = (self.times.lock(), Instant::now());
        if now - std::mem::replace(&mut times.answered, now) > MOMENT || now < times.rest_until {
            return;
        }
        let mut device: [PollFd<'_>; 1] = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        while now.elapsed() < MOMENT && poll(&mut device, PollTimeout::ZERO) == Ok(0) {
            std::thread::yield_now();
        }
        if now.elapsed() > BUSY {
            times.rest_until = Instant::now() + REST;
        }
    }
}
