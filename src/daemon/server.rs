//! Answers commands on the mount's local socket, each with the rights of the user who sent it.

use super::command::Command;
use super::orders::Order;
use super::status::Mount;
use super::walk::{Found, Walk};
use super::{above, pending, record, warm};
use crate::call::{Who, owner_uid};
use crate::content::Cached;
use crate::control::message::{FileState, FileStatus, Reply, Request, TextPath};
use crate::control::socket::{self, Peer};
use crate::quota::CopyState;
use crate::work;
use anyhow::{Result, ensure};
use std::io::BufReader;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const REQUEST_PATIENCE: Duration = Duration::from_secs(10);
/// Commands at a time from users other than root and the owner, who must not be able to use up the
/// daemon's descriptors.
const MOST_GUESTS: usize = 32;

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
    let (privileged, pid) = (is_privileged(&peer), peer.pid);
    let who: Who =
        if privileged { Who::Owner } else { Who::new(peer.uid, peer.gid, || peer.groups) };
    let command = Command::new(&mount.fs, who, stream);
    let _ = stream.set_read_timeout(Some(REQUEST_PATIENCE));
    let outcome: Result<()> = match socket::receive(&mut BufReader::new(stream)) {
        Ok(Some(request)) => answer(&command, mount, request, (stream, pid), privileged),
        Ok(None) => return,
        Err(error) => Err(anyhow::anyhow!(
            "the mount cannot read this request, and may be of another version: {error}"
        )),
    };
    command.say_now(&last_line(outcome));
}

fn last_line(outcome: Result<()>) -> Reply {
    outcome.map_or_else(|error| Reply::Failed { reason: format!("{error:#}") }, |()| Reply::Done)
}

fn answer(
    command: &Command<'_>,
    mount: &Mount,
    request: Request,
    (stream, pid): (&UnixStream, u32),
    privileged: bool,
) -> Result<()> {
    let for_any_user: bool = matches!(
        request,
        Request::Files { .. }
            | Request::Sync { .. }
            | Request::Pending { .. }
            | Request::Discard { .. }
            | Request::Salvage { .. }
            | Request::Record
            | Request::Warm { pin: false, .. }
    ) && command.fs.settings.get().allow_other;
    ensure!(
        privileged || for_any_user || matches!(request, Request::Mount),
        "only root and the user who mounted it may do that"
    );
    match request {
        Request::Mount => drop(command.say(&Reply::Mount(Box::new(mount.status())))),
        Request::Stats => drop(command.say(&Reply::Stats(Box::new(mount.stats())))),
        Request::Files { paths } => drop(command.walk(&paths, Walk::Everything, |found| {
            !found.attr.is_file() || command.say(&file_status(command, found))
        })),
        Request::Warm { paths, pin, list_above } => {
            if list_above {
                above::list(command, &paths);
            }
            warm::run(command, &paths, pin)?;
            if pin {
                mount.pins.note_pinned(command.fs, &paths);
            }
        }
        Request::Record => record::run(command, pid, stream)?,
        Request::Evict { paths } => {
            mount.pins.note_unpinned(command.fs, &paths);
            tally(command, &paths, |found| {
                command.fs.fetch.cancel_fill(found.node.id);
                command.fs.content.evict(found.node.id)
            })
        }
        Request::Verify => tally(command, &[TextPath::default()], |found| {
            let (bytes, sound) = command.fs.content.verify(found.node.id)?;
            let _ = sound || command.say(&Reply::Damaged { path: TextPath(found.path) });
            Some(bytes)
        }),
        Request::Refresh { paths } => refresh(command, &paths),
        Request::Sync { paths, timeout, while_online, must_exist } => {
            must_exist.iter().for_each(|path| pending::report_if_unknown(command, &path.0));
            pending::sync(command, &paths, timeout, while_online)
        }
        Request::Pending { paths } => pending::list(command, &paths),
        Request::Discard { paths } => pending::discard(command, &paths)?,
        Request::Salvage { path } => pending::salvage(command, &path),
        Request::Set { settings } => mount.orders.ask(|verdict| Order::Set(settings, verdict))?.0?,
        Request::Reload { settings } => {
            let (outcome, _keeps_the_process) =
                mount.orders.ask(|verdict| Order::Reload(settings, verdict))?;
            command.say_now(&last_line(outcome));
        }
    }
    Ok(())
}

fn file_status(command: &Command<'_>, found: Found) -> Reply {
    let Cached { state, bytes, pinned } = command.fs.content.cached(found.node.id);
    let state: FileState = match state {
        None => FileState::Absent,
        Some(CopyState::Partial) => FileState::Partial,
        Some(CopyState::Complete) => FileState::Complete,
        Some(CopyState::Pinned) => FileState::Pinned,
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
fn tally(command: &Command<'_>, paths: &[TextPath], act: impl Fn(Found) -> Option<u64>) {
    let (mut files, mut bytes) = (0, 0);
    command.walk(paths, Walk::Known, |found| {
        act(found).into_iter().for_each(|more| (files, bytes) = (files + 1, bytes + more));
        true
    });
    command.fs.names.store().commit();
    command.say(&Reply::Tally { files, bytes });
}

fn refresh(command: &Command<'_>, paths: &[TextPath]) {
    // An outage must be noticed first: the origin's client would confirm the attributes from its
    // own cache, and copies would go that cannot be fetched again.
    let _ = command.fs.command(Who::Owner, |fs, cx| fs.names.space(cx));
    paths.iter().for_each(|path| command.fs.names.feed().refresh_name(&path.0));
    command.walk(paths, Walk::Known, |found| {
        command.fs.names.feed().refresh(found.node.id);
        true
    });
    command.fs.names.store().commit();
    command.fs.session.flush_invalidations();
}
