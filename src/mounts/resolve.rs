//! Makes paths absolute and free of symlinks, without hanging on a filesystem that does.

use super::{MountEntry, probe};
use crate::control::message::TextPath;
use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, io, thread};

/// As many as the kernel follows.
const MAX_LINKS: usize = 40;
/// A long list on a slow origin is resolved side by side, as it will be fetched.
const MAX_THREADS: usize = 16;

/// A symlink and its target, or just a sign of life.
type Finding = Option<(TextPath, TextPath)>;

/// Resolves each path. A name that is missing, or whose filesystem does not answer, is taken to be
/// no symlink. Like all of [`probe`], this is for a process with one thread.
pub(crate) fn resolve(table: &[MountEntry], paths: &[PathBuf]) -> io::Result<Vec<PathBuf>> {
    let (start, links) = gather_links(table, paths)?;
    Ok(paths
        .iter()
        .map(|path| follow(&start.join(path), |step| links.get(step).cloned()))
        .collect())
}

/// The symlinks that [`resolve`] would follow.
pub(crate) fn links_on_the_way(
    table: &[MountEntry],
    paths: &[PathBuf],
) -> io::Result<Vec<PathBuf>> {
    Ok(gather_links(table, paths)?.1.into_keys().collect())
}

/// Gives the folder at which relative paths start, and each symlink's target.
fn gather_links(
    table: &[MountEntry],
    paths: &[PathBuf],
) -> io::Result<(PathBuf, HashMap<PathBuf, PathBuf>)> {
    let start: PathBuf = if paths.iter().all(|path| path.is_absolute()) {
        PathBuf::new()
    } else {
        env::current_dir().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot find the current folder: {error}"))
        })?
    };
    let mut links: HashMap<PathBuf, PathBuf> = HashMap::new();
    probe::gather(
        |report| find_links(table, &start, paths, report),
        |finding: Finding| links.extend(finding.map(|(link, target)| (link.0, target.0))),
    )?;
    Ok((start, links))
}

fn find_links(
    table: &[MountEntry],
    start: &Path,
    paths: &[PathBuf],
    report: &(dyn Fn(Finding) + Sync),
) {
    // These are known to be no symlinks, so their filesystems need not be asked.
    let mountpoints: HashSet<&Path> = table.iter().map(|entry| &*entry.mountpoint).collect();
    let next: AtomicUsize = AtomicUsize::new(0);
    let work = || {
        let mut folders: HashMap<PathBuf, Option<PathBuf>> = HashMap::new();
        while let Some(path) = paths.get(next.fetch_add(1, Ordering::Relaxed)) {
            follow(&start.join(path), |step| {
                if mountpoints.contains(step) || start.starts_with(step) {
                    return None;
                }
                if let Some(known) = folders.get(step) {
                    return known.clone();
                }
                let target: Option<PathBuf> = fs::read_link(step).ok();
                report(target.clone().map(|to| (TextPath(step.into()), TextPath(to))));
                if step.file_name() != path.file_name() {
                    folders.insert(step.into(), target.clone());
                }
                target
            });
        }
    };
    thread::scope(|scope| {
        for _ in 1..paths.len().min(MAX_THREADS) {
            let _ = thread::Builder::new().spawn_scoped(scope, work);
        }
        work();
    });
}

/// Walks an absolute path as the kernel would, with `read_link` in place of a filesystem.
fn follow(path: &Path, mut read_link: impl FnMut(&Path) -> Option<PathBuf>) -> PathBuf {
    let steps = |path: &Path| -> Vec<OsString> {
        let real = |step: &Component| *step != Component::CurDir;
        path.components().filter(real).rev().map(|step| step.as_os_str().into()).collect()
    };
    let mut ahead: Vec<OsString> = steps(path);
    let mut reached: PathBuf = PathBuf::new();
    let mut links: usize = 0;
    while let Some(step) = ahead.pop() {
        if step == ".." {
            reached.pop();
            continue;
        }
        reached.push(step);
        if links < MAX_LINKS
            && let Some(target) = read_link(&reached)
        {
            links += 1;
            reached.pop();
            ahead.extend(steps(&target));
        }
    }
    reached
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_and_dots_resolve_as_in_the_kernel() {
        let links = [("/a/rel", "./b/c"), ("/a/abs", "/x/y"), ("/x", "z"), ("/loop", "loop")];
        let read_link = |step: &Path| {
            let link = links.iter().find(|link| Path::new(link.0) == step)?;
            Some(PathBuf::from(link.1))
        };
        for (path, wanted) in [
            ("/a//./b/", "/a/b"),
            ("/../a", "/a"),
            ("/a/rel/f", "/a/b/c/f"),
            ("/a/rel/..", "/a/b"),
            ("/a/abs/f", "/z/y/f"),
            ("/loop/f", "/loop/f"),
        ] {
            assert_eq!(follow(Path::new(path), read_link).as_os_str(), wanted);
        }
    }
}
