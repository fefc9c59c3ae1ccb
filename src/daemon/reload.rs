//! Hands the mount to the installed program.
//!
//! Until the pause has found a moment at which that can be done, every step can be taken back. After
//! it, the holder has the whole state, and starts this same program again if the new one fails.

use super::keeper;
use super::resources::MountResources;
use super::status::Mount;
use crate::fs::{Fs, Unfinished};
use crate::fuse::Connection;
use crate::handover::state::{Finished, Left, Outage};
use crate::handover::{Amendment, Message, Packer};
use crate::origin::Health;
use crate::session::Leftovers;
use anyhow::{Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long the installed program may take to accept, and then the pause to find its moment.
const PATIENCE: Duration = Duration::from_secs(10);
/// The first pause waits this long for the calls that must end. Each further one waits twice as long.
const PAUSES: (Duration, Duration) = (Duration::from_millis(80), Duration::from_secs(2));
/// A round of sending is given this long to end. If it is cut off, the successor finds out how far it got.
const ROUND: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_micros(250);

/// A process that has handed over.
pub(super) struct Leaving {
    fs: Fs,
    leftovers: Leftovers,
    pipe: Arc<Pipe>,
}

/// Tells the successor what this process has finished.
struct Pipe(Mutex<File>);

impl Pipe {
    fn tell(&self, finished: &Finished) {
        let line = serde_json::to_vec(finished).map(|line| [&line[..], b"\n"].concat());
        // If the successor has died, the daemon after it fails the handles concerned.
        let _ = self.0.lock().write_all(&line.unwrap_or_default());
    }
}

/// Has the installed program check the plan, and stops serving. Gives the requests that have been begun.
/// After an error this process serves as before.
pub(super) fn prepare(
    fs: &Fs,
    resources: &MountResources,
    connection: &mut Connection,
    settings: Vec<String>,
) -> Result<Vec<u64>> {
    let (holder, has_settings) = (&resources.holder, !settings.is_empty());
    // An answer to an earlier offer may have come too late.
    while holder.hear(Some(Duration::ZERO))?.is_some() {}
    let amended =
        has_settings.then(|| resources.amended_plan(Amendment::Reload(settings))).transpose()?;
    holder.offer(amended.as_ref().unwrap_or(&resources.plan))?;
    let prepared = match holder.hear(Some(PATIENCE))? {
        Some((Message::Accepted, _)) => pause(fs, connection),
        Some((Message::Failed(reason), _)) => Err(anyhow!(reason)),
        _ => Err(anyhow!("the installed program has not answered")),
    };
    prepared.inspect_err(|_| holder.tell(&Message::Withdrawn))
}

fn pause(fs: &Fs, connection: &mut Connection) -> Result<Vec<u64>> {
    let (began, journal, mut patience) = (Instant::now(), fs.changes.pending().journal(), PAUSES.0);
    loop {
        let hold = journal.hold();
        wait(Instant::now() + ROUND, || !journal.is_sending() || !fs.origin.is_online());
        // What the disk takes now, it need not take in the pause.
        let is_sound =
            !fs.copies.disk().is_hung() && fs.names.store().settle() && journal.sync().is_ok();
        ensure!(is_sound, "the cache disk cannot be used, and the mount's names would be lost");
        let (deadline, mut outcome) = (Instant::now() + patience, Err("a request is being read"));
        if connection.pause(deadline)? {
            wait(deadline, || {
                outcome = find_moment(fs, connection);
                outcome.is_ok()
            });
        }
        let obstacle = match outcome {
            Ok(begun) => {
                std::mem::forget(hold);
                return Ok(begun);
            }
            Err(obstacle) => obstacle,
        };
        drop(hold);
        fs.calls().release();
        connection.start()?;
        if began.elapsed() > PATIENCE {
            bail!("{obstacle}; try again when the origin answers");
        }
        sleep(patience * 2);
        patience = (patience * 2).min(if fs.origin.is_online() { PAUSES.1 } else { PAUSES.0 });
    }
}

fn wait(deadline: Instant, mut is_done: impl FnMut() -> bool) {
    while !is_done() && Instant::now() < deadline {
        sleep(POLL);
    }
}

/// The requests that this process must finish, or what stands in the way of handing over.
fn find_moment(fs: &Fs, connection: &Connection) -> Result<Vec<u64>, &'static str> {
    let Unfinished { repeatable, edits, others } = fs.calls().unfinished(connection.can_resend());
    match () {
        () if connection.awaits_answers() || fs.session.inheritance().awaits_files() => {
            Err("writes from before the last reload still wait for the origin")
        }
        () if !connection.can_resend() && repeatable + edits.len() + others > 0 => {
            Err("a call is waiting, and before Linux 6.9 that cannot be handed over")
        }
        () if others > 0 => Err("a call that changes a name or a lock waits for the origin"),
        () if fs.changes.may_record() && (!edits.is_empty() || fs.changes.has_queued_writes()) => {
            Err("a write waits to be recorded or sent")
        }
        () => Ok(edits),
    }
}

/// Gives the holder the state. An error leaves this process unable to serve.
pub(super) fn hand_over(
    mount: &Mount,
    (resources, connection, keeper): (&MountResources, &Connection, keeper::Handle),
    begun: Vec<u64>,
) -> Result<Leaving> {
    let (fs, (reader, writer)) = (&mount.fs, io::pipe()?);
    let pipe = Arc::new(Pipe(Mutex::new(OwnedFd::from(writer).into())));
    let (relay, wanted) = (pipe.clone(), begun.clone());
    connection.leave(move |request, errno, body| {
        if wanted.contains(&request) {
            relay.tell(&Finished::Request { request, errno, body: body.to_vec() });
        }
    })?;
    fs.calls().pass_on();
    mount.follower.iter().for_each(|follower| follower.stop());
    let mut packer = Packer::default();
    let (mut session, leftovers) = fs.session.hand_over(&mut packer);
    fs.leave_cache();
    keeper.hand_over();
    fs.copies.disk().seal();
    (session.ids, session.begun) = (fs.names.store().ids(), begun);
    session.outage = match fs.origin.health() {
        Health::Online => None,
        Health::Silent => Some(Outage::Silent),
        Health::Offline(why) => Some(Outage::Offline(why)),
    };
    let left = Left::Session(Box::new(session), packer.add(reader, |it| Some(it.as_fd())));
    resources.holder.give(&Message::HandOver, &resources.pack(fs, packer, left)?)?;
    Ok(Leaving { fs: fs.clone(), leftovers, pipe })
}

impl Leaving {
    /// Returns when the origin has answered all that this process was left with.
    pub fn finish(self) {
        self.leftovers.finish(|finished| self.pipe.tell(&finished));
        while self.fs.calls().has_edits() {
            sleep(POLL * 8);
        }
        // A thread that is stuck on the origin would keep it open past the exit.
        if let Ok(null) = File::open("/dev/null") {
            *self.pipe.0.lock() = null;
        }
    }
}
