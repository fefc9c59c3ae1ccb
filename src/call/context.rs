//! Who makes a call, and how far it may go for its answer.

use super::fate::Fate;
use super::process::{self, Process};
use super::who::{Who, lesser_capabilities, owner_uid};
use crate::error::{Error, Result};
use crate::work::Signal;

use nix::errno::Errno;
use parking_lot::MutexGuard;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// How soon a wait notices that its caller has left.
const WAIT_SLICE: Duration = Duration::from_millis(100);

/// The thread that a request comes from.
#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// Zero if no program is waiting.
    pub pid: u32,
    /// The same in all the requests of one system call, and in no others at the same time.
    pub thread: u32,
    /// The kernel's number for the request, or zero.
    pub request: u64,
    who: OnceLock<Who>,
    session: OnceLock<Option<u32>>,
}

impl Caller {
    pub fn process(uid: u32, gid: u32, pid: u32) -> Caller {
        Caller {
            uid,
            gid,
            pid,
            thread: pid,
            request: 0,
            who: OnceLock::new(),
            session: OnceLock::new(),
        }
    }

    /// Its login session, if that is known.
    pub fn session(&self) -> Option<u32> {
        *self.session.get_or_init(|| process::session_of(self.pid))
    }

    /// For a write, which counts as of the session that has opened its file.
    pub fn in_session(self, session: Option<u32>) -> Caller {
        Caller { session: session.into(), ..self }
    }

    fn who(&self) -> &Who {
        let groups = || Process::read(self.pid).groups(self.uid);
        let lesser =
            || (self.uid == 0 && owner_uid() == 0).then(|| lesser_capabilities(self.pid))?;
        self.who.get_or_init(|| match lesser() {
            _ if self.is_nfs_server() => Who::of_account(self.uid, self.gid),
            Some(held) => Who::lesser_root(self.gid, groups(), held),
            None => Who::new(self.uid, self.gid, groups),
        })
    }

    /// Whether this is a thread of the kernel's NFS server, acting for a client's user.
    pub fn is_nfs_server(&self) -> bool {
        owner_uid() == 0 && process::is_nfs_server(self.pid)
    }
}

impl From<Who> for Caller {
    fn from(who: Who) -> Caller {
        Caller {
            uid: who.uid(),
            gid: who.gid(),
            pid: 0,
            thread: 0,
            request: 0,
            who: who.into(),
            session: OnceLock::new(),
        }
    }
}

/// The slowest thing that a call may touch. Beyond it, the call gives [`Error::WouldBlock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Memory,
    Disk,
    Origin,
}

/// One attempt at a call.
#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub caller: Caller,
    pub reach: Reach,
    /// During an outage, whatever is cached counts as current.
    pub stale_ok: bool,
    /// Nobody waits for this call, so it gives way to those who do.
    pub background: bool,
    /// The kernel has no further try for this open, and the file that its lookup found has been kept open.
    pub is_last_try: bool,
    /// `None` if nothing else can answer the caller.
    pub fate: Option<Arc<Fate>>,
}

impl Context {
    pub fn new(caller: impl Into<Caller>, reach: Reach) -> Context {
        Context {
            caller: caller.into(),
            reach,
            stale_ok: false,
            background: false,
            is_last_try: false,
            fate: None,
        }
    }

    pub fn background(who: Who) -> Context {
        Context { background: true, ..Context::new(who, Reach::Origin) }
    }

    /// The same call with the rights of `who`.
    pub fn as_user(&self, who: &Who) -> Context {
        Context { caller: who.clone().into(), ..self.clone() }
    }

    /// The first use for an ordinary user reads their groups from `/proc`, which a hit avoids.
    pub fn who(&self) -> &Who {
        self.caller.who()
    }

    /// Whether the caller has the rights of the user who mounted. For other users it reads nothing.
    pub fn is_owner(&self) -> bool {
        Who::is_owner(self.caller.uid, self.caller.gid) && *self.who() == Who::Owner
    }

    /// Whether the caller is root without some of the daemon's capabilities.
    pub fn is_lesser_root(&self) -> bool {
        self.caller.uid == 0 && self.who().user().capabilities.is_some()
    }

    pub fn need(&self, reach: Reach) -> Result<()> {
        if self.reach < reach {
            return Err(Error::WouldBlock);
        }
        match &self.fate {
            Some(fate) if fate.is_answered() => Err(Errno::EINTR.into()),
            _ => Ok(()),
        }
    }

    /// To be called before anything is changed. From then on, a signal that the caller handles no
    /// longer ends the call.
    pub fn commit(&self) -> Result<()> {
        match &self.fate {
            Some(fate) if !fate.commit() => Err(Errno::EINTR.into()),
            _ => Ok(()),
        }
    }

    pub fn is_passed_on(&self) -> bool {
        self.fate.as_ref().is_some_and(|fate| fate.is_passed_on())
    }

    /// Takes [`Context::commit`] back, for a call whose only change was refused.
    pub fn changed_nothing(&self) {
        self.fate.iter().for_each(|fate| fate.reopen());
    }

    /// Waits for another thread, which may itself be waiting for the origin. Call it in a loop.
    pub fn wait<T>(&self, signal: &Signal, guard: &mut MutexGuard<'_, T>) -> Result<()> {
        self.need(Reach::Origin)?;
        signal.wait(guard, WAIT_SLICE);
        Ok(())
    }
}
