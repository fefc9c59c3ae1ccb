//! `nearcache sync`, and the same wait before an unmount.

use super::output::{complain, counted, size};
use super::targets::Failures;
use super::usage::Usage;
use crate::control::client::{self, Meaning, Mount};
use crate::control::message::{PendingChange, PendingState, Reply, Request, TextPath};
use crate::text::escape;
use anyhow::{Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// The most changes that get a line for merely waiting. Refusals and conflicts all get one.
const WAITING_SHOWN: usize = 10;

/// Wait until the origin has all that was changed under each PATH
///
/// It succeeds only if everything has arrived under its own name. Each refusal and each conflict gets a
/// line. A PATH that does not exist is an error, unless it was removed through the mount. Without writeback
/// there is as a rule nothing to wait for.
#[derive(clap::Args)]
pub(super) struct Args {
    /// Fail after this long; the changes stay pending. Without it, an outage is waited out
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true)]
    timeout: Option<f64>,
    /// A file or folder inside a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let limit = args.timeout.map(Duration::try_from_secs_f64).transpose();
    let limit = limit
        .map_err(|_| Usage(anyhow!("--timeout takes a number of seconds that is not negative")))?;
    let (mut failures, began, mut left) = (Failures::default(), Instant::now(), Left::default());
    let given = client::locate_as(&args.paths, Meaning::Link)?.inside;
    for (mount, paths) in failures.locate_as(&args.paths, Meaning::Both)? {
        let timeout = limit.map(|limit| limit.saturating_sub(began.elapsed()));
        let own = given.iter().filter(|it| it.0.entry.id == mount.entry.id);
        let must_exist = own.flat_map(|it| it.1.clone()).collect();
        left.wait(
            &mount,
            &Request::Sync { paths, timeout, while_online: false, must_exist },
            &mut failures,
        )?;
    }
    left.into_result()?;
    failures.into_result()
}

/// Sends all that the origin takes now.
pub(super) fn before_unmount(mount: &Mount) -> Result<Left> {
    let (mut left, paths) = (Left::default(), vec![TextPath::default()]);
    left.wait(
        mount,
        &Request::Sync { paths, timeout: None, while_online: true, must_exist: Vec::new() },
        &mut Failures::default(),
    )?;
    Ok(left)
}

/// What has not arrived under its own name.
#[derive(Default)]
pub(super) struct Left {
    pub pending: u64,
    conflicts: u64,
    waiting: usize,
    is_away: bool,
}

impl Left {
    fn wait(&mut self, mount: &Mount, request: &Request, failures: &mut Failures) -> Result<()> {
        // It is drawn only on a terminal.
        let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        failures.ask(mount, request, |reply| match reply {
            Reply::Owed { changes, bytes, online } => {
                let state = if online { "sending" } else { "waiting for the origin with" };
                bar.set_message(format!("{state} {}, {}", counted(changes, "change"), size(bytes)));
                self.is_away = !online;
            }
            Reply::Pending(change) => bar.suspend(|| self.tell(mount, &change)),
            _ => {}
        })
    }

    fn tell(&mut self, mount: &Mount, change: &PendingChange) {
        let (state, count) = match change.state {
            PendingState::Waiting => ("not sent yet", &mut self.pending),
            PendingState::Refused => ("refused", &mut self.pending),
            PendingState::Conflict => ("conflict", &mut self.conflicts),
        };
        *count += 1;
        self.waiting += usize::from(change.state == PendingState::Waiting);
        if change.state != PendingState::Waiting || self.waiting <= WAITING_SHOWN {
            let reason =
                change.reason.as_ref().map_or(String::new(), |reason| format!(": {reason}"));
            complain(format_args!("{}: {state}{reason}", escape(mount.absolute(&change.path))));
        }
    }

    pub fn into_result(self) -> Result<()> {
        let away = if self.is_away { ", since the origin is away" } else { "" };
        let pending = counted(self.pending, "path");
        ensure!(self.pending == 0, "{pending} still pending{away}; nearcache pending lists them");
        ensure!(
            self.conflicts == 0,
            "{} did not arrive as made",
            counted(self.conflicts, "change")
        );
        Ok(())
    }
}
