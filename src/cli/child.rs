//! Runs a program in the foreground as `time` does, and ends as it ended.

use super::output::complain;
use crate::text::escape;
use anyhow::{Context, Result};
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};

/// A terminal sends the first two to the program as well, so only the others are passed on.
const SIGNALS: [Signal; 5] =
    [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGCHLD];

pub(super) struct Ended(ExitStatus);

/// Runs the program until it ends. Whatever it leaves running meanwhile stays a descendant of this
/// process. If it cannot be started, this says why and gives the status that a shell would,
/// as the inner `Err`.
pub(super) fn run(words: &[OsString]) -> Result<Result<Ended, Ended>> {
    let (program, arguments) = words.split_first().context("there is no command")?;
    nix::sys::prctl::set_child_subreaper(true)?;
    // SAFETY: this installs no handler. An ignored SIGCHLD would discard the program's status.
    unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    let signals = SigSet::from_iter(SIGNALS);
    let before = signals.thread_swap_mask(signal::SigmaskHow::SIG_BLOCK)?;
    let mut command = Command::new(program);
    // SAFETY: setting the mask is a single system call, which is safe after a fork.
    unsafe { command.args(arguments).pre_exec(move || Ok(before.thread_set_mask()?)) };
    let child = match command.spawn() {
        Ok(child) => child.id() as i32,
        Err(error) => {
            complain(format_args!("cannot run {}: {error}", escape(program)));
            let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
            return Ok(Err(Ended(ExitStatus::from_raw(code << 8))));
        }
    };
    loop {
        if let passed @ (Signal::SIGTERM | Signal::SIGHUP) = signals.wait()? {
            let _ = signal::kill(Pid::from_raw(child), passed);
        }
        if let Some((_, status)) = std::iter::from_fn(reap).find(|ended| ended.0 == child) {
            return Ok(Ok(Ended(status)));
        }
    }
}

/// nix's `waitpid` loses the status of a child that a real-time signal has ended.
fn reap() -> Option<(i32, ExitStatus)> {
    let mut status = 0;
    // SAFETY: `status` is valid for writing.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) };
    (pid > 0).then(|| (pid, ExitStatus::from_raw(status)))
}

impl Ended {
    /// Turns a success into the status 1.
    pub fn or_failure(self) -> Ended {
        if self.0.success() { Ended(ExitStatus::from_raw(1 << 8)) } else { self }
    }

    /// If a signal ended the program, this process dies of the same, so that a shell's loop stops.
    pub fn follow(self) -> ExitCode {
        if let Some(Ok(fatal)) = self.0.signal().map(Signal::try_from) {
            let _ = nix::sys::prctl::set_dumpable(false);
            // SAFETY: this installs no handler.
            let _ = unsafe { signal::signal(fatal, SigHandler::SigDfl) };
            let _ = SigSet::from_iter([fatal]).thread_unblock().and_then(|()| signal::raise(fatal));
        }
        ExitCode::from(
            self.0.code().or(self.0.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
        )
    }
}
