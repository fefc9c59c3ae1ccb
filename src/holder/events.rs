//! Waits for a signal, a message or a death.

use super::server::Server;
use crate::handover::Message;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

/// Each `usize` is an index into the servers that [`Events::next`] was given.
pub(super) enum HolderEvent {
    Stop(Signal),
    ChildEnded,
    Said(usize, Message, Vec<OwnedFd>),
    Died(usize),
}

pub(super) struct Events(SignalFd);

impl Events {
    pub fn new() -> io::Result<Events> {
        let mut signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGCHLD]);
        // SAFETY: neither action runs any code.
        unsafe {
            signal(Signal::SIGCHLD, SigHandler::SigDfl)?;
            match signal(Signal::SIGHUP, SigHandler::SigIgn)? {
                // We run under nohup.
                SigHandler::SigIgn => {}
                before => signal(Signal::SIGHUP, before).map(|_| signals.add(Signal::SIGHUP))?,
            }
        }
        signals.thread_set_mask()?;
        Ok(Events(SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?))
    }

    /// All that a process has said comes before its death.
    pub fn next(&self, servers: &[Server]) -> io::Result<HolderEvent> {
        loop {
            let links = servers.iter().map(|server| server.link.as_fd());
            let pulses =
                servers.iter().map(|it| it.pulse.as_ref().map_or(it.link.as_fd(), AsFd::as_fd));
            let all = links.chain(pulses).chain([self.0.as_fd()]);
            let mut all: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            match poll(&mut all, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                polled => polled?,
            };
            let Some(at) = all.iter().position(|fd| fd.any() != Some(false)) else { continue };
            let Some(server) = servers.get(at) else {
                if at < 2 * servers.len() {
                    // A message may have come between the looks at its link and at its pulse.
                    let mut link =
                        [PollFd::new(servers[at - servers.len()].link.as_fd(), PollFlags::POLLIN)];
                    if poll(&mut link, PollTimeout::ZERO) == Ok(0) {
                        return Ok(HolderEvent::Died(at - servers.len()));
                    }
                    continue;
                }
                let number = self.0.read_signal()?.map_or(0, |it| it.ssi_signo as i32);
                let stop = Signal::try_from(number).ok().filter(|it| *it != Signal::SIGCHLD);
                return Ok(stop.map_or(HolderEvent::ChildEnded, HolderEvent::Stop));
            };
            match server.link.receive() {
                Ok(Some((message, fds))) => return Ok(HolderEvent::Said(at, message, fds)),
                // Invalid data is a message of a later release. A reset comes first from a process that
                // died with a message unread.
                Err(error)
                    if [ErrorKind::InvalidData, ErrorKind::ConnectionReset]
                        .contains(&error.kind()) => {}
                Ok(None) | Err(_) => return Ok(HolderEvent::Died(at)),
            }
        }
    }
}
