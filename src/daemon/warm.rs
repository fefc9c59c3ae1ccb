//! The mount's side of `warm`: plans what is missing, then fetches it in parallel.

use super::server::Session;
use crate::control::message::{Reply, TextPath};
use crate::fill::CHUNK;
use crate::fs::{Found, Nature, Walk, WarmError, Warming};
use crate::quota::protocol::Pages;
use crate::quota::{NoRoom, Shelf};
use crate::store::NodeId;
use anyhow::{Result, ensure};
use rustc_hash::FxHashSet;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Fetches at a time, over all files.
const WIDTH: usize = 12;
const PROGRESS_GAP: Duration = Duration::from_millis(100);
/// How long a cleaner is given to make room.
const ROOM_PATIENCE: Duration = Duration::from_secs(10);
const ROOM_POLL: Duration = Duration::from_millis(20);

struct Job<'a, 'b> {
    session: &'a Session<'b>,
    pin: bool,
    files_done: AtomicU64,
    bytes_done: AtomicU64,
    /// The command has gone.
    cancelled: AtomicBool,
    /// No cleaner came, so the other files do not wait for one.
    out_of_room: AtomicBool,
}

pub(super) fn run(session: &Session<'_>, paths: &[TextPath], pin: bool) -> Result<()> {
    let (files, others) = plan(session, paths, pin);
    let quota = &session.fs.store.quota;
    let (mut bytes, mut missing_bytes, mut room_bytes) = (0, 0, quota.capacity().bytes());
    for file in &files {
        let (cached, whole) =
            (session.fs.cached(file.node.id), Pages::for_bytes(file.attr.size).bytes());
        bytes += whole;
        missing_bytes += file.attr.size.saturating_sub(cached.bytes);
        room_bytes += if cached.shelf == Some(Shelf::Pinned) { whole } else { 0 };
    }
    let heard: bool = session.say_now(&Reply::Planned {
        files: files.len() as u64,
        size: files.iter().map(|file| file.attr.size).sum(),
        bytes,
        missing_bytes,
        room_bytes,
    });
    ensure!(heard && bytes <= room_bytes, "the files cannot fit in the cache");
    let job: Job<'_, '_> = Job {
        session,
        pin,
        files_done: 0.into(),
        bytes_done: 0.into(),
        cancelled: false.into(),
        out_of_room: false.into(),
    };
    // What is cached comes first, so that it is touched or pinned before a cleaner makes room for the rest.
    let (whole, wanted): (Vec<&Found>, Vec<&Found>) =
        files.iter().partition(|file| session.fs.cached(file.node.id).bytes == file.attr.size);
    let (large, small): (Vec<&Found>, Vec<&Found>) =
        wanted.into_iter().partition(|file| file.attr.size > CHUNK * WIDTH as u64);
    thread::scope(|scope| {
        let (working, finished) = std::sync::mpsc::channel::<()>();
        let job: &Job<'_, '_> = &job;
        scope.spawn(move || {
            for batch in [whole, small] {
                job.in_parallel(batch.len(), WIDTH, |index| job.warm(batch[index], 1));
            }
            large
                .iter()
                .take_while(|_| !job.cancelled.load(Relaxed))
                .for_each(|file| job.warm(file, WIDTH));
            job.in_parallel(others.len(), WIDTH, |index| job.finish_other(&others[index]));
            drop(working);
        });
        while finished.recv_timeout(PROGRESS_GAP) == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
        {
            job.report();
        }
    });
    session.fs.meta.commit();
    job.report();
    Ok(())
}

/// The files under the paths, and the folders and symlinks. Paths are looked up in parallel.
fn plan(session: &Session<'_>, paths: &[TextPath], pin: bool) -> (Vec<Found>, Vec<Found>) {
    let walk = |share: &[TextPath]| {
        let mut found: Vec<Found> = Vec::new();
        session.walk(share, Walk::Everything, |next| {
            found.push(next);
            true
        });
        found
    };
    let found: Vec<Found> = thread::scope(|scope| {
        let threads: Vec<_> = paths
            .chunks(paths.len().div_ceil(WIDTH).max(1))
            .map(|share| scope.spawn(move || walk(share)))
            .collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()).collect()
    });
    let mut seen: FxHashSet<NodeId> = FxHashSet::default();
    // Only what was asked for by name is missed; within a folder, the option is doing its job.
    let named: FxHashSet<&Path> = paths.iter().map(|path| &*path.0).collect();
    let is_cacheable = |found: &Found| {
        let Some(option) = session.fs.ruled_out_by(found, pin) else { return true };
        if named.contains(&*found.path) {
            session
                .fail(found.path.clone(), format!("the option {option} keeps it out of the cache"));
        }
        false
    };
    found
        .into_iter()
        .filter(|found| seen.insert(found.node.id) && is_cacheable(found))
        .partition(|found| found.attr.is_file())
}

impl Job<'_, '_> {
    fn report(&self) {
        if !self.session.say_now(&Reply::Progress {
            files: self.files_done.load(Relaxed),
            bytes: self.bytes_done.load(Relaxed),
        }) {
            self.cancelled.store(true, Relaxed);
        }
    }

    fn in_parallel(&self, count: usize, width: usize, work: impl Fn(usize) + Sync) {
        let next: AtomicUsize = AtomicUsize::new(0);
        let take = || {
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
                .take_while(|index| *index < count && !self.cancelled.load(Relaxed))
                .for_each(&work)
        };
        thread::scope(|scope| {
            (1..width.min(count)).for_each(|_| drop(scope.spawn(take)));
            take();
        });
    }

    /// A symlink's target is wanted offline too.
    fn finish_other(&self, found: &Found) {
        let (fs, id) = (self.session.fs, found.node.id);
        if found.attr.is_folder() && self.pin {
            fs.set_pinned(id, true);
        } else if found.attr.kind() == libc::S_IFLNK
            && let Err(error) = fs
                .call(self.session.who.clone(), Nature::Command, move |fs, cx| fs.read_link(cx, id))
        {
            self.session.fail(found.path.clone(), error);
        }
    }

    fn warm(&self, found: &Found, width: usize) {
        let (fs, id) = (self.session.fs, found.node.id);
        let was_pinned: bool = fs.cached(id).pinned;
        fs.set_pinned(id, was_pinned || self.pin);
        // A file that changes under the first try gets a second.
        let outcome = self.fetch(id, width).or_else(|error| {
            if matches!(error, WarmError::NotKept) { self.fetch(id, width) } else { Err(error) }
        });
        match outcome {
            Ok(()) => drop(self.files_done.fetch_add(1, Relaxed)),
            Err(error) => {
                fs.set_pinned(id, was_pinned);
                fs.cancel_fill(id);
                self.session.fail(found.path.clone(), error);
            }
        }
    }

    fn fetch(&self, id: NodeId, width: usize) -> std::result::Result<(), WarmError> {
        let (fs, who) = (self.session.fs, &self.session.who);
        let (file, size) =
            fs.call(who.clone(), Nature::Command, move |fs, cx| fs.start_warming(cx, id))?;
        let failure: std::sync::OnceLock<WarmError> = std::sync::OnceLock::new();
        self.in_parallel(size.div_ceil(CHUNK) as usize, width, |index| {
            let start: u64 = index as u64 * CHUNK;
            if let Some(Err(error)) = failure
                .get()
                .is_none()
                .then(|| self.fetch_chunk(&file, start..size.min(start + CHUNK)))
            {
                let _ = failure.set(error);
            }
        });
        failure.into_inner().map_or(Ok(()), Err)?;
        let whole: bool = fs.call(who.clone(), Nature::Command, move |_, cx| file.finish(cx))?;
        match whole {
            true => Ok(()),
            false if self.cancelled.load(Relaxed) => {
                Err(crate::error::Error::Os(nix::errno::Errno::EINTR).into())
            }
            false => Err(WarmError::NotKept),
        }
    }

    fn fetch_chunk(&self, file: &Warming, bytes: Range<u64>) -> std::result::Result<(), WarmError> {
        let began: Instant = Instant::now();
        loop {
            let (file, bytes) = (file.clone(), bytes.clone());
            match self.session.fs.call(
                self.session.who.clone(),
                Nature::Command,
                move |_, cx| file.fetch(cx, bytes.clone()),
            )? {
                Ok(fetched) => {
                    self.bytes_done.fetch_add(fetched, Relaxed);
                    return Ok(());
                }
                Err(WarmError::NoRoom(NoRoom::MaxSize | NoRoom::MinFree | NoRoom::Counting))
                    if !self.out_of_room.load(Relaxed) && !self.cancelled.load(Relaxed) =>
                {
                    self.out_of_room.fetch_or(began.elapsed() > ROOM_PATIENCE, Relaxed);
                    thread::sleep(ROOM_POLL);
                }
                Err(error) => return Err(error),
            }
        }
    }
}
