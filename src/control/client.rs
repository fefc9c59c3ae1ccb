//! The commands' side of the control socket: finds the mount of a path and asks its daemon.

use super::message::{MountStatus, Reply, Request, Stats, TextPath};
use super::socket;
use crate::mounts::{self, MountEntry, probe};
use crate::text::escape;
use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::statfs::statfs;
use std::io::{self, BufReader, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// For questions that a daemon answers from memory, whatever its origin is doing.
const QUICK_TIMEOUT: Duration = Duration::from_secs(10);

/// A nearcache mount in the mount table. Its daemon may be gone.
#[derive(Clone, Debug)]
pub(crate) struct Mount {
    pub entry: MountEntry,
}

/// Paths that a user gave, sorted by mount.
#[derive(Default)]
pub(crate) struct Located {
    /// Each path is relative to its mount's root.
    pub inside: Vec<(Mount, Vec<TextPath>)>,
    /// In no nearcache mount, each with an explanation.
    pub outside: Vec<(PathBuf, String)>,
}

/// What a path stands for if its last name is a symlink inside a mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Meaning {
    Target,
    Link,
    Both,
}

/// Finds the mount of each path. It waits only briefly for a mount that does not answer.
pub(crate) fn locate_as(paths: &[PathBuf], meaning: Meaning) -> Result<Located> {
    let table = mounts::table()?;
    let mut located = Located::default();
    let mut found: Vec<_> = paths.iter().zip(mounts::resolve(&table, paths)?).collect();
    if meaning != Meaning::Target {
        let folders: Vec<_> =
            paths.iter().map(|path| path.parent().unwrap_or(path).into()).collect();
        for (at, folder) in mounts::resolve(&table, &folders)?.into_iter().enumerate() {
            let is_inside =
                MountEntry::holding(&table, &folder).is_some_and(|it| it.is_nearcache());
            match paths[at].file_name().filter(|_| is_inside).map(|name| folder.join(name)) {
                Some(link) if meaning == Meaning::Link => found[at].1 = link,
                Some(link) if link != found[at].1 => found.push((&paths[at], link)),
                _ => {}
            }
        }
    }
    for (given, path) in found {
        let ours = MountEntry::holding(&table, &path).filter(|entry| entry.is_nearcache());
        let Some(entry) = ours else {
            located.outside.push((given.clone(), why_outside(&table, given, &path)));
            continue;
        };
        let relative: TextPath = TextPath(rebase(&path, &entry.mountpoint, root_of(entry)));
        match located.inside.iter_mut().find(|(mount, _)| mount.entry.id == entry.id) {
            Some((_, paths)) => paths.push(relative),
            None => located.inside.push((Mount { entry: entry.clone() }, vec![relative])),
        }
    }
    Ok(located)
}

fn why_outside(table: &[MountEntry], given: &Path, path: &Path) -> String {
    let in_front = |entry: &&MountEntry| {
        entry.is_nearcache() && entry.root == Path::new("/") && path.starts_with(&entry.source)
    };
    match table.iter().find(in_front) {
        Some(entry) => format!(
            "this is in the origin, not in the mount; use {}",
            escape(rebase(path, Path::new(&entry.source), &entry.mountpoint))
        ),
        None if given.components().eq(path.components()) => "not in a nearcache mount".into(),
        None => format!("leads to {}, which is not in a nearcache mount", escape(path)),
    }
}

/// Empty, unless the entry is a bind mount of a folder.
fn root_of(entry: &MountEntry) -> &Path {
    entry.root.strip_prefix("/").unwrap_or(&entry.root)
}

fn rebase(path: &Path, from: &Path, to: &Path) -> PathBuf {
    let below: &Path = path.strip_prefix(from).unwrap_or(path);
    to.components().chain(below.components()).collect()
}

impl Mount {
    /// Every nearcache mount, without the bind mounts of it.
    pub fn all() -> io::Result<Vec<Mount>> {
        let mut found: Vec<Mount> = Vec::new();
        for entry in mounts::table()?.into_iter().filter(MountEntry::is_nearcache) {
            if !found.iter().any(|mount| mount.entry.device == entry.device) {
                found.push(Mount { entry });
            }
        }
        Ok(found)
    }

    /// The mount whose mount point this is.
    pub fn at(mountpoint: &Path) -> Result<Mount> {
        let mut located: Located = locate_as(&[mountpoint.to_owned()], Meaning::Target)?;
        let Some((mount, paths)) = located.inside.pop() else {
            let why: String = located.outside.pop().unwrap_or_default().1;
            bail!("{}: {why} (nearcache status lists the mounts)", escape(mountpoint));
        };
        ensure!(
            paths.iter().all(|path| path.0 == root_of(&mount.entry)),
            "{} is not a mount point; it is inside the mount at {}",
            escape(mountpoint),
            mount.name()
        );
        Ok(mount)
    }

    /// The mount point, for a message.
    pub fn name(&self) -> String {
        escape(&self.entry.mountpoint)
    }

    /// Where a path from a reply is on this machine.
    pub fn absolute(&self, path: &TextPath) -> PathBuf {
        rebase(&path.0, root_of(&self.entry), &self.entry.mountpoint)
    }

    fn connect(&self) -> Result<UnixStream> {
        let owner: u32 = self.entry.owner().context("the mount table names no owner")?;
        socket::connect(self.entry.device, owner)?.with_context(|| {
            format!(
                "the daemon of {} is gone, or in another network namespace; \
                 if it is gone, mount again or run nearcache unmount",
                self.name()
            )
        })
    }

    /// The daemon's process id, if it runs where this process can see it.
    pub fn daemon_pid(&self) -> Option<i32> {
        let pid: i32 = socket::credentials(&self.connect().ok()?).ok()?.pid();
        (pid > 0).then_some(pid)
    }

    /// Whether the daemon has died, a stuck thread of it keeps the connection open, and no other takes over.
    /// Calls on such a mount wait, and may be what that thread is waiting for.
    pub fn is_orphaned(&self) -> Result<bool> {
        let has_died = || self.daemon_pid().is_some_and(|pid| !mounts::is_running(pid));
        Ok(has_died()
            && probe::call(|| statfs(&self.entry.mountpoint).map(drop))?.is_none()
            && has_died())
    }

    /// Sends a request and hands each reply to `take`. An error from `take` hangs up.
    pub fn ask(&self, request: &Request, mut take: impl FnMut(Reply) -> Result<()>) -> Result<()> {
        let mut conversation = self.begin(request)?;
        while let Some(reply) = conversation.next()? {
            take(reply)?;
        }
        Ok(())
    }

    pub fn begin(&self, request: &Request) -> Result<Conversation<'_>> {
        let mut stream = self.connect()?;
        if matches!(request, Request::Mount | Request::Stats | Request::Record) {
            stream.set_read_timeout(Some(QUICK_TIMEOUT))?;
        }
        match socket::send(&mut stream, request) {
            // A daemon that refuses us may hang up early, and will have said why.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(Conversation { mount: self, replies: BufReader::new(stream) }),
        }
    }

    fn lost(&self, error: io::Error) -> anyhow::Error {
        let what: String = match error.kind() {
            ErrorKind::WouldBlock => "does not answer".into(),
            ErrorKind::InvalidData => format!("may be another version; mount again ({error})"),
            _ => "stopped before it had answered".into(),
        };
        anyhow!("the daemon of {} {what}", self.name())
    }

    pub fn status(&self) -> Result<MountStatus> {
        self.ask_one(&Request::Mount, |reply| match reply {
            Reply::Mount(status) => Some(*status),
            _ => None,
        })
    }

    pub fn stats(&self) -> Result<Stats> {
        self.ask_one(&Request::Stats, |reply| match reply {
            Reply::Stats(stats) => Some(*stats),
            _ => None,
        })
    }

    fn ask_one<T>(&self, request: &Request, pick: fn(Reply) -> Option<T>) -> Result<T> {
        let mut answer: Option<T> = None;
        self.ask(request, |reply| {
            answer = pick(reply).or(answer.take());
            Ok(())
        })?;
        answer.with_context(|| format!("the daemon of {} gave no answer", self.name()))
    }
}

/// A request whose replies are yet to be read.
pub(crate) struct Conversation<'a> {
    pub mount: &'a Mount,
    replies: BufReader<UnixStream>,
}

impl Conversation<'_> {
    /// `None` once the request is done.
    pub fn next(&mut self) -> Result<Option<Reply>> {
        match socket::receive(&mut self.replies) {
            Ok(Some(Reply::Done)) => Ok(None),
            Ok(Some(Reply::Failed { reason })) => bail!("{}: {reason}", self.mount.name()),
            Ok(None) => Err(self.mount.lost(ErrorKind::UnexpectedEof.into())),
            reply => reply.map_err(|error| self.mount.lost(error)),
        }
    }

    /// Shuts this side of the connection. The replies may take any time from now on.
    pub fn say_no_more(&self) -> Result<()> {
        let stream = self.replies.get_ref();
        let shut = stream.set_read_timeout(None).and_then(|()| stream.shutdown(Shutdown::Write));
        shut.map_err(|error| self.mount.lost(error))
    }
}
