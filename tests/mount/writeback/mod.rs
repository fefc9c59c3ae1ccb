//! Write-back: what is shown, what is sent and in which order, and what is never lost.

mod access;
pub mod conflicts;
mod cuts;
mod durability;
mod git;
mod lasting;
mod lock_files;
mod old_logs;
mod order;
mod refusals;
pub mod sending;

use crate::rig::*;
use serde_json::Value;
use std::path::Path;
use std::process::Output;

/// Nothing is sent but by `sync`.
pub const HELD: &str = "writeback,writeback_delay=3600";

pub fn sync(mount: &Mount) {
    mount.command(&["sync", "--timeout", "120"], "");
}

fn command(verb: &[&str], path: &Path) -> Output {
    nearcache().args(verb).arg(path).output().unwrap()
}

/// What a command that must exit with 1 has complained of.
#[track_caller]
fn failure(verb: &[&str], path: &Path) -> String {
    let output = command(verb, path);
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{complaint}");
    complaint
}

/// The lines of `pending --json`, as "STATE CHANGE PATH".
fn pending(mount: &Mount) -> Vec<String> {
    let listing: Value = serde_json::from_str(&mount.command(&["pending", "--json"], "")).unwrap();
    let line = |change: &Value| {
        let [state, kind, path] =
            ["state", "change", "path"].map(|it| change[it].as_str().unwrap());
        format!("{state} {kind} {}", Path::new(path).strip_prefix(mount.root()).unwrap().display())
    };
    listing["changes"].as_array().unwrap().iter().map(line).collect()
}

/// "PATH=TEXT" for each file under a folder, with the host and the time cut from conflicts' names.
pub fn texts(root: &Path) -> Vec<String> {
    let describe = |(path, _): (std::path::PathBuf, u64)| {
        let name = path.strip_prefix(root).unwrap().to_str().unwrap();
        let name = name.split_once(".conflict-").map_or(name.to_owned(), |(stem, rest)| {
            format!("{stem}.conflict{}", rest.find('.').map_or("", |dot| &rest[dot..]))
        });
        format!("{name}={}", std::fs::read_to_string(&path).unwrap().trim_end().replace('\n', "|"))
    };
    let mut all: Vec<_> = files_under(root).into_iter().map(describe).collect();
    all.sort();
    all
}

type Watcher = nix::sys::inotify::Inotify;

/// Gives the names that are made or removed in a folder from now on, in order.
fn watch_names(folder: &Path) -> (fn(&Watcher) -> Vec<String>, Watcher) {
    use nix::sys::inotify::{AddWatchFlags as Events, InitFlags};
    let watcher = Watcher::init(InitFlags::IN_NONBLOCK).unwrap();
    watcher.add_watch(folder, Events::IN_CREATE | Events::IN_MOVED_TO | Events::IN_DELETE).unwrap();
    let events = |watcher: &Watcher| {
        let all = std::iter::from_fn(|| watcher.read_events().ok()).flatten();
        all.map(|event| event.name.unwrap().into_string().unwrap()).collect()
    };
    (events, watcher)
}

/// sshfs with its own caches, at 2 ms.
fn sshfs_site() -> Site {
    Site::local().over(Wire { rtt_ms: 2.0, ..Wire::default() })
}

fn wait_for_state(mount: &Mount, state: &str) {
    wait_until("the origin's state", || {
        let _ = nix::sys::statvfs::statvfs(mount.root());
        mount.status()["state"] == state
    });
}
