//! The long-running cleaner: sleeps until `.FULL` changes, makes a pass, and knows when to leave.

use crate::cache::Cache;
use crate::pass;
use anyhow::{Context, bail};
use nearcache::cli::cleaner_args::CleanerArgs;
use nearcache::protocol::{self, CleanerLock};
use nearcache::text::escape;
use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// How often to look anyway, in case an event is missed.
const BACKSTOP: Duration = Duration::from_secs(5);

/// How often to look when there is no inotify watch to be had.
const POLL: Duration = Duration::from_millis(500);

/// The pause after a pass that freed nothing. It doubles up to [`BACKSTOP`] while that goes on.
const FIRST_REST: Duration = Duration::from_millis(20);

enum Ending {
    NoMounts,
    FolderGone,
}

pub fn run(cache: &Cache, args: &CleanerArgs) -> anyhow::Result<()> {
    let name: String = escape(&cache.path);
    // Held open, so that no new folder gets its inode number.
    let folder = File::open(&cache.path).with_context(|| format!("cannot open {name}"))?;
    loop {
        let lock: Option<CleanerLock> =
            CleanerLock::acquire(&cache.path).with_context(|| format!("cannot lock {name}"))?;
        let ending: Ending = match lock {
            Some(lock) => serve(cache, args, lock),
            None if args.with_mounts => return Ok(()),
            None => bail!("another cleaner is running on {name}; stop it first, or use --once"),
        };
        // A mount that came just now saw our lock, and started no cleaner of its own.
        let has_mount = cache.live_mount().is_some();
        let identity = |found: io::Result<Metadata>| found.map(|it| (it.dev(), it.ino())).ok();
        let is_replaced = identity(folder.metadata()) != identity(cache.path.metadata());
        match if is_replaced { Ending::FolderGone } else { ending } {
            Ending::NoMounts if has_mount => continue,
            Ending::NoMounts => log::info!("leaving {name}: it has no mounts"),
            Ending::FolderGone if args.with_mounts => log::info!("leaving {name}: it was removed"),
            Ending::FolderGone => bail!("{name} was removed; start again once a mount has made it"),
        }
        return Ok(());
    }
}

fn serve(cache: &Cache, args: &CleanerArgs, lock: CleanerLock) -> Ending {
    // One waiting wake-up stands for any number.
    let (wake, woken): (SyncSender<()>, Receiver<()>) = mpsc::sync_channel(1);
    let watcher: Option<RecommendedWatcher> = watch(cache, wake.clone())
        .inspect_err(|error| log::warn!("polling, since inotify is not to be had: {error}"))
        .ok();
    let mounts: Option<JoinHandle<()>> = args.with_mounts.then(|| outlast(cache, wake.clone()));
    log::info!("watching {}", escape(&cache.path));

    let mut rest: Duration = FIRST_REST;
    let mut last_error: String = String::new();
    loop {
        if !lock.is_current() {
            return Ending::FolderGone;
        }
        let fruitless: bool = match pass::run(cache, args) {
            Ok(None) => false,
            Ok(Some(outcome)) if outcome.removed > 0 => {
                rest = FIRST_REST;
                last_error.clear();
                false
            }
            Ok(Some(_)) => true,
            Err(error) => {
                let error: String = format!("{error:#}");
                if error != last_error {
                    log::error!("{error}");
                }
                last_error = error;
                true
            }
        };
        if args.with_mounts && cache.live_mount().is_none() {
            return Ending::NoMounts;
        }
        if mounts.as_ref().is_some_and(JoinHandle::is_finished) {
            return Ending::NoMounts;
        }
        if fruitless {
            thread::sleep(rest);
            rest = (rest * 2).min(BACKSTOP);
        }
        let _ = woken.recv_timeout(if watcher.is_some() { BACKSTOP } else { POLL });
    }
}

/// Watches the folder and not `.FULL` itself, so as to see that file replaced or the folder emptied.
fn watch(cache: &Cache, wake: SyncSender<()>) -> notify::Result<RecommendedWatcher> {
    let config: Config = Config::default().with_event_kinds(EventKindMask::CORE);
    let mut watcher: RecommendedWatcher =
        RecommendedWatcher::new(move |_| _ = wake.try_send(()), config)?;
    watcher.watch(&cache.path, RecursiveMode::NonRecursive)?;
    Ok(watcher)
}

/// Starts a thread that sleeps on the mounts' locks and sends a wake-up when none is held.
fn outlast(cache: &Cache, wake: SyncSender<()>) -> JoinHandle<()> {
    let cache: Cache = cache.clone();
    thread::spawn(move || {
        while let Some(id_dir) = cache.live_mount() {
            if protocol::wait_until_unmounted(&id_dir).is_err() {
                thread::sleep(POLL);
            }
        }
        let _ = wake.try_send(());
    })
}
