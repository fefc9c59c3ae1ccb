//! Sees to it that a cleaner runs for as long as the mount does.
//!
//! Every mount of a cache folder does this. If two start a cleaner at once, one of the cleaners
//! finds the other's lock and leaves.

use crate::programs::{self, SYSTEM_PATH};
use crate::protocol::{CLEANER_FILE, cleaner_running, open_regular};
use crate::spawner;
use crate::text::escape;
use anyhow::{Context, Result};
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{env, thread};

const PROGRAM: &str = "nearcache-cleaner";
/// The pause before a restart doubles from the first to the last while cleaners keep dying.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LAST_PAUSE: Duration = Duration::from_secs(30);
/// A cleaner that lived this long was not failing to start.
const HEALTHY_AGE: Duration = Duration::from_secs(5);
/// How long `mount` waits for its cleaner to be up, so that a `status` right after it says so.
const START_WAIT: Duration = Duration::from_secs(1);

/// Looks beside this program, then in the absolute folders of `PATH`.
pub(super) fn find_program() -> Option<PathBuf> {
    let beside = env::current_exe().ok().and_then(|own| Some(own.parent()?.to_owned()));
    let path = env::var_os("PATH").unwrap_or(SYSTEM_PATH.into());
    programs::find(PROGRAM, beside.into_iter().chain(env::split_paths(&path)))
}

/// Starts a cleaner unless one runs, and a thread that replaces whichever one dies.
pub(super) fn keep_running(program: Option<PathBuf>, cache_dir: &Path) -> Result<()> {
    if program.is_none() && cleaner_running(cache_dir) {
        return Ok(());
    }
    let program: PathBuf =
        program.with_context(|| format!("{PROGRAM} is neither beside nearcache nor on PATH"))?;
    let first: Option<Child> = start_unless_running(&program, cache_dir)?;
    let deadline: Instant = Instant::now() + START_WAIT;
    while !cleaner_running(cache_dir) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    let cache_dir: PathBuf = cache_dir.to_owned();
    thread::Builder::new()
        .name("cleaner-keeper".into())
        .spawn(move || supervise(first, &program, &cache_dir))?;
    Ok(())
}

fn start_unless_running(program: &Path, cache_dir: &Path) -> Result<Option<Child>> {
    if cleaner_running(cache_dir) {
        return Ok(None);
    }
    let mut command = Command::new(program);
    // It may serve other mounts too, so a Ctrl-C that is meant for this one must miss it.
    command.arg(cache_dir).arg("--with-mounts").process_group(0);
    spawner::spawn(command, [None, None, None])
        .map(Some)
        .with_context(|| format!("cannot start {}", escape(program)))
}

fn supervise(mut ours: Option<Child>, program: &Path, cache_dir: &Path) {
    let mut pause: Duration = FIRST_PAUSE;
    loop {
        let since: Instant = Instant::now();
        match ours.as_mut().map(Child::wait) {
            Some(Ok(status)) if !status.success() && !cleaner_running(cache_dir) => {
                log::warn!("{PROGRAM} ended ({status}); starting another");
            }
            Some(_) => {}
            // The lock is granted when the cleaner that holds it has gone.
            None => {
                let lock = open_regular(&cache_dir.join(CLEANER_FILE), File::options().read(true));
                let _ = lock.and_then(|lock| lock.lock_shared());
            }
        }
        if since.elapsed() > HEALTHY_AGE {
            pause = FIRST_PAUSE;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(LAST_PAUSE);
        ours = start_unless_running(program, cache_dir).unwrap_or_else(|error| {
            log::warn!("{error:#}");
            None
        });
    }
}
