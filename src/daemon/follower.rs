//! Runs `changes_command` and follows its feed. Whenever in doubt, it falls back on the timeouts.

use crate::control::message::{FeedState, FeedStatus};
use crate::feed::record::{self, Change, Now, Reader, Record, Timed, What};
use crate::fs::Fs;
use crate::names::{Announced, Notice, Unseen};
use crate::{spawner, work};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, setsid};
use parking_lot::{Condvar, Mutex};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

const HEARTBEAT_LIMIT: Duration = Duration::from_secs(10);
/// A watcher says hello only once it has walked the whole tree.
const HELLO_LIMIT: Duration = Duration::from_secs(1800);
/// Mounting waits this long for the feed, so that what is read at once need not be checked twice.
const FIRST_WAIT: Duration = Duration::from_millis(700);
const BACKOFF: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));
/// Even with a live feed, all that is in memory is checked against the origin this often.
const BACKSTOP: Duration = Duration::from_secs(3600);
const RECORDS_IN_FLIGHT: usize = 1024;
const LONGEST_COMPLAINT: u64 = 1024;

pub(super) struct Follower {
    fs: Fs,
    command: String,
    progress: Mutex<Progress>,
    changed: Condvar,
    told_of_timed: Once,
}

struct Progress {
    state: FeedState,
    reason: Option<String>,
    /// The last reason that was logged, so that a feed that keeps failing says so once.
    logged: Option<String>,
    last_line: Option<Instant>,
    records: u64,
    restarts: u64,
    /// The command's process group.
    group: Option<Pid>,
    stopping: bool,
}

fn announced(seen: &record::Seen) -> Announced {
    Announced::Is {
        mode: seen.mode,
        uid: seen.uid,
        gid: seen.gid,
        size: seen.size,
        mtime: seen.mtime,
    }
}

impl Follower {
    /// With `waits`, gives the feed a moment to come alive.
    pub fn start(fs: Fs, command: String, waits: bool) -> Arc<Follower> {
        let progress: Progress = Progress {
            state: FeedState::Starting,
            reason: None,
            logged: None,
            last_line: None,
            records: 0,
            restarts: 0,
            group: None,
            stopping: false,
        };
        let follower: Arc<Follower> = Arc::new(Follower {
            fs,
            command,
            progress: Mutex::new(progress),
            changed: Condvar::new(),
            told_of_timed: Once::new(),
        });
        let running: Arc<Follower> = follower.clone();
        work::service("feed", move || running.run());
        follower.clone().backstop();
        follower.changed.wait_while_for(
            &mut follower.progress.lock(),
            |progress| waits && progress.state == FeedState::Starting,
            FIRST_WAIT,
        );
        follower
    }

    pub fn stop(&self) {
        let mut progress = self.progress.lock();
        progress.stopping = true;
        progress.group.into_iter().for_each(|group| _ = killpg(group, Signal::SIGKILL));
    }

    pub fn status(&self) -> FeedStatus {
        let progress = self.progress.lock();
        FeedStatus {
            state: progress.state,
            reason: progress.reason.clone(),
            lag_seconds: progress.last_line.map(|at| at.elapsed().as_secs_f64()),
            records: progress.records,
            restarts: progress.restarts,
        }
    }

    fn backstop(self: Arc<Self>) {
        work::after(BACKSTOP, move || {
            if self.status().state == FeedState::Live {
                self.fs.names.feed().check_everything();
            }
            self.backstop();
        });
    }

    fn set_state(&self, state: FeedState, reason: Option<String>) {
        let mut progress = self.progress.lock();
        if !progress.stopping
            && (progress.logged != reason || progress.state == FeedState::Starting)
        {
            match &reason {
                None => log::info!("the change feed is live"),
                Some(reason) => {
                    log::warn!("the change feed is not in use, so timeouts apply: {reason}")
                }
            }
            progress.logged.clone_from(&reason);
        }
        (progress.state, progress.reason) = (state, reason);
        self.changed.notify_all();
    }

    fn run(&self) {
        let mut pause: Duration = BACKOFF.0;
        while !self.progress.lock().stopping {
            let began: Instant = Instant::now();
            let (state, reason) = self.run_once().unwrap_or_else(|error| {
                (FeedState::Down, format!("cannot run its command: {error}"))
            });
            self.set_state(state, Some(reason));
            pause =
                if began.elapsed() > BACKOFF.1 { BACKOFF.0 } else { (pause * 2).min(BACKOFF.1) };
            // The end of an outage is a good moment to try again.
            let (returns, until) = (self.fs.origin.returns(), Instant::now() + pause);
            while Instant::now() < until && self.fs.origin.returns() == returns {
                std::thread::sleep(BACKOFF.0);
            }
            self.progress.lock().restarts += 1;
        }
    }

    fn run_once(&self) -> io::Result<(FeedState, String)> {
        let mut command: Command = Command::new("/bin/sh");
        command.arg("-c").arg(&self.command);
        // SAFETY: both calls are safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(setsid().and(SigSet::empty().thread_set_mask())?)) };
        // The watcher leaves when its input ends.
        let (input, _kept_open) = io::pipe()?;
        let ((output, its_output), (errors, its_errors)) = (io::pipe()?, io::pipe()?);
        let streams = [input.into(), its_output.into(), its_errors.into()];
        let mut child = spawner::spawn(command, streams.map(Some))?;
        let group: Pid = Pid::from_raw(child.id() as i32);
        self.progress.lock().group = Some(group);

        let (send, records) = mpsc::sync_channel(RECORDS_IN_FLIGHT);
        work::spawn(move || {
            let mut reader = Reader::new(BufReader::new(output));
            while reader
                .next_record()
                .ok()
                .flatten()
                .is_some_and(|record| send.send(record).is_ok())
            {}
        });
        let (complain, complaints) = mpsc::channel();
        work::spawn(move || drop(complain.send(last_line(errors))));
        let outcome: Option<(FeedState, String)> = self.follow(&records);
        self.fs.names.feed().stopped();
        self.progress.lock().group = None;
        let _ = killpg(group, Signal::SIGKILL);
        child.wait()?;
        Ok(outcome.unwrap_or_else(|| {
            match complaints.recv_timeout(BACKOFF.0).ok().filter(|line| !line.is_empty()) {
                Some(line) => (FeedState::Down, format!("its command ended: {line}")),
                None => (FeedState::Down, "its command ended".to_owned()),
            }
        }))
    }

    /// Gives the reason for giving the feed up, or `None` if it ended by itself.
    fn follow(&self, records: &Receiver<Record>) -> Option<(FeedState, String)> {
        let down = |reason: &str| Some((FeedState::Down, reason.to_owned()));
        match records.recv_timeout(HELLO_LIMIT) {
            Ok(Record::Hello { version: record::VERSION, root, names }) => match self
                .fs
                .names
                .feed()
                .is_of_origin(root.map(|root| (root.inode, announced(&root))), &names)
            {
                Ok(true) => {}
                Ok(false) => {
                    return Some((
                        FeedState::Refused,
                        "it describes a different folder than the origin".to_owned(),
                    ));
                }
                Err(error) => {
                    return down(&format!("it cannot be compared with the origin: {error}"));
                }
            },
            Ok(Record::Hello { version, .. }) => {
                return down(&format!(
                    "its format is version {version}, and this program reads version {}",
                    record::VERSION
                ));
            }
            Ok(Record::Failed { reason }) => return down(&reason),
            Ok(_) => return down("its first line is not the greeting of a change feed"),
            Err(RecvTimeoutError::Timeout) => return down("it has not greeted"),
            Err(RecvTimeoutError::Disconnected) => return None,
        }
        self.fs.names.feed().clear_unseen();
        self.go_live();
        let (mut live, mut last_beat) = (true, Instant::now());
        loop {
            let record: Record = match records
                .recv_timeout(HEARTBEAT_LIMIT.saturating_sub(last_beat.elapsed()))
            {
                Ok(record)
                    if last_beat.elapsed() < HEARTBEAT_LIMIT || matches!(record, Record::Beat) =>
                {
                    record
                }
                Err(RecvTimeoutError::Disconnected) => return None,
                _ => return down("it has sent no heartbeat for 10 seconds"),
            };
            self.progress.lock().last_line = Some(Instant::now());
            match record {
                Record::Change(change) => self.apply(&change),
                Record::Timed { path, what } => self.apply_timed(&path, what),
                Record::Beat => {
                    last_beat = Instant::now();
                    if std::mem::replace(&mut live, true) {
                        self.fs.names.feed().beat()
                    } else {
                        self.go_live()
                    }
                }
                Record::Failed { reason } => return down(&reason),
                Record::Overflow | Record::Hello { .. } => {
                    live = false;
                    self.fs.names.feed().stopped();
                    self.set_state(
                        FeedState::Down,
                        Some("it overflowed, or sent a garbled record".to_owned()),
                    );
                }
            }
        }
    }

    fn go_live(&self) {
        self.fs.names.feed().started();
        self.progress.lock().last_line = Some(Instant::now());
        self.set_state(FeedState::Live, None);
    }

    fn apply_timed(&self, path: &Path, what: Timed) {
        let unseen = match what {
            Timed::Nothing => None,
            Timed::Files => Some(Unseen::Files),
            Timed::All => Some(Unseen::All),
        };
        self.fs.names.feed().set_unseen(path, unseen);
        if unseen.is_some() {
            self.told_of_timed.call_once(|| {
                log::warn!(
                    "the change feed can miss changes under '{}', so timeouts apply there; \
                     run its command by hand to see all such paths, in its 'timed' records",
                    record::shown(path)
                )
            });
        }
    }

    fn apply(&self, change: &Change) {
        let notice: Notice = match change.what {
            What::Attributes => Notice::Attributes,
            What::Data => Notice::Data,
            What::Entry => Notice::Entry,
        };
        let now: Announced = match &change.now {
            Now::Unknown => Announced::Unknown,
            Now::Gone => Announced::Gone,
            Now::Is(seen) => announced(seen),
        };
        self.fs.names.feed().apply(&change.path, notice, now);
        self.progress.lock().records += 1;
    }
}

fn last_line(errors: impl Read) -> String {
    let mut errors = BufReader::new(errors);
    let (mut last, mut line): (Vec<u8>, Vec<u8>) = (Vec::new(), Vec::new());
    while errors
        .by_ref()
        .take(LONGEST_COMPLAINT)
        .read_until(b'\n', &mut line)
        .is_ok_and(|count| count > 0)
    {
        last = std::mem::take(&mut line);
    }
    String::from_utf8_lossy(last.trim_ascii()).replace(char::is_control, " ")
}
