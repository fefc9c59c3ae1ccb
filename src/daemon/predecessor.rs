//! The process that served the mount before this one, and what it has left.

use crate::client::{Client, Url};
use crate::copies::NodeId;
use crate::crash_state::Recalled;
use crate::fs::Fs;
use crate::fuse::Connection;
use crate::handover::state::{Finished, Left, Outage, State};
use crate::handover::{Plan, Start, Unpacked, state, unpack};
use crate::origin::{Health, Source};
use crate::pending::Hold;
use crate::work;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// An origin that has answered this long is not the one that an earlier process is stuck on.
const OUTLASTING: Duration = Duration::from_secs(30);
const GONE_POLL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(200));

pub(crate) struct Predecessor {
    pub plan: Plan,
    pub client: Option<Client>,
    pub(super) start: Start,
    pub(super) mount: state::Mount,
    pub(super) source: Option<Source>,
    pub(super) fuse: OwnedFd,
    pub(super) covered: Option<OwnedFd>,
    pub(super) lock: Option<OwnedFd>,
    pub(super) unmounter: Option<OwnedFd>,
    pub(super) left: Recalled,
    /// The pipe on which it tells what it has finished.
    finished: Option<OwnedFd>,
    fds: Unpacked,
}

impl Predecessor {
    pub fn read(parcel: &OwnedFd, start: Start) -> Result<Predecessor> {
        let (state, mut fds) = unpack::<State>(parcel).context("cannot read the mount's state")?;
        let (left, finished) = match state.left {
            Left::CrashState(crash_state) => {
                let crash_state = fds
                    .take(crash_state)
                    .context("the daemon before had no memory to leave its state in")?;
                (Recalled::read(crash_state)?, None)
            }
            Left::Session(session, pipe) => {
                (Recalled { session: *session, ..Recalled::default() }, fds.take(pipe))
            }
        };
        let client = Url::parse(&state.plan.origin.0)?.zip(state.client);
        Ok(Predecessor {
            client: client.map(|(url, left)| Client::take_over(url, left, &mut fds)),
            plan: state.plan,
            start,
            mount: state::Mount { life: state.mount.life + 1, ..state.mount },
            source: state.source.and_then(|source| serde_json::from_value(source).ok()),
            fuse: fds
                .take(state.fuse)
                .context("the mount's state lacks the kernel's connection")?,
            covered: fds.take(state.covered),
            lock: fds.take(state.lock),
            unmounter: fds.take(state.unmounter),
            left,
            finished,
            fds,
        })
    }

    pub(super) fn health(&self) -> Health {
        match &self.left.session.outage {
            None => Health::Online,
            Some(Outage::Silent) => Health::Silent,
            Some(Outage::Offline(why)) => Health::Offline(why.clone()),
        }
    }

    /// Rebuilds the predecessor's session. Call the result once the holder has been given a parcel in
    /// place of the predecessor's. `hold` keeps pending changes back until nothing that the predecessor
    /// sent can still land.
    pub(super) fn succeed(
        &mut self,
        fs: &Fs,
        connection: &Connection,
        hold: Hold,
    ) -> impl FnOnce() + use<> {
        let ((release, released), session) = (mpsc::channel(), &self.left.session);
        let answer = connection.expect(&session.begun);
        fs.session.take_over(session, &mut self.fds, released);
        let (pipe, lingering, fs) =
            (self.finished.take(), self.start.lingering.clone(), fs.clone());
        move || {
            work::spawn(move || {
                let lines =
                    pipe.into_iter().flat_map(|pipe| BufReader::new(File::from(pipe)).lines());
                for line in lines.map_while(Result::ok) {
                    match serde_json::from_str(&line) {
                        Ok(Finished::Request { request, errno, body }) => {
                            answer(request, errno, body)
                        }
                        Ok(Finished::File { node, failures }) => {
                            _ = release.send((NodeId(node), failures))
                        }
                        Err(_) => {}
                    }
                }
            });
            work::spawn(move || {
                outlast(&fs, &lingering);
                drop(hold);
            });
        }
    }
}

/// Waits until these processes are gone, or the origin has been online for [`OUTLASTING`].
fn outlast(fs: &Fs, pids: &[u32]) {
    let (mut answering, mut pause) = (Instant::now(), GONE_POLL.0);
    let is_there = |pid: &u32| Path::new(&format!("/proc/{pid}")).exists();
    while pids.iter().any(is_there) && answering.elapsed() < OUTLASTING {
        std::thread::sleep(pause);
        pause = (pause * 2).min(GONE_POLL.1);
        if !fs.origin.is_online() {
            answering = Instant::now();
        }
    }
}
