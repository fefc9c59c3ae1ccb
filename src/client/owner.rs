//! One URL's client: its present mount, its last error, and the secrets for its next connection.

use super::answers::{Answers, Secrets, Terminal};
use super::attempt::{self, Complaints, Failure};
use super::cifs;
use super::command::{self, Invocation};
use super::url::{Scheme, Url};
use crate::config::{Offline, Options};
use crate::control::message::TextPath;
use crate::handover::{Packer, Unpacked, state};
use crate::mounts::{Hidden, HiddenMount, Latest};
use anyhow::Result;
use parking_lot::Mutex;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub(crate) struct Client {
    url: Url,
    pub hidden_mount: Arc<HiddenMount>,
    secrets: Mutex<Secrets>,
    complaints: Mutex<Option<Arc<Complaints>>>,
    is_stopped: AtomicBool,
    /// Held during an attempt.
    connecting: Mutex<()>,
}

impl Client {
    /// Not yet connected.
    pub fn new(url: Url) -> Client {
        let (hidden_mount, secrets, complaints, is_stopped, connecting) = Default::default();
        Client { url, hidden_mount, secrets, complaints, is_stopped, connecting }
    }

    /// For `mount`. Fails only if the cache is no way out: the client is missing, or an answer was wrong.
    pub fn start(url: Url, options: &Options, terminal: Option<&Terminal>) -> Result<Client> {
        let (invocation, client) = (Invocation::new(&url, options)?, Client::new(url));
        if options.offline == Offline::Always {
            return Ok(client);
        }
        let mut answers = Answers::new(terminal, Secrets::default());
        match client.attempt(&invocation, &mut answers) {
            Err(failure) if failure.is_refusal() && terminal.is_some() && answers.were_asked() => {
                Err(failure.into())
            }
            _ => Ok(client),
        }
    }

    /// Gives the mount that it has replaced, which may take long to let go of.
    pub fn connect(&self, options: &Options) -> Result<Option<Arc<Hidden>>, Failure> {
        let invocation = Invocation::new(&self.url, options).map_err(|error| self.fail(error))?;
        let secrets = self.secrets.lock().clone();
        self.attempt(&invocation, &mut Answers::new(None, secrets))
    }

    fn attempt(
        &self,
        invocation: &Invocation,
        answers: &mut Answers<'_>,
    ) -> Result<Option<Arc<Hidden>>, Failure> {
        let _connecting = self.connecting.lock();
        let outcome =
            attempt::run(invocation, answers, &self.is_stopped).map_err(|error| self.fail(error));
        // Trying a wrong password again and again would have the account locked.
        let is_refused = outcome.as_ref().is_err_and(Failure::is_refusal) && answers.were_asked();
        *self.secrets.lock() =
            if is_refused { Secrets::default() } else { answers.secrets.clone() };
        let (hidden, complaints) = outcome?;
        *self.complaints.lock() = (invocation.scheme == Scheme::Sftp).then(|| Arc::new(complaints));
        Ok(self.hidden_mount.replace(Some(hidden)))
    }

    /// The kernel's cifs client does so once it has lost its session, even with a password that was refused.
    pub fn logs_in_at_each_call(&self) -> bool {
        self.url.scheme == Scheme::Smb
    }

    /// Whether such a client is logging in again and again by itself, or will once its server is back.
    pub fn has_lost_session(&self) -> bool {
        self.logs_in_at_each_call() && cifs::has_lost_session(&self.url)
    }

    pub fn check_change(&self, old: &Options, new: &Options) -> Result<()> {
        command::check_change(&self.url, old, new)
    }

    fn fail(&self, error: anyhow::Error) -> Failure {
        let failure = Failure(format!("{error:#}"));
        self.hidden_mount.set_error(failure.0.clone());
        failure
    }

    /// It becomes readable when the client says something or its connection ends.
    pub fn news(&self) -> Option<OwnedFd> {
        self.complaints.lock().as_ref()?.0.as_fd().try_clone_to_owned().ok()
    }

    /// What it has said, and whether its connection has ended.
    pub fn take_news(&self) -> (Option<String>, bool) {
        let mut complaints = self.complaints.lock();
        let (said, is_open) = complaints.as_ref().map_or((None, true), |it| it.take());
        complaints.take_if(|_| !is_open);
        said.iter().for_each(|said| self.hidden_mount.set_error(said.clone()));
        (said, !is_open)
    }

    /// Ends the attempt that is under way. No other is to be made.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        drop(self.connecting.try_lock_for(Duration::from_secs(2)));
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    pub fn hand_over(&self, packer: &mut Packer) -> state::Client {
        let Latest { mount, error } = self.hidden_mount.state();
        let mount = mount.and_then(|hidden| {
            Some(state::HiddenMount {
                top: packer.add(hidden.clone(), |it| Some(it.top.as_fd()))?,
                table: packer.add(hidden.clone(), |it| Some(it.table.as_fd()))?,
                path: TextPath(hidden.path.clone()),
                lag_seconds: hidden.lag.map(|lag| lag.as_secs()),
            })
        });
        let complaints = self.complaints.lock().clone();
        let complaints = complaints.and_then(|it| packer.add(it, |it| Some(it.0.as_fd())));
        state::Client { mount, error, complaints, secrets: self.secrets.lock().0.clone() }
    }

    pub fn take_over(url: Url, left: state::Client, fds: &mut Unpacked) -> Client {
        let client = Client::new(url);
        client.hidden_mount.replace(left.mount.and_then(|mount| {
            let (top, table) = (fds.take(mount.top)?, fds.take(mount.table)?.into());
            Some(Hidden {
                top,
                table,
                path: mount.path.0,
                lag: mount.lag_seconds.map(Duration::from_secs),
            })
        }));
        left.error.into_iter().for_each(|error| client.hidden_mount.set_error(error));
        *client.complaints.lock() =
            fds.take(left.complaints).map(|fd| Arc::new(Complaints(fd.into())));
        *client.secrets.lock() = Secrets(left.secrets);
        client
    }
}
