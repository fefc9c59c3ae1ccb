//! What the holder does about each event.

use super::events::{Events, HolderEvent};
use super::server::{Role, Server};
use crate::handover::{Message, Start};
use crate::mounts;
use crate::text::escape;
use anyhow::{Context, Result, anyhow};
use nix::sys::signal::Signal;
use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Child;

/// The mount ends when this many daemons in a row die before they serve.
const MOST_FAILURES: u32 = 5;

/// Whoever waits for the mount to begin.
pub(crate) trait Audience {
    fn warn(&mut self, warning: String);
    /// False if it has given up waiting.
    fn ready(&mut self) -> bool;
}

/// All that a successor needs.
struct Kept {
    program: OwnedFd,
    parcel: OwnedFd,
}

struct Holder<'a> {
    installed: &'a Path,
    arguments: &'a [OsString],
    /// Until the mount is ready.
    audience: Option<&'a mut dyn Audience>,
    servers: Vec<Server>,
    /// Daemons that have died, but still have a thread and so cannot be reaped yet.
    lingering: Vec<Child>,
    kept: Option<Kept>,
    device: (u32, u32),
    restarts: u64,
    /// Daemons in a row that have died before they served.
    failures: u32,
    /// Why the installed program has not taken over from a process that is leaving.
    setback: Option<String>,
    /// The signal that is to unmount.
    stop: Option<Signal>,
    outcome: Result<()>,
}

/// Runs this program with `arguments` to mount the `plan`, and returns when the mount has ended. A reload
/// runs the `installed` one.
pub(crate) fn hold(
    (installed, arguments): (&Path, &[OsString]),
    plan: OwnedFd,
    audience: &mut dyn Audience,
) -> Result<()> {
    let events = Events::new()?;
    let first = (Path::new("/proc/self/exe"), arguments);
    let first = Server::start(first, Role::Starting, (&Message::Mount, &plan));
    drop(plan);
    let mut holder = Holder {
        installed,
        arguments,
        audience: Some(audience),
        servers: vec![first.context("cannot start the daemon")?],
        lingering: Vec::new(),
        kept: None,
        device: (0, 0),
        restarts: 0,
        failures: 0,
        setback: None,
        stop: None,
        outcome: Ok(()),
    };
    while !holder.servers.is_empty() {
        match events.next(&holder.servers)? {
            HolderEvent::Stop(signal) => {
                holder.stop = Some(signal);
                let serves =
                    |server: &&Server| server.role == Role::Serving || holder.audience.is_some();
                holder.servers.iter().filter(serves).for_each(|server| server.signal(signal));
            }
            HolderEvent::ChildEnded => holder.reap(),
            HolderEvent::Said(at, message, fds) => holder.hear(at, message, fds),
            HolderEvent::Died(at) => holder.bury(at),
        }
    }
    holder.outcome
}

impl Holder<'_> {
    fn each(&mut self, role: Role) -> impl Iterator<Item = &mut Server> {
        self.servers.iter_mut().filter(move |server| server.role == role)
    }

    fn reap(&mut self) {
        self.lingering.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
    }

    fn hear(&mut self, at: usize, message: Message, fds: Vec<OwnedFd>) {
        let (mut fds, server) = (fds.into_iter(), &mut self.servers[at]);
        match (message, server.role) {
            (Message::Pulse, _) => server.pulse = fds.next(),
            (Message::Failed(reason), _) => server.failure = Some(reason),
            (Message::Warning(warning), _) => {
                self.audience.iter_mut().for_each(|it| it.warn(warning.clone()))
            }
            (Message::Keep { device }, Role::Starting | Role::Serving) => {
                self.device = device;
                self.keep(fds);
            }
            (Message::Serving, Role::Starting) => self.serves(at),
            (Message::Ready, _) => {
                let heard = self.audience.take().is_none_or(|audience| audience.ready());
                if !heard {
                    log::warn!("the mount command was interrupted");
                    server.signal(*self.stop.insert(Signal::SIGTERM));
                }
            }
            (Message::Offer, Role::Serving) => fds.take(1).for_each(|plan| self.offer(at, &plan)),
            (Message::Accepted, Role::Candidate) => {
                self.each(Role::Serving).for_each(|server| server.tell(&Message::Accepted))
            }
            (Message::Withdrawn, Role::Serving) => self.dismiss_candidates(),
            (Message::HandOver, Role::Serving) => {
                server.role = Role::Leaving;
                self.keep(fds);
                self.hand_over();
            }
            (Message::Unmounted, Role::Starting | Role::Serving) => {
                (server.role, self.kept) = (Role::Ending, None);
                server.tell(&Message::Unmounted);
                self.dismiss_candidates();
            }
            (Message::Done, Role::Ending) => server.role = Role::Dismissed,
            _ => {}
        }
    }

    fn keep(&mut self, mut fds: impl Iterator<Item = OwnedFd>) {
        if let (Some(program), Some(parcel)) = (fds.next(), fds.next()) {
            self.kept = Some(Kept { program, parcel });
        }
    }

    fn serves(&mut self, at: usize) {
        (self.servers[at].role, self.failures) = (Role::Serving, 0);
        self.stop.into_iter().for_each(|signal| self.servers[at].signal(signal));
        self.end_reload();
    }

    fn end_reload(&mut self) {
        let verdict = self.setback.take().map_or(Message::Serving, Message::Failed);
        for server in self.each(Role::Leaving) {
            server.tell(&verdict);
            server.role = Role::Dismissed;
        }
    }

    fn offer(&mut self, at: usize, plan: &OwnedFd) {
        self.dismiss_candidates();
        let program = (self.installed, self.arguments);
        match Server::start(program, Role::Candidate, (&Message::Offer, plan)) {
            Ok(candidate) => self.servers.push(candidate),
            Err(error) => {
                self.servers[at].tell(&Message::Failed(self.about_installed(&error.to_string())))
            }
        }
    }

    fn about_installed(&self, reason: &str) -> String {
        format!("{} cannot take over: {reason}", escape(self.installed))
    }

    fn dismiss_candidates(&mut self) {
        for candidate in self.each(Role::Candidate) {
            candidate.signal(Signal::SIGKILL);
            candidate.role = Role::Dismissed;
        }
    }

    fn start_message(&mut self) -> Message {
        self.reap();
        let earlier =
            self.servers.iter().filter(|it| it.role != Role::Candidate).map(|it| &it.child);
        let lingering = earlier.chain(&self.lingering).map(Child::id).collect();
        Message::TakeOver(Start { restarts: self.restarts, lingering })
    }

    fn hand_over(&mut self) {
        let message = self.start_message();
        let candidate = self.servers.iter_mut().find(|server| server.role == Role::Candidate);
        match candidate.zip(self.kept.as_ref()) {
            Some((candidate, kept)) => {
                let _ = candidate.link.send(&message, &[kept.parcel.as_fd()]);
                candidate.role = Role::Starting;
            }
            None => self.restart(self.about_installed("it has died")),
        }
    }

    /// Takes a dead daemon off the list, and does what its role calls for.
    fn bury(&mut self, at: usize) {
        let mut server = self.servers.remove(at);
        let (reason, pid) = (server.last_words(), server.child.id());
        self.lingering.push(server.child);
        self.reap();
        match server.role {
            Role::Candidate => {
                let failed = Message::Failed(self.about_installed(&reason));
                self.each(Role::Serving).for_each(|server| server.tell(&failed));
            }
            Role::Starting if self.audience.is_some() && self.restarts == 0 => {
                self.end(anyhow!(reason))
            }
            Role::Starting => {
                log::error!("the daemon (pid {pid}) has not begun to serve: {reason}");
                self.failures += 1;
                self.restart(self.about_installed(&reason));
            }
            Role::Serving => {
                log::error!("the daemon (pid {pid}) has died: {reason}; starting another");
                self.restarts += 1;
                self.dismiss_candidates();
                self.restart(reason);
            }
            Role::Ending => self.outcome = Err(anyhow!(reason)),
            Role::Leaving | Role::Dismissed => {}
        }
    }

    /// Starts the program that has last served. If a reload is under way, it has failed for this `reason`.
    fn restart(&mut self, reason: String) {
        if self.each(Role::Leaving).count() > 0 {
            self.setback.get_or_insert(reason);
        }
        while self.failures < MOST_FAILURES {
            let message = self.start_message();
            let Some(Kept { program, parcel }) = &self.kept else { break };
            let program = PathBuf::from(format!("/proc/self/fd/{}", program.as_raw_fd()));
            match Server::start((&program, self.arguments), Role::Starting, (&message, parcel)) {
                Ok(server) => return self.servers.push(server),
                Err(error) => log::error!("cannot start the daemon: {error}"),
            }
            self.failures += 1;
        }
        self.end(anyhow!(
            "the mount ends, because {MOST_FAILURES} daemons in a row died before they served"
        ));
    }

    fn end(&mut self, error: anyhow::Error) {
        if self.kept.take().is_some() {
            mounts::detach_all(self.device);
        }
        self.setback = Some(error.to_string());
        self.end_reload();
        self.outcome = Err(error);
    }
}
