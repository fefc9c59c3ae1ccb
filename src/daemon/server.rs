//! Answers commands on the mount's local socket, each with the rights of the user who sent it.

use super::Mount;
use crate::control::message::{FileState, FileStatus, Reply, Request, TextPath};
use crate::control::socket::{self, Peer};
use crate::fs::{Cached, Found, Fs, Nature, Walk};
use crate::origin::{Who, owner_uid};
use crate::quota::Shelf;
use crate::work;
use anyhow::{Result, ensure};
use parking_lot::Mutex;
use std::io::{BufReader, BufWriter, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const REQUEST_PATIENCE: Duration = Duration::from_secs(10);
/// Commands at a time from users other than root and the owner, who must not be able to use up the
/// daemon's descriptors.
const MOST_GUESTS: usize = 32;

/// One command in progress.
pub(super) struct Session<'a> {
    pub fs: &'a Arc<Fs>,
    pub who: Who,
    out: Mutex<BufWriter<&'a UnixStream>>,
}

pub(super) fn start(mount: Arc<Mount>, listener: UnixListener) {
    static GUESTS: AtomicUsize = AtomicUsize::new(0);
    work::service("commands", move || {
        loop {
            let Ok((stream, peer)) = listener
                .accept()
                .and_then(|(stream, _)| socket::peer(&stream).map(|peer| (stream, peer)))
            else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            let guest: usize = usize::from(!is_privileged(&peer));
            if guest > 0 && GUESTS.load(Relaxed) >= MOST_GUESTS {
                continue;
            }
            GUESTS.fetch_add(guest, Relaxed);
            let mount: Arc<Mount> = mount.clone();
            work::spawn(move || {
                serve(&mount, &stream, peer);
                GUESTS.fetch_sub(guest, Relaxed);
            });
        }
    });
}

fn is_privileged(peer: &Peer) -> bool {
    peer.uid == 0 || peer.uid == owner_uid()
}

fn serve(mount: &Mount, stream: &UnixStream, peer: Peer) {
    let privileged: bool = is_privileged(&peer);
    let who: Who =
        if privileged { Who::Owner } else { Who::new(peer.uid, peer.gid, || peer.groups) };
    let session: Session<'_> =
        Session { fs: &mount.fs, who, out: Mutex::new(BufWriter::new(stream)) };
    let _ = stream.set_read_timeout(Some(REQUEST_PATIENCE));
    let outcome: Result<()> = match socket::receive(&mut BufReader::new(stream)) {
        Ok(Some(request)) => session.answer(mount, request, privileged),
        Ok(None) => return,
        Err(error) => Err(anyhow::anyhow!(
            "the mount cannot read this request, and may be of another version: {error}"
        )),
    };
    session.say_now(
        &outcome
            .map_or_else(|error| Reply::Failed { reason: format!("{error:#}") }, |()| Reply::Done),
    );
}

impl Session<'_> {
    /// False once the command has gone.
    pub fn say(&self, reply: &Reply) -> bool {
        socket::send(&mut *self.out.lock(), reply).is_ok()
    }

    pub fn say_now(&self, reply: &Reply) -> bool {
        self.say(reply) && self.out.lock().flush().is_ok()
    }

    pub fn fail(&self, path: PathBuf, reason: impl ToString) -> bool {
        self.say(&Reply::PathFailed { path: TextPath(path), reason: reason.to_string() })
    }

    /// Visits everything under the paths, and reports what cannot be reached.
    pub fn walk(
        &self,
        paths: &[TextPath],
        walk: Walk,
        mut visit: impl FnMut(Found) -> bool,
    ) -> bool {
        paths.iter().all(|path| {
            self.fs.walk(&self.who, &path.0, walk, |found| {
                found.map_or_else(|(path, error)| self.fail(path, error), &mut visit)
            })
        })
    }

    fn answer(&self, mount: &Mount, request: Request, privileged: bool) -> Result<()> {
        let for_any_user: bool =
            matches!(request, Request::Files { .. } | Request::Warm { pin: false, .. })
                && self.fs.options().allow_other;
        ensure!(
            privileged || for_any_user || matches!(request, Request::Mount),
            "only root and the user who mounted it may do that"
        );
        match request {
            Request::Mount => drop(self.say(&Reply::Mount(Box::new(mount.status())))),
            Request::Stats => drop(self.say(&Reply::Stats(Box::new(mount.stats())))),
            Request::Files { paths } => drop(self.walk(&paths, Walk::Everything, |found| {
                !found.attr.is_file() || self.say(&self.file_status(found))
            })),
            Request::Warm { paths, pin } => super::warm::run(self, &paths, pin)?,
            Request::Evict { paths } => self.tally(&paths, |found| self.fs.evict(found.node.id)),
            Request::Verify => self.tally(&[TextPath::default()], |found| {
                let (bytes, sound) = self.fs.verify(found.node.id)?;
                let _ = sound || self.say(&Reply::Damaged { path: TextPath(found.path) });
                Some(bytes)
            }),
            Request::Refresh { paths } => self.refresh(&paths),
            Request::Set { settings } => self.fs.retune(&settings)?,
        }
        Ok(())
    }

    fn file_status(&self, found: Found) -> Reply {
        let Cached { shelf, bytes, pinned } = self.fs.cached(found.node.id);
        let state: FileState = match shelf {
            None => FileState::Absent,
            Some(Shelf::Partial) => FileState::Partial,
            Some(Shelf::Complete) => FileState::Complete,
            Some(Shelf::Pinned) => FileState::Pinned,
        };
        Reply::File(FileStatus {
            path: TextPath(found.path),
            state,
            size: found.attr.size,
            cached_bytes: bytes,
            pinned,
        })
    }

    /// Runs `act` on all that is known under the paths, and adds up the bytes that it gives.
    fn tally(&self, paths: &[TextPath], act: impl Fn(Found) -> Option<u64>) {
        let (mut files, mut bytes) = (0, 0);
        self.walk(paths, Walk::Known, |found| {
            act(found).into_iter().for_each(|more| (files, bytes) = (files + 1, bytes + more));
            true
        });
        self.fs.meta.commit();
        self.say(&Reply::Tally { files, bytes });
    }

    fn refresh(&self, paths: &[TextPath]) {
        // An outage must be noticed first: the origin's client would confirm the attributes from its
        // own cache, and copies would go that cannot be fetched again.
        let _ = self.fs.call(Who::Owner, Nature::Command, Fs::space);
        paths.iter().for_each(|path| self.fs.refresh_name(Path::new(&path.0)));
        self.walk(paths, Walk::Known, |found| {
            self.fs.refresh(found.node.id);
            true
        });
        self.fs.meta.commit();
        self.fs.flush_invalidations();
    }
}
