//! Runs a client once, on a folder that exists only until its mount is hidden.

use super::answers::Answers;
use super::askpass::Listener;
use super::command::Invocation;
use super::url::Scheme;
use crate::mounts::{self, Detach, Hidden};
use crate::spawner;
use anyhow::{Context, Result, anyhow, bail};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, geteuid, mkdtemp, setsid};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

const POLL: Duration = Duration::from_millis(10);
/// A client that is told to end is given this long to unmount.
const ENDING: Duration = Duration::from_secs(1);
/// These follow the line that has the cause.
const NOISE: [&str; 4] = [
    "read: Connection reset by peer",
    "remote host has disconnected",
    "Refer to the mount.cifs",
    "Warning: Permanently added",
];
const REFUSALS: [&str; 6] = [
    "Permission denied",
    "Host key verification failed",
    "Too many authentication",
    // mount.cifs says these of an expired password and of a disabled account.
    "Key has expired",
    "Key has been revoked",
    NO_ANSWER,
];
const NO_ANSWER: &str = "mount it from a terminal";

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Failure(pub String);

impl Failure {
    /// The server is there, and does not let us in.
    pub fn is_refusal(&self) -> bool {
        REFUSALS.iter().any(|words| self.0.contains(words))
    }
}

/// The reading end of a client's standard error, which sshfs's ssh keeps for as long as it is connected.
pub(super) struct Complaints(pub File);

impl Complaints {
    /// The last line that has come, and whether more can. It does not wait.
    pub fn take(&self) -> (Option<String>, bool) {
        let mut text = Vec::new();
        let is_open = (&self.0).take(1 << 20).read_to_end(&mut text).is_err();
        let text = String::from_utf8_lossy(&text);
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty()).rev();
        let cause = lines.clone().find(|line| !NOISE.iter().any(|noise| line.starts_with(noise)));
        (cause.or(lines.next()).map(|line| line.replace(char::is_control, " ")), is_open)
    }
}

/// Only its maker can enter it, so nobody else sees into the mount while it is there.
struct Stage(PathBuf);

impl Stage {
    fn new() -> Result<Stage> {
        let own =
            if geteuid().is_root() { Some("/run".into()) } else { env::var_os("XDG_RUNTIME_DIR") };
        let make = |folder: &Path| mkdtemp(&folder.join("nearcache-XXXXXX"));
        let folder =
            own.and_then(|own| make(own.as_ref()).ok()).map_or_else(|| make(&env::temp_dir()), Ok);
        let stage = Stage(
            folder.context("cannot make a folder for the client")?.canonicalize()?.join("origin"),
        );
        Ok(fs::create_dir(&stage.0).map(|()| stage)?)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if mounts::table().is_ok_and(|table| table.iter().any(|entry| entry.mountpoint == self.0)) {
            let _ = mounts::detach(&self.0, Detach::Lazily);
        }
        self.0.ancestors().take(2).for_each(|folder| _ = fs::remove_dir(folder));
    }
}

pub(super) fn run(
    invocation: &Invocation,
    answers: &mut Answers<'_>,
    is_called_off: &AtomicBool,
) -> Result<(Hidden, Complaints)> {
    let (stage, listener) = (Stage::new()?, Listener::new()?);
    let mut command = invocation.command(&stage.0, answers.has_any());
    listener.offer_to(&mut command);
    // SAFETY: these three calls are safe between fork and exec.
    unsafe {
        command.pre_exec(|| {
            setsid()?;
            SigSet::empty().thread_set_mask()?;
            Ok(set_pdeathsig(Signal::SIGTERM)?)
        })
    };
    let ((input, mut password), (errors, its_errors)) = (io::pipe()?, io::pipe()?);
    if let Some(prompt) = &invocation.password_prompt {
        let advice =
            || format!("it needs a password; {NO_ANSWER}, or give origin_options=credentials=FILE");
        writeln!(password, "{}", answers.to(0, prompt).with_context(advice)?)?;
    }
    drop(password);
    fcntl(&errors, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let complaints = Complaints(OwnedFd::from(errors).into());
    let mut child = spawner::spawn(command, [Some(input.into()), None, Some(its_errors.into())])?;
    // ssh gives up on a server that is away by itself, and may take its time over a login.
    let patience = Duration::from_secs(if invocation.scheme == Scheme::Sftp { 60 } else { 15 });
    let mut since = Instant::now();
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        }
        if let Some(question) = listener.question() {
            let Some(answer) = answers.to(question.pid, &question.text) else {
                end(child);
                let last = question
                    .text
                    .lines()
                    .last()
                    .unwrap_or_default()
                    .trim()
                    .replace(char::is_control, " ");
                bail!("ssh asks \"{last}\"; unmount, and {NO_ANSWER}");
            };
            question.answer(&answer);
            since = Instant::now();
        }
        if since.elapsed() > patience || is_called_off.load(Relaxed) {
            end(child);
            bail!("the server has not answered in {} seconds", since.elapsed().as_secs());
        }
        thread::sleep(POLL);
    };
    let (said, _) = complaints.take();
    if !status.success() {
        return Err(anyhow!(said.unwrap_or_else(|| format!("its client ended with {status}"))));
    }
    Ok((
        Hidden::take(&stage.0, invocation.lag).context("cannot hide its client's mount")?,
        complaints,
    ))
}

fn end(mut child: Child) {
    let (group, began) = (Pid::from_raw(child.id() as i32), Instant::now());
    let _ = killpg(group, Signal::SIGTERM);
    while matches!(child.try_wait(), Ok(None)) {
        if began.elapsed() > ENDING {
            let _ = killpg(group, Signal::SIGKILL);
            return drop(child.wait());
        }
        thread::sleep(POLL);
    }
}
